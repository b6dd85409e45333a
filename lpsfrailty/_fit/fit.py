"""A fitted model: its hazards, its frailty model and its estimates.

Everything that reads a fit asks it these questions, and never tests its kind. Slow results are
worked out on first use, and kept on the object that they belong to.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

import numpy as np

from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.separation import Constraint, Separation
from lpsfrailty._data.design import Design
from lpsfrailty._data.event_columns import EventColumn, event_columns
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import DataWarning, FormulaError
from lpsfrailty._families import Family
from lpsfrailty._fit.row_hazards import FittedHazards
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.threads import blas_threads

if TYPE_CHECKING:
    from lpsfrailty._fit.frailty import FittedFrailty
    from lpsfrailty._fit.uncertainty import Uncertainty

FitT = TypeVar("FitT", bound="Fit", covariant=True)
Problem = tuple[str, type[Warning]]
"""The text of a warning, and its category."""


class PartOfFit(Generic[FitT]):
    """An object that a fit keeps, and that refers back to it.

    The reference is weak, or a fit's large arrays would outlive it until Python's next search
    for cycles. So whoever keeps such a part must keep the fit as well.
    """

    def __init__(self, fit: FitT) -> None:
        self._fit = weakref.ref(fit)

    @property
    def fit(self) -> FitT:
        """The whole fit."""
        fit = self._fit()
        assert fit is not None
        return fit


class Submodel(PartOfFit[FitT]):
    """One hazard of a fit: its data and its regression.

    ``infinite`` flags the coefficients that run to infinity.
    """

    left_truncated = False
    """Whether the frailty is conditioned on being free of this hazard's event at entry."""
    label = ""
    """What reports call this hazard, if the model has several."""
    shrinkage = 0.0
    """The degrees of freedom that the user's prior takes from the coefficients."""
    misfit_warnings: list[str] | None = None
    """What the comparison of observed with fitted events found, once it has been made."""

    index = 0
    """Its place among the fit's hazards."""

    def __init__(
        self, fit: FitT, name: str, design: Design, coefficient_positions: slice, infinite: Array
    ) -> None:
        super().__init__(fit)
        self.name = name
        self.design = design
        self.coefficient_positions = coefficient_positions
        self.infinite = infinite
        self.coefficients = fit.parameters[coefficient_positions]
        self.coefficient_covariance = fit.covariance[coefficient_positions, coefficient_positions]

    @cached_property
    def separation(self) -> Separation:
        """The coefficients that run to infinity, or that would without the user's prior.

        Along a monotone likelihood Newton's step changes some log hazard ratio by at least 1. So
        only a long step from the posterior mode calls for a refit without the prior.
        """
        fit, prior, covariance = self.fit, self.design.prior, self.coefficient_covariance
        if prior and fit.converged:
            with fit.refitting():
                if fit.sandwich or self._longest_step_without_prior() > 0.5:
                    return fit.separation_without_prior(self.index)
        return Separation(self.infinite, covariance)

    def _longest_step_without_prior(self) -> float:
        assert self.design.prior is not None
        step = self.design.prior.step_without(self.coefficients, self.coefficient_covariance)
        return float(np.ptp(self.design.exog @ step))

    @property
    def bounded_by_prior(self) -> Array:
        """Flags the coefficients whose likelihood is monotone, but which a prior keeps finite."""
        return np.asarray(self.separation.infinite & ~self.infinite)

    @property
    def monotone(self) -> Array:
        """Flags the coefficients that are infinite, or that only a prior bounds."""
        return np.asarray(self.separation.infinite | self.infinite)

    @property
    def population(self) -> Rows:
        """The rows, with any sampling weights in place of their counts."""
        sandwich = self.design.sandwich
        return sandwich.weighted(self.design.rows) if sandwich else self.design.rows

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC counts for this hazard."""
        return len(self.coefficients) - self.shrinkage

    @property
    def n_between_cluster_parameters(self) -> float:
        """The parameters that could take up differences between clusters."""
        return len(self.coefficients) + self.design.rows.n_strata

    def linear_predictor(self, predictors: Predictors) -> Array:
        """Return the log hazard ratio against covariates of 0."""
        return predictors.linear @ self.coefficients + predictors.offset

    def fitted_hazards(self, chosen: Array | slice, times: Array) -> FittedHazards:
        """Return some fitted rows' cumulative hazards, at their own times and at these."""
        raise NotImplementedError

    def mean_frailties(self, chosen: Array | slice, hazards: FittedHazards) -> Array:
        """Return the posterior mean frailty of some fitted rows, given those rows alone."""
        rows, variance = self.design.rows, self.fit.frailty_parameter
        weight = rows.weight[chosen]
        if rows.cluster is None or not variance:
            return np.ones(len(weight))
        cluster = rows.cluster[chosen]
        if len(cluster) < len(rows):
            cluster = np.unique(cluster, return_inverse=True)[1]
        # Under left truncation an entrant's survival from time 0 tells of the frailty too.
        joining = weight - rows.entry_weight[chosen] if self.left_truncated else weight
        hazard = np.bincount(cluster, weight * hazards.stop[:, 0] - joining * hazards.start[:, 0])
        events = np.rint(np.bincount(cluster, weight * rows.event[chosen])).astype(np.int64)
        found = self.fit.family.at(variance).log_derivative(events, hazard, variance)
        return np.asarray(-found.by_hazard[cluster])


