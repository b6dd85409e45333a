"""What the data say of the summed effects of groups that a fit with several levels has seen."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._frailty.normal.cells import loadings
from lpsfrailty._numerics import Array


class Seen(NamedTuple):
    """The summed log effects of some rows' seen groups, given the data and the parameters.

    The normal ones have a ``mean`` and a ``variance``. The exact cluster has ``events`` and a
    ``hazard``, whose log has the covariance ``tie`` with them. With its log frailty included,
    the sum has a ``gradient`` in the parameters, and through the normal effects the variance
    ``shared``; ``own`` is the rest.
    """

    mean: Array
    variance: Array
    events: Array
    hazard: Array
    tie: Array
    gradient: Array
    shared: Array
    own: Array


def seen_effects(fit: MultilevelFit, matrix: sparse.csr_array, cluster: Array) -> Seen:
    """Describe ``matrix`` times the normal effects, plus the log frailty of any ``cluster``."""
    effects, known, count = fit.effects, cluster >= 0, len(cluster)
    spread = matrix @ effects.covariance
    variance = np.asarray(spread.multiply(matrix).sum(axis=1)).ravel()
    events, (hazard, tie, own) = np.zeros(count, dtype=np.int64), np.zeros((3, count))
    gradient, shared = matrix @ effects.sensitivity, variance
    if known.any() and fit.frailty_parameter > 0:
        chosen, slope = np.maximum(cluster, 0), np.zeros(count)
        events[known] = fit.design.rows.cluster_events[cluster[known]]
        hazard[known] = effects.hazard[cluster[known]]
        terms = fit.family.log_derivative(events[known], hazard[known], fit.frailty_parameter)
        slope[known] = hazard[known] * terms.by_hazard_twice / terms.by_hazard
        own[known] = np.log1p(terms.by_hazard_twice / terms.by_hazard**2)
        by_effect = effects.by_effect[chosen]
        tie = np.asarray(spread.multiply(by_effect).sum(axis=1)).ravel()
        itself = (by_effect @ effects.covariance).multiply(by_effect).sum(axis=1)
        shared = variance + 2 * slope * tie + slope**2 * np.asarray(itself).ravel()
        gradient += slope[:, None] * (by_effect @ effects.sensitivity)
        gradient[:, : fit.structure.size] += slope[:, None] * effects.by_parameter[chosen]
        gradient[known, -1] += terms.by_hazard_and_parameter / terms.by_hazard
    return Seen(matrix @ effects.mean, variance, events, hazard, tie, gradient, shared, own)


def loading_matrix(fit: MultilevelFit, predictors: Predictors) -> sparse.csr_array:
    """Return the matrix from the normal effects to the rows' log hazards."""
    index, values = loadings(fit.design.rows.random_terms, predictors)
    starts, shape = np.arange(len(index) + 1) * index.shape[1], (len(index), len(fit.effects.mean))
    return sparse.csr_array((values.ravel(), index.ravel(), starts), shape)


def row_variances(fit: MultilevelFit, chosen: slice) -> Array:
    """Return the posterior variance of the summed log effects of some fitted rows."""
    rows, found = fit.design.rows, []
    positions = np.arange(len(rows))[chosen]
    for part in np.array_split(positions, 1 + len(positions) // 2048):
        cluster = np.full(len(part), -1) if rows.cluster is None else rows.cluster[part]
        seen = seen_effects(fit, loading_matrix(fit, rows.predictors.take(part)), cluster)
        found.append(np.maximum(seen.shared + seen.own, 0))
    return np.concatenate(found)


def own_factors(
    fit: MultilevelFit, seen: Seen, quantile: float, gradient: Array, columns: Array
) -> Array:
    """Return the limits of the effects' factor times a quantity, over the quantity's estimate.

    ``gradient`` is that of its log, as (rows, times, ``columns``). The exact frailty's quantiles
    are widened by the uncertainty of all else, and the result is (2, rows, times).
    """
    levels = special.ndtr(quantile * np.r_[-1, 0, 1])
    found = fit.family.at(fit.frailty_parameter).posterior_quantiles(
        seen.events, seen.hazard, fit.frailty_parameter, levels
    )
    lower, median, upper = np.log(np.maximum(found, 1e-300)).T[:, :, None]
    total = gradient + seen.gradient[:, None, columns]
    known = (total @ fit.posterior.covariance[np.ix_(columns, columns)] * total).sum(axis=2)
    margin = quantile * np.sqrt(np.maximum(known + seen.shared[:, None], 0))
    sides = np.array([-np.hypot(median - lower, margin), np.hypot(upper - median, margin)])
    return np.exp(np.minimum(seen.mean[:, None] + median + sides, 500))
