"""How well predicted risks agree with censored outcomes."""

import numpy as np
import pandas as pd

from lpsfrailty._engines.rows import Rows
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._numerics import Array, groups_of

_TIE_BIAS = 0.02


def check_outcomes(rows: Rows, times: Array, what: str) -> None:
    """Refuse outcomes whose status at these times cannot be weighted for censoring."""
    if rows.upper is not None:
        raise FormulaError(f"{what} cannot be had for interval-censored data (type='interval2').")
    if rows.start is not None and rows.start.any():
        raise FormulaError(
            f"{what} needs one row a subject, followed from time 0, but some rows start later. "
            "Keep each subject's first row, or use concordance(newdata)."
        )
    if times.max() >= rows.stop.max():
        raise DataError(
            f"{what} needs rows that are followed beyond time {times.max():g}, but the last ends "
            f"at {rows.stop.max():g}."
        )


def _product_limits(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Return the distinct times and, from 1 on, the curves of events and of censoring.

    The last is Greenwood's sum. At a tie, events come before censoring.
    """
    times, which = np.unique(rows.stop, return_inverse=True)
    events, leaving = np.bincount(which, rows.weight * rows.event), np.bincount(which, rows.weight)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    left = np.maximum(at_risk - events, 1e-100)
    # The variance of a weighted sum, which is Greenwood's where the weights are equal.
    squares = np.cumsum(np.bincount(which, rows.weight**2)[::-1])[::-1]
    variance = np.cumsum(events / (at_risk * left) * squares / at_risk)
    survival, censoring = np.cumprod(left / at_risk), np.cumprod(1 - (leaving - events) / left)
    return times, np.r_[1, survival], np.r_[1, censoring], np.r_[0, variance]


def accuracy(rows: Rows, risks: Array, times: Array, fold: Array | None = None) -> pd.DataFrame:
    """Return the Brier score, AUC and mean risks, for ``risks`` of shape (rows, times).

    The AUC pairs only rows of one ``fold``. A fold with many events is predicted by a fit with
    few, so pairs across folds would be ranked the wrong way.
    """
    folds = [slice(None)] if fold is None else [own for _, own in groups_of(fold)]
    steps, survival, censoring, _ = _product_limits(rows)
    weight, at = rows.weight / rows.weight.sum(), np.searchsorted(steps, times, "right")
    followed = censoring[np.searchsorted(steps, rows.stop, "right")]
    table, excess = [], 0.0
    for time, step, risk in zip(times, at, risks.T, strict=True):
        is_case = rows.event & (rows.stop <= time)
        cases = np.divide(weight, followed, out=np.zeros(len(rows)), where=is_case)
        controls = weight * (rows.stop > time) / censoring[step]
        brier = cases @ (1 - risk) ** 2 + controls @ risk**2
        right, pairs = np.sum([_pairs(risk[k], cases[k], controls[k]) for k in folds], axis=0)
        table.append([brier, right / (pairs or np.nan), 1 - survival[step], weight @ risk])
        excess = max(excess, cases.sum() + controls.sum() - 1)
    if excess > _TIE_BIAS:
        warn(
            "Many events are tied with censoring times. Under scikit-survival's rule for such "
            f"ties, which is used here, the weights sum to {1 + excess:.2f} and the Brier score is "
            "too high. If the censored outlived the events at their time, add a little to theirs."
        )
    columns = ["brier", "auc", "observed", "expected"]
    return pd.DataFrame(table, index=pd.Index(times, name="time"), columns=columns)


def _pairs(risk: Array, cases: Array, controls: Array) -> tuple[float, float]:
    """Weigh the pairs in which the case has a higher risk than the control, and all pairs."""
    rank = np.unique(risk.round(14), return_inverse=True)[1]
    equal = np.bincount(rank, controls)
    return float(cases @ (np.cumsum(equal) - equal / 2)[rank]), cases.sum() * controls.sum()


def calibration(rows: Rows, risk: Array, time: float, groups: int, quantile: float) -> pd.DataFrame:
    """Return the mean predicted and Kaplan-Meier's risk, in groups of about equal size.

    A group whose follow-up ends in censoring before the time has no observed risk.
    """
    risk = risk.round(14)
    cuts = np.quantile(risk, np.arange(1, groups) / groups, method="inverted_cdf")
    codes, table = np.searchsorted(cuts, risk), []
    for code in np.unique(codes):
        part = rows.take(members := np.flatnonzero(codes == code))
        steps, survival, _, variance = _product_limits(part)
        step = np.searchsorted(steps, time, "right")
        band = np.full(3, np.nan)
        if time <= steps[-1] or survival[step] < 1e-12:
            band[0] = 1 - survival[step]
        if 1e-12 < band[0] < 1 - 1e-12:
            hazard = -np.log(survival[step])
            spread = quantile * np.sqrt(variance[step]) / hazard
            band = -np.expm1(-hazard * np.exp([0, -spread, spread]))
        table.append([np.average(risk[members], weights=part.weight), *band])
    return pd.DataFrame(table, columns=["expected", "observed", "lower", "upper"])
