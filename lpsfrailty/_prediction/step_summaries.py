"""The restricted means and the quantiles of a Cox model's step curves."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.cox import CoxPredictor, StepRows
from lpsfrailty._prediction.predictor import CodedRows
from lpsfrailty._prediction.scales import area_estimate
from lpsfrailty._prediction.step_average import step_widths
from lpsfrailty._prediction.steps import VALUES_AT_ONCE, marginal_hazard
from lpsfrailty._prediction.times import TimeRange

_BRACKETS = 64
"""The intervals of the grid on which a quantile is bracketed."""
_INTERPOLATIONS = 4
_ROWS_AT_ONCE = 1 << 14


def step_areas(
    predictor: CoxPredictor, rows: CodedRows, time_range: TimeRange, horizons: Array
) -> Iterator[tuple[Array, Array, list[Estimate]]]:
    """Yield some rows, their (rows, 1) start, and their areas up to each horizon."""
    for of_stratum in predictor.by_stratum(rows.predictors, time_range):
        for part in chunks(len(of_stratum.positions), VALUES_AT_ONCE // predictor.gradient_size):
            chosen = of_stratum.take(part)
            areas = [_area(predictor, chosen, horizon) for horizon in horizons]
            yield chosen.positions, chosen.start[:, None], areas


def _area(predictor: CoxPredictor, rows: StepRows, horizon: float) -> Estimate:
    """Return the area under each row's survival, with the shape (rows, 1)."""
    baseline, variance = rows.baseline, predictor.frailty_variance
    risk = baseline.risk(rows.predictors)[:, None]
    hazard, at_start = risk * baseline.cumulative, risk * baseline.cumulative[rows.before, None]
    added = np.maximum(marginal_hazard(hazard, variance) - marginal_hazard(at_start, variance), 0)
    widths = step_widths(baseline, rows.start[:, None], horizon)
    terms = np.exp(-added) * widths
    area = terms.sum(axis=1, keepdims=True)
    lost = (-np.expm1(-added) * widths).sum(axis=1, keepdims=True)

    by_cumulative = -terms * risk / (1 + variance * hazard)
    through_start = area * risk / (1 + variance * at_start)
    by_cumulative[np.arange(len(risk)), rows.before] += through_start[:, 0]
    by_coefficient = (by_cumulative @ baseline.cumulative)[:, None] * baseline.centred(
        rows.predictors
    )
    gradient = baseline.gradient(by_cumulative, by_coefficient)
    return area_estimate(area, lost, *predictor.delta_method().moments(gradient[:, None]))


def step_quantiles(
    predictor: CoxPredictor, rows: CodedRows, time_range: TimeRange, targets: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield some rows, and the (3, rows, targets) times at which their hazards reach targets.

    The three are the first jumps that take the cumulative hazard, its upper limit and its lower
    limit there. They are NaN if there is no such jump.
    """
    for of_stratum in predictor.by_stratum(rows.predictors, time_range):
        times = np.r_[np.nan, of_stratum.baseline.times]
        for part in chunks(len(of_stratum.positions), _ROWS_AT_ONCE):
            chosen = of_stratum.take(part)
            yield chosen.positions, times[_first_counts(predictor, chosen, targets)]


def _added_hazard(rows: StepRows, count: int, frailty_variance: float) -> Array:
    """Return minus the log of each row's survival from its start through so many jumps."""
    risk, cumulative = rows.baseline.risk(rows.predictors), rows.baseline.cumulative
    at_end = marginal_hazard(risk * cumulative[count], frailty_variance)
    return at_end - marginal_hazard(risk * cumulative[rows.before], frailty_variance)


def _first_counts(predictor: CoxPredictor, rows: StepRows, targets: Array) -> Array:
    """Bracket each crossing on a grid of counts, and then close in; 0 means that there is none.

    A limit at one count costs several passes over the data. A hazard is nearly linear within a
    bracket, so interpolation finds most crossings in two or three, and bisection the rest.
    """

    def hazards(chosen: StepRows, counts: Array) -> Array:
        pieces = [piece for _, piece in predictor.after_jumps(chosen, counts)]
        bands = np.concatenate([piece.band(predictor.options.alpha) for piece in pieces], axis=1)
        return -np.log(bands)  # the lower limit of survival is the first to fall

    grid = np.unique(np.linspace(0, len(rows.baseline.times), _BRACKETS + 1).astype(int))
    on_grid = hazards(rows, grid)
    bracket = (on_grid[:, :, None] >= targets[:, None]).argmax(axis=-1)
    sides = np.array([np.maximum(bracket - 1, 0), bracket])
    ends, at_ends = grid[sides], np.take_along_axis(on_grid[None], sides, axis=-1)
    n_rounds = 0
    while (unsettled := np.argwhere(ends[1] - ends[0] > 1)).size:
        where = (slice(None), *unsettled.T)
        (low, high), (at_low, at_high) = ends[where], at_ends[where]
        with np.errstate(invalid="ignore"):
            share = np.nan_to_num((targets[unsettled[:, 2]] - at_low) / (at_high - at_low), nan=0.5)
        share = share if (n_rounds := n_rounds + 1) <= _INTERPOLATIONS else 0.5
        guesses = np.clip(np.round(low + share * (high - low)), low + 1, high - 1).astype(int)
        for count, members in groups_of(guesses):
            line, row, target = unsettled[members].T
            if line.any():
                found = hazards(rows.take(row), np.array([count]))[line, np.arange(len(row)), 0]
            else:  # the estimate alone needs no pass over the data
                found = _added_hazard(rows.take(row), count, predictor.frailty_variance)
            moved = (found >= targets[target]).astype(int), line, row, target
            ends[moved], at_ends[moved] = count, found
    return np.asarray(ends[1])
