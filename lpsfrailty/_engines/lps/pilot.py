"""A weighted sample of a very large data set, on which to take the first, long steps."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lpsfrailty._engines.lps.likelihood import Expansion, Likelihood
from lpsfrailty._engines.lps.mode import Mode, Objective
from lpsfrailty._engines.lps.smoothing import Smoother
from lpsfrailty._engines.lps.start import START_V, starting_point
from lpsfrailty._engines.rows import Rows
from lpsfrailty._numerics import Array

_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER = 40_000, 500  # with fewer, a pilot saves no time
_STRIDE = 31  # a prime, to miss any period in the order of the clusters
_END_SHARE, _LEAST_END_ROWS = 1e-3, 100
_WEAKEST_PIVOT = 0.01  # below this, the sample has left a parameter to run away


class Pilot(Likelihood):
    """An estimate of the whole likelihood from a few of its clusters.

    The ends of a baseline rest on a handful of rows, so every cluster with a very early
    event or a very late time is in. Each of the others that is in stands for ``_STRIDE``.
    """

    def __init__(self, whole: Likelihood, left_truncated: bool) -> None:
        rows, model = whole.rows, (whole.structure, whole.family, left_truncated)
        cluster = np.arange(len(rows)) if rows.cluster is None else rows.cluster
        at_ends = np.zeros(int(cluster.max()) + 1, dtype=bool)
        at_ends[cluster[_end_rows(rows)]] = True
        sampled = np.zeros_like(at_ends)
        sampled[np.flatnonzero(~at_ends)[::_STRIDE]] = True
        self._ends = Likelihood(rows.take(np.flatnonzero(at_ends[cluster])), *model)
        super().__init__(rows.take(np.flatnonzero(sampled[cluster])), *model)

    def expand(
        self, parameters: Array, v: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        ends, rest = self._ends.expand(parameters, v, tick), super().expand(parameters, v, tick)
        return Expansion(
            ends.value + _STRIDE * rest.value,
            ends.gradient + _STRIDE * rest.gradient,
            ends.hessian + _STRIDE * rest.hessian,
        )

    @cached_property
    def crude_counts(self) -> tuple[list[Array], list[Array]]:
        observed, exposure = (
            [ends + _STRIDE * rest for ends, rest in zip(*pair, strict=True)]
            for pair in zip(self._ends.crude_counts, super().crude_counts, strict=True)
        )
        return observed, exposure


def pilot_mode(
    objective: Objective, left_truncated: bool, log_lambda: Array, free: Array
) -> Mode | None:
    """Return a pilot's mode, or None if none would serve."""
    rows, prior = objective.likelihood.rows, objective.prior
    least = max(_LEAST_CLUSTERS, _CLUSTERS_PER_PARAMETER * objective.likelihood.structure.size)
    if (rows.n_clusters or len(rows)) < least or rows.terms:
        return None
    pilot = Objective(Pilot(objective.likelihood, left_truncated), prior, objective.tick)
    v = 0.0 if rows.cluster is None else START_V
    start = pilot.at(starting_point(pilot.likelihood, prior, v), v)
    found = pilot.climb(start, log_lambda, choose=Smoother(prior, free), tolerance=1)
    sound = found.converged and found.step.factor.lower.diagonal().min() > _WEAKEST_PIVOT
    return found if sound else None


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
