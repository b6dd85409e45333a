"""Laplace's method over the normal effects b, with each cluster's frailty integrated exactly.

With C the effects' covariance and G their information, the log integral is the peak less half
the log determinant of I + C G. C is never inverted, so it may be singular: the search keeps a
``pull`` a, with b = C a.
"""

from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._families import Derivatives, Family
from lpsfrailty._frailty.normal.cells import Cells
from lpsfrailty._numerics import Array

_STEPS, _TOLERANCE = 100, 1e-6


class EffectsIntegral(NamedTuple):
    """The log integral over all effects, its gradient, and the Gaussian that the effects follow.

    The information in the cells' log hazards is diag(``weight``), less ``coupling`` times the
    outer product of ``hazard`` within each cluster. ``merged`` sums hazard times Z by cluster.
    ``start`` is for the next search.
    """

    value: float
    by_log_hazard: Array
    by_covariance: list[Array]
    by_frailty_parameter: float
    effects: Array
    covariance: Array
    precision: Array  # of the effects as the data estimate them: G (I + C G)^-1
    weight: Array
    start: Array
    hazard: Array = np.zeros(0)
    coupling: Array = np.zeros(0)
    merged: Any = None


class _Trial(NamedTuple):
    pull: Array
    effects: Array
    hazard: Array
    total: Array
    terms: Derivatives
    value: float


def laplace(
    cells: Cells,
    exposure: Array,
    prior: Array,
    family: Family,
    frailty_parameter: float,
    start: Array | None,
) -> EffectsIntegral:
    """Integrate, given the cells' hazards at effects 0. Raises FloatingPointError on failure."""
    blocks, cluster = cells.blocks, cells.cluster
    assert cluster is not None

    def at(pull: Array) -> _Trial:
        effects = blocks.apply(prior, pull)
        shift = cells.matrix @ effects
        hazard = exposure * np.exp(shift)
        total = np.maximum(np.bincount(cluster, hazard), 1e-60)
        terms = family.log_derivative(cells.cluster_events, total, frailty_parameter)
        value = cells.events @ shift + terms.value.sum() - pull @ effects / 2
        return _Trial(pull, effects, hazard, total, terms, float(value))

    here = at(np.zeros(cells.matrix.shape[1]) if start is None else start)
    for taken in range(_STEPS):
        weight = -here.terms.by_hazard[cluster] * here.hazard
        merged = cells.by_cluster(here.hazard)
        information = cells.pattern.gram(cells.values, weight)
        information -= cells.merged.gram(merged, here.terms.by_hazard_twice)
        covariance = blocks.solve_shifted(blocks.product(prior, information), prior)
        gradient = cells.transposed @ (cells.events - weight) - here.pull
        move = blocks.apply(covariance, gradient)
        change, longest = (
            gradient - blocks.apply(information, move),
            np.abs(cells.matrix @ move).max(),
        )
        if not np.isfinite(longest):
            break
        # At a small variance the effects barely move with the pull, on which the gradient in that
        # variance rests. So even a start within the tolerance takes one step.
        if longest < _TOLERANCE and taken:
            found = _finish(
                cells, family, frailty_parameter, here, (prior, information, covariance), merged
            )
            # The step that is left still counts in the gradient, to first order.
            left = _weighted(cluster, here, cells.matrix @ move)
            return found._replace(
                by_log_hazard=found.by_log_hazard - left, start=here.pull + change
            )
        share = min(1.0, 2 / longest)
        while not (trial := at(here.pull + share * change)).value > here.value:
            if share * longest < 1e-2:
                break
            share /= 3
        here = trial
    raise FloatingPointError("The random effects have no mode.")


def _weighted(cluster: Array, here: _Trial, shift: Array) -> Array:
    """Multiply by the information in the cells' log hazards."""
    shared = here.terms.by_hazard_twice * np.bincount(cluster, here.hazard * shift)
    return -here.hazard * (here.terms.by_hazard[cluster] * shift + shared[cluster])


def _finish(
    cells: Cells,
    family: Family,
    frailty_parameter: float,
    here: _Trial,
    matrices: tuple[Array, ...],
    merged: Array,
) -> EffectsIntegral:
    """Differentiate the determinant too, both directly and through the moving mode."""
    prior, information, covariance = matrices
    blocks, cluster, terms, hazard = cells.blocks, cells.cluster, here.terms, here.hazard
    assert cluster is not None
    # One more event adds log(-s) to the log integral, which gives its third derivatives.
    more, ratio = (
        family.log_derivative(cells.cluster_events + 1, here.total, frailty_parameter),
        terms.by_hazard_twice / terms.by_hazard,
    )
    sss = terms.by_hazard * (more.by_hazard_twice - terms.by_hazard_twice + ratio**2)
    ssv = (
        terms.by_hazard * (more.by_hazard_and_parameter - terms.by_hazard_and_parameter)
        + ratio * terms.by_hazard_and_parameter
    )
    own, spread = cells.variances(covariance), cells.merged.times(merged, covariance)
    summed, joint = (
        np.bincount(cluster, hazard * own),
        np.bincount(cells.merged.row, spread * merged),
    )
    cross = np.bincount(cells.pattern.row, spread[cells.merged_place] * cells.values)
    direct = terms.by_hazard[cluster] * own + 2 * terms.by_hazard_twice[cluster] * cross
    direct = -hazard * (direct + (terms.by_hazard_twice * summed + sss * joint)[cluster])
    by_effect = cells.transposed @ direct
    move = blocks.apply(covariance, by_effect)
    shift, weight = cells.matrix @ move, -terms.by_hazard[cluster] * hazard
    by_frailty_parameter = (
        terms.by_hazard_and_parameter @ (np.bincount(cluster, hazard * shift) - summed)
        - ssv @ joint
    )
    precision = information - blocks.product(blocks.product(information, covariance), information)
    left = here.pull - by_effect + blocks.apply(information, move)
    return EffectsIntegral(
        value=here.value - blocks.log_determinant_shifted(blocks.product(prior, information)) / 2,
        by_log_hazard=-weight - (direct - _weighted(cluster, here, shift)) / 2,
        by_covariance=cells.by_covariance(left, here.pull, precision),
        by_frailty_parameter=float(terms.by_parameter.sum() - by_frailty_parameter / 2),
        effects=here.effects,
        covariance=covariance,
        precision=precision,
        weight=weight,
        start=here.pull,
        hazard=hazard,
        coupling=terms.by_hazard_twice,
        merged=cells.merged.matrix(merged),
    )
