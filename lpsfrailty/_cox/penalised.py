"""The penalised partial likelihood at a given frailty variance.

The unknowns are the whitened coefficients and then the clusters' log frailties. Their
information matrix is never formed: it is diagonal but for a few large eigenvalues, so
conjugate gradients solve with it in a few products, each linear in the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.separation import VAGUE, Constraint, flat_contrasts, runs_away
from lpsfrailty._cox.risk_sets import PartialLikelihood, PartialPoint
from lpsfrailty._data.rows import Rows, moments, whitening
from lpsfrailty._families.gamma import log_rising
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan

MAX_STEPS = 100


class Solution(NamedTuple):
    """A point of the search; ``x`` has no log frailties when v is 0."""

    frailty_parameter: float
    x: Array
    value: float
    partial: PartialPoint
    converged: bool = False


class Penalised:
    """Solves at any variance, starting from the nearest one already solved."""

    def __init__(
        self,
        rows: Rows,
        ties: str,
        tick: Callable[[], object] = lambda: None,
        sampled: bool = False,
    ) -> None:
        self.rows, self.partial, self._tick = rows, PartialLikelihood(rows, ties, sampled), tick
        # Only differences within a stratum count, so each has its own centre.
        linear, stratum = rows.predictors.linear, rows.predictors.stratum
        self._p, sizes = linear.shape[1], np.bincount(stratum, rows.weight)
        sums = [np.bincount(stratum, rows.weight * column) for column in linear.T]
        self.centres = np.reshape(sums, (self._p, len(sizes))).T / sizes[:, None]
        centred = linear - (self.centres if len(sizes) == 1 else self.centres[stratum])
        self.rotation = whitening(moments(centred, rows.weight)[1])
        self._columns = np.asfortranarray(centred @ self.rotation)
        self._solved: dict[float, Solution] = {}

    def solve(self, frailty_parameter: float) -> Solution:
        """Maximise by Newton's method."""
        if frailty_parameter not in self._solved:
            with np.errstate(all="ignore"):
                self._solved[frailty_parameter] = self._newton(
                    self._point(frailty_parameter, self._start(frailty_parameter))
                )
        return self._solved[frailty_parameter]

    def profile(self, frailty_parameter: float) -> ProfilePoint:
        """Return the likelihood with the frailties integrated out, and its slope in v."""
        found, events = self.solve(frailty_parameter), self.rows.cluster_events
        value = found.value + VAGUE * float(found.x[: self._p] @ found.x[: self._p]) / 2
        if frailty_parameter == 0:
            residual = events - self._by_cluster(found.partial.expected)
            return ProfilePoint(value, float(np.sum(residual**2 - events)) / 2)
        rising, rising_v, _ = log_rising(events, frailty_parameter)
        log_frailty, growth = found.x[self._p :], np.log1p(frailty_parameter * events)
        correction = rising - (1 / frailty_parameter + events) * growth + events
        slope = (
            rising_v
            + (np.expm1(log_frailty) - log_frailty + growth - frailty_parameter * events)
            / frailty_parameter**2
        )
        return ProfilePoint(value + float(correction.sum()), float(slope.sum()))

    def covariance(self, found: Solution, anchor: Constraint | None = None) -> Array:
        """Return the whitened coefficients' block of the inverse of the full information."""
        units = np.eye(self._p, len(found.x))
        with np.errstate(all="ignore"):
            solver = self.solver(found, anchor)
            block = np.array([solver(unit, 1e-16)[: self._p] for unit in units])
        block = block.reshape(self._p, self._p)
        return (block + block.T) / 2

    def anchored(self, found: Solution, covariance: Array) -> tuple[Constraint, Array]:
        """Return what holds any runaway coefficients, and the ``covariance`` once they are held."""
        estimate = found.x[: self._p]
        flat = flat_contrasts(estimate, covariance, self.rotation, self.rows.predictors.linear)
        anchor = Constraint(flat, estimate @ flat)
        return anchor, self.covariance(found, anchor) if flat.size else covariance

    def scores(self, found: Solution) -> Array:
        """Return the rows' scores for the whitened coefficients, as (rows, coefficients)."""
        columns = [found.partial.scores(column) for column in self._columns.T]
        return np.reshape(columns, (self._p, len(self.rows))).T

    def _start(self, frailty_parameter: float) -> Array:
        x = np.zeros(self._p + (self.rows.n_clusters if frailty_parameter > 0 else 0))
        if self._solved:
            shift = self.rows.null_standard_error
            near = min(
                self._solved.values(),
                key=lambda s: abs(
                    np.log((s.frailty_parameter + shift) / (frailty_parameter + shift))
                ),
            )
            x[: self._p] = near.x[: self._p]
            if frailty_parameter > 0:
                hazard = self._by_cluster(near.partial.expected)
                hazard *= np.exp(-near.x[self._p :]) if near.frailty_parameter > 0 else 1
                x[self._p :] = np.log1p(frailty_parameter * self.rows.cluster_events) - np.log1p(
                    frailty_parameter * hazard
                )
        return x

    def _point(self, frailty_parameter: float, x: Array) -> Solution:
        self._tick()
        partial = self.partial.at(self._to_rows(x) + self.rows.predictors.offset)
        coefficients, log_frailty = x[: self._p], x[self._p :]
        value = partial.value - VAGUE * float(coefficients @ coefficients) / 2
        if frailty_parameter > 0:
            value -= float(np.sum(np.expm1(log_frailty) - log_frailty)) / frailty_parameter
        usable = (
            np.isfinite(value) and 0 < partial.increments.min() <= partial.increments.max() < 1e150
        )
        return Solution(frailty_parameter, x, value if usable else -np.inf, partial)

    def _newton(self, point: Solution) -> Solution:
        tolerance, decrement = 1e-15 * max(self.rows.n_events, 100), np.inf
        for _ in range(MAX_STEPS):
            gradient = self.from_rows(
                self.partial.observed - point.partial.expected, point.frailty_parameter
            )
            gradient[: self._p] -= VAGUE * point.x[: self._p]
            gradient[self._p :] -= np.expm1(point.x[self._p :]) / point.frailty_parameter
            step = self.solver(point)(gradient, 1e-6)
            last, decrement = decrement, float(gradient @ step)
            if not (decrement > tolerance or runs_away(decrement, last)):
                return point._replace(converged=bool(abs(decrement) <= tolerance))
            step *= min(1, 8 / np.abs(step).max())
            for _ in range(30):
                trial = self._point(point.frailty_parameter, point.x + step)
                if trial.value > point.value - (1e-5 if decrement < 1e-5 else 0):
                    break
                step /= 2
            else:
                break
            point = trial
        return point

    def solver(
        self, point: Solution, anchor: Constraint | None = None
    ) -> Callable[[Array, float], Array]:
        """Return conjugate gradients, run until the squared residual falls by a given factor."""
        p, partial = self._p, point.partial
        penalty = np.r_[np.full(p, VAGUE), np.exp(point.x[p:]) / point.frailty_parameter]
        diagonal = penalty[p:] + (
            self._by_cluster(partial.expected) if point.frailty_parameter > 0 else 0
        )
        held = anchor.information if anchor else np.zeros((p, p))
        coarse = inverse_or_nan((self._columns.T * partial.expected) @ self._columns + held, VAGUE)

        def precondition(residual: Array) -> Array:
            return np.concatenate([coarse @ residual[:p], residual[p:] / diagonal])

        def solve(right: Array, reduction: float) -> Array:
            x, residual, direction = np.zeros_like(right), right, precondition(right)
            size = first = residual @ direction
            for _ in range(200 + 2 * p):
                if not size > reduction * first:
                    break
                image = partial.information_times(self._to_rows(direction))
                image = self.from_rows(image, point.frailty_parameter) + penalty * direction
                image[:p] += held @ direction[:p]
                if not (curvature := direction @ image) > 0:
                    break
                x, residual = x + size / curvature * direction, residual - size / curvature * image
                scaled, before = precondition(residual), size
                size = residual @ scaled
                direction = scaled + size / before * direction
            return x if np.isfinite(first) else np.full_like(x, np.nan)

        return solve

    def _to_rows(self, x: Array) -> Array:
        score = self._columns @ x[: self._p]
        return score + x[self._p :][self.rows.cluster] if len(x) > self._p else score

    def from_rows(self, values: Array, frailty_parameter: float) -> Array:
        coefficients = values @ self._columns
        return (
            np.concatenate([coefficients, self._by_cluster(values)])
            if frailty_parameter > 0
            else coefficients
        )

    def _by_cluster(self, values: Array) -> Array:
        assert self.rows.cluster is not None
        return np.bincount(self.rows.cluster, values, self.rows.n_clusters)
