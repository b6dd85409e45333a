"""The results' methods for checking a model and judging its predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from lpsfrailty._inference import discrimination, residuals, validation
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.proportionality import test_proportionality
from lpsfrailty._numerics import Array
from lpsfrailty._presentation import check_figures
from lpsfrailty._results.argument_types import Column, FrailtyChoice, NewData, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CheckMethods:
    """Residuals, the test of proportional hazards, discrimination and calibration."""

    _analysis: Analysis

    @overload
    def residuals(
        self, kind: Literal["martingale", "deviance", "cox_snell"] = "martingale"
    ) -> pd.Series[float]: ...

    @overload
    def residuals(self, kind: Literal["schoenfeld"]) -> pd.DataFrame: ...

    def residuals(
        self, kind: Literal["martingale", "deviance", "cox_snell", "schoenfeld"] = "martingale"
    ) -> pd.Series | pd.DataFrame:
        """Return martingale, deviance, Cox-Snell or Schoenfeld residuals.

        Each cluster's frailty is set to its posterior mean. Interval-censored data have only
        martingale residuals.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox_snell", "schoenfeld"}, default "martingale"
            A Cox-Snell residual is the row's fitted cumulative hazard, and a martingale residual is
            its observed events minus that. Deviance residuals are martingale residuals made more
            symmetric. A Schoenfeld residual is the covariate of a row with an event, minus its
            weighted mean over those at risk; it is not scaled.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A Series with the index of the rows used in the fit. Schoenfeld residuals are a
            DataFrame, with a column for each coefficient and a row for each event, in order of
            time.

        See Also
        --------
        plot_diagnostics : Plot the residuals.
        test_ph : Test the proportional hazards assumption.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.residuals("deviance").head(3).round(1).tolist()
        [0.6, 1.0, -0.4]
        """
        return residuals.residuals(self._analysis.submodel, kind)

    def test_ph(self) -> pd.DataFrame:
        """Test the proportional hazards assumption for each term, like ``cox.zph`` in R.

        This is a score test that a coefficient changes with time, in the manner of Grambsch and
        Therneau [1]_. It is conditional on the frailty. If a term has a small p-value, let its
        effect change with ``tvc()``, or stratify by it with ``strata()``.

        Returns
        -------
        pandas.DataFrame
            Columns ``statistic`` (chi-square), ``df`` and ``pvalue``, with a row for each term and
            a last row, ``GLOBAL``, for all the terms together.

        See Also
        --------
        plot_diagnostics : Plot the Schoenfeld residuals against time.

        References
        ----------
        .. [1] Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on
           weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> fit.test_ph().round(2)
                statistic  df  pvalue
        treat        0.84   1    0.36
        sex          0.58   1    0.44
        GLOBAL       1.36   2    0.51
        """
        return test_proportionality(self._analysis.submodel)

    def concordance(
        self,
        newdata: NewData | None = None,
        *,
        frailty: Literal["marginal", "cluster"] = "marginal",
    ) -> float:
        """Return Harrell's concordance index (C) of the linear predictor.

        In a stratified model, rows are compared only within their stratum.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows to score, with the response. By default they are those used in the fit. They
            are weighted by any column that held the fit's ``weights`` or ``sampling_weights``.
        frailty : {"marginal", "cluster"}, default "marginal"
            ``"marginal"`` ranks the rows by their covariates alone. ``"cluster"`` adds the
            estimated log frailty and other random effects of the groups that were in the fit, as
            R's ``coxph`` does. On the fitted rows that is optimistic, because the frailties were
            estimated from the same events.

        Returns
        -------
        float
            The share of comparable pairs in which the row with the higher predicted hazard has the
            event first. Chance gives 0.5, and a perfect ranking 1.

        See Also
        --------
        validate : The Brier score and AUC at chosen times.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> round(fit.concordance(), 2)
        0.63
        """
        return discrimination.concordance_of(self._analysis.submodel, newdata, frailty)

    def validate(
        self,
        newdata: NewData | None,
        times: Times,
        *,
        frailty: FrailtyChoice = "marginal",
        weights: Column | None = None,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return the Brier score, AUC and calibration of the predicted risks at chosen times.

        Censoring is allowed for by inverse probability weights [1]_, from the Kaplan-Meier estimate
        of censoring in the same rows. Someone censored at exactly one of ``times`` counts as
        event-free at that time.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The rows to score, with the response, all followed from time 0. None means the rows used
            in the fit, with their weights. That flatters the model, so prefer new data or
            ``cross_validate``.
        times : float or array_like
            The times at which to score the risks, within the follow-up of both the fit and
            ``newdata``.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and describes the population.
            ``"conditional"`` sets the frailty to 1. ``"cluster"`` describes a new member of the
            row's own cluster, given that cluster's data in the fit; a cluster that was not in the
            fit gets the marginal result.
        weights : str or array_like, optional
            Frequency or sampling weights for the rows of ``newdata``. By default they come from any
            column that held the fit's weights.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.

        Returns
        -------
        pandas.DataFrame
            Indexed by time, with the columns:

            - ``brier``: the mean squared error of the predicted risks. Lower is better.
            - ``auc``: the probability that someone with an event by that time has a higher
              predicted risk than someone without.
            - ``observed``: the Kaplan-Meier estimate of the risk.
            - ``expected``: the mean predicted risk.

        See Also
        --------
        lpsfrailty.cross_validate : The same scores on held-out clusters.
        plot_calibration : Plot observed against predicted risk.

        Notes
        -----
        A joint fit is judged on its risk of death. ``newdata`` then has start-stop rows like those
        of the fit, and each subject counts once, with their covariates at entry.

        References
        ----------
        .. [1] Graf E, Schmoor C, Sauerbrei W, Schumacher M (1999). Assessment and comparison of
           prognostic classification schemes for survival data. Statistics in Medicine 18,
           2529-2545.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> lung = datasets.load_lung().dropna(subset="inst")
        >>> fit = lpsfrail("Surv(time, status) ~ age + sex + frailty(inst)", lung)
        >>> fit.validate(None, times=[180, 365]).round(2)
               brier   auc  observed  expected
        time
        180.0   0.19  0.64      0.28      0.28
        365.0   0.24  0.60      0.59      0.57
        """
        sample = validation.ValidationSample(newdata, weights, frailty, extrapolate)
        return validation.validate(self._analysis.submodel, sample, times)

    def plot_calibration(
        self,
        newdata: NewData | None,
        time: float,
        *,
        groups: int | None = None,
        frailty: FrailtyChoice = "marginal",
        weights: Column | None = None,
        extrapolate: bool = False,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Plot the observed risk against the predicted risk at one time, in groups of rows.

        Rows are grouped by their predicted risk, and each group's observed risk is its Kaplan-Meier
        estimate. A well calibrated model follows the diagonal. The bars are Greenwood's limits,
        which take the rows as independent, so a fit with robust standard errors has none.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The rows to score, with the response, all followed from time 0. None means the rows used
            in the fit.
        time : float
            The time at which to compare the risks.
        groups : int, optional
            The number of groups. By default there are 3 to 10, with about 20 events each.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and describes the population.
            ``"conditional"`` sets the frailty to 1. ``"cluster"`` describes a new member of the
            row's own cluster, given that cluster's data in the fit; a cluster that was not in the
            fit gets the marginal result.
        weights : str or array_like, optional
            Frequency or sampling weights for the rows of ``newdata``. By default they come from any
            column that held the fit's weights.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            The time column's text names the unit of ``time``, as in ``{"time": "Days"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        validate : The Brier score and the AUC.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> lung = datasets.load_lung().dropna(subset="inst")
        >>> fit = lpsfrail("Surv(time, status) ~ age + sex + frailty(inst)", lung)
        >>> ax = fit.plot_calibration(None, time=365)
        """
        sample = validation.ValidationSample(newdata, weights, frailty, extrapolate)
        return check_figures.plot_calibration(
            self._analysis.submodel, sample, time, groups, alpha, labels, ax
        )

    def plot_diagnostics(
        self,
        *,
        ax: Axes | Sequence[Axes] | Array | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Figure:
        """Plot the Cox-Snell, deviance and Schoenfeld residuals, to check the model.

        The Cox-Snell curve should follow the diagonal. The other panels should show no trend: one
        in the Schoenfeld residuals, which are drawn for the first six coefficients, suggests that
        hazards are not proportional. Binned means have a pointwise 95% band, unless the fit has
        robust standard errors. With interval censoring, the panels show martingale residuals and
        Turnbull's nonparametric curve instead.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            The axes to draw on, one for each panel. By default a new figure is made, with all the
            panels.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        See Also
        --------
        residuals : The residuals themselves.
        test_ph : Test the proportional hazards assumption.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> figure = fit.plot_diagnostics()
        """
        return check_figures.plot_diagnostics(self._analysis.submodel, labels, ax)
