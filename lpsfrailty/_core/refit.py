"""Refits with a parameter held, and the profile likelihood that they trace."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._core.newton import LONGEST_COVARIANCE_STEP, MAX_STEPS, Mode, Objective, Point
from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.smoothing import Spectrum
from lpsfrailty._core.start import starting_coordinates
from lpsfrailty._numerics import Array, concat

_WEAK_FRAILTY = 0.5
"""A frailty is weak below this product of its parameter and the mean events in a cluster."""
_AT_ESTIMATE = 1e-4
"""So near the estimate, a refit from the peak needs no move off stationary points."""
_STEPS_TO_STALL = 10

Start = tuple[Array, float]
"""Working coordinates, and a frailty parameter."""


def refit(
    objective: Objective,
    log_lambda: Array,
    fixed: Mapping[str, float],
    starts: Iterable[Start],
    tolerance: float | None = None,
    at_maximum: bool = False,
) -> Mode:
    """Maximise over all but the ``fixed`` parameters, at given lambdas.

    The search begins at the first of the ``starts`` at which nothing overflows, moved off any
    stationary point unless it is known to be ``at_maximum``. It raises FloatingPointError if it
    finds no mode.
    """
    scalars = {name: value for name, value in fixed.items() if name != FRAILTY_PARAMETER}
    held = objective.fixing(scalars) if scalars else objective
    precision = objective.prior.precision(log_lambda)
    for x, frailty_parameter in starts:
        point = held.at(
            x if at_maximum else held.off_stationary_points(x),
            fixed.get(FRAILTY_PARAMETER, frailty_parameter),
        )
        if np.isfinite(point.penalised(precision)):
            break
    tolerance = tolerance or objective.likelihood.frailty.profile_tolerance
    free, least_gain = FRAILTY_PARAMETER not in fixed, objective.likelihood.frailty.stalled_gain
    steps = _STEPS_TO_STALL if least_gain else MAX_STEPS
    for _ in range(MAX_STEPS // steps):
        mode = held.climb(point, log_lambda, free=free, tolerance=tolerance, max_steps=steps)
        gain = mode.value - point.penalised(precision)
        if mode.converged or (gain < least_gain and mode.step.decrement < 1):
            return mode._replace(converged=True)
        point = mode.point
    raise FloatingPointError(f"There is no mode at {dict(fixed)}.")


class Profiler:
    """The profile likelihood of one named parameter. Each refit starts from the nearest one done.

    A scalar's own prior is left out, so that it rules out nothing that the data allow.
    """

    def __init__(
        self, objective: Objective, peak: Mode, name: str, tolerance: float | None = None
    ) -> None:
        self._objective, self._peak, self._name = objective, peak, name
        self._tolerance = tolerance
        self._modes: dict[float, Mode] = {}
        self._coordinate = None
        if name == FRAILTY_PARAMETER:
            self.estimate = peak.point.frailty_parameter
            self._modes[self.estimate] = peak
        else:
            self._coordinate = objective.prior.coordinates(name).start
            self.estimate = float(peak.point.x[self._coordinate])

    def mode(self, value: float) -> Mode:
        """Return the mode with the parameter held at ``value``."""
        nearest = sorted(self._modes, key=lambda other: self._distance(value, other))
        if nearest and abs(value - nearest[0]) <= 1e-12:
            return self._modes[nearest[0]]
        starts = self._starts(value, [self._modes[other] for other in nearest] or [self._peak])
        at_maximum = not self._modes and abs(value - self.estimate) < _AT_ESTIMATE
        mode = refit(
            self._objective,
            self._peak.log_lambda,
            {self._name: value},
            starts,
            self._tolerance,
            at_maximum,
        )
        self._modes[value] = mode
        return mode

    def at(self, value: float) -> ProfilePoint:
        """Return the profile, its slope and its Cox-Reid adjustment.

        The adjustment is for the hazards' parameters alone. The information on a power or a
        correlation vanishes with the variance, and would draw the adjusted profile toward 0.
        """
        objective, mode = self._objective, self.mode(value)
        point, step = mode.point, mode.step
        adjustment = -objective.log_determinant(step, objective.n_hazard_coordinates) / 2
        if self._coordinate is None:
            return ProfilePoint(mode.value, step.slope, adjustment)
        gradient, information = point.of_fixed[self._coordinate]
        move = concat(step.x - point.x, step.frailty_parameter - point.frailty_parameter)
        log_prior = -objective.prior.ridge[self._coordinate] * value**2 / 2
        return ProfilePoint(
            mode.value - log_prior, gradient - float(information @ move), adjustment
        )

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood from the estimate to 0."""
        return max(2 * (self.at(self.estimate).value - self.at(0.0).value), 0.0)

    def _distance(self, one: float, other: float) -> float:
        if self._coordinate is not None:
            return abs(one - other)
        shift = self._objective.likelihood.frailty.null_standard_error
        return abs(float(np.log((one + shift) / (other + shift))))

    def _starts(self, value: float, modes: list[Mode]) -> Iterator[Start]:
        """Yield guesses at the mode, the best first, from earlier ``modes`` by their nearness."""
        likelihood, near = self._objective.likelihood, modes[0]
        frailty, step = likelihood.frailty, near.step
        if self._coordinate is not None:
            move = _move_along_scalar(near.point, near, self._coordinate, value)
        elif value == 0 and frailty.independent_clusters:
            yield from _starts_without_frailty(self._objective, near)
            return
        else:
            move = _move_along_frailty(value, frailty.null_standard_error, modes)
        longest = np.abs(move[self._objective.n_concave :]).max(initial=LONGEST_COVARIANCE_STEP)
        yield step.x + move * (LONGEST_COVARIANCE_STEP / longest), step.frailty_parameter
        yield step.x, step.frailty_parameter


