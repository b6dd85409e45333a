"""The results' methods that plot estimates and curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation import curve_figures, effect_figures, interval_figures
from lpsfrailty._results.prediction_methods import CurveKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods:
    """Plots, which neither show the figure nor change matplotlib's style."""

    _analysis: Analysis

    def plot_hazard_ratios(
        self,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> "Axes":
        """Draw a forest plot of the hazard ratios, with the rows of ``hazard_ratio_table``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Your words for variables, for levels, and for ``(variable, level)`` pairs.
        digits : int
            The decimals of the numbers beside the plot.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return interval_figures.plot_hazard_ratios(self._analysis, alpha, labels, digits, ax)

    def plot_effect(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        reference: float | None = None,
        at: Mapping[str, Any] | None = None,
        kind: Literal["hazard_ratio", "log_hazard_ratio"] = "hazard_ratio",
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Plot a hazard ratio along a covariate, or along time, with its band and a rug.

        Parameters
        ----------
        term : str, optional
            A pspline or tvc term, or any numeric covariate; not needed if only one is a curve.
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        reference : float, optional
            The covariate's value at which the ratio is 1, as in ``contrast``. By default a
            pspline is set against its mean over the sample, as in ``effect``, and any other
            covariate against its median.
        at : dict, optional
            A value for each column that interacts with the covariate.
        kind : {"hazard_ratio", "log_hazard_ratio"}
            The scale.
        labels : dict, optional
            Your words for variables, for levels, and for ``(variable, level)`` pairs.

        Returns
        -------
        matplotlib.axes.Axes
        """
        request = effect_figures.EffectRequest(term, reference, at, alpha)
        return effect_figures.plot_effect(self._analysis, request, kind, labels, ax)

    def plot_frailties(
        self, alpha: float = 0.05, *, term: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the clusters' frailties in rank order, with their intervals.

        Of more than 200 clusters, 100 at evenly spaced ranks get intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        term : str, optional
            A row of ``variance_components``, whose effects are drawn as factors on the hazard.
            By default the plot is of ``frailties``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return interval_figures.plot_frailties(self._analysis.fit, term, alpha, ax)

    def plot_baseline(
        self,
        kind: CurveKind = "survival",
        alpha: float = 0.05,
        *,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the baseline survival, hazard or cumulative hazard, with pointwise limits.

        Parameters
        ----------
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The scale.
        alpha : float
            0.05 gives 95% intervals.
        start : float, optional
            Condition on survival to this time; by default the first entry in the stratum.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.plot_baseline("hazard").get_ylabel()
        'Baseline hazard'
        """
        return curve_figures.plot_baseline(self._analysis, kind, alpha, start, ax)

    def plot_survival(
        self,
        by: str | list[str] | None = None,
        km: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: "Axes | None" = None,
        kind: Literal["survival", "risk"] = "survival",
        at_risk: Any = False,
        km_limits: bool = False,
        labels: Mapping[Any, str] | None = None,
        observed: bool | None = None,
    ) -> "Axes":
        """Plot the marginal survival, averaged over the rows of each group.

        For a joint fit it is survival from death.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the model whose levels make the groups; by default the strata.
        km : bool
            Add Kaplan-Meier, which estimates the same curve. For recurrent events in
            calendar time it is that of the first event; for interval censoring, Turnbull's.
            On gap times without ``subject=`` it lies lower, as the frail give more rows.
        at : dict, optional
            Covariates to hold fixed in the model's curves, such as ``{"age": 50}``.
        alpha : float
            0.05 gives 95% intervals.
        start : float, optional
            Condition on survival to this time.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        kind : {"survival", "risk"}
            ``"risk"`` is 1 - survival.
        at_risk : bool or array_like
            Write Kaplan-Meier's numbers at risk under the axis, at its ticks or at these times.
            A figure of your own needs ``layout="constrained"`` to make room for them.
        km_limits : bool
            Add Kaplan-Meier's limits.
        labels : dict, optional
            Your words for variables, levels, ``(variable, level)`` pairs and the time column.
        observed : bool, optional
            Another name for ``km``, which ``plot_expected_events`` takes too.

        Returns
        -------
        matplotlib.axes.Axes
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
        ax: "Axes | None" = None,
        at_risk: Any = False,
        labels: Mapping[Any, str] | None = None,
        observed: bool | None = None,
    ) -> "Axes":
        """Plot each group's mean number of recurrent events. The fit must be to start-stop rows.

        For a joint fit the mean allows for death, which ends the recurrences.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the model whose levels make the groups; by default the strata.
        nelson_aalen : bool
            Add the nonparametric estimate: Nelson and Aalen's, which for a joint fit is weighted
            by the chance of being alive.
        at, alpha, ax, at_risk, labels
            As for ``plot_survival``.
        start : float, optional
            Count the events from this time.
        observed : bool, optional
            Another name for ``nelson_aalen``, which ``plot_survival`` takes too.

        Returns
        -------
        matplotlib.axes.Axes
        """
        options = curve_figures.GroupOptions(by, at, alpha, start, at_risk, labels)
        show_steps = curve_figures.read_observed(observed, "nelson_aalen", nelson_aalen)
        return curve_figures.plot_expected_events(self._analysis, options, show_steps, ax)
