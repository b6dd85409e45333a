"""The gamma frailty, with mean 1 and variance v."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from lpsfrailty._families.base import Derivatives, Family, LogDensity
from lpsfrailty._numerics import Array

_TABLE_LIMIT = 10_000
_SERIES = 1 / special.factorial(np.arange(2, 10))


def log_rising(events: Array, frailty_parameter: float) -> Array:
    """Return the sum over k < d of log1p(k v), and its two derivatives in v, as (3, clusters).

    Differences of log-gamma functions lose their digits when d v is small, so they
    serve only for counts too large to tabulate.
    """
    largest = int(events.max(initial=0))
    k = np.arange(min(largest, _TABLE_LIMIT), dtype=float)
    table = np.zeros((3, len(k) + 1))
    table[0, 1:] = np.log1p(kv := k * frailty_parameter)
    table[1, 1:] = ratio = k / (1 + kv)
    table[2, 1:] = -ratio * ratio
    np.add.accumulate(table, axis=1, out=table)
    sums = table.take(events, axis=1, mode="clip")
    if largest > _TABLE_LIMIT:
        large = events > _TABLE_LIMIT
        d, shape = events[large], 1 / frailty_parameter
        first = shape * (special.digamma(shape + d) - special.digamma(shape))
        second = shape**2 * (special.zeta(2, shape) - special.zeta(2, shape + d))
        sums[:, large] = [
            special.gammaln(shape + d) - special.gammaln(shape) + d * np.log(frailty_parameter),
            shape * (d - first),
            -(shape**2) * (d - 2 * first + second),
        ]
    return sums


def _kernel(y: Array) -> tuple[Array, Array, Array]:
    """Return exp(y) - 1 - y and its derivatives, by a series where the difference cancels."""
    slope = np.expm1(y)
    value = slope - y
    if len(small := (value < 2e-4).ravel().nonzero()[0]):
        near = y.take(small)
        value.put(small, near**2 * polyval(near, _SERIES))
    return value, slope, slope + 1


class Gamma(Family):
    """U ~ Gamma(1/v, 1/v); the paper's gamma is 1/v."""

    name = "gamma"

    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        rising, rising_v, rising_vv = log_rising(events, frailty_parameter)
        count, spent = events.astype(float), frailty_parameter * hazard
        shape, shrink = 1 + frailty_parameter * count, 1 / (1 + spent)
        mean, scaled, laplace = shape * shrink, hazard * shrink, np.log1p(spent) / frailty_parameter
        gap, squared = (laplace - scaled) / frailty_parameter, shrink * shrink
        return Derivatives(
            value=rising - shape * laplace,
            by_hazard=-mean,
            by_hazard_twice=frailty_parameter * shape * squared,
            by_parameter=rising_v + gap - count * scaled,
            by_parameter_twice=rising_vv + (shape * scaled * scaled - 2 * gap) / frailty_parameter,
            by_hazard_and_parameter=(hazard - count) * squared,
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        counts, which = np.unique(events, return_inverse=True)
        quantiles = special.gammaincinv(counts[:, None] + 1 / frailty_parameter, levels)
        return quantiles[which] / (hazard[:, None] + 1 / frailty_parameter)

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return rng.gamma(1 / frailty_parameter, frailty_parameter, size)

    def log_density(self, frailty_parameter: float) -> LogDensity:
        if frailty_parameter < 0.02:  # Stirling's series
            constant = (
                -np.log(2 * np.pi * frailty_parameter) / 2
                - frailty_parameter / 12
                + frailty_parameter**3 / 360
                - frailty_parameter**5 / 1260,
                -1 / (2 * frailty_parameter)
                - 1 / 12
                + frailty_parameter**2 / 120
                - frailty_parameter**4 / 252,
                1 / (2 * frailty_parameter**2) + frailty_parameter / 60 - frailty_parameter**3 / 63,
            )
        else:
            shape = 1 / frailty_parameter
            gap = np.log(shape) - special.digamma(shape)
            constant = (
                shape * np.log(shape) - shape - special.gammaln(shape),
                -(shape**2) * gap,
                shape**3 * (2 * gap + 1 - shape * special.zeta(2, shape)),
            )
        return LogDensity(constant, 0.0, _kernel)

    def own_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"gamma": 1 / frailty_parameter if frailty_parameter > 0 else np.inf}

    def kendall_tau(self, frailty_parameter: float) -> float:
        return frailty_parameter / (frailty_parameter + 2) if frailty_parameter < np.inf else 1.0
