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
    """The report on a fitted model, as ``summary()`` returns it.

    It prints as text, and displays as HTML in a notebook. The ``as_*`` methods return it as a
    string in other formats. Names and labels from your data are escaped in every format, so they
    appear as they are.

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
        """Return the report as plain text, as ``print`` shows it.

        Returns
        -------
        str
            The title, tables and notes, aligned for a fixed-width font.
        """
        return text_format.render(self._title, self._sections, self._notes)

    def as_html(self) -> str:
        """Return the report as HTML.

        Returns
        -------
        str
            A ``<div>`` element with the title, tables and notes, to insert into a page.
        """
        return html_format.render(self._title, self._sections, self._notes)

    def as_latex(self) -> str:
        """Return the report as LaTeX.

        Returns
        -------
        str
            A fragment to include in a document. It needs no package, and fits the line width.
        """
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
        """Return the report as comma-separated values, for a spreadsheet.

        Returns
        -------
        str
            The cells as they are printed. Text that a spreadsheet would run as a formula gets a
            leading apostrophe.
        """
        return csv_format.render(self._title, self._sections, self._notes)
