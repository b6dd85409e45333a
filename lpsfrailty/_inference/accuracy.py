"""How well predicted risks agree with censored outcomes: Brier score, AUC and calibration."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import merge_near_ties
from lpsfrailty._progress import tick

_MAX_EXCESS_WEIGHT = 0.02
"""Censoring weights that sum to more than 1 by this much bias the Brier score noticeably."""
_HEAPED_EVENTS = 5
"""The fewest events at one time that make it a heap of rounded times."""
_MAX_UNRECORDED_RISK = 0.005


class _KaplanMeier(NamedTuple):
    """Product-limit curves. Each array but ``times`` starts with its value before the first time.

    Attributes
    ----------
    times
        The distinct times at which rows end.
    survival, uncensored
        The chance of no event, and that of no censoring. At a tie, events come first.
    log_variance
        Greenwood's variance of the log of ``survival``.
    """

    times: Array
    survival: Array
    uncensored: Array
    log_variance: Array

    def step_at(self, times: Array | float) -> Array:
        """Return the position in the curves that holds at each time."""
        return np.searchsorted(self.times, times, "right")


def _kaplan_meier(rows: Rows) -> _KaplanMeier:
    times, position = np.unique(rows.stop, return_inverse=True)
    events = np.bincount(position, rows.weight * rows.event)
    leaving = np.bincount(position, rows.weight)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    surviving = np.maximum(at_risk - events, 1e-100)
    # The variance of a weighted sum, which is Greenwood's where the weights are equal.
    squared_weights = np.cumsum(np.bincount(position, rows.weight**2)[::-1])[::-1]
    variance = np.cumsum(events / (at_risk * surviving) * squared_weights / at_risk)
    survival = np.cumprod(surviving / at_risk)
    uncensored = np.cumprod(1 - (leaving - events) / surviving)
    return _KaplanMeier(times, np.r_[1, survival], np.r_[1, uncensored], np.r_[0, variance])


def _without_near_ties(rows: Rows, times: Array) -> tuple[Rows, Array]:
    """Make exact the near ties among the rows' times, and between them and the horizons."""
    stop, times = merge_near_ties(rows.stop, times)
    return replace(rows, stop=stop), times


def _known_to_survive(rows: Rows, time: float) -> Array:
    """Flag the rows without an event by this time: those followed beyond it, or censored at it."""
    return np.asarray((rows.stop > time) | ((rows.stop == time) & ~rows.event))


def check_outcomes(rows: Rows, times: Array, caller: str) -> None:
    """Refuse outcomes whose status at these times cannot be weighted for censoring."""
    if rows.upper is not None:
        raise FormulaError(
            f"{caller} is not available for interval-censored data (type='interval2')."
        )
    if rows.start is not None and rows.start.any():
        raise FormulaError(
            f"{caller} needs one row for each subject, followed from time 0, but some rows start "
            "later. Keep each subject's first row, or use concordance(newdata)."
        )
    rows, times = _without_near_ties(rows, times)
    if not _known_to_survive(rows, times.max()).any():
        raise DataError(
            f"{caller} needs rows that are followed beyond time {times.max():g}, or censored at "
            f"it, but the last ends at {rows.stop.max():g}. Choose earlier times."
        )
    _warn_between_heaps(rows, times)


def _warn_between_heaps(rows: Rows, times: Array) -> None:
    """Warn of times that fall between rounded event times.

    Events that had happened by such a time are recorded at the next rounded time, so the observed
    risk is too low. Their share is estimated by spreading the next heap evenly over its interval.
    """
    curve = _kaplan_meier(rows)
    times = times[times < curve.times[-1]]
    step = curve.step_at(times)
    previous, following = np.r_[0, curve.times][step], curve.times[step]
    heap_size = np.bincount(np.searchsorted(curve.times, rows.stop), rows.event)[step]
    unrecorded = -np.diff(curve.survival)[step] * (times - previous) / (following - previous)
    affected = np.flatnonzero((heap_size >= _HEAPED_EVENTS) & (unrecorded > _MAX_UNRECORDED_RISK))
    if len(affected):
        time, before, after = (values[affected[0]] for values in (times, previous, following))
        warn(
            f"Nothing is recorded between times {before:g} and {after:g}, where events are heaped, "
            f"as at scheduled visits. The observed outcomes at {time:g} are therefore those at "
            f"{before:g}, and the predicted risk will seem too high. Choose times at which events "
            f"were recorded, in place of {format_list(times[affected])}."
        )


