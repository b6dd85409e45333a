"""Exposures of a batch in which some clusters have no rows, as when nobody reached a state."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian, Exposure, Jacobian
from lpsfrailty._numerics import Array


def _with_zeros(values: Array, present: Array) -> Array:
    whole = np.zeros((len(present), *values.shape[1:]))
    whole[present] = values
    return whole


class _PaddedJacobian(NamedTuple):
    inner: Jacobian
    present: Array

    def dense(self) -> Array:
        return _with_zeros(self.inner.dense(), self.present)

    def dot(self, weights: Array) -> Array:
        return self.inner.dot(weights[self.present])

    def add_gram(self, weights: Array, out: Array) -> None:
        self.inner.add_gram(weights[self.present], out)

    def add_quadratic_form(self, matrix: sparse.csr_array, out: Array) -> None:
        DenseJacobian(self.dense()).add_quadratic_form(matrix, out)

    def stacked(self, other: Jacobian) -> Jacobian:
        return DenseJacobian(np.concatenate([self.dense(), other.dense()]))


class PaddedExposure:
    """The ``inner`` exposure of the clusters flagged as ``present``, and 0 for the others.

    ``inner`` is None if no cluster is present.
    """

    def __init__(self, inner: Exposure | None, present: Array, n_parameters: int) -> None:
        self._inner, self._present, self._n_parameters = inner, present, n_parameters
        self.by_span = inner.by_span if inner else np.zeros(0)
        self.by_cluster = _with_zeros(inner.by_cluster if inner else np.zeros(0), present)

    @cached_property
    def jacobian(self) -> Jacobian:
        of_none = DenseJacobian(np.zeros((0, self._n_parameters)))
        return _PaddedJacobian(self._inner.jacobian if self._inner else of_none, self._present)

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        if self._inner:
            self._inner.add_by_segment(weights[self._present], out)

    def add_hessian(self, weights: Array, out: Array) -> Array:
        if self._inner is None:
            return np.zeros(self._n_parameters)
        return self._inner.add_hessian(weights[self._present], out)
