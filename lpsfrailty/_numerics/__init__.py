"""Array types and the few numerical helpers that every layer shares."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lpsfrailty._errors import check_number, warn
from lpsfrailty._progress import tick

Array: TypeAlias = NDArray[Any]

LIMITS = ["estimate", "lower", "upper"]
"""The columns of an estimate with its interval."""
CACHED_VALUES = 1 << 15
"""The size of a temporary array that stays in the processor's cache."""
TIE_TOLERANCE = 1e-11
"""Times that differ by less than this share of their size always count as tied."""


def exp(values: Any) -> Any:
    """Exponentiate, letting the limits of an infinite estimate reach 0 or infinity."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def normal_quantile(alpha: float) -> float:
    """Return the multiple of a standard error that gives a 1 - alpha interval."""
    if (alpha := check_number("alpha", alpha, 0, 1)) > 0.5:
        warn(
            f"alpha={alpha:g} gives {100 * (1 - alpha):.3g}% intervals, since alpha is one minus "
            f"the level. For {100 * alpha:.3g}% intervals, pass alpha={1 - alpha:.3g}."
        )
    return float(-special.ndtri(alpha / 2))


def chunks(total: int, size: int) -> Iterator[slice]:
    """Cover ``range(total)`` with slices of at most ``size``, each a step of any progress bar."""
    size = max(size, 1)
    for first in range(0, total, size):
        tick()
        yield slice(first, min(first + size, total))


def concat(*parts: Any) -> Array:
    """Join numbers and arrays into a vector, at a fraction of the cost of ``np.r_``."""
    return np.concatenate(parts, axis=None)


def diff(values: Array) -> Array:
    """Return the successive differences of a vector, at a fraction of the cost of ``np.diff``."""
    return values[1:] - values[:-1]


def distinct(values: Array) -> Array:
    """Return the sorted distinct values of a vector without NaN."""
    ordered = np.sort(values)
    return ordered[run_starts(ordered)]


def run_starts(values: Array) -> Array:
    """Return the position at which each run of equal values starts."""
    changed = np.empty(len(values), dtype=bool)
    changed[:1] = True
    changed[1:] = values[1:] != values[:-1]
    return changed.nonzero()[0]


def groups_of(codes: Array) -> Iterator[tuple[int, Array | slice]]:
    """Yield each group code that occurs, with the positions at which it occurs."""
    if len(codes) and codes.min() == codes.max():
        yield int(codes[0]), slice(None)
    elif len(codes):
        order = np.argsort(codes, kind="stable")
        for part in np.split(order, run_starts(codes[order])[1:]):
            tick()
            yield int(codes[part[0]]), part


def tally(values: Array, weight: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values, and the summed weight of each."""
    is_sorted = (values[1:] >= values[:-1]).all()
    if not is_sorted and weight.min() == weight.max():  # np.sort is far quicker than np.argsort
        values = np.sort(values)
    elif not is_sorted:
        order = np.argsort(values)
        values, weight = values[order], weight[order]
    first = run_starts(values)
    if len(first) == len(values):
        return values, weight
    return values[first], np.add.reduceat(weight, first)


def solve_increasing(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float = 1e-12,
) -> Array:
    """Find the roots of many increasing functions at once, by bracketed Newton steps.

    ``function`` maps an array of points to their values and slopes. A step that leaves
    its bracket, or fails to halve, is replaced by bisection.
    """
    point = start
    last_step = np.abs(high - low)
    for _ in range(200):
        tick()
        value, slope = function(point)
        low = np.where(value < 0, point, low)
        high = np.where(value < 0, high, point)
        with np.errstate(all="ignore"):
            newton = point - value / slope
        accepted = (newton >= low) & (newton <= high) & (np.abs(newton - point) <= last_step / 2)
        next_point = np.where(accepted, newton, (low + high) / 2)
        next_point = np.where(last_step <= tolerance, point, next_point)
        last_step = np.abs(next_point - point)
        point = next_point
        if np.all(last_step <= tolerance):
            break
    return point
