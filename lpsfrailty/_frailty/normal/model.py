"""Normal random effects on the log hazard, beside any shared frailty.

The rows are pooled into cells that share all their effects. The effects link the cells, so they
are integrated out over the whole data at once: by Laplace's method, or by expectation
propagation where an effect meets few events. The gradient is exact. The Hessian in the hazard's
parameters is that of the effects' normal approximation. Its other columns are finite differences
of the gradient, each of which costs an integral, so most searches steer by ``working_hessian``.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._core.frailty_model import (
    BatchTerms,
    ClusterTerms,
    Expansion,
    FrailtyModel,
    Restart,
    ScalarParameter,
)
from lpsfrailty._data.random_terms import (
    covariances,
    is_standard_deviation,
    parameter_slices,
    round_to_boundary,
)
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Family
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._frailty.normal.laplace import EffectsIntegral, laplace
from lpsfrailty._frailty.normal.propagation import ExpectationPropagation, uses_propagation
from lpsfrailty._frailty.normal.working_hessian import working_hessian
from lpsfrailty._hazard.batches import BatchHazards
from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array

_START_DEVIATION = 0.4
_ANGLE_PRECISION = 1e-4
"""The prior precision of a correlation's angle, which holds it where a variance is 0."""
_STAGES = (1 / 64, 1 / 16, 1 / 4, 1 / 2)
"""If no other start serves, the integral is approached with these shares of the variances."""
_DIFFERENCE = 1e-3
"""The relative step of the finite differences."""
_FEW_PARAMETERS = 3
"""With no more covariance parameters, Laplace's method gains little from the working Hessian."""
_ASIDE = 0.05
"""A standard deviation of 0 is a stationary point, so a refit starts this far from it."""
_LEAST_SCORE = 5e-3
"""A variance's score, in its standard deviations, below which there is nothing to gain."""


def level_direction(structure: HazardStructure) -> Array:
    """Return the change of a hazard's parameters that adds 1 to every log hazard."""
    direction = np.zeros(structure.size)
    direction[structure.baseline(COMMON)][: structure.curve(COMMON).n_splines] = 1
    return direction


class HazardDerivatives(NamedTuple):
    """Derivatives in the hazard's parameters.

    ``gradients`` has the log integral's, and then a row for each change that was asked about.
    ``of_effects`` is the derivative of the effects' mode, and ``of_clusters`` that of each
    cluster's summed hazard with the effects held.
    """

    gradients: Array
    hessian: Array
    of_effects: Array
    of_clusters: Array


