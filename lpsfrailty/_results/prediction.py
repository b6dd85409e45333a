"""The predictions of an LPS fit."""

from typing import Any

import pandas as pd

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction import population, predict
from lpsfrailty._prediction.curves import Forecast
from lpsfrailty._results.base import Results


class Predictions(Results[LPSFit]):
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
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return each row's curve, with pointwise intervals.

        Parameters
        ----------
        newdata : table, optional
            The covariates; by default the fitted rows. A row with a missing value gets NaN.
        times : array_like, optional
            By default 101 times across the follow-up.
        kind : {"survival", "cumulative_hazard", "hazard"}
            The scale.
        frailty : {"marginal", "conditional", "cluster"}
            The population's curve; that at U = 1; or that of a new member of the row's
            cluster, given the cluster's data. An unseen cluster gets the marginal curve.
        alpha : float
            0.05 gives 95% intervals.
        extrapolate : bool
            Allow times past the follow-up, where the last hazard at U = 1 is carried forward.
        start : float, optional
            Condition on survival to this time; by default the first entry in the stratum.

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
        forecast = Forecast(self._fit, frailty, alpha, extrapolate, start)
        return predict.predict(forecast, newdata, times, kind)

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
        forecast = Forecast(self._fit, "conditional", alpha, extrapolate, start)
        return predict.baseline(forecast, times, kind)

    def predict_quantile(
        self,
        newdata: Any = None,
        q: float = 0.5,
        *,
        frailty: str = "marginal",
        alpha: float = 0.05,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return ``row, estimate, lower, upper``: the time by which a share ``q`` have failed.

        The limits are the times at which the survival band falls to ``1 - q``. Each is NaN
        where its curve does not get there within the follow-up.
        """
        return predict.quantile(Forecast(self._fit, frailty, alpha, start=start), newdata, q)

    def rmst(
        self,
        newdata: Any = None,
        horizon: Any = None,
        *,
        frailty: str = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return ``row, estimate, lower, upper``: the mean event-free time up to ``horizon``.

        It is the area under the survival curve from ``start``. ``horizon`` must be given.
        """
        if horizon is None:
            raise ValueError("rmst() needs a horizon, as in fit.rmst(newdata, horizon=365).")
        forecast = Forecast(self._fit, frailty, alpha, extrapolate, start)
        return predict.restricted_mean(forecast, newdata, horizon)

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
    ) -> pd.DataFrame:
        """Return the population survival with everyone given each level of ``variable``.

        The average is over the frailty and over the other covariates as they are in the
        sample, which the intervals take as fixed. A row that starts where another of its
        cluster stops is taken as the same subject, and is not counted again.

        Parameters
        ----------
        variable : str
            A column of the model.
        times : array_like, optional
            By default 101 times across the follow-up.
        levels : list, optional
            The values to set, the reference first; by default those in the data.
        newdata : table, optional
            Another sample to average over.

        Returns
        -------
        pandas.DataFrame
            Columns ``level, time, estimate, lower, upper``, and ``difference,
            difference_lower, difference_upper`` from the first level.
        """
        forecast = Forecast(self._fit, "marginal", alpha, extrapolate, start)
        return population.standardize(forecast, variable, times, levels, newdata)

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
        forecast = Forecast(self._fit, "marginal", alpha, extrapolate, start)
        return population.hazard_ratio(forecast, variable, times, levels, newdata)
