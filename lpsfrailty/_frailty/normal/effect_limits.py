"""Limits for the groups' effects, averaged over their standard deviation and their correlations.

At the estimates alone the limits would be too narrow among few groups. A variance of 0 would give
them no width. A correlation of 1 would make each slope a known multiple of its group's intercept.
Both estimates are common where the data say little. The priors are flat, on the standard deviation
and on each correlation.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from lpsfrailty._core.newton import Mode
from lpsfrailty._core.refit import refit
from lpsfrailty._frailty.normal.parameters import Correlation, NormalVariance
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.mixture import mixture_limits

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects

_CORRELATION_NODES = 5


def effect_limits(fitted: "FittedNormalEffects", variance: NormalVariance, z: float) -> Array:
    """Return the posterior quantiles of one variance's effects, at the normal scores -z and z."""
    log_weights, moments = [], []
    for mode, log_weight in _weighted_modes(fitted, variance):
        log_weights.append(log_weight)
        moments.append(_effects_at(fitted, mode, variance.effect_positions))
    means, variances = np.swapaxes(moments, 0, 1)
    margins = z * np.sqrt(np.maximum(variances, 0))
    return mixture_limits(special.softmax(log_weights), means, margins, margins, z)


def _weighted_modes(
    fitted: "FittedNormalEffects", variance: NormalVariance
) -> Iterator[tuple[Mode, float]]:
    """Yield refits over a grid of the standard deviation and the correlations, with log weights.

    Several correlations step through their nodes together, out of phase, so that they cost no more
    refits than one.
    """
    objective = fitted.fit.objective
    ranges = {
        each: angles
        for each in fitted.parameters.values()
        if isinstance(each, Correlation)
        and variance.name in each.variance_names
        and (angles := each.angle_nodes(_CORRELATION_NODES)) is not None
    }
    for row, (deviation, weight) in enumerate(zip(*variance.deviation_posterior, strict=True)):
        free = variance.profile.mode(deviation)
        log_weight = float(np.log(max(weight, 1e-300)))
        if not ranges:
            yield free, log_weight
            continue
        starts = [(free.step.x, free.step.frailty_parameter)]
        for k in range(_CORRELATION_NODES):
            held = {variance.scalar_name: deviation}
            for j, (each, angles) in enumerate(ranges.items()):
                held[each.scalar_name] = angles[(k + j * row) % _CORRELATION_NODES]
            mode = refit(objective, free.log_lambda, held, starts)
            yield mode, log_weight + mode.value - free.value


def _effects_at(fitted: "FittedNormalEffects", mode: Mode, positions: Array) -> tuple[Array, Array]:
    """Return some effects' means and variances, which allow for the hazard's parameters."""
    objective, model, step = fitted.fit.objective, fitted.model, mode.step
    hazards, width = objective.likelihood.hazards, objective.n_concave
    states, exposure, found = model.evaluate(hazards, objective.parameters(step))
    by_parameter = model.hazard_derivatives(states, exposure, found, hazards.size).of_effects
    gradient = by_parameter[positions] @ objective.prior.rotation[: hazards.size, :width]
    (covariance,) = step.factor.inverse_blocks([slice(width)])
    given_parameters = found.posterior.covariance[model.cells.layout.position(positions, positions)]
    of_parameters = np.einsum("ij,ij->i", gradient @ covariance, gradient)
    return found.effects[positions], given_parameters + of_parameters
