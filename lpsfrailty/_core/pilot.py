"""A pilot fit: the first, long Newton steps on a weighted sample of a very large data set."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.frailty_model import Expansion
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective, Point, Step
from lpsfrailty._core.smoothing import LambdaUpdater
from lpsfrailty._core.start import first_point
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._hazard.hazard import SegmentCounts
from lpsfrailty._numerics import Array, chunks, concat

_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER = 10_000, 150  # with fewer, a pilot saves no time
_STRIDES = (31, 17, 11)  # primes, to miss any period in the order of the clusters
_END_SHARE, _LEAST_END_ROWS = 1e-3, 100
"""The share, and the fewest, of a stratum's rows at each end of time that are always sampled."""
_MOST_CERTAIN = 0.25
"""There is no pilot if more than this share of the clusters must be in the sample."""
_WEAKEST_PIVOT = 0.01  # below this, the sample has left a parameter free to run to infinity


class SampledLikelihood(Likelihood):
    """An estimate of the whole likelihood from a systematic sample of its clusters.

    Every ``certain`` cluster is in the sample. Each of the others that is in stands for ``stride``.
    """

    def __init__(self, whole: Likelihood, certain: Array, stride: int) -> None:
        sampled = np.zeros_like(certain)
        sampled[np.flatnonzero(~certain)[::stride]] = True
        super().__init__(list(whole.of_units(sampled).hazards), whole.frailty)
        self._certain = whole.of_units(certain)
        self._stride = stride

    def expand(self, parameters: Array) -> Expansion:
        certain = self._certain.expand(parameters)
        sampled = super().expand(parameters)
        return Expansion(
            certain.value + self._stride * sampled.value,
            certain.gradient + self._stride * sampled.gradient,
            certain.hessian + self._stride * sampled.hessian,
        )

    @cached_property
    def crude_counts(self) -> list[SegmentCounts]:
        def total(certain: list[Array], sampled: list[Array]) -> list[Array]:
            return [one + self._stride * other for one, other in zip(certain, sampled, strict=True)]

        pairs = zip(self._certain.crude_counts, super().crude_counts, strict=True)
        return [(total(one[0], other[0]), total(one[1], other[1])) for one, other in pairs]


class Pilot(NamedTuple):
    """A pilot's mode, and the most that the full data's Newton decrement there is by chance."""

    mode: Mode
    largest_decrement: float

    def is_near(self, objective: Objective, start: Point) -> bool:
        """Whether the full data, evaluated at the pilot's mode, find it near their own."""
        precision = objective.prior.precision(self.mode.log_lambda)
        step = objective.step(start, precision, 0.0, free=True)
        near = step is not None and step.decrement < self.largest_decrement
        return near and start.penalised(precision) > -np.inf


def pilot_mode(objective: Objective, log_lambda: Array, free: Array) -> Pilot | None:
    """Fit a sample of the data; None if that would not save time, or cannot be trusted."""
    whole, prior = objective.likelihood, objective.prior
    least = max(_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER * whole.hazards.size)
    count = whole.n_independent_units
    if count < least or not whole.frailty.independent_clusters:
        return None
    stride = next(stride for stride in _STRIDES if count / stride >= least / _STRIDES[-1])
    # A handful of rows can decide a baseline's ends, a rare level, or a slope with outliers.
    certain = np.zeros(count, dtype=bool)
    for index, hazard in enumerate(whole.hazards):
        influential = concat(_end_rows(hazard.rows), _outlying_rows(hazard.rows.predictors))
        certain |= whole.units_of(index, influential)
    if certain.mean() > _MOST_CERTAIN:
        return None
    sample = SampledLikelihood(whole, certain, stride)
    pilot = Objective(sample, prior, objective.fixed)
    # A sample's noise passes for detail, which would call for a mesh that the data do not need.
    caps = [0 if penalty.block.curvature else np.inf for penalty in prior.penalties]
    roughest = np.minimum(log_lambda, caps)
    updater = LambdaUpdater(prior, free)

    def choose(step: Step, current: Array) -> Array:
        return np.maximum(updater(step, current), roughest)

    mode = pilot.climb(first_point(pilot, log_lambda), log_lambda, choose=choose, tolerance=1)
    if not (mode.converged and mode.step.factor.pivots.min() > _WEAKEST_PIVOT):
        return None
    return Pilot(mode, 3 * stride * (len(mode.step.x) + 1))


def _outlying_rows(predictors: Predictors) -> Array:
    """Return the rows with a covariate well outside the range of its middle 99%."""
    outliers = [np.zeros(0, dtype=np.intp)]
    matrices = predictors.linear, predictors.smooth, predictors.varying, predictors.offset[:, None]
    for columns in (matrix for matrix in matrices if matrix.size):
        sample = columns[:: len(columns) // 2000 | 1]  # an odd stride sees both rows of pairs
        low, high = np.quantile(sample, [0.005, 0.995], axis=0)
        for part in chunks(len(columns), (1 << 16) // columns.shape[1]):
            is_outlier = np.abs(columns[part] - (low + high) / 2) > high - low
            outliers.append(part.start + is_outlier.ravel().nonzero()[0] // columns.shape[1])
    return concat(*outliers)


def _end_rows(rows: Rows) -> Array:
    """Return each stratum's rows with the longest follow-up, and those with the first events."""
    extremes = []
    for k in range(rows.n_strata):
        members = np.flatnonzero(rows.predictors.stratum == k)
        times = rows.last_time[members]
        count = min(max(int(_END_SHARE * len(members)), _LEAST_END_ROWS), len(members))
        extremes.append(members[np.argpartition(-times, count - 1)[:count]])
        times[~rows.failed[members]] = np.inf
        extremes.append(members[np.argpartition(times, count - 1)[:count]])
    return np.concatenate(extremes)
