"""The scale on which each kind of curve is close to normal, and estimates on those scales."""

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, exp
from lpsfrailty._numerics.estimate import LOG, Estimate, Scale

_WIDEST = 500.0
"""The largest margin on the log scale, which keeps the upper limit of a hazard finite."""

POSITIVE = Scale(exp, widest_margin=_WIDEST, trend=1)
SURVIVAL = Scale(lambda log_hazard: np.exp(-exp(log_hazard)), False, _WIDEST, trend=-1)
RISK = Scale(lambda log_hazard: -np.expm1(-exp(log_hazard)), True, _WIDEST, trend=1)

SCALES = {
    "survival": SURVIVAL,
    "cumulative_hazard": POSITIVE,
    "hazard": LOG,
    "risk": RISK,
    "expected_events": POSITIVE,
}
"""Each kind of curve is estimated as the log of a hazard, a cumulative hazard or a count."""
KINDS = tuple(SCALES)


def log_estimate(value: Array, variance: Array, df: Array, scale: Scale) -> Estimate:
    """Return the estimate of the log of a value that is not negative; a value of 0 is exact."""
    with np.errstate(all="ignore"):
        error = np.divide(np.sqrt(variance), value, out=np.zeros_like(value), where=value > 0)
        return Estimate(np.log(value), np.nan_to_num(error**2), df, scale)


def probability_estimate(survival: Array, variance: Array, df: Array, scale: Scale) -> Estimate:
    """Return the estimate of log(-log S), from a survival probability S and its variance."""
    survival = np.clip(survival, 1e-300, 1)
    hazard = np.where(survival < 1 - 1e-13, -np.log(survival), 0)
    with np.errstate(over="ignore"):
        return log_estimate(hazard, (np.sqrt(variance) / survival) ** 2, df, scale)


def risk_estimate(risk: Array, variance: Array, df: Array, scale: Scale) -> Estimate:
    """Return the estimate of log(-log S) from the risk 1 - S, which is accurate when small."""
    risk = np.minimum(risk, 1 - 1e-16)
    return log_estimate(-np.log1p(-risk), variance / (1 - risk) ** 2, df, scale)


def area_scale(span: Array) -> Scale:
    """Return the scale of a restricted mean: the logit of its share of the time ``span``."""
    return Scale(lambda logit: span * special.expit(logit), elementwise=False, trend=1)


def area_estimate(area: Array, lost: Array, variance: Array, df: Array) -> Estimate:
    """Return the estimate of the ``area`` under a survival curve, given that ``lost`` above it."""
    span, inside = area + lost, (area > 0) & (lost > 0)
    with np.errstate(all="ignore"):
        logit = np.where(lost <= 0, np.inf, np.log(area / lost))
        error = np.where(inside, np.sqrt(variance) * span / (area * lost), 0)
        return Estimate(logit, np.nan_to_num(error**2), df, area_scale(span))


def log_log_area_estimate(area: Array, lost: Array, variance: Array, df: Array) -> Estimate:
    """Return the estimate of an area on the log(-log) scale of its share of the time span."""
    span = area + lost
    divisor = np.where(span > 0, span, 1)
    scale = SURVIVAL._replace(
        to_reported=lambda value: span * SURVIVAL.to_reported(value), elementwise=False, trend=1
    )
    return risk_estimate(lost / divisor, variance / divisor**2, df, scale)
