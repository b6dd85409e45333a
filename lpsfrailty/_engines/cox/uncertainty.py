"""The variance of a Cox model's cumulative hazard."""

import numpy as np

from lpsfrailty._engines.cox.penalised import Penalised
from lpsfrailty._engines.rows import Rows
from lpsfrailty._engines.sandwich import Sandwich, sum_by
from lpsfrailty._numerics import Array


class HazardVariance:
    """The delta method at a known frailty variance, or with a ``sandwich`` the units' influence."""

    def __init__(self, rows: Rows, ties: str, v: float, sandwich: Sandwich | None) -> None:
        sampled = sandwich is not None and sandwich.sampling is not None
        model = Penalised(sandwich.weighted(rows) if sandwich else rows, ties, sampled=sampled)
        model.solve(0.0)
        self._model, self._found, self._sandwich = model, model.solve(v), sandwich
        self._solve, self.centres = model.solver(self._found), model.centres
        if sandwich:
            scores = sum_by(sandwich.group, model.scores(self._found), len(sandwich.copies))
            self._influence = scores @ model.covariance(self._found)
            self._thin = sandwich.thin_strata(rows)

    def of_log(self, stratum: int, jumps: slice) -> tuple[float, Array]:
        """Return the variance of the log of some summed jumps, at their stratum's ``centres``.

        Its covariance with the coefficients comes second. A sandwich cannot see the noise of a
        stratum that lies in a few units, so there the model's is added.
        """
        model, partial, sandwich = self._model, self._found.partial, self._sandwich
        weight = np.zeros(len(partial.increments))
        weight[jumps] = 1 / partial.increments[jumps].sum()
        variance, dilution = partial.dilution(weight)
        drift, p = model.from_rows(dilution, self._found.v), len(model.rotation)
        variance *= float(weight.max())
        if not sandwich:
            moved = self._solve(drift, 1e-14)
            return variance + float(drift @ moved), -model.rotation @ moved[:p]
        sets, own = model.partial.sets, -dilution
        share = weight * partial.increments / sets.failing(model.rows.weight)
        own[sets.events] += model.rows.weight[sets.events] * share[sets.event_time]
        by_unit = np.bincount(sandwich.group, own) - self._influence @ drift
        each = by_unit / sandwich.copies
        variance = float(each @ by_unit + variance * self._thin[stratum])
        return variance, model.rotation @ (each @ self._influence)
