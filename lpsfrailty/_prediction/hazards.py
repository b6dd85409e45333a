"""The conditional hazard and cumulative hazard of given rows, with their gradients."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._hazard.column_grid import ColumnGrid
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._numerics import Array, chunks, distinct, groups_of
from lpsfrailty._numerics.gradient import ValueAndGradient

CHUNK_VALUES = 1 << 18
"""The most entries of a gradient that stay in the processor's cache."""
_FEW_CURVES = 16
"""No more curves than this are integrated one by one, rather than interpolated."""
_FEW_PATTERNS = 4
"""Rows are interpolated across one tvc column if the others have no more patterns than this."""


def gradient_columns(submodel: SplineSubmodel, stratum: int, all_parameters: bool) -> Array:
    """Return the places, among the fit's parameters, of those that a stratum's curves depend on.

    They are the coefficients of functions of time, those that are constant in time, and the
    parameters of the frailty model. With ``all_parameters`` the rest follow.
    """
    fit, structure = submodel.fit, submodel.structure
    of_hazard = (
        submodel.positions.start + np.r_[structure.time_dependent(stratum), structure.time_constant]
    )
    everything = np.arange(len(fit.covariance))
    columns = np.r_[of_hazard, everything[fit.submodels[-1].positions.stop :]]
    return np.r_[columns, np.setdiff1d(everything, columns)] if all_parameters else columns


class _Integrals:
    """The integrals over time of some hazard curves, alone and times each function of time.

    ``basis`` holds the functions at the mesh's nodes, with one more segment that carries the last
    hazard beyond the end of follow-up. ``coefficients`` has a row for each curve.
    """

    def __init__(self, mesh: Mesh, basis: Array, coefficients: Array) -> None:
        self._mesh = mesh
        self._hazard = np.exp(np.minimum(np.tensordot(coefficients, basis, (1, 2)), 500))
        self._basis = np.concatenate([np.ones_like(basis[:, :, :1]), basis], axis=2)
        weighted = (self._hazard[:, :-1] * mesh.weights).transpose(1, 0, 2)
        # Up to the start of each segment, as (segments, curves, functions).
        self._before = np.zeros((len(basis), len(coefficients), self._basis.shape[2]))
        np.matmul(weighted, self._basis[:-1], out=self._before[1:])
        if len(coefficients) <= _FEW_CURVES:
            np.add.accumulate(self._before, out=self._before)
        else:  # NumPy accumulates across memory, which is several times slower for long rows
            for earlier, later in pairwise(self._before):
                later += earlier

    def up_to(self, times: Array, curve: Array) -> Array:
        """Return (rows, times, 1 + functions) integrals, for each row's numbered ``curve``."""
        origin, end = self._mesh.edges[[0, -1]]
        segment, weights = self._mesh.partial_weights(times)
        beyond = times > end
        segment[beyond] = len(self._mesh)
        weights[beyond] = 0
        weights[beyond, 0] = times[beyond] - end
        weights[times <= origin] = 0
        weighted = self._hazard[curve[:, None], segment] * weights
        within_segment = (weighted[:, :, None] @ self._basis[segment])[:, :, 0]
        return np.asarray(self._before[segment, curve[:, None]] + within_segment)


