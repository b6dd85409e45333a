"""The result of ``compare_cox``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.cox_comparison import comparison_table
from lpsfrailty._presentation.comparison_report import comparison_report
from lpsfrailty._presentation.curve_figures import plot_baseline
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxComparison(Summary):
    """An LPS fit beside the gamma-frailty Cox model of the same rows and design.

    It prints as a table, and has the ``as_*`` methods of a summary.

    Attributes
    ----------
    cox : CoxFrailtyResults
        The Cox fit.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> bool(fit.compare_cox().table["difference_se"].abs().max() < 0.5)
    True
    """

    def __init__(self, lps: Analysis, cox: Results, alpha: float) -> None:
        self.cox = cox
        self._lps = lps
        self._alpha = alpha
        self._table = comparison_table(lps, cox._analysis, alpha)
        super().__init__(*comparison_report(lps, cox._analysis, self._table, alpha))

    def __reduce__(self) -> NoReturn:
        raise TypeError("A comparison is not saved: save the fit, and call compare_cox() again.")

    @property
    def table(self) -> pd.DataFrame:
        """One row for each coefficient and each measure of heterogeneity.

        The columns are ``lps, lps_lower, lps_upper, lps_hazard_ratio``, the same for
        ``cox``, and ``difference_se``.
        """
        return self._table.copy()

    def plot(
        self,
        kind: Literal["survival", "cumulative_hazard"] = "survival",
        *,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Plot the smooth baseline, with its limits, over Breslow's step estimate.

        Parameters
        ----------
        kind : {"survival", "cumulative_hazard"}
            The scale.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        breslow = self.cox.baseline(kind=kind)
        return plot_baseline(self._lps, kind, self._alpha, None, labels, ax, breslow)
