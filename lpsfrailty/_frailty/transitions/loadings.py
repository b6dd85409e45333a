"""The log frailties of K transitions as b = c + L z, where z holds standardised factors.

The loadings L are free of constraints. So a variance of 0, a correlation of 1 or -1, and an
infinite power are all ordinary points of the search. Each class here is one way to write
[c, L] in terms of the model's scalars. A fit uses one that treats all transitions alike. A profile
uses one whose first scalar is the quantity to be held.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._numerics import Array, concat

ASIDE = 0.05
"""A standard deviation of 0 is a stationary point, so a refit starts this far from it."""
_AT_END = 1.01 * MIN_FRAILTY_PARAMETER**0.5
"""A standard deviation or an angle this near the end of its range is at that end."""
_IMAGINARY_STEP, _REAL_STEP = 1e-20, 1e-5


class LoadingDerivatives(NamedTuple):
    """The matrix [c, L], with its first and second derivatives in the scalars on leading axes."""

    matrix: Array
    first: Array
    second: Array


class Loadings(ABC):
    """A way to write the loadings of ``n_transitions``."""

    def __init__(self, n_transitions: int) -> None:
        self.n_transitions = n_transitions

    @abstractmethod
    def slopes(self, scalars: Array) -> Array:
        """Return L, as (..., transitions, factors), for real or complex (..., scalars)."""

    @abstractmethod
    def scalars_of(self, slopes: Array) -> Array:
        """Return scalars that give the same distribution as these loadings."""

    def _offsets(self, slopes: Array) -> Array:
        return np.zeros(slopes.shape[:-1])

    def off_stationary_points(self, scalars: Array) -> Array:
        """Return nearby scalars from which a search can move each of them."""
        return scalars if np.abs(self.slopes(scalars)).max() >= ASIDE else scalars + ASIDE

    def at_degenerate_end(self, scalars: Array) -> tuple[Array, Array] | None:
        """Return None, unless the first scalar is at a value that makes some others redundant.

        Then return equivalent scalars in which those are 0, and their positions.
        """
        return None

    def rounded(self, scalars: Array) -> Array:
        """Return the scalars with what is left of a vanishing variance set to 0."""
        return scalars * (np.sum(self.slopes(scalars) ** 2) > MIN_FRAILTY_PARAMETER)

    def covariance(self, scalars: Array) -> Array:
        """Return L L'."""
        slopes = self.slopes(scalars)
        return np.asarray(slopes @ slopes.T)

    def derivatives(self, scalars: Array) -> LoadingDerivatives:
        """Differentiate by a complex step, which is exact, and then by central differences."""
        size = len(scalars)
        units = np.eye(size)
        shifts = _REAL_STEP * np.vstack([np.zeros(size), units, -units])
        slopes = self.slopes(scalars + shifts[:, None] + 1j * _IMAGINARY_STEP * units)
        values = np.concatenate([self._offsets(slopes)[..., None], slopes], axis=-1)
        first = values.imag / _IMAGINARY_STEP
        second = (first[1 : size + 1] - first[size + 1 :]) / (2 * _REAL_STEP)
        return LoadingDerivatives(values[0, 0].real, first[0], second)


