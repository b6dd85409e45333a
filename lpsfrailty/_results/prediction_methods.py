"""The results' methods for curves, and for what follows from them."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.forecast import forecast
from lpsfrailty._prediction.predict import baseline, linear_predictor, predict
from lpsfrailty._prediction.quantiles import quantile
from lpsfrailty._prediction.restricted_mean import restricted_mean
from lpsfrailty._prediction.tables import baseline_table, long_table
from lpsfrailty._prediction.times import times_as_given

CurveKind = Literal["survival", "risk", "expected_events", "cumulative_hazard", "hazard"]
FrailtyChoice = Literal["marginal", "conditional", "cluster"]


class PredictionMethods:
    """Predictions for given rows."""

    _analysis: Analysis

    def linear_predictor(self, newdata: Any = None) -> pd.Series:
        """Return each row's log hazard ratio against covariates 0, with its offset.

        It leaves out the frailty. A ``tvc`` term counts as its mean over the event times.

        Parameters
        ----------
        newdata : table, optional
            The covariates; by default the fitted rows.

        Returns
        -------
        pandas.Series
            On the index of the rows.
        """
        return linear_predictor(self._analysis.submodel, newdata)

    def baseline(
        self,
        times: Any = None,
        kind: CurveKind = "survival",
        alpha: float = 0.05,
        *,
        extrapolate: bool = False,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return the baseline curve: that at covariates 0 and a frailty of 1.

        A ``pspline`` term is at its mean over the sample, which is 0. A Cox fit gives Breslow's
        step estimate, adjusted as in R under Efron's rule for ties, and without limits.

        Parameters
        ----------
        times : array_like, optional
            By default 101 times across the follow-up, or for a Cox fit the event times.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The scale. A Cox fit has no ``"hazard"``.
        alpha : float
            0.05 gives 95% intervals.
        extrapolate : bool
            Allow times past the follow-up, where the last hazard is carried forward.
        start : float, optional
            Condition on survival to this time; by default the first entry in the stratum.

        Returns
        -------
        pandas.DataFrame
            Columns ``time, estimate, lower, upper``, and ``stratum`` if there are strata.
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
        newdata: Any = None,
        times: Any = None,
        *,
        kind: CurveKind = "survival",
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return each row's curve, with pointwise intervals.

        With ``left_truncated=True`` the population is that of clusters wholly alive at the first
        entry. It is less frail than that of all who are alive then.

        Parameters
        ----------
        newdata : table, optional
            The covariates; by default the fitted rows. A row with a missing value gets NaN.
        times : array_like, optional
            By default 101 times across the follow-up.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            ``"risk"`` is 1 - survival, and ``"cumulative_hazard"`` is -log survival.
            ``"expected_events"`` is the mean number of recurrent events in calendar time.
        frailty : {"marginal", "conditional", "cluster"}
            The population's curve; that at a frailty of 1; or that of a new member of the row's
            cluster, given the cluster's data, with limits for the cluster's own curve. An
            unseen cluster gets the marginal curve and band. See also ``forecast``.
        alpha : float
            0.05 gives 95% intervals.
        extrapolate : bool
            Allow times past the follow-up, where the last hazard at a frailty of 1 is carried
            forward; for a Cox fit, the last step.
        start : float, array_like or str, optional
            Condition on survival to this time, or count events from it; by default the first
            entry in the stratum. It may be one time for each row, or a column of ``newdata``.
            Unlike the default, 0 leaves out any events at time 0.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, time, estimate, lower, upper``, by row and then time.

        Notes
        -----
        A Cox fit gives step curves, marginal or conditional, of every kind but the
        hazard. Without a frailty they are R's ``survfit(fit, newdata, conf.type =
        "log-log")``. With one, the limits take its variance as known.

        A joint fit's curves are on the clock of death, and by default for the covariates with
        which each subject entered. ``"expected_events"`` is the mean number of recurrences, which
        stop at death; for an event that happens once, it is the cumulative incidence. Every other
        kind is of death. With ``frailty="cluster"`` the limits are for the average subject with
        that subject's data.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.predict({"treat": ["placebo", "interferon"]}, [100, 300]).shape
        (4, 5)
        """
        ask = partial(
            predict, kind=kind, frailty=frailty, alpha=alpha, extrapolate=extrapolate, start=start
        )
        # The estimate is not kept in a variable, so that its memory can serve for the table.
        return long_table(
            self._analysis.curves(lambda each, at: ask(each.fit, newdata, at), times, alpha), alpha
        )

    def predict_array(self, newdata: Any, times: Any, **options: Any) -> Array:
        """Return the estimates of ``predict`` in the shape that scikit-survival's metrics take.

        Parameters
        ----------
        newdata : table or None
            The covariates; None means the fitted rows.
        times : array_like
            The times, in any order.
        **options
            Those of ``predict``.

        Returns
        -------
        numpy.ndarray
            Rows by times, with the times in the order given.
        """
        distinct, order = np.unique(times_as_given(times, "times"), return_inverse=True)
        table = self.predict(newdata, distinct, **options)
        return np.asarray(table["estimate"].to_numpy().reshape(-1, len(distinct))[:, order])

    def predict_quantile(
        self,
        newdata: Any = None,
        q: Any = 0.5,
        *,
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return the time by which a share ``q`` have had the event: by default, the median.

        The limits are the times at which the survival band falls to ``1 - q``. Each is NaN
        where its curve does not get there within the follow-up.

        Parameters
        ----------
        newdata : table, optional
            The covariates; by default the fitted rows.
        q : float or list of float
            Between 0 and 1.
        frailty, alpha, start
            As for ``predict``.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, estimate, lower, upper``. A list for ``q`` adds ``q`` after ``row``.
        """
        ask = partial(quantile, newdata=newdata, q=q, frailty=frailty, alpha=alpha, start=start)
        return long_table(self._analysis.quantiles(ask, alpha), alpha)

    def rmst(
        self,
        newdata: Any = None,
        horizon: Any = None,
        *,
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return the restricted mean survival time: the area under the curve up to ``horizon``.

        Parameters
        ----------
        newdata : table, optional
            The covariates; by default the fitted rows.
        horizon : float or list of float
            The end of the area, which must be given. It begins at ``start``.
        frailty, alpha, extrapolate, start
            As for ``predict``.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, estimate, lower, upper``. A list of horizons adds ``horizon`` after
            ``row``.
        """
        ask = partial(
            restricted_mean, frailty=frailty, alpha=alpha, extrapolate=extrapolate, start=start
        )
        means = self._analysis.curves(lambda each, at: ask(each.fit, newdata, at), horizon, alpha)
        return long_table(means, alpha)

    def forecast(
        self,
        history: Any,
        times: Any,
        *,
        future: Any = None,
        kind: Literal["survival", "risk", "expected_events", "cumulative_hazard"] = "survival",
        subject: Any = None,
        ahead: bool = False,
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return each subject's curve from the end of their rows, given the events in them.

        The frailty is estimated from the cluster's rows in ``history`` alone, whether or not the
        fit has seen them. The limits are for the subject's own curve.

        Parameters
        ----------
        history : table
            Rows like those of the fit, with the response; each counts once. Gap times are
            taken in the order given, and their clock starts again after a last event.
        times : array_like
            Times on the model's clock. Up to the end of a history, survival is 1.
        future : table, optional
            Start-stop rows of covariates to come (in columns ``start`` and ``stop``, if the
            response has none). Rows that name no subject are everyone's. An absent column keeps
            its value in the history, and the latest values carry on where no row applies.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard"}
            Survival is the chance of no further event, in any stratum in which the subject is
            at risk as the history ends.
        subject : str or array_like, optional
            The subject of each row of ``history``; by default the fit's ``subject``, or else the
            cluster, if the fitted clusters are people.
        ahead : bool
            Count ``times`` from the end of each subject's history.
        alpha, extrapolate
            As for ``predict``.

        Returns
        -------
        pandas.DataFrame
            Columns ``subject, time, estimate, lower, upper``.

        Notes
        -----
        For a joint fit the subjects must be alive, and ``"survival"`` and ``"risk"`` are of
        death. Its limits are for the average subject with that history.

        With several levels, every level's effects are estimated from ``history`` alone, so add
        the rows of a centre's other patients if they are to count. A subject's groups, and any
        covariate with a random slope, cannot change during the forecast.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> cgd = datasets.load_cgd()
        >>> fit = lpsfrail("Surv(start, stop, status) ~ treat + frailty(id)", cgd)
        >>> fit.forecast(cgd[cgd["id"] == 14], [30, 60], ahead=True, kind="risk").shape
        (2, 5)
        """
        ask = partial(
            forecast,
            future=future,
            kind=kind,
            subject=subject,
            ahead=ahead,
            alpha=alpha,
            extrapolate=extrapolate,
        )
        curves = self._analysis.curves(lambda each, at: ask(each.fit, history, at), times, alpha)
        return long_table(curves, alpha)
