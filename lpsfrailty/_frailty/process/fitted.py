"""A fitted frailty that changes with time: the limits and tests of its variance and half-life."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NoReturn, cast

import numpy as np

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._core.refit import refit
from lpsfrailty._core.start import starting_coordinates
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import ConvergenceWarning, FormulaError
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.frailty import FittedFrailty, FrailtyParameter
from lpsfrailty._fit.frailty_distribution import FrailtyPredictor
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._frailty.process.model import (
    FASTEST_DECAY,
    RATE,
    FrailtyProcess,
    rate_of,
    rate_slope,
)
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._frailty.shared.average import shared_average
from lpsfrailty._frailty.shared.fitted import SharedVariance
from lpsfrailty._numerics import Array

_SHIFT = 0.5
"""Limits of the rate for each span of the study's time are sought on the log of it plus this."""
_TEST_TOLERANCE = 1e-5
_QUADRATIC = 0.2
"""Within this many standard errors of a well determined rate, its profile needs no refit."""
_LEAST_PATH_PERIODS = 64


def _against_constant_paths(fit: LPSFit, fixed: dict[str, float]) -> float:
    """Return the likelihood ratio against a rate of 0, for which a single period is enough."""
    profile, grid = fit.profile(FRAILTY_PARAMETER), fit.posterior.grid
    assert grid is not None
    peak = profile.mode(profile.estimate)
    objective = replace(fit.objective, likelihood=fit.likelihood.on_grid(grid._replace(periods=1)))
    variance = fixed.get(FRAILTY_PARAMETER, profile.estimate)
    starts = [(starting_coordinates(fit.likelihood, objective.prior, 0.0), variance)]
    if variance:
        starts.insert(0, (peak.step.x, variance))
    null = refit(objective, peak.log_lambda, fixed | {RATE.name: 0.0}, starts, _TEST_TOLERANCE)
    return max(2 * (peak.value - null.value), 0.0)


class ProcessVariance(SharedVariance[LPSFit]):
    """The variance of the log frailty at any one time.

    The half-life has no meaning at a variance of 0, so the statistic against 0 is the largest over
    all half-lives. By Davies's bound its tail is about that of a variance with one correlation.
    """

    n_correlations = 1

    def _likelihood_ratio(self) -> float:
        return _against_constant_paths(self.fit, {FRAILTY_PARAMETER: 0.0}) if self.value else 0.0


class DecayRate(FrailtyParameter[LPSFit]):
    """The rate at which the correlation decays, which is reported as a half-life."""

    kind = "rate"

    def __init__(self, fit: LPSFit, time_unit: float, periods: Periods) -> None:
        self._scalar, self._time_unit = float(fit.parameters[-2]), time_unit
        name = f"half_life({fit.design.cluster_name})"
        super().__init__(fit, name, fit.family.name, rate_of(self._scalar) / time_unit)
        self._error = float(np.sqrt(fit.covariance[-2, -2]))
        self._ceiling = max(FASTEST_DECAY / periods.typical_length, 2 * self.value)

    def as_variance(self, value: float) -> float:
        """Return the half-life."""
        return math.log(2) / value if value else math.inf

    @property
    def standard_error_at_zero(self) -> float:
        return _SHIFT / self._time_unit

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, self._ceiling

    @property
    def coordinate(self) -> tuple[int, float]:
        return -2, math.copysign(1, self._scalar)

    def log_prior(self, values: Array) -> Array:
        return -np.log(values + self.standard_error_at_zero)

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        if not self.value:
            return np.nan, np.nan
        size, margin = abs(self._scalar), quantile * self._error
        upper = rate_of(size + margin) / self._time_unit
        lower = rate_of(max(size - margin, 0)) / self._time_unit
        return lower, upper if upper < self._ceiling else np.inf

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        """Yield an infinite upper limit where no change is too fast for the data and the grid."""
        if self.fit.frailty_parameter == 0:
            yield from [(0.0, np.inf)] * len(quantiles)
            return
        profile, unit = self.fit.profile(RATE.name), self._time_unit
        near_peak = self._error < abs(self._scalar) / 3
        whole = self.fit.profile(FRAILTY_PARAMETER)
        # A scalar's profile leaves out its prior.
        peak = whole.mode(whole.estimate).value + RATE.precision * self._scalar**2 / 2

        def at_rate(rate: float) -> ProfilePoint:
            scalar = math.copysign(math.asinh(math.sqrt(rate)), self._scalar)
            if near_peak and abs(distance := scalar - self._scalar) < _QUADRATIC * self._error:
                slope = -distance / self._error**2
                return ProfilePoint(peak + slope * distance / 2, slope / rate_slope(scalar))
            point = profile.at(scalar)
            return ProfilePoint(point.value, point.slope / rate_slope(scalar))

        error = self._error * abs(rate_slope(self._scalar))
        search = ProfileSearch(at_rate, self.value * unit, error, _SHIFT, self._ceiling * unit)
        for quantile in quantiles:
            yield search.lower(quantile) / unit, search.upper(quantile) / unit

    def _likelihood_ratio(self) -> float:
        return _against_constant_paths(self.fit, {}) if self.value else 0.0


