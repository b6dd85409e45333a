"""Profile-likelihood confidence limits for any parameter on a range (0, ceiling).

Each value of a profile costs a refit. So the limits are found by Newton's method on the signed root
of the likelihood ratio statistic, which is nearly linear, with bisection as a safeguard.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from lpsfrailty._families import MIN_FRAILTY_PARAMETER

_LONGEST_STEP = 1.5  # on the scale u = log(parameter + shift)
_MOST_FAILURES = 3  # of the profile's evaluation, in the search for one limit
_TOLERANCE = 0.015
"""From this close to a limit, in the signed root and in u, one more Newton step is enough."""
_NARROWEST = 1e-4
"""In standard errors, the bracket that settles a limit where the profile jumps between maxima."""
_LONGEST_SECANT = 0.3
"""The furthest apart in u that two points give the adjustment's slope well enough for a maximum."""


class ProfilePoint(NamedTuple):
    """The profile log-likelihood at one value, its slope, and a smooth adjustment to add."""

    value: float
    slope: float
    adjustment: float = 0.0


class ProfileSearch:
    """The search for the profile limits of a parameter on the range (0, ``ceiling``).

    ``evaluate`` gives the profile at a value. ``start`` is the estimate, and ``error`` its rough
    standard error. The search runs on u = log(parameter + ``shift``), where the profile is nearly
    quadratic. The adjustment's slope is a secant through the nearest earlier point.

    Where the profile cannot be evaluated, the search steps back toward the estimate. A limit that
    it cannot find is NaN.
    """

    def __init__(
        self,
        evaluate: Callable[[float], ProfilePoint],
        start: float,
        error: float,
        shift: float,
        ceiling: float,
    ) -> None:
        self._evaluate, self._shift = evaluate, shift
        self._low, self._high = math.log(MIN_FRAILTY_PARAMETER + shift), math.log(ceiling + shift)
        self._points: dict[float, ProfilePoint] = {}
        self._error_in_u = min(error / (start + shift), 1.0) if error > 0 else 1.0
        self._u_at_maximum, self._maximum = self._maximise(max(math.log(start + shift), self._low))

    def lower(self, quantile: float) -> float:
        """Return the lower limit, where the profile is quantile^2 / 2 below its maximum, or 0."""
        u = self._limit(quantile, self._low)
        return 0.0 if u is None else math.exp(u) - self._shift

    def upper(self, quantile: float) -> float:
        """Return the upper limit, or infinity if the profile stays higher up to the ceiling."""
        u = self._limit(quantile, self._high)
        return math.inf if u is None else math.exp(u) - self._shift

    def _at(self, u: float) -> tuple[float, float]:
        """Return the adjusted profile and its slope in u."""
        if u not in self._points:
            self._points[u] = self._evaluate(max(math.exp(u) - self._shift, MIN_FRAILTY_PARAMETER))
        point = self._points[u]
        slope = point.slope * math.exp(u)
        if (other := self._nearest(u)) < math.inf:
            slope += (point.adjustment - self._points[other].adjustment) / (u - other)
        return point.value + point.adjustment, slope

    def _nearest(self, u: float) -> float:
        """Return the nearest point that is far enough from u to give a slope, or infinity."""
        apart = [other for other in self._points if abs(other - u) > 0.02 * self._error_in_u]
        return min(apart, key=lambda other: abs(other - u), default=math.inf)

    def _maximise(self, u: float) -> tuple[float, float]:
        """Return where the adjusted profile is highest, and its height, by the secant method."""
        self._at(u)
        other = u + self._error_in_u / 6 * (1 if u + self._error_in_u < self._high else -1)
        other_slope = self._at(other)[1]
        for _ in range(20):
            try:
                value, slope = self._at(u)
            except FloatingPointError:
                if u < self._high or not self._points[other].adjustment:
                    raise
                # It has risen all the way to the ceiling, as with one event to a cluster.
                self._high = other
                return other, self._at(other)[0]
            curvature = max((other_slope - slope) / (u - other), abs(slope) / _LONGEST_STEP, 1e-9)
            moved = min(max(u + slope / curvature, self._low), self._high)
            increase = (slope - curvature * (moved - u) / 2) * (moved - u)
            if increase < 1e-3:
                if not self._points[u].adjustment or abs(self._nearest(u) - u) < _LONGEST_SECANT:
                    break
                # The adjustment's slope came from too far away to confirm a maximum.
                moved = u + _LONGEST_SECANT / 2 * (1 if u + _LONGEST_SECANT < self._high else -1)
            other, other_slope, u = u, slope, moved
        highest = max(point.value + point.adjustment for point in self._points.values())
        return moved, max(value + increase, highest) if increase < 1e-3 else highest

    def _limit(self, quantile: float, bound: float) -> float | None:
        """Return the u, toward ``bound``, where the signed root is ``quantile``; None if none."""
        side = 1 if bound == self._high else -1
        inside, outside = self._u_at_maximum, None  # the bracket of the limit
        failures = 0
        u = inside + side * min(quantile * self._error_in_u, _LONGEST_STEP)
        for _ in range(40):
            u = side * min(side * u, side * bound)
            try:
                value, slope = self._at(u)
            except FloatingPointError:
                if (failures := failures + 1) > _MOST_FAILURES:
                    return math.nan
                u = (inside + u) / 2
                continue
            root = math.sqrt(2 * max(self._maximum - value, 0))
            if root < quantile and u == bound:
                return None
            inside, outside = (u, outside) if root < quantile else (inside, u)
            falling = -side * slope > 0 and root > 0
            step = (quantile - root) * root / (-side * slope) if falling else _LONGEST_STEP
            u += side * min(step, _LONGEST_STEP)
            if falling and abs(root - quantile) < _TOLERANCE and abs(step) < _TOLERANCE:
                break
            if outside is not None and not min(inside, outside) < u < max(inside, outside):
                u = (inside + outside) / 2
                if abs(outside - inside) < _NARROWEST * self._error_in_u:
                    break
        else:
            if outside is None or abs(outside - inside) > 1e-2:
                return math.nan
        return min(max(u, self._low), self._high)
