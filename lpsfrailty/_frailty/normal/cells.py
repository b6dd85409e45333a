"""Rows pooled into cells that share their cluster and all their normal effects."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.subjects import combined
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.block_diagonal import BlockDiagonal, SparsePattern


def first_effects(terms: tuple[RandomTerm, ...]) -> Array:
    """Return where each term's effects begin, and where the last end. They run group by group."""
    return np.cumsum([0, *(term.size * term.width for term in terms)])


def loadings(terms: tuple[RandomTerm, ...], predictors: Predictors) -> tuple[Array, Array]:
    """Return each row's effects and what they multiply, which is 0 in an unseen group."""
    assert predictors.groups is not None and predictors.slopes is not None
    effects, values = [], []
    for term, first, group in zip(terms, first_effects(terms), predictors.groups.T, strict=False):
        effects.append(first + np.maximum(group, 0)[:, None] * term.width + np.arange(term.width))
        values.append(term.values(predictors.slopes) * (group >= 0)[:, None])
    return np.hstack(effects), np.hstack(values)


class _Entries(NamedTuple):
    """Where a term's covariance goes: arrays of (related pairs of groups, width, width)."""

    first: Array
    second: Array
    relation: Array


def _entries(term: RandomTerm, start: int) -> _Entries:
    relation = sparse.coo_array(sparse.eye(term.size) if term.relation is None else term.relation)
    own = start + np.arange(term.width)
    first, second = (k[:, None, None] * term.width for k in (relation.row, relation.col))
    first, second = np.broadcast_arrays(first + own[:, None], second + own)
    return _Entries(first, second, relation.data)


def _refined(code: Array, column: Array) -> Array:
    """Number the pairs of code and value, in the order of the codes."""
    seen = np.empty(code.max() + 1, dtype=column.dtype)
    seen[code] = column
    if np.array_equal(seen[code], column):
        return code
    return combined(code, np.unique(column, return_inverse=True)[1])


class Cells:
    """The cells, the matrix Z from effects to their log hazards, and the blocks of effects."""

    def __init__(self, rows: Rows) -> None:
        predictors, self.terms = rows.predictors, rows.random_terms
        assert predictors.groups is not None and predictors.slopes is not None
        code = np.zeros(len(rows), np.int64) if rows.cluster is None else rows.cluster
        groups = [
            t.representatives()[k] for t, k in zip(self.terms, predictors.groups.T, strict=True)
        ]
        for column in (*groups, *predictors.slopes.T):
            code = _refined(code, column)
        self.of_row, self.events = code, np.bincount(code, rows.weight * rows.event)
        example = np.empty(len(self.events), dtype=np.intp)
        example[code] = np.arange(len(code))
        self.cluster = None if rows.cluster is None else rows.cluster[example].astype(np.intp)
        self.cluster_events = np.zeros(0, int) if rows.cluster is None else rows.cluster_events
        effects, values = loadings(self.terms, predictors.take(example))
        starts = first_effects(self.terms)
        self._entries = [_entries(*pair) for pair in zip(self.terms, starts, strict=False)]
        self.blocks = BlockDiagonal(self._components(effects, starts[-1]))
        self._places = [self.blocks.position(e.first, e.second) for e in self._entries]
        cell = np.repeat(np.arange(len(example)), effects.shape[1])
        self.pattern, self.values = (
            SparsePattern(self.blocks, cell, effects.ravel()),
            values.ravel(),
        )
        self.matrix = self.pattern.matrix(self.values)
        self.transposed = self.matrix.T
        if self.cluster is not None:
            keys = self.cluster[cell] * starts[-1] + effects.ravel()
            keys, self.merged_place = np.unique(keys, return_inverse=True)
            self.merged = SparsePattern(self.blocks, *np.divmod(keys, starts[-1]))

    def _components(self, effects: Array, count: int) -> Array:
        """Number the sets of effects that a cell, a cluster or a relation links."""
        hub = effects[:, 0]
        if self.cluster is not None:
            hubs = np.empty(len(self.cluster_events), dtype=np.intp)
            hubs[self.cluster] = hub
            hub = hubs[self.cluster]
        first = [np.repeat(hub, effects.shape[1]), *(e.first.ravel() for e in self._entries)]
        second = [effects.ravel(), *(e.second.ravel() for e in self._entries)]
        ends: Any = tuple(np.concatenate(end).astype(np.int32) for end in (first, second))
        links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
        return csgraph.connected_components(links, directed=False)[1]

    def prior(self, covariances: list[Array]) -> Array:
        """Return the covariance of all the effects."""
        matrix = np.zeros(self.blocks.size)
        for entries, where, own in zip(self._entries, self._places, covariances, strict=True):
            matrix[where] = entries.relation[:, None, None] * own
        return matrix

    def by_covariance(self, left: Array, right: Array, matrix: Array) -> list[Array]:
        """Carry (left right' - matrix) / 2, a gradient in ``prior``, to each term's covariance."""
        return [
            np.einsum("p,pjk->jk", e.relation / 2, left[e.first] * right[e.second] - matrix[where])
            for e, where in zip(self._entries, self._places, strict=True)
        ]

    def by_cluster(self, hazard: Array) -> Array:
        """Sum the cells' hazards times Z within clusters, at the places of ``merged``."""
        return np.bincount(self.merged_place, self.values * hazard[self.pattern.row])

    def variances(self, covariance: Array) -> Array:
        """Return the variance of each cell's log hazard."""
        products = self.pattern.times(self.values, covariance) * self.values
        return np.bincount(self.pattern.row, products)
