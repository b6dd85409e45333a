"""From rows to the Laplace approximation of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lpsfrailty._core.goodness_of_fit import MOST_ROUNDS, goodness_of_fit
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._core.pilot import pilot_mode
from lpsfrailty._core.prior import Prior, adaptive_prior, paper_prior
from lpsfrailty._core.smoothing import adaptive_search, paper_search
from lpsfrailty._core.start import (
    START_FRAILTY_PARAMETER,
    carried_over,
    starting_lambdas,
    starting_point,
)
from lpsfrailty._data.random_terms import snapped
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import FLOOR, Family
from lpsfrailty._frailty.normal.model import (
    MultilevelLikelihood,
    MultilevelObjective,
    multilevel_start,
    with_spread,
)
from lpsfrailty._hazard.layout import TimeCells, adaptive_structure, own_width, paper_structure
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, joined
from lpsfrailty._numerics.bordered import factorise_by
from lpsfrailty._numerics.threads import blas_threads

_MARGIN = 1.5
"""A mesh that is cut for a pilot's curves is cut as if they were this much steeper."""
_KEPT_ROWS = 2_000_000


@dataclass(frozen=True)
class Settings:
    """The options that define the model."""

    family: Family
    left_truncated: bool = False
    n_splines: int = 30
    penalty_order: int = 2
    smoothing: float | None = None
    method: str = "adaptive"
    resolution: float | None = None
    small_sample: bool = True


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian approximation, laid out as ``structure`` says.

    ``covariance`` has a last row and column for v, which are 0 when v is. Before them come
    any for the ``spread`` of the normal effects.
    ``log_lambda`` has an entry for each block of the prior, and ``edf`` for each stratum,
    pspline and tvc term. ``misfit`` is that of the baseline's last ``Review``.
    ``unbounded`` flags the regression coefficients that run to infinity.
    ``likelihood`` is the search's own, which spares a fit of modest size from arranging it again.
    """

    structure: HazardStructure
    mean: Array
    frailty_parameter: float
    covariance: Array
    log_lambda: Array
    edf: Array
    log_likelihood: float
    infinite: Array
    converged: bool
    passes: int
    misfit: Array = field(default_factory=lambda: np.zeros((0, 5)))
    spread: Array = field(default_factory=lambda: np.zeros(0))
    likelihood: Likelihood | None = field(default=None, repr=False)

    @property
    def parameters(self) -> Array:
        """All but v."""
        return np.append(self.mean, self.spread)


def build_objective(
    rows: Rows, structure: HazardStructure, settings: Settings, known: Likelihood | None = None
) -> Objective:
    """Pair the likelihood, which may be ``known``, with the method's prior."""
    if known is None or known.rows is not rows or known.structure is not structure:
        known = build_likelihood(rows, structure, settings)
    kind = MultilevelObjective if rows.random_terms else Objective
    return kind(known, _prior(rows, structure, settings))


def build_likelihood(rows: Rows, structure: HazardStructure, settings: Settings) -> Likelihood:
    """Return the likelihood, with every random term integrated out."""
    if rows.random_terms:
        return MultilevelLikelihood(rows, structure, settings.family)
    return Likelihood(rows, structure, settings.family, settings.left_truncated)


def _prior(rows: Rows, structure: HazardStructure, settings: Settings) -> Prior:
    prior = paper_prior if settings.method == "paper" else adaptive_prior
    found = prior(rows, structure, settings.penalty_order)
    return with_spread(found, rows, structure.size) if rows.random_terms else found


def n_baseline_columns(n_splines: int, n_strata: int) -> int:
    """Return the most parameters that the baselines have before any step is added."""
    return n_splines + n_strata * own_width(n_splines, n_strata)


def fit_lps(
    rows: Rows, groups: tuple[int, ...], settings: Settings, tick: Callable[[], object]
) -> Posterior:
    """Fit the model. ``groups`` counts the columns of each tvc term; ``tick`` marks progress."""
    size = n_baseline_columns(settings.n_splines, rows.n_strata)
    with blas_threads(size + rows.predictors.linear.shape[1]):
        cells: dict[int, TimeCells] = {}
        if settings.method == "paper":
            structure = paper_structure(rows, settings.n_splines)
        else:
            layout = settings.n_splines, settings.penalty_order, settings.resolution, groups
            structure, cells = adaptive_structure(rows, *layout)
        objective = build_objective(rows, structure, settings)
        objective.tick = tick
        mode, misfit = _search(objective, settings, bool(cells)), np.zeros((0, 5))
        if cells:
            mode, misfit = _checked(objective, mode, settings, cells)
        mode = off_the_floor(objective, mode)
        kept = None if rows.random_terms or len(rows) > _KEPT_ROWS else objective.likelihood
        return replace(_summarise(objective, mode, misfit), likelihood=kept)


def off_the_floor(objective: Objective, mode: Mode) -> Mode:
    """Refit without the frailty, if a search has left v at its floor."""
    if 0 < mode.step.frailty_parameter <= FLOOR:
        return objective.climb(objective.at(mode.step.x, 0.0), mode.log_lambda)
    return mode


