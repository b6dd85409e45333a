"""The posterior of many normal effects, by a sparse factorisation.

With a prior covariance C and an information G, the posterior covariance is S = (I + C G)^-1 C.
C may be singular, so it is never inverted. The fronts are integrated out in turn. Given its
boundary, a front's effects are normal about a regression on it, and integrating them out takes some
information from the boundary. Going back through the fronts then gives the entries of S that the
layout keeps (Takahashi's recursion), and those are all that a likelihood and its gradient need.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.sparse_layout import SparseLayout, Stack, pairs_within_rows
from lpsfrailty._progress import tick

_LEAST_VARIANCE = 1e-60
"""Stands for a prior variance of 0, where a ratio to that variance is needed."""
_VALUES_AT_ONCE = 1 << 21
_DIFFERENCE = 1e-5
"""The step of a finite difference along a change of the prior."""


class _GivenBoundary(NamedTuple):
    """A stack of fronts given their boundaries, about which the mean is minus ``regression``.

    ``information`` is what the earlier fronts have left of their panels of G.
    """

    information: Array
    covariance: Array
    regression: Array
    log_determinant: Callable[[], float]


class NormalPosterior:
    """The factorisation for the ``prior``'s values and an ``information`` in a ``layout``.

    An entry of the information that serves for both (i, j) and (j, i) has their sum.
    """

    def __init__(self, layout: SparseLayout, prior: Array, information: Array) -> None:
        self.layout, self.prior, self._information = layout, prior, information
        self._padded_prior = np.append(prior, 0)
        remaining = information.copy() if layout.has_boundaries else information
        self._fronts: list[_GivenBoundary] = []
        for stack in layout.stacks:
            tick()
            panels, height = stack.panels(remaining), stack.shape[1]
            invert = _independent_covariance if stack.independent else _general_covariance
            covariance, log_determinant = invert(
                stack.prior_blocks(self._padded_prior), panels[..., :height]
            )
            regression = side = panels[..., height:]
            if stack.boundary.size:
                side /= 2
                regression = _product(covariance, side)
                taken = _product(_transposed(side), regression)
                np.subtract.at(remaining, stack.boundary_pairs.ravel(), taken.ravel())
            self._fronts.append(_GivenBoundary(panels, covariance, regression, log_determinant))

    def with_prior(self, prior: Array) -> "NormalPosterior":
        """Return the posterior from the same information and another prior."""
        return NormalPosterior(self.layout, prior, self._information)

    def _in_order(self, step: int = 1) -> Iterator[tuple[Stack, _GivenBoundary]]:
        return zip(self.layout.stacks[::step], self._fronts[::step], strict=True)

    @property
    def log_determinant(self) -> float:
        """The log determinant of I + C G."""
        return sum(fronts.log_determinant() for fronts in self._fronts)

    def times(self, vectors: Array) -> Array:
        """Return S times a vector, or times an (effects, columns) array."""
        found = np.zeros((len(vectors) + 1, vectors.size // len(vectors)))
        found[:-1] = vectors.reshape(len(vectors), -1)
        for stack, fronts in self._in_order():
            own = found.take(stack.own, axis=0)
            if stack.boundary.size:
                effects, summing = stack.boundary_sums
                passed = _product(_transposed(fronts.regression), own)
                found[effects] -= summing @ passed.reshape(-1, found.shape[1])
            found[stack.own] = _product(fronts.covariance, own)
        for stack, fronts in self._in_order(-1):
            if stack.boundary.size:
                found[stack.own] -= fronts.regression @ found.take(stack.boundary, axis=0)
        return found[:-1].reshape(vectors.shape)

    @cached_property
    def covariance(self) -> Array:
        """The entries of S that the layout keeps."""
        covariance = np.zeros(self.layout.size)
        for stack, fronts in self._in_order(-1):
            panels, height = stack.panels(covariance), stack.shape[1]
            panels[..., :height] = fronts.covariance
            if stack.boundary.size:
                tick()
                side = fronts.regression @ covariance.take(stack.boundary_pairs)
                panels[..., height:] = -side
                panels[..., :height] += side @ _transposed(fronts.regression)
        return covariance

    @cached_property
    def precision(self) -> Array:
        """The precision of the effects as the data estimate them, G - G S G, at the prior's pairs.

        It is the derivative of the log determinant in C.
        """
        precision = np.empty(len(self._padded_prior))
        for stack, fronts in self._in_order():
            if stack.independent:  # C times the precision is S G
                products = np.einsum(
                    "fij,fij->fi", stack.panels(self.covariance), fronts.information
                )
                variances = np.maximum(stack.prior_blocks(self._padded_prior), _LEAST_VARIANCE)
                precision[stack.prior] = products / variances
                continue
            own, side = np.split(fronts.information, [stack.shape[1]], axis=-1)
            found = own - _product(_product(own, fronts.covariance), own)
            if stack.boundary.size:
                side = side - _product(own, fronts.regression)
                found -= side @ self.covariance.take(stack.boundary_pairs) @ _transposed(side)
            precision[stack.prior] = found
        return precision[:-1]

    def slopes(self, directions: Array) -> tuple[Array, Array]:
        """Return the derivatives of ``covariance`` and ``precision`` along changes of the prior.

        Each column of ``directions`` is one change D. With B = I - S G, the derivatives are B D B'
        and -(G B) D (G B)'. Where those would need entries that are not kept, they are differences.
        """
        layout, count = self.layout, directions.shape[1]
        of_covariance = np.zeros((layout.size, count))
        of_precision = np.empty((len(directions) + 1, count))
        if layout.has_boundaries or any(stack.independent for stack in layout.stacks):
            for k in range(count):
                moved = self.with_prior(self.prior + _DIFFERENCE * directions[:, k])
                of_covariance[:, k] = (moved.covariance - self.covariance) / _DIFFERENCE
                of_precision[:-1, k] = (moved.precision - self.precision) / _DIFFERENCE
            return of_covariance, of_precision[:-1]
        padded = np.vstack([directions, np.zeros(count)])
        for stack, shrinkage, precision in self._shrinkages:
            for columns in range(count) if stack.is_interleaved else [slice(None)]:
                change = stack.prior_blocks(padded[:, columns])
                stack.panels(of_covariance[:, columns])[:] = _between(shrinkage, change)
                of_precision[stack.prior, columns] = -_between(precision, change)
        return of_covariance, of_precision[:-1]

    @cached_property
    def _shrinkages(self) -> list[tuple[Stack, Array, Array]]:
        """Each stack, with its B and G B."""
        found = []
        for stack, fronts in self._in_order():
            shrinkage = -_product(fronts.covariance, fronts.information)
            np.einsum("...ii->...i", shrinkage)[:] += 1
            found.append((stack, shrinkage, _product(fronts.information, shrinkage)))
        return found

    def covariances(self, left: Any, right: Any) -> Array:
        """Return the covariance of each sum of effects in a sparse matrix with that in another.

        It comes from the entries that are kept, unless a row needs others or very many.
        """
        layout, left, right = self.layout, sparse.csr_array(left), sparse.csr_array(right)
        n_pairs = np.diff(left.indptr).astype(np.int64) * np.diff(right.indptr)
        needs_solving = n_pairs > max(layout.size // 50, 100)
        found, listed = np.zeros(left.shape[0]), np.flatnonzero(~needs_solving)
        for part in chunks(len(listed), _VALUES_AT_ONCE // int(n_pairs[listed].max(initial=1))):
            rows = listed[part]
            one, other = left[rows], right[rows]
            row, j, k = pairs_within_rows(one, other)
            first, second = one.indices[j], other.indices[k]
            weights, positions = one.data[j] * other.data[k], layout.position(first, second)
            found[rows] = np.bincount(row, weights * self.covariance[positions], len(rows))
            is_linked = layout.linked_set[first] == layout.linked_set[second]
            needs_solving[
                rows[row[is_linked & (positions == layout.size - 1) & (weights != 0)]]
            ] = 1
        solved = np.flatnonzero(needs_solving)
        for part in chunks(len(solved), _VALUES_AT_ONCE // layout.n_effects):
            rows = solved[part]
            products = left[rows].multiply(self.times(right[rows].T.toarray()).T)
            found[rows] = np.asarray(products.sum(axis=1)).ravel()
        return found

    def draws(self, effects: Array, n_draws: int, rng: np.random.Generator) -> Array:
        """Draw the deviations of some effects from their means, as (effects, draws).

        Only their fronts are drawn, and those that these depend on, each given its boundary.
        """
        is_needed, chosen = np.zeros(self.layout.n_effects + 1, dtype=bool), []
        is_needed[effects] = True
        for stack in self.layout.stacks:
            is_needed[-1] = False
            chosen.append(is_needed[stack.own].any(axis=1))
            is_needed[stack.own[chosen[-1]]] = is_needed[stack.boundary[chosen[-1]]] = True
        is_needed[-1] = True
        place = np.cumsum(is_needed) - 1
        found = np.zeros((place[-1] + 1, n_draws))
        for (stack, fronts), which in zip(self._in_order(-1), chosen[::-1], strict=True):
            tick()
            values, vectors = np.linalg.eigh(fronts.covariance[which])
            root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ _transposed(vectors)
            mean = -fronts.regression[which] @ found[place[stack.boundary[which]]]
            found[place[stack.own[which]]] = mean + root @ rng.standard_normal(mean.shape)
        return found[place[effects]]


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _is_interleaved(matrices: Array) -> bool:
    return matrices.strides[-3] == matrices.itemsize and matrices.shape[-3] > 1


def _product(left: Array, right: Array) -> Array:
    """Multiply two stacks of matrices; tiny ones entry by entry, across the stack."""
    if left.shape[-1] == 1:
        return left * right
    if _is_interleaved(left) and (_is_interleaved(right) or right.shape[-1] == 1):
        return np.asarray(np.einsum("...ij,...jk->...ik", left, right))
    return (np.ascontiguousarray(left) if _is_interleaved(left) else left) @ right


def _between(outer: Array, inner: Array) -> Array:
    """Return B M B' for stacks of matrices B and M, where M may have a further last axis."""
    if inner.ndim == 3:
        return _product(_product(outer, inner), _transposed(outer))
    half = (outer @ inner.reshape(*inner.shape[:2], -1)).reshape(inner.shape)
    return np.asarray(outer[:, None] @ half)


