"""The tables of a joint fit: its frailty, its power and its subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import FormulaError
from lpsfrailty._families.quantiles import tabulated_quantiles
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._frailty.powers.integral import PowerIntegral
from lpsfrailty._inference import pooling, tables
from lpsfrailty._numerics import LIMITS, normal_quantile


class PowerTest(NamedTuple):
    """A likelihood-ratio test that death is unrelated to the frailty: that the power is 0.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        The chi-square tail on 1 degree of freedom.
    """

    statistic: float
    pvalue: float


def frailty_summary(fit: JointFit, alpha: float) -> pd.DataFrame:
    """Return the measures of heterogeneity, and then the power.

    Kendall's tau is left out, since it would be read as that of a recurrence and death.
    """
    table = tables.frailty_summary(fit.parts[0], alpha, "profile").drop("kendall_tau")
    table.loc["power"] = [fit.power, *fit.power_limits(normal_quantile(alpha))]
    return table


def pooled_summary(fits: Sequence[JointFit], alpha: float) -> pd.DataFrame:
    """Pool that table over imputations."""
    table = pooling.frailty_summary([fit.parts[0] for fit in fits], alpha).drop("kendall_tau")
    table.loc["power"] = [fits[0].power, np.nan, np.nan, np.nan]
    if fits[0].held is None:
        quantile = normal_quantile(alpha)
        values = np.array([[fit.power, *fit.power_limits(quantile)] for fit in fits])
        band, fmi = pooling.pooled_band(values, alpha)
        table.loc["power"] = [*band, fmi]
    return table


def test_power(fit: JointFit) -> PowerTest:
    """Test against power 0."""
    if fit.held is not None:
        raise FormulaError("test_power() needs an estimated power: leave out power=.")
    return PowerTest(fit.power_ratio, float(special.chdtrc(1, fit.power_ratio)))


def frailties(fit: JointFit, alpha: float) -> pd.DataFrame:
    """Return each subject's frailty given their recurrences and survival, at the estimates."""
    levels, record = special.ndtr(normal_quantile(alpha) * np.array([-1, 1])), fit.record
    found, design = np.ones((len(record.deaths), 3)), fit.parts[1].design
    if fit.frailty_parameter > 0:
        with fit.parts[0].threads():
            for own, (y, weights, *_) in PowerIntegral(
                fit.family, fit.frailty_parameter, fit.power
            ).groups(record, 256):
                found[own, 0] = np.sum(weights * np.exp(y), axis=1)
                found[own, 1:] = tabulated_quantiles(y, weights, levels)
    return pd.DataFrame(found, index=design.clusters, columns=LIMITS).assign(
        nobs=design.rows.by_cluster(1.0).astype(np.int64),
        n_events=record.recurrences,
        died=record.deaths > 0,
    )
