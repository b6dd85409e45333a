"""A weighted sample of a very large data set, on which to take the first, long steps."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.likelihood import Expansion, Likelihood
from lpsfrailty._core.newton import Mode, Objective, Point, Step
from lpsfrailty._core.smoothing import Smoother
from lpsfrailty._core.start import START_FRAILTY_PARAMETER, starting_point
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._numerics import Array, chunks, joined

_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER = 10_000, 150  # with fewer, a pilot saves no time
_STRIDES = (31, 17, 11)  # primes, to miss any period in the order of the clusters
_END_SHARE, _LEAST_END_ROWS = 1e-3, 100
_MOST_KEPT = 0.25
_WEAKEST_PIVOT = 0.01  # below this, the sample has left a parameter to run away


class Pilot(Likelihood):
    """An estimate of the whole likelihood from a few of its clusters.

    Every cluster that is ``kept`` is in. Each of the others that is in stands for ``stride``.
    """

    def __init__(self, whole: Likelihood, left_truncated: bool, kept: Array, stride: int) -> None:
        self._stride = stride
        rows, model = whole.rows, (whole.structure, whole.family, left_truncated)
        cluster, sampled = _clusters(rows), np.zeros_like(kept)
        sampled[np.flatnonzero(~kept)[::stride]] = True
        self._ends = Likelihood(rows.take(np.flatnonzero(kept[cluster])), *model)
        super().__init__(rows.take(np.flatnonzero(sampled[cluster])), *model)

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        ends, rest = (
            self._ends.expand(parameters, frailty_parameter, tick),
            super().expand(parameters, frailty_parameter, tick),
        )
        return Expansion(
            ends.value + self._stride * rest.value,
            ends.gradient + self._stride * rest.gradient,
            ends.hessian + self._stride * rest.hessian,
        )

    @cached_property
    def crude_counts(self) -> tuple[list[Array], list[Array]]:
        observed, exposure = (
            [ends + self._stride * rest for ends, rest in zip(*pair, strict=True)]
            for pair in zip(self._ends.crude_counts, super().crude_counts, strict=True)
        )
        return observed, exposure


class Sampled(NamedTuple):
    """A pilot's mode, and the most that the Newton decrement there can be by chance."""

    mode: Mode
    chance: float

    def serves(self, objective: Objective, start: Point) -> bool:
        """Whether all the data, evaluated at that mode, find it near their own."""
        precision = objective.prior.precision(self.mode.log_lambda)
        step = objective.step(start, precision, 0.0, free=True)
        return bool(step and step.decrement < self.chance and start.penalised(precision) > -np.inf)


def pilot_mode(
    objective: Objective, left_truncated: bool, log_lambda: Array, free: Array
) -> Sampled | None:
    """Return a pilot's mode, or None if none would serve."""
    rows, prior = objective.likelihood.rows, objective.prior
    least = max(_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER * objective.likelihood.structure.size)
    if (count := rows.n_clusters or len(rows)) < least or rows.random_terms:
        return None
    stride = next(stride for stride in _STRIDES if count / stride >= least / _STRIDES[-1])
    # A handful of rows can decide a baseline's ends, a rare level, or a slope with outliers.
    kept = np.zeros(count, dtype=bool)
    kept[_clusters(rows)[joined(_end_rows(rows), _outlying_rows(rows.predictors))]] = True
    if kept.mean() > _MOST_KEPT:
        return None
    pilot = Objective(
        Pilot(objective.likelihood, left_truncated, kept, stride), prior, objective.tick
    )
    frailty_parameter = 0.0 if rows.cluster is None else START_FRAILTY_PARAMETER
    start = pilot.at(starting_point(pilot.likelihood, prior, frailty_parameter), frailty_parameter)
    # A sample's noise passes for detail, which would call for a mesh that the data do not need.
    roughest = np.minimum(log_lambda, [0 if b.piece.curvature else np.inf for b in prior.blocks])
    smoother = Smoother(prior, free)

    def choose(step: Step, current: Array) -> Array:
        return np.maximum(smoother(step, current), roughest)

    found = pilot.climb(start, log_lambda, choose=choose, tolerance=1)
    sound = found.converged and found.step.factor.pivots.min() > _WEAKEST_PIVOT
    return Sampled(found, 3 * stride * (len(found.step.x) + 1)) if sound else None


def _clusters(rows: Rows) -> Array:
    return np.arange(len(rows)) if rows.cluster is None else rows.cluster


def _outlying_rows(predictors: Predictors) -> Array:
    """Return the rows with a covariate well outside the range of its middle 99%."""
    found = [np.zeros(0, dtype=np.intp)]
    parts = predictors.linear, predictors.smooth, predictors.varying, predictors.offset[:, None]
    for columns in (part for part in parts if part.size):
        low, high = np.quantile(columns[:: len(columns) // 2000 | 1], [0.005, 0.995], axis=0)
        for part in chunks(len(columns), (1 << 16) // columns.shape[1]):
            far = np.abs(columns[part] - (low + high) / 2) > high - low
            found.append(part.start + far.ravel().nonzero()[0] // columns.shape[1])
    return joined(*found)


def _end_rows(rows: Rows) -> Array:
    """Return the rows at either end of their stratum's times."""
    found = []
    for k in range(rows.n_strata):
        own = np.flatnonzero(rows.predictors.stratum == k)
        times = rows.last_seen[own]
        count = min(max(int(_END_SHARE * len(own)), _LEAST_END_ROWS), len(own))
        found.append(own[np.argpartition(-times, count - 1)[:count]])
        times[~rows.failed[own]] = np.inf
        found.append(own[np.argpartition(times, count - 1)[:count]])
    return np.concatenate(found)
