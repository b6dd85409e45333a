"""The results' methods for the frailty and the other random terms."""

from typing import Literal

import pandas as pd

from lpsfrailty._fit.frailty import LikelihoodRatioTest
from lpsfrailty._inference import frailties, frailty, frailty_tables
from lpsfrailty._inference.analysis import Analysis


class FrailtyMethods:
    """The size of the heterogeneity, and each cluster's own frailty."""

    _analysis: Analysis

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty; with several levels, that of the exactly integrated term.

        For the positive stable frailty it is infinite, unless it is estimated at 0.
        """
        fit = self._analysis.fit
        if fit.design.random_terms:
            fit.require_frailty("frailty_variance")
        return float(fit.family.variance(self._analysis.shared_frailty_parameter))

    def frailty_summary(
        self, alpha: float = 0.05, interval: Literal["profile", "wald"] | None = None
    ) -> pd.DataFrame:
        """Return the frailty's variance, Kendall's tau and the distribution's own parameter.

        A joint fit has the power in place of Kendall's tau; a fixed power has no limits.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        interval : {"profile", "wald"}, optional
            The profile-likelihood interval, which can reach 0, is the default. The Wald
            interval on the log scale is the paper's, and the default under ``method="paper"``.
            A robust fit has only a Wald interval, on a scale that can reach 0.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, lower, upper``, and ``fmi`` for pooled fits.
        """
        return frailty_tables.frailty_measures(self._analysis, alpha, interval).table(alpha)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance of each random term, and each correlation between them.

        For normal and lognormal terms the figure is the variance of the log frailty. The limits
        are by profile likelihood. A correlation is NaN if either of its variances is 0.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, lower, upper, distribution``, and ``fmi`` for pooled fits. Rows
            are named like ``centre``, ``centre:id``, ``x | centre`` and ``correlation(centre)``.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + (1 | center/id)", datasets.load_cgd())
        >>> fit.variance_components()["distribution"].to_dict()
        {'center': 'normal', 'center:id': 'gamma'}
        """
        return frailty_tables.variance_components(self._analysis, alpha)

    def test_frailty(self, term: str | None = None) -> LikelihoodRatioTest:
        """Test that a variance is 0, by the likelihood ratio.

        Any other random terms stay in the model. The p-value allows for 0 being on the boundary.

        Parameters
        ----------
        term : str, optional
            A row of ``variance_components``; not needed if there is only one.

        Returns
        -------
        named tuple
            ``statistic`` and ``pvalue``.
        """
        return frailty.test_frailty(self._analysis.fit, term)

    def median_hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the median hazard ratio of each level of clustering.

        It is the median ratio between the riskier of two random groups and the other, with the
        covariates and the other levels equal, and any random slope's covariate at 0.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, lower, upper``.
        """
        return frailty_tables.median_hazard_ratio(self._analysis, alpha)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each cluster's frailty: its mean given the cluster's data, at the estimates.

        For ``lpsfrail`` the limits also allow for the uncertainty of the baseline, the
        coefficients and the variance. Those of ``coxfrail``, ``jointfrail`` and
        ``method="paper"`` take all three as known.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, lower, upper, nobs, n_events``. In a joint fit the frailty is
            the factor on the hazard of a recurrence, and there is a last column ``died``.
        """
        return frailties.frailty_table(self._analysis.fit, alpha)

    def random_effects(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return each group's effect on the log hazard, for one random term.

        Those of the exactly integrated term are the logs of ``frailties``.

        Parameters
        ----------
        term : str, optional
            A row of ``variance_components``; not needed if there is only one.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, lower, upper, nobs, n_events``.
        """
        return frailties.random_effects_table(self._analysis.fit, term, alpha)
