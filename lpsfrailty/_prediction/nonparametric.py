"""Nonparametric estimates, to set beside a model's curves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.subject_checks import risk_table
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._prediction.scales import SURVIVAL, log_estimate
from lpsfrailty._progress import tick

_TURNBULL_ITERATIONS, _TURNBULL_TOLERANCE = 2000, 1e-7


class RiskSpells(NamedTuple):
    """Rows that are at risk on (start, stop], with an event at the stop or none."""

    start: Array
    stop: Array
    event: Array
    weight: Array


def kaplan_meier(
    start: Array, stop: Array, event: Array, weight: Array, alpha: float = 0.05
) -> pd.DataFrame:
    """Return the Kaplan-Meier curve from 1 on, with Greenwood's limits on the log(-log) scale.

    statsmodels' estimator counts a row as at risk at the moment of its entry, which is
    wrong for rows that carry on from one another.
    """
    times, deaths, at_risk = risk_table(start, stop, event, weight)
    with np.errstate(all="ignore"):
        hazard = np.r_[0, -np.cumsum(np.log1p(-deaths / at_risk))]
        variance = np.r_[0, np.cumsum(deaths / (at_risk * (at_risk - deaths)))]
        band = log_estimate(hazard, variance, np.full(len(hazard), np.inf), SURVIVAL).band(alpha)
    columns = {"time": np.r_[max(start.min(), 0), times]} | dict(zip(LIMITS, band, strict=True))
    table = pd.DataFrame(columns)
    return pd.concat([table, table.tail(1).assign(time=stop.max())], ignore_index=True)


def nelson_aalen(start: Array, stop: Array, event: Array, weight: Array) -> pd.DataFrame:
    """Return the mean number of events of someone who stays at risk, from 0 on."""
    times, events, at_risk = risk_table(start, stop, event, weight)
    return _count_steps(start, stop, times, events / at_risk)


def mean_count_before_death(deaths: RiskSpells, recurrence: Array) -> pd.DataFrame:
    """Return the mean number of recurrences when death ends them.

    It sums each rise of the Nelson-Aalen estimate times Kaplan-Meier survival just before it.
    """
    survival = kaplan_meier(*deaths)
    times, events, at_risk = risk_table(deaths.start, deaths.stop, recurrence, deaths.weight)
    alive = survival["estimate"].to_numpy()[np.searchsorted(survival["time"], times) - 1]
    return _count_steps(deaths.start, deaths.stop, times, alive * events / at_risk)


def _count_steps(start: Array, stop: Array, times: Array, rises: Array) -> pd.DataFrame:
    times = np.r_[max(start.min(), 0), times, stop.max()]
    return pd.DataFrame({"time": times, "estimate": np.cumsum(np.r_[0, rises, 0])})


def turnbull(lower: Array, upper: Array, weight: Array) -> pd.DataFrame:
    """Return Turnbull's estimate for events in (lower, upper], by self-consistency."""
    support = np.unique(upper)
    first = np.searchsorted(support, lower, "right") - (lower == upper)
    last = np.searchsorted(support, upper, "right")
    mass = np.full(len(support), 1 / len(support))
    for _ in range(_TURNBULL_ITERATIONS):
        tick()
        cumulative = np.r_[0, np.cumsum(mass)]
        share = weight / (cumulative[last] - cumulative[first]) / weight.sum()
        change = np.bincount(first, share, len(mass) + 1) - np.bincount(last, share, len(mass) + 1)
        mass = mass * np.cumsum(change)[:-1]
        if np.abs(np.cumsum(mass) - cumulative[1:]).max() < _TURNBULL_TOLERANCE:
            break
    finite = np.isfinite(support)
    survival = np.maximum(1 - np.cumsum(mass)[finite], 0)
    return pd.DataFrame({"time": np.r_[0, support[finite]], "estimate": np.r_[1, survival]})
