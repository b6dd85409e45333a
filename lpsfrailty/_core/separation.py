"""Separation, or monotone likelihood: coefficients whose estimates are infinite.

If a level has no events, say, the likelihood rises for ever along some direction. The search
follows that direction until the likelihood is flat, and a constraint then holds it there so that
all else keeps its precision. The coefficients that it involves are flagged as infinite.
"""

from typing import NamedTuple

import numpy as np

from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._numerics import Array

SEPARATION_DECREMENT = 1e-8
"""The Newton decrement down to which a diverging search goes on; below it, rounding would steer."""
FLAT_VARIANCE = 1e6
"""The variance that is reported for a log hazard ratio along a flat direction."""
_OUTLIER_LOG_RATIO = 200.0
"""A log hazard ratio beyond this is that of an outlier, and has no bearing on the fit."""


class Separation(NamedTuple):
    """Which of a hazard's coefficients run to infinity, and the covariance of them all."""

    infinite: Array
    covariance: Array

    def involves(self, contrasts: Array) -> Array:
        """Flag the rows of (contrasts, coefficients) that run to infinity too.

        Infinite coefficients can cancel, as do those of two levels whose reference has no events,
        and the contrast's variance then shows it.
        """
        of_infinite = contrasts * self.infinite
        variance = np.sum(of_infinite @ self.covariance * of_infinite, axis=1)
        return np.asarray(variance > 0.01 * of_infinite**2 @ np.diag(self.covariance))


def is_diverging(decrement: float, previous: float) -> bool:
    """Whether a search seems to head for infinity, and so should go on whatever its tolerance.

    Toward infinity Newton's decrement falls by a factor of e a step; near a mode it falls far
    faster.
    """
    return max(0.2 * previous, SEPARATION_DECREMENT) < decrement < 0.5 * previous


def infinite_coefficients(
    estimate: Array, covariance: Array, rotation: Array, linear: Array
) -> Array:
    """Flag the coefficients that the data send to infinity.

    ``estimate`` and ``covariance`` are those of the whitened coefficients, which ``rotation``
    maps back to those of the covariates ``linear``. A direction is flagged if the likelihood is
    flat along it, or if the log hazard ratio across the middle 90% of the rows exceeds 10.
    """
    flags = np.zeros(len(estimate), dtype=bool)
    if not len(estimate) or not np.isfinite(covariance).all():
        return ~flags
    scaled = rotation / np.abs(rotation).max(axis=1, keepdims=True)
    if (directions := _flat_directions(estimate, covariance, rotation, linear)[0]).size:
        flags = ((scaled @ directions) ** 2).sum(axis=1) > 1e-4
    if estimate @ estimate > 100:
        sizes = np.abs(scaled @ estimate)
        central_predictors = np.quantile(linear @ (rotation @ estimate), [0.05, 0.95])
        flags |= (sizes >= sizes.max() / 2) & (np.ptp(central_predictors) > 10)
    return flags


def flat_contrasts(
    estimate: Array,
    covariance: Array,
    rotation: Array,
    linear: Array,
    *,
    only_exhausted: bool = False,
) -> Array:
    """Return a column for each flat direction, with a variance of at least ``FLAT_VARIANCE``.

    ``only_exhausted`` keeps just those that a search has followed to ``SEPARATION_DECREMENT``.
    """
    directions, variances, ranges = _flat_directions(estimate, covariance, rotation, linear)
    columns = directions * np.maximum(ranges, np.sqrt(FLAT_VARIANCE / variances))
    if only_exhausted:
        return columns[:, variances * ranges**2 > 0.5 / SEPARATION_DECREMENT]
    return columns


def _flat_directions(
    estimate: Array, covariance: Array, rotation: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Return the flat directions, their variances, and the range of log hazards per unit of each.

    A direction is flat if only the vague prior bounds it, or if the data say next to nothing of the
    hazard ratio across its range. A range that is due to an outlier is given as 0.
    """
    if not covariance.trace() > 1:
        return np.zeros((len(estimate), 0)), np.zeros(0), np.zeros(0)
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = variances[variances > 1], directions[:, variances > 1]
    ranges = np.array([np.ptp(linear @ column) for column in (rotation @ directions).T])
    ranges[np.abs(estimate @ directions) * ranges > _OUTLIER_LOG_RATIO] = 0
    flat = variances > np.where(ranges > 0, 1e4, 0.01 / VAGUE)
    flat |= variances * ranges**2 > 0.1 / SEPARATION_DECREMENT
    return directions[:, flat], variances[flat], ranges[flat]


class Constraint(NamedTuple):
    """A unit normal prior that holds ``x @ columns`` at ``values``, where a search left it.

    The information along a flat direction is rounding error, which would spoil every determinant
    and the digits of every finite contrast. Holding it changes nothing that the data determine.
    """

    columns: Array
    values: Array

    @property
    def information(self) -> Array:
        """The information that the constraint adds to the likelihood's."""
        return self.columns @ self.columns.T

    def flat_covariance(self, inverse: Array) -> Array:
        """Return the flat directions' covariance, from the constrained inverse information."""
        directions = inverse @ self.columns
        return FLAT_VARIANCE * directions @ directions.T

    def unconstrained(self, covariance: Array) -> Array:
        """Return a constrained covariance with the flat directions' large variance restored."""
        return covariance + self.flat_covariance(covariance)
