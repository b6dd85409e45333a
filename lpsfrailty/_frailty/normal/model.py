"""The likelihood with normal effects at further levels integrated out, and its search.

The parameters are the structure's, then the terms' ``spread``, and v last as ever. The gradient
is exact. The Hessian in the structure's parameters is that of the effects' Gaussian, and the
few other columns are differences of the gradient.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._core.likelihood import Evaluated, Expansion, Likelihood
from lpsfrailty._core.newton import Objective, Point, Step
from lpsfrailty._core.prior import Prior, PriorBlock
from lpsfrailty._core.separation import VAGUE
from lpsfrailty._core.start import starting_point
from lpsfrailty._data.random_terms import covariances, is_deviation, places
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Family
from lpsfrailty._frailty.normal.cells import Cells
from lpsfrailty._frailty.normal.laplace import EffectsIntegral, laplace
from lpsfrailty._frailty.normal.propagation import Propagation, propagates
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import factorise

_START_DEVIATION = 0.4
_ANGLE_PRECISION = 1e-4  # holds a correlation whose variance is 0
_APPROACH = (1 / 64, 1 / 16, 1 / 4, 1 / 2)  # if all else fails, the variances grow by these stages
_DIFFERENCE, _LONGEST_STEP = 1e-3, 0.4


def with_spread(prior: Prior, rows: Rows, size: int) -> Prior:
    """Add flat coordinates for the spread, after all the others."""
    ridge = np.where(is_deviation(rows.random_terms), VAGUE, _ANGLE_PRECISION)
    piece = PriorBlock(size + np.arange(len(ridge)), np.eye(len(ridge)), ridge)
    return replace(prior, terms=(*prior.terms, piece))


def before_spread(prior: Prior) -> tuple[int, int]:
    """Count the parameters, and the working coordinates, that come before the spread."""
    (size, width), rest = prior.rotation.shape, len(prior.terms[-1].where) + 1
    return size - rest, width - rest


def multilevel_start(likelihood: Likelihood, prior: Prior, frailty_parameter: float) -> Array:
    """Return the usual starting point, with modest and uncorrelated effects."""
    x = starting_point(likelihood, replace(prior, terms=prior.terms[:-1]), frailty_parameter)
    return np.append(x, _START_DEVIATION * is_deviation(likelihood.rows.random_terms))


def level_direction(structure: HazardStructure) -> Array:
    """Return the change of the parameters that adds 1 to every log hazard."""
    direction = np.zeros(structure.size)
    direction[structure.baseline(COMMON).start : structure.steps(COMMON).start] = 1
    return direction


class Derived(NamedTuple):
    """Derivatives in the structure's parameters; ``of_effects`` is that of the effects' mode."""

    gradients: Array
    hessian: Array
    of_effects: Array
    of_clusters: Array  # of each cluster's summed hazard, with the effects held


class MultilevelLikelihood(Likelihood):
    """A likelihood whose units are cells.

    ``held`` names entries of the spread that a search must leave where they are.
    """

    def __init__(self, rows: Rows, structure: HazardStructure, family: Family) -> None:
        self.cells = Cells(rows)
        predictors = replace(rows.predictors, groups=None, slopes=None)
        pooled = replace(rows, cluster=self.cells.of_row, predictors=predictors)
        super().__init__(pooled, structure, family, False)
        self.rows, self._propagates = rows, propagates(rows, not family.finite_mean)
        self._method = Propagation(self.cells) if self._propagates else partial(laplace, self.cells)
        self._start: Array | None = None
        self.held: dict[int, float] = {}

    def exposures(self, parameters: Array) -> tuple[list[Evaluated], Array]:
        """Take one pass, and return it with the cells' hazards at effects 0."""
        states = list(self.evaluate(parameters[: self.structure.size]))
        return states, np.maximum(np.concatenate([s.at_risk.by_unit for s in states]), 1e-100)

    def integrate(
        self, exposure: Array, own: list[Array], frailty_parameter: float, keep: bool = True
    ) -> EffectsIntegral:
        """Integrate over effects with these covariances, starting from the last that was kept."""
        prior = self.cells.prior(own)
        for start, shares in ((self._start, ()), (None, ()), (None, _APPROACH)):
            try:
                with np.errstate(all="ignore"):
                    for share in shares:
                        start = self._method(
                            exposure,
                            share * prior,
                            self.family.at(frailty_parameter),
                            frailty_parameter,
                            start,
                        ).start
                    found = self._method(
                        exposure, prior, self.family.at(frailty_parameter), frailty_parameter, start
                    )
            except (FloatingPointError, np.linalg.LinAlgError):
                continue
            self._start = found.start if keep else self._start
            return found
        raise FloatingPointError("The random effects cannot be integrated out.")

    def at_parameters(
        self, parameters: Array, frailty_parameter: float
    ) -> tuple[list[Evaluated], Array, EffectsIntegral]:
        """Return a pass, the cells' hazards at effects 0, and the integral."""
        states, exposure = self.exposures(parameters)
        own = covariances(self.rows.random_terms, parameters[self.structure.size :])
        return states, exposure, self.integrate(exposure, own, frailty_parameter)

    def neighbours(self, exposure: Array, point: Array) -> dict[int, tuple[float, EffectsIntegral]]:
        """Integrate a short step along each free entry of ``point``: the spread, and then v."""
        found = {}
        for k in range(len(point) - (point[-1] == 0)):
            if k not in self.held:
                moved, step = point.copy(), _DIFFERENCE * (abs(point[k]) + 0.1)
                moved[k] += step
                own = covariances(self.rows.random_terms, moved)
                found[k] = step, self.integrate(exposure, own, moved[-1], keep=False)
        return found

    def _by_spread(self, found: EffectsIntegral, point: Array) -> Array:
        terms = self.rows.random_terms
        parts = [
            np.tensordot(term.jacobian(point[where]), gradient)
            for term, where, gradient in zip(terms, places(terms), found.by_covariance, strict=True)
        ]
        return np.concatenate([*parts, [found.by_frailty_parameter]])

    def slope(self, parameters: Array, frailty_parameter: float, entry: int) -> float:
        """Return the gradient in an entry of the spread that is held."""
        moved = parameters.copy()
        moved[self.structure.size + entry] = self.held[entry]
        found = self.at_parameters(moved, frailty_parameter)[2]
        return float(self._by_spread(found, moved[self.structure.size :])[entry])

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        size, width = self.structure.size, len(parameters) + 1
        point = np.append(parameters[size:], frailty_parameter)
        point[list(self.held)] = list(self.held.values())
        with np.errstate(all="ignore"):
            try:
                return self._expand(parameters[:size], point, tick)
            except FloatingPointError:
                return Expansion(np.nan, np.zeros(width), np.full((width, width), np.nan))

    def _expand(self, parameters: Array, point: Array, tick: Callable[[], object]) -> Expansion:
        size, (score, constant) = len(parameters), self._event_terms
        states, exposure, found = self.at_parameters(np.append(parameters, point[:-1]), point[-1])
        near, slopes = self.neighbours(exposure, point), self._by_spread(found, point)
        changes, corner = np.zeros((len(point) + 1, len(exposure))), -np.eye(len(point))
        for k, (step, other) in near.items():
            changes[k] = (other.by_log_hazard - found.by_log_hazard) / step
            moved = self._by_spread(other, point + step * np.eye(len(point))[k])
            corner[k, list(near)] = ((moved - slopes) / step)[list(near)]
        if self._propagates:
            own = covariances(self.rows.random_terms, point)
            raised = self.integrate(exposure * np.exp(_DIFFERENCE), own, point[-1], keep=False)
            changes[-1] = (raised.by_log_hazard - found.by_log_hazard) / _DIFFERENCE
        derived = self.derivatives(states, exposure, found, changes)
        gradient, *cross, by_level = derived.gradients
        inner, side = derived.hessian, np.array(cross)
        if self._propagates:
            # With few events an effect, the baseline's level all but mimics the variance. So the
            # Hessian is made exact along the level, by the update of Broyden and others.
            level = level_direction(self.structure)
            rough = inner @ level
            inner += np.outer(by_level, by_level) / (by_level @ level)
            inner -= np.outer(rough, rough) / (rough @ level)
        slopes[list(self.held)] = 0
        tick()
        return Expansion(
            constant + float(score @ parameters) + found.value,
            np.concatenate([score[:size] + gradient, slopes]),
            np.block([[inner, side.T], [side, (corner + corner.T) / 2]]),
        )

    def derivatives(
        self, states: list[Evaluated], exposure: Array, found: EffectsIntegral, changes: Array
    ) -> Derived:
        """Apply the chain rule to the gradient, and to each of its ``changes``, using up a pass."""
        cells, size = self.cells, self.structure.size
        vectors = np.vstack([found.by_log_hazard, changes])
        gradients, hessian = np.zeros((len(vectors), size)), np.zeros((size, size))
        cross, sums = np.zeros((len(found.effects), size)), np.zeros((len(found.coupling), size))
        while states:
            batch, at_risk, *_ = states.pop()
            part = batch.clusters
            logs, weight = at_risk.jacobian.dense() / exposure[part, None], found.weight[part]
            gradients += vectors[:, part] @ logs
            at_risk.add_curvature(vectors[0, part] / exposure[part], hessian)
            hessian -= (logs.T * (vectors[0, part] + weight)) @ logs
            cross += cells.matrix[part].T @ (weight[:, None] * logs)
            if cells.cluster is not None:
                owner, each = cells.cluster[part], np.arange(len(weight) + 1)
                summing = sparse.csc_array((found.hazard[part], owner - owner[0], each))
                sums[owner[0] : owner[-1] + 1] += summing @ logs
        if cells.cluster is not None:
            coupled = found.coupling[:, None] * sums
            hessian += sums.T @ coupled
            cross -= found.merged.T @ coupled
        moves = cells.blocks.apply(found.covariance, cross)
        return Derived(gradients, hessian + cross.T @ moves, -moves, sums)

    def cluster_terms(self, parameters: Array, frailty_parameter: float) -> float:
        return self.at_parameters(parameters, frailty_parameter)[2].value

    def counts(
        self, parameters: Array, frailty_parameter: float
    ) -> tuple[list[Array], list[Array]]:
        states, exposure, found = self.at_parameters(parameters, frailty_parameter)
        expected, mean = [0 * counts for counts in self._observed], -found.by_log_hazard / exposure
        for state in states:
            state.at_risk.add_by_segment(mean[state.batch.clusters], expected)
        return [np.copy(counts) for counts in self._observed], expected


class MultilevelObjective(Objective):
    """Steps in the spread are bounded, and do not rely on concavity."""

    def step(self, point: Point, precision: Array, damping: float, free: bool) -> Step | None:
        cut = before_spread(self.prior)[1]
        information, gradient = point.information.copy(), point.gradient[:-1] - precision * point.x
        factor = factorise(information[:cut, :cut], precision[:cut] + damping)
        if factor is None or not np.isfinite(information).all():
            return None
        own, solved = information[cut:-1, cut:-1], factor.solve(information[:cut, cut:-1])
        profile = own + np.diag(precision[cut:]) - information[cut:-1, :cut] @ solved
        values, vectors = np.linalg.eigh(profile)
        slopes = (gradient[cut:] - gradient[:cut] @ solved) @ vectors
        wanted = np.maximum(np.abs(values), np.abs(slopes) / _LONGEST_STEP + 1e-6)
        own += (vectors * (wanted - values)) @ vectors.T
        return super().step(point._replace(information=information), precision, damping, free)
