"""The variances and the correlations of a model with normal effects, with their profile limits."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import special

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.newton import Mode
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._core.refit import Profiler
from lpsfrailty._data.design import Design
from lpsfrailty._data.random_design import slope_name
from lpsfrailty._data.random_terms import INTERCEPT, parameter_slices
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.frailty import (
    FrailtyParameter,
    SlopeInNewGroup,
    shifted_log_limits,
    variance_limits,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_posterior import jeffreys_log_prior_at
from lpsfrailty._frailty.normal.cells import term_starts
from lpsfrailty._frailty.shared.fitted import SharedVariance, normal_median_hazard_ratio
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.normal_posterior import NormalPosterior

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects

_STEP = 1e-6
_CEILING = 40.0
"""The search for a normal variance's upper limit ends at this multiple of 1 plus the estimate."""
_DEVIATION_NODES, _DEVIATION_QUANTILE, _LARGEST_DEVIATION = 8, 3.0, 6.0
"""A standard deviation is integrated out on this many nodes, between its profile limits at this
normal quantile, but not beyond this value."""
_KNOWN_CORRELATION = 0.2
"""A correlation is not integrated out if its limits at that quantile are closer than this."""


def scalar_names(design: Design) -> list[str]:
    """Name the covariance parameters of every random term, in their order."""
    names = []
    for labels, term in zip(design.random_terms, design.rows.random_terms, strict=True):
        names += [f"{name}.deviation" for name in labels.components]
        names += [f"{labels.components[j]}, {labels.components[k]}.angle" for j, k in term.pairs]
    return names


def _effects_of(fit: LPSFit) -> "FittedNormalEffects":
    return cast("FittedNormalEffects", fit.frailty)


def _search_scales(
    variance: float, error: float, precision: Array, ceiling: float
) -> tuple[float, float, float, float]:
    """Return the scales of a ``ProfileSearch``, given the precision of each group's effect."""
    information = precision @ precision
    noise = float(np.clip(precision.sum() / information - variance, 1e-3, 0.5))
    return (
        max(variance, MIN_FRAILTY_PARAMETER),
        error or float(np.sqrt(2 / information)),
        noise,
        ceiling,
    )


def _deviation_nodes(limits: Array) -> Array:
    """Return the nodes of the midpoint rule; where a limit is lost, the whole range serves."""
    low, high = np.fmin([np.fmax(limits[0], 0), limits[1]], _LARGEST_DEVIATION)
    return np.asarray(low + (high - low) * (np.arange(_DEVIATION_NODES) + 0.5) / _DEVIATION_NODES)


def _node_weights(profile: Profiler, nodes: Array) -> Array:
    points = [profile.at(node) for node in nodes]
    return np.asarray(special.softmax([point.value + point.adjustment for point in points]))


class MultilevelSharedVariance(SharedVariance[LPSFit]):
    """The shared frailty's parameter, when normal effects link its clusters."""

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        fit = self.fit
        error, ceiling = fit.frailty_parameter_error, fit.family.max_parameter
        scales = _search_scales(self.value, error, self.cluster_precisions(), ceiling)
        profile = fit.profile(FRAILTY_PARAMETER).at
        return variance_limits(profile, quantiles, scales, at_zero=not self.value)

    @cached_property
    def posterior_modes(self) -> tuple[list[Mode], Array]:
        """Refits at some values, and their weights under a flat prior on the parameter."""
        limits = np.fmin(self.limits(_DEVIATION_QUANTILE, quiet=True), [np.nan, self.bounds[1]])
        profile, nodes = self.fit.profile(FRAILTY_PARAMETER), _deviation_nodes(np.sqrt(limits)) ** 2
        weights = _node_weights(profile, nodes) * np.sqrt(nodes)
        return [profile.mode(node) for node in nodes], weights / weights.sum()


