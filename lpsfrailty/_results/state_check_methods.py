"""The results' methods that set a multi-state model's curves against the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._inference import state_validation
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.validation import ValidationSample
from lpsfrailty._numerics import Array
from lpsfrailty._presentation import state_figures
from lpsfrailty._presentation.curve_figures import GroupOptions
from lpsfrailty._results.argument_types import Column, FrailtyChoice, NewData, Times, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StatePlotMethods:
    """The plot of the state probabilities."""

    _analysis: Analysis

    def plot_states(
        self,
        by: str | list[str] | None = None,
        stacked: bool = False,
        *,
        states: str | int | Values | None = None,
        start: float | None = None,
        observed: bool = True,
        at_risk: bool | Times = True,
        alpha: float = 0.05,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | Sequence[Axes] | Array | None = None,
    ) -> Axes:
        """Plot the fitted state probabilities over the Aalen-Johansen estimates.

        A fitted curve is averaged over the frailties and over the covariates of the group's own
        members, so it should lie close to the steps. It is not adjusted for differences between
        the groups: ``standardize`` does that.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the model whose levels define groups, by each subject's first row.
        stacked : bool, default False
            Stack the states as bands that sum to 1, without limits. Each group then has a panel.
        states : str or list of str, optional
            The states to draw. By default the initial state is left out of a plot of lines that
            has competing risks or groups, and otherwise all are drawn.
        start : float, optional
            Begin the curves at this time, in the states of those who are at risk then. With delayed
            entry, choose a time by which many have entered.
        observed : bool, default True
            Add the Aalen-Johansen estimates.
        at_risk : bool or array_like, default True
            Write the numbers at risk under the time axis: at its ticks if True, or at the times
            given. Where groups share a panel, they count those in any state that can be left. A
            figure of your own needs ``layout="constrained"`` to make room for them.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a state, a column, a level, a
            ``(column, level)`` pair, or ``"time"``.
        ax : matplotlib.axes.Axes or array of them, optional
            The axes to draw on, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the first panel. Save the whole plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        aalen_johansen : The nonparametric estimates, with their limits.
        standardize : Curves that are adjusted for the other covariates.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> ax = fit.plot_states("sex", labels={"time": "Months"})
        """
        options = GroupOptions(by=by, alpha=alpha, start=start, at_risk=at_risk, labels=labels)
        return state_figures.plot_states(self._analysis, options, states, stacked, observed, ax)


class StateCheckMethods:
    """The accuracy of the cumulative incidences."""

    _analysis: Analysis

    def validate(
        self,
        newdata: NewData | None,
        times: Times,
        *,
        cause: str | int | None = None,
        frailty: FrailtyChoice = "marginal",
        weights: Column | None = None,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Score predicted cumulative incidences against the outcomes of a sample.

        At each time the cases are those who have had the cause. The controls are all the others,
        including those who had a competing event. Both are weighted by the inverse of their chance
        of being uncensored.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            Rows like those of the fit, with the response. Each subject must be followed from time
            0, and counts once, with the covariates and state of their first row. None means the
            rows used in the fit, which flatters the model.
        times : float or array_like
            The times at which to judge the incidences.
        cause : str, optional
            A cause, or another state that nobody leaves. By default each of them is scored.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            Which predictions to score, as in ``predict``.
        weights : str or array_like, optional
            Frequency or sampling weights for the rows of ``newdata``. By default they come from any
            column that held the fit's weights.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where each hazard is held at its last value.

        Returns
        -------
        pandas.DataFrame
            Indexed by time, or without ``cause`` by state and time, with the columns:

            - ``brier``: the mean squared error of the predicted incidences. Lower is better.
            - ``auc``: the probability that a case has a higher prediction than a control.
            - ``observed``: the Aalen-Johansen estimate of the incidence, from each subject's time
              and state of absorption alone. ``aalen_johansen`` also uses the states on the way, so
              if there are any the two differ slightly.
            - ``expected``: the mean predicted incidence.

        See Also
        --------
        plot_calibration : Plot observed against predicted incidence.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> fit.validate(None, times=[60, 120], cause="death").round(2)
               brier   auc  observed  expected
        time
        60.0     0.2  0.69      0.32      0.32
        120.0    0.2  0.76      0.53      0.53
        """
        sample = ValidationSample(newdata, weights, frailty, extrapolate)
        return state_validation.validate(self._analysis.fit, sample, times, cause)

    def plot_calibration(
        self,
        newdata: NewData | None,
        time: float,
        *,
        cause: str | int | None = None,
        groups: int | None = None,
        frailty: FrailtyChoice = "marginal",
        weights: Column | None = None,
        extrapolate: bool = False,
        alpha: float = 0.05,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the observed against the predicted incidence of a cause, in groups of subjects.

        Subjects are grouped by their prediction, and each group's observed incidence is its
        Aalen-Johansen estimate. A well calibrated model follows the diagonal. The bars take the
        subjects as independent, so a fit with robust standard errors has none.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The rows to score, as in ``validate``. None means the rows used in the fit.
        time : float
            The time at which to compare the incidences.
        cause : str, optional
            A cause, or another state that nobody leaves. By default it is the first of them.
        groups : int, optional
            The number of groups. By default there are 3 to 10, with about 20 events each.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            Which predictions to draw, as in ``predict``.
        weights : str or array_like, optional
            Frequency or sampling weights for the rows of ``newdata``. By default they come from any
            column that held the fit's weights.
        extrapolate : bool, default False
            Allow a time past the end of follow-up, where each hazard is held at its last value.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        labels : dict, optional
            Text to show in place of the cause's name, and under ``"time"`` the unit of time.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        validate : The Brier score and the AUC.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> ax = fit.plot_calibration(None, time=120, cause="death")
        """
        sample, fit = ValidationSample(newdata, weights, frailty, extrapolate), self._analysis.fit
        return state_figures.plot_calibration(fit, sample, time, cause, groups, alpha, labels, ax)
