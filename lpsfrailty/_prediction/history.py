"""Reading the past of the subjects of a forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.response import read_response_times, without_time_at_risk
from lpsfrailty._data.row_linkage import ROUND_OFF
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.selection import read_option
from lpsfrailty._data.subject_checks import check_subject_labels, clusters_are_subjects
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.cluster_statistics import CensoringIntervals, ClusterStatistics
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.hazards import summed_hazards


class PastRows(NamedTuple):
    """A history's rows that were at risk of one submodel's event, on that submodel's clock.

    ``since_origin`` flags the rows whose subject is also known to have survived up to their start,
    because the model conditions on entry.
    """

    submodel: Submodel[Fit]
    rows: Rows
    since_origin: Array | None

    def statistics(self, n_clusters: int) -> ClusterStatistics:
        """Sum the rows within clusters, as the likelihood does."""
        submodel, rows = cast(SplineSubmodel, self.submodel), self.rows
        assert rows.cluster is not None
        start, stop, upper = submodel.structure.clock.times_at_risk(rows, slice(None))
        if start is None:
            start = np.full(len(rows), -np.inf)
        elif self.since_origin is not None:
            start = np.where(self.since_origin, -np.inf, start)
        intervals = CensoringIntervals.empty(len(submodel.fit.covariance))
        if upper is not None and len(chosen := np.flatnonzero(np.isfinite(upper))):
            chosen = chosen[np.argsort(rows.cluster[chosen], kind="stable")]
            spans = rows.predictors.take(chosen), stop[chosen], upper[chosen, None]
            value, gradient = summed_hazards(submodel, *spans, np.arange(len(chosen)), len(chosen))
            intervals = CensoringIntervals(
                rows.cluster[chosen], np.ones(len(chosen)), value[:, 0], gradient[:, 0]
            )
        value, gradient = summed_hazards(
            submodel, rows.predictors, start, stop[:, None], rows.cluster, n_clusters
        )
        events = np.bincount(rows.cluster, rows.event, n_clusters).astype(np.int64)
        return ClusterStatistics(events, value[:, 0], gradient[:, 0], intervals)


@dataclass(frozen=True, eq=False)
class History:
    """Rows like those of the fit. Subjects are numbered in the order in which they appear.

    Attributes
    ----------
    frame : pandas.DataFrame
        The user's rows that have time at risk.
    by_submodel : tuple of Predictors
        Their covariates, coded for each submodel. In both, a column that events change may have
        been moved on past a subject's last event.
    past : sequence of PastRows
        Those at risk in each submodel. The last has all the rows, and is the one to be forecast.
    labels : pandas.Index
        The subjects.
    subject_column : str, optional
        The column that named them, if one did.
    clusters : Grouping, optional
        The clusters of the rows, if the model has any.
    last_rows : Array
        The rows whose covariates carry on, sorted by subject. A subject has one for each stratum
        in which they are at risk as their history ends.
    survived : Array
        The time that each subject has survived. It is minus infinity if their clock starts again,
        since events at time 0 are then still to come.
    """

    frame: pd.DataFrame
    by_submodel: tuple[Predictors, ...]
    past: Sequence[PastRows]
    labels: pd.Index
    subject_column: str | None
    clusters: Grouping | None
    last_rows: Array
    survived: Array

    @property
    def design(self) -> Design:
        """The design of the submodel to be forecast."""
        return self.past[-1].submodel.design

    @property
    def rows(self) -> Rows:
        """All the rows, on the clock of the forecast."""
        return self.past[-1].rows

    @property
    def end(self) -> Array:
        """The time from which each subject's forecast runs."""
        return np.maximum(self.survived, 0)

    @property
    def subject_of_last_rows(self) -> Array:
        """The subject of each of the ``last_rows``."""
        assert self.rows.subject is not None
        return self.rows.subject[self.last_rows]

    @property
    def cluster(self) -> Array:
        """Each subject's cluster."""
        assert self.rows.cluster is not None
        return self.rows.cluster[self.last_rows[run_starts(self.subject_of_last_rows)]]

    def statistics(self, groups: Array | None = None) -> list[ClusterStatistics]:
        """Return what the rows say of each cluster's frailty, through each submodel.

        In a model of one hazard, other ``groups`` of the rows may take the clusters' place.
        """
        if groups is None:
            return [past.statistics(self.rows.n_clusters) for past in self.past]
        (past,) = self.past
        rows = replace(past.rows, cluster=groups)
        return [past._replace(rows=rows).statistics(rows.n_clusters)]


