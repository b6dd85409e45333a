"""The likelihood ratio test of added coefficients, allowing for few clusters."""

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
    """Return the p-value of a likelihood ratio, and the denominator df of its F test.

    The smaller model's frailty variance rises to absorb a cluster-level effect. With k clusters, a
    Wald statistic W then corresponds to a likelihood ratio statistic of k log(1 + W / k). Solving
    for W gives a statistic that takes the same covariance and F test as the Wald test. A joint
    model has a cluster for each subject, and keeps the chi-square.
    """
    submodel, average = large.submodels[0], large.uncertainty.average
    if len(large.submodels) > 1 or not (average and average.has_finite_df):
        return wald_pvalue(statistic, rank, np.inf), np.inf
    matrix, distance = _constraints(small, large, rank)
    corrected = large.uncertainty.contrast(submodel, matrix)
    weights = np.linalg.solve(matrix @ submodel.coefficient_covariance @ matrix.T, distance)
    if wald := float(distance @ weights):
        slope = float(weights @ matrix @ average.variance_slope @ matrix.T @ weights)
        statistic = average.as_wald(statistic, slope / wald)
        statistic *= float(distance @ np.linalg.solve(corrected.covariance, distance)) / wald
    return wald_pvalue(statistic, rank, corrected.joint_df), corrected.joint_df


def _constraints(small: Fit, large: Fit, rank: int) -> tuple[Array, Array]:
    """Return the contrasts that the smaller model fixes, and their distance from those values.

    They span the residuals of the larger model's columns, regressed on the smaller's in strata.
    """
    inner, outer = small.design.rows.predictors, large.design.rows.predictors
    columns = np.column_stack(
        [outer.offset - inner.offset, outer.linear, unpenalised_columns(inner)]
    )
    stratum_sizes = np.bincount(outer.stratum)
    for column in columns.T:
        column -= (np.bincount(outer.stratum, column) / stratum_sizes)[outer.stratum]
    products = moments(columns, np.ones(len(columns)))[1]
    scale = np.sqrt(np.diag(products))
    scale[0] = 1  # the offset, whose coefficient is fixed
    scale[scale == 0] = 1
    products /= np.outer(scale, scale)
    n_large = 1 + len(large.submodels[0].coefficients)
    cross = products[n_large:, :n_large]
    residual = products[:n_large, :n_large]
    if len(cross):
        residual = residual - cross.T @ linalg.pinvh(products[n_large:, n_large:]) @ cross
    eigenvalues, vectors = np.linalg.eigh(residual[1:, 1:])
    basis = vectors[:, -rank:].T
    matrix = basis * scale[1:n_large]
    from_offsets = basis @ residual[1:, 0] / eigenvalues[-rank:]
    return matrix, matrix @ large.submodels[0].coefficients + from_offsets
