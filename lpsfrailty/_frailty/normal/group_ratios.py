"""Log hazard ratios within given groups: a fixed effect plus those groups' random slopes.

Given the variances, such a sum is close to normal. Its variance has two parts: that of the effects
given the parameters, and that of the parameters, which move the sum both directly and through the
effects. The second holds the negative covariance of a fixed effect with the groups' departures.

With few groups a slope's variance is uncertain, and is often estimated at 0, where every group
would get the narrow limits of the mean effect. So the squared error is averaged over it, under a
flat prior on the variance. The correlations and the other variances stay at their best values, and
for that the limits are by t on the number of groups less two, as in meta-analysis.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lpsfrailty._core.newton import Mode
from lpsfrailty._frailty.normal.parameters import NormalVariance
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects


def log_ratios(
    fitted: "FittedNormalEffects", gradient: Array, loadings: sparse.csr_array
) -> Estimate:
    """Return ``gradient @ parameters + loadings @ effects``, with its mean squared error.

    Each variance that it depends on is averaged over as if it were the only uncertain one. If a
    search fails, the error is NaN.
    """
    fit = fitted.fit
    estimate = gradient @ fit.parameters + loadings @ fitted.integral.effects
    total, df = np.full(len(estimate), np.nan), np.full(len(estimate), np.inf)
    with fit.refitting():
        _, at_estimates = _moments_at(fitted, fit.refit({}), gradient, loadings)
        added = np.zeros(len(estimate))
        for variance in fitted.components.values():
            if not isinstance(variance, NormalVariance):
                continue
            depends = abs(loadings[:, variance.effect_positions]).sum(axis=1) > 0
            if not depends.any():
                continue
            deviations, weights = variance.deviation_posterior
            squared_errors = []
            for deviation in deviations:
                mode = variance.profile.mode(deviation)
                mean, given = _moments_at(fitted, mode, gradient, loadings)
                squared_errors.append(given + (mean - estimate) ** 2)
            averaged = np.average(squared_errors, 0, weights * np.abs(deviations))
            added += depends * np.maximum(averaged - at_estimates, 0)
            df[depends] = np.minimum(df[depends], max(variance.term.size - 2, 1))
        total = at_estimates + added
    return Estimate(estimate, total, df)


def _moments_at(
    fitted: "FittedNormalEffects", mode: Mode, gradient: Array, loadings: sparse.csr_array
) -> tuple[Array, Array]:
    """Return the sums' means and variances, given the variances of the effects at a mode."""
    objective, model = fitted.fit.objective, fitted.model
    hazards, width = objective.likelihood.hazards, objective.n_concave
    parameters = objective.parameters(mode.step)
    states, exposure, found = model.evaluate(hazards, parameters)
    by_parameter = model.hazard_derivatives(states, exposure, found, hazards.size).of_effects
    total_gradient = gradient[:, : hazards.size] + loadings @ by_parameter
    total_gradient = total_gradient @ objective.prior.rotation[: hazards.size, :width]
    (covariance,) = mode.step.factor.inverse_blocks([slice(width)])
    of_parameters = np.einsum("ij,ij->i", total_gradient @ covariance, total_gradient)
    with_effects = loadings @ model.cells.blocks.as_sparse(found.covariance)
    of_effects = np.asarray(with_effects.multiply(loadings).sum(axis=1)).ravel()
    return gradient @ parameters + loadings @ found.effects, of_effects + of_parameters
