"""Two nested LPS fits, refitted with the same smoothness."""

import numpy as np

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference.smooths import shape_test
from lpsfrailty._numerics import Array


def same_baselines(small: LPSFit, large: LPSFit) -> bool:
    """Whether the two fits' baselines are the same model."""
    bases = set(small.structure.baselines) == set(large.structure.baselines)
    return bases and small.settings.penalty_order == large.settings.penalty_order


def at_equal_smoothing(small: LPSFit, large: LPSFit) -> tuple[float, list[Array]]:
    """Return the statistic with shared smooths at the larger fit's lambdas.

    Otherwise a rougher baseline in one fit would pass for an effect. A smooth that only
    the larger fit has is held at its test's lambda, whose null weights are returned too.
    """
    adds_frailty = small.design.clusters is None and large.design.clusters is not None
    log_lambda = np.copy(large.frailty_log_lambda if adds_frailty else large.posterior.log_lambda)
    count, added = len(large.structure.baselines), []
    position = {term: count + k for k, term in enumerate(large.design.smooth_terms)}
    for term, k in position.items():
        if term not in small.design.smooth_terms:
            shape = shape_test(large, large.objective.prior.blocks[k])
            log_lambda[k] = shape.log_lambda
            added.append(shape.weights)
    shared = np.empty(count, dtype=int)
    shared[small.design.rows.predictors.stratum] = large.design.rows.predictors.stratum
    shared = np.array([*shared, *(position[term] for term in small.design.smooth_terms)])
    return 2 * (_maximum(large, log_lambda) - _maximum(small, log_lambda[shared])), added


def _maximum(fit: LPSFit, log_lambda: Array) -> float:
    mode = fit.objective.climb(fit.point, log_lambda)
    return mode.value if mode.converged else np.nan
