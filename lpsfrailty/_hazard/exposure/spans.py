"""Sums of cumulative hazards, and what the likelihood needs to know of them."""

from typing import NamedTuple, Protocol

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._numerics import Array


class Spans(NamedTuple):
    """Each span adds weight * H(stop) - start_weight * H(start) to the sum of its ``unit``.

    A unit is usually a cluster. Units are numbered from 0, each has a span, and the
    spans are sorted by unit and then by stratum.
    """

    predictors: Predictors
    unit: Array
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
    """Return columns' diag(weights) columns, in half the time if the weights have one sign."""
    if columns.shape[1] > 8 and ((negative := weights.max(initial=0) <= 0) or weights.min() >= 0):
        scaled = columns * np.sqrt(np.abs(weights))[:, None]
        return scaled.T @ scaled * (-1 if negative else 1)
    return np.multiply(columns.T, weights, order="C") @ columns


class Jacobian(Protocol):
    """The gradient of each unit's sum: in effect a (units, parameters) matrix J."""

    def dense(self) -> Array:
        """Return J."""

    def dot(self, weights: Array) -> Array:
        """Return J' weights."""

    def add_gram(self, weights: Array, out: Array) -> None:
        """Add J' diag(weights) J to ``out``."""


class DenseJacobian(NamedTuple):
    """A Jacobian held as it is."""

    matrix: Array

    def dense(self) -> Array:
        return self.matrix

    def dot(self, weights: Array) -> Array:
        return weights @ self.matrix

    def add_gram(self, weights: Array, out: Array) -> None:
        out += gram(self.matrix, weights)


class Exposure(Protocol):
    """The sums of some spans at one value of the parameters."""

    by_span: Array
    by_unit: Array

    @property
    def jacobian(self) -> Jacobian:
        """The gradients of ``by_unit``."""

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        """Add the units' sums, each times its weight, to the segments of each stratum's mesh."""

    def add_curvature(self, weights: Array, out: Array) -> Array:
        """Add the Hessian of the units' weighted sum to ``out``, and return its gradient."""
