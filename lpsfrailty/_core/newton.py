"""The posterior mode, by Newton's method with Levenberg-Marquardt damping.

``x`` stands for the working coordinates. Gradients and information matrices have one more entry,
the last, for the frailty parameter.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.prior import Prior
from lpsfrailty._core.separation import (
    SEPARATION_DECREMENT,
    Constraint,
    flat_contrasts,
    is_diverging,
)
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.bordered import BorderedCholesky, factorise_by_blocks
from lpsfrailty._numerics.cholesky import Cholesky, factorise

MAX_STEPS = 200
LONGEST_COVARIANCE_STEP = 0.4
FLAT_INFORMATION = 1e-2
"""With less information than this, a direction of the covariance parameters counts as flat."""
_LONGEST_FRAILTY_STEP = 1.2
"""On the scale log(frailty parameter + its standard error at 0)."""
_PASSES_BEFORE_SEPARATION = 10
"""The passes before any check for separation: a diverging log hazard ratio gains about 1 each."""
_NEGLIGIBLE_GAIN = 1e-5
"""A gain this small is lost in the rounding of the value, so the step is taken on trust."""


class Point(NamedTuple):
    """The log-likelihood and its derivatives at one point.

    ``value`` includes any prior on the frailty parameter and any constraint, and
    ``log_likelihood`` does not. A fixed coordinate is cut off from the others in ``gradient`` and
    ``information``, so that Newton's steps leave it alone. Its true derivative and its true row
    of the information are in ``of_fixed``.
    """

    x: Array
    frailty_parameter: float
    log_likelihood: float
    value: float
    gradient: Array
    information: Array
    of_fixed: Mapping[int, tuple[float, Array]]

    def penalised(self, precision: Array) -> float:
        """Return the log posterior, up to a constant; minus infinity after overflow."""
        value = self.value - float(precision @ self.x**2) / 2
        return value if math.isfinite(value) and np.isfinite(self.information).all() else -np.inf


class Step(NamedTuple):
    """Where a Newton step ends, and what its factorisation says of the frailty parameter.

    ``decrement`` is twice the expected gain. ``tangent`` is the change of the mode of x with the
    frailty parameter, and ``slope`` the derivative of the profile likelihood in it.
    """

    x: Array
    frailty_parameter: float
    decrement: float
    squared_length: float
    factor: Cholesky | BorderedCholesky
    tangent: Array
    slope: float


class Mode(NamedTuple):
    """The last point evaluated, the short step from it to the mode, and the value there."""

    point: Point
    step: Step
    log_lambda: Array
    value: float
    converged: bool


LambdaChooser = Callable[[Step, Array], Array]


@dataclass
class Objective:
    """The log posterior. It counts its passes over the data.

    ``fixed`` holds some of the frailty model's scalars at given values, by name. ``constraint``
    holds any coefficients that run to infinity where a search has left them.
    """

    likelihood: Likelihood
    prior: Prior
    fixed: Mapping[str, float] = field(default_factory=dict)
    passes: int = 0
    constraint: Constraint | None = None

    @property
    def tolerance(self) -> float:
        """The decrement at which the next step moves the log hazard by about 1e-6."""
        return 1e-12 * max(self.likelihood.rows.n_events, 100)

    @property
    def n_hazard_coordinates(self) -> int:
        """The number of coordinates that come before the frailty model's."""
        return self.prior.hazards[-1].whole.stop

    @property
    def n_concave(self) -> int:
        """The number of coordinates that come before any covariance parameters."""
        return self.prior.n_coordinates - self.likelihood.frailty.n_covariance_parameters

    def fixing(self, values: Mapping[str, float]) -> "Objective":
        """Return the objective with more scalars held."""
        return replace(self, fixed={**self.fixed, **values})

    def parameters(self, at: Point | Step) -> Array:
        """Return the whole parameter vector at a point, or at the end of a step."""
        return self.prior.parameters(at.x, at.frailty_parameter)

    def off_stationary_points(self, x: Array) -> Array:
        """Return working coordinates from which a search can move every parameter."""
        first = self.n_hazard_coordinates
        return concat(x[:first], self.likelihood.frailty.off_stationary_points(x[first:]))

    def at(self, x: Array, frailty_parameter: float) -> Point:
        """Take one pass over the data."""
        self.passes += 1
        prior = self.prior
        fixed = [prior.coordinates(name).start for name in self.fixed]
        if fixed:
            x = x.copy()
            x[fixed] = list(self.fixed.values())
        found = self.likelihood.expand(prior.parameters(x, frailty_parameter))
        with np.errstate(all="ignore"):
            gradient = prior.rotation.T @ found.gradient
            information = prior.information(found.hessian)
        value = found.value
        if frailty_parameter > 0 and (precision := prior.log_frailty_precision):
            log_frailty = np.log(frailty_parameter)
            value -= precision * log_frailty**2 / 2
            gradient[-1] -= precision * log_frailty / frailty_parameter
            information[-1, -1] += precision * (1 - log_frailty) / frailty_parameter**2
        if constraint := self.constraint:
            departure = concat(x, frailty_parameter) @ constraint.columns - constraint.values
            value -= float(departure @ departure) / 2
            gradient -= constraint.columns @ departure
            information += constraint.information
        of_fixed = {k: (float(gradient[k]), information[k].copy()) for k in fixed}
        for k in fixed:
            gradient[k] = prior.ridge[k] * x[k]  # which the prior's own gradient cancels
            information[k] = information[:, k] = 0
            information[k, k] = 1
        return Point(x, frailty_parameter, found.value, value, gradient, information, of_fixed)

    def regressions(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each hazard's coefficients: their coordinates, rotation and covariates."""
        for hazard, where in zip(self.likelihood.hazards, self.prior.hazards, strict=True):
            yield where.coefficients, where.rotation, hazard.rows.predictors.linear

    def constraint_at(self, point: Point, log_lambda: Array) -> Constraint | None:
        """Return the constraint that holds any coefficients which have run to infinity here."""
        precision = self.prior.precision(log_lambda)
        factor = factorise_by_blocks(self.prior.groups, point.information[:-1, :-1], precision)
        return self._constraint(point.x, factor, only_exhausted=False) if factor else None

    def _constraint(
        self, x: Array, factor: Cholesky | BorderedCholesky, only_exhausted: bool
    ) -> Constraint | None:
        columns = []
        for where, rotation, covariates in self.regressions():
            units = np.eye(len(x) + 1, where.stop - where.start, -where.start)
            covariance = factor.solve(units[:-1])[where] if units.size else units[:0]
            flat = flat_contrasts(
                x[where], covariance, rotation, covariates, only_exhausted=only_exhausted
            )
            columns.append(units @ flat)
        found = np.hstack(columns)
        return Constraint(found, x @ found[:-1]) if found.size else None

    def step(self, point: Point, precision: Array, damping: float, free: bool) -> Step | None:
        """Return the damped Newton step, or None if it would not lead uphill.

        x is eliminated first. That leaves the frailty parameter, which moves only if ``free``.
        Its step is taken on a shifted log scale, is bounded, and does not rely on concavity.
        """
        frailty = self.likelihood.frailty
        gradient, information = point.gradient[:-1] - precision * point.x, point.information
        if frailty.n_covariance_parameters:
            bounded = _bounding_steps(information, gradient, precision, damping, self.n_concave)
            if bounded is None:
                return None
            information = bounded
        factor = factorise_by_blocks(self.prior.groups, information[:-1, :-1], precision + damping)
        if factor is None:
            return None
        cross = information[:-1, -1]
        move, tangent = factor.solve(np.array([gradient, -cross]).T).T
        slope = float(point.gradient[-1] - cross @ move)
        decrement = float(gradient @ move)
        value, change = point.frailty_parameter, 0.0
        if free and value > 0 and slope:
            shift = frailty.null_standard_error
            scale = value + shift
            curvature = scale**2 * float(information[-1, -1] + cross @ tangent) - scale * slope
            least_curvature = abs(scale * slope) / _LONGEST_FRAILTY_STEP
            change = scale * slope / max(curvature + damping, least_curvature)
            value = min(
                max(value + scale * math.expm1(change), MIN_FRAILTY_PARAMETER),
                frailty.family.max_parameter,
            )
            change = math.log((value + shift) / scale)
            move = move + tangent * (scale * change)
            decrement += scale * slope * change
        squared_length = float(move @ move + change**2)
        return Step(point.x + move, value, decrement, squared_length, factor, tangent, slope)

    def log_determinant(self, step: Step, first: int | None = None) -> float:
        """Return the log determinant of the posterior precision of x, or of its ``first`` entries.

        The information on a coefficient that runs to infinity says only where the search stopped.
        It is at most ``SEPARATION_DECREMENT`` times the rows, so up to well above that it is held
        constant.
        """
        flat = self.prior.flat_directions
        least = min(1e-5 + 10 * SEPARATION_DECREMENT * self.likelihood.rows.total_weight, 1e-3)
        total = 2 * float(np.log(step.factor.pivots[:first]).sum())
        covariance = least * flat.T @ step.factor.solve(flat)
        if covariance.trace() > 1:
            total += float(np.log(np.maximum(np.linalg.eigvalsh(covariance), 1)).sum())
        return total

    def climb(
        self,
        point: Point,
        log_lambda: Array,
        *,
        free: bool = True,
        choose: LambdaChooser | None = None,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> Mode:
        """Find the mode from ``point``.

        ``free`` lets the frailty parameter move. ``choose`` revises the lambdas before each
        undamped step. Without a ``tolerance`` the search goes to full precision, and follows any
        coefficient that runs to infinity until its divergence is clear.
        """
        precision = self.prior.precision(log_lambda)
        to_full_precision = tolerance is None
        tolerance = tolerance or self.tolerance
        damping, last_decrement, converged = 0.0, np.inf, False
        for _ in range(max_steps or MAX_STEPS):
            step, damping = self._uphill(point, precision, damping, free)
            lambdas_settled = True
            if choose and not damping:
                chosen = choose(step, log_lambda)
                if change := np.abs(chosen - log_lambda).max():
                    lambdas_settled = bool(change < 1e-2)
                    revised = self.prior.precision(chosen)
                    other_step, other_damping = self._uphill(point, revised, damping, free)
                    # Far from the mode, a lambda too small to keep the quadratic concave can wait.
                    if not other_damping or step.decrement < 1:
                        step, damping = other_step, other_damping
                        log_lambda, precision = chosen, revised
            diverging = to_full_precision and is_diverging(step.decrement, last_decrement)
            arrived = step.decrement < tolerance or self._has_stalled(point, step, last_decrement)
            if arrived and not (damping or diverging):
                if converged := lambdas_settled:
                    break
                continue
            trial = self.at(step.x, step.frailty_parameter)
            last_decrement = step.decrement
            gain = trial.penalised(precision) - point.penalised(precision)
            curvature = step.decrement / max(step.squared_length, 1e-300)
            negligible = max(_NEGLIGIBLE_GAIN, self.likelihood.frailty.quadrature_noise)
            if gain > (-negligible if step.decrement < negligible else 0):
                point = trial
                damping = damping / 5 if damping > curvature / 4 and gain > tolerance else 0.0
            else:
                damping = max(4 * damping, curvature)
        value = point.penalised(precision) + step.decrement / 2 * converged
        return Mode(point, step, log_lambda, value, converged)

    def _has_stalled(self, point: Point, step: Step, last_decrement: float) -> bool:
        """Whether only rounding error steers the search, along a covariance's flat direction."""
        if not last_decrement / 2 < step.decrement < _NEGLIGIBLE_GAIN / 10:
            return False
        move = (step.x - point.x)[self.n_concave :]
        return bool(step.decrement < 10 * FLAT_INFORMATION * (move @ move))

    def _uphill(
        self, point: Point, precision: Array, damping: float, free: bool
    ) -> tuple[Step, float]:
        """Raise the damping until the step leads uphill, and let no coefficient run too far."""
        while (step := self.step(point, precision, damping, free)) is None:
            if damping > 1e200:
                raise FloatingPointError("The likelihood overflows at its starting values.")
            damping = max(4 * damping, 1e-3)
        if self.passes > _PASSES_BEFORE_SEPARATION and (
            constraint := self._constraint(point.x, step.factor, only_exhausted=True)
        ):
            point = point._replace(information=point.information + constraint.information)
            if constrained := self.step(point, precision, damping, free):
                step = constrained._replace(factor=step.factor)
        return step, damping


def _bounding_steps(
    information: Array, gradient: Array, precision: Array, damping: float, first: int
) -> Array | None:
    """Return an information under which the coordinates from ``first`` on take bounded steps.

    With the earlier coordinates profiled out, each eigenvalue is replaced by its size, and is
    raised if the step along it would be too long. None means that no such step leads uphill.
    """
    factor = factorise(information[:first, :first], precision[:first] + damping)
    if factor is None or not np.isfinite(information).all():
        return None
    last = slice(first, -1)
    regression = factor.solve(information[:first, last])
    profiled = information[last, last] + np.diag(precision[first:])
    profiled -= information[last, :first] @ regression
    values, vectors = np.linalg.eigh(profiled)
    slopes = (gradient[first:] - gradient[:first] @ regression) @ vectors
    wanted = np.maximum(np.abs(values), np.abs(slopes) / LONGEST_COVARIANCE_STEP + 1e-6)
    bounded = information.copy()
    bounded[last, last] += (vectors * (wanted - values)) @ vectors.T
    return bounded
