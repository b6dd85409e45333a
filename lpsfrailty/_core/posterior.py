"""The Laplace approximation: a normal distribution about the posterior mode."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lpsfrailty._core.frailty_model import Grid
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import FLAT_INFORMATION, Mode, Objective, Point
from lpsfrailty._core.separation import infinite_coefficients
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.bordered import factorise_by_blocks
from lpsfrailty._numerics.cholesky import factorise

_HELD_INFORMATION = 1e8
"""The information that is added along a flat direction, to hold it fixed."""


@dataclass(frozen=True, eq=False)
class HazardPosterior:
    """What a search settled about one hazard, besides its parameters.

    Attributes
    ----------
    log_lambda : Array
        The log smoothing parameter of each penalised block.
    edf : Array
        The effective degrees of freedom of each stratum's baseline, pspline and tvc term.
    infinite : Array
        Flags the regression coefficients that run to infinity.
    misfit : Array
        Where the baseline still fails its check, as in ``GoodnessOfFit``.
    shrinkage : float
        The degrees of freedom that the user's prior takes from the regression coefficients.
    """

    structure: HazardStructure
    log_lambda: Array
    edf: Array
    infinite: Array
    misfit: Array
    shrinkage: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mode of the whole parameter vector, and its covariance.

    A fixed parameter has a variance of 0, as has a frailty parameter on its boundary.
    ``likelihood`` is the search's own, which spares a fit of modest size from arranging it again.
    ``grid`` is the frailty model's, if it has one.
    """

    hazards: tuple[HazardPosterior, ...]
    parameters: Array
    covariance: Array
    log_likelihood: float
    converged: bool
    passes: int
    likelihood: Likelihood | None = field(default=None, repr=False)
    grid: Grid | None = None

    @property
    def frailty_parameter(self) -> float:
        """The last parameter."""
        return float(self.parameters[-1])

    @property
    def log_lambda(self) -> Array:
        """The log smoothing parameters of all the hazards."""
        return np.concatenate([hazard.log_lambda for hazard in self.hazards])


def penalised_inverse(
    objective: Objective, information: Array, log_lambda: Array, frailty_parameter: float
) -> Array:
    """Return the posterior covariance of the working coordinates and the frailty parameter.

    It is NaN if the information, with the prior's added, is not positive definite.
    """
    prior = objective.prior
    precision = concat(prior.precision(log_lambda), 0)
    interior = 0 < frailty_parameter < objective.likelihood.frailty.family.max_parameter
    kept = slice(None if interior else -1)
    if objective.likelihood.frailty.n_covariance_parameters:
        information = _with_flat_directions_held(
            information, precision, objective.n_concave, interior
        )
    inverse = np.zeros(information.shape)
    factor = factorise_by_blocks(prior.groups, information[kept, kept], precision[kept])
    inverse[kept, kept] = factor.inverse_blocks([slice(None)])[0] if factor else np.nan
    for name in objective.fixed:
        inverse[prior.coordinates(name)] = inverse[:, prior.coordinates(name)] = 0
    return inverse


def _with_flat_directions_held(
    information: Array, precision: Array, first: int, interior: bool
) -> Array:
    """Return the information with any flat direction of the covariance parameters held.

    These are the coordinates from ``first`` on. Where a covariance matrix is singular, some of
    its angles have no effect on it, and their information is rounding error of either sign.
    The frailty parameter is profiled out with the others if it is ``interior``.
    """
    own = np.arange(first, len(information) - 1)
    others = np.r_[:first, len(information) - 1] if interior else np.arange(first)
    factor = factorise(information[np.ix_(others, others)], precision[others])
    if factor is None or not np.isfinite(information).all():
        return information
    cross = information[np.ix_(others, own)]
    values, vectors = np.linalg.eigh(information[np.ix_(own, own)] - cross.T @ factor.solve(cross))
    flat = vectors[:, values < FLAT_INFORMATION]
    held = information.copy()
    held[np.ix_(own, own)] += _HELD_INFORMATION * flat @ flat.T
    return held


def _with_accurate_hessian(objective: Objective) -> Objective:
    """Return the objective whose information serves for a covariance; most often itself."""
    likelihood = objective.likelihood
    frailty = likelihood.frailty.with_accurate_hessian()
    if frailty is likelihood.frailty:
        return objective
    return replace(objective, likelihood=Likelihood(list(likelihood.hazards), frailty))


