"""The results' methods for the regression coefficients and the smooth terms."""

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
    def params(self) -> pd.Series:
        """The regression coefficients: log hazard ratios, conditional on the frailty.

        Those of a joint fit are indexed by part and term.
        """
        return self._series(lambda part: part.coefficient_values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the log hazard ratios.

        Those of ``lpsfrail`` allow for a frailty variance that is estimated from few clusters.
        Those of ``pool`` hold the variance within and between imputations.
        """
        return self._series(lambda part: part.coefficients.standard_error)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors."""
        return self._series(lambda part: part.coefficients.statistic)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the coefficients, from the t distribution on ``df_params``.

        That of a coefficient with no finite estimate is the likelihood ratio's.
        """
        return self._series(lambda part: part.coefficients.pvalue)

    @property
    def df_params(self) -> pd.Series:
        """The degrees of freedom of each coefficient's interval and test.

        They are few for a cluster-level covariate among few clusters. They are infinite, which
        means the normal distribution, for ``coxfrail``, for ``method="paper"``, and with neither a
        frailty nor robust errors. Pooled fits have Barnard and Rubin's.
        """
        return self._series(lambda part: part.coefficients.df)

    def conf_int(self, alpha: float = 0.05, *, method: LimitMethod = "auto") -> pd.DataFrame:
        """Return the limits of the coefficients, on the log hazard ratio scale.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"auto", "wald", "profile"}
            ``"wald"`` takes the limits from the standard errors, and ``"profile"`` from the profile
            likelihood, which suits few events but not few clusters. ``"auto"`` is ``"wald"``,
            except for a coefficient with no finite estimate, which has one profile limit.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        return self._by_part(
            lambda part: pd.DataFrame(
                part.coefficients_by(method, alpha).band(alpha)[1:].T, part.design.names, [0, 1]
            )
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients, whose diagonal is ``bse`` squared."""
        names = self._analysis.design.names
        return pd.DataFrame(self._analysis.coefficient_covariance(), names, names, copy=True)

    def hazard_ratios(self, alpha: float = 0.05, *, method: LimitMethod = "auto") -> pd.DataFrame:
        """Return the hazard ratios, with their limits and p-values.

        They compare two members of one cluster: they are conditional on the frailty.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"auto", "wald", "profile"}
            ``"wald"`` takes the limits from the standard errors, and ``"profile"`` from the profile
            likelihood, which suits few events but not few clusters. ``"auto"`` is ``"wald"``,
            except for a coefficient with no finite estimate, which has one profile limit.
            Profile limits come with the likelihood ratio's p-value.

        Returns
        -------
        pandas.DataFrame
            Columns ``hazard_ratio, lower, upper, pvalue``, and ``fmi`` for pooled fits. The rows
            of a joint fit stand under ``"recurrent"`` and ``"terminal"``.
        """

        def table_of(part: Analysis) -> pd.DataFrame:
            coefficients = part.coefficients_by(method, alpha)
            ratios = replace(coefficients, scale=LOG, index=pd.Index(part.design.names))
            return with_fmi(_ratio_table(ratios, alpha), ratios)

        return self._by_part(table_of)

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
        adjusted for their number. Pooled fits each use their own spline knots.

        Parameters
        ----------
        variable : str
            A column of the model.
        values : list, optional
            Each is compared with the first. By default the levels, the reference first.
        by : str or list of str, optional
            Columns whose levels are subgroups. With a term such as ``(1 + treat | centre)``,
            ``by="centre"`` gives each centre's own ratio, which is shrunk toward the mean.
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
        asked = contrasts.comparisons(self._analysis.design, variable, values, by, at, pairwise)
        return _ratio_table(self._analysis.contrasts(asked), alpha, asked.against)

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear constraints on the coefficients one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, such as ``"age = 0"``; or a matrix, alone or with its values.
        **options
            Those of statsmodels' ``t_test``. ``use_t=False`` ignores the degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each constraint has its own degrees of freedom, in ``df_denom``.
        """
        return self._analysis.t_test(r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear constraints on the coefficients jointly, as statsmodels does.

        Pooled fits use Li, Raghunathan and Rubin's D1, and take no options.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, such as ``"a = b = c"``; or a matrix, alone or with its values.
        **options
            Those of statsmodels' ``wald_test``. ``use_f=True`` returns the F statistic itself,
            and ``use_f=False`` the plain chi-square test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            ``statistic`` is on the chi-square scale. Divided by the number of constraints, it is
            referred to F with ``df_resid`` degrees of freedom in the denominator.
        """
        return self._analysis.wald_test(r_matrix, options)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test the coefficients of each term jointly, as ``wald_test`` does.

        Pooled fits use Li, Raghunathan and Rubin's D1, given on the chi-square scale.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, constraint), optional
            Further tests, each a name and what ``wald_test`` takes.
        combine_terms : list of str, optional
            For each, test together all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels. The table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term.
        """
        return self._analysis.test_terms(skip_single, extra_constraints, combine_terms)

    def smooth_terms(self) -> pd.DataFrame:
        """Return the smoothness of each baseline, pspline and tvc term, with the terms' tests.

        Returns
        -------
        pandas.DataFrame
            ``edf`` is the effective degrees of freedom, and ``smoothing`` is lambda.
            ``statistic, df, pvalue`` test that a term has no effect, and ``pvalue_shape`` that it
            is a straight line (pspline) or constant (tvc).
        """
        return smooth_tests.smooth_table(self._analysis.spline_submodel)

    def effect(
        self, term: str | None = None, at: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the curve of a pspline or tvc term, on the log hazard ratio scale.

        Parameters
        ----------
        term : str, optional
            Such as ``"pspline(age)"``, or just ``"age"``; not needed if there is only one.
        at : array_like, optional
            Values of the covariate, or times, within 5% of the fitted range; by default 101.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``at, estimate, lower, upper``, and ``coefficient`` for the tvc of a
            factor with more than two levels.
        """
        return self._analysis.effect_table(term, at, alpha)
