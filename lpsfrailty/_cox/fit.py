"""Fit the Cox model, choosing the variance of its gamma frailty by profile likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from lpsfrailty._core.separation import infinite_coefficients
from lpsfrailty._cox.penalised import PenalisedCox, Solution
from lpsfrailty._cox.risk_sets import RiskSets
from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Gamma
from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._numerics.threads import blas_threads


@dataclass(frozen=True, eq=False)
class CoxEstimate:
    """The fitted model.

    ``times``, ``stratum`` and ``log_increments`` give the jumps of the cumulative baseline hazard,
    at covariates 0. ``cluster_hazard`` is each cluster's summed cumulative hazard at a frailty of
    1. ``null_log_likelihood`` is that without a frailty. ``infinite`` flags the coefficients that
    have no finite estimate. Under a prior, ``null_log_likelihood`` includes its log density, and
    ``shrinkage`` is the degrees of freedom that it takes.
    """

    coefficients: Array
    covariance: Array
    frailty_parameter: float
    log_likelihood: float
    null_log_likelihood: float
    cluster_hazard: Array
    times: Array
    stratum: Array
    log_increments: Array
    infinite: Array
    converged: bool
    shrinkage: float

    def with_near_ties_merged(self, rows: Rows) -> "CoxEstimate":
        """Return the estimate with one jump for each of the rows' risk sets.

        A saved fit may have separate jumps at times that differ only by round-off. They are added.
        """
        risk_sets = RiskSets(rows)
        if risk_sets.size == len(self.times):
            return self
        # Complex numbers sort by their real part and then their imaginary part.
        risk_set = np.searchsorted(
            risk_sets.stratum + 1j * risk_sets.times, self.stratum + 1j * self.times, "right"
        )
        merged = np.logaddexp.reduceat(self.log_increments, run_starts(risk_set))
        return replace(
            self, times=risk_sets.times, stratum=risk_sets.stratum, log_increments=merged
        )


def fit_cox(
    rows: Rows,
    ties: str,
    sandwich: Sandwich | None = None,
    prior: CoefficientPrior | None = None,
) -> CoxEstimate:
    """Fit the model. A ``sandwich`` is for a model without a frailty."""
    rows = sandwich.weighted(rows) if sandwich else rows
    sampling_weights = sandwich is not None and sandwich.sampling_weights is not None
    covariates = rows.predictors.linear
    with blas_threads(covariates.shape[1]):
        model = PenalisedCox(rows, ties, sampling_weights, prior)
        without_frailty = model.solve(0.0)
        if not np.isfinite(without_frailty.value):
            raise FloatingPointError("The likelihood overflows at its starting values.")
        frailty_variance = 0.0 if rows.cluster is None else _maximise_profile(model)
        solution = model.solve(frailty_variance)
        covariance = model.covariance(solution)
    converged = solution.converged and bool(np.all(np.diag(covariance) > 0))
    if not converged:  # the search ran into overflow, so only the prior's variance is known
        covariance = np.eye(model.n_coefficients) / VAGUE
    whitened, log_frailty = model.split(solution.parameters)
    infinite = infinite_coefficients(whitened, covariance, model.rotation, covariates)
    if model.rescaled and not infinite.any():
        converged = False  # the baseline's variance needs one scale for all of a stratum's jumps
    variances = np.diag(model.rotation @ covariance @ model.rotation.T)
    if converged:
        covariance = _reported_covariance(model, solution, covariance, sandwich)
    coefficients = model.coefficients(solution)

    cluster_hazard = np.zeros(0)
    if rows.cluster is not None:
        cluster_hazard = rows.by_cluster(solution.partial.expected / rows.weight)
    log_likelihood = null_log_likelihood = without_frailty.partial.value
    if frailty_variance > 0:
        cluster_hazard *= np.exp(-log_frailty)
        log_likelihood = model.profile(frailty_variance).value
        log_likelihood -= prior.log_density(coefficients) if prior else 0
    if prior:
        null_log_likelihood += prior.log_density(model.coefficients(without_frailty))

    risk_sets = model.partial.risk_sets
    reference = solution.partial.reference + (model.centres @ coefficients)[risk_sets.stratum]
    return CoxEstimate(
        coefficients=coefficients,
        covariance=model.rotation @ covariance @ model.rotation.T,
        frailty_parameter=frailty_variance,
        log_likelihood=log_likelihood,
        null_log_likelihood=null_log_likelihood,
        cluster_hazard=cluster_hazard,
        times=risk_sets.times,
        stratum=risk_sets.stratum,
        log_increments=np.log(solution.partial.increments) - reference,
        infinite=infinite,
        converged=converged,
        shrinkage=prior.shrinkage(variances) if prior and converged else 0.0,
    )


def maximum_of(model: PenalisedCox) -> tuple[float, Array]:
    """Return a model's highest log-likelihood, with its coefficients and variance there."""
    frailty_variance = 0.0 if model.rows.cluster is None else _maximise_profile(model)
    solution = model.solve(frailty_variance)
    if not (solution.converged and np.isfinite(solution.value)):
        raise FloatingPointError("The partial likelihood has no maximum.")
    value = model.log_posterior(solution)
    if model.rows.cluster is not None:
        value = model.profile(frailty_variance).value
    return value, np.append(model.coefficients(solution), frailty_variance)


def _reported_covariance(
    model: PenalisedCox, solution: Solution, inverse_information: Array, sandwich: Sandwich | None
) -> Array:
    """Return the whitened coefficients' covariance, which is very large where one is infinite."""
    constraint, covariance = model.constrained(solution, inverse_information)
    of_infinite = constraint.flat_covariance(covariance)
    if sandwich:
        scores = sum_by(
            sandwich.unit_of_row, model.score_residuals(solution), len(sandwich.unit_copies)
        )
        # The prior's term keeps a standard error large where the scores vanish.
        meat = sandwich.meat(scores) + np.diag(model.ridge)
        covariance = covariance @ meat @ covariance
    return covariance + of_infinite


def _maximise_profile(model: PenalisedCox) -> float:
    """Return the frailty variance at which the profile log-likelihood is highest.

    The search is on the scale log(variance + shift). It steps uphill from a variance of 0.5 until
    the derivative changes sign, and then finds the root.
    """
    shift = model.rows.null_standard_error

    def variance_at(position: float) -> float:
        variance = float(np.exp(position) - shift)
        return variance if variance > MIN_FRAILTY_PARAMETER else 0.0

    def slope(position: float) -> float:
        return model.profile(variance_at(position)).slope * float(np.exp(position))

    lowest, highest = np.log(shift), np.log(Gamma.max_parameter + shift)
    position = np.log(0.5 + shift)
    direction = 1 if slope(position) > 0 else -1
    while lowest < position < highest:
        next_position = np.clip(position + 0.8 * direction, lowest, highest)
        if slope(next_position) * direction < 0:
            variance = variance_at(optimize.brentq(slope, position, next_position, xtol=1e-7))
            return variance if model.profile(variance).value > model.profile(0.0).value else 0.0
        position = next_position
    return Gamma.max_parameter if direction > 0 else 0.0
