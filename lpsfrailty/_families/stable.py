"""The positive stable frailty."""

from functools import lru_cache

import numpy as np

from lpsfrailty._families.base import Derivatives, Family
from lpsfrailty._families.quantiles import interpolated
from lpsfrailty._families.series import Posterior, Series, log_coefficients, rows_by_count
from lpsfrailty._numerics import Array

_LEAST_HAZARD = 1e-100  # the mean is infinite, so the derivatives are too at s = 0


@lru_cache(maxsize=4)
def _table(counts: tuple[int, ...], index: float) -> Array:
    return log_coefficients(counts, -index, derivatives=True)


def sample_stable(rng: np.random.Generator, size: int, index: float) -> Array:
    """Draw from the law with Laplace transform exp(-s^index), by Kanter's representation."""
    angle = np.pi * (1 - rng.random(size))
    tail = np.log(np.sin((1 - index) * angle) / rng.exponential(size=size))
    log_draw = np.log(np.sin(index * angle)) + ((1 - index) * tail - np.log(np.sin(angle))) / index
    return np.exp(np.clip(log_draw, -600, 600))


class PositiveStable(Family):
    """L(s) = exp(-s^index), with index = 1 / (1 + v)."""

    name = "positive_stable"
    ceiling = 30.0
    finite_mean = False
    max_events = 20_000

    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        index = 1 / (1 + frailty_parameter)
        s = np.maximum(hazard, _LEAST_HAZARD)
        log_s, power = np.log(s), s**index
        # Term j is c(d, j) (index s^index)^(d - j) / s^d.
        log_factor = np.log(index) + index * log_s
        series = Series(events, -log_factor, lambda counts: _table(counts, index))
        factor_slope = 1 / index + log_s
        mean_j = series.mean(series.j)
        score = -series.coefficients[1] - series.j * series.spread(factor_slope)
        mean_score = series.mean(score)
        j, score = series.j - series.spread(mean_j), score - series.spread(mean_score)
        k = events - mean_j
        shape = index * power + events * (1 - index) + index * mean_j
        by_index = mean_score + events * factor_slope - power * log_s
        by_index2 = series.mean(series.coefficients[2] + score**2) - k / index**2 - power * log_s**2
        by_s_index = (k - power * (1 + index * log_s) - index * series.mean(j * score)) / s
        return Derivatives(
            value=series.log_sum + events * (log_factor - log_s) - np.where(hazard > 0, power, 0),
            by_hazard=-shape / s,
            by_hazard_twice=(shape + index**2 * (series.mean(j**2) - power)) / s**2,
            by_parameter=-(index**2) * by_index,
            by_parameter_twice=index**4 * by_index2 + 2 * index**3 * by_index,
            by_hazard_and_parameter=-(index**2) * by_s_index,
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        index = 1 / (1 + frailty_parameter)
        rows = rows_by_count(events, lambda counts: _table(counts, index))

        def exact(count: int, hazard: Array) -> Array:
            s = np.maximum(hazard, 1e-20)
            slope = -np.log(index * s**index)
            return Posterior(count, -index, rows[count], slope, -(s**index), s).quantiles(levels)

        return interpolated(exact, events, hazard, len(levels))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return sample_stable(rng, size, 1 / (1 + frailty_parameter))

    def variance(self, frailty_parameter: float) -> float:
        return np.inf if frailty_parameter > 0 else 0.0

    def from_variance(self, variance: float) -> float:
        if variance > 0:
            raise ValueError(
                "The positive stable frailty has no finite variance: give kendall_tau "
                "(1 minus its index) in place of frailty_variance."
            )
        return 0.0

    def own_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"index": 1 / (1 + frailty_parameter)}

    def kendall_tau(self, frailty_parameter: float) -> float:
        return 1 - 1 / (1 + frailty_parameter)
