"""The results' methods that compare centres, or any other clusters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from lpsfrailty._inference import centres, contrasts
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation import centre_figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Reference = Literal["cohort", "fit"]


class CentreMethods:
    """Each centre's own results."""

    _analysis: Analysis

    def observed_expected(
        self, term: str | None = None, alpha: float = 0.05, *, reference: Reference = "cohort"
    ) -> pd.DataFrame:
        """Return each cluster's observed events, those expected of it, and their ratio.

        The expected events are those of the cluster's own rows, over their own follow-up, at a
        frailty of 1. Unlike ``frailties``, the ratios are not shrunk toward 1.

        Parameters
        ----------
        term : str, optional
            A row of ``variance_components``; not needed if only one is an intercept's. In a model
            without a frailty the clusters are those of ``cluster()``.
        alpha : float
            0.05 gives 95% intervals.
        reference : {"cohort", "fit"}
            ``"cohort"`` fits the model again without any random term, as for a standardised
            mortality ratio, so that the expected events add up to those observed. ``"fit"`` keeps
            this fit's baseline and coefficients, which are those of a typical cluster. Random terms
            within the clusters then count at their mean, and any others at their estimates.

        Returns
        -------
        pandas.DataFrame
            Columns ``observed, expected, ratio, lower, upper``, with a row for each cluster. The
            limits are exact Poisson ones, which take the expected events as known.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> lung = datasets.load_lung().dropna(subset="inst")
        >>> fit = lpsfrail("Surv(time, status) ~ age + sex + frailty(inst)", lung)
        >>> int(fit.observed_expected()["observed"].sum())
        164
        """
        counts = centres.cluster_counts(self._analysis.fit, term, reference, "observed_expected()")
        return counts.table(alpha)

    def plot_funnel(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        *,
        reference: Reference = "cohort",
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Plot each cluster's ratio of observed to expected events against the expected events.

        A cluster outside the Poisson limits differs from the average by more than chance. One
        outside the limits with the frailty is unusual even among clusters that differ as much as
        these do. Those outside are named, or of many the 20 most extreme. A small cluster far
        above the rest is marked at the top of the axis.

        Parameters
        ----------
        term : str, optional
            As for ``observed_expected``.
        alpha : float
            The share of clusters that chance puts outside: 0.05, or 0.002 for 99.8% limits.
        reference : {"cohort", "fit"}
            As for ``observed_expected``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Your words for the grouping column, for its levels, and for ``(column, level)`` pairs.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return centre_figures.plot_funnel(self._analysis.fit, term, reference, alpha, labels, ax)

    def plot_contrast(
        self,
        variable: str,
        values: Any = None,
        *,
        by: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> "Axes":
        """Draw a forest plot of the hazard ratios of ``contrast``, by subgroup or by centre.

        The groups of a random term are followed by a row for the overall ratio.

        Parameters
        ----------
        variable : str
            A column of the model.
        values, by, at, pairwise
            As for ``contrast``. With a random slope, ``by="centre"`` gives each centre's own ratio.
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
        asked = contrasts.comparisons(self._analysis.design, variable, values, by, at, pairwise)
        return centre_figures.plot_contrast(self._analysis, asked, alpha, labels, digits, ax)
