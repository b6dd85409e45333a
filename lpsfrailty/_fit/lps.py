"""A fit by Laplacian-P-splines, of any number of hazards and any frailty model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.posterior import (
    Posterior,
    laplace_approximation,
    penalised_inverse,
    point_at,
    with_infinite_held,
)
from lpsfrailty._core.prior import HazardCoordinates, Penalty
from lpsfrailty._core.refit import Profiler, capped_lambdas, refit
from lpsfrailty._core.separation import Constraint, Separation
from lpsfrailty._core.smoothness_average import SmoothnessAverage, smoothness_average
from lpsfrailty._core.start import starting_lambdas
from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.fit import Fit, Problem, Submodel
from lpsfrailty._fit.frailty import FittedFrailty
from lpsfrailty._fit.robust import SandwichUncertainty
from lpsfrailty._fit.row_hazards import FittedHazards, spline_hazards
from lpsfrailty._fit.specification import Specification
from lpsfrailty._fit.uncertainty import PosteriorUncertainty, SplineUncertainty
from lpsfrailty._fit.variance_nodes import VarianceNode, variance_nodes
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.hazard_set import positions_of
from lpsfrailty._numerics import Array


class SplineSubmodel(Submodel["LPSFit"]):
    """A fitted hazard with a smooth baseline.

    Its ``parameters`` lie at ``positions`` in the fit's, laid out as ``structure`` says. ``edf``
    has the effective degrees of freedom of each stratum's baseline, pspline and tvc term.
    """

    def __init__(
        self, fit: "LPSFit", index: int, name: str, design: Design, positions: slice
    ) -> None:
        posterior = fit.posterior.hazards[index]
        linear = posterior.structure.linear
        coefficients = slice(positions.start + linear.start, positions.start + linear.stop)
        super().__init__(fit, name, design, coefficients, posterior.infinite)
        self.index = index
        self.positions = positions
        self.parameters = fit.parameters[positions]
        self.structure = posterior.structure
        self.log_lambda = posterior.log_lambda
        self.edf = posterior.edf
        self.misfit = posterior.misfit
        self.shrinkage = posterior.shrinkage
        self.left_truncated = fit.specification.is_left_truncated(name)
        self.label = fit.specification.label(name)

    @property
    def hazard(self) -> Hazard:
        """The rows, arranged for further passes."""
        return self.fit.likelihood.hazards[self.index]

    @property
    def coordinates(self) -> HazardCoordinates:
        """Where this hazard lies among the working coordinates and the lambdas."""
        return self.fit.objective.prior.hazards[self.index]

    @property
    def term_penalties(self) -> list[Penalty]:
        """The penalty of each pspline and tvc term."""
        return [self.fit.objective.prior.penalties[k] for k in self.coordinates.term_lambdas]

    @property
    def lambdas(self) -> Array:
        """A lambda for each stratum's own curvature, and then for each pspline and tvc term."""
        values, structure = np.exp(self.log_lambda), self.structure
        if structure.has_separate_baselines or len(structure.baselines) == 1:
            return values
        of_terms = values[len(values) - len(structure.terms) :]
        return np.append(np.full(len(structure.baselines), values[1]), of_terms)

    @property
    def smoothing(self) -> float:
        """The lambda of the common curve, or the geometric mean of separate baselines'."""
        count = len(self.structure.baselines) if self.structure.has_separate_baselines else 1
        return self.fit.settings.smoothing or float(np.exp(self.log_lambda[:count].mean()))

    @property
    def binding_floor(self) -> float | None:
        """The floor on the degrees of freedom of the baseline's curvature, if it binds."""
        first = self.coordinates.lambdas.start
        nodes = self.fit.smoothness_average.lambdas.get(first)
        if nodes is None or not nodes.is_at_ceiling:
            return None
        return self.fit.objective.prior.penalties[first].block.min_edf or None

    @property
    def terms_smoothed_by_prior(self) -> list[str]:
        """The pspline and tvc terms that the data would leave straight, or constant."""
        lambdas = self.fit.smoothness_average.lambdas
        terms = zip(self.design.smooth_terms, self.coordinates.term_lambdas, strict=True)
        return [term for term, k in terms if k in lambdas and lambdas[k].is_held_by_prior]

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + float(self.edf.sum())

    @property
    def n_between_cluster_parameters(self) -> float:
        of_terms = float(self.edf[self.design.rows.n_strata :].sum())
        return super().n_between_cluster_parameters + of_terms

    def linear_predictor(self, predictors: Predictors) -> Array:
        """Add the smooth terms; a time-varying effect counts as its mean over the events."""
        structure, rows = self.structure, self.design.rows
        total = super().linear_predictor(predictors)
        smooths = zip(predictors.smooth.T, structure.smooths, structure.terms, strict=False)
        for values, basis, where in smooths:
            total += basis(values) @ self.parameters[where]
        for effect in structure.effects:
            times, weight = rows.last_time[rows.failed], rows.weight[rows.failed]
            mean_basis = np.average(effect(times), axis=0, weights=weight)
            curves = self.parameters[structure.time_constant.stop :].reshape(-1, effect.width)
            total += predictors.varying @ (curves @ mean_basis)
        return total

    def fitted_hazards(self, chosen: Array | slice, times: Array) -> FittedHazards:
        return spline_hazards(self.design.rows, self.structure, self.parameters, chosen, times)

    def mean_frailties(self, chosen: Array | slice, hazards: FittedHazards) -> Array:
        """Take a pass over the data if other hazards or effects are informative on the frailty."""
        if len(self.fit.submodels) == 1 and not self.design.random_terms:
            return super().mean_frailties(chosen, hazards)
        return self.fit.mean_frailties_of_rows[self.index][chosen]


