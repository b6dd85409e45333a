"""The choice of each lambda, as the mode of its approximate posterior."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lpsfrailty._core.newton import Mode, Objective, Point, Step
from lpsfrailty._core.prior import Penalty, Prior
from lpsfrailty._numerics import Array, joined
from lpsfrailty._numerics.bordered import DiagonalBlocks
from lpsfrailty._numerics.cholesky import eigen

_NU, _A, _B = 3.0, 1e-4, 1e-4
"""The robust hyperprior of Jullion and Lambert, with the paper's constants."""
_LOWEST, _HIGHEST = -6.0, 30.0
_GRID = np.arange(_LOWEST, _HIGHEST + 0.1, 0.5)
_FURTHEST_FALL = 3.0  # the quadratic says little about much rougher fits
_GLOBAL_STEPS, _LAST_STEP = 3, 100
_MANY_STRATA = 50
_STILL = 3e-5
"""A squared move, roughly in standard errors, after which a revision would change nothing."""
_LEAST_PRECISION = 2e-3
"""That of a baseline's gentlest curve, where the data cannot fill its least degrees of freedom."""


def log_hyperprior(log_lambda: Array) -> Array:
    """Return the log prior of log lambda, with kappa integrated out."""
    return _NU / 2 * log_lambda - (_NU / 2 + _A) * np.log(_NU / 2 * np.exp(log_lambda) + _B)


def _allowing(information: Array, degrees: float) -> float:
    """Return the log lambda that leaves these effective degrees of freedom."""
    log_lambda = math.log(sorted(information.tolist())[-int(degrees) - 1] + 1e-9)
    for _ in range(30):
        shares = information / (information + math.exp(log_lambda))
        total = float(shares.sum())
        change = (total - degrees) / max(total - float(shares @ shares), 1e-9)
        log_lambda += min(max(change, -2), 2)
        if abs(change) < 1e-4:
            break
    return min(log_lambda, _HIGHEST)


