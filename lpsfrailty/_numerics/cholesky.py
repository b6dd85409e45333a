"""Factors of the small matrices that every step solves with."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lpsfrailty._numerics import Array


class Cholesky(NamedTuple):
    """A positive definite matrix, factorised."""

    lower: Array

    @property
    def pivots(self) -> Array:
        """The diagonal of the factor."""
        return self.lower.diagonal()

    def solve(self, right: Array) -> Array:
        """Return the inverse times ``right``."""
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def inverse_blocks(self, blocks: list[slice]) -> list[Array]:
        """Return these diagonal blocks of the inverse."""
        half = lapack.dtrtri(self.lower, lower=True)[0]
        return [half[:, block].T @ half[:, block] for block in blocks]

    def log_determinant(self) -> float:
        """Return the log determinant."""
        return 2 * float(np.log(self.pivots).sum())


def factorise(matrix: Array, ridge: Array | float = 0.0) -> Cholesky | None:
    """Factorise ``matrix`` plus a diagonal; None if that is not positive definite."""
    total = np.array(matrix, order="F")
    total.ravel("K")[:: len(total) + 1] += ridge
    lower, failed = lapack.dpotrf(total, lower=True, overwrite_a=True)
    return None if failed or not math.isfinite(lower.trace()) else Cholesky(lower)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's rising eigenvalues and its eigenvectors."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed or not math.isfinite(values.sum()):
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def inverse_or_nan(matrix: Array, ridge: Array | float = 0.0) -> Array:
    """Invert ``matrix`` plus a diagonal; all NaN if that is not positive definite."""
    factor = factorise(matrix, ridge) if len(matrix) else None
    return (
        np.full(matrix.shape, np.nan) if factor is None else factor.inverse_blocks([slice(None)])[0]
    )
