"""Log hazard ratios within given groups: a fixed effect plus a sum of random effects.

Given the variances, such a sum is close to normal. Its variance has two parts: that of the effects
given the parameters, and that of the parameters, which move the sum both directly and through the
effects. The second holds the negative covariance of a fixed effect with the groups' departures.

With few groups a variance is uncertain, and is often estimated at 0, where every group would get
the narrow limits of the mean effect. So the squared error is averaged over it, under a flat prior
on the variance. The limits are by t, on the degrees of freedom of an inverse chi-square
with the mean and variance of that squared error. A ratio that its group's own data settle
therefore gets normal limits, however few the groups. A contrast of correlated effects is averaged
over its own variance, so that the reference level does not matter.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy import sparse

from lpsfrailty._core.newton import Mode
from lpsfrailty._frailty.normal.parameters import MultilevelSharedVariance, NormalVariance
from lpsfrailty._frailty.normal.recoding import contrasts_of_effects, with_contrast_as_effect
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects


class EffectSums(NamedTuple):
    """Some sums, by their weights on the parameters, the normal effects and the log frailties."""

    gradient: Array
    loadings: sparse.csr_array
    clusters: sparse.csr_array


def log_ratios(fitted: "FittedNormalEffects", sums: EffectSums) -> Estimate:
    """Return the sums, with their mean squared errors. If a search fails, those are NaN.

    Each variance is averaged over along its profile, where the others make up for it. So variances
    that the data cannot tell apart add little, though each alone is uncertain.
    """
    fit = fitted.fit
    estimate = sums.gradient @ fit.parameters + sums.loadings @ fitted.integral.effects
    if sums.clusters.nnz:
        estimate += sums.clusters @ np.log(fitted.predictor.posterior_means())
    total, df = np.full(len(estimate), np.nan), np.full(len(estimate), np.inf)
    with fit.refitting():
        _, at_estimates = _moments_at(fitted, fit.refit({}), sums)
        added, spread = np.zeros((2, len(estimate)))
        for coded, variance, own_sums, depends in _variances_that_enter(fitted, sums):
            modes, weights = variance.posterior_modes
            means, variances = np.swapaxes(
                [_moments_at(coded, mode, own_sums) for mode in modes], 0, 1
            )
            squared_errors = variances + (means - estimate) ** 2
            averaged = weights @ squared_errors
            added += depends * np.maximum(averaged - at_estimates, 0)
            spread += depends * (weights @ (squared_errors - averaged) ** 2)
        total = at_estimates + added
        df = np.where(spread > 0, 4 + 2 * total**2 / spread, np.inf)
    return Estimate(estimate, total, df)


def _variances_that_enter(
    fitted: "FittedNormalEffects", sums: EffectSums
) -> Iterator[
    tuple["FittedNormalEffects", NormalVariance | MultilevelSharedVariance, EffectSums, Array]
]:
    """Yield a coding of the fit, a variance in it, the sums in it, and flags of those it enters."""
    fit = fitted.fit
    combined = np.zeros((len(fit.design.rows.random_terms), len(sums.gradient)), dtype=bool)
    for index in range(len(combined)):
        for contrast, column, alike in contrasts_of_effects(fit, index, sums.loadings):
            recoded = with_contrast_as_effect(fit, index, contrast, column)
            kept = np.ones(sums.loadings.shape[1])
            for other in set(range(len(contrast))) - {column}:
                kept[NormalVariance(fit, index, other).effect_positions] = 0
            own_sums = sums._replace(loadings=sparse.csr_array(sums.loadings * kept))
            coded = cast("FittedNormalEffects", recoded.frailty)
            yield coded, NormalVariance(recoded, index, column), own_sums, alike
            combined[index] |= alike
    for variance in fitted.components.values():
        depends = abs(sums.clusters).sum(axis=1) > 0
        if isinstance(variance, NormalVariance):
            depends = abs(sums.loadings[:, variance.effect_positions]).sum(axis=1) > 0
            depends &= ~combined[variance.term_index]
        if depends.any():
            yield fitted, variance, sums, depends


def _moments_at(fitted: "FittedNormalEffects", mode: Mode, sums: EffectSums) -> tuple[Array, Array]:
    """Return the sums' means and variances, given the variances of the effects at a mode."""
    objective, model = fitted.fit.objective, fitted.model
    hazards, width, cells = objective.likelihood.hazards, objective.n_concave, model.cells
    parameters = objective.parameters(mode.step)
    states, exposure, found = model.evaluate(hazards, parameters)
    derivatives = model.hazard_derivatives(states, exposure, found, hazards.size)
    gradient, loadings = sums.gradient[:, : hazards.size], sums.loadings
    mean, of_frailties = sums.gradient @ parameters + loadings @ found.effects, 0.0
    if sums.clusters.nnz and parameters[-1] > 0:
        assert cells.cluster is not None
        hazard = np.bincount(cells.cluster, found.hazard)
        terms = fitted.fit.family.log_derivative(cells.cluster_events, hazard, parameters[-1])
        mean += sums.clusters @ np.log(-terms.by_hazard)
        of_frailties = abs(sums.clusters) @ np.log1p(terms.by_hazard_twice / terms.by_hazard**2)
        # A frailty's mean falls as the parameters or the effects raise its cluster's hazard.
        by_hazard = sparse.csr_array(sums.clusters * (terms.by_hazard_twice / terms.by_hazard))
        gradient = gradient + by_hazard @ derivatives.of_clusters
        loadings = loadings + by_hazard @ found.cluster_loadings
    gradient = gradient + loadings @ derivatives.of_effects
    gradient = gradient @ objective.prior.rotation[: hazards.size, :width]
    (covariance,) = mode.step.factor.inverse_blocks([slice(width)])
    of_parameters = np.einsum("ij,ij->i", gradient @ covariance, gradient)
    of_effects = found.posterior.covariances(loadings, loadings)
    return mean, of_effects + of_frailties + of_parameters
