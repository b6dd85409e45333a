"""The results' methods that compare centres, or any other clusters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from lpsfrailty._inference import centres, contrasts
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation import centre_figures
from lpsfrailty._results.argument_types import (
    Values,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Reference = Literal["cohort", "fit"]


class CentreMethods:
    """Each centre's own results."""

    _analysis: Analysis

    def observed_expected(
        self, term: str | None = None, alpha: float = 0.05, *, reference: Reference = "cohort"
    ) -> pd.DataFrame:
        """Return each cluster's observed and expected numbers of events, and their ratio.

        The expected number is the sum of the cumulative hazards of the cluster's rows, over their
        own follow-up and at a frailty of 1. It therefore adjusts for case mix. Unlike
        ``frailties``, the ratios are not shrunk toward 1.

        Parameters
        ----------
        term : str, optional
            The random term whose groups are compared, named as in the index of
            ``variance_components``. It may be left out if the model has only one random intercept.
            In a model without a frailty the groups are those of ``cluster()``.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        reference : {"cohort", "fit"}, default "cohort"
            Where the expected events come from. ``"cohort"`` fits the model again without any
            random term, as for a standardised mortality ratio, so that the expected events add up
            to those observed. ``"fit"`` keeps this fit's baseline and coefficients, which describe
            a typical cluster. Random terms nested within the clusters are then set to their mean,
            and any others to their estimates.

        Returns
        -------
        pandas.DataFrame
            Indexed by cluster, with the columns ``observed``, ``expected``, ``ratio``, and the
            ratio's limits ``lower`` and ``upper``. These are exact Poisson limits, which take the
            expected number as known.

        See Also
        --------
        plot_funnel : Plot the ratios, with control limits.
        frailties : Shrunken estimates for the same clusters.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> lung = datasets.load_lung().dropna(subset="inst")
        >>> fit = lpsfrail("Surv(time, status) ~ age + sex + frailty(inst)", lung)
        >>> fit.observed_expected().head(2).round(2)
              observed  expected  ratio  lower  upper
        inst
        1.0         27     22.81   1.18   0.78   1.72
        2.0          4      1.82   2.20   0.60   5.63
        """
        counts = centres.cluster_counts(self._analysis.fit, term, reference, "observed_expected()")
        return counts.table(alpha)

    def plot_funnel(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        *,
        reference: Reference = "cohort",
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Draw a funnel plot of each cluster's ratio of observed to expected events.

        The ratios are plotted against the expected events, with two pairs of control limits. A
        cluster outside the Poisson limits differs from the average by more than chance. A cluster
        outside the wider limits, which allow for the frailty, is unusual even among clusters that
        vary as much as these do. Clusters outside the limits are named, up to the 20 most extreme.
        A small cluster far above the rest is marked at the top of the axis.

        Parameters
        ----------
        term : str, optional
            The random term whose groups are compared, named as in the index of
            ``variance_components``. It may be left out if the model has only one random intercept.
            In a model without a frailty the groups are those of ``cluster()``.
        alpha : float, default 0.05
            The share of clusters that chance alone would put outside the limits: 0.05 gives 95%
            limits, and 0.002 gives 99.8% limits.
        reference : {"cohort", "fit"}, default "cohort"
            Where the expected events come from. ``"cohort"`` fits the model again without any
            random term, as for a standardised mortality ratio, so that the expected events add up
            to those observed. ``"fit"`` keeps this fit's baseline and coefficients, which describe
            a typical cluster. Random terms nested within the clusters are then set to their mean,
            and any others to their estimates.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Text to show in place of the names in the data. A key is a column, a level, or a
            ``(column, level)`` pair, as in ``{"treat": "Treatment", ("sex", 1): "Male"}``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on. Save the plot with ``ax.figure.savefig(path)``.

        See Also
        --------
        observed_expected : The numbers in the plot.

        References
        ----------
        .. [1] Spiegelhalter DJ (2005). Funnel plots for comparing institutional performance.
           Statistics in Medicine 24, 1185-1202.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> lung = datasets.load_lung().dropna(subset="inst")
        >>> fit = lpsfrail("Surv(time, status) ~ age + sex + frailty(inst)", lung)
        >>> ax = fit.plot_funnel(labels={"inst": "Institution"})
        """
        return centre_figures.plot_funnel(self._analysis.fit, term, reference, alpha, labels, ax)

    def plot_contrast(
        self,
        variable: str,
        values: Values | None = None,
        *,
        by: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> Axes:
        """Draw a forest plot of a variable's hazard ratios, by subgroup or by centre.

        When ``by`` names the groups of a random term, a last row shows the overall hazard ratio.

        Parameters
        ----------
        variable : str
            The column whose values are compared.
        values : list, optional
            The values to compare, each with the first. By default they are the variable's levels,
            with the reference level first.
        by : str or list of str, optional
            Columns whose levels define subgroups, each of which gets its own hazard ratios. With a
            random slope such as ``(1 + treat | centre)``, ``by="centre"`` gives each centre's own
            hazard ratio, shrunk toward the overall one.
        at : dict, optional
            A value, or a list of values, for other columns, as in ``{"age": [50, 70]}``. Use the
            key ``"time"`` if the variable is in ``tvc()``. Every column that interacts with
            ``variable`` must be named here or in ``by``.
        pairwise : bool, default False
            Compare each value with every earlier one, and not only with the first.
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
        contrast : The numbers in the plot.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat * sex + frailty(id)", datasets.load_cgd())
        >>> ax = fit.plot_contrast("treat", by="sex")
        """
        asked = contrasts.comparisons(self._analysis.design, variable, values, by, at, pairwise)
        return centre_figures.plot_contrast(self._analysis, asked, alpha, labels, digits, ax)
