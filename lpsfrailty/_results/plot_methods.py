"""The results' methods that plot estimates and curves."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation import curve_figures, effect_figures, interval_figures
from lpsfrailty._presentation.path_figures import plot_paths
from lpsfrailty._results.argument_types import (
    CurveKind,
    Times,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods:
    """Plots, which neither show the figure nor change matplotlib's style."""

    _analysis: Analysis

    def plot_hazard_ratios(
        self,
        alpha: float = 0.05,
        *,
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> Axes:
        """Draw a forest plot of the hazard ratios, with their confidence limits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair, as in ``{"treat": "Treatment", ("sex", 1): "Male"}``.
        digits : int, default 2
            The number of decimals of the hazard ratios that are printed beside the plot.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        hazard_ratios : The numbers in the plot.
        plot_contrast : A forest plot by subgroup or by centre.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> ax = fit.plot_hazard_ratios(labels={"treat": "Treatment", "sex": "Sex"})
        """
        return interval_figures.plot_hazard_ratios(self._analysis, alpha, labels, digits, ax)

    def plot_effect(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        reference: float | None = None,
        at: Mapping[str, Any] | None = None,
        kind: Literal["hazard_ratio", "log_hazard_ratio"] = "hazard_ratio",
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Plot a hazard ratio against a numeric covariate, or against time for a ``tvc()`` term.

        The curve has a pointwise confidence band, and a rug that shows where the data lie.

        Parameters
        ----------
        term : str, optional
            A ``pspline()`` or ``tvc()`` term, or the name of any numeric covariate. It may be left
            out if only one of the model's effects is a curve.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        reference : float, optional
            The value of the covariate at which the hazard ratio is 1. By default a ``pspline()`` is
            compared with its mean over the sample, as in ``effect``, and any other covariate with
            its median.
        at : dict, optional
            A value for each column that interacts with the covariate.
        kind : {"hazard_ratio", "log_hazard_ratio"}, default "hazard_ratio"
            The scale of the vertical axis.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair, as in ``{"treat": "Treatment", ("sex", 1): "Male"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        effect : The curve of a smooth term, as a table.
        contrast : Hazard ratios between chosen values.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ pspline(age) + sex", datasets.load_lung())
        >>> ax = fit.plot_effect("age", reference=60)
        """
        request = effect_figures.EffectRequest(term, reference, at, alpha)
        return effect_figures.plot_effect(self._analysis, request, kind, labels, ax)

    def plot_frailties(
        self,
        alpha: float = 0.05,
        *,
        term: str | None = None,
        times: Times | None = None,
        clusters: Hashable | Sequence[Hashable] | None = None,
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Plot the clusters' estimated frailties in rank order, with limits (a caterpillar plot).

        Up to 40 clusters are labelled one by one. With more, those whose intervals exclude 1 are
        named under the plot. With more than 200, limits are drawn for 100 at evenly spaced ranks.
        With ``tvc(frailty(id))`` it shows instead the clusters' paths over time.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        term : str, optional
            The random term, named as in the index of ``variance_components``. Its effects are drawn
            as factors on the hazard. By default the plot shows ``frailties``.
        times : array_like, optional
            For ``tvc(frailty(id))``, the times through which to draw the paths. By default they
            span the follow-up.
        clusters : label or list of labels, optional
            For ``tvc(frailty(id))``, up to 8 clusters to name and to draw with bands. By default
            they are the highest and the lowest on average, and the one that changes most.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair, as in ``{"id": "Hospital", ("id", 3): "Leeds"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        frailties : The numbers in the plot.
        plot_funnel : A plot for finding unusual centres.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> ax = fit.plot_frailties()
        """
        fit = self._analysis.fit
        if fit.frailty.changes_with_time or times is not None or clusters is not None:
            return plot_paths(fit, term, times, clusters, alpha, labels, ax)
        return interval_figures.plot_frailties(self._analysis, term, alpha, labels, ax)

    def plot_baseline(
        self,
        kind: CurveKind = "survival",
        alpha: float = 0.05,
        *,
        start: float | None = None,
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Plot the baseline survival, hazard or cumulative hazard, with pointwise limits.

        The baseline is the curve at covariates of 0, with factors at their reference levels, and at
        a frailty of 1. Each stratum has its own curve. A Cox fit's is a step function without
        limits.

        Parameters
        ----------
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The curve, by default ``"survival"``. ``"risk"`` is 1 - survival, and
            ``"expected_events"`` is the mean number of recurrent events. A Cox fit has no
            ``"hazard"``.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        start : float, optional
            Condition on being event-free at this time. By default it is the earliest entry time in
            the stratum.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        baseline : The numbers in the plot.
        plot_survival : The survival of the groups in the data.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.plot_baseline("hazard").get_ylabel()
        'Baseline hazard'
        """
        return curve_figures.plot_baseline(self._analysis, kind, alpha, start, labels, ax)

    def plot_survival(
        self,
        by: str | list[str] | None = None,
        km: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: Axes | None = None,
        kind: Literal["survival", "risk"] = "survival",
        at_risk: bool | Times = False,
        km_limits: bool = False,
        labels: Mapping[Any, str] | None = None,
        observed: bool | None = None,
    ) -> Axes:
        """Plot each group's fitted survival curve, with its Kaplan-Meier curve.

        The fitted curve is averaged over the frailty and over the covariates of the group's own
        members, so it should lie close to Kaplan-Meier's. It is not adjusted for differences
        between the groups: ``standardize`` does that. For a joint fit the event is death.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the model whose levels define the groups. By default the groups are the
            strata.
        km : bool, default True
            Add the Kaplan-Meier curves. For recurrent events in calendar time they are those of the
            first event, and for interval censoring they are Turnbull's. For gap times without
            ``subject=`` they lie below the fitted curves, because frail subjects contribute more
            rows.
        at : dict, optional
            Covariates to hold at fixed values in the fitted curves, such as ``{"age": 50}``. The
            others keep their values in the data.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        start : float, optional
            Condition on being event-free at this time.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"survival", "risk"}, default "survival"
            The curve to draw. ``"risk"`` is 1 - survival.
        at_risk : bool or array_like, default False
            Write the numbers at risk under the time axis: at its ticks if True, or at the times
            given. A figure of your own needs ``layout="constrained"`` to make room for them.
        km_limits : bool, default False
            Add the confidence limits of the Kaplan-Meier curves.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.
        observed : bool, optional
            Another name for ``km``, which ``plot_expected_events`` takes too.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        standardize : Curves that are adjusted for the other covariates.
        plot_expected_events : The mean number of recurrent events.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> ax = fit.plot_survival("treat", at_risk=True, labels={"time": "Days"})
        """
        options = curve_figures.GroupOptions(by, at, alpha, start, at_risk, labels)
        show_steps = curve_figures.read_observed(observed, "km", km)
        return curve_figures.plot_survival(self._analysis, options, kind, show_steps, km_limits, ax)

    def plot_expected_events(
        self,
        by: str | list[str] | None = None,
        nelson_aalen: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: Axes | None = None,
        at_risk: bool | Times = False,
        labels: Mapping[Any, str] | None = None,
        observed: bool | None = None,
    ) -> Axes:
        """Plot each group's mean number of recurrent events, with its Nelson-Aalen estimate.

        The model must have been fitted to start-stop rows. For a joint fit the mean allows for
        death, which ends the recurrences.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the model whose levels define the groups. By default the groups are the
            strata.
        nelson_aalen : bool, default True
            Add the Nelson-Aalen estimates. For a joint fit their steps are weighted by the
            probability of being alive.
        at : dict, optional
            Covariates to hold at fixed values in the fitted curves, such as ``{"age": 50}``. The
            others keep their values in the data.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        start : float, optional
            Count the events from this time.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        at_risk : bool or array_like, default False
            Write the numbers at risk under the time axis: at its ticks if True, or at the times
            given. A figure of your own needs ``layout="constrained"`` to make room for them.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.
        observed : bool, optional
            Another name for ``nelson_aalen``, which ``plot_survival`` takes too.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        standardize : With ``kind="expected_events"``, means adjusted for the other covariates.
        plot_survival : The probability of no event.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> formula = "Surv(start, stop, status) ~ treat + frailty(id)"
        >>> ax = lpsfrail(formula, datasets.load_cgd()).plot_expected_events("treat")
        """
        options = curve_figures.GroupOptions(by, at, alpha, start, at_risk, labels)
        show_steps = curve_figures.read_observed(observed, "nelson_aalen", nelson_aalen)
        return curve_figures.plot_expected_events(self._analysis, options, show_steps, ax)
