"""Reading the past and the future of the subjects of a forecast."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.encoder import EncodedData
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.response import read_times, without_time_at_risk
from lpsfrailty._data.row_linkage import ROUND_OFF, Spells
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.selection import read_option
from lpsfrailty._data.subject_checks import check_people, clusters_are_people
from lpsfrailty._data.subjects import combined
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._formula.factors import Grouping, level_codes
from lpsfrailty._formula.messages import listed, shown
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.curves import times_as_given


class Path(NamedTuple):
    """Covariates that hold from ``start`` until the track's next row; sorted by track.

    A subject has a track for each stratum in which they are at risk as their history ends.
    """

    subject: Array
    track: Array
    start: Array
    predictors: Predictors


class History:
    """Rows like those of the fit. Subjects are numbered in the order in which they appear.

    Each subject's forecast runs from ``end``. They have ``survived`` that time, unless their clock
    starts again there: then events at time 0 are still to come, and it is minus infinity.
    """

    def __init__(self, design: Design, history: Any, subject: Any) -> None:
        self._design, self._frame = design, as_frame(history, "history")
        table, formula = Table(self._frame, "history"), design.encoder.formula
        if not len(table):
            raise DataError("history has no rows. For someone without a past, use predict().")
        _require(table, [*formula.response.expressions, *formula.predictors, *formula.cluster])
        if subject is None and design.subjects is not None and design.subjects.name in table.names:
            subject = design.subjects.name
        self._column = subject if isinstance(subject, str) else None
        self._named = subject is not None
        given = None if subject is None else read_option("subject", subject, table)
        event = _events(design, table)
        empty = without_time_at_risk(formula.response, table, event)
        if empty.any() and not empty.all():
            rows_named = listed(table.index[empty])
            warn(f"Dropped rows {rows_named} of history, which have no time at risk and no event.")
            self._frame, table, event = self._frame[~empty], table.select(~empty), event[~empty]
            given = None if given is None else given[~empty]
        self._clusters = Grouping(formula.cluster, table) if formula.cluster else None
        codes, self.labels = self._subjects(table, given)
        times = read_times(formula.response, table)
        upper = times.upper
        if upper is not None:
            event, upper = upper == times.stop, np.where(upper == times.stop, np.inf, upper)
        cluster = codes if self._clusters is None else self._clusters.codes
        predictors = _encoded(design, self._frame, "history").predictors
        self.rows = rows = Rows(
            predictors, times.start, times.stop, event, upper, np.ones(len(table)), cluster, codes
        )
        self._check(table.index)
        self._last, self.survived = _last_rows(rows, codes)
        self._subject, self.end = codes[self._last], np.maximum(self.survived, 0)
        self.cluster = cluster[self._last[run_starts(self._subject)]]

    def path(self, future: Any) -> Path:
        """Return the covariates from the end of each history: the last ones, then ``future``'s."""
        subject, carried = self._subject, self._frame.iloc[self._last]
        tracks, latest = np.arange(len(subject)), self.rows.predictors.take(self._last)
        if future is None or not len(future := as_frame(future, "future")):
            return Path(subject, tracks, self.survived[subject], latest)
        table = Table(future, "future")
        start, stop = self._future_times(table)
        chosen, track = self._pairs(self._owners(table), len(table))
        self._check_columns(table)
        absent = {name: carried[name].array[track] for name in carried if name not in future}
        future = future.iloc[chosen]
        future = pd.concat([future, pd.DataFrame(absent, index=future.index)], axis=1)
        coming = _encoded(self._design, future, "future").predictors
        kept = self._in_own_stratum(table, chosen, track, coming.stratum)
        chosen, track, coming = chosen[kept], track[kept], coming.take(kept)
        start, stop = start[chosen], stop[chosen]
        self._check_times(start, stop, track, table.index[chosen])
        both = zip(vars(latest).values(), vars(coming).values(), strict=True)
        used = np.r_[tracks >= 0, stop > self.end[subject[track]]]
        track, start = np.r_[tracks, track], np.r_[np.zeros(len(tracks)), start]
        order = (order := np.lexsort((start, track)))[used[order]]
        start = np.maximum(np.where(start > 0, start, -np.inf), self.survived[subject[track]])
        parts: list[Any] = [None if a is None else np.r_[a, b] for a, b in both]
        predictors = Predictors(*parts)
        return Path(subject[track[order]], track[order], start[order], predictors.take(order))

    def _pairs(self, owner: Array | None, count: int) -> tuple[Array, Array]:
        """Pair each row of the future with every track of its subject, or of everyone."""
        first, size = np.zeros(count, dtype=np.intp), np.full(count, len(self._subject))
        if owner is not None:
            first, size = np.searchsorted(self._subject, owner), np.bincount(self._subject)[owner]
        chosen = np.repeat(np.arange(count), size)
        return chosen, np.arange(len(chosen)) + (first - np.cumsum(size) + size)[chosen]

    def _in_own_stratum(self, future: Table, chosen: Array, track: Array, stratum: Array) -> Array:
        """Flag the pairs that hold: of several tracks, a row follows the one in its stratum."""
        subject = self._subject[track]
        kept = stratum == self.rows.predictors.stratum[self._last[track]]
        kept |= np.bincount(self._subject)[subject] == 1
        pair = combined(chosen, subject)
        if len(bad := np.flatnonzero(np.bincount(pair, kept)[pair] == 0)):
            raise DataError(
                f"Subject {shown(self.labels[subject[bad[0]]])} is at risk in several strata as "
                f"the history ends, and row {shown(future.index[chosen[bad[0]]])} of future is "
                "in none of them. Forecast each stratum under a subject= label of its own."
            )
        return kept

    def _check_times(self, start: Array, stop: Array, track: Array, index: pd.Index) -> None:
        """Refuse rows of the future that overlap, and question those that are already past."""
        spells = Spells(start, stop, np.zeros(len(start), bool), np.ones(len(start)))
        (earlier, later), subject = spells.neighbours(track), self._subject[track]
        if len(bad := np.flatnonzero(spells.gaps(earlier, later) < 0)):
            raise DataError(
                f"Rows {shown(index[earlier[bad[0]]])} and {shown(index[later[bad[0]]])} of "
                f"future overlap for subject {shown(self.labels[subject[later[bad[0]]]])}."
            )
        if (over := stop <= self.end[subject]).any():
            warn(
                f"Rows {listed(index[over].unique())} of future are over before the history ends "
                f"for subject {listed(self.labels[np.unique(subject[over])])}, and are not used "
                "there. The times of future are on the model's own clock, even with ahead=True."
            )

    def _subjects(self, table: Table, subject: pd.Series | None) -> tuple[Array, pd.Index]:
        if subject is not None:
            codes, labels = pd.factorize(subject)
            if codes.min() < 0:
                raise DataError(f"The subject is missing in rows {listed(table.index[codes < 0])}.")
            return codes, pd.Index(labels, name=self._column or "subject")
        if self._clusters is None:
            return np.zeros(len(table), dtype=np.intp), pd.RangeIndex(1)
        codes, order = pd.factorize(self._clusters.codes)
        return codes, self._clusters.labels[order].to_flat_index()

    def _check(self, index: pd.Index) -> None:
        rows = self.rows
        assert rows.subject is not None
        if self._named:
            check_people(rows, self.labels, index)
        elif doubt := _why_not_one_person(self._design, rows, rows.subject):
            raise DataError(f"{doubt} Pass subject= to say which rows of history are one person.")
        if rows.start is None:
            latest = _last_of(combined(rows.subject, rows.predictors.stratum))
            if not np.delete(rows.failed, latest).all():
                warn(
                    "A subject's rows were taken as gap times, in the order given, though some "
                    "before the last are censored. If they are units side by side, give each its "
                    "own label with subject=."
                )

    def _check_columns(self, future: Table) -> None:
        """Question a future whose covariates may be misspelt, and so would not take effect."""
        wanted = {name for part in self._design.encoder.formula.predictors for name in part.columns}
        absent = wanted - set(future.names)
        strange = set(future.names) - {*Table(self._frame).names, "start", "stop"}
        if absent and (strange or absent == wanted):
            warn(
                f"future has no column {listed(sorted(absent))}, so the history's last values "
                "carry on."
                + f" It has {listed(sorted(strange))}, which is not used."
                * bool(strange)
            )

    def _future_times(self, table: Table) -> tuple[Array, Array]:
        response = self._design.encoder.formula.response
        if response.start is not None:
            _require(table, [response.start, response.stop])
            times = read_times(response, table)
            assert times.start is not None
            return times.start, times.stop
        start, stop = (
            times_as_given(table[name], f"future's {name}") for name in ("start", "stop")
        )
        if np.any(stop <= start):
            rows = listed(table.index[stop <= start])
            raise DataError(f"In future, stop must be after start, but is not in rows {rows}.")
        return start, stop

    def _owners(self, table: Table) -> Array | None:
        """Return the subject of each row of the future; None if it is everyone's."""
        parts = self._design.encoder.formula.cluster
        if self._column in table.names:
            owner = level_codes(table[self._column], self.labels)
        elif self._clusters and all(name in table.names for p in parts for name in p.columns):
            if self._clusters.codes.max() + 1 < len(self.labels):
                raise DataError("future must have the column that says who the subject is.")
            by_cluster = np.append(np.argsort(self.cluster), -1)
            owner = by_cluster[self._clusters.lookup(table)]
        else:
            return None
        if owner.min() < 0:
            raise DataError(
                f"Rows {listed(table.index[owner < 0])} of future are of subjects that history "
                "does not have."
            )
        return owner


