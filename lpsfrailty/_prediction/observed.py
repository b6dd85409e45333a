"""Nonparametric survival curves, and the fitted curves to draw beside them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.factors import level_codes
from lpsfrailty._engines.rows import Rows
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._prediction import population
from lpsfrailty._prediction.curves import Forecast, hazard_band


def kaplan_meier(
    start: Array, stop: Array, event: Array, weight: Array, quantile: float
) -> pd.DataFrame:
    """Return the product-limit curve with Greenwood's log(-log) limits, from 1 on.

    statsmodels' estimator counts a row as at risk at the moment of its entry, which is
    wrong for rows that carry on from one another.
    """
    times, which = np.unique(stop[event], return_inverse=True)
    deaths = np.bincount(which, weight[event], len(times))

    def weight_before(values: Array) -> Array:
        return np.cumsum(
            np.bincount(np.searchsorted(times, values, "right"), weight, len(times) + 1)
        )

    at_risk = (weight_before(start) - weight_before(stop))[:-1]
    with np.errstate(all="ignore"):
        hazard = -np.cumsum(np.log1p(-deaths / at_risk))
        error = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths))))
        band = hazard_band(np.r_[0, hazard], quantile * np.r_[0, error], "survival")
    table = pd.DataFrame(dict(zip(LIMITS, band, strict=True)))
    table.insert(0, "time", np.r_[max(start.min(), 0), times])
    return pd.concat([table, table.tail(1).assign(time=stop.max())], ignore_index=True)


def turnbull(lower: Array, upper: Array, weight: Array) -> pd.DataFrame:
    """Return Turnbull's estimate for events in (lower, upper], by self-consistency."""
    support = np.unique(upper)
    first = np.searchsorted(support, lower, "right") - (lower == upper)
    last = np.searchsorted(support, upper, "right")
    mass = np.full(len(support), 1 / len(support))
    for _ in range(2000):
        cumulative = np.r_[0, np.cumsum(mass)]
        share = weight / (cumulative[last] - cumulative[first]) / weight.sum()
        change = np.bincount(first, share, len(mass) + 1) - np.bincount(last, share, len(mass) + 1)
        mass = mass * np.cumsum(change)[:-1]
        if np.abs(np.cumsum(mass) - cumulative[1:]).max() < 1e-7:
            break
    finite = np.isfinite(support)
    survival = np.maximum(1 - np.cumsum(mass)[finite], 0)
    return pd.DataFrame({"time": np.r_[0, support[finite]], "estimate": np.r_[1, survival]})


def _first_events(rows: Rows) -> Array:
    """Flag the rows up to a cluster's first event, if the rows are of recurrent events."""
    after_event = rows.continued_share(rows.event)
    if rows.start is None or rows.cluster is None or after_event.sum() < 0.1 * rows.event.sum():
        return np.ones(len(rows), dtype=bool)
    first = np.full(rows.n_clusters, np.inf)
    np.minimum.at(first, rows.cluster[rows.event], rows.stop[rows.event])
    return rows.start < first[rows.cluster]


def _observed(rows: Rows, chosen: Array, start: float, quantile: float) -> pd.DataFrame:
    if rows.upper is not None:
        upper = np.where(rows.event, rows.stop, rows.upper)
        return turnbull(rows.stop[chosen], upper[chosen], rows.weight[chosen])
    entry = np.full(len(rows), -np.inf) if rows.start is None else rows.start
    if start > 0:
        entry, chosen = np.maximum(entry, start), chosen & (rows.stop > start)
    if not chosen.any():
        return pd.DataFrame({"time": [start], "estimate": [1.0]})
    return kaplan_meier(
        entry[chosen], rows.stop[chosen], rows.event[chosen], rows.weight[chosen], quantile
    )


def survival_by_group(
    forecast: Forecast, by: str | None, at: Mapping[str, Any]
) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each group's mean marginal curve and its nonparametric one.

    The groups are the levels of ``by``, or else the strata.
    """
    fit, design, given_start = forecast.fit, forecast.fit.design, forecast.start
    codes, labels = design.rows.predictors.stratum, ["All"]
    if by is not None:
        levels = population.levels_of(fit, by)
        codes, labels = level_codes(design.column(by), pd.Index(levels)), list(map(str, levels))
    elif design.strata is not None:
        labels = list(map(str, design.strata))
    subjects, first_events, curves = population.subject_weights(fit), _first_events(design.rows), {}
    for k, label in enumerate(labels):
        chosen, forecast.start = codes == k, given_start
        weight = subjects * chosen if subjects[chosen].any() else design.rows.weight * chosen
        sample = population.sample_with(fit, design.source.columns, weight, at)
        times = population.common_times(forecast, [sample], None)
        fitted = population.survival_table(
            forecast, times, population.average(forecast, sample, times)
        )
        curves[label] = (
            fitted,
            _observed(design.rows, chosen & first_events, times[0], forecast.quantile),
        )
    return curves
