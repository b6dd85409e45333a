"""The results' methods for Wald tests of the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._results.argument_types import Hypotheses, TTestOptions, WaldTestOptions

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults
    from typing_extensions import Unpack


class WaldMethods:
    """Tests of linear hypotheses, under statsmodels' names."""

    _analysis: Analysis

    def t_test(self, r_matrix: Hypotheses, **options: Unpack[TTestOptions]) -> ContrastResults:
        """Test linear hypotheses about the coefficients one at a time, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            The hypotheses, as text in the names of ``params``, such as ``"age = 0"``,
            ``"a = b = c"`` or ``"a = 0, b = 0"``; as a dict of coefficients and their values; or as
            the matrix R of R b = 0, or the tuple ``(R, q)`` of R b = q.
        **options
            As in statsmodels, ``use_t=False`` uses the normal distribution in place of the t, and
            ``cov_p`` gives another covariance matrix of the coefficients.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It prints as a table, and has ``effect``, ``sd``, ``tvalue``, ``pvalue`` and
            ``conf_int()``, on the log hazard ratio scale. The printed columns are headed ``z`` and
            ``P>|z|``, but each hypothesis is referred to the t distribution on its own degrees of
            freedom, which are in ``df_denom``.

        See Also
        --------
        wald_test : Test several hypotheses jointly.
        contrast : Compare the levels of a variable as hazard ratios.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> formula = "Surv(time, status) ~ treat + hos.cat + frailty(id)"
        >>> fit = lpsfrail(formula, datasets.load_cgd())
        >>> test = fit.t_test("hos.cat[T.US:other] = hos.cat[T.Europe:other]")
        >>> print(f"{test.pvalue:.2f}")
        0.15
        """
        return self._analysis.t_test(r_matrix, dict(options))

    def wald_test(
        self, r_matrix: Hypotheses, **options: Unpack[WaldTestOptions]
    ) -> ContrastResults:
        """Test linear hypotheses about the coefficients jointly, by a Wald test.

        Pooled fits use the D1 statistic of Li, Raghunathan and Rubin, and take no options.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            The hypotheses, as text in the names of ``params``, such as ``"age = 0"``,
            ``"a = b = c"`` or ``"a = 0, b = 0"``; as a dict of coefficients and their values; or as
            the matrix R of R b = 0, or the tuple ``(R, q)`` of R b = q.
        **options
            As in statsmodels, ``use_f=True`` returns the F statistic itself, and ``use_f=False``
            the plain chi-square test. Its ``cov_p``, ``invcov``, ``df_constraints`` and ``scalar``
            are taken too.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It has ``statistic``, on the chi-square scale, and ``pvalue``. To allow for few
            clusters, the p-value refers the statistic divided by the number of hypotheses to the F
            distribution, with ``df_resid`` degrees of freedom in the denominator.

        See Also
        --------
        wald_test_terms : Test every term of the model.
        lpsfrailty.anova : Likelihood-ratio tests of nested models.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> test = fit.wald_test("treat[T.interferon] = 0, sex[T.female] = 0")
        >>> print(f"{test.pvalue:.3f}")
        0.008
        """
        return self._analysis.wald_test(r_matrix, dict(options))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the model, by a joint Wald test that all its coefficients are 0.

        This gives one p-value for a factor with several levels, a spline or an interaction. Pooled
        fits use the D1 statistic of Li, Raghunathan and Rubin.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have only one coefficient.
        extra_constraints : list of tuple, optional
            Further tests. Each is a pair of a name and the hypotheses, as ``wald_test`` takes them.
        combine_terms : list of str, optional
            For each text, add a joint test of all the terms whose names contain it.
        scalar : bool, default True
            Has no effect, and is accepted for compatibility with statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            It prints as a table. Its ``table`` has a row for each term, and the columns
            ``statistic`` (on the chi-square scale), ``pvalue`` and ``df_constraint`` (the number of
            coefficients tested). The p-values allow for few clusters, as in ``wald_test``.

        See Also
        --------
        smooth_terms : Tests of ``pspline()`` and ``tvc()`` terms.
        lpsfrailty.anova : Likelihood-ratio tests of nested models.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> formula = "Surv(time, status) ~ treat + hos.cat + frailty(id)"
        >>> fit = lpsfrail(formula, datasets.load_cgd())
        >>> fit.wald_test_terms().table.round(2)
                 statistic  pvalue  df_constraint
        treat        10.36     0.0              1
        hos.cat       2.38     0.5              3
        """
        return self._analysis.test_terms(skip_single, extra_constraints, combine_terms)
