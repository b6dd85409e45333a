"""The curves of a group of rows, and the reading of the times at which they are wanted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import shown
from lpsfrailty._formula.table import plain
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import Hazards, Values
from lpsfrailty._prediction.laws import Law, holding

KINDS = ("survival", "cumulative_hazard", "hazard", "risk", "expected_events")
GRID_POINTS = 101


def read_times(times: Any, name: str = "times") -> Array:
    """Return the user's times as sorted floats, with time spans in days."""
    return np.sort(times_as_given(times, name))


def times_as_given(times: Any, name: str) -> Array:
    """Return the user's times as floats, in their own order."""
    if times is None or np.ndim(times) > 1 or (np.ndim(times) == 1 and not len(times)):
        raise DataError(f"{name} must be a number, or a list of numbers that is not empty.")
    check_size(1, np.size(times))
    column = plain(times if np.ndim(times) else [times], name)
    values = as_numbers(column, name, column.index)
    if np.any(bad := ~np.isfinite(values) | (values < 0)):
        raise DataError(f"{name} must be finite and not negative, but has {shown(values[bad][0])}.")
    return values


def read_time(time: Any, name: str) -> float:
    """Return one time."""
    if np.ndim(time):
        raise DataError(f"{name} must be a single time.")
    return float(read_times(time, name)[0])


def check_size(rows: int, times: int) -> None:
    """Refuse a prediction that would not fit in memory."""
    if rows * times > limits.PREDICTED_VALUES:
        raise DataError(
            f"{rows:,} rows at {times:,} times are {rows * times:,} values; the limit is "
            f"{limits.PREDICTED_VALUES:,}. Give fewer rows or times, or predict in parts."
        )


@dataclass
class Curves:
    """The curves of some ``rows`` of one stratum, from a ``start`` of shape (rows or 1, 1).

    A start that was ``asked`` for is a time survived, so one of 0 is after the events at 0.
    """

    rows: Array
    hazards: Hazards
    law: Law
    start: Array
    asked: bool = False

    @property
    def _late(self) -> Array:
        basis = self.hazards.basis
        return (self.start > basis.entry) | ((self.start == 0) & (self.asked and basis.origin < 0))

    @cached_property
    def before(self) -> Values | None:
        """The hazard at U = 1 up to the start; None if the curves run from the first entry."""
        late = self._late
        if not late.any():
            return None
        value, gradient = self.hazards.cumulative(self.start)
        return Values(value * late, gradient * late[:, :, None])

    @cached_property
    def survivors(self) -> Law:
        """The law of the frailty, given survival to the start."""
        return self.law if self.before is None else self.law.after(self.before)

    def exposure(self, times: Array) -> Values:
        """Return the hazard at U = 1, integrated from the start."""
        entry = self.hazards.basis.entry
        found = self.hazards.cumulative(np.maximum(times, entry))
        if self.before is None:
            return found
        begun = (times > self.start) | ~self._late
        value = np.where(begun, np.maximum(found.value - self.before.value, 0), 0)
        return Values(value, (found.gradient - self.before.gradient) * begun[:, :, None])

    def cumulative(self, times: Array) -> Values:
        """Return minus the log of survival, given survival to the start."""
        return self.survivors.mixing.cumulative(self.exposure(times))

    def log_hazard(self, times: Array) -> Values:
        """Return the log hazard among survivors."""
        value, gradient = self._own_log_hazard(times)
        mean = self.law.mixing.log_mean(self.hazards.cumulative(times))
        return Values(
            np.where(np.isfinite(value), value + mean.value, value), gradient + mean.gradient
        )

    def band(self, times: Array, kind: str) -> Array:
        """Return the estimate and its limits, as (3, rows, times)."""
        if kind != "hazard":  # events before the start do not end a count
            law = self.law if kind == "expected_events" else self.survivors
            return law.band(self.exposure(times), kind)
        value, gradient = self.log_hazard(times)
        if self.law.own is None:
            margin = np.nan_to_num(self.law.margin(gradient))
            return np.exp([value, value - margin, value + margin])
        own = self._own_log_hazard(times)
        return holding(np.exp(value), np.exp(own.value) * self.law.own(own.gradient))

    def _own_log_hazard(self, times: Array) -> Values:
        """Return that at U = 1, which is unknown before the first entry."""
        basis, (value, gradient) = self.hazards.basis, self.hazards.log_hazard(times)
        value = np.where(
            times < basis.entry, np.nan, np.where(times < basis.origin, -np.inf, value)
        )
        return Values(value, gradient)
