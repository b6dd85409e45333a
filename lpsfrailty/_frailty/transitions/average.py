"""The average of the posterior over the covariance matrix of linked frailties.

Among n clusters, every combination of the log frailties has a variance on about n - 1 degrees of
freedom. So the whole matrix is taken to move together, with the noise of the clusters' events, by
one factor whose posterior is an inverse chi-square. Each variance keeps its own shift toward its
restricted (REML) estimate.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from lpsfrailty._core.newton import Point
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import (
    SLOPE_STEP,
    AveragedPosterior,
    VarianceAverage,
    covariance_slope,
)
from lpsfrailty._fit.variance_posterior import EffectiveClusters, ProfileShape, variance_posterior
from lpsfrailty._frailty.transitions.loadings import symmetric_root
from lpsfrailty._frailty.transitions.model import LinkedFrailties
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.cholesky import Cholesky, factorise

_CEILING = 1e3
"""A variance's posterior ends at this multiple of 1 plus the estimate."""


class LinkedAverage(NamedTuple):
    """The average, and the ``scalars`` at which each variance has had its shift."""

    posterior: AveragedPosterior
    scalars: Array


class _GivenCovariance(NamedTuple):
    """The posterior of the hazards' working coordinates, with the frailties' covariance known."""

    value: float
    information: Array
    of_coefficients: Array
    log_determinant: float


def linked_model(fit: LPSFit) -> LinkedFrailties:
    """Return the frailty model of a fit with correlated or shared frailties."""
    return cast(LinkedFrailties, fit.likelihood.frailty)


def scalars_of(fit: LPSFit) -> Array:
    """Return the estimates of the frailty model's scalars."""
    return fit.parameters[fit.submodels[-1].positions.stop : -1]


def _given(fit: LPSFit, scalars: Array | None) -> _GivenCovariance:
    """Return it at the estimates, or at other scalars, which the hazards follow by one step."""
    objective, point = fit.objective, fit.point
    size = objective.n_hazard_coordinates
    precision = objective.prior.precision(fit.posterior.log_lambda)

    def factor_at(at: Point) -> Cholesky:
        if (factor := factorise(at.information[:size, :size], precision[:size])) is None:
            raise FloatingPointError("There is no maximum at nearby variances.")
        return factor

    if scalars is not None:
        point = objective.at(concat(point.x[:size], scalars), 0.0)
        move = factor_at(point).solve((point.gradient[:-1] - precision * point.x)[:size])
        point = objective.at(concat(point.x[:size] + move, scalars), 0.0)
    information, factor = point.information[:size, :size], factor_at(point)
    where = np.r_[tuple(hazard.coefficients for hazard in objective.prior.hazards)]
    covariance = factor.solve(np.eye(size)[:, where])[where] if len(where) else np.zeros((0, 0))
    return _GivenCovariance(
        point.penalised(precision), information, covariance, factor.log_determinant()
    )


def linked_average(fit: LPSFit) -> LinkedAverage | None:
    """Return the average, or None if the clusters are so many that it would change nothing.

    It raises FloatingPointError if there is no maximum at nearby variances.
    """
    loadings, scalars = linked_model(fit).loadings, scalars_of(fit)
    slopes = loadings.slopes(scalars)
    # The axes are the transitions, or for a shared frailty the one direction in which it acts.
    axes = np.eye(len(slopes))
    if slopes.shape[1] == 1:
        axes = slopes if slopes.any() else loadings.slopes(np.where(scalars, scalars, 1))
        axes = axes / np.linalg.norm(axes)
    covariance = axes.T @ slopes @ slopes.T @ axes
    variances, copies = covariance.diagonal(), fit.design.rows.cluster_copies
    events = np.column_stack([each.design.rows.cluster_events for each in fit.submodels]) @ axes**2
    n_coefficients = max(len(each.coefficients) for each in fit.submodels)
    clusters = [
        EffectiveClusters.of(precision, n_coefficients, copies)
        for precision in (events / (1 + variances * events)).T
    ]
    if not any(each.share for each in clusters):
        return None
    totals = np.array([each.total_variance for each in clusters])
    observed = covariance + np.diag(totals - variances)

    def raised(shares: Array) -> Array:
        """Return the scalars with each total variance raised by its share."""
        wider = covariance + observed * np.sqrt(np.outer(shares, shares))
        return loadings.scalars_of(axes @ symmetric_root(wider))

    here = _given(fit, None)
    rotation = linalg.block_diag(*(hazard.rotation for hazard in fit.objective.prior.hazards))

    def toward(there: _GivenCovariance) -> VarianceAverage:
        slope = covariance_slope(here.of_coefficients, there.of_coefficients, SLOPE_STEP, rotation)
        return VarianceAverage(here.information, there.information, SLOPE_STEP, slope)

    wider = _given(fit, raised(np.full(len(totals), SLOPE_STEP)))
    together, step = toward(wider), SLOPE_STEP * len(totals)
    fall = (here.log_determinant - wider.log_determinant) / (2 * step)
    rise = 0.0 if variances.any() else min(wider.value - here.value, 0.0) / step
    alone = []
    for variance, total, each in zip(variances, totals, clusters, strict=True):
        shape = ProfileShape(variance, rise / total, fall / total)
        posterior = variance_posterior(shape, each, _CEILING * (1 + variance))
        alone.append(together.over(posterior, variance, each))
    shifts = np.array([each.shift for each in alone]) / totals
    error = float(np.mean(np.sqrt([each.sampling_variance for each in alone]) / totals))
    scale = float(np.mean([each.scale for each in alone] / totals))
    averages = [together._replace(sampling_variance=error**2, scale=scale, unit=error)]
    if largest := float(shifts.max()):
        shifted = toward(_given(fit, raised(SLOPE_STEP * shifts / largest)))
        averages.append(shifted._replace(shift=largest, unit=0.0))
    return LinkedAverage(AveragedPosterior(tuple(averages), 0.0, 1.0), raised(shifts))
