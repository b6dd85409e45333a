"""Cubic B-splines on a time axis or a covariate, and integration over time."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from lpsfrailty._numerics import Array, chunks, distinct_times

DEGREE = 3
PAPER_SEGMENTS = 300
MARGIN = 0.05
"""How far outside its fitted range, as a share of it, a smooth is used without remark."""
_GAUSS_NODES, _GAUSS_WEIGHTS = special.roots_sh_legendre(4)
_LEAST_PANELS = 27


@lru_cache(maxsize=256)
def unit_splines(size: int) -> interpolate.BSpline:
    """Return ``size`` B-splines on [0, 1], with equally spaced knots that run past each end."""
    knots = np.arange(-DEGREE, size + 1) / (size - DEGREE)
    return interpolate.BSpline(knots, np.eye(size), DEGREE)


def spline_sums(position: Array, size: int, weights: Array) -> Array:
    """Return the weighted sums of the splines at positions in [0, 1], as (size, columns)."""
    total = np.zeros((size, weights.shape[1]))
    for part in chunks(len(position), 2048):
        total += unit_splines(size)(position[part]).T @ weights[part]
    return total


class Quadrature(NamedTuple):
    """Gauss-Legendre nodes on the axis and their weights in time; the last axis is nodes."""

    position: Array
    weight: Array


@dataclass(frozen=True)
class TimeBasis:
    """Splines equally spaced in x = log1p(warp * u) / log1p(warp), u being scaled time.

    u runs from 0 at ``origin`` to 1 at ``end``, and ``warp`` 0 means x = u. Hazards are
    per ``unit`` of the user's time, and are 0 before ``origin``, which is usually the time
    of the first ``entry``. ``stepped`` selects the paper's Riemann sum, which
    counts the whole segment that holds a time.
    """

    entry: float
    origin: float
    end: float
    warp: float
    size: int
    unit: float
    stepped: bool = False

    @classmethod
    def adapted(
        cls, entry: float, origin: float, end: float, event_times: Array, size: int
    ) -> "TimeBasis":
        """Place the first interior knot among the early events.

        There are no more knot intervals than distinct event times, so that the spline
        cannot put a spike on each tie.
        """
        times = distinct_times(event_times)
        times = (times[times > origin] - origin) / (end - origin)
        intervals = min(size - DEGREE, max(len(times), 3))
        warp = 0.0
        if len(times) >= 3 and intervals > 1:
            rank = max((len(times) - 1) / intervals, 2)
            below = min(int(rank), len(times) - 2)
            first = times[below] + (rank - below) * (times[below + 1] - times[below])

            def excess(log_warp: float) -> float:
                at_first, at_end = np.logaddexp(0, [log_warp + np.log(first), log_warp])
                return float(at_first / at_end - 1 / intervals)

            if excess(-12) < 0:
                log_warp = optimize.brentq(excess, -12, 600) if excess(600) > 0 else 600
                warp = float(np.exp(log_warp))
        return cls(entry, origin, end, warp, intervals + DEGREE, unit=end - origin)

    def position(self, times: Array) -> Array:
        """Map times to the axis [0, 1], holding those outside at its ends."""
        scaled = np.clip((times - self.origin) / (self.end - self.origin), 0, 1)
        return np.log1p(self.warp * scaled) / np.log1p(self.warp) if self.warp else scaled

    def time(self, position: Array) -> Array:
        """Map the axis back to times."""
        if self.warp:
            position = np.expm1(position * np.log1p(self.warp)) / self.warp
        return self.origin + position * (self.end - self.origin)

    def grid(self, start: float, count: int) -> Array:
        """Return times from ``start`` to the end, spaced as the knots are."""
        grid = self.time(np.linspace(self.position(np.array(start)), 1, count))
        grid[[0, -1]] = start, self.end
        return grid

    def pace(self, position: Array) -> Array:
        """Return dt/dx, in units of ``unit``."""
        stretch = np.log1p(self.warp)
        slope = stretch / self.warp if self.warp else 1.0
        return (self.end - self.origin) / self.unit * slope * np.exp(position * stretch)

    def __call__(self, position: Array) -> Array:
        """Evaluate the splines, adding a last axis of length ``size``."""
        return unit_splines(self.size)(position)

    def locate(self, times: Array, segments: int) -> tuple[Array, Array]:
        """Return the segment that holds each time, and the share of it that has passed."""
        if self.stepped:
            index = np.minimum(np.floor(times / (self.end / segments)), segments - 1)
            return index.astype(np.int32), np.ones(times.shape)
        scaled = self.position(times) * segments
        index = np.minimum(scaled.astype(np.int32), segments - 1)
        return index, scaled - index

    @property
    def n_panels(self) -> int:
        """The number of quadrature panels; no panel straddles a knot."""
        intervals = self.size - DEGREE
        return PAPER_SEGMENTS if self.stepped else intervals * -(-_LEAST_PANELS // intervals)

    @property
    def breaks(self) -> Array:
        """Times between which the hazard is smooth."""
        return self.time(np.linspace(0, 1, self.n_panels + 1))

    @cached_property
    def panels(self) -> Quadrature:
        """The rule on each whole panel, with shape (panels, nodes)."""
        return self._rule(np.arange(self.n_panels), np.ones(self.n_panels))

    def last_panel(self, times: Array) -> tuple[Array, Quadrature]:
        """Return how many whole panels precede each time, and the rule for the rest."""
        index, share = self.locate(times, self.n_panels)
        return index, self._rule(index, share * (times > self.origin))

    def _rule(self, index: Array, share: Array) -> Quadrature:
        nodes, weights = (0.5, 1.0) if self.stepped else (_GAUSS_NODES, _GAUSS_WEIGHTS)
        position = (index[..., None] + share[..., None] * nodes) / self.n_panels
        return Quadrature(
            position, share[..., None] * weights / self.n_panels * self.pace(position)
        )


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """Splines on [low, high], less their sample means; straight lines carry on outside."""

    low: float
    high: float
    means: Array

    @classmethod
    def centred(cls, values: Array, weight: Array, size: int) -> "CovariateBasis":
        """Span the values, and centre on them."""
        low, high = float(values.min()), float(values.max())
        sums = spline_sums((values - low) / (high - low), size, weight[:, None])
        return cls(low, high, sums[:, 0] / weight.sum())

    def __call__(self, values: Array) -> Array:
        """Return the columns, with shape (values, splines); NaN stands for the sample's mean."""
        splines = unit_splines(len(self.means))
        scaled = (values - self.low) / (self.high - self.low)
        inside = np.clip(scaled, 0, 1)
        columns = splines(inside) - self.means
        if np.any(beyond := scaled != inside):
            columns[beyond] += (scaled - inside)[beyond, None] * splines(inside[beyond], nu=1)
        columns[np.isnan(values)] = 0
        return columns
