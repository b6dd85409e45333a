"""State probabilities averaged over a sample of covariates, and differences between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.table import as_frame
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import Scale
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import CHUNK_VALUES, hazards_in_chunks
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sample import Sample, distinct_rows, read_levels, sample_at
from lpsfrailty._prediction.states.course import average_over_frailties
from lpsfrailty._prediction.states.covariates import rows_at, with_later_covariates
from lpsfrailty._prediction.states.predictor import StatePredictor
from lpsfrailty._prediction.states.representatives import representatives
from lpsfrailty._prediction.states.scales import state_index
from lpsfrailty._prediction.states.sparse_levels import log_hazard_margins, missed_squares, widened
from lpsfrailty._prediction.states.subjects import fitted_subjects, new_subjects
from lpsfrailty._prediction.tables import Standardized
from lpsfrailty._prediction.times import GRID_POINTS, TimeRange, check_size, read_optional_times

_PATHS = 4000
_FEWEST_MOMENTS, _MOST_MOMENTS = 20, 70
"""Many nodes mean widely spread frailties, and so smoother curves, for which few moments do."""
_NEGLIGIBLE_MARGIN = 0.02
"""With a smaller mean margin of the log hazard, sparse rows are about 1% of a sample or less."""


def standardize_states(
    fit: Fit,
    variable: str,
    times: Any,
    options: PredictionOptions,
    *,
    levels: Any,
    newdata: Any,
    state: Any,
    start: Any,
) -> Standardized:
    """Return the mean curves with everyone at each level, and their differences from the first."""
    predictor, times = StatePredictor(fit, options), read_optional_times(times)
    levels, first_state = (
        read_levels(fit.submodels, variable, levels),
        predictor.starting_state(state),
    )
    subjects = (
        fitted_subjects(fit) if newdata is None else new_subjects(fit, as_frame(newdata, "newdata"))
    )
    cohort = subjects.cohort
    cohort = cohort._replace(changing=[name for name in cohort.changing if name != variable])
    if not (len(levels) and len(cohort.weight)):
        raise DataError("There must be at least one level, and one row to average over.")
    n_points = len(predictor.layout.states) * (GRID_POINTS if times is None else len(times))
    check_size(len(levels) * len(fit.covariance), n_points)
    samples = []
    for level in levels:
        spread = with_later_covariates(fit, cohort, [variable], rows_at(fit, variable, level))
        samples.append(sample_at(predictor.coder, spread, {variable: level}))
    for sample in samples:
        predictor.warn_of_unknown_hazards(sample.by_submodel, [first_state])
    ranges, start, times = common_times(predictor, samples, start, times)
    means = [
        mean_curves(predictor, sample, *own, first_state, times)
        for sample, own in zip(samples, ranges, strict=True)
    ]
    shares, gradient = map(np.array, zip(*means, strict=True))
    pairs = zip(samples, ranges, strict=True)
    missed = np.stack(
        [missed_in_mean(predictor, sample, *own, first_state, times) for sample, own in pairs], 1
    )

    delta_method = fit.uncertainty.delta_method()
    scale = predictor.scale(np.full(len(levels), first_state), np.full(len(levels), start), times)
    labels = pd.Index(pd.Series(levels), tupleize_cols=False).rename("level")
    index, attrs = state_index(labels, predictor.layout.states, times), {"start": start}
    curves = scale.estimate(shares, *delta_method.moments(gradient))
    curves = replace(curves, index=index, attrs=attrs)
    span = np.broadcast_to(scale.units, shares.shape).ravel()
    differences = delta_method.estimate(
        span * (shares - shares[0]).ravel(),
        span[:, None] * (gradient - gradient[0]).reshape(len(span), -1),
        Scale(lambda value: np.clip(value, -span, span), elementwise=False),
        index,
    )
    if missed.any():
        margin = delta_method.margin(gradient, options.alpha)
        curves = widened(curves, margin, missed, scale.units, options.alpha)
        missed += missed[::-1, :1]
        missed[:, 0] = 0
        reach = np.sqrt(differences.margin(options.alpha) ** 2 + span**2 * missed.reshape(2, -1))
        limits = np.clip(differences.value + reach * [[-1], [1]], -span, span)
        differences = replace(differences, limits=limits)
    if options.kind == "time_in_state":
        ranges[0][0].warn_of_first_area(curves, options.alpha)
    return Standardized(curves, replace(differences, attrs=attrs))


def common_times(
    predictor: StatePredictor, samples: Sequence[Sample], start: Any, times: Array | None
) -> tuple[list[tuple[TimeRange, Array]], float, Array]:
    """Return each sample's follow-up and strata, with a start and times that all of them cover."""
    ranges = [predictor.time_range(sample.by_submodel) for sample in samples]
    follow_up = [each for own, _ in ranges for each in own.follow_up]
    labels = [own.strata for own, _ in ranges if own.strata is not None]
    strata = labels[0].append(labels[1:]) if labels else None
    whole = replace(ranges[0][0], follow_up=follow_up, strata=strata).starting_at(start)
    whole, times = whole.common_to(np.arange(len(follow_up)), times)
    assert whole.start is not None
    begun = [
        (replace(own, start=whole.start, start_given=whole.start_given), combination)
        for own, combination in ranges
    ]
    return begun, whole.start, times


