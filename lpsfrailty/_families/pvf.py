"""The power variance function family, which holds the inverse Gaussian."""

from functools import lru_cache

import numpy as np
from scipy import special

from lpsfrailty._errors import check_number
from lpsfrailty._families.base import Derivatives, Family, LogDensity
from lpsfrailty._families.quantiles import interpolated
from lpsfrailty._families.series import Posterior, Series, log_coefficients, rows_by_count
from lpsfrailty._families.stable import PositiveStable, sample_stable
from lpsfrailty._numerics import Array

_INVERSE_GAUSSIAN = -0.5


@lru_cache(maxsize=256)
def _table(counts: tuple[int, ...], m: float) -> Array:
    if m != _INVERSE_GAUSSIAN:
        return log_coefficients(counts, m)
    # Bessel polynomials: c(d, j) = (d + j - 1)! / ((d - j - 1)! j! 4^j).
    sizes = np.maximum(counts, 1)
    d, j = np.repeat(sizes, sizes), np.concatenate([np.arange(size) for size in sizes])
    log_gamma = special.gammaln
    return (log_gamma(d + j) - log_gamma(d - j) - log_gamma(j + 1) - j * np.log(4))[None]


class PVF(Family):
    """A member of the power variance function family, for ``distribution=``.

    The frailty has mean 1, an estimated variance v, and the Laplace transform
    ``exp(-(1 - (1 + a s) ** -m) / (a m))`` with ``a = v / (m + 1)``.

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

    ceiling = 1e4

    def __init__(self, m: float) -> None:
        self.m = check_number("m", m, -1)
        if self.m == 0:
            raise ValueError("PVF(0) is the gamma frailty: use distribution='gamma'.")
        self.name = "inverse_gaussian" if self.m == _INVERSE_GAUSSIAN else repr(self)
        self.max_events = np.inf if self.m == _INVERSE_GAUSSIAN else PositiveStable.max_events

    def __repr__(self) -> str:
        return f"PVF({self.m!r})"

    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        m, a = self.m, frailty_parameter / (self.m + 1)
        log_base = np.log1p(a * hazard)
        shrink = 1 / (1 + a * hazard)
        scaled = hazard * shrink
        series = Series(events, np.log(a) + m * log_base, lambda counts: _table(counts, m))
        mean = series.mean(series.j)
        spread = series.mean((series.j - series.spread(mean)) ** 2)
        # The exponent of the transform, its slope in s, and its slope in a.
        exponent = -np.expm1(-m * log_base) / (a * m)
        power = np.exp(-m * log_base)
        exponent_a = (scaled * power - exponent) / a
        shape = events * (m + 1) - m * mean
        posterior = (power + a * shape) * shrink
        slope_s, slope_a = m * a * shrink, 1 / a + m * scaled
        by_aa = (
            ((m + 1) * scaled**2 * power + 2 * exponent_a) / a
            + shape * scaled**2
            + spread * slope_a**2
            - mean / a**2
        )
        by_sa = ((m + 1) * hazard * power - shape) * shrink**2 + spread * slope_s * slope_a
        return Derivatives(
            value=series.log_sum - exponent - events * (m + 1) * log_base,
            by_hazard=-posterior,
            by_hazard_twice=a * ((m + 1) * power + a * shape) * shrink**2 + spread * slope_s**2,
            by_parameter=(mean / a - shape * scaled - exponent_a) / (m + 1),
            by_parameter_twice=by_aa / (m + 1) ** 2,
            by_hazard_and_parameter=by_sa / (m + 1),
        )

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        m, a = self.m, frailty_parameter / (self.m + 1)
        rows = rows_by_count(events, lambda counts: _table(counts, m))

        def exact(count: int, hazard: Array) -> Array:
            log_base = np.log1p(a * hazard)
            intensity = np.exp(-m * log_base) / (a * m)
            posterior = Posterior(
                count, m, rows[count], np.log(a) + m * log_base, intensity, 1 / a + hazard
            )
            return posterior.quantiles(levels)

        return interpolated(exact, events, hazard, len(levels))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        m, a = self.m, frailty_parameter / (self.m + 1)
        if m == _INVERSE_GAUSSIAN:
            return rng.wald(1, 1 / frailty_parameter, size)
        if m > 0:
            return rng.gamma(m * rng.poisson(1 / (a * m), size), a)
        # A tempered stable is a sum of pieces, each light enough to draw by rejection.
        pieces = int(np.ceil(-1 / (a * m)))
        scale = (-a * m * pieces) ** (1 / m)
        total, needed = np.zeros(size), np.full(size, pieces)
        while len(waiting := np.flatnonzero(needed)):
            draws = scale * sample_stable(rng, len(waiting), -m)
            kept = rng.exponential(size=len(waiting)) > draws
            total[waiting[kept]] += draws[kept]
            needed[waiting[kept]] -= 1
        return a * total

    def log_density(self, frailty_parameter: float) -> LogDensity | None:
        if self.m != _INVERSE_GAUSSIAN:
            return None
        constant = (
            -np.log(2 * np.pi * frailty_parameter) / 2,
            -1 / (2 * frailty_parameter),
            1 / (2 * frailty_parameter**2),
        )
        return LogDensity(
            constant, -0.5, lambda y: (2 * np.sinh(y / 2) ** 2, np.sinh(y), np.cosh(y))
        )

    def mass_at_zero(self, frailty_parameter: float) -> float:
        return float(np.exp(-(self.m + 1) / (self.m * frailty_parameter))) if self.m > 0 else 0.0
