"""An LPS fit and a Cox fit of the same design, in one table."""

import numpy as np
import pandas as pd

from lpsfrailty._errors import FormulaError
from lpsfrailty._inference import frailty_tables
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.cox import run_cox
from lpsfrailty._numerics import exp, normal_quantile


def fit_comparator(lps: Analysis, ties: str) -> Analysis:
    """Fit the Cox model to the design of an LPS fit."""
    if lps.submodel.left_truncated and lps.design.clusters is not None:
        raise FormulaError(
            "compare_cox() cannot be combined with left_truncated=True: the Cox model does not "
            "condition the frailty on survival to entry. Compare a fit without that option."
        )
    return Analysis([run_cox(lps.design, ties, "auto", "compare_cox()")])


def _tables(analysis: Analysis, prefix: str, alpha: float) -> list[pd.DataFrame]:
    """Return one model's coefficients, and any measures of heterogeneity."""
    columns = [prefix, f"{prefix}_lower", f"{prefix}_upper"]
    coefficients = analysis.coefficients
    table = pd.DataFrame(coefficients.band(alpha).T, analysis.design.names, columns)
    table[f"{prefix}_hazard_ratio"] = exp(coefficients.value)
    if analysis.design.clusters is None:
        return [table]
    measures = frailty_tables.frailty_measures(analysis, alpha)
    return [table, measures.table(alpha).set_axis(columns, axis=1)]


def _variance_difference(lps: Analysis, cox: Analysis) -> float:
    """Return the difference of two gamma variances, in standard errors of the LPS fit's."""
    error = lps.fit.frailty_parameter_error
    if not error:  # a variance of 0 has no standard error, so its upper limit supplies one
        assert lps.fit.frailty.shared is not None
        quantile = normal_quantile(0.05)
        error = lps.fit.frailty.shared.limits(quantile)[1] / quantile
    return float((lps.fit.frailty_parameter - cox.fit.frailty_parameter) / error)


def comparison_table(lps: Analysis, cox: Analysis, alpha: float) -> pd.DataFrame:
    """Return both fits' estimates, and their differences in the LPS fit's standard errors."""
    pairs = zip(_tables(lps, "lps", alpha), _tables(cox, "cox", alpha), strict=True)
    coefficients, *heterogeneity = (pd.concat(pair, axis=1) for pair in pairs)
    difference = lps.coefficient_values - cox.coefficient_values
    coefficients["difference_se"] = difference / lps.coefficients.standard_error
    if not heterogeneity:
        return coefficients
    measures = heterogeneity[0].assign(difference_se=np.nan)
    if lps.fit.family.name == cox.fit.family.name:
        # Kendall's tau rises with the variance, and the paper's gamma is its reciprocal.
        measures["difference_se"] = _variance_difference(lps, cox) * np.array([1, 1, -1])
    if not len(coefficients):
        return measures.reindex(columns=coefficients.columns)
    return pd.concat([coefficients, measures])
