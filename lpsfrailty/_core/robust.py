"""Sampling weights and the sandwich covariance.

A baseline's layout, its ties and its check come from the rows as they were observed, since those
are matters of counting. The weights then enter the likelihood alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpsfrailty._core.methods import Settings
from lpsfrailty._core.newton import Objective
from lpsfrailty._core.posterior import (
    Posterior,
    laplace_approximation,
    penalised_inverse,
    point_at,
    with_infinite_held,
)
from lpsfrailty._core.prior import Prior
from lpsfrailty._core.scores import UnitScores
from lpsfrailty._core.search import find_mode
from lpsfrailty._core.smoothing import Spectrum
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._numerics import Array

_MOST_ROUNDS = 8
_SETTLED = 0.02
"""A change of a log lambda that is not worth a refit."""


def robust_posterior(
    objective: Objective, unweighted: Posterior, settings: Settings, sandwiches: Sequence[Sandwich]
) -> Posterior:
    """Refit with any sampling weights, and replace the covariance by the sandwich.

    ``sandwiches`` describes the rows of each hazard. With A the penalised information, B the
    summed outer products of the units' scores and P the prior precision, the covariance is
    A^-1 (B + P) A^-1: the posterior's own wherever the model is right. B cannot see the noise of
    a stratum that lies in a few units, so there the model's is added.
    """
    posterior, misfits = unweighted, [hazard.misfit for hazard in unweighted.hazards]
    if sandwiches[0].sampling_weights is not None:
        weights = [sandwich.sampling_weights for sandwich in sandwiches]
        objective = replace(
            objective, likelihood=objective.likelihood.with_sampling_weights(weights)
        )
        posterior = laplace_approximation(objective, find_mode(objective, settings), misfits)
    posterior, design_effects = _smoothed_for_design_effects(objective, posterior, sandwiches)

    objective = with_infinite_held(objective, posterior)
    prior = objective.prior
    precision = np.append(prior.precision(posterior.log_lambda), 0) * design_effects
    information, inverse = information_and_inverse(objective, posterior)
    sensitivity = np.asarray(prior.rotation @ inverse)
    scores = UnitScores(objective.likelihood, sandwiches, posterior.parameters)
    bread = prior.rotation @ sensitivity.T
    covariance = scores.variance(bread) + (sensitivity * precision) @ sensitivity.T
    if objective.constraint:
        covariance += objective.constraint.flat_covariance(sensitivity)
    for (hazard, where), sandwich in zip(
        objective.likelihood.hazards.items(), sandwiches, strict=True
    ):
        if (few_units := np.flatnonzero(sandwich.strata_with_few_units(hazard.rows))).size:
            positions = (
                where.start + np.r_[tuple(map(hazard.structure.baseline, few_units.tolist()))]
            )
            noise = _sampling_variance(prior, information, precision, positions)
            covariance[np.ix_(positions, positions)] += noise
    return replace(posterior, covariance=(covariance + covariance.T) / 2)


def information_and_inverse(objective: Objective, posterior: Posterior) -> tuple[Array, Array]:
    """Return the information in the working coordinates, and its inverse with the prior's added."""
    frailty_parameter = posterior.frailty_parameter
    x = objective.prior.working(posterior.parameters)
    information = objective.at(x, frailty_parameter).information
    inverse = penalised_inverse(objective, information, posterior.log_lambda, frailty_parameter)
    return information, inverse


def _sampling_variance(
    prior: Prior, information: Array, precision: Array, positions: Array
) -> Array:
    """Return the model's sampling variance of some baseline parameters, given all the others."""
    squares = (prior.rotation * prior.rotation).sum(axis=0)
    moves = (prior.rotation.T @ np.eye(len(squares))[:, positions]) / squares[:, None]
    from_data = moves.T @ information @ moves
    penalised = from_data + (moves.T * precision) @ moves
    root = np.sqrt(np.abs(np.diag(penalised)))
    scale = np.outer(root, root)
    inverse = np.linalg.inv(penalised / scale) / scale
    return np.asarray(inverse @ from_data @ inverse)


def _smoothed_for_design_effects(
    objective: Objective, posterior: Posterior, sandwiches: Sequence[Sandwich]
) -> tuple[Posterior, Array]:
    """Choose the lambdas of pspline and tvc terms again, for the information the data truly hold.

    A term's design effect is its robust variance over the model's. It divides the likelihood, or
    the term would follow the clusters' noise. The effect in each working coordinate comes second.
    """
    prior = objective.prior
    design_effects = np.ones(prior.n_coordinates + 1)
    terms = [k for hazard in prior.hazards for k in hazard.term_lambdas]
    for _ in range(_MOST_ROUNDS if terms and posterior.converged else 0):
        information, inverse = information_and_inverse(objective, posterior)
        scores = UnitScores(objective.likelihood, sandwiches, posterior.parameters)
        x, log_lambda = prior.working(posterior.parameters), posterior.log_lambda
        for k in terms:
            penalty = prior.penalties[k]
            bread = inverse[:, penalty.penalised]
            covariance = bread[penalty.penalised]
            robust = np.trace(np.linalg.solve(covariance, scores.variance(prior.rotation @ bread)))
            model = np.trace(np.linalg.solve(covariance, bread.T @ information @ bread))
            effect = robust / model if robust > model > 0 else 1.0
            if max(effect, design_effects[penalty.penalised.start]) > 1:
                spectrum = Spectrum.of(penalty, covariance, x, log_lambda[k])
                log_lambda[k] = spectrum.best_given_design_effect(effect)
            design_effects[penalty.penalised] = effect
        if np.abs(log_lambda - posterior.log_lambda).max() < _SETTLED:
            break
        mode = objective.climb(point_at(objective, posterior), log_lambda)
        misfits = [hazard.misfit for hazard in posterior.hazards]
        posterior = laplace_approximation(objective, mode, misfits)
    return posterior, design_effects
