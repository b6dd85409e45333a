"""The detection of the unit, such as a day or a month, to which times were rounded.

Rounded times lie on a lattice: the multiples of a resolution, plus an offset. Two searches are
made. One tries common divisors of the gaps between event times, for a lattice that holds nearly
every event exactly. The other fits a lattice to the heavy ties by least squares, and is
preferred if it is clearly coarser.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, chunks, concat, diff, distinct, tally

_ROUND_OFF_OF_MEDIAN = 2e-5
"""Round-off, even in single precision, is below this share of the median time."""
_ROUND_OFF_OF_UNIT = 1e-3
"""Round-off is also below this share of the resolution."""
_MAX_SHARE_OFF_LATTICE = 0.02
"""The share of the events that may lie between the multiples of a resolution."""
_ENOUGH_EVENTS = 10
"""With fewer events than this, the other recorded times are used too."""
_HEAVY_TIE = 4
"""The fewest events in a heavy tie."""
_MAX_TIE_DISTANCE = 0.07
"""How far a heavy tie may be from the lattice, as a share of the resolution."""
_TOLERANCE_FACTOR = 1.5
"""How far other times may be from it, as a multiple of the distance of the farthest tie."""
_DIVISORS = np.arange(1, 101)


class Lattice(NamedTuple):
    """The times ``offset + k * resolution`` for whole k; a resolution of 0 means exact times.

    A time within ``tolerance`` of a point of the lattice counts as that point.
    """

    resolution: float = 0.0
    offset: float = 0.0
    tolerance: float = 0.0

    def floor(self, times: Array) -> Array:
        """Move times back onto the lattice, but not before 0."""
        return self._round(times, np.floor, self.tolerance)

    def ceil(self, times: Array) -> Array:
        """Move times forward onto the lattice, except for 0."""
        return self._round(times, np.ceil, -self.tolerance)

    def before(self, points: Array) -> Array:
        """Return the point of the lattice that precedes each of these, or 0."""
        return self.floor(points - self.resolution / 2)

    def contains(self, times: Array) -> Array:
        """Flag the times that are on the lattice."""
        return self.floor(times) == self.ceil(times)

    def _round(self, times: Array, rounding: np.ufunc, shift: float) -> Array:
        if not self.resolution:
            return times
        multiples = rounding((times + (shift - self.offset)) / self.resolution)
        points = self.offset + self.resolution * multiples
        return np.where(times > self.tolerance, np.maximum(points, 0), 0)


def find_lattice(rows: Rows, resolution: float | None) -> Lattice:
    """Return the coarsest lattice that holds the events, or the one of a given ``resolution``."""
    if resolution == 0 or not rows.event.any():
        return Lattice()
    times, weight = _informative_times(rows)
    if not len(times):
        return Lattice(resolution or 0.0)
    total = float(weight.sum())
    median = float(times[weight.cumsum().searchsorted(total / 2)])
    of_range = _ROUND_OFF_OF_UNIT * float(times[-1] - times[0])
    round_off = min(_ROUND_OFF_OF_MEDIAN * median, max(of_range, 1e-9 * median))
    allowed_off = max(_MAX_SHARE_OFF_LATTICE * total, total >= _ENOUGH_EVENTS)
    if resolution:
        through_zero = Lattice(resolution, 0.0, min(round_off, _ROUND_OFF_OF_UNIT * resolution))
        return _exact_lattice(times, weight, round_off, allowed_off, [resolution]) or through_zero
    merged_times, merged_weight = _merge_close_times(times, weight, round_off)
    common = _is_common(merged_weight, allowed_off)
    units = _candidate_units(merged_times[common], round_off)
    exact = _exact_lattice(times, weight, round_off, allowed_off, units) or Lattice()
    approximate = _lattice_through_ties(merged_times, merged_weight, common, round_off)
    return approximate if approximate and approximate.resolution > 1.5 * exact.resolution else exact


def _exact_lattice(
    times: Array, weight: Array, round_off: float, allowed_off: float, units: list[float]
) -> Lattice | None:
    """Return the first lattice of these units that misses a weight of ``allowed_off`` at most."""
    for unit in units:
        for offset in (0.0, float(times[weight.argmax()]) % unit):
            lattice = Lattice(unit, offset, min(round_off, _ROUND_OFF_OF_UNIT * unit))
            weight_off = (
                weight[chunk][~lattice.contains(times[chunk])].sum()
                for chunk in chunks(len(times), 1 << 16)
            )
            if all(total <= allowed_off for total in accumulate(weight_off)):
                return lattice
    return None


def _lattice_through_ties(
    times: Array, weight: Array, common: Array, round_off: float
) -> Lattice | None:
    """Return a lattice that holds every heavy tie, if those hold most of the events.

    Other events may lie between them, as when some dates are known exactly. The ties may also
    be a little off it, as whole months are when they are stored in whole days.
    """
    lightest = weight.min()
    heavy = common if lightest >= _HEAVY_TIE else common & (weight >= _HEAVY_TIE * lightest)
    ties = times[heavy]
    if len(ties) < 3 or weight[heavy].sum() <= weight.sum() / 2:
        return None
    gaps = np.diff(ties)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    for anchor, from_anchor in ((0.0, ties), (float(ties[0]), ties[1:] - ties[0])):
        multiples = np.cumsum(np.rint(np.diff(from_anchor, prepend=0) / step))
        unit = _round_number(float(multiples @ from_anchor / (multiples @ multiples)))
        # So many ties would come this close to some lattice once in a thousand times.
        max_distance = min(_MAX_TIE_DISTANCE, 1e-3 ** (1 / (len(from_anchor) - 1)) / 2) * unit
        if (distance := float(np.abs(from_anchor - multiples * unit).max())) < max_distance:
            tolerance = _TOLERANCE_FACTOR * distance + min(round_off, _ROUND_OFF_OF_UNIT * unit)
            return Lattice(unit, anchor % unit, tolerance)
    return None


def _merge_close_times(times: Array, weight: Array, round_off: float) -> tuple[Array, Array]:
    """Merge the sorted times that differ only by round-off, and sum their weights."""
    first = concat(True, diff(times) > 2 * round_off).nonzero()[0]
    return times[first], np.add.reduceat(weight, first)


def _is_common(weight: Array, allowed_off: float) -> Array:
    """Flag all times but the rarest, whose weights sum to ``allowed_off`` at most."""
    ordered = np.sort(weight)
    return weight >= ordered[ordered.cumsum().searchsorted(allowed_off, side="right")]


def _round_number(unit: float) -> float:
    """Round a unit to four significant digits if that changes it only by round-off."""
    rounded = float(f"{unit:.4g}")
    return rounded if abs(rounded - unit) < 3e-7 * unit else unit


def _informative_times(rows: Rows) -> tuple[Array, Array]:
    """Return the distinct positive times that show the resolution, with their weights.

    Censoring may be recorded more finely than events are, so it counts only where events are few
    or interval-censored. A stop that is another row's start does not count, so that splitting a
    row changes nothing.
    """
    times, weight = rows.event_times
    if rows.upper is not None or weight.sum() < _ENOUGH_EVENTS:
        other = rows.upper if rows.start is None else rows.start
        times = rows.stop
        weight = rows.weight
        if other is not None:
            # A start cancels a stop at the same time. Events are then counted once more.
            sign = 1 if rows.start is None else -1
            times = np.r_[times, other, times]
            weight = np.r_[weight, sign * weight, weight]
            weight[-len(rows) :] *= rows.event
    times, weight = tally(times, weight)
    kept = (times > 0) & (times < np.inf) & (weight > 0)
    return times[kept], weight[kept]


def _candidate_units(times: Array, round_off: float) -> list[float]:
    """Return a few units that divide most gaps between these times, the coarsest first."""
    # Two or three times always lie on some lattice, so with so few it must pass through 0.
    gaps = diff(times if len(times) > 3 else concat(0, times))
    ordered = np.sort(gaps)
    units = distinct((ordered[[0, len(gaps) // 4, len(gaps) // 2], None] / _DIVISORS).ravel())[::-1]
    units = units[units > 2 * round_off]

    def is_not_multiple(values: Array, unit: Array | float) -> Array:
        return np.abs(values - unit * np.rint(values / unit)) > 8 * _ROUND_OFF_OF_UNIT * unit

    sample = gaps[:: 1 + len(gaps) // 24]
    candidates: list[float] = []
    divides_most = is_not_multiple(sample[:, None], units).sum(axis=0) <= len(sample) / 4
    for unit in units[divides_most].tolist():
        if len(candidates) < 4 and not (candidates and unit > 0.99 * candidates[-1]):
            multiples = gaps[~is_not_multiple(gaps, unit)]
            n_units = max(np.rint(multiples / unit).sum(), 1)
            candidates.append(_round_number(float(multiples.sum() / n_units)))
    return [unit for unit in candidates if unit > 0]
