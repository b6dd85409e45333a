"""The power variance function (PVF) frailties, which include the inverse Gaussian.

With a = variance / (m + 1), the Laplace transform L(s) = exp(-(1 - (1 + a s)^-m) / (a m)) has

    (-1)^d L^(d)(s) = L(s) (1 + a s)^(-d (m + 1)) * sum over j of c(d, j) (a (1 + a s)^m)^j.

The module ``series`` computes the coefficients c(d, j) and the sum.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from lpsfrailty._errors import check_number
from lpsfrailty._families.base import Family, LogDensity, LogLaplaceDerivatives
from lpsfrailty._families.contour import LARGEST_M
from lpsfrailty._families.quantiles import interpolated_quantiles
from lpsfrailty._families.released import with_released_spellings
from lpsfrailty._families.series import (
    LONGEST_SERIES,
    MixturePosterior,
    coefficients_by_count,
    log_coefficients,
    matched_gamma_quantiles,
    series_sums,
)
from lpsfrailty._families.stable import sample_stable
from lpsfrailty._numerics import Array

_INVERSE_GAUSSIAN = -0.5
"""The value of m that gives the inverse Gaussian."""


@lru_cache(maxsize=256)
def _coefficient_table(counts: tuple[int, ...], m: float) -> Array:
    """Return ``log_coefficients``, in closed form for the inverse Gaussian."""
    if m != _INVERSE_GAUSSIAN:
        return log_coefficients(counts, m)
    # Bessel polynomials: c(d, j) = (d + j - 1)! / ((d - j - 1)! j! 4^j).
    sizes = np.maximum(counts, 1)
    d = np.repeat(sizes, sizes)
    j = np.concatenate([np.arange(size) for size in sizes])
    log_gamma = special.gammaln
    return (log_gamma(d + j) - log_gamma(d - j) - log_gamma(j + 1) - j * np.log(4))[None]


@with_released_spellings
class PVF(Family):
    """A member of the power variance function family, for ``distribution=``.

    The frailty has mean 1, an estimated variance, and the Laplace transform
    ``exp(-(1 - (1 + a s) ** -m) / (a m))`` with ``a = variance / (m + 1)``.

    Parameters
    ----------
    m : float
        Above -1 and not 0. ``-0.5`` is the inverse Gaussian, and the limit at 0 is the
        gamma. Positive values give compound Poisson frailties, under which some
        clusters are at no risk at all.

    Examples
    --------
    >>> from lpsfrailty import PVF, datasets, lpsfrail
    >>> formula = "Surv(time, status) ~ treat + frailty(id)"
    >>> lpsfrail(formula, datasets.load_cgd(), distribution=PVF(0.5)).converged
    True
    """

    max_parameter = 1e4

    def __init__(self, m: float) -> None:
        self.m = check_number("m", m, -1)
        if self.m == 0:
            raise ValueError("PVF(0) is the gamma frailty: use distribution='gamma'.")
        self.name = "inverse_gaussian" if self.m == _INVERSE_GAUSSIAN else repr(self)
        self.max_events = np.inf if self.m <= LARGEST_M else LONGEST_SERIES

    def __repr__(self) -> str:
        return f"PVF({self.m!r})"

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        m = self.m
        a = frailty_parameter / (self.m + 1)
        log_base = np.log1p(a * hazard)
        shrinkage = 1 / (1 + a * hazard)
        shrunk_hazard = hazard * shrinkage
        log_argument = np.log(a) + m * log_base
        series = series_sums(events, log_argument, m, lambda counts: _coefficient_table(counts, m))
        mean_j, variance_j = series.mean_j, series.variance_j
        # The exponent -log L(s), and its derivatives in s and in a.
        exponent = -np.expm1(-m * log_base) / (a * m)
        exponent_by_s = np.exp(-m * log_base)
        exponent_by_a = (shrunk_hazard * exponent_by_s - exponent) / a
        shape = events * (m + 1) - m * mean_j
        posterior_mean = (exponent_by_s + a * shape) * shrinkage
        # The derivatives of the log of the series' argument, a (1 + a s)^m.
        argument_by_s = m * a * shrinkage
        argument_by_a = 1 / a + m * shrunk_hazard
        by_a_twice = (
            ((m + 1) * shrunk_hazard**2 * exponent_by_s + 2 * exponent_by_a) / a
            + shape * shrunk_hazard**2
            + variance_j * argument_by_a**2
            - mean_j / a**2
        )
        by_s_and_a = (
            (m + 1) * hazard * exponent_by_s - shape
        ) * shrinkage**2 + variance_j * argument_by_s * argument_by_a
        by_s_twice = (
            a * ((m + 1) * exponent_by_s + a * shape) * shrinkage**2 + variance_j * argument_by_s**2
        )
        return LogLaplaceDerivatives(
            value=series.log_sum - exponent - events * (m + 1) * log_base,
            by_hazard=-posterior_mean,
            by_hazard_twice=by_s_twice,
            by_parameter=(mean_j / a - shape * shrunk_hazard - exponent_by_a) / (m + 1),
            by_parameter_twice=by_a_twice / (m + 1) ** 2,
            by_hazard_and_parameter=by_s_and_a / (m + 1),
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        m = self.m
        a = frailty_parameter / (self.m + 1)
        coefficients = coefficients_by_count(events, lambda counts: _coefficient_table(counts, m))

        def exact(count: int, hazard: Array) -> Array:
            if count > LONGEST_SERIES:
                return matched_gamma_quantiles(
                    self, count, hazard, frailty_parameter, probabilities
                )
            log_base = np.log1p(a * hazard)
            intensity = np.exp(-m * log_base) / (a * m)
            posterior = MixturePosterior(
                count, m, coefficients[count], np.log(a) + m * log_base, intensity, 1 / a + hazard
            )
            return posterior.quantiles(probabilities)

        return interpolated_quantiles(exact, events, hazard, len(probabilities))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        m = self.m
        a = frailty_parameter / (self.m + 1)
        if m == _INVERSE_GAUSSIAN:
            return rng.wald(1, 1 / frailty_parameter, size)
        if m > 0:
            # Compound Poisson: the sum of a Poisson number of gamma variables.
            return rng.gamma(m * rng.poisson(1 / (a * m), size), a)
        # A tempered stable is a sum of several, each tempered so little that rejection is quick.
        n_summands = int(np.ceil(-1 / (a * m)))
        scale = (-a * m * n_summands) ** (1 / m)
        total = np.zeros(size)
        remaining = np.full(size, n_summands)
        while len(unfinished := np.flatnonzero(remaining)):
            draws = scale * sample_stable(rng, len(unfinished), -m)
            accepted = rng.exponential(size=len(unfinished)) > draws
            total[unfinished[accepted]] += draws[accepted]
            remaining[unfinished[accepted]] -= 1
        return a * total

    def log_density(self, frailty_parameter: float) -> LogDensity | None:
        variance = frailty_parameter
        if self.m != _INVERSE_GAUSSIAN:
            return None
        constant = (-np.log(2 * np.pi * variance) / 2, -1 / (2 * variance), 1 / (2 * variance**2))
        return LogDensity(
            constant, -0.5, lambda y: (2 * np.sinh(y / 2) ** 2, np.sinh(y), np.cosh(y))
        )

    def mass_at_zero(self, frailty_parameter: float) -> float:
        return float(np.exp(-(self.m + 1) / (self.m * frailty_parameter))) if self.m > 0 else 0.0
