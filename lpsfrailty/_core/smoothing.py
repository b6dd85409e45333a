"""The choice of each smoothing parameter lambda, as the mode of its marginal posterior.

A refit at every trial lambda is slow. So the default search updates the lambdas between Newton
steps, on the quadratic approximation to the likelihood (performance iteration).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lpsfrailty._core.hyperpriors import Hyperprior, hyperprior_of
from lpsfrailty._core.newton import Mode, Objective, Point, Step
from lpsfrailty._core.prior import Penalty, Prior
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.bordered import DiagonalBlocks
from lpsfrailty._numerics.cholesky import eigen

_LOWEST, _HIGHEST = -6.0, 30.0  # the range of log lambda
_GRID = np.arange(_LOWEST, _HIGHEST + 0.1, 0.5)
_LARGEST_DECREASE = 3.0  # of log lambda in one update: the quadratic says little of rougher fits
_GRID_UPDATES = 3  # the first updates search the whole grid
_MAX_UPDATES = 100
_MANY_STRATA = 50  # from this many on, each stratum is diagonalised on its own
_NEGLIGIBLE_MOVE = 3e-5
"""A squared move, roughly in standard errors, after which an update would change nothing."""
_LEAST_PRECISION = 2e-3
"""The least prior precision of a baseline's smoothest curve, however few the events."""


def _log_lambda_for_edf(information: Array, target_edf: float) -> float:
    """Solve for the log lambda that leaves ``target_edf`` effective degrees of freedom."""
    log_lambda = math.log(sorted(information.tolist())[-int(target_edf) - 1] + 1e-9)
    for _ in range(30):
        edf = information / (information + math.exp(log_lambda))
        total_edf = float(edf.sum())
        change = (total_edf - target_edf) / max(total_edf - float(edf @ edf), 1e-9)
        log_lambda += min(max(change, -2), 2)
        if abs(change) < 1e-4:
            break
    return min(log_lambda, _HIGHEST)


