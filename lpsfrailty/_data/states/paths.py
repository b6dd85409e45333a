"""Each subject's path through the states: their rows put in order, and checked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.follow_up import name_subjects
from lpsfrailty._data.row_linkage import ROUND_OFF
from lpsfrailty._data.states.layout import CENSORED, StateRows
from lpsfrailty._errors import DataError
from lpsfrailty._formula.messages import format_value
from lpsfrailty._numerics import Array


class RecordedRows(NamedTuple):
    """Rows as the user gave them, with the label of each in ``index``.

    ``from_state`` is None if the states are to follow from the events. ``start`` is None for
    ``Surv(time, status)``. ``has_lost_rows`` flags the subjects who have further rows that lack a
    time or a state.
    """

    subject: Array
    from_state: Array | None
    to_state: Array
    start: Array | None
    stop: Array
    index: pd.Index
    has_lost_rows: Array


def read_paths(recorded: RecordedRows, states: list[str], subjects: pd.Index) -> StateRows:
    """Return the rows with their states and clocks, in the order in which they were given."""
    subject, to_state, stop = recorded.subject, recorded.to_state, recorded.stop
    start = np.zeros(len(stop)) if recorded.start is None else recorded.start.copy()
    earlier, later, order = _consecutive_rows(subject, start, stop)

    def refuse(rows: Array, fault: str, remedy: str) -> None:
        if len(rows):
            raise DataError(
                f"{fault}: {name_subjects(subjects, subject[rows])}, as in row "
                f"{format_value(recorded.index[rows[0]])}. {remedy}"
            )

    gap = start[later] - stop[earlier]
    joined = np.abs(gap) <= ROUND_OFF * start[later]
    start[later[joined]] = stop[earlier[joined]]  # they may differ by round-off
    remedy = "Give start and stop as times since the origin, also with timescale='gap'."
    if recorded.start is None:
        remedy = "For several rows to a subject, write Surv(start, stop, status). " + remedy
    overlaps = ((gap < 0) & ~joined) | (recorded.start is None)
    refuse(later[overlaps], "Rows overlap in time", remedy)

    rank = np.zeros(len(stop), np.int32)
    from_state = recorded.from_state
    entered = np.zeros(len(stop))
    if len(later):
        first = _latest(np.isin(order, later, invert=True))
        rank[order] = np.arange(len(order)) - first
        has_moved = np.zeros(len(stop), bool)
        has_moved[later] = to_state[earlier] != CENSORED
        began = _latest(has_moved[order] | (rank[order] == 0))
        # ``arrival`` is the row whose transition began each row's stay, where there is one.
        arrival, arrived = order[began - 1], has_moved[order][began]
        entered[order] = np.where(arrived, stop[arrival], 0)
        if from_state is None:
            from_state = np.empty_like(to_state)
            from_state[order] = np.where(arrived, to_state[arrival], 0)
    if from_state is None:
        from_state = np.zeros_like(to_state)

    left_in = np.where(to_state[earlier] == CENSORED, from_state[earlier], to_state[earlier])
    is_explained = recorded.has_lost_rows[subject[later]] & ~joined
    if len(jumps := np.flatnonzero((from_state[later] != left_in) & ~is_explained)):
        found, expected = states[from_state[later[jumps[0]]]], states[left_in[jumps[0]]]
        refuse(
            later[jumps],
            "A row starts in another state than the one before it ended in",
            f"That row starts in {found!r}, after one that ended in {expected!r}. Correct the "
            "states, or add the missing transition.",
        )
    if len(stays := np.flatnonzero(from_state == to_state)):
        refuse(
            stays,
            f"A row ends in the state in which it starts, {states[to_state[stays[0]]]!r}",
            "If nothing happened, give its status the value that means censoring. For an event "
            "that recurs, number the states ('relapse 1', 'relapse 2'), or use jointfrail().",
        )
    is_instant = (start == stop) & (stop > 0)
    is_instant[later[joined]] = False
    refuse(
        np.flatnonzero(is_instant),
        "A transition is in a row that stops when it starts, and that continues no other row",
        "The subject was not at risk before it: start that row earlier, or remove it.",
    )
    _mark_unknown_entries(entered, from_state, to_state, start, rank, subject, len(states))
    return StateRows(subject, from_state, to_state, start, stop, entered, rank)


def _consecutive_rows(subject: Array, start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Return the (earlier, later) pairs of a subject's rows, and the order that sorts the rows."""
    if np.bincount(subject).max() == 1:
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, np.intp)
    order = np.lexsort((start, stop, subject))
    same = subject[order[1:]] == subject[order[:-1]]
    return order[:-1][same], order[1:][same], order


def _latest(flags: Array) -> Array:
    """Return the position of the latest flag, at or before each position."""
    return np.maximum.accumulate(np.arange(len(flags)) * flags)


def _mark_unknown_entries(
    entered: Array,
    from_state: Array,
    to_state: Array,
    start: Array,
    rank: Array,
    subject: Array,
    n_states: int,
) -> None:
    """Put NaN for the start of a stay that began at some time before the subject was first seen.

    A stay in a state that nobody can enter began at time 0.
    """
    can_be_entered = np.bincount(to_state[to_state >= 0], minlength=n_states) > 0
    unseen = (rank == 0) & (start > 0) & can_be_entered[from_state]
    if unseen.any():
        entered[np.isin(subject, subject[unseen]) & (entered == 0)] = np.nan
