"""Where the events lie: their bulk, and the cells of time in which to check a baseline."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._numerics import Array, distinct, joined, run_starts, tally

_MOST_CELLS, _EVENTS_PER_CELL = 50, 10
_NEIGHBOURS, _LONG_GAP = 10, 5.0
_HEAVY_TIE = 4


@dataclass(frozen=True, eq=False)
class Events:
    """The distinct event times of rows that are followed from ``entry`` to ``end``.

    Each has ``counts`` events, after ``starts`` and by ``times``. Those at time 0 are left out.
    """

    entry: float
    end: float
    starts: Array
    times: Array
    counts: Array

    @classmethod
    def of(cls, rows: Rows, chosen: Array | slice, clock: Clock) -> "Events":
        """Gather the events of the chosen rows."""
        failed, seen = rows.failed[chosen], rows.last_seen[chosen]
        whole = len(seen) == len(rows) and rows.upper is None
        times, counts = (
            rows.event_times if whole else tally(seen[failed], rows.weight[chosen][failed])
        )
        entry = 0.0
        if rows.start is not None:
            entry = float(clock.passed(rows.start[chosen].min(keepdims=True))[0])
        starts = times
        if clock.lattice.resolution or len(clock.ties):
            starts, times, _ = clock.windows(times).T
            first = run_starts(times)
            starts, times, counts = starts[first], times[first], np.add.reduceat(counts, first)
            entry = max(float(starts.min(initial=entry)), 0.0)
        kept = times > 0
        return cls(
            entry, float(times.max(initial=seen.max())), starts[kept], times[kept], counts[kept]
        )

    @cached_property
    def _cumulative(self) -> Array:
        return self.counts.cumsum()

    @cached_property
    def total(self) -> float:
        """The number of events."""
        return float(self.counts.sum())

    def _rank(self, count: Array | float) -> Array:
        """Return the position of the time by which so many events have happened."""
        return np.minimum(self._cumulative.searchsorted(count), len(self.times) - 1)

    @property
    def early(self) -> float:
        """The time by which a fiftieth of the events have happened."""
        return float(self.times[self._rank(self.total / _MOST_CELLS)])

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The stretch of time that a few far-out events or rows cannot lengthen.

        Its limits mirror the median about the outer quantiles: the upper on the log scale, since
        times have long tails, and three times over for the lower. It ends at an event.
        """
        total = self.total
        if len(self.times) < 3:
            return self.entry, float(self.times.max(initial=0) or self.end)
        outer = min(max(min(0.02 * total, np.sqrt(total) / 2), 1.5), total / 4)
        low, middle, high = self._rank(np.array([outer, total / 2, total - outer]))
        low, middle, high = self.starts[low], self.times[middle], self.times[high]
        first = max(self.entry, low - max(3 * (middle - low), high - low))
        first = first if first < low else self.entry
        reach = first + (high - first) * max((high - first) / (middle - first), 1 + 20 / total)
        return float(first), float(self.times[self.times <= reach * (1 + 1e-9)][-1])

    def cells(self) -> Array:
        """Return rows of a cell's start, its end, and the log of how many it was picked from.

        There are cells with equal shares of the events, the longest quiet stretches and the
        heaviest ties. The last two are picked for being extreme, which their test allows for.
        """
        if not len(self.times):
            return np.zeros((0, 3))
        count = int(min(max(self.total // _EVENTS_PER_CELL, 1), _MOST_CELLS))
        cuts = self.times[self._rank(self.total * np.arange(1, count + 1) / count)]
        cuts = distinct(joined(self.entry, cuts))
        tied = _largest(self.counts * (self.starts < self.times), _HEAVY_TIE)
        before, after = self._quiet()
        starts = joined(cuts[:-1], self.starts[tied], before)
        choice = np.zeros(len(starts))
        choice[len(cuts) - 1 :] = math.log(len(self.times) / (len(cuts) - 1))
        return np.array([starts, joined(cuts[1:], self.times[tied], after), choice]).T

    def _quiet(self) -> tuple[Array, Array]:
        """Return the gaps that would hold the most events, at the pace of those around them."""
        before, after = joined(self.entry, self.times), joined(self.starts, self.end)
        gaps, count = np.maximum(after - before, 0), len(self.times)
        counts, pad = joined(0, self._cumulative), min(_NEIGHBOURS, count)

        def around(values: Array, ends: Array) -> Array:
            padded = joined(values[:1].repeat(pad), values, ends[-1:].repeat(pad))
            return padded[2 * pad :] - padded[: count + 1]

        rest = np.maximum(around(before, after) - gaps, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = gaps * around(counts, counts) / rest
        chosen = _largest(sizes, max(_LONG_GAP, math.log(count)))
        return before[chosen], after[chosen]


def _largest(sizes: Array, least: float) -> Array:
    """Return the positions of the largest sizes, the earlier of equals first."""
    chosen = (sizes >= least * (1 - 1e-9)).nonzero()[0]
    if len(chosen) > 1:
        chosen = chosen[np.argsort(-np.round(np.log(sizes[chosen]), 6), kind="stable")]
    return chosen[:_MOST_CELLS]
