"""A fitted shared frailty: the limits, the test and the median hazard ratio of its parameter."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Family
from lpsfrailty._fit.fit import Fit, FitT, Submodel
from lpsfrailty._fit.frailty import (
    FittedFrailty,
    FrailtyParameter,
    shifted_log_limits,
    variance_limits,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._fit.variance_posterior import jeffreys_log_prior_at
from lpsfrailty._frailty.shared.average import shared_average
from lpsfrailty._frailty.shared.predictor import SharedFrailtyPredictor
from lpsfrailty._numerics import Array, exp

_QUADRATIC = 0.03
"""Wald limits on the log scale differ from the profile's, in standard errors, by less than the
relative error times the parameters that could vary between clusters. Below this they serve."""
_N_QUANTILES = 1000


def is_quadratic(relative_error: float, submodel: Submodel[Fit]) -> bool:
    """Whether the clusters are so many that Wald limits are as good as the profile's."""
    return 0 < relative_error * submodel.n_between_cluster_parameters < _QUADRATIC


class SharedVariance(FrailtyParameter[FitT]):
    """The parameter of a shared frailty's family."""

    is_shared = is_intercept = True

    def __init__(self, fit: FitT) -> None:
        super().__init__(fit, fit.design.cluster_name, fit.family.name, fit.frailty_parameter)

    def limits(
        self, quantile: float, interval: str | None = None, *, quiet: bool = False
    ) -> tuple[float, float]:
        """Return profile limits, or with ``interval="wald"`` the paper's, on the log scale."""
        if self.fit.sandwich or interval != "wald":
            return super().limits(quantile, quiet=quiet)
        error = self.fit.frailty_parameter_error
        factor = float(exp(quantile * error / self.value)) if error else np.inf
        return self.value / factor, self.value * factor if self.value else np.inf

    @property
    def standard_error_at_zero(self) -> float:
        return self.fit.design.rows.null_standard_error

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, self.fit.family.max_parameter

    @property
    def coordinate(self) -> tuple[int, float]:
        return -1, 1.0

    def log_prior(self, values: Array) -> Array:
        copies = self.fit.design.rows.cluster_copies
        return jeffreys_log_prior_at(values - self.value, self.cluster_precisions(), copies)

    @property
    def _search_scale(self) -> float:
        """The standard error by which the search for limits takes its steps; 0 if unknown."""
        return self.fit.frailty_parameter_error

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        margin = quantile * self.fit.frailty_parameter_error
        limits = shifted_log_limits(self.value, margin, self.standard_error_at_zero)
        lower, upper = np.minimum(limits, self.fit.family.max_parameter)
        return float(lower), float(upper)

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        fit, shift = self.fit, self.standard_error_at_zero
        relative_error = fit.frailty_parameter_error / (self.value + shift)
        if is_quadratic(relative_error, fit.submodels[0]):
            return map(self._wald_limits, quantiles)
        return self._search_limits(quantiles)

    def _search_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        profile, ceiling = self.fit.profile(FRAILTY_PARAMETER), self.fit.family.max_parameter
        scales = profile.estimate, self._search_scale, self.standard_error_at_zero, ceiling
        return variance_limits(profile.at, quantiles, scales)

    def _likelihood_ratio(self) -> float:
        return self.fit.profile(FRAILTY_PARAMETER).likelihood_ratio() if self.value > 0 else 0.0

    def as_variance(self, value: float) -> float:
        """Return the frailty's variance, but for the lognormal that of its log."""
        family = self.fit.family
        return value if family.name == "lognormal" or np.isnan(value) else family.variance(value)

    def median_hazard_ratio(self, value: float) -> float:
        return median_hazard_ratio(self.fit.family, value)

    def cluster_precisions(self) -> Array:
        """Return one over the variance of each cluster's log frailty as its own events show it."""
        events = self.fit.design.rows.cluster_events
        return events / (1 + self.value * events)


class FittedSharedFrailty(FittedFrailty[LPSFit]):
    """One frailty for each cluster, or none."""

    @cached_property
    def _variance(self) -> SharedVariance[LPSFit] | None:
        return None if self.fit.design.clusters is None else SharedVariance(self.fit)

    @property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        return {self._variance.name: self._variance} if self._variance else {}

    @cached_property
    def predictor(self) -> SharedFrailtyPredictor:
        return SharedFrailtyPredictor(self.fit)

    def averaged_posterior(self) -> AveragedPosterior | None:
        average = None
        if self._variance:
            with self.fit.refitting():
                average = shared_average(self.fit, self._variance.cluster_precisions())
        return average


def normal_median_hazard_ratio(variance: float) -> float:
    """Return the median hazard ratio for a normal effect on the log hazard."""
    return float(exp(np.sqrt(2 * variance) * special.ndtri(0.75)))


def median_hazard_ratio(family: Family, frailty_parameter: float) -> float:
    """Return the median of the larger of two frailties over the smaller."""
    if family.name == "lognormal" or not MIN_FRAILTY_PARAMETER <= frailty_parameter < np.inf:
        return normal_median_hazard_ratio(frailty_parameter)
    if family.name == "gamma":
        return float(special.fdtri(2 / frailty_parameter, 2 / frailty_parameter, 0.75))
    if not family.finite_mean:  # Lamperti's distribution of the ratio of two stable variables
        index = family.conventional_parameter(frailty_parameter)["index"]
        return float(exp(np.log(np.sin(0.75 * np.pi * index) / np.sin(np.pi * index / 4)) / index))
    levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    no_events, no_hazard = np.zeros(1, dtype=int), np.full(1, 1e-12)
    frailty = family.posterior_quantiles(no_events, no_hazard, frailty_parameter, levels)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios: Array = (frailty[:, None] / frailty)[np.tril_indices(_N_QUANTILES, -1)]
    return float(np.nanmedian(ratios))  # two frailties of 0 are a tie, and are left out
