"""A Hessian in the covariance parameters that needs no further integral.

It is that of the effects' normal approximation with its information held, plus the leading terms
of the likelihood's skewness and kurtosis. Those matter where events are rare, since a variance
then all but mimics the baseline's level. It steers the searches, whose ends depend on the exact
gradient alone.
"""

import numpy as np
from scipy import linalg

from lpsfrailty._data.random_terms import parameter_slices
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._numerics import CACHED_VALUES, Array, chunks
from lpsfrailty._numerics.normal_posterior import NormalPosterior

_VALUES_AT_ONCE = 4 * CACHED_VALUES
"""Each chunk of parameters costs many calls, which outweigh the cache up to this size."""


def working_hessian(
    cells: EffectCells, found: EffectsIntegral, values: Array
) -> tuple[Array, Array]:
    """Return the log integral's second derivatives at ``values`` of the covariance parameters.

    The first array is in those and the cells' log hazards, and the second in those alone.
    """
    terms, slices, posterior = cells.terms, parameter_slices(cells.terms), found.posterior
    assert isinstance(posterior, NormalPosterior)
    jacobians = [np.zeros((term.width, term.width, slices[-1].stop)) for term in terms]
    for jacobian, term, where in zip(jacobians, terms, slices, strict=True):
        jacobian[..., where] = term.jacobian(values[where]).T

    def information_times(effects: Array) -> Array:
        product = found.weight[:, None] * (cells.matrix @ effects)
        if found.coupling.any():
            by_cluster = found.coupling[:, None] * (found.cluster_loadings @ effects)
            product -= found.hazard[:, None] * by_cluster[cells.cluster]
        return np.asarray(product)

    slopes = []
    for part in chunks(slices[-1].stop, _VALUES_AT_ONCE // cells.layout.size):
        directions = cells.prior_covariance([jacobian[..., part] for jacobian in jacobians])
        covariance, precision = posterior.slopes(directions)
        variances = cells.variances(covariance)
        gradient = found.through_covariance(covariance, variances)
        moved = cells.layout.prior_times(directions, found.dual)
        slopes.append((moved, variances, gradient, cells.summed_by_term(precision)))
    moved, of_variances, of_gradient, of_precision = map(np.hstack, zip(*slopes, strict=True))
    # Each parameter moves the effects' mean, C times the dual vector, and the data pull it back.
    pulled = cells.transposed @ information_times(moved)
    of_effects = moved - posterior.times(pulled)

    traces = np.vstack([each.reshape(-1, each.shape[-1]) for each in jacobians]).T @ of_precision
    skewness = of_gradient.T @ (cells.matrix @ of_effects)
    kurtosis = (of_variances.T * found.by_variance_twice) @ of_variances
    of_parametrisation = [
        term.curvature(values[where], gradient)
        for term, where, gradient in zip(terms, slices, found.by_covariance, strict=True)
    ]
    hessian = linalg.block_diag(*of_parametrisation) - pulled.T @ of_effects - traces / 2
    of_effects += posterior.times(cells.transposed @ of_gradient)
    return (
        of_gradient - information_times(of_effects)
    ).T, hessian + skewness + skewness.T + kurtosis
