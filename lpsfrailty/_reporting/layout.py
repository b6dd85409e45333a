"""The tables of a report, and how they are fitted to a width."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

INDENT = "  "
"""What a label starts with, if it stands under a heading."""
_DECIMAL = re.compile(r"[-<>]?\d+(\.\d+(?:e[-+]\d+)?)?")


def one_line(text: str) -> str:
    """Turn line breaks and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


class Section(NamedTuple):
    """A table whose first column holds labels. Without a header it is a list of facts.

    A fact is a name and a value, perhaps followed by further such pairs. ``short`` holds plainer
    labels, for where width is scarce. ``spans`` has a title over each column; neighbours with
    the same title share it, and stay together when a wide table is split.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    short: Sequence[str] = ()
    spans: Sequence[str] = ()

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows, each cell on one line."""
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
    def titles(self) -> list[tuple[str, int]]:
        """Each title over the header, with its number of columns."""
        return [(one_line(title), len(list(run))) for title, run in groupby(self.spans)]

    def shortened(self) -> "Section":
        """Return the table under its plainer labels."""
        rows = [[label, *row[1:]] for label, row in zip(self.short, self.rows, strict=False)]
        return self._replace(rows=rows or self.rows, short=())

    def tails(self) -> list[list[str]]:
        """Return the blank room, as digits, that lines up each cell's decimal point."""
        columns = []
        for column in list(zip(*self.rows, strict=True))[1:]:
            found = [_DECIMAL.fullmatch(cell) for cell in column]
            ends = [match and (match[1] or "") for match in found]
            longest = re.sub(r"[^.]", "0", max(filter(None, ends), key=len, default=""))
            columns.append(["" if end is None else longest[len(end) :] for end in ends])
        return [["", *row] for row in zip(*columns, strict=True)]

    def panels(self, fits: Callable[["Section"], bool]) -> Iterator["Section"]:
        """Split the columns into as few tables as fit, each with the labels."""
        keys = self.spans or range(len(self.header))
        chosen = [0]
        for _, run in groupby(range(1, len(keys)), keys.__getitem__):
            more = list(run)
            if keys[chosen[-1]] and not fits(self._columns(chosen + more)):
                yield self._columns(chosen)
                chosen = [0]
            chosen += more
        yield self._columns(chosen)

    def _columns(self, chosen: list[int]) -> "Section":
        header, *rows = ([row[k] for k in chosen] for row in (self.header, *self.rows))
        spans = [self.spans[k] for k in chosen] if self.spans else ()
        return self._replace(rows=rows, header=header, spans=spans)