def laplace_approximation(objective: Objective, mode: Mode, misfits: Sequence[Array]) -> Posterior:
    """Take a search's last step, and return the posterior about its end."""
    if 0 < mode.step.frailty_parameter <= MIN_FRAILTY_PARAMETER:
        # The estimate is 0, so refit without the frailty.
        mode = objective.climb(objective.at(mode.step.x, 0.0), mode.log_lambda)
    prior, hazards = objective.prior, objective.likelihood.hazards
    point, log_lambda = mode.point, mode.log_lambda
    end = mode.step if mode.converged else point
    if (accurate := _with_accurate_hessian(objective)) is not objective:
        point = accurate.at(point.x, point.frailty_parameter)

    covariance = penalised_inverse(objective, point.information, log_lambda, end.frailty_parameter)
    edf = prior.by_parameter(1 - prior.precision(log_lambda) * covariance.diagonal()[:-1])
    infinite = [
        infinite_coefficients(end.x[where], covariance[where, where], rotation, covariates)
        for where, rotation, covariates in objective.regressions()
    ]
    if any(map(np.any, infinite)) and (constraint := objective.constraint_at(point, log_lambda)):
        constrained = point.information + constraint.information
        covariance = penalised_inverse(objective, constrained, log_lambda, end.frailty_parameter)
        covariance = constraint.unconstrained(covariance)

    parameters, scalars = objective.parameters(end), slice(hazards.size, -1)
    frailty = objective.likelihood.frailty
    reported = frailty.as_reported(parameters[scalars], end.frailty_parameter)
    fixed = np.array([scalar.name in objective.fixed for scalar in frailty.scalars], dtype=bool)
    parameters[scalars] = np.where(fixed, parameters[scalars], reported)
    covariance = prior.covariance(covariance)
    return Posterior(
        hazards=tuple(
            HazardPosterior(
                structure=hazard.structure,
                log_lambda=log_lambda[prior.hazards[k].lambdas],
                edf=_edf_by_curve(hazard.rows, hazard.structure, edf[where]),
                infinite=infinite[k],
                misfit=misfits[k],
                shrinkage=_shrinkage(hazard, covariance.diagonal()[where]),
            )
            for k, (hazard, where) in enumerate(hazards.items())
        ),
        parameters=parameters,
        covariance=covariance,
        log_likelihood=point.log_likelihood + float(point.gradient[:-1] @ (end.x - point.x)),
        converged=mode.converged and bool(np.isfinite(covariance).all()),
        passes=objective.passes,
        grid=frailty.grid,
    )


def _shrinkage(hazard: Hazard, variances: Array) -> float:
    return hazard.prior.shrinkage(variances[hazard.structure.linear]) if hazard.prior else 0.0


def _edf_by_curve(rows: Rows, structure: HazardStructure, by_parameter: Array) -> Array:
    """Sum by stratum and by term; the strata share the common curve's as they do the events."""
    events: Array = np.ones(1)
    if rows.n_strata > 1:
        events = np.bincount(rows.predictors.stratum, rows.weight * rows.failed)
    of_strata = [by_parameter[structure.baseline(k)].sum() for k in range(rows.n_strata)]
    common = by_parameter[structure.baseline(COMMON)].sum() * events / events.sum()
    return concat(of_strata + common, [by_parameter[where].sum() for where in structure.terms])


def point_at(objective: Objective, posterior: Posterior) -> Point:
    """Take a pass at the estimates, with a frailty parameter of 0 moved just off its boundary."""
    frailty_parameter = 0.0
    if objective.likelihood.frailty.has_shared_frailty:
        frailty_parameter = max(posterior.frailty_parameter, MIN_FRAILTY_PARAMETER)
    x = objective.prior.working(posterior.parameters)
    return _with_accurate_hessian(objective).at(x, frailty_parameter)


def with_infinite_held(objective: Objective, posterior: Posterior) -> Objective:
    """Return the objective with any coefficient that ran to infinity held where it is."""
    if not any(hazard.infinite.any() for hazard in posterior.hazards):
        return objective
    point = point_at(objective, posterior)
    return replace(objective, constraint=objective.constraint_at(point, posterior.log_lambda))