def mean_curves(
    predictor: StatePredictor,
    sample: Sample,
    time_range: TimeRange,
    combination: Array,
    state: int,
    times: Array,
    with_gradient: bool = True,
) -> ValueAndGradient:
    """Return a sample's mean shares as (states, times), among those in a state at the start.

    So each row's weight is multiplied by its chance of being there, given its own entry.
    Without the gradient it is quicker, and checks nothing.
    """
    start = time_range.start
    assert start is not None
    shape, n_parameters = (len(predictor.layout.states), len(times)), len(predictor.fit.covariance)
    value, gradient = np.zeros(shape), np.zeros((*shape, n_parameters))
    total, total_gradient = 0.0, np.zeros(n_parameters)
    with predictor.coder.computing():
        for code, where in groups_of(combination):
            course, arrival = predictor.courses(time_range, code, state, start, times)
            rows, weight = [each.take(where) for each in sample.by_submodel], sample.weight[where]
            entry = np.minimum(sample.entry[where], start)
            if np.any(entry > time_range.follow_up[code].entry):
                weight = weight / _survival_to_entry(predictor, rows, entry)
            leaders, which = distinct_rows(rows)
            rows, weight = [each.take(leaders) for each in rows], np.bincount(which, weight)
            nodes = predictor.nodes_of(-1, len(weight) * len(time_range.follow_up))
            if with_gradient:
                predictor.check_follow_up(course, rows, nodes, weight)
            n_moments = int(np.clip(_PATHS / len(nodes.weights), _FEWEST_MOMENTS, _MOST_MOMENTS))
            chosen, weight = representatives(predictor.submodels, rows, weight, n_moments)
            for part in chunks(len(weight), course.rows_at_once(len(nodes.weights))):
                average = average_over_frailties(
                    course, arrival, chosen.take(part), nodes, with_gradient
                )
                curves, (log_chance, log_gradient) = average.curves, average.log_arrival
                own = weight[part] * np.exp(log_chance)
                own_gradient = own[:, None] * log_gradient
                slopes = np.tensordot(own, curves.gradient, 1) + curves.value.T @ own_gradient
                value += predictor.by_state(course, (own @ curves.value)[None])[0]
                gradient += predictor.by_state(course, slopes[None])[0]
                total, total_gradient = total + own.sum(), total_gradient + own_gradient.sum(axis=0)
    value /= total if sample.estimable else np.nan
    return ValueAndGradient(value, (gradient - value[..., None] * total_gradient) / total)


def missed_in_mean(
    predictor: StatePredictor,
    sample: Sample,
    time_range: TimeRange,
    combination: Array,
    state: int,
    times: Array,
) -> Array:
    """Return the ``missed_squares`` of ``mean_curves``, with its sparse rows moved together."""

    def shares_of(rows: Sequence[Predictors]) -> Array:
        moved = sample._replace(by_submodel=tuple(rows))
        return mean_curves(predictor, moved, time_range, combination, state, times, False).value

    leaders, which = distinct_rows(sample.by_submodel)
    rows = [each.take(leaders) for each in sample.by_submodel]
    margins = log_hazard_margins(predictor, rows)[:, which]
    margins[np.average(margins, axis=1, weights=sample.weight) < _NEGLIGIBLE_MARGIN] = 0
    if not margins.any():
        return np.zeros((2, len(predictor.layout.states), len(times)))
    return missed_squares(shares_of, sample.by_submodel, margins)


def _survival_to_entry(
    predictor: StatePredictor, rows: Sequence[Predictors], entry: Array
) -> Array:
    """Return each row's chance of staying in the initial state until its entry."""
    nodes, cumulative = predictor.nodes_of(-1, len(entry)), np.zeros((len(entry), len(rows)))
    for k in np.flatnonzero(predictor.layout.from_state == 0).tolist():
        for members, hazards in hazards_in_chunks(predictor.submodels[k], rows[k], 1):
            cumulative[members, k] = hazards.cumulative(entry[members, None]).value[:, 0]
    frailty = np.exp(nodes.log_frailty).T
    parts = chunks(len(entry), CHUNK_VALUES // len(nodes.weights))
    survival = [np.exp(-cumulative[part] @ frailty) @ nodes.weights for part in parts]
    return np.maximum(np.concatenate(survival), 1e-100)
