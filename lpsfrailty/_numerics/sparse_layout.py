"""Where the entries of sparse symmetric matrices over the random effects are stored.

A matrix is one flat array. For each front, as ``elimination`` finds them, it holds a dense panel:
a row for each of the front's effects, and a column for each of those and of its boundary. Fronts
of one level and of similar size are padded with zeros, so that NumPy can treat them as one stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.elimination import (
    MAX_ENTRIES,
    STACK_COST,
    Fronts,
    TooLinkedError,
    connected_sets,
    find_fronts,
    front_cost,
    membership,
)

_TINY_FRONT, _MANY_FRONTS = 4, 200
_LARGE_FRONT = 16
_PAIRS_AT_ONCE = 1 << 20


@dataclass
class Stack:
    """Some fronts of one shape. Padding points one past the last effect, entry or prior value.

    Attributes
    ----------
    own, boundary : Array
        The effects of each front, and of its boundary, as (fronts, effects).
    start : int
        The position of its first entry in a matrix.
    independent : bool
        Whether the fronts are large and their prior covariance is diagonal.
    prior : Array
        The position among the prior's values of each front's entries, or of its diagonal alone if
        it is ``independent``.
    boundary_pairs : Array
        The position in a matrix of each pair of effects in each boundary.
    """

    own: Array
    boundary: Array
    start: int
    independent: bool
    prior: Array
    boundary_pairs: Array

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of fronts, and of rows and columns in a panel."""
        return len(self.own), self.own.shape[1], self.own.shape[1] + self.boundary.shape[1]

    @cached_property
    def is_interleaved(self) -> bool:
        """Whether there are many tiny panels, which are stored entry by entry across the fronts."""
        return self.shape[0] >= _MANY_FRONTS and self.shape[2] <= _TINY_FRONT

    def panels(self, matrix: Array) -> Array:
        """Return a view of the stack's panels in a matrix, or in each column of several."""
        count, height, width = self.shape
        entries = matrix[self.start : self.start + count * height * width]
        if self.is_interleaved:
            return entries.reshape(height, width, count).transpose(2, 0, 1)
        return entries.reshape(count, height, width, *matrix.shape[1:])

    def prior_blocks(self, values: Array) -> Array:
        """Return each front's entries of the prior's padded ``values``, or of several columns."""
        if self.is_interleaved:
            return values[self._interleaved_prior].transpose(2, 0, 1)
        return values.take(self.prior, axis=0)

    @cached_property
    def _interleaved_prior(self) -> Array:
        return self.prior.transpose(1, 2, 0).copy()

    @cached_property
    def boundary_sums(self) -> tuple[Array, Any]:
        """The distinct effects in the boundaries, and the sparse matrix that sums over each."""
        effects, which = np.unique(self.boundary.ravel(), return_inverse=True)
        return effects, sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))


