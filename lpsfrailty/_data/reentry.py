"""Tests of whether rows that look like new subjects are old ones who return after a gap.

Such rows start where no row stops, so ``row_linkage`` cannot link them. They are counted here
only to warn the user. ``open_stops`` is each row's weight that no row continues, and
``open_starts`` its weight that continues no row. A row can be a return only if an earlier row of
its group has stopped.
"""

import numpy as np

from lpsfrailty._data.row_linkage import RowLinkage, StartStopRows
from lpsfrailty._numerics import Array, run_starts

_N_PERMUTATIONS = 2
_STANDARD_ERRORS = 3.0
"""An excess over the permutations counts if it is this many Poisson standard errors."""
_RELATIVE_EXCESS = 0.1
"""That threshold is raised by this share of the count under permutation."""


def count_reentries(
    intervals: StartStopRows,
    cluster: Array,
    covariate_group: Array,
    open_stops: Array,
    open_starts: Array,
) -> float:
    """Estimate how many apparent entries are returns, as the largest count of three tests."""
    if not open_starts.any():
        return 0.0
    return max(
        _returns_by_covariates(intervals, covariate_group, open_starts),
        RowLinkage(intervals, cluster).matched_across_gap(open_stops, open_starts),
        *(
            _excess_over_permutations(intervals, group, open_stops, open_starts)
            for group in (cluster, covariate_group)
        ),
    )


def possible_reentries(
    intervals: StartStopRows, group: Array, stop_sets: Array, open_starts: Array
) -> Array:
    """Return the most weight of open starts that could continue earlier rows, after any gap.

    ``stop_sets`` is (sets, rows), with open stops in each row. The result has an entry for each
    set. Within a group, the starts left over are the deepest deficit of a running balance of
    stops less starts.
    """
    times = np.r_[intervals.stop, intervals.start + intervals.round_off]
    groups = np.tile(group, 2)
    used = np.flatnonzero(np.r_[stop_sets.any(axis=0), open_starts > 0])
    order = used[np.lexsort((times[used], groups[used]))]
    changes = np.hstack([stop_sets, np.broadcast_to(-open_starts, stop_sets.shape)])[:, order]
    balance = np.cumsum(changes, axis=1)
    runs = run_starts(groups[order])
    lowest = np.minimum.reduceat(balance, runs, axis=1) - (balance - changes)[:, runs]
    return open_starts.sum() + np.minimum(lowest, 0).sum(axis=1)


def _excess_over_permutations(
    intervals: StartStopRows, group: Array, open_stops: Array, open_starts: Array
) -> float:
    """Count how many more rows could be returns within their groups than within permuted ones.

    The rows are sorted before they are permuted, so that their order in the data does not
    matter.
    """
    if group.min() == group.max():
        return 0.0
    stop_sets = np.array([~intervals.event, intervals.event]) * (open_stops > 0)
    open_starts = 1.0 * (open_starts > 0)
    order = np.lexsort((group, intervals.event, intervals.stop, intervals.start))
    chance = np.zeros(2)
    permuted = np.empty_like(group)
    rng = np.random.default_rng(0)
    for _ in range(_N_PERMUTATIONS):
        permuted[order] = rng.permutation(group[order])
        chance += possible_reentries(intervals, permuted, stop_sets, open_starts) / _N_PERMUTATIONS
    excess = possible_reentries(intervals, group, stop_sets, open_starts) - chance
    threshold = _STANDARD_ERRORS * np.sqrt(chance + 1) + _RELATIVE_EXCESS * chance
    return float(excess @ (excess > threshold))


def _returns_by_covariates(
    intervals: StartStopRows, covariate_group: Array, open_starts: Array
) -> float:
    """Count the entries after a row with the same covariates, if such rows seldom overlap.

    Different subjects with the same covariates would often be at risk at the same time.
    """
    earlier, later = intervals.consecutive_pairs(covariate_group)
    gaps = intervals.gaps(earlier, later)
    apart = float(open_starts[later[gaps > 0]].sum())
    overlapping = max(int(np.sum(gaps < 0)), 0.5)
    return apart if apart > (2 if apart > 0.8 * open_starts.sum() else 10) * overlapping else 0.0
