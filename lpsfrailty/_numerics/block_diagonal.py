"""Linear algebra for block-diagonal matrices with many blocks of different sizes.

The rows and columns are random effects, and each block is a set of effects that are linked.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from lpsfrailty._numerics import Array, groups_of

MAX_LINKED_EFFECTS = 2_000
"""The most effects in one block."""
MAX_ENTRIES = 20_000_000
"""The most entries of all blocks together, and the most pairs of effects that rows link."""


class TooLinkedError(Exception):
    """So many effects are linked that their matrices would not fit in memory."""


class BlockDiagonal:
    """The layout of block-diagonal matrices, and operations on matrices that have it.

    ``component`` is each effect's block. A matrix is stored as one flat array of length
    ``size``. Blocks of similar size are padded with zeros to the same size, so that NumPy can
    work on them as one stack.
    """

    def __init__(self, component: Array) -> None:
        self.component = component
        counts = np.bincount(component)
        if counts.max() > MAX_LINKED_EFFECTS or counts @ counts > MAX_ENTRIES:
            raise TooLinkedError(f"{counts.max():,} effects are linked in one set")
        # Round each size up to three significant bits, which leaves few distinct sizes.
        grain = 2 ** np.maximum(np.log2(counts).astype(int) - 2, 0)
        sizes = -(-counts // grain) * grain if len(counts) > 1 else counts
        order = np.argsort(component, kind="stable")
        self._column = np.empty(len(component), dtype=np.intp)
        self._column[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[component[order]]
        self._row = np.empty_like(self._column)
        self.size = 0
        self._stacks: list[tuple[slice, Array]] = []
        for size, chosen in groups_of(sizes[component]):
            members = np.arange(len(component))[chosen]
            column = self._column[chosen]
            block = np.unique(component[chosen], return_inverse=True)[1]
            # The effect in each (block, column). Padding points one past the last effect.
            index = np.full((block.max() + 1, size), len(component))
            index[block, column] = members
            self._row[members] = self.size + (block * size + column) * size
            self._stacks.append((slice(self.size, self.size + index.size * size), index))
            self.size += index.size * size

    def position(self, first: Array, second: Array) -> Array:
        """Return the positions in the flat array of the entries (first, second) within blocks."""
        return self._row[first] + self._column[second]

    def _as_stacks(self, *matrices: Array) -> Iterator[tuple[Array, ...]]:
        """Yield, for each size of block, its effects and each matrix's stack of such blocks."""
        for entries, index in self._stacks:
            yield index, *(matrix[entries].reshape(*index.shape, -1) for matrix in matrices)

    def product(self, left: Array, right: Array) -> Array:
        """Multiply two matrices."""
        return np.concatenate([(a @ b).ravel() for _, a, b in self._as_stacks(left, right)])

    def solve_shifted(self, matrix: Array, right: Array) -> Array:
        """Return (I + matrix)^-1 right."""
        solutions = [
            b / (1 + a) if a.shape[1] == 1 else np.linalg.solve(a + np.eye(a.shape[1]), b)
            for _, a, b in self._as_stacks(matrix, right)
        ]
        return np.concatenate([solution.ravel() for solution in solutions])

    def log_determinant_shifted(self, matrix: Array) -> float:
        """Return the log determinant of I + matrix."""
        by_stack = (np.linalg.slogdet(a + np.eye(a.shape[1])) for _, a in self._as_stacks(matrix))
        return float(sum((log_modulus + np.log(sign)).sum() for sign, log_modulus in by_stack))

    def apply(self, matrix: Array, vectors: Array) -> Array:
        """Return the matrix times a vector, or times an (effects, columns) array."""
        padded = np.zeros((len(vectors) + 1, vectors.size // len(vectors)))
        padded[:-1] = vectors.reshape(len(vectors), -1)
        products = np.empty_like(padded)
        for index, stack in self._as_stacks(matrix):
            products[index] = stack @ padded[index]
        return products[:-1].reshape(vectors.shape)

    def as_sparse(self, matrix: Array) -> Any:
        """Return the matrix as a SciPy sparse array."""
        count = len(self.component)
        membership = sparse.csr_array((np.ones(count), (np.arange(count), self.component)))
        first, second = (membership @ membership.T).nonzero()
        return sparse.csr_array((matrix[self.position(first, second)], (first, second)))


class SparsePattern:
    """The pattern of a sparse (rows, effects) matrix X, each of whose rows lies in one block.

    Entry k is at (``row[k]``, ``effect[k]``), sorted by row. The methods take the entries'
    values.
    """

    def __init__(self, blocks: BlockDiagonal, row: Array, effect: Array) -> None:
        self.row = row
        self.effect = effect
        self._blocks = blocks
        counts = np.bincount(row)
        self._starts = np.append(0, np.cumsum(counts))
        self.shape = height, width = len(counts), len(blocks.component)
        n_pairs = int(counts @ counts)
        dense_is_cheaper = height * width**2 < 200 * n_pairs and height * width <= MAX_ENTRIES
        self._dense = dense_is_cheaper and not blocks.component.any()
        if not self._dense:
            if n_pairs > MAX_ENTRIES:
                raise TooLinkedError(f"the rows link {n_pairs:,} pairs of effects")
            # List every pair of entries that share a row, and its position in a matrix of blocks.
            repeats = counts[row]
            self._first = np.repeat(np.arange(len(row)), repeats)
            shift = self._starts[row] - np.cumsum(repeats) + repeats
            self._second = np.arange(n_pairs) + shift[self._first]
            self._positions = blocks.position(effect[self._first], effect[self._second])

    def matrix(self, values: Array) -> Any:
        """Return X with these entries."""
        return sparse.csr_array((values, self.effect, self._starts), shape=self.shape)

    def gram(self, values: Array, weights: Array) -> Array:
        """Return X' diag(weights) X, as a block-diagonal matrix."""
        if self._dense:
            matrix = self._as_dense(values)
            return ((matrix.T * weights) @ matrix).ravel()
        products = (values * weights[self.row])[self._first] * values[self._second]
        return np.bincount(self._positions, products, self._blocks.size)

    def times(self, values: Array, matrix: Array) -> Array:
        """Return the entries, in the pattern of X, of X times a symmetric block-diagonal matrix."""
        if self._dense:
            product = self._as_dense(values) @ matrix.reshape(self.shape[1], -1)
            return product[self.row, self.effect]
        return np.bincount(self._first, matrix[self._positions] * values[self._second])

    def _as_dense(self, values: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.effect] = values
        return matrix
