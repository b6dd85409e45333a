"""Cumulative hazards with time-varying coefficients.

Each row has a hazard curve of its own shape, so nothing collapses onto the mesh. Rows are
taken a few hundred at a time, in the order of their times, and their hazards at the nodes
are never kept.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._engines.lps.spans import DenseJacobian, Jacobian, Spans
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._numerics import Array, chunks, groups_of

_CHUNK = 256


class CurveTable:
    """Each stratum's functions of time at its nodes, and its curves at some parameters."""

    def __init__(self, structure: Structure, parameters: Array) -> None:
        self.structure, self.parameters = structure, parameters
        strata = range(len(structure.baselines))
        self.columns = [
            structure.timed_columns(k).reshape(-1, len(structure.timed(k))) for k in strata
        ]
        self.curves = [
            structure.curves_at_nodes(k, parameters).reshape(len(self.columns[k]), -1)
            for k in strata
        ]


class _Chunk(NamedTuple):
    """Some spans of one stratum, with their weighted hazards at the nodes that they reach."""

    spans: Array
    stratum: int
    static: Array  # (spans, static parameters)
    multipliers: Array  # (spans, curves)
    columns: Array  # (nodes, timed parameters)
    hazard: Array  # (spans, nodes)


class VaryingExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, spans: Spans, table: CurveTable) -> None:
        self._spans, self._table, self._structure = spans, table, table.structure
        self.by_span = np.zeros(len(spans.unit))
        self._gradients = []
        for chunk in self._chunks():
            self.by_span[chunk.spans] = chunk.hazard.sum(axis=1)
            factors = chunk.multipliers[:, self._structure.curve_of(chunk.stratum)]
            gradient = chunk.hazard @ chunk.columns * factors
            self._gradients.append((chunk.spans, chunk.stratum, chunk.static, gradient))
        self.by_unit = np.bincount(spans.unit, self.by_span)

    @cached_property
    def jacobian(self) -> Jacobian:
        structure = self._structure
        matrix = np.zeros((len(self.by_unit), structure.size))
        for spans, stratum, static, gradient in self._gradients:
            units, which = np.unique(self._spans.unit[spans], return_inverse=True)
            summing = sparse.csc_array((np.ones(len(which)), which, np.arange(len(which) + 1)))
            matrix[units[:, None], structure.timed(stratum)] += summing @ gradient
            matrix[units, structure.static] += summing @ (self.by_span[spans, None] * static)
        return DenseJacobian(matrix)

    def add_curvature(self, weights: Array, out: Array) -> None:
        structure, static = self._structure, self._structure.static
        at_nodes: dict[int, Array] = {}
        for chunk, (*_, gradient) in zip(self._chunks(), self._gradients, strict=True):
            timed, weight = (
                structure.timed(chunk.stratum),
                weights[self._spans.unit[chunk.spans], None],
            )
            out[static, static] += chunk.static.T @ (
                weight * self.by_span[chunk.spans, None] * chunk.static
            )
            cross = gradient.T @ (weight * chunk.static)
            out[timed, static] += cross
            out[static, timed] += cross.T
            count = chunk.multipliers.shape[1]
            shape = len(self._table.columns[chunk.stratum]), count, count
            sums = at_nodes.setdefault(chunk.stratum, np.zeros(shape))[: len(chunk.columns)]
            for k, multiplier in enumerate(chunk.multipliers.T):
                sums[:, k] += chunk.hazard.T @ (weight * multiplier[:, None] * chunk.multipliers)
        for stratum, sums in at_nodes.items():
            timed, curve = structure.timed(stratum), structure.curve_of(stratum)
            columns = self._table.columns[stratum]
            for k in range(sums.shape[1]):
                block = columns[:, curve == k].T @ (columns * sums[:, k, curve])
                out[timed[curve == k, None], timed] += block

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for chunk in self._chunks():
            order = self._structure.baselines[chunk.stratum].mesh.order
            sums = (weights[self._spans.unit[chunk.spans]] @ chunk.hazard).reshape(-1, order)
            out[chunk.stratum][: len(sums)] += sums.sum(axis=1)

    def _chunks(self) -> Iterator[_Chunk]:
        for stratum, chosen in groups_of(self._spans.predictors.stratum):
            members = np.arange(len(self.by_span))[chosen]
            members = members[np.argsort(self._spans.stop[members], kind="stable")]
            for part in chunks(len(members), _CHUNK):
                yield self._chunk(stratum, members[part])

    def _chunk(self, stratum: int, spans: Array) -> _Chunk:
        structure, predictors = self._structure, self._spans.predictors.take(spans)
        baseline, static = structure.baselines[stratum], structure.static_columns(predictors)
        multipliers = structure.multipliers(predictors.varying)
        score = static @ self._table.parameters[structure.static] + predictors.offset
        risk = np.exp(score - structure.offset_centre) / baseline.unit
        ends = [(times[spans], weight[spans] * risk) for times, weight in self._spans.ends()]
        weights = baseline.mesh.node_weights(ends)
        hazard = multipliers @ self._table.curves[stratum][: weights.shape[1]].T
        np.exp(np.minimum(hazard, 600, out=hazard), out=hazard)
        hazard *= weights
        columns = self._table.columns[stratum][: weights.shape[1]]
        return _Chunk(spans, stratum, static, multipliers, columns, hazard)
