"""Cholesky and eigenvalue decompositions of small dense matrices.

They call LAPACK directly, because at these sizes SciPy's checks cost more than the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lpsfrailty._numerics import Array


class Cholesky(NamedTuple):
    """The lower triangular Cholesky factor of a positive definite matrix."""

    lower: Array

    @property
    def pivots(self) -> Array:
        """The diagonal of the factor."""
        return self.lower.diagonal()

    def solve(self, right: Array) -> Array:
        """Return the matrix's inverse times ``right``."""
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def inverse_blocks(self, blocks: list[slice]) -> list[Array]:
        """Return these diagonal blocks of the matrix's inverse."""
        inverse_factor = lapack.dtrtri(self.lower, lower=True)[0]
        return [inverse_factor[:, block].T @ inverse_factor[:, block] for block in blocks]

    def log_determinant(self) -> float:
        """Return the matrix's log determinant."""
        return 2 * float(np.log(self.pivots).sum())


def factorise(matrix: Array, ridge: Array | float = 0.0) -> Cholesky | None:
    """Factorise ``matrix`` plus the diagonal ``ridge``; None if that is not positive definite."""
    total = np.array(matrix, order="F")
    total.ravel("K")[:: len(total) + 1] += ridge
    lower, failed = lapack.dpotrf(total, lower=True, overwrite_a=True)
    return None if failed or not math.isfinite(lower.trace()) else Cholesky(lower)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, in increasing order, and its eigenvectors."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed or not math.isfinite(values.sum()):
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def inverse_or_nan(matrix: Array, ridge: Array | float = 0.0) -> Array:
    """Invert ``matrix`` plus the diagonal ``ridge``; all NaN if that is not positive definite."""
    factor = factorise(matrix, ridge) if len(matrix) else None
    if factor is None:
        return np.full(matrix.shape, np.nan)
    return factor.inverse_blocks([slice(None)])[0]
