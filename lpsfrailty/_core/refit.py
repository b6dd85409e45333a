"""The posterior at other values of v, for its interval and its test."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.search import Posterior
from lpsfrailty._core.smoothing import Spectrum
from lpsfrailty._core.start import starting_point
from lpsfrailty._families import FLOOR
from lpsfrailty._numerics import Array

_TOLERANCE = 1e-5
"""The last Newton step's expected gain is added, so values are far closer than this."""
_WEAK = 0.5
"""A frailty is weak below this product of v and the mean events in a cluster."""


def point_at(objective: Objective, posterior: Posterior) -> Point:
    """Take a pass at the fitted values, with a frailty on the boundary just inside it."""
    frailty_parameter = (
        0.0
        if objective.likelihood.rows.cluster is None
        else max(posterior.frailty_parameter, FLOOR)
    )
    return objective.at(objective.prior.working(posterior.parameters), frailty_parameter)


def anchored(objective: Objective, posterior: Posterior) -> Objective:
    """Return the objective with any coefficient that ran to infinity held where it is."""
    if not posterior.infinite.any():
        return objective
    point = point_at(objective, posterior)
    return replace(objective, anchor=objective.anchor_at(point, posterior.log_lambda))


def loosened(objective: Objective, point: Point, log_lambda: Array) -> Array:
    """Return the log lambdas, lowered to leave each baseline its least degrees of freedom."""
    blocks = objective.prior.blocks
    step = objective.step(point, objective.prior.precision(log_lambda), 0.0, free=False)
    if step is None:
        return log_lambda
    covariances = step.factor.inverse_blocks([block.penalised for block in blocks])
    ceilings = [
        Spectrum.of(block, covariance, step.x, value).ceiling
        for block, covariance, value in zip(blocks, covariances, log_lambda, strict=True)
    ]
    return np.minimum(log_lambda, ceilings)


def _extrapolated(frailty_parameter: float, shift: float, near: Mode, others: list[Mode]) -> Array:
    """Guess the mode at v from the nearest, and from the next if it is not too far off.

    On the scale log(v + shift), a cubic passes through both with their tangents. Further away,
    only the turn of the tangents is trusted.
    """
    scale = near.point.frailty_parameter + shift
    change, slope = np.log((frailty_parameter + shift) / scale), near.step.tangent * scale
    for other in others[:1]:
        apart = np.log((other.point.frailty_parameter + shift) / scale)
        turn, share = (
            other.step.tangent * (other.point.frailty_parameter + shift) - slope,
            change / apart,
        )
        if abs(change) < min(2 * abs(apart), 1):
            secant = (other.step.x - near.step.x) / apart - slope
            slope = slope + share * (3 * secant - turn + share * (turn - 2 * secant))
            return near.step.x + slope * change
        if abs(change) < 1.2 and abs(apart) > 0.01:
            return near.step.x + (slope + share * turn / 2) * change
    return near.step.x + slope * (min(change, 1) if change > 0 else np.expm1(change))


class Refitter:
    """Maximises over all else at a given v, starting from the nearest v already done."""

    def __init__(self, objective: Objective, start: Point, log_lambda: Array) -> None:
        self._objective, self._log_lambda = objective, log_lambda
        self.peak = objective.climb(start, log_lambda, tolerance=1e3 * objective.tolerance)
        if not self.peak.converged:
            raise FloatingPointError("There is no mode at these lambdas.")
        self._modes = [self.peak]

    def profile(self, frailty_parameter: float) -> ProfilePoint:
        """Return the profile with the Cox-Reid adjustment."""
        shift = self._objective.likelihood.rows.null_standard_error
        mode, *others = sorted(
            self._modes,
            key=lambda mode: abs(
                np.log((frailty_parameter + shift) / (mode.point.frailty_parameter + shift))
            ),
        )
        if abs(frailty_parameter - mode.point.frailty_parameter) > 1e-12:
            mode = self._mode(
                frailty_parameter,
                [_extrapolated(frailty_parameter, shift, mode, others), mode.step.x],
            )
            self._modes.append(mode)
        adjustment = -self._objective.log_determinant(mode.step) / 2
        return ProfilePoint(mode.value, mode.step.slope, adjustment)

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood when the frailty is removed."""
        return max(2 * (self.peak.value - self._mode(0.0, self._without_frailty()).value), 0.0)

    def _without_frailty(self) -> Iterator[Array]:
        """Yield starts for v = 0. Under a strong frailty the crude rates are the nearest."""
        likelihood, prior = self._objective.likelihood, self._objective.prior
        mode = min(self._modes, key=lambda mode: mode.point.frailty_parameter)
        if mode.point.frailty_parameter < max(
            0.05, _WEAK * likelihood.rows.n_clusters / likelihood.rows.n_events
        ):
            yield mode.step.x - mode.step.tangent * mode.point.frailty_parameter
        yield starting_point(likelihood, prior, 0.0)

    def _mode(self, frailty_parameter: float, starts: Iterable[Array]) -> Mode:
        """Climb from the first start at which nothing overflows, or raise FloatingPointError."""
        precision = self._objective.prior.precision(self._log_lambda)
        for x in starts:
            if np.isfinite(
                (point := self._objective.at(x, frailty_parameter)).penalised(precision)
            ):
                break
        mode = self._objective.climb(point, self._log_lambda, free=False, tolerance=_TOLERANCE)
        if not mode.converged:
            raise FloatingPointError(f"There is no mode at {frailty_parameter}.")
        return mode
