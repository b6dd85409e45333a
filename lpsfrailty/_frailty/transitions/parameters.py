"""The variances, correlations and powers of linked frailties, with their limits and tests."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.frailty import FrailtyParameter, shifted_log_limits, variance_limits
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_posterior import jeffreys_log_prior_at
from lpsfrailty._frailty.powers.model import LARGEST_POWER
from lpsfrailty._frailty.shared.fitted import is_quadratic, median_hazard_ratio
from lpsfrailty._frailty.transitions.average import linked_model, scalars_of
from lpsfrailty._frailty.transitions.loadings import (
    CovarianceLoadings,
    Loadings,
    OneFactorLoadings,
)
from lpsfrailty._frailty.transitions.profile import LARGEST_VARIANCE, LoadingProfile
from lpsfrailty._numerics import Array

_LARGEST_OF_SUBJECTS = 10.0
"""The same for clusters with an event or two, whose posteriors are far from normal."""
_SHIFT = 1e3
"""So large that the search's shifted log scale is an angle's own."""
_ON_BOUNDARY = 1e-7
"""A correlation this close to 1 or -1 is there."""


class LinkedParameter(FrailtyParameter[LPSFit]):
    """A function of the loadings, which concerns some ``transitions``.

    It is profiled under the loadings ``held_first``, whose first scalar determines it.
    """

    def __init__(
        self, fit: LPSFit, name: str, transitions: tuple[int, ...], held_first: Loadings
    ) -> None:
        self.transitions, self._held_first = transitions, held_first
        loadings, scalars = linked_model(fit).loadings, scalars_of(fit)
        with np.errstate(all="ignore"):  # the complex step gives the gradient
            value = float(self._of(loadings.slopes(scalars)))
            stepped = self._of(loadings.slopes(scalars + 1e-20j * np.eye(len(scalars))))
        self._gradient = stepped.imag * 1e20 if np.isfinite(value) else np.zeros(len(scalars))
        super().__init__(fit, name, fit.family.name, value)

    @abstractmethod
    def _of(self, slopes: Array) -> Array:
        """Return the parameter, given real or complex loadings on the last two axes."""

    @cached_property
    def _covariance_with_scalars(self) -> Array:
        scalars = slice(-1 - len(self._gradient), -1)
        return np.asarray(self.fit.covariance[scalars, scalars] @ self._gradient)

    @property
    def standard_error(self) -> float:
        """That of the delta method; 0 on a boundary."""
        return float(np.sqrt(max(self._gradient @ self._covariance_with_scalars, 0)))

    @property
    def coordinate(self) -> tuple[int, float]:
        errors = np.sqrt(self.fit.covariance.diagonal()[-1 - len(self._gradient) : -1])
        moves = self._covariance_with_scalars / np.maximum(errors, 1e-100)
        if not moves.any():  # the last parameter has no variance, so its draws are new ones
            return -1, 1.0
        most = int(np.abs(moves).argmax())
        return most - 1 - len(moves), float(np.sign(moves[most]))

    @property
    def is_on_boundary(self) -> bool:
        """A singular covariance matrix puts all its entries there."""
        slopes = linked_model(self.fit).loadings.slopes(scalars_of(self.fit))
        is_singular = np.linalg.svd(slopes, compute_uv=False)[-1] ** 2 < MIN_FRAILTY_PARAMETER
        return super().is_on_boundary or bool(is_singular and not self.is_fixed)

    def _is_quadratic(self, relative_error: float) -> bool:
        return all(is_quadratic(relative_error, self.fit.submodels[k]) for k in self.transitions)

    def _new_profile(self) -> LoadingProfile:
        return LoadingProfile(self.fit, self._held_first)

    def _likelihood_ratio(self) -> float:
        return self._new_profile().likelihood_ratio() if np.nan_to_num(self.value) else 0.0


class LinkedVariance(LinkedParameter):
    """The variance of one transition's log frailty, or the parameter of a shared frailty."""

    is_intercept = True

    def _of(self, slopes: Array) -> Array:
        return np.asarray(np.sum(slopes[..., self.transitions[0], :] ** 2, axis=-1))

    @property
    def standard_error_at_zero(self) -> float:
        return self.fit.submodels[self.transitions[0]].design.rows.null_standard_error

    @cached_property
    def _as_centres(self) -> float:
        """0 if the clusters have 2 events or fewer on average, as subjects do, and 1 from 3 on."""
        fit = self.fit
        events = sum(each.design.rows.n_events for each in fit.submodels)
        return float(np.clip(events / fit.design.rows.n_counted_clusters - 2, 0, 1))

    @property
    def bounds(self) -> tuple[float, float]:
        ceiling = np.interp(self._as_centres, [0, 1], [_LARGEST_OF_SUBJECTS, LARGEST_VARIANCE])
        return 0.0, max(float(ceiling), 1.5 * self.value)

    def log_prior(self, values: Array) -> Array:
        rows = self.fit.submodels[self.transitions[0]].design.rows
        precisions = rows.cluster_events / (1 + self.value * rows.cluster_events)
        return jeffreys_log_prior_at(values - self.value, precisions, rows.cluster_copies)

    def median_hazard_ratio(self, value: float) -> float:
        return median_hazard_ratio(self.fit.family, value)

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        margin = quantile * self.standard_error
        return shifted_log_limits(self.value, margin, self.standard_error_at_zero)

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        error, shift = self.standard_error, self.standard_error_at_zero
        if self.value > quantiles[-1] * error and self._is_quadratic(error / (self.value + shift)):
            return map(self._wald_limits, quantiles)
        profile = self._new_profile()

        def at_variance(value: float) -> ProfilePoint:
            # With an event or two to a cluster, the Cox-Reid adjustment would grow with the
            # variance faster than the likelihood falls.
            height, slope, adjustment = profile.at(value**0.5)
            return ProfilePoint(height, slope / (2 * value**0.5), self._as_centres * adjustment)

        start = max(self.value, MIN_FRAILTY_PARAMETER)
        scales = start, max(error, shift / 2), shift, self.bounds[1]
        return variance_limits(at_variance, quantiles, scales, at_zero=not self.value)


