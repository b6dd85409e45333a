"""The joint distribution of the transitions' log frailties, as weighted nodes to average over."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Family
from lpsfrailty._frailty.transitions.integral import Counts, FactorIntegral, FactorNodes
from lpsfrailty._frailty.transitions.normal_integral import (
    NormalIntegral,
    normal_rule,
    product_rule,
)
from lpsfrailty._numerics import Array

_MOST_NODES = 4096
_MOST_ALONG_AXIS, _FEWEST_ALONG_AXIS = 24, 4
_SOBOL_POINTS_LOG2 = 11
_LARGEST_LOG = 50.0
"""Stands for the log of a frailty of 0, or of one beyond all use, with either sign."""
_FINE_SCORES = np.linspace(-6, 6.5, 126)
_FEWEST_FOR_HEAVY_TAIL = 8
_LEAST_FOR_HEAVY_TAIL = 0.032
"""At a smaller scalar, the quantiles of a positive stable frailty do not resolve its tail."""
_WIDE_GAMMA = 3.0
"""Beyond this variance, a gamma frailty's normal scores are too far apart in its log."""
_LOG_SPACING, _HIGHEST_LOG = 1.1, 2.0
_NEGLIGIBLE_WEIGHT = 1e-7
_STEP = 1e-3
"""The relative step of the differences by which a family's quantiles are differentiated."""


class FrailtyNodes(NamedTuple):
    """The log frailties of one cluster, or of the population.

    Derivatives are in D local quantities: the cluster's cumulative hazards, if it has data, and
    then the frailty model's scalars.

    Attributes
    ----------
    log_frailty, weights : Array
        Of shapes (nodes, transitions) and (nodes,). The weights sum to 1.
    slopes : Array
        The derivatives of ``log_frailty``, as (nodes, transitions, D).
    scores : Array
        The derivatives of the log weights, as (nodes, D).
    jacobian : Array
        The gradients of the local quantities, as (D, the fit's parameters).
    """

    log_frailty: Array
    weights: Array
    slopes: Array
    scores: Array
    jacobian: Array

    @classmethod
    def at_one(cls, n_transitions: int, n_parameters: int) -> "FrailtyNodes":
        """Return frailties that are known to be 1."""
        derivatives = np.zeros((1, n_transitions, 0)), np.zeros((1, 0)), np.zeros((0, n_parameters))
        return cls(np.zeros((1, n_transitions)), np.ones(1), *derivatives)

    def local(self, kept: slice) -> "FrailtyNodes":
        """Keep the derivatives in some of the local quantities."""
        return self._replace(
            slopes=self.slopes[..., kept], scores=self.scores[:, kept], jacobian=self.jacobian[kept]
        )


def _axis_sizes(spreads: Array, fewest: int = 1, exact: Array | None = None) -> Array:
    """Return enough Gauss-Hermite nodes for log frailties with these standard deviations.

    They integrate a survival probability to about 1e-4, unless there would be too many in all.
    Where ``exact`` is positive, it is the number that another rule asks for.
    """
    sizes = np.clip(np.ceil(1.9 + 7 * np.minimum(spreads, 10)), fewest, _MOST_ALONG_AXIS)
    if exact is not None:
        sizes = np.where(exact > 0, exact, sizes)
    while sizes.prod() > _MOST_NODES and sizes.max() > max(_FEWEST_ALONG_AXIS, fewest):
        sizes[sizes == sizes.max()] -= 1
    return np.asarray(sizes.astype(int))


def node_scores(integral: FactorIntegral, counts: Counts, nodes: FactorNodes) -> Array:
    """Return the log weights' derivatives at fixed factors, as (clusters, nodes, D)."""
    matrix, first, _ = integral.loadings
    frailties = np.exp(np.minimum(nodes.factors @ matrix.T, _LARGEST_LOG))
    residuals = counts.events[:, None] - counts.hazards[:, None] * frailties
    by_entries = residuals[..., None] * nodes.factors[:, :, None]
    by_scalars = np.tensordot(by_entries, first, ((2, 3), (1, 2)))
    scores = np.concatenate([-frailties, by_scalars + integral.density_scores(nodes.factors)], 2)
    return np.asarray(scores - nodes.weights[:, None] @ scores)


