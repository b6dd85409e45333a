"""The positive stable frailty, under which the marginal hazards are proportional too.

Its Laplace transform L(s) = exp(-s^index) has

    (-1)^d L^(d)(s) = L(s) s^-d * sum over j of c(d, j) (index s^index)^(d - j),

with the coefficients c(d, j) of the module ``series`` at m = -index.
"""

from functools import lru_cache

import numpy as np

from lpsfrailty._families.base import Family, LogLaplaceDerivatives
from lpsfrailty._families.quantiles import interpolated_quantiles
from lpsfrailty._families.series import (
    DerivativeSeries,
    MixturePosterior,
    coefficients_by_count,
    log_coefficients,
)
from lpsfrailty._numerics import Array

_MIN_HAZARD = 1e-100  # the mean is infinite, so the derivatives are too at s = 0


@lru_cache(maxsize=4)
def _coefficient_table(counts: tuple[int, ...], index: float) -> Array:
    return log_coefficients(counts, -index, derivatives=True)


def sample_stable(rng: np.random.Generator, size: int, index: float) -> Array:
    """Draw variables with Laplace transform exp(-s^index), by Kanter's representation."""
    angle = np.pi * (1 - rng.random(size))
    log_ratio = np.log(np.sin((1 - index) * angle) / rng.exponential(size=size))
    log_draw = (
        np.log(np.sin(index * angle)) + ((1 - index) * log_ratio - np.log(np.sin(angle))) / index
    )
    return np.exp(np.clip(log_draw, -600, 600))


class PositiveStable(Family):
    """L(s) = exp(-s^index), with index = 1 / (1 + frailty_parameter)."""

    name = "positive_stable"
    max_parameter = 30.0
    finite_mean = False
    max_events = 20_000

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        index = 1 / (1 + frailty_parameter)
        s = np.maximum(hazard, _MIN_HAZARD)
        log_s = np.log(s)
        exponent = s**index
        # Term j is c(d, j) (index s^index)^(d - j) / s^d.
        log_factor = np.log(index) + index * log_s
        series = DerivativeSeries(
            events, -log_factor, lambda counts: _coefficient_table(counts, index)
        )
        factor_slope = 1 / index + log_s
        mean_j = series.mean(series.j)
        # The derivative of each log term in the index, less a part common to all the terms.
        score = -series.coefficients[1] - series.j * series.repeat(factor_slope)
        mean_score = series.mean(score)
        centred_j = series.j - series.repeat(mean_j)
        score = score - series.repeat(mean_score)
        mean_power = events - mean_j
        shape = index * exponent + events * (1 - index) + index * mean_j
        by_index = mean_score + events * factor_slope - exponent * log_s
        by_index_twice = (
            series.mean(series.coefficients[2] + score**2)
            - mean_power / index**2
            - exponent * log_s**2
        )
        by_s_and_index = (
            mean_power - exponent * (1 + index * log_s) - index * series.mean(centred_j * score)
        ) / s
        exact_exponent = np.where(hazard > 0, exponent, 0)  # undoes the floor at s = 0
        return LogLaplaceDerivatives(
            value=series.log_sum + events * (log_factor - log_s) - exact_exponent,
            by_hazard=-shape / s,
            by_hazard_twice=(shape + index**2 * (series.mean(centred_j**2) - exponent)) / s**2,
            by_parameter=-(index**2) * by_index,
            by_parameter_twice=index**4 * by_index_twice + 2 * index**3 * by_index,
            by_hazard_and_parameter=-(index**2) * by_s_and_index,
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        index = 1 / (1 + frailty_parameter)
        coefficients = coefficients_by_count(
            events, lambda counts: _coefficient_table(counts, index)
        )

        def exact(count: int, hazard: Array) -> Array:
            s = np.maximum(hazard, 1e-20)
            log_argument = -np.log(index * s**index)
            return MixturePosterior(
                count, -index, coefficients[count], log_argument, -(s**index), s
            ).quantiles(probabilities)

        return interpolated_quantiles(exact, events, hazard, len(probabilities))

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

    def conventional_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"index": 1 / (1 + frailty_parameter)}

    def kendall_tau(self, frailty_parameter: float) -> float:
        return 1 - 1 / (1 + frailty_parameter)
