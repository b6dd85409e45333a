"""The predictions of an LPS fit."""

from typing import Any

import pandas as pd

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction import forecast, population, predict, summaries
from lpsfrailty._prediction.history import History
from lpsfrailty._prediction.query import Query
from lpsfrailty._results.validation import Validation


class Predictions(Validation[LPSFit]):
    """Curves, and what follows from them. The options are described under ``predict``."""

    def predict(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        frailty: str = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return each row's curve, with pointwise intervals.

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
            The population's curve; that at U = 1; or that of a new member of the row's
            cluster, given the cluster's data, with limits for the cluster's own curve. An
            unseen cluster gets the marginal curve and band. See also ``forecast``.
        alpha : float
            0.05 gives 95% intervals.
        extrapolate : bool
            Allow times past the follow-up, where the last hazard at U = 1 is carried forward.
        start : float, array_like or str, optional
            Condition on survival to this time, or count events from it; by default the first
            entry in the stratum. It may be one time for each row, or a column of ``newdata``.
            Unlike the default, 0 leaves out any events at time 0.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, time, estimate, lower, upper``, by row and then time.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.predict({"treat": ["placebo", "interferon"]}, [100, 300]).shape
        (4, 5)
        """
        query = Query(self._fit, frailty, alpha, extrapolate)
        return predict.predict(query, newdata, times, kind, start)

    def forecast(
        self,
        history: Any,
        times: Any,
        *,
        future: Any = None,
        kind: str = "survival",
        subject: Any = None,
        ahead: bool = False,
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return each subject's outlook from the end of their rows, given those rows.

        The frailty is learnt from the cluster's rows in ``history`` alone, whether or not the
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
            Who is who in ``history``; by default the fit's ``subject``, or else the cluster,
            if the fitted clusters are people.
        ahead : bool
            Count ``times`` from the end of each subject's history.

        Returns
        -------
        pandas.DataFrame
            Columns ``subject, time, estimate, lower, upper``.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> cgd = datasets.load_cgd()
        >>> fit = lpsfrail("Surv(start, stop, status) ~ treat + frailty(id)", cgd)
        >>> fit.forecast(cgd[cgd["id"] == 14], [30, 60], ahead=True, kind="risk").shape
        (2, 5)
        """
        query = Query(self._fit, "cluster", alpha, extrapolate)
        past = History(self._fit.design, history, subject)
        return forecast.forecast(query, past, times, future, kind, ahead)

    def baseline(
        self,
        times: Any = None,
        kind: str = "survival",
        alpha: float = 0.05,
        *,
        extrapolate: bool = False,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return ``time, estimate, lower, upper`` (and ``stratum``) at covariates 0 and U = 1.

        A ``pspline`` term is at its mean over the sample, which is 0.
        """
        query = Query(self._fit, "conditional", alpha, extrapolate, start)
        return predict.baseline(query, times, kind)

    def predict_quantile(
        self,
        newdata: Any = None,
        q: Any = 0.5,
        *,
        frailty: str = "marginal",
        alpha: float = 0.05,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return ``row, estimate, lower, upper``: the time by which a share ``q`` have failed.

        The limits are the times at which the survival band falls to ``1 - q``. Each is NaN
        where its curve does not get there within the follow-up. A list for ``q`` adds a column
        of that name after ``row``.
        """
        return summaries.quantile(Query(self._fit, frailty, alpha), newdata, q, start)

    def rmst(
        self,
        newdata: Any = None,
        horizon: Any = None,
        *,
        frailty: str = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Any = None,
    ) -> pd.DataFrame:
        """Return ``row, estimate, lower, upper``: the mean event-free time up to ``horizon``.

        It is the area under the survival curve from ``start``. ``horizon`` must be given; a
        list adds a column of that name after ``row``.
        """
        if horizon is None:
            raise ValueError("rmst() needs a horizon, as in fit.rmst(newdata, horizon=365).")
        query = Query(self._fit, frailty, alpha, extrapolate)
        return summaries.restricted_mean(query, newdata, horizon, start)

    def standardize(
        self,
        variable: str,
        times: Any = None,
        *,
        levels: Any = None,
        newdata: Any = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
        kind: str = "survival",
    ) -> pd.DataFrame:
        """Return the population's curve with everyone given each level of ``variable``.

        The average is over the frailty and over the other covariates as they are in the
        sample, which the intervals take as fixed. Each subject counts once, with the
        covariates that they entered with.

        Parameters
        ----------
        variable : str
            A column of the model.
        times : array_like, optional
            By default 101 times across the follow-up.
        levels : list, optional
            The values to set, the reference first; by default those in the data.
        newdata : table, optional
            Another sample to average over. Its people too count once, if it has the fit's
            ``subject`` column or its start-stop response.
        start : float, optional
            Average over those who would still be alive then, at each level. Expected events
            are counted from it, for everyone.
        kind : {"survival", "risk", "rmst", "expected_events"}
            For ``"rmst"``, the times are the horizons.

        Returns
        -------
        pandas.DataFrame
            Columns ``level, time, estimate, lower, upper``, and ``difference,
            difference_lower, difference_upper`` from the first level.
        """
        query = Query(self._fit, "marginal", alpha, extrapolate, start)
        return population.standardize(query, variable, times, levels, newdata, kind)

    def marginal_hazard_ratio(
        self,
        variable: str,
        times: Any = None,
        *,
        levels: Any = None,
        newdata: Any = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return ``level, time, estimate, lower, upper``: the population hazard ratio over time.

        It is the hazard of each curve of ``standardize`` over that of the first. Frailty
        pulls it toward 1, because the group at higher risk loses its frail members sooner.
        """
        query = Query(self._fit, "marginal", alpha, extrapolate, start)
        return population.hazard_ratio(query, variable, times, levels, newdata)