class Spectrum(NamedTuple):
    """What the data say about a block, on the quadratic approximation to the likelihood.

    With all else integrated out and the penalty scaled to the identity, the block falls
    into independent directions, each with an ``information`` and a ``score`` at 0.
    ``ceiling`` is the largest log lambda to consider.
    """

    ceiling: float
    information: Array
    score: Array
    directions: Array | None

    @classmethod
    def of(
        cls,
        penalty: Penalty,
        covariance: Array,
        x: Array,
        log_lambda: float,
        directions: Array | None = None,
    ) -> "Spectrum":
        """Take the block's own penalty back out of its posterior.

        Any orthonormal ``directions`` give the exact slope and degrees of freedom at this lambda,
        so they change the search's path but not its end. Those of a point nearby will do, and
        among many strata those of each stratum alone.
        """
        root, value = np.sqrt(penalty.weights), math.exp(log_lambda)
        scaled = covariance * (root[:, None] * root)
        if penalty.block.owner is not None and len(set(penalty.block.owner)) >= _MANY_STRATA:
            variances, directions = DiagonalBlocks.of(0, penalty.block.owner).eigen(scaled)
        elif directions is None:
            variances, directions = eigen(scaled)
        else:
            variances = (directions * (scaled @ directions)).sum(axis=0)
        largest = variances.max()
        information = np.maximum(1 / np.maximum(variances, 1e-16 * largest) - value, 0)
        score = (information + value) * (root * x[penalty.penalised] @ directions)
        ceiling = min(penalty.block.ceiling, _HIGHEST)
        if penalty.block.degrees:
            lowest = max(math.log(_LEAST_PRECISION / penalty.weights.min()), _LOWEST)
            ceiling = max(_allowing(information, penalty.block.degrees), lowest)
        # Negative information counts as none, and only its own directions can tell it apart.
        return cls(ceiling, information, score, directions if largest * value < 1.01 else None)

    def grid(self, lowest: float = -np.inf) -> Array:
        """Return values of log lambda from about ``lowest`` up to the ceiling."""
        return joined(
            _GRID[_GRID.searchsorted(lowest) : _GRID.searchsorted(self.ceiling)], self.ceiling
        )

    def log_posterior(self, log_lambda: Array) -> Array:
        """Return the log posterior of log lambda, up to a constant."""
        value = np.exp(log_lambda)[:, None]
        terms = self.score**2 / (self.information + value) - np.log1p(self.information / value)
        return terms.sum(axis=1) / 2 + log_hyperprior(log_lambda)

    def peaks(self) -> tuple[Array, Array]:
        """Return the local maxima on the grid, and their heights."""
        grid = self.grid()
        heights = joined(-np.inf, self.log_posterior(grid), -np.inf)
        found = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
        return grid[found], heights[1:-1][found]

    def discounted(self, effect: float) -> float:
        """Return the best log lambda, if the data hold ``effect`` times less than they seem to."""
        less = self._replace(information=self.information / effect, score=self.score / effect)
        best = less.ascend(less.grid()[np.argmax(less.log_posterior(less.grid()))])
        return min(best + float(np.log(effect)), self.ceiling)

    def ascend(self, log_lambda: float) -> float:
        """Return the local maximum uphill from ``log_lambda``."""
        log_lambda, squares = min(float(log_lambda), self.ceiling), self.score**2
        low, high = ends = max(_LOWEST, log_lambda - _FURTHEST_FALL), self.ceiling
        for _ in range(40):
            value = math.exp(log_lambda)
            shrunk = value / (total := self.information + value)
            kept, energy = self.information / total, squares * shrunk / total
            weight, spent = _NU / 2 * value / (_NU / 2 * value + _B), float(energy.sum())
            # The slope is rise - fall. Newton's method runs on the log of their ratio,
            # which stays nearly linear on the plateau.
            rise = float(kept.sum()) / 2 + _NU / 2 * (1 - weight) + 1e-300
            fall = spent / 2 + _A * weight
            rise_slope = -(float(shrunk @ kept) + _NU * weight * (1 - weight)) / 2
            fall_slope = spent / 2 - float(energy @ shrunk) + _A * weight * (1 - weight)
            excess = math.log(rise) - math.log(fall)
            low, high = (log_lambda, high) if excess > 0 else (low, log_lambda)
            change = excess / max(fall_slope / fall - rise_slope / rise, abs(excess) / 2, 1e-9)
            moved = min(max(log_lambda + change, low), high)
            if abs(change) < 1e-3 or high - low < 1e-9:
                return moved
            log_lambda = moved if low < moved < high or moved in ends else (low + high) / 2
        return log_lambda


class Smoother:
    """Revises the lambdas between passes, without touching the data.

    The first revisions look at the whole range. Later ones stay with the mode at hand,
    and extrapolate along a secant to where a revision would change nothing. They cease once
    neither the lambdas nor the mode move.
    """

    def __init__(self, prior: Prior, free: Array, global_steps: int = _GLOBAL_STEPS) -> None:
        self._prior, self._free, self._global_steps = prior, np.flatnonzero(free), global_steps
        self._steps = 0
        self._moved = np.inf  # by the last revision: squared, and roughly in standard errors
        self._last: tuple[Array, Array] | None = None
        self._pace = np.ones(len(free))
        self.spectra: dict[int, Spectrum] = {}

    def __call__(self, step: Step, log_lambda: Array) -> Array:
        self._steps += 1
        if self._steps > _LAST_STEP or max(self._moved, step.decrement) < _STILL:
            return log_lambda
        near = self.spectra if self._moved < 10 else {}
        chosen, penalties = log_lambda.copy(), self._prior.penalties
        covariances = step.factor.inverse_blocks([penalties[k].penalised for k in self._free])
        for k, covariance in zip(self._free.tolist(), covariances, strict=True):
            known = near[k].directions if near else None
            spectrum = Spectrum.of(penalties[k], covariance, step.x, log_lambda[k], known)
            self.spectra[k] = spectrum
            if self._steps <= self._global_steps:
                reach = spectrum.grid(log_lambda[k] - _FURTHEST_FALL)
                chosen[k] = reach[spectrum.log_posterior(reach).argmax()]
            chosen[k] = spectrum.ascend(chosen[k])
        change = chosen - log_lambda
        if self._last is not None and self._steps > self._global_steps + 2:
            moved, before = log_lambda - self._last[0], self._last[1]
            with np.errstate(all="ignore"):
                secant = moved / (before - change)
            longest = np.where(np.abs(change) < 0.3, 4, 1)
            self._pace = np.where(secant > 0, np.clip(secant, self._pace / 4, longest), 1)
        self._last = log_lambda, change
        self._moved = max(step.decrement, 10 * float(change @ change))
        return np.minimum(np.maximum(log_lambda + self._pace * change, _LOWEST), _HIGHEST)


