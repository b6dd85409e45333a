"""Wald tests, by way of a statsmodels results object that holds only arrays."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.constraints import read_constraints
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.base import Fit


def _delegate(fit: Fit) -> Any:
    from statsmodels.base.model import LikelihoodModelResults

    names = list(fit.design.names)
    if not names:
        raise FormulaError("The model has no regression coefficients to test.")
    data = SimpleNamespace(param_names=names, cov_names=names, xnames=names)
    model = SimpleNamespace(data=data, exog_names=names)
    results = LikelihoodModelResults(model, fit.coefficients.copy(), fit.covariance.copy())
    results.use_t, results.df_resid = False, np.inf
    return results


def _constraints(fit: Fit, given: Any) -> Any:
    """Turn constraints written with the coefficients' names into a matrix and values."""
    if not (isinstance(given, str) or (isinstance(given, list) and isinstance(given[0], str))):
        return given
    return read_constraints(given if isinstance(given, str) else ", ".join(given), fit.design.names)


def t_test(fit: Fit, r_matrix: Any, **options: Any) -> Any:
    """Test each linear constraint."""
    return _delegate(fit).t_test(_constraints(fit, r_matrix), **options)


def wald_test(fit: Fit, r_matrix: Any, **options: Any) -> Any:
    """Test linear constraints jointly."""
    return _delegate(fit).wald_test(_constraints(fit, r_matrix), **{"scalar": True, **options})


def wald_test_terms(
    fit: Fit, skip_single: bool, extra_constraints: Any, combine_terms: list[str] | None
) -> Any:
    """Test the coefficients of each term jointly."""
    from statsmodels.stats.contrast import WaldTestResults

    terms, identity = np.array(fit.design.term_of), np.eye(len(fit.coefficients))
    tests = [(str(term), identity[terms == term]) for term in dict.fromkeys(terms)]
    tests = [test for test in tests if len(test[1]) > skip_single]
    for part in combine_terms or []:
        if not any(chosen := [part in term for term in terms]):
            raise FormulaError(f"combine_terms has {part!r}, which is in no term of the model.")
        tests.append((part, identity[chosen]))
    tests += extra_constraints or []
    results = [wald_test(fit, constraint) for _, constraint in tests]
    table = pd.DataFrame(
        [(float(r.statistic), float(r.pvalue), int(r.df_denom)) for r in results],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint"],
    )
    return WaldTestResults(None, "chi2", None, table=table)
