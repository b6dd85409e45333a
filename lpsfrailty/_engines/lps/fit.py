"""From rows to the Laplace approximation of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpsfrailty._engines.dense import inverse_or_nan
from lpsfrailty._engines.lps.likelihood import Likelihood
from lpsfrailty._engines.lps.mode import Mode, Objective
from lpsfrailty._engines.lps.pilot import warm_start
from lpsfrailty._engines.lps.prior import adaptive_prior, paper_prior
from lpsfrailty._engines.lps.smoothing import adaptive_search, paper_search
from lpsfrailty._engines.lps.start import START_LOG_LAMBDA, START_V, starting_point
from lpsfrailty._engines.lps.structure import Structure, adaptive_structure, paper_structure
from lpsfrailty._engines.rows import Rows, unbounded
from lpsfrailty._engines.threads import blas_threads
from lpsfrailty._families import FLOOR, Family
from lpsfrailty._numerics import Array


@dataclass(frozen=True)
class Settings:
    """The options that define the model."""

    family: Family
    left_truncated: bool = False
    n_splines: int = 30
    penalty_order: int = 2
    smoothing: float | None = None
    method: str = "adaptive"
    small_sample: bool = True


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian approximation, laid out as ``structure`` says.

    ``covariance`` has a last row and column for v, which are 0 when v is.
    ``log_lambda`` and ``edf`` have an entry for each baseline, pspline and tvc term.
    ``unbounded`` flags the regression coefficients that run to infinity.
    """

    structure: Structure
    mean: Array
    v: float
    covariance: Array
    log_lambda: Array
    edf: Array
    log_likelihood: float
    unbounded: Array
    converged: bool
    passes: int


def build_objective(rows: Rows, structure: Structure, settings: Settings) -> Objective:
    """Pair the likelihood with the method's prior."""
    prior = paper_prior if settings.method == "paper" else adaptive_prior
    return Objective(
        Likelihood(rows, structure, settings.family, settings.left_truncated),
        prior(rows, structure, settings.penalty_order),
    )


def fit_lps(
    rows: Rows, groups: tuple[int, ...], settings: Settings, tick: Callable[[], object]
) -> Posterior:
    """Fit the model. ``groups`` counts the columns of each tvc term; ``tick`` marks progress."""
    with blas_threads(settings.n_splines * rows.n_strata + rows.predictors.linear.shape[1]):
        if settings.method == "paper":
            structure = paper_structure(rows, settings.n_splines)
        else:
            # With an infinite mean, even one event that has met no hazard is one too many.
            lead_in = not settings.family.finite_mean
            structure = adaptive_structure(rows, settings.n_splines, groups, lead_in)
        objective = build_objective(rows, structure, settings)
        objective.tick = tick
        mode = _search(objective, settings)
        if 0 < mode.step.v <= FLOOR:
            mode = objective.climb(objective.at(mode.step.x, 0.0), mode.log_lambda)
        return _summarise(objective, mode)


def _search(objective: Objective, settings: Settings) -> Mode:
    rows, prior = objective.likelihood.rows, objective.prior
    v = 0.0 if rows.cluster is None else START_V
    x = starting_point(rows, objective.likelihood.structure, prior, v)
    log_lambda = np.full(len(prior.blocks), START_LOG_LAMBDA)
    free = np.ones(len(prior.blocks), dtype=bool)
    if settings.smoothing is not None:
        log_lambda[: rows.n_strata], free[: rows.n_strata] = np.log(settings.smoothing), False
    elif settings.method == "paper":
        return paper_search(objective, objective.at(x, v))
    x, v, log_lambda = warm_start(objective, settings.left_truncated, x, v, log_lambda, free)
    return adaptive_search(objective, objective.at(x, v), log_lambda, free)


def _summarise(objective: Objective, mode: Mode) -> Posterior:
    point, prior = mode.point, objective.prior
    x, v = (mode.step.x, mode.step.v) if mode.converged else (point.x, point.v)
    precision = np.append(prior.precision(mode.log_lambda), 0)
    interior = 0 < v < objective.likelihood.family.ceiling
    kept = slice(None if interior else -1)
    covariance = np.zeros_like(point.information)
    covariance[kept, kept] = inverse_or_nan(point.information[kept, kept], precision[kept])
    leverage = 1 - precision * np.diag(covariance)
    linear = prior.linear_coordinates
    return Posterior(
        structure=objective.likelihood.structure,
        mean=objective.parameters(x),
        v=v,
        covariance=prior.rotation @ (prior.rotation @ covariance).T,
        log_lambda=mode.log_lambda,
        edf=np.array([leverage[block.whole].sum() for block in prior.blocks]),
        log_likelihood=point.log_likelihood + float(point.gradient[:-1] @ (x - point.x)),
        unbounded=unbounded(x[linear], covariance[linear, linear], prior.linear.rotation),
        converged=mode.converged and bool(np.isfinite(covariance).all()),
        passes=objective.passes,
    )
