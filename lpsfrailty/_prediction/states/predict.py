"""The state probabilities of given rows, or their mean times in each state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.table import as_frame
from lpsfrailty._formula.text import as_text
from lpsfrailty._frailty.transitions.nodes import FrailtyNodes
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._numerics.tails import t_quantile
from lpsfrailty._prediction.joint.surface import InterpolatedCurves
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sample import distinct_rows
from lpsfrailty._prediction.states.course import (
    Arrival,
    CodedSample,
    Course,
    FrailtyAverage,
    average_over_frailties,
)
from lpsfrailty._prediction.states.covariates import with_unneeded_filled
from lpsfrailty._prediction.states.predictor import StatePredictor
from lpsfrailty._prediction.states.scales import state_index
from lpsfrailty._prediction.states.sparse_levels import log_hazard_margins, missed_squares, widened
from lpsfrailty._prediction.states.subjects import fitted_subjects
from lpsfrailty._prediction.times import (
    GRID_POINTS,
    check_size,
    read_optional_times,
    read_row_starts,
)

_MOST_INTERPOLATED_TRANSITIONS = 5
_POINTS_PER_UNIT = 3.0


def predict_states(
    fit: Fit,
    newdata: Any,
    times: Any,
    options: PredictionOptions,
    state: Any,
    start: Any,
    with_limits: bool = True,
) -> Estimate:
    """Return each row's curves, indexed by row, state and time.

    It is much quicker without limits, and the variances are then meaningless.
    """
    predictor, times = StatePredictor(fit, options), read_optional_times(times)
    frame = fitted_subjects(fit).warned() if newdata is None else as_frame(newdata, "newdata")
    state_names = predictor.layout.states
    check_size(len(frame), len(state_names) * (GRID_POINTS if times is None else len(times)))
    named = _named_states(predictor, state, frame)
    rows = predictor.coder.code(with_unneeded_filled(predictor, frame, named))
    predictor.coder.check_covariates(rows.by_submodel)
    codes, names = pd.factorize(named[rows.complete], use_na_sentinel=False)
    states = np.array([predictor.starting_state(as_text(name)) for name in names], int)[codes]
    predictor.warn_of_unknown_hazards(rows.by_submodel, np.unique(states).tolist())
    time_range, combination = predictor.time_range(rows.by_submodel)
    if isinstance(start, str) and start in frame.columns:
        start = frame[start]
    if np.ndim(start):
        starts = read_row_starts(start, rows.labels, rows.complete)
        time_range = time_range.starting_by_row(starts, combination)
    else:
        time_range = time_range.starting_at(start)
        combinations = range(len(time_range.follow_up))
        starts = np.array([time_range.start_bounds(k)[0] for k in combinations])[combination]
    if time_range.start_given and times is not None and np.any(times[0] < starts):
        warn(
            f"Time {times[0]:g} is before start={starts.max():g}. Nothing is predicted for such "
            "times: the curves stay there as they are at the start. Times are counted from the "
            "origin, and not from start."
        )
    grids = [time_range.times(k, times) for k in range(len(time_range.follow_up))]
    times = min(grids, key=lambda grid: grid[-1])

    cluster = np.full(len(states), -1) if rows.cluster is None else rows.cluster
    leaders, which = distinct_rows(rows.by_submodel, states, starts, cluster)
    # A last curve, of NaN, serves the incomplete rows.
    found = np.full((4, len(leaders) + 1, len(state_names), len(times)), np.nan)
    missed = np.zeros((2, *found.shape[1:]))
    distinct = [each.take(leaders) for each in rows.by_submodel]
    margins = log_hazard_margins(predictor, distinct) if with_limits and len(leaders) else None
    keys = np.column_stack([combination, states, starts, cluster])[leaders]
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    with predictor.coder.computing():
        for _, where in groups_of(group):
            members = np.arange(len(leaders))[where]
            first = leaders[members[0]]
            courses = predictor.courses(
                time_range, combination[first], states[first], starts[first], times
            )
            nodes = predictor.nodes_of(cluster[first], len(leaders))
            curves = _CurvesOfGroup(predictor, *courses, nodes, with_limits)
            chosen = [each.take(members) for each in distinct]
            predictor.check_follow_up(courses[0], chosen, nodes)
            for part, moments in curves.each(chosen, is_known_cluster=cluster[first] >= 0):
                found[:, members[part]] = moments
            if margins is not None and (sparse := members[margins[:, members].any(axis=0)]).size:
                shares_of = _CurvesOfGroup(predictor, *courses, nodes, False).shares
                chosen = [each.take(sparse) for each in distinct]
                missed[:, sparse] = missed_squares(shares_of, chosen, margins[:, sparse])

    curve = np.full(len(frame), -1)
    curve[rows.complete] = which
    shares, variance, df, spread = found[:, curve]
    each_state, each_start = (np.r_[values[leaders], 0][curve] for values in (states, starts))
    scale = predictor.scale(each_state, each_start, times)
    labels = rows.labels.to_flat_index().rename("row")
    estimate = replace(
        _with_spread(scale.estimate(shares, variance, df), spread.ravel()),
        index=state_index(labels, state_names, times),
        attrs=time_range.attrs(combination),
    )
    if missed.any():
        margin = t_quantile(options.alpha, df) * np.sqrt(variance)
        estimate = widened(estimate, margin, missed[:, curve], scale.units, options.alpha)
    if options.kind == "time_in_state":
        time_range.warn_of_first_area(estimate, options.alpha)
    return estimate


def _with_spread(estimate: Estimate, spread: Array) -> Estimate:
    """Add the variance from a cluster's own frailties, which is taken as known."""
    variance = estimate.variance + spread
    with np.errstate(all="ignore"):
        df = np.where(spread > 0, estimate.df * (variance / estimate.variance) ** 2, estimate.df)
    return replace(estimate, variance=variance, df=np.where(np.isnan(df), np.inf, df))