def log_evidence(objective: Objective, mode: Mode) -> float:
    """Return the Laplace approximation to the log posterior of the log lambdas."""
    if not mode.converged:
        return -np.inf
    ranks = np.array([len(penalty.weights) for penalty in objective.prior.penalties])
    own = ranks * mode.log_lambda / 2 + log_hyperprior(mode.log_lambda)
    return mode.value + float(own.sum()) - objective.log_determinant(mode.step) / 2


def adaptive_search(objective: Objective, start: Point, log_lambda: Array, free: Array) -> Mode:
    """Estimate the ``free`` lambdas along with the mode, then try any rival peak in full."""
    if not free.any():
        return objective.climb(start, log_lambda)
    prior, smoother = objective.prior, Smoother(objective.prior, free)
    best = objective.climb(start, log_lambda, choose=smoother)
    for k, spectrum in smoother.spectra.items():
        places, heights = spectrum.peaks()
        current = best.log_lambda[k]
        if not (far := np.abs(places - current) > 1).any():
            continue
        heights -= spectrum.log_posterior(np.array([current]))
        # With many blocks a close call between two peaks is not worth a refit for each.
        margin = 1.0 if len(smoother.spectra) < 4 else 0.0
        rivals = far & (heights > -margin) & (places > _LOWEST)
        if rivals.any() and best.converged:
            trial = best.log_lambda.copy()
            trial[k] = places[rivals][np.argmax(heights[rivals])]
            rival = objective.climb(best.point, trial, choose=Smoother(prior, free, 0))
            if log_evidence(objective, rival) > log_evidence(objective, best) + 1e-3:
                best = rival
    return best


def paper_search(objective: Objective, start: Point, first: Array, free: Array) -> Mode:
    """Maximise the paper's posterior of log lambda, finding the mode anew at each value."""
    if not free.any():
        return objective.climb(start, first)
    modes: dict[float, Mode] = {}

    def cost(log_lambda: float) -> float:
        nearest = min(modes, key=lambda other: abs(other - log_lambda), default=None)
        origin = start if nearest is None else modes[nearest].point
        mode = modes[log_lambda] = objective.climb(origin, np.array([log_lambda]))
        point, evidence = mode.point, log_evidence(objective, mode)
        if point.frailty_parameter > 0:  # the paper's determinant includes log gamma
            by_frailty_parameter = (
                point.information[-1, -1] + point.information[:-1, -1] @ mode.step.tangent
            )
            curvature = (
                point.frailty_parameter**2 * by_frailty_parameter
                - point.frailty_parameter * mode.step.slope
            )
            evidence -= np.log(max(curvature, objective.prior.log_frailty_precision)) / 2
        return -evidence if mode.converged else 1e100

    grid = np.r_[np.arange(6.0, 20), np.arange(5.0, -3, -1)]
    costs = {float(place): cost(float(place)) for place in grid}
    refined = [
        optimize.minimize_scalar(cost, bounds=(place - 1, place + 1), options={"xatol": 1e-3})
        for place, value in costs.items()
        if value <= min(costs.get(place - 1, np.inf), costs.get(place + 1, np.inf))
        and value < min(costs.values()) + 1
    ] or [optimize.OptimizeResult(x=6.0, fun=0)]
    return modes[min(refined, key=lambda found: found.fun).x]
