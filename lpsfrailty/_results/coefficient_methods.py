"""The results' methods for the regression coefficients and the smooth terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lpsfrailty._inference import contrasts, smooth_tests
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.frailty_tables import with_fmi
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import LOG, Estimate
from lpsfrailty._results.argument_types import (
    Times,
    Values,
)

LimitMethod = Literal["auto", "wald", "profile"]


def _ratio_table(ratios: Estimate, alpha: float, heading: str | None = None) -> pd.DataFrame:
    """Return hazard ratios with their limits and p-values; ``heading`` names the columns."""
    columns = pd.Index(["hazard_ratio", "lower", "upper", "pvalue"], name=heading)
    values = np.column_stack([*ratios.band(alpha), ratios.pvalue])
    return pd.DataFrame(values, ratios.index, columns)


class CoefficientMethods:
    """Estimates, intervals and tests of the covariates' effects."""

    _analysis: Analysis

    def _by_part(self, table_of: Callable[[Analysis], Any]) -> Any:
        """Return the only hazard's table, or several hazards' tables under their names."""
        tables = {part.submodel.name: table_of(part) for part in self._analysis.parts}
        return pd.concat(tables) if len(tables) > 1 else next(iter(tables.values()))

    def _series(self, values_of: Callable[[Analysis], Array | None]) -> pd.Series:
        """Return a value for each coefficient."""
        return self._by_part(lambda part: pd.Series(values_of(part), part.design.names, copy=True))

    @property
    def params(self) -> pd.Series[float]:
        """The regression coefficients: log hazard ratios, conditional on the frailty.

        They are a Series indexed by coefficient, with names such as ``treat[T.interferon]``. A
        model of several hazards has the hazard's name as a first level of the index. The curves of
        ``pspline()`` and ``tvc()`` terms are not here, but in ``effect``.
        """
        return self._series(lambda part: part.coefficient_values)

    @property
    def bse(self) -> pd.Series[float]:
        """The standard errors of the log hazard ratios, indexed like ``params``.

        Those of ``lpsfrail`` allow for the uncertainty of the frailty variance and of the
        smoothing. Those of a robust fit are sandwich standard errors, and those of ``pool`` include
        the variance between imputations.
        """
        return self._series(lambda part: part.coefficients.standard_error)

    @property
    def tvalues(self) -> pd.Series[float]:
        """The Wald statistics: each log hazard ratio divided by its standard error."""
        return self._series(lambda part: part.coefficients.statistic)

    @property
    def pvalues(self) -> pd.Series[float]:
        """The two-sided p-values of the tests that each log hazard ratio is 0.

        They refer ``tvalues`` to the t distribution on ``df_params`` degrees of freedom. A
        coefficient with no finite estimate gets the p-value of the likelihood-ratio test.
        """
        return self._series(lambda part: part.coefficients.pvalue)

    @property
    def df_params(self) -> pd.Series[float]:
        """The degrees of freedom of the t distribution for each coefficient's interval and test.

        They are small for a cluster-level covariate when there are few clusters. They are infinite,
        which means the normal distribution, in a model with neither a frailty nor robust standard
        errors, and wherever the frailty variance is taken as known, as by ``coxfrail`` and
        ``method="paper"``. Pooled fits have Barnard and Rubin's.
        """
        return self._series(lambda part: part.coefficients.df)

    def conf_int(self, alpha: float = 0.05, *, method: LimitMethod = "auto") -> pd.DataFrame:
        """Return the confidence limits of the log hazard ratios.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        method : {"auto", "wald", "profile"}, default "auto"
            ``"wald"`` computes the limits from the standard errors. ``"profile"`` uses the profile
            likelihood, which is better when there are few events, but does not allow for few
            clusters. ``"auto"`` gives Wald limits, except that a coefficient with no finite
            estimate, such as that of a level without events, gets a one-sided profile limit.

        Returns
        -------
        pandas.DataFrame
            Indexed like ``params``, with the lower limits in column 0 and the upper limits in
            column 1, as in statsmodels.

        See Also
        --------
        hazard_ratios : The same limits on the hazard ratio scale.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.conf_int().round(2)
                                0     1
        treat[T.interferon] -1.87 -0.44
        """
        return self._by_part(
            lambda part: pd.DataFrame(
                part.coefficients_by(method, alpha).band(alpha)[1:].T, part.design.names, [0, 1]
            )
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the log hazard ratios, like ``vcov`` in R.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient. The diagonal is ``bse`` squared.
        """
        names = self._analysis.design.names
        return pd.DataFrame(self._analysis.coefficient_covariance(), names, names, copy=True)

    def hazard_ratios(self, alpha: float = 0.05, *, method: LimitMethod = "auto") -> pd.DataFrame:
        """Return the hazard ratios, with their confidence limits and p-values.

        They are conditional on the frailty: each compares two members of the same cluster, who
        differ by one unit of the covariate.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        method : {"auto", "wald", "profile"}, default "auto"
            ``"wald"`` computes the limits from the standard errors. ``"profile"`` uses the profile
            likelihood, which is better when there are few events, but does not allow for few
            clusters. ``"auto"`` gives Wald limits, except that a coefficient with no finite
            estimate, such as that of a level without events, gets a one-sided profile limit.

        Returns
        -------
        pandas.DataFrame
            Indexed like ``params``, with the columns:

            - ``hazard_ratio``: the exponential of the coefficient.
            - ``lower``, ``upper``: its limits.
            - ``pvalue``: from the Wald test, or with profile limits the likelihood-ratio test.
            - ``fmi``: for pooled fits only, the fraction of missing information.

        See Also
        --------
        contrast : Hazard ratios in a model with interactions or splines.
        marginal_hazard_ratio : The hazard ratio in the population, averaged over the frailty.
        lpsfrailty.hazard_ratio_table : A formatted table for a manuscript.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> fit.hazard_ratios().round(2)
                             hazard_ratio  lower  upper  pvalue
        treat[T.interferon]          0.32   0.15   0.65    0.00
        sex[T.female]                0.79   0.32   1.97    0.61
        """

        def table_of(part: Analysis) -> pd.DataFrame:
            coefficients = part.coefficients_by(method, alpha)
            ratios = replace(coefficients, scale=LOG, index=pd.Index(part.design.names))
            return with_fmi(_ratio_table(ratios, alpha), ratios)

        return self._by_part(table_of)

    def contrast(
        self,
        variable: str,
        values: Values | None = None,
        *,
        by: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the hazard ratios between chosen values of a variable, overall or in subgroups.

        Every term that contains the variable is taken into account, so this is the way to read a
        model with interactions, splines or time-varying effects. Like ``hazard_ratios``, the ratios
        are conditional on the frailty.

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

        Returns
        -------
        pandas.DataFrame
            Columns ``hazard_ratio``, ``lower``, ``upper`` and ``pvalue``, with a row for each
            comparison. The index holds the subgroup and the value, and with ``pairwise=True`` a
            level ``against``. The p-values are not adjusted for multiple comparisons.

        See Also
        --------
        plot_contrast : The same table as a forest plot.
        wald_test_terms : A test of the interaction itself.

        Notes
        -----
        In pooled fits, each imputation uses its own spline knots.

        Examples
        --------
        The effect of treatment in each sex:

        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat * sex + frailty(id)", datasets.load_cgd())
        >>> fit.contrast("treat", by="sex").round(2)
        against placebo    hazard_ratio  lower  upper  pvalue
        sex    treat
        male   interferon          0.33   0.15   0.73    0.01
        female interferon          0.26   0.04   1.49    0.13
        """
        asked = contrasts.comparisons(self._analysis.design, variable, values, by, at, pairwise)
        return _ratio_table(self._analysis.contrasts(asked), alpha, asked.against)

    def smooth_terms(self) -> pd.DataFrame:
        """Return the degrees of freedom and the tests of the model's smooth curves.

        Returns
        -------
        pandas.DataFrame
            A row for each baseline hazard and each ``pspline()`` or ``tvc()`` term, with the
            columns:

            - ``edf``: the effective degrees of freedom.
            - ``smoothing``: the smoothing parameter, lambda.
            - ``statistic``, ``df``, ``pvalue``: the test that the term has no effect at all.
            - ``pvalue_shape``: the test that a ``pspline()`` is a straight line, or that a
              ``tvc()`` is constant in time.

            A baseline has no tests, so those columns are NaN in its row.

        See Also
        --------
        effect : The values of a term's curve.

        Notes
        -----
        Judge a curve's shape by ``pvalue_shape``, not by ``edf``: even a straight or constant
        effect takes 2 or 3 effective degrees of freedom.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ pspline(age) + sex", datasets.load_lung())
        >>> fit.smooth_terms()[["edf", "pvalue", "pvalue_shape"]].round(1)
                      edf  pvalue  pvalue_shape
        baseline      6.7     NaN           NaN
        pspline(age)  2.7     0.2           0.5
        """
        return smooth_tests.smooth_table(self._analysis.spline_submodel)

    def effect(
        self, term: str | None = None, at: Times | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the log hazard ratio of a ``pspline()`` or ``tvc()`` term along its curve.

        The curve of ``pspline(x)`` is a function of x, centred so that its mean over the sample is
        0. That of ``tvc(x)`` is the coefficient of x as a function of time.

        Parameters
        ----------
        term : str, optional
            The term, such as ``"pspline(age)"`` or just ``"age"``. It may be left out if the model
            has only one such term.
        at : float or array_like, optional
            Values of the covariate, or for ``tvc()`` times. They may lie up to 5% outside the range
            of the data. By default there are 101, across that range.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``at``, ``estimate`` (the log hazard ratio), and its pointwise limits ``lower``
            and ``upper``. The ``tvc()`` of a factor with more than two levels has a curve for each
            level but the first, named in a column ``coefficient``.

        See Also
        --------
        plot_effect : Plot the curve.
        contrast : The hazard ratio between two chosen values.
        smooth_terms : Test the term and its shape.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ pspline(age) + sex", datasets.load_lung())
        >>> fit.effect("age", at=[50, 70]).round(2)
             at  estimate  lower  upper
        0  50.0     -0.12  -0.45   0.20
        1  70.0      0.09  -0.09   0.28
        """
        return self._analysis.effect_table(term, at, alpha)
