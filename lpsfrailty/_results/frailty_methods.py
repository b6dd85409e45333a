"""The results' methods for the frailty and the other random terms."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from lpsfrailty._fit.frailty import LikelihoodRatioTest
from lpsfrailty._inference import frailties, frailty, frailty_tables
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._results.argument_types import Times


class FrailtyMethods:
    """The size of the heterogeneity, and each cluster's own frailty."""

    _analysis: Analysis

    @property
    def frailty_variance(self) -> float:
        """The estimated variance of the frailty, the factor that multiplies a cluster's hazard.

        It is 0 in a model without any random term. For a lognormal frailty it is the variance of
        the frailty itself, while ``variance_components`` gives that of its log. For a positive
        stable frailty it is infinite, unless the estimate is 0. With several random terms it
        belongs to the one that is integrated out exactly; ``variance_components`` has them all.
        """
        fit = self._analysis.fit
        if fit.design.random_terms or (fit.transitions and fit.frailty.parameters):
            frailty.frailty_parameter_of(fit, self._analysis.position, "frailty_variance")
        return float(fit.family.variance(self._analysis.shared_frailty_parameter))

    def frailty_summary(
        self, alpha: float = 0.05, interval: Literal["profile", "wald"] | None = None
    ) -> pd.DataFrame:
        """Return the frailty variance and other measures of dependence, with confidence limits.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        interval : {"profile", "wald"}, optional
            The default is the profile-likelihood interval, which can reach 0. ``"wald"`` is the
            Wald interval on the log scale, which is the default under ``method="paper"``. A fit
            with robust standard errors has only a Wald interval, on a scale that can reach 0.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, and for pooled fits ``fmi``, the fraction
            of missing information. The rows are:

            - ``variance``: the variance of the frailty.
            - ``kendall_tau``: the rank correlation between two event times in a cluster. A joint
              fit has none.
            - The distribution's usual parameter, if it has one: ``gamma`` (1 / variance),
              ``log_variance`` (the variance of a lognormal frailty's log), or ``index`` (of the
              positive stable).
            - ``power``: in a joint fit, the power of the frailty in the hazard of death. It has no
              limits if it was fixed.
            - ``half_life``: for ``tvc(frailty(id))``, which has no ``kendall_tau``.

        See Also
        --------
        variance_components : The variances of all the random terms.
        test_frailty : Test that the variance is 0.
        median_hazard_ratio : The heterogeneity on the scale of a hazard ratio.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.frailty_summary().round(2)
                     estimate  lower  upper
        variance         1.56   0.54   3.82
        kendall_tau      0.44   0.21   0.66
        gamma            0.64   0.26   1.85
        """
        return frailty_tables.frailty_measures(self._analysis, alpha, interval).table(alpha)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance of each random term, and the correlations between random effects.

        For normal and lognormal terms the variance is that of the log frailty; for other
        distributions it is that of the frailty itself. The limits are from the profile likelihood,
        unless the fit has robust standard errors or ``method="paper"``. A correlation is NaN if
        either of its variances is estimated at 0. ``tvc(frailty(id))`` adds the row
        ``half_life(id)``, in the unit of the times, which is infinite for a constant frailty.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower``, ``upper`` and ``distribution``, and for pooled fits
            ``fmi``, the fraction of missing information. Rows have names such as ``centre`` (a
            random intercept), ``centre:id`` (nested within it), ``x | centre`` (a random slope) and
            ``correlation(centre)``.

        See Also
        --------
        test_frailty : Test that one of these variances is 0.
        random_effects : The estimated effect of each group.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + (1 | center/id)", datasets.load_cgd())
        >>> fit.variance_components()[["estimate", "distribution"]].round(1)
                   estimate distribution
        center          0.0       normal
        center:id       1.5        gamma
        """
        return frailty_tables.variance_components(self._analysis, alpha)

    def test_frailty(self, term: str | None = None) -> LikelihoodRatioTest:
        """Test that a frailty variance is 0, by the likelihood ratio.

        Any other random terms stay in the model. A variance of 0 is on the boundary of its range,
        so the p-value is from a mixture of chi-square distributions [1]_. For a single frailty that
        halves the usual p-value. A fit with robust standard errors has no such test.

        Parameters
        ----------
        term : str, optional
            The random term, named as in the index of ``variance_components``. It may be left out if
            the model has only one. With ``tvc(frailty(id))``, ``"half_life(id)"`` tests against a
            frailty that is constant in time. In a multi-state model, leaving it out tests all the
            transitions' frailties at once, or on ``fit[name]`` that transition's.

        Returns
        -------
        LikelihoodRatioTest
            A named tuple of ``statistic``, twice the gain in log-likelihood, and ``pvalue``.

        See Also
        --------
        variance_components : The variances, with confidence limits.

        Notes
        -----
        In a joint model with an estimated power, the power has no meaning when the variance is 0.
        The statistic is then referred to the chi-square distribution on 2 degrees of freedom, which
        is conservative.

        References
        ----------
        .. [1] Self SG, Liang KY (1987). Asymptotic properties of maximum likelihood estimators and
           likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
           Association 82, 605-610.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> test = fit.test_frailty()
        >>> print(f"{test.statistic:.1f}, p = {test.pvalue:.5f}")
        16.7, p = 0.00002
        """
        return frailty.test_frailty(self._analysis.fit, term, self._analysis.position)

    def median_hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the median hazard ratio, which expresses heterogeneity as a hazard ratio.

        Take two clusters at random, and divide the higher hazard by the lower, for subjects with
        the same covariates. The median of that ratio is 1 if clusters do not differ. Other random
        terms are held equal, and the covariate of any random slope is at 0.

        Where a shared frailty has a power, the whole fit gives the first hazard's ratio. A later
        hazard's own results, such as ``fit.terminal``, raise it to that hazard's power. Its limits
        are then NaN, unless the power was fixed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, with a row for each frailty or random
            intercept.

        See Also
        --------
        variance_components : The variances from which it is computed.

        References
        ----------
        .. [1] Austin PC, Wagner P, Merlo J (2017). The median hazard ratio: a useful measure of
           variance and general contextual effects in multilevel survival analysis. Statistics in
           Medicine 36, 928-938.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.median_hazard_ratio().round(1)
            estimate  lower  upper
        id       4.4    2.1   18.9
        """
        return frailty_tables.median_hazard_ratio(self._analysis, alpha)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimated frailty of each cluster, with its limits.

        The estimate is the posterior mean of the frailty, given the cluster's data and the fitted
        parameters. A frailty of 2 doubles the hazard. Clusters with little data are shrunk toward
        1.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by cluster, with the columns ``estimate``, ``lower``, ``upper``, ``nobs`` (the
            cluster's rows) and ``n_events``. In a joint fit the frailty is the factor on the hazard
            of a recurrence, and there is a last column ``died``. A multi-state fit has the factor
            on each transition's hazard, indexed by transition and cluster.

        See Also
        --------
        plot_frailties : Plot them in rank order.
        random_effects : Effects on the log scale, for any random term.
        observed_expected : Ratios that are not shrunk.

        Notes
        -----
        The limits of ``lpsfrail`` allow for the uncertainty of the baseline, the coefficients and
        the variance. Those of ``coxfrail``, ``jointfrail`` and ``method="paper"`` take all three as
        known.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.frailties().head(2).round(1)
            estimate  lower  upper  nobs  n_events
        id
        1        2.7    0.5    7.8     3         2
        2        4.4    1.7    9.5     8         7
        """
        return frailties.frailty_table(self._analysis.fit, alpha, self._analysis.position)

    def random_effects(
        self, term: str | None = None, alpha: float = 0.05, *, times: Times | None = None
    ) -> pd.DataFrame:
        """Return each group's estimated effect on the log hazard, for one random term.

        This is like ``ranef`` in R. For the term of ``frailties``, the effects are the logs of
        those frailties. The limits of normal effects allow for the uncertainty of their variance
        and of their correlations.

        Parameters
        ----------
        term : str, optional
            The random term, named as in the index of ``variance_components``. It may be left out if
            the model has only one.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        times : float or array_like, optional
            For ``tvc(frailty(id))``, which needs them, the times at which to give each cluster's
            effect. It rests on all the cluster's data, both earlier and later.

        Returns
        -------
        pandas.DataFrame
            Indexed by group, and by any ``times``, with the columns ``estimate``, ``lower``,
            ``upper``, ``nobs`` (the group's rows) and ``n_events``.

        See Also
        --------
        frailties : The clusters' factors on the hazard.
        contrast : With a random slope, each group's own hazard ratio.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.random_effects("id").head(2).round(1)
            estimate  lower  upper  nobs  n_events
        id
        1        1.0   -0.7    2.1     3         2
        2        1.5    0.5    2.3     8         7
        """
        if times is not None:
            return frailties.paths_table(self._analysis.fit, term, times, alpha)
        return frailties.random_effects_table(
            self._analysis.fit, term, alpha, hazard=self._analysis.position
        )
