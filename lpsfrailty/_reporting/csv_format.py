"""A report as CSV."""

import csv
import io
from collections.abc import Sequence

from lpsfrailty._reporting.formatting import NUMBER
from lpsfrailty._reporting.section import Section, one_line


def _escape(cell: str) -> str:
    """Mark as text whatever a spreadsheet would run as a formula."""
    looks_like_formula = cell.lstrip()[:1] in tuple("=+-@") and not NUMBER.fullmatch(cell)
    return "'" + cell if looks_like_formula else cell


def _rows(section: Section) -> list[list[str]]:
    if not section.header:
        return [row[k : k + 2] for row in section.lines for k in range(0, len(row), 2)]
    if section.column_titles:
        return [list(map(one_line, section.column_titles)), *section.lines]
    return section.lines


def render(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Return the text, with an empty row before each section and all rows equally long."""
    rows: list[Sequence[str]] = [[title]]
    for section in sections:
        rows += [[], *_rows(section)]
    rows += [[], *([note] for note in notes)]
    width = max(map(len, rows))
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(
        [*map(_escape, row), *[""] * (width - len(row))] for row in rows
    )
    return stream.getvalue()