class Spectrum(NamedTuple):
    """The quadratic log-likelihood of one penalised block, in its Demmler-Reinsch basis.

    The other parameters are integrated out and the penalty is scaled to the identity. The block
    then has independent ``directions``, each with an ``information`` and a ``score`` at 0.
    ``ceiling`` is the largest log lambda to consider. ``reusable`` says whether the directions
    will do at a nearby point.
    """

    ceiling: float
    information: Array
    score: Array
    directions: Array
    reusable: bool
    hyperprior: Hyperprior

    @classmethod
    def of(
        cls,
        penalty: Penalty,
        covariance: Array,
        x: Array,
        log_lambda: float,
        directions: Array | None = None,
    ) -> "Spectrum":
        """Return a block's spectrum, from its posterior covariance less its penalty's precision.

        Any orthonormal ``directions`` give the exact slope and degrees of freedom at this lambda,
        so they change the search's path but not its end. That saves an eigendecomposition: the
        eigenvectors of a nearby point will do, and among many strata those of each stratum alone.
        """
        root_weights, lambda_ = np.sqrt(penalty.weights), math.exp(log_lambda)
        scaled = covariance * (root_weights[:, None] * root_weights)
        if penalty.block.owner is not None and len(set(penalty.block.owner)) >= _MANY_STRATA:
            variances, directions = DiagonalBlocks.of(0, penalty.block.owner).eigen(scaled)
        elif directions is None:
            variances, directions = eigen(scaled)
        else:
            variances = (directions * (scaled @ directions)).sum(axis=0)
        largest = variances.max()
        information = np.maximum(1 / np.maximum(variances, 1e-16 * largest) - lambda_, 0)
        score = (information + lambda_) * (root_weights * x[penalty.penalised] @ directions)
        ceiling = min(penalty.block.ceiling, _HIGHEST)
        if penalty.block.min_edf:
            lowest = max(math.log(_LEAST_PRECISION / penalty.weights.min()), _LOWEST)
            ceiling = max(_log_lambda_for_edf(information, penalty.block.min_edf), lowest)
        # Negative information is set to 0, and only the exact eigenvectors isolate it.
        reusable = largest * lambda_ < 1.01
        return cls(ceiling, information, score, directions, reusable, hyperprior_of(penalty.block))

    def grid(self, lowest: float = -np.inf) -> Array:
        """Return values of log lambda from about ``lowest`` up to the ceiling."""
        return concat(
            _GRID[_GRID.searchsorted(lowest) : _GRID.searchsorted(self.ceiling)], self.ceiling
        )

    def log_likelihood(self, log_lambda: Array) -> Array:
        """Return the log marginal likelihood of lambda, less that of an infinite lambda."""
        lambda_ = np.exp(log_lambda)[:, None]
        terms = self.score**2 / (self.information + lambda_) - np.log1p(self.information / lambda_)
        return np.asarray(terms.sum(axis=1) / 2)

    def log_posterior(self, log_lambda: Array) -> Array:
        """Return the log posterior of log lambda, up to a constant."""
        return self.log_likelihood(log_lambda) + self.hyperprior.log_density(log_lambda)

    def peaks(self) -> tuple[Array, Array]:
        """Return the local maxima of the log posterior on the grid, and their heights."""
        grid = self.grid()
        heights = concat(-np.inf, self.log_posterior(grid), -np.inf)
        is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
        return grid[is_peak], heights[1:-1][is_peak]

    def deflated(self, effect: float) -> "Spectrum":
        """Return the spectrum of the log-likelihood divided by a design effect."""
        return self._replace(information=self.information / effect, score=self.score / effect)

    def best_given_design_effect(self, effect: float) -> float:
        """Return the best log lambda once the information is divided by a design effect."""
        deflated = self.deflated(effect)
        grid = deflated.grid()
        best = deflated.local_maximum(grid[np.argmax(deflated.log_posterior(grid))])
        return min(best + float(np.log(effect)), self.ceiling)

    def local_maximum(self, log_lambda: float) -> float:
        """Return the local maximum uphill from ``log_lambda``."""
        log_lambda = min(float(log_lambda), self.ceiling)
        squared_scores = self.score**2
        low, high = bounds = max(_LOWEST, log_lambda - _LARGEST_DECREASE), self.ceiling
        for _ in range(40):
            lambda_ = math.exp(log_lambda)
            precision = self.information + lambda_
            shrinkage, edf = lambda_ / precision, self.information / precision
            penalties = squared_scores * shrinkage / precision  # lambda times each squared mode
            penalty = float(penalties.sum())
            prior = self.hyperprior.slope(lambda_)
            # The slope is upward - downward: half the edf against half the penalty. Newton's
            # method runs on the log of their ratio, which stays nearly linear at large lambda.
            upward = float(edf.sum()) / 2 + prior.upward + 1e-300
            downward = penalty / 2 + prior.downward
            upward_slope = prior.upward_slope - float(shrinkage @ edf) / 2
            downward_slope = prior.downward_slope + penalty / 2 - float(penalties @ shrinkage)
            log_ratio = math.log(upward) - math.log(downward)
            low, high = (log_lambda, high) if log_ratio > 0 else (low, log_lambda)
            decline = downward_slope / downward - upward_slope / upward
            change = log_ratio / max(decline, abs(log_ratio) / 2, 1e-9)
            moved = min(max(log_lambda + change, low), high)
            if abs(change) < 1e-3 or high - low < 1e-9:
                return moved
            log_lambda = moved if low < moved < high or moved in bounds else (low + high) / 2
        return log_lambda


