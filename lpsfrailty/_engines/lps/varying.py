"""Cumulative hazards with time-varying coefficients, by Gauss-Legendre quadrature.

Each row has a hazard curve of its own shape, so nothing collapses onto a grid. Rows are
taken a few hundred at a time, and their hazards at the nodes are never kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._engines.lps.spans import DenseJacobian, Jacobian, Spans
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._numerics import Array, chunks

_CHUNK = 512


class _Chunk(NamedTuple):
    """Some spans of one stratum, with their weighted hazards at the quadrature nodes."""

    spans: Array
    stratum: int
    static: Array  # (spans, static parameters)
    multipliers: Array  # (spans, curves)
    shared_columns: Array  # (nodes of the whole panels, timed parameters)
    shared: Array  # (spans, nodes of the whole panels)
    own_columns: Array  # (spans, nodes of the last panel, timed parameters)
    own: Array  # (spans, nodes of the last panel)
    total: Array  # (spans,)
    gradient: Array  # (spans, timed parameters)


class VaryingExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, structure: Structure, spans: Spans, parameters: Array) -> None:
        self._structure, self._spans, self._parameters = structure, spans, parameters
        self.by_span = np.zeros(len(spans.unit))
        matrix = np.zeros((int(spans.unit[-1]) + 1, structure.size))
        for chunk in self._chunks():
            self.by_span[chunk.spans] += chunk.total
            units, which = np.unique(spans.unit[chunk.spans], return_inverse=True)
            summing = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
            matrix[np.ix_(units, structure.timed(chunk.stratum))] += summing @ chunk.gradient
            matrix[units, structure.static] += summing @ (chunk.total[:, None] * chunk.static)
        self.by_unit = np.bincount(spans.unit, self.by_span)
        self.jacobian: Jacobian = DenseJacobian(matrix)

    def add_curvature(self, weights: Array, out: Array) -> None:
        structure, static = self._structure, self._structure.static
        for chunk in self._chunks():
            timed, curve = structure.timed(chunk.stratum), structure.curve_of(chunk.stratum)
            weight = weights[self._spans.unit[chunk.spans], None]
            out[static, static] += chunk.static.T @ (weight * chunk.total[:, None] * chunk.static)
            cross = chunk.gradient.T @ (weight * chunk.static)
            out[timed, static] += cross
            out[static, timed] += cross.T
            own = chunk.own_columns.reshape(-1, len(timed))
            block = own.T @ ((weight * chunk.own).reshape(-1, 1) * own)
            for k, multiplier in enumerate(chunk.multipliers.T):
                at_nodes = chunk.shared.T @ (weight * multiplier[:, None] * chunk.multipliers)
                right = chunk.shared_columns * at_nodes[:, curve]
                block[curve == k] += chunk.shared_columns[:, curve == k].T @ right
            out[np.ix_(timed, timed)] += block

    def _chunks(self) -> Iterator[_Chunk]:
        structure, predictors = self._structure, self._spans.predictors
        for stratum in np.unique(predictors.stratum):
            basis = structure.baselines[stratum]
            columns = structure.timed_columns(stratum, basis.panels.position.ravel())
            for times, weight in self._spans.ends():
                chosen = np.flatnonzero((predictors.stratum == stratum) & (times > basis.origin))
                for part in chunks(len(chosen), _CHUNK):
                    spans = chosen[part]
                    yield self._chunk(stratum, columns, spans, times[spans], weight[spans])

    def _chunk(
        self, stratum: int, columns: Array, spans: Array, times: Array, weight: Array
    ) -> _Chunk:
        structure, predictors = self._structure, self._spans.predictors.take(spans)
        basis, curve = structure.baselines[stratum], structure.curve_of(stratum)
        coefficients = self._parameters[structure.timed(stratum)]
        static = structure.static_columns(predictors)
        multipliers = structure.multipliers(predictors.varying)
        score = static @ self._parameters[structure.static] + predictors.offset
        risk = (weight * np.exp(score - structure.offset_centre))[:, None]

        whole, last = basis.last_panel(times)
        curves = columns @ (coefficients[:, None] * (curve[:, None] == np.unique(curve)))
        log_hazard = multipliers @ curves.T + np.log(basis.panels.weight.ravel())
        passed = np.arange(len(columns)) < (whole * last.weight.shape[1])[:, None]
        shared = risk * np.exp(log_hazard, out=np.zeros_like(log_hazard), where=passed)

        by_column = multipliers[:, curve]
        own_columns = structure.timed_columns(stratum, last.position) * by_column[:, None]
        own = risk * last.weight * np.exp(own_columns @ coefficients)
        total = shared.sum(axis=1) + own.sum(axis=1)
        gradient = shared @ columns * by_column + np.einsum("sq,sqk->sk", own, own_columns)
        return _Chunk(
            spans, stratum, static, multipliers, columns, shared, own_columns, own, total, gradient
        )