def linked_nodes(integral: FactorIntegral, counts: Counts, jacobian: Array) -> FrailtyNodes:
    """Return the nodes of correlated or shared frailties, given the counts of one cluster."""
    if isinstance(integral, NormalIntegral):
        # Along the principal axes of the log frailties, each gets only the nodes that it needs.
        mode = integral.mode(counts)
        root = np.linalg.inv(np.linalg.cholesky(mode.precision[0])).T
        _, spreads, turn = np.linalg.svd(integral.slopes @ root)
        sizes = _axis_sizes(spreads, 5 if counts.hazards.any() else 1)
        sizes[spreads < 1e-5] = 1
        nodes = integral.nodes_along(counts, mode, (root @ turn.T)[None], tuple(sizes.tolist()))
    else:
        nodes = integral.nodes(counts)
    used = nodes.weights[0] > _NEGLIGIBLE_WEIGHT / 10
    nodes = FactorNodes(
        nodes.factors[:, used], nodes.weights[:, used] / nodes.weights[0, used].sum()
    )
    matrix, first, _ = integral.loadings
    factors, n_transitions = nodes.factors[0], len(matrix)
    slopes = np.zeros((len(factors), n_transitions, len(jacobian)))
    slopes[:, :, n_transitions:] = np.einsum("pki,qi->qkp", first, factors)
    log_frailty = np.clip(factors @ matrix.T, -_LARGEST_LOG, _LARGEST_LOG)
    scores = node_scores(integral, counts, nodes)[0]
    return FrailtyNodes(log_frailty, nodes.weights[0], slopes, scores, jacobian)


_Rule = Callable[[float, float], Array]
"""From a cumulative hazard and a scalar, to log frailties and log weights as (2, nodes)."""


