"""A fitted frailty with a power: the limits and the tests of its two parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.frailty import (
    FittedFrailty,
    FrailtyParameter,
    LikelihoodRatioTest,
    variance_limits,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._frailty.powers.distribution import PowerFrailtyPredictor
from lpsfrailty._frailty.powers.integral import EventCounts
from lpsfrailty._frailty.powers.model import LARGEST_POWER, POWER_NAME, POWER_PRIOR_DEVIATION
from lpsfrailty._frailty.shared.average import shared_average
from lpsfrailty._frailty.shared.fitted import SharedVariance
from lpsfrailty._numerics import Array

LARGEST_POWER_ERROR = 1.0
"""A power with a larger standard error cannot tell no link with death from an equal one."""
_LARGEST_VARIANCE = 40.0
"""The integral loses precision beyond this, so an upper limit that is larger counts as infinite."""
_SHIFT = 1e3
"""So large that the search's shifted log scale is the power's own."""


class Power(FrailtyParameter[LPSFit]):
    """The power to which the frailty is raised in the second hazard."""

    kind = "power"

    def __init__(self, fit: LPSFit) -> None:
        super().__init__(fit, POWER_NAME, fit.family.name, float(fit.parameters[-2]))
        self.is_fixed = POWER_NAME in fit.specification.fixed
        self.standard_error = float(np.sqrt(fit.covariance[-2, -2]))

    @property
    def is_identified(self) -> bool:
        """Whether the data, and not the prior, settle it."""
        return self.standard_error < LARGEST_POWER_ERROR

    @property
    def bounds(self) -> tuple[float, float]:
        return -LARGEST_POWER, LARGEST_POWER

    @property
    def coordinate(self) -> tuple[int, float]:
        return -2, 1.0

    def log_prior(self, values: Array) -> Array:
        return -((values / POWER_PRIOR_DEVIATION) ** 2) / 2

    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        if self.is_fixed:
            return np.nan, np.nan
        margin = quantile * self.standard_error if self.fit.frailty_parameter else np.inf
        return self.value - margin, self.value + margin

    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        """Yield limits that are infinite where no power can be ruled out."""
        if self.fit.frailty_parameter == 0:
            yield from [(-np.inf, np.inf)] * len(quantiles)
            return
        profile = self.fit.profile(POWER_NAME)

        def from_lowest(distance: float) -> ProfilePoint:
            return profile.at(distance - LARGEST_POWER)._replace(adjustment=0.0)

        start = profile.estimate + LARGEST_POWER
        search = ProfileSearch(from_lowest, start, self.standard_error, _SHIFT, 2 * LARGEST_POWER)
        for quantile in quantiles:
            lower, upper = search.lower(quantile), search.upper(quantile)
            yield lower - LARGEST_POWER if lower else -np.inf, upper - LARGEST_POWER

    def _likelihood_ratio(self) -> float:
        return (
            self.fit.profile(POWER_NAME).likelihood_ratio() if self.fit.frailty_parameter else 0.0
        )

    def test(self) -> LikelihoodRatioTest:
        if self.is_fixed:
            raise FormulaError("test_power() needs an estimated power: leave out power=.")
        return super().test()


class _VarianceBesidePower(SharedVariance[LPSFit]):
    def _search_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        """Return limits without the Cox-Reid adjustment, which is meant for few large clusters.

        With one event to a subject, it grows with the variance faster than the likelihood falls.
        """
        profile = self.fit.profile(FRAILTY_PARAMETER)
        ceiling = min(max(_LARGEST_VARIANCE, 2 * self.value), self.fit.family.max_parameter)
        scales = profile.estimate, self._search_scale, self.standard_error_at_zero, ceiling
        return variance_limits(
            lambda value: profile.at(value)._replace(adjustment=0.0), quantiles, scales
        )

    def test(self) -> LikelihoodRatioTest:
        """Allow for an estimated power, which has no meaning at a variance of 0.

        The statistic is then the largest over all powers. The scores for the variance at those
        powers trace a convex curve on a sphere, no longer than a great circle, so by Davies's
        bound the tail is at most about that of a chi-square on 2 degrees of freedom.
        """
        test = super().test()
        if POWER_NAME in self.fit.specification.fixed:
            return test
        return test._replace(pvalue=float(special.chdtrc(2, test.statistic)))


class FittedPoweredFrailty(FittedFrailty[LPSFit]):
    """One frailty for each subject, with a power in the second hazard."""

    has_kendall_tau = False  # it would be read as that of a recurrence and death

    @property
    def model_name(self) -> str:
        return "joint"

    @cached_property
    def power(self) -> Power:
        """The power."""
        return Power(self.fit)

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        variance = _VarianceBesidePower(self.fit)
        # The subjects' column may itself be called "power".
        key = variance.name if variance.name != POWER_NAME else f"frailty({variance.name})"
        return {key: variance, POWER_NAME: self.power}

    @cached_property
    def predictor(self) -> PowerFrailtyPredictor:
        return PowerFrailtyPredictor(self.fit)

    def averaged_posterior(self) -> AveragedPosterior | None:
        """Return None at a variance of 0, which leaves the power, and so every slope, undefined."""
        variance, (first, second) = self.fit.frailty_parameter, self.fit.submodels
        if not variance > 0:
            return None
        # An event of the second kind says power^2 times as much of the log frailty.
        events = first.design.rows.cluster_events
        events = events + self.power.value**2 * second.design.rows.cluster_events
        with self.fit.refitting():
            return shared_average(self.fit, events / (1 + variance * events))

    @cached_property
    def event_counts(self) -> EventCounts:
        """Each subject's events and fitted cumulative hazards, of both kinds."""
        submodels = self.fit.submodels
        hazards = [
            np.concatenate(
                [state.at_risk.by_cluster for state in each.hazard.evaluate(each.parameters)]
            )
            for each in submodels
        ]
        return EventCounts(*(each.design.rows.cluster_events for each in submodels), *hazards)
