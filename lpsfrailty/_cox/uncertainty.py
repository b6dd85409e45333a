"""The variance of a Cox model's cumulative hazard."""

import numpy as np

from lpsfrailty._core.separation import FLAT_VARIANCE
from lpsfrailty._cox.penalised import PenalisedCox
from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._numerics import Array


class HazardVariance:
    """Variances of log cumulative hazards, with the frailty variance taken as known.

    They come from the delta method, or with a ``sandwich`` from the influence of each independent
    unit. The terms of a variance can nearly cancel, so the model is solved again here and all of
    them come from that one solution.
    """

    def __init__(
        self,
        rows: Rows,
        ties: str,
        frailty_parameter: float,
        sandwich: Sandwich | None,
        prior: CoefficientPrior | None,
    ) -> None:
        model = PenalisedCox(
            sandwich.weighted(rows) if sandwich else rows,
            ties,
            sampling_weights=sandwich is not None and sandwich.sampling_weights is not None,
            prior=prior,
        )
        model.solve(0.0)  # for starting values
        solution = model.solve(frailty_parameter)
        constraint, covariance = model.constrained(solution, model.covariance(solution))
        self.centres = model.centres
        self._model = model
        self._solution = solution
        self._sandwich = sandwich
        self._solve = model.information_solver(solution, constraint)
        zero_frailties = np.zeros(len(solution.parameters) - model.n_coefficients)
        self._infinite_directions = [
            self._solve(np.append(column, zero_frailties), 1e-16) for column in constraint.columns.T
        ]
        if sandwich:
            scores = sum_by(
                sandwich.unit_of_row, model.score_residuals(solution), len(sandwich.unit_copies)
            )
            self._dfbeta = scores @ covariance
            self._strata_with_few_units = sandwich.strata_with_few_units(rows)
            # As in the coefficients' sandwich, the prior's precision is added to the meat.
            self._of_prior = (covariance * model.ridge) @ covariance
            covariance = sandwich.meat(self._dfbeta) + self._of_prior
        self._covariance = covariance

    def of_log_cumulative_hazard(self, stratum: int, jumps: slice, linear: Array) -> Array:
        """Return the variance of the log of the summed ``jumps``, for each row of covariates."""
        model = self._model
        whitened = (linear - model.centres[stratum]) @ model.rotation
        at_centre, with_coefficients, minus_gradient = self._at_centre(stratum, jumps)
        variance = at_centre + np.sum(
            (whitened @ self._covariance + 2 * with_coefficients) * whitened, axis=1
        )
        for direction in self._infinite_directions:
            slope = whitened @ direction[: model.n_coefficients] - minus_gradient @ direction
            variance += FLAT_VARIANCE * slope**2
        return variance

    def _at_centre(self, stratum: int, jumps: slice) -> tuple[float, Array, Array]:
        """Describe the log cumulative hazard at the stratum's mean covariates.

        Return its variance, its covariance with the whitened coefficients, and minus its gradient
        in the parameters. A sandwich misses the sampling error of a stratum that lies in a few
        units, so there the model-based variance is added.
        """
        model = self._model
        partial = self._solution.partial
        weight = np.zeros(len(partial.increments))  # the derivative of the log in each jump
        weight[jumps] = 1 / partial.increments[jumps].sum()
        variance, minus_row_gradient = partial.increments_variance(weight)
        variance *= float(weight.max())
        minus_gradient = model.parameter_gradient(
            minus_row_gradient, self._solution.frailty_variance
        )
        if not (sandwich := self._sandwich):
            solved = self._solve(minus_gradient, 1e-14)
            variance += float(minus_gradient @ solved)
            return variance, -solved[: model.n_coefficients], minus_gradient
        influence = self._influence(sandwich, weight, minus_row_gradient)
        influence -= self._dfbeta @ minus_gradient
        per_copy = influence / sandwich.unit_copies
        variance = float(per_copy @ influence + variance * self._strata_with_few_units[stratum])
        of_prior = self._of_prior @ minus_gradient
        variance += float(minus_gradient @ of_prior)
        return variance, per_copy @ self._dfbeta - of_prior, minus_gradient

    def _influence(self, sandwich: Sandwich, weight: Array, minus_row_gradient: Array) -> Array:
        """Return each unit's influence on a weighted sum of the jumps, given the coefficients."""
        rows, risk_sets = self._model.rows, self._model.partial.risk_sets
        per_event = weight * self._solution.partial.increments / risk_sets.at_events(rows.weight)
        row_influence = -minus_row_gradient
        row_influence[risk_sets.events] += (
            rows.weight[risk_sets.events] * per_event[risk_sets.event_time]
        )
        return np.bincount(sandwich.unit_of_row, row_influence)

    def covariance(self, directions: Array) -> Array:
        """Return the covariance of some weighted sums of the log jumps, and the coefficients.

        ``directions`` holds the weights, as (sums, jumps). The jumps are those at ``centres``.
        Given the parameters they are independent, and the rest is by the delta method.
        """
        model, sandwich, partial = self._model, self._sandwich, self._solution.partial
        size, n_sums = model.n_coefficients, len(directions)
        weights = directions / partial.increments
        gradients = np.zeros((n_sums + size, len(self._solution.parameters)))
        gradients[n_sums:, :size] = model.rotation
        influence = np.zeros((n_sums + size, len(sandwich.unit_copies) if sandwich else 0))
        for k, weight in enumerate(weights):
            by_row = partial.increments_variance(weight)[1]
            gradients[k] = -model.parameter_gradient(by_row, self._solution.frailty_variance)
            if sandwich:
                influence[k] = self._influence(sandwich, weight, by_row)
        of_jumps = partial.increment_variances
        if sandwich:
            influence += gradients @ self._dfbeta.T
            covariance = (influence / sandwich.unit_copies) @ influence.T
            covariance += gradients @ self._of_prior @ gradients.T
            of_jumps = of_jumps * self._strata_with_few_units[model.partial.risk_sets.stratum]
        else:
            solved = np.reshape([self._solve(row, 1e-16) for row in gradients], gradients.shape)
            covariance = (gradients @ solved.T + solved @ gradients.T) / 2
        covariance[:n_sums, :n_sums] += (weights * of_jumps) @ weights.T
        for direction in self._infinite_directions:
            covariance += FLAT_VARIANCE * np.outer(gradients @ direction, gradients @ direction)
        return np.asarray(covariance)
