"""The Cholesky factorisation of a bordered block-diagonal (arrowhead) matrix.

With many strata, the information matrix has a block for each stratum, and a dense border for the
parameters that they share. Factorising the blocks one by one, and then the Schur complement of
the border, takes time in proportion to the number of strata.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lpsfrailty._numerics import Array, concat, groups_of
from lpsfrailty._numerics.cholesky import Cholesky, factorise


@dataclass(frozen=True, eq=False)
class DiagonalBlocks:
    """A partition of the coordinates at ``inner`` into groups, one for each diagonal block.

    ``members`` lists them, as (groups, width). A short group is padded with -1.
    """

    inner: slice
    members: Array

    @classmethod
    def of(cls, first: int, group: Array) -> "DiagonalBlocks":
        """Partition the coordinates from ``first`` on, given the ``group`` of each."""
        sizes = np.bincount(group)
        members = np.full((len(sizes), sizes.max()), -1)
        members[np.arange(sizes.max()) < sizes[:, None]] = first + group.argsort(kind="stable")
        return cls(slice(first, first + len(group)), members)

    @cached_property
    def is_member(self) -> Array:
        """Flags for the entries of ``members`` that are not padding."""
        return self.members >= 0

    @cached_property
    def is_entry(self) -> Array:
        """Flags for the entries of each block that are not padding, as (groups, width, width)."""
        return self.is_member[:, :, None] & self.is_member[:, None]

    def blocks(self, matrix: Array) -> Array:
        """Return each group's block of a matrix, padded with zeros."""
        return matrix[self.members[:, :, None], self.members[:, None]] * self.is_entry

    def eigen(self, matrix: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of a matrix's diagonal blocks alone."""
        values = np.empty(len(matrix))
        vectors = np.zeros(matrix.shape)
        for size, chosen in groups_of(self.is_member.sum(axis=1)):
            members = self.members[chosen, :size]
            block = members[:, :, None], members[:, None]
            values[members], vectors[block] = np.linalg.eigh(matrix[block])
        return values, vectors

    def is_block_diagonal(self, matrix: Array) -> bool:
        """Whether no entry of the matrix links two groups."""
        n_nonzero = np.count_nonzero(matrix[self.inner, self.inner] != 0)
        return bool(n_nonzero == np.count_nonzero(self.blocks(matrix)))


@dataclass(frozen=True, eq=False)
class BorderedCholesky:
    """A Cholesky factor with the blocks ordered before the border; it is used like ``Cholesky``.

    ``inverse_factors`` holds the inverse of each block's factor. ``cross`` holds those times the
    blocks' columns at the coordinates ``border``. ``schur`` is the factor of the Schur
    complement.
    """

    groups: DiagonalBlocks
    border: Array
    inverse_factors: Array
    cross: Array
    schur: Cholesky

    @property
    def pivots(self) -> Array:
        """The diagonal of the factor."""
        inverse_pivots = self.inverse_factors.diagonal(axis1=1, axis2=2)[self.groups.is_member]
        return concat(1 / inverse_pivots, self.schur.pivots)

    def log_determinant(self) -> float:
        """Return the log determinant."""
        return 2 * float(np.log(self.pivots).sum())

    def solve(self, right: Array) -> Array:
        """Return the inverse times ``right``."""
        members = self.groups.members
        is_member = self.groups.is_member
        columns = right.reshape(len(right), -1)
        solution = np.empty((len(right), right[:1].size))
        forward = self.inverse_factors @ (columns[members] * is_member[:, :, None])
        eliminated = np.tensordot(self.cross, forward, ([0, 1], [0, 1]))
        at_border = self.schur.solve(columns[self.border] - eliminated)
        solution[self.border] = at_border
        in_blocks = self.inverse_factors.swapaxes(1, 2) @ (forward - self.cross @ at_border)
        solution[members[is_member]] = in_blocks[is_member]
        return solution.reshape(right.shape)

    def inverse_blocks(self, blocks: list[slice]) -> list[Array]:
        """Return these diagonal blocks of the inverse.

        The inverse is that of the groups' blocks alone, plus a term with the rank of the border.
        """
        groups = self.groups
        transposed = self.inverse_factors.swapaxes(1, 2)
        low_rank = np.empty((len(self.border) + groups.is_member.sum(), len(self.border)))
        low_rank[self.border] = border_root = lapack.dtrtri(self.schur.lower, lower=True)[0].T
        low_rank[groups.members[groups.is_member]] = (
            -(transposed @ self.cross)[groups.is_member] @ border_root
        )
        rows, columns = np.broadcast_arrays(groups.members[:, :, None], groups.members[:, None])
        block_inverses = transposed @ self.inverse_factors
        inverses = []
        for block in blocks:
            first, last, _ = block.indices(len(low_rank))
            inside = (np.minimum(rows, columns) >= first) & (np.maximum(rows, columns) < last)
            inverses.append(low_rank[block] @ low_rank[block].T)
            inverses[-1][rows[inside] - first, columns[inside] - first] += block_inverses[inside]
        return inverses


def factorise_by_blocks(
    groups: DiagonalBlocks | None, matrix: Array, ridge: Array
) -> Cholesky | BorderedCholesky | None:
    """Factorise ``matrix`` plus the diagonal ``ridge``; None if that is not positive definite.

    The factor is ``BorderedCholesky`` if the matrix links no two of the groups.
    """
    if groups is None or not groups.is_block_diagonal(matrix):
        return factorise(matrix, ridge)
    members = groups.members
    is_member = groups.is_member
    blocks = groups.blocks(matrix)
    diagonal = np.arange(members.shape[1])
    blocks[:, diagonal, diagonal] += np.where(is_member, ridge[members], 1)
    try:
        inverse_factors = np.linalg.inv(np.linalg.cholesky(blocks))
    except np.linalg.LinAlgError:
        return None
    border = np.delete(np.arange(len(matrix)), groups.inner)
    border_columns = matrix[border].T
    cross = inverse_factors @ (border_columns[members] * is_member[:, :, None])
    flat = cross.reshape(-1, len(border))
    schur = factorise(border_columns[border] - flat.T @ flat, ridge[border])
    return schur and BorderedCholesky(groups, border, inverse_factors, cross, schur)
