"""The results' methods for checking a model and judging its predictions."""

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from lpsfrailty._inference import discrimination, residuals, validation
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.proportionality import test_proportionality
from lpsfrailty._presentation import check_figures
from lpsfrailty._results.prediction_methods import FrailtyChoice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CheckMethods:
    """Residuals, the test of proportional hazards, discrimination and calibration."""

    _analysis: Analysis

    def residuals(
        self, kind: Literal["martingale", "deviance", "cox_snell", "schoenfeld"] = "martingale"
    ) -> pd.Series | pd.DataFrame:
        """Return residuals, with each cluster's frailty at its posterior mean.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox_snell", "schoenfeld"}
            The kind of residual.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A Series on the index of the rows used. Schoenfeld residuals have a column for each
            coefficient and a row for each row with an event, in the order of time.
        """
        return residuals.residuals(self._analysis.submodel, kind)

    def test_ph(self) -> pd.DataFrame:
        """Test that hazards are proportional given the frailty, by a score test.

        The remedy for a term that fails is ``tvc()``.

        Returns
        -------
        pandas.DataFrame
            Columns ``statistic, df, pvalue``, with a row for each term and a ``GLOBAL`` one.
        """
        return test_proportionality(self._analysis.submodel)

    def concordance(
        self, newdata: Any = None, *, frailty: Literal["marginal", "cluster"] = "marginal"
    ) -> float:
        """Return Harrell's concordance of the linear predictor, within strata.

        Parameters
        ----------
        newdata : table, optional
            Rows with the response; by default the fitted rows. They are weighted by any column
            that held the fit's ``weights`` or ``sampling_weights``.
        frailty : {"marginal", "cluster"}
            ``"cluster"`` adds each seen cluster's log frailty, as R's ``coxph`` does, and the
            effects of its seen groups at any other levels. On the fitted rows that is optimistic,
            since the frailties come from the same events.

        Returns
        -------
        float
            The share of comparable pairs in which the row at higher risk fails first.
        """
        return discrimination.concordance_of(self._analysis.submodel, newdata, frailty)

    def validate(
        self,
        newdata: Any,
        times: Any,
        *,
        frailty: FrailtyChoice = "marginal",
        weights: Any = None,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return the Brier score, AUC and mean risks at each time, weighted for censoring.

        Parameters
        ----------
        newdata : table or None
            Rows with the response, followed from time 0. None means the fitted rows, with their
            weights; that flatters the model, so see ``cross_validate``.
        times : array_like
            Times within the follow-up of both the fit and ``newdata``.
        frailty, extrapolate
            As for ``predict``.
        weights : str or array_like, optional
            Frequencies or sampling weights for ``newdata``; by default any column that held the
            fit's.

        Returns
        -------
        pandas.DataFrame
            Columns ``brier, auc, observed, expected``, indexed by time. ``auc`` sets those with
            an event by then against those without. ``observed`` is Kaplan-Meier's risk, and
            ``expected`` the mean predicted risk. The censoring weights come from Kaplan-Meier on
            these same rows. Someone censored at one of the times has survived to it.

        Notes
        -----
        A joint fit is judged on its risk of death. ``newdata`` has start-stop rows like the fit's,
        and each subject counts once, with their covariates at entry.
        """
        sample = validation.ValidationSample(newdata, weights, frailty, extrapolate)
        return validation.validate(self._analysis.submodel, sample, times)

    def plot_calibration(
        self,
        newdata: Any,
        time: float,
        *,
        groups: int | None = None,
        frailty: FrailtyChoice = "marginal",
        weights: Any = None,
        extrapolate: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the observed risk by ``time`` against the predicted risk, in groups of rows.

        The bars are Greenwood's limits, which take the rows as independent, so the plot of a
        robust fit has none.

        Parameters
        ----------
        newdata : table or None
            Rows with the response, followed from time 0. None means the fitted rows.
        time : float
            The time at which to compare the risks.
        groups : int, optional
            The number of groups; by default 3 to 10, of about 20 events each.
        frailty, weights, extrapolate
            As for ``validate``.
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        sample = validation.ValidationSample(newdata, weights, frailty, extrapolate)
        return check_figures.plot_calibration(
            self._analysis.submodel, sample, time, groups, alpha, ax
        )

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Plot Cox-Snell, deviance and, for the first six coefficients, Schoenfeld residuals.

        The binned means have a pointwise 95% band, unless the fit is robust. With interval
        censoring the panels are of martingale residuals and of Turnbull's curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw, one panel on each; by default a new figure with all the panels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return check_figures.plot_diagnostics(self._analysis.submodel, ax)
