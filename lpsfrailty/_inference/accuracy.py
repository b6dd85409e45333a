"""How well predicted risks agree with censored outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._formula.messages import listed
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import merge_near_ties

_TIE_BIAS = 0.02
_HEAP, _UNSEEN_RISK = 5, 0.005


def _without_near_ties(rows: Rows, times: Array) -> tuple[Rows, Array]:
    """Make exact the near ties among the rows' times, and between them and the horizons."""
    stop, times = merge_near_ties(rows.stop, times)
    return replace(rows, stop=stop), times


def check_outcomes(rows: Rows, times: Array, what: str) -> None:
    """Refuse outcomes whose status at these times cannot be weighted for censoring."""
    if rows.upper is not None:
        raise FormulaError(f"{what} cannot be had for interval-censored data (type='interval2').")
    if rows.start is not None and rows.start.any():
        raise FormulaError(
            f"{what} needs one row a subject, followed from time 0, but some rows start later. "
            "Keep each subject's first row, or use concordance(newdata)."
        )
    rows, times = _without_near_ties(rows, times)
    if times.max() >= rows.stop.max():
        raise DataError(
            f"{what} needs rows that are followed beyond time {times.max():g}, but the last ends "
            f"at {rows.stop.max():g}."
        )
    _warn_between_heaps(rows, times)


def _warn_between_heaps(rows: Rows, times: Array) -> None:
    """Warn of times whose events are recorded later, in a heap, as rounded times are."""
    steps, survival = _product_limits(rows)[:2]
    after = np.searchsorted(steps, times, "right")
    last, following = np.r_[0, steps][after], steps[after]
    tied = np.bincount(np.searchsorted(steps, rows.stop), rows.event)[after]
    unseen = -np.diff(survival)[after] * (times - last) / (following - last)
    if len(found := np.flatnonzero((tied >= _HEAP) & (unseen > _UNSEEN_RISK))):
        time, before, heap = times[found[0]], last[found[0]], following[found[0]]
        warn(
            f"Nothing is recorded between times {before:g} and {heap:g}, where events are heaped, "
            f"so the outcomes at {time:g} are those at {before:g}. A smooth curve's risk "
            f"will seem too high. Judge at recorded times, in place of {listed(times[found])}."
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


def accuracy(rows: Rows, risks: Array, times: Array, ranks: Array | None = None) -> pd.DataFrame:
    """Return the Brier score, AUC and mean risks, for ``risks`` of shape (rows, times).

    The AUC orders the rows by any ``ranks`` of that shape, in place of the risks.
    """
    ranks = risks if ranks is None else ranks
    index = pd.Index(times, name="time")
    rows, times = _without_near_ties(rows, times)
    steps, survival, censoring, _ = _product_limits(rows)
    weight, at = rows.weight / rows.weight.sum(), np.searchsorted(steps, times, "right")
    followed = censoring[np.searchsorted(steps, rows.stop, "right")]
    table, excess = [], 0.0
    for time, step, risk, rank in zip(times, at, risks.T, ranks.T, strict=True):
        is_case = rows.event & (rows.stop <= time)
        cases = np.divide(weight, followed, out=np.zeros(len(rows)), where=is_case)
        controls = weight * (rows.stop > time) / censoring[step]
        brier = cases @ (1 - risk) ** 2 + controls @ risk**2
        right, pairs = cases @ share_below(rank, controls), cases.sum() * controls.sum()
        table.append([brier, right / (pairs or np.nan), 1 - survival[step], weight @ risk])
        excess = max(excess, cases.sum() + controls.sum() - 1)
    if excess > _TIE_BIAS:
        warn(
            "Many events are tied with censoring times. Under scikit-survival's rule for such "
            f"ties, which is used here, the weights sum to {1 + excess:.2f} and the Brier score is "
            "too high. If the censored outlived the events at their time, add a little to theirs."
        )
    columns = ["brier", "auc", "observed", "expected"]
    return pd.DataFrame(table, index=index, columns=columns)


def share_below(risk: Array, weight: Array) -> Array:
    """Return the weight of the rows with a lower risk than each, and half that of its equals."""
    rank = np.unique(risk.round(14), return_inverse=True)[1]
    equal = np.bincount(rank, weight)
    return np.asarray((np.cumsum(equal) - equal / 2)[rank])


def calibration(rows: Rows, risk: Array, time: float, groups: int, quantile: float) -> pd.DataFrame:
    """Return the mean predicted and Kaplan-Meier's risk, in groups of about equal size.

    A group whose follow-up ends in censoring before the time has no observed risk.
    """
    rows, (time,) = _without_near_ties(rows, np.array([time]))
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
