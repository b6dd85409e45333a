"""The lognormal frailty, with mean 1.

Its Laplace transform has no closed form, so E[U^d exp(-s U)] is integrated over log U by
adaptive Gauss-Hermite quadrature: the nodes are centred on each cluster's posterior mode and
scaled by the curvature there. The derivatives are posterior moments, on the same nodes.
Throughout, ``log_variance`` is Var(log U), the family's frailty parameter.
"""

from functools import cache

import numpy as np
from scipy import special

from lpsfrailty._families.base import Family, LogDensity, LogLaplaceDerivatives
from lpsfrailty._families.quantiles import interpolated_quantiles, tabulated_quantiles
from lpsfrailty._numerics import Array, chunks


@cache
def _hermite_rule(size: int) -> tuple[Array, Array]:
    """Return nodes and log weights for the integral of f(z) / sqrt(2 pi), as columns."""
    nodes, weights = special.roots_hermitenorm(size)
    return nodes[:, None], (np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]


def _posterior_mode(events: Array, hazard: Array, log_variance: float) -> tuple[Array, Array]:
    """Return the posterior mode of log U, and the value of the Wright omega function behind it.

    The curvature of the log posterior at the mode is -(1 + omega) / log_variance.
    """
    mode_at_zero_hazard = (events - 0.5) * log_variance
    log_scaled_hazard = np.log(np.maximum(hazard * log_variance, 1e-300))
    omega = special.wrightomega(log_scaled_hazard + mode_at_zero_hazard).real
    # omega + log(omega) is the function's argument, which gives the mode without the
    # cancellation that very many events would cause.
    by_log = np.log(np.maximum(omega, 1)) - log_scaled_hazard
    return np.where(omega > 1, by_log, mode_at_zero_hazard - omega), omega


def _n_nodes(log_variance: float) -> int:
    """Return the number of nodes, which grows with the skewness of the integrand."""
    for limit, size in ((0.15, 16), (1, 32), (3, 64)):
        if log_variance < limit:
            return size
    return 160


def _gauss_hermite(events: Array, hazard: Array, log_variance: float) -> LogLaplaceDerivatives:
    """Return log E[U^d exp(-s U)] and its derivatives, for a chunk of clusters."""
    nodes, log_weights = _hermite_rule(_n_nodes(log_variance))
    mode, omega = _posterior_mode(events, hazard, log_variance)
    from_mode = nodes * np.sqrt(log_variance / (1 + omega))
    excess = np.expm1(from_mode)  # U / exp(mode) - 1, as (nodes, clusters)
    weight = np.exp(log_weights - (omega * (excess - from_mode) + from_mode**2 / 2) / log_variance)
    total = weight.sum(axis=0)
    weight /= total
    # The score in log_variance is linear in this square.
    square = (mode + from_mode) ** 2 / (2 * log_variance)
    mean_excess = np.einsum("qc,qc->c", weight, excess)
    mean_square = np.einsum("qc,qc->c", weight, square)
    excess -= mean_excess
    square -= mean_square
    modal_frailty = np.exp(mode)
    prior_penalty = (mode + log_variance / 2) ** 2 / (2 * log_variance)
    log_peak = events * mode - hazard * modal_frailty - prior_penalty
    square_variance = np.einsum("qc,qc,qc->c", weight, square, square)
    covariance = np.einsum("qc,qc,qc->c", weight, excess, square)
    return LogLaplaceDerivatives(
        value=log_peak + np.log(total) - np.log1p(omega) / 2,
        by_hazard=-modal_frailty * (1 + mean_excess),
        by_hazard_twice=modal_frailty**2 * np.einsum("qc,qc,qc->c", weight, excess, excess),
        by_parameter=(mean_square - 0.5) / log_variance - 1 / 8,
        by_parameter_twice=(0.5 - 2 * mean_square + square_variance) / log_variance**2,
        by_hazard_and_parameter=-modal_frailty * covariance / log_variance,
    )


class Lognormal(Family):
    """log U ~ Normal(-log_variance / 2, log_variance), so that U has mean 1."""

    name = "lognormal"
    max_parameter = 40.0

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        derivatives = np.empty((len(LogLaplaceDerivatives._fields), len(hazard)))
        for chunk in chunks(len(hazard), 1024):
            derivatives[:, chunk] = _gauss_hermite(events[chunk], hazard[chunk], frailty_parameter)
        return LogLaplaceDerivatives(*derivatives)

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        log_variance = frailty_parameter

        def exact(count: int, hazard: Array) -> Array:
            mode, omega = _posterior_mode(np.full(len(hazard), count), hazard, log_variance)
            sd = np.sqrt(log_variance / (1 + omega))
            # The left tail falls at least as fast as the prior's, and as
            # exp(omega * from_mode / log_variance).
            left_reach = np.minimum(
                8 * np.sqrt(log_variance), 8 * sd + 32 * log_variance / (omega + 1e-300)
            )
            from_mode = np.linspace(-left_reach, 8 * sd, 401, axis=1)
            fall = omega[:, None] * (np.expm1(from_mode) - from_mode) + from_mode**2 / 2
            log_density = -fall / log_variance
            return tabulated_quantiles(
                mode[:, None] + from_mode, np.exp(log_density), probabilities
            )

        return interpolated_quantiles(exact, events, hazard, len(probabilities))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return rng.lognormal(-frailty_parameter / 2, np.sqrt(frailty_parameter), size)

    def log_density(self, frailty_parameter: float) -> LogDensity:
        log_variance = frailty_parameter
        constant = (
            -np.log(2 * np.pi * log_variance) / 2 - log_variance / 8,
            -1 / (2 * log_variance) - 1 / 8,
            1 / (2 * log_variance**2),
        )
        return LogDensity(constant, -0.5, lambda y: (y**2 / 2, y, np.ones_like(y)))

    def variance(self, frailty_parameter: float) -> float:
        return float(np.expm1(frailty_parameter)) if frailty_parameter < 700 else np.inf

    def from_variance(self, variance: float) -> float:
        return float(np.log1p(variance))

    def conventional_parameter(self, frailty_parameter: float) -> dict[str, float]:
        return {"log_variance": frailty_parameter}

    def kendall_tau(self, frailty_parameter: float) -> float:
        """Return E[((U1 - U2) / (U1 + U2))^2], a normal integral of tanh squared."""
        if frailty_parameter == np.inf:
            return 1.0
        z = np.arange(-9, 9, 0.01)
        contrast = np.tanh(z * np.sqrt(frailty_parameter / 2))
        return float(np.average(contrast**2, weights=np.exp(-(z**2) / 2)))
