"""Two nested LPS fits, refitted with the same baseline and the same smoothness."""

from dataclasses import replace

import numpy as np

from lpsfrailty._core.newton import Objective, Point
from lpsfrailty._core.search import build_objective
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.normal.holder import movable
from lpsfrailty._inference.smooths import shape_test
from lpsfrailty._numerics import Array


def same_baselines(small: LPSFit, large: LPSFit) -> bool:
    """Whether the two fits were given the same kind of baseline."""
    one, other = (
        (fit.settings.n_splines, fit.settings.penalty_order, fit.structure.clock.lattice)
        for fit in (small, large)
    )
    return one == other


def at_equal_smoothing(small: LPSFit, large: LPSFit) -> tuple[float, list[Array]]:
    """Return the statistic with the larger fit's baseline, and shared smooths at its lambdas.

    Otherwise a rougher baseline in one fit would pass for an effect. A smooth that only
    the larger fit has is held at its test's lambda, whose null weights are returned too.
    """
    adds_frailty = small.design.clusters is None and large.design.clusters is not None
    log_lambda = np.copy(large.frailty_log_lambda if adds_frailty else large.posterior.log_lambda)
    count, added = len(log_lambda) - len(large.design.smooth_terms), []
    position = {term: count + k for k, term in enumerate(large.design.smooth_terms)}
    for term, k in position.items():
        if term not in small.design.smooth_terms:
            shape = shape_test(large, large.objective.prior.blocks[k])
            log_lambda[k] = shape.log_lambda
            added.append(shape.weights)
    shared = [*range(count), *(position[term] for term in small.design.smooth_terms)]
    lower = _maximum(*_on_baseline_of(small, large), log_lambda[shared])
    return 2 * (_maximum(large.objective, large.point, log_lambda) - lower), added


def _on_baseline_of(small: LPSFit, large: LPSFit) -> tuple[Objective, Point]:
    """Return the smaller model with the larger's baseline, and a point to start from."""
    rows, theirs = small.design.rows, large.structure
    predictors = replace(rows.predictors, stratum=large.design.rows.predictors.stratum)
    structure = replace(
        small.structure, baselines=theirs.baselines, stratum_means=theirs.stratum_means
    )
    objective = build_objective(replace(rows, predictors=predictors), structure, small.settings)
    start = np.append(
        large.posterior.mean[: theirs.linear.start],
        small.posterior.parameters[small.structure.linear.start :],
    )
    x = movable(objective, objective.prior.working(start))
    return objective, objective.at(x, small.point.frailty_parameter)


def _maximum(objective: Objective, start: Point, log_lambda: Array) -> float:
    mode = objective.climb(start, log_lambda)
    return mode.value if mode.converged else np.nan
