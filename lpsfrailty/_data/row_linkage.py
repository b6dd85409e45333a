"""Record linkage of start-stop rows: the matching of one row's start to another's stop.

Times are matched within groups, allowing for round-off. Unrelated rows also match by chance when
times are coarse. The number of such matches is estimated by shifting all the starts a little and
matching again.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._numerics import TIE_TOLERANCE, Array, run_starts

ROUND_OFF = 3e-7
"""Two times this close, as a share of their size, may be one time in single precision."""
_REFERENCE_WINDOW = 100
"""The rate of chance matches is taken from a window this many times wider than round-off."""
_SIGNIFICANCE = 1e-3
"""The p-value below which a number of matches is not put down to chance."""
_MAX_STOPS_PER_START = 1000
"""The most stops before one start that the search for a common gap looks at."""
_MAX_PAIRS = 200_000
"""About the most pairs of a stop and a start that it looks at in all."""


class StartStopRows(NamedTuple):
    """Start-stop rows, each at risk on (start, stop]."""

    start: Array
    stop: Array
    event: Array
    weight: Array

    @property
    def round_off(self) -> Array:
        """How far round-off may have moved each start."""
        return np.minimum(ROUND_OFF * self.start, 0.1 * (self.stop - self.start))

    def consecutive_pairs(self, group: Array) -> tuple[Array, Array]:
        """Return the (earlier, later) pairs of rows that are consecutive within a group."""
        order = np.lexsort((self.stop > self.start, self.start, group))
        same = group[order[1:]] == group[order[:-1]]
        return order[:-1][same], order[1:][same]

    def gaps(self, earlier: Array, later: Array) -> Array:
        """Return the time between rows: negative if they overlap, and 0 if it is round-off."""
        gap = self.start[later] - self.stop[earlier]
        return np.where(np.abs(gap) <= self.round_off[later], 0, gap)


def _matching_tolerance(intervals: StartStopRows, distance: Array) -> Array:
    """Return how far each start may be from a stop that it matches.

    The tolerance is that of single precision only if, by a Poisson test, more starts are that
    near to a stop than chance explains. ``distance`` is from each start to the nearest stop.
    """
    single_precision = intervals.round_off
    double_precision = np.minimum(single_precision, TIE_TOLERANCE * intervals.start)
    observed = np.count_nonzero((distance > double_precision) & (distance <= single_precision))
    in_window = (distance > single_precision) & (distance <= _REFERENCE_WINDOW * single_precision)
    expected = np.count_nonzero(in_window) / _REFERENCE_WINDOW
    return (
        single_precision
        if observed and special.pdtrc(observed - 1, expected) < _SIGNIFICANCE
        else double_precision
    )


class RowLinkage:
    """Matches starts to stops at junctions: the distinct pairs of a group and a stop time.

    Rows have frequency weights, so it is weight that is matched. In every method, ``open_stops``
    is each row's weight that no row continues yet, and ``open_starts`` its weight that continues
    no row yet. A start that matches no junction is given the number after the last.
    """

    def __init__(self, intervals: StartStopRows, group: Array) -> None:
        self._intervals = intervals
        self._order = np.lexsort((intervals.start, group))
        # Complex numbers sort by their real part and then their imaginary one.
        stops = group + 1j * intervals.stop
        self._junctions, self._stop_junction = np.unique(stops, return_inverse=True)
        self._starts = (group + 1j * intervals.start)[self._order]
        nearest, distance = self._nearest(0.0)
        self._tolerance = _matching_tolerance(intervals, distance)
        self._start_junction = np.where(distance <= self._tolerance, nearest, len(self._junctions))

    def matched_weight(self, open_stops: Array, open_starts: Array) -> Array:
        """Return the weight that can be matched at each junction."""
        return self._matched(open_stops, open_starts, self._start_junction)

    def matched_by_chance(self, open_stops: Array, open_starts: Array) -> float:
        """Estimate the total weight that matches by chance, from four shifts of the starts.

        Any data have some times that are one step apart, so the two largest totals are passed
        over.
        """
        totals = [
            self._matched(open_stops, open_starts, shifted).sum()
            for shifted in self._shifted_junctions
        ]
        return float(np.sort(totals)[1])

    def link(
        self, open_stops: Array, open_starts: Array
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """Return the weights of stops and of starts that match, and the (earlier, later) rows."""
        matched = self.matched_weight(open_stops, open_starts)
        used_stops, stop_offsets, stopping = self._allocate(
            open_stops, self._stop_junction, matched
        )
        used_starts, start_offsets, later = self._allocate(
            open_starts, self._start_junction, matched
        )
        earlier = stopping[np.searchsorted(stop_offsets, start_offsets, "right") - 1]
        return used_stops, used_starts, (earlier, later)

    def matched_across_gap(self, open_stops: Array, open_starts: Array) -> float:
        """Return the weight that matches across the commonest gap, or 0 if chance explains it.

        Such a gap arises where, say, each row starts on the day after the last one stopped.
        """
        gaps = self._gaps(open_starts)
        if not len(gaps):
            return 0.0
        counts = np.searchsorted(gaps, gaps + self._tolerance.max(), "right") - np.arange(len(gaps))
        gap = gaps[np.argmax(counts) + counts.max() // 2]
        matched = [
            self._matched(
                open_stops, open_starts, self._junctions_at_shift(k * self._time_step - gap)
            )
            for k in range(-2, 3)
        ]
        n_junctions = np.count_nonzero(matched, axis=1)
        chance = np.median(np.delete(n_junctions, 2)) + 0.5
        significant = special.pdtrc(n_junctions[2] - 1, chance) * np.sum(1 / counts) < _SIGNIFICANCE
        return float(matched[2].sum()) if significant and n_junctions[2] > 2 * chance else 0.0

    def _gaps(self, open_starts: Array) -> Array:
        """Return the sorted gaps from a sample of the open starts back to their groups' stops."""
        junctions = self._junctions
        starts = np.unique(self._starts[open_starts[self._order] > 0])
        above = np.searchsorted(junctions, starts)
        n_earlier = above - np.searchsorted(junctions.real, starts.real)
        count = np.minimum(n_earlier, _MAX_STOPS_PER_START)
        count[np.arange(len(count)) % (1 + count.sum() // _MAX_PAIRS) > 0] = 0
        back = np.repeat(np.cumsum(count), count) - np.arange(count.sum())
        gaps = np.repeat(starts.imag, count) - junctions.imag[np.repeat(above, count) - back]
        return np.sort(gaps[gaps > self._tolerance.max()])

    @cached_property
    def _time_step(self) -> float:
        """The median step between distinct recorded times."""
        times = np.unique(np.r_[self._intervals.start, self._intervals.stop])
        steps = np.diff(times)
        steps = np.sort(steps[steps > 4 * ROUND_OFF * times[1:]])
        return float(steps[len(steps) // 2] if len(steps) else times[-1])

    @cached_property
    def _shifted_junctions(self) -> list[Array]:
        """The junction of each start, for shifts of one and two steps each way."""
        return [self._junctions_at_shift(k * self._time_step) for k in (-2, -1, 1, 2)]

    def _junctions_at_shift(self, shift: float) -> Array:
        """Return the junction that each start matches after this shift in time."""
        nearest, distance = self._nearest(shift)
        return np.where(distance <= self._tolerance, nearest, len(self._junctions))

    def _nearest(self, shift: float) -> tuple[Array, Array]:
        """Return the junction that is nearest to each start in its group, and the distance."""
        junctions = self._junctions
        starts = self._starts + 1j * shift
        above = np.searchsorted(junctions, starts).clip(max=len(junctions) - 1)
        below = np.maximum(above - 1, 0)
        distances = [
            np.where(
                junctions[k].real == starts.real, np.abs(junctions[k].imag - starts.imag), np.inf
            )
            for k in (below, above)
        ]
        nearest = np.empty(len(starts), dtype=np.intp)
        distance = np.empty(len(starts))
        nearest[self._order] = np.where(distances[0] < distances[1], below, above)
        distance[self._order] = np.minimum(*distances)
        return nearest, distance

    def _matched(self, open_stops: Array, open_starts: Array, start_junction: Array) -> Array:
        size = len(self._junctions) + 1
        return np.minimum(
            np.bincount(self._stop_junction, open_stops, size),
            np.bincount(start_junction, open_starts, size),
        )

    def _allocate(
        self, weight: Array, junction: Array, matched: Array
    ) -> tuple[Array, Array, Array]:
        """Share out each junction's matched weight among its rows, filling each row in turn.

        Return every row's share, the cumulative share before each row that has one, and those
        rows.
        """
        intervals = self._intervals
        rows = np.flatnonzero((weight > 0) & (matched[junction] > 0))
        rows = rows[np.lexsort((intervals.start[rows], intervals.stop[rows], junction[rows]))]
        before = np.cumsum(weight[rows]) - weight[rows]
        runs = run_starts(junction[rows])
        before -= np.repeat(before[runs], np.diff(runs, append=len(rows)))
        allocated = np.zeros(len(weight))
        allocated[rows] = np.clip(matched[junction[rows]] - before, 0, weight[rows])
        rows = rows[allocated[rows] > 0]
        return allocated, np.cumsum(allocated[rows]) - allocated[rows], rows
