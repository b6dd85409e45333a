"""One table or list of facts in a report, and how a wide table is split."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

INDENT = "  "
TIMES = "\u00d7"
"""The multiplication sign, which joins the variables of an interaction."""
_DECIMAL = re.compile(r"[-<>]?\d+(\.\d+(?:e[-+]\d+)?)?")


def one_line(text: str) -> str:
    """Turn line breaks and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


class Section(NamedTuple):
    """A table of formatted cells whose first column holds labels, or a list of facts.

    Attributes
    ----------
    rows
        The cells. A fact is a name and a value, perhaps followed by further such pairs.
    header
        The heading of each column. A section without one is a list of facts.
    short_labels
        Shorter labels for the rows, used where the table would be too wide.
    column_titles
        A title above each heading, such as a model's name. Neighbouring columns with the same
        title share it, and stay together when a wide table is split.
    indented
        The positions of the rows that stand under a heading row. Their labels start with INDENT.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    short_labels: Sequence[str] = ()
    column_titles: Sequence[str] = ()
    indented: frozenset[int] = frozenset()

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows, with no line break in any cell."""
        rows = [self.header, *self.rows] if self.header else self.rows
        return [[one_line(cell) for cell in row] for row in rows]

    @property
    def facts(self) -> list[list[str]]:
        """Each fact's name and text, with its further pairs in brackets."""
        return [
            [name, value + "".join(map(" ({} {})".format, more[::2], more[1::2]))]
            for name, value, *more in self.lines
        ]

    @property
    def title_spans(self) -> list[tuple[str, int]]:
        """Each title above the header, with the number of columns that it spans."""
        return [(one_line(title), len(list(run))) for title, run in groupby(self.column_titles)]

    def with_short_labels(self) -> "Section":
        """Return the table under its shorter labels, if it has any."""
        rows = [[label, *row[1:]] for label, row in zip(self.short_labels, self.rows, strict=False)]
        return self._replace(rows=rows or self.rows, short_labels=())

    def with_column(self, heading: str, cells: Sequence[str]) -> "Section":
        """Return the table with one more column on the right."""
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return self._replace(rows=rows, header=[*self.header, heading])

    def decimal_padding(self) -> list[list[str]]:
        """Return, for each cell, text as wide as the space after it that aligns the decimals."""
        columns = []
        for column in list(zip(*self.rows, strict=True))[1:]:
            matches = [_DECIMAL.fullmatch(cell) for cell in column]
            fractions = [match and (match[1] or "") for match in matches]
            longest = re.sub(r"[^.]", "0", max(filter(None, fractions), key=len, default=""))
            columns.append(["" if part is None else longest[len(part) :] for part in fractions])
        return [["", *row] for row in zip(*columns, strict=True)]

    def split(self, fits_page: Callable[["Section"], bool]) -> Iterator["Section"]:
        """Split the columns into as few tables as fit the page, and repeat the labels in each."""
        groups = self.column_titles or range(len(self.header))
        chosen = [0]
        for _, run in groupby(range(1, len(groups)), groups.__getitem__):
            more = list(run)
            if groups[chosen[-1]] and not fits_page(self._select_columns(chosen + more)):
                yield self._select_columns(chosen)
                chosen = [0]
            chosen += more
        yield self._select_columns(chosen)

    def _select_columns(self, chosen: list[int]) -> "Section":
        header, *rows = ([row[k] for k in chosen] for row in (self.header, *self.rows))
        while len(chosen) < len(self.header) and len(rows) > 1 and not any(rows[-1][1:]):
            rows.pop()  # these columns have nothing to say in the last rows
        titles = [self.column_titles[k] for k in chosen] if self.column_titles else ()
        return self._replace(rows=rows, header=header, column_titles=titles)
