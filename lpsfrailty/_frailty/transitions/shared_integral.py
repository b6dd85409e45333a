"""The integral over one frailty U that acts on every transition, each with its own power.

The factor is z = log(U) / s, where s is the first loading and s^2 the family's parameter. As s
goes to 0 its density turns smoothly into the standard normal, while the other loadings may stay
as they are. The rule is the trapezoid's in t, where z - mode is in proportion to sinh(t), so that
the nodes spread out along a long tail.
"""

import numpy as np

from lpsfrailty._families import Family
from lpsfrailty._frailty.transitions.integral import (
    Counts,
    FactorIntegral,
    FactorNodes,
    Moments,
    PosteriorMode,
)
from lpsfrailty._frailty.transitions.loadings import LoadingDerivatives
from lpsfrailty._numerics import Array

_N_NODES = 64
_LOG_CUTOFF = 25.0
"""The fall from its peak at which the log integrand is cut."""
_REACHES = 4 * 2.0 ** np.arange(10)
"""The distances from the mode, in units of the grid's scale, at which it may be cut."""
_LEAST_SHAPE = 1e-5
"""The density's formulas lose their digits at a smaller s, and differ too little to matter."""


def _with_ones(values: Array) -> Array:
    return np.stack([np.ones_like(values), values], axis=-1)


class SharedIntegral(FactorIntegral):
    """The integral over the factor of a family whose density is known."""

    def __init__(self, loadings: LoadingDerivatives, family: Family) -> None:
        super().__init__(loadings)
        first = self.slopes[0, 0]
        self._shape = float(np.copysign(max(abs(first), _LEAST_SHAPE), first))
        density = family.log_density(self._shape**2)
        assert density is not None
        self._density = density

    def _kernel(self, factor: Array) -> tuple[Array, Array, Array]:
        return self._density.kernel(np.clip(self._shape * factor, -600, 300))

    def _log_density_derivatives(self, factors: Array) -> tuple[Array, Array]:
        _, slope, curvature = self._kernel(factors)
        return self._density.tilt * self._shape - slope / self._shape, curvature + 1e-12

    def _log_integrand(self, counts: Counts, factor: Array) -> Array:
        shape, (constant, tilt, _) = self._shape, self._density
        log_density = tilt * shape * factor - self._kernel(factor)[0] / shape**2
        log_density += constant[0] + np.log(abs(shape))
        return np.asarray(log_density + self.log_likelihood(counts, _with_ones(factor)))

    def _by_shape(self, factor: Array) -> tuple[Array, Array]:
        """Return the log density's first two derivatives in s."""
        shape, ((_, slope, curvature), tilt, _) = self._shape, self._density
        kernel, kernel_slope, kernel_curvature = self._kernel(factor)
        scaled, moment = kernel / shape**2, factor * kernel_slope / shape
        first = 2 * shape * slope + tilt * factor + (1 + 2 * scaled - moment) / shape
        second = (4 * moment - 6 * scaled - factor**2 * kernel_curvature - 1) / shape**2
        return first, second + 2 * slope + 4 * shape**2 * curvature

    def density_scores(self, factors: Array) -> Array:
        by_shape = self._by_shape(factors[..., 1])[0]
        return np.asarray(by_shape[..., None] * self.loadings.first[:, 0, 1])

    def _posterior(self, counts: Counts, mode: PosteriorMode) -> tuple[Array, Array, Array]:
        """Return the nodes and their weights, as (clusters, nodes), and the log integrals."""
        steepness = np.maximum(np.sqrt(mode.precision[:, 0]), np.abs(self.slopes).max())
        centre, scale = mode.factors, 2 / steepness
        heights = self._log_integrand(counts, centre + scale * np.r_[0, -_REACHES, _REACHES])
        peak = heights[:, :1]
        inside = (heights[:, 1:] > peak - _LOG_CUTOFF).reshape(len(peak), 2, -1)[:, :, :-1]
        below, above = np.arcsinh(_REACHES)[inside.sum(axis=2).T, None]
        step = (below + above) / (_N_NODES - 1)
        t = step * np.arange(_N_NODES) - below
        factor = centre + scale * np.sinh(t)
        fall = np.maximum(self._log_integrand(counts, factor) - peak, -700)
        weights = np.exp(fall) * np.cosh(t)
        total = weights.sum(axis=1, keepdims=True)
        # A node of no weight may lie so far out that the square of its frailty overflows.
        factor = np.where(fall > -4 * _LOG_CUTOFF, factor, centre)
        return factor, weights / total, (peak + np.log(total * step * scale))[:, 0]

    def nodes(self, counts: Counts) -> FactorNodes:
        factor, weights, _ = self._posterior(counts, self.mode(counts))
        return FactorNodes(_with_ones(factor), weights)

    def _moments(self, counts: Counts, mode: PosteriorMode) -> Moments:
        factor, weights, log_integral = self._posterior(counts, mode)
        by_shape, by_shape_twice = self._by_shape(factor)
        functions = np.empty((2 * len(self.slopes) + 3, *factor.shape))
        functions[0], functions[-1] = 1, by_shape
        functions[2:-1:2] = np.exp(np.minimum(self.slopes[:, :, None] * factor, 100))
        functions[1:-1:2] = functions[:-1:2] * factor
        products = (functions * weights).transpose(1, 0, 2) @ functions.transpose(1, 2, 0)
        return Moments(log_integral, products, np.sum(weights * by_shape_twice, axis=1))