def symmetric_root(covariance: Array) -> Array:
    """Return the positive semi-definite square root of a covariance matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


class CovarianceLoadings(Loadings):
    """Any covariance matrix, by its symmetric square root. Each frailty has a mean of 1.

    The transitions in ``leading`` instead come first, as in a Cholesky factor, and the root is
    that of the others' covariance given them. With one, the first scalar is its standard
    deviation. With two, it is the arcsine of their correlation, and the next two are the square
    roots of their standard deviations, which therefore cannot change sign.
    """

    def __init__(self, n_transitions: int, leading: tuple[int, ...] = ()) -> None:
        super().__init__(n_transitions)
        self._n_leading = n_leading = len(leading)
        self._order = np.array([*leading, *(k for k in range(n_transitions) if k not in leading)])
        rows, columns = self._entries = np.tril_indices(n_transitions)
        each, mirrored = np.arange(len(rows)), columns >= n_leading
        basis = np.zeros((len(rows), n_transitions, n_transitions))
        basis[each, self._order[rows], columns] = 1
        basis[each[mirrored], self._order[columns[mirrored]], rows[mirrored]] = 1
        self._basis = basis.reshape(len(rows), -1)

    def slopes(self, scalars: Array) -> Array:
        entries = scalars.copy()
        if self._n_leading == 2:
            angle, first, second = np.moveaxis(scalars[..., :3], -1, 0)
            entries[..., 0] = first**2
            entries[..., 1], entries[..., 2] = second**2 * np.sin(angle), second**2 * np.cos(angle)
        size = self.n_transitions
        return np.asarray(entries @ self._basis).reshape(*scalars.shape[:-1], size, size)

    def _offsets(self, slopes: Array) -> Array:
        return np.asarray(-np.sum(slopes**2, axis=-1) / 2)

    def scalars_of(self, slopes: Array) -> Array:
        lower = np.linalg.qr(slopes[self._order].T)[1].T
        lower = lower * np.where(lower.diagonal() < 0, -1, 1)
        rest = slice(self._n_leading, None)
        lower[rest, rest] = symmetric_root(lower[rest, rest] @ lower[rest, rest].T)
        scalars = np.asarray(lower[self._entries])
        if self._n_leading == 2:
            first, along, across = scalars[:3]
            scalars[:3] = np.arctan2(along, across), np.sqrt(first), np.hypot(along, across) ** 0.5
        return scalars

    def _with_least_roots(self, scalars: Array, least: float, raised_to: float) -> Array:
        """Replace the symmetric root's eigenvalues that are smaller in size than ``least``."""
        lower, rest = self.slopes(scalars)[self._order], slice(self._n_leading, None)
        values, vectors = np.linalg.eigh(lower[rest, rest])
        values[np.abs(values) < least] = raised_to
        lower[rest, rest] = (vectors * values) @ vectors.T
        return np.where(self._entries[1] >= self._n_leading, lower[self._entries], scalars)

    def off_stationary_points(self, scalars: Array) -> Array:
        moved = self._with_least_roots(scalars, ASIDE, ASIDE)
        if self._n_leading == 2:
            moved[1:3] = np.maximum(np.abs(moved[1:3]), ASIDE**0.5)
        return moved

    def at_degenerate_end(self, scalars: Array) -> tuple[Array, Array] | None:
        """At a variance of 0 or a correlation of 1 or -1, the last leading factor is not needed."""
        column, rest = self._n_leading - 1, slice(self._n_leading, None)
        end = np.copysign(np.pi / 2, scalars[0]) if column else 0.0
        if abs(scalars[0] - end) > _AT_END:
            return None
        lower = self.slopes(scalars)[self._order]
        lower[rest, rest] = symmetric_root(lower[rest, column:] @ lower[rest, column:].T)
        rows, columns = self._entries
        merged = np.where(columns > column, lower[rows, columns], concat(end, scalars[1:]))
        redundant = np.flatnonzero((columns == column) & (rows > column))
        merged[redundant] = 0
        return merged, redundant

    def rounded(self, scalars: Array) -> Array:
        return self._with_least_roots(scalars, MIN_FRAILTY_PARAMETER**0.5, 0.0)


class OneFactorLoadings(Loadings):
    """One frailty U, as z = log(U) / s. The loadings are s and then s times each power.

    A change of every sign leaves the model as it is. With a ``compared`` transition, the first
    scalar is the arctangent of its power, and its own is the length of the pair of loadings.
    """

    def __init__(self, n_transitions: int, compared: int = 0) -> None:
        super().__init__(n_transitions)
        self._compared = compared

    def slopes(self, scalars: Array) -> Array:
        slopes = scalars.copy()
        if k := self._compared:
            angle, length = scalars[..., 0], scalars[..., k]
            slopes[..., 0], slopes[..., k] = length * np.cos(angle), length * np.sin(angle)
        return slopes[..., None]

    def scalars_of(self, slopes: Array) -> Array:
        scalars = slopes[:, 0] * np.copysign(1, slopes[0, 0])
        if k := self._compared:
            scalars[[0, k]] = np.arctan2(scalars[k], scalars[0]), np.hypot(scalars[k], scalars[0])
        return np.asarray(scalars)


class FixedPowerLoadings(Loadings):
    """One frailty whose powers are held: the scalars are s, as above, and then the ``powers``."""

    def __init__(self, powers: Array) -> None:
        super().__init__(len(powers) + 1)
        self.powers = powers

    def slopes(self, scalars: Array) -> Array:
        slopes = scalars * scalars[..., :1]
        slopes[..., 0] = scalars[..., 0]
        return np.asarray(slopes[..., None])

    def scalars_of(self, slopes: Array) -> Array:
        return concat(abs(slopes[0, 0]), self.powers)