class LPSFit(Fit):
    """A model's specification, with the Laplace approximation to its posterior."""

    has_smooth_baseline = True

    def __init__(self, specification: Specification, posterior: Posterior) -> None:
        self.specification = specification
        self.settings = specification.settings
        self.posterior = posterior
        self.has_terminal_event = specification.has_terminal_event
        self.transitions = specification.transitions
        self.estimator = self.settings.method.name
        self.family = self.settings.family
        self.parameters = posterior.parameters
        self.covariance = posterior.covariance
        self.log_likelihood = posterior.log_likelihood
        self.converged = posterior.converged
        self.intervals = ("wald",) if self.sandwich else self.settings.method.intervals

    @cached_property
    def submodels(self) -> tuple[SplineSubmodel, ...]:
        positions = positions_of(hazard.structure for hazard in self.posterior.hazards)
        return tuple(
            SplineSubmodel(self, index, name, design, positions[index])
            for index, (name, design) in enumerate(self.specification.designs.items())
        )

    @cached_property
    def frailty(self) -> FittedFrailty["LPSFit"]:
        return self.specification.fitted_frailty(self)

    @cached_property
    def uncertainty(self) -> SplineUncertainty:
        return SandwichUncertainty(self) if self.sandwich else PosteriorUncertainty(self)

    @property
    def follow_up_design(self) -> Design:
        return self.specification.follow_up_design

    @property
    def follow_up_events(self) -> Array:
        return self.specification.follow_up_events

    @property
    def formulas(self) -> dict[str, str]:
        return super().formulas | self.specification.further_formulas

    @property
    def options(self) -> dict[str, object]:
        return {"method": "lpsfrail"} | self.specification.options

    def data_problems(self) -> Iterator[Problem]:
        return self.specification.data_problems()

    def fitting_problems(self) -> Iterator[Problem]:
        return self.specification.fitting_problems(self)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood with any sampling weights, for further passes over the data."""
        structures = [submodel.structure for submodel in self.submodels]
        likelihood = self.posterior.likelihood
        if likelihood is None:
            likelihood = self.specification.likelihood(structures).on_grid(self.posterior.grid)
        if self.sandwich is None or self.sandwich.sampling_weights is None:
            return likelihood
        sandwiches = [submodel.design.sandwich for submodel in self.submodels]
        return likelihood.with_sampling_weights(
            [each.sampling_weights for each in sandwiches if each]
        )

    @cached_property
    def objective(self) -> Objective:
        """The log posterior, with any coefficient that ran to infinity held where it is."""
        prior = self.settings.prior(self.likelihood)
        objective = Objective(self.likelihood, prior, self.specification.fixed)
        return with_infinite_held(objective, self.posterior)

    @cached_property
    def mean_frailties_of_rows(self) -> list[Array]:
        """The posterior mean factor on each row of each hazard, from one pass over the data."""
        means = [np.empty(len(submodel.design.rows)) for submodel in self.submodels]
        for batch in self.likelihood.batch_terms(self.parameters):
            for index, state in enumerate(batch.states):
                _, members, owner = state.batch.at_risk
                means[index][members] = batch.mean_frailty(index)[owner]
        return means

    @cached_property
    def point(self) -> Point:
        """The log-likelihood and its derivatives at the estimates."""
        return point_at(self.objective, self.posterior)

    @cached_property
    def smoothness_average(self) -> SmoothnessAverage:
        """The posterior of the estimated lambdas. A robust fit takes a pass for its information.

        The paper's method and fits saved in format 1 take their lambdas as known.
        """
        if self.submodels[0].structure.has_separate_baselines or not self.converged:
            return SmoothnessAverage(len(self.parameters), {})
        prior, log_lambda = self.objective.prior, self.posterior.log_lambda
        estimated = starting_lambdas(prior, self.settings.smoothing)[1]
        with self.threads():
            covariance, sandwich = self.covariance, None
            if self.sandwich and estimated.any():
                inverse = penalised_inverse(
                    self.objective, self.point.information, log_lambda, self.frailty_parameter
                )
                covariance, sandwich = prior.covariance(inverse), self.covariance
            # A multi-state model's scalars are its frailties' parameters.
            n_known = 1 + len(self.likelihood.frailty.scalars) * (self.transitions is not None)
            return smoothness_average(
                prior, self.parameters, covariance, log_lambda, estimated, sandwich, n_known
            )

    @cached_property
    def smoothness_covariance(self) -> Array:
        """What the uncertainty of the lambdas adds to the second moment about the mode."""
        with self.threads():
            return self.smoothness_average.added_covariance()

    @cached_property
    def profile_log_lambda(self) -> Array:
        """The log lambdas at which the frailty's parameters are profiled and tested.

        They are the fit's own, unless it was saved in format 1, whose baselines could be stiff.
        """
        if self.settings.smoothing or not self.submodels[0].structure.has_separate_baselines:
            return self.posterior.log_lambda
        return capped_lambdas(self.objective, self.point, self.posterior.log_lambda)

    def refit(
        self, fixed: Mapping[str, float], x: Array | None = None, tolerance: float | None = None
    ) -> Mode:
        """Maximise over all but some named parameters, at the fit's lambdas.

        The search starts from the working coordinates ``x``, by default the estimates. It raises
        FloatingPointError if it finds no mode.
        """
        start = self.point.x if x is None else x, self.point.frailty_parameter
        return refit(self.objective, self.posterior.log_lambda, fixed, [start], tolerance)

    @cached_property
    def _peak(self) -> Mode:
        tolerance = self.likelihood.frailty.profile_tolerance / 100
        peak = self.objective.climb(self.point, self.profile_log_lambda, tolerance=tolerance)
        if not peak.converged:
            raise FloatingPointError("There is no mode at these lambdas.")
        return peak

    def profile(self, name: str) -> Profiler:
        """Return a new profile, so that no answer depends on the refits of an earlier one."""
        return Profiler(self.objective, self._peak, name)

    def refit_under(
        self, constraint: Constraint, start: Array, frees_infinite: bool
    ) -> tuple[float, Array]:
        objective, peak, prior = self.objective, self._peak, self.objective.prior
        at_mean = prior.parameters(np.zeros(prior.n_coordinates), 0.0) @ constraint.columns
        columns, values = prior.rotation.T @ constraint.columns, constraint.values - at_mean
        if objective.constraint and not frees_infinite:
            columns = np.hstack([columns, objective.constraint.columns])
            values = np.append(values, objective.constraint.values)
        held = replace(objective, constraint=Constraint(columns, values), passes=0)
        x, first = prior.working(start), objective.n_hazard_coordinates
        x[first:] = peak.step.x[first:]
        starts = [(x, peak.step.frailty_parameter)]
        tolerance = self.likelihood.frailty.profile_tolerance / 100
        mode = refit(held, peak.log_lambda, {}, starts, tolerance)
        return peak.value - mode.value, held.parameters(mode.step)

    def separation_without_prior(self, index: int) -> Separation:
        prior = self.objective.prior.with_flat_coefficients()
        flat = replace(self.objective, prior=prior, constraint=None, passes=0)
        mode = flat.climb(point_at(flat, self.posterior), self.posterior.log_lambda, free=False)
        found = laplace_approximation(flat, mode, [each.misfit for each in self.submodels])
        if not found.converged:
            raise FloatingPointError("There is no mode without the prior.")
        where = self.submodels[index].coefficient_positions
        return Separation(found.hazards[index].infinite, found.covariance[where, where])

    @cached_property
    def frailty_parameter_nodes(self) -> list[VarianceNode]:
        """The posterior of the frailty parameter, on a few values whose weights sum to 1."""
        return variance_nodes(self)
