"""A report as plain text, 80 columns wide unless its numbers are very long."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.section import INDENT, Section

_WIDTH = 80
_GAP = 2
_MIN_LABEL_WIDTH = 11
_SHORT_LABEL = 20
"""A label up to this length always stays on the line of its numbers."""


def _wrap(text: str, first_indent: str, indent: str, width: int = _WIDTH) -> list[str]:
    """Break between words, and within one only if it is longer than a line."""
    lines = textwrap.wrap(
        text, width, initial_indent=first_indent, subsequent_indent=indent, break_on_hyphens=False
    )
    return lines or [first_indent]


def _padded_cells(section: Section) -> list[list[str]]:
    """Return the header and the rows, with the decimal points of each column aligned."""
    header, *rows = section.lines
    padded = (
        [cell + " " * len(padding) for cell, padding in zip(row, paddings, strict=True)]
        for row, paddings in zip(rows, section.decimal_padding(), strict=True)
    )
    return [header, *padded]


def _widths(section: Section) -> list[int]:
    """Return the width of the labels, and of each other column with the gap before it."""
    label, *others = (max(map(len, column)) for column in zip(*_padded_cells(section), strict=True))
    return [label, *(width + _GAP for width in others)]


def _label_lines(text: str, width: int, indented: bool) -> list[str]:
    """Wrap a long label. Its last line, which may be empty, goes beside the numbers."""
    if len(text) <= width:
        return [text]
    indent = INDENT if indented else ""
    if all(len(indent + INDENT + word) <= width for word in text.split()):
        return _wrap(text.strip(), indent, indent + INDENT, width)
    if len(text) > _WIDTH:
        text = re.sub(r"(?<=\]):", ": ", text)  # lets an interaction break between its factors
    return [*_wrap(text.strip(), indent, indent + INDENT), ""]


def _narrowed(section: Section) -> Section:
    """Make a table that is too wide narrower: by shorter labels, then by two-line headings."""
    if sum(_widths(section)) > _WIDTH:
        section = section.with_short_labels()
    if sum(_widths(section)) <= _WIDTH or section.column_titles:
        return section
    above, _, below = zip(*(heading.rpartition(" ") for heading in section.header[1:]), strict=True)
    stacked = section._replace(
        header=["", *above],
        rows=[[section.header[0], *below], *section.rows],
        indented=frozenset(position + 1 for position in section.indented),
    )
    return stacked if sum(_widths(stacked)) < sum(_widths(section)) - _GAP else section


def _table(section: Section) -> Iterator[str]:
    label_width, *widths = _widths(section)
    extra_gap = max(min((_WIDTH - label_width - sum(widths)) // len(widths), 2), 0)
    widths = [width + extra_gap for width in widths]
    # A short label stays beside its numbers, even if the gaps must close or the table must grow.
    short = [len(row[0]) for row in section.lines if len(row[0]) <= _SHORT_LABEL]
    least_label_width = 0 if section.column_titles else max(short, default=0)
    excess = least_label_width + sum(widths) - _WIDTH
    widths = [width - 1 if k < excess else width for k, width in enumerate(widths)]
    label_width = max(_WIDTH - sum(widths), least_label_width)
    if section.column_titles:
        yield from _column_titles(section, [label_width, *widths])
    for position, (label, *cells) in enumerate(_padded_cells(section), start=-1):
        width = label_width if any(cells) else _WIDTH
        *above, last = _label_lines(label, width, position in section.indented)
        yield from above
        if last or any(cells):
            yield last.ljust(label_width) + "".join(map(str.rjust, cells, widths))


def _column_titles(section: Section, widths: list[int]) -> Iterator[str]:
    """Centre each title over its columns, with the last lines of all the titles level."""
    blocks, start = [], 0
    for title, count in section.title_spans:
        width = sum(widths[start : start + count])
        blocks.append((_wrap(title, "", "", width - _GAP) if title else [], width))
        start += count
    for k in range(-max(len(lines) for lines, _ in blocks), 0):
        yield "".join(
            " " * _GAP + (lines[k] if -k <= len(lines) else "").center(width - _GAP)
            for lines, width in blocks
        )


def _facts(section: Section) -> Iterator[str]:
    facts = section.facts
    indent = max(len(name) for name, _ in facts) + 2
    for name, value in facts:
        yield from _wrap(value, f"{name}:".ljust(indent), " " * indent)


def _fits_page(section: Section) -> bool:
    return sum(_widths(section)[1:]) + _MIN_LABEL_WIDTH <= _WIDTH


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the text. A rule starts each table; facts that follow a table belong to it."""
    body: list[str] = []
    for section in sections:
        if not section.header:
            body += _facts(section)
            continue
        section = _narrowed(section)
        for table in section.split(_fits_page) if section.column_titles else [section]:
            if body:
                body.append("-" * _WIDTH)
            body += _table(table)
    footnotes = [line for note in notes for line in _wrap(note, "", INDENT)]
    lines = [*_wrap(title, "", INDENT), "=" * _WIDTH, *body, "=" * _WIDTH, *footnotes]
    return "\n".join(line.rstrip() for line in lines)
