"""The design matrix Z of the normal random effects, on rows that are pooled into cells.

Rows with the same cluster and the same row of Z enter the integral over the effects only through
their summed events and cumulative hazard. Each such set of rows is a cell. Effects that no cell,
cluster or relationship links are independent given the data, so all matrices over the effects
are sparse.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.random_terms import INTERCEPT, RandomTerm
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.belief_propagation import CrossedPosterior
from lpsfrailty._numerics.elimination import MAX_ENTRIES, TooLinkedError, connected_sets, star_graph
from lpsfrailty._numerics.sparse_layout import SparseLayout, SparsePattern

_MANY_CROSSED = 500
"""Fewer linked effects than this are quick to factorise, however they are crossed."""
_NEGLIGIBLE_ERROR, SLIGHT_ERROR, _TOLERABLE_ERROR = 0.02, 0.1, 0.3
"""The most that belief propagation may move an estimate, in standard errors: always, where a
factorisation may be too large, and, with a warning, where it is."""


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
    ``cluster_position`` has the position there of each entry of Z. If the clusters are
    ``widely_crossed`` with the effects, the ``layout`` leaves out their links, and is diagonal.
    That may move an estimate by about ``loop_error`` standard errors.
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
        first = np.concatenate([each.first.ravel() for each in self._entries])
        second = np.concatenate([each.second.ravel() for each in self._entries])
        cell, effects = np.repeat(np.arange(len(example_row)), effects.shape[1]), effects.ravel()
        owner = cell if self.cluster is None else self.cluster[cell]

        def layout_linking(row: Array) -> SparseLayout:
            links = sparse.csr_array(
                (np.ones(len(row)), (row, effects)), (row.max() + 1, starts[-1])
            )
            return SparseLayout(first, second, links)

        error = self._error_without_loops(owner, effects)
        may_be_too_large = int(starts[-1]) ** 2 > MAX_ENTRIES
        self.widely_crossed = error < (SLIGHT_ERROR if may_be_too_large else _NEGLIGIBLE_ERROR)
        try:
            self.layout = layout_linking(cell if self.widely_crossed else owner)
        except TooLinkedError:
            if error > _TOLERABLE_ERROR:
                raise
            self.widely_crossed, self.layout = True, layout_linking(cell)
        self.loop_error = error if self.widely_crossed else 0.0
        self.pattern = SparsePattern(self.layout, cell, effects)
        self.values = values.ravel()
        self.matrix = self.pattern.matrix(self.values)
        self.transposed = self.matrix.T
        self._outer_products = self.pattern.outer_products(self.values)
        self._summing_products = self._outer_products.T
        if self.cluster is not None:
            keys, self.cluster_position = np.unique(
                owner * starts[-1] + effects, return_inverse=True
            )
            self.cluster_pattern = SparsePattern(self.layout, *np.divmod(keys, starts[-1]))

    def _error_without_loops(self, cluster: Array, effect: Array) -> float:
        """Measure the error of belief propagation; infinity unless there is one large crossed term.

        In standard errors, it is about a tenth of the neglected variance over the root of the
        number of effects. So that it holds for a whole search, it is taken at large variances: 1
        for the effects, and 1 for a gamma frailty.
        """
        term, *others = self.terms
        is_plain = not others and term.columns == (INTERCEPT,) and term.relation is None
        if self.cluster is None or not is_plain or len(cluster) == len(self.cluster_events):
            return np.inf
        hazard = (self.events + self.events.mean()) / 2 + 1e-12
        loadings = sparse.csr_array((hazard, (cluster, effect)), (cluster.max() + 1, term.size))
        if np.bincount(connected_sets(star_graph(loadings))).max() < _MANY_CROSSED:
            return np.inf
        diagonal = np.bincount(effect, hazard, term.size)
        coupling = 1 / (1 + np.bincount(cluster, hazard))
        posterior = CrossedPosterior(np.ones(term.size), diagonal, loadings, coupling)
        try:
            return float(posterior.neglected_variance() / np.sqrt(term.size) / 10)
        except FloatingPointError:
            return np.inf

    def prior_covariance(self, covariances: list[Array]) -> Array:
        """Return the values of all the effects' prior covariance, given each term's covariance.

        Covariances with a further last axis give a column of values for each.
        """
        parts = [
            np.multiply.outer(entries.relation, covariance).reshape(-1, *covariance.shape[2:])
            for entries, covariance in zip(self._entries, covariances, strict=True)
        ]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def summed_by_term(self, values: Array) -> Array:
        """Turn columns of derivatives in the prior's values into those in the terms' covariances.

        Their entries come term after term. This is the transpose of ``prior_covariance``.
        """
        sums = [
            (entries.relation @ part.reshape(len(part), -1)).reshape(-1, values.shape[1])
            for entries, part in zip(self._entries, self.by_term(values), strict=True)
        ]
        return np.concatenate(sums)

    def by_term(self, values: Array) -> list[Array]:
        """Split values at the prior's pairs by term, as (pairs of related groups, width, width)."""
        ends = np.cumsum([entries.first.size for entries in self._entries])
        return [
            values[end - entries.first.size : end].reshape(*entries.first.shape, *values.shape[1:])
            for entries, end in zip(self._entries, ends, strict=True)
        ]

    def within_groups(self, values: Array, term_index: int) -> Array:
        """Return each group's own (width, width) matrix, from values at the prior's pairs."""
        entries = self._entries[term_index]
        first, second = entries.first[:, 0, 0], entries.second[:, 0, 0]
        own = np.flatnonzero(first == second)
        return self.by_term(values)[term_index][own[np.argsort(first[own])]]

    def by_covariance(self, left: Array, right: Array, precision: Array) -> list[Array]:
        """Return what each pair of related groups adds to the gradient in a term's covariance.

        The gradient in the prior covariance of all effects is (left right' - precision) / 2.
        """
        return [
            e.relation[:, None, None] / 2 * (left[e.first] * right[e.second] - part)
            for e, part in zip(self._entries, self.by_term(precision), strict=True)
        ]

    @cached_property
    def cell_of_pairs(self) -> list[Array]:
        """For each term and pair of related groups, a cell that is linked to their effects."""
        linked_set = self.layout.linked_set
        cell_of_set = np.zeros(linked_set.max() + 1, dtype=np.intp)
        cell_of_set[linked_set[self.pattern.effect]] = self.pattern.row
        return [cell_of_set[linked_set[entries.first[:, 0, 0]]] for entries in self._entries]

    def by_cluster(self, hazard: Array) -> Array:
        """Return the entries of diag(hazard) Z once its rows are summed by cluster."""
        return np.bincount(self.cluster_position, self.values * hazard[self.pattern.row])

    def information(self, weight: Array) -> Array:
        """Return Z' diag(weight) Z, in the layout."""
        return np.asarray(self._summing_products @ weight)

    def variances(self, covariance: Array) -> Array:
        """Return the variance of each cell's log hazard, diag(Z covariance Z').

        Several columns of covariances give a column for each.
        """
        return np.asarray(self._outer_products @ covariance)