def _last_of(group: Array) -> Array:
    """Return the last row of each group, in the order given."""
    order = np.argsort(group, kind="stable")
    return order[np.append(run_starts(group[order])[1:], len(group)) - 1]


def _last_rows(rows: Rows, subject: Array) -> tuple[Array, Array]:
    """Return the rows that carry on, sorted by subject, and the time that each subject survived.

    If no gap time is still running, the clock starts again after the subject's last row.
    """
    running = np.arange(len(rows))
    if rows.start is None:
        running = _last_of(combined(subject, rows.predictors.stratum))
        running = running[~rows.failed[running]]
    survived = np.full(subject.max() + 1, -np.inf)
    np.maximum.at(survived, subject[running], rows.stop[running])
    running = running[rows.stop[running] >= survived[subject[running]] * (1 - ROUND_OFF)]
    running = np.r_[running[np.argsort(rows.stop[running])], _last_of(subject)[survived < 0]]
    return running[_last_of(combined(subject, rows.predictors.stratum)[running])], survived


def _why_not_one_person(design: Design, rows: Rows, group: Array) -> str | None:
    """Say why the rows of a cluster, or all of them if there is none, may be several people."""
    if len(rows) == group.max() + 1:
        return None
    fitted, unbroken = design.rows, False
    if rows.start is not None:
        gaps = rows.spells.gaps(*rows.spells.neighbours(group))
        if np.any(gaps < 0):
            return "Some rows are at risk together, so may not be one person."
        unbroken = not gaps.any()
    if clusters_are_people(fitted):
        return None
    joined = fitted.subjects.source == "times" and not fitted.subjects.doubtful
    if unbroken and (joined or fitted.cluster is None) and design.subjects is None:
        return None
    if fitted.cluster is None:
        return "The rows of history may be one person's or several people's."
    return "Some rows share a cluster, and the fitted data do not show a cluster to be one person."


def _require(table: Table, expressions: list[Any]) -> None:
    """Name any column that is absent."""
    for part in expressions:
        for name in part.columns:
            table[name]


def _encoded(design: Design, frame: pd.DataFrame, name: str) -> EncodedData:
    with silenced():
        encoded = design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"Rows {listed(frame.index[~encoded.complete])} of {name} have missing covariates. "
            "A forecast rests on every row, so fill them in."
        )
    return encoded


def _events(design: Design, table: Table) -> Array:
    """Flag the rows of a history that end in an event, refusing a missing status."""
    values = read_events_as_fitted(design, table, require_same_coding=True)
    if np.isnan(values).any():
        raise DataError(f"The event is missing in rows {listed(table.index[np.isnan(values)])}.")
    return values == 1
