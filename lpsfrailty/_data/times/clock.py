"""From recorded times to the times that the likelihood uses.

A recorded event time is the end of a window in which the event happened. As in a risk set,
the window belongs to the rows that are at risk at its end, so other times inside it move back
to its start.
"""

from dataclasses import dataclass, field

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.resolution import Lattice, find_lattice
from lpsfrailty._numerics import Array, increments, joined, tally

_NARROW = 1e-3
"""The width of a tie's window among exact times, as a share of the median event time."""
_ROUND_OFF = 1e-9
_LEAST_TIE, _SLIGHT = 3, 1e-3
"""A tie has this many events or more, and this share of its risk set."""
_RISKIER = 1.3
"""Rows that fail have about this many times the mean hazard, by their frailty and covariates."""


@dataclass(frozen=True, eq=False)
class Clock:
    """The lattice of the recorded times, and a window for each tie.

    ``ties`` has rows of a window's start, its end, and the time up to which its events are
    at risk. Any other event on a lattice is at risk up to the middle of its unit.
    ``coarseness`` is the share of the risk set that fails together with the average event.
    """

    lattice: Lattice = field(default_factory=Lattice)
    ties: Array = field(default_factory=lambda: np.zeros((0, 3)))
    coarseness: float = 0.0

    @classmethod
    def of(cls, rows: Rows, resolution: float | None) -> "Clock":
        """Read the rows' times; None finds the resolution from them."""
        lattice = find_lattice(rows, resolution)
        times, events = tally(lattice.ceil(rows.event_times[0]), rows.event_times[1])
        last = (increments(joined(times, np.inf)) > _ROUND_OFF * times).nonzero()[0]
        times, events = times[last], increments(joined(0, events.cumsum()[last]))
        tied = (events >= max(_LEAST_TIE, _SLIGHT * events.sum() / 10)) | (times == 0)
        if not tied.any():
            return cls(lattice)
        if lattice.resolution:
            starts = np.where(times > 0, lattice.before(times), -lattice.resolution)
        else:
            width = _NARROW * float(np.median(times) or rows.last_seen.max())
            starts = np.maximum(times - width, np.r_[0 if times[0] else -width, times[:-1]])
        starts, ends, events = starts[tied], times[tied], events[tied]
        at_risk = _at_risk(rows, ends * (1 - _ROUND_OFF) - lattice.slack)
        failing = events / (np.maximum(at_risk, events) + 1)
        ties = np.column_stack([starts, ends, starts + _share_at_risk(failing) * (ends - starts)])
        kept = (failing > _SLIGHT) | (ends == 0)
        return cls(lattice, ties[kept], float(failing @ events / rows.n_events))

    @property
    def origin(self) -> float:
        """Where time begins: before 0 if there are events at 0, which need a window too."""
        return float(self.ties[:1, 0].min(initial=0))

    def passed(self, times: Array) -> Array:
        """Return the time at risk of rows that are censored, or that enter, at these times."""
        times = self.lattice.floor(times)
        if self.lattice.resolution or not len(self.ties):
            return times
        window, inside = self._window(times)
        at_end = times >= window[:, 1] * (1 - _ROUND_OFF)
        return np.where(inside, np.where(at_end, window[:, 1], window[:, 0]), times)

    def windows(self, times: Array) -> Array:
        """Return rows like those of ``ties`` for events recorded at these times."""
        ends = self.lattice.ceil(times)
        starts = self.lattice.before(ends)
        found = np.array([starts, ends, (starts + ends) / 2]).T
        if len(self.ties):
            window, inside = self._window(ends)
            found[inside] = window[inside]
        return found

    def at_risk_until(self, times: Array) -> Array:
        """Return the time at risk of events recorded at these times."""
        return self.windows(times)[:, 2] if self.lattice.resolution or len(self.ties) else times

    def spans(self, rows: Rows, chosen: Array | slice) -> tuple[Array | None, Array, Array | None]:
        """Return the ``start``, ``stop`` and ``upper`` of the chosen rows, as time at risk."""
        recorded, event = rows.stop[chosen], rows.event[chosen]
        start = None if rows.start is None else rows.start[chosen]
        upper = None if rows.upper is None else rows.upper[chosen]
        if not (self.lattice.resolution or len(self.ties)):
            return start, recorded, upper
        stop, windows = self.passed(recorded), self.windows(recorded[event])
        stop[event] = windows[:, 2]
        if start is not None:
            start = np.where(start > 0, self.passed(start), self.origin)
            start[event] = np.minimum(start[event], windows[:, 0])
        if upper is not None:
            within = np.isfinite(upper)
            windows, upper = self.windows(upper[within]), upper.copy()
            lower = np.where(recorded[within] > 0, stop[within], self.origin)
            stop[within], upper[within] = np.minimum(lower, windows[:, 0]), windows[:, 1]
        return start, stop, upper

    def _window(self, times: Array) -> tuple[Array, Array]:
        """Return the next tie's row for each time, and whether the time is in its window."""
        ends = self.ties[:, 1] * (1 + _ROUND_OFF)
        index = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        window = self.ties[index]
        return window, (times > window[:, 0] * (1 + _ROUND_OFF)) & (times <= ends[index])


def _at_risk(rows: Rows, times: Array) -> Array:
    """Return the weight of the rows that have entered before each time, and not left."""

    def not_before(values: Array) -> Array:
        values, weight = tally(values, rows.weight)
        return np.append(np.cumsum(weight[::-1])[::-1], 0)[np.searchsorted(values, times)]

    late = 0 if rows.start is None else not_before(np.where(rows.start > 0, rows.start, -np.inf))
    return not_before(rows.last_seen) - late


def _share_at_risk(failing: Array) -> Array:
    """Return the mean share of a window that its events are at risk, at a constant hazard.

    It is a half unless much of the risk set fails. With it a free hazard in the window comes
    close to Kaplan-Meier's step, and to the coefficients of Efron's rule.
    """
    hazard = -_RISKIER * np.log1p(-np.maximum(failing, 1e-4))
    return 1 / hazard - 1 / np.expm1(hazard)
