"""The fitted frailties of a multi-state model: their parameters, and the test of them all."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np
from scipy import special

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._errors import ConvergenceWarning, DataWarning, silenced
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.frailty import FittedFrailty, FrailtyParameter, LikelihoodRatioTest
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._formula.messages import format_list
from lpsfrailty._frailty.powers.fitted import LARGEST_POWER_ERROR
from lpsfrailty._frailty.transitions.average import (
    LinkedAverage,
    linked_average,
    linked_model,
    scalars_of,
)
from lpsfrailty._frailty.transitions.integral import Counts
from lpsfrailty._frailty.transitions.loadings import CovarianceLoadings
from lpsfrailty._frailty.transitions.model import CorrelatedFrailties, IndependentFrailties
from lpsfrailty._frailty.transitions.parameters import (
    LinkedCorrelation,
    LinkedVariance,
    TransitionPower,
)
from lpsfrailty._frailty.transitions.predictor import (
    IndependentPredictor,
    LinkedPredictor,
    TransitionPredictor,
)
from lpsfrailty._frailty.transitions.profile import LARGEST_VARIANCE
from lpsfrailty._frailty.transitions.separate import (
    SeparateVariance,
    separate_average,
    separate_fit,
)
from lpsfrailty._numerics import Array, normal_quantile

_ACCURATE_BELOW = 1.0
"""With all variances below this, the quadrature of correlated frailties needs no check."""
_LARGEST_QUADRATURE_ERROR = 0.25
"""In standard errors, the change of the estimates on a finer grid that earns a warning."""
_LEVEL = 0.05
_CLEARLY_POSITIVE = 5.0
"""A variance that is this many standard errors above 0 needs no test."""


class FittedTransitions(FittedFrailty[LPSFit]):
    """The frailties of several transitions, at their estimates."""

    @property
    def model_name(self) -> str:
        return "multi_state"

    @property
    @abstractmethod
    def predictor(self) -> TransitionPredictor:
        """The distributions of the frailties, for prediction."""

    @property
    @abstractmethod
    def unbounded(self) -> Array:
        """Flags the transitions whose frailty's variance runs to infinity."""

    def problems(self) -> Iterator[Problem]:
        """Yield what else the user is to be warned of."""
        return iter(())

    def _variance_name(self, transition: int) -> str:
        return f"{self.fit.design.cluster_name}[{self.fit.submodels[transition].name}]"

    def variance_in(self, hazard: int | None) -> FrailtyParameter[LPSFit] | None:
        found = list(self.variances.values())
        if len(found) == 1:
            return found[0]
        return found[hazard] if found and hazard is not None else None

    def test_in(self, hazard: int) -> LikelihoodRatioTest:
        own = (each for each in self.parameters.values() if each.transitions == (hazard,))
        return next(own).test()


class FittedIndependent(FittedTransitions):
    """A frailty for each transition, or none."""

    @cached_property
    def _parts(self) -> list[LPSFit]:
        if self.fit.design.clusters is None:
            return []
        model = cast(IndependentFrailties, self.fit.likelihood.frailty)
        values = model.frailty_parameters(scalars_of(self.fit))
        return [separate_fit(self.fit, k, value) for k, value in enumerate(values.tolist())]

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        variances = [
            SeparateVariance(self.fit, k, part, self._variance_name(k))
            for k, part in enumerate(self._parts)
        ]
        return {each.name: each for each in variances}

    @cached_property
    def predictor(self) -> IndependentPredictor:
        return IndependentPredictor(self.fit, self._parts)

    def averaged_posterior(self) -> AveragedPosterior | None:
        return separate_average(self.fit, self._parts)

    def test_all(self) -> LikelihoodRatioTest:
        """Without any frailty, a binomial number of the variances are estimated above 0."""
        statistic = sum(each.test().statistic for each in self.variances.values())
        df = np.arange(1, len(self._parts) + 1)
        tails = special.binom(len(df), df) @ special.chdtrc(df, statistic)
        return LikelihoodRatioTest(statistic, float(tails / 2 ** len(df)))

    @property
    def unbounded(self) -> Array:
        return (
            np.array([part.frailty_parameter for part in self._parts])
            >= self.fit.family.max_parameter
        )


