"""The questions that every fitted frailty model answers: its parameters, their limits and tests."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._errors import ConvergenceWarning, warn
from lpsfrailty._fit.fit import FitT, PartOfFit
from lpsfrailty._fit.frailty_distribution import FrailtyPredictor
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate

NO_MAXIMUM = (
    "no maximum of the likelihood was found at nearby variances, as when groups have too few "
    "events or a covariate has extreme values. Simplify the frailty or the random terms."
)


class LikelihoodRatioTest(NamedTuple):
    """A likelihood-ratio test that a variance, or a joint model's power, is 0.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        The chi-square tail area. A variance of 0 is on the boundary, so its p-value is from the
        usual half-and-half mixture of chi-squares.
    """

    statistic: float
    pvalue: float


class SlopeInNewGroup(NamedTuple):
    """The log hazard ratio of a covariate in a new group, whose limits are a prediction interval.

    Without ``has_mean`` the covariate has no fixed effect of the same name, and the estimate is
    of the departure from its mean effect.
    """

    effect: Estimate
    has_mean: bool


class FrailtyParameter(PartOfFit[FitT], ABC):
    """One reported parameter of a frailty model.

    Attributes
    ----------
    name : str
        Its row in tables, such as ``id``, ``x | centre``, ``correlation(centre)`` or ``power``.
    distribution : str
        The name of the frailty's family, or "normal" for a normal effect on the log hazard.
    value : float
        The estimate, on the scale of ``limits``. For a shared frailty that is the family's own
        parameter, which ``as_variance`` turns into a variance.
    """

    kind: Literal["variance", "correlation", "power", "rate"] = "variance"
    is_shared = False
    is_intercept = False
    """Whether it is the variance of an effect that is the same for all of a group's rows."""
    is_fixed = False
    has_profile = True
    """Whether it has limits at all; if so, a limit of NaN means that a search failed."""
    transitions: tuple[int, ...] = (0,)
    """The positions of the hazards that it concerns, in a multi-state model."""
    n_correlations = 0
    """The correlations that vanish with it, and so are tested with it."""

    def __init__(self, fit: FitT, name: str, distribution: str, value: float) -> None:
        super().__init__(fit)
        self.name = name
        self.distribution = distribution
        self.value = value
        self._limits: dict[tuple[float, ...], list[tuple[float, float]]] = {}

    @abstractmethod
    def _profile_limits(self, quantiles: tuple[float, ...]) -> Iterator[tuple[float, float]]:
        """Yield each quantile's limits; FloatingPointError means that there is no maximum."""

    @abstractmethod
    def _wald_limits(self, quantile: float) -> tuple[float, float]:
        """Return limits from the fit's covariance; NaN on a boundary, where there are none."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The range within which its limits are sought."""

    @property
    @abstractmethod
    def coordinate(self) -> tuple[int, float]:
        """The position among the fit's parameters that moves it most, and the sign of that move."""

    @property
    def can_vanish(self) -> bool:
        """Whether its range ends at 0, where the model is a simpler one."""
        return self.kind in ("variance", "rate")

    @property
    def is_on_boundary(self) -> bool:
        """Whether the estimate is on the edge of its range, where Wald limits do not hold."""
        return not self.is_fixed and bool(np.isnan(self._wald_limits(1.0)).any())

    @property
    def has_model_limits(self) -> bool:
        """Whether its limits are the model's, as on a boundary they are in a robust fit too.

        Sampling weights leave no likelihood to profile, so such a fit has no limits there.
        """
        sandwich = self.fit.sandwich
        return not sandwich or (sandwich.sampling_weights is None and self.is_on_boundary)

    def log_prior(self, values: Array) -> Array:
        """Return the log density of the prior under which it is drawn, up to a constant."""
        return np.zeros_like(values)

    def _likelihood_ratio(self) -> float:
        """Return the statistic against 0; FloatingPointError means that there is no maximum."""
        raise NotImplementedError

    def limits(
        self, quantile: float, interval: str | None = None, *, quiet: bool = False
    ) -> tuple[float, float]:
        """Return the profile-likelihood limits at a normal ``quantile``; they contain the estimate.

        A limit whose search fails is NaN, with a warning unless ``quiet``. Only a shared frailty
        has another kind of ``interval``. A robust fit has Wald limits where there are any, since a
        profile holds only if the likelihood is right.
        """
        (limits,) = self.limits_at((quantile,))
        if self.has_profile and self.has_model_limits and not (quiet or self.is_fixed):
            what = "A limit for the variance" if self.kind == "variance" else "A limit"
            self.warn_of_failure(limits, what)
        return limits

    def limits_at(self, quantiles: tuple[float, ...]) -> list[tuple[float, float]]:
        """Return the ``limits`` at rising quantiles, quietly, from one search that serves them all.

        No search starts from an earlier call's, so no answer depends on what was asked before.
        """
        if not self.has_model_limits:
            return [self._wald_limits(quantile) for quantile in quantiles]
        if quantiles not in self._limits:
            found = [(np.nan, np.nan)] * len(quantiles)
            if self.fit.converged and not self.is_fixed:
                with self.fit.refitting():
                    for k, (lower, upper) in enumerate(self._profile_limits(quantiles)):
                        found[k] = min(lower, self.value), max(upper, self.value)
            self._limits[quantiles] = found
        return self._limits[quantiles]

    @cached_property
    def _statistic(self) -> float:
        statistic = np.nan
        if self.fit.converged:
            with self.fit.refitting():
                statistic = self._likelihood_ratio()
        return statistic

    def test(self) -> LikelihoodRatioTest:
        """Test against a value of 0, which for a variance is on the boundary."""
        statistic, df = self._statistic, self.n_correlations
        self.warn_of_failure(statistic, f"The test of the {self.kind}")
        pvalue = float(special.chdtrc(df + 1, statistic))
        if self.can_vanish:
            pvalue = (pvalue + (float(special.chdtrc(df, statistic)) if df else 0.0)) / 2
        return LikelihoodRatioTest(statistic, pvalue)

    def warn_of_failure(self, values: object, what: str) -> None:
        """Say why a further search gave NaN, unless the fit itself has warned."""
        if self.fit.converged and np.isnan(np.asarray(values, dtype=float)).any():
            warn(f"{what} of {self.name!r} is NaN: {NO_MAXIMUM}", ConvergenceWarning)

    def as_variance(self, value: float) -> float:
        """Return the figure that ``variance_components`` reports for a value or a limit."""
        return value

    def median_hazard_ratio(self, value: float) -> float:
        """Return the median hazard ratio between two groups, at a value of a variance."""
        raise NotImplementedError

    def slope_in_new_group(self) -> "SlopeInNewGroup | None":
        """Return the effect of a random slope's covariate in a new group; None if not a slope."""
        return None

    @property
    def standard_error_at_zero(self) -> float:
        """Roughly the standard error that a variance would have if it were near 0."""
        raise NotImplementedError


