"""A few weighted rows whose mean curve is that of a large sample.

A row's curves are smooth functions of its linear predictors, one for each transition, and of any
covariates with time-varying effects. So their mean is kept by any rows with the same moments of
those. By Caratheodory's theorem some of the sample's own rows have them, with positive weights,
and no more rows are needed than there are moments. The nodes of the frailties are thinned in
the same way.
"""

import heapq
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, optimize

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._frailty.transitions.nodes import FrailtyNodes
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._prediction.states.course import CodedSample

_WIDEST_SPREAD = 1.0
"""Rows whose log hazards have a larger standard deviation, in any direction, are split."""
_HIGHEST_DEGREE = 14
_ROWS_AT_ONCE = 8192
_MOST_NODES, _NODE_MOMENTS, _TRANSFORM_POINTS = 80, 200, 512


def representatives(
    submodels: Sequence[SplineSubmodel], rows: Sequence[Predictors], weight: Array, n_moments: int
) -> tuple[CodedSample, Array]:
    """Return rows that stand for those of one combination of strata, and their weights."""
    if len(weight) <= 2 * n_moments:
        return CodedSample(rows), weight
    columns = [s.structure.time_constant_columns(r) for s, r in zip(submodels, rows, strict=True)]
    points = np.hstack(list(map(_coordinates, submodels, rows, columns)))
    order = np.lexsort(points.round(9).T)  # so that the order of the data does not matter
    parts = _reduce(points, np.hstack(columns), weight, order, n_moments)
    kept, new_weight, shifts = (np.concatenate(each) for each in zip(*parts, strict=True))
    ends = np.cumsum([each.shape[1] for each in columns])[:-1]
    chosen = CodedSample([each.take(kept) for each in rows], np.split(shifts, ends, axis=1))
    return chosen, new_weight


def fewer_nodes(nodes: FrailtyNodes) -> FrailtyNodes:
    """Return some of many nodes, with weights that keep the frailties' Laplace transform.

    The chance of any path through the states is an integral of that transform's derivatives. It
    is matched in its principal components, across a fixed scatter of cumulative hazards, and so
    are its slopes in the parameters.
    """
    if len(nodes.weights) <= _MOST_NODES:
        return nodes
    rng, shape = np.random.default_rng(0), (nodes.log_frailty.shape[1], _TRANSFORM_POINTS)
    hazards = 10 ** rng.uniform(-2, 0.7, shape) * (rng.uniform(size=shape) < min(3 / shape[0], 0.8))
    frailty = np.exp(nodes.log_frailty)
    transform = np.exp(-frailty @ hazards)
    # Half of the points also move a little, each along one of the frailty model's parameters.
    moving = np.flatnonzero(nodes.jacobian.any(axis=1))
    for k, local in enumerate(moving):
        points = slice(2 * k, None, 2 * len(moving))
        slopes = nodes.scores[:, [local]] - frailty * nodes.slopes[:, :, local] @ hazards[:, points]
        transform[:, points] *= 1 + 0.1 * slopes
    transform -= nodes.weights @ transform
    variances, axes = np.linalg.eigh((transform.T * nodes.weights) @ transform)
    leading = np.flatnonzero(variances > 1e-10 * variances[-1])[-_NODE_MOMENTS:]
    components = transform @ (axes[:, leading] / variances[leading] ** 0.25)
    terms = np.column_stack([np.ones(len(components)), components])
    kept, weights = _match_moments(terms.__getitem__, nodes.weights, terms.shape[1])
    scores = nodes.scores[kept] - weights @ nodes.scores[kept]
    return FrailtyNodes(
        nodes.log_frailty[kept], weights, nodes.slopes[kept], scores, nodes.jacobian
    )


def _coordinates(submodel: SplineSubmodel, rows: Predictors, columns: Array) -> Array:
    """Return the linear predictor, and each tvc column times the typical size of its curve."""
    structure, parameters = submodel.structure, submodel.parameters
    curves = structure.curves_at_nodes(int(rows.stratum[0]), parameters)[:, :, 1:]
    size = np.sqrt(np.mean(curves**2, axis=(0, 1))) + 0.1 / (1e-100 + rows.varying.std(axis=0))
    varying = (rows.varying - rows.varying[0]) * size
    return np.column_stack([columns @ parameters[structure.time_constant] + rows.offset, varying])


