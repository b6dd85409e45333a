"""Reading the past and the future of the subjects of a forecast."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._design.design import Design
from lpsfrailty._design.encoder import Encoded
from lpsfrailty._design.factors import Grouping, level_codes
from lpsfrailty._design.messages import listed, shown
from lpsfrailty._design.response import read_events, read_times, without_time_at_risk
from lpsfrailty._design.selection import read_option
from lpsfrailty._design.table import Table, as_frame
from lpsfrailty._engines.junctions import Spells
from lpsfrailty._engines.rows import Predictors, Rows
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.subjects import check_people
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.curves import times_as_given

_SAY_WHO = "Pass subject= to say which rows of history are one person."


class Path(NamedTuple):
    """Covariates that hold from ``start`` until the subject's next row; sorted by subject."""

    subject: Array
    start: Array
    predictors: Predictors


class History:
    """Rows like those of the fit. Subjects are numbered in the order in which they appear.

    ``last`` is each subject's last row, and ``end`` the time from which their forecast runs.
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
        order = np.lexsort((np.arange(len(rows)) if rows.start is None else rows.stop, codes))
        self.last = order[np.append(run_starts(codes[order])[1:], len(rows)) - 1]
        self.end = rows.stop[self.last]
        if rows.start is None:  # the clock of gap times starts again at each event
            self.end = np.where(rows.failed[self.last], 0, self.end)
        self._check(table.index)

    def path(self, future: Any) -> Path:
        """Return the covariates from the end of each history: the last ones, then ``future``'s."""
        subjects, carried = np.arange(len(self.last)), self._frame.iloc[self.last]
        if future is None or not len(future := as_frame(future, "future")):
            return Path(subjects, self.end, self.rows.predictors.take(self.last))
        table = Table(future, "future")
        start, stop = self._future_times(table)
        if (owner := self._owners(table)) is None:
            owner, chosen = np.divmod(np.arange(len(subjects) * len(table)), len(table))
            future, start, stop = future.iloc[chosen], start[chosen], stop[chosen]
        spells = Spells(start, stop, np.zeros(len(start), bool), np.ones(len(start)))
        earlier, later = spells.neighbours(owner)
        if len(bad := np.flatnonzero(spells.gaps(earlier, later) < 0)):
            raise DataError(
                f"Rows {shown(future.index[earlier[bad[0]]])} and "
                f"{shown(future.index[later[bad[0]]])} of future overlap for subject "
                f"{shown(self.labels[owner[later[bad[0]]]])}."
            )
        self._check_columns(table)
        absent = {name: carried[name].array[owner] for name in carried if name not in future}
        future = pd.concat([future, pd.DataFrame(absent, index=future.index)], axis=1)
        coming = _encoded(self._design, future, "future").predictors
        both = zip(*(vars(p).values() for p in (self.path(None).predictors, coming)), strict=True)
        used = np.r_[subjects >= 0, stop > self.end[owner]]
        owner, start = np.r_[subjects, owner], np.r_[np.full(len(subjects), -np.inf), start]
        order = (order := np.lexsort((start, owner)))[used[order]]
        predictors = Predictors(*map(np.concatenate, both)).take(order)
        return Path(owner[order], np.maximum(start, self.end[owner])[order], predictors)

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
        elif rows.start is not None:
            if np.any(rows.spells.gaps(*rows.spells.neighbours(rows.subject)) < 0):
                raise DataError(
                    f"Some rows are at risk together, so are not one person. {_SAY_WHO}"
                )
        elif not np.delete(rows.failed, self.last).all():
            warn(
                "The rows of a cluster were taken as one person's gap times, in the order given, "
                f"though some before the last are censored. {_SAY_WHO}"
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
            if self._clusters.codes.max() + 1 < len(self.last):
                raise DataError("future must have the column that says who the subject is.")
            by_cluster = np.append(np.argsort(self._clusters.codes[self.last]), -1)
            owner = by_cluster[self._clusters.lookup(table)]
        else:
            return None
        if owner.min() < 0:
            raise DataError(
                f"Rows {listed(table.index[owner < 0])} of future are of subjects that history "
                "does not have."
            )
        return owner


def _require(table: Table, expressions: list[Any]) -> None:
    """Name any column that is absent."""
    for part in expressions:
        for name in part.columns:
            table[name]


def _encoded(design: Design, frame: pd.DataFrame, name: str) -> Encoded:
    with silenced():
        encoded = design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"Rows {listed(frame.index[~encoded.complete])} of {name} have missing covariates. "
            "A forecast rests on every row, so fill them in."
        )
    return encoded


def _events(design: Design, table: Table) -> Array:
    """Read the events as the fit did: a few rows cannot tell a coding of 1/2 from one of 0/1."""
    values, coding = read_events(design.encoder.formula.response.event, table)
    if np.isnan(values).any():
        raise DataError(f"The event is missing in rows {listed(table.index[np.isnan(values)])}.")
    fitted, own = (text[-14:] for text in (design.event_coding, coding))
    if {fitted, own} == {" (censored: 0)", " (censored: 1)"}:
        if own.endswith("0)") and values.all():
            return values == 0
        raise DataError(
            f"In history an event seems to mean that {coding}, but in the fit it meant that "
            f"{design.event_coding}. Code them alike."
        )
    return values == 1
