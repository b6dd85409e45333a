"""Coefficients that the data send to infinity: how they are followed, named and then held."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._numerics import Array

VAGUE = 1e-8
"""The prior precision that keeps such a coefficient finite."""
RUN_OUT = 1e-8
"""The Newton decrement down to which it is followed; much lower, rounding would steer it."""
FLAT = 1e-4
"""Below this information, the likelihood is flat along a whitened direction."""
LOOSE = 1e6
"""The variance that is reported for the log hazard ratio along it."""
_FURTHEST = 200.0
"""A log hazard ratio beyond this comes from an outlier, whose coefficient may well be finite."""


def runs_away(decrement: float, last: float) -> bool:
    """Whether a search should go on, whatever its tolerance, until ``unbounded`` can tell.

    Toward infinity Newton's decrement falls by a factor of e a step; at a mode it collapses.
    """
    return max(0.2 * last, RUN_OUT) < decrement < 0.5 * last


def unbounded(estimate: Array, covariance: Array, rotation: Array, linear: Array) -> Array:
    """Flag the coefficients that the data send to infinity.

    ``estimate`` and ``covariance`` are those of the whitened coefficients, which ``rotation``
    maps back to those of the covariates ``linear``. A direction is flagged if the likelihood is
    flat along it, or if its hazard ratio per standard deviation is beyond all reason.
    """
    flags = np.zeros(len(estimate), dtype=bool)
    if not len(estimate) or not np.isfinite(covariance).all():
        return ~flags
    scaled = rotation / np.abs(rotation).max(axis=1, keepdims=True)
    if (directions := _flat(estimate, covariance, rotation, linear)[0]).size:
        flags = ((scaled @ directions) ** 2).sum(axis=1) > 1e-4
    if estimate @ estimate > 100:
        sizes = np.abs(scaled @ estimate)
        flags |= sizes >= sizes.max() / 2
    return flags


def flat_contrasts(
    estimate: Array, covariance: Array, rotation: Array, linear: Array, *, spent: bool = False
) -> Array:
    """Return a column for each flat direction, which measures its log hazard ratio.

    With ``spent``, only for those that a search has followed far enough.
    """
    directions, variances, reach = _flat(estimate, covariance, rotation, linear)
    kept = np.abs(estimate @ directions) * reach < _FURTHEST
    if spent:
        kept &= variances * reach**2 > 0.5 / RUN_OUT
    return (directions * reach)[:, kept]


def _flat(
    estimate: Array, covariance: Array, rotation: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Return the flat directions, their variances, and the range of log hazards per unit of each.

    A few rows among millions have so wide a range that only their own variance shows the flatness.
    The covariance may have had ``FLAT`` added to its inverse.
    """
    if not covariance.trace() > 1:
        return np.zeros((len(estimate), 0)), np.zeros(0), np.zeros(0)
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = variances[variances > 1], directions[:, variances > 1]
    reach = np.array([np.ptp(linear @ column) for column in (rotation @ directions).T])
    near = np.abs(estimate @ directions) * reach < _FURTHEST
    flat = (variances > 0.5 / FLAT) | (near & (variances * reach**2 > 0.1 / RUN_OUT))
    return directions[:, flat], variances[flat], reach[flat]


class Anchor(NamedTuple):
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

    def released(self, covariance: Array) -> Array:
        """Return a covariance found under the anchor, with the flat directions loose again."""
        moves = covariance @ self.columns
        return covariance + LOOSE * moves @ moves.T
