"""The tables of coefficients and of the frailty."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import check_choice
from lpsfrailty._families import Family
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.small_sample import contrast, small_sample_correction
from lpsfrailty._numerics import LIMITS, Array, exp, normal_quantile
from lpsfrailty._numerics.tails import t_pvalue, t_quantile


class FrailtyTest(NamedTuple):
    """A likelihood-ratio test against no frailty.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        Half the chi-square tail on 1 degree of freedom, since variance 0 is on the boundary.
    """

    statistic: float
    pvalue: float


def standard_errors(fit: Fit) -> Array:
    """Return those of the coefficients."""
    return np.sqrt(np.diag(small_sample_correction(fit).covariance))


def coefficient_columns(fit: Fit, alpha: float) -> dict[str, Array]:
    """Return the coefficients with their limits, standard errors and tests."""
    estimate, error = fit.coefficients, standard_errors(fit)
    df, t = contrast(fit, np.eye(len(estimate))).df, estimate / error
    margin = t_quantile(alpha, df) * error
    limits = dict(zip(LIMITS, [estimate, estimate - margin, estimate + margin], strict=True))
    return limits | {"error": error, "t": t, "pvalue": t_pvalue(t, df), "df": df}


def coefficient_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return them as a frame, which takes longer to make than they do."""
    columns = coefficient_columns(fit, alpha)
    return pd.DataFrame(np.column_stack([*columns.values()]), fit.design.names, list(columns))


def hazard_ratios(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the exponentiated coefficients."""
    table = coefficient_table(fit, alpha)
    ratios = exp(table[LIMITS]).rename(columns={"estimate": "hazard_ratio"})
    return ratios.assign(pvalue=table["pvalue"])


def frailty_summary(fit: Fit, alpha: float, interval: str) -> pd.DataFrame:
    """Return each measure of heterogeneity with its limits."""
    return heterogeneity_table(fit.family, *frailty_band(fit, alpha, interval))


def frailty_band(fit: Fit, alpha: float, interval: str) -> tuple[float, float, float]:
    """Return v with its limits."""
    fit.require_frailty("frailty_summary()")
    check_choice(
        "interval", interval, ("profile",) if isinstance(fit, CoxFit) else ("profile", "wald")
    )
    if interval == "profile":
        fit.require_model_errors("interval='profile'", "The default is a robust Wald interval.")
    quantile = normal_quantile(alpha)
    if interval == "profile" or fit.sandwich:
        limits = fit.limits(quantile)
    else:
        factor = (
            float(exp(quantile * fit.frailty_parameter_error / fit.frailty_parameter))
            if fit.frailty_parameter_error
            else np.inf
        )
        limits = (
            fit.frailty_parameter / factor,
            fit.frailty_parameter * factor if fit.frailty_parameter else np.inf,
        )
    return fit.frailty_parameter, *limits


def heterogeneity(family: Family, *band: float) -> list[tuple[str, float, float, float]]:
    """Carry the estimate and limits of v over to each measure, all monotone in v."""
    estimate, first, second = (
        {
            "variance": family.variance(frailty_parameter),
            "kendall_tau": family.kendall_tau(frailty_parameter),
        }
        | family.own_parameter(frailty_parameter)
        if not np.isnan(frailty_parameter)
        else defaultdict(lambda: np.nan)
        for frailty_parameter in band
    )
    ends = {name: sorted((first[name], second[name])) for name in estimate}
    return [(name, estimate[name], low, high) for name, (low, high) in ends.items()]


def heterogeneity_table(family: Family, *band: float) -> pd.DataFrame:
    """Return those as a frame."""
    rows = heterogeneity(family, *band)
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], LIMITS)


def test_frailty(fit: Fit) -> FrailtyTest:
    """Test against no frailty."""
    fit.require_frailty("test_frailty()")
    fit.require_model_errors("test_frailty()", "frailty_summary() has a robust interval.")
    return FrailtyTest(fit.likelihood_ratio, float(special.chdtrc(1, fit.likelihood_ratio)) / 2)