class _NoSingleFrailty(FrailtyPredictor[LPSFit]):
    """Refuses every question that takes a cluster to have one frailty.

    The curves and the paths of this model come from ``_prediction/process``.
    """

    def _refuse(self, remedy: str) -> NoReturn:
        name = self.fit.design.cluster_name
        raise FormulaError(
            f"Under tvc(frailty({name})) a cluster has no single frailty, since it changes with "
            f"time. {remedy}"
        )

    def population(self, predictors: Predictors, columns: Array) -> NoReturn:
        self._refuse("Use predict() for the population's curves.")

    def means_and_quantiles(self, levels: Array) -> NoReturn:
        self._refuse("Use random_effects(times=...) for each cluster's path, or plot_frailties().")

    def log_frailties(self, hazard: int, predictors: Predictors, cluster: Array | None) -> NoReturn:
        self._refuse("The rows therefore have no single ranking by risk. Use frailty='marginal'.")

    def factor_quantiles(self, variance: FrailtyParameter[LPSFit], levels: Array) -> NoReturn:
        self._refuse(
            "A funnel's limits would depend on when each cluster was followed, and not on its "
            "expected events alone. Use observed_expected() or plot_frailties()."
        )


class FittedProcess(FittedFrailty[LPSFit]):
    """A path of the frailty for each cluster."""

    has_kendall_tau = False
    changes_with_time = True

    @property
    def model_name(self) -> str:
        return "changing_frailty"

    @property
    def model(self) -> FrailtyProcess:
        """The frailty model, on the grid at which the fit ended."""
        return cast(FrailtyProcess, self.fit.likelihood.frailty)

    @property
    def is_settled(self) -> bool:
        return self.model.grid.is_settled

    @cached_property
    def periods(self) -> Periods:
        """The periods of that grid."""
        return self.model.periods(self.fit.submodels[0].hazard)

    @cached_property
    def path_periods(self) -> Periods:
        """Those for one cluster's path, which shows more detail than the estimates depend on."""
        count = max(self.model.grid.periods, _LEAST_PATH_PERIODS)
        return Periods.of(self.fit.design.rows, self.fit.submodels[0].structure.clock, count)

    @cached_property
    def variance(self) -> ProcessVariance:
        """The variance of the log frailty."""
        return ProcessVariance(self.fit)

    @cached_property
    def rate(self) -> DecayRate:
        """The rate of decay, in the user's unit of time."""
        return DecayRate(self.fit, self.model.time_unit, self.periods)

    @cached_property
    def variance_posterior(self) -> tuple[Array, Array]:
        """Some values of the variance, and their posterior weights.

        A second mode at far larger variances is left out. It belongs to a much shorter half-life,
        as ties within clusters give, and says nothing of paths that have the fitted one.
        """
        nodes = self.fit.frailty_parameter_nodes
        values, weights = np.array(sorted((n.frailty_parameter, n.weight) for n in nodes)).T
        rises = np.diff(weights) > 0
        troughs = np.flatnonzero(~rises[:-1] & rises[1:] & (values[1:-1] > self.variance.value))
        count = troughs[0] + 2 if len(troughs) else len(values)
        return values[:count], weights[:count] / weights[:count].sum()

    @property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        return {self.variance.name: self.variance, self.rate.name: self.rate}

    @cached_property
    def predictor(self) -> FrailtyPredictor[LPSFit]:
        return _NoSingleFrailty(self.fit)

    def averaged_posterior(self) -> AveragedPosterior | None:
        with self.fit.refitting():
            return shared_average(self.fit, self.variance.cluster_precisions())

    def problems(self) -> Iterator[Problem]:
        """Yield a warning if the grid never became fine enough."""
        move, count = self.model.grid.move, len(self.periods)
        if tied := self.model.tied_events(self.fit.submodels[0].hazard):
            name = self.fit.design.cluster_name
            yield (
                f"{tied:,} events are at the same time as another in their cluster, far more than "
                "by chance, as when rows are duplicated or have weights=. They look like bursts of "
                "frailty of no length, which no periods can follow, so the fit was left at "
                f"{count} periods. Do not rely on the variance or the half-life. To weight whole "
                "clusters, use sampling_weights=. If the times were rounded, give their unit as "
                f"resolution=. Otherwise write frailty({name}).",
                ConvergenceWarning,
            )
        elif self.fit.converged and not self.is_settled:
            yield (
                f"The estimates did not settle as time was cut into more periods: at {count} "
                f"periods, the last refinement still moved an estimate by {move:.2g} standard "
                "errors. The frailty may change faster than the periods can follow, as when a "
                "cluster's events come in bursts. Or there may be none: see test_frailty(). "
                "Do not rely on the variance or the half-life. If the times were rounded, give "
                "their unit as resolution=; for bursts, add the time since the last event as a "
                "covariate.",
                ConvergenceWarning,
            )
