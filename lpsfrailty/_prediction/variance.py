"""The posterior of v on a few nodes, with the Gaussian of the other parameters at each."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from lpsfrailty._core.newton import Mode
from lpsfrailty._families import FLOOR
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan

_PRECISE = 0.05  # with a relative error this small, v's posterior is normal for our purposes
_DEPTH = 6.0  # the fall of the log density beyond which nodes are left out
_WIDEST_STEP, _TOLERANCE = 0.45, 1e-7


class Node(NamedTuple):
    """One value of v. The arrays have a last entry for v, which is 0."""

    weight: float
    frailty_parameter: float
    shift: Array
    """The mean of the parameters given v, less their estimates."""
    covariance: Array


_kept: WeakKeyDictionary[LPSFit, list[Node]] = WeakKeyDictionary()


def variance_nodes(fit: LPSFit) -> list[Node]:
    """Return the nodes, whose weights sum to 1."""
    if fit not in _kept:
        nodes = []
        if fit.converged and not 0 < fit.frailty_parameter_error < _PRECISE * fit.frailty_parameter:
            with fit.refitting():
                nodes = _refitted(fit)
        _kept[fit] = nodes or _normal(fit)
    return _kept[fit]


def _normal(fit: LPSFit) -> list[Node]:
    """Apply Gauss and Hermite's rule to the fit's own Gaussian, on the scale of log v."""
    covariance, error = fit.posterior.covariance, fit.frailty_parameter_error
    if not error > 0:
        return [Node(1.0, max(fit.frailty_parameter, FLOOR), 0 * covariance[-1], covariance)]
    slope = covariance[-1] / error
    given_v, spread = covariance - np.outer(slope, slope), min(error / fit.frailty_parameter, 1)
    return [
        Node(
            0.5,
            fit.frailty_parameter * np.exp(side * spread),
            side * np.append(slope[:-1], 0),
            given_v,
        )
        for side in (-1, 1)
    ]


def _refitted(fit: LPSFit) -> list[Node]:
    """Apply the midpoint rule in u, where v = scale * sinh(u)^2, outward from the estimate.

    u is like the frailty's standard deviation near 0, and like its log far from there. The
    other parameters are integrated out by Laplace's method, and v / (1 + v) is uniform.
    """
    scale = fit.design.rows.null_standard_error
    error = fit.frailty_parameter_error if fit.frailty_parameter_error > 0 else scale
    low, top, high = np.arcsinh(
        np.sqrt(np.maximum(fit.frailty_parameter + error * np.r_[-1, 0, 1], 0) / scale)
    )
    step = min(0.6 * (high - low), _WIDEST_STEP)
    first, found = int(top / step), dict[int, tuple[float, Mode]]()
    for side in (1, -1):
        index = first - (side < 0)
        while index >= 0:
            u = (index + 0.5) * step
            frailty_parameter, near = scale * np.sinh(u) ** 2, found.get(index - side)
            if (mode := _mode(fit, frailty_parameter, near[1] if near else None)) is None:
                break
            laplace = mode.value - fit.objective.log_determinant(mode.step) / 2
            found[index] = laplace + np.log(np.sinh(2 * u)) - 2 * np.log1p(frailty_parameter), mode
            if found[index][0] < max(value for value, _ in found.values()) - _DEPTH:
                break
            index += side
    if not found:
        return []
    weights = special.softmax([value for value, _ in found.values()])
    weights = np.maximum(weights - np.exp(-_DEPTH) * weights.max(), 0)
    return [
        _node(fit, weight / weights.sum(), mode)
        for weight, (_, mode) in zip(weights, found.values(), strict=True)
        if weight > 0
    ]


def _mode(fit: LPSFit, frailty_parameter: float, near: Mode | None) -> Mode | None:
    """Maximise over all else at v; None where there is no maximum."""
    if frailty_parameter > fit.family.ceiling:
        return None
    objective, log_lambda = fit.objective, fit.posterior.log_lambda
    x = objective.prior.working(fit.posterior.mean)
    if near is not None:
        x = near.step.x + near.step.tangent * near.point.frailty_parameter * np.log(
            frailty_parameter / near.point.frailty_parameter
        )
    try:
        point = objective.at(x, max(frailty_parameter, FLOOR))
        mode = objective.climb(point, log_lambda, free=False, tolerance=_TOLERANCE)
    except FloatingPointError:
        return None
    return mode if mode.converged else None


def _node(fit: LPSFit, weight: float, mode: Mode) -> Node:
    prior, information = fit.objective.prior, mode.point.information
    covariance = np.zeros_like(information)
    covariance[:-1, :-1] = inverse_or_nan(information[:-1, :-1], prior.precision(mode.log_lambda))
    if anchor := fit.objective.anchor:
        covariance = anchor.released(covariance)
    shift = np.append(fit.objective.parameters(mode.step.x) - fit.posterior.mean, 0)
    return Node(
        weight,
        mode.point.frailty_parameter,
        shift,
        prior.rotation @ (prior.rotation @ covariance).T,
    )
