"""The results of ``lpsfrail``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._inference import residuals, smooths
from lpsfrailty._inference.proportionality import test_proportionality
from lpsfrailty._prediction.query import Query
from lpsfrailty._presentation import plots
from lpsfrailty._results.comparison import CoxComparison
from lpsfrailty._results.levels import Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LPSFrailtyResults(Levels):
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

    def plot_baseline(
        self,
        kind: str = "survival",
        alpha: float = 0.05,
        *,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw ``baseline`` with its band."""
        return plots.baseline(self._fit, kind, alpha, start, ax)

    def plot_survival(
        self,
        by: str | None = None,
        km: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the marginal survival, averaged over the rows of each group.

        Parameters
        ----------
        by : str, optional
            A column of the model whose levels are the groups; by default the strata.
        km : bool
            Add Kaplan-Meier, which estimates the same curve. For recurrent events in
            calendar time it is that of the first event; for interval censoring, Turnbull's.
            On gap times without ``subject=`` it lies lower, as the frail give more rows.
        at : dict, optional
            Covariates to hold fixed in the model's curves, such as ``{"age": 50}``.
        """
        return plots.survival(Query(self._fit, alpha=alpha, start=start), by, km, at or {}, ax)

    def plot_expected_events(
        self,
        by: str | None = None,
        nelson_aalen: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each group's mean number of recurrent events, beside Nelson and Aalen's estimate.

        The fit must be to start-stop rows. The options are those of ``plot_survival``.
        """
        query = Query(self._fit, alpha=alpha, start=start)
        return plots.expected_events(query, by, nelson_aalen, at or {}, ax)

    def plot_effect(
        self, term: str | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw ``effect`` with its band."""
        return plots.effect(self._fit, term, alpha, ax)

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Draw Cox-Snell, deviance and, for the first six coefficients, Schoenfeld residuals.

        With interval censoring it draws martingale residuals and Turnbull's curve. ``ax``
        is one Axes or several, which get as many panels as they can take.
        """
        return plots.residual_panels(self._fit, ax)
