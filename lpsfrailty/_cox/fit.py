"""The frailty variance of the Cox model, by profile likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lpsfrailty._core.separation import VAGUE, infinite_coefficients
from lpsfrailty._cox.penalised import Penalised
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._families import FLOOR, Gamma
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.threads import blas_threads


@dataclass(frozen=True, eq=False)
class CoxEstimate:
    """The fitted model.

    ``times``, ``stratum`` and ``log_increments`` give the jumps of the baseline at
    covariates 0. ``cluster_hazard`` is each cluster's summed cumulative hazard at U = 1.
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


def fit_cox(
    rows: Rows, ties: str, tick: Callable[[], object], sandwich: Sandwich | None = None
) -> CoxEstimate:
    """Fit the model; ``tick`` marks progress. A ``sandwich`` is for a model without a frailty."""
    rows = sandwich.weighted(rows) if sandwich else rows
    p = rows.predictors.linear.shape[1]
    with blas_threads(p):
        model = Penalised(rows, ties, tick, sandwich is not None and sandwich.sampling is not None)
        null = model.solve(0.0)
        if not np.isfinite(null.value):
            raise FloatingPointError("The likelihood overflows at its starting values.")
        frailty_parameter = 0.0 if rows.cluster is None else _best_variance(model)
        found = model.solve(frailty_parameter)
        covariance = model.covariance(found)
    converged = found.converged and bool(np.all(np.diag(covariance) > 0))
    if not converged:  # the search ran into overflow, and only the prior's spread is left
        covariance = np.eye(p) / VAGUE
    runaway = infinite_coefficients(found.x[:p], covariance, model.rotation, rows.predictors.linear)
    if converged:
        anchor, covariance = model.anchored(found, covariance)
        loose = anchor.looseness(covariance)
        if sandwich:
            scores = sum_by(sandwich.group, model.scores(found), len(sandwich.copies))
            # The prior's term keeps an error large where the scores vanish.
            covariance = covariance @ (sandwich.meat(scores) + VAGUE * np.eye(p)) @ covariance
        covariance = covariance + loose
    coefficients, hazard = model.rotation @ found.x[:p], np.zeros(0)
    if rows.cluster is not None:
        hazard = rows.by_cluster(found.partial.expected / rows.weight)
        hazard *= np.exp(-found.x[p:]) if frailty_parameter > 0 else 1
    level = found.partial.level + (model.centres @ coefficients)[model.partial.sets.stratum]
    return CoxEstimate(
        coefficients=coefficients,
        covariance=model.rotation @ covariance @ model.rotation.T,
        frailty_parameter=frailty_parameter,
        log_likelihood=model.profile(frailty_parameter).value
        if frailty_parameter > 0
        else null.partial.value,
        null_log_likelihood=null.partial.value,
        cluster_hazard=hazard,
        times=model.partial.sets.times,
        stratum=model.partial.sets.stratum,
        log_increments=np.log(found.partial.increments) - level,
        infinite=runaway,
        converged=converged,
    )


def _best_variance(model: Penalised) -> float:
    """Bracket the root of the profile's slope, starting from a middling variance."""
    shift = model.rows.null_standard_error

    def variance(u: float) -> float:
        frailty_parameter = float(np.exp(u) - shift)
        return frailty_parameter if frailty_parameter > FLOOR else 0.0

    def slope(u: float) -> float:
        return model.profile(variance(u)).slope * float(np.exp(u))

    bottom, top = np.log(shift), np.log(Gamma.ceiling + shift)
    here = np.log(0.5 + shift)
    direction = 1 if slope(here) > 0 else -1
    while bottom < here < top:
        there = np.clip(here + 0.8 * direction, bottom, top)
        if slope(there) * direction < 0:
            frailty_parameter = variance(optimize.brentq(slope, here, there, xtol=1e-7))
            return (
                frailty_parameter
                if model.profile(frailty_parameter).value > model.profile(0.0).value
                else 0.0
            )
        here = there
    return Gamma.ceiling if direction > 0 else 0.0
