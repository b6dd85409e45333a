"""Nonparametric curves, and the fitted curves to draw beside them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.subject_checks import order_note, risk_table
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.factors import level_codes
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


class Group(NamedTuple):
    """A group's fitted and nonparametric curves, and the latter's entry, stop, event and weight."""

    fitted: pd.DataFrame
    observed: pd.DataFrame
    spells: tuple[Array, Array, Array, Array]

    def at_risk(self, times: Array) -> Array:
        """Count those at risk just before each time; at the curve's start, just after it."""
        entry, stop, _, weight = self.spells
        start = self.fitted["time"].iloc[0]
        return np.array(
            [weight[((entry < t) | (entry <= start)) & (stop >= t)].sum() for t in times]
        )


def _spells(
    query: Query, weight: Array, chosen: Array, start: float, kind: str
) -> tuple[Array, Array, Array, Array]:
    rows = query.fit.design.rows
    entry = np.full(len(rows), -np.inf) if rows.start is None else rows.start
    if rows.start is not None:  # so that round-off cannot put a subject at risk twice at once
        entry = np.where(rows.entering < rows.weight, entry + rows.spells.slack, entry)
    if start > 0 or query.start_asked:
        entry, chosen = np.maximum(entry, start), chosen & (rows.stop > start)
    if kind == "survival":
        chosen = chosen & ~rows.subjects.after_event
    return entry[chosen], rows.stop[chosen], rows.event[chosen], weight[chosen]


def _group(query: Query, chosen: Array, fitted: pd.DataFrame, kind: str) -> Group:
    rows, start = query.fit.design.rows, fitted["time"].iloc[0]
    weight = query.fit.population.weight
    spells = _spells(query, weight, chosen, start, kind)
    if rows.upper is not None:
        upper = np.where(rows.event, rows.stop, rows.upper)
        steps = turnbull(rows.stop[chosen], upper[chosen], weight[chosen])
    elif not len(spells[0]):
        steps = pd.DataFrame({"time": [start], "estimate": [float(kind == "survival")]})
    elif kind == "survival":
        steps = kaplan_meier(*spells, query.quantile)
    else:
        steps = nelson_aalen(*spells)
    return Group(fitted, steps, _spells(query, rows.weight, chosen, start, kind))


def _members(fit: LPSFit, by: list[str]) -> dict[tuple[Any, ...], Array]:
    """Return the rows of each combination of levels that occurs, or else of each stratum."""
    design = fit.design
    if not by:
        names = ["All"] if design.strata is None else design.strata
        return {(name,): design.rows.predictors.stratum == k for k, name in enumerate(names)}
    members: dict[tuple[Any, ...], Array] = {(): np.ones(len(design.rows), dtype=bool)}
    for name in by:
        levels = samples.levels_of(fit, name)
        codes = level_codes(design.column(name), pd.Index(levels))
        members = {
            (*key, level): chosen
            for key, rows in members.items()
            for k, level in enumerate(levels)
            if (chosen := rows & (codes == k)).any()
        }
        if len(by) > 1 and len(members) > samples.MOST_LEVELS:
            raise DataError(f"by={by!r} makes more than {samples.MOST_LEVELS} groups.")
    return members


def curves_by_group(
    query: Query, kind: str, by: list[str], at: Mapping[str, Any]
) -> dict[tuple[Any, ...], Group]:
    """Return each group's mean "survival" or "expected_events", under its levels."""
    rows, given_start = query.fit.population, query.start
    members, subjects, curves = _members(query.fit, by), samples.subject_weights(query.fit), {}
    query.check_kind(kind)
    if kind == "survival" and rows.upper is None and (note := order_note(rows)):
        warn(note)
    for levels, chosen in members.items():
        query.start = given_start
        weight = subjects * chosen if subjects[chosen].any() else rows.weight * chosen
        sample = samples.sample_with(query, None, weight, at)
        times = population.common_times(query, [sample], None)
        fitted = population.band_table(times, population.mean_curve(query, sample, times, kind)[1])
        curves[levels] = _group(query, chosen, fitted, kind)
    return curves
