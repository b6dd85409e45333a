"""The posterior at other values of the power, for its interval and its test."""

import copy

import numpy as np

from lpsfrailty._core.newton import Mode
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._frailty.powers.fit import POWER_SPREAD, JointObjective

FURTHEST = 10.0
"""No power beyond this, on either side of 0, is tried."""
_SHIFT = 1e3  # so large that the profile's log scale is the power's own
_TOLERANCE = 1e-3  # the last step's expected gain is added, so values are far closer than this


class PowerProfile:
    """Maximises over all else at a given power, starting from the nearest one already done."""

    def __init__(self, objective: JointObjective, peak: Mode) -> None:
        self._objective, self._peak = copy.copy(objective), peak
        self._modes = [peak]

    def limits(self, error: float, quantile: float) -> tuple[float, float]:
        """Return the profile limits, which are infinite where no power can be ruled out."""
        start = float(self._peak.point.x[-1]) + FURTHEST
        profile = ProfileSearch(
            lambda at: self._at(at - FURTHEST), start, error, _SHIFT, 2 * FURTHEST
        )
        lower, upper = profile.lower(quantile), profile.upper(quantile)
        return lower - FURTHEST if lower else -np.inf, upper - FURTHEST

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood at power 0."""
        return max(2 * (_without_prior(self._peak) - self._at(0.0).value), 0.0)

    def _at(self, power: float) -> ProfilePoint:
        objective, log_lambda = self._objective, self._peak.log_lambda
        near = min(self._modes, key=lambda mode: abs(mode.point.x[-1] - power)).step
        objective.held = power
        mode = objective.climb(
            objective.at(near.x, near.frailty_parameter), log_lambda, tolerance=_TOLERANCE
        )
        if not mode.converged:
            raise FloatingPointError(f"There is no mode at power {power}.")
        self._modes.append(mode)
        point, step = mode.point, mode.step
        move = np.r_[
            step.x[:-1] - point.x[:-1], 0, step.frailty_parameter - point.frailty_parameter
        ]
        slope = point.gradient[-2] - point.information[-2] @ move
        return ProfilePoint(_without_prior(mode), slope)


def _without_prior(mode: Mode) -> float:
    """Leave out the power's prior, so that it rules out nothing that the data allow."""
    return mode.value + float(mode.step.x[-1] / POWER_SPREAD) ** 2 / 2
