"""Fixed spline bases. Each keeps its knots in ``_state``."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.r_language.operators import as_flag
from lpsfrailty._formula.r_language.state import TransformState, stateful
from lpsfrailty._numerics import Array

_QUIET_EXTRAPOLATION = 0.05
"""How far beyond its boundary knots ``bs()`` goes without a warning, as a share of their range."""


def fitted_transform(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Make a transform learn from the values that are present, and refuse too many columns."""
    first, *others = inspect.signature(transform).parameters.values()
    signature = inspect.Signature([first.replace(name="x"), *others])
    size_arguments = ("knots", "parms") if transform is rcs else ("df", "degree")

    @stateful
    def checked(x: Any, *args: Any, _state: TransformState, **options: Any) -> Any:
        given = signature.bind_partial(x, *args, **options).arguments
        if np.size(given.get("degree", 0)) > 1:
            raise ValueError("a basis takes one variable, and one number as its degree")
        for size in (given.get(name, 0) for name in size_arguments):
            if np.size(size) == 1 and size and np.max(size) > limits.SPLINES:
                raise FormulaError(f"a basis may have at most {limits.SPLINES} columns")
        x = np.asarray(x, dtype=float)
        if x.ndim == 1 and not _state and np.isnan(x).any():
            transform(x[~np.isnan(x)], *args, _state=_state, **options)
        return transform(x, *args, _state=_state, **options)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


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
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: TransformState,
) -> Any:
    """formulaic's B-splines, with R's arguments beside its own, and the knots in any order.

    Unless ``extrapolation`` says otherwise, the outer polynomials go on past the boundary, as in R.
    """
    if np.size(lower_bound) == 2:  # R's sixth argument
        Boundary_knots = lower_bound
    ends = (lower_bound, upper_bound) if Boundary_knots is None else _sorted(Boundary_knots)
    knots = None if knots is None else _sorted(knots)
    intercept = as_flag(intercept or include_intercept, "intercept")
    if df is not None and knots is None and df < degree + intercept:
        _state.note = (
            f"df={df:g} is too few for degree {degree:g}, so {degree + intercept:g} is used"
        )
        df = degree + intercept
    evaluate = partial(TRANSFORMS["bs"], x, df, knots, degree, intercept, *ends, _state=_state)
    basis = evaluate(extrapolation or "clip")  # "clip" takes the knots from the values inside
    if np.any(np.diff(_state["knots"]) < 0):
        raise ValueError("the knots must lie within the range of the values")
    if extrapolation is None and _check_extrapolation(x, degree, _state):
        return evaluate("extend")
    return basis


def _check_extrapolation(x: Array, degree: int, state: TransformState) -> bool:
    """Return whether any value lies beyond the boundary knots, and note those far beyond."""
    knots = state["knots"][degree : len(state["knots"]) - degree]
    low, high = knots[0], knots[-1]
    if (knots[1] == low and np.any(x < low)) or (knots[-2] == high and np.any(x > high)):
        raise ValueError(
            f"the basis cannot go beyond {low:g} to {high:g}, since a knot lies on that boundary; "
            "lower df, or give knots="
        )
    margin = _QUIET_EXTRAPOLATION * (high - low)
    far = np.unique(x[(x < low - margin) | (x > high + margin)])
    state.extrapolation = None
    if len(far):
        state.extrapolation = (
            f"the values {format_list(far)} lie well outside the boundary knots, {low:g} and "
            f"{high:g}. The curve is extrapolated as a polynomial, which may be far off there; "
            "ns() would extrapolate it as a straight line"
        )
    return bool(np.any((x < low) | (x > high)))


def ns(
    x: Array,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: TransformState,
) -> dict[int, Array]:
    """R's natural cubic splines: the B-splines that are straight beyond the boundary knots."""
    intercept = as_flag(intercept, "intercept")
    if not _state:
        low, high = _sorted([x.min(), x.max()] if Boundary_knots is None else Boundary_knots)
        if knots is None:
            n_pieces = 1 if df is None else _whole(df, "df", 1 + intercept) - intercept
            shares = np.linspace(0, 1, n_pieces + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = _sorted(knots)
        if not (low < high and np.all((inner > low) & (inner < high))):
            raise ValueError(
                f"the knots ({format_list(inner)}) must lie strictly between {low:g} and {high:g}; "
                "lower df, or give knots="
            )
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    all_knots = _state["knots"]
    ends = all_knots[[0, -1]]
    b_splines = np.eye(len(all_knots) - 4)[:, (0 if intercept else 1) :]
    curvature_at_ends = BSpline(all_knots, b_splines, 3)(ends, 2)
    without_curvature = np.linalg.qr(curvature_at_ends.T, mode="complete")[0][:, 2:]
    spline = BSpline(all_knots, b_splines @ without_curvature, 3)
    inside = np.clip(x, *ends)
    return dict(enumerate((spline(inside) + spline(inside, 1) * (x - inside)[:, None]).T, 1))


def rcs(x: Array, knots: Any = None, *, parms: Any = 5, _state: TransformState) -> dict[int, Array]:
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
                f"three or more distinct knots are needed, not {format_list(knots, 8)}; ask for "
                "fewer, or give them as in rcs(x, c(50, 60, 70))"
            )
        _state["knots"] = knots
    knots = _state["knots"]
    cubes = np.maximum(x - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
    share = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
    return dict(enumerate([x, *(cubes[:-2] - share * cubes[-2] + (share - 1) * cubes[-1])], 1))
