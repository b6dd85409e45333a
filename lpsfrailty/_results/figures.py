"""The figures that need an LPS fit's smooth baseline."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction.query import Query
from lpsfrailty._presentation import plots
from lpsfrailty._results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Figures(Results[LPSFit]):
    """Plots of curves and of residuals."""

    def plot_baseline(
        self,
        kind: str = "survival",
        alpha: float = 0.05,
        *,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw ``baseline`` with its band."""
        return plots.baseline(self._fit, kind, alpha, start, ax)

    def plot_survival(
        self,
        by: str | list[str] | None = None,
        km: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        start: float | None = None,
        ax: "Axes | None" = None,
        kind: str = "survival",
        at_risk: Any = False,
        km_limits: bool = False,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the marginal survival, averaged over the rows of each group.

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
        kind : {"survival", "risk"}
            ``"risk"`` is 1 - survival.
        at_risk : bool or array_like
            Write Kaplan-Meier's numbers at risk under the axis, at its ticks or at these times.
            A figure of your own needs ``layout="constrained"`` to make room for them.
        km_limits : bool
            Add Kaplan-Meier's limits.
        labels : dict, optional
            As for ``hazard_ratio_table``; the time column may have one too.
        """
        query = Query(self._fit, alpha=alpha, start=start)
        return plots.survival(query, plots.Groups(by, at, at_risk, labels), kind, km, km_limits, ax)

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
    ) -> "Axes":
        """Draw each group's mean number of recurrent events, beside Nelson and Aalen's estimate.

        The fit must be to start-stop rows. The options are those of ``plot_survival``.
        """
        query = Query(self._fit, alpha=alpha, start=start)
        return plots.expected_events(query, plots.Groups(by, at, at_risk, labels), nelson_aalen, ax)

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Draw Cox-Snell, deviance and, for the first six coefficients, Schoenfeld residuals.

        The binned means have a pointwise 95% band, unless the fit is robust. With interval
        censoring it draws martingale residuals and Turnbull's curve. ``ax`` is one Axes or
        several, which get as many panels as they can take.
        """
        return plots.residual_panels(self._fit, ax)
