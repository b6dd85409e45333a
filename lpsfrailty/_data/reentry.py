"""Evidence that rows which look like entries are returns after a gap.

``supply`` is the weight of each row that nothing follows, and ``demand`` the weight that
follows nothing. A row can be a return only if an earlier row of its group has stopped.
"""

import numpy as np

from lpsfrailty._data.row_linkage import RowLinkage, Spells
from lpsfrailty._numerics import Array, run_starts

_SHUFFLES, _ERRORS, _SLIGHT = 2, 3.0, 0.1


def returning(spells: Spells, cluster: Array, alike: Array, supply: Array, demand: Array) -> float:
    """Count the entries that follow other rows more neatly than strangers would."""
    if not demand.any():
        return 0.0
    return max(
        _seldom_together(spells, alike, demand),
        RowLinkage(spells, cluster).after_one_gap(supply, demand),
        *(_in_turn(spells, group, supply, demand) for group in (cluster, alike)),
    )


def could_follow(spells: Spells, group: Array, supplies: Array, demand: Array) -> Array:
    """Return the most demand that each of (supplies, rows) can meet, after a gap of any length."""
    times, groups = np.r_[spells.stop, spells.start + spells.slack], np.tile(group, 2)
    used = np.flatnonzero(np.r_[supplies.any(axis=0), demand > 0])
    order = used[np.lexsort((times[used], groups[used]))]
    changes = np.hstack([supplies, np.broadcast_to(-demand, supplies.shape)])[:, order]
    stock, runs = np.cumsum(changes, axis=1), run_starts(groups[order])
    lowest = np.minimum.reduceat(stock, runs, axis=1) - (stock - changes)[:, runs]
    return demand.sum() + np.minimum(lowest, 0).sum(axis=1)


def _in_turn(spells: Spells, group: Array, supply: Array, demand: Array) -> float:
    """Count how many more rows could follow in their own group than in one dealt at random.

    The deal is fixed by the times, so that the order of the rows has no say.
    """
    if group.min() == group.max():
        return 0.0
    supplies, demand = np.array([~spells.event, spells.event]) * (supply > 0), 1.0 * (demand > 0)
    order = np.lexsort((group, spells.event, spells.stop, spells.start))
    chance, dealt, rng = np.zeros(2), np.empty_like(group), np.random.default_rng(0)
    for _ in range(_SHUFFLES):
        dealt[order] = rng.permutation(group[order])
        chance += could_follow(spells, dealt, supplies, demand) / _SHUFFLES
    excess = could_follow(spells, group, supplies, demand) - chance
    return float(excess @ (excess > _ERRORS * np.sqrt(chance + 1) + _SLIGHT * chance))


def _seldom_together(spells: Spells, alike: Array, demand: Array) -> float:
    """Count the entries after rows with the same covariates, if such rows seldom overlap.

    Strangers would often be at risk together, and many of them would have nobody to follow.
    """
    earlier, later = spells.neighbours(alike)
    gaps = spells.gaps(earlier, later)
    apart, together = float(demand[later[gaps > 0]].sum()), max(int(np.sum(gaps < 0)), 0.5)
    return apart if apart > (2 if apart > 0.8 * demand.sum() else 10) * together else 0.0
