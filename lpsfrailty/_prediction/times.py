"""The times at which curves are wanted: read from the user, and checked against the follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, warn
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import format_value
from lpsfrailty._formula.table import plain_column
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import Estimate

GRID_POINTS = 101
"""The number of times on a curve, unless the user gives them."""
_NEARLY_ALL = 0.95
"""Beyond this share of a unit of time, the shape of the hazard within it hardly matters."""
_SHIFT_WITHIN_UNIT = 1 / 6
"""How far the mean event time may lie from the middle of the first unit, as a share of the unit.
A Weibull hazard of shape 1/2 or 2 moves it this far."""


def read_times(times: Any, name: str = "times") -> Array:
    """Return the user's times as sorted floats, with time spans in days."""
    return np.sort(times_as_given(times, name))


def read_optional_times(times: Any) -> Array | None:
    """Return the user's times as sorted floats, or None if they were left to the default."""
    return None if times is None else read_times(times)


def times_as_given(times: Any, name: str) -> Array:
    """Return the user's times as floats, in their own order."""
    if times is None or np.ndim(times) > 1 or (np.ndim(times) == 1 and not len(times)):
        raise DataError(f"{name} must be a number, or a list of numbers that is not empty.")
    check_size(1, np.size(times))
    column = plain_column(times if np.ndim(times) else [times], name)
    values = as_numbers(column, name, column.index)
    if np.any(bad := ~np.isfinite(values) | (values < 0)):
        raise DataError(
            f"{name} must be finite and not negative, but has {format_value(values[bad][0])}."
        )
    return values


def read_time(time: Any, name: str) -> float:
    """Return one time."""
    if np.ndim(time):
        raise DataError(f"{name} must be a single time.")
    return float(read_times(time, name)[0])


def read_row_starts(start: Any, labels: pd.Index, complete: Array) -> Array:
    """Return the start of each complete row, matching a Series by its labels."""
    if isinstance(start, pd.Series) and not start.index.equals(labels):
        if not (start.index.is_unique and labels.isin(start.index).all()):
            raise DataError(
                "The index of start does not match that of the rows. To match by position, "
                "pass start.to_numpy()."
            )
        start = start.reindex(labels)
    if np.shape(start) != (len(labels),):
        raise DataError(
            f"start must be a single time, or one for each of the {len(labels):,} rows."
        )
    kept = pd.Series(start)[complete]
    return times_as_given(kept, "start") if len(kept) else np.zeros(0)


def check_size(n_rows: int, n_times: int) -> None:
    """Refuse a prediction that would not fit in memory."""
    if n_rows * n_times > limits.PREDICTED_VALUES:
        raise DataError(
            f"{n_rows:,} rows at {n_times:,} times are {n_rows * n_times:,} values; the limit is "
            f"{limits.PREDICTED_VALUES:,}. Give fewer rows or times, or predict in parts."
        )


class StratumFollowUp(Protocol):
    """The span of time over which a stratum's baseline was estimated."""

    @property
    def entry(self) -> float:
        """The first time at which anyone is at risk."""

    @property
    def end(self) -> float:
        """The last time at which anyone is at risk."""

    def grid(self, start: float, count: int) -> Array:
        """Return ``count`` times from ``start`` to the end."""


