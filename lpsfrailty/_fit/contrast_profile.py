"""The profile likelihood of a coefficient, or of any contrast: a linear combination of them.

The contrast is held by a stiff normal prior, and all else is maximised. That maximum is a point of
the profile, a little short of the value asked for, and the pull of the prior there is the
profile's slope. So every model's own solver serves, and needs no change of coordinates.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._core.separation import Constraint, Separation
from lpsfrailty._errors import ConvergenceWarning, warn
from lpsfrailty._numerics import Array, normal_quantile

if TYPE_CHECKING:
    from lpsfrailty._fit.fit import Fit, Submodel

_STIFFNESS = 100.0
"""The prior that holds the contrast has a standard deviation of one ``unit`` divided by this."""
_TOLERANCE = 2e-3
"""From this close to a limit, in the root of the deviance, one more Newton step is enough."""
_FLAT = 0.01
"""Below this root of the deviance, the profile's slope is lost in the refit's error."""
_BEYOND_ESTIMATE, _BEYOND_ZERO = 5.0, 20.0
"""A profile that is still flat this many units beyond the estimate, and beyond 0, has no limit."""
_MOST_REFITS = 40


class _HeldFit(NamedTuple):
    """The root of the deviance at one value, and its slope there."""

    root: float
    slope: float


class ContrastProfile(NamedTuple):
    """The profile of ``gradient @ parameters + offset``.

    A contrast that ``is_infinite`` has no finite estimate. In a fit with robust errors the
    likelihood gives it no limits and no test. One that ``is_monotone`` is infinite, or would be
    without a prior.
    """

    fit: "Fit"
    gradient: Array
    offset: float
    is_infinite: bool
    is_monotone: bool

    def limits(self, alpha: float) -> tuple[float, float]:
        """Return the 1 - alpha limits; either may be infinite, or NaN if it is not found."""
        quantile = normal_quantile(alpha)
        if self.fit.sandwich:
            return -math.inf, math.inf
        scale = self.gradient[np.abs(self.gradient).argmax()]
        direction = self.gradient / scale
        key = (direction.round(12) + 0).tobytes(), quantile
        if key not in self.fit.contrast_limits:
            search = _LimitSearch(self._replace(gradient=direction))
            lower, upper = search.limit(-1, quantile), search.limit(1, quantile)
            if self.is_infinite and np.isfinite([lower, upper]).all() and not self._has_prior():
                # Only the baseline's smoothness bounds it on its own side, and not the data.
                rises = direction @ self.fit.parameters > 0
                lower, upper = (lower, math.inf) if rises else (-math.inf, upper)
            self.fit.contrast_limits[key] = lower, upper
        found = scale * np.array(self.fit.contrast_limits[key]) + self.offset
        if np.isnan(found).any():
            warn(
                "A profile-likelihood limit could not be found, and is NaN. Use method='wald' if "
                "the estimate is finite, or simplify the model.",
                ConvergenceWarning,
            )
        return (found[0], found[1]) if scale > 0 else (found[1], found[0])

    def _has_prior(self) -> bool:
        """Whether the user's prior bears on it, which bounds it however vague that prior is."""
        return any(
            np.any(self.gradient[each.coefficient_positions] / each.design.prior.sd)
            for each in self.fit.submodels
            if each.design.prior
        )

    def pvalue(self) -> float:
        """Return the p-value of the likelihood ratio test that the contrast is 0."""
        if self.fit.sandwich:
            return math.nan
        held = _LimitSearch(self).at(-self.offset)
        return float(2 * special.ndtr(-held.root)) if held else math.nan


def contrast_profiles(
    submodel: "Submodel[Fit]", gradients: Array, values: Array, *, every: bool = False
) -> dict[int, ContrastProfile]:
    """Return by position the profiles of contrasts with a monotone likelihood, or of ``every`` one.

    ``gradients`` is (contrasts, parameters). With robust errors, one that a prior bounds keeps the
    sandwich's limits.
    """
    fit = submodel.fit
    if not (fit.converged and (every or submodel.monotone.any())):
        return {}
    contrasts = gradients[:, submodel.coefficient_positions]
    infinite = Separation(submodel.infinite, submodel.coefficient_covariance).involves(contrasts)
    monotone = infinite if fit.sandwich else infinite | submodel.separation.involves(contrasts)
    offsets = values - gradients @ fit.parameters
    return {
        k: ContrastProfile(
            fit, gradients[k], float(offsets[k]), bool(infinite[k]), bool(monotone[k])
        )
        for k in np.flatnonzero((monotone | every) & np.isfinite(values)).tolist()
    }


