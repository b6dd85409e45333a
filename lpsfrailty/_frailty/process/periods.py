"""The periods within which the likelihood holds each cluster's frailty constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._numerics import Array, concat


def time_span(rows: Rows) -> tuple[float, float]:
    """Return the first entry and the last event; the end of follow-up, if those are the same."""
    first = 0.0 if rows.start is None else float(rows.start.min())
    last = float(rows.event_times[0][-1])
    return first, last if last > first else float(rows.stop.max())


@dataclass(frozen=True, eq=False)
class Periods:
    """Consecutive periods between ``edges``. The first and the last also take any time beyond."""

    edges: Array

    @classmethod
    def of(cls, rows: Rows, clock: TimeRounding, count: int) -> "Periods":
        """Return up to ``count`` periods, halfway between equal lengths and equal shares of events.

        They depend on neither the unit of time nor how rows are split. None is shorter than the
        unit to which times are rounded, or ties would pass for bursts of frailty.
        """
        first, last = time_span(rows)
        times, weight = rows.event_times
        inside = (times > first) & (times < last)
        share = concat(0, (weight.cumsum() - weight / 2)[inside] / weight.sum(), 1)
        times = concat(first, times[inside], last)
        position = (share + (times - first) / (last - first)) / 2
        # The small factor keeps a cut from falling on an event, or on a rounded time, by symmetry.
        cuts = np.interp(np.arange(1, count) / count, position, times) * (1 + 1e-7)
        cuts = np.unique(clock.censoring_times(cuts))
        margin = 1e-6 * (last - first)
        return cls(concat(first, cuts[(cuts > first + margin) & (cuts < last - margin)], last))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def middles(self) -> Array:
        """The times at which the process is taken."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @cached_property
    def bounds(self) -> Array:
        """The edges, but for infinite first and last ones."""
        return concat(-np.inf, self.edges[1:-1], np.inf)

    @property
    def typical_length(self) -> float:
        """The median length of a period."""
        return float(np.median(np.diff(self.edges)))

    def holding(self, times: Array) -> Array:
        """Return the period of each time; a period includes its end."""
        return self.edges[1:-1].searchsorted(times)

    def crossed(self, start: Array | None, stop: Array) -> tuple[Array, Array]:
        """Return the first period of each time at risk, and its number of periods."""
        last = self.holding(stop)
        first = np.zeros_like(last)
        if start is not None:
            first = np.minimum(self.edges[1:-1].searchsorted(start, "right"), last)
        return first, last - first + 1

    def extended_to(self, time: float) -> "Periods":
        """Return these periods and, up to a later time, further ones that grow in length."""
        end, length = self.edges[-1], (self.edges[-1] - self.edges[0]) / max(len(self), 16)
        if not time > end:
            return self
        growth = 1.05
        count = int(np.log1p((time - end) / length * (growth - 1)) / np.log(growth)) + 1
        return Periods(concat(self.edges, end + length * (growth ** np.arange(count)).cumsum()))
