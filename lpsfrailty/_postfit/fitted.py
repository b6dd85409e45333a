"""A fit of either kind, with the slower results that are worked out on first use and kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpsfrailty._design.design import Design
from lpsfrailty._engines.cox.fit import CoxEstimate
from lpsfrailty._engines.cox.penalised import Penalised
from lpsfrailty._engines.lps.fit import Posterior, Settings, build_objective
from lpsfrailty._engines.lps.mode import Objective, Point
from lpsfrailty._engines.lps.refit import Refitter, loosened, point_at
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.profile import Profile, ProfilePoint
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._engines.threads import blas_threads
from lpsfrailty._errors import FormulaError
from lpsfrailty._families import Family, Gamma
from lpsfrailty._families.quantiles import tabulated_quantiles
from lpsfrailty._numerics import Array


class Fit(ABC):
    """What the LPS and the Cox model have in common."""

    design: Design
    family: Family
    coefficients: Array
    covariance: Array
    v: float
    log_likelihood: float
    converged: bool
    unbounded: Array

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC and BIC count."""
        return len(self.coefficients) + (self.design.clusters is not None)

    @property
    def v_error(self) -> float:
        """The standard error of v; 0 where there is none."""
        return 0.0

    def require_frailty(self, what: str) -> None:
        """Refuse a question about the frailty of a model without one."""
        if self.design.clusters is None:
            raise FormulaError(f"{what} needs a frailty: add frailty(id) to the formula.")

    def threads(self) -> AbstractContextManager[None]:
        """Return the BLAS limit that suits this model's size."""
        return blas_threads(len(self.coefficients))

    @contextmanager
    def refitting(self) -> Iterator[None]:
        """Run further searches, leaving the block early if they meet no finite maximum."""
        failures = FloatingPointError, np.linalg.LinAlgError
        with self.threads(), np.errstate(all="ignore"), suppress(*failures):
            yield

    def score(self, predictors: Predictors) -> Array:
        """Return the log hazard ratio against covariates 0."""
        return predictors.linear @ self.coefficients + predictors.offset

    def limits(self, quantile: float) -> tuple[float, float]:
        """Return the profile limits of v; NaN if there is no maximum to profile from."""
        if quantile not in self._limits:
            limits = np.nan, np.nan
            if self.converged:
                with self.refitting():
                    lower, upper = self._profile_limits(quantile)
                    limits = min(lower, self.v), max(upper, self.v)
            self._limits[quantile] = limits
        return self._limits[quantile]

    @cached_property
    def _limits(self) -> dict[float, tuple[float, float]]:
        return {}

    @abstractmethod
    def _profile_limits(self, quantile: float) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def likelihood_ratio(self) -> float:
        """The statistic against no frailty."""

    @abstractmethod
    def frailties(self, levels: Array) -> Array:
        """Return each cluster's posterior mean and then these quantiles, as columns."""

    def _closed_frailties(self, events: Array, hazard: Array, levels: Array) -> Array:
        family = self.family.at(self.v)
        means = -family.log_derivative(events, hazard, self.v).s
        if not family.finite_mean:
            means[hazard == 0] = np.inf
        if not len(levels):
            return means[:, None]
        return np.column_stack([means, family.posterior_quantiles(events, hazard, self.v, levels)])