class NormalVariance(FrailtyParameter[LPSFit]):
    """The variance of the effects on one ``column`` of a random term.

    With a ``recoding``, it is that of the same row of this matrix times a group's effects.
    """

    def __init__(
        self, fit: LPSFit, term_index: int, column: int, recoding: Array | None = None
    ) -> None:
        rows = fit.design.rows
        self.term_index, self.column = term_index, column
        self.term = term = rows.random_terms[term_index]
        self.labels = fit.design.random_terms[term_index]
        self.is_intercept = term.columns[column] == INTERCEPT
        self.n_correlations = sum(column in pair for pair in term.pairs)
        self._entry = parameter_slices(rows.random_terms)[term_index].start + column
        self.scalar_name = scalar_names(fit.design)[self._entry]
        self._recoding = recoding = np.eye(term.width) if recoding is None else recoding
        self.direction = np.linalg.inv(recoding)[:, column]
        """The vector whose outer product is the slope of the covariance in this variance."""
        variance = recoding[column] @ _effects_of(fit).covariances[term_index] @ recoding[column]
        super().__init__(fit, self.labels.components[column], "normal", max(float(variance), 0.0))

    @cached_property
    def profile(self) -> Profiler:
        """The profile in the standard deviation, in units of the column's scale."""
        return self._new_profile()

    def _new_profile(self) -> Profiler:
        return self.fit.profile(self.scalar_name)

    @cached_property
    def deviation_posterior(self) -> tuple[Array, Array]:
        """Values for ``profile``, and their weights under a flat prior by the midpoint rule."""
        limits = (
            np.sqrt(self.limits(_DEVIATION_QUANTILE, quiet=True)) * self.term.scale[self.column]
        )
        nodes = np.copysign(_deviation_nodes(limits), self.profile.estimate)
        return nodes, _node_weights(self.profile, nodes)

    @property
    def posterior_modes(self) -> tuple[list[Mode], Array]:
        """Refits at some values, and their weights under a flat prior on the variance."""
        nodes, weights = self.deviation_posterior
        weights = weights * np.abs(nodes)
        return [self.profile.mode(node) for node in nodes], weights / weights.sum()

    @property
    def effect_positions(self) -> Array:
        """The positions of this column's effects among all the effects."""
        first, last = term_starts(self.fit.design.rows.random_terms)[self.term_index :][:2]
        return np.arange(first + self.column, last, self.term.width)

    def cluster_precisions(self, given_others: bool = False) -> Array:
        """Return one over the variance of each group's effect as its own data estimate it.

        That is this variance plus noise, or with ``given_others`` what the correlations with the
        group's other effects leave of it.
        """
        fitted, term = _effects_of(self.fit), self.term
        cells, posterior = fitted.model.cells, fitted.integral.posterior
        if term.pairs and not given_others:  # take the correlations out of the effects' covariance
            variances = [
                NormalVariance(self.fit, self.term_index, k, self._recoding)
                for k in range(term.width)
            ]
            root = np.array([each.direction * np.sqrt(each.value) for each in variances])
            assert isinstance(posterior, NormalPosterior)
            covariances = list(fitted.covariances)
            covariances[self.term_index] = root.T @ root
            posterior = posterior.with_prior(cells.prior_covariance(covariances))
        precision = cells.within_groups(posterior.precision, self.term_index)
        return np.asarray(precision @ self.direction @ self.direction * term.mean_relation_diagonal)

    @property
    def standard_error_at_zero(self) -> float:
        precision = self.cluster_precisions()
        total = precision.sum() / (precision @ precision)
        noise = max(total - self.value, 1e-3 * total)
        return float(noise * np.sqrt(2 / (precision.sum() * total)))

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, _CEILING * (float(self.term.scale[self.column]) ** -2 + self.value)

    @property
    def coordinate(self) -> tuple[int, float]:
        position = self.fit.submodels[0].positions.stop + self._entry
        return position, float(np.copysign(1, self.fit.parameters[position]))

    def log_prior(self, values: Array) -> Array:
        return jeffreys_log_prior_at(values - self.value, self.cluster_precisions())

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        position = self.coordinate[0]
        error = 2 * np.sqrt(self.value * self.fit.covariance[position, position])
        margin = quantile * float(error / self.term.scale[self.column])
        return shifted_log_limits(self.value, margin, self.standard_error_at_zero)

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        fit, profile = self.fit, self._new_profile()
        unit = float(self.term.scale[self.column]) ** 2
        variance, position = self.value * unit, self.coordinate[0]
        error = 2 * float(np.sqrt(variance * fit.covariance[position, position]))

        def at_variance(value: float) -> ProfilePoint:
            deviation = float(np.copysign(np.sqrt(value), profile.estimate))
            point = profile.at(deviation)
            return point._replace(slope=point.slope / (2 * deviation))

        precision = self.cluster_precisions() / unit
        scales = _search_scales(variance, error, precision, self.bounds[1] * unit)
        for lower, upper in variance_limits(at_variance, quantiles, scales, at_zero=not variance):
            yield lower / unit, upper / unit

    def _likelihood_ratio(self) -> float:
        return self._new_profile().likelihood_ratio() if self.value else 0.0

    def median_hazard_ratio(self, value: float) -> float:
        return normal_median_hazard_ratio(value * self.term.mean_relation_diagonal)

    def slope_in_new_group(self) -> SlopeInNewGroup | None:
        """As in meta-analysis, the limits are by t on the number of groups less two."""
        if self.is_intercept:
            return None
        submodel = self.fit.submodels[0]
        slopes = [slope_name(column, self.labels.name) for column in submodel.design.names]
        is_mean = np.array([[slope == self.name for slope in slopes]], dtype=float)
        variance = np.full(1, self.value * self.term.mean_relation_diagonal)
        if has_mean := bool(is_mean.any()):
            variance += self.fit.uncertainty.contrast(submodel, is_mean).covariance[0]
        df = np.full(1, max(self.term.size - 2.0, 1))
        return SlopeInNewGroup(Estimate(is_mean @ submodel.coefficients, variance, df), has_mean)


