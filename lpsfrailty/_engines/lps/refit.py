"""The posterior at other values of v, with the lambdas held as fitted."""

import numpy as np

from lpsfrailty._engines.lps.fit import Posterior
from lpsfrailty._engines.lps.mode import Mode, Objective
from lpsfrailty._engines.profile import ProfilePoint
from lpsfrailty._families import FLOOR


class Refitter:
    """Maximises over all else at a given v, starting from the nearest v already done."""

    def __init__(self, objective: Objective, posterior: Posterior) -> None:
        self._objective, self._log_lambda = objective, posterior.log_lambda
        start = objective.at(objective.prior.working(posterior.mean), max(posterior.v, FLOOR))
        self.fitted = objective.climb(
            start, self._log_lambda, free=False, tolerance=1e3 * objective.tolerance
        )
        self._modes = [self.fitted]

    def mode(self, v: float, tolerance: float) -> Mode:
        """Return the conditional mode at v, to within ``tolerance`` of its value."""
        objective, shift = self._objective, self._objective.likelihood.rows.null_error
        near = min(self._modes, key=lambda mode: abs(np.log((v + shift) / (mode.point.v + shift))))
        if abs(v - near.point.v) < 1e-12 and v > 0:
            return near
        scale = near.point.v + shift
        change = (
            min(np.log((v + shift) / scale), 1) * scale if v > near.point.v else v - near.point.v
        )
        start = objective.at(near.step.x + near.step.tangent * change, v)
        if not np.isfinite(start.penalised(objective.prior.precision(self._log_lambda))):
            start = objective.at(near.step.x, v)
        found = objective.climb(start, self._log_lambda, free=False, tolerance=tolerance)
        if v > 0:
            self._modes.append(found)
        return found

    def profile(self, v: float) -> ProfilePoint:
        """Return the profile with the Cox-Reid adjustment."""
        mode = self.mode(v, 1e-5)
        return ProfilePoint(mode.value, mode.step.slope, -mode.step.factor.log_determinant() / 2)

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood when the frailty is removed."""
        return max(2 * (self.fitted.value - self.mode(0.0, 1e-4).value), 0.0)
