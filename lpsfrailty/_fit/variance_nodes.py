"""The posterior of the frailty parameter on a few nodes, with that of the others at each."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.newton import Mode
from lpsfrailty._core.posterior import penalised_inverse
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.variance_posterior import jeffreys_log_prior
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from lpsfrailty._fit.lps import LPSFit

_PRECISE = 0.05
"""With a relative standard error this small, the posterior is normal for our purposes."""
_DEPTH = 6.0
"""The fall of the log density beyond which nodes are left out."""
_WIDEST_STEP = 0.45
_TOLERANCE = 1e-7


class VarianceNode(NamedTuple):
    """One value of the frailty parameter, and the normal posterior of the others given it.

    ``shift`` is their mean less their estimates. Both arrays end in zeros for the frailty
    parameter.
    """

    weight: float
    frailty_parameter: float
    shift: Array
    covariance: Array


def variance_nodes(fit: "LPSFit") -> list[VarianceNode]:
    """Return the nodes, whose weights sum to 1."""
    nodes = []
    if fit.converged and not 0 < fit.frailty_parameter_error < _PRECISE * fit.frailty_parameter:
        with fit.refitting():
            nodes = _by_refitting(fit)
    return [
        node._replace(covariance=node.covariance + fit.smoothness_covariance)
        for node in nodes or _from_normal_approximation(fit)
    ]


def _from_normal_approximation(fit: "LPSFit") -> list[VarianceNode]:
    """Apply the two-point Gauss-Hermite rule to the fit's own posterior, on the log scale."""
    estimate, error, covariance = fit.frailty_parameter, fit.frailty_parameter_error, fit.covariance
    if not error > 0:
        return [
            VarianceNode(1.0, max(estimate, MIN_FRAILTY_PARAMETER), 0 * covariance[-1], covariance)
        ]
    regression = covariance[-1] / error
    conditional = covariance - np.outer(regression, regression)
    log_error, shift = min(error / estimate, 1), np.append(regression[:-1], 0)
    return [
        VarianceNode(0.5, estimate * np.exp(side * log_error), side * shift, conditional)
        for side in (-1, 1)
    ]


def _by_refitting(fit: "LPSFit") -> list[VarianceNode]:
    """Apply the midpoint rule outward from the estimate, in u, where the value is scale sinh(u)^2.

    u is like the frailty's standard deviation near 0, and like its log far from there. The other
    parameters are integrated out by Laplace's method, and the prior is Jeffreys'.
    """
    scale = fit.design.rows.null_standard_error
    error = fit.frailty_parameter_error if fit.frailty_parameter_error > 0 else scale
    within_error = np.maximum(fit.frailty_parameter + error * np.r_[-1, 0, 1], 0)
    low, peak, high = np.arcsinh(np.sqrt(within_error / scale))
    step = min(0.6 * (high - low), _WIDEST_STEP)
    events, which = np.unique(fit.design.rows.cluster_events, return_inverse=True)
    counts = np.bincount(which, fit.design.rows.cluster_copies)
    modes: dict[int, Mode] = {}
    log_density: dict[int, float] = {}
    for side in (1, -1):
        index = int(peak / step) - (side < 0)
        while index >= 0:
            u = (index + 0.5) * step
            value = scale * np.sinh(u) ** 2
            if (mode := _mode_at(fit, value, modes.get(index - side))) is None:
                break
            laplace = mode.value - fit.objective.log_determinant(mode.step) / 2
            modes[index] = mode
            log_prior = jeffreys_log_prior(events / (1 + value * events), counts)
            log_density[index] = laplace + log_prior + np.log(np.sinh(2 * u))
            if log_density[index] < max(log_density.values()) - _DEPTH:
                break
            index += side
    if not modes:
        return []
    weights = special.softmax(list(log_density.values()))
    weights = np.maximum(weights - np.exp(-_DEPTH) * weights.max(), 0)
    return [
        _node(fit, weight / weights.sum(), mode)
        for weight, mode in zip(weights, modes.values(), strict=True)
        if weight > 0
    ]


def _mode_at(fit: "LPSFit", value: float, near: Mode | None) -> Mode | None:
    """Refit at one value of the frailty parameter; None where there is no maximum."""
    if value > fit.family.max_parameter:
        return None
    x = None
    if near is not None:
        before = near.point.frailty_parameter
        x = near.step.x + near.step.tangent * before * np.log(value / before)
    try:
        return fit.refit({FRAILTY_PARAMETER: max(value, MIN_FRAILTY_PARAMETER)}, x, _TOLERANCE)
    except FloatingPointError:
        return None


def _node(fit: "LPSFit", weight: float, mode: Mode) -> VarianceNode:
    objective = fit.objective
    covariance = penalised_inverse(objective, mode.point.information, mode.log_lambda, 0.0)
    if objective.constraint:
        covariance = objective.constraint.unconstrained(covariance)
    shift = np.append((objective.parameters(mode.step) - fit.parameters)[:-1], 0)
    frailty_parameter = mode.point.frailty_parameter
    return VarianceNode(weight, frailty_parameter, shift, objective.prior.covariance(covariance))
