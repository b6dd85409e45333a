"""The posterior mode, by Levenberg-Marquardt steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.prior import Prior
from lpsfrailty._core.separation import (
    RUN_OUT,
    Constraint,
    flat_contrasts,
    infinite_coefficients,
    runs_away,
)
from lpsfrailty._families import FLOOR
from lpsfrailty._numerics import Array, joined
from lpsfrailty._numerics.bordered import Bordered, factorise_by
from lpsfrailty._numerics.cholesky import Cholesky

MAX_STEPS = 200
_LONGEST_V_STEP = 1.2
_RUN_UP = 10  # passes; a runaway log hazard ratio gains about 1 in each
_SURE_STEP = 1e-5  # a gain this small is lost in the rounding of the value


class Point(NamedTuple):
    """The log-likelihood in working coordinates x, with v last in the derivatives.

    ``value`` includes any prior on v and any anchor, and ``log_likelihood`` does not.
    """

    x: Array
    frailty_parameter: float
    log_likelihood: float
    value: float
    gradient: Array
    information: Array

    def penalised(self, precision: Array) -> float:
        """Return the log posterior, up to a constant; minus infinity after overflow."""
        value = self.value - float(precision @ self.x**2) / 2
        return value if math.isfinite(value) and np.isfinite(self.information).all() else -np.inf


class Step(NamedTuple):
    """A Newton step, with what the factorisation says of the profile in v."""

    x: Array
    frailty_parameter: float
    decrement: float  # twice the expected gain
    length: float  # squared
    factor: Cholesky | Bordered
    tangent: Array  # the change of the conditional mode with v
    slope: float


class Mode(NamedTuple):
    """The last point evaluated, and the short step from it to the mode."""

    point: Point
    step: Step
    log_lambda: Array
    value: float
    converged: bool


class Estimates(NamedTuple):
    """The mode, with its covariance and each coordinate's degrees of freedom.

    ``unbounded`` flags the coefficients of each regression that run to infinity.
    """

    x: Array
    frailty_parameter: float
    covariance: Array
    leverage: Array
    infinite_coefficients: list[Array]


Chooser = Callable[[Step, Array], Array]


@dataclass
class Objective:
    """A likelihood and a prior, counting the passes over the data."""

    likelihood: Likelihood
    prior: Prior
    tick: Callable[[], object] = lambda: None
    passes: int = 0
    anchor: Constraint | None = None

    @property
    def tolerance(self) -> float:
        """The decrement at which the next step moves the log hazard by about 1e-6."""
        return 1e-12 * max(self.likelihood.rows.n_events, 100)

    def parameters(self, x: Array) -> Array:
        """Map working coordinates to parameters."""
        return (self.prior.rotation @ joined(x, 0))[:-1]

    def at(self, x: Array, frailty_parameter: float) -> Point:
        """Take one pass."""
        self.passes += 1
        found = self.likelihood.expand(self.parameters(x), frailty_parameter, self.tick)
        with np.errstate(all="ignore"):
            gradient = self.prior.rotation.T @ found.gradient
            information = self.prior.information(found.hessian)
        value = found.value
        if frailty_parameter > 0 and (precision := self.prior.log_v_precision):
            value -= precision * np.log(frailty_parameter) ** 2 / 2
            gradient[-1] -= precision * np.log(frailty_parameter) / frailty_parameter
            information[-1, -1] += (
                precision * (1 - np.log(frailty_parameter)) / frailty_parameter**2
            )
        if anchor := self.anchor:
            strain = joined(x, frailty_parameter) @ anchor.columns - anchor.place
            value -= float(strain @ strain) / 2
            gradient -= anchor.columns @ strain
            information += anchor.information
        return Point(x, frailty_parameter, found.value, value, gradient, information)

    def anchor_at(self, point: Point, log_lambda: Array) -> Constraint | None:
        """Return what would hold the coefficients that have run to infinity at this point."""
        ridge = self.prior.precision(log_lambda)
        factor = factorise_by(self.prior.groups, point.information[:-1, :-1], ridge)
        return self._anchor(point.x, factor, spent=False) if factor else None

    def _anchor(self, x: Array, factor: Cholesky | Bordered, spent: bool) -> Constraint | None:
        columns = []
        for where, *design in self.regressions():
            units = np.eye(len(x) + 1, where.stop - where.start, -where.start)
            covariance = factor.solve(units[:-1])[where] if units.size else units[:0]
            columns.append(units @ flat_contrasts(x[where], covariance, *design, spent=spent))
        found = np.hstack(columns)
        return Constraint(found, x @ found[:-1]) if found.size else None

    def estimates(self, mode: Mode, inverse: Callable[[Array], Array]) -> Estimates:
        """Take a search's last step, and ``inverse`` of the information with the prior's added."""
        point, last = mode.point, mode.step if mode.converged else mode.point
        covariance = inverse(point.information)
        leverage = 1 - self.prior.precision(mode.log_lambda) * covariance.diagonal()[:-1]
        flags = [
            infinite_coefficients(last.x[own], covariance[own, own], *design)
            for own, *design in self.regressions()
        ]
        if any(map(np.any, flags)) and (anchor := self.anchor_at(point, mode.log_lambda)):
            covariance = anchor.released(inverse(point.information + anchor.information))
        return Estimates(last.x, last.frailty_parameter, covariance, leverage, flags)

    def regressions(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield the regression coefficients' coordinates, their rotation and their covariates."""
        linear = self.likelihood.rows.predictors.linear
        yield self.prior.linear_coordinates, self.prior.linear.rotation, linear

    def step(self, point: Point, precision: Array, damping: float, free: bool) -> Step | None:
        """Return the damped Newton step, or None if it would not lead uphill.

        x is eliminated first. That leaves one dimension, log(v + shift), in which the
        step can be bounded and need not rely on concavity.
        """
        factor = factorise_by(self.prior.groups, point.information[:-1, :-1], precision + damping)
        if factor is None:
            return None
        gradient, cross = point.gradient[:-1] - precision * point.x, point.information[:-1, -1]
        move, tangent = factor.solve(np.array([gradient, -cross]).T).T
        slope = float(point.gradient[-1] - cross @ move)
        decrement, frailty_parameter, change = float(gradient @ move), point.frailty_parameter, 0.0
        if free and frailty_parameter > 0 and slope:
            shift = self.likelihood.rows.null_standard_error
            scale = frailty_parameter + shift
            information = float(point.information[-1, -1] + cross @ tangent)
            curvature = scale**2 * information - scale * slope
            change = scale * slope / max(curvature + damping, abs(scale * slope) / _LONGEST_V_STEP)
            frailty_parameter = min(
                max(frailty_parameter + scale * math.expm1(change), FLOOR),
                self.likelihood.family.ceiling,
            )
            change = math.log((frailty_parameter + shift) / scale)
            move = move + tangent * (scale * change)
            decrement += scale * slope * change
        length = float(move @ move + change**2)
        return Step(point.x + move, frailty_parameter, decrement, length, factor, tangent, slope)

    def log_determinant(self, step: Step, first: int | None = None) -> float:
        """Return that of the posterior precision of the ``first`` coordinates, by default of all.

        The information on a coefficient that runs to infinity says only where the search stopped.
        It is at most ``RUN_OUT`` times the rows, so well above that it is held constant.
        """
        rows, vague = self.likelihood.rows, self.prior.vague
        least = min(1e-5 + 10 * RUN_OUT * rows.total_weight, 1e-3)
        total = 2 * float(np.log(step.factor.pivots[:first]).sum())
        covariance = least * vague.T @ step.factor.solve(vague)
        if covariance.trace() > 1:
            total += float(np.log(np.maximum(np.linalg.eigvalsh(covariance), 1)).sum())
        return total

    def climb(
        self,
        point: Point,
        log_lambda: Array,
        *,
        free: bool = True,
        choose: Chooser | None = None,
        tolerance: float | None = None,
    ) -> Mode:
        """Find the mode from ``point``.

        ``free`` lets v move. ``choose`` revises lambda before each undamped step.
        """
        precision, damping, converged = self.prior.precision(log_lambda), 0.0, False
        final, tolerance, last = tolerance is None, tolerance or self.tolerance, np.inf
        for _ in range(MAX_STEPS):
            step, damping = self._uphill(point, precision, damping, free)
            settled = True
            if choose and not damping:
                chosen = choose(step, log_lambda)
                if change := np.abs(chosen - log_lambda).max():
                    settled, revised = bool(change < 1e-2), self.prior.precision(chosen)
                    found = self._uphill(point, revised, damping, free)
                    # Far from the mode, a lambda too small to keep the quadratic concave can wait.
                    if not found[1] or step.decrement < 1:
                        (step, damping), log_lambda, precision = found, chosen, revised
            running = final and runs_away(step.decrement, last)
            if step.decrement < tolerance and not (damping or running):
                if converged := settled:
                    break
                continue
            trial, last = self.at(step.x, step.frailty_parameter), step.decrement
            gain = trial.penalised(precision) - point.penalised(precision)
            stiffness = step.decrement / max(step.length, 1e-300)
            if gain > (-_SURE_STEP if step.decrement < _SURE_STEP else 0):
                point = trial
                damping = damping / 5 if damping > stiffness / 4 and gain > tolerance else 0.0
            else:
                damping = max(4 * damping, stiffness)
        value = point.penalised(precision) + step.decrement / 2 * converged
        return Mode(point, step, log_lambda, value, converged)

    def _uphill(
        self, point: Point, precision: Array, damping: float, free: bool
    ) -> tuple[Step, float]:
        """Raise the damping until the step leads uphill, and let no coefficient run too far."""
        while (step := self.step(point, precision, damping, free)) is None:
            if damping > 1e200:
                raise FloatingPointError("The likelihood overflows at its starting values.")
            damping = max(4 * damping, 1e-3)
        if self.passes > _RUN_UP and (anchor := self._anchor(point.x, step.factor, spent=True)):
            point = point._replace(information=point.information + anchor.information)
            if held := self.step(point, precision, damping, free):
                step = held._replace(factor=step.factor)
        return step, damping
