"""Curves, quantiles and restricted means for given rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._design.encoder import Encoded
from lpsfrailty._design.table import as_frame
from lpsfrailty._engines.lps.basis import MARGIN, TimeBasis
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._errors import DataError, check_choice, check_number, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._numerics import LIMITS, Array, chunks, solve_increasing
from lpsfrailty._prediction.curves import (
    GRID_POINTS,
    KINDS,
    Curves,
    Forecast,
    check_size,
    read_time,
    read_times,
)

_NODES, _WEIGHTS = special.roots_sh_legendre(6)


def _encode(forecast: Forecast, newdata: Any, n_times: int) -> Encoded:
    design = forecast.fit.design
    newdata = None if newdata is None else as_frame(newdata, "newdata")
    check_size(len(design.rows if newdata is None else newdata), n_times)
    encoded = design.encode(newdata, with_cluster=forecast.frailty == "cluster")
    smooths = zip(design.smooths, forecast.fit.structure.smooths, strict=True)
    for (name, basis), values in zip(smooths, encoded.predictors.smooth.T, strict=True):
        beyond = np.maximum(basis.low - values, values - basis.high) / (basis.high - basis.low)
        if not forecast.extrapolate and np.any(beyond > MARGIN):
            warn(
                f"{name} was fitted from {basis.low:g} to {basis.high:g}; outside that range it "
                "is continued as a straight line. Pass extrapolate=True to accept this."
            )
    return encoded


def _table(encoded: Encoded, found: Array, times: Array | None = None) -> pd.DataFrame:
    """Lay out (3, complete rows, times), with NaN for the other rows."""
    values = found
    if not encoded.complete.all():
        values = np.full((3, len(encoded.labels), found.shape[2]), np.nan)
        values[:, encoded.complete] = found
    columns: dict[str, Any] = {"row": encoded.labels.to_flat_index().repeat(found.shape[2])}
    if times is not None:
        columns["time"] = times.ravel()
    return pd.DataFrame(columns | dict(zip(LIMITS, values.reshape(3, -1), strict=True)), copy=False)


def _curve_table(
    forecast: Forecast, encoded: Encoded, times: Array | None, kind: str
) -> pd.DataFrame:
    check_choice("kind", kind, KINDS)
    strata = encoded.predictors.stratum
    grids = {k: forecast.times(k, times) for k in np.unique(strata)}
    if times is None and kind == "hazard" and not forecast.fit.family.finite_mean:
        for grid in grids.values():  # the marginal hazard is infinite at the very start
            grid[0] += (grid[1] - grid[0]) / 2
    shared = forecast.times(0, None) if times is None else times
    at = np.tile(next(iter(grids.values()), shared), (len(encoded.labels), 1))
    found, positions = np.empty((3, len(strata), at.shape[1])), np.flatnonzero(encoded.complete)
    for curves in forecast.groups(encoded.predictors, encoded.cluster, at.shape[1]):
        at[positions[curves.rows]] = grid = grids[strata[curves.rows[0]]]
        for part in chunks(len(grid), 4096):
            found[:, curves.rows, part] = curves.band(grid[None, part], kind, forecast.quantile)
    return forecast.label(_table(encoded, found, at), strata)


def predict(forecast: Forecast, newdata: Any, times: Any, kind: str) -> pd.DataFrame:
    """Return each row's curve."""
    times = None if times is None else read_times(times)
    encoded = _encode(forecast, newdata, GRID_POINTS if times is None else len(times))
    return _curve_table(forecast, encoded, times, kind)


def linear_predictor(fit: Fit, newdata: Any) -> pd.Series:
    """Return the log hazard ratio of each row against covariates 0."""
    encoded = fit.design.encode(newdata)
    values = np.full(len(encoded.labels), np.nan)
    values[encoded.complete] = fit.score(encoded.predictors)
    return pd.Series(values, index=encoded.labels.copy(), name="linear_predictor")


def baseline(forecast: Forecast, times: Any, kind: str) -> pd.DataFrame:
    """Return each stratum's curve at covariates 0, with every smooth at its mean of 0."""
    fit, times = forecast.fit, None if times is None else read_times(times)
    count, fitted = fit.design.rows.n_strata, fit.design.rows.predictors
    check_size(count, GRID_POINTS if times is None else len(times))
    zeros = Predictors(
        linear=np.zeros((count, fitted.linear.shape[1])),
        smooth=np.full((count, fitted.smooth.shape[1]), np.nan),
        varying=np.zeros((count, fitted.varying.shape[1])),
        offset=np.zeros(count),
        stratum=np.arange(count),
    )
    labels = pd.RangeIndex(1) if fit.design.strata is None else fit.design.strata
    table = _curve_table(forecast, Encoded(labels, np.ones(count, bool), zeros, None), times, kind)
    stratum = table.pop("row")
    return table if fit.design.strata is None else table.assign(stratum=stratum)