def accuracy_table(
    rows: Rows,
    risks: Array,
    times: Array,
    ranks: Array | None = None,
    of_cause: Array | None = None,
) -> pd.DataFrame:
    """Return the Brier score, AUC and mean risks, for ``risks`` of shape (rows, times).

    Cases and controls are weighted by the inverse of their chance of being uncensored. The AUC
    orders the rows by any ``ranks`` of the same shape, in place of the risks. If only the events
    ``of_cause`` are predicted, rows with other events are controls, whose outcome is known.
    """
    ranks = risks if ranks is None else ranks
    index = pd.Index(times, name="time")
    rows, times = _without_near_ties(rows, times)
    curve = _kaplan_meier(rows)
    weight = rows.weight / rows.weight.sum()
    step_at_stop = curve.step_at(rows.stop)
    of_cause = rows.event if of_cause is None else of_cause
    # Aalen and Johansen share each fall of the curve among the causes, by their events.
    events, own_events = (
        np.bincount(step_at_stop, weight * flags)[1:] for flags in (rows.event, of_cause)
    )
    falls = -np.diff(curve.survival) * own_events / np.where(events > 0, events, 1)
    incidence = np.r_[0, np.cumsum(falls)]
    table, excess_weight = [], 0.0
    for time, step, risk, rank in zip(times, curve.step_at(times), risks.T, ranks.T, strict=True):
        tick()
        # Censoring at the horizon itself hides nobody's outcome.
        before = np.searchsorted(curve.times, time)
        uncensored_at_stop = curve.uncensored[np.minimum(step_at_stop, before)]
        has_event = rows.event & (rows.stop <= time)
        ended = np.divide(weight, uncensored_at_stop, out=np.zeros(len(rows)), where=has_event)
        cases = ended * of_cause
        controls = weight * _known_to_survive(rows, time) / curve.uncensored[before]
        controls += ended - cases
        brier = cases @ (1 - risk) ** 2 + controls @ risk**2
        pairs = cases.sum() * controls.sum()
        has_auc = pairs > 0 and not np.isnan(risk).any()
        auc = cases @ share_below(rank, controls) / pairs if has_auc else np.nan
        table.append([brier, auc, incidence[step], weight @ risk])
        excess_weight = max(excess_weight, cases.sum() + controls.sum() - 1)
    if excess_weight > _MAX_EXCESS_WEIGHT:
        warn(
            "Many events are tied with censoring times. Under scikit-survival's rule for such "
            f"ties, which is used here, the censoring weights sum to {1 + excess_weight:.2f} "
            "instead of 1: the Brier score is too high, and the AUC gives those events too much "
            "weight. If the censoring came after the events at the same time, add a small amount "
            "to the censoring times."
        )
    columns = ["brier", "auc", "observed", "expected"]
    return pd.DataFrame(table, index=index, columns=columns)


def share_below(risk: Array, weight: Array) -> Array:
    """Return, for each row, the weight of the rows at lower risk plus half that of its ties."""
    rank = np.unique(risk.round(14), return_inverse=True)[1]
    tied = np.bincount(rank, weight)
    return np.asarray((np.cumsum(tied) - tied / 2)[rank])


def observed_risk(rows: Rows, time: float, quantile: float) -> Array:
    """Return Kaplan-Meier's risk by a time, and limits that are symmetric in the log hazard.

    Rows whose follow-up ends in censoring before the time have no observed risk.
    """
    rows, (time,) = _without_near_ties(rows, np.array([time]))
    curve = _kaplan_meier(rows)
    step = curve.step_at(time)
    survival = curve.survival[step]
    band = np.full(3, np.nan)
    if time <= curve.times[-1] or survival < 1e-12:
        band[0] = 1 - survival
    if 1e-12 < band[0] < 1 - 1e-12:
        hazard = -np.log(survival)
        margin = quantile * np.sqrt(curve.log_variance[step]) / hazard
        band = -np.expm1(-hazard * np.exp(margin * np.array([0, -1, 1])))
    return band


def calibration_table(
    rows: Rows, risk: Array, n_groups: int, observed: Callable[[Array], Array]
) -> pd.DataFrame:
    """Return the mean predicted risk and the observed one, in groups of about equal size.

    ``observed`` takes the positions of a group's rows, and returns their risk with its limits.
    """
    risk = risk.round(14)
    cuts = np.quantile(risk, np.arange(1, n_groups) / n_groups, method="inverted_cdf")
    group_of = np.searchsorted(cuts, risk)
    table = []
    for group in np.unique(group_of):
        members = np.flatnonzero(group_of == group)
        band = observed(members)
        table.append([np.average(risk[members], weights=rows.weight[members]), *band])
    return pd.DataFrame(table, columns=["expected", "observed", "lower", "upper"])
