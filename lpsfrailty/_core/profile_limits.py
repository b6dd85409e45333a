"""Profile-likelihood limits for the heterogeneity v, from few evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lpsfrailty._families import FLOOR

_LONGEST_STEP = 1.5
_RETREATS = 3
_NEAR = 0.015
"""From this close to a limit, in the root and in u, one more Newton step is enough."""
_LOCAL = 0.3


class ProfilePoint(NamedTuple):
    """The profile log-likelihood at one v, its slope in v, and a smooth adjustment to it."""

    value: float
    slope: float
    adjustment: float = 0.0


class ProfileSearch:
    """The adjusted profile on the scale u = log(v + shift), where it is nearly quadratic.

    The slope of the adjustment is not known, and is taken from the nearest earlier point.
    Where the profile cannot be evaluated, a limit is the end of the range. If ``strict``, the
    search first retreats, and a limit that it cannot find is NaN.
    """

    def __init__(
        self,
        evaluate: Callable[[float], ProfilePoint],
        start: float,
        error: float,
        shift: float,
        ceiling: float,
        *,
        strict: bool = False,
    ) -> None:
        self._evaluate, self._shift, self._strict = evaluate, shift, strict
        self._low, self._high = math.log(FLOOR + shift), math.log(ceiling + shift)
        self._points: dict[float, ProfilePoint] = {}
        self._spread = min(error / (start + shift), 1.0) if error > 0 else 1.0
        self._top, self._peak = self._maximise(max(math.log(start + shift), self._low))

    def lower(self, quantile: float) -> float:
        """Return where the profile lies quantile^2 / 2 below its peak, on the left."""
        found = self._limit(quantile, self._low)
        return 0.0 if found is None else math.exp(found) - self._shift

    def upper(self, quantile: float) -> float:
        """Return the same on the right."""
        found = self._limit(quantile, self._high)
        return math.inf if found is None else math.exp(found) - self._shift

    def _at(self, u: float) -> tuple[float, float]:
        """Return the adjusted profile and its slope in u."""
        if u not in self._points:
            self._points[u] = self._evaluate(max(math.exp(u) - self._shift, FLOOR))
        point = self._points[u]
        slope = point.slope * math.exp(u)
        if (other := self._nearest(u)) < math.inf:
            slope += (point.adjustment - self._points[other].adjustment) / (u - other)
        return point.value + point.adjustment, slope

    def _nearest(self, u: float) -> float:
        """Return the nearest point that is far enough from u to give a slope, or infinity."""
        apart = [other for other in self._points if abs(other - u) > 0.02 * self._spread]
        return min(apart, key=lambda other: abs(other - u), default=math.inf)

    def _maximise(self, u: float) -> tuple[float, float]:
        self._at(u)
        other = u + self._spread / 6 * (1 if u + self._spread < self._high else -1)
        other_slope = self._at(other)[1]
        for _ in range(20):
            value, slope = self._at(u)
            curvature = max((other_slope - slope) / (u - other), abs(slope) / _LONGEST_STEP, 1e-9)
            moved = min(max(u + slope / curvature, self._low), self._high)
            gain = (slope - curvature * (moved - u) / 2) * (moved - u)
            if gain < 1e-3:
                if not self._points[u].adjustment or abs(self._nearest(u) - u) < _LOCAL:
                    break
                # The adjustment's slope came from too far away to vouch for a peak.
                moved = u + _LOCAL / 2 * (1 if u + _LOCAL < self._high else -1)
            other, other_slope, u = u, slope, moved
        seen = max(point.value + point.adjustment for point in self._points.values())
        return moved, max(value + gain, seen) if gain < 1e-3 else seen

    def _limit(self, quantile: float, bound: float) -> float | None:
        """Solve on the signed root of the drop, which is nearly linear; None at the bound."""
        side = 1 if bound == self._high else -1
        inside, outside, failures = self._top, None, 0
        u = inside + side * min(quantile * self._spread, _LONGEST_STEP)
        for _ in range(40):
            u = side * min(side * u, side * bound)
            try:
                value, slope = self._at(u)
            except FloatingPointError:
                if not self._strict:  # nothing can be ruled out from here on
                    return None
                if (failures := failures + 1) > _RETREATS:
                    return math.nan
                u = (inside + u) / 2
                continue
            root = math.sqrt(2 * max(self._peak - value, 0))
            if root < quantile and u == bound:
                return None
            inside, outside = (u, outside) if root < quantile else (inside, u)
            falling = -side * slope > 0 and root > 0
            step = (quantile - root) * root / (-side * slope) if falling else _LONGEST_STEP
            u += side * min(step, _LONGEST_STEP)
            if falling and abs(root - quantile) < _NEAR and abs(step) < _NEAR:
                break
            if outside is not None and not min(inside, outside) < u < max(inside, outside):
                u = (inside + outside) / 2
        else:
            if self._strict and (outside is None or abs(outside - inside) > 1e-2):
                return math.nan
        return min(max(u, self._low), self._high)