class NormalEffects(FrailtyModel):
    """The multilevel model of one hazard.

    Its scalars are the covariance parameters of each random term in turn, under the given
    ``names``: a standard deviation for each effect, and then an angle for each correlation.
    ``propagates`` asks for expectation propagation even where Laplace's method would serve.
    """

    independent_clusters = False
    profile_tolerance = 1e-3

    def __init__(
        self, family: Family, rows: Rows, names: Sequence[str], propagates: bool = False
    ) -> None:
        super().__init__(family, rows)
        self.terms, self.cells = rows.random_terms, EffectCells(rows)
        self.groups = self.cells.of_row
        self._is_deviation = is_standard_deviation(self.terms)
        self.scalars = [
            ScalarParameter(name, VAGUE, _START_DEVIATION)
            if deviation
            else ScalarParameter(name, _ANGLE_PRECISION, 0.0)
            for name, deviation in zip(names, self._is_deviation, strict=True)
        ]
        self.n_covariance_parameters = len(self.scalars)
        self._propagates = propagates or uses_propagation(rows, not family.finite_mean)
        self._method = (
            ExpectationPropagation(self.cells) if self._propagates else partial(laplace, self.cells)
        )
        self._last: tuple[Array, EffectsIntegral] | None = None
        # A shared frailty among few events mimics the variances too closely for a rough Hessian,
        # and for a single variance the steps that it adds cost more than the differences.
        self._uses_working_hessian = (
            rows.cluster is None and len(self.scalars) > 1
            if self._propagates
            else len(self.scalars) > _FEW_PARAMETERS
        )

    def with_accurate_hessian(self) -> FrailtyModel:
        if not self._uses_working_hessian:
            return self
        accurate = copy(self)
        accurate._uses_working_hessian = False
        return accurate

    def off_stationary_points(self, scalars: Array) -> Array:
        moved = scalars.copy()
        # A standard deviation keeps its sign, which is part of that of its correlations.
        small = self._is_deviation & (np.abs(scalars) < _ASIDE)
        moved[small] = np.where(scalars[small] < 0, -_ASIDE, _ASIDE)
        moved[~self._is_deviation & (np.abs(np.cos(scalars)) < _ASIDE)] -= 2 * _ASIDE
        return moved

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        """Yield a start for each term to which some more variance would add likelihood.

        At a maximum over the positive semi-definite matrices, the gradient in the matrix has no
        positive eigenvalue. The gradient in the angles can vanish without that.
        """
        values = parameters[hazards.size :]
        try:
            gradients = self.evaluate(hazards, parameters)[2].by_covariance
        except FloatingPointError:
            return
        for term, where, gradient in zip(
            self.terms, parameter_slices(self.terms), gradients, strict=True
        ):
            units = np.outer(term.scale, term.scale)
            covariance = term.covariance(values[where]) * units
            gradient = (gradient + gradient.T) / (2 * units)
            if not term.correlated:
                gradient = np.diag(gradient.diagonal())
            slopes, directions = np.linalg.eigh(gradient)
            direction = directions[:, -1]
            # Roughly the standard error of the variance in that direction, with equal groups.
            noise = term.size / self.cells.events.sum()
            error = (noise + direction @ covariance @ direction) * np.sqrt(2 / term.size)
            if slopes[-1] * error > _LEAST_SCORE:
                added = np.outer(direction, direction) + np.eye(term.width) / 100
                step = error * min(slopes[-1] * error, 1)
                moved = values.copy()
                moved[where] = term.parameters_of((covariance + step * added) / units)
                yield Restart(moved)

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        return round_to_boundary(self.terms, scalars)

    @staticmethod
    def cell_hazards(hazards: HazardSet, parameters: Array) -> tuple[list[BatchHazards], Array]:
        """Take one pass, and return it with each cell's cumulative hazard at effects of 0."""
        states = [state for (state,) in hazards.evaluate(parameters)]
        by_cell = np.concatenate([state.at_risk.by_cluster for state in states])
        return states, np.maximum(by_cell, 1e-100)

    def integral(
        self, exposure: Array, by_term: list[Array], frailty_parameter: float, keep: bool = True
    ) -> EffectsIntegral:
        """Integrate over effects with a covariance matrix for each term.

        The search for their mode starts from the last one that was kept, if it is not that one.
        """
        covariance = self.cells.prior_covariance(by_term)
        family = self.family.at(frailty_parameter)
        asked, last_start = np.concatenate([exposure, covariance, [frailty_parameter]]), None
        if last := self._last:
            if np.array_equal(asked, last[0]):
                return last[1]
            last_start = last[1].start
        for start, shares in ((last_start, ()), (None, ()), (None, _STAGES)):
            try:
                with np.errstate(all="ignore"):
                    for share in (*shares, 1):
                        scaled = covariance if share == 1 else share * covariance
                        found = self._method(exposure, scaled, family, frailty_parameter, start)
                        start = found.start
            except (FloatingPointError, np.linalg.LinAlgError):
                continue
            if keep:
                self._last = asked, found
            return found
        raise FloatingPointError("The random effects cannot be integrated out.")

    def _integral_at(self, exposure: Array, values: Array, keep: bool = True) -> EffectsIntegral:
        """Integrate at values of the scalars and the frailty parameter."""
        return self.integral(exposure, covariances(self.terms, values), float(values[-1]), keep)

    def evaluate(
        self, hazards: HazardSet, parameters: Array
    ) -> tuple[list[BatchHazards], Array, EffectsIntegral]:
        """Return a pass over the data, the cells' hazards at effects of 0, and the integral."""
        states, exposure = self.cell_hazards(hazards, parameters)
        return states, exposure, self._integral_at(exposure, parameters[hazards.size :])

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        """Yield each cell's gradient, with an equal share of the whole log integral."""
        states, exposure, found = self.evaluate(hazards, parameters)
        by_scalars = self._frailty_gradient_of_cells(found, parameters[hazards.size :])
        gradient = [found.by_log_hazard / exposure, *by_scalars]
        value = np.full(len(exposure), found.value / len(exposure))
        for state in states:
            cells = state.batch.clusters
            terms = ClusterTerms(value[cells], [slope[cells] for slope in gradient], [])
            yield BatchTerms((state,), terms)

    def _frailty_gradient_of_cells(self, found: EffectsIntegral, values: Array) -> list[Array]:
        """Share out the gradient in the scalars and the frailty parameter among the cells.

        Only the sum over a set of linked cells has a meaning: it is that set's score.
        """
        cells, n_cells = self.cells, len(self.cells.events)
        gradient = []
        for k, where in enumerate(parameter_slices(self.terms)):
            jacobian = self.terms[k].jacobian(values[where])
            of_pairs = np.einsum("sjk,pjk->sp", jacobian, found.by_covariance_of_pairs[k])
            gradient += [np.bincount(cells.cell_of_pairs[k], row, n_cells) for row in of_pairs]
        if cells.cluster is None:
            return [*gradient, np.zeros(n_cells)]
        shares = found.by_frailty_parameter_of_clusters / np.bincount(cells.cluster)
        return [*gradient, shares[cells.cluster]]

    def nearby_integrals(
        self, exposure: Array, values: Array, first: int = 0
    ) -> Iterator[tuple[int, float, EffectsIntegral]]:
        """Integrate a short step along each scalar, and along a frailty parameter above 0.

        Yield the position of each from ``first`` on, with its step and the integral.
        """
        typical_size = np.append(np.where(self._is_deviation, 0.1, 1.0), 0.1)
        for k in range(first, len(values) - (values[-1] == 0)):
            moved, step = values.copy(), _DIFFERENCE * (abs(values[k]) + typical_size[k])
            moved[k] += step
            yield k, step, self._integral_at(exposure, moved, keep=False)

    def _frailty_gradient(self, found: EffectsIntegral, values: Array) -> Array:
        """Return the log integral's gradient in the scalars and the frailty parameter."""
        terms = zip(self.terms, parameter_slices(self.terms), found.by_covariance, strict=True)
        parts = [np.tensordot(term.jacobian(values[where]), slope) for term, where, slope in terms]
        return np.concatenate([*parts, [found.by_frailty_parameter]])

    def add_derivatives(
        self, total: Expansion, hazards: HazardSet, parameters: Array, tick: Callable[[], object]
    ) -> None:
        try:
            self._add_derivatives(total, hazards, parameters)
        except FloatingPointError:
            total.value = total.hessian[:] = np.nan
        tick()

    def _add_derivatives(self, total: Expansion, hazards: HazardSet, parameters: Array) -> None:
        size, values = hazards.size, parameters[hazards.size :]
        states, exposure, found = self.evaluate(hazards, parameters)
        slopes = self._frailty_gradient(found, values)

        # A row for each of the frailty's parameters, and a last one for the hazard's level.
        changes = np.zeros((len(values) + 1, len(exposure)))
        frailty_hessian = -np.eye(len(values))
        first, free = 0, slice(len(values) - (values[-1] == 0))
        if self._uses_working_hessian:
            first = len(self.scalars)
            changes[:first], frailty_hessian[:first, :first] = working_hessian(
                self.cells, found, values
            )
        for k, step, other in self.nearby_integrals(exposure, values, first):
            changes[k] = (other.by_log_hazard - found.by_log_hazard) / step
            moved = self._frailty_gradient(other, values + step * np.eye(len(values))[k])
            frailty_hessian[k, free] = ((moved - slopes) / step)[free]
            frailty_hessian[:first, k] = frailty_hessian[k, :first]
        if corrects_level := self._propagates and not self._uses_working_hessian:
            raised = self._integral_at(exposure * np.exp(_DIFFERENCE), values, keep=False)
            changes[-1] = (raised.by_log_hazard - found.by_log_hazard) / _DIFFERENCE

        derivatives = self.hazard_derivatives(states, exposure, found, size, changes)
        gradient, *cross, by_level = derivatives.gradients
        hessian = derivatives.hessian
        if corrects_level:
            # With few events to an effect, the baseline's level all but mimics the variance. So
            # the Hessian is made exact along the level, by a BFGS update.
            level = level_direction(hazards[0].structure)
            approximate = hessian @ level
            hessian += np.outer(by_level, by_level) / (by_level @ level)
            hessian -= np.outer(approximate, approximate) / (approximate @ level)
        total.value += found.value
        total.gradient += np.concatenate([gradient, slopes])
        side = np.array(cross)
        total.hessian += np.block(
            [[hessian, side.T], [side, (frailty_hessian + frailty_hessian.T) / 2]]
        )

    def hazard_derivatives(
        self,
        states: list[BatchHazards],
        exposure: Array,
        found: EffectsIntegral,
        size: int,
        changes: Array | None = None,
    ) -> HazardDerivatives:
        """Carry derivatives in the cells' log hazards over to the hazard's ``size`` parameters.

        Each row of ``changes`` is a further gradient to carry over. ``states`` is emptied, so
        that each batch's memory is freed as it is used.
        """
        cells = self.cells
        by_cell = np.vstack([found.by_log_hazard, *(() if changes is None else changes)])
        gradients = np.zeros((len(by_cell), size))
        hessian = np.zeros((size, size))
        with_effects = np.zeros((len(found.effects), size))
        of_clusters = np.zeros((len(found.coupling), size))
        while states:
            batch, at_risk, *_ = states.pop()
            part = batch.clusters
            # The Jacobian of the log hazards is this one over the exposure.
            jacobian, of_log = at_risk.jacobian.dense(), 1 / exposure[part]
            weight, slopes = found.weight[part] * of_log, by_cell[:, part] * of_log
            gradients += slopes @ jacobian
            at_risk.add_hessian(slopes[0], hessian)
            hessian -= (jacobian.T * ((slopes[0] + weight) * of_log)) @ jacobian
            loadings = cells.matrix[part]
            loadings.data = loadings.data * np.repeat(weight, np.diff(loadings.indptr))
            with_effects += loadings.T @ jacobian
            if cells.cluster is not None:
                owner, each = cells.cluster[part], np.arange(len(weight) + 1)
                summing = sparse.csc_array((found.hazard[part] * of_log, owner - owner[0], each))
                of_clusters[owner[0] : owner[-1] + 1] += summing @ jacobian
        if cells.cluster is not None:
            coupled = found.coupling[:, None] * of_clusters
            hessian += of_clusters.T @ coupled
            with_effects -= found.cluster_loadings.T @ coupled
        moves = found.posterior.times(with_effects)
        return HazardDerivatives(gradients, hessian + with_effects.T @ moves, -moves, of_clusters)
