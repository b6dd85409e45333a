"""Laplace's approximation to the integral over the normal random effects b.

Each cluster's own frailty is integrated exactly first. With C the prior covariance of b and G
their information, the log integral is then the log integrand at its mode, less half the log
determinant of I + C G. The mode is found by damped Newton steps. C may be singular, so it is
never inverted: the search is over the dual vector a, with b = C a.
"""

from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._families import Family, LogLaplaceDerivatives
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._numerics import Array

_MAX_STEPS = 100
_TOLERANCE = 1e-6
"""The search stops when its next step would move no cell's log hazard by this much."""


class EffectsIntegral(NamedTuple):
    """The log integral over all effects, its gradient, and the effects' Gaussian posterior.

    The fields that begin with "by" are the derivatives of ``value``: in each cell's log hazard,
    each term's covariance, and the frailty parameter. The last two are sums, whose terms are kept
    for a sandwich: one for each pair of related groups, and one for each cluster. ``effects`` and
    ``covariance`` are the posterior's mean and covariance. ``start`` is a warm start for the next
    integration.

    The information in the cells' log hazards is diag(``weight``), less ``coupling`` times the outer
    product of ``hazard`` within each cluster. ``cluster_loadings`` is diag(hazard) Z with its rows
    summed by cluster.
    """

    value: float
    by_log_hazard: Array
    by_covariance_of_pairs: list[Array]
    by_frailty_parameter_of_clusters: Array
    effects: Array
    covariance: Array
    precision: Array  # of the effects as the data estimate them: G (I + C G)^-1
    weight: Array
    start: Array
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
    cluster_hazard: Array
    terms: LogLaplaceDerivatives
    value: float


def laplace(
    cells: EffectCells,
    exposure: Array,
    prior: Array,
    family: Family,
    frailty_parameter: float,
    start: Array | None,
) -> EffectsIntegral:
    """Return the integral, given the cells' cumulative hazards (``exposure``) at effects 0.

    ``prior`` is the covariance C. Raises FloatingPointError if no mode is found.
    """
    blocks = cells.blocks
    cluster = cells.cluster
    assert cluster is not None

    def evaluate(dual: Array) -> _Iterate:
        effects = blocks.apply(prior, dual)
        shift = cells.matrix @ effects
        hazard = exposure * np.exp(shift)
        cluster_hazard = np.maximum(np.bincount(cluster, hazard), 1e-60)
        terms = family.log_derivative(cells.cluster_events, cluster_hazard, frailty_parameter)
        value = cells.events @ shift + terms.value.sum() - dual @ effects / 2
        return _Iterate(dual, effects, hazard, cluster_hazard, terms, float(value))

    current = evaluate(np.zeros(cells.matrix.shape[1]) if start is None else start)
    for n_steps in range(_MAX_STEPS):
        weight = -current.terms.by_hazard[cluster] * current.hazard
        merged = cells.by_cluster(current.hazard)
        information = cells.pattern.gram(cells.values, weight)
        information -= cells.cluster_pattern.gram(merged, current.terms.by_hazard_twice)
        covariance = blocks.solve_shifted(blocks.product(prior, information), prior)
        gradient = cells.transposed @ (cells.events - weight) - current.dual
        effects_step = blocks.apply(covariance, gradient)
        dual_step = gradient - blocks.apply(information, effects_step)
        largest_shift = np.abs(cells.matrix @ effects_step).max()
        if not np.isfinite(largest_shift):
            break
        # At a small variance the effects barely move with the dual vector, on which the gradient
        # in that variance rests. So even a start within the tolerance takes one step.
        if largest_shift < _TOLERANCE and n_steps:
            integral = _integral_at_mode(
                cells, family, frailty_parameter, current, (prior, information, covariance), merged
            )
            # The step that was not taken still counts in the gradient, to first order.
            remainder = _information_times(cluster, current, cells.matrix @ effects_step)
            return integral._replace(
                by_log_hazard=integral.by_log_hazard - remainder, start=current.dual + dual_step
            )
        step_length = min(1.0, 2 / largest_shift)
        while not (trial := evaluate(current.dual + step_length * dual_step)).value > current.value:
            if step_length * largest_shift < 1e-2:
                break
            step_length /= 3
        current = trial
    raise FloatingPointError("The random effects have no mode.")