@dataclass(frozen=True)
class TimeRange:
    """Where curves start, and how far they may run.

    Attributes
    ----------
    follow_up, strata
        The follow-up of each stratum, and the strata's labels if there are any.
    extrapolate : bool
        Whether times may be past the follow-up.
    carried_forward : str
        What extrapolation carries forward, for messages.
    start : float, optional
        The start of all curves. By default each runs from the first entry in its stratum.
    row_starts, row_strata : Array, optional
        A start for each row, in place of ``start``, and the strata of those rows.
    start_given : bool
        Whether the user chose the start. It is then a time survived, so that a start of 0 comes
        after any events at time 0.
    first_unit : float
        The end of the first unit of coarsely rounded times, within which curves are not known.
    first_unit_risk : float
        The share of the fitted rows at risk in that unit that have their event in it.
    """

    follow_up: Sequence[StratumFollowUp]
    strata: pd.Index | None
    extrapolate: bool
    carried_forward: str = "hazard"
    start: float | None = None
    row_starts: Array | None = None
    row_strata: Array | None = None
    start_given: bool = False
    first_unit: float = 0.0
    first_unit_risk: float = 0.0

    def starting_at(self, start: Any) -> "TimeRange":
        """Return the range with the user's one start for all curves; None keeps the default."""
        if start is None:
            return self
        time = read_time(start, "start")
        self.warn_of_first_unit(np.array(time))
        return replace(self, start=time, start_given=True)

    def starting_by_row(self, starts: Array, strata: Array) -> "TimeRange":
        """Return the range with the user's start for each row."""
        self.warn_of_first_unit(starts)
        return replace(self, row_starts=starts, row_strata=strata, start_given=True)

    def start_bounds(self, stratum: int) -> tuple[float, float]:
        """Return the earliest and latest start in a stratum, refusing any outside its follow-up."""
        entry, end = self.follow_up[stratum].entry, self.follow_up[stratum].end
        starts = np.array([] if self.start is None else [self.start])
        if self.row_starts is not None:
            starts = self.row_starts[self.row_strata == stratum]
        if not len(starts):
            return entry, entry
        outside = (starts < entry) | ((starts >= end) & (not self.extrapolate))
        if outside.any():
            raise DataError(
                f"start={starts[outside][0]:g} lies outside the follow-up"
                f"{self.in_stratum(stratum)}, which runs from {entry:g} to {end:g}."
            )
        return float(starts.min()), float(starts.max())

    def starts_of(self, rows: Array, stratum: int) -> Array:
        """Return the starts of some rows of a stratum, as (rows, 1), or as (1, 1) if shared."""
        if self.row_starts is not None:
            return self.row_starts[rows, None]
        return np.full((1, 1), self.start_bounds(stratum)[0])

    def attrs(self, strata: Array) -> dict[str, float]:
        """Return the ``attrs`` of a table of curves: their start, if they share one."""
        starts = {start for k in np.unique(strata) for start in self.start_bounds(k)}
        return {"start": starts.pop()} if len(starts) == 1 else {}

    def check_end(self, stratum: int, time: float, what: str = "Time") -> None:
        """Refuse a time past a stratum's follow-up."""
        end = self.follow_up[stratum].end
        if time > end * (1 + 1e-12) and not self.extrapolate:
            raise DataError(
                f"{what} {time:g} is past the end of follow-up{self.in_stratum(stratum)}, "
                f"{end:g}. Pass extrapolate=True to carry the last {self.carried_forward} forward."
            )

    def times(self, stratum: int, times: Array | None) -> Array:
        """Check sorted times against a stratum's follow-up; None gives a grid across it."""
        start = self.start_bounds(stratum)[0]
        if times is None:
            if start >= self.follow_up[stratum].end and start > self.follow_up[stratum].entry:
                raise DataError(f"start={start:g} is past the follow-up, so times must be given.")
            return self.follow_up[stratum].grid(start, GRID_POINTS)
        self.check_end(stratum, times[-1])
        by_default = self.start is None and self.row_starts is None
        if by_default and np.any((times > 0) & (times < start)):
            warn(
                f"Nobody{self.in_stratum(stratum)} is at risk before time {start:g}, so the curves "
                "are conditional on survival to then. Pass start= to choose a later time."
            )
        self.warn_of_first_unit(times)
        return times

    def warn_of_first_unit(self, times: Array) -> None:
        """Warn if a curve at these times rests on the hazard's shape within the first unit."""
        if np.any((times > 0) & (times < self.first_unit * _NEARLY_ALL)):
            warn(
                f"The times are rounded, so before time {self.first_unit:g} the hazard is taken as "
                "constant. If it is not, the curves there are wrong and their limits are too "
                "narrow. Ask for later times, or fit the events as intervals with type='interval2'."
            )

    def warn_of_first_area(self, areas: Estimate, alpha: float) -> None:
        """Warn if the area within the first unit could be out by over a standard error.

        A curve is known at the end of that unit, but its area keeps the error at every horizon.
        """
        starts = (self.start or 0.0) if self.row_starts is None else self.row_starts
        if not self.first_unit or np.all(starts >= self.first_unit * _NEARLY_ALL):
            return
        _, lower, upper = areas.band(alpha)
        error = _SHIFT_WITHIN_UNIT * self.first_unit * self.first_unit_risk
        if np.any((upper > lower) & ((upper - lower) / (2 * normal_quantile(alpha)) < error)):
            warn(
                f"The times are rounded, so before time {self.first_unit:g} the hazard is taken as "
                f"constant. If it is not, a restricted mean can be wrong by about {error:.2g}, "
                "which its limits do not allow for. Fit the events as intervals with "
                "type='interval2'."
            )

    def common_to(self, strata: Array, times: Array | None) -> tuple["TimeRange", Array]:
        """Return a range with one start for all these strata, and times that all of them cover."""
        strata = np.unique(strata)
        latest = strata[np.argmax([self.follow_up[k].entry for k in strata])]
        shortest = strata[np.argmin([self.follow_up[k].end for k in strata])]
        if times is not None:
            self.times(latest, times)
        common = replace(self, start=self.start_bounds(latest)[0])
        return common, common.times(shortest, times)

    def in_stratum(self, stratum: int) -> str:
        """Name a stratum within a message."""
        return "" if self.strata is None else f" in stratum {format_value(self.strata[stratum])}"