def _search(objective: Objective, settings: Settings, remesh: bool = False) -> Mode:
    """Find the mode and the lambdas; with ``remesh`` a pilot may refine the mesh beforehand."""
    rows, prior = objective.likelihood.rows, objective.prior
    log_lambda, free = starting_lambdas(prior, settings.smoothing)
    paper = settings.method == "paper" and settings.smoothing is None
    if not paper and (near := pilot_mode(objective, settings.left_truncated, log_lambda, free)):
        whole, step = objective.likelihood, near.mode.step
        if remesh:
            _refine(objective, _MARGIN * step.x, settings)
        if near.serves(objective, start := objective.at(step.x, step.frailty_parameter)):
            mode = adaptive_search(objective, start, near.mode.log_lambda, free)
            if mode.converged:
                return mode
        objective.likelihood = whole
    frailty_parameter = 0.0 if rows.cluster is None else START_FRAILTY_PARAMETER
    x = (multilevel_start if rows.random_terms else starting_point)(
        objective.likelihood, prior, frailty_parameter
    )
    if paper:
        return paper_search(objective, objective.at(x, frailty_parameter))
    return adaptive_search(objective, objective.at(x, frailty_parameter), log_lambda, free)


def _refine(objective: Objective, x: Array, settings: Settings) -> bool:
    """Make the objective's meshes fine enough for x, and tell whether they had to change."""
    rows, structure = objective.likelihood.rows, objective.likelihood.structure
    finer = structure.refined(objective.parameters(x), rows.predictors.varying)
    if finer is not structure:
        objective.likelihood = build_likelihood(rows, finer, settings)
    return finer is not structure


def _checked(
    objective: Objective, mode: Mode, settings: Settings, cells: dict[int, TimeCells]
) -> tuple[Mode, Array]:
    """Add steps to the objective's baseline until it passes its check, and refine its mesh."""
    rows = objective.likelihood.rows
    for remaining in range(MOST_ROUNDS, -1, -1):
        if _refine(objective, mode.point.x, settings):
            mode = objective.climb(
                objective.at(mode.point.x, mode.point.frailty_parameter), mode.log_lambda
            )
        found = goodness_of_fit(
            objective.likelihood,
            objective.parameters(mode.point.x),
            mode.point.frailty_parameter,
            cells,
        )
        if found.mended is None or settings.smoothing is not None or not remaining:
            break
        old, parameters = objective.likelihood.structure, objective.parameters(mode.point.x)
        objective.likelihood = objective.likelihood.restructured(found.mended)
        objective.prior = prior = _prior(rows, found.mended, settings)
        # The first misfit may have drawn the fit far off, but later steps change little else.
        if remaining == MOST_ROUNDS or not mode.converged:
            mode = _search(objective, settings)
            continue
        x = prior.working(
            carried_over(old, parameters, objective.likelihood, mode.point.frailty_parameter)
        )
        free = np.ones(len(prior.blocks), dtype=bool)
        mode = adaptive_search(
            objective, objective.at(x, mode.point.frailty_parameter), mode.log_lambda, free
        )
    return mode, found.misfit


def _degrees(rows: Rows, structure: HazardStructure, by_parameter: Array) -> Array:
    """Sum by stratum and by term; the strata share the common curve's as they do the events."""
    events: Array = np.ones(1)
    if rows.n_strata > 1:
        events = np.bincount(rows.predictors.stratum, rows.weight * rows.failed)
    own = [by_parameter[structure.baseline(k)].sum() for k in range(rows.n_strata)]
    common = by_parameter[structure.baseline(COMMON)].sum() * events / events.sum()
    return joined(own + common, [by_parameter[where].sum() for where in structure.terms])


def _summarise(objective: Objective, mode: Mode, misfit: Array) -> Posterior:
    point, prior = mode.point, objective.prior
    precision = joined(prior.precision(mode.log_lambda), 0)
    interior = (
        0
        < (mode.step if mode.converged else point).frailty_parameter
        < objective.likelihood.family.ceiling
    )
    kept = slice(None if interior else -1)

    def inverse(information: Array) -> Array:
        found = np.zeros(information.shape)
        factor = factorise_by(prior.groups, information[kept, kept], precision[kept])
        found[kept, kept] = factor.inverse_blocks([slice(None)])[0] if factor else np.nan
        return found

    x, frailty_parameter, covariance, leverage, (runaway,) = objective.estimates(mode, inverse)
    rows, structure = objective.likelihood.rows, objective.likelihood.structure
    parameters = objective.parameters(x)
    mean, spread = parameters[: structure.size], parameters[structure.size :]
    return Posterior(
        structure=structure,
        mean=mean,
        frailty_parameter=frailty_parameter,
        covariance=prior.rotation @ (prior.rotation @ covariance).T,
        log_lambda=mode.log_lambda,
        edf=_degrees(rows, structure, prior.shares(leverage)),
        log_likelihood=point.log_likelihood + float(point.gradient[:-1] @ (x - point.x)),
        infinite=runaway,
        converged=mode.converged and bool(np.isfinite(covariance).all()),
        passes=objective.passes,
        misfit=misfit,
        spread=snapped(rows.random_terms, spread) if rows.random_terms else spread,
    )