@dataclass(eq=False)
class LPSFit(Fit):
    """A Laplacian-P-splines fit."""

    design: Design
    settings: Settings
    posterior: Posterior

    def __post_init__(self) -> None:
        posterior, linear = self.posterior, self.posterior.structure.linear
        self.family, self.v = self.settings.family, posterior.v
        self.coefficients = posterior.mean[linear]
        self.covariance = posterior.covariance[linear, linear]
        self.log_likelihood, self.converged = posterior.log_likelihood, posterior.converged
        self.unbounded = posterior.unbounded

    @property
    def structure(self) -> Structure:
        """The layout of the parameters."""
        return self.posterior.structure

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + float(self.posterior.edf.sum())

    @property
    def v_error(self) -> float:
        return float(np.sqrt(self.posterior.covariance[-1, -1]))

    def threads(self) -> AbstractContextManager[None]:
        return blas_threads(self.structure.size)

    @cached_property
    def objective(self) -> Objective:
        """The likelihood and prior, for further passes over the data."""
        return build_objective(self.design.rows, self.structure, self.settings)

    @cached_property
    def point(self) -> Point:
        """The likelihood and its derivatives at the fitted values."""
        return point_at(self.objective, self.posterior)

    @cached_property
    def frailty_log_lambda(self) -> Array:
        """The log lambdas at which v is profiled and tested."""
        if self.settings.smoothing is not None or self.settings.method == "paper":
            return self.posterior.log_lambda
        return loosened(self.objective, self.point, self.posterior.log_lambda)

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self.objective, self.point, self.frailty_log_lambda)

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        """Adjust the upper limit alone.

        Few large clusters need the adjustment there. With small ones it overshoots, and
        would lift the lower limit past the truth.
        """
        adjusted, shift = self._refitter.profile, self.design.rows.null_error
        scale = self._refitter.peak.point.v, self.v_error, shift, self.family.ceiling

        def plain(v: float) -> ProfilePoint:
            return adjusted(v)._replace(adjustment=0.0)

        lower, upper = Profile(plain, *scale).lower(quantile), np.inf
        with suppress(FloatingPointError):  # the adjusted profile rises for as far as it exists
            upper = Profile(adjusted, *scale).upper(quantile)
        return lower, upper

    @cached_property
    def likelihood_ratio(self) -> float:
        statistic = np.nan
        if self.converged:
            with self.refitting():
                statistic = self._refitter.likelihood_ratio() if self.v > 0 else 0.0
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

    def frailties(self, levels: Array) -> Array:
        likelihood, n_clusters = self.objective.likelihood, self.design.rows.n_clusters
        table = np.empty((n_clusters, 1 + len(levels)))
        events, hazard = np.empty(n_clusters, dtype=np.int64), np.empty(n_clusters)
        closed = np.ones(n_clusters, dtype=bool)
        with self.threads():
            for state in likelihood.evaluate(self.posterior.mean):
                part = state.batch.clusters
                events[part], hazard[part] = state.batch.events, state.at_risk.by_unit
                if state.gaps is not None and self.v > 0:
                    clusters, found = likelihood.interval_posterior(state, self.v, 240)
                    quantiles = tabulated_quantiles(found.log_frailty, found.weights, levels)
                    table[part][clusters] = np.column_stack([found.mean, quantiles])
                    closed[part][clusters] = False
            if closed.any():
                table[closed] = self._closed_frailties(events[closed], hazard[closed], levels)
        return table


@dataclass(eq=False)
class CoxFit(Fit):
    """A semiparametric fit."""

    design: Design
    ties: str
    estimate: CoxEstimate

    def __post_init__(self) -> None:
        estimate = self.estimate
        self.family, self.v = Gamma(), estimate.v
        self.coefficients, self.covariance = estimate.coefficients, estimate.covariance
        self.log_likelihood, self.converged = estimate.log_likelihood, estimate.converged
        self.unbounded = estimate.unbounded

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        rows = self.design.rows
        model = Penalised(rows, self.ties)
        model.solve(0.0)
        shift = rows.null_error
        error = shift + self.v * np.sqrt(2 / rows.n_clusters)
        profile = Profile(model.profile, self.v, error, shift, self.family.ceiling)
        return profile.lower(quantile), profile.upper(quantile)

    @property
    def likelihood_ratio(self) -> float:
        return max(2 * (self.log_likelihood - self.estimate.null_log_likelihood), 0.0)

    def frailties(self, levels: Array) -> Array:
        events = self.design.rows.cluster_events
        return self._closed_frailties(events, self.estimate.cluster_hazard, levels)
