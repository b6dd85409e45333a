"""Two nested fits, refitted with the same baselines and the same smoothness."""

from dataclasses import replace

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Objective, Point
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference.smooth_tests import shape_test
from lpsfrailty._numerics import Array


def same_baselines(small: LPSFit, large: LPSFit) -> bool:
    """Whether the two fits were given the same kind of baselines."""

    def options(fit: LPSFit) -> tuple[object, ...]:
        lattices = [submodel.structure.clock.lattice for submodel in fit.submodels]
        return fit.settings.n_splines, fit.settings.penalty_order, lattices

    return options(small) == options(large)


def at_equal_smoothing(small: LPSFit, large: LPSFit) -> tuple[float, list[Array]]:
    """Return the likelihood ratio with the larger fit's baselines and lambdas in both models.

    Otherwise a rougher baseline in one fit would pass for an effect. A smooth term that only the
    larger fit has is held at its test's lambda, and its null weights are returned too.
    """
    adds_frailty = small.design.clusters is None and large.design.clusters is not None
    log_lambda = np.copy(large.profile_log_lambda if adds_frailty else large.posterior.log_lambda)
    shared: list[int] = []
    null_weights = []
    for inner, outer in zip(small.submodels, large.submodels, strict=True):
        where = outer.coordinates
        lambda_of = dict(zip(outer.design.smooth_terms, where.term_lambdas, strict=True))
        for term, k in lambda_of.items():
            if term not in inner.design.smooth_terms:
                test = shape_test(large, large.objective.prior.penalties[k])
                log_lambda[k] = test.log_lambda
                null_weights.append(test.weights)
        shared += range(where.lambdas.start, where.term_lambdas.start)
        shared += [lambda_of[term] for term in inner.design.smooth_terms]
    lower = _maximum(*_on_baselines_of(small, large), log_lambda[shared])
    return 2 * (_maximum(large.objective, large.point, log_lambda) - lower), null_weights


def _on_baselines_of(small: LPSFit, large: LPSFit) -> tuple[Objective, Point]:
    """Return the smaller model with the larger's baselines, and a point to start from."""
    hazards, start = [], []
    for inner, outer in zip(small.submodels, large.submodels, strict=True):
        rows, theirs = inner.hazard.rows, outer.structure
        predictors = replace(rows.predictors, stratum=outer.design.rows.predictors.stratum)
        structure = replace(
            inner.structure, baselines=theirs.baselines, stratum_means=theirs.stratum_means
        )
        hazards.append(
            replace(inner.hazard, rows=replace(rows, predictors=predictors), structure=structure)
        )
        start += [
            outer.parameters[: theirs.linear.start],
            inner.parameters[inner.structure.linear.start :],
        ]
    start.append(small.parameters[small.likelihood.hazards.size :])
    likelihood = Likelihood(hazards, small.likelihood.frailty).on_grid(large.posterior.grid)
    objective = Objective(likelihood, small.settings.prior(likelihood), small.specification.fixed)
    x = objective.off_stationary_points(objective.prior.working(np.concatenate(start)))
    return objective, objective.at(x, small.point.frailty_parameter)


def _maximum(objective: Objective, start: Point, log_lambda: Array) -> float:
    mode = objective.climb(start, log_lambda)
    return mode.value if mode.converged else np.nan
