"""The integral over a cluster's factors z, where the log frailties are b = c + L z.

With d events and a cumulative hazard H in each transition, a cluster contributes the mean of
exp(sum of d b - H exp(b)). Every score of that integrand is a linear combination of the products
of (1, U_1, ..., U_K) with (1, z), where U = exp(b). So by Louis's identity, the posterior second
moments of those products give the whole gradient and Hessian. Subclasses place the nodes.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.frailty_model import ClusterTerms
from lpsfrailty._frailty.transitions.loadings import LoadingDerivatives
from lpsfrailty._numerics import Array, chunks

NODES_AT_ONCE = 1 << 14
"""The number of nodes, over all clusters, that stay in the processor's cache."""
_CLUSTERS_AT_ONCE = 1024
_LONGEST_STEP = 2.0
"""The most that one step of the search for a mode may change a log frailty."""


class Counts(NamedTuple):
    """The ``events`` and cumulative ``hazards`` of some clusters, as (clusters, transitions)."""

    events: Array
    hazards: Array

    def take(self, chosen: Array | slice) -> "Counts":
        """Select clusters."""
        return Counts(self.events[chosen], self.hazards[chosen])


class PosteriorMode(NamedTuple):
    """Each cluster's most likely ``factors``, with its ``frailties`` and ``precision`` there."""

    factors: Array
    frailties: Array
    precision: Array


class FactorNodes(NamedTuple):
    """Values of (1, z), as (clusters, nodes, 1 + factors), with weights that sum to 1."""

    factors: Array
    weights: Array


class Moments(NamedTuple):
    """The log integrals, and the posterior means of the pairwise products of some functions.

    The functions are U_a z_i in that order, with U_0 = z_0 = 1. If the density of z has a shape,
    its score in that shape comes last, and ``by_shape_twice`` is the mean of its own derivative.
    ``by_hazards`` and ``by_loadings`` add what the movement of the nodes does to the gradient.
    """

    log_integral: Array
    products: Array
    by_shape_twice: Array | None = None
    by_hazards: Array | float = 0.0
    by_loadings: Array | float = 0.0


