"""Harrell's concordance in n log n time."""

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._numerics.ties import rank_times


def concordance(rows: Rows, score: Array) -> float:
    """Return the share of comparable pairs in which the higher score fails first.

    An event is comparable with each row of its stratum that is then at risk and does not
    fail at the same time. Tied scores count a half.
    """
    rank = _ranks(score, 1e-12 * np.abs(score).max())
    stratum, weight, event = rows.predictors.stratum.astype(np.int64), rows.weight, rows.event
    _, when = rank_times(rows.stop if rows.start is None else np.r_[rows.stop, rows.start])
    if (
        rows.start is not None
    ):  # going back in time, a row joins at its stop and leaves at its start
        when[len(rows) :] = np.minimum(when[len(rows) :], when[: len(rows)] - event)
        rank, stratum, weight = np.tile(rank, 2), np.tile(stratum, 2), np.r_[weight, -weight]
        event = np.r_[event, np.zeros_like(event)]
    # Tied events come last, with falling scores, so that none counts as beating another.
    moment, count = (stratum * (len(when) + 1) + (when.max() - when)) * 2 + event, rank.max() + 1
    fits = float(moment.max() + 1) * count < 2.0**62
    order = np.argsort(moment * count - rank) if fits else np.lexsort([-rank, moment])
    moment, rank, weight = moment[order], rank[order], weight[order]
    failing, strata = weight * (moment & 1), run_starts(stratum[order])
    pairs = _earlier(failing, weight, strata) - _earlier(failing, weight, run_starts(moment))
    below, equal = _below_and_equal(rank.astype(np.int32), failing, weight, strata)
    equal -= _earlier(
        failing, weight, np.flatnonzero(np.diff([moment, rank], prepend=-1).any(axis=0))
    )
    return float((below + equal / 2) / pairs) if pairs > 1e-14 * failing.sum() ** 2 else np.nan


def _ranks(values: Array, tolerance: float) -> Array:
    """Number the distinct values in order; neighbours within the tolerance are one."""
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.int64)
    ordered = values[order]
    ranks[order] = np.cumsum(np.diff(ordered, prepend=ordered[0]) > tolerance)
    return ranks


def _earlier(failing: Array, weight: Array, starts: Array) -> float:
    """Sum ``failing`` times the weight that comes earlier in its group; groups begin at starts."""
    before = np.zeros(len(weight) + 1)
    weight.cumsum(out=before[1:])
    return float(failing @ before[:-1] - np.add.reduceat(failing, starts) @ before[starts])


def _below_and_equal(
    rank: Array, failing: Array, weight: Array, starts: Array
) -> tuple[float, float]:
    """Return ``_earlier`` for the entries of a lower rank, and for those of the same.

    At each bit from the top, the entries are stably sorted by that bit. Those that have agreed
    so far then stay together, and only they are still to be compared.
    """
    below = 0.0
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_set = rank & (1 << bit) > 0
        clear, others = np.flatnonzero(~is_set), np.flatnonzero(is_set)
        order = np.concatenate([clear, others])
        rank, failing, weight = rank.take(order), failing.take(order), weight.take(order)
        before, later = np.zeros(len(clear) + 1), failing[len(clear) :]
        weight[: len(clear)].cumsum(out=before[1:])
        own = np.searchsorted(clear, starts)
        sums = np.diff(np.append(0, later.cumsum())[np.append(starts - own, len(others))])
        below += later @ before[others - np.arange(len(others))] - sums @ before[own]
        starts = np.concatenate([own, len(clear) + starts - own])
        starts = starts[np.diff(starts, append=len(rank)) > 0]
    return below, _earlier(failing, weight, starts)
