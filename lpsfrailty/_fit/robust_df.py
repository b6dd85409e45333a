"""The degrees of freedom of any robust variance, be it a coefficient's or a curve's.

The variance is matched to a chi-square by how unevenly the independent units contribute to it,
which is Pan and Wall's rule. The contributions look even just when they are too small, so the
result is held below the effective number of units that the design gives the quantity, less 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import (
    Sandwich,
    share_of_events_at_risk,
    sum_by,
    within_strata,
)
from lpsfrailty._numerics import Array, chunks

_VALUES_AT_ONCE = 1 << 17
_TINY = 1e-300
_MOST_LEVERAGE = 0.5


class UnitDesign(NamedTuple):
    """One hazard as a linear model, in which each unit has a part of any quantity's variance.

    ``directions`` turns a gradient into d, the shifts of the mean log hazard and of the
    coefficients. A unit's part is (``between`` d)^2 from its mean covariates, plus its share, by
    the sums of squares in ``within``, of the variation inside units, d' ``pooled_within`` d.
    """

    directions: Array
    between: Array
    within: Array
    pooled_within: Array
    total_between: Array
    total_within: Array

    @classmethod
    def of(cls, sandwich: Sandwich, rows: Rows, directions: Array, share: Array) -> "UnitDesign":
        """Summarise the rows by unit; each array of the units is for one copy.

        Each row counts with its ``share``, from 0 to 1.
        """
        group, copies, predictors = sandwich.unit_of_row, sandwich.unit_copies, rows.predictors
        at_risk, weight = share * share_of_events_at_risk(rows), sandwich.weighted(rows).weight
        centred, _ = within_strata(predictors.linear, predictors.stratum, weight * at_risk)
        columns = np.column_stack([np.ones(len(rows)), centred])
        squared = (at_risk * weight * weight / rows.weight)[:, None]
        sizes = np.maximum(sum_by(group, squared, len(copies)), _TINY)
        means = sum_by(group, squared * columns, len(copies)) / sizes
        deviations = (columns - means[group]) * np.sqrt(squared)
        between = means * np.sqrt(sizes / copies[:, None])
        within = sum_by(group, deviations**2, len(copies)) / copies[:, None]
        totals = (between.T * copies) @ between, copies @ within
        return cls(directions, between, within, deviations.T @ deviations, *totals)

    @property
    def leverage(self) -> Array:
        """Each unit's share of the sums of squares, added up over the columns."""
        totals = np.diag(self.total_between) + self.total_within
        return np.asarray((self.between**2 + self.within) @ (1 / np.maximum(totals, _TINY)))

    def parts(self, gradient: Array) -> tuple[Array, Array]:
        """Return the units' parts of each variance, as (quantities, units), and the variances."""
        shift = gradient @ self.directions
        inside = _quadratic_form(shift, self.pooled_within)
        squares = shift**2
        factor = inside / np.maximum(squares @ self.total_within, _TINY)
        parts = (shift @ self.between.T) ** 2 + (squares * factor[:, None]) @ self.within.T
        return parts, _quadratic_form(shift, self.total_between) + inside


@dataclass(frozen=True)
class RobustDegreesOfFreedom:
    """A function from gradients, as (quantities, parameters), to their degrees of freedom.

    ``influence`` has what one copy of each listed unit adds to the parameters, and ``meat`` the
    summed outer products over all ``n_units``. Any units that are not listed count as alike.
    """

    influence: Array
    copies: Array
    meat: Array
    n_units: int
    designs: Sequence[UnitDesign]

    def of_largest(self, count: int) -> "RobustDegreesOfFreedom":
        """List only the units with the most leverage, which bounds the work for each quantity."""
        order = np.argsort(-sum(design.leverage for design in self.designs), kind="stable")[:count]
        copies = np.diff(np.minimum(self.copies[order].cumsum(), count), prepend=0)
        designs = [
            design._replace(between=design.between[order], within=design.within[order])
            for design in self.designs
        ]
        return replace(self, influence=self.influence[order], copies=copies, designs=designs)

    def in_columns(self, columns: Array) -> "RobustDegreesOfFreedom":
        """Return the function for gradients in some of the parameters."""
        designs = [each._replace(directions=each.directions[columns]) for each in self.designs]
        meat = self.meat[np.ix_(columns, columns)]
        return replace(self, influence=self.influence[:, columns], meat=meat, designs=designs)

    def __call__(self, gradient: Array) -> Array:
        return self._in_chunks(self._df, gradient)

    def leverage_factor(self, gradient: Array) -> Array:
        """Return about the jackknife's variances over the sandwich's; 1 if the units are alike.

        A unit with the share h of the design pulls the fit toward itself, which shrinks its
        contribution by 1 - h.
        """
        return self._in_chunks(self._leverage_factor, gradient)

    def _in_chunks(self, function: Callable[[Array], Array], gradient: Array) -> Array:
        values = np.empty(len(gradient))
        with np.errstate(all="ignore"):
            for part in chunks(len(gradient), max(_VALUES_AT_ONCE // len(self.copies), 1)):
                values[part] = function(gradient[part])
        return values

    def _design_parts(self, gradient: Array) -> tuple[Array, Array]:
        """Return the units' parts of each variance over all the hazards, and the variances."""
        parts, totals = zip(*(design.parts(gradient) for design in self.designs), strict=True)
        return sum(parts[1:], parts[0]), sum(totals[1:], totals[0])

    def _leverage_factor(self, gradient: Array) -> Array:
        parts, total = self._design_parts(gradient)
        leverage = np.minimum(parts / total[:, None], _MOST_LEVERAGE)
        added = ((gradient @ self.influence.T) ** 2 * ((1 - leverage) ** -2 - 1)) @ self.copies
        factor = 1 + added / _quadratic_form(gradient, self.meat)
        return np.asarray(np.fmax(factor * (1 - 1 / self.n_units) ** 2, 1))

    def _df(self, gradient: Array) -> Array:
        count = self.n_units
        squares = (gradient @ self.influence.T) ** 2
        # The square of a normal contribution has a second moment of 3 times its squared mean.
        unevenness = self._squared_shares(squares, _quadratic_form(gradient, self.meat), 3)
        pan_wall = 2 * (count - 1) / np.maximum(count * unevenness - 1, _TINY)
        effective = 1 / self._squared_shares(*self._design_parts(gradient), 1)
        # A quantity that no unit moves gives NaN, which these functions pass over.
        return np.asarray(np.maximum(np.fmin(np.fmin(pan_wall, effective - 1), count - 1), 1))

    def _squared_shares(self, parts: Array, total: Array, kurtosis: float) -> Array:
        """Return the sum over all the units of their squared shares of a total."""
        shares = parts / total[:, None]
        squared = shares**2 @ self.copies
        if (n_unlisted := self.n_units - self.copies.sum()) > 0.5:
            squared += kurtosis * (1 - shares @ self.copies) ** 2 / n_unlisted
        return np.asarray(squared)


def _quadratic_form(vectors: Array, matrix: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", vectors @ matrix, vectors))
