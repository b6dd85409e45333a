"""A report that can be rendered as text, HTML, LaTeX, Markdown or CSV."""

import sys
from collections.abc import Sequence

from lpsfrailty._reporting import (
    csv_format,
    html_format,
    latex_format,
    markdown_format,
    text_format,
)
from lpsfrailty._reporting.section import TIMES, Section, one_line


class Summary:
    """A report that prints as text and renders as HTML in notebooks.

    Names and labels from your data are escaped in every format, so they print as they are.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> fit.summary().as_html().startswith("<div")
    True
    """

    def __init__(self, title: str, sections: Sequence[Section], notes: Sequence[str]) -> None:
        self._title = title
        self._sections = [section for section in sections if section.rows]
        self._notes = [one_line(note) for note in notes]

    def __repr__(self) -> str:
        """Return the text, with "x" in interactions if the console has no multiplication sign."""
        can_show = TIMES.encode(getattr(sys.stdout, "encoding", None) or "utf-8", "ignore")
        return self.as_text() if can_show else self.as_text().replace(TIMES, "x")

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the report as plain text."""
        return text_format.render(self._title, self._sections, self._notes)

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        return html_format.render(self._title, self._sections, self._notes)

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs no package and fits the line."""
        return latex_format.render(self._title, self._sections, self._notes)

    def as_markdown(self) -> str:
        """Return the report as Markdown, for GitHub, Quarto or pandoc.

        Returns
        -------
        str
            The title, lists, pipe tables and notes. pandoc turns it into a Word document.
        """
        return markdown_format.render(self._title, self._sections, self._notes)

    def as_csv(self) -> str:
        """Return the report as CSV; text that a spreadsheet would run gets a leading ``'``."""
        return csv_format.render(self._title, self._sections, self._notes)
