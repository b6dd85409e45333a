"""Laplace's approximation to the integral over the normal random effects b.

Each cluster's own frailty is integrated exactly first. With C the prior covariance of b and G
their information, the log integral is then the log integrand at its mode, less half the log
determinant of I + C G. The mode is found by damped Newton steps. C may be singular, so it is
never inverted: the search is over the dual vector a, with b = C a. Where a factorisation is
costly, conjugate gradients take the steps, and one factorisation at the mode confirms it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._families import Family, LogLaplaceDerivatives
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.belief_propagation import CrossedPosterior
from lpsfrailty._numerics.normal_posterior import NormalPosterior

_MAX_STEPS = 100
_TOLERANCE = 1e-6
"""The search stops when its next step would move no cell's log hazard by this much."""
_COSTLY = 1000
"""A factorisation is costly if it takes more nanoseconds than this for each cell, and 1 ms."""
_GRADIENT_STEPS, _GRADIENT_REDUCTION = 60, 1e-3
"""Conjugate gradients stop after so many steps, or when the residual has shrunk so far."""


class EffectsIntegral(NamedTuple):
    """The log integral over all effects, its gradient, and the effects' Gaussian posterior.

    The fields that begin with "by" are the derivatives of ``value``: in each cell's log hazard,
    each term's covariance, and the frailty parameter. The last two are sums, whose terms are kept
    for a sandwich: one for each pair of related groups, and one for each cluster. ``effects`` is
    the posterior's mean, and C times ``dual``. ``start`` is a warm start for the next integration.

    The information in the cells' log hazards is diag(``weight``), less ``coupling`` times the outer
    product of ``hazard`` within each cluster. ``cluster_loadings`` is diag(hazard) Z with its rows
    summed by cluster.

    The likelihood is not quite normal. ``through_covariance`` gives the changes of
    ``by_log_hazard`` that columns of changes in the posterior covariance bring about by themselves.
    It takes those with the changes of the cells' variances.
    ``by_variance_twice`` is the second derivative in each cell's posterior variance.
    """

    value: float
    by_log_hazard: Array
    by_covariance_of_pairs: list[Array]
    by_frailty_parameter_of_clusters: Array
    effects: Array
    dual: Array
    posterior: NormalPosterior | CrossedPosterior
    weight: Array
    start: Array
    through_covariance: Callable[[Array, Array], Array]
    by_variance_twice: Array | float = 0.0
    hazard: Array = np.zeros(0)
    coupling: Array = np.zeros(0)
    cluster_loadings: Any = None

    @property
    def by_covariance(self) -> list[Array]:
        """The derivative in each term's covariance matrix."""
        return [of_pairs.sum(axis=0) for of_pairs in self.by_covariance_of_pairs]

    @property
    def by_frailty_parameter(self) -> float:
        """The derivative in the frailty parameter."""
        return float(self.by_frailty_parameter_of_clusters.sum())


class _Iterate(NamedTuple):
    """The log integrand (``value``) at one dual vector, with the quantities behind it."""

    dual: Array
    effects: Array
    hazard: Array
    weight: Array
    cluster_hazard: Array
    terms: LogLaplaceDerivatives
    value: float


