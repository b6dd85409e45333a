"""The conditional hazard and cumulative hazard of given rows, with their gradients."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.gradient import ValueAndGradient

CHUNK_VALUES = 1 << 18
"""The most entries of a gradient that stay in the processor's cache."""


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


class RowHazards:
    """The hazards at a frailty of 1 of some rows of one stratum.

    Times have the shape (rows, times), or (1, times) if the rows share them. Gradients are in the
    ``columns`` that ``gradient_columns`` gives. ``previous`` may be the hazards of other rows of
    the stratum, whose integrals over time serve again if there are no time-varying effects.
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
        self._multipliers = structure.multipliers(varying)[:, structure.multiplier_index(stratum)]
        self._time_coefficients = self._multipliers * parameters[structure.time_dependent(stratum)]
        if previous is not None and not structure.effects:
            self._at_nodes = previous._at_nodes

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
        baseline = self.baseline
        basis, hazard, before_segment = self._at_nodes
        segment, weights = baseline.mesh.partial_weights(times)
        beyond = times > baseline.end
        segment[beyond] = len(baseline.mesh)
        weights[beyond] = 0
        weights[beyond, 0] = times[beyond] - baseline.end
        weights[times <= baseline.origin] = 0
        curve = np.arange(len(hazard))[:, None]
        within_segment = ((hazard[curve, segment] * weights)[:, :, None] @ basis[segment])[:, :, 0]
        integrals = before_segment[curve, segment] + within_segment
        risk = np.exp(np.minimum(self._log_risk, 500)) / baseline.time_scale
        value = risk * integrals[:, :, 0]
        return ValueAndGradient(value, self._gradient(integrals[:, :, 1:], risk, value))

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array, Array]:
        """The basis and the hazard at the nodes, and their product's integral up to each segment.

        The basis gains a first column of ones, so that the first integral is the hazard's own.
        One more segment, after the end of follow-up, carries the last hazard forward.
        """
        structure, mesh = self._structure, self.baseline.mesh
        beyond = np.full((1, mesh.order), np.nextafter(self.baseline.end, np.inf))
        basis = np.vstack(
            [structure.time_dependent_columns(self._stratum, at) for at in (None, beyond)]
        )
        hazard = np.exp(np.minimum(np.tensordot(self._time_coefficients, basis, (1, 2)), 500))
        basis = np.concatenate([np.ones_like(basis[:, :, :1]), basis], axis=2)
        weighted = (hazard[:, :-1] * mesh.weights).transpose(1, 0, 2)
        by_segment = (weighted @ basis[:-1]).transpose(1, 0, 2)
        by_segment = np.concatenate([np.zeros_like(by_segment[:, :1]), by_segment], axis=1)
        return basis, hazard, np.cumsum(by_segment, axis=1)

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
