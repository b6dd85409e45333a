"""Curves averaged over a sample of covariates, and contrasts between them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._formula.table import as_frame
from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._prediction.curves import GRID_POINTS, Curves, check_size, read_times
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.laws import log_band, on_scale
from lpsfrailty._prediction.query import Query
from lpsfrailty._prediction.samples import Sample, levels_of, sample_with, subject_weights
from lpsfrailty._prediction.slack import (
    Mean,
    beyond_tangent,
    doubt,
    unknown,
    warn_of_unknown,
    widened,
)
from lpsfrailty._prediction.subject_weights import head_count
from lpsfrailty._prediction.summaries import area_band, integration_rule

KINDS = ("survival", "risk", "rmst", "expected_events")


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


def average(query: Query, sample: Sample, times: Array, kind: str) -> Mean:
    """Return the mean "survival", "density" or "expected_events", with shape (times,).

    The first two are among those alive at the start, so each row counts by its chance of
    having got there.
    """
    width = len(query.fit.posterior.covariance)
    value, gradient = np.zeros(len(times)), np.zeros((len(times), width))
    total, total_gradient = 0.0, np.zeros(width)
    slack, doubts = np.zeros((2, len(times))), doubt(query.fit, sample.predictors)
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
        if (doubtful := weight * doubts[curves.rows]).any():
            slack += doubtful @ _slack(curves, times[None], kind, terms, slope)
    gradient -= np.outer(value / total, total_gradient)
    return Mean(value / total, gradient / total, slack / total)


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


def _slack(curves: Curves, times: Array, kind: str, terms: Array, slope: Array) -> Array:
    """Return each row's, from what its term can be within the band of its cumulative hazard."""
    margin = curves.law.margin(slope)
    if kind == "expected_events":
        return beyond_tangent(terms, margin, log_band(terms, margin))
    hazard, gradient = curves.cumulative(times)
    band = log_band(hazard, curves.law.margin(gradient))
    if kind == "survival":
        return beyond_tangent(terms, margin, np.exp(-band))
    band[0] = np.clip(1, band[1], band[2])  # where the density peaks
    return beyond_tangent(terms, margin, terms * np.exp(hazard - band) * (band / hazard))


def _margin(query: Query, gradient: Array) -> Array:
    return DeltaMethod(query.fit)(gradient, query.quantile)


def mean_curve(query: Query, sample: Sample, times: Array, kind: str) -> tuple[Mean, Array]:
    """Return a sample's curve of one of the ``KINDS``, and its band as (3, times)."""
    if kind == "rmst":
        return _mean_area(query, sample, times)
    found = average(query, sample, times, kind if kind == "expected_events" else "survival")
    margin = _margin(query, found.gradient)
    with np.errstate(over="ignore"):
        if kind == "expected_events":
            return found, widened(log_band(found.value, margin), margin, found.slack, np.inf)
        value = np.clip(found.value, 1e-300, 1)
        hazard = np.where(value < 1 - 1e-13, -np.log(value), 0)
        band = on_scale(log_band(hazard, margin / value), kind)
    if kind == "risk":
        found = Mean(found.value, -found.gradient, found.slack[::-1])
    return found._replace(value=band[0]), widened(band, margin, found.slack, 1)


def _mean_area(query: Query, sample: Sample, horizons: Array) -> tuple[Mean, Array]:
    assert query.start is not None
    bases = [query.fit.structure.baselines[k] for k in np.unique(sample.predictors.stratum)]
    horizons = np.maximum(horizons, query.start)
    (nodes,), (weights,) = integration_rule(bases, np.full((1, 1), query.start), horizons)
    check_size(query.fit.structure.size, len(nodes))
    value, gradient, slack = average(query, sample, nodes, "survival")
    counts = np.searchsorted(nodes, horizons)
    table = np.column_stack([value, np.maximum(1 - value, 0), *slack, gradient]) * weights[:, None]
    table = np.cumsum(np.vstack([0 * table[:1], table]), axis=0)[counts]
    found = Mean(table[:, 0], table[:, 4:], table[:, 2:4].T)
    margin = _margin(query, found.gradient)
    with np.errstate(divide="ignore", invalid="ignore"):
        band = area_band(found.value, table[:, 1], margin)
    return found, widened(band, margin, found.slack, horizons - query.start)


def band_table(times: Array, band: Array) -> pd.DataFrame:
    """Return ``time, estimate, lower, upper``."""
    return pd.DataFrame({"time": times} | dict(zip(LIMITS, band, strict=True)))


def contrast_table(
    times: Array, band: Array, curve: Mean, first: Mean, margin: Array, widest: float | Array
) -> pd.DataFrame:
    """Return a curve's band, and its difference from the ``first``, which has that ``margin``."""
    difference = curve.value - first.value
    below, above = margin + (curve.slack + first.slack[::-1]) * (curve is not first)
    return band_table(times, band).assign(
        difference=difference,
        difference_lower=np.maximum(difference - below, -widest),
        difference_upper=np.minimum(difference + above, widest),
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
    warn_of_unknown(max(np.average(unknown(fit, s.predictors), weights=s.weight) for s in samples))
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
    first, widest = curves[0][0], spans.get(kind, 1)
    for curve, band in curves:
        margin = _margin(query, curve.gradient - first.gradient)
        tables.append(contrast_table(times, band, curve, first, margin, widest))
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
            least = np.array([top.value, bottom.value]) - [top.slack[0], bottom.slack[0]]
            slack = np.array([top.slack[0], bottom.slack[0]]) / np.maximum(least, 0)
            slack += [bottom.slack[1] / bottom.value, top.slack[1] / top.value]
            logs.append(Mean(np.log(top.value / bottom.value), gradient, slack))
        for value, gradient, slack in logs[1:]:
            ratio, margin = value - logs[0].value, _margin(query, gradient - logs[0].gradient)
            below, above = np.fmax(margin, np.log1p(margin + slack + logs[0].slack[::-1]))
            band = exp([ratio, ratio - below, ratio + above])
            tables.append(band_table(times, band))
    return _stack(query, levels[1:], tables)
