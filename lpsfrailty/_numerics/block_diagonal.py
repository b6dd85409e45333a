"""Block-diagonal matrices over the effects, with a block for each set that is linked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from lpsfrailty._numerics import Array, groups_of

LINKED_EFFECTS = 2_000
"""The most effects in one block."""
ENTRIES = 20_000_000
"""The most entries of all blocks together, and the most pairs of effects that rows link."""


class TooLinkedError(Exception):
    """The effects are linked too widely for the memory."""


class BlockDiagonal:
    """A matrix is one flat array. Blocks of like size are padded, and worked on as a stack."""

    def __init__(self, component: Array) -> None:
        self.component, counts = component, np.bincount(component)
        if counts.max() > LINKED_EFFECTS or counts @ counts > ENTRIES:
            raise TooLinkedError(f"{counts.max():,} effects are linked in one set")
        grain = 2 ** np.maximum(np.log2(counts).astype(int) - 2, 0)
        sizes = -(-counts // grain) * grain if len(counts) > 1 else counts
        order = np.argsort(component, kind="stable")
        self._column = np.empty(len(component), dtype=np.intp)
        self._column[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[component[order]]
        self._row, self.size = np.empty_like(self._column), 0
        self._stacks: list[tuple[slice, Array]] = []
        for size, chosen in groups_of(sizes[component]):
            members, column = np.arange(len(component))[chosen], self._column[chosen]
            block = np.unique(component[chosen], return_inverse=True)[1]
            index = np.full((block.max() + 1, size), len(component))
            index[block, column] = members
            self._row[members] = self.size + (block * size + column) * size
            self._stacks.append((slice(self.size, self.size + index.size * size), index))
            self.size += index.size * size

    def position(self, first: Array, second: Array) -> Array:
        """Return the places of entries, which must lie within blocks."""
        return self._row[first] + self._column[second]

    def _stacked(self, *matrices: Array) -> Iterator[tuple[Array, ...]]:
        for where, index in self._stacks:
            yield index, *(matrix[where].reshape(*index.shape, -1) for matrix in matrices)

    def product(self, left: Array, right: Array) -> Array:
        """Multiply two matrices."""
        return np.concatenate([(a @ b).ravel() for _, a, b in self._stacked(left, right)])

    def solve_shifted(self, matrix: Array, right: Array) -> Array:
        """Return the inverse of the identity plus ``matrix``, times ``right``."""
        parts = [
            b / (1 + a) if a.shape[1] == 1 else np.linalg.solve(a + np.eye(a.shape[1]), b)
            for _, a, b in self._stacked(matrix, right)
        ]
        return np.concatenate([part.ravel() for part in parts])

    def log_determinant_shifted(self, matrix: Array) -> float:
        """Return the log determinant of the identity plus ``matrix``."""
        found = (np.linalg.slogdet(a + np.eye(a.shape[1])) for _, a in self._stacked(matrix))
        return float(sum((size + np.log(sign)).sum() for sign, size in found))

    def apply(self, matrix: Array, vectors: Array) -> Array:
        """Multiply a vector, or the columns of (effects, columns)."""
        padded = np.zeros((len(vectors) + 1, vectors.size // len(vectors)))
        padded[:-1] = vectors.reshape(len(vectors), -1)
        found = np.empty_like(padded)
        for index, stack in self._stacked(matrix):
            found[index] = stack @ padded[index]
        return found[:-1].reshape(vectors.shape)

    def as_sparse(self, matrix: Array) -> Any:
        """Return the matrix in SciPy's form."""
        count = len(self.component)
        member = sparse.csr_array((np.ones(count), (np.arange(count), self.component)))
        first, second = (member @ member.T).nonzero()
        return sparse.csr_array((matrix[self.position(first, second)], (first, second)))


class SparsePattern:
    """The places of a sparse (rows, effects) matrix X, each of whose rows lies in one block."""

    def __init__(self, blocks: BlockDiagonal, row: Array, effect: Array) -> None:
        self.row, self.effect, self._blocks = row, effect, blocks
        counts = np.bincount(row)
        self._starts = np.append(0, np.cumsum(counts))
        self.shape = height, width = len(counts), len(blocks.component)
        pairs = int(counts @ counts)
        full = height * width**2 < 200 * pairs and height * width <= ENTRIES
        self._dense = full and not blocks.component.any()
        if not self._dense:
            if pairs > ENTRIES:
                raise TooLinkedError(f"the rows link {pairs:,} pairs of effects")
            repeats = counts[row]
            self._first = np.repeat(np.arange(len(row)), repeats)
            shift = self._starts[row] - np.cumsum(repeats) + repeats
            self._second = np.arange(pairs) + shift[self._first]
            self._places = blocks.position(effect[self._first], effect[self._second])

    def matrix(self, values: Array) -> Any:
        """Return X with these entries."""
        return sparse.csr_array((values, self.effect, self._starts), shape=self.shape)

    def gram(self, values: Array, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        if self._dense:
            matrix = self._filled(values)
            return ((matrix.T * weights) @ matrix).ravel()
        products = (values * weights[self.row])[self._first] * values[self._second]
        return np.bincount(self._places, products, self._blocks.size)

    def times(self, values: Array, matrix: Array) -> Array:
        """Return X times a symmetric matrix, at the places of X."""
        if self._dense:
            return (self._filled(values) @ matrix.reshape(self.shape[1], -1))[self.row, self.effect]
        return np.bincount(self._first, matrix[self._places] * values[self._second])

    def _filled(self, values: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.effect] = values
        return matrix
