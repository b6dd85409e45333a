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
    LONGEST_SERIES,
    MixturePosterior,
    coefficients_by_count,
    log_coefficients,
    matched_gamma_quantiles,
    series_sums,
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

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        index = 1 / (1 + frailty_parameter)
        s = np.maximum(hazard, _MIN_HAZARD)
        log_s = np.log(s)
        exponent = s**index
        # Term j is c(d, j) (index s^index)^(d - j) / s^d.
        log_factor = np.log(index) + index * log_s
        series = series_sums(
            events, -log_factor, -index, lambda counts: _coefficient_table(counts, index)
        )
        # The index enters the series as -m, and through the factor.
        factor_slope = 1 / index + log_s
        mean_power = events - series.mean_j
        shape = index * exponent + events * (1 - index) + index * series.mean_j
        by_index = mean_power * factor_slope - series.by_m - exponent * log_s
        mean_power_by_index = series.by_m_and_argument + factor_slope * series.variance_j
        by_index_twice = (
            series.by_m_twice
            + factor_slope * (series.by_m_and_argument + mean_power_by_index)
            - mean_power / index**2
            - exponent * log_s**2
        )
        by_s_and_index = (
            mean_power - exponent * (1 + index * log_s) + index * mean_power_by_index
        ) / s
        exact_exponent = np.where(hazard > 0, exponent, 0)  # undoes the floor at s = 0
        return LogLaplaceDerivatives(
            value=series.log_sum + events * (log_factor - log_s) - exact_exponent,
            by_hazard=-shape / s,
            by_hazard_twice=(shape + index**2 * (series.variance_j - exponent)) / s**2,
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
            if count > LONGEST_SERIES:
                return matched_gamma_quantiles(
                    self, count, hazard, frailty_parameter, probabilities
                )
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
