"""The average over several variances, each of which is taken as if it were alone.

A variance's posterior is the normal-sample approximation, without refits: each would cost as much
as the fit, and holding an intercept's variance would make limits depend on its slopes' origins.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.variance_average import (
    SLOPE_STEP,
    AveragedPosterior,
    VarianceAverage,
    covariance_slope,
)
from lpsfrailty._fit.variance_posterior import EffectiveClusters, ProfileShape, variance_posterior
from lpsfrailty._frailty.normal.parameters import NormalVariance
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import factorise

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects

_CEILING = 1e3
"""A variance's posterior ends at this multiple of 1 plus the estimate."""


class _GivenVariances(NamedTuple):
    """The posterior of the hazard's working coordinates, with the variances taken as known.

    ``covariance`` is that of the coefficients' coordinates, and ``information`` is without the
    prior. ``slope`` is the log-likelihood's in one variance.
    """

    covariance: Array
    log_determinant: float
    slope: float
    information: Array


def multilevel_average(fitted: "FittedNormalEffects") -> AveragedPosterior | None:
    """Return the average over the variances, or None if every term has many groups."""
    (submodel,) = fitted.fit.submodels
    n_coefficients = len(submodel.coefficients)
    averages = []
    at_estimates: _GivenVariances | None = None
    for component in fitted.components.values():
        normal = component.centred() if isinstance(component, NormalVariance) else None
        variance = normal or component
        clusters = EffectiveClusters.of(variance.cluster_precisions(), n_coefficients)
        if not clusters.share:
            continue
        slope = 0.0
        if at_estimates is None or not variance.value:
            here = _with_raised(fitted, normal, 0.0)
            at_estimates = at_estimates or here
            slope = 0.0 if variance.value else min(here.slope, 0.0)
        change = SLOPE_STEP * clusters.total_variance
        raised = _with_raised(fitted, normal, change)
        adjustment_slope = (at_estimates.log_determinant - raised.log_determinant) / (2 * change)
        if normal:  # that slope goes as 1 / (the variance given any correlated effects)
            given = EffectiveClusters.of(
                normal.cluster_precisions(given_others=True), n_coefficients
            )
            adjustment_slope *= given.total_variance / clusters.total_variance
        rotation = submodel.coordinates.rotation
        variance_slope = covariance_slope(
            at_estimates.covariance, raised.covariance, change, rotation
        )
        found = VarianceAverage(
            at_estimates.information, raised.information, change, variance_slope
        )
        shape = ProfileShape(variance.value, slope, adjustment_slope)
        posterior = variance_posterior(shape, clusters, _CEILING * (1 + variance.value))
        found = found.over(posterior, variance.value, clusters)
        averages.append(found._replace(unit=float(np.sqrt(found.sampling_variance))))
    return AveragedPosterior(tuple(averages), slope=0.0, information=1.0) if averages else None


def _with_raised(
    fitted: "FittedNormalEffects", normal: NormalVariance | None, change: float
) -> _GivenVariances:
    """Take one pass with a normal variance, or else the shared frailty's, raised by ``change``."""
    fit, model = fitted.fit, fitted.model
    objective, hazards = fit.objective, fit.likelihood.hazards
    covariances = [covariance.copy() for covariance in fitted.covariances]
    frailty_parameter = (
        max(fit.frailty_parameter, MIN_FRAILTY_PARAMETER) if model.has_shared_frailty else 0.0
    )
    if normal:
        covariances[normal.term_index] += change * np.outer(normal.direction, normal.direction)
    else:
        frailty_parameter += change
    states, exposure = model.cell_hazards(hazards, fit.parameters)
    found = model.integral(exposure, covariances, frailty_parameter, keep=False)
    hessian = model.hazard_derivatives(states, exposure, found, hazards.size).hessian

    width = objective.n_concave
    rotation = objective.prior.rotation[: hazards.size, :width]
    information = rotation.T @ -(rotation.T @ hessian).T
    if objective.constraint:
        information += objective.constraint.information[:width, :width]
    factor = factorise(information, objective.prior.precision(fit.posterior.log_lambda)[:width])
    if factor is None:
        raise FloatingPointError("There is no maximum at nearby variances.")
    (covariance,) = factor.inverse_blocks([fit.submodels[0].coordinates.coefficients])
    slope = found.by_frailty_parameter
    if normal:
        slope = float(normal.direction @ found.by_covariance[normal.term_index] @ normal.direction)
    return _GivenVariances(covariance, factor.log_determinant(), slope, information)
