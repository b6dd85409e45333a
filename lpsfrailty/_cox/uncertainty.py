"""The variance of a Cox model's cumulative hazard."""

import numpy as np

from lpsfrailty._core.separation import LOOSE
from lpsfrailty._cox.penalised import Penalised
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._numerics import Array


class HazardVariance:
    """The delta method at a known frailty variance, or with a ``sandwich`` the units' influence.

    The terms of a variance can nearly cancel, so all of them come from one solution.
    """

    def __init__(
        self, rows: Rows, ties: str, frailty_parameter: float, sandwich: Sandwich | None
    ) -> None:
        sampled = sandwich is not None and sandwich.sampling is not None
        model = Penalised(sandwich.weighted(rows) if sandwich else rows, ties, sampled=sampled)
        model.solve(0.0)
        self._model, self._sandwich = model, sandwich
        self._found = found = model.solve(frailty_parameter)
        anchor, covariance = model.anchored(found, model.covariance(found))
        self._solve = model.solver(found, anchor)
        frailties = np.zeros(len(found.x) - len(covariance))
        self._flat = [self._solve(np.append(own, frailties), 1e-16) for own in anchor.columns.T]
        if sandwich:
            scores = sum_by(sandwich.group, model.scores(found), len(sandwich.copies))
            self._influence, self._thin = scores @ covariance, sandwich.thin_strata(rows)
            covariance = sandwich.meat(self._influence)
        self._covariance = covariance

    def of_log(self, stratum: int, jumps: slice, linear: Array) -> Array:
        """Return the variance of the log of some summed jumps, for each row of covariates."""
        model = self._model
        rows = (linear - model.centres[stratum]) @ model.rotation
        own, cross, drift = self._at_centre(stratum, jumps)
        variance = own + np.sum((rows @ self._covariance + 2 * cross) * rows, axis=1)
        for flat in self._flat:
            variance += LOOSE * (rows @ flat[: len(cross)] - drift @ flat) ** 2
        return variance

    def _at_centre(self, stratum: int, jumps: slice) -> tuple[float, Array, Array]:
        """Return that variance, its covariance with the coefficients, and minus the log's gradient.

        A sandwich cannot see the noise of a stratum that lies in a few units, so there the
        model's is added.
        """
        model, partial, sandwich = self._model, self._found.partial, self._sandwich
        weight = np.zeros(len(partial.increments))
        weight[jumps] = 1 / partial.increments[jumps].sum()
        variance, dilution = partial.dilution(weight)
        drift, p = model.from_rows(dilution, self._found.frailty_parameter), len(model.rotation)
        variance *= float(weight.max())
        if not sandwich:
            moved = self._solve(drift, 1e-14)
            return variance + float(drift @ moved), -moved[:p], drift
        sets, own = model.partial.sets, -dilution
        share = weight * partial.increments / sets.failing(model.rows.weight)
        own[sets.events] += model.rows.weight[sets.events] * share[sets.event_time]
        by_unit = np.bincount(sandwich.group, own) - self._influence @ drift
        each = by_unit / sandwich.copies
        variance = float(each @ by_unit + variance * self._thin[stratum])
        return variance, each @ self._influence, drift
