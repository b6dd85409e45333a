"""The results' methods for the chance of being in each state of a multi-state model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal, TypedDict

import numpy as np
import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.groups import read_by
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.states.groups import aalen_johansen
from lpsfrailty._prediction.states.predict import predict_states
from lpsfrailty._prediction.states.standardize import standardize_states
from lpsfrailty._prediction.tables import long_table, standardized_table
from lpsfrailty._prediction.times import times_as_given
from lpsfrailty._results.argument_types import FrailtyChoice, NewData, Times, Values
from lpsfrailty._results.population_methods import read_values

if TYPE_CHECKING:
    from typing_extensions import Unpack

StateKind = Literal["probability", "time_in_state"]


class StatePredictOptions(TypedDict, total=False):
    """The options that ``predict_array`` passes on to ``predict``."""

    kind: StateKind
    state: str | int | Values | None
    start: Times | None
    frailty: FrailtyChoice
    alpha: float
    extrapolate: bool


class StateMethods:
    """Cumulative incidences, state probabilities and times in each state."""

    _analysis: Analysis

    def predict(
        self,
        newdata: NewData | None = None,
        times: Times | None = None,
        *,
        kind: StateKind = "probability",
        state: str | int | Values | None = None,
        start: Times | None = None,
        frailty: FrailtyChoice = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Predict the probability of being in each state, or the mean time in it, with limits.

        For a cause, or any other absorbing state, that probability is its cumulative incidence.
        At each time the probabilities sum to 1.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with one row for each prediction. By default each fitted subject gets
            one, from their first row. A row with a missing value gets NaN, with a warning.
        times : float or array_like, optional
            The times since the origin, also with ``timescale="gap"``. By default there are 101,
            across the follow-up.
        kind : {"probability", "time_in_state"}, default "probability"
            ``"time_in_state"`` is the restricted mean time in each state, from ``start`` to each
            of the ``times``.
        state : str or array_like, optional
            The state in which one begins, by default the initial state. Give one state, one for
            each row, or the name of a column of ``newdata``.
        start : float, array_like or str, optional
            The time at which one is in that state. Give one time, one for each row, or the name of
            a column of ``newdata``. By default it is the earliest entry time.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailties, and describes the population.
            ``"conditional"`` sets them to 1, which for correlated frailties is their mean.
            ``"cluster"`` describes a new member of the row's own cluster, given that cluster's
            data in the fit; a cluster that was not in the fit gets the marginal result.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where each hazard is held at its last value.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the row's label in ``newdata``), ``state``, ``time``, ``estimate``,
            ``lower`` and ``upper``, in order of row, state and time. With ``frailty="cluster"`` the
            limits are for the cluster's own curves, and include the uncertainty of its frailties.

        See Also
        --------
        standardize : Curves averaged over the covariates of a sample.
        aalen_johansen : The nonparametric estimate.

        Notes
        -----
        Those who are in ``state`` at ``start`` are a selected group: the ill come more often from
        centres with much illness. So the frailties are weighted by the chance of being there, for
        someone with these covariates who began in the initial state. Nothing else about their past
        is taken as known.

        With ``timescale="gap"``, one has been in the initial state since time 0, and enters any
        later state exactly at ``start``.

        A hazard is 0 before anyone is at risk of it, and keeps its last value once nobody is. There
        is a warning if much of the answer rests on that, or if a time is before ``start``.

        Without a frailty to average over, a row needs only the covariates of the transitions that
        lie ahead of its ``state``.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> fit.predict({"age": [70], "sex": ["F"]}, times=120).round(2)
           row        state   time  estimate  lower  upper
        0    0   event-free  120.0      0.50   0.46   0.53
        1    0  progression  120.0      0.08   0.06   0.10
        2    0        death  120.0      0.43   0.39   0.46
        """
        options = PredictionOptions(kind, frailty, alpha, extrapolate)
        ask = partial(predict_states, options=options, state=state, start=start)
        curves = self._analysis.curves(lambda each, at: ask(each.fit, newdata, at), times, alpha)
        return long_table(curves, alpha)

    def predict_array(
        self, newdata: NewData | None, times: Times, **options: Unpack[StatePredictOptions]
    ) -> Array:
        """Return the estimates of ``predict`` as an array of rows by states by times.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The covariates, with one row for each prediction. None means the fitted subjects.
        times : float or array_like
            The times at which to evaluate the curves, in any order.
        **options
            The options ``kind``, ``state``, ``start``, ``frailty`` and ``extrapolate`` of
            ``predict``.

        Returns
        -------
        numpy.ndarray
            The states are in the order of ``states``, and the times in the order given.

        See Also
        --------
        predict : The same estimates in a table, with limits.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> fit.predict_array({"age": [60, 70], "sex": ["F", "F"]}, [120]).shape
        (2, 3, 1)
        """
        layout = self._analysis.fit.transitions
        assert layout is not None
        distinct, order = np.unique(times_as_given(times, "times"), return_inverse=True)
        estimates = self.predict(newdata, distinct, **options)["estimate"].to_numpy()
        return np.asarray(estimates.reshape(-1, len(layout.states), len(distinct))[:, :, order])

    def standardize(
        self,
        variable: str,
        times: Times | None = None,
        *,
        kind: StateKind = "probability",
        values: Values | None = None,
        newdata: NewData | None = None,
        state: str | int | None = None,
        start: float | None = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        levels: Values | None = None,
    ) -> pd.DataFrame:
        """Return adjusted state probabilities and their differences, by regression standardisation.

        Everyone in the sample is given each value of ``variable`` in turn, and their predicted
        curves are averaged, over the frailties and over the other covariates. Each subject counts
        once, with the covariates of their first row.

        Parameters
        ----------
        variable : str
            The column that is set to each of ``values`` in turn, such as the treatment.
        times : float or array_like, optional
            The times at which to evaluate the curves. By default there are 101, across the
            follow-up.
        kind : {"probability", "time_in_state"}, default "probability"
            ``"time_in_state"`` is the restricted mean time in each state, up to each time.
        values : list, optional
            The values to give to ``variable``, with the reference first. By default they are those
            in the data.
        newdata : DataFrame or dict, optional
            The sample to average over, by default that of the fit. Each subject counts once, if
            ``newdata`` has the fit's ``subject`` column. Rows are weighted by any column that held
            the fit's ``weights`` or ``sampling_weights``.
        state : str, optional
            The state in which everyone begins, by default the initial state.
        start : float, optional
            The time at which they are in it, by default the earliest entry time.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where each hazard is held at its last value.
        levels : list, optional
            Another name for ``values``.

        Returns
        -------
        pandas.DataFrame
            A row for each value, state and time, with the columns:

            - ``level``, ``state``, ``time``: the value of ``variable``, the state and the time.
            - ``estimate``, ``lower``, ``upper``: the standardised curve and its limits.
            - ``difference``, ``difference_lower``, ``difference_upper``: its difference from the
              curve of the first value, and the limits of that difference.

        See Also
        --------
        predict : Curves for given values of all the covariates.

        Notes
        -----
        The limits take the sample's covariates as fixed. With ``state`` or ``start``, each value
        has its own group of those who get there, so a difference is not the effect of a treatment
        on the same people.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> table = fit.standardize("sex", times=120)
        >>> table[["level", "state", "estimate", "difference"]].round(2)
          level        state  estimate  difference
        0     F   event-free      0.46        0.00
        1     F  progression      0.07        0.00
        2     F        death      0.47        0.00
        3     M   event-free      0.36       -0.10
        4     M  progression      0.06       -0.01
        5     M        death      0.58        0.12
        """
        ask = partial(
            standardize_states,
            options=PredictionOptions(kind, "marginal", alpha, extrapolate),
            levels=read_values(values, levels),
            newdata=newdata,
            state=state,
            start=start,
        )
        curves = self._analysis.standardized(lambda fit, at: ask(fit, variable, at), times, alpha)
        return standardized_table(curves, alpha)

    def aalen_johansen(
        self,
        times: Times | None = None,
        by: str | list[str] | None = None,
        *,
        start: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the Aalen-Johansen estimate of the probability of being in each state.

        It is the nonparametric analogue of Kaplan-Meier for several states, and equals that of R's
        ``survfit``. It uses the fit's rows, weights and entry times, but none of its estimates.

        Parameters
        ----------
        times : float or array_like, optional
            The times at which to read the step curves. By default there are 101, evenly spaced.
        by : str or list of str, optional
            Columns of the model whose levels define groups, by each subject's first row.
        start : float, optional
            Begin the curves at this time, in the states of those who are at risk then. With delayed
            entry, choose a time by which many have entered.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            A column for each of ``by``, and then ``state``, ``time``, ``estimate``, ``lower`` and
            ``upper``. They are NaN beyond a group's follow-up.

        See Also
        --------
        plot_states : Draws it under the fitted curves.

        Notes
        -----
        The standard errors are the infinitesimal jackknife's, over the subjects. They allow for
        clusters only if the fit has robust standard errors. So when centres differ, these limits
        are narrower than the model's, which are for the whole population of centres.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> fit.aalen_johansen(120).round(2)
                 state   time  estimate  lower  upper
        0   event-free  120.0      0.40   0.38   0.43
        1  progression  120.0      0.06   0.05   0.08
        2        death  120.0      0.53   0.50   0.56
        """
        ask = partial(aalen_johansen, by=read_by(by), alpha=alpha, start=start)
        curves = self._analysis.curves(lambda each, at: ask(each.fit, at), times, alpha)
        return long_table(curves, alpha)