class FactorIntegral(ABC):
    """The integral at one value of the loadings."""

    def __init__(self, loadings: LoadingDerivatives) -> None:
        self.loadings = loadings
        self.offsets, self.slopes = loadings.matrix[:, 0], loadings.matrix[:, 1:]

    @abstractmethod
    def _log_density_derivatives(self, factors: Array) -> tuple[Array, Array]:
        """Return the slope of the log density in each factor, and minus its second derivative."""

    @abstractmethod
    def _moments(self, counts: Counts, mode: PosteriorMode) -> Moments:
        """Return the moments of a few clusters."""

    @abstractmethod
    def nodes(self, counts: Counts) -> FactorNodes:
        """Return the posterior of each of a few clusters."""

    def density_scores(self, factors: Array) -> Array | float:
        """Return the derivatives of the log density of (1, z) in the scalars, on a last axis."""
        return 0.0

    def mode(self, counts: Counts) -> PosteriorMode:
        """Find the modes by Newton's method, from a regression on the crude log frailties."""
        events, hazards = counts
        slopes, size = self.slopes, self.slopes.shape[1]
        squares = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)

        def precision_at(expected: Array, curvature: Array) -> Array:
            total = expected @ squares
            total[:, :: size + 1] += curvature
            return np.asarray(total.reshape(-1, size, size))

        def solve(precision: Array, values: Array) -> Array:
            if size == 1:
                return np.asarray(values / precision[:, 0])
            return np.asarray(np.linalg.solve(precision, values[:, :, None])[:, :, 0])

        weight = events + 0.5
        crude = np.log(weight / (hazards + 0.5)) - self.offsets
        factors = solve(precision_at(weight, np.ones(1)), (weight * crude) @ slopes)
        for _ in range(100):
            frailties = np.exp(self.offsets + factors @ slopes.T)
            slope, curvature = self._log_density_derivatives(factors)
            precision = precision_at(hazards * frailties, curvature)
            slope = slope + (events - hazards * frailties) @ slopes
            step = solve(precision, slope)
            if not (step * slope).max() > 1e-13:
                break
            longest = np.abs(step @ slopes.T).max(axis=1, keepdims=True)
            factors = factors + step / np.maximum(longest / _LONGEST_STEP, 1)
        return PosteriorMode(factors, frailties, precision)

    def log_likelihood(self, counts: Counts, factors: Array) -> Array:
        """Return the log-likelihood of each cluster at (clusters, nodes, 1 + factors)."""
        log_frailties = np.minimum(factors @ self.loadings.matrix.T, 300)
        linear = log_frailties @ counts.events[:, :, None]
        return np.asarray((linear - np.exp(log_frailties) @ counts.hazards[:, :, None])[:, :, 0])

    def terms(self, counts: Counts) -> ClusterTerms:
        """Return the log integrals, with derivatives in the hazards, the scalars and a last 0.

        They are NaN where the hazards or the loadings overflow.
        """
        n_clusters, size = len(counts.events), len(self.slopes) + len(self.loadings.first) + 1
        value, gradient = np.empty(n_clusters), np.zeros((size, n_clusters))
        hessian = np.zeros((size, size, n_clusters))
        for part in chunks(n_clusters, _CLUSTERS_AT_ONCE):
            some = counts.take(part)
            try:
                moments = self._moments(some, self.mode(some))
            except np.linalg.LinAlgError:
                value[part] = np.nan
                continue
            first, second = self._derivatives(some, moments)
            value[part], gradient[:-1, part] = moments.log_integral, first.T
            hessian[:-1, :-1, part] = second.transpose(1, 2, 0)
        return ClusterTerms(value, gradient, hessian)

    def _derivatives(self, counts: Counts, moments: Moments) -> tuple[Array, Array]:
        events, hazards = counts
        _, first, second = self.loadings
        n_scalars, n_hazards, width = first.shape
        n_clusters, n_functions = moments.products.shape[:2]
        with_frailty = slice(width, (n_hazards + 1) * width)
        means = moments.products[:, 0]

        # The scores in the hazards and the scalars, as combinations of the functions.
        scores = np.zeros((n_clusters, n_hazards + n_scalars, n_functions))
        scores[:, range(n_hazards), range(width, with_frailty.stop, width)] = -1
        scores[:, n_hazards:, :width] = np.tensordot(events, first, (1, 1))
        scores[:, n_hazards:, with_frailty] = (
            -first.reshape(n_scalars, -1) * hazards.repeat(width, axis=1)[:, None]
        )
        if moments.by_shape_twice is not None:
            scores[:, n_hazards:, -1] = first[:, 0, 1]
        covariance = moments.products - means[:, :, None] * means[:, None]
        hessian = scores @ covariance @ scores.transpose(0, 2, 1)

        # To the scores' covariance, add the mean of the log integrand's own Hessian.
        tilted = means[:, with_frailty].reshape(n_clusters, n_hazards, width)
        by_loadings = events[:, :, None] * means[:, None, :width] - hazards[:, :, None] * tilted
        by_loadings += moments.by_loadings
        cross = (tilted.transpose(1, 0, 2) @ first.transpose(1, 2, 0)).transpose(1, 0, 2)
        hessian[:, :n_hazards, n_hazards:] -= cross
        hessian[:, n_hazards:, :n_hazards] -= cross.transpose(0, 2, 1)
        squares = moments.products[:, with_frailty, :width].reshape(n_clusters, n_hazards, -1)
        pairs = np.einsum("pki,qkj->kijpq", first, first).reshape(-1, n_scalars**2)
        own = -(hazards[:, :, None] * squares).reshape(n_clusters, -1) @ pairs
        if moments.by_shape_twice is not None:
            by_loadings[:, 0, 1] += means[:, -1]
            own += np.outer(moments.by_shape_twice, np.outer(first[:, 0, 1], first[:, 0, 1]))
        by_entries = by_loadings.reshape(n_clusters, -1)
        own += by_entries @ second.reshape(n_scalars**2, -1).T
        hessian[:, n_hazards:, n_hazards:] += own.reshape(n_clusters, n_scalars, n_scalars)
        by_scalars = by_entries @ first.reshape(n_scalars, -1).T
        return np.hstack([moments.by_hazards - tilted[:, :, 0], by_scalars]), hessian
