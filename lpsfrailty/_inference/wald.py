"""Wald tests of linear hypotheses about the coefficients.

statsmodels computes them, from a results object that holds only the coefficients and their
covariance. The degrees of freedom are those of the averaged posterior or the sandwich.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.uncertainty import Contrast
from lpsfrailty._inference.constraints import read_constraints
from lpsfrailty._numerics import Array


def statsmodels_results(names: list[str], coefficients: Array, covariance: Array) -> Any:
    """Return results that hold just enough for statsmodels' tests."""
    from statsmodels.base.model import LikelihoodModelResults

    if not names:
        raise FormulaError("The model has no regression coefficients to test.")
    data = SimpleNamespace(param_names=names, cov_names=names, xnames=names)
    model = SimpleNamespace(data=data, exog_names=names)
    results = LikelihoodModelResults(model, coefficients.copy(), covariance.copy())
    results.use_t, results.df_resid = False, np.inf
    return results


def _prepared(
    submodel: Submodel[Fit], given: Any, options: dict[str, Any]
) -> tuple[Any, tuple[Array, Array], Contrast]:
    """Return statsmodels' results, the constraints as arrays, and their uncertainty.

    A covariance that the user supplies is taken as known.
    """
    names, uncertainty = list(submodel.design.names), submodel.fit.uncertainty
    covariance = uncertainty.coefficient_covariance(submodel)
    results = statsmodels_results(names, submodel.coefficients, covariance)
    matrix, values = read_constraints(given, names)
    used = matrix.any(axis=1)
    contrast = uncertainty.contrast(submodel, matrix[used])
    df = np.full(len(matrix), np.inf)
    if any(options.get(name) is not None for name in ("cov_p", "invcov")):
        return results, (matrix, values), contrast._replace(df=df, joint_df=np.inf)
    df[used] = contrast.df
    return results, (matrix, values), contrast._replace(df=df)


def t_test(submodel: Submodel[Fit], r_matrix: Any, **options: Any) -> Any:
    """Test each linear constraint, on its own degrees of freedom."""
    results, constraints, contrast = _prepared(submodel, r_matrix, options)
    return t_test_on(results, constraints, contrast.df, options)


def t_test_on(
    results: Any, constraints: tuple[Array, Array], df: Array, options: dict[str, Any]
) -> Any:
    """Run statsmodels' t test with these degrees of freedom."""
    if np.isfinite(df).any():
        results.use_t, results.df_resid = True, df if len(df) > 1 else float(df[0])
    test = results.t_test(constraints, **options)
    if not options.get("use_t"):
        # This only heads the columns z and P>|z|. The p-values and limits still use test.dist.
        test.distribution = "norm"
    return test


def wald_test(submodel: Submodel[Fit], r_matrix: Any, **options: Any) -> Any:
    """Test linear constraints jointly. ``use_f`` asks for a plain F or chi-square test."""
    from lpsfrailty._inference.wald_results import JointTest

    results, constraints, contrast = _prepared(submodel, r_matrix, options)
    df = contrast.joint_df
    results.df_resid = min(df, 1e10)  # SciPy's F has no infinite limit
    test = results.wald_test(constraints, **{"scalar": True, **options})
    return test if options.get("use_f") is not None else JointTest(test, df)


def term_matrices(design: Design) -> dict[str, Array]:
    """Return, for each term, the matrix that picks out its coefficients."""
    terms, identity = np.array(design.term_of), np.eye(len(design.names))
    return {term: identity[terms == term] for term in dict.fromkeys(design.term_of)}


def wald_test_terms(
    submodel: Submodel[Fit],
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: list[str] | None,
) -> Any:
    """Test the coefficients of each term jointly."""
    from lpsfrailty._inference.wald_results import TermTests

    terms, identity = submodel.design.term_of, np.eye(len(submodel.coefficients))
    tests = [test for test in term_matrices(submodel.design).items() if len(test[1]) > skip_single]
    for part in combine_terms or []:
        if not any(chosen := [part in term for term in terms]):
            raise FormulaError(f"combine_terms has {part!r}, which is in no term of the model.")
        tests.append((part, identity[chosen]))
    tests += extra_constraints or []
    results = [wald_test(submodel, constraint) for _, constraint in tests]
    table = pd.DataFrame(
        [(float(r.statistic), float(r.pvalue), int(r.df_denom), r.df_resid) for r in results],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint", "df_resid"],
    )
    return TermTests(table.drop(columns="df_resid"), table["df_resid"])