def quantile(forecast: Forecast, newdata: Any, q: float) -> pd.DataFrame:
    """Return the times at which each row's survival, and then its limits, fall to 1 - q."""
    target = -np.log1p(-check_number("q", q, 0, 1))
    encoded = _encode(forecast, newdata, 1)
    strata = encoded.predictors.stratum
    found = np.empty((3, len(strata), 1))
    for curves in forecast.groups(encoded.predictors, encoded.cluster, 32):
        grid = forecast.times(strata[curves.rows[0]], None)[::2]
        found[:, curves.rows, 0] = _crossings(curves, grid, target, forecast.quantile)
    return forecast.label(_table(encoded, found), strata)


def _crossings(curves: Curves, grid: Array, target: float, z: float) -> Array:
    """Bracket each first crossing on the grid, and close in on it along secants."""
    order, rows = [0, 2, 1], np.arange(len(curves.rows))[:, None]
    excess = curves.band(grid[None], "cumulative_hazard", z)[order].transpose(1, 0, 2) - target
    after = np.maximum(np.argmax(excess >= 0, axis=2), 1)
    low, width = grid[after - 1], np.diff(grid)[after - 1]
    below, above = (excess[rows, np.arange(3), index] for index in (after - 1, after))
    reached, last = above >= 0, (np.zeros_like(low), below)

    def function(share: Array) -> tuple[Array, Array]:
        nonlocal last
        band = curves.band(low + share * width, "cumulative_hazard", z)
        value = np.where(reached, band[order, :, np.arange(3)].T - target, 0)
        slope = np.where(reached, (value - last[1]) / (share - last[0]), 1)
        last = share, value
        return value, slope

    first = np.clip(np.nan_to_num(below / (below - above), nan=0.5), 1e-3, 1 - 1e-3)
    share = solve_increasing(function, first, 0 * low, 0 * low + 1, 1e-11)
    return np.where(reached, low + share * width, np.nan).T


def restricted_mean(forecast: Forecast, newdata: Any, horizon: Any) -> pd.DataFrame:
    """Integrate each row's survival up to the horizon, with limits on the logit scale."""
    horizon = read_time(horizon, "horizon")
    encoded = _encode(forecast, newdata, 1)
    strata = encoded.predictors.stratum
    rules = {}
    for k in np.unique(strata):
        basis, start = forecast.window(k)
        if horizon <= start:
            raise DataError(f"horizon={horizon:g} must be after the curves' start, {start:g}.")
        forecast.times(k, np.array([horizon]))
        rules[k] = _integration_rule(basis, start, horizon)
    found = np.empty((3, len(strata), 1))
    for curves in forecast.groups(encoded.predictors, encoded.cluster, 250):
        nodes, weights = rules[strata[curves.rows[0]]]
        value, gradient = curves.cumulative(nodes[None])
        survival, span = np.exp(-value) * weights, horizon - curves.start
        kept, lost = survival.sum(axis=1), -np.expm1(-value) @ weights
        error = curves.error((survival[:, None] @ gradient)[:, 0])
        margin = np.nan_to_num(forecast.quantile * error * span / (kept * lost))
        limits = span * special.expit(np.log(kept / lost) + np.array([-margin, margin]))
        found[:, curves.rows, 0] = np.vstack([kept, limits])
    return forecast.label(_table(encoded, found), strata)


def _integration_rule(basis: TimeBasis, start: float, horizon: float) -> tuple[Array, Array]:
    """Return Gauss nodes and weights, finer near the start, where a curve can fall steeply."""
    edges = basis.time(np.linspace(0, 1, basis.n_panels + 1))
    if horizon > basis.end:
        edges = np.r_[edges, np.geomspace(basis.end, horizon, 20)]
    edges = np.unique(np.clip(np.r_[start, edges, horizon], start, horizon))
    edges = np.r_[start, start + (edges[1] - start) * 3.0 ** np.arange(-8, 0), edges[1:]]
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * _NODES).ravel(), (widths * _WEIGHTS).ravel()
