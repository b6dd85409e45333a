"""Cubic B-spline bases on the time axis and on a covariate, with their P-spline penalties."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import interpolate, optimize, special

from lpsfrailty._data.times.events import EventTimes
from lpsfrailty._numerics import Array, chunks, concat

DEGREE = 3
EXTRAPOLATION_MARGIN = 0.05
"""How far a smooth is extrapolated without a warning, as a share of its fitted range."""
_EVEN_SHARE = 0.2
"""The share of a covariate's knots that are spread evenly, to cover its sparse tails."""
_KNOT_SCORE = 1.3
"""The others are at quantiles that are equally spaced in normal scores up to this size.

They are then twice as close at the ends, where a curve often bends most, as in the middle.
"""
_SPLINE_POLYNOMIALS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""The four equally spaced B-splines that are not 0 on a knot interval, one to a column.

Row k has the coefficients of u^k, where u runs from 0 to 1 across the interval.
"""


@lru_cache(maxsize=256)
def unit_splines(size: int) -> interpolate.BSpline:
    """Return ``size`` B-splines on [0, 1], with equally spaced knots that run past each end."""
    knots = np.arange(-DEGREE, size + 1) / (size - DEGREE)
    return interpolate.BSpline(knots, np.eye(size), DEGREE)


def _weighted_sums(splines: interpolate.BSpline, values: Array, weight: Array) -> Array:
    """Return the weighted sum of each spline at these values."""
    total = np.zeros(len(splines.c))
    for chunk in chunks(len(values), 2048):
        total += weight[chunk] @ splines(values[chunk])
    return total


@lru_cache(maxsize=256)
def difference_penalty(size: int, order: int) -> tuple[Array, Array]:
    """Return the eigenvectors and the positive eigenvalues of the difference penalty D'D.

    The eigenvectors are orthonormal columns: first the ``order`` unpenalised polynomials, then
    the rest by increasing eigenvalue.
    """
    polynomials = np.vander(np.linspace(-1, 1, size), order, increasing=True)
    differences = np.diff(np.eye(size), order, axis=0)
    _, singular_values, vectors = np.linalg.svd(differences, full_matrices=False)
    return np.hstack([np.linalg.qr(polynomials)[0], vectors[::-1].T]), singular_values[::-1] ** 2


@dataclass(frozen=True)
class TimeBasis:
    """B-splines in time, with knots that are closer together early on.

    With u the time scaled to run from 0 at ``origin`` to 1 at ``end``, the knots are equally
    spaced in log1p(warp * u) / log1p(warp). A ``warp`` of 0 spaces them equally in u. The
    splines are constant before ``origin`` and after ``end``.
    """

    origin: float
    end: float
    warp: float
    size: int

    @classmethod
    def for_events(cls, events: EventTimes, size: int) -> "TimeBasis":
        """Return a basis that spans the bulk of the events.

        The warp puts the first interior knot at the quantile 1 / (number of knot intervals) of
        their distinct times, unless equal spacing already puts it earlier.
        """
        origin, end = events.main_range
        n_intervals = size - DEGREE
        first, last = events.times.searchsorted(events.main_range, "right")
        times = events.times[first:last]
        warp = 0.0
        if len(times) >= 3 and n_intervals > 1:
            rank = max((len(times) - 1) / n_intervals, 2)
            below = min(int(rank), len(times) - 2)
            first_knot = times[below] + (rank - below) * (times[below + 1] - times[below])
            scaled_knot = float((first_knot - origin) / (end - origin))

            def excess(log_warp: float) -> float:
                trial_warp = math.exp(log_warp)
                position = math.log1p(trial_warp * scaled_knot) / math.log1p(trial_warp)
                return position - 1 / n_intervals

            if excess(-12) < 0:
                log_warp = optimize.brentq(excess, -12, 600) if excess(600) > 0 else 600
                warp = math.exp(log_warp)
        return cls(origin, end, warp, size)

    def position(self, times: Array) -> Array:
        """Map times to [0, 1], where the knots are equally spaced, clipping at the ends."""
        scaled = np.minimum(np.maximum((times - self.origin) / (self.end - self.origin), 0), 1)
        return np.log1p(self.warp * scaled) / np.log1p(self.warp) if self.warp else scaled

    def knots(self, parts: int = 1) -> Array:
        """Return the times of the knots, with each interval between them cut into ``parts``."""
        count = (self.size - DEGREE) * parts
        position = np.arange(count) * (1 / count)
        if self.warp:
            position = np.expm1(position * np.log1p(self.warp)) / self.warp
        return concat(self.origin + position * (self.end - self.origin), self.end)

    def centres(self) -> Array:
        """Return the scaled time u at the centre of each spline, the outer two beyond [0, 1]."""
        position = (np.arange(self.size) - 1) / (self.size - DEGREE)
        return np.expm1(position * np.log1p(self.warp)) / self.warp if self.warp else position

    def __call__(self, times: Array) -> Array:
        """Evaluate the splines, adding a last axis of length ``size``."""
        return unit_splines(self.size)(self.position(times))

    def weighted_sums(self, times: Array, weight: Array) -> Array:
        """Return the weighted sum of each spline at these times.

        The splines are cubics within a knot interval, so four sums of powers there are enough.
        """
        n_intervals = self.size - DEGREE
        total = np.zeros(self.size)
        fraction = self.position(times) * n_intervals
        interval = np.minimum(fraction.astype(np.intp), n_intervals - 1)
        fraction -= interval
        power_sums = [np.bincount(interval, weight, n_intervals)]
        for _ in range(DEGREE):
            weight = weight * fraction
            power_sums.append(np.bincount(interval, weight, n_intervals))
        for first, by_interval in enumerate(_SPLINE_POLYNOMIALS.T @ power_sums):
            total[first : first + n_intervals] += by_interval
        return total


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """The centred B-splines of a pspline term: each spline less its sample mean, in ``means``.

    Beyond the outer ``knots`` they continue as straight lines. ``by_differences`` marks the
    penalty of a fit that was saved in format 1 or 2.
    """

    knots: Array
    means: Array
    by_differences: bool = False

    @classmethod
    def centred(cls, values: Array, weight: Array, size: int) -> "CovariateBasis":
        """Place the knots mostly at quantiles of the distinct values, and centre on the sample."""
        distinct = np.unique(values)
        even = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
        share = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * np.linspace(0, 1, len(distinct))
        levels = special.ndtr(np.linspace(-_KNOT_SCORE, _KNOT_SCORE, size - DEGREE + 1))
        knots = np.interp((levels - levels[0]) / np.ptp(levels) * share[-1], share, distinct)
        return cls(knots, _weighted_sums(_splines_on_knots(knots), values, weight) / weight.sum())

    @property
    def low(self) -> float:
        """The smallest value that was fitted."""
        return float(self.knots[0])

    @property
    def high(self) -> float:
        """The largest value that was fitted."""
        return float(self.knots[-1])

    @cached_property
    def _splines(self) -> interpolate.BSpline:
        return _splines_on_knots(self.knots)

    def centres(self) -> Array:
        """Return the centre of each spline (its Greville abscissa), less the smallest value."""
        return np.convolve(self._splines.t[1:-1] - self.low, np.ones(DEGREE) / DEGREE, "valid")

    def __call__(self, values: Array) -> Array:
        """Return the columns, with shape (values, splines); NaN stands for the sample's mean."""
        inside = np.clip(values, self.low, self.high)
        columns = self._splines(inside)
        columns -= self.means
        if np.any(beyond := values != inside):
            columns[beyond] += (values - inside)[beyond, None] * self._splines(inside[beyond], nu=1)
        columns[np.isnan(values)] = 0
        return columns


def _splines_on_knots(knots: Array) -> interpolate.BSpline:
    """Return the B-splines on these knots, which are continued evenly past each end."""
    steps = np.arange(1, DEGREE + 1)
    below = knots[0] - (knots[1] - knots[0]) * steps[::-1]
    above = knots[-1] + (knots[-1] - knots[-2]) * steps
    return interpolate.BSpline(np.r_[below, knots, above], np.eye(len(knots) + DEGREE - 1), DEGREE)