def _information_times(cluster: Array, current: _Iterate, shift: Array) -> Array:
    """Return the information matrix of the cells' log hazards times ``shift``."""
    by_cluster = current.terms.by_hazard_twice * np.bincount(cluster, current.hazard * shift)
    return -current.hazard * (current.terms.by_hazard[cluster] * shift + by_cluster[cluster])


def _integral_at_mode(
    cells: EffectCells,
    family: Family,
    frailty_parameter: float,
    current: _Iterate,
    matrices: tuple[Array, ...],
    merged: Array,
) -> EffectsIntegral:
    """Return the approximation and its gradient, which includes that of the log determinant."""
    prior, information, covariance = matrices
    blocks = cells.blocks
    cluster = cells.cluster
    terms = current.terms
    hazard = current.hazard
    assert cluster is not None
    # With f(d) the log of a cluster's factor, f(d + 1) = f(d) + log(-f'(d)), where ' is the
    # derivative in the hazard. So second derivatives at d + 1 events give third ones at d.
    one_more = family.log_derivative(
        cells.cluster_events + 1, current.cluster_hazard, frailty_parameter
    )
    ratio = terms.by_hazard_twice / terms.by_hazard
    by_hazard_thrice = terms.by_hazard * (
        one_more.by_hazard_twice - terms.by_hazard_twice + ratio**2
    )
    by_hazard_twice_and_parameter = (
        terms.by_hazard * (one_more.by_hazard_and_parameter - terms.by_hazard_and_parameter)
        + ratio * terms.by_hazard_and_parameter
    )
    cell_variance = cells.variances(covariance)
    merged_covariance = cells.cluster_pattern.times(merged, covariance)
    summed_variance = np.bincount(cluster, hazard * cell_variance)
    cluster_variance = np.bincount(cells.cluster_pattern.row, merged_covariance * merged)
    cell_cluster_covariance = np.bincount(
        cells.pattern.row, merged_covariance[cells.cluster_position] * cells.values
    )
    # The log determinant's derivative in each cell's log hazard, with the mode held fixed.
    direct = (
        terms.by_hazard[cluster] * cell_variance
        + 2 * terms.by_hazard_twice[cluster] * cell_cluster_covariance
    )
    cluster_terms = terms.by_hazard_twice * summed_variance + by_hazard_thrice * cluster_variance
    direct = -hazard * (direct + cluster_terms[cluster])
    # Its change through the mode, by implicit differentiation.
    by_effect = cells.transposed @ direct
    mode_shift = blocks.apply(covariance, by_effect)
    shift = cells.matrix @ mode_shift
    weight = -terms.by_hazard[cluster] * hazard
    determinant_by_parameter = (
        terms.by_hazard_and_parameter * (np.bincount(cluster, hazard * shift) - summed_variance)
        - by_hazard_twice_and_parameter * cluster_variance
    )
    precision = information - blocks.product(blocks.product(information, covariance), information)
    adjusted_dual = current.dual - by_effect + blocks.apply(information, mode_shift)
    log_determinant = blocks.log_determinant_shifted(blocks.product(prior, information))
    return EffectsIntegral(
        value=current.value - log_determinant / 2,
        by_log_hazard=-weight - (direct - _information_times(cluster, current, shift)) / 2,
        by_covariance_of_pairs=cells.by_covariance(adjusted_dual, current.dual, precision),
        by_frailty_parameter_of_clusters=terms.by_parameter - determinant_by_parameter / 2,
        effects=current.effects,
        covariance=covariance,
        precision=precision,
        weight=weight,
        start=current.dual,
        hazard=hazard,
        coupling=terms.by_hazard_twice,
        cluster_loadings=cells.cluster_pattern.matrix(merged),
    )
