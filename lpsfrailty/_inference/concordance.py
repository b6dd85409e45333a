"""Harrell's concordance in n log n time."""

import numpy as np

from lpsfrailty._engines.cox.risk_sets import RiskSets
from lpsfrailty._engines.rows import Rows
from lpsfrailty._numerics import Array


def concordance(rows: Rows, score: Array) -> float:
    """Return the share of comparable pairs in which the higher score fails first.

    An event is comparable with each row of its stratum that is then at risk and does not
    fail at the same time. Tied scores count a half.
    """
    sets, ordered = RiskSets(rows), np.sort(score)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 1e-12 * np.abs(ordered).max()]
    rank = np.searchsorted(distinct, score, side="right") - 1
    # Going back in time, a row joins those that outlast an event, and leaves at its start.
    leaving = np.flatnonzero(sets.first)
    when = np.r_[sets.last - rows.event, sets.first[leaving]]
    order = np.argsort(-when, kind="stable")
    weight = np.r_[rows.weight, -rows.weight[leaving]][order]
    length = np.searchsorted(-when[order], -sets.event_time, side="left")
    below, equal = _count_below(
        np.r_[rank, rank[leaving]][order], weight, length, rank[sets.events]
    )
    failing = rows.weight[sets.events]
    pairs = failing @ np.r_[0, np.cumsum(weight)][length]
    return float(failing @ (below + equal / 2) / pairs) if pairs else np.nan


def _count_below(rank: Array, weight: Array, length: Array, query: Array) -> tuple[Array, Array]:
    """Weigh the ranks below and equal to each query, among the first ``length`` entries.

    This is a wavelet matrix: at each bit the entries are stably sorted by that bit, and
    each query follows the range of those that still agree with it.
    """
    ends, below = np.array([np.zeros_like(length), length]), np.zeros(len(query))
    for bit in reversed(range(int(rank.max()).bit_length())):
        clear, is_set = (rank >> bit) & 1 == 0, (query >> bit) & 1 == 1
        clear_weight, clear_count = np.r_[0, np.cumsum(weight * clear)], np.r_[0, np.cumsum(clear)]
        below += is_set * (clear_weight[ends[1]] - clear_weight[ends[0]])
        before = clear_count[ends]
        ends = np.where(is_set, clear_count[-1] + ends - before, before)
        order = np.r_[np.flatnonzero(clear), np.flatnonzero(~clear)]
        rank, weight = rank[order], weight[order]
    total = np.r_[0, np.cumsum(weight)]
    return below, total[ends[1]] - total[ends[0]]
