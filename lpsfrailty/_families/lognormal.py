"""The lognormal frailty, by adaptive Gauss-Hermite quadrature."""

from functools import cache

import numpy as np
from scipy import special

from lpsfrailty._families.base import Derivatives, Family, LogDensity
from lpsfrailty._families.quantiles import interpolated, tabulated_quantiles
from lpsfrailty._numerics import Array, chunks


@cache
def _hermite_rule(size: int) -> tuple[Array, Array]:
    """Return nodes and log weights for the integral of f(z) / sqrt(2 pi), as columns."""
    nodes, weights = special.roots_hermitenorm(size)
    return nodes[:, None], (np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]


def _mode(events: Array, hazard: Array, frailty_parameter: float) -> tuple[Array, Array]:
    """Return the posterior mode of log U, and w such that its curvature is (1 + w) / v."""
    centre = (events - 0.5) * frailty_parameter
    w = special.wrightomega(np.log(np.maximum(hazard * frailty_parameter, 1e-300)) + centre).real
    return centre - w, w


def _moments(events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
    # The integrand grows more skewed with v, and needs more nodes for the same accuracy.
    nodes, log_weights = _hermite_rule(
        16
        if frailty_parameter < 0.15
        else 32
        if frailty_parameter < 1
        else 64
        if frailty_parameter < 3
        else 160
    )
    mode, w = _mode(events, hazard, frailty_parameter)
    offset = nodes * np.sqrt(frailty_parameter / (1 + w))
    growth = np.expm1(offset)
    weight = np.exp(log_weights - (w * (growth - offset) + offset**2 / 2) / frailty_parameter)
    total = weight.sum(axis=0)
    weight /= total
    square = (mode + offset) ** 2 / (2 * frailty_parameter)
    mean_growth = np.einsum("qc,qc->c", weight, growth)
    mean_square = np.einsum("qc,qc->c", weight, square)
    growth -= mean_growth
    square -= mean_square
    scale = np.exp(mode)
    peak = (
        events * mode
        - hazard * scale
        - (mode + frailty_parameter / 2) ** 2 / (2 * frailty_parameter)
    )
    return Derivatives(
        value=peak + np.log(total) - np.log1p(w) / 2,
        by_hazard=-scale * (1 + mean_growth),
        by_hazard_twice=scale**2 * np.einsum("qc,qc,qc->c", weight, growth, growth),
        by_parameter=(mean_square - 0.5) / frailty_parameter - 1 / 8,
        by_parameter_twice=(
            0.5 - 2 * mean_square + np.einsum("qc,qc,qc->c", weight, square, square)
        )
        / frailty_parameter**2,
        by_hazard_and_parameter=-scale
        * np.einsum("qc,qc,qc->c", weight, growth, square)
        / frailty_parameter,
    )


class Lognormal(Family):
    """log U ~ Normal(-v/2, v), so that U has mean 1."""

    name = "lognormal"
    ceiling = 40.0

    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        parts = np.empty((len(Derivatives._fields), len(hazard)))
        for part in chunks(len(hazard), 1024):
            parts[:, part] = _moments(events[part], hazard[part], frailty_parameter)
        return Derivatives(*parts)

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        def exact(count: int, hazard: Array) -> Array:
            mode, w = _mode(np.full(len(hazard), count), hazard, frailty_parameter)
            spread = np.sqrt(frailty_parameter / (1 + w))
            # To the left the tail falls at least as fast as the prior's, and as exp(w y / v).
            left = np.minimum(
                8 * np.sqrt(frailty_parameter), 8 * spread + 32 * frailty_parameter / (w + 1e-300)
            )
            offset = np.linspace(-left, 8 * spread, 401, axis=1)
            log_density = (
                -(w[:, None] * (np.expm1(offset) - offset) + offset**2 / 2) / frailty_parameter
            )
            return tabulated_quantiles(mode[:, None] + offset, np.exp(log_density), levels)

        return interpolated(exact, events, hazard, len(levels))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return rng.lognormal(-frailty_parameter / 2, np.sqrt(frailty_parameter), size)

    def log_density(self, frailty_parameter: float) -> LogDensity:
        constant = (
            -np.log(2 * np.pi * frailty_parameter) / 2 - frailty_parameter / 8,
            -1 / (2 * frailty_parameter) - 1 / 8,
            1 / (2 * frailty_parameter**2),
        )
        return LogDensity(constant, -0.5, lambda y: (y**2 / 2, y, np.ones_like(y)))

    def variance(self, frailty_parameter: float) -> float:
        return float(np.expm1(frailty_parameter)) if frailty_parameter < 700 else np.inf

    def from_variance(self, variance: float) -> float:
        return float(np.log1p(variance))

    def own_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"log_variance": frailty_parameter}

    def kendall_tau(self, frailty_parameter: float) -> float:
        """Return E[((U1 - U2) / (U1 + U2))^2], a normal integral of tanh squared."""
        if frailty_parameter == np.inf:
            return 1.0
        z = np.arange(-9, 9, 0.01)
        return float(
            np.average(
                np.tanh(z * np.sqrt(frailty_parameter / 2)) ** 2, weights=np.exp(-(z**2) / 2)
            )
        )
