"""A report, as text, HTML, LaTeX or CSV. In each, the user's text stays text."""

import csv
import html
import io
from collections.abc import Iterator, Sequence

from lpsfrailty._reporting import latex, text
from lpsfrailty._reporting.layout import INDENT, Section, one_line
from lpsfrailty._reporting.numbers import NUMBER

__all__ = ["Section", "Summary"]

_RULE = ";border-bottom:1px solid"


def _csv(cell: str) -> str:
    """Mark as text whatever a spreadsheet would run as a formula."""
    risky = cell.lstrip()[:1] in tuple("=+-@") and not NUMBER.fullmatch(cell)
    return "'" + cell if risky else cell


def _csv_rows(section: Section) -> list[list[str]]:
    if not section.header:
        return [row[k : k + 2] for row in section.lines for k in range(0, len(row), 2)]
    return [list(map(one_line, section.spans))] * bool(section.spans) + section.lines


def _html(cell: str) -> str:
    """Escape dollars too, since notebooks would typeset what stands between them."""
    return html.escape(cell).replace("$", "&#36;")


def _html_cell(tag: str, cell: str, side: str, style: str = "", span: int = 1) -> str:
    attributes = f' colspan="{span}"' * (span > 1)
    style = f"text-align:{side};padding:.15em .6em{style}"
    return f'<{tag}{attributes} style="{style}">{_html(cell)}</{tag}>'


def _html_rows(section: Section) -> Iterator[list[str]]:
    if not section.header:
        for name, value in section.facts:
            yield [_html_cell("th", name, "left"), _html_cell("td", value, "left")]
        return
    if section.spans:
        yield [_html_cell("th", title, "center", span=count) for title, count in section.titles]
    header, *rows = section.lines
    yield [_html_cell("th", cell, "right" if k else "left", _RULE) for k, cell in enumerate(header)]
    for (label, *cells), tails in zip(rows, section.tails(), strict=True):
        inset = ";padding-left:1.8em;font-weight:normal" * label.startswith(INDENT)
        row = [_html_cell("th", label.removeprefix(INDENT), "left", inset)]
        for cell, tail in zip(cells, tails[1:], strict=True):
            room = f";padding-right:calc(.6em + {len(tail) - tail.count('.') / 2:g}ch)"
            row.append(_html_cell("td", cell, "right", room * bool(tail)))
        yield row


class Summary:
    """A report that prints as text and renders in notebooks.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> fit.summary().as_html().startswith("<div")
    True
    """

    def __init__(self, title: str, sections: Sequence[Section], notes: Sequence[str]) -> None:
        self._title, self._notes = title, [one_line(note) for note in notes]
        self._sections = [section for section in sections if section.rows]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the report as plain text."""
        return text.render(self._title, self._sections, self._notes)

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        parts = [
            '<div class="lpsfrailty tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{_html(self._title)}</strong></p>",
        ]
        style = "border-collapse:collapse;margin:0 0 1em;font-variant-numeric:tabular-nums"
        for section in self._sections:
            rows = [f"<tr>{''.join(cells)}</tr>" for cells in _html_rows(section)]
            parts += [f'<table style="{style}">', *rows, "</table>"]
        parts += [f"<p><small>{_html(note)}</small></p>" for note in self._notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs no package and fits the line."""
        return latex.render(self._title, self._sections, self._notes)

    def as_csv(self) -> str:
        """Return the report as CSV; text that a spreadsheet would run gets a leading ``'``."""
        rows: list[Sequence[str]] = [[self._title]]
        for section in self._sections:
            rows += [[], *_csv_rows(section)]
        rows += [[], *([note] for note in self._notes)]
        width, stream = max(map(len, rows)), io.StringIO()
        csv.writer(stream, lineterminator="\n").writerows(
            [*map(_csv, row), *[""] * (width - len(row))] for row in rows
        )
        return stream.getvalue()
