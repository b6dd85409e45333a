"""The unit to which times were recorded."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, chunks, distinct, increments, joined, tally

_ROUND_OFF, _OF_A_UNIT = 2e-5, 1e-3
"""Round-off, float32's included, is below both these shares: of the median time, and of a unit."""
_STRAYS = 0.02
"""The share of the events that may lie between the multiples of a resolution."""
_ENOUGH_EVENTS, _HEAVY = 10, 4
_ROUNDED, _SLACK = 0.07, 1.5
"""How far off a lattice its ties may be, in units; and other times, against the worst tie."""
_DIVISORS = np.arange(1, 101)


class Lattice(NamedTuple):
    """The times ``offset + k * resolution``; a time within ``slack`` of one is that one."""

    resolution: float = 0.0
    offset: float = 0.0
    slack: float = 0.0

    def floor(self, times: Array) -> Array:
        """Move times back onto the lattice, but not before 0."""
        return self._onto(times, np.floor, self.slack)

    def ceil(self, times: Array) -> Array:
        """Move times forward onto the lattice, except for 0."""
        return self._onto(times, np.ceil, -self.slack)

    def before(self, points: Array) -> Array:
        """Return the point of the lattice that precedes each of these, or 0."""
        return self.floor(points - self.resolution / 2)

    def holds(self, times: Array) -> Array:
        """Flag the times that are on the lattice."""
        return self.floor(times) == self.ceil(times)

    def _onto(self, times: Array, rounding: np.ufunc, slack: float) -> Array:
        if not self.resolution:
            return times
        points = self.offset + self.resolution * rounding(
            (times + (slack - self.offset)) / self.resolution
        )
        return np.where(times > self.slack, np.maximum(points, 0), 0)


def find_lattice(rows: Rows, resolution: float | None) -> Lattice:
    """Return the coarsest lattice that holds the events, or the one of a given ``resolution``."""
    if resolution == 0 or not rows.event.any():
        return Lattice()
    times, weight = _evidence(rows)
    if not len(times):
        return Lattice(resolution or 0.0)
    total = float(weight.sum())
    median = float(times[weight.cumsum().searchsorted(total / 2)])
    noise = min(_ROUND_OFF * median, max(_OF_A_UNIT * float(times[-1] - times[0]), 1e-9 * median))
    allowed = max(_STRAYS * total, total >= _ENOUGH_EVENTS)
    if resolution:
        plain = Lattice(resolution, 0.0, min(noise, _OF_A_UNIT * resolution))
        return _holding(times, weight, noise, allowed, [resolution]) or plain
    apart, held = _merged(times, weight, noise)
    usual = _usual(held, allowed)
    units = _candidates(apart[usual], noise)
    exact = _holding(times, weight, noise, allowed, units) or Lattice()
    rough = _through_ties(apart, held, usual, noise)
    return rough if rough and rough.resolution > 1.5 * exact.resolution else exact


def _holding(
    times: Array, weight: Array, noise: float, allowed: float, units: list[float]
) -> Lattice | None:
    """Return the first lattice of these units that holds all the times but the strays allowed."""
    for unit in units:
        for offset in (0.0, float(times[weight.argmax()]) % unit):
            lattice = Lattice(unit, offset, min(noise, _OF_A_UNIT * unit))
            strays = (
                weight[p][~lattice.holds(times[p])].sum() for p in chunks(len(times), 1 << 16)
            )
            if all(total <= allowed for total in accumulate(strays)):
                return lattice
    return None


def _through_ties(times: Array, weight: Array, usual: Array, noise: float) -> Lattice | None:
    """Return a lattice that holds every heavy tie, if those hold most of the events.

    Other events may lie between them, as when some dates are known exactly. The ties may also
    be a little off it, as whole months are when they are stored in whole days.
    """
    lightest = weight.min()
    heavy = usual if lightest >= _HEAVY else usual & (weight >= _HEAVY * lightest)
    ties = times[heavy]
    if len(ties) < 3 or weight[heavy].sum() <= weight.sum() / 2:
        return None
    gaps = np.diff(ties)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    for anchor, others in ((0.0, ties), (float(ties[0]), ties[1:] - ties[0])):
        steps = np.cumsum(np.rint(np.diff(others, prepend=0) / step))
        unit = _plain(float(steps @ others / (steps @ steps)))
        # So many ties would come this close to some lattice once in a thousand times.
        closest = min(_ROUNDED, 1e-3 ** (1 / (len(others) - 1)) / 2) * unit
        if (miss := float(np.abs(others - steps * unit).max())) < closest:
            return Lattice(unit, anchor % unit, _SLACK * miss + min(noise, _OF_A_UNIT * unit))
    return None


def _merged(times: Array, weight: Array, noise: float) -> tuple[Array, Array]:
    first = joined(True, increments(times) > 2 * noise).nonzero()[0]
    return times[first], np.add.reduceat(weight, first)


def _usual(weight: Array, allowed: float) -> Array:
    """Flag all but the lightest times, which together hold no more than the strays ``allowed``."""
    sizes = np.sort(weight)
    return weight >= sizes[sizes.cumsum().searchsorted(allowed, side="right")]


def _plain(unit: float) -> float:
    """Prefer a round number that differs only by round-off."""
    plain = float(f"{unit:.4g}")
    return plain if abs(plain - unit) < 3e-7 * unit else unit


def _evidence(rows: Rows) -> tuple[Array, Array]:
    """Return the distinct positive times that speak of the resolution, with their weights.

    Censoring may be recorded more finely than events are, so it counts only where these are
    few. An end of a row that is the start of another does not count: splitting changes nothing.
    """
    times, weight = rows.event_times
    if rows.upper is not None or weight.sum() < _ENOUGH_EVENTS:
        other = rows.upper if rows.start is None else rows.start
        times, weight = rows.stop, rows.weight
        if other is not None:
            sign = 1 if rows.start is None else -1
            times, weight = np.r_[times, other, times], np.r_[weight, sign * weight, weight]
            weight[-len(rows) :] *= rows.event
    times, weight = tally(times, weight)
    kept = (times > 0) & (times < np.inf) & (weight > 0)
    return times[kept], weight[kept]


def _candidates(times: Array, noise: float) -> list[float]:
    """Return a few units that divide most gaps between the usual times, the coarsest first."""
    # Two or three times always lie on some lattice, so with so few it must pass through 0.
    gaps = increments(times if len(times) > 3 else joined(0, times))
    ordered = np.sort(gaps)
    units = distinct((ordered[[0, len(gaps) // 4, len(gaps) // 2], None] / _DIVISORS).ravel())[::-1]
    units = units[units > 2 * noise]

    def misses(values: Array, unit: Array | float) -> Array:
        return np.abs(values - unit * np.rint(values / unit)) > 8 * _OF_A_UNIT * unit

    sample = gaps[:: 1 + len(gaps) // 24]
    found: list[float] = []
    for unit in units[misses(sample[:, None], units).sum(axis=0) <= len(sample) / 4].tolist():
        if len(found) < 4 and not (found and unit > 0.99 * found[-1]):
            whole = gaps[~misses(gaps, unit)]
            found.append(_plain(float(whole.sum() / max(np.rint(whole / unit).sum(), 1))))
    return [unit for unit in found if unit > 0]