def _log_quantiles(
    family: Family, events: float, hazard: float, parameter: float, levels: Array
) -> Array:
    counts = np.array([round(events)]), np.array([hazard])
    with np.errstate(divide="ignore"):
        logs = np.log(family.posterior_quantiles(*counts, parameter, levels)[0])
    return np.asarray(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _parameter(family: Family, scalar: float) -> float:
    return min(max(scalar**2, MIN_FRAILTY_PARAMETER / 2), family.max_parameter)


def _gauss_hermite(family: Family, events: float, size: int, hazard: float, scalar: float) -> Array:
    """Apply the rule to a frailty's normal scores. Any mass at 0 is a node of its own."""
    parameter, (scores, weights) = _parameter(family, scalar), normal_rule(size)
    at_zero = family.mass_at_zero(parameter) * (events == 0)
    if at_zero:
        survival = family.log_derivative(np.zeros(1, np.int64), np.array([hazard]), parameter)
        at_zero = min(at_zero / float(np.exp(survival.value[0])), 1 - 1e-9)
    levels = np.clip(at_zero + (1 - at_zero) * special.ndtr(scores), 1e-12, 1 - 1e-12)
    logs = _log_quantiles(family, events, hazard, parameter, levels)
    weights = np.append((1 - at_zero) * weights, at_zero + 1e-300)
    return np.array([np.append(logs, -_LARGEST_LOG), np.log(weights)])


def _gauss_in_logistic(
    family: Family, events: float, size: int, hazard: float, scalar: float
) -> Array:
    """Return Gauss's rule for a frailty so heavy-tailed that a few normal scores miss its tail.

    Lanczos's method builds it from a fine grid, on a logistic scale, where that tail is bounded.
    """
    levels = special.ndtr(_FINE_SCORES)
    logs = _log_quantiles(family, events, hazard, _parameter(family, scalar), levels)
    centre, above = np.interp([0, 0.5], _FINE_SCORES, logs)
    scale = 1 + 2 * (above - centre)
    bounded = np.tanh((logs - centre) / (2 * scale))
    basis = np.zeros((size, len(logs)))
    vector = np.exp(-(_FINE_SCORES**2) / 4)
    for k in range(size):
        for _ in range(2):
            vector = vector - basis @ vector @ basis
        basis[k] = vector / np.linalg.norm(vector)
        vector = bounded * basis[k]
    nodes, vectors = np.linalg.eigh((basis * bounded) @ basis.T)
    nodes = centre + 2 * scale * np.arctanh(np.clip(nodes, -1 + 1e-15, 1 - 1e-15))
    return np.array([nodes, np.log(vectors[0] ** 2 + 1e-300)])


def _even_in_log(lowest: float, size: int, hazard: float, scalar: float) -> Array:
    """Return the trapezoid rule in the log of a wide gamma frailty that has had no event.

    It is for the frailty times its rate, from a log of ``lowest`` upward. The endless nodes below
    that meet too little hazard to be told apart, so they are merged at their mean.
    """
    shape = scalar**-2
    logs, step = np.linspace(lowest, _HIGHEST_LOG, size - 1, retstep=True)
    tail, tail_mean = (
        power * lowest - np.log(np.expm1(power * step)) for power in (shape, shape + 1)
    )
    log_weights = special.log_softmax(np.append(shape * logs - np.exp(logs), tail))
    return np.array([np.append(logs, tail_mean - tail) - np.log(shape + hazard), log_weights])


def _midpoints(family: Family, events: float, size: int, hazard: float, scalar: float) -> Array:
    """Return equally likely values, interpolated because some families' quantiles are slow."""
    scores = special.ndtri((np.arange(size) + 0.5) / size)
    known = np.linspace(scores[0], scores[-1], 65)
    logs = _log_quantiles(family, events, hazard, _parameter(family, scalar), special.ndtr(known))
    logs = np.interp(scores, known, logs)
    return np.array([logs, np.full(size, -np.log(size))])


def _with_derivatives(rule: _Rule, hazard: float, estimate: float, least: float) -> Array:
    """Return a rule and its derivatives in the hazard and the scalar, as (3, 2, nodes).

    Below the ``least`` scalar the rule is the one there, with its slope in the scalar's square.
    """
    scalar = max(abs(estimate), least)
    here, up, down = rule(hazard, scalar), 1 + _STEP, 1 - _STEP
    by_hazard = 0 * here
    if hazard > 0:
        by_hazard = (rule(hazard * up, scalar) - rule(hazard * down, scalar)) / (2 * _STEP * hazard)
    by_scalar = (rule(hazard, scalar * up) - rule(hazard, scalar * down)) / (2 * _STEP * scalar)
    return np.array([here, by_hazard, by_scalar * estimate / scalar])[:, :, here[1] > -30]


def independent_nodes(
    family: Family, scalars: Array, counts: Counts, jacobian: Array, reach: Array | float = 1.0
) -> FrailtyNodes:
    """Return the nodes of independent frailties, given the counts of one cluster.

    They are a product of Gauss-Hermite rules, or with many transitions Sobol's points. ``reach``
    is each transition's largest cumulative hazard. Beside a huge gamma variance that is huge too,
    and the nodes must follow the frailty down to where it cancels that.
    """
    size, own = len(scalars), list(zip(counts.events[0], counts.hazards[0], scalars, strict=True))
    levels = special.ndtr(np.array([0.0, 1.0]))
    spreads = [
        np.ptp(_log_quantiles(family, events, hazard, _parameter(family, scalar), levels))
        for events, hazard, scalar in own
    ]
    is_wide = (family.name == "gamma") & (scalars**2 > _WIDE_GAMMA) & (counts.events[0] == 0)
    rates = 1 / np.maximum(scalars**2, _WIDE_GAMMA) + counts.hazards[0]
    lowest = np.log(rates) - 1.3 * np.log(np.maximum(reach, rates)).clip(0) - 6
    sizes = _axis_sizes(
        np.maximum(spreads, np.abs(scalars) * (counts.events[0] == 0)),
        2 if family.finite_mean else _FEWEST_FOR_HEAVY_TAIL,
        is_wide * np.ceil((_HIGHEST_LOG - lowest) / _LOG_SPACING + 2),
    )
    is_product = sizes.prod(dtype=float) <= _MOST_NODES
    gauss = _gauss_hermite if family.finite_mean else _gauss_in_logistic
    rule = gauss if is_product else _midpoints
    least = MIN_FRAILTY_PARAMETER**0.5 if family.finite_mean else _LEAST_FOR_HEAVY_TAIL
    # With few nodes to spare, the trapezoid rule's may lie further apart than the normal scores'.
    is_wide &= is_product & (_HIGHEST_LOG - lowest < (sizes - 2) * (1 + 0.3 * scalars**2))
    tables = []
    for k, (events, hazard, scalar) in enumerate(own):
        along = partial(_even_in_log, lowest[k]) if is_wide[k] else partial(rule, family, events)
        count = int(sizes[k]) if is_product else 1 << _SOBOL_POINTS_LOG2
        tables.append(_with_derivatives(partial(along, count), hazard, scalar, least))
    if is_product:
        index, weights = product_rule([(np.arange(t.shape[2]), np.exp(t[0, 1])) for t in tables])
        used = weights > _NEGLIGIBLE_WEIGHT * min(np.min(scalars**2), 1)
        index, weights = index[used], weights[used]
    else:
        from scipy.stats import qmc  # slow to import, and seldom needed

        points = qmc.Sobol(size, seed=0).random_base2(_SOBOL_POINTS_LOG2)
        index, weights = (points * len(points)).astype(np.intp), np.ones(len(points))
    weights = weights / weights.sum()
    table = np.stack([each[:, :, column] for each, column in zip(tables, index.T, strict=True)], 3)
    slopes = np.concatenate([table[k, 0][:, :, None] * np.eye(size) for k in (1, 2)], axis=2)
    scores = np.hstack([table[1, 1], table[2, 1]])
    return FrailtyNodes(table[0, 0], weights, slopes, scores - weights @ scores, jacobian)
