"""The integral over correlated normal log frailties, by adaptive Gauss-Hermite quadrature.

A cluster's nodes are z = m + C x, where m is its mode, C the symmetric root of its posterior
covariance there, and x a product grid. A symmetric root treats all transitions alike. The gradient
is exactly that of the quadrature's value, movement of the nodes included, so Newton's method
converges however coarse the grid.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._frailty.transitions.integral import (
    NODES_AT_ONCE,
    Counts,
    FactorIntegral,
    FactorNodes,
    Moments,
    PosteriorMode,
)
from lpsfrailty._numerics import Array, chunks

GRID_SIZES = {1: 31, 2: 13, 3: 8, 4: 6, 5: 5}
"""The nodes along each axis, by the number of transitions. With fewer than 5, the Hessian of a
large cluster would be wrong."""


def product_rule(rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return every combination of some rules' nodes, as (nodes, rules), with its weight."""
    grids = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = reduce(np.multiply.outer, (weights for _, weights in rules))
    return np.stack(grids, axis=-1).reshape(-1, len(rules)), weights.ravel()


@cache
def normal_rule(size: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and weights of the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(size)
    return nodes, weights / weights.sum()


class _Grid(NamedTuple):
    """The points (1, x), their pairwise products, and their log weights over the normal density."""

    points: Array
    products: Array
    log_weights: Array


@cache
def _grid(sizes: tuple[int, ...]) -> _Grid:
    nodes, weights = product_rule([normal_rule(size) for size in sizes])
    points = np.column_stack([np.ones(len(nodes)), nodes])
    products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    return _Grid(points, products, np.log(weights) + np.sum(nodes**2, axis=1) / 2)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _placement(mode: PosteriorMode, root: Array) -> Array:
    """Return the matrices that turn (1, x) into (1, z)."""
    n_clusters, size = mode.factors.shape
    placement = np.zeros((n_clusters, size + 1, size + 1))
    placement[:, 0, 0], placement[:, 1:, 0], placement[:, 1:, 1:] = 1, mode.factors, root
    return placement


class NormalIntegral(FactorIntegral):
    """The integral over as many standard normal factors as there are transitions."""

    extra_nodes = 0
    """Further nodes along each axis, by which the accuracy can be checked."""

    def _log_density_derivatives(self, factors: Array) -> tuple[Array, Array]:
        return -factors, np.ones(1)

    def nodes(self, counts: Counts) -> FactorNodes:
        mode, size = self.mode(counts), len(self.slopes)
        values, vectors = np.linalg.eigh(mode.precision)
        root = (vectors / np.sqrt(values)[:, None]) @ _transposed(vectors)
        return self.nodes_along(counts, mode, root, (GRID_SIZES[size],) * size)

    def nodes_along(
        self, counts: Counts, mode: PosteriorMode, axes: Array, sizes: tuple[int, ...]
    ) -> FactorNodes:
        """Return the posterior with some numbers of nodes along roots of its covariance."""
        grid = _grid(sizes)
        factors = grid.points @ _transposed(_placement(mode, axes))
        log_weights = self.log_likelihood(counts, factors) - np.sum(factors**2, axis=2) / 2
        return FactorNodes(factors, special.softmax(log_weights + grid.log_weights, axis=1))

    def _moments(self, counts: Counts, mode: PosteriorMode) -> Moments:
        n_clusters, size = mode.factors.shape
        values, vectors = np.linalg.eigh(mode.precision)
        roots = np.sqrt(values)
        placement = _placement(mode, (vectors / roots[:, None]) @ _transposed(vectors))

        # The log integrand is a quadratic form in (1, x), less the sum of H U.
        log_frailties = self.loadings.matrix @ placement
        quadratic = _transposed(placement[:, 1:]) @ placement[:, 1:] / -2
        quadratic[:, 0] += (counts.events[:, None] @ log_frailties)[:, 0]
        expected = np.sum(counts.hazards * mode.frailties, axis=1)
        peak = quadratic[:, 0, 0] - expected
        quadratic[:, 0, 0] = expected

        rows, columns = np.triu_indices(size + 1)
        grid = _grid((GRID_SIZES[size] + self.extra_nodes,) * size)
        sums = np.empty((n_clusters, len(rows), size + 1, size + 1))
        for part in chunks(n_clusters, NODES_AT_ONCE // len(grid.points)):
            sums[part] = _grid_sums(
                grid, log_frailties[part], quadratic[part], counts.hazards[part]
            )
        total = sums[:, 0, 0, 0]
        means = placement[:, None] @ sums @ _transposed(placement / total[:, None, None])[:, None]
        pair = np.empty((size + 1, size + 1), dtype=np.intp)
        pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
        products = means[:, pair].transpose(0, 1, 3, 2, 4).reshape(n_clusters, (size + 1) ** 2, -1)
        log_integral = peak + np.log(total) - np.log(roots).sum(axis=1)
        movement = self._through_nodes(counts, mode, means[:, : size + 1], roots, vectors)
        return Moments(log_integral, products, None, *movement)

    def _through_nodes(
        self, counts: Counts, mode: PosteriorMode, means: Array, roots: Array, vectors: Array
    ) -> tuple[Array, Array]:
        """Return the derivatives in the hazards and the loadings that act through m and C.

        ``means`` has those of U_a z_i z_j. The posterior precision is I + L' diag(H U) L at the
        mode, with eigenvalues ``roots`` squared. For an exact integral all this would be 0.
        """
        events, hazards = counts
        slopes, centre = self.slopes, mode.factors
        expected = hazards * mode.frailties
        # The means of the log integrand's slope in z, times (1, z).
        residuals = events[:, :, None] * means[:, :1, 0] - hazards[:, :, None] * means[:, 1:, 0]
        slope = slopes.T @ residuals - means[:, 0, 1:]
        by_centre = slope[:, :, 0]
        spread = slope[:, :, 1:] - by_centre[:, :, None] * centre[:, None] + np.eye(len(slopes))
        by_root = _transposed(vectors) @ spread @ vectors * roots[:, None]
        across, down = roots[:, None], roots[:, :, None]
        by_precision = (by_root + _transposed(by_root)) / (-2 * across * down * (across + down))
        loaded = slopes @ (vectors @ by_precision @ _transposed(vectors))
        by_expected = np.sum(loaded * slopes, axis=2)
        # The mode moves so that the slope stays 0 there.
        by_centre = by_centre + (by_expected * expected) @ slopes
        moved = (vectors @ _transposed(by_centre[:, None] @ vectors / across**2))[:, :, 0]
        by_expected -= moved @ slopes.T
        by_offsets = (by_expected * expected)[:, :, None]
        by_slopes = 2 * expected[:, :, None] * loaded + by_offsets * centre[:, None]
        by_slopes += (events - expected)[:, :, None] * moved[:, None]
        return by_expected * mode.frailties, np.concatenate([by_offsets, by_slopes], axis=2)


def _grid_sums(grid: _Grid, log_frailties: Array, quadratic: Array, hazards: Array) -> Array:
    """Return the weighted sums of U_a U_b x_i x_j, as (clusters, pairs with a <= b, i, j)."""
    n_clusters, size, width = log_frailties.shape
    frailties = log_frailties.transpose(1, 0, 2).reshape(-1, width) @ grid.points.T
    frailties = np.exp(frailties, out=frailties).reshape(size, n_clusters, -1)
    log_weights = quadratic.reshape(n_clusters, -1) @ grid.products.T + grid.log_weights
    log_weights -= (hazards[:, None] @ frailties.transpose(1, 0, 2))[:, 0]
    weighted = np.empty((width * (width + 1) // 2, *log_weights.shape))
    # Far smaller weights would be denormal numbers, on which arithmetic is slow.
    np.exp(np.maximum(log_weights, -300, out=log_weights), out=weighted[0])
    np.multiply(weighted[0], frailties, out=weighted[1:width])
    first = width
    for k in range(size):
        np.multiply(weighted[1 + k], frailties[k:], out=weighted[first : first + size - k])
        first += size - k
    sums = weighted.reshape(-1, len(grid.points)) @ grid.products
    return np.asarray(sums.reshape(-1, n_clusters, width, width).swapaxes(0, 1))