class _StratumCurves:
    """What the hazards of all the rows of one stratum have in common."""

    def __init__(self, submodel: SplineSubmodel, stratum: int) -> None:
        self._submodel, self._stratum = submodel, stratum
        self._structure = structure = submodel.structure
        self._mesh = structure.baselines[stratum].mesh
        self._at_times: dict[tuple[bytes, bytes], Array] = {}
        self._curve_of_parameter = structure.multiplier_index(stratum)
        self._parameters = submodel.parameters[structure.time_dependent(stratum)]

    @cached_property
    def _basis(self) -> Array:
        beyond = np.full((1, self._mesh.order), np.nextafter(self._mesh.edges[-1], np.inf))
        columns = self._structure.time_dependent_columns
        return np.vstack([columns(self._stratum), columns(self._stratum, beyond)])

    def integrals(self, multipliers: Array) -> _Integrals:
        """Return the integrals of curves with these rows of ``HazardStructure.multipliers``."""
        coefficients = multipliers[:, self._curve_of_parameter] * self._parameters
        return _Integrals(self._mesh, self._basis, coefficients)

    @cached_property
    def proportional(self) -> _Integrals:
        """The integrals of the only curve, if no effect varies with time."""
        return self.integrals(np.ones((1, 1)))

    def interpolated(self, multipliers: Array, times: Array) -> Array | None:
        """Return the integrals up to shared times of rows that differ mainly in one tvc column.

        Return None if they do not, or cannot be interpolated accurately across that column.
        """
        n_values = np.array([len(distinct(column)) for column in multipliers.T])
        column = int(n_values.argmax())
        if (
            n_values[column] <= _FEW_CURVES
            or n_values.prod(dtype=float) > _FEW_PATTERNS * n_values[column]
        ):
            return None
        values, grid = multipliers[:, column], self._grids[column]
        if grid is None or values.min() < grid.low or values.max() > grid.high:
            return None
        weights, codes = grid.weights(values), _row_codes(np.delete(multipliers, column, axis=1))
        integrals = np.empty((len(values), times.shape[1], 1 + len(self._parameters)))
        for _, rows in groups_of(codes):
            at_points = np.tile(multipliers[rows][0], (grid.n_points, 1))
            at_points[:, column] = grid.points
            integrals[rows] = np.tensordot(weights[rows], self._kept(at_points, times), 1)
        return integrals

    def _kept(self, multipliers: Array, times: Array) -> Array:
        """Return some curves' integrals up to shared times, and keep them for later rows."""
        if (key := (multipliers.tobytes(), times.tobytes())) not in self._at_times:
            if len(self._at_times) == 3 * _FEW_PATTERNS:  # rows are asked about a few sets of times
                self._at_times.clear()
            curves = np.arange(len(multipliers))
            self._at_times[key] = self.integrals(multipliers).up_to(times, curves)
        return self._at_times[key]

    @cached_property
    def _grids(self) -> list[ColumnGrid | None]:
        """A grid across the fitted values of each multiplier, where one would be accurate."""
        fitted = self._structure.multipliers(self._submodel.design.rows.predictors.varying)
        coefficients = self._structure.curves_at_nodes(self._stratum, self._submodel.parameters)
        return list(map(ColumnGrid.covering, fitted.T, coefficients.T))


def _row_codes(multipliers: Array) -> Array:
    """Return a code from 0 for each distinct row of multipliers, the first of which is always 1."""
    codes = np.zeros(len(multipliers), dtype=np.intp)
    for column in multipliers.T[1:]:
        codes = pair_codes(codes, distinct(column).searchsorted(column))
    return codes


