"""Quantiles of the time to the event, for given rows."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from lpsfrailty._data.response import warn_of_competing_risks
from lpsfrailty._errors import check_number
from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array, solve_increasing
from lpsfrailty._numerics.estimate import IDENTITY, Estimate
from lpsfrailty._prediction.cox import CoxPredictor
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import CodedRows, PredictionOptions
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.step_summaries import step_quantiles
from lpsfrailty._prediction.tables import EstimateCollector, grid_index
from lpsfrailty._prediction.times import TimeRange

_BY_CROSSING = [0, 2, 1]
"""The upper limit of the cumulative hazard crosses first, and gives the lower limit of a time."""
_TIMES_PER_CHUNK = 32


def quantile(
    fit: Fit,
    newdata: Any = None,
    q: Any = 0.5,
    *,
    frailty: str = "marginal",
    alpha: float = 0.05,
    start: Any = None,
) -> Estimate:
    """Return the times at which each row's survival, and its limits, fall to 1 - q.

    The index has the level ``row``, and ``q`` too if that is a list.
    """
    options = PredictionOptions(frailty=frailty, alpha=alpha)
    predictor = curve_predictor(fit, options)
    if np.ndim(q) > 1 or not np.size(q):
        raise ValueError("q must be a number, or a list of numbers that is not empty.")
    shares = np.sort([check_number("q", share, 0, 1) for share in (q if np.ndim(q) else [q])])
    rows, time_range = predictor.read_rows(newdata, start, len(shares))
    warn_of_competing_risks(predictor.submodel.design.censoring_codes)
    positions = np.flatnonzero(rows.complete)
    collector = EstimateCollector(len(rows.labels), len(shares), alpha)
    targets = -np.log1p(-shares)
    if fit.has_smooth_baseline:
        found = _smooth_quantiles(cast(SplinePredictor, predictor), rows, time_range, targets)
    else:
        found = step_quantiles(cast(CoxPredictor, predictor), rows, time_range, targets)
    with predictor.computing():
        for chosen, times in found:
            time_range.warn_of_first_unit(times[0])
            estimate = Estimate.from_limits(times[0], times[1:], alpha)
            collector.set(positions[chosen], slice(None), estimate)
    index = grid_index("row", rows.labels, "q" if np.ndim(q) else None, shares)
    return collector.estimate(IDENTITY, index, time_range.attrs(rows.predictors.stratum))


def _smooth_quantiles(
    predictor: SplinePredictor, rows: CodedRows, time_range: TimeRange, targets: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield some rows, and the (3, rows, targets) times at which their hazards reach targets."""
    alpha = predictor.options.alpha
    for curves in predictor.curves(rows.predictors, rows.cluster, time_range, _TIMES_PER_CHUNK):
        grid = time_range.times(curves.stratum, None)[::2]
        band = curves.estimate(grid[None], "cumulative_hazard", alpha).band(alpha)
        yield curves.rows, np.dstack([_crossings(curves, grid, band, at, alpha) for at in targets])


def _crossings(curves: RowCurves, grid: Array, band: Array, target: float, alpha: float) -> Array:
    """Return the (3, rows) times at which the cumulative hazard and its limits reach a target.

    Each first crossing is bracketed by the ``band`` on the grid, and then found by the secant
    method. It is NaN if it is not within the grid.
    """
    rows, lines = np.arange(len(curves.rows))[:, None], np.arange(3)
    excess = band[_BY_CROSSING].transpose(1, 0, 2) - target
    after = np.maximum(np.argmax(excess >= 0, axis=2), 1)
    left, width = grid[after - 1], np.diff(grid)[after - 1]
    at_left, at_right = excess[rows, lines, after - 1], excess[rows, lines, after]
    bracketed = (at_left < 0) & (at_right >= 0)
    last_share, last_excess = np.zeros_like(left), at_left

    def excess_and_slope(share: Array) -> tuple[Array, Array]:
        nonlocal last_share, last_excess
        trial = curves.estimate(left + share * width, "cumulative_hazard", alpha).band(alpha)
        value = np.where(bracketed, trial[_BY_CROSSING, :, lines].T - target, 0)
        slope = np.where(bracketed, (value - last_excess) / (share - last_share), 1)
        last_share, last_excess = share, value
        return value, slope

    guess = np.clip(np.nan_to_num(at_left / (at_left - at_right), nan=0.5), 1e-3, 1 - 1e-3)
    share = solve_increasing(
        excess_and_slope, guess, np.zeros_like(left), np.ones_like(left), 1e-11
    )
    return np.where(bracketed, left + share * width, np.where(at_left >= 0, left, np.nan)).T
