"""Nonparametric curves, and the fitted curves to draw beside them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.factors import level_codes
from lpsfrailty._engines.rows import Rows
from lpsfrailty._fit.subjects import risk_table
from lpsfrailty._numerics import Array
from lpsfrailty._prediction import population, samples
from lpsfrailty._prediction.laws import log_band, on_scale
from lpsfrailty._prediction.query import Query


def kaplan_meier(
    start: Array, stop: Array, event: Array, weight: Array, quantile: float
) -> pd.DataFrame:
    """Return the product-limit curve with Greenwood's log(-log) limits, from 1 on.

    statsmodels' estimator counts a row as at risk at the moment of its entry, which is
    wrong for rows that carry on from one another.
    """
    times, deaths, at_risk = risk_table(start, stop, event, weight)
    with np.errstate(all="ignore"):
        hazard = -np.cumsum(np.log1p(-deaths / at_risk))
        error = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths))))
        band = on_scale(log_band(np.r_[0, hazard], quantile * np.r_[0, error]), "survival")
    table = population.band_table(np.r_[max(start.min(), 0), times], band)
    return pd.concat([table, table.tail(1).assign(time=stop.max())], ignore_index=True)


def nelson_aalen(start: Array, stop: Array, event: Array, weight: Array) -> pd.DataFrame:
    """Return the mean number of events of someone who stays at risk, from 0 on."""
    times, events, at_risk = risk_table(start, stop, event, weight)
    steps = np.cumsum(np.r_[0, events / at_risk, 0])
    return pd.DataFrame({"time": np.r_[max(start.min(), 0), times, stop.max()], "estimate": steps})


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


def _observed(rows: Rows, chosen: Array, start: float, kind: str, quantile: float) -> pd.DataFrame:
    if rows.upper is not None:
        upper = np.where(rows.event, rows.stop, rows.upper)
        return turnbull(rows.stop[chosen], upper[chosen], rows.weight[chosen])
    entry = np.full(len(rows), -np.inf) if rows.start is None else rows.start
    if rows.start is not None:  # so that round-off cannot put a subject at risk twice at once
        entry = np.where(rows.entering < rows.weight, entry + rows.spells.slack, entry)
    if start > 0:
        entry, chosen = np.maximum(entry, start), chosen & (rows.stop > start)
    if kind == "survival":
        chosen = chosen & ~rows.who.after_event
    if not chosen.any():
        return pd.DataFrame({"time": [start], "estimate": [float(kind == "survival")]})
    spells = entry[chosen], rows.stop[chosen], rows.event[chosen], rows.weight[chosen]
    return kaplan_meier(*spells, quantile) if kind == "survival" else nelson_aalen(*spells)


def curves_by_group(
    query: Query, kind: str, by: str | None, at: Mapping[str, Any]
) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each group's mean "survival" or "expected_events", fitted and nonparametric.

    The groups are the levels of ``by``, or else the strata.
    """
    fit, design, given_start = query.fit, query.fit.design, query.start
    codes, labels = design.rows.predictors.stratum, ["All"]
    if by is not None:
        levels = samples.levels_of(fit, by)
        codes, labels = level_codes(design.column(by), pd.Index(levels)), list(map(str, levels))
    elif design.strata is not None:
        labels = list(map(str, design.strata))
    subjects, curves = samples.subject_weights(fit), {}
    for k, label in enumerate(labels):
        chosen, query.start = codes == k, given_start
        weight = subjects * chosen if subjects[chosen].any() else design.rows.weight * chosen
        sample = samples.sample_with(query, None, weight, at)
        times = population.common_times(query, [sample], None)
        curves[label] = (
            population.band_table(times, population.mean_curve(query, sample, times, kind)[1]),
            _observed(design.rows, chosen, times[0], kind, query.quantile),
        )
    return curves
