"""An LPS fit and a Cox fit of the same design, in one table."""

import numpy as np
import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference import tables
from lpsfrailty._numerics import LIMITS, exp, normal_quantile


def _estimates(fit: Fit, name: str, alpha: float, interval: str) -> list[pd.DataFrame]:
    parts = [tables.coefficient_table(fit, alpha)[LIMITS]]
    if fit.design.clusters is not None:
        parts.append(tables.frailty_summary(fit, alpha, interval))
    parts = [part.set_axis([name, f"{name}_lower", f"{name}_upper"], axis=1) for part in parts]
    parts[0][f"{name}_hazard_ratio"] = exp(fit.coefficients)
    return parts


def side_by_side(lps: LPSFit, cox: CoxFit, alpha: float, interval: str) -> pd.DataFrame:
    """Return both fits' estimates, and their differences in the LPS fit's standard errors."""
    pairs = zip(
        _estimates(lps, "lps", alpha, interval),
        _estimates(cox, "cox", alpha, "profile"),
        strict=True,
    )
    coefficients, *frailty = (pd.concat(pair, axis=1) for pair in pairs)
    difference = lps.coefficients - cox.coefficients
    coefficients["difference_se"] = difference / tables.standard_errors(lps)
    if not frailty:
        return coefficients
    table = frailty[0].assign(difference_se=np.nan)
    if lps.family.name == "gamma":
        # On the boundary there is no standard error; the profile's reach stands in for it.
        error = lps.frailty_parameter_error or lps.limits(normal_quantile(0.05))[
            1
        ] / normal_quantile(0.05)
        gap = (lps.frailty_parameter - cox.frailty_parameter) / error
        table["difference_se"] = [gap, gap, -gap]
    return (
        pd.concat([coefficients, table])
        if len(coefficients)
        else table.reindex(columns=coefficients.columns)
    )
