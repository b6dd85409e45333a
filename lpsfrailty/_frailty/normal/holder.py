"""The posterior with one variance or correlation held, for its interval and its test."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._data.random_terms import is_deviation
from lpsfrailty._families import FLOOR
from lpsfrailty._frailty.normal.model import (
    MultilevelLikelihood,
    before_spread,
)
from lpsfrailty._numerics import Array

EXACT = -1
"""In place of an entry of the spread, the exact term's v."""
_TOLERANCE, _CEILING = 1e-3, 40.0
_ASIDE = 0.05  # a standard deviation of 0 is stationary, so a search starts beside it


def movable(objective: Objective, x: Array) -> Array:
    """Return working coordinates from which every variance and correlation can move."""
    deviation = is_deviation(objective.likelihood.rows.random_terms)
    x = x.copy()
    spread = x[len(x) - len(deviation) :]
    spread[deviation & (np.abs(spread) < _ASIDE)] = _ASIDE
    spread[~deviation & (np.abs(np.cos(spread)) < _ASIDE)] -= 2 * _ASIDE
    return x


def _or_nan(limit: Callable[[], float]) -> float:
    try:
        return limit()
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.nan


class Peak(NamedTuple):
    """A fit's working coordinates, v and log lambdas."""

    x: Array
    frailty_parameter: float
    log_lambda: Array


class Holder:
    """Maximises over all but entry ``index`` of the spread, from the nearest value done."""

    def __init__(self, objective: Objective, peak: Peak, index: int) -> None:
        assert isinstance(objective.likelihood, MultilevelLikelihood)
        self._likelihood = copy.copy(objective.likelihood)
        self._objective = replace(objective, likelihood=self._likelihood)
        self._peak, self._index = peak, index
        self._cut = before_spread(objective.prior)[1]
        self._modes: dict[float, tuple[Mode, ProfilePoint]] = {}
        self.estimate = (
            peak.frailty_parameter if index == EXACT else float(peak.x[self._cut + index])
        )

    def at(self, value: float) -> ProfilePoint:
        """Return the profile, with the Cox-Reid adjustment for the structure's parameters."""
        if value in self._modes:
            return self._modes[value][1]
        objective, (x, frailty_parameter, log_lambda), exact = (
            self._objective,
            self._peak,
            self._index == EXACT,
        )
        if self._modes:
            step = self._modes[min(self._modes, key=lambda other: abs(other - value))][0].step
            x, frailty_parameter = step.x, step.frailty_parameter
        x = movable(objective, x)
        if not exact:
            self._likelihood.held, x[self._cut + self._index] = {self._index: value}, 0
        start = objective.at(x, value if exact else frailty_parameter)
        mode = objective.climb(start, log_lambda, free=not exact, tolerance=_TOLERANCE)
        if not mode.converged:
            raise FloatingPointError("There is no mode with this component held.")
        slope = mode.step.slope
        if not exact:
            moved = objective.parameters(mode.step.x)
            slope = self._likelihood.slope(moved, mode.step.frailty_parameter, self._index)
        adjustment = -objective.log_determinant(mode.step, self._cut) / 2
        self._modes[value] = mode, ProfilePoint(mode.value, slope, adjustment)
        return self._modes[value][1]

    def mode(self, value: float) -> Mode:
        """Return the mode with the entry held at ``value``."""
        self.at(value)
        return self._modes[value][0]

    def effects(self, value: float) -> tuple[Array, Array]:
        """Return the normal effects' means and variances, with a deviation held at ``value``."""
        step, likelihood = self.mode(value).step, self._likelihood
        parameters, size = self._objective.parameters(step.x), likelihood.structure.size
        parameters[size + self._index] = value
        states, exposure, found = likelihood.at_parameters(parameters, step.frailty_parameter)
        moves = likelihood.derivatives(states, exposure, found, np.zeros((0, len(exposure))))
        gradient = moves.of_effects @ self._objective.prior.rotation[:size, : self._cut]
        (covariance,) = step.factor.inverse_blocks([slice(self._cut)])
        each = np.arange(len(gradient))
        own = found.covariance[likelihood.cells.blocks.position(each, each)]
        return found.effects, own + np.einsum("ij,ij->i", gradient @ covariance, gradient)

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood at 0."""
        return (
            max(2 * (self.at(self.estimate).value - self.at(0.0).value), 0.0)
            if self.estimate
            else 0.0
        )

    def variance_limits(self, quantile: float, error: float, shift: float) -> tuple[float, float]:
        """Return those of v, or of a squared deviation; only the upper is adjusted, as for v.

        A limit whose search fails is NaN.
        """
        exact = self._index == EXACT

        def adjusted(variance: float) -> ProfilePoint:
            if exact:
                return self.at(variance)
            root = float(np.copysign(np.sqrt(variance), self.estimate))
            found = self.at(root)
            return found._replace(slope=found.slope / (2 * root))

        def plain(variance: float) -> ProfilePoint:
            return adjusted(variance)._replace(adjustment=0.0)

        estimate = self.estimate if exact else self.estimate**2
        ceiling = self._likelihood.family.ceiling if exact else _CEILING * (1 + estimate)
        scale = max(estimate, FLOOR), error, shift, ceiling
        return (
            _or_nan(lambda: ProfileSearch(plain, *scale, strict=True).lower(quantile))
            if estimate
            else 0.0,
            _or_nan(lambda: ProfileSearch(adjusted, *scale, strict=True).upper(quantile)),
        )

    def sine_limits(self, quantile: float) -> tuple[float, float]:
        """Return those of an angle's sine, which is profiled as 1 + sine."""
        turn = np.copysign(1, np.cos(self.estimate))

        def plain(above: float) -> ProfilePoint:
            angle = float(np.arcsin(above - 1))
            angle = angle if turn > 0 else np.pi - angle
            found = self.at(angle)
            return ProfilePoint(found.value, found.slope / np.cos(angle))

        start = float(np.clip(1 + np.sin(self.estimate), 1e-3, 2 - 1e-3))
        profile = ProfileSearch(plain, start, 0.2, 10.0, 2 - 1e-4, strict=True)
        return profile.lower(quantile) - 1, min(profile.upper(quantile) - 1, 1.0)
