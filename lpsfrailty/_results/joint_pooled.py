"""The results of ``pool`` for joint fits."""

from collections.abc import Sequence

import pandas as pd

from lpsfrailty._errors import FormulaError, silenced, warn
from lpsfrailty._inference import joint
from lpsfrailty._presentation import joint_pooled
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.joint_part import JointPart
from lpsfrailty._results.pooled import pool


class PooledJointResults:
    """Joint fits to multiply imputed data, joined by Rubin's rules.

    Attributes
    ----------
    recurrent, terminal : PooledResults
        Each part's coefficients, with their intervals and tests.
    n_imputations : int
        The number of fits.
    """

    def __init__(self, parts: Sequence[tuple[JointPart, JointPart]]) -> None:
        self._fits, self.n_imputations = [own[0]._fit.whole for own in parts], len(parts)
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
            self.recurrent, self.terminal = (pool(own) for own in zip(*parts, strict=True))
        self._notes = list(dict.fromkeys(self.recurrent._notes + self.terminal._notes))
        for note in self._notes:
            warn(note)

    def __repr__(self) -> str:
        return f"<PooledJointResults of {self.n_imputations} fits; print .summary() for the report>"

    def _reported(self, alpha: float) -> dict[str, Reported]:
        models = [own._reported(alpha)[""] for own in (self.recurrent, self.terminal)]
        return joint_pooled.reported(self._fits, models, self._notes, alpha)

    @property
    def power(self) -> float:
        """The mean of the fits' powers."""
        return sum(fit.power for fit in self._fits) / self.n_imputations

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return both parts' hazard ratios, under ``"recurrent"`` and ``"terminal"``."""
        parts = {"recurrent": self.recurrent, "terminal": self.terminal}
        return pd.concat({name: part.hazard_ratios(alpha) for name, part in parts.items()})

    def frailty_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, fmi`` for the variance and the power."""
        return joint.pooled_summary(self._fits, alpha)

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return joint_pooled.summarise(self._fits, self._notes, alpha, digits)