class LambdaUpdater:
    """Updates the free lambdas between Newton steps, without a pass over the data.

    The first updates search a grid. Later ones stay with the local maximum, and are accelerated by
    the secant method. They stop once neither the lambdas nor the mode move.
    """

    def __init__(self, prior: Prior, free: Array, grid_updates: int = _GRID_UPDATES) -> None:
        self._prior, self._free, self._grid_updates = prior, np.flatnonzero(free), grid_updates
        self._updates = 0
        self._squared_move = np.inf  # of the last update, roughly in standard errors
        self._previous: tuple[Array, Array] | None = None
        self._step_factor = np.ones(len(free))
        self.spectra: dict[int, Spectrum] = {}

    def __call__(self, step: Step, log_lambda: Array) -> Array:
        self._updates += 1
        if (
            self._updates > _MAX_UPDATES
            or max(self._squared_move, step.decrement) < _NEGLIGIBLE_MOVE
        ):
            return log_lambda
        nearby = self.spectra if self._squared_move < 10 else {}
        chosen, penalties = log_lambda.copy(), self._prior.penalties
        covariances = step.factor.inverse_blocks([penalties[k].penalised for k in self._free])
        for k, covariance in zip(self._free.tolist(), covariances, strict=True):
            directions = nearby[k].directions if nearby and nearby[k].reusable else None
            spectrum = Spectrum.of(penalties[k], covariance, step.x, log_lambda[k], directions)
            self.spectra[k] = spectrum
            if self._updates <= self._grid_updates:
                grid = spectrum.grid(log_lambda[k] - _LARGEST_DECREASE)
                chosen[k] = grid[spectrum.log_posterior(grid).argmax()]
            chosen[k] = spectrum.local_maximum(chosen[k])
        change = chosen - log_lambda
        if self._previous is not None and self._updates > self._grid_updates + 2:
            moved, previous_change = log_lambda - self._previous[0], self._previous[1]
            with np.errstate(all="ignore"):
                secant = moved / (previous_change - change)
            largest_factor = np.where(np.abs(change) < 0.3, 4, 1)
            self._step_factor = np.where(
                secant > 0, np.clip(secant, self._step_factor / 4, largest_factor), 1
            )
        self._previous = log_lambda, change
        self._squared_move = max(step.decrement, 10 * float(change @ change))
        return np.minimum(np.maximum(log_lambda + self._step_factor * change, _LOWEST), _HIGHEST)


def log_evidence(objective: Objective, mode: Mode) -> float:
    """Return the Laplace approximation to the log posterior of the log lambdas."""
    if not mode.converged:
        return -np.inf
    prior_terms = sum(
        len(penalty.weights) * value / 2 + hyperprior_of(penalty.block).log_density(value)
        for penalty, value in zip(objective.prior.penalties, mode.log_lambda, strict=True)
    )
    return mode.value + float(prior_terms) - objective.log_determinant(mode.step) / 2


def adaptive_search(objective: Objective, start: Point, log_lambda: Array, free: Array) -> Mode:
    """Estimate the ``free`` lambdas with the mode, then refit at any rival peak of theirs."""
    if not free.any():
        return objective.climb(start, log_lambda)
    prior, updater = objective.prior, LambdaUpdater(objective.prior, free)
    best = objective.climb(start, log_lambda, choose=updater)
    for k, spectrum in updater.spectra.items():
        peaks, heights = spectrum.peaks()
        current = best.log_lambda[k]
        if not (distant := np.abs(peaks - current) > 1).any():
            continue
        heights -= spectrum.log_posterior(np.array([current]))
        # With many blocks a close call between two peaks is not worth a refit for each.
        margin = 1.0 if len(updater.spectra) < 4 else 0.0
        rivals = distant & (heights > -margin) & (peaks > _LOWEST)
        if rivals.any() and best.converged:
            trial = best.log_lambda.copy()
            trial[k] = peaks[rivals][np.argmax(heights[rivals])]
            rival = objective.climb(best.point, trial, choose=LambdaUpdater(prior, free, 0))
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
            profile_information = (
                point.information[-1, -1] + point.information[:-1, -1] @ mode.step.tangent
            )
            curvature = (
                point.frailty_parameter**2 * profile_information
                - point.frailty_parameter * mode.step.slope
            )
            evidence -= np.log(max(curvature, objective.prior.log_frailty_precision)) / 2
        return -evidence if mode.converged else 1e100

    grid = np.r_[np.arange(6.0, 20), np.arange(5.0, -3, -1)]
    costs = {float(grid_point): cost(float(grid_point)) for grid_point in grid}
    refined = [
        optimize.minimize_scalar(
            cost, bounds=(grid_point - 1, grid_point + 1), options={"xatol": 1e-3}
        )
        for grid_point, value in costs.items()
        if value <= min(costs.get(grid_point - 1, np.inf), costs.get(grid_point + 1, np.inf))
        and value < min(costs.values()) + 1
    ] or [optimize.OptimizeResult(x=6.0, fun=0)]
    return modes[min(refined, key=lambda result: result.fun).x]
