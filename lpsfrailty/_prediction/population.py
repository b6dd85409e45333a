"""Curves averaged over a sample of covariates, and contrasts between them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.table import as_frame
from lpsfrailty._errors import DataError
from lpsfrailty._fit.margins import Margins
from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._prediction.curves import GRID_POINTS, Curves, check_size, read_times
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.head_count import head_count
from lpsfrailty._prediction.laws import log_band, on_scale
from lpsfrailty._prediction.query import Query
from lpsfrailty._prediction.samples import Sample, levels_of, sample_with, subject_weights
from lpsfrailty._prediction.summaries import area_band, integration_rule

KINDS = ("survival", "risk", "rmst", "expected_events")
_BOUNDLESS = 1e20


def common_times(query: Query, samples: list[Sample], times: Any) -> Array:
    """Settle on one start for all the samples' strata, and on times that all of them cover."""
    strata = np.unique(np.concatenate([sample.predictors.stratum for sample in samples]))
    bases = [query.fit.structure.baselines[k] for k in strata]
    latest = strata[np.argmax([basis.entry for basis in bases])]
    shortest = strata[np.argmin([basis.end for basis in bases])]
    times = None if times is None else query.times(latest, read_times(times))
    query.start = query.window(latest)[1]
    times = query.times(shortest, times)
    check_size(query.fit.structure.size, len(times))
    return times


def average(query: Query, sample: Sample, times: Array, kind: str) -> Values:
    """Return the mean "survival", "density" or "expected_events", with shape (times,).

    The first two are among those alive at the start, so each row counts by its chance of
    having got there.
    """
    width = len(query.fit.posterior.covariance)
    value, gradient = np.zeros(len(times)), np.zeros((len(times), width))
    total, total_gradient = 0.0, np.zeros(width)
    for curves in query.groups(sample.predictors, None, len(times)):
        weight, columns = sample.weight[curves.rows], curves.hazards.columns
        terms, slope = _terms(curves, times[None], kind)
        if kind != "expected_events" and curves.before is not None:
            entry = np.minimum(sample.entry[curves.rows, None], curves.start)
            lost = replace(curves, start=entry, asked=False).cumulative(curves.start)
            weight = weight * np.exp(-lost.value[:, 0])
            slope = slope - terms[:, :, None] * lost.gradient
            total_gradient[columns] -= weight @ lost.gradient[:, 0]
        value += weight @ terms
        gradient[:, columns] += np.tensordot(weight, slope, 1)
        total += weight.sum()
    return Values(value / total, (gradient - np.outer(value / total, total_gradient)) / total)


def _terms(curves: Curves, times: Array, kind: str) -> Values:
    if kind == "expected_events":
        return curves.law.expected_events(curves.exposure(times))
    cost, slope = curves.cumulative(times)
    if kind == "density":
        log_hazard = curves.log_hazard(times)
        cost, slope = cost - log_hazard.value, slope - log_hazard.gradient
    terms = np.exp(-cost)
    slope *= -terms[:, :, None]
    return Values(terms, slope)


def _margin(query: Query, gradient: Array) -> Array:
    return Margins(query.fit)(gradient, query.quantile)


def mean_curve(query: Query, sample: Sample, times: Array, kind: str) -> tuple[Values, Array]:
    """Return a sample's curve of one of the ``KINDS``, and its band as (3, times)."""
    if kind == "rmst":
        return _mean_area(query, sample, times)
    found = average(query, sample, times, kind if kind == "expected_events" else "survival")
    margin = _margin(query, found.gradient)
    with np.errstate(over="ignore"):
        if kind == "expected_events":
            return found, log_band(found.value, margin)
        value = np.clip(found.value, 1e-300, 1)
        hazard = np.where(value < 1 - 1e-13, -np.log(value), 0)
        band = on_scale(log_band(hazard, margin / value), kind)
    return Values(band[0], found.gradient if kind == "survival" else -found.gradient), band


def _mean_area(query: Query, sample: Sample, horizons: Array) -> tuple[Values, Array]:
    assert query.start is not None
    bases = [query.fit.structure.baselines[k] for k in np.unique(sample.predictors.stratum)]
    horizons = np.maximum(horizons, query.start)
    (nodes,), (weights,) = integration_rule(bases, np.full((1, 1), query.start), horizons)
    check_size(query.fit.structure.size, len(nodes))
    value, gradient = average(query, sample, nodes, "survival")
    counts = np.searchsorted(nodes, horizons)
    table = np.column_stack([value, np.maximum(1 - value, 0), gradient]) * weights[:, None]
    table = np.cumsum(np.vstack([0 * table[:1], table]), axis=0)[counts]
    with np.errstate(divide="ignore", invalid="ignore"):
        band = area_band(table[:, 0], table[:, 1], _margin(query, table[:, 2:]))
    return Values(table[:, 0], table[:, 2:]), band