class Correlation(FrailtyParameter[LPSFit]):
    """The correlation between the effects on a ``pair`` of columns; NaN if a variance is 0."""

    kind = "correlation"

    def __init__(self, fit: LPSFit, term_index: int, pair: tuple[int, int], entry: int) -> None:
        terms, labels = fit.design.rows.random_terms, fit.design.random_terms[term_index]
        values = _effects_of(fit).covariance_parameters[parameter_slices(terms)[term_index]]
        self.variance_names = [labels.components[k] for k in pair]
        self._entry, self._term_index, self._pair = entry, term_index, pair
        self.scalar_name = scalar_names(fit.design)[entry]
        self._sign = float(np.sign(values[pair[0]] * values[pair[1]]))
        self.has_profile = pair[0] == 0  # only then is the correlation the sine of one angle
        between = labels.name if terms[term_index].width == 2 else ", ".join(self.variance_names)
        value = self._sign * terms[term_index].correlation(values)[pair] if self._sign else np.nan
        super().__init__(fit, f"correlation({between})", "normal", float(value))

    @property
    def bounds(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def coordinate(self) -> tuple[int, float]:
        position = self.fit.submodels[0].positions.stop + self._entry
        return position, float(np.copysign(1, self._sign * np.cos(self.fit.parameters[position])))

    def angle_nodes(self, size: int) -> Array | None:
        """Return the angles at evenly spaced plausible correlations; None if it is well known."""
        limits = np.array(self.limits(_DEVIATION_QUANTILE, quiet=True))
        low, high = np.where(np.isnan(limits), self.bounds, limits)
        if high - low < _KNOWN_CORRELATION:
            return None
        return np.arcsin((self._sign or 1) * (low + (high - low) * (np.arange(size) + 0.5) / size))

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        """Apply the delta method on the scale of Fisher's z."""
        if not abs(self.value) < 1 - _STEP:
            return np.nan, np.nan
        fit, terms = self.fit, self.fit.design.rows.random_terms
        term, where = terms[self._term_index], parameter_slices(terms)[self._term_index]
        positions = fit.submodels[0].positions.stop + np.r_[where]
        values = fit.parameters[positions]
        rises = [
            term.correlation(values + step) - term.correlation(values - step)
            for step in _STEP * np.eye(len(values))
        ]
        gradient = np.array([rise[self._pair] for rise in rises]) / (2 * _STEP)
        error = np.sqrt(gradient @ fit.covariance[np.ix_(positions, positions)] @ gradient)
        margin = quantile * error / (1 - self.value**2)
        lower, upper = np.tanh(np.arctanh(self.value) + np.array([-margin, margin]))
        return float(lower), float(upper)

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        variances = [self.fit.frailty.parameters[name] for name in self.variance_names]
        lower_limits = np.array([variance.limits_at(quantiles) for variance in variances])[..., 0]
        search = None
        for quantile, lowest in zip(quantiles, lower_limits.T, strict=True):
            if 0 in lowest:  # where a variance may be 0, every correlation is as good as any other
                yield -1.0, 1.0
            elif not self.has_profile or np.isnan(lowest).any():
                yield np.nan, np.nan
            else:
                search = search or self._search()
                lower, upper = search.lower(quantile) - 1, min(search.upper(quantile) - 1, 1.0)
                yield (lower, upper) if self._sign > 0 else (-upper, -lower)

    def _search(self) -> ProfileSearch:
        """Return the search in 1 plus the sine of the angle."""
        profile = self.fit.profile(self.scalar_name)
        rising = np.cos(profile.estimate) >= 0

        def at_sine(above_lowest: float) -> ProfilePoint:
            angle = float(np.arcsin(above_lowest - 1))
            angle = angle if rising else np.pi - angle
            point = profile.at(angle)
            return ProfilePoint(point.value, point.slope / np.cos(angle))

        start = float(np.clip(1 + np.sin(profile.estimate), 1e-3, 2 - 1e-3))
        return ProfileSearch(at_sine, start, 0.2, 10.0, 2 - 1e-4)
