"""Fixed spline bases. Each keeps its knots in ``_state``."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import listed
from lpsfrailty._numerics import Array


def _sorted(knots: Any) -> Array:
    knots = np.sort(np.ravel(np.asarray(knots, dtype=float)))
    if len(knots) > limits.SPLINES or not np.isfinite(knots).all():
        raise ValueError(f"the knots must be finite, and at most {limits.SPLINES}")
    return knots


def _whole(number: Any, name: str, least: int) -> int:
    if number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}")
    return int(number)


def bs(
    x: Array,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any,
) -> Any:
    """formulaic's B-splines, with the knots in any order and R's names for the options."""
    ends = (lower_bound, upper_bound) if Boundary_knots is None else _sorted(Boundary_knots)
    knots, intercept = None if knots is None else _sorted(knots), intercept or include_intercept
    basis = TRANSFORMS["bs"](x, df, knots, degree, intercept, *ends, extrapolation, _state=_state)
    if np.any(np.diff(_state["knots"]) < 0):
        raise ValueError("the knots must lie within the range of the values")
    return basis


def ns(
    x: Array, df: Any = None, knots: Any = None, *, Boundary_knots: Any = None, _state: Any
) -> dict[int, Array]:
    """R's natural cubic splines: the B-splines that are straight beyond the boundary knots."""
    if not _state:
        low, high = _sorted([x.min(), x.max()] if Boundary_knots is None else Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, _whole(1 if df is None else df, "df", 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = _sorted(knots)
        if not (low < high and np.all((inner > low) & (inner < high))):
            raise ValueError(
                f"the knots ({listed(inner)}) must lie strictly between {low:g} and {high:g}; "
                "lower df, or give knots="
            )
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    ends, units = _state["knots"][[0, -1]], np.eye(len(_state["knots"]) - 4)[:, 1:]
    curvature = BSpline(_state["knots"], units, 3)(ends, 2)
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline, inside = BSpline(_state["knots"], units @ straight, 3), np.clip(x, *ends)
    return dict(enumerate((spline(inside) + spline(inside, 1) * (x - inside)[:, None]).T, 1))


def rcs(x: Array, knots: Any = None, *, parms: Any = 5, _state: Any) -> dict[int, Array]:
    """Harrell's restricted cubic splines, given the knots or their number; x comes first."""
    if not _state:
        knots = _sorted(parms if knots is None else knots)
        if len(knots) == 1:
            count = _whole(knots[0], "the number of knots", 3)
            outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
            knots = np.quantile(x, np.linspace(outer, 1 - outer, count))
            if 10 <= len(x) < 100:
                knots[[0, -1]] = np.sort(x)[[4, -5]]
        if len(knots) < 3 or np.any(np.diff(knots) <= 0):
            raise ValueError(
                f"three or more distinct knots are needed, not {listed(knots, 8)}; ask for fewer, "
                "or give them as in rcs(x, c(50, 60, 70))"
            )
        _state["knots"] = knots
    knots = _state["knots"]
    cubes = np.maximum(x - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
    share = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
    return dict(enumerate([x, *(cubes[:-2] - share * cubes[-2] + (share - 1) * cubes[-1])], 1))
