"""The passes over the data by which the posterior is averaged over a shared frailty's parameter."""

import numpy as np
from scipy import linalg

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.newton import Mode
from lpsfrailty._core.refit import Profiler
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import (
    SLOPE_STEP,
    AveragedPosterior,
    VarianceAverage,
    covariance_slope,
)
from lpsfrailty._fit.variance_posterior import (
    EffectiveClusters,
    ProfileShape,
    error_on_boundary,
    replication_weight,
    variance_posterior,
)
from lpsfrailty._numerics import Array

_TOLERANCE = 0.3
"""The Newton decrement at which a refit stops. Its expected gain is added to the value."""
_NEAR_BOUNDARY = 3.0
"""Within this many standard errors of 0, the parameter's normal approximation does not serve."""


def shared_average(fit: LPSFit, cluster_precisions: Array) -> AveragedPosterior | None:
    """Return the average, or None where the normal approximation in the parameter is as good.

    As clusters with several events run out, the average gives way to that normal approximation.
    It raises FloatingPointError if there is no maximum at nearby values.
    """
    estimate, error = fit.frailty_parameter, fit.frailty_parameter_error
    n_coefficients = sum(len(submodel.coefficients) for submodel in fit.submodels)
    clusters = EffectiveClusters.of(
        cluster_precisions, n_coefficients, fit.design.rows.cluster_copies
    )
    share = max(clusters.share, min(_NEAR_BOUNDARY - estimate / error, 1) if error else 1)
    if not share:
        return None
    events = np.sum([each.design.rows.cluster_events for each in fit.submodels], axis=0)
    replication = replication_weight(clusters, events)
    clusters = clusters._replace(share=clusters.share * replication)
    objective, point, log_lambda = fit.objective, fit.point, fit.posterior.log_lambda
    prior, change = objective.prior, SLOPE_STEP * clusters.total_variance
    precision = prior.precision(log_lambda)
    here = objective.step(point, precision, 0.0, free=False)
    raised = here and objective.at(
        point.x + here.tangent * change, point.frailty_parameter + change
    )
    there = raised and objective.step(raised, precision, 0.0, free=False)
    if here is None or raised is None or there is None:
        raise FloatingPointError("There is no maximum at nearby variances.")

    where = np.r_[tuple(hazard.coefficients for hazard in prior.hazards)]
    rotation = linalg.block_diag(*(hazard.rotation for hazard in prior.hazards))
    units = np.zeros((len(point.x), len(where)))
    units[where] = np.eye(len(where))
    before, after = (step.factor.solve(units)[where] for step in (here, there))
    variance_slope = covariance_slope(before, after, change, rotation)

    first = objective.n_concave
    fall = objective.log_determinant(here, first) - objective.log_determinant(there, first)
    slope = min(here.slope, 0.0) if estimate == 0 else 0.0
    curvature = point.information[-1, -1] + point.information[-1, :-1] @ here.tangent
    expected_curvature = curvature - 2 * slope / clusters.total_variance
    efficiency = float(np.clip(expected_curvature / clusters.information, 0.05, 20))
    shape = ProfileShape(estimate, slope, replication * fall / (2 * change), efficiency)
    if not np.isfinite([*shape, variance_slope.sum()]).all():
        raise FloatingPointError("The likelihood is flat in the variance.")

    def adjusted_profile(values: Array) -> Array:
        peak = Mode(point, here, log_lambda, point.penalised(precision) + here.decrement / 2, True)
        profile = Profiler(objective, peak, FRAILTY_PARAMETER, _TOLERANCE)
        found = {value: profile.at(value) for value in values[[1, 0, 2]]}
        return np.array([found[at].value + replication * found[at].adjustment for at in values])

    exact, ceiling = adjusted_profile if clusters.share else None, fit.family.max_parameter
    posterior = variance_posterior(shape, clusters, ceiling, exact)
    informations = point.information[:first, :first], raised.information[:first, :first]
    average = VarianceAverage(*informations, change, variance_slope)
    local_error = error if estimate else error_on_boundary(slope, curvature, ceiling)
    mean_square = replication * posterior.mean_square_about(estimate)
    mean_square += (1 - replication) * local_error**2
    return AveragedPosterior(
        by_variance=(average.over(posterior, estimate, clusters),),
        slope=slope,
        information=clusters.information,
        tangent=prior.change(here.tangent, 1.0),
        excess=share * (mean_square - error**2),
    )
