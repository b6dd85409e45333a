"""Subjects' start-stop rows with recurrences and a death, put in order and checked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.response import read_response_times, without_time_at_risk
from lpsfrailty._data.row_linkage import ROUND_OFF, StartStopRows
from lpsfrailty._errors import DataError
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import Formula, Response
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array


class FollowUp(NamedTuple):
    """Rows with time at risk, sorted by subject and time; ``position`` is that in the table.

    ``origin`` is when a row's gap time began: at the subject's entry, or at the start of the
    first row after their latest recurrence. ``earlier`` counts the recurrences before a row.
    """

    position: Array
    subject: Array
    labels: pd.Index
    start: Array
    stop: Array
    recurrence: Array
    death: Array
    origin: Array
    earlier: Array
    notes: list[str]

    def take(self, rows: slice) -> "FollowUp":
        """Select rows."""
        arrays: dict[str, Any] = self._asdict()
        del arrays["labels"], arrays["notes"]
        return self._replace(**{name: values[rows] for name, values in arrays.items()})


def name_subjects(labels: pd.Index, subjects: Array) -> str:
    """Name the first few of these subjects, and count them if there are more."""
    distinct = np.unique(subjects)
    count = f" ({len(distinct):,} in all)" * (len(distinct) > 5)
    return f"subject{'s' * (len(distinct) > 1)} {format_list(labels[distinct])}{count}"


def read_follow_up(formula: Formula, table: Table, recurrence: Array, death: Array) -> FollowUp:
    """Read rows whose subject and times are all present.

    A row of length 0 may record a death at the time at which the row before it stops.
    """
    grouping, response = Grouping(formula.cluster, table), formula.response
    labels = grouping.labels.to_flat_index()

    def refuse(subjects: Array, fault: str, remedy: str) -> None:
        if len(subjects):
            raise DataError(f"{fault}: {name_subjects(labels, subjects)}. {remedy}")

    refuse(
        np.flatnonzero(np.bincount(grouping.codes, death) > 1),
        "There are subjects with two deaths or more",
        "Mark a death in the subject's last row only.",
    )
    empty = without_time_at_risk(response, table, np.zeros(len(table)))
    refuse(
        grouping.codes[empty & recurrence],
        "A recurrence is in a row that stops when it starts",
        "An event needs some time at risk before it. If it happened at entry, or at the same time "
        "as another event, move it later by a fraction of the time unit. Or count two "
        "simultaneous events as one.",
    )
    if empty.all():
        raise DataError(
            "Every row stops when it starts, so there is no time at risk. Check the start and stop "
            "columns."
        )
    times = read_response_times(response, table.select(~empty))
    assert times.start is not None
    order = np.lexsort((times.stop, grouping.codes[~empty]))
    position, start, stop = np.flatnonzero(~empty)[order], times.start[order], times.stop[order]
    subject, recurrence, died = grouping.codes[position], recurrence[position], death[position]
    first = np.append(True, subject[1:] != subject[:-1])
    later = np.flatnonzero(~first)
    spells = StartStopRows(start, stop, recurrence, np.ones(len(stop)))
    refuse(
        subject[later][spells.gaps(later - 1, later) < 0],
        "Rows overlap in time",
        "Give start and stop as times since entry, also with timescale='gap'.",
    )
    after = "There are rows after a death", "Remove them, or correct the death."
    refuse(subject[later][died[later - 1]], *after)
    last = np.full(len(labels), -1)
    last[subject] = np.arange(len(subject))
    notes, owner = [], grouping.codes[empty & death]
    if len(unseen := np.flatnonzero(last < 0)):
        notes.append(
            f"Dropped {name_subjects(labels, unseen)}, with no time at risk; "
            f"{np.sum(last[owner] < 0):,} of them died."
        )
    if len(owner):
        when = read_response_times(
            Response(response.text, response.stop), table.select(empty & death)
        )
        seen = last[owner] >= 0
        owner, beyond = owner[seen], (when.stop - stop[last[owner]])[seen]
        tolerance = ROUND_OFF * stop[last[owner]]
        refuse(owner[beyond < -tolerance], *after)
        refuse(
            owner[beyond > tolerance],
            "A death is in a row of length 0, which follows a gap in the subject's follow-up",
            "Start that row where the one before it stops.",
        )
        died[last[owner]] = True
    if len(no_event := np.flatnonzero(empty & ~death & (last[grouping.codes] >= 0))):
        notes.append(
            f"Dropped {len(no_event):,} of the rows, which stop when they start and have no event: "
            f"{format_list(table.index[no_event])}."
        )
    places = np.arange(len(subject))
    began = np.maximum.accumulate(places * (first | np.roll(recurrence, 1)))
    earlier = np.cumsum(recurrence) - recurrence
    earlier -= earlier[np.maximum.accumulate(places * first)]
    return FollowUp(
        position, subject, labels, start, stop, recurrence, died, start[began], earlier, notes
    )
