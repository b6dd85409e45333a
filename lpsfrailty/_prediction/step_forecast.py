"""A Cox model's forecasts, from the gamma posterior of each cluster's frailty."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._numerics.estimate import Estimate, stretched_to_contain
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.history import History
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.scales import SCALES, log_estimate
from lpsfrailty._prediction.steps import (
    VALUES_AT_ONCE,
    StepDeltaMethod,
    marginal_hazard,
    summed_step_hazards,
)

_MOST_CURVE_POINTS = 256
"""The most points whose variances are found together, at a cost that grows as their square."""


def step_forecasts(
    submodel: CoxSubmodel,
    history: History,
    path: CovariatePath,
    times: Array,
    options: PredictionOptions,
) -> Iterator[tuple[Array, Estimate]]:
    """Yield some subjects at a time with their curves, at (subjects, times) ``times``."""
    n_points = min(VALUES_AT_ONCE // len(submodel.fit.estimate.times), _MOST_CURVE_POINTS)
    for part in chunks(len(times), n_points // times.shape[1]):
        subjects = np.arange(part.start, part.stop)
        rows = slice(*np.searchsorted(path.subject, [part.start, part.stop]))
        future = summed_step_hazards(
            submodel,
            path.predictors.take(rows),
            path.start[rows],
            np.minimum(times[path.subject[rows]], path.stop[rows, None]),
            path.subject[rows] - part.start,
            len(subjects),
        )
        if submodel.fit.frailty_parameter > 0:
            events, past = _past(submodel, history, history.cluster[subjects])
            yield subjects, _given_past(submodel, events, past, future, options)
        else:
            moments = StepDeltaMethod(submodel).moments(future.gradient)
            yield subjects, log_estimate(future.value, *moments, SCALES[options.kind])


def _past(
    submodel: CoxSubmodel, history: History, clusters: Array
) -> tuple[Array, ValueAndGradient]:
    """Return the events of each of these clusters, and its summed hazard as (clusters, 1)."""
    rows = history.rows
    assert rows.cluster is not None
    distinct, which = np.unique(clusters, return_inverse=True)
    chosen = np.flatnonzero(np.isin(rows.cluster, distinct))
    owner = np.searchsorted(distinct, rows.cluster[chosen])
    start = np.full(len(chosen), -np.inf) if rows.start is None else rows.start[chosen]
    value, gradient = summed_step_hazards(
        submodel, rows.predictors.take(chosen), start, rows.stop[chosen, None], owner, len(distinct)
    )
    events = np.bincount(owner, rows.event[chosen])
    return events[which], ValueAndGradient(value[which], gradient[which])


def _given_past(
    submodel: CoxSubmodel,
    events: Array,
    past: ValueAndGradient,
    future: ValueAndGradient,
    options: PredictionOptions,
) -> Estimate:
    """Return curves averaged over the frailty U, with limits for U times the future hazard H.

    After d events and a hazard A, U is G / (1 + v A), where G is gamma with shape 1/v + d and
    scale v. The margins of log G and of log(H / (1 + v A)) are added in squares.
    """
    fit, z = submodel.fit, normal_quantile(options.alpha)
    variance = fit.frailty_parameter
    shrinkage = 1 / (1 + variance * past.value)
    hazard = future.value * shrinkage
    is_count = options.kind == "expected_events"
    mean = (1 + variance * events[:, None]) * (
        hazard if is_count else marginal_hazard(hazard, variance)
    )
    gradient = future.gradient_of_log() - variance * shrinkage[:, :, None] * past.gradient
    margin = StepDeltaMethod(submodel).margin(gradient, options.alpha)
    levels = special.ndtr(np.array([-z, 0, z]))
    quantiles = fit.family.posterior_quantiles(events, np.zeros(len(events)), variance, levels)
    lower, median, upper = np.log(np.maximum(quantiles, 1e-300)).T[:, :, None]
    distances = np.array([-np.hypot(median - lower, margin), np.hypot(upper - median, margin)])
    limits = stretched_to_contain(np.log(mean), np.log(hazard) + median + distances)
    return Estimate.from_limits(np.log(mean), limits, options.alpha, SCALES[options.kind])
