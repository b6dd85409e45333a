"""The likelihood ratio for added coefficients, on the same footing as their Wald test."""

import numpy as np
from scipy import linalg

from lpsfrailty._data.rows import Predictors, moments
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.small_sample import contrast, small_sample_correction
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.tails import wald_pvalue


def free_columns(predictors: Predictors) -> Array:
    """Return the columns whose straight-line effect a model leaves unpenalised."""
    return np.hstack([predictors.smooth, predictors.varying, predictors.linear])


def allowing_for_variance(
    small: Fit, large: Fit, statistic: float, rank: int
) -> tuple[float, float]:
    """Return the p-value of a likelihood ratio, and the degrees of freedom of its F test.

    The smaller model's variance rises to absorb a cluster-level effect. For a Wald statistic W
    from k clusters, that leaves a ratio of k log(1 + W / k), though the variance stays at 0
    until W passes ``slack``. Solving for W gives a statistic that takes the same allowance.
    """
    found = small_sample_correction(large)
    if not found.v_variance:
        return wald_pvalue(statistic, rank, np.inf), np.inf
    matrix, gap = _constraints(small, large, rank)
    adjusted = contrast(large, matrix)
    weights = np.linalg.solve(matrix @ large.covariance @ matrix.T, gap)
    if plain := float(gap @ weights):
        growth = float(weights @ matrix @ found.growth @ matrix.T @ weights) / plain
        statistic = found.as_wald(statistic, growth)
        statistic *= float(gap @ np.linalg.solve(adjusted.covariance, gap)) / plain
    return wald_pvalue(statistic, rank, adjusted.joint_df), adjusted.joint_df


def _constraints(small: Fit, large: Fit, rank: int) -> tuple[Array, Array]:
    """Return the contrasts that the smaller model fixes, and their distance from those values.

    They span what is left of the larger model's columns after regression on the smaller's.
    """
    inner, outer = small.design.rows.predictors, large.design.rows.predictors
    columns = np.column_stack([outer.offset - inner.offset, outer.linear, free_columns(inner)])
    sizes = np.bincount(outer.stratum)
    for column in columns.T:
        column -= (np.bincount(outer.stratum, column) / sizes)[outer.stratum]
    products = moments(columns, np.ones(len(columns)))[1]
    scale = np.sqrt(np.diag(products))
    scale[0], scale[scale == 0] = 1, 1
    products /= np.outer(scale, scale)
    cut = 1 + len(large.coefficients)
    cross = products[cut:, :cut]
    left = products[:cut, :cut]
    if len(cross):
        left = left - cross.T @ linalg.pinvh(products[cut:, cut:]) @ cross
    values, vectors = np.linalg.eigh(left[1:, 1:])
    basis = vectors[:, -rank:].T
    matrix = basis * scale[1:cut]
    return matrix, matrix @ large.coefficients + basis @ left[1:, 0] / values[-rank:]
