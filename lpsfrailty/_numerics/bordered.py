"""The factor of a matrix that is block diagonal but for a border, as under many strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lpsfrailty._numerics import Array, groups_of, joined
from lpsfrailty._numerics.cholesky import Cholesky, factorise


@dataclass(frozen=True, eq=False)
class DiagonalBlocks:
    """The coordinates at ``inner``, as (groups, width); a short group is padded with -1."""

    inner: slice
    members: Array

    @classmethod
    def of(cls, first: int, owner: Array) -> "DiagonalBlocks":
        """Group the coordinates from ``first`` on by their ``owner``."""
        sizes = np.bincount(owner)
        members = np.full((len(sizes), sizes.max()), -1)
        members[np.arange(sizes.max()) < sizes[:, None]] = first + owner.argsort(kind="stable")
        return cls(slice(first, first + len(owner)), members)

    @cached_property
    def real(self) -> Array:
        """Flags for the members that are not padding."""
        return self.members >= 0

    @cached_property
    def pairs(self) -> Array:
        """The same for each group's block."""
        return self.real[:, :, None] & self.real[:, None]

    def blocks(self, matrix: Array) -> Array:
        """Return each group's block of a matrix, padded with zeros."""
        return matrix[self.members[:, :, None], self.members[:, None]] * self.pairs

    def eigen(self, matrix: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of a matrix's blocks alone."""
        values, vectors = np.empty(len(matrix)), np.zeros(matrix.shape)
        for size, chosen in groups_of(self.real.sum(axis=1)):
            own = self.members[chosen, :size]
            square = own[:, :, None], own[:, None]
            values[own], vectors[square] = np.linalg.eigh(matrix[square])
        return values, vectors

    def are_apart(self, matrix: Array) -> bool:
        """Whether no entry of the matrix links two groups."""
        linked = np.count_nonzero(matrix[self.inner, self.inner] != 0)
        return bool(linked == np.count_nonzero(self.blocks(matrix)))


@dataclass(frozen=True, eq=False)
class Bordered:
    """A Cholesky factor with the groups first, which answers as ``Cholesky`` does.

    ``halves`` are the inverses of the groups' factors, ``cross`` those times their rows of the
    ``border``, and ``rest`` is the factor of the Schur complement.
    """

    groups: DiagonalBlocks
    border: Array
    halves: Array
    cross: Array
    rest: Cholesky

    @property
    def pivots(self) -> Array:
        """The diagonal of the factor."""
        own = self.halves.diagonal(axis1=1, axis2=2)[self.groups.real]
        return joined(1 / own, self.rest.pivots)

    def log_determinant(self) -> float:
        """Return the log determinant."""
        return 2 * float(np.log(self.pivots).sum())

    def solve(self, right: Array) -> Array:
        """Return the inverse times ``right``."""
        members, real = self.groups.members, self.groups.real
        columns, found = right.reshape(len(right), -1), np.empty((len(right), right[:1].size))
        own = self.halves @ (columns[members] * real[:, :, None])
        moved = np.tensordot(self.cross, own, ([0, 1], [0, 1]))
        found[self.border] = outer = self.rest.solve(columns[self.border] - moved)
        found[members[real]] = (self.halves.swapaxes(1, 2) @ (own - self.cross @ outer))[real]
        return found.reshape(right.shape)

    def inverse_blocks(self, blocks: list[slice]) -> list[Array]:
        """Return these diagonal blocks of the inverse: the groups' own, plus a low rank."""
        groups, back = self.groups, self.halves.swapaxes(1, 2)
        root = np.empty((len(self.border) + groups.real.sum(), len(self.border)))
        root[self.border] = half = lapack.dtrtri(self.rest.lower, lower=True)[0].T
        root[groups.members[groups.real]] = -(back @ self.cross)[groups.real] @ half
        rows, columns = np.broadcast_arrays(groups.members[:, :, None], groups.members[:, None])
        own, found = back @ self.halves, []
        for block in blocks:
            first, last, _ = block.indices(len(root))
            inside = (np.minimum(rows, columns) >= first) & (np.maximum(rows, columns) < last)
            found.append(root[block] @ root[block].T)
            found[-1][rows[inside] - first, columns[inside] - first] += own[inside]
        return found


def factorise_by(
    groups: DiagonalBlocks | None, matrix: Array, ridge: Array
) -> Cholesky | Bordered | None:
    """Do as ``factorise`` does, but group by group if the matrix links no two of them."""
    if groups is None or not groups.are_apart(matrix):
        return factorise(matrix, ridge)
    members, real, blocks = groups.members, groups.real, groups.blocks(matrix)
    diagonal = np.arange(members.shape[1])
    blocks[:, diagonal, diagonal] += np.where(real, ridge[members], 1)
    try:
        halves = np.linalg.inv(np.linalg.cholesky(blocks))
    except np.linalg.LinAlgError:
        return None
    border = np.delete(np.arange(len(matrix)), groups.inner)
    edge = matrix[border].T
    cross = halves @ (edge[members] * real[:, :, None])
    flat = cross.reshape(-1, len(border))
    rest = factorise(edge[border] - flat.T @ flat, ridge[border])
    return rest and Bordered(groups, border, halves, cross, rest)
