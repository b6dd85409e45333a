"""The restricted mean survival time of given rows: the area under their curves."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from scipy import special

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._hazard.baseline import Baseline
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.area_interpolation import AlikeRows, alike_rows
from lpsfrailty._prediction.cox import CoxPredictor
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import CodedRows, PredictionOptions
from lpsfrailty._prediction.scales import area_estimate, area_scale
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.step_summaries import step_areas
from lpsfrailty._prediction.tables import EstimateCollector, grid_index
from lpsfrailty._prediction.times import TimeRange, read_times

_NODES, _WEIGHTS = special.roots_sh_legendre(6)
_TYPICAL_NODES = 250
_ROWS_AT_ONCE = 2048


def restricted_mean(
    fit: Fit,
    newdata: Any = None,
    horizon: Any = None,
    *,
    frailty: str = "marginal",
    alpha: float = 0.05,
    extrapolate: bool = False,
    start: Any = None,
) -> Estimate:
    """Integrate each row's survival from its start up to each horizon.

    The index has the level ``row``, and ``horizon`` too if that is a list.
    """
    if horizon is None:
        raise ValueError("rmst() needs a horizon, as in fit.rmst(newdata, horizon=365).")
    options = PredictionOptions(frailty=frailty, alpha=alpha, extrapolate=extrapolate)
    predictor = curve_predictor(fit, options)
    horizons = read_times(horizon, "horizon")
    rows, time_range = predictor.read_rows(newdata, start, len(horizons))
    strata, positions = rows.predictors.stratum, np.flatnonzero(rows.complete)
    for stratum in np.unique(strata):
        if horizons[0] <= (latest := time_range.start_bounds(stratum)[1]):
            raise DataError(f"horizon={horizons[0]:g} must be after the curves' start, {latest:g}.")
        time_range.times(stratum, horizons)
    collector = EstimateCollector(len(rows.labels), len(horizons), alpha)
    spans = np.full((len(rows.labels), len(horizons)), np.nan)
    if fit.has_smooth_baseline:
        found = _smooth_areas(cast(SplinePredictor, predictor), rows, time_range, horizons)
    else:
        found = step_areas(cast(CoxPredictor, predictor), rows, time_range, horizons)
    with predictor.computing():
        for chosen, start, areas in found:
            spans[positions[chosen]] = horizons - start
            for k, area in enumerate(areas):
                collector.set(positions[chosen], slice(k, k + 1), area)
    index = grid_index("row", rows.labels, "horizon" if np.ndim(horizon) else None, horizons)
    means = collector.estimate(area_scale(spans.ravel()), index, time_range.attrs(strata))
    time_range.warn_of_first_area(means, alpha)
    return means


def _smooth_areas(
    predictor: SplinePredictor, rows: CodedRows, time_range: TimeRange, horizons: Array
) -> Iterator[tuple[Array, Array, list[Estimate]]]:
    """Yield some rows, their (rows, 1) start, and their areas up to each horizon."""
    is_left = np.ones(len(rows.predictors), dtype=bool)
    for alike in alike_rows(predictor, rows.predictors, time_range):
        for chosen, start, areas in _interpolated_areas(predictor, alike, time_range, horizons):
            is_left[chosen] = False
            yield chosen, start, areas
    left = np.flatnonzero(is_left)
    cluster = None if rows.cluster is None else rows.cluster[left]
    for curves in predictor.curves(rows.predictors.take(left), cluster, time_range, _TYPICAL_NODES):
        areas = [_area(curves, *rule, predictor.options.alpha) for rule in _rules(curves, horizons)]
        yield left[curves.rows], curves.start, areas


def _rules(curves: RowCurves, horizons: Array) -> Iterator[tuple[Array, Array]]:
    baselines = [curves.hazards.baseline]
    return (integration_rule(baselines, curves.start, end) for end in horizons[:, None])


def _interpolated_areas(
    predictor: SplinePredictor, alike: AlikeRows, time_range: TimeRange, horizons: Array
) -> Iterator[tuple[Array, Array, list[Estimate]]]:
    """Yield the areas of rows that are alike, unless a stand-in's curve is flat at 0 or 1."""
    sets = list(predictor.curves(alike.stand_ins, None, time_range, _TYPICAL_NODES))
    first, tables = sets[0], []
    for nodes, weights in _rules(first, horizons):
        hazards = [curves.cumulative_hazard(nodes) for curves in sets]
        area, lost = _areas_below_and_above(np.vstack([each.value for each in hazards]), weights)
        gradient = np.vstack([(np.exp(-value) * weights)[:, None] @ of for value, of in hazards])
        of_logit = -gradient[:, 0] * (1 / area + 1 / lost)
        if not np.isfinite(of_logit).all():
            return
        tables.append((weights.sum(), np.log(area / lost)[:, 0], of_logit))
    for part in chunks(len(alike.rows), _ROWS_AT_ONCE):
        areas = []
        for span, logits, gradients in tables:
            logit, of_logit = alike.interpolate(logits, gradients, first.hazards.columns, part)
            area, lost = (span * special.expit(sign * logit)[:, None] for sign in (1, -1))
            moments = first.frailty.moments((of_logit * area * lost / span)[:, None])
            areas.append(area_estimate(area, lost, *moments))
        yield alike.rows[part], first.start, areas


def _areas_below_and_above(cumulative_hazard: Array, weights: Array) -> tuple[Array, Array]:
    below = (np.exp(-cumulative_hazard) * weights).sum(axis=-1, keepdims=True)
    return below, (-np.expm1(-cumulative_hazard) * weights).sum(axis=-1, keepdims=True)


def _area(curves: RowCurves, nodes: Array, weights: Array, alpha: float) -> Estimate:
    """Return the area under each curve, with the shape (rows, 1)."""
    frailty, hazard = curves.frailty_at_start, curves.cumulative_hazard(nodes)
    area, lost = _areas_below_and_above(hazard.value, weights)
    terms = np.exp(-hazard.value) * weights
    own = curves.cumulative_hazard_limits(nodes, terms * hazard.value, alpha)
    if own is None:
        return area_estimate(area, lost, *frailty.moments(terms[:, None] @ hazard.gradient))
    limits = np.log(np.divide(*_areas_below_and_above(own[::-1], weights)))
    logit = np.log(area / lost)
    # A share of 1, whose logit is infinite, must be held within the limits like any other.
    limits = np.array([np.minimum(limits[0], logit), np.maximum(limits[1], logit)])
    return Estimate.from_limits(logit, limits, alpha, area_scale(area + lost))


def integration_rule(
    baselines: Sequence[Baseline], start: Array, horizons: Array
) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights from each (rows, 1) start to the last horizon.

    No panel straddles a horizon or a break in a baseline. The panels are finer near the start,
    where a curve can fall steeply.
    """
    last, cuts = horizons[-1], [horizons]
    for baseline in baselines:
        cuts.append(baseline.breaks)
        if last > baseline.end:
            cuts.append(np.geomspace(baseline.end, last, 20))
    edges = np.unique(np.concatenate(cuts).clip(start.min(), last))
    next_edge = edges[np.searchsorted(edges, start, "right").clip(max=len(edges) - 1)]
    near_start = start + (next_edge - start) * np.r_[0, 3.0 ** np.arange(-8, 0)]
    edges = np.sort(np.hstack([near_start, np.maximum(edges, start)]), axis=1)
    widths = np.diff(edges)[:, :, None]
    nodes = edges[:, :-1, None] + widths * _NODES
    return nodes.reshape(len(start), -1), (widths * _WEIGHTS).reshape(len(start), -1)
