"""The marginal posterior of a variance, a correlation or a power, from its profile likelihood.

The profile limits at a few levels give the signed root of the likelihood ratio at those points.
It is nearly linear between them, on the log scale for a variance.
"""

import numpy as np

from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._numerics import Array

_ROOTS = (0.6, 1.3, 2.2, 3.6)
"""The signed roots of the likelihood ratio statistic at which profile limits are found."""
_N_CELLS = 400


def posterior_quantiles(parameter: FrailtyParameter[Fit], levels: Array) -> Array:
    """Return quantiles of the profile likelihood times the prior; NaN if it has no limits."""
    limits = np.array(parameter.limits_at(_ROOTS)).T
    if np.isnan(limits[:, 0]).any():
        parameter.warn_of_failure(limits[:, 0], "Every draw")
        return np.full(len(levels), np.nan)
    shift = parameter.standard_error_at_zero if parameter.can_vanish else None

    def to_scale(values: Array) -> Array:
        return values if shift is None else np.log(values + shift)

    def from_scale(places: Array) -> Array:
        return places if shift is None else np.maximum(np.exp(places) - shift, 0)

    bounds = to_scale(np.array(parameter.bounds))
    # A correlation has no estimate where a variance is 0, and its likelihood is then flat.
    peak = float(to_scale(np.nan_to_num(np.array(parameter.value))))
    places, roots = _signed_roots(peak, np.clip(to_scale(limits), *bounds), bounds)
    edges = np.linspace(places[0], places[-1], _N_CELLS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    log_density = parameter.log_prior(from_scale(middles))
    log_density = log_density - np.interp(middles, places, roots) ** 2 / 2
    mass = np.exp(log_density - log_density.max()) * np.diff(from_scale(edges))
    return from_scale(np.interp(levels, np.r_[0, mass.cumsum()] / mass.sum(), edges))


def _signed_roots(peak: float, limits: Array, bounds: Array) -> tuple[Array, Array]:
    """Return rising places, and the signed root at each, from the (2, roots) limits.

    A limit on a bound shows only that the root there is smaller. That root is extrapolated.
    """
    distances = np.abs(limits - peak)
    inside = (limits > bounds[0]) & (limits < bounds[1])
    slopes = np.where(inside, np.array(_ROOTS) / np.maximum(distances, 1e-12), np.nan)
    points = {peak: 0.0}
    for side, sign in enumerate((-1, 1)):
        slope = np.nan_to_num(slopes[1 - side, 0])
        for k, root in enumerate(_ROOTS):
            if np.isnan(limits[side, k]):
                break
            slope = slopes[side, k] if inside[side, k] else slope
            points.setdefault(limits[side, k], sign * min(root, slope * distances[side, k]))
    places = np.sort(list(points))
    return places, np.array([points[place] for place in places])