class FittedFrailty(PartOfFit[FitT], ABC):
    """A frailty model at its estimates."""

    has_kendall_tau = True
    """Whether Kendall's tau describes the dependence between two of a cluster's times."""
    changes_with_time = False
    """Whether each cluster has a path of frailties, and not one value."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, FrailtyParameter[FitT]]:
        """Every parameter by name, in the order of the tables."""

    @property
    @abstractmethod
    def predictor(self) -> FrailtyPredictor[FitT]:
        """The distributions of the frailties, for prediction."""

    @property
    def model_name(self) -> str:
        """The name of the model, by which reports choose their contents."""
        return "shared_frailty" if self.parameters else "proportional_hazards"

    @property
    def is_settled(self) -> bool:
        """Whether any grid on which it is integrated became fine enough."""
        return True

    @property
    def shared(self) -> FrailtyParameter[FitT] | None:
        """The parameter of the shared frailty, which is integrated exactly, if there is one."""
        return next((each for each in self.parameters.values() if each.is_shared), None)

    @property
    def variances(self) -> dict[str, FrailtyParameter[FitT]]:
        """The parameters that are variances."""
        return {name: each for name, each in self.parameters.items() if each.kind == "variance"}

    def variance_in(self, hazard: int | None) -> FrailtyParameter[FitT] | None:
        """Return the parameter of the one frailty that acts on a hazard, or with None on all."""
        return self.shared

    def test_all(self) -> LikelihoodRatioTest:
        """Test against the model without any frailty, which a multi-state model can do."""
        raise NotImplementedError

    def test_in(self, hazard: int) -> LikelihoodRatioTest:
        """Test that one hazard of a multi-state model has no frailty, whatever the others have."""
        raise NotImplementedError

    def averaged_posterior(self) -> AveragedPosterior | None:
        """Return the average over the frailty variances, if it differs from the fit's normal."""
        return None

    def notes(self) -> list[str]:
        """Return a note on each variance that the data may misstate."""
        return []


def shifted_log_limits(value: float, margin: float, shift: float) -> tuple[float, float]:
    """Return Wald limits on the scale of log(value + shift), which can reach 0.

    ``margin`` is on the value's own scale. One of 0, as on a boundary, gives NaN.
    """
    log_margin = min(margin / (value + shift), 50) or np.nan
    lower, upper = np.maximum((value + shift) * np.exp([-log_margin, log_margin]) - shift, 0)
    return float(lower), float(upper)


def variance_limits(
    profile: Callable[[float], ProfilePoint],
    quantiles: tuple[float, ...],
    scales: tuple[float, float, float, float],
    *,
    at_zero: bool = False,
) -> Iterator[tuple[float, float]]:
    """Return the profile limits of a variance at each quantile; ``scales`` are ``ProfileSearch``'s.

    Only the upper limit has the Cox-Reid adjustment. Few large clusters need it there. With small
    clusters it overshoots, and would lift the lower limit past the truth.
    """

    def unadjusted(variance: float) -> ProfilePoint:
        return profile(variance)._replace(adjustment=0.0)

    lower, upper = [0.0 if at_zero else np.nan] * len(quantiles), [np.nan] * len(quantiles)
    if not at_zero:
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            search = ProfileSearch(unadjusted, *scales)
            for k, quantile in enumerate(quantiles):
                lower[k] = search.lower(quantile)
    with suppress(FloatingPointError, np.linalg.LinAlgError):
        search = ProfileSearch(profile, *scales)
        for k, quantile in enumerate(quantiles):
            upper[k] = search.upper(quantile)
    return zip(lower, upper, strict=True)
