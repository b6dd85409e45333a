"""The interface of exposures: the spans that go in, and the sums and derivatives that come out."""

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._numerics import CACHED_VALUES, Array, chunks, run_starts

_FEWEST_ROWS = 1024
"""A product of fewer rows than this is too short for BLAS to run at full speed."""


class Spans(NamedTuple):
    """Times at risk, whose cumulative hazards H are to be summed.

    Each span adds weight * H(stop) - start_weight * H(start) to one sum, whose number is in
    ``cluster``. There is usually a sum for each cluster, and so the sums are called clusters here.
    They are numbered from 0, each has a span, and the spans are sorted by cluster and then
    stratum.
    """

    predictors: Predictors
    cluster: Array
    stop: Array
    weight: Array
    start: Array | None = None
    start_weight: Array | None = None

    def ends(self) -> list[tuple[Array, Array]]:
        """Return the times at which H is taken, each with its signed weight."""
        if self.start is None or self.start_weight is None:
            return [(self.stop, self.weight)]
        return [(self.stop, self.weight), (self.start, -self.start_weight)]


def gram(columns: Array, weights: Array) -> Array:
    """Return X' diag(weights) X for X = ``columns``.

    If the weights have one sign, a symmetric product takes half the time. Many rows are taken in
    chunks, so that their weighted copy is small and stays in the cache.
    """
    if columns.size > CACHED_VALUES and len(columns) > _FEWEST_ROWS:
        parts = chunks(len(columns), max(CACHED_VALUES // columns.shape[1], _FEWEST_ROWS))
        return reduce(np.add, (gram(columns[part], weights[part]) for part in parts))
    if columns.shape[1] > 8 and ((negative := weights.max(initial=0) <= 0) or weights.min() >= 0):
        scaled = columns * np.sqrt(np.abs(weights))[:, None]
        return scaled.T @ scaled * (-1 if negative else 1)
    return np.multiply(columns.T, weights, order="C") @ columns


def with_values(matrix: sparse.csr_array, values: Array) -> sparse.csr_array:
    """Return a sparse matrix of the same pattern with other values, skipping SciPy's checks."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=values)
    return other


class Positions:
    """The increasing places of some parameters, which lie in a few runs.

    Adding to a matrix run by run is far quicker than indexing it by an array.
    """

    def __init__(self, places: Array) -> None:
        bounds = [*run_starts(places - np.arange(len(places))).tolist(), len(places)]
        self._runs = [
            (slice(first, last), slice(int(places[first]), int(places[last - 1]) + 1))
            for first, last in pairwise(bounds)
        ]
        self.index: Array | slice = self._runs[0][1] if len(self._runs) == 1 else places

    def add_block(self, block: Array, out: Array) -> None:
        """Add to the rows and columns of these parameters."""
        for rows, out_rows in self._runs:
            for columns, out_columns in self._runs:
                out[out_rows, out_columns] += block[rows, columns]

    def add_cross(self, others: slice, block: Array, out: Array) -> None:
        """Add an (others, these parameters) block to a symmetric matrix, with its transpose."""
        for columns, where in self._runs:
            out[others, where] += block[:, columns]
            out[where, others] += block[:, columns].T


class Jacobian(Protocol):
    """The (clusters, parameters) matrix J of the exposures' gradients, however it is stored."""

    def dense(self) -> Array:
        """Return J."""

    def dot(self, weights: Array) -> Array:
        """Return J' weights."""

    def add_gram(self, weights: Array, out: Array) -> None:
        """Add J' diag(weights) J to ``out``."""

    def add_quadratic_form(self, matrix: sparse.csr_array, out: Array) -> None:
        """Add J' M J to ``out``, for a symmetric sparse matrix M."""

    def stacked(self, other: Any) -> "Jacobian":
        """Return these rows, and below them those of another Jacobian of the same hazard."""


class DenseJacobian(NamedTuple):
    """A Jacobian stored as a full matrix."""

    matrix: Array

    def dense(self) -> Array:
        return self.matrix

    def dot(self, weights: Array) -> Array:
        return weights @ self.matrix

    def add_gram(self, weights: Array, out: Array) -> None:
        out += gram(self.matrix, weights)

    def add_quadratic_form(self, matrix: sparse.csr_array, out: Array) -> None:
        out += self.matrix.T @ (matrix @ self.matrix)

    def stacked(self, other: "DenseJacobian") -> "DenseJacobian":
        return DenseJacobian(np.concatenate([self.matrix, other.matrix]))


class Exposure(Protocol):
    """The cumulative hazards of some spans, at one value of the parameters.

    ``by_span`` has each span's weighted cumulative hazard, and ``by_cluster`` their sums by
    cluster.
    """

    by_span: Array
    by_cluster: Array

    @property
    def jacobian(self) -> Jacobian:
        """The gradients of ``by_cluster``."""

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        """Split the weighted sum of the exposures by segment of the mesh, and add it to ``out``.

        ``weights`` has an entry for each cluster, and ``out`` an array for each stratum.
        """

    def add_hessian(self, weights: Array, out: Array) -> Array:
        """Add the Hessian of the weighted sum of exposures to ``out``; return its gradient."""
