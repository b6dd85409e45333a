"""The guard against a search that ends below the maximum.

Newton's method stops wherever the gradient vanishes. That may be a lower local maximum, or a
variance of 0 at which a power or a correlation has no gradient although some value of it would
let the variance rise. The frailty model knows where such points lie, so it proposes restarts.
"""

from collections.abc import Callable

import numpy as np

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER, Restart
from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.posterior import penalised_inverse
from lpsfrailty._core.start import starting_coordinates
from lpsfrailty._numerics import Array, concat

_MOST_ROUNDS = 4
_LEAST_GAIN = 1e-4
"""A smaller gain in the log posterior is taken for the same maximum, found again."""
_HELD_TOLERANCE, _FREE_TOLERANCE = 0.3, 1e-4
"""The Newton decrements at which a restart stops: with its parameter held, and then free."""
_HOPELESS = 4.0
"""A restart is given up if it is this far below the mode before its held parameters are freed."""


def highest_mode(objective: Objective, mode: Mode, search: Callable[[Point, Array], Mode]) -> Mode:
    """Return the mode, or a higher one that a restart leads to.

    Restarts are compared at the mode's lambdas. ``search`` then goes on from the best of them,
    given its point and those log lambdas, and chooses the lambdas anew.
    """
    for _ in range(_MOST_ROUNDS):
        rivals = [_climb_from(objective, mode, each) for each in _restarts(objective, mode)]
        best = max(filter(None, rivals), key=lambda rival: rival.value, default=None)
        # A search that ran out of steps gives way to one that converged at the same height.
        least_gain = _LEAST_GAIN if mode.converged else -_LEAST_GAIN
        if best is None or not best.value > mode.value + least_gain:
            break
        mode = search(best.point, mode.log_lambda)
    return mode


def _restarts(objective: Objective, mode: Mode) -> list[Restart]:
    """Return the frailty model's restarts, but for those that would move a fixed parameter."""
    likelihood, point = objective.likelihood, mode.point

    def standard_errors() -> Array:
        covariance = penalised_inverse(
            objective, point.information, mode.log_lambda, point.frailty_parameter
        )
        return np.sqrt(covariance.diagonal()[objective.n_hazard_coordinates :])

    parameters = objective.parameters(point)
    restarts = likelihood.frailty.restarts(likelihood.hazards, parameters, standard_errors)
    return [restart for restart in restarts if restart.held not in objective.fixed]


def _climb_from(objective: Objective, mode: Mode, restart: Restart) -> Mode | None:
    """Search from a restart at the mode's lambdas; None if that leads nowhere."""
    scalars, frailty_parameter = restart.values[:-1], float(restart.values[-1])
    x = mode.point.x
    try:
        if restart.held:  # far from the mode, the crude rates are the better start
            x = starting_coordinates(objective.likelihood, objective.prior, frailty_parameter)
        x = concat(x[: objective.n_hazard_coordinates], scalars)
        if restart.held:
            rough = _climb_holding(objective, restart.held, x, frailty_parameter, mode.log_lambda)
            if not rough.value > mode.value - _HOPELESS:
                return None
            x, frailty_parameter = rough.step.x, rough.step.frailty_parameter
        start = objective.at(x, frailty_parameter)
        rival = objective.climb(start, mode.log_lambda, tolerance=_FREE_TOLERANCE)
    except FloatingPointError:
        return None
    return rival if rival.converged else None


def _climb_holding(
    objective: Objective, name: str, x: Array, frailty_parameter: float, log_lambda: Array
) -> Mode:
    """Search roughly, with one named parameter held at its starting value."""
    free = name != FRAILTY_PARAMETER
    held = objective
    if free:
        held = objective.fixing({name: float(x[objective.prior.coordinates(name).start])})
    start = held.at(x, frailty_parameter)
    mode = held.climb(start, log_lambda, free=free, tolerance=_HELD_TOLERANCE)
    objective.passes = held.passes
    return mode
