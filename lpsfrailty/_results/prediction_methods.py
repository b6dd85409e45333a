"""The results' methods for curves, and for what follows from them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.predict import baseline, linear_predictor, predict
from lpsfrailty._prediction.quantiles import quantile
from lpsfrailty._prediction.restricted_mean import restricted_mean
from lpsfrailty._prediction.tables import baseline_table, long_table
from lpsfrailty._prediction.times import times_as_given
from lpsfrailty._results.argument_types import (
    CurveKind,
    FrailtyChoice,
    NewData,
    PredictOptions,
    Times,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack


class PredictionMethods:
    """Predictions for given rows."""

    _analysis: Analysis

    def linear_predictor(self, newdata: NewData | None = None) -> pd.Series[float]:
        """Return each row's linear predictor: its log hazard ratio against covariates of 0.

        It includes any offset, but not the frailty. Unlike R's ``predict(type = "lp")``, the
        covariates are not centred. A ``tvc()`` term counts as its mean over the event times.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with one row for each prediction. By default they are those of the rows
            used in the fit. A row with a missing value gets NaN, with a warning.

        Returns
        -------
        pandas.Series
            The linear predictors, with the index of the rows.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.linear_predictor({"treat": ["placebo", "interferon"]}).round(2).tolist()
        [0.0, -1.16]
        """
        return linear_predictor(self._analysis.submodel, newdata)

    def baseline(
        self,
        times: Times | None = None,
        kind: CurveKind = "survival",
        alpha: float = 0.05,
        *,
        extrapolate: bool = False,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return the baseline survival, hazard or cumulative hazard, with pointwise limits.

        The baseline is the curve at covariates of 0, with factors at their reference levels, and at
        a frailty of 1. A ``pspline()`` term is at its mean over the sample, which is 0.

        Parameters
        ----------
        times : float or array_like, optional
            The times at which to evaluate the curve. By default there are 101 across the follow-up,
            or for a Cox fit the event times.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The curve, by default ``"survival"``. ``"risk"`` is 1 - survival, and
            ``"expected_events"`` is the mean number of recurrent events. A Cox fit has no
            ``"hazard"``.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        start : float, optional
            Condition on being event-free at this time. By default it is the earliest entry time in
            the stratum.

        Returns
        -------
        pandas.DataFrame
            Columns ``time``, ``estimate``, ``lower`` and ``upper``, and ``stratum`` if the model
            has strata. A Cox fit has no limits. Its curve is Breslow's step estimate, adjusted as
            in R when ties are handled by Efron's method.

        See Also
        --------
        plot_baseline : Plot the curve.
        predict : Curves at other covariates, or averaged over the frailty.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.baseline([100, 300]).round(2)
            time  estimate  lower  upper
        0  100.0      0.79   0.68   0.86
        1  300.0      0.34   0.16   0.52
        """
        curve = self._analysis.curves(
            lambda each, at: baseline(
                each, at, kind=kind, alpha=alpha, extrapolate=extrapolate, start=start
            ),
            times,
            alpha,
        )
        table = baseline_table(curve, alpha)
        has_limits = self._analysis.fit.has_smooth_baseline
        return table if has_limits else table.drop(columns=["lower", "upper"])

    def predict(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        *,
        kind: CurveKind = "survival",
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Times | None = None,
    ) -> pd.DataFrame:
        """Predict survival, risk, hazard or the number of events, with pointwise limits.

        Each row of ``newdata`` gets a curve over ``times``. By default it is the marginal survival
        curve: that of a population of people with those covariates, whatever their clusters.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with one row for each prediction. By default they are those of the rows
            used in the fit. A row with a missing value gets NaN, with a warning.
        times : float or array_like, optional
            The times at which to evaluate the curves. By default there are 101, across the
            follow-up.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The curve, by default ``"survival"``. ``"risk"`` is 1 - survival, and
            ``"cumulative_hazard"`` is -log survival. ``"expected_events"`` is the mean number of
            recurrent events, and needs a fit to start-stop rows in calendar time.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and describes the population.
            ``"conditional"`` sets the frailty to 1. ``"cluster"`` describes a new member of the
            row's own cluster, given that cluster's data in the fit; a cluster that was not in the
            fit gets the marginal result.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        start : float, array_like or str, optional
            Condition on being event-free at this time, or count expected events from it. Give one
            time, one for each row, or the name of a column of ``newdata``. By default it is the
            earliest entry time in the stratum. Unlike the default, ``start=0`` leaves out any
            events at time 0.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the row's label in ``newdata``), ``time``, ``estimate``, ``lower`` and
            ``upper``, in order of row and then time. With ``frailty="cluster"`` the limits are for
            the cluster's own curve, and include the uncertainty of its frailty.

        See Also
        --------
        standardize : Curves averaged over the covariates of a sample.
        forecast : A subject's future, given their own past events.
        predict_quantile : The median survival time, or another quantile.
        rmst : The restricted mean survival time.

        Notes
        -----
        A Cox fit gives step curves, marginal or conditional, of every kind but the hazard. Without
        a frailty they equal R's ``survfit(fit, newdata, conf.type = "log-log")``. With one, the
        limits take its variance as known.

        For a joint fit, ``"expected_events"`` is the mean number of recurrences, which stop at
        death; for an event that happens only once, it is the cumulative incidence. Every other kind
        describes death. The times are times since entry, and by default each subject gets one
        curve, for their covariates at entry. With ``frailty="cluster"`` the limits are for the
        average subject with that subject's data.

        With ``left_truncated=True`` the population is that of the clusters whose members were all
        alive at the earliest entry time. It is less frail than that of everyone alive then.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> fit.predict(arms, times=[100, 300]).round(2)
           row   time  estimate  lower  upper
        0    0  100.0      0.82   0.73   0.88
        1    0  300.0      0.53   0.40   0.64
        2    1  100.0      0.93   0.88   0.96
        3    1  300.0      0.76   0.64   0.84
        """
        ask = partial(
            predict, kind=kind, frailty=frailty, alpha=alpha, extrapolate=extrapolate, start=start
        )
        # The estimate is not kept in a variable, so that its memory can serve for the table.
        return long_table(
            self._analysis.curves(lambda each, at: ask(each.fit, newdata, at), times, alpha), alpha
        )

    def predict_array(
        self, newdata: NewData | None, times: Times, **options: Unpack[PredictOptions]
    ) -> Array:
        """Return the estimates of ``predict`` as an array of rows by times.

        This is the shape that the metrics of scikit-survival take.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The covariates, with one row for each prediction. None means the rows used in the fit.
        times : float or array_like
            The times at which to evaluate the curves, in any order.
        **options
            The options ``kind``, ``frailty``, ``start`` and ``extrapolate`` of ``predict``.

        Returns
        -------
        numpy.ndarray
            A row for each row of ``newdata``, and a column for each time, in the order given.

        See Also
        --------
        predict : The same estimates in a table, with limits.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> fit.predict_array(arms, [100, 300], kind="risk").round(2)
        array([[0.18, 0.47],
               [0.07, 0.24]])
        """
        distinct, order = np.unique(times_as_given(times, "times"), return_inverse=True)
        table = self.predict(newdata, distinct, **options)
        return np.asarray(table["estimate"].to_numpy().reshape(-1, len(distinct))[:, order])

    def predict_quantile(
        self,
        newdata: NewData | None = None,
        q: ArrayLike = 0.5,
        *,
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        start: Times | None = None,
    ) -> pd.DataFrame:
        """Predict the median survival time, or another quantile, with confidence limits.

        The quantile is the time by which a share ``q`` have had the event. Its limits are the times
        at which the limits of the survival curve fall to ``1 - q``.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with one row for each prediction. By default they are those of the rows
            used in the fit. A row with a missing value gets NaN, with a warning.
        q : float or list of float, default 0.5
            The share who have had the event, between 0 and 1. The default gives the median.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and describes the population.
            ``"conditional"`` sets the frailty to 1. ``"cluster"`` describes a new member of the
            row's own cluster, given that cluster's data in the fit; a cluster that was not in the
            fit gets the marginal result.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        start : float, array_like or str, optional
            Condition on being event-free at this time. Give one time, one for each row, or the name
            of a column of ``newdata``. By default it is the earliest entry time in the stratum.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the row's label in ``newdata``), ``estimate``, ``lower`` and ``upper``.
            A list for ``q`` adds a column ``q`` after ``row``. A value is NaN if its curve does not
            fall that far within the follow-up.

        See Also
        --------
        rmst : The restricted mean, which exists even when the median is not reached.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> fit.predict_quantile(arms, q=0.25).round(0)
           row  estimate  lower  upper
        0    0     148.0   87.0  218.0
        1    1     307.0  221.0    NaN
        """
        ask = partial(quantile, newdata=newdata, q=q, frailty=frailty, alpha=alpha, start=start)
        return long_table(self._analysis.quantiles(ask, alpha), alpha)

    def rmst(
        self,
        newdata: NewData | None = None,
        horizon: Times | None = None,
        *,
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Times | None = None,
    ) -> pd.DataFrame:
        """Predict the restricted mean survival time, with confidence limits.

        It is the area under the survival curve from ``start`` to ``horizon``: the mean time spent
        event-free in that period.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with one row for each prediction. By default they are those of the rows
            used in the fit. A row with a missing value gets NaN, with a warning.
        horizon : float or list of float
            The end of the period, which must be given.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and describes the population.
            ``"conditional"`` sets the frailty to 1. ``"cluster"`` describes a new member of the
            row's own cluster, given that cluster's data in the fit; a cluster that was not in the
            fit gets the marginal result.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        start : float, array_like or str, optional
            Condition on being event-free at this time. Give one time, one for each row, or the name
            of a column of ``newdata``. By default it is the earliest entry time in the stratum.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the row's label in ``newdata``), ``estimate``, ``lower`` and ``upper``,
            in the unit of the times. A list of horizons adds a column ``horizon`` after ``row``.

        See Also
        --------
        standardize : With ``kind="rmst"``, the difference between groups and its limits.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> fit.rmst(arms, horizon=300).round(0)
           row  estimate  lower  upper
        0    0     224.0  198.0  246.0
        1    1     267.0  248.0  280.0
        """
        ask = partial(
            restricted_mean, frailty=frailty, alpha=alpha, extrapolate=extrapolate, start=start
        )
        means = self._analysis.curves(lambda each, at: ask(each.fit, newdata, at), horizon, alpha)
        return long_table(means, alpha)