class _Integrand:
    """The log integrand as a function of the dual vector, and Newton's steps on it."""

    def __init__(
        self,
        cells: EffectCells,
        exposure: Array,
        prior: Array,
        family: Family,
        frailty_parameter: float,
    ) -> None:
        assert cells.cluster is not None
        self.cells, self.cluster, self.exposure, self.prior = cells, cells.cluster, exposure, prior
        self.family, self.frailty_parameter = family, frailty_parameter

    def at(self, dual: Array) -> _Iterate:
        """Evaluate the integrand."""
        cells = self.cells
        effects = cells.layout.prior_times(self.prior, dual)
        shift = cells.matrix @ effects
        hazard = self.exposure * np.exp(shift)
        cluster_hazard = np.maximum(np.bincount(self.cluster, hazard), 1e-60)
        terms = self.family.log_derivative(
            cells.cluster_events, cluster_hazard, self.frailty_parameter
        )
        value = cells.events @ shift + terms.value.sum() - dual @ effects / 2
        weight = -terms.by_hazard[self.cluster] * hazard
        return _Iterate(dual, effects, hazard, weight, cluster_hazard, terms, float(value))

    def gradient(self, current: _Iterate) -> Array:
        """Return the gradient in the effects."""
        return np.asarray(
            self.cells.transposed @ (self.cells.events - current.weight) - current.dual
        )

    def information_times(self, current: _Iterate, effects: Array) -> Array:
        """Return the information of the cells' log hazards times the shift that effects give."""
        shift, hazard = self.cells.matrix @ effects, current.hazard
        by_cluster = current.terms.by_hazard_twice * np.bincount(self.cluster, hazard * shift)
        return np.asarray(current.weight * shift - hazard * by_cluster[self.cluster])

    def posterior(self, current: _Iterate) -> NormalPosterior | CrossedPosterior:
        """Return the normal approximation about a point."""
        cells = self.cells
        information = cells.information(current.weight)
        merged = cells.by_cluster(current.hazard)
        coupling = current.terms.by_hazard_twice
        if cells.widely_crossed:
            loadings = cells.cluster_pattern.matrix(merged)
            return CrossedPosterior(self.prior, information[:-1], loadings, coupling)
        information -= cells.cluster_pattern.gram(merged, coupling)
        return NormalPosterior(cells.layout, self.prior, information)

    def along(self, current: _Iterate, dual_step: Array, largest_shift: float) -> _Iterate:
        """Take as much of a step as leads uphill."""
        length = min(1.0, 2 / largest_shift) if largest_shift else 1.0
        while not (trial := self.at(current.dual + length * dual_step)).value > current.value:
            if not length * largest_shift > 1e-2:
                break
            length /= 3
        return trial

    def conjugate_gradient_step(self, current: _Iterate) -> Array:
        """Solve (I + G C) step = gradient roughly. That matrix is symmetric in the metric C."""
        layout, residual = self.cells.layout, self.gradient(current)
        step, direction = np.zeros_like(residual), residual
        effects = layout.prior_times(self.prior, residual)
        size = first_size = residual @ effects
        for _ in range(_GRADIENT_STEPS):
            product = direction + self.cells.transposed @ self.information_times(current, effects)
            if not (size > _GRADIENT_REDUCTION**2 * first_size and effects @ product > 0):
                break
            length = size / (effects @ product)
            step, residual = step + length * direction, residual - length * product
            of_residual = layout.prior_times(self.prior, residual)
            ratio = residual @ of_residual / size
            direction, effects = residual + ratio * direction, of_residual + ratio * effects
            size *= ratio
        return step

    def approach_mode(self, current: _Iterate) -> _Iterate:
        """Search without any factorisation, for as long as that makes progress."""
        for _ in range(_MAX_STEPS // 10):
            step = self.conjugate_gradient_step(current)
            effects = self.cells.layout.prior_times(self.prior, step)
            largest_shift = np.abs(self.cells.matrix @ effects).max()
            current = self.along(current, step, largest_shift)
            if not largest_shift > 10 * _TOLERANCE:
                break
        return current


def laplace(
    cells: EffectCells,
    exposure: Array,
    prior: Array,
    family: Family,
    frailty_parameter: float,
    start: Array | None,
) -> EffectsIntegral:
    """Return the integral, given the cells' cumulative hazards (``exposure``) at effects 0.

    ``prior`` has the values of C. Raises FloatingPointError if no mode is found.
    """
    integrand = _Integrand(cells, exposure, prior, family, frailty_parameter)
    current = integrand.at(np.zeros(cells.layout.n_effects) if start is None else start)
    # The determinant is sensitive to the mode, so even a start within the tolerance takes a step.
    if has_moved := cells.layout.cost > 1e6 + _COSTLY * len(exposure):
        current = integrand.approach_mode(current)
    for _ in range(_MAX_STEPS):
        posterior, gradient = integrand.posterior(current), integrand.gradient(current)
        effects_step = posterior.times(gradient)
        remainder = integrand.information_times(current, effects_step)
        dual_step = gradient - cells.transposed @ remainder
        largest_shift = np.abs(cells.matrix @ effects_step).max()
        if not np.isfinite(largest_shift):
            break
        if largest_shift < _TOLERANCE and has_moved:
            # The step that was not taken still counts in the gradient, to first order. At a small
            # variance it barely moves the effects, but may move the dual vector far.
            current = current._replace(dual=current.dual + dual_step)
            integral = _integral_at_mode(integrand, current, posterior)
            return integral._replace(by_log_hazard=integral.by_log_hazard - remainder)
        current, has_moved = integrand.along(current, dual_step, largest_shift), True
    raise FloatingPointError("The random effects have no mode.")


def _integral_at_mode(
    integrand: _Integrand, current: _Iterate, posterior: NormalPosterior | CrossedPosterior
) -> EffectsIntegral:
    """Return the approximation and its gradient, which includes that of the log determinant."""
    cells, cluster, terms, hazard = (
        integrand.cells,
        integrand.cluster,
        current.terms,
        current.hazard,
    )
    merged = cells.by_cluster(hazard)
    # With f(d) the log of a cluster's factor, f(d + 1) = f(d) + log(-f'(d)), where ' is the
    # derivative in the hazard. So second derivatives at d + 1 events give third ones at d.
    one_more = integrand.family.log_derivative(
        cells.cluster_events + 1, current.cluster_hazard, integrand.frailty_parameter
    )
    ratio = terms.by_hazard_twice / terms.by_hazard
    by_hazard_thrice = terms.by_hazard * (
        one_more.by_hazard_twice - terms.by_hazard_twice + ratio**2
    )
    by_hazard_twice_and_parameter = (
        terms.by_hazard * (one_more.by_hazard_and_parameter - terms.by_hazard_and_parameter)
        + ratio * terms.by_hazard_and_parameter
    )

    def determinant_slopes(covariance: Array) -> tuple[Array, Array]:
        """Return the log determinant's derivatives with the mode held fixed.

        They are in each cell's log hazard, and in the frailty parameter of each cluster.
        """
        cell_variance = cells.variances(covariance)
        merged_covariance = (
            posterior.with_clusters
            if isinstance(posterior, CrossedPosterior)
            else cells.cluster_pattern.times(merged, covariance)
        )
        summed_variance = np.bincount(cluster, hazard * cell_variance)
        cluster_variance = np.bincount(cells.cluster_pattern.row, merged_covariance * merged)
        cell_cluster_covariance = np.bincount(
            cells.pattern.row, merged_covariance[cells.cluster_position] * cells.values
        )
        of_cells = (
            terms.by_hazard[cluster] * cell_variance
            + 2 * terms.by_hazard_twice[cluster] * cell_cluster_covariance
        )
        of_clusters = terms.by_hazard_twice * summed_variance + by_hazard_thrice * cluster_variance
        by_parameter = (
            terms.by_hazard_and_parameter * summed_variance
            + by_hazard_twice_and_parameter * cluster_variance
        )
        return -hazard * (of_cells + of_clusters[cluster]), -by_parameter

    def through_covariance(changes: Array, _: Array) -> Array:
        return np.column_stack([determinant_slopes(change)[0] for change in changes.T]) / -2

    direct, determinant_by_parameter = determinant_slopes(posterior.covariance)
    # Their change through the mode, by implicit differentiation.
    mode_shift = posterior.times(cells.transposed @ direct)
    total = direct - integrand.information_times(current, mode_shift)
    hazard_shift = np.bincount(cluster, hazard * (cells.matrix @ mode_shift))
    determinant_by_parameter += terms.by_hazard_and_parameter * hazard_shift
    adjusted_dual = current.dual - cells.transposed @ total
    return EffectsIntegral(
        value=current.value - posterior.log_determinant / 2,
        by_log_hazard=-current.weight - total / 2,
        by_covariance_of_pairs=cells.by_covariance(
            adjusted_dual, current.dual, posterior.precision
        ),
        by_frailty_parameter_of_clusters=terms.by_parameter - determinant_by_parameter / 2,
        effects=current.effects,
        dual=current.dual,
        posterior=posterior,
        weight=current.weight,
        start=current.dual,
        through_covariance=through_covariance,
        hazard=hazard,
        coupling=terms.by_hazard_twice,
        cluster_loadings=cells.cluster_pattern.matrix(merged),
    )
