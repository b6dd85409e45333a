"""The hazard and cumulative hazard of given rows at U = 1, with their gradients."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.search import Posterior
from lpsfrailty._data.rows import Predictors
from lpsfrailty._numerics import Array


class Values(NamedTuple):
    """Values with shape (rows, times), and gradients with a last axis of parameters."""

    value: Array
    gradient: Array


class Hazards:
    """Rows of one stratum. ``times`` have shape (rows, times), or (1, times) if shared.

    Gradients are in the parameters listed in ``columns``: those that multiply functions
    of time, the static ones, the variances with v last, and with ``whole`` the other strata's
    baselines too.
    """

    def __init__(
        self, posterior: Posterior, stratum: int, predictors: Predictors, whole: bool
    ) -> None:
        structure = self._structure = posterior.structure
        self.basis, self._stratum = structure.baselines[stratum], stratum
        timed = structure.timed(stratum)
        self.columns = np.r_[timed, structure.static, structure.size : len(posterior.covariance)]
        if whole:
            self.columns = np.r_[
                self.columns, np.setdiff1d(np.arange(structure.size), self.columns)
            ]
        self._static = structure.static_columns(predictors)
        score = self._static @ posterior.mean[structure.static] + predictors.offset
        self._score = (score - structure.offset_centre)[:, None]
        # Without time-varying effects all the rows share one curve.
        varying = predictors.varying if structure.effects else predictors.varying[:1]
        self._multipliers = structure.multipliers(varying)[:, structure.curve_of(stratum)]
        self._coefficients = self._multipliers * posterior.mean[timed]

    def log_hazard(self, times: Array) -> Values:
        """Return the log hazard, which is held at its last value beyond follow-up."""
        basis = self.basis
        # The hazard at a recorded time is that just before it, whatever the round-off.
        at = np.maximum(times * (1 - 1e-13), np.nextafter(basis.entry, np.inf))
        columns = self._structure.timed_columns(self._stratum, at)
        value = (columns @ self._coefficients[:, :, None])[:, :, 0] - np.log(basis.unit)
        value = value + self._score
        return Values(value, self._assemble(columns, np.ones((len(value), 1)), np.ones_like(value)))

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array, Array]:
        """The nodes' columns after one of ones, their hazards, and the sums before each segment.

        One more segment, with all its weight on one node, carries the last hazard forward.
        """
        structure, mesh = self._structure, self.basis.mesh
        beyond = np.full((1, mesh.order), np.nextafter(self.basis.end, np.inf))
        columns = np.vstack([structure.timed_columns(self._stratum, at) for at in (None, beyond)])
        hazard = np.exp(np.minimum(np.tensordot(self._coefficients, columns, (1, 2)), 500))
        columns = np.concatenate([np.ones_like(columns[:, :, :1]), columns], axis=2)
        sums = ((hazard[:, :-1] * mesh.weights).transpose(1, 0, 2) @ columns[:-1]).transpose(
            1, 0, 2
        )
        return columns, hazard, np.cumsum(np.concatenate([0 * sums[:, :1], sums], axis=1), axis=1)

    def cumulative(self, times: Array) -> Values:
        """Return the hazard integrated from the start of the stratum's mesh."""
        basis, (columns, hazard, before) = self.basis, self._at_nodes
        index, weights = basis.mesh.rule(times)
        past = times > basis.end
        index[past], weights[past] = len(basis.mesh), 0
        weights[past, 0] = times[past] - basis.end
        weights[times <= basis.origin] = 0
        curve = np.arange(len(hazard))[:, None]
        sums = (
            before[curve, index]
            + ((hazard[curve, index] * weights)[:, :, None] @ columns[index])[:, :, 0]
        )
        risk = np.exp(np.minimum(self._score, 500)) / basis.unit
        value = risk * sums[:, :, 0]
        return Values(value, self._assemble(sums[:, :, 1:], risk, value))

    def _assemble(self, timed: Array, timed_factor: Array, static_factor: Array) -> Array:
        gradient = np.empty((*static_factor.shape, len(self.columns)))
        first, last = timed.shape[2], timed.shape[2] + self._static.shape[1]
        np.multiply(timed, (timed_factor * self._multipliers)[:, None], out=gradient[:, :, :first])
        np.multiply(
            static_factor[:, :, None], self._static[:, None], out=gradient[:, :, first:last]
        )
        gradient[:, :, last:] = 0
        return gradient