def _named_states(predictor: StatePredictor, state: Any, frame: pd.DataFrame) -> pd.Series:
    """Return each row's starting state, from one name, one for each row, or a column."""
    if isinstance(state, str) and state not in predictor.layout.states and state in frame.columns:
        state = frame[state]
    if not np.ndim(state):
        name = predictor.layout.states[predictor.starting_state(state)]
        return pd.Series(pd.Categorical.from_codes(np.zeros(len(frame), int), pd.Index([name])))
    if np.shape(state) != (len(frame),):
        raise DataError(
            f"state must be a single state, or one for each of the {len(frame):,} rows."
        )
    if isinstance(state, pd.Series) and not state.index.equals(frame.index):
        raise DataError(
            "The index of state does not match that of the rows. To match by position, pass "
            "state.to_numpy()."
        )
    return pd.Series(state)


class _CurvesOfGroup:
    """The curves of rows that share their strata, their beginning and their frailties."""

    def __init__(
        self,
        predictor: StatePredictor,
        course: Course,
        arrival: Arrival | None,
        nodes: FrailtyNodes,
        with_limits: bool,
    ) -> None:
        self._with_limits = with_limits
        self._predictor, self._course, self._nodes = predictor, course, nodes
        self._arrival = arrival if len(nodes.weights) > 1 else None

    def each(
        self, rows: Sequence[Predictors], is_known_cluster: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some rows, with their shares of time or chance as (4, rows, states, times).

        The four are the share, its variance and degrees of freedom from the parameters, and on the
        normal scale its variance from a known cluster's frailties.
        """
        hazards = np.unique(self._course.graph.hazards).tolist()
        if self._arrival:
            hazards = np.union1d(hazards, self._arrival.course.graph.hazards).tolist()
        if is_known_cluster or len(hazards) > _MOST_INTERPOLATED_TRANSITIONS:
            for part, average in self._averages(rows):
                spread = self._spread(average) if is_known_cluster else 0.0
                yield np.arange(part.start, part.stop), self._moments(average.curves, spread)
            return
        densities = dict.fromkeys(hazards, _POINTS_PER_UNIT)
        submodels = self._predictor.submodels
        for chosen, curves in InterpolatedCurves(self._exact, submodels, rows, densities).each():
            yield chosen, self._moments(curves, 0.0)

    def shares(self, rows: Sequence[Predictors]) -> Array:
        """Return the shares alone, as (rows, states, times)."""
        parts, moments = zip(*self.each(rows, is_known_cluster=False), strict=True)
        return np.concatenate([each[0] for each in moments])[np.concatenate(parts).argsort()]

    def _averages(self, rows: Sequence[Predictors]) -> Iterator[tuple[slice, FrailtyAverage]]:
        course, nodes = self._course, self._nodes
        for part in chunks(len(rows[0]), course.rows_at_once(len(nodes.weights))):
            chosen = CodedSample(rows).take(part)
            yield (
                part,
                average_over_frailties(course, self._arrival, chosen, nodes, self._with_limits),
            )

    def _exact(self, rows: Sequence[Predictors]) -> ValueAndGradient:
        parts = [average.curves for _, average in self._averages(rows)]
        return ValueAndGradient(*map(np.concatenate, zip(*parts, strict=True)))

    def _moments(self, curves: ValueAndGradient, spread: Array | float) -> Array:
        shares, gradient = (self._predictor.by_state(self._course, each) for each in curves)
        shares /= shares.sum(axis=1, keepdims=True)  # interpolation clips a negative share
        variance, df = self._predictor.fit.uncertainty.delta_method().moments(gradient)
        return np.array([shares, variance, df, np.broadcast_to(spread, shares.shape)])

    def _spread(self, average: FrailtyAverage) -> Array:
        """Return the mean square by which the curves at the nodes differ from their average."""
        predictor, course = self._predictor, self._course
        mean = predictor.by_state(course, average.curves.value)
        at_nodes = np.moveaxis(predictor.by_state(course, average.at_nodes.swapaxes(1, 2)), 3, 0)
        scale = predictor.scale(course.graph.states[:1], np.zeros(1), np.zeros(1))
        departures = np.nan_to_num(scale.normal(at_nodes) - scale.normal(mean), posinf=0, neginf=0)
        return np.asarray(np.einsum("rq,qrst->rst", average.weights, departures**2))