class Profile(Protocol):
    """The profile likelihood of one parameter, whose peak is at ``estimate``."""

    estimate: float

    def at(self, value: float) -> ProfilePoint:
        """Return the profile at a value, or raise FloatingPointError if it has no maximum."""

    def likelihood_ratio(self) -> float:
        """Return twice its fall from the estimate to 0."""


class Fit(ABC):
    """What every fitted model has.

    Attributes
    ----------
    parameters, covariance : Array
        The whole parameter vector and its covariance, which is robust if there is a sandwich.
        Each hazard's parameters come in turn, then the frailty model's, and last the frailty
        parameter.
    intervals : tuple of str
        The kinds of interval for the frailty variance, the default first.
    estimator : str
        The option that chose the likelihood: the method, or for a Cox model the rule for ties.
    has_terminal_event : bool
        Whether the last hazard is that of death, which ends the events of the others.
    transitions : TransitionLayout or None
        The states and transitions, if the hazards are those of a multi-state model.
    has_smooth_baseline : bool
        Whether the baselines are splines, and not the steps of a Cox model.
    progress : bool or str
        The option of that name. It belongs to the session, and is not saved.
    """

    family: Family
    parameters: Array
    covariance: Array
    log_likelihood: float
    converged: bool
    intervals: tuple[str, ...]
    estimator: str
    has_smooth_baseline: bool
    has_terminal_event: bool = False
    transitions: TransitionLayout | None = None
    progress: bool | str = "auto"

    @property
    @abstractmethod
    def submodels(self) -> Sequence[Submodel["Fit"]]:
        """The hazards."""

    @property
    @abstractmethod
    def frailty(self) -> "FittedFrailty[Fit]":
        """The fitted frailty model."""

    @property
    @abstractmethod
    def uncertainty(self) -> "Uncertainty[Fit]":
        """What turns a value and its gradient into limits."""

    @abstractmethod
    def profile(self, name: str) -> Profile:
        """Return the profile likelihood of a named parameter."""

    @abstractmethod
    def refit_under(
        self, constraint: Constraint, start: Array, frees_infinite: bool
    ) -> tuple[float, Array]:
        """Maximise with a constraint on the hazards' parameters, at the fit's own smoothness.

        Return the fall of the log posterior, the constraint's term included, and the parameters.
        The search begins at the hazards' parameters in ``start``, and ``frees_infinite`` lets it
        move infinite coefficients. It raises FloatingPointError if it finds no mode.
        """

    @abstractmethod
    def separation_without_prior(self, index: int) -> Separation:
        """Refit with flat priors on the coefficients, and describe those of one hazard."""

    @cached_property
    def contrast_limits(self) -> dict[tuple[bytes, float], tuple[float, float]]:
        """The profile limits that have been found, by contrast and normal quantile."""
        return {}

    @abstractmethod
    def fitting_problems(self) -> Iterator[Problem]:
        """Yield what the user is warned of once the model is fitted."""

    def data_problems(self) -> Iterator[Problem]:
        """Yield what the user is warned of in the data, before any fitting."""
        return ((note, DataWarning) for note in self.design.notes)

    def problems(self) -> Iterator[Problem]:
        """Yield all that the user was warned of, in the data and in the fitting."""
        yield from self.data_problems()
        yield from self.fitting_problems()

    @property
    def design(self) -> Design:
        """The first hazard's data, which have the clusters and the independent units."""
        return self.submodels[0].design

    @property
    def follow_up_design(self) -> Design:
        """The data of a hazard that has every row used, on the clock of the predictions."""
        return self.design

    @property
    def follow_up_events(self) -> Array:
        """Flags the rows of ``follow_up_design`` that end in an event which a subject outlives."""
        return self.design.rows.event

    @cached_property
    def event_columns(self) -> list[EventColumn]:
        """The covariates and strata that change with a subject's own events."""
        whole = self.follow_up_design
        columns = {
            name: submodel.design.column(name)
            for submodel in self.submodels
            if len(submodel.design.rows) == len(whole.rows)  # else its rows end at the first event
            for name in submodel.design.predictor_columns
        }
        return event_columns(whole, self.follow_up_events, columns)

    @property
    def formulas(self) -> dict[str, str]:
        """Each formula that the user gave, under its heading in a summary."""
        return {"Formula": self.design.source.formula}

    @property
    @abstractmethod
    def options(self) -> dict[str, object]:
        """The options, beyond the formula and the family, that make two fits' models differ."""

    @property
    def frailty_parameter(self) -> float:
        """The parameter of the shared frailty's family; 0 without a frailty."""
        return float(self.parameters[-1])

    @property
    def frailty_parameter_error(self) -> float:
        """Its standard error; 0 where there is none."""
        return float(np.sqrt(self.covariance[-1, -1]))

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC and BIC count."""
        of_frailty = sum(not parameter.is_fixed for parameter in self.frailty.parameters.values())
        return float(sum(submodel.n_parameters for submodel in self.submodels) + of_frailty)

    @property
    def log_prior(self) -> float:
        """The log density of the user's priors at the estimates, less that at their means."""
        priors = ((each.design.prior, each.coefficients) for each in self.submodels)
        return sum(prior.log_density(values) for prior, values in priors if prior)

    @property
    def sandwich(self) -> Sandwich | None:
        """The units over which the errors are robust; None if they are the model's."""
        return self.design.sandwich

    def require_model_errors(self, what: str, remedy: str) -> None:
        """Refuse a test that holds only if the likelihood is right."""
        if self.sandwich:
            raise FormulaError(
                f"{what} has no robust version, so it is not available with cluster(), "
                f"cov_type='robust' or sampling_weights. {remedy}"
            )

    def require_unweighted(self, what: str) -> None:
        """Refuse a figure that would depend on the scale of the sampling weights."""
        if self.sandwich and self.sandwich.sampling_weights is not None:
            raise FormulaError(
                f"{what} is not available with sampling_weights, which give no true likelihood. "
                "Compare models by wald_test_terms() or cross_validate()."
            )

    def require_frailty(self, what: str) -> None:
        """Refuse a question about the shared frailty of a model without one."""
        if self.design.clusters is not None:
            return
        if self.design.random_terms:
            raise FormulaError(
                f"{what} describes a shared frailty, but all this model's effects are normal. "
                "Use variance_components() or random_effects(term)."
            )
        raise FormulaError(f"{what} needs a frailty: add frailty(id) to the formula.")

    def threads(self) -> AbstractContextManager[None]:
        """Return the limit on BLAS threads that suits this model's size."""
        return blas_threads(len(self.parameters))

    @contextmanager
    def refitting(self) -> Iterator[None]:
        """Run further searches, leaving the block early if they meet no finite maximum."""
        failures = FloatingPointError, np.linalg.LinAlgError
        with self.threads(), np.errstate(all="ignore"), suppress(*failures):
            yield
