"""The search that fits every model: find the mode, check the baselines, and repeat."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpsfrailty._core.goodness_of_fit import MOST_ROUNDS, goodness_of_fit
from lpsfrailty._core.methods import Settings
from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.pilot import pilot_mode
from lpsfrailty._core.posterior import Posterior, laplace_approximation
from lpsfrailty._core.refinement import on_settled_grid
from lpsfrailty._core.restarts import highest_mode
from lpsfrailty._core.separable import SeparableModel, fit_separately
from lpsfrailty._core.smoothing import adaptive_search
from lpsfrailty._core.start import carried_over, first_point, starting_lambdas
from lpsfrailty._data.times.events import TimeCells
from lpsfrailty._numerics import Array

_MESH_MARGIN = 1.5
"""A mesh that is cut for a pilot's curves is cut as if they were this much steeper."""
_MOST_ROWS_KEPT = 2_000_000
"""A larger fit does not keep its likelihood, whose arrays take much memory."""


def fit_posterior(
    objective: Objective, settings: Settings, cells: Sequence[dict[int, TimeCells]]
) -> Posterior:
    """Fit the model, checking each hazard's baselines in its ``cells`` of time, if it has any.

    The objective is left with the steps, the meshes and any grid of the final fit.
    """
    if isinstance(objective.likelihood.frailty, SeparableModel):
        return fit_separately(
            objective, settings, lambda alone, k: fit_posterior(alone, settings, [cells[k]])
        )
    checked = any(cells)
    mode = find_mode(objective, settings, refine_meshes=checked)
    misfits: list[Array] = [np.zeros((0, 5)) for _ in cells]
    if checked:
        mode, misfits = _add_steps_until_it_fits(objective, mode, settings, cells)
    mode = on_settled_grid(objective, mode, settings)
    posterior = laplace_approximation(objective, mode, misfits)
    likelihood = objective.likelihood
    # Normal effects keep their last mode as a warm start, which a loaded fit would not have.
    if likelihood.frailty.independent_clusters and len(likelihood.rows) <= _MOST_ROWS_KEPT:
        return replace(posterior, likelihood=likelihood)
    return posterior


def find_mode(objective: Objective, settings: Settings, refine_meshes: bool = False) -> Mode:
    """Find the highest mode, and the lambdas."""
    log_lambda, free = starting_lambdas(objective.prior, settings.smoothing)
    mode = _first_mode(objective, settings, log_lambda, free, refine_meshes)
    return _after_restarts(objective, settings, mode, free)


def _after_restarts(objective: Objective, settings: Settings, mode: Mode, free: Array) -> Mode:
    def search(start: Point, log_lambda: Array) -> Mode:
        return settings.method.search(objective, start, log_lambda, free)

    return highest_mode(objective, mode, search)


def _first_mode(
    objective: Objective, settings: Settings, log_lambda: Array, free: Array, refine_meshes: bool
) -> Mode:
    """Search from crude starting values, or from a pilot's mode."""
    if settings.method.uses_pilot and (pilot := pilot_mode(objective, log_lambda, free)):
        coarse, step = objective.likelihood, pilot.mode.step
        if refine_meshes:
            objective.likelihood = coarse.on_finer_meshes(_MESH_MARGIN * objective.parameters(step))
        start = objective.at(step.x, step.frailty_parameter)
        if pilot.is_near(objective, start):
            mode = settings.method.search(objective, start, pilot.mode.log_lambda, free)
            if mode.converged:
                return mode
        objective.likelihood = coarse
    return settings.method.search(objective, first_point(objective, log_lambda), log_lambda, free)


def _on_finer_meshes(objective: Objective, mode: Mode) -> Mode:
    """Return the mode on meshes that suit it, since a coarse one hides misfit from the check."""
    finer = objective.likelihood.on_finer_meshes(objective.parameters(mode.point))
    if finer is objective.likelihood:
        return mode
    objective.likelihood = finer
    return objective.climb(
        objective.at(mode.point.x, mode.point.frailty_parameter), mode.log_lambda
    )


def _add_steps_until_it_fits(
    objective: Objective, mode: Mode, settings: Settings, cells: Sequence[dict[int, TimeCells]]
) -> tuple[Mode, list[Array]]:
    """Return the mode once every baseline passes its check, with any misfit that remains."""
    for remaining in range(MOST_ROUNDS, -1, -1):
        mode = _on_finer_meshes(objective, mode)
        before, parameters = objective.likelihood, objective.parameters(mode.point)
        checks = goodness_of_fit(objective, mode, cells)
        refined = {k: check.refined for k, check in enumerate(checks) if check.refined is not None}
        if not (refined and remaining) or settings.smoothing is not None:
            break
        objective.likelihood = before.with_steps(refined)
        objective.prior = prior = settings.prior(objective.likelihood)
        # The first misfit may have drawn the fit far off, but later steps change little else.
        if remaining == MOST_ROUNDS or not mode.converged:
            mode = find_mode(objective, settings)
            continue
        x = prior.working(carried_over(before, parameters, objective.likelihood))
        start = objective.at(x, mode.point.frailty_parameter)
        free = np.ones(len(prior.penalties), dtype=bool)
        mode = adaptive_search(objective, start, mode.log_lambda, free)
        mode = _after_restarts(objective, settings, mode, free)
    return mode, [check.misfit for check in checks]