class FittedLinked(FittedTransitions):
    """Correlated or shared frailties."""

    @cached_property
    def average(self) -> LinkedAverage | None:
        """The average over their covariance matrix, if it matters."""
        found = None
        with self.fit.refitting():
            found = linked_average(self.fit)
        return found

    def averaged_posterior(self) -> AveragedPosterior | None:
        return self.average.posterior if self.average else None

    @cached_property
    def predictor(self) -> LinkedPredictor:
        return LinkedPredictor(self.fit, _averaged_scalars)

    @property
    def _covariance(self) -> Array:
        return linked_model(self.fit).loadings.covariance(scalars_of(self.fit))

    @property
    def unbounded(self) -> Array:
        return self._covariance.diagonal() >= LARGEST_VARIANCE

    @cached_property
    def statistic_against_none(self) -> float:
        """Twice the fall of the penalised log-likelihood when every loading is 0."""
        fit, model, statistic = self.fit, linked_model(self.fit), np.nan
        if not self._covariance.any():
            return 0.0
        held = {each.name: 0.0 for each in model.scalars if each.name not in fit.objective.fixed}
        if fit.converged:
            with fit.refitting():
                peak = fit.point.penalised(fit.objective.prior.precision(fit.posterior.log_lambda))
                statistic = max(2 * (peak - fit.refit(held).value), 0.0)
        next(iter(self.variances.values())).warn_of_failure(statistic, "The test of the variance")
        return statistic


def _averaged_scalars(fit: LPSFit) -> Array:
    average = cast(FittedLinked, fit.frailty).average if fit.uncertainty.average else None
    return average.scalars if average else scalars_of(fit)


class FittedCorrelated(FittedLinked):
    """Normal log frailties with any correlations."""

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        fit, size = self.fit, len(self.fit.submodels)
        variances = [
            LinkedVariance(fit, self._variance_name(k), (k,), CovarianceLoadings(size, (k,)))
            for k in range(size)
        ]
        for variance in variances:
            variance.n_correlations = size - 1
        correlations = [LinkedCorrelation(fit, *pair) for pair in combinations(variances, 2)]
        return {each.name: each for each in (*variances, *correlations)}

    def test_all(self) -> LikelihoodRatioTest:
        """Of all mixtures of chi-squares that a convex boundary can give, take the widest."""
        statistic, df = self.statistic_against_none, len(self.parameters)
        tails = special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0)
        return LikelihoodRatioTest(statistic, float(tails / 2))

    def problems(self) -> Iterator[Problem]:
        largest = self._covariance.max()
        is_checked = self.fit.converged and _ACCURATE_BELOW < largest < LARGEST_VARIANCE
        if is_checked and (error := self._quadrature_error()) > _LARGEST_QUADRATURE_ERROR:
            yield (
                f"With a variance of {largest:.3g} in such small clusters, the integral over "
                f"the correlated frailties is rough: estimates may be out by {error:.1g} "
                "standard errors. dependence='independent' and 'shared' are exact.",
                ConvergenceWarning,
            )

    def _quadrature_error(self) -> float:
        """Return the most that a finer grid would move any estimate, in standard errors."""
        fit, error = self.fit, 0.0
        finer = copy.copy(cast(CorrelatedFrailties, linked_model(fit)))
        finer.extra_nodes = 3
        with fit.refitting():
            likelihood = Likelihood(list(fit.likelihood.hazards), finer)
            change = likelihood.expand(fit.parameters).gradient
            change -= fit.likelihood.expand(fit.parameters).gradient
            information = np.nan_to_num(change @ fit.covariance @ change)
            error = float(np.sqrt(max(information, 0)))
        return error


def shared_test_df(n_transitions: int) -> int:
    """Return the df of a chi-square whose tail bounds that of a test of a frailty with powers.

    The powers have no meaning without the frailty, so the statistic is the largest over them all.
    That is the square of the largest eigenvalue of a normal symmetric matrix of scores.
    """
    return max(n_transitions, 2 * n_transitions - 3)