class RowHazards:
    """The hazards at a frailty of 1 of some rows of one stratum.

    Times have the shape (rows, times), or (1, times) if the rows share them. Gradients are in the
    ``columns`` that ``gradient_columns`` gives. ``previous`` may be the hazards of other rows of
    the stratum, whose work on the functions of time serves again.
    """

    def __init__(
        self,
        submodel: SplineSubmodel,
        stratum: int,
        predictors: Predictors,
        columns: Array,
        previous: "RowHazards | None" = None,
    ) -> None:
        structure, parameters = submodel.structure, submodel.parameters
        self.baseline = structure.baselines[stratum]
        self.columns = columns
        self._structure = structure
        self._stratum = stratum
        self._static_columns = structure.time_constant_columns(predictors)
        log_risk = self._static_columns @ parameters[structure.time_constant] + predictors.offset
        self._log_risk = (log_risk - structure.offset_centre)[:, None]
        # Without time-varying effects all the rows share one function of time.
        varying = predictors.varying if structure.effects else predictors.varying[:1]
        self._by_curve = structure.multipliers(varying)
        self._multipliers = self._by_curve[:, structure.multiplier_index(stratum)]
        self._time_coefficients = self._multipliers * parameters[structure.time_dependent(stratum)]
        self._shared: _StratumCurves = (
            previous._shared if previous else _StratumCurves(submodel, stratum)
        )

    def log_hazard(self, times: Array) -> ValueAndGradient:
        """Return the log hazard, which is held at its last value beyond the follow-up."""
        # The hazard at a recorded time is that just before it, whatever the round-off.
        times = np.maximum(times * (1 - 1e-13), np.nextafter(self.baseline.entry, np.inf))
        basis = self._structure.time_dependent_columns(self._stratum, times)
        of_time = (basis @ self._time_coefficients[:, :, None])[:, :, 0]
        value = of_time - np.log(self.baseline.time_scale) + self._log_risk
        gradient = self._gradient(basis, np.ones((len(value), 1)), np.ones_like(value))
        return ValueAndGradient(value, gradient)

    def cumulative(self, times: Array) -> ValueAndGradient:
        """Return the hazard integrated from the origin of the stratum's baseline."""
        integrals = self._integrals(times)
        risk = np.exp(np.minimum(self._log_risk, 500)) / self.baseline.time_scale
        value = risk * integrals[:, :, 0]
        return ValueAndGradient(value, self._gradient(integrals[:, :, 1:], risk, value))

    def _integrals(self, times: Array) -> Array:
        """Return the rows' integrals, from those of as few curves as will serve."""
        if not self._structure.effects:
            return self._shared.proportional.up_to(times, np.zeros(1, dtype=np.intp))
        if len(times) > 1:
            return self._of_distinct_curves.up_to(times, self._distinct_curves[1])
        if (integrals := self._shared.interpolated(self._by_curve, times)) is not None:
            return integrals
        curves, curve_of_row = self._distinct_curves
        return self._of_distinct_curves.up_to(times, np.arange(len(curves)))[curve_of_row]

    @cached_property
    def _distinct_curves(self) -> tuple[Array, Array]:
        """The distinct multipliers of the rows, and the number of each row's."""
        codes = _row_codes(self._by_curve)
        _, leaders, curve_of_row = np.unique(codes, return_index=True, return_inverse=True)
        return self._by_curve[leaders], curve_of_row

    @cached_property
    def _of_distinct_curves(self) -> _Integrals:
        return self._shared.integrals(self._distinct_curves[0])

    def _gradient(self, of_time: Array, time_factor: Array, static_factor: Array) -> Array:
        """Assemble a gradient from the functions of time and the constant columns."""
        gradient = np.empty((*static_factor.shape, len(self.columns)))
        first = of_time.shape[2]
        last = first + self._static_columns.shape[1]
        np.multiply(of_time, (time_factor * self._multipliers)[:, None], out=gradient[:, :, :first])
        np.multiply(
            static_factor[:, :, None], self._static_columns[:, None], out=gradient[:, :, first:last]
        )
        gradient[:, :, last:] = 0
        return gradient


def hazards_in_chunks(
    submodel: SplineSubmodel, predictors: Predictors, n_times: int
) -> Iterator[tuple[Array, RowHazards]]:
    """Yield rows of one stratum at a time, few enough for their gradients to fit in the cache."""
    positions = np.arange(len(predictors))
    for stratum, where in groups_of(predictors.stratum):
        members = positions[where]
        columns = gradient_columns(submodel, stratum, all_parameters=False)
        hazards = None
        for part in chunks(len(members), CHUNK_VALUES // (max(n_times, 8) * len(columns))):
            rows = members[part]
            hazards = RowHazards(submodel, stratum, predictors.take(rows), columns, hazards)
            yield rows, hazards


def summed_hazards(
    submodel: SplineSubmodel,
    predictors: Predictors,
    start: Array,
    stop: Array,
    owner: Array,
    n_owners: int,
) -> ValueAndGradient:
    """Sum, by ``owner``, the rows' cumulative hazards from ``start`` to (rows, times) stops.

    Only a start below 0 takes in the events at time 0. The gradient is in all the parameters.
    """
    n_times = stop.shape[1]
    value = np.zeros((n_owners, n_times))
    gradient = np.zeros((n_owners, n_times, len(submodel.fit.covariance)))
    for rows, hazards in hazards_in_chunks(submodel, predictors, n_times):
        begin = start[rows, None]
        ends = hazards.cumulative(np.hstack([begin, stop[rows]]).clip(hazards.baseline.origin))
        stacked = np.concatenate([ends.value[:, :, None], ends.gradient], axis=2)
        starts_late = (begin > hazards.baseline.entry) | (begin == 0)
        spans = stacked[:, 1:] - stacked[:, :1] * starts_late[:, :, None]
        spans *= (stop[rows] > begin)[:, :, None]
        owners, which = np.unique(owner[rows], return_inverse=True)
        summing = sparse.csr_array((np.ones(len(rows)), (which, np.arange(len(rows)))))
        sums = (summing @ spans.reshape(len(rows), -1)).reshape(len(owners), *spans.shape[1:])
        value[owners] += np.maximum(sums[:, :, 0], 0)
        gradient[np.ix_(owners, np.arange(n_times), hazards.columns)] += sums[:, :, 1:]
    return ValueAndGradient(value, gradient)
