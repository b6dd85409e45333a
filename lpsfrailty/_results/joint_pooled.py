"""The results of ``pool`` for joint fits."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from lpsfrailty._errors import FormulaError, silenced, warn
from lpsfrailty._fit.joint import NAMES
from lpsfrailty._inference import joint
from lpsfrailty._presentation import joint_pooled
from lpsfrailty._presentation.joint import MEASURES
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.pooled import PooledResults, pool

_PARTS = "recurrent", "terminal"


class PooledPart(PooledResults):
    """One part's pooled coefficients. Its reports and its frailty are those of the whole model."""

    def __init__(self, pooled: PooledResults, whole: "PooledJointResults", side: int) -> None:
        vars(self).update(vars(pooled))
        self._whole, self._side = whole, side

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._whole, _PARTS[self._side])

    def _reported(self, alpha: float) -> dict[str, Reported]:
        return {"": self._whole._column(self._side, MEASURES, alpha)}

    def frailty_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the whole model's table."""
        return self._whole.frailty_summary(alpha)

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report on the whole model."""
        return self._whole.summary(alpha, digits=digits)


class PooledJointResults:
    """Joint fits to multiply imputed data, joined by Rubin's rules.

    Attributes
    ----------
    recurrent, terminal : PooledResults
        Each part's coefficients, with their intervals and tests.
    n_imputations : int
        The number of fits.
    """

    def __init__(self, results: Sequence[Any]) -> None:
        self._results, self._fits = results, [one._fit for one in results]
        self.n_imputations = len(results)
        options = [
            (fit.held, fit.layout.timescale, fit.layout.recurs, fit.settings.left_truncated)
            for fit in self._fits
        ]
        if len(set(options)) > 1:
            raise FormulaError(
                "pool() needs fits of one model, but these differ in power=, timescale=, recurs= "
                "or left_truncated=."
            )
        with silenced():
            self.recurrent, self.terminal = (
                PooledPart(pool([getattr(one, name) for one in results]), self, side)
                for side, name in enumerate(_PARTS)
            )
        self._notes = list(dict.fromkeys(self.recurrent._notes + self.terminal._notes))
        for note in self._notes:
            warn(note)

    def __repr__(self) -> str:
        return f"<PooledJointResults of {self.n_imputations} fits; print .summary() for the report>"

    def __reduce__(self) -> tuple[Any, ...]:
        return pool, (self._results,)

    def _column(self, side: int, measures: list[str], alpha: float) -> Reported:
        return joint_pooled.reported(self._fits, side, measures, self._notes, alpha)

    def _reported(self, alpha: float) -> dict[str, Reported]:
        return {name: self._column(k, [MEASURES[k]], alpha) for k, name in enumerate(NAMES)}

    @property
    def power(self) -> float:
        """The mean of the fits' powers."""
        return sum(fit.power for fit in self._fits) / self.n_imputations

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return both parts' hazard ratios, under ``"recurrent"`` and ``"terminal"``."""
        return pd.concat({name: getattr(self, name).hazard_ratios(alpha) for name in _PARTS})

    def frailty_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, fmi`` for the variance and the power."""
        return joint.pooled_summary(self._fits, alpha)

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return joint_pooled.summarise(self._fits, self._notes, alpha, digits)
