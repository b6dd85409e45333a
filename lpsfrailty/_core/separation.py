"""Coefficients that the data send to infinity: how they are followed, named and then held."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._numerics import Array

RUN_OUT = 1e-8
"""The Newton decrement down to which it is followed; much lower, rounding would steer it."""
LOOSE = 1e6
"""The most that is reported as the variance of its log hazard ratio."""
_FURTHEST = 200.0
"""A log hazard ratio beyond this is that of an outlier, and has no bearing on the fit."""


def runs_away(decrement: float, last: float) -> bool:
    """Whether a search should go on, whatever its tolerance, until ``unbounded`` can tell.

    Toward infinity Newton's decrement falls by a factor of e a step; at a mode it collapses.
    """
    return max(0.2 * last, RUN_OUT) < decrement < 0.5 * last


def infinite_coefficients(
    estimate: Array, covariance: Array, rotation: Array, linear: Array
) -> Array:
    """Flag the coefficients that the data send to infinity.

    ``estimate`` and ``covariance`` are those of the whitened coefficients, which ``rotation``
    maps back to those of the covariates ``linear``. A direction is flagged if the likelihood is
    flat along it, or if its hazard ratio among the ordinary rows is beyond all reason.
    """
    flags = np.zeros(len(estimate), dtype=bool)
    if not len(estimate) or not np.isfinite(covariance).all():
        return ~flags
    scaled = rotation / np.abs(rotation).max(axis=1, keepdims=True)
    if (directions := _flat(estimate, covariance, rotation, linear)[0]).size:
        flags = ((scaled @ directions) ** 2).sum(axis=1) > 1e-4
    if estimate @ estimate > 100:
        sizes = np.abs(scaled @ estimate)
        middle = np.quantile(linear @ (rotation @ estimate), [0.05, 0.95])
        flags |= (sizes >= sizes.max() / 2) & (np.ptp(middle) > 10)
    return flags


def flat_contrasts(
    estimate: Array, covariance: Array, rotation: Array, linear: Array, *, spent: bool = False
) -> Array:
    """Return a column for each flat direction, scaled to have a variance of at least ``LOOSE``.

    With ``spent``, only for those that a search has followed far enough.
    """
    directions, variances, reach = _flat(estimate, covariance, rotation, linear)
    columns = directions * np.maximum(reach, np.sqrt(LOOSE / variances))
    return columns[:, variances * reach**2 > 0.5 / RUN_OUT] if spent else columns


def _flat(
    estimate: Array, covariance: Array, rotation: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Return the flat directions, their variances, and the range of log hazards per unit of each.

    Either the vague prior alone holds a direction, or the data say next to nothing of the hazard
    ratio across that range. The range is given as 0 where it says nothing, as with an outlier.
    """
    if not covariance.trace() > 1:
        return np.zeros((len(estimate), 0)), np.zeros(0), np.zeros(0)
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = variances[variances > 1], directions[:, variances > 1]
    reach = np.array([np.ptp(linear @ column) for column in (rotation @ directions).T])
    reach[np.abs(estimate @ directions) * reach > _FURTHEST] = 0
    flat = variances > np.where(reach > 0, 1e4, 0.01 / VAGUE)
    flat |= variances * reach**2 > 0.1 / RUN_OUT
    return directions[:, flat], variances[flat], reach[flat]


class Constraint(NamedTuple):
    """A unit normal prior that holds ``x @ columns`` at ``place``, where a search left it.

    The information along a flat direction is rounding error, which would spoil every determinant
    and the digits of every finite contrast. Holding it changes nothing that the data determine.
    """

    columns: Array
    place: Array

    @property
    def information(self) -> Array:
        """What the prior adds to the likelihood's."""
        return self.columns @ self.columns.T

    def looseness(self, inverse: Array) -> Array:
        """Return the flat directions' covariance, from an ``inverse`` found under the anchor."""
        moves = inverse @ self.columns
        return LOOSE * moves @ moves.T

    def released(self, covariance: Array) -> Array:
        """Return a covariance found under the anchor, with the flat directions loose again."""
        return covariance + self.looseness(covariance)
