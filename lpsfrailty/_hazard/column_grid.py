"""Interpolation of hazards across the values of one tvc column.

At each time the hazard is exp(a + b x) in the column x. So the hazards of any number of rows, and
their integrals, are weighted sums of those at a few Chebyshev points of x.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from lpsfrailty._numerics import Array

_WIDEST_RANGE = 16.0
"""The range of the log hazard across a column's values up to which interpolation is used.

Within it, interpolation keeps 9 digits or more.
"""


@cache
def _to_coefficients(n_points: int) -> Array:
    """Return the matrix that turns values at the points into Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(n_points), n_points - 1))


class ColumnGrid(NamedTuple):
    """Chebyshev points between two values of a column."""

    low: float
    high: float
    n_points: int

    @classmethod
    def covering(cls, values: Array, coefficient: Array) -> "ColumnGrid | None":
        """Return a grid for the values, given b at all times; None if it would be inaccurate."""
        low, high = float(values.min()), float(values.max())
        log_range = float(np.abs(coefficient).max() * (high - low))
        if not (low < high and log_range < _WIDEST_RANGE):
            return None
        return cls(low, high, 10 + math.ceil(1.5 * log_range))

    @property
    def points(self) -> Array:
        """The values of the column at which the hazards are needed."""
        return self.low + (self.high - self.low) * (1 + chebyshev.chebpts1(self.n_points)) / 2

    def weights(self, values: Array) -> Array:
        """Return the weight of each point in each value's hazard, as (values, points)."""
        scaled = (2 * values - self.low - self.high) / (self.high - self.low)
        return chebyshev.chebvander(scaled, self.n_points - 1) @ _to_coefficients(self.n_points)
