"""The distribution of the event times, from which the baseline is laid out.

It gives the range that the splines span, which is robust to outlying times, and the intervals of
time (cells) in which observed and expected events are compared after the fit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._numerics import Array, concat, distinct, run_starts, tally

_MAX_CELLS = 50
"""The most cells of each kind."""
_EVENTS_PER_CELL = 10
"""The fewest events in each of the cells that share the events equally."""
_NEIGHBOURS = 10
"""The number of event times on each side of a gap that give the local rate of events."""
_LONG_GAP = 5.0
"""A gap without events is a cell if the local rate would put at least this many in it."""
_HEAVY_TIE = 4
"""A tie is a cell if it has at least this many events."""
_FEWEST_CLUMPS, _FEWEST_HUGE_CLUMPS, _HUGE_TIE = 20, 5, 50
"""The fewest event times that count as clumps; fewer will do if the mean tie is huge."""
_CLUMPED_SHARE_OF_GAPS = 0.2
"""The share of gaps that are long if events come in clumps. Otherwise it is under 1 in 100."""
_FEWEST_FOR_SHAPE = 6
"""The fewest event times before the median from which to estimate a Weibull shape."""
_STEEPEST_SHAPE = 6.0
"""Events that seem to start more steeply than this just start late."""


class TimeCells(NamedTuple):
    """The intervals of time in which the fit of a baseline curve is checked.

    ``table`` is as ``EventTimes.cells`` returns it. ``tail_start`` is the time at which the bulk of
    the events ends. ``overdispersion`` is the variance of a cell's count over its mean.
    """

    table: Array
    tail_start: float
    overdispersion: float = 1.0


@dataclass(frozen=True, eq=False)
class EventTimes:
    """The distinct event times of rows that are followed from ``entry`` to ``end``.

    ``counts`` events happened in each window (``starts``, ``times``]. Events at time 0 are left
    out.
    """

    entry: float
    end: float
    starts: Array
    times: Array
    counts: Array

    @classmethod
    def of(cls, rows: Rows, chosen: Array | slice, clock: TimeRounding) -> "EventTimes":
        """Gather the events of the chosen rows."""
        failed = rows.failed[chosen]
        last_seen = rows.last_time[chosen]
        all_exact_rows = len(last_seen) == len(rows) and rows.upper is None
        times, counts = (
            rows.event_times
            if all_exact_rows
            else tally(last_seen[failed], rows.weight[chosen][failed])
        )
        entry = 0.0
        if rows.start is not None:
            entry = float(clock.censoring_times(rows.start[chosen].min(keepdims=True))[0])
        starts = times
        if clock.lattice.resolution or len(clock.ties):
            starts, times, _ = clock.windows(times).T
            first = run_starts(times)
            starts = starts[first]
            times = times[first]
            counts = np.add.reduceat(counts, first)
            entry = max(float(starts.min(initial=entry)), 0.0)
        kept = times > 0
        end = float(times.max(initial=last_seen.max()))
        return cls(entry, end, starts[kept], times[kept], counts[kept])

    @cached_property
    def _cumulative(self) -> Array:
        return self.counts.cumsum()

    @cached_property
    def total(self) -> float:
        """The number of events."""
        return float(self.counts.sum())

    def _position_of_event(self, count: Array | float) -> Array:
        """Return the position in ``times`` by which ``count`` events have happened."""
        return np.minimum(self._cumulative.searchsorted(count), len(self.times) - 1)

    @cached_property
    def weibull_shape(self) -> float:
        """A crude Weibull shape: the slope of the log count of events in log time.

        The slope is taken from the third event time to the median. It is 1 where the events are too
        few to tell.
        """
        median = int(self._position_of_event(self.total / 2))
        if median < _FEWEST_FOR_SHAPE:
            return 1.0
        growth = math.log(self._cumulative[median] / self._cumulative[2])
        return min(growth / math.log(self.times[median] / self.times[2]), _STEEPEST_SHAPE)

    @cached_property
    def main_range(self) -> tuple[float, float]:
        """The range of the event times without outliers, which ends at an event.

        As in a box plot, fences lie beyond a low and a high quantile. The lower fence is below
        the low quantile by three times its distance from the median, or by the distance between
        the two quantiles if that is more. The upper fence mirrors the median about the high
        quantile on the log scale, since survival times have long right tails.
        """
        total = self.total
        if len(self.times) < 3:
            return self.entry, float(self.times.max(initial=0) or self.end)
        n_in_tail = min(max(min(0.02 * total, np.sqrt(total) / 2), 1.5), total / 4)
        positions = self._position_of_event(np.array([n_in_tail, total / 2, total - n_in_tail]))
        low = self.starts[positions[0]]
        median, high = self.times[positions[1:]]
        first = max(self.entry, low - max(3 * (median - low), high - low))
        first = first if first < low else self.entry
        fence_ratio = max((high - first) / (median - first), 1 + 20 / total)
        upper_fence = first + (high - first) * fence_ratio
        return float(first), float(self.times[self.times <= upper_fence * (1 + 1e-9)][-1])

    @property
    def n_heavy_ties(self) -> int:
        """The number of times with a heavy tie. Among many at risk, a tie may have no window."""
        return int(np.count_nonzero(self.counts >= _HEAVY_TIE))

    @property
    def heavy_ties(self) -> Array:
        """The windows that hold a heavy tie, as rows of start and end."""
        heavy = (self.counts >= _HEAVY_TIE) & (self.starts < self.times)
        return np.column_stack([self.starts[heavy], self.times[heavy]])

    @property
    def is_clumped(self) -> bool:
        """Whether most event times are heavy ties, with long gaps between them.

        No smooth hazard gives such events. Rows with fine times and frequency weights do.
        """
        count = len(self.times)
        return bool(
            count >= (_FEWEST_HUGE_CLUMPS if self.total >= _HUGE_TIE * count else _FEWEST_CLUMPS)
            and self.total > _HEAVY_TIE * count / 2
            and self.n_heavy_ties > count / 2
            and np.mean(self._gaps[2] > 0) > _CLUMPED_SHARE_OF_GAPS
        )

    def cells(self) -> Array:
        """Return the cells in which to check a baseline: rows of start, end, log multiplicity.

        There are cells with equal shares of the events, then the heaviest ties, then the longest
        gaps without events. The last two kinds are picked for being extreme, so their tests
        allow for the number of candidates that each was picked from: its multiplicity.
        """
        if not len(self.times):
            return np.zeros((0, 3))
        n_equal = int(min(max(self.total // _EVENTS_PER_CELL, 1), _MAX_CELLS))
        cuts = self.times[self._position_of_event(self.total * np.arange(1, n_equal + 1) / n_equal)]
        cuts = distinct(concat(self.entry, cuts))
        tied = _largest(self.counts * (self.starts < self.times), _HEAVY_TIE)
        gap_starts, gap_ends, expected = self._gaps
        longest = _largest(expected, _LONG_GAP)
        gap_starts, gap_ends = gap_starts[longest], gap_ends[longest]
        starts = concat(cuts[:-1], self.starts[tied], gap_starts)
        log_multiplicity = np.zeros(len(starts))
        log_multiplicity[len(cuts) - 1 :] = math.log(len(self.times) / (len(cuts) - 1))
        return np.array([starts, concat(cuts[1:], self.times[tied], gap_ends), log_multiplicity]).T

    @cached_property
    def _gaps(self) -> tuple[Array, Array, Array]:
        """The starts and ends of the gaps, and the events that the local rate predicts in each.

        The last is 0 unless the gap is long.
        """
        gap_starts = concat(self.entry, self.times)
        gap_ends = concat(self.starts, self.end)
        gaps = np.maximum(gap_ends - gap_starts, 0)
        count = len(self.times)
        cumulative = concat(0, self._cumulative)
        pad = min(_NEIGHBOURS, count)

        def across_neighbours(values: Array, ends: Array) -> Array:
            padded = concat(values[:1].repeat(pad), values, ends[-1:].repeat(pad))
            return padded[2 * pad :] - padded[: count + 1]

        time_around = np.maximum(across_neighbours(gap_starts, gap_ends) - gaps, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = gaps * across_neighbours(cumulative, cumulative) / time_around
        is_long = expected >= max(_LONG_GAP, math.log(count)) * (1 - 1e-9)
        return gap_starts, gap_ends, np.where(is_long, expected, 0)


def _largest(sizes: Array, minimum: float) -> Array:
    """Return the positions of the largest sizes that reach ``minimum``, largest first."""
    chosen = (sizes >= minimum * (1 - 1e-9)).nonzero()[0]
    if len(chosen) > 1:
        chosen = chosen[np.argsort(-np.round(np.log(sizes[chosen]), 6), kind="stable")]
    return chosen[:_MAX_CELLS]
