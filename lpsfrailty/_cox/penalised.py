"""The penalised partial likelihood of the gamma frailty model, at a given frailty variance.

The parameters are the whitened coefficients (those of uncorrelated covariates with variance 1)
and then the clusters' log frailties. Their information matrix is never formed: it is diagonal
but for a few large eigenvalues, so conjugate gradients solve with it in a few products, each of
which takes time linear in the rows.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.separation import Constraint, flat_contrasts, is_diverging
from lpsfrailty._cox.risk_sets import PartialLikelihood, PartialLikelihoodPoint
from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.extreme_values import ordinary_covariance
from lpsfrailty._data.rows import Rows, moments, whitening
from lpsfrailty._families.gamma import log_rising_factorial
from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan
from lpsfrailty._progress import tick

_MAX_NEWTON_STEPS = 100
_MAX_STEP_HALVINGS = 30
_MAX_STEP_LENGTH = 8
_MOST_RESCALED = 10
"""The most coefficients for which a failed search is tried again with a scale for each risk set.
With more, the many scales and the profile of each infinite coefficient would take minutes."""


class Solution(NamedTuple):
    """The penalised log-likelihood at some parameters, which omit the frailties at variance 0."""

    frailty_variance: float
    parameters: Array
    value: float
    partial: PartialLikelihoodPoint
    converged: bool = False


class PenalisedCox:
    """Maximises the penalised partial likelihood at any frailty variance, and keeps the solutions.

    ``centres`` holds the covariates' means in each stratum, and ``rotation`` maps whitened
    coefficients to those of the covariates, less the means of any ``prior``. ``ridge`` holds their
    prior precisions. ``rescaled`` is set once a search has failed without giving each risk set its
    own scale.
    """

    def __init__(
        self,
        rows: Rows,
        ties: str,
        sampling_weights: bool = False,
        prior: CoefficientPrior | None = None,
    ) -> None:
        self.rows = rows
        self.partial = PartialLikelihood(rows, ties, sampling_weights)
        self.rescaled = False
        covariates = rows.predictors.linear
        stratum = rows.predictors.stratum
        self.n_coefficients = covariates.shape[1]
        # Only differences within a stratum count, so each has its own centre.
        sizes = np.bincount(stratum, rows.weight)
        sums = [np.bincount(stratum, rows.weight * column) for column in covariates.T]
        self.centres = np.reshape(sums, (self.n_coefficients, len(sizes))).T / sizes[:, None]
        for extreme in rows.extreme_values:
            self.centres[:, extreme.column] = extreme.mean
        centred = covariates - (self.centres if len(sizes) == 1 else self.centres[stratum])
        covariance = moments(centred, rows.weight)[1]
        self.rotation = whitening(ordinary_covariance(covariance, rows.extreme_values))
        # A row that is in no risk set has no bearing on the fit, but its risk could overflow.
        centred[self.partial.risk_sets.first == self.partial.risk_sets.last] = 0
        self.ridge = np.full(self.n_coefficients, VAGUE)
        self._mean, self._offset = np.zeros(self.n_coefficients), rows.predictors.offset
        self._start: Array = np.zeros(self.n_coefficients)
        if prior:
            self.rotation, self.ridge = prior.diagonalised(self.rotation, self.ridge)
            self._mean, self._offset = prior.mean, self._offset + centred @ prior.mean
            self._start = np.linalg.solve(self.rotation, -prior.mean)
        self._whitened = np.asfortranarray(centred @ self.rotation)
        self._solutions: dict[float, Solution] = {}
        self._held = Constraint(np.zeros((self.n_coefficients, 0)), np.zeros(0))

    def holding(self, constraint: Constraint, start: Array) -> "PenalisedCox":
        """Return the model under a constraint on the covariates' coefficients, from ``start``."""
        other = copy.copy(self)
        columns, values = constraint
        other._held = Constraint(self.rotation.T @ columns, values - self._mean @ columns)
        other._start, other._solutions = np.linalg.solve(self.rotation, start - self._mean), {}
        return other

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Return the whitened coefficients and the log frailties."""
        return parameters[: self.n_coefficients], parameters[self.n_coefficients :]

    def coefficients(self, solution: Solution) -> Array:
        """Return the coefficients of the covariates."""
        return self._mean + self.rotation @ self.split(solution.parameters)[0]

    def solve(self, frailty_variance: float) -> Solution:
        """Maximise by Newton's method, starting from the solution at the nearest variance."""
        if frailty_variance not in self._solutions:
            with np.errstate(all="ignore"):
                start = self._starting_values(frailty_variance)
                found = self._newton(self._evaluate(frailty_variance, start))
                failed = not (found.converged and np.isfinite(found.value))
                if failed and not self.rescaled and self.n_coefficients <= _MOST_RESCALED:
                    self.rescaled = True
                    found = self._newton(self._evaluate(frailty_variance, found.parameters))
                self._solutions[frailty_variance] = found
        return self._solutions[frailty_variance]

    def log_posterior(self, solution: Solution) -> float:
        """Return a solution's value without the vague prior, which only steadies the search."""
        coefficients, _ = self.split(solution.parameters)
        return solution.value + VAGUE * float(coefficients @ coefficients) / 2

    def profile(self, frailty_variance: float) -> ProfilePoint:
        """Return the log-likelihood with the frailties integrated out, and its derivative.

        With variance v, it exceeds the penalised one by a sum over the clusters. One with d events
        adds d - (1/v + d) log(1 + v d) + the sum of log(1 + v k) over k < d. The log density of
        the user's prior is included.
        """
        solution = self.solve(frailty_variance)
        events = self.rows.cluster_events
        _, log_frailty = self.split(solution.parameters)
        value = self.log_posterior(solution)
        if frailty_variance == 0:
            residual = events - self._sum_by_cluster(solution.partial.expected)
            return ProfilePoint(value, float(np.sum(residual**2 - events)) / 2)
        log_product, log_product_slope, _ = log_rising_factorial(events, frailty_variance)
        log_shape_ratio = np.log1p(frailty_variance * events)
        correction = log_product - (1 / frailty_variance + events) * log_shape_ratio + events
        penalty = np.expm1(log_frailty) - log_frailty
        slope = (
            log_product_slope
            + (penalty + log_shape_ratio - frailty_variance * events) / frailty_variance**2
        )
        return ProfilePoint(value + float(correction.sum()), float(slope.sum()))

    def covariance(self, solution: Solution, constraint: Constraint | None = None) -> Array:
        """Return the whitened coefficients' block of the inverse of the full information."""
        size = self.n_coefficients
        unit_vectors = np.eye(size, len(solution.parameters))
        with np.errstate(all="ignore"):
            solve = self.information_solver(solution, constraint)
            block = np.array([solve(vector, 1e-16)[:size] for vector in unit_vectors])
        block = block.reshape(size, size)
        return (block + block.T) / 2

    def constrained(self, solution: Solution, covariance: Array) -> tuple[Constraint, Array]:
        """Return the constraint that fixes infinite coefficients, and the covariance under it."""
        coefficients, _ = self.split(solution.parameters)
        flat = flat_contrasts(coefficients, covariance, self.rotation, self.rows.predictors.linear)
        constraint = Constraint(flat, coefficients @ flat)
        return constraint, self.covariance(solution, constraint) if flat.size else covariance

    def score_residuals(self, solution: Solution) -> Array:
        """Return the score residuals of the whitened coefficients, as (rows, coefficients)."""
        columns = [solution.partial.score_residuals(column) for column in self._whitened.T]
        return np.reshape(columns, (self.n_coefficients, len(self.rows))).T

    def information_solver(
        self, point: Solution, constraint: Constraint | None = None
    ) -> Callable[[Array, float], Array]:
        """Return a function that solves linear equations in the penalised information matrix.

        It takes the right-hand side, and the factor by which the squared residual is to fall. The
        preconditioner has a dense block for the coefficients and a diagonal for the frailties.
        """
        size = self.n_coefficients
        partial = point.partial
        _, log_frailty = self.split(point.parameters)
        frailty_penalty = np.exp(log_frailty) / point.frailty_variance
        penalty = np.r_[self.ridge, frailty_penalty]
        frailty_diagonal = frailty_penalty
        if point.frailty_variance > 0:
            frailty_diagonal = frailty_penalty + self._sum_by_cluster(partial.expected)
        constraint_information = self._held.information + (
            constraint.information if constraint else 0
        )
        coefficient_block = (self._whitened.T * partial.expected) @ self._whitened
        block_inverse = inverse_or_nan(coefficient_block + constraint_information, self.ridge)

        def precondition(residual: Array) -> Array:
            return np.concatenate(
                [block_inverse @ residual[:size], residual[size:] / frailty_diagonal]
            )

        def multiply(direction: Array) -> Array:
            by_row = partial.information_times(self._linear_predictor(direction))
            product = self.parameter_gradient(by_row, point.frailty_variance) + penalty * direction
            product[:size] += constraint_information @ direction[:size]
            return product

        def solve(right_side: Array, reduction: float) -> Array:
            return _conjugate_gradients(
                multiply, precondition, right_side, reduction, max_steps=200 + 2 * size
            )

        return solve

    def parameter_gradient(self, row_gradient: Array, frailty_variance: float) -> Array:
        """Turn a gradient in the rows' linear predictors into one in the parameters."""
        by_coefficient = row_gradient @ self._whitened
        if frailty_variance == 0:
            return by_coefficient
        return np.concatenate([by_coefficient, self._sum_by_cluster(row_gradient)])

    def _starting_values(self, frailty_variance: float) -> Array:
        """Take the nearest solution's coefficients, and the frailties' posterior means at them."""
        size = self.n_coefficients
        start = np.zeros(size + (self.rows.n_clusters if frailty_variance > 0 else 0))
        if not self._solutions:
            start[:size] = self._start
            return start
        shift = self.rows.null_standard_error

        def distance(solution: Solution) -> float:
            ratio = (solution.frailty_variance + shift) / (frailty_variance + shift)
            return float(abs(np.log(ratio)))

        nearest = min(self._solutions.values(), key=distance)
        start[:size], log_frailty = self.split(nearest.parameters)
        if frailty_variance > 0:
            hazard = self._sum_by_cluster(nearest.partial.expected)
            if nearest.frailty_variance > 0:
                hazard *= np.exp(-log_frailty)
            events = self.rows.cluster_events
            start[size:] = np.log1p(frailty_variance * events) - np.log1p(frailty_variance * hazard)
        return start

    def _evaluate(self, frailty_variance: float, parameters: Array) -> Solution:
        """Return the penalised log-likelihood, which is minus infinity where it overflows."""
        tick()
        partial = self.partial.at(self._linear_predictor(parameters) + self._offset, self.rescaled)
        coefficients, log_frailty = self.split(parameters)
        value = partial.value - float(self.ridge @ coefficients**2) / 2
        value -= float(np.sum(self._departure(coefficients) ** 2)) / 2
        if frailty_variance > 0:
            value -= float(np.sum(np.expm1(log_frailty) - log_frailty)) / frailty_variance
        increments = partial.increments
        if not (np.isfinite(value) and 0 < increments.min() <= increments.max() < 1e150):
            value = -np.inf
        return Solution(frailty_variance, parameters, value, partial)

    def _departure(self, coefficients: Array) -> Array:
        return np.asarray(coefficients @ self._held.columns - self._held.values)

    def _gradient(self, point: Solution) -> Array:
        coefficients, log_frailty = self.split(point.parameters)
        martingale_residuals = self.partial.observed - point.partial.expected
        gradient = self.parameter_gradient(martingale_residuals, point.frailty_variance)
        gradient[: self.n_coefficients] -= self.ridge * coefficients
        gradient[: self.n_coefficients] -= self._held.columns @ self._departure(coefficients)
        gradient[self.n_coefficients :] -= np.expm1(log_frailty) / point.frailty_variance
        return gradient

    def _newton(self, point: Solution) -> Solution:
        tolerance = 1e-15 * max(self.rows.n_events, 100)
        decrement = np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            gradient = self._gradient(point)
            step = self.information_solver(point)(gradient, 1e-6)
            last_decrement = decrement
            decrement = float(gradient @ step)
            if not (decrement > tolerance or is_diverging(decrement, last_decrement)):
                return point._replace(converged=bool(abs(decrement) <= tolerance))
            longest = np.abs(point.parameters).max(initial=_MAX_STEP_LENGTH)
            step *= min(1, longest / np.abs(step).max())
            # Near the maximum, round-off in the value can exceed the gain of a good step.
            allowed_loss = 1e-5 if decrement < 1e-5 else 0
            for _ in range(_MAX_STEP_HALVINGS):
                trial = self._evaluate(point.frailty_variance, point.parameters + step)
                if trial.value > point.value - allowed_loss:
                    break
                step /= 2
            else:
                break
            point = trial
        return point

    def _linear_predictor(self, parameters: Array) -> Array:
        coefficients, log_frailty = self.split(parameters)
        predictor = self._whitened @ coefficients
        return predictor + log_frailty[self.rows.cluster] if len(log_frailty) else predictor

    def _sum_by_cluster(self, values: Array) -> Array:
        assert self.rows.cluster is not None
        return np.bincount(self.rows.cluster, values, self.rows.n_clusters)


def _conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right_side: Array,
    reduction: float,
    max_steps: int,
) -> Array:
    """Solve a positive definite system, until the squared residual has fallen by ``reduction``.

    Unlike SciPy's solver, this stops with the solution so far where round-off leaves a direction
    without positive curvature, as it does when a coefficient is infinite.
    """
    solution = np.zeros_like(right_side)
    residual = right_side
    direction = precondition(residual)
    squared_norm = initial_norm = residual @ direction
    for _ in range(max_steps):
        if not squared_norm > reduction * initial_norm:
            break
        product = multiply(direction)
        curvature = direction @ product
        if not curvature > 0:
            break
        step_length = squared_norm / curvature
        solution = solution + step_length * direction
        residual = residual - step_length * product
        preconditioned = precondition(residual)
        last_norm = squared_norm
        squared_norm = residual @ preconditioned
        direction = preconditioned + squared_norm / last_norm * direction
    return solution if np.isfinite(initial_norm) else np.full_like(solution, np.nan)
