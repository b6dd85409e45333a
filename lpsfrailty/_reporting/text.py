"""A report as plain text, 80 columns wide unless its numbers are very long."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.layout import INDENT, Section

_WIDTH, _GAP, _LEAST_LABEL, _SHORT = 80, 2, 11, 20


def _wrap(text: str, first: str, rest: str, width: int = _WIDTH) -> list[str]:
    """Break between words, and within one only if it is longer than a line."""
    lines = textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
    return lines or [first]


def _cells(section: Section) -> list[list[str]]:
    header, *rows = section.lines
    padded = (
        [cell + " " * len(tail) for cell, tail in zip(row, tails, strict=True)]
        for row, tails in zip(rows, section.tails(), strict=True)
    )
    return [header, *padded]


def _widths(section: Section) -> list[int]:
    """Return the width of the labels, and of each other column with the gap before it."""
    label, *others = (max(map(len, column)) for column in zip(*_cells(section), strict=True))
    return [label, *(width + _GAP for width in others)]


def _label(text: str, width: int) -> list[str]:
    """Give a long label lines of its own, with its last words beside the numbers if they fit."""
    if len(text) <= width:
        return [text]
    indent = INDENT * text.startswith(INDENT)
    if all(len(indent + INDENT + word) <= width for word in text.split()):
        return _wrap(text.strip(), indent, indent + INDENT, width)
    if len(text) > _WIDTH:
        text = re.sub(r"(?<=\]):", ": ", text)
    return [*_wrap(text.strip(), indent, indent + INDENT), ""]


def _narrowed(section: Section) -> Section:
    """Make a table that is too wide narrower: by plainer labels, then by stacked headings."""
    if sum(_widths(section)) > _WIDTH:
        section = section.shortened()
    if sum(_widths(section)) <= _WIDTH or section.spans:
        return section
    above, _, below = zip(*(heading.rpartition(" ") for heading in section.header[1:]), strict=True)
    stacked = section._replace(
        header=["", *above], rows=[[section.header[0], *below], *section.rows]
    )
    return stacked if sum(_widths(stacked)) < sum(_widths(section)) - _GAP else section


def _table(section: Section) -> Iterator[str]:
    label, *widths = _widths(section)
    spare = max(min((_WIDTH - label - sum(widths)) // len(widths), 2), 0)
    widths = [width + spare for width in widths]
    # A short name stays beside its numbers, even if the gaps must close or the table must grow.
    names = [len(row[0]) for row in section.lines if len(row[0]) <= _SHORT and not section.spans]
    excess = max(names, default=0) + sum(widths) - _WIDTH
    widths = [width - (k < excess) for k, width in enumerate(widths)]
    label = max(_WIDTH - sum(widths), 0, *names)
    if section.spans:
        yield from _titles(section, [label, *widths])
    for name, *cells in _cells(section):
        *above, last = _label(name, label if any(cells) else _WIDTH)
        yield from above
        if last or any(cells):
            yield last.ljust(label) + "".join(map(str.rjust, cells, widths))


def _titles(section: Section, widths: list[int]) -> Iterator[str]:
    blocks, start = [], 0
    for title, count in section.titles:
        width = sum(widths[start : start + count])
        blocks.append((_wrap(title, "", "", width - _GAP) if title else [], width))
        start += count
    for k in range(-max(len(lines) for lines, _ in blocks), 0):
        yield "".join(
            " " * _GAP + (lines[k] if -k <= len(lines) else "").center(width - _GAP)
            for lines, width in blocks
        )


def _facts(section: Section) -> Iterator[str]:
    indent = max(len(name) for name, _ in section.facts) + 2
    for name, value in section.facts:
        yield from _wrap(value, f"{name}:".ljust(indent), " " * indent)


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the text. A rule starts each table; facts after one belong to it."""
    body: list[str] = []
    for section in sections:
        if not section.header:
            body += _facts(section)
            continue
        section = _narrowed(section)
        models = section.panels(lambda part: sum(_widths(part)[1:]) + _LEAST_LABEL <= _WIDTH)
        for panel in models if section.spans else [section]:
            body += ["-" * _WIDTH] * bool(body) + list(_table(panel))
    after = [line for note in notes for line in _wrap(note, "", INDENT)]
    lines = [*_wrap(title, "", INDENT), "=" * _WIDTH, *body, "=" * _WIDTH, *after]
    return "\n".join(line.rstrip() for line in lines)
