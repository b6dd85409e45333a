"""Room in an average's limits for rows whose hazard the data hardly determine.

The delta method follows a curve's tangent. For a level with one event or none the curve is flat at
the estimate and far from flat within its interval, so an average would take it as known.
"""

from typing import NamedTuple

import numpy as np

from lpsfrailty._core.search import Posterior
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._prediction.hazards import Hazards

_DOUBTFUL = 0.4, 0.8
"""A log hazard has a variance of about one over its events; doubt rises across this range."""
_UNKNOWN = 100.0
_FRACTIONS = np.array([[0.1, 0.3, 0.6, 1.0]])
_TYPICAL_ROWS, _AT_ONCE = 16, 1000


class Mean(NamedTuple):
    """An average, its gradient, and how much further it may lie (below, above) than they say."""

    value: Array
    gradient: Array
    slack: Array


def doubt(fit: LPSFit, predictors: Predictors) -> Array:
    """Return 0 for a row whose hazard rests on three events or more, rising to 1 for one or none.

    What is unknown about every row alike, as with few clusters, does not count.
    """
    rows = fit.design.rows
    events = np.flatnonzero(rows.failed)
    typical = rows.predictors.take(events[:: max(len(events) // _TYPICAL_ROWS, 1)])
    with fit.threads(), np.errstate(all="ignore"):
        own, shared = (_log_variance(fit.posterior, p) for p in (predictors, typical))
        return np.nan_to_num(np.interp(own - shared.min(initial=np.inf), _DOUBTFUL, [0, 1]))


def unknown(fit: LPSFit, predictors: Predictors) -> Array:
    """Flag the rows whose hazard depends on a coefficient that runs to infinity."""
    if not fit.infinite.any():
        return np.zeros(len(predictors), dtype=bool)
    with np.errstate(all="ignore"):
        return _log_variance(fit.posterior, predictors) > _UNKNOWN


def warn_of_unknown(share: float) -> None:
    """Say why limits are wide, if this share of a sample is ``unknown``."""
    if share:
        warn(
            f"The hazard of {100 * share:.3g}% of the sample depends on a coefficient that runs to "
            "infinity. The limits allow it to be anything, so they can hide a clear effect. "
            "Merge levels, or give levels and newdata that leave those rows out."
        )


def _log_variance(posterior: Posterior, predictors: Predictors) -> Array:
    """Return that of each row's cumulative hazard, at the time when it is best known."""
    found = np.empty(len(predictors))
    for stratum, own in groups_of(predictors.stratum):
        members = np.arange(len(found))[own]
        for part in chunks(len(members), _AT_ONCE):
            hazards = Hazards(posterior, stratum, predictors.take(members[part]), False)
            entry, end, columns = hazards.basis.entry, hazards.basis.end, hazards.columns
            value, gradient = hazards.cumulative(entry + (end - entry) * _FRACTIONS)
            gradient /= value[:, :, None]
            variance = np.sum(
                gradient @ posterior.covariance[np.ix_(columns, columns)] * gradient, 2
            )
            found[members[part]] = np.nan_to_num(variance, nan=np.inf).min(axis=1)
    return found


def beyond_tangent(value: Array, margin: Array, possible: Array) -> Array:
    """Return how far values that are ``possible``, along a first axis, lie beyond the margin."""
    reach = np.array([value - possible.min(axis=0), possible.max(axis=0) - value])
    return np.fmax(reach - margin, 0)


def widened(band: Array, margin: Array, slack: Array, most: float | Array) -> Array:
    """Stretch a band to hold the slack, but not below 0 or above ``most``."""
    reach = np.where(slack > 0, np.minimum(margin, np.diff(band[[1, 0, 2]], axis=0)) + slack, 0)
    lower, upper = np.clip([band[0] - reach[0], band[0] + reach[1]], 0, most)
    return np.array([band[0], np.minimum(band[1], lower), np.maximum(band[2], upper)])
