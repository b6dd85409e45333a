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
    """A fit of ``lpsfrail`` beside the Cox model of the same data, as ``compare_cox`` returns it.

    It prints as a table, and has the ``as_*`` methods of a summary.

    Attributes
    ----------
    cox : CoxFrailtyResults
        The Cox fit, whose frailty is always gamma.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> fit.compare_cox().table[["lps", "cox"]].round(2)
                          lps   cox
    treat[T.interferon] -1.16 -1.14
    variance             1.56  1.38
    kendall_tau          0.44  0.41
    gamma                0.64  0.72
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
        """The two fits' estimates, with a row for each coefficient and each measure of the frailty.

        The columns are:

        - ``lps``, ``lps_lower`` and ``lps_upper``: the estimate of ``lpsfrail`` and its limits,
          which for a coefficient are on the log hazard ratio scale;
        - ``lps_hazard_ratio``: the exponential of a coefficient;
        - the same four for the Cox model, with ``cox`` in place of ``lps``;
        - ``difference_se``: ``lps`` minus ``cox``, in standard errors of the first.
        """
        return self._table.copy()

    def plot(
        self,
        kind: Literal["survival", "cumulative_hazard"] = "survival",
        *,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Plot the smooth baseline, with its pointwise limits, over the Cox model's step estimate.

        Parameters
        ----------
        kind : {"survival", "cumulative_hazard"}, default "survival"
            The curve to plot.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair. The time column's text labels the time axis, as in
            ``{"time": "Days"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        breslow = self.cox.baseline(kind=kind)
        return plot_baseline(self._lps, kind, self._alpha, None, labels, ax, breslow)