def _general_covariance(prior: Array, information: Array) -> tuple[Array, Callable[[], float]]:
    """Return (I + C G)^-1 C for stacks of C and G, and a function for the log determinant."""
    shifted = _product(prior, information)
    np.einsum("...ii->...i", shifted)[:] += 1
    if _is_interleaved(shifted) or shifted.shape[1] == 1:
        covariance, pivots = _gauss_jordan(shifted, prior)
        if pivots.min() > 0.5:  # they are usually above 1, and then need no exchange of rows
            return covariance, lambda: float(np.log(pivots).sum())

    def log_determinant() -> float:
        sign, log_modulus = np.linalg.slogdet(shifted)
        return float((log_modulus + np.log(sign)).sum())

    return np.linalg.solve(shifted, prior), log_determinant


def _gauss_jordan(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve many tiny systems at once, and return the pivots too."""
    size = matrices.shape[1]
    rows = np.concatenate([np.moveaxis(matrices, 0, -1), np.moveaxis(right, 0, -1)], axis=1)
    for k in range(size):
        rows[k, k + 1 :] /= rows[k, k]
        for other in (*range(k), *range(k + 1, size)):
            rows[other, k + 1 :] -= rows[other, k] * rows[k, k + 1 :]
    return np.moveaxis(rows[:, size:], -1, 0), rows[:, :size].diagonal()


def _independent_covariance(
    variances: Array, information: Array
) -> tuple[Array, Callable[[], float]]:
    """Return the same for a diagonal C = D^2, as D (I + D G D)^-1 D by Cholesky's method."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    scale = np.sqrt(variances)[:, :, None] * np.sqrt(variances)[:, None]
    covariance, log_determinant = information * scale, 0.0
    np.einsum("...ii->...i", covariance)[:] += 1
    for matrix in covariance:
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:  # far from a mode, a heavy-tailed frailty can give negative information
            return _general_covariance(variances[:, :, None] * np.eye(len(matrix)), information)
        log_determinant += 2 * float(np.log(factor.diagonal()).sum())
        triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        matrix[:] = triangle + triangle.T
    np.einsum("...ii->...i", covariance)[:] /= 2
    covariance *= scale
    return covariance, lambda: log_determinant
