"""Counts of a cluster's events that come close together, which show what the periods would miss."""

import numpy as np
from scipy import special

from lpsfrailty._data.rows import Rows
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._numerics import Array

_TIED_SHARE = 0.1
"""Ties matter if this share of the events repeat an earlier one's cluster and time."""
_TIES_PER_NEIGHBOUR = 3.0
"""Chance ties are about as many as the pairs of a cluster's events at successive event times."""


def _events(rows: Rows) -> tuple[Array, Array, Array]:
    """Return the cluster, the time and the count of each row with an event."""
    assert rows.cluster is not None
    chosen = np.flatnonzero(rows.event)
    return rows.cluster[chosen].astype(np.int64), rows.stop[chosen], rows.weight_in_cluster[chosen]


def excess_ties(rows: Rows) -> int:
    """Return how many events repeat another's cluster and time; 0 if few, or if by chance."""
    cluster, time, count = _events(rows)
    rank = np.unique(time, return_inverse=True)[1]
    keys, index = np.unique(cluster * (len(time) + 1) + rank, return_inverse=True)
    size = np.bincount(index, count)
    repeats, neighbours = (size - 1).sum(), (size[1:] * size[:-1]) @ (np.diff(keys) == 1)
    beyond_chance = size @ (size - 1) > _TIES_PER_NEIGHBOUR * (neighbours + 1)
    return round(float(repeats)) if beyond_chance and repeats > _TIED_SHARE * size.sum() else 0


def _pairs(rows: Rows, periods: Periods) -> tuple[Array, Array]:
    """Return each period's pairs of events that are in one cluster, and those that are in two.

    A cluster's events at one time count once. A few such ties, as when both eyes fail at one visit,
    would otherwise lead to a frailty of no duration, whose likelihood has no bound.
    """
    cluster, time = np.unique(_events(rows)[:2], axis=1)
    size = len(periods)
    keys, by_cell = np.unique(
        cluster.astype(np.int64) * size + periods.holding(time), return_counts=True
    )
    events, squares = (np.bincount(keys % size, by_cell**k, size) for k in (1, 2))
    return (squares - events) / 2, (events**2 - squares) / 2


def burst_score(rows: Rows, coarse: Periods, parts: int, allowance: float) -> float:
    """Return a normal score for bursts that are shorter than the ``coarse`` periods.

    Cut each period into equal ``parts``, and take the pairs of events that share the period.
    Without bursts, those in one cluster are as likely to share a part as those in two, but for the
    factor ``allowance``.
    """
    cuts = np.arange(len(coarse) * parts + 1) / parts
    fine = Periods(np.interp(cuts, np.arange(len(coarse) + 1), coarse.edges))
    (within, between), (close_within, close_between) = _pairs(rows, coarse), _pairs(rows, fine)
    close_between = close_between.reshape(-1, parts).sum(axis=1)
    expected = allowance * within @ ((close_between + 1 / parts) / (between + 1))
    observed = close_within.sum()
    return float(np.sqrt(2 * special.kl_div(observed, expected))) if observed > expected else 0.0
