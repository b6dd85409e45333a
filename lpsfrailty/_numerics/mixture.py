"""Quantiles of a mixture of skewed distributions, each known by its median and two limits."""

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, solve_increasing


def mixture_limits(weights: Array, median: Array, below: Array, above: Array, z: float) -> Array:
    """Return a mixture's quantiles at the normal scores -z and z, along a first axis.

    The components lie along the first axis of the arguments. Each is the shifted lognormal with
    the given median, whose own quantiles at -z and z are ``below`` and ``above`` away from it.
    """
    median, below, above = (np.expand_dims(values, 1) for values in (median, below, above))
    below, above = np.maximum(below, 1e-12), np.maximum(above, 1e-12)
    skew = np.log(above / below)
    skew = np.where(np.abs(skew) < 1e-7, 1e-7, skew)
    curvature = np.expm1(skew) / above
    component_limits = np.concatenate([median - below, median + above], axis=1)
    targets = np.reshape([-z, z], (2,) + (1,) * (component_limits.ndim - 2))

    def score_above_target(point: Array) -> tuple[Array, Array]:
        base = np.maximum(1 + curvature * (point - median), 1e-300)
        scores = z * np.log(base) / skew
        probability = np.tensordot(weights, special.ndtr(scores), 1)
        density = np.tensordot(weights, np.exp(-(scores**2) / 2) * z * curvature / skew / base, 1)
        score = special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))
        return score - targets, density * np.exp(score**2 / 2)

    start = np.tensordot(weights, component_limits, 1)
    lowest, highest = component_limits.min(axis=0), component_limits.max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return solve_increasing(score_above_target, start, lowest, highest, 1e-7)
