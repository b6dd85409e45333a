"""The covariates of the subjects of a forecast, from the end of their histories on.

A *track* is one subject's stay in one stratum. A subject has a track for each stratum in which
they are at risk as their history ends, and it begins with the last row there.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.response import read_response_times
from lpsfrailty._data.row_linkage import StartStopRows
from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError, warn
from lpsfrailty._formula.factors import Grouping, level_codes
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.history import (
    History,
    complete_predictors,
    last_of_each,
    require_columns,
)
from lpsfrailty._prediction.times import times_as_given


class CovariatePath(NamedTuple):
    """Rows of covariates that hold from ``start`` to ``stop``, sorted by subject.

    ``changes`` says whether the user gave any, beyond those of the history that carry on.
    """

    subject: Array
    start: Array
    stop: Array
    by_submodel: tuple[Predictors, ...]
    changes: bool

    @property
    def predictors(self) -> Predictors:
        """The coding for the submodel to be forecast."""
        return self.by_submodel[-1]

    def of_each_subject(self) -> Predictors:
        """Return each subject's last row, having checked that its random effects always apply."""
        predictors, last = self.predictors, last_of_each(self.subject)
        if predictors.groups is not None and predictors.slopes is not None:
            columns = np.hstack([predictors.groups, predictors.slopes])
            if np.any((columns != columns[last[self.subject]])[self.stop > self.start]):
                raise DataError(
                    "A forecast needs each subject's groups, and any covariate with a random "
                    "slope, to keep one value from the end of their history. In future=, let the "
                    "value start by then, or forecast under each value in turn."
                )
        return predictors.take(last)


def covariate_path(history: History, future: Any) -> CovariatePath:
    """Return the last covariates of each history, and then those of the rows of ``future``."""
    subject_of_track = history.subject_of_last_rows
    latest = tuple(predictors.take(history.last_rows) for predictors in history.by_submodel)
    if (groups := history.rows.predictors.groups) is not None:
        latest = tuple(replace(each, groups=groups[history.last_rows]) for each in latest)
    n_tracks = len(subject_of_track)
    if future is None or not len(future := as_frame(future, "future")):
        start, stop = history.survived[subject_of_track], np.full(n_tracks, np.inf)
        return CovariatePath(subject_of_track, start, stop, latest, changes=False)

    track, start, coming = _read_future(history, future)
    track = np.r_[np.arange(n_tracks), track]
    start = np.r_[np.zeros(n_tracks), start]
    order = np.lexsort((start, track))
    track, start = track[order], start[order]
    subject = subject_of_track[track]
    start = np.maximum(np.where(start > 0, start, -np.inf), history.survived[subject])
    # Covariates hold until the next row of their track, whatever the stop that was given.
    stop = np.where(np.diff(track, append=-1), np.inf, np.roll(start, -1))
    by_submodel = tuple(
        _concatenated(*pair).take(order) for pair in zip(latest, coming, strict=True)
    )
    return CovariatePath(subject, start, stop, by_submodel, changes=True)


def _read_future(history: History, future: pd.DataFrame) -> tuple[Array, Array, list[Predictors]]:
    """Return the track, start and covariates of each row to come, once for each of its tracks."""
    table = Table(future, "future")
    start, stop = _future_times(history, table)
    row, track = _rows_by_tracks(history, table)
    _check_columns(history, table)
    carried = history.frame.iloc[history.last_rows]
    absent = {name: carried[name].array[track] for name in carried if name not in future}
    future = future.iloc[row]
    future = pd.concat([future, pd.DataFrame(absent, index=future.index)], axis=1)
    coming = [complete_predictors(past.submodel.design, future, "future") for past in history.past]
    if (groups := history.rows.predictors.groups) is not None:
        _check_same_groups(history, future, carried.iloc[track])
        coming = [replace(each, groups=groups[history.last_rows[track]]) for each in coming]
    kept = _in_stratum_of_track(history, table, row, track, coming[-1].stratum)
    row, track = row[kept], track[kept]
    start, stop = start[row], stop[row]
    _check_overlap(history, start, stop, track, table.index[row])
    subject = history.subject_of_last_rows[track]
    over = stop <= history.end[subject]
    if over.any():
        warn(
            f"Rows {format_list(table.index[row][over].unique())} of future are over before the "
            f"history ends for subject {format_list(history.labels[np.unique(subject[over])])}, "
            "and are not used there. The times of future are measured from the model's time "
            "origin, even with ahead=True."
        )
    return track[~over], start[~over], [each.take(kept).take(~over) for each in coming]


