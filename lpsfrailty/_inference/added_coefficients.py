"""The likelihood ratio for added coefficients, on the same footing as their Wald test."""

import numpy as np
from scipy import linalg

from lpsfrailty._data.rows import Predictors, moments
from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.tails import wald_pvalue


def unpenalised_columns(predictors: Predictors) -> Array:
    """Return the columns whose straight-line effect a model leaves unpenalised."""
    return np.hstack([predictors.smooth, predictors.varying, predictors.linear])


def added_coefficients(small: Fit, large: Fit, statistic: float, rank: int) -> tuple[float, float]:
    """Return the p-value of a likelihood ratio, and the degrees of freedom of its F test.

    The smaller model's variance rises to absorb a cluster-level effect. For a Wald statistic W
    from k clusters, that leaves a ratio of k log(1 + W / k), though the variance stays at 0
    until W passes a threshold. Solving for W gives a statistic that takes the same correction.
    """
    submodel, correction = large.submodels[0], large.uncertainty.correction
    if not (correction and correction.has_finite_df):
        return wald_pvalue(statistic, rank, np.inf), np.inf
    matrix, distance = _constraints(small, large, rank)
    corrected = large.uncertainty.contrast(submodel, matrix)
    weights = np.linalg.solve(matrix @ submodel.coefficient_covariance @ matrix.T, distance)
    if wald := float(distance @ weights):
        slope = float(weights @ matrix @ correction.variance_slope @ matrix.T @ weights)
        statistic = correction.as_wald(statistic, slope / wald)
        statistic *= float(distance @ np.linalg.solve(corrected.covariance, distance)) / wald
    return wald_pvalue(statistic, rank, corrected.joint_df), corrected.joint_df


def _constraints(small: Fit, large: Fit, rank: int) -> tuple[Array, Array]:
    """Return the contrasts that the smaller model fixes, and their distance from those values.

    They span what is left of the larger model's columns after regression on the smaller's.
    """
    inner, outer = small.design.rows.predictors, large.design.rows.predictors
    columns = np.column_stack(
        [outer.offset - inner.offset, outer.linear, unpenalised_columns(inner)]
    )
    sizes = np.bincount(outer.stratum)
    for column in columns.T:
        column -= (np.bincount(outer.stratum, column) / sizes)[outer.stratum]
    products = moments(columns, np.ones(len(columns)))[1]
    scale = np.sqrt(np.diag(products))
    scale[0], scale[scale == 0] = 1, 1
    products /= np.outer(scale, scale)
    cut = 1 + len(large.submodels[0].coefficients)
    cross = products[cut:, :cut]
    left = products[:cut, :cut]
    if len(cross):
        left = left - cross.T @ linalg.pinvh(products[cut:, cut:]) @ cross
    values, vectors = np.linalg.eigh(left[1:, 1:])
    basis = vectors[:, -rank:].T
    matrix = basis * scale[1:cut]
    return matrix, matrix @ large.submodels[0].coefficients + basis @ left[1:, 0] / values[-rank:]