def _move_along_scalar(point: Point, near: Mode, coordinate: int, value: float) -> Array:
    """Guess the change of the mode as a scalar moves to ``value``, along the tangent."""
    if coordinate not in point.of_fixed:
        return np.zeros(len(point.x))
    cross = point.of_fixed[coordinate][1][:-1].copy()
    cross[coordinate] = 0
    return -near.step.factor.solve(cross) * np.clip(value - point.x[coordinate], -1, 1)


def _move_along_frailty(value: float, shift: float, modes: list[Mode]) -> Array:
    """Guess the change of the mode as the frailty parameter moves to ``value``.

    On the scale log(value + shift), a cubic passes through the two nearest modes with their
    tangents. Further away, only the turn of the tangents is trusted, and then only the nearest.
    """
    near = modes[0]
    scale = near.point.frailty_parameter + shift
    change = np.log((value + shift) / scale)
    slope = near.step.tangent * scale
    if len(modes) > 1:
        other = modes[1]
        other_scale = other.point.frailty_parameter + shift
        apart = np.log(other_scale / scale)
        turn = other.step.tangent * other_scale - slope
        share = change / apart
        if abs(change) < min(2 * abs(apart), 1):
            secant = (other.step.x - near.step.x) / apart - slope
            return (slope + share * (3 * secant - turn + share * (turn - 2 * secant))) * change
        if abs(change) < 1.2 and abs(apart) > 0.01:
            return (slope + share * turn / 2) * change
    return slope * (min(change, 1) if change > 0 else np.expm1(change))


def _starts_without_frailty(objective: Objective, near: Mode) -> Iterator[Start]:
    """Follow the tangent from a weak frailty; from a strong one, the crude rates are nearer."""
    rows, frailty_parameter = objective.likelihood.rows, near.point.frailty_parameter
    if frailty_parameter < max(0.05, _WEAK_FRAILTY * rows.n_clusters / rows.n_events):
        yield near.step.x - near.step.tangent * frailty_parameter, 0.0
    yield starting_coordinates(objective.likelihood, objective.prior, 0.0), 0.0


def capped_lambdas(objective: Objective, point: Point, log_lambda: Array) -> Array:
    """Return the log lambdas, lowered to leave each baseline its least degrees of freedom."""
    penalties = objective.prior.penalties
    step = objective.step(point, objective.prior.precision(log_lambda), 0.0, free=False)
    if step is None:
        return log_lambda
    covariances = step.factor.inverse_blocks([penalty.penalised for penalty in penalties])
    ceilings = [
        Spectrum.of(penalty, covariance, step.x, value).ceiling
        for penalty, covariance, value in zip(penalties, covariances, log_lambda, strict=True)
    ]
    return np.minimum(log_lambda, ceilings)