def _reduce(
    points: Array, columns: Array, weight: Array, members: Array, n_moments: int
) -> list[tuple[Array, Array, Array]]:
    """Return, for each part of the ``members``, its chosen rows, their weights and their shifts."""
    share = weight[members] / weight[members].sum()
    centred = points[members] - share @ points[members]
    variances, axes = np.linalg.eigh((centred.T * share) @ centred)
    used = np.flatnonzero(variances > min(1e-12, variances[-1] / 2))[::-1]
    unchanged = [(members, weight[members], np.zeros_like(columns[members]))]
    if len(members) <= n_moments:
        return unchanged
    if variances[-1] < 1e-20:
        shift = share @ columns[members] - columns[members[:1]]
        return [(members[:1], weight[members].sum(keepdims=True), shift)]
    spread, components = np.sqrt(variances[used]), centred @ axes[:, used]
    if spread[0] > _WIDEST_SPREAD:
        halves = members[components[:, 0] <= 0], members[components[:, 0] > 0]
        return [
            part for half in halves for part in _reduce(points, columns, weight, half, n_moments)
        ]
    low, high = components.min(axis=0), components.max(axis=0)
    unit = (2 * components - low - high) / (high - low)
    degrees = _leading_degrees(spread, n_moments)
    kept, kept_share = _match_moments(
        lambda rows: _polynomials(unit[rows], degrees), share, len(degrees)
    )

    # A coefficient's slope needs the mean of its column among the rows that one stands for.
    simplest = degrees[: max(len(degrees) // 4, len(spread) + 1)]
    basis, root = _polynomials(unit, simplest), np.sqrt(share)[:, None]
    regression = linalg.lstsq(basis * root, columns[members] * root, cond=1e-10)[0]
    shifts = basis[kept] @ regression - columns[members[kept]]
    return [(members[kept], kept_share * weight[members].sum(), shifts)]


def _leading_degrees(spread: Array, count: int) -> Array:
    """Return the degrees in each direction of the largest terms of a Taylor series.

    The constant and the linear terms come first.
    """
    zero = (0,) * len(spread)
    found: list[tuple[int, ...]] = []
    waiting, seen = [(False, -1.0, zero)], {zero}
    while waiting and len(found) < max(count, len(spread) + 1):
        _, size, degrees = heapq.heappop(waiting)
        found.append(degrees)
        for k, degree in enumerate(degrees):
            higher = (*degrees[:k], degree + 1, *degrees[k + 1 :])
            if higher not in seen and sum(higher) <= _HIGHEST_DEGREE:
                seen.add(higher)
                next_size = size * spread[k] / np.sqrt(degree + 1) / 2
                heapq.heappush(waiting, (sum(higher) > 1, next_size, higher))
    return np.array(found)


def _polynomials(unit: Array, degrees: Array) -> Array:
    """Return products of Chebyshev polynomials, as (points, products)."""
    products = np.ones((len(unit), len(degrees)))
    for values, degree in zip(unit.T, degrees.T, strict=True):
        products *= chebyshev.chebvander(values, degree.max())[:, degree]
    return products


def _match_moments(
    terms_of: Callable[[Array], Array], share: Array, n_terms: int
) -> tuple[Array, Array]:
    """Return some points, and positive shares that give them all the points' means of some terms.

    Each round gathers the points into groups, and keeps the few groups that non-negative least
    squares needs. If it cannot match the moments, the points that are left are all kept.
    """
    kept = np.arange(len(share))
    while len(kept) > n_terms:
        n_groups = min(4 * n_terms, len(kept))
        group = np.arange(len(kept)) * n_groups // len(kept)
        sums = np.zeros((n_groups, n_terms))
        for part in chunks(len(kept), _ROWS_AT_ONCE):
            terms = terms_of(kept[part]) * share[part, None]
            present, first = np.unique(group[part], return_index=True)
            sums[present] += np.add.reduceat(terms, first)
        lengths, target = np.linalg.norm(sums, axis=1), sums.sum(axis=0)
        try:
            factors, misfit = optimize.nnls(sums.T / lengths, target, maxiter=50 * n_groups)
        except (RuntimeError, np.linalg.LinAlgError):
            break
        if misfit > 1e-7 or factors.all():
            break
        share = share * (factors / lengths)[group]
        kept, share = kept[share > 0], share[share > 0]
    return kept, share / share.sum()
