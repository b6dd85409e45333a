"""The record of a Laplacian-P-splines fit."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpsfrailty._core.newton import Objective, Point
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._core.refit import Refitter, anchored, loosened, point_at
from lpsfrailty._core.search import Posterior, Settings, build_objective
from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.base import Fit
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.threads import blas_threads

_QUADRATIC = 0.03
"""Wald limits for log v differ from the profile's, in standard errors, by less than its relative
error times the parameters that could vary between clusters. Below this product they serve."""


@dataclass(eq=False)
class LPSFit(Fit):
    """A Laplacian-P-splines fit."""

    design: Design
    settings: Settings
    posterior: Posterior

    def __post_init__(self) -> None:
        posterior, linear = self.posterior, self.posterior.structure.linear
        self.family, self.frailty_parameter = self.settings.family, posterior.frailty_parameter
        self.coefficients = posterior.mean[linear]
        self.covariance = posterior.covariance[linear, linear]
        self.log_likelihood, self.converged = posterior.log_likelihood, posterior.converged
        self.infinite = posterior.infinite

    @property
    def structure(self) -> HazardStructure:
        """The layout of the parameters."""
        return self.posterior.structure

    @property
    def lambdas(self) -> Array:
        """A lambda for each stratum's own curvature, and then for each pspline and tvc term."""
        values, structure = np.exp(self.posterior.log_lambda), self.structure
        if structure.separate or len(structure.baselines) == 1:
            return values
        terms = values[len(values) - len(structure.terms) :]
        return np.append(np.full(len(structure.baselines), values[1]), terms)

    @property
    def smoothing(self) -> float:
        """The lambda of the common curve, or the geometric mean of separate baselines'."""
        count = len(self.structure.baselines) if self.structure.separate else 1
        return self.settings.smoothing or float(np.exp(self.posterior.log_lambda[:count].mean()))

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + float(self.posterior.edf.sum())

    @property
    def frailty_parameter_error(self) -> float:
        return float(np.sqrt(self.posterior.covariance[-1, -1]))

    def threads(self) -> AbstractContextManager[None]:
        return blas_threads(self.structure.size)

    @cached_property
    def objective(self) -> Objective:
        """The likelihood and prior, for further passes over the data."""
        model = self.design.rows, self.structure, self.settings
        return anchored(build_objective(*model, self.posterior.likelihood), self.posterior)

    @cached_property
    def point(self) -> Point:
        """The likelihood and its derivatives at the fitted values."""
        return point_at(self.objective, self.posterior)

    @cached_property
    def frailty_log_lambda(self) -> Array:
        """The log lambdas at which v is profiled and tested.

        They are the fit's own, unless it was saved in format 1, whose baselines could be stiff.
        """
        settings = self.settings
        if settings.smoothing or settings.method == "paper" or not self.structure.separate:
            return self.posterior.log_lambda
        return loosened(self.objective, self.point, self.posterior.log_lambda)

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self.objective, self.point, self.frailty_log_lambda)

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        """Return Wald limits for log(v + null_error); on the boundary there are none."""
        shift = self.design.rows.null_standard_error
        spread = (
            min(quantile * self.frailty_parameter_error / (self.frailty_parameter + shift), 50)
            or np.nan
        )
        ends = (self.frailty_parameter + shift) * np.exp([-spread, spread]) - shift
        lower, upper = np.clip(ends, 0, self.family.ceiling)
        return float(lower), float(upper)

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        """Adjust the upper limit alone.

        Few large clusters need the adjustment there. With small ones it overshoots, and
        would lift the lower limit past the truth.
        """
        shift = self.design.rows.null_standard_error
        spread = self.frailty_parameter_error / (self.frailty_parameter + shift)
        strata = self.design.rows.n_strata
        count = len(self.coefficients) + strata + self.posterior.edf[strata:].sum()
        if 0 < spread * count < _QUADRATIC:
            return self._wald_limits(quantile)
        adjusted = self._refitter.profile
        scale = (
            self._refitter.peak.point.frailty_parameter,
            self.frailty_parameter_error,
            shift,
            self.family.ceiling,
        )

        def plain(frailty_parameter: float) -> ProfilePoint:
            return adjusted(frailty_parameter)._replace(adjustment=0.0)

        lower, upper = ProfileSearch(plain, *scale).lower(quantile), np.inf
        with suppress(FloatingPointError):  # the adjusted profile rises for as far as it exists
            upper = ProfileSearch(adjusted, *scale).upper(quantile)
        return lower, upper

    @cached_property
    def likelihood_ratio(self) -> float:
        statistic = np.nan
        if self.converged:
            with self.refitting():
                statistic = self._refitter.likelihood_ratio() if self.frailty_parameter > 0 else 0.0
        return statistic

    def score(self, predictors: Predictors) -> Array:
        """Add the smooth terms; a time-varying effect counts as its mean over the events."""
        structure, mean, rows = self.structure, self.posterior.mean, self.design.rows
        score = super().score(predictors)
        for values, basis, where in zip(
            predictors.smooth.T, structure.smooths, structure.terms, strict=False
        ):
            score += basis(values) @ mean[where]
        for effect in structure.effects:
            times = rows.last_seen[rows.failed]
            typical = np.average(effect(times), axis=0, weights=rows.weight[rows.failed])
            curves = mean[structure.static.stop :].reshape(-1, effect.width)
            score += predictors.varying @ (curves @ typical)
        return score
