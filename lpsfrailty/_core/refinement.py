"""The refinement of the grid on which a frailty model integrates, until the estimates settle."""

from dataclasses import replace

import numpy as np

from lpsfrailty._core.frailty_model import SETTLED_MOVE
from lpsfrailty._core.methods import Settings
from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._core.start import starting_lambdas
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._numerics import Array, concat

_CLEAR_GAIN = 1.92
"""A mode that is this much higher leaves the other outside its 95% profile limits."""
_TOLERANCE = 0.03
"""The Newton decrement at which a trial stops; its last step is still counted."""
_MOST_STEPS = 25
"""A trial that needs more has moved far, and is given up."""


def on_settled_grid(objective: Objective, mode: Mode, settings: Settings) -> Mode:
    """Return the mode on the first grid that is fine enough, or else on the finest with one.

    The objective is left on that grid, which records the last move.
    """
    first, mode = mode, _doubled_until_settled(objective, mode)
    if (rival := _on_far_finer_grid(objective, mode)) is not None:
        mode = _doubled_until_settled(objective, rival)
    if mode is first:
        return mode
    free = starting_lambdas(objective.prior, settings.smoothing)[1]
    return settings.method.search(objective, mode.point, mode.log_lambda, free)


def _doubled_until_settled(objective: Objective, mode: Mode) -> Mode:
    while mode.converged:
        likelihood = objective.likelihood
        grid = likelihood.frailty.grid
        finer = likelihood.frailty.finer_grid(likelihood.hazards, objective.parameters(mode.step))
        if grid is None or finer is None:
            break
        trial = replace(objective, likelihood=likelihood.on_grid(finer))
        start = trial.at(trial.off_stationary_points(mode.step.x), mode.step.frailty_parameter)
        rival = trial.climb(start, mode.log_lambda, tolerance=_TOLERANCE, max_steps=_MOST_STEPS)
        move, objective.passes = _largest_move(objective, mode, rival), trial.passes
        if move < SETTLED_MOVE or not rival.converged:
            objective.likelihood = likelihood.on_grid(grid._replace(move=move))
            break
        objective.likelihood, mode = trial.likelihood.on_grid(finer._replace(move=move)), rival
    return mode


def _on_far_finer_grid(objective: Objective, mode: Mode) -> Mode | None:
    """Return a clearly higher mode on a much finer grid, if there is one, and move to that grid.

    Two grids also agree if both are too coarse to show a frailty at all.
    """
    likelihood = objective.likelihood
    grid = likelihood.frailty.grid
    if not (mode.converged and grid and grid.is_settled):
        return None
    parameters, errors = objective.parameters(mode.step), _standard_errors(objective, mode)
    found = likelihood.frailty.far_finer_start(likelihood.hazards, parameters, errors)
    if found is None:
        return None
    finer, values = found
    trial = replace(objective, likelihood=likelihood.on_grid(finer))
    x = concat(mode.step.x[: objective.n_hazard_coordinates], values[:-1])
    try:
        start = trial.at(x, float(values[-1]))
        rival = trial.climb(start, mode.log_lambda, tolerance=_TOLERANCE, max_steps=_MOST_STEPS)
    except FloatingPointError:
        return None
    objective.passes = trial.passes
    if not rival.value > mode.value + _CLEAR_GAIN:
        return None
    move = _largest_move(objective, mode, rival)
    objective.likelihood = trial.likelihood.on_grid(finer._replace(move=move))
    return rival


def _standard_errors(objective: Objective, mode: Mode) -> Array:
    """Return those of all the parameters, with a rough one for a variance of 0."""
    step, information = mode.step, mode.point.information
    covariance = np.zeros(information.shape)
    covariance[:-1, :-1] = step.factor.inverse_blocks([slice(None)])[0]
    covariance[-1, -1] = objective.likelihood.frailty.null_standard_error**2
    if step.frailty_parameter > MIN_FRAILTY_PARAMETER:
        covariance[-1, -1], direction = 0, concat(step.tangent, 1)
        covariance += np.outer(direction, direction) / max(information[-1] @ direction, 1e-12)
    return np.asarray(np.sqrt(objective.prior.covariance(covariance).diagonal()))


def _largest_move(objective: Objective, mode: Mode, rival: Mode) -> float:
    """Return the largest change of a coefficient or a frailty's parameter, in standard errors."""
    errors, hazards = _standard_errors(objective, mode), objective.likelihood.hazards
    before, after = (objective.parameters(each.step) for each in (mode, rival))
    # A scalar that describes a covariance has no sign.
    before[hazards.size :], after[hazards.size :] = np.abs([before, after])[:, hazards.size :]
    watched = [where.start + np.r_[hazard.structure.linear] for hazard, where in hazards.items()]
    chosen = concat(*watched, np.arange(hazards.size, len(before))).astype(np.intp)
    return float(np.max(np.abs(after - before)[chosen] / errors[chosen]))
