"""The curves of many subjects, interpolated from those of a few.

Subjects with the same strata and time-varying effects differ only in a linear predictor for each
hazard, and their curves are analytic in those. So a large group's curves are interpolated between
Chebyshev points.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.gradient import ValueAndGradient

ExactCurves = Callable[[Sequence[Predictors]], ValueAndGradient]
"""From rows coded for each submodel to their curves, with gradients in all the parameters."""

_WIDEST_GROUP = 4.0
"""The range of a linear predictor within one group."""
_SMALL_GROUP = 30
"""The curves of a group with no more rows than this are computed exactly."""
_CURVES_AT_ONCE, _SUMMED_AT_ONCE = 64, 4096


def _static_part(submodel: SplineSubmodel, predictors: Predictors) -> tuple[Array, Array]:
    """Return the columns whose effects are constant in time, and their linear predictor."""
    columns = submodel.structure.time_constant_columns(predictors)
    return columns, columns @ submodel.parameters[
        submodel.structure.time_constant
    ] + predictors.offset


class _Axis:
    """Chebyshev points across a group's linear predictors in one submodel.

    ``shifts`` and ``columns`` are each member's linear predictor and constant columns, less those
    of the first member. ``positions`` are the places of those columns' parameters.
    """

    def __init__(self, submodel: SplineSubmodel, members: Predictors, density: float) -> None:
        columns, linear_predictor = _static_part(submodel, members)
        self.columns = columns - columns[0]
        self.shifts = linear_predictor - linear_predictor[0]
        self.positions = submodel.positions.start + np.r_[submodel.structure.time_constant]
        self._centre = (self.shifts.max() + self.shifts.min()) / 2
        self._half_range = max(np.ptp(self.shifts) / 2, 0.01)
        unit_points = chebyshev.chebpts1(4 + int(np.ceil(density * self._half_range)))
        self.points = self._centre + self._half_range * unit_points
        self._cardinal = np.linalg.inv(chebyshev.chebvander(unit_points, len(unit_points) - 1))

    def weights(self, members: slice, derivative: int) -> Array:
        """Return the (members, points) weights that interpolate a value, or its slope."""
        series = chebyshev.chebder(self._cardinal, derivative, 1 / self._half_range)
        unit_shifts = (self.shifts[members] - self._centre) / self._half_range
        return chebyshev.chebvander(unit_shifts, len(series) - 1) @ series


class _Surface:
    """One group's curves, known exactly on the grid of its axes' points."""

    def __init__(
        self, exact: ExactCurves, first: Sequence[Predictors], axes: Mapping[int, _Axis]
    ) -> None:
        shifts = np.array(list(product(*(axis.points for axis in axes.values()))))
        grid = [row.take(np.zeros(len(shifts), dtype=np.intp)) for row in first]
        for k, shift in zip(axes, shifts.T, strict=True):
            grid[k] = replace(grid[k], offset=grid[k].offset + shift)
        self._axes = list(axes.values())
        self._values, self._gradients = exact(grid)

    def curves(self, members: slice) -> ValueAndGradient:
        """Return the curves of some members."""
        weights = self._weights(members, None)
        gradient = np.tensordot(weights, self._gradients, 1)
        for axis in self._axes:
            slope = self._weights(members, axis) @ self._values
            gradient[:, :, axis.positions] += slope[:, :, None] * axis.columns[members, None]
        return ValueAndGradient(np.maximum(weights @ self._values, 0), gradient)

    def weighted_sum(self, members: slice, shares: Array) -> ValueAndGradient:
        """Return the sum of those members' curves times their ``shares``."""
        weights = shares @ self._weights(members, None)
        gradient = np.tensordot(weights, self._gradients, 1)
        for axis in self._axes:
            by_point = (self._weights(members, axis).T * shares) @ axis.columns[members]
            gradient[:, axis.positions] += self._values.T @ by_point
        return ValueAndGradient(np.maximum(weights @ self._values, 0), gradient)

    def _weights(self, members: slice, sloped: _Axis | None) -> Array:
        """Return the (members, grid) weights for the value, or for its slope along one axis."""
        weights, *others = (axis.weights(members, int(axis is sloped)) for axis in self._axes)
        for other in others:
            weights = (weights[:, :, None] * other[:, None]).reshape(len(other), -1)
        return weights


class InterpolatedCurves:
    """The curves of some rows, interpolated in each group where that is cheaper than ``exact``.

    ``densities`` has an entry for each submodel that the curves depend on: the number of points
    for each unit of half the range of its linear predictor.
    """

    def __init__(
        self,
        exact: ExactCurves,
        submodels: Sequence[SplineSubmodel],
        rows: Sequence[Predictors],
        densities: Mapping[int, float],
    ) -> None:
        self._exact = exact
        self._submodels = submodels
        self._rows = rows
        self._densities = densities

    def each(self) -> Iterator[tuple[Array, ValueAndGradient]]:
        """Yield some rows at a time, with their curves."""
        for members, surface in self._groups():
            for part in chunks(len(members), _CURVES_AT_ONCE):
                rows = members[part]
                yield rows, surface.curves(part) if surface else self._exact(self._take(rows))

    def weighted_sum(self, shares: Array) -> ValueAndGradient:
        """Return the sum of all the rows' curves times their ``shares``."""
        sums = []
        for members, surface in self._groups():
            for part in chunks(len(members), _SUMMED_AT_ONCE if surface else _CURVES_AT_ONCE):
                own = shares[members[part]]
                if surface:
                    sums.append(surface.weighted_sum(part, own))
                else:
                    value, gradient = self._exact(self._take(members[part]))
                    sums.append(ValueAndGradient(own @ value, np.tensordot(own, gradient, 1)))
        return ValueAndGradient(*(np.sum(parts, axis=0) for parts in zip(*sums, strict=True)))

    def _take(self, rows: Array) -> list[Predictors]:
        return [predictors.take(rows) for predictors in self._rows]

    def _groups(self) -> Iterator[tuple[Array, _Surface | None]]:
        """Yield each group that has a surface, and then all the other rows together."""
        positions = np.arange(len(self._rows[0]))
        interpolated = np.zeros(len(positions), dtype=bool)
        for _, where in groups_of(self._group_of_rows()) if len(positions) > _SMALL_GROUP else ():
            members = positions[where]
            if len(members) <= _SMALL_GROUP:
                continue
            axes = {
                k: _Axis(self._submodels[k], self._rows[k].take(members), density)
                for k, density in self._densities.items()
            }
            if np.prod([len(axis.points) for axis in axes.values()]) < len(members):
                interpolated[members] = True
                yield members, _Surface(self._exact, self._take(members[:1]), axes)
        yield positions[~interpolated], None

    def _group_of_rows(self) -> Array:
        group = np.zeros(len(self._rows[0]), dtype=np.intp)
        for k in self._densities:
            rows = self._rows[k]
            linear_predictor = _static_part(self._submodels[k], rows)[1]
            band = (linear_predictor - linear_predictor.min()) // _WIDEST_GROUP
            for column in (rows.stratum, band, *rows.varying.T):
                group = pair_codes(group, np.unique(column, return_inverse=True)[1])
        return group