class SparseLayout:
    """The layout of the information and the posterior covariance of some normal effects.

    The prior covariance has values at the pairs (``first``, ``second``), with both triangles
    listed. Each row of the sparse matrix ``links`` has positive entries at effects that the data
    link. A matrix has ``size`` entries, of which the last is padding. One entry serves for both
    (i, j) and (j, i) if they lie in different fronts.
    """

    def __init__(self, first: Array, second: Array, links: Any) -> None:
        self.first, self.second, self.n_effects = first, second, links.shape[1]
        block = connected_sets(sparse.coo_array((np.ones(len(first)), (first, second))))
        fronts = find_fronts(block, links)
        self.linked_set = fronts.linked_set
        self.has_boundaries = bool(fronts.boundary.nnz)
        self._front, self._level = fronts.of_effect, fronts.level[fronts.of_effect]
        self._column = _ranks_within(self._front)
        self._row_start, self._stride = np.empty((2, self.n_effects), dtype=np.intp)
        self._height = np.empty(len(fronts.level), dtype=np.intp)
        self._boundary_starts = fronts.boundary.indptr
        owner = np.repeat(np.arange(len(fronts.level)), np.diff(fronts.boundary.indptr))
        self._boundary_keys = np.append(owner * self.n_effects + fronts.boundary.indices, 2**62)
        self.size = 0
        is_correlated = np.bincount(self._front, np.bincount(block)[block] > 1) > 0
        self.stacks = [
            self._new_stack(fronts, chosen, independent)
            for chosen, independent in _similar_fronts(fronts, is_correlated)
        ]
        self.size += 1
        for stack in self.stacks if self.has_boundaries else ():
            stack.boundary_pairs = self._pair_positions(stack.boundary)

    def _new_stack(self, fronts: Fronts, chosen: Array, independent: bool) -> Stack:
        """Lay out the ``chosen`` fronts after those so far."""
        place = np.full(len(fronts.level), -1)
        place[chosen] = np.arange(len(chosen))
        members = np.flatnonzero(place[self._front] >= 0)
        front, row = place[self._front[members]], self._column[members]
        count, height = len(chosen), int(row.max()) + 1
        own = np.full((count, height), self.n_effects)
        own[front, row] = members
        later = sparse.coo_array(fronts.boundary[chosen])
        column = _ranks_within(later.row)
        boundary = np.full((count, column.max(initial=-1) + 1), self.n_effects)
        boundary[later.row, column] = later.col

        pairs = np.flatnonzero(place[self._front[self.first]] >= 0)
        first, second = self.first[pairs], self.second[pairs]
        where = place[self._front[first]], self._column[first], self._column[second]
        prior = np.full(own.shape if independent else (*own.shape, height), len(self.first))
        prior[where[: prior.ndim]] = pairs

        stack = Stack(own, boundary, self.size, independent, prior, np.zeros((count, 0, 0), int))
        width = stack.shape[2]
        offset = (
            row * width * count + front if stack.is_interleaved else (front * height + row) * width
        )
        self._row_start[members] = self.size + offset
        self._stride[members] = count if stack.is_interleaved else 1
        self._height[chosen] = height
        self.size += count * height * width
        return stack

    def _pair_positions(self, boundary: Array) -> Array:
        count, width = boundary.shape
        positions = np.full((count * width, width), self.size - 1, dtype=np.int32)
        for part in chunks(count * width, _PAIRS_AT_ONCE // max(width, 1)):
            second = boundary[np.arange(part.start, part.stop) // width]
            first = np.broadcast_to(boundary.ravel()[part, None], second.shape)
            real = np.maximum(first, second) < self.n_effects
            positions[part][real] = self.position(first[real], second[real])
        return positions.reshape(count, width, width)

    def position(self, first: Array, second: Array) -> Array:
        """Return the positions of the entries (first, second); that of the padding if not kept."""
        first, second = np.broadcast_arrays(first, second)
        positions = self._row_start[first] + self._column[second] * self._stride[first]
        apart = self._front[first] != self._front[second]
        first, second = first[apart], second[apart]
        in_order = self._level[first] < self._level[second]
        early, late = np.where(in_order, first, second), np.where(in_order, second, first)
        front = self._front[early]
        keys = front.astype(np.int64) * self.n_effects + late
        found = np.searchsorted(self._boundary_keys, keys)
        column = self._height[front] + found - self._boundary_starts[front]
        positions[apart] = np.where(
            self._boundary_keys[found] == keys,
            self._row_start[early] + column * self._stride[early],
            self.size - 1,
        )
        return np.asarray(positions)

    @cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds that a factorisation takes."""
        return sum(
            STACK_COST + count * float(front_cost(height, width - height, stack.independent))
            for stack in self.stacks
            for count, height, width in [stack.shape]
        )

    def prior_times(self, prior: Array, vector: Array) -> Array:
        """Return the prior covariance times a vector; a column for each column of its values."""
        if prior.ndim == 1:
            return np.bincount(self.first, prior * vector[self.second])
        return np.asarray(self._summing_rows @ (prior * vector[self.second, None]))

    @cached_property
    def _summing_rows(self) -> Any:
        return sparse.csr_array(membership(self.first).T)


def _ranks_within(labels: Array) -> Array:
    """Number the items of each label from 0, in their order."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    ranks = np.empty(len(labels), dtype=np.intp)
    ranks[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[labels[order]]
    return ranks


def _similar_fronts(fronts: Fronts, is_correlated: Array) -> Iterator[tuple[Array, bool]]:
    """Yield the fronts of each stack, level by level, and whether the stack is ``independent``.

    Fronts of different sizes share a stack while their padding costs less than another stack.
    """
    own, later = np.bincount(fronts.of_effect), np.diff(fronts.boundary.indptr).astype(np.int64)
    independent = ~is_correlated & (own >= _LARGE_FRONT)
    shapes = own * (later.max() + 1) + later
    for kind, where in groups_of(2 * fronts.level + independent):
        numbers, is_independent = np.arange(len(own))[where], bool(kind % 2)
        taken: list[Array] = []
        height, width, count, needed = 0, 0, 0, 0.0
        for _, alike in groups_of(shapes[numbers]):
            added = numbers[alike]
            size = int(own[added[0]]), int(later[added[0]])
            cost = len(added) * front_cost(*size, is_independent)
            padded = front_cost(max(height, size[0]), max(width, size[1]), is_independent)
            if taken and (count + len(added)) * padded > 1.1 * (needed + cost) + 2 * STACK_COST:
                yield np.concatenate(taken), is_independent
                taken, height, width, count, needed = [], 0, 0, 0, 0.0
            taken.append(added)
            height, width = max(height, size[0]), max(width, size[1])
            count, needed = count + len(added), needed + cost
        yield np.concatenate(taken), is_independent


def pairs_within_rows(left: Any, right: Any) -> tuple[Array, Array, Array]:
    """Pair each entry of a sparse matrix with each in the same row of another.

    Return the pairs' rows, and their places among the entries of the two matrices.
    """
    row = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    repeats = np.diff(right.indptr)[row]
    first = np.repeat(np.arange(len(row)), repeats)
    shift = right.indptr[row] - np.cumsum(repeats) + repeats
    return row[first], first, np.arange(len(first)) + shift[first]


class SparsePattern:
    """The pattern of a sparse (rows, effects) matrix X, each of whose rows is a link in a layout.

    Entry k is at (``row[k]``, ``effect[k]``), sorted by row. The methods take the entries' values.
    """

    def __init__(self, layout: SparseLayout, row: Array, effect: Array) -> None:
        self.row = row
        self.effect = effect
        self._layout = layout
        counts = np.bincount(row)
        self._starts = np.append(0, np.cumsum(counts))
        self.shape = height, width = len(counts), layout.n_effects
        self._n_pairs = int(counts @ counts)
        dense_is_cheaper = height * width**2 < 200 * self._n_pairs and height * width <= MAX_ENTRIES
        self._dense = dense_is_cheaper and layout.stacks[0].shape == (1, width, width)

    def _list_pairs(self) -> tuple[Array, Array, Array]:
        """Return every pair of entries that share a row, and its position in the layout."""
        if self._n_pairs > MAX_ENTRIES:
            raise TooLinkedError(f"the rows link {self._n_pairs:,} pairs of effects")
        pattern = self.matrix(np.ones(len(self.row)))
        _, first, second = pairs_within_rows(pattern, pattern)
        return first, second, self._layout.position(self.effect[first], self.effect[second])

    _pairs = cached_property(_list_pairs)

    def matrix(self, values: Array) -> Any:
        """Return X with these entries."""
        return sparse.csr_array((values, self.effect, self._starts), shape=self.shape)

    def outer_products(self, values: Array) -> Any:
        """Return the sparse matrix whose rows are the outer products of X's, in the layout."""
        first, second, positions = self._list_pairs()
        starts = np.append(0, np.cumsum(np.diff(self._starts) ** 2))
        shape = self.shape[0], self._layout.size
        products = sparse.csr_array((values[first] * values[second], positions, starts), shape)
        products.eliminate_zeros()
        return products

    def gram(self, values: Array, weights: Array) -> Array:
        """Return X' diag(weights) X. An entry that serves for two has their sum."""
        if self._dense:
            matrix = self._as_dense(values)
            return np.append((matrix.T * weights) @ matrix, 0)
        first, second, positions = self._pairs
        products = (values * weights[self.row])[first] * values[second]
        return np.bincount(positions, products, self._layout.size)

    def times(self, values: Array, matrix: Array) -> Array:
        """Return the entries, in the pattern of X, of X times a symmetric matrix."""
        if self._dense:
            product = self._as_dense(values) @ matrix[:-1].reshape(self.shape[1], -1)
            return np.asarray(product[self.row, self.effect])
        first, second, positions = self._pairs
        return np.bincount(first, matrix[positions] * values[second])

    def _as_dense(self, values: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.effect] = values
        return matrix