def read_history(submodel: Submodel[Fit], history: Any, subject: Any) -> History:
    """Read the history for a model of one hazard; ``subject`` names each row's subject."""
    design, frame = submodel.design, as_frame(history, "history")
    table, formula = history_table(frame), design.encoder.formula
    require_columns(table, [*formula.response.expressions, *formula.predictors, *formula.cluster])
    if subject is None and design.subjects is not None and design.subjects.name in table.names:
        subject = design.subjects.name
    subject_column = subject if isinstance(subject, str) else None
    named = None if subject is None else read_option("subject", subject, table)
    event = history_events(design, table)
    empty = without_time_at_risk(formula.response, table, event)
    if empty.any() and not empty.all():
        dropped = format_list(table.index[empty])
        warn(f"Dropped rows {dropped} of history, which have no time at risk and no event.")
        frame, table, event = frame[~empty], table.select(~empty), event[~empty]
        named = None if named is None else named[~empty]
    exact_groups = design.encoder.random.exact_groups
    clusters = Grouping(exact_groups, table) if exact_groups else None
    codes, labels = _subjects(table, named, subject_column, clusters)
    times = read_response_times(formula.response, table)
    upper = times.upper
    if upper is not None:
        event = upper == times.stop
        upper = np.where(event, np.inf, upper)
    cluster = codes if clusters is None else clusters.codes
    predictors = complete_predictors(design, frame, "history")
    rows = Rows(
        predictors, times.start, times.stop, event, upper, np.ones(len(table)), cluster, codes
    )
    if design.random_terms:
        groups, terms = design.encoder.random.renumbered(table, design.rows.random_terms)
        predictors = replace(predictors, groups=groups)
        rows = replace(rows, predictors=predictors, random_terms=terms)
    if named is not None:
        check_subject_labels(rows, labels, table.index)
    elif reason := _why_not_one_person(design, rows, codes):
        raise DataError(
            f"{reason} Pass subject= to say which rows of history belong to one person."
        )
    if rows.start is None:
        _check_gap_times(rows, codes)
    truncated = submodel.left_truncated and rows.start is not None
    past = PastRows(submodel, rows, rows.entry_weight > 0 if truncated else None)
    last_rows, survived = rows_that_carry_on(rows, codes)
    return History(
        frame, (predictors,), [past], labels, subject_column, clusters, last_rows, survived
    )


def history_table(frame: pd.DataFrame) -> Table:
    """Return a history's columns, refusing one without rows."""
    table = Table(frame, "history")
    if not len(table):
        raise DataError("history has no rows. For someone with no follow-up so far, use predict().")
    return table


def history_events(design: Design, table: Table) -> Array:
    """Flag the rows of a history that end in an event, refusing a missing status."""
    values = read_events_as_fitted(design, table, require_same_coding=True)
    if np.isnan(values).any():
        raise DataError(
            f"The event is missing in rows {format_list(table.index[np.isnan(values)])}. Fill in "
            "the values."
        )
    return values == 1


def require_columns(table: Table, expressions: Sequence[Expression]) -> None:
    """Refuse a table that lacks a column, by asking it for each."""
    for part in expressions:
        for name in part.columns:
            table[name]


def complete_predictors(design: Design, frame: pd.DataFrame, name: str) -> Predictors:
    """Code the rows of the argument ``name``, refusing any with a missing covariate."""
    with silenced():
        encoded = design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"Rows {format_list(frame.index[~encoded.complete])} of {name} have missing "
            "covariates. A forecast uses every row, so fill them in."
        )
    return encoded.predictors


def rows_that_carry_on(rows: Rows, subject: Array) -> tuple[Array, Array]:
    """Return the ``last_rows`` of a history, and the time that each subject has survived.

    If none of a subject's gap times is still running, the clock starts again after their last row.
    """
    subject_and_stratum = pair_codes(subject, rows.predictors.stratum)
    running = np.arange(len(rows))
    if rows.start is None:
        running = last_of_each(subject_and_stratum)
        running = running[~rows.failed[running]]
    survived = np.full(subject.max() + 1, -np.inf)
    np.maximum.at(survived, subject[running], rows.stop[running])
    running = running[rows.stop[running] >= survived[subject[running]] * (1 - ROUND_OFF)]
    restarting = last_of_each(subject)[survived < 0]
    candidates = np.r_[running[np.argsort(rows.stop[running])], restarting]
    return candidates[last_of_each(subject_and_stratum[candidates])], survived


def last_of_each(group: Array) -> Array:
    """Return the last row of each group, in the order given."""
    order = np.argsort(group, kind="stable")
    return order[np.append(run_starts(group[order])[1:], len(group)) - 1]


def _subjects(
    table: Table, named: pd.Series | None, column: str | None, clusters: Grouping | None
) -> tuple[Array, pd.Index]:
    """Number the subjects: those named, or else the clusters, or else one for all the rows."""
    if named is not None:
        codes, labels = pd.factorize(named)
        if codes.min() < 0:
            raise DataError(
                f"The subject is missing in rows {format_list(table.index[codes < 0])}. Fill in "
                "the IDs."
            )
        return codes, pd.Index(labels, name=column or "subject")
    if clusters is None:
        return np.zeros(len(table), dtype=np.intp), pd.RangeIndex(1)
    codes, order = pd.factorize(clusters.codes)
    return codes, clusters.labels[order].to_flat_index()


def _check_gap_times(rows: Rows, subject: Array) -> None:
    last = last_of_each(pair_codes(subject, rows.predictors.stratum))
    if not np.delete(rows.failed, last).all():
        warn(
            "A subject's rows were taken as gap times, in the order given, though some before the "
            "last are censored. If they are separate units at risk at the same time, such as two "
            "eyes, give each its own ID with subject=."
        )


def _why_not_one_person(design: Design, rows: Rows, group: Array) -> str | None:
    """Say why the rows of a cluster, or all of them if there is none, may be several people."""
    if len(rows) == group.max() + 1:
        return None
    fitted, unbroken = design.rows, False
    if rows.start is not None:
        gaps = rows.start_stop.gaps(*rows.start_stop.consecutive_pairs(group))
        if np.any(gaps < 0):
            return "Some rows overlap in time, so they may not belong to one person."
        unbroken = not gaps.any()
    if clusters_are_subjects(fitted):
        return None
    linked_by_times = fitted.subjects.source == "times" and not fitted.subjects.n_doubtful
    if unbroken and (linked_by_times or fitted.cluster is None) and design.subjects is None:
        return None
    if fitted.cluster is None:
        return "The rows of history may be one person's or several people's."
    return "Some rows share a cluster, and the fitted data do not show a cluster to be one person."
