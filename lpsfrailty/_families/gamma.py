"""The gamma frailty, with mean 1.

It is conjugate, so everything has a closed form. With d events and summed cumulative hazard s,

    log E[U^d exp(-s U)] = sum over k < d of log(1 + k variance)
                           - (d + 1 / variance) log(1 + variance s),

and the posterior of U is gamma, with shape d + 1 / variance and rate s + 1 / variance.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from lpsfrailty._families.base import Family, LogDensity, LogLaplaceDerivatives
from lpsfrailty._numerics import Array

_MAX_TABULATED_EVENTS = 10_000
_TAYLOR_COEFFICIENTS = 1 / special.factorial(np.arange(2, 10))
"""The coefficients of the Taylor series of (exp(y) - 1 - y) / y^2."""


def log_rising_factorial(events: Array, variance: float) -> Array:
    """Return the log of the rising factorial of 1 / variance, scaled by variance^d.

    That is the sum over k < d of log1p(k variance). The result is (3, clusters): the sum and its
    first two derivatives in the variance. Differences of log-gamma functions lose their digits
    when d * variance is small, so they serve only for counts too large to tabulate.
    """
    most_events = int(events.max(initial=0))
    k = np.arange(min(most_events, _MAX_TABULATED_EVENTS), dtype=float)
    table = np.zeros((3, len(k) + 1))
    increment = k * variance
    table[0, 1:] = np.log1p(increment)
    table[1, 1:] = ratio = k / (1 + increment)
    table[2, 1:] = -ratio * ratio
    np.add.accumulate(table, axis=1, out=table)
    sums = table.take(events, axis=1, mode="clip")
    if most_events > _MAX_TABULATED_EVENTS:
        large = events > _MAX_TABULATED_EVENTS
        d = events[large]
        shape = 1 / variance
        digamma_term = shape * (special.digamma(shape + d) - special.digamma(shape))
        trigamma_term = shape**2 * (special.zeta(2, shape) - special.zeta(2, shape + d))
        sums[:, large] = [
            special.gammaln(shape + d) - special.gammaln(shape) + d * np.log(variance),
            shape * (d - digamma_term),
            -(shape**2) * (d - 2 * digamma_term + trigamma_term),
        ]
    return sums


def _log_density_kernel(y: Array) -> tuple[Array, Array, Array]:
    """Return exp(y) - 1 - y and its first two derivatives, by a series where y is near 0."""
    slope = np.expm1(y)
    value = slope - y
    if len(small := (value < 2e-4).ravel().nonzero()[0]):
        small_y = y.take(small)
        value.put(small, small_y**2 * polyval(small_y, _TAYLOR_COEFFICIENTS))
    return value, slope, slope + 1


class Gamma(Family):
    """U ~ Gamma(shape = rate = 1 / variance). The paper's gamma is 1 / variance."""

    name = "gamma"

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        variance = frailty_parameter
        rising, rising_slope, rising_curvature = log_rising_factorial(events, variance)
        count = events.astype(float)
        variance_times_hazard = variance * hazard
        # The posterior's shape and rate, both times the variance, are shape and 1 / shrinkage.
        shape = 1 + variance * count
        shrinkage = 1 / (1 + variance_times_hazard)
        posterior_mean = shape * shrinkage
        shrunk_hazard = hazard * shrinkage
        exponent = np.log1p(variance_times_hazard) / variance  # -log L(s)
        transform_slope = (exponent - shrunk_hazard) / variance  # d log L(s) / d variance
        shrinkage_squared = shrinkage * shrinkage
        transform_curvature = (
            shape * shrunk_hazard * shrunk_hazard - 2 * transform_slope
        ) / variance
        return LogLaplaceDerivatives(
            value=rising - shape * exponent,
            by_hazard=-posterior_mean,
            by_hazard_twice=variance * shape * shrinkage_squared,
            by_parameter=rising_slope + transform_slope - count * shrunk_hazard,
            by_parameter_twice=rising_curvature + transform_curvature,
            by_hazard_and_parameter=(hazard - count) * shrinkage_squared,
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        counts, count_index = np.unique(events, return_inverse=True)
        unit_rate_quantiles = special.gammaincinv(
            counts[:, None] + 1 / frailty_parameter, probabilities
        )
        return unit_rate_quantiles[count_index] / (hazard[:, None] + 1 / frailty_parameter)

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return rng.gamma(1 / frailty_parameter, frailty_parameter, size)

    def log_density(self, frailty_parameter: float) -> LogDensity:
        variance = frailty_parameter
        if variance < 0.02:  # Stirling's series
            constant = (
                -np.log(2 * np.pi * variance) / 2
                - variance / 12
                + variance**3 / 360
                - variance**5 / 1260,
                -1 / (2 * variance) - 1 / 12 + variance**2 / 120 - variance**4 / 252,
                1 / (2 * variance**2) + variance / 60 - variance**3 / 63,
            )
        else:
            shape = 1 / variance
            log_minus_digamma = np.log(shape) - special.digamma(shape)
            constant = (
                shape * np.log(shape) - shape - special.gammaln(shape),
                -(shape**2) * log_minus_digamma,
                shape**3 * (2 * log_minus_digamma + 1 - shape * special.zeta(2, shape)),
            )
        return LogDensity(constant, 0.0, _log_density_kernel)

    def conventional_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"gamma": 1 / frailty_parameter if frailty_parameter > 0 else np.inf}

    def kendall_tau(self, frailty_parameter: float) -> float:
        return frailty_parameter / (frailty_parameter + 2) if frailty_parameter < np.inf else 1.0
