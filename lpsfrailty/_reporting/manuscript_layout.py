"""Lay out a manuscript's table of hazard ratios, for one model or several side by side."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from lpsfrailty._reporting.formatting import format_interval, format_level, format_pvalue
from lpsfrailty._reporting.section import INDENT, Section

_COUNT_HEADINGS = {False: "Events/N", True: "Events/rows"}


class RatioName(NamedTuple):
    """What the ratios are called, in a heading and in full."""

    short: str
    full: str


HAZARD_RATIO = RatioName("HR", "hazard ratio")
SUBDISTRIBUTION_RATIO = RatioName("sHR", "subdistribution hazard ratio")


class RowKey(NamedTuple):
    """What a row of the table is about. Models share a row where their keys are equal.

    Attributes
    ----------
    variable
        The variable, the product of variables, or the name of a count or variance.
    levels
        The level of each categorical variable.
    comparison
        What the effect is measured against, such as the reference levels.
    """

    variable: Hashable
    levels: str = ""
    comparison: Hashable = None


class TableEntry(NamedTuple):
    """What one model reports in one row.

    Attributes
    ----------
    key
        Matches the row with those of other models.
    heading
        The label of the variable.
    level
        The label of the level, for a row that stands indented under its heading.
    value
        An estimate with its limits, or words in their place.
    pvalue
        NaN if there is no test.
    counts, person_time
        The events and the rows or subjects at this level, and their time at risk, formatted.
    is_reference
        Whether the variable's other levels are compared with this one.
    is_overall
        Whether it is the mean of the groups' ratios above it.
    """

    key: RowKey
    heading: str
    level: str | None
    value: tuple[float, float, float] | str
    pvalue: float = math.nan
    counts: str = ""
    person_time: str = ""
    is_reference: bool = False
    is_overall: bool = False

    def text(self, digits: int) -> str:
        """Return the value as it is printed."""
        return self.value if isinstance(self.value, str) else format_interval(self.value, digits)


class TableLine(NamedTuple):
    """A printed line: its label, and each model's entry, or None where a model has none."""

    label: str
    entries: list[TableEntry | None]
    indented: bool = False


def table_lines(models: Sequence[Sequence[TableEntry]]) -> Iterator[TableLine]:
    """Merge the models' entries into lines, with a line for each heading.

    Variables come in the order in which they first appear. Levels that are compared with a
    different reference in another model stand under a heading of their own.
    """
    blocks: dict[tuple[Hashable, Hashable], dict[Hashable, list[TableEntry | None]]] = {}
    for column, model in enumerate(models):
        occurrences: Counter[Hashable] = Counter()
        for entry in model:
            key = entry.key
            block = key.variable, None if entry.level is None else key.comparison
            occurrences[block, key] += 1  # two entries of one model never share a line
            rows = blocks.setdefault(block, {})
            rows.setdefault((key, occurrences[block, key]), [None] * len(models))[column] = entry
    variables = list(dict.fromkeys(variable for variable, _ in blocks))
    for block in sorted(blocks, key=lambda block: variables.index(block[0])):
        for position, entries in enumerate(blocks[block].values()):
            first = next(filter(None, entries))
            if first.level is None:
                yield TableLine(first.heading.strip(), entries)
                continue
            if position == 0:
                yield TableLine(first.heading, [None] * len(models))
            yield TableLine(INDENT + first.level, entries, indented=True)


def side_by_side(
    effects: Sequence[Sequence[TableEntry]],
    other_rows: Sequence[Sequence[TableEntry]],
    model_names: Sequence[str],
    ratio_names: Sequence[RatioName],
    counts_rows: Sequence[bool],
    alpha: float,
    digits: int,
) -> Section:
    """Lay out each model's effects and then its other rows, and drop any empty column.

    If the models all have the same counts of events, these get one column for all. So does the
    person-time, which comes last. ``counts_rows`` flags the models whose counts of rows must not be
    read as counts of subjects.
    """
    lines = [*table_lines(effects), *table_lines(other_rows)]
    counts = [{entry.counts for entry in line.entries if entry} - {""} for line in lines]
    same_counts = all(len(texts) < 2 for texts in counts)
    columns = [("", "", [line.label for line in lines])]
    if same_counts:
        heading = _COUNT_HEADINGS[any(counts_rows)]
        columns.append(("", heading, [min(texts, default="") for texts in counts]))
    for k, name in enumerate(model_names):
        entries = [line.entries[k] for line in lines]
        if not same_counts:
            heading = _COUNT_HEADINGS[counts_rows[k]]
            columns.append((name, heading, [e.counts if e else "" for e in entries]))
        ratio_heading = f"{ratio_names[k].short} ({format_level(alpha)} CI)"
        columns.append((name, ratio_heading, [e.text(digits) if e else "" for e in entries]))
        columns.append((name, "p", [format_pvalue(e.pvalue) if e else "" for e in entries]))
    times = [[e.person_time if e else "" for e in line.entries] for line in lines]
    if all(len(set(texts) - {""}) < 2 for texts in times):
        columns.append(("", "Person-time", [max(texts) for texts in times]))
    else:
        for k, name in enumerate(model_names):
            columns.append((name, "Person-time", [texts[k] for texts in times]))
    titles, header, cells = zip(*(column for column in columns if any(column[2])), strict=True)
    return Section(
        rows=list(zip(*cells, strict=True)),
        header=header,
        column_titles=titles if any(titles) else (),
        indented=frozenset(k for k, line in enumerate(lines) if line.indented),
    )