class _Angle(LinkedParameter):
    """A rising function of an angle between -90 and 90 degrees.

    It has no meaning if one of the ``variances`` is 0, so wherever that is plausible, so is any
    value of it.
    """

    def __init__(
        self,
        fit: LPSFit,
        name: str,
        transitions: tuple[int, ...],
        held_first: Loadings,
        variances: list[LinkedVariance],
    ) -> None:
        super().__init__(fit, name, transitions, held_first)
        self._variances = variances
        if not all(variance.value for variance in variances):
            self.value, self._gradient = np.nan, 0 * self._gradient

    @abstractmethod
    def _at_angle(self, angle: float) -> float:
        """Return the parameter at an angle, or beyond either end its extreme value."""

    @property
    @abstractmethod
    def _angle_error(self) -> float:
        """The standard error of the angle; 0 on a boundary."""

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        lower_limits = np.array([each.limits_at(quantiles) for each in self._variances])[..., 0]
        search = None
        for quantile, lowest in zip(quantiles, lower_limits.T, strict=True):
            if 0 in lowest:
                yield self._at_angle(-np.inf), self._at_angle(np.inf)
            elif self._is_quadratic(self._angle_error):
                yield self._wald_limits(quantile)
            else:
                search = search or self._search()
                lower, upper = search.lower(quantile), search.upper(quantile)
                yield self._at_angle(lower - np.pi / 2), self._at_angle(upper - np.pi / 2)

    def _search(self) -> ProfileSearch:
        profile = self._new_profile()

        def from_lowest(distance: float) -> ProfilePoint:
            return profile.at(distance - np.pi / 2)._replace(adjustment=0.0)

        error = min(self._angle_error or np.inf, 0.3)
        return ProfileSearch(from_lowest, profile.estimate + np.pi / 2, error, _SHIFT, np.pi)


class LinkedCorrelation(_Angle):
    """The correlation of two transitions' log frailties; NaN if a variance is 0."""

    kind = "correlation"

    def __init__(self, fit: LPSFit, first: LinkedVariance, second: LinkedVariance) -> None:
        pair = first.transitions + second.transitions
        name = f"correlation({first.name}, {second.name})"
        held_first = CovarianceLoadings(len(fit.submodels), pair)
        super().__init__(fit, name, pair, held_first, [first, second])
        if abs(self.value) > 1 - _ON_BOUNDARY:
            self.value, self._gradient = float(np.sign(self.value)), 0 * self._gradient

    def _of(self, slopes: Array) -> Array:
        first, second = (slopes[..., k, :] for k in self.transitions)
        squares = np.sum(first**2, axis=-1) * np.sum(second**2, axis=-1)
        return np.asarray(np.sum(first * second, axis=-1) / np.sqrt(squares))

    @property
    def bounds(self) -> tuple[float, float]:
        return -1.0, 1.0

    def _at_angle(self, angle: float) -> float:
        return float(np.sin(np.clip(angle, -np.pi / 2, np.pi / 2)))

    @property
    def _angle_error(self) -> float:
        return self.standard_error and self.standard_error / float(np.sqrt(1 - self.value**2))

    def _is_quadratic(self, relative_error: float) -> bool:
        """Judge on the scale of Fisher's z, where the ends are infinitely far."""
        return super()._is_quadratic(relative_error and relative_error / (1 - self.value**2) ** 0.5)

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        if not self.standard_error:
            return np.nan, np.nan
        margin = quantile * self.standard_error / (1 - self.value**2)
        lower, upper = np.tanh(np.arctanh(self.value) + np.array([-margin, margin]))
        return float(lower), float(upper)


class TransitionPower(_Angle):
    """The power of a shared frailty in a transition after the first; NaN if there is no frailty."""

    kind = "power"

    def __init__(self, fit: LPSFit, transition: int, variance: LinkedVariance) -> None:
        name = f"power[{fit.submodels[transition].name}]"
        held_first = OneFactorLoadings(len(fit.submodels), transition)
        super().__init__(fit, name, (transition,), held_first, [variance])
        if name in fit.specification.fixed:
            self.is_fixed, self.value = True, fit.specification.fixed[name]

    def _of(self, slopes: Array) -> Array:
        return np.asarray(slopes[..., self.transitions[0], 0] / slopes[..., 0, 0])

    @property
    def bounds(self) -> tuple[float, float]:
        largest = max(LARGEST_POWER, 2 * abs(np.nan_to_num(self.value)))
        return -largest, largest

    def _at_angle(self, angle: float) -> float:
        return angle * np.inf if abs(angle) >= np.pi / 2 else float(np.tan(angle))

    @property
    def _angle_error(self) -> float:
        return self.standard_error / (1 + self.value**2)

    def _is_quadratic(self, relative_error: float) -> bool:
        """A ratio is near normal only if its denominator is precise as well."""
        (variance,) = self._variances
        return super()._is_quadratic(max(relative_error, variance.standard_error / variance.value))

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        margin = np.nan if self.is_fixed else quantile * self.standard_error
        return self.value - margin, self.value + margin
