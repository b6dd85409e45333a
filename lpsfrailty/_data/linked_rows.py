"""Whether a column changes from one of a subject's start-stop rows to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.row_linkage import RowLinkage, StartStopRows
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.subjects import NEGLIGIBLE_SHARE, Subjects, pair_codes
from lpsfrailty._numerics import Array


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

    def changing(self, columns: Mapping[str, pd.Series], past_events: bool) -> list[str]:
        """Name those of the columns that change."""
        names = []
        for name, column in columns.items():
            try:
                codes = pd.factorize(column, use_na_sentinel=False)[0]
            except TypeError:  # Python objects, which only the user's own function can read
                continue
            if self.changes(codes, past_events):
                names.append(name)
        return names
