"""A report as Markdown, with the tables of GitHub, Quarto and pandoc."""

import re
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting.section import INDENT, Section, one_line

_MARKUP = re.compile(r"[\\`*_\[\]|$^@{}]|(?<! )~|~(?! )|:(?=[\w+-]+:|//)|-(?=-)|(?<=www)\.")
"""What some dialect reads as emphasis, a link, a cell's end, mathematics, a citation or a dash."""
_OPENS_A_BLOCK = re.compile(r"^(\(?\d+|\(?[A-Za-z])(?=[.)] )|^(?=[#>+:%-])")


def _escape(text: str) -> str:
    """Return text that renders as it is. "<0.001" needs no escape, and so stays readable."""
    text = re.sub(r"&(?=[#\w])", "&amp;", one_line(text).strip())
    return _MARKUP.sub(r"\\\g<0>", re.sub(r"<(?![\d= ])", "&lt;", text))


def _paragraph(text: str) -> str:
    return _OPENS_A_BLOCK.sub(r"\g<0>\\", _escape(text))


def _table(section: Section) -> Iterator[str]:
    header, *rows = ([_escape(cell) for cell in line] for line in section.lines)
    for k, title in enumerate(section.column_titles):  # a table has only one row of headings
        if title:
            header[k] = f"{_escape(title)}: {header[k]}"
    for position in section.indented:
        rows[position][0] = "&nbsp;" * 2 * len(INDENT) + rows[position][0]
    first, *others = (max(3, *map(len, column)) for column in zip(header, *rows, strict=True))
    rule = [":".ljust(first, "-"), *(":".rjust(width, "-") for width in others)]
    for label, *cells in (header, rule, *rows):
        yield f"| {' | '.join([label.ljust(first), *map(str.rjust, cells, others)])} |"


def _facts(section: Section) -> Iterator[str]:
    return (f"- **{_escape(name)}:** {_escape(value)}" for name, value in section.facts)


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the title in bold, then the lists and tables, and a paragraph for each note."""
    body = ["\n".join(_table(each) if each.header else _facts(each)) for each in sections]
    return "\n\n".join([f"**{_escape(title)}**", *body, *map(_paragraph, notes)]) + "\n"