class _LimitSearch:
    """Refits along one contrast, each of which starts from the nearest one done.

    Its ``unit`` is the standard error, or for a monotone likelihood the change that moves the
    hazard ratio between any two rows by at most a factor of e.
    """

    def __init__(self, profile: ContrastProfile) -> None:
        fit, gradient = profile.fit, profile.gradient
        self._fit, self._gradient = fit, gradient
        self._is_infinite, self._is_monotone = profile.is_infinite, profile.is_monotone
        self._estimate = float(gradient @ fit.parameters)
        variance = gradient @ fit.covariance @ gradient
        self._regression = fit.covariance @ gradient / variance
        self._unit = self._standard_error = math.sqrt(variance)
        if self._is_monotone:
            reach = max(
                np.ptp(each.design.exog @ self._regression[each.coefficient_positions])
                for each in fit.submodels
            )
            self._unit = min(self._unit, 1 / reach)
        self._parameters = {self._estimate: fit.parameters}

    def at(self, value: float) -> _HeldFit | None:
        """Refit with the contrast at a value; None if there is no maximum."""
        fit, stiffness = self._fit, _STIFFNESS / self._unit
        nearest = min(self._parameters, key=lambda other: abs(other - value))
        start = self._parameters[nearest] + self._regression * (value - nearest)
        constraint = Constraint(stiffness * self._gradient[:, None], np.array([stiffness * value]))
        with fit.refitting():
            fall, parameters = fit.refit_under(constraint, start, self._is_infinite)
            self._parameters[value] = parameters
            short = stiffness * (float(self._gradient @ parameters) - value)
            root = math.sqrt(max(2 * fall + short**2, 0))
            return _HeldFit(root, -stiffness * short / max(root, 1e-300))
        return None

    def limit(self, side: int, quantile: float) -> float:
        """Return the value on one side at which the root of the deviance is ``quantile``.

        Newton's method runs on the root, or on its log from inside the interval, where the root
        of a monotone likelihood is exponential. Bisection is the safeguard.
        """
        # Distances are in units, outward from the estimate.
        zero = -side * self._estimate / self._unit
        furthest = max(_BEYOND_ESTIMATE, zero + _BEYOND_ZERO)
        distance = quantile * self._standard_error / self._unit
        if self._is_monotone:  # far beyond 0 the hazards would overflow, so the search starts there
            distance = min(math.inf if self._is_infinite else distance, max(zero, _BEYOND_ESTIMATE))
        inside, outside, stride = 0.0, math.inf, 2.0
        last_inside, overflows = _HeldFit(0.0, 0.0), False
        for _ in range(_MOST_REFITS):
            held = self.at(self._estimate + side * distance * self._unit)
            root, slope = (held.root, side * held.slope * self._unit) if held else (math.inf, 0.0)
            is_flat = root < _FLAT if held else zero < 0 and last_inside.root < _FLAT
            if is_flat and (self._is_infinite or not self._is_monotone) and distance >= furthest:
                return side * math.inf
            if root < quantile:
                inside, last_inside = distance, _HeldFit(root, slope)
            else:
                outside, overflows = distance, held is None
            step = stride
            if slope > 0 and root > min(_FLAT, quantile / 2):
                gap = quantile - root if root > quantile else root * math.log(quantile / root)
                step = gap / slope
                if abs(root - quantile) < _TOLERANCE:
                    return self._estimate + side * (distance + step) * self._unit
            distance, stride = distance + min(step, stride), 2 * stride
            if not inside < distance < outside:
                distance = (inside + outside) / 2
            if outside - inside < _TOLERANCE:
                break
        if self._is_monotone and overflows and zero < 0 < last_inside.slope:
            # Out here the likelihood is level, and the prior alone gives a straight root.
            distance = inside + (quantile - last_inside.root) / last_inside.slope
            return self._estimate + side * distance * self._unit
        return side * math.inf if outside == math.inf else math.nan
