"""Cumulative hazards with time-varying coefficients of columns that take many values.

Each row has a hazard curve of its own shape, so nothing collapses onto the mesh. Rows are
taken a few hundred at a time, in the order of their times, with their hazards at only those
nodes that they reach.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._engines.lps.spans import DenseJacobian, Jacobian, Spans, gram
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._numerics import Array, chunks, groups_of, run_starts

_CHUNK = 512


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


class VaryingSpans:
    """Spans in the order of their strata and times; ``parts`` has each stratum's."""

    def __init__(self, structure: Structure, spans: Spans) -> None:
        self.order = order = np.lexsort([spans.stop, spans.predictors.stratum])
        predictors = spans.predictors.take(order)
        self.unit, self.static = spans.unit[order], structure.static_columns(predictors)
        self.multipliers = structure.multipliers(predictors.varying)
        self.offset = predictors.offset - structure.offset_centre
        self.ends = [(times[order], weight[order]) for times, weight in spans.ends()]
        positions = np.arange(len(order))
        self.parts = {
            k: slice(positions[own][0], positions[own][-1] + 1)
            for k, own in groups_of(predictors.stratum)
        }


class _Chunk(NamedTuple):
    """Some spans, with their weighted hazards at the nodes that they reach."""

    spans: slice
    nodes: slice
    hazard: Array


class VaryingExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, spans: VaryingSpans, table: CurveTable) -> None:
        self._spans, self._table, self._structure = spans, table, table.structure
        score = spans.static @ table.parameters[table.structure.static]
        self._risk, self._sums = np.exp(score + spans.offset), np.empty(len(score))
        self._chunks = {k: list(self._evaluate(k)) for k in spans.parts}
        for part, _, hazard in chain(*self._chunks.values()):
            self._sums[part] = hazard @ np.ones(hazard.shape[1])
        self.by_span = np.empty(len(score))
        self.by_span[spans.order] = self._sums
        self.by_unit = np.bincount(spans.unit, self._sums)

    @cached_property
    def _gradients(self) -> dict[int, Array]:
        """The spans' gradients in their stratum's functions of time."""
        found = {}
        for k, own in self._spans.parts.items():
            columns = self._table.columns[k]
            found[k] = np.vstack([hazard @ columns[nodes] for _, nodes, hazard in self._chunks[k]])
            effects = np.split(found[k], run_starts(self._structure.curve_of(k))[1:], axis=1)
            for effect, factor in zip(effects[1:], self._spans.multipliers[own, 1:].T, strict=True):
                effect *= factor[:, None]
        return found

    @cached_property
    def jacobian(self) -> Jacobian:
        structure, spans = self._structure, self._spans
        matrix = np.zeros((len(self.by_unit), structure.size))
        for k, own in spans.parts.items():
            units, which = np.unique(spans.unit[own], return_inverse=True)
            summing = sparse.csc_array((np.ones(len(which)), which, np.arange(len(which) + 1)))
            matrix[units[:, None], structure.timed(k)] += summing @ self._gradients[k]
            matrix[units, structure.static] += summing @ (self._sums[own, None] * spans.static[own])
        return DenseJacobian(matrix)

    def add_curvature(self, weights: Array, out: Array) -> Array:
        structure, spans, static = self._structure, self._spans, self._structure.static
        weights, gradient, count = (
            weights[spans.unit],
            np.zeros(len(out)),
            spans.multipliers.shape[1],
        )
        gradient[static] = (weights * self._sums) @ spans.static
        out[static, static] += gram(spans.static, weights * self._sums)
        for k, own in spans.parts.items():
            timed, curve, columns = (
                structure.timed(k),
                structure.curve_of(k),
                self._table.columns[k],
            )
            gradient[timed] += weights[own] @ self._gradients[k]
            cross = self._gradients[k].T @ (weights[own, None] * spans.static[own])
            out[timed, static] += cross
            out[static, timed] += cross.T
            sums = np.zeros((count, len(columns), count))
            for part, nodes, hazard in self._chunks[k]:
                factors = spans.multipliers[part]
                for j, factor in enumerate(factors.T * weights[part]):
                    sums[j, nodes] += hazard.T @ (factor[:, None] * factors)
            for j in range(count):
                block = columns[:, curve == j].T @ (columns * sums[j][:, curve])
                out[timed[curve == j, None], timed] += block
        return gradient

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for k in self._spans.parts:
            sums = np.zeros(len(self._table.columns[k]))
            for part, nodes, hazard in self._chunks[k]:
                sums[nodes] += weights[self._spans.unit[part]] @ hazard
            out[k] += sums.reshape(len(out[k]), -1).sum(axis=1)

    def _evaluate(self, stratum: int) -> Iterator[_Chunk]:
        spans, baseline = self._spans, self._structure.baselines[stratum]
        own, mesh, curves = spans.parts[stratum], baseline.mesh, self._table.curves[stratum]
        for part in chunks(own.stop - own.start, _CHUNK):
            part = slice(own.start + part.start, own.start + part.stop)
            risk = self._risk[part] / baseline.unit
            ends = [(times[part], weight[part] * risk) for times, weight in spans.ends]
            # Before the earliest end, every span takes each node whole or not at all.
            first = int(mesh.segment(np.array([min(times.min() for times, _ in ends)]))[0])
            ragged, whole = mesh.node_weights(ends, first), np.sum([w for _, w in ends], axis=0)
            count = first * mesh.order if whole.any() else 0
            nodes = slice(first * mesh.order - count, first * mesh.order + ragged.shape[1])
            hazard = curves[nodes] @ spans.multipliers[part].T
            np.exp(np.minimum(hazard, 600, out=hazard), out=hazard)
            hazard[:count] *= whole
            hazard[:count] *= mesh.weights.reshape(-1, 1)[:count]
            hazard[count:] *= ragged.T
            yield _Chunk(part, nodes, hazard.T)
