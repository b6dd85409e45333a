"""Coefficients that the data send to infinity: how they are followed, named and then held."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._numerics import Array

VAGUE = 1e-8
"""The prior precision that keeps such a coefficient finite."""
RUN_OUT = 1e-11
"""The Newton decrement down to which it is followed."""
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


def unbounded(estimate: Array, covariance: Array, rotation: Array) -> Array:
    """Flag the coefficients that the data send to infinity.

    ``estimate`` and ``covariance`` are those of the whitened coefficients, which
    ``rotation`` maps back. A direction is flagged if only the vague prior holds it, or if
    its hazard ratio per standard deviation is beyond all reason.
    """
    flags = np.zeros(len(estimate), dtype=bool)
    if not len(estimate) or not np.isfinite(covariance).all():
        return ~flags
    scaled = rotation / np.abs(rotation).max(axis=1, keepdims=True)
    if covariance.diagonal().max() > 0.1 / FLAT:
        variances, directions = np.linalg.eigh(covariance)
        flags = ((scaled @ directions[:, variances > 1 / FLAT]) ** 2).sum(axis=1) > 1e-4
    if estimate @ estimate > 100:
        sizes = np.abs(scaled @ estimate)
        flags |= sizes >= sizes.max() / 2
    return flags


def flat_directions(estimate: Array, covariance: Array, rotation: Array, linear: Array) -> Array:
    """Return a column for each flat direction, which measures its log hazard ratio.

    ``linear`` holds the covariates. The covariance may have had ``FLAT`` added to its inverse.
    """
    if not covariance.trace() > 0.5 / FLAT:
        return np.zeros((len(estimate), 0))
    variances, directions = np.linalg.eigh(covariance)
    flat = directions[:, variances > 0.5 / FLAT]
    flat *= [np.ptp(linear @ column) for column in (rotation @ flat).T]
    return flat[:, np.abs(estimate @ flat) < _FURTHEST]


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
