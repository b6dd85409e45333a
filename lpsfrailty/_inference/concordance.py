"""Harrell's concordance in n log n time."""

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._numerics.ties import rank_times
from lpsfrailty._progress import tick


def concordance(rows: Rows, score: Array) -> float:
    """Return the share of comparable pairs in which the higher score fails first.

    An event is comparable with each row of its stratum that is then at risk and does not
    fail at the same time. Tied scores count a half.

    The rows are sorted by stratum and then backwards in time, so that the rows at risk at an event
    are the entries before it. A start-stop row is two entries: it joins the risk set at its stop,
    and leaves it at its start, with a negative weight.
    """
    score_rank = _dense_ranks(score, 1e-12 * np.abs(score).max())
    stratum, weight, event = rows.predictors.stratum.astype(np.int64), rows.weight, rows.event
    times = rows.stop if rows.start is None else np.r_[rows.stop, rows.start]
    _, time_rank = rank_times(times)
    if rows.start is not None:
        n_rows = len(rows)
        time_rank[n_rows:] = np.minimum(time_rank[n_rows:], time_rank[:n_rows] - event)
        score_rank, stratum = np.tile(score_rank, 2), np.tile(stratum, 2)
        weight = np.r_[weight, -weight]
        event = np.r_[event, np.zeros_like(event)]

    # Tied events come last, with falling scores, so that none counts as concordant with another.
    time_key = (stratum * (len(time_rank) + 1) + (time_rank.max() - time_rank)) * 2 + event
    n_scores = score_rank.max() + 1
    if float(time_key.max() + 1) * n_scores < 2.0**62:  # one integer key sorts faster than two
        order = np.argsort(time_key * n_scores - score_rank)
    else:
        order = np.lexsort([-score_rank, time_key])
    time_key, score_rank, weight = time_key[order], score_rank[order], weight[order]
    event_weight = weight * (time_key & 1)
    stratum_starts = run_starts(stratum[order])

    comparable = _count_pairs(event_weight, weight, stratum_starts)
    comparable -= _count_pairs(event_weight, weight, run_starts(time_key))
    concordant, tied = _count_pairs_by_score(
        score_rank.astype(np.int32), event_weight, weight, stratum_starts
    )
    tie_starts = np.flatnonzero(np.diff([time_key, score_rank], prepend=-1).any(axis=0))
    tied -= _count_pairs(event_weight, weight, tie_starts)
    if comparable <= 1e-14 * event_weight.sum() ** 2:
        return np.nan
    return float((concordant + tied / 2) / comparable)


def _dense_ranks(values: Array, tolerance: float) -> Array:
    """Number the distinct values in order; neighbours within the tolerance are one value."""
    order = np.argsort(values)
    ordered = values[order]
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(ordered, prepend=ordered[0]) > tolerance)
    return ranks


def _count_pairs(event_weight: Array, weight: Array, starts: Array) -> float:
    """Sum each event's weight times the weight before it in its group; groups begin at starts."""
    before = np.zeros(len(weight) + 1)
    weight.cumsum(out=before[1:])
    across_groups = np.add.reduceat(event_weight, starts) @ before[starts]
    return float(event_weight @ before[:-1] - across_groups)


def _count_pairs_by_score(
    rank: Array, event_weight: Array, weight: Array, starts: Array
) -> tuple[float, float]:
    """Return ``_count_pairs`` for earlier entries of a lower rank, and for those of the same rank.

    This is a radix sort from the top bit. Two ranks are ordered by the first bit in which they
    differ, so each pass counts the pairs that its bit decides, and then splits every group by that
    bit. The groups that are left at the end hold equal ranks.
    """
    lower = 0.0
    for bit in reversed(range(int(rank.max()).bit_length())):
        tick()
        is_set = rank & (1 << bit) > 0
        zeros, ones = np.flatnonzero(~is_set), np.flatnonzero(is_set)
        order = np.concatenate([zeros, ones])
        rank, event_weight, weight = rank.take(order), event_weight.take(order), weight.take(order)
        zeros_before = np.zeros(len(zeros) + 1)
        weight[: len(zeros)].cumsum(out=zeros_before[1:])
        events_of_ones = event_weight[len(zeros) :]
        zero_starts = np.searchsorted(zeros, starts)
        one_starts = starts - zero_starts
        cumulative = np.append(0, events_of_ones.cumsum())
        events_by_group = np.diff(cumulative[np.append(one_starts, len(ones))])
        lower += events_of_ones @ zeros_before[ones - np.arange(len(ones))]
        lower -= events_by_group @ zeros_before[zero_starts]
        starts = np.concatenate([zero_starts, len(zeros) + one_starts])
        starts = starts[np.diff(starts, append=len(rank)) > 0]
    return lower, _count_pairs(event_weight, weight, starts)
