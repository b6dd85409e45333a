"""Cubic B-splines on a time axis or a covariate, and their penalties."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import interpolate, optimize

from lpsfrailty._data.times.events import Events
from lpsfrailty._numerics import Array, chunks, joined

DEGREE = 3
MARGIN = 0.05
"""How far outside its fitted range, as a share of it, a smooth is used without remark."""
_EVEN_SHARE = 0.2
"""The share of a covariate's knots that are spread evenly, to cover its sparse tails."""
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""The four equally spaced splines that cross an interval, by power of the share of it passed."""


@lru_cache(maxsize=256)
def unit_splines(size: int) -> interpolate.BSpline:
    """Return ``size`` B-splines on [0, 1], with equally spaced knots that run past each end."""
    knots = np.arange(-DEGREE, size + 1) / (size - DEGREE)
    return interpolate.BSpline(knots, np.eye(size), DEGREE)


def _sums(splines: interpolate.BSpline, values: Array, weight: Array) -> Array:
    """Return the weighted sum of each spline at these values."""
    total = np.zeros(len(splines.c))
    for part in chunks(len(values), 2048):
        total += weight[part] @ splines(values[part])
    return total


def _eigen(differences: Array, unpenalised: Array) -> tuple[Array, Array]:
    _, singular, vectors = np.linalg.svd(differences, full_matrices=False)
    return np.hstack([np.linalg.qr(unpenalised)[0], vectors[::-1].T]), singular[::-1] ** 2


@lru_cache(maxsize=256)
def difference_penalty(size: int, order: int) -> tuple[Array, Array]:
    """Return orthonormal eigenvectors of D'D, polynomials first, and the eigenvalues above 0."""
    polynomials = np.vander(np.linspace(-1, 1, size), order, increasing=True)
    return _eigen(np.diff(np.eye(size), order, axis=0), polynomials)


@dataclass(frozen=True)
class TimeBasis:
    """Splines equally spaced in x = log1p(warp * u) / log1p(warp), and level outside [0, 1].

    u is time scaled to run from 0 at ``origin`` to 1 at ``end``; ``warp`` 0 means x = u.
    """

    origin: float
    end: float
    warp: float
    size: int

    @classmethod
    def adapted(cls, events: Events, size: int) -> "TimeBasis":
        """Span the bulk of the events, with the first interior knot among the early ones."""
        (origin, end), intervals = events.bulk, size - DEGREE
        first, last = events.times.searchsorted(events.bulk, "right")
        times, warp = events.times[first:last], 0.0
        if len(times) >= 3 and intervals > 1:
            rank = max((len(times) - 1) / intervals, 2)
            below = min(int(rank), len(times) - 2)
            knot = times[below] + (rank - below) * (times[below + 1] - times[below])
            share = float((knot - origin) / (end - origin))

            def excess(log_warp: float) -> float:
                trial = math.exp(log_warp)
                return math.log1p(trial * share) / math.log1p(trial) - 1 / intervals

            if excess(-12) < 0:
                log_warp = optimize.brentq(excess, -12, 600) if excess(600) > 0 else 600
                warp = math.exp(log_warp)
        return cls(origin, end, warp, size)

    def position(self, times: Array) -> Array:
        """Map times to the axis [0, 1], holding those outside at its ends."""
        scaled = np.minimum(np.maximum((times - self.origin) / (self.end - self.origin), 0), 1)
        return np.log1p(self.warp * scaled) / np.log1p(self.warp) if self.warp else scaled

    def knots(self, parts: int = 1) -> Array:
        """Return the times of the knots, with each interval between them cut into ``parts``."""
        count = (self.size - DEGREE) * parts
        position = np.arange(count) * (1 / count)
        if self.warp:
            position = np.expm1(position * np.log1p(self.warp)) / self.warp
        return joined(self.origin + position * (self.end - self.origin), self.end)

    def __call__(self, times: Array) -> Array:
        """Evaluate the splines, adding a last axis of length ``size``."""
        return unit_splines(self.size)(self.position(times))

    def sums(self, times: Array, weight: Array) -> Array:
        """Return the weighted sum of each spline at these times."""
        count, total = self.size - DEGREE, np.zeros(self.size)
        share = self.position(times) * count
        interval = np.minimum(share.astype(np.intp), count - 1)
        share -= interval
        powers = [np.bincount(interval, weight, count)]
        powers += [np.bincount(interval, weight := weight * share, count) for _ in range(DEGREE)]
        for first, part in enumerate(_CUBICS.T @ powers):
            total[first : first + count] += part
        return total


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """Splines between ``knots``, less their sample means; straight lines carry on outside."""

    knots: Array
    means: Array

    @classmethod
    def centred(cls, values: Array, weight: Array, size: int) -> "CovariateBasis":
        """Place the knots mostly at quantiles of the distinct values, and centre on the sample."""
        distinct = np.unique(values)
        even = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
        share = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * np.linspace(0, 1, len(distinct))
        knots = np.interp(np.linspace(0, share[-1], size - DEGREE + 1), share, distinct)
        return cls(knots, _sums(_splines_between(knots), values, weight) / weight.sum())

    @property
    def low(self) -> float:
        """The smallest value that was fitted."""
        return float(self.knots[0])

    @property
    def high(self) -> float:
        """The largest."""
        return float(self.knots[-1])

    @cached_property
    def _splines(self) -> interpolate.BSpline:
        return _splines_between(self.knots)

    def penalty(self) -> tuple[Array, Array]:
        """Return what ``difference_penalty`` does, for changes of slope times the local spacing.

        On even knots these are second differences; on any, only straight lines go free.
        """
        centres = np.convolve(self._splines.t[1:-1] - self.low, np.ones(DEGREE), "valid")
        gaps = np.diff(centres)[:, None]
        slopes = np.diff(np.eye(len(centres)), axis=0) / gaps
        spacing = 2 / (1 / gaps[1:] + 1 / gaps[:-1])
        line = np.vander(centres / np.ptp(centres), 2, increasing=True)
        return _eigen(np.diff(slopes, axis=0) * spacing, line)

    def __call__(self, values: Array) -> Array:
        """Return the columns, with shape (values, splines); NaN stands for the sample's mean."""
        inside = np.clip(values, self.low, self.high)
        columns = self._splines(inside) - self.means
        if np.any(beyond := values != inside):
            columns[beyond] += (values - inside)[beyond, None] * self._splines(inside[beyond], nu=1)
        columns[np.isnan(values)] = 0
        return columns


def _splines_between(knots: Array) -> interpolate.BSpline:
    steps = np.arange(1, DEGREE + 1)
    below = knots[0] - (knots[1] - knots[0]) * steps[::-1]
    above = knots[-1] + (knots[-1] - knots[-2]) * steps
    return interpolate.BSpline(np.r_[below, knots, above], np.eye(len(knots) + DEGREE - 1), DEGREE)
