"""Summaries of time-dependent covariates: their means at entry, and when they jump together.

Neither needs to know which rows are one subject, and neither changes if a row is split in time
into rows with the same covariates.
"""

from typing import Literal

import numpy as np

from lpsfrailty._data.rows import Rows, moments
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._numerics import Array, tally

_MAX_JUMPS = 50
_MIN_ARRIVALS = 5
"""The fewest rows that must start with new covariates at the time of a jump."""
_MIN_SHIFT = 0.2
"""The smallest shift of the risk set's mean that counts as a jump, in standard deviations."""
_MIN_CHI_SQUARE = 16.0
"""The smallest squared shift, times the number at risk, that is not put down to chance."""


def _covariates(rows: Rows) -> Array:
    predictors = rows.predictors
    return np.hstack([predictors.linear, predictors.smooth, predictors.varying])


def _arrivals(rows: Rows, columns: Array, start: Array, stop: Array) -> Array:
    """Return the weight with which each row brings new covariates into the risk set.

    A row brings none if a row with the same stratum and covariates stops just as it starts.
    """
    # An arbitrary linear combination tells the distinct rows of covariates apart.
    factors = np.sin(np.arange(1.0, columns.shape[1] + 1)) / (np.ptp(columns, axis=0) + 1e-300)
    pattern = sum(column * factor for column, factor in zip(columns.T, factors, strict=True))
    key = pair_codes(rows.predictors.stratum, np.unique(pattern, return_inverse=True)[1])
    rank = np.unique(np.r_[start, stop], return_inverse=True)[1]
    key = pair_codes(np.tile(key, 2), rank)
    start_keys = key[: len(rows)]
    stop_keys = key[len(rows) :]
    stopping = np.bincount(stop_keys, rows.weight, len(key))[start_keys]
    starting = np.bincount(start_keys, rows.weight)[start_keys]
    return rows.weight * np.maximum(1 - stopping / starting, 0)


def stratum_means(rows: Rows) -> Array:
    """Return the covariates' means at entry, as (strata, columns)."""
    columns = _covariates(rows)
    weight = rows.weight
    stratum = rows.predictors.stratum
    if rows.start is not None and columns.size:
        weight = _arrivals(rows, columns, rows.start, rows.stop)
    sums = np.array([np.bincount(stratum, weight * column) for column in columns.T])
    return sums.reshape(-1, rows.n_strata).T / np.bincount(stratum, weight)[:, None]


def jump_times(rows: Rows, chosen: Array | slice, clock: TimeRounding) -> Array:
    """Return the times at which the covariates of many rows shift together.

    The baseline is the hazard at covariates 0, so it must be free to jump there. Otherwise a
    piecewise constant effect such as x:period would depend on where x is centred.
    """
    if rows.start is None:
        return np.zeros(0)
    times, starting = tally(clock.censoring_times(rows.start[chosen]), rows.weight[chosen])
    times = times[1:][starting[1:] >= _MIN_ARRIVALS]
    if not len(times):
        return times
    rows = rows.take(np.arange(len(rows))[chosen])
    if not (columns := _covariates(rows)).size or not rows.event.any():
        return np.zeros(0)
    assert rows.start is not None
    start, stop = clock.censoring_times(rows.start), clock.censoring_times(rows.stop)
    mean, covariance = moments(columns[rows.event], rows.weight[rows.event])
    sd = np.sqrt(np.diag(covariance)) + 1e-12 * np.ptp(columns, axis=0) + 1e-300
    # Clipping keeps a few outliers from passing for many rows.
    standardised = np.clip((columns - mean) / sd, -3, 3)
    weighted = np.column_stack([np.ones(len(rows)), standardised]) * rows.weight[:, None]

    def risk_set_sums(side: Literal["left", "right"]) -> Array:
        """Sum ``weighted`` over the risk set just before (right) or after (left) each time."""
        first, last = (np.searchsorted(times, ends, side) for ends in (start, stop))
        size = len(times) + 1
        sums = [
            np.bincount(first, column, size) - np.bincount(last, column, size)
            for column in weighted.T
        ]
        return np.cumsum(sums, axis=1)[:, :-1]

    before = risk_set_sums("right")
    after = risk_set_sums("left")
    at_risk = np.minimum(before[0], after[0])
    shift = before[1:] / np.maximum(before[0], 0.5) - after[1:] / np.maximum(after[0], 0.5)
    shift = np.abs(shift).max(axis=0)
    chi_square = np.where(shift > _MIN_SHIFT, at_risk * shift**2, 0)
    if not np.any(chi_square > _MIN_CHI_SQUARE):
        return np.zeros(0)
    starts, arriving = tally(start, _arrivals(rows, columns, start, stop))
    chi_square *= arriving[np.searchsorted(starts, times)] > _MIN_ARRIVALS - 0.5
    order = np.argsort(-chi_square, kind="stable")[:_MAX_JUMPS]
    return np.sort(times[order[chi_square[order] > _MIN_CHI_SQUARE]])
