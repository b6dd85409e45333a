"""The conversion of recorded times, which are rounded and tied, to times at risk.

A recorded event time is the end of a window in which the event happened: one unit of the
resolution or, for a tie among exact times, a narrow interval. The event is at risk up to about
the middle of its window. As in a Cox risk set, a window belongs to the rows that are at risk at
its end, so entry and censoring times inside it move back to its start.
"""

from dataclasses import dataclass, field

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.resolution import Lattice, find_lattice
from lpsfrailty._numerics import Array, concat, diff, tally

_EXACT_TIE_WIDTH = 1e-3
"""The width of a tie's window among exact times, as a share of the median event time."""
_RELATIVE_TOLERANCE = 1e-9
"""Times that differ by less than this share of their size are the same time."""
_MIN_TIE_EVENTS = 3
"""The fewest events at one time that count as a tie."""
_MIN_TIE_SHARE = 1e-3
"""The smallest share of its risk set that counts as a tie."""
_RELATIVE_RISK_OF_FAILURES = 1.3
"""Rows that fail have about this many times the mean hazard, by their frailty and covariates."""


@dataclass(frozen=True, eq=False)
class TimeRounding:
    """The lattice of the recorded times, and a window for each tie.

    Each row of ``ties`` has a window's start, its end, and the time up to which its events are
    at risk. Any other event on a lattice is at risk up to the middle of its unit. ``coarseness``
    is the share of the risk set that fails at the same time as the average event.
    """

    lattice: Lattice = field(default_factory=Lattice)
    ties: Array = field(default_factory=lambda: np.zeros((0, 3)))
    coarseness: float = 0.0

    @classmethod
    def of(cls, rows: Rows, resolution: float | None) -> "TimeRounding":
        """Find the ties in the rows' times, and their resolution too if that is None."""
        lattice = find_lattice(rows, resolution)
        times, events = tally(lattice.ceil(rows.event_times[0]), rows.event_times[1])
        # Merge the times that differ only by round-off.
        last_of_run = (diff(concat(times, np.inf)) > _RELATIVE_TOLERANCE * times).nonzero()[0]
        times = times[last_of_run]
        events = diff(concat(0, events.cumsum()[last_of_run]))
        tied = (events >= max(_MIN_TIE_EVENTS, _MIN_TIE_SHARE * events.sum() / 10)) | (times == 0)
        if not tied.any():
            return cls(lattice)
        if lattice.resolution:
            starts = np.where(times > 0, lattice.before(times), -lattice.resolution)
        else:
            width = _EXACT_TIE_WIDTH * float(np.median(times) or rows.last_time.max())
            starts = np.maximum(times - width, np.r_[0 if times[0] else -width, times[:-1]])
        starts = starts[tied]
        ends = times[tied]
        events = events[tied]
        at_risk = cls(lattice).number_at_risk(rows, ends, slice(None))
        share_failing = events / (np.maximum(at_risk, events) + 1)
        until = starts + _share_at_risk(share_failing) * (ends - starts)
        ties = np.column_stack([starts, ends, until])
        kept = (share_failing > _MIN_TIE_SHARE) | (ends == 0)
        return cls(lattice, ties[kept], float(share_failing @ events / rows.n_events))

    @property
    def origin(self) -> float:
        """The start of time: 0, or the start of the window of any events recorded at time 0."""
        return float(self.ties[:1, 0].min(initial=0))

    def censoring_times(self, times: Array) -> Array:
        """Convert recorded times of entry or censoring to times at risk."""
        times = self.lattice.floor(times)
        if self.lattice.resolution or not len(self.ties):
            return times
        window, inside = self._next_tie(times)
        at_end = times >= window[:, 1] * (1 - _RELATIVE_TOLERANCE)
        return np.where(inside, np.where(at_end, window[:, 1], window[:, 0]), times)

    def windows(self, times: Array) -> Array:
        """Return the window of an event recorded at each of these times, as in ``ties``."""
        ends = self.lattice.ceil(times)
        starts = self.lattice.before(ends)
        windows = np.array([starts, ends, (starts + ends) / 2]).T
        if len(self.ties):
            window, inside = self._next_tie(ends)
            windows[inside] = window[inside]
        return windows

    def event_times(self, times: Array) -> Array:
        """Convert recorded event times to times at risk."""
        return self.windows(times)[:, 2] if self.lattice.resolution or len(self.ties) else times

    def times_at_risk(
        self, rows: Rows, chosen: Array | slice
    ) -> tuple[Array | None, Array, Array | None]:
        """Return the ``start``, ``stop`` and ``upper`` of the chosen rows, as times at risk."""
        recorded = rows.stop[chosen]
        event = rows.event[chosen]
        start = None if rows.start is None else rows.start[chosen]
        upper = None if rows.upper is None else rows.upper[chosen]
        if not (self.lattice.resolution or len(self.ties)):
            return start, recorded, upper
        stop = self.censoring_times(recorded)
        windows = self.windows(recorded[event])
        stop[event] = windows[:, 2]
        if start is not None:
            start = np.where(start > 0, self.censoring_times(start), self.origin)
            start[event] = np.minimum(start[event], windows[:, 0])
        if upper is not None:
            interval_censored = np.isfinite(upper)
            windows = self.windows(upper[interval_censored])
            upper = upper.copy()
            lower = np.where(recorded[interval_censored] > 0, stop[interval_censored], self.origin)
            stop[interval_censored] = np.minimum(lower, windows[:, 0])
            upper[interval_censored] = windows[:, 1]
        return start, stop, upper

    def number_at_risk(self, rows: Rows, times: Array, chosen: Array | slice) -> Array:
        """Return the weight of the chosen rows that have entered before each time, and not left."""
        times = times * (1 - _RELATIVE_TOLERANCE) - self.lattice.tolerance

        def weight_at_or_after(values: Array) -> Array:
            values, weight = tally(values[chosen], rows.weight[chosen])
            return np.append(np.cumsum(weight[::-1])[::-1], 0)[np.searchsorted(values, times)]

        not_yet_entered = (
            0
            if rows.start is None
            else weight_at_or_after(np.where(rows.start > 0, rows.start, -np.inf))
        )
        return weight_at_or_after(rows.last_time) - not_yet_entered

    def _next_tie(self, times: Array) -> tuple[Array, Array]:
        """Return the next row of ``ties`` for each time, and whether the time is in its window."""
        ends = self.ties[:, 1] * (1 + _RELATIVE_TOLERANCE)
        index = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        window = self.ties[index]
        return window, (times > window[:, 0] * (1 + _RELATIVE_TOLERANCE)) & (times <= ends[index])


def _share_at_risk(share_failing: Array) -> Array:
    """Return the mean share of a window for which its events are at risk, at a constant hazard.

    It is a half unless much of the risk set fails. With it, an unpenalised hazard in the window
    comes close to the Kaplan-Meier step, and the coefficients to those of Efron's rule for ties.
    """
    hazard = -_RELATIVE_RISK_OF_FAILURES * np.log1p(-np.maximum(share_failing, 1e-4))
    return 1 / hazard - 1 / np.expm1(hazard)