def band_table(times: Array, band: Array) -> pd.DataFrame:
    """Return ``time, estimate, lower, upper``."""
    return pd.DataFrame({"time": times} | dict(zip(LIMITS, band, strict=True)))


def contrast_table(
    times: Array, band: Array, first: Array, difference: Array, margin: Array, widest: float | Array
) -> pd.DataFrame:
    """Return a band, and its difference from the ``first``, which cannot exceed ``widest``.

    A level without events has a band that spans every value, about a curve too flat for the delta
    method to give it a margin. The limits then come from the two bands.
    """
    limits = np.array([difference - margin, difference + margin])
    if band is not first:
        width = np.maximum(band[2] - band[1], first[2] - first[1])
        unknown = width >= np.minimum(0.99 * widest, _BOUNDLESS)
        limits = np.where(unknown, band[1:] - first[:0:-1], limits)
    lower, upper = np.clip(limits, -widest, widest)
    return band_table(times, band).assign(
        difference=difference, difference_lower=lower, difference_upper=upper
    )


def _arms(
    query: Query, variable: str, times: Any, levels: Any, newdata: Any
) -> tuple[list[Any], list[Sample], Array]:
    fit = query.fit
    fit.design.column(variable)
    if not any(variable in part.columns for part in fit.design.encoder.formula.predictors):
        raise DataError(f"{variable!r} is the cluster, not a covariate.")
    levels = (
        levels_of(fit, variable) if levels is None else list(np.ravel(np.array(levels, object)))
    )
    frame = None if newdata is None else as_frame(newdata, "newdata")
    weight = subject_weights(fit) if frame is None else head_count(fit.design, frame)
    if not (len(levels) and len(weight)):
        raise DataError("There must be at least one level, and one row to average over.")
    check_size(len(levels), GRID_POINTS if times is None else np.size(times))
    samples = [sample_with(query, frame, weight, {variable: level}) for level in levels]
    return levels, samples, common_times(query, samples, times)


def _stack(query: Query, levels: list[Any], tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "level", pd.Series(levels).repeat(len(tables[0])).to_numpy())
    table.attrs["start"] = query.start
    return table


def standardize(
    query: Query, variable: str, times: Any, levels: Any, newdata: Any, kind: str
) -> pd.DataFrame:
    """Return the mean curve with everyone at each level, and differences from the first."""
    query.check_kind(kind, KINDS)
    levels, samples, times = _arms(query, variable, times, levels, newdata)
    curves, tables = [mean_curve(query, sample, times, kind) for sample in samples], []
    spans = {"rmst": np.maximum(times - query.start, 0), "expected_events": np.inf}
    (first, first_band), widest = curves[0], spans.get(kind, 1)
    for curve, band in curves:
        difference = curve.value - first.value
        margin = _margin(query, curve.gradient - first.gradient)
        tables.append(contrast_table(times, band, first_band, difference, margin, widest))
    return _stack(query, levels, tables)


def hazard_ratio(
    query: Query, variable: str, times: Any, levels: Any, newdata: Any
) -> pd.DataFrame:
    """Return the hazard of each standardised curve over that of the first."""
    levels, samples, times = _arms(query, variable, times, levels, newdata)
    if len(levels) < 2:
        raise DataError(f"A hazard ratio needs at least two levels of {variable!r}.")
    # Under the positive stable both hazards are infinite at the origin, but not their ratio.
    at = np.where(times == query.start, times + 1e-12 * (times[-1] or 1), times)
    logs, tables = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for sample in samples:
            top, bottom = (average(query, sample, at, kind) for kind in ("density", "survival"))
            gradient = top.gradient / top.value[:, None] - bottom.gradient / bottom.value[:, None]
            logs.append(Values(np.log(top.value / bottom.value), gradient))
        for value, gradient in logs[1:]:
            ratio, margin = value - logs[0].value, _margin(query, gradient - logs[0].gradient)
            band = exp([ratio, ratio - margin, ratio + margin])
            tables.append(band_table(times, band))
    return _stack(query, levels[1:], tables)
