"""The design matrix Z of the normal random effects, on rows that are pooled into cells.

Rows with the same cluster and the same row of Z enter the integral over the effects only through
their summed events and cumulative hazard. Each such set of rows is a cell. Effects that no cell,
cluster or relationship links are independent given the data, so all matrices over the effects
are block diagonal.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.block_diagonal import BlockDiagonal, SparsePattern


def term_starts(terms: tuple[RandomTerm, ...]) -> Array:
    """Return the position of each term's first effect, and then the number of all effects.

    Within a term, the effects are ordered by group and then by column.
    """
    return np.cumsum([0, *(term.size * term.width for term in terms)])


def loadings(terms: tuple[RandomTerm, ...], predictors: Predictors) -> tuple[Array, Array]:
    """Return each row's entries of Z: the positions of its effects, and what they multiply.

    The latter is 0 for a group that was not fitted.
    """
    assert predictors.groups is not None and predictors.slopes is not None
    effects = []
    values = []
    for term, first, group in zip(terms, term_starts(terms), predictors.groups.T, strict=False):
        effects.append(first + np.maximum(group, 0)[:, None] * term.width + np.arange(term.width))
        values.append(term.values(predictors.slopes) * (group >= 0)[:, None])
    return np.hstack(effects), np.hstack(values)


class _CovarianceEntries(NamedTuple):
    """The entries of the effects' covariance that one term fills.

    ``first`` and ``second`` are their rows and columns, as (pairs of related groups, width,
    width). ``relation`` is the known correlation of each pair.
    """

    first: Array
    second: Array
    relation: Array


def _covariance_entries(term: RandomTerm, start: int) -> _CovarianceEntries:
    relation = sparse.coo_array(sparse.eye(term.size) if term.relation is None else term.relation)
    first_group = start + np.arange(term.width)
    first, second = (group[:, None, None] * term.width for group in (relation.row, relation.col))
    first, second = np.broadcast_arrays(first + first_group[:, None], second + first_group)
    return _CovarianceEntries(first, second, relation.data)


def _split_codes(code: Array, column: Array) -> Array:
    """Split the sets of rows with equal codes so that ``column`` is constant within each."""
    value_of_code = np.empty(code.max() + 1, dtype=column.dtype)
    value_of_code[code] = column
    if np.array_equal(value_of_code[code], column):
        return code
    return pair_codes(code, np.unique(column, return_inverse=True)[1])


class EffectCells:
    """The cells, and the sparse matrix Z from the effects to the cells' log hazards.

    ``of_row`` is each row's cell. Z is ``matrix``, with the entries ``values`` at ``pattern``.
    ``cluster_pattern`` is the pattern of Z once its rows are summed by cluster, and
    ``cluster_position`` has the position there of each entry of Z.
    """

    def __init__(self, rows: Rows) -> None:
        predictors = rows.predictors
        self.terms = rows.random_terms
        assert predictors.groups is not None and predictors.slopes is not None
        code = np.zeros(len(rows), np.int64) if rows.cluster is None else rows.cluster
        groups = [
            term.representatives()[group]
            for term, group in zip(self.terms, predictors.groups.T, strict=True)
        ]
        for column in (*groups, *predictors.slopes.T):
            code = _split_codes(code, column)
        self.of_row = code
        self.events = np.bincount(code, rows.weight * rows.event)
        example_row = np.empty(len(self.events), dtype=np.intp)
        example_row[code] = np.arange(len(code))
        self.cluster = None if rows.cluster is None else rows.cluster[example_row].astype(np.intp)
        self.cluster_events = np.zeros(0, int) if rows.cluster is None else rows.cluster_events
        effects, values = loadings(self.terms, predictors.take(example_row))
        starts = term_starts(self.terms)
        self._entries = [
            _covariance_entries(*pair) for pair in zip(self.terms, starts, strict=False)
        ]
        self.blocks = BlockDiagonal(self._connected_components(effects, starts[-1]))
        self._positions = [self.blocks.position(e.first, e.second) for e in self._entries]
        cell = np.repeat(np.arange(len(example_row)), effects.shape[1])
        self.pattern = SparsePattern(self.blocks, cell, effects.ravel())
        self.values = values.ravel()
        self.matrix = self.pattern.matrix(self.values)
        self.transposed = self.matrix.T
        if self.cluster is not None:
            keys = self.cluster[cell] * starts[-1] + effects.ravel()
            keys, self.cluster_position = np.unique(keys, return_inverse=True)
            self.cluster_pattern = SparsePattern(self.blocks, *np.divmod(keys, starts[-1]))

    def _connected_components(self, effects: Array, n_effects: int) -> Array:
        """Label the sets of effects that cells, clusters or relationships connect."""
        # Linking each effect to one effect of its cell or cluster is enough to connect them all.
        hub = effects[:, 0]
        if self.cluster is not None:
            hubs = np.empty(len(self.cluster_events), dtype=np.intp)
            hubs[self.cluster] = hub
            hub = hubs[self.cluster]
        first = [np.repeat(hub, effects.shape[1]), *(e.first.ravel() for e in self._entries)]
        second = [effects.ravel(), *(e.second.ravel() for e in self._entries)]
        ends: Any = tuple(np.concatenate(end).astype(np.int32) for end in (first, second))
        links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n_effects, n_effects))
        return csgraph.connected_components(links, directed=False)[1]

    def prior_covariance(self, covariances: list[Array]) -> Array:
        """Return the prior covariance of all the effects, given each term's covariance."""
        matrix = np.zeros(self.blocks.size)
        for entries, positions, covariance in zip(
            self._entries, self._positions, covariances, strict=True
        ):
            matrix[positions] = entries.relation[:, None, None] * covariance
        return matrix

    def by_covariance(self, left: Array, right: Array, matrix: Array) -> list[Array]:
        """Return what each pair of related groups adds to the gradient in a term's covariance.

        The gradient in the prior covariance of all effects is (left right' - matrix) / 2.
        """
        return [
            e.relation[:, None, None] / 2 * (left[e.first] * right[e.second] - matrix[positions])
            for e, positions in zip(self._entries, self._positions, strict=True)
        ]

    @cached_property
    def cell_of_pairs(self) -> list[Array]:
        """For each term and pair of related groups, a cell in the block of the pair's effects."""
        block = self.blocks.component
        cell_of_block = np.zeros(block.max() + 1, dtype=np.intp)
        cell_of_block[block[self.pattern.effect]] = self.pattern.row
        return [cell_of_block[block[entries.first[:, 0, 0]]] for entries in self._entries]

    def by_cluster(self, hazard: Array) -> Array:
        """Return the entries of diag(hazard) Z once its rows are summed by cluster."""
        return np.bincount(self.cluster_position, self.values * hazard[self.pattern.row])

    def variances(self, covariance: Array) -> Array:
        """Return the variance of each cell's log hazard, diag(Z covariance Z')."""
        products = self.pattern.times(self.values, covariance) * self.values
        return np.bincount(self.pattern.row, products)
