"""Quantiles and restricted means of the curves of given rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import DataError, check_number
from lpsfrailty._hazard.baseline import Baseline
from lpsfrailty._numerics import Array, solve_increasing
from lpsfrailty._prediction.curves import Curves, read_times
from lpsfrailty._prediction.laws import holding, log_gradient
from lpsfrailty._prediction.predict import encode, laid_out
from lpsfrailty._prediction.query import Query

_NODES, _WEIGHTS = special.roots_sh_legendre(6)


def quantile(query: Query, newdata: Any, q: Any, start: Any) -> pd.DataFrame:
    """Return the times at which each row's survival, and then its limits, fall to 1 - q."""
    if np.ndim(q) > 1 or not np.size(q):
        raise ValueError("q must be a number, or a list of numbers that is not empty.")
    shares = np.sort([check_number("q", share, 0, 1) for share in (q if np.ndim(q) else [q])])
    encoded = encode(query, newdata, start, len(shares))
    strata = encoded.predictors.stratum
    found = np.empty((3, len(strata), len(shares)))
    for curves in query.groups(encoded.predictors, encoded.cluster, 32):
        grid = query.times(strata[curves.rows[0]], None)[::2]
        band = curves.band(grid[None], "cumulative_hazard")
        for k, share in enumerate(shares):
            found[:, curves.rows, k] = _crossings(curves, grid, band, -np.log1p(-share))
    return query.label(laid_out(encoded, found, **({"q": shares} if np.ndim(q) else {})), strata)


def _crossings(curves: Curves, grid: Array, on_grid: Array, target: float) -> Array:
    """Bracket each first crossing on the grid, and close in on it along secants."""
    order, rows = [0, 2, 1], np.arange(len(curves.rows))[:, None]
    excess = on_grid[order].transpose(1, 0, 2) - target
    after = np.maximum(np.argmax(excess >= 0, axis=2), 1)
    low, width = grid[after - 1], np.diff(grid)[after - 1]
    below, above = (excess[rows, np.arange(3), index] for index in (after - 1, after))
    within, last = (below < 0) & (above >= 0), (np.zeros_like(low), below)

    def function(share: Array) -> tuple[Array, Array]:
        nonlocal last
        band = curves.band(low + share * width, "cumulative_hazard")
        value = np.where(within, band[order, :, np.arange(3)].T - target, 0)
        slope = np.where(within, (value - last[1]) / (share - last[0]), 1)
        last = share, value
        return value, slope

    first = np.clip(np.nan_to_num(below / (below - above), nan=0.5), 1e-3, 1 - 1e-3)
    share = solve_increasing(function, first, 0 * low, 0 * low + 1, 1e-11)
    return np.where(within, low + share * width, np.where(below >= 0, low, np.nan)).T


def restricted_mean(query: Query, newdata: Any, horizon: Any, start: Any) -> pd.DataFrame:
    """Integrate each row's survival from its start up to each horizon."""
    horizons = read_times(horizon, "horizon")
    encoded = encode(query, newdata, start, len(horizons))
    strata = encoded.predictors.stratum
    for k in np.unique(strata):
        if horizons[0] <= (latest := query.window(k)[2]):
            raise DataError(f"horizon={horizons[0]:g} must be after the curves' start, {latest:g}.")
        query.times(k, horizons)
    found = np.empty((3, len(strata), len(horizons)))
    for curves in query.groups(encoded.predictors, encoded.cluster, 250):
        for k, end in enumerate(horizons):
            rule = integration_rule([curves.hazards.basis], curves.start, np.array([end]))
            found[:, curves.rows, k] = _area(curves, *rule)
    keys = {"horizon": horizons} if np.ndim(horizon) else {}
    return query.label(laid_out(encoded, found, **keys), strata)


def _area(curves: Curves, nodes: Array, weights: Array) -> Array:
    """Return the area under each curve with its limits, as (3, rows)."""
    law, (value, gradient) = curves.survivors, curves.cumulative(nodes)
    survival = np.exp(-value) * weights
    kept, lost = survival.sum(axis=1), (-np.expm1(-value) * weights).sum(axis=1)
    if law.own is None:
        return area_band(kept, lost, law.margin((survival[:, None] @ gradient)[:, 0]))
    # The area moves with the hazard's level, taken where the area is sensitive to it.
    exposure, influence = curves.exposure(nodes), np.nan_to_num(survival * value) + 1e-300
    influence /= influence.sum(axis=1, keepdims=True)
    factors = law.own(influence[:, None] @ log_gradient(exposure))[::-1]
    return holding(kept, (np.exp(-factors * exposure.value) * weights).sum(axis=2))


def area_band(kept: Array, lost: Array, margin: Array) -> Array:
    """Return the area ``kept`` under a curve, with limits on the logit of its share."""
    span = kept + lost
    margin = np.nan_to_num(margin * span / (kept * lost))
    limits = span * special.expit(np.log(kept / lost) + np.array([-margin, margin]))
    return np.array([kept, *np.where(lost > 0, limits, kept)])


def integration_rule(bases: list[Baseline], start: Array, horizons: Array) -> tuple[Array, Array]:
    """Return Gauss nodes and weights from each (rows, 1) start to the last horizon.

    No panel straddles a horizon. They are finer near the start, where a curve can fall steeply.
    """
    last, parts = horizons[-1], [horizons]
    for basis in bases:
        parts.append(basis.breaks)
        if last > basis.end:
            parts.append(np.geomspace(basis.end, last, 20))
    edges = np.unique(np.concatenate(parts).clip(start.min(), last))
    following = edges[np.searchsorted(edges, start, "right").clip(max=len(edges) - 1)]
    near = start + (following - start) * np.r_[0, 3.0 ** np.arange(-8, 0)]
    edges = np.sort(np.hstack([near, np.maximum(edges, start)]), axis=1)
    widths = np.diff(edges)[:, :, None]
    nodes = edges[:, :-1, None] + widths * _NODES
    return nodes.reshape(len(start), -1), (widths * _WEIGHTS).reshape(len(start), -1)
