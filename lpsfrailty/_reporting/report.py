"""A report, as text, HTML, LaTeX or CSV. In each, the user's text stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 80
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
    "\u2212": "$-$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho - "
    "sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(0x3B1 + k): f"$\\{name}$" for k, name in enumerate(_GREEK.split()) if name != "-"}
_NUMBER = re.compile(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)")


class Section(NamedTuple):
    """A table whose first column holds labels. Without a header it is a list of facts."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows, each cell on one line."""
        rows = [self.header, *self.rows] if self.header else self.rows
        return [[_one_line(cell) for cell in row] for row in rows]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _wrap(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _latex(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$").replace("inf", r"$\infty$")
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in text))
    return "{}" + escaped if text[:1] in ("[", "*") else escaped


def _csv(text: str) -> str:
    """Mark as text whatever a spreadsheet would run as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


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
        self._title, self._notes = title, [_one_line(note) for note in notes]
        self._sections = [section for section in sections if section.rows]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the report as plain text."""
        blocks = []
        for section in self._sections:
            lines = section.lines
            first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
            if section.header:
                spare = _WIDTH - first - sum(others) - 2 * len(others)
                widths = [width + 2 + max(min(spare // len(others), 2), 0) for width in others]
                first = max(first, _WIDTH - sum(widths))
                text = [
                    row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in lines
                ]
                blocks.append([line.rstrip() for line in text])
            else:
                indent = " " * (first + 2)
                blocks.append([_wrap(v, f"{k}:".ljust(first + 2), indent) for k, v in lines])
        width = max(_WIDTH, *(len(line) for block in blocks for line in block if "\n" not in line))
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks)
        notes = [_wrap(note, "", "  ") for note in self._notes]
        return "\n".join([self._title, "=" * width, body, "=" * width, *notes])

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""

        def escape(text: str) -> str:  # notebooks would typeset what stands between dollars
            return html.escape(text).replace("$", "&#36;")

        parts = [
            '<div class="lpsfrailty tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{escape(self._title)}</strong></p>",
        ]
        for section in self._sections:
            parts.append('<table style="border-collapse:collapse;margin:0 0 1em">')
            for k, row in enumerate(section.lines):
                heading, cells = bool(section.header) and not k, []
                for column, cell in enumerate(row):
                    tag = "th" if heading or not column else "td"
                    style = f"text-align:{'right' if section.header and column else 'left'}"
                    style += ";padding:.15em .6em" + ";border-bottom:1px solid" * heading
                    cells.append(f'<{tag} style="{style}">{escape(cell)}</{tag}>')
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        parts += [f"<p><small>{escape(note)}</small></p>" for note in self._notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs no package."""
        parts = [
            r"\begin{center}\small\setlength{\tabcolsep}{4pt}",
            rf"\textbf{{{_latex(self._title)}}}\par\medskip",
        ]
        for section in self._sections:
            rows = [" & ".join(map(_latex, row)) + r" \\" for row in section.lines]
            columns = r"lp{0.66\linewidth}"
            if section.header:
                columns = "l" + "r" * (len(section.header) - 1)
                rows = [r"\hline", rows[0], r"\hline", *rows[1:], r"\hline"]
            parts += [rf"\begin{{tabular}}{{{columns}}}", *rows, r"\end{tabular}\par\medskip"]
        parts.append(r"\begin{minipage}{0.95\linewidth}\footnotesize")
        parts += [_latex(note) + r"\par" for note in self._notes]
        return "\n".join([*parts, r"\end{minipage}", r"\end{center}", ""])

    def as_csv(self) -> str:
        """Return the report as CSV; text that a spreadsheet would run gets a leading ``'``."""
        rows: list[Sequence[str]] = [[self._title]]
        for section in self._sections:
            rows += [[], *section.lines]
        rows += [[], *([note] for note in self._notes)]
        width, stream = max(map(len, rows)), io.StringIO()
        csv.writer(stream, lineterminator="\n").writerows(
            [*map(_csv, row), *[""] * (width - len(row))] for row in rows
        )
        return stream.getvalue()
