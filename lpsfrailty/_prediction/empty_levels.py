"""Limits for an average over rows whose hazard is estimated at 0, as in a level without events.

The delta method cannot tell how high such a hazard may be, but the profile likelihood can. Each
such row is written as a typical row with an offset, which is its log hazard ratio against that
row. The average is taken again with the offsets at their profile limits, and how far it moves is
added to its margin. The same serves where only a prior keeps the hazard above 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.contrast_profile import contrast_profiles
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.sample import Sample
from lpsfrailty._prediction.sparse_rows import AverageCurve
from lpsfrailty._prediction.times import TimeRange

_MOST_PROFILES = 100
"""The most profile limits to find, each at the cost of about one fit.

There can be one for every row, if a level has its own slope.
"""
_TYPICAL_ROWS = 200
_LOG_INFINITY = 30.0
"""A log hazard ratio that stands for an infinite one, and yet keeps every hazard finite."""


class BoundedSample(NamedTuple):
    """A sample with offsets in place of infinite coefficients, and the same at each limit."""

    sample: Sample
    at_limits: list[Sample]

    def average(
        self, predictor: AveragingPredictor, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        """Return the predictor's average, with the extra margin that the limits give it."""
        average_of = partial(
            predictor.average, time_range=time_range, times=times, quantity=quantity
        )
        return self.widened(average_of(self.sample), average_of)

    def widened(
        self, average: AverageCurve, average_of: Callable[[Sample], AverageCurve]
    ) -> AverageCurve:
        """Add the extra margin from the profile limits to an average that has been taken."""
        extra_margin = average.extra_margin
        for sample in self.at_limits:
            change = average_of(sample).value - average.value
            extra_margin = extra_margin + np.maximum([-change, change], 0)
        return average._replace(extra_margin=extra_margin)


def bounded_sample(predictor: AveragingPredictor, sample: Sample) -> BoundedSample:
    """Bound every row that has a profile limit; any others keep their unknown hazard."""
    coded, changes = list(sample.by_submodel), []
    for k in predictor.relevant:
        if predictor.submodels[k].monotone.any():
            coded[k], moves = _as_offsets(predictor, k, coded[k])
            changes += [(k, move) for move in moves if move.any()]
    at_limits = []
    for k, change in changes:
        moved = [*coded[:k], replace(coded[k], offset=coded[k].offset + change), *coded[k + 1 :]]
        at_limits.append(sample._replace(by_submodel=tuple(moved)))
    return BoundedSample(sample._replace(by_submodel=tuple(coded)), at_limits)


def _as_offsets(
    predictor: AveragingPredictor, position: int, rows: Predictors
) -> tuple[Predictors, Array]:
    """Return the rows with offsets for unbounded coefficients, and their moves to each limit."""
    submodel, moves = predictor.submodels[position], np.zeros((2, len(rows)))
    fitted = submodel.design.rows
    events = np.flatnonzero(fitted.failed)
    some_events = fitted.predictors.take(events[:: len(events) // _TYPICAL_ROWS + 1])
    typical = np.average(fitted.predictors.linear[events], axis=0, weights=fitted.weight[events])

    def is_unbounded(some: Predictors) -> Array:
        flags = predictor.has_unknown_hazard(position, some)
        if submodel.bounded_by_prior.any():
            departures = some.linear - typical
            # Round-off in the mean of a constant column is no departure.
            departures[np.isclose(some.linear, typical, rtol=1e-12, atol=0)] = 0
            flags = flags | submodel.separation.involves(departures)
        return flags

    unknown = np.flatnonzero(is_unbounded(rows))
    if not len(unknown) or is_unbounded(some_events).any():
        return rows, moves
    departures = (rows.linear[unknown] - typical) * submodel.monotone
    distinct, which = np.unique(departures, axis=0, return_inverse=True)
    which, values = which.ravel(), distinct @ submodel.coefficients
    directions = distinct / np.maximum(np.abs(distinct).max(axis=1, keepdims=True), 1e-300)
    if len(np.unique(directions.round(12), axis=0)) > _MOST_PROFILES:
        return rows, moves

    gradients = np.zeros((len(distinct), len(submodel.fit.parameters)))
    gradients[:, submodel.coefficient_positions] = distinct
    linear, offset = rows.linear.copy(), rows.offset.copy()
    for k, profile in contrast_profiles(submodel, gradients, values).items():
        lower, upper = profile.limits(predictor.options.alpha)
        if np.isfinite(upper):
            members = unknown[which == k]
            linear[members] -= distinct[k]
            estimate = max(values[k], min(upper, 0) - _LOG_INFINITY)
            offset[members] += estimate
            moves[0, members] = np.fmax(lower - estimate, -_LOG_INFINITY)
            moves[1, members] = min(upper, _LOG_INFINITY) - estimate
    return replace(rows, linear=linear, offset=offset), moves
