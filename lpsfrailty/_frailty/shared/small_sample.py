"""The slopes in a shared frailty's variance that the correction for few clusters needs."""

import numpy as np

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.small_sample import (
    SLOPE_STEP,
    EffectiveClusters,
    SmallSampleCorrection,
    VarianceCorrection,
    at_restricted_estimate,
    covariance_slope,
)
from lpsfrailty._numerics import Array


def shared_correction(fit: LPSFit, cluster_precisions: Array) -> SmallSampleCorrection | None:
    """Return the correction, or None among so many clusters that it would change nothing.

    It takes a pass at the estimates and one at a larger variance, and raises FloatingPointError
    if either has no maximum.
    """
    (submodel,), variance = fit.submodels, fit.frailty_parameter
    clusters = EffectiveClusters.of(cluster_precisions, len(submodel.coefficients))
    if not clusters.share and variance > 0:
        return None
    objective, point = fit.objective, fit.point
    change = SLOPE_STEP * clusters.total_variance
    precision = objective.prior.precision(fit.posterior.log_lambda)
    here = objective.step(point, precision, 0.0, free=False)
    raised = here and objective.at(
        point.x + here.tangent * change, point.frailty_parameter + change
    )
    there = raised and objective.step(raised, precision, 0.0, free=False)
    if here is None or raised is None or there is None:
        raise FloatingPointError("There is no maximum at nearby variances.")

    where, rotation = submodel.coordinates.coefficients, submodel.coordinates.rotation
    units = np.zeros((len(point.x), len(rotation)))
    units[where] = np.eye(len(rotation))
    before, after = (step.factor.solve(units)[where] for step in (here, there))
    variance_slope = covariance_slope(before, after, change, rotation)
    adjustment_slope = (here.factor.log_determinant() - there.factor.log_determinant()) / (
        2 * change
    )
    slope = min(here.slope, 0.0) if variance == 0 else 0.0

    # Just inside the boundary the variance has the standard error curvature ** -0.5, and the
    # coefficients move with it. On the boundary that fades as the likelihood falls more steeply
    # from 0, and is gone once the restricted estimate is 0 too.
    curvature = point.information[-1, -1] + point.information[-1, :-1] @ here.tangent
    drift = np.zeros(len(rotation))
    if variance == 0 and curvature > 0 and -slope < abs(adjustment_slope):
        error = np.sqrt(curvature) / (curvature + slope**2) * (1 + slope / abs(adjustment_slope))
        drift = rotation @ here.tangent[where] * error
    if not np.isfinite([adjustment_slope, variance_slope.sum(), drift.sum()]).all():
        raise FloatingPointError("The likelihood is flat in the variance.")

    informations = point.information[:-1, :-1], raised.information[:-1, :-1]
    correction = VarianceCorrection(*informations, change, variance_slope)
    correction = at_restricted_estimate(correction, variance, clusters, slope, adjustment_slope)
    covariance = submodel.coefficient_covariance + np.outer(drift, drift)
    return SmallSampleCorrection(
        covariance=covariance + correction.reml_shift * variance_slope,
        variance_slope=variance_slope,
        slope=slope,
        information=clusters.number / (2 * clusters.total_variance**2),
        by_variance=(correction,),
    )
