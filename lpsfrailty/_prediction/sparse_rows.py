"""Wider limits for an average that includes rows whose hazard rests on very few events.

The delta method is too narrow for such rows. For a level with one event or none, survival is flat
in the parameters at their estimates, but far from flat within their intervals, so the gradient of
an average takes it as known. Each such row's own limits, which are on the log scale, show how much
further its curve may lie. That excess, averaged with the row's weight, is added to the limits.
"""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import warn
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import hazards_in_chunks

_SPARSE_VARIANCES = 0.4, 0.8
"""A log hazard has a variance of about one over its events; sparseness rises across this range."""
UNKNOWN_VARIANCE = 100.0
"""A log hazard with a larger variance than this has no finite estimate."""
_SHARES_OF_FOLLOW_UP = np.array([[0.1, 0.3, 0.6, 1.0]])
_TYPICAL_ROWS = 256


class AverageCurve(NamedTuple):
    """A curve averaged over a sample, of shape (times,).

    ``extra_margin`` has the shape (2, times). It is how much further the curve may lie, below and
    above, than the delta method says.
    """

    value: Array
    gradient: Array
    extra_margin: Array

    def complement(self) -> "AverageCurve":
        """Return one minus the curve."""
        return AverageCurve(1 - self.value, -self.gradient, self.extra_margin[::-1])


def sparseness(submodel: SplineSubmodel, predictors: Predictors) -> Array:
    """Return 0 for a row whose hazard rests on three events or more, rising to 1 for one or none.

    Uncertainty that all rows share, as with few clusters, does not count: a row is measured
    against the best known of the rows with an event.
    """
    rows = submodel.design.rows
    typical = rows.predictors.take(rows.failed)
    if (stride := len(typical) // _TYPICAL_ROWS) > 1:  # by rank of risk, whatever the rows' order
        order = np.lexsort((typical.stratum, submodel.linear_predictor(typical)))
        typical = typical.take(order[::stride])
    with submodel.fit.threads(), np.errstate(all="ignore"):
        shared = log_hazard_variance(submodel, typical).min(initial=np.inf)
        excess = log_hazard_variance(submodel, predictors) - shared
        return sparseness_of(excess)


def sparseness_of(excess_variance: Array) -> Array:
    """Return ``sparseness`` from how far a log hazard's variance exceeds that of the best known."""
    return np.nan_to_num(np.interp(excess_variance, _SPARSE_VARIANCES, [0, 1]))


def has_unknown_hazard(submodel: SplineSubmodel, predictors: Predictors) -> Array:
    """Flag the rows whose hazard depends on a coefficient without a finite estimate."""
    if not submodel.infinite.any():
        return np.zeros(len(predictors), dtype=bool)
    with np.errstate(all="ignore"):
        return log_hazard_variance(submodel, predictors) > UNKNOWN_VARIANCE


def warn_of_unknown_hazards(share: float) -> None:
    """Say why the limits are wide, if this share of a sample has an unknown hazard."""
    if share:
        warn(
            f"The hazard of {100 * share:.3g}% of the sample depends on a coefficient that runs to "
            "infinity. The limits are therefore wide: they allow that coefficient any value up to "
            "its profile-likelihood limit, or any value at all if it has none, as with robust "
            "standard errors. To narrow them, merge levels, give prior='weak', or give levels and "
            "newdata that leave those rows out."
        )


def log_hazard_variance(submodel: SplineSubmodel, predictors: Predictors) -> Array:
    """Return the variance of each row's log cumulative hazard, at the time when it is least.

    The frailty's parameters are taken as known. Where the data hardly identify them, the hazards
    at a frailty of 1 are uncertain however many events they rest on.
    """
    least, fit = np.empty(len(predictors)), submodel.fit
    first = fit.submodels[-1].positions.stop
    with_frailty = np.nan_to_num(fit.covariance[:, first:])
    regression = with_frailty @ np.linalg.pinv(with_frailty[first:], hermitian=True)
    for rows, hazards in hazards_in_chunks(submodel, predictors, _SHARES_OF_FOLLOW_UP.size):
        entry, end = hazards.baseline.entry, hazards.baseline.end
        value, gradient = hazards.cumulative(entry + (end - entry) * _SHARES_OF_FOLLOW_UP)
        gradient /= value[:, :, None]
        covariance = fit.covariance[np.ix_(hazards.columns, hazards.columns)]
        covariance -= regression[hazards.columns] @ with_frailty[hazards.columns].T
        variance = np.sum(gradient @ covariance * gradient, axis=2)
        least[rows] = np.nan_to_num(variance, nan=np.inf).min(axis=1)
    return least


def excess_over_margin(value: Array, margin: Array, possible: Array) -> Array:
    """Return how far some ``possible`` values, along a first axis, lie outside value +- margin."""
    distance = np.array([value - possible.min(axis=0), possible.max(axis=0) - value])
    return np.fmax(distance - margin, 0)


def widened_limits(band: Array, margin: Array, extra_margin: Array, bound: float | Array) -> Array:
    """Return a band's limits, widened by the extra margin but kept between 0 and ``bound``."""
    estimate, lower, upper = band
    distance = np.minimum(margin, [estimate - lower, upper - estimate])
    below, above = np.where(extra_margin > 0, distance + extra_margin, 0)
    wider = np.clip([estimate - below, estimate + above], 0, bound)
    return np.array([np.minimum(lower, wider[0]), np.maximum(upper, wider[1])])