def _check_same_groups(history: History, future: pd.DataFrame, latest: pd.DataFrame) -> None:
    """Refuse rows to come whose groups are not those of their subject's ``latest`` row."""
    for effect in history.design.encoder.formula.effects:
        grouping = Grouping(effect.groups, Table(latest))
        if np.any(moved := grouping.lookup(Table(future, "future")) != grouping.codes):
            raise DataError(
                f"Rows {format_list(future.index[moved].unique())} of future put a subject in "
                f"another group of {effect.name!r} than the end of their history does. Name each "
                "row's subject in full. For someone who moves, end their history in the new group."
            )


def _concatenated(first: Predictors, second: Predictors) -> Predictors:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    fields: list[Any] = [None if one is None else np.r_[one, other] for one, other in pairs]
    return Predictors(*fields)


def _future_times(history: History, table: Table) -> tuple[Array, Array]:
    response = history.design.encoder.formula.response
    if response.start is not None:
        require_columns(table, [response.start, response.stop])
        times = read_response_times(response, table)
        assert times.start is not None
        return times.start, times.stop
    start, stop = (times_as_given(table[name], f"future's {name}") for name in ("start", "stop"))
    if np.any(stop <= start):
        rows = format_list(table.index[stop <= start])
        raise DataError(f"In future, stop must be after start, but is not in rows {rows}.")
    return start, stop


def _subject_of_rows(history: History, table: Table) -> Array | None:
    """Return the subject of each row of the future; None if the rows are everyone's."""
    clusters = history.clusters
    cluster_columns = [
        n for part in history.design.encoder.random.exact_groups for n in part.columns
    ]
    if history.subject_column in table.names:
        subject = level_codes(table[history.subject_column], history.labels)
    elif clusters and all(name in table.names for name in cluster_columns):
        if clusters.codes.max() + 1 < len(history.labels):
            raise DataError("future must have the subject's ID column.")
        subject_of_cluster = np.append(np.argsort(history.cluster), -1)
        subject = subject_of_cluster[clusters.lookup(table)]
    else:
        return None
    if subject.min() < 0:
        raise DataError(
            f"Rows {format_list(table.index[subject < 0])} of future are of subjects that history "
            "does not have. Remove them, or add those subjects to history."
        )
    return subject


def _rows_by_tracks(history: History, table: Table) -> tuple[Array, Array]:
    """Pair each row of the future with every track of its subject, or of everyone."""
    subject_of_track, subject = history.subject_of_last_rows, _subject_of_rows(history, table)
    if subject is None:
        first = np.zeros(len(table), dtype=np.intp)
        n_tracks = np.full(len(table), len(subject_of_track))
    else:
        first = np.searchsorted(subject_of_track, subject)
        n_tracks = np.bincount(subject_of_track)[subject]
    row = np.repeat(np.arange(len(table)), n_tracks)
    return row, np.arange(len(row)) + (first - np.cumsum(n_tracks) + n_tracks)[row]


def _in_stratum_of_track(
    history: History, table: Table, row: Array, track: Array, stratum: Array
) -> Array:
    """Flag the pairs that apply: of a subject's several tracks, a row follows its own stratum's."""
    subject_of_track = history.subject_of_last_rows
    subject = subject_of_track[track]
    applies = stratum == history.rows.predictors.stratum[history.last_rows[track]]
    applies |= np.bincount(subject_of_track)[subject] == 1
    row_and_subject = pair_codes(row, subject)
    if len(bad := np.flatnonzero(np.bincount(row_and_subject, applies)[row_and_subject] == 0)):
        raise DataError(
            f"Subject {format_value(history.labels[subject[bad[0]]])} is at risk in several strata "
            f"as the history ends, and row {format_value(table.index[row[bad[0]]])} of future is "
            "in none of them. Forecast each stratum under a subject= label of its own."
        )
    return applies


def _check_overlap(
    history: History, start: Array, stop: Array, track: Array, index: pd.Index
) -> None:
    spells = StartStopRows(start, stop, np.zeros(len(start), bool), np.ones(len(start)))
    earlier, later = spells.consecutive_pairs(track)
    if len(bad := np.flatnonzero(spells.gaps(earlier, later) < 0)):
        first, second = earlier[bad[0]], later[bad[0]]
        subject = history.labels[history.subject_of_last_rows[track[second]]]
        raise DataError(
            f"Rows {format_value(index[first])} and {format_value(index[second])} of future "
            f"overlap for subject {format_value(subject)}. Correct their start and stop times."
        )


def _check_columns(history: History, table: Table) -> None:
    """Warn of a future whose covariates may be misspelt, and so would not take effect."""
    formulas = [past.submodel.design.encoder.formula for past in history.past]
    wanted = {name for formula in formulas for part in formula.predictors for name in part.columns}
    absent = wanted - set(table.names)
    unused = set(table.names) - {*Table(history.frame).names, "start", "stop"}
    if absent and (unused or absent == wanted):
        names = format_list(sorted(absent))
        message = f"future has no column {names}, so the history's last values are carried forward."
        if unused:
            message += f" It has {format_list(sorted(unused))}, which is not used."
        warn(message)
