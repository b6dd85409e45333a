"""The results for one of the two processes of a joint model."""

import math
import os
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.joint import PartFit
from lpsfrailty._inference import joint
from lpsfrailty._io import archive
from lpsfrailty._presentation.estimate_plots import caterpillar
from lpsfrailty._presentation.joint import MEASURES, reported, summarise
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.base import Results
from lpsfrailty._results.lps import LPSFrailtyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lpsfrailty._results.joint import JointFrailtyResults


class JointPart(Results[PartFit]):
    """The coefficients and the baseline of the recurrences, or of death.

    Their uncertainty is that of the joint fit. ``llf``, ``aic``, ``bic``, ``summary``,
    ``frailty_summary``, ``frailties`` and ``save`` are those of the whole model.
    """

    _joint = True

    def __init__(self, fit: PartFit, whole: "JointFrailtyResults", name: str) -> None:
        super().__init__(fit)
        self._whole, self._name = whole, name
        self._curves = LPSFrailtyResults(fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._whole, self._name)

    def _reported(self, alpha: float) -> dict[str, Reported]:
        whole = self._fit.whole
        return {"": reported(whole, whole.parts.index(self._fit), MEASURES, alpha)}

    @property
    def bic(self) -> float:
        """That of the whole model, counting recurrences and deaths."""
        events = sum(part.design.rows.n_events for part in self._fit.whole.parts)
        return math.log(events) * self.df_model - 2 * self.llf

    def baseline(
        self, times: Any = None, kind: str = "survival", alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Return this process's own curve at covariates 0 and U = 1, as ``lpsfrail``'s does."""
        return self._curves.baseline(times, kind, alpha, **options)

    def plot_baseline(self, kind: str = "survival", alpha: float = 0.05, **options: Any) -> Any:
        """Draw ``baseline`` with its band."""
        return self._curves.plot_baseline(kind, alpha, **options)

    def smooth_terms(self) -> pd.DataFrame:
        """Return ``edf`` and ``smoothing`` for each baseline and smooth term, with their tests."""
        return self._curves.smooth_terms()

    def effect(self, term: str | None = None, at: Any = None, **options: Any) -> pd.DataFrame:
        """Return the curve of a pspline or tvc term, on the log hazard ratio scale."""
        return self._curves.effect(term, at, **options)

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report on the whole model."""
        return summarise(self._fit.whole, alpha, digits)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the subjects' frailties, which multiply the hazard of a recurrence."""
        return joint.frailties(self._fit.whole, alpha)

    def plot_frailties(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the subjects' frailties, ranked, with their intervals."""
        return caterpillar(self.frailties(alpha), alpha, ax)

    def concordance(self, *given: Any, **options: Any) -> NoReturn:
        """Refuse: one part's predictions would leave out the other."""
        raise FormulaError(
            "concordance() is not available for a joint model. Check it with plot_survival() and "
            "plot_expected_events() of the whole fit."
        )

    def frailty_summary(self, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """Return the whole model's table, or with ``interval`` that of the variance alone."""
        if interval is None:
            return joint.frailty_summary(self._fit.whole, alpha)
        return super().frailty_summary(alpha, interval)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model."""
        archive.save(self._fit.whole, path)
