"""The hazard and cumulative hazard of given rows at U = 1, with their gradients."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._engines.lps.fit import Posterior
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._numerics import Array


class Values(NamedTuple):
    """Values with shape (rows, times), and gradients with a last axis of parameters."""

    value: Array
    gradient: Array


class Hazards:
    """Rows of one stratum. ``times`` have shape (rows, times), or (1, times) if shared.

    Gradients are in the parameters listed in ``columns``: those that multiply functions
    of time, the static ones, v, and with ``whole`` the other strata's baselines too.
    """

    def __init__(
        self, posterior: Posterior, stratum: int, predictors: Predictors, whole: bool
    ) -> None:
        structure = self._structure = posterior.structure
        self.basis, self._stratum = structure.baselines[stratum], stratum
        timed = structure.timed(stratum)
        self.columns = np.r_[timed, structure.static, structure.size]
        self.v_column = len(self.columns) - 1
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
        columns = self._structure.timed_columns(self._stratum, self.basis.position(times))
        value = (columns @ self._coefficients[:, :, None])[:, :, 0] - np.log(self.basis.unit)
        value = value + self._score
        return Values(value, self._assemble(columns, np.ones((len(value), 1)), np.ones_like(value)))

    def cumulative(self, times: Array) -> Values:
        """Return the hazard integrated from the start of the stratum's axis."""
        basis, structure = self.basis, self._structure
        columns = structure.timed_columns(self._stratum, basis.panels.position)
        hazard = basis.panels.weight * np.exp(np.tensordot(self._coefficients, columns, (1, 2)))
        by_panel = (hazard.transpose(1, 0, 2) @ columns).transpose(1, 0, 2)
        before = np.cumsum(np.concatenate([0 * by_panel[:, :1], by_panel], axis=1), axis=1)

        whole, last = basis.last_panel(times)
        beyond = np.maximum(times - basis.end, 0)[..., None] / basis.unit
        position = np.concatenate([last.position, np.ones_like(beyond)], axis=-1)
        columns = structure.timed_columns(self._stratum, position)
        hazard = np.exp(columns @ self._coefficients[:, None, :, None])[..., 0]
        hazard = hazard * np.concatenate([last.weight, beyond], axis=-1)
        timed = (
            before[np.arange(len(before))[:, None], whole] + (hazard[:, :, None] @ columns)[:, :, 0]
        )
        # The baseline's splines sum to 1, so their part of the gradient sums to the value.
        risk = np.exp(np.minimum(self._score, 500))
        value = risk * timed[:, :, : basis.size].sum(axis=2)
        return Values(value, self._assemble(timed, risk, value))

    def _assemble(self, timed: Array, timed_factor: Array, static_factor: Array) -> Array:
        gradient = np.empty((*static_factor.shape, len(self.columns)))
        first, last = timed.shape[2], self.v_column
        np.multiply(timed, (timed_factor * self._multipliers)[:, None], out=gradient[:, :, :first])
        np.multiply(
            static_factor[:, :, None], self._static[:, None], out=gradient[:, :, first:last]
        )
        gradient[:, :, last:] = 0
        return gradient
