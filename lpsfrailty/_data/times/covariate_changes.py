"""When covariates change, told from the rows alone in a way that no bare split alters."""

import numpy as np

from lpsfrailty._data.rows import Rows, moments
from lpsfrailty._data.subjects import combined
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._numerics import Array, tally

_MOST_JUMPS = 50
_LEAST_ARRIVALS = 5
_LEAST_SHIFT, _LEAST_CHI_SQUARE = 0.2, 16.0
"""A shift of the risk set's mean that counts: in standard deviations, and against chance."""


def _columns(rows: Rows) -> Array:
    predictors = rows.predictors
    return np.hstack([predictors.linear, predictors.smooth, predictors.varying])


def _arrivals(rows: Rows, columns: Array, start: Array, stop: Array) -> Array:
    """Return each row's weight, less its share in rows just like it that stop where it starts."""
    mixing = np.sin(np.arange(1.0, columns.shape[1] + 1)) / (np.ptp(columns, axis=0) + 1e-300)
    pattern = sum(column * factor for column, factor in zip(columns.T, mixing, strict=True))
    key = combined(rows.predictors.stratum, np.unique(pattern, return_inverse=True)[1])
    rank = np.unique(np.r_[start, stop], return_inverse=True)[1]
    key = combined(np.tile(key, 2), rank)
    starts, stops = key[: len(rows)], key[len(rows) :]
    supply = np.bincount(stops, rows.weight, len(key))[starts]
    return rows.weight * np.maximum(1 - supply / np.bincount(starts, rows.weight)[starts], 0)


def stratum_means(rows: Rows) -> Array:
    """Return the covariates' means at entry, as (strata, columns)."""
    columns, weight, stratum = _columns(rows), rows.weight, rows.predictors.stratum
    if rows.start is not None and columns.size:
        weight = _arrivals(rows, columns, rows.start, rows.stop)
    sums = np.array([np.bincount(stratum, weight * column) for column in columns.T])
    return sums.reshape(-1, rows.n_strata).T / np.bincount(stratum, weight)[:, None]


def jump_times(rows: Rows, chosen: Array | slice, clock: Clock) -> Array:
    """Return the times at which the covariates of many rows shift together.

    The baseline is the hazard at covariates 0, so it must be free to jump there. Otherwise
    a step effect such as x:period would depend on where x is centred.
    """
    if rows.start is None:
        return np.zeros(0)
    times, starting = tally(clock.passed(rows.start[chosen]), rows.weight[chosen])
    times = times[1:][starting[1:] >= _LEAST_ARRIVALS]
    if not len(times):
        return times
    rows = rows.take(np.arange(len(rows))[chosen])
    if not (columns := _columns(rows)).size or not rows.event.any():
        return np.zeros(0)
    assert rows.start is not None
    start, stop = clock.passed(rows.start), clock.passed(rows.stop)
    mean, covariance = moments(columns[rows.event], rows.weight[rows.event])
    # Clipping keeps a few outliers from passing for many rows.
    scores = np.clip(
        (columns - mean)
        / (np.sqrt(np.diag(covariance)) + 1e-12 * np.ptp(columns, axis=0) + 1e-300),
        -3,
        3,
    )
    weighted = np.column_stack([np.ones(len(rows)), scores]) * rows.weight[:, None]

    def present(side: str) -> Array:
        first, last = (np.searchsorted(times, ends, side) for ends in (start, stop))  # type: ignore[call-overload]
        size = len(times) + 1
        sums = [np.bincount(first, w, size) - np.bincount(last, w, size) for w in weighted.T]
        return np.cumsum(sums, axis=1)[:, :-1]

    before, after = present("right"), present("left")
    at_risk = np.minimum(before[0], after[0])
    shift = before[1:] / np.maximum(before[0], 0.5) - after[1:] / np.maximum(after[0], 0.5)
    shift = np.abs(shift).max(axis=0)
    strength = np.where(shift > _LEAST_SHIFT, at_risk * shift**2, 0)
    if not np.any(strength > _LEAST_CHI_SQUARE):
        return np.zeros(0)
    starts, arriving = tally(start, _arrivals(rows, columns, start, stop))
    strength *= arriving[np.searchsorted(starts, times)] > _LEAST_ARRIVALS - 0.5
    order = np.argsort(-strength, kind="stable")[:_MOST_JUMPS]
    return np.sort(times[order[strength[order] > _LEAST_CHI_SQUARE]])
