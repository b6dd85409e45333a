"""The contrasts, tables and figures that the results of both models offer."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._inference import contrasts, frailties
from lpsfrailty._presentation import estimate_plots, reported, summary
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._reporting.report import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reports:
    """What goes into a paper."""

    _fit: Fit

    def _reported(self, alpha: float) -> dict[str, Reported]:
        """Return the columns of ``hazard_ratio_table``, under the names of the model's parts."""
        return {"": reported.reported(self._fit, alpha)}

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        ``digits`` sets the decimals of the estimates. By default there are three, and more
        where a number would have fewer than three significant digits.
        """
        with self._fit.threads():
            return summary.summarise(self._fit, alpha, digits)

    def contrast(
        self,
        variable: str,
        values: Any = None,
        *,
        by: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return hazard ratios between values of a variable, through every term that holds it.

        Like ``hazard_ratios``, they are conditional on the frailty. The p-values are not
        adjusted for their number.

        Parameters
        ----------
        variable : str
            A column of the model.
        values : list, optional
            Each is compared with the first. By default the levels, the reference first.
        by : str or list of str, optional
            Columns whose levels are subgroups.
        at : dict, optional
            A value, or a list of them, for other columns, and for ``"time"`` if the variable
            is in ``tvc()``. Whatever interacts with the variable must be here or in ``by``.
        pairwise : bool
            Compare each value with every earlier one.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``hazard_ratio, lower, upper, pvalue``. The index holds the subgroups, the
            value and, for pairs, the value that it is set ``against``.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat * sex + frailty(id)", datasets.load_cgd())
        >>> fit.contrast("treat", by="sex").index.tolist()
        [('male', 'interferon'), ('female', 'interferon')]
        """
        asked = contrasts.comparisons(self._fit, variable, values, by, at, pairwise)
        return contrasts.ratio_table(asked, contrasts.estimates(self._fit, asked), alpha)

    def plot_hazard_ratios(
        self,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> "Axes":
        """Draw a forest plot, with the rows, ``labels`` and numbers of ``hazard_ratio_table``."""
        return estimate_plots.forest(reported.effects(self._fit, alpha), alpha, labels, digits, ax)

    def plot_effect(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        reference: float | None = None,
        at: Mapping[str, Any] | None = None,
        kind: str = "hazard_ratio",
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw a hazard ratio along a covariate, or along time, with its band and a rug.

        Parameters
        ----------
        term : str, optional
            A pspline or tvc term, or any numeric covariate; not needed if only one is a curve.
        reference : float, optional
            The covariate's value at which the ratio is 1, as in ``contrast``. By default a
            pspline is set against its mean over the sample, as in ``effect``, and any other
            covariate against its median.
        at : dict, optional
            A value for each column that interacts with the covariate.
        kind : {"hazard_ratio", "log_hazard_ratio"}
            The scale.
        labels : dict, optional
            As for ``hazard_ratio_table``.
        """
        request = estimate_plots.EffectRequest(term, reference, at, kind, alpha)
        return estimate_plots.effect(self._fit, request, labels, ax)

    def plot_frailties(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the ranked frailties with their intervals; of many clusters, 100 get intervals."""
        return estimate_plots.caterpillar(frailties.frailties(self._fit, alpha), alpha, ax)