class _SharedVariance(LinkedVariance):
    """The parameter of the frailty's family, which is that of the first transition."""

    def test(self) -> LikelihoodRatioTest:
        """With free powers the others keep their frailty, so a loading of 0 is not a boundary."""
        if self.fit.specification.fixed or len(self.fit.submodels) == 1:
            return self.fit.frailty.test_all()
        statistic = super().test().statistic
        return LikelihoodRatioTest(statistic, float(special.chdtrc(1, statistic)))


class FittedSharedPowers(FittedLinked):
    """One frailty, with a power in each transition after the first."""

    has_kendall_tau = False  # it would hold for the first transition alone

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        fit = self.fit
        variance = _SharedVariance(fit, fit.design.cluster_name, (0,), linked_model(fit).loadings)
        powers = [TransitionPower(fit, k, variance) for k in range(1, len(fit.submodels))]
        return {each.name: each for each in (variance, *powers)}

    def test_all(self) -> LikelihoodRatioTest:
        statistic, size = self.statistic_against_none, len(self.fit.submodels)
        if self.fit.specification.fixed or size == 1:
            return LikelihoodRatioTest(statistic, float(special.chdtrc(1, statistic)) / 2)
        return LikelihoodRatioTest(
            statistic, float(special.chdtrc(shared_test_df(size), statistic))
        )

    def test_in(self, hazard: int) -> LikelihoodRatioTest:
        """If the powers are held, the frailty acts on all the transitions or on none."""
        return self.test_all() if self.fit.specification.fixed else super().test_in(hazard)

    @property
    def log_variances(self) -> Array:
        """The variance of the log frailty in each transition, which its power implies."""
        no_data = np.zeros((1, len(self.fit.submodels)))
        integral = linked_model(self.fit).integral(scalars_of(self.fit))
        factors, weights = integral.nodes(Counts(no_data, no_data))
        variance = np.cov(factors[0, :, 1], aweights=weights[0], ddof=0)
        return np.asarray(variance * self._covariance.diagonal())

    def problems(self) -> Iterator[Problem]:
        if self.fit.specification.fixed:
            return
        if not self._covariance.any():
            yield (
                "The powers are not identified: the frailty's variance is estimated at 0. The "
                "other estimates stand, and are those of the model without a frailty.",
                DataWarning,
            )
        elif self._first_is_poor_reference():
            first, most = (self.fit.submodels[k].label for k in (0, self.log_variances.argmax()))
            yield (
                f"The shared frailty's variance is that of {first}, in which the clusters may not "
                f"differ at all. It understates how they differ in {most}, and the powers, which "
                "are relative to it, are not identified. Hazard ratios and predictions stand. "
                "Report the summary's implied variances, or use dependence='independent' or "
                "'correlated'.",
                DataWarning,
            )
        elif self.fit.converged and (unsettled := self._unsettled_powers()):
            yield (
                f"These data do not settle {format_list(unsettled)}: the standard error is over "
                f"{LARGEST_POWER_ERROR:g}. The other estimates allow for that uncertainty, but a "
                "transition's hazard ratios grow with the size of its power. As a check, compare "
                "a fit with power=1.",
                DataWarning,
            )

    def _unsettled_powers(self) -> list[str]:
        return [
            name
            for name, each in self.parameters.items()
            if isinstance(each, TransitionPower) and each.standard_error >= LARGEST_POWER_ERROR
        ]

    def _first_is_poor_reference(self) -> bool:
        """Whether the first transition may have no frailty, although another has one."""
        (variance,) = (cast(_SharedVariance, each) for each in self.variances.values())
        is_clear = variance.value > _CLEARLY_POSITIVE * variance.standard_error > 0
        if is_clear or not self.fit.converged or not self.log_variances.argmax():
            return False
        if self.fit.sandwich:  # likelihood ratios do not hold
            quantile, scalars = normal_quantile(_LEVEL), scalars_of(self.fit)
            errors = np.sqrt(self.fit.covariance.diagonal()[-1 - len(scalars) : -1])
            differs = np.abs(scalars) > quantile * errors
            return bool(differs.any() and not differs[0])
        with silenced():
            return variance.test().pvalue > _LEVEL > self.test_all().pvalue
