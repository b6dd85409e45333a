"""The average over several variances, each of which is taken as if it were alone.

A variance's posterior is the normal-sample approximation, without refits: each would cost as much
as the fit, and holding an intercept's variance would make limits depend on its slopes' origins.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpsfrailty._data.random_terms import INTERCEPT
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.variance_average import (
    SLOPE_STEP,
    AveragedPosterior,
    VarianceAverage,
    covariance_slope,
)
from lpsfrailty._fit.variance_posterior import EffectiveClusters, ProfileShape, variance_posterior
from lpsfrailty._frailty.normal.parameters import MultilevelSharedVariance, NormalVariance
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import factorise

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects

_Variance = NormalVariance | MultilevelSharedVariance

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
    at_estimates = cache(lambda: _with_raised(fitted, None, 0.0))
    averages: list[VarianceAverage] = []
    for variances in _sets_of_variances(fitted):
        found = [_average_over(fitted, variance, at_estimates) for variance in variances]
        averages += _moving_together([each for each in found if each])
    averages = [each._replace(unit=float(np.sqrt(each.sampling_variance))) for each in averages]
    return AveragedPosterior(tuple(averages), slope=0.0, information=1.0) if averages else None


def _sets_of_variances(fitted: "FittedNormalEffects") -> Iterator[list[_Variance]]:
    """Yield each variance alone, but those of a term's correlated slopes together."""
    for component in fitted.components.values():
        if not (isinstance(component, NormalVariance) and component.term.pairs):
            yield [component]
        elif component.column == 0:
            index, term = component.term_index, component.term
            recoding = _principal_effects(fitted, index)
            recoded: list[_Variance] = [
                NormalVariance(fitted.fit, index, k, recoding) for k in range(term.width)
            ]
            yield from (recoded[:1], recoded[1:]) if component.is_intercept else (recoded,)


def _principal_effects(fitted: "FittedNormalEffects", term_index: int) -> Array:
    """Return the matrix from a group's correlated effects to some that no coding changes.

    The intercept is taken at the covariates' means. Several slopes give way to their principal
    components, on covariates that are made uncorrelated with a variance of 1. A scoring step
    beyond the boundary tells apart the components that have no variance.
    """
    rows = fitted.fit.design.rows
    term = rows.random_terms[term_index]
    assert rows.predictors.slopes is not None
    values, recoding = term.values(rows.predictors.slopes), np.eye(term.width)
    first = int(term.columns[0] == INTERCEPT)
    if first:
        recoding[0] = np.average(values, 0, rows.weight)
    if term.width - first == 1:
        return recoding
    covariates = (values - first * recoding[0])[:, first:]
    moments = (covariates.T * rows.weight) @ covariates / rows.weight.sum()
    recoding[first:, first:] = np.linalg.cholesky(moments).T
    slopes, directions = recoding[first:], np.linalg.inv(recoding)[:, first:]
    gradient = directions.T @ fitted.integral.by_covariance[term_index] @ directions
    noise = term.size / fitted.model.cells.events.sum()
    step = noise**2 / term.size * (gradient + gradient.T)
    axes = np.linalg.eigh(slopes @ fitted.covariances[term_index] @ slopes.T + step)[1]
    recoding[first:] = axes.T @ slopes
    return recoding


def _average_over(
    fitted: "FittedNormalEffects", variance: _Variance, at_estimates: Callable[[], _GivenVariances]
) -> VarianceAverage | None:
    """Return the average over one variance, or None if it has many groups."""
    (submodel,) = fitted.fit.submodels
    n_coefficients = len(submodel.coefficients)
    normal = variance if isinstance(variance, NormalVariance) else None
    clusters = EffectiveClusters.of(variance.cluster_precisions(), n_coefficients)
    if not clusters.share:
        return None
    here = at_estimates()
    slope = 0.0 if variance.value else min(_with_raised(fitted, normal, 0.0).slope, 0.0)
    change = SLOPE_STEP * clusters.total_variance
    raised = _with_raised(fitted, normal, change)
    adjustment_slope = (here.log_determinant - raised.log_determinant) / (2 * change)
    if normal:  # that slope goes as 1 / (the variance given any correlated effects)
        given = EffectiveClusters.of(normal.cluster_precisions(given_others=True), n_coefficients)
        adjustment_slope *= given.total_variance / clusters.total_variance
    rotation = submodel.coordinates.rotation
    variance_slope = covariance_slope(here.covariance, raised.covariance, change, rotation)
    found = VarianceAverage(here.information, raised.information, change, variance_slope)
    shape = ProfileShape(variance.value, slope, adjustment_slope)
    posterior = variance_posterior(shape, clusters, _CEILING * (1 + variance.value))
    return found.over(posterior, variance.value, clusters)


def _moving_together(averages: list[VarianceAverage]) -> list[VarianceAverage]:
    """Keep each principal component's shift, and give them all one sampling error.

    Among k groups any contrast of the slopes has a variance on about k - 1 degrees of freedom.
    Independent errors would give more to a contrast that lies between the components.
    """
    if len(averages) < 2:
        return averages
    errors = np.sqrt([each.sampling_variance for each in averages])
    weights, before = errors / errors.mean(), averages[0].before
    changes = np.array([each.change for each in averages])
    change = float(changes.mean())
    rises = [each.after - before for each in averages]
    together = VarianceAverage(
        before,
        before + np.tensordot(weights * change / changes, rises, 1),
        change,
        np.tensordot(weights, [each.variance_slope for each in averages], 1),
        sampling_variance=float(errors.mean() ** 2),
        scale=float(np.mean([each.scale for each in averages])),
    )
    return [*(each._replace(sampling_variance=0.0) for each in averages), together]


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
