"""Whether a column changes from one of a subject's start-stop rows to the next."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.row_linkage import RowLinkage, StartStopRows
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.subjects import NEGLIGIBLE_SHARE, Subjects, pair_codes
from lpsfrailty._errors import DataError, FormulaError, silenced
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array

_ROUND_OFF = 1e-11
"""A difference below this share of a column's largest value is no change."""


class LinkedRows(NamedTuple):
    """Start-stop rows, their subjects, and any clusters within which those were inferred."""

    intervals: StartStopRows
    subjects: Subjects
    cluster: Array | None

    @classmethod
    def of(cls, rows: Rows) -> "LinkedRows | None":
        """Return the links among fitted rows; None if they all start at 0."""
        return None if rows.start is None else cls(rows.start_stop, rows.subjects, rows.cluster)

    def changes(self, codes: Array, past_events: bool = True) -> bool:
        """Whether a column with these codes changes; unless ``past_events``, before any event.

        Where several rows stop at one time, an inferred link may join two people. So a change then
        counts only if no other choice of links would avoid it, and wrong links cannot explain it.
        """
        subjects, intervals = self.subjects, self.intervals
        if subjects.previous is None:
            return False
        later = (subjects.previous >= 0) & (past_events | ~subjects.after_event)
        if np.array_equal(codes[later], codes[subjects.previous[later]]):
            return False
        if subjects.source != "times":
            return True
        continuing = later * (intervals.weight - subjects.entry_weight)
        alike = RowLinkage(
            intervals, codes if self.cluster is None else pair_codes(self.cluster, codes)
        )
        n_changes = continuing.sum() - alike.matched_weight(intervals.weight, continuing).sum()
        return bool(n_changes > max(subjects.n_doubtful, NEGLIGIBLE_SHARE * subjects.weight.sum()))

    def column_changes(self, column: pd.Series, past_events: bool = True) -> bool:
        """Whether a column changes by more than round-off."""
        try:
            return self.changes(_codes_but_for_round_off(column), past_events)
        except TypeError:  # Python objects, which only the user's own function can read
            return False

    def changing(self, terms: Iterable[Expression], table: Table, past_events: bool) -> list[str]:
        """Name the columns whose change moves one of the model's terms.

        So a current age is not named for ``I(age - start)``. A term that the table cannot give is
        taken to change with its columns.
        """
        names = []
        for term in terms:
            present = [name for name in term.columns if name in table.names]
            moving = [name for name in present if self.column_changes(table[name], past_events)]
            if moving and not term.is_column:
                with silenced(), suppress(DataError, FormulaError):
                    parts = term.parts(table)
                    if not any(self.column_changes(part, past_events) for part in parts):
                        continue
            names += moving
        return list(dict.fromkeys(names))


def _codes_but_for_round_off(column: pd.Series) -> Array:
    """Return a code for each distinct value; numbers that all but coincide share one."""
    if column.dtype.kind != "f":
        return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])
    distinct, codes = np.unique(column.to_numpy(float, na_value=np.nan), return_inverse=True)
    tolerance = _ROUND_OFF * np.abs(distinct[np.isfinite(distinct)]).max(initial=0)
    return np.append(0, np.cumsum(~(np.diff(distinct) <= tolerance)))[codes]
