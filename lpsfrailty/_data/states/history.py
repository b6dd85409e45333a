"""From a table to every row's place in its subject's history, and the transitions that occur."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.follow_up import name_subjects
from lpsfrailty._data.response import read_response_times, without_time_at_risk
from lpsfrailty._data.row_linkage import StartStopRows
from lpsfrailty._data.states.layout import CENSORED, StateRows
from lpsfrailty._data.states.paths import RecordedRows, read_paths
from lpsfrailty._data.states.status import UNKNOWN, StateCodes
from lpsfrailty._data.subjects import from_times
from lpsfrailty._errors import DataError
from lpsfrailty._formula.categories import enumerate_levels
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import Formula, Response
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array

_ASK_FOR_SUBJECT = "Pass subject= with the name of the ID column."


class History(NamedTuple):
    """The rows whose subject, times and states are known, which ``flags`` marks in the table.

    ``subjects`` has the subjects' labels, and is None if each row is taken as another subject.
    """

    flags: Array
    rows: StateRows
    subjects: pd.Index | None
    time_label: str
    notes: list[str]


def read_history(
    formula: Formula,
    table: Table,
    codes: StateCodes,
    subject: pd.Series | None,
    chosen: Array,
    timescale: str,
) -> History:
    """Read the chosen rows. A subject's other rows still say which state they are in, since when.

    ``chosen`` flags rows that have a subject, times, states and any cluster.
    """
    response = formula.response
    is_known = codes.to_state != UNKNOWN
    if codes.from_state is not None:
        is_known &= codes.from_state != UNKNOWN
    for part in filter(None, (response.start, response.stop)):
        is_known &= ~part.missing(table)
    notes: list[str] = []
    if subject is not None:
        owner, labels = enumerate_levels(subject, np.inf)
    else:
        owner, labels = _infer_subjects(formula, table, codes, chosen, notes)
    names = table.index if labels is None else labels
    has_lost_rows = np.zeros(len(names), bool)
    has_lost_rows[owner[~is_known & (owner >= 0)]] = True

    def read(flags: Array) -> History:
        to_state = codes.to_state[flags]
        empty = without_time_at_risk(response, table.select(flags), to_state != CENSORED)
        if empty.all():
            raise DataError(
                "Every row stops when it starts, so there is no time at risk. Check the start and "
                "stop columns."
            )
        flags = flags.copy()
        flags[flags] = ~empty
        rows = table.select(flags)
        start, stop, label = _times(response, rows)
        from_state = None if codes.from_state is None else codes.from_state[flags]
        recorded = RecordedRows(
            owner[flags], from_state, to_state[~empty], start, stop, rows.index, has_lost_rows
        )
        return History(flags, read_paths(recorded, codes.states, names), labels, label, notes)

    is_chosen = np.zeros(len(names), bool)
    is_chosen[owner[chosen]] = True
    history, wider = None, is_known & (owner >= 0) & is_chosen[owner]
    if np.any(wider & ~chosen):
        # If the other rows conflict with the chosen ones, as by overlapping, they are ignored.
        with suppress(DataError):
            history = read(wider)
    history = history or read(chosen)
    if codes.from_state is None or timescale == "gap":
        _require_whole_paths(history.rows, has_lost_rows, names)
    if np.any(empty := chosen & ~history.flags):
        notes.append(
            f"Dropped {empty.sum():,} of the rows, which stop when they start and have no event: "
            f"{format_list(table.index[empty])}."
        )
    return history


def _times(response: Response, table: Table) -> tuple[Array | None, Array, str]:
    """Return the starts, the stops and the name of the time. A row may stop when it starts."""
    is_instant = without_time_at_risk(response, table, np.zeros(len(table)))
    if not is_instant.any() or is_instant.all():
        times = read_response_times(response, table)
        return times.start, times.stop, times.label
    start, stop = np.empty((2, len(table)))
    times = read_response_times(response, table.select(~is_instant))
    start[~is_instant], stop[~is_instant] = times.start, times.stop
    instants = read_response_times(Response(response.text, response.stop), table.select(is_instant))
    start[is_instant] = stop[is_instant] = instants.stop
    return start, stop, times.label


def _infer_subjects(
    formula: Formula, table: Table, codes: StateCodes, chosen: Array, notes: list[str]
) -> tuple[Array, pd.Index | None]:
    """Take each cluster as a subject if its rows follow one another, and otherwise each row."""
    response, rows = formula.response, table.select(chosen)
    source, n_doubtful = "rows", 0
    if response.start is not None:
        start, stop, _ = _times(response, rows)
        assert start is not None
        lasts = stop > start
        event = codes.to_state[chosen] != CENSORED
        intervals = StartStopRows(start[lasts], stop[lasts], event[lasts], np.ones(lasts.sum()))
        groupings = [parts for parts in (formula.cluster, formula.robust_clusters) if parts]
        cluster = Grouping(groupings[0], rows).codes[lasts] if groupings else None
        found = from_times(intervals, cluster, lambda: np.zeros(lasts.sum(), np.intp))
        source, n_doubtful = found.source, found.n_doubtful
        if source == "clusters" and not n_doubtful:
            is_present = ~np.any([part.missing(table) for part in groupings[0]], axis=0)
            grouping = Grouping(groupings[0], table.select(is_present))
            owner = np.full(len(table), -1)
            owner[is_present] = grouping.codes
            return owner, grouping.flat_labels()
    if codes.from_state is not None and np.ptp(codes.from_state[chosen]):
        raise DataError(
            f"The rows start in several states, so their subjects must be known. {_ASK_FOR_SUBJECT}"
        )
    if source != "rows":
        raise DataError(
            f"Many rows start where another stops, as the rows of one person do. {_ASK_FOR_SUBJECT}"
        )
    if n_doubtful:
        notes.append(
            "Each row was taken as a different person, which may be wrong for as many as "
            f"{n_doubtful:,} rows that start where another stops. {_ASK_FOR_SUBJECT}"
        )
    return np.arange(len(table)), None


def _require_whole_paths(rows: StateRows, has_lost_rows: Array, subjects: pd.Index) -> None:
    """Refuse a row whose state or clock may depend on an earlier row that cannot be read."""
    if not has_lost_rows[rows.subject].any():
        return
    order = np.lexsort((rows.rank, rows.subject))
    reached = np.where(rows.rank[order] > 0, np.roll(rows.stop[order], 1), 0)
    follows_gap = (rows.start[order] > reached) & has_lost_rows[rows.subject[order]]
    if follows_gap.any():
        named = name_subjects(subjects, rows.subject[order][follows_gap])
        raise DataError(
            f"A row lacks a time or a state for {named}, "
            "so the states of their later rows, or the times since entering them, are unknown. "
            "Fill the values in, or remove those subjects."
        )
