"""The results of ``lpsfrail``."""

from typing import Any

import pandas as pd

from lpsfrailty._inference import residuals, smooths
from lpsfrailty._inference.proportionality import test_proportionality
from lpsfrailty._results.comparison import CoxComparison
from lpsfrailty._results.figures import Figures
from lpsfrailty._results.levels import Levels


class LPSFrailtyResults(Levels, Figures):
    """A fitted model, as ``lpsfrail`` returns it.

    Tables are pandas objects, returned as copies. ``alpha=0.05`` means a 95% interval.
    Plots take ``ax=``, and neither show the figure nor change matplotlib's style.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.nobs, fit.n_events, fit.n_clusters
    (203, 76, 128)
    """

    @property
    def smoothing(self) -> float:
        """The baseline's lambda; with strata, that of their common curve."""
        return self._fit.smoothing

    @property
    def edf(self) -> float:
        """The baseline's effective degrees of freedom, summed over any strata."""
        return float(self._fit.posterior.edf[: self._fit.design.rows.n_strata].sum())

    def smooth_terms(self) -> pd.DataFrame:
        """Return ``edf`` and ``smoothing`` for each baseline, pspline and tvc term.

        For a term, ``statistic, df, pvalue`` test that it has no effect, and
        ``pvalue_shape`` that it is a straight line (pspline) or constant (tvc).
        """
        return smooths.smooth_table(self._fit)

    def effect(
        self, term: str | None = None, at: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the curve of a pspline or tvc term, on the log hazard ratio scale.

        Parameters
        ----------
        term : str, optional
            Such as ``"pspline(age)"``, or just ``"age"``; not needed if there is only one.
        at : array_like, optional
            Values of the covariate, or times, within 5% of the fitted range; by default 101.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``at, estimate, lower, upper``, and ``coefficient`` for the tvc of a
            factor with more than two levels.
        """
        return smooths.effect(self._fit, term, at, alpha)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return residuals, with each cluster's frailty at its posterior mean.

        ``"martingale"``, ``"deviance"`` and ``"cox_snell"`` give a Series on the index of
        the rows used. ``"schoenfeld"`` gives a column for each coefficient and a row for
        each row with an event, in the order of time.
        """
        return residuals.residuals(self._fit, kind)

    def test_ph(self) -> pd.DataFrame:
        """Return ``statistic, df, pvalue`` of a score test of proportional hazards.

        There is a row for each term and a ``GLOBAL`` one. The hypothesis is that hazards
        are proportional given the frailty; the remedy for a term that fails is ``tvc()``.
        """
        return test_proportionality(self._fit)

    def compare_cox(self, ties: str = "efron", *, alpha: float = 0.05) -> CoxComparison:
        """Fit the gamma-frailty Cox model to the same rows and design, and set it beside this."""
        return CoxComparison(self._fit, ties, alpha)
