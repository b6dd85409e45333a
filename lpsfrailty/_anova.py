"""The function that compares fits."""

from __future__ import annotations

import pandas as pd

from lpsfrailty._errors import FormulaError
from lpsfrailty._inference import nested
from lpsfrailty._results.results import Results


def anova(*fits: Results) -> pd.DataFrame:
    """Compare fits to the same rows by AIC, and nested fits by likelihood-ratio tests.

    Each fit is tested against the one before it. Of two fits with smooth baselines, the smaller is
    refitted with the larger's smoothing parameters, so the statistic is not exactly twice the
    change in ``llf``. Under ``prior=`` the statistic includes the priors' log density, and fits
    are nested only if they give the same priors to the coefficients that they share.

    Parameters
    ----------
    *fits : results
        Two or more results of the same fitting function, to the same rows. They may not be pooled
        or have robust standard errors.

    Returns
    -------
    pandas.DataFrame
        One row for each fit, with the columns:

        - ``formula`` and ``distribution``, the model and its frailty's distribution;
        - ``llf``, ``df_model`` and ``aic``, its log-likelihood, effective number of parameters
          and AIC;
        - ``statistic``, ``df`` and ``pvalue``, the test against the fit before. They are NaN
          for the first fit and for fits that are not nested, such as two distributions;
        - ``df_resid``, except for Cox fits. Where coefficients are added to a frailty model, the
          p-value allows for few clusters by an F test with these denominator degrees of freedom.

    See Also
    --------
    LPSFrailtyResults.wald_test_terms : Wald tests of the terms of one fit, pooled or robust too.
    LPSFrailtyResults.test_frailty : Test that a frailty variance is 0.

    Examples
    --------
    >>> from lpsfrailty import anova, datasets, lpsfrail
    >>> data = datasets.load_cgd()
    >>> small = lpsfrail("Surv(time, status) ~ frailty(id)", data)
    >>> large = lpsfrail("Surv(time, status) ~ treat + frailty(id)", data)
    >>> anova(small, large)[["df", "pvalue"]].round(3)
        df  pvalue
    0  NaN     NaN
    1  1.0   0.002
    """
    if len(fits) < 2 or not all(isinstance(fit, Results) for fit in fits):
        raise ValueError(
            "anova() takes two or more fits, as in anova(small, large). For the terms of one "
            "fit, use fit.wald_test_terms()."
        )
    if any(fit._analysis.is_pooled for fit in fits):
        raise FormulaError(
            "anova() cannot compare pooled fits, since Rubin's rules do not combine likelihoods. "
            "Test the added terms with the larger pool's wald_test_terms() or wald_test()."
        )
    if any(fit._analysis.position is not None for fit in fits):
        raise FormulaError(
            "anova() compares whole fits, not one part of a joint fit or one transition. To test "
            "the terms of a part or a transition, use its wald_test_terms()."
        )
    for fit in fits:
        fit._fit.require_model_errors("anova()", "Use the larger fit's wald_test_terms().")
    return nested.compare([fit._fit for fit in fits])
