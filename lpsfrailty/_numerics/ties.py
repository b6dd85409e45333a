"""Near ties: times that differ only by round-off, which rank-based methods must treat as equal.

Three days, computed as a difference of decimal years, come out differently for different dates.
As with ``timefix`` in R's survival package, neighbouring times are tied if they differ by at most
1.5e-8 of the mean distinct time, and the earliest stands for them all.

Two things differ from R. It also ties any times within 1.5e-8, which makes a fit depend on the
unit of time. And here the tolerance is kept between 1e-11 and 1e-6 of the times themselves, so
that a few huge times cannot tie all the small ones.
"""

import numpy as np

from lpsfrailty._numerics import TIE_TOLERANCE, Array, distinct

_SHARE_OF_MEAN = float(np.sqrt(np.finfo(float).eps))
_LARGEST_SHARE_OF_TIME = 1e-6
_NEARLY_ZERO = 1e-4
"""A time below this share of the median counts as that large, so that it can be tied with 0."""


def _starts_new_time(ordered: Array) -> Array:
    """Flag the sorted distinct times that are not tied with the time before."""
    is_new = np.ones(len(ordered), dtype=bool)
    positive = ordered[np.searchsorted(ordered, 0, "right") : np.searchsorted(ordered, np.inf)]
    if len(positive):
        finite = np.isfinite(ordered)
        mean = np.mean(np.abs(ordered[finite]))
        size = np.maximum(ordered[1:], _NEARLY_ZERO * positive[len(positive) // 2])
        tolerance = np.clip(
            _SHARE_OF_MEAN * mean, TIE_TOLERANCE * size, _LARGEST_SHARE_OF_TIME * size
        )
        is_new[1:] = (np.diff(ordered) > tolerance) | ~finite[1:]
    return is_new


def distinct_times(times: Array) -> Array:
    """Return the sorted distinct times, keeping the earliest of each set of near ties."""
    ordered = distinct(times)
    return ordered[_starts_new_time(ordered)]


def rank_times(times: Array) -> tuple[Array, Array]:
    """Return ``distinct_times``, and the position among them of each of the times."""
    ordered, position = np.unique(times, return_inverse=True)
    is_new = _starts_new_time(ordered)
    return ordered[is_new], (np.cumsum(is_new) - 1)[position]


def merge_near_ties(*arrays: Array) -> list[Array]:
    """Return the arrays of times with near ties made exact, within and between the arrays."""
    merged, rank = rank_times(np.concatenate(arrays))
    return np.split(merged[rank], np.cumsum([len(times) for times in arrays[:-1]]))


def snap_to(times: Array, recorded: Array) -> Array:
    """Move each of the ``times`` that is nearly tied with a ``recorded`` time to that time.

    A step function is then evaluated after its jump, whichever way round-off has gone.
    """
    known = distinct(recorded)
    snapped = np.array(times, dtype=float)
    if not len(known):
        return snapped
    following = known[np.searchsorted(known, snapped).clip(max=len(known) - 1)]
    tolerance = np.minimum(_SHARE_OF_MEAN * known.mean(), _LARGEST_SHARE_OF_TIME * following)
    return np.where(np.abs(following - snapped) <= tolerance, following, snapped)
