"""Cumulative hazards under proportional hazards, where sums over rows collapse onto the mesh.

A table holds, for each segment, H0 at its start and the hazard at its nodes. H0 at any time is
a weighted sum of one segment's entries. One sparse matrix holds those weights, and every
derivative is a product with it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._engines.lps.spans import DenseJacobian, Jacobian, Spans
from lpsfrailty._engines.lps.stratified import Pieces, StratifiedJacobian
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.timeline.mesh import Mesh
from lpsfrailty._numerics import Array, groups_of, run_starts


def _table_bounds(structure: Structure) -> Array:
    """Return where each stratum's entries begin in the table, and where the last ends."""
    return np.cumsum([0, *(len(b.mesh) * (b.mesh.order + 1) for b in structure.baselines)])


class HazardTable:
    """The baselines on their meshes at one value of the parameters."""

    def __init__(self, structure: Structure, parameters: Array) -> None:
        self.structure, self.parameters = structure, parameters
        self.bounds = _table_bounds(structure)
        self.at_nodes = [
            np.exp(baseline.at_nodes @ parameters[structure.timed(k)]) / baseline.unit
            for k, baseline in enumerate(structure.baselines)
        ]
        self.values = np.empty(self.bounds[-1])
        for baseline, hazard, part in zip(
            structure.baselines, self.at_nodes, self.parts(self.values), strict=True
        ):
            _fill(part[:, :, None], baseline.mesh, hazard[:, :, None])

    def parts(self, entries: Array) -> Iterator[Array]:
        """Yield each stratum's entries, as (segments, 1 + nodes, ...)."""
        for k, baseline in enumerate(self.structure.baselines):
            part = entries[self.bounds[k] : self.bounds[k + 1]]
            yield part.reshape(len(baseline.mesh), baseline.mesh.order + 1, *part.shape[1:])

    @cached_property
    def gradient(self) -> Array:
        """The entries' gradients in their stratum's columns, which are aligned on the right."""
        baselines = self.structure.baselines
        gradient = np.zeros((self.bounds[-1], max(baseline.width for baseline in baselines)))
        for baseline, hazard, part in zip(
            baselines, self.at_nodes, self.parts(gradient), strict=True
        ):
            _fill(
                part[:, :, -baseline.width :], baseline.mesh, hazard[:, :, None] * baseline.at_nodes
            )
        return gradient


def _fill(part: Array, mesh: Mesh, at_nodes: Array) -> None:
    part[:, 1:], part[0, 0] = at_nodes, 0
    np.cumsum((mesh.weights[:-1, None] @ at_nodes[:-1])[:, 0], axis=0, out=part[1:, 0])


class ProportionalSpans:
    """Spans, arranged once for many passes."""

    def __init__(self, structure: Structure, spans: Spans) -> None:
        self.columns = structure.static_columns(spans.predictors)
        offset = spans.predictors.offset - structure.offset_centre
        self.offset = offset if offset.any() else 0.0
        self.interpolation = _interpolation(structure, spans)
        self.collapse = self.interpolation.T
        self.unit = spans.unit
        self.bounds = np.append(run_starts(spans.unit), len(spans.unit)).astype(np.int32)
        self.pieces = None
        if len(structure.baselines) > 1:
            self.pieces = Pieces(len(structure.baselines), spans.unit, spans.predictors.stratum)


def _interpolation(structure: Structure, spans: Spans) -> sparse.csr_array:
    """Return the (spans, entries) matrix that turns the table into the spans' sums."""
    bounds, ends, count = _table_bounds(structure), spans.ends(), len(spans.unit)
    size = structure.baselines[0].mesh.order + 1
    entries = np.empty((count, len(ends), size), dtype=np.int32)
    weights = np.empty(entries.shape)
    for k, chosen in groups_of(spans.predictors.stratum):
        for end, (times, weight) in enumerate(ends):
            index, partial = structure.baselines[k].mesh.rule(times[chosen])
            for entry in range(size):
                entries[chosen, end, entry] = size * index + (bounds[k] + entry)
                weights[chosen, end, entry] = weight[chosen] * (
                    partial[:, entry - 1] if entry else 1
                )
    starts = np.arange(0, entries.size + 1, len(ends) * size, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), entries.ravel(), starts), shape=(count, bounds[-1]))


class ProportionalExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, spans: ProportionalSpans, table: HazardTable) -> None:
        self._spans, self._table = spans, table
        coefficients = table.parameters[table.structure.static]
        self._risk = np.exp(spans.columns @ coefficients + spans.offset)
        self.by_span = self._risk * (spans.interpolation @ table.values)
        self.by_unit = np.add.reduceat(self.by_span, spans.bounds[:-1])

    @cached_property
    def jacobian(self) -> Jacobian:
        spans, matrix, count = self._spans, self._spans.interpolation, len(self._risk)
        summing = sparse.csr_array(
            (self.by_span, np.arange(count, dtype=np.int32), spans.bounds),
            shape=(len(self.by_unit), count),
        )
        static = summing @ spans.columns
        # Merging the rows of the interpolation matrix sums them within units.
        bounds = spans.bounds if spans.pieces is None else spans.pieces.bounds
        entries = matrix.nnz // count
        merged = sparse.csr_array(
            (matrix.data * np.repeat(self._risk, entries), matrix.indices, bounds * entries),
            shape=(len(bounds) - 1, matrix.shape[1]),
        )
        baseline = merged @ self._table.gradient
        if spans.pieces is None:
            return DenseJacobian(np.hstack([baseline, static]))
        return StratifiedJacobian.of(self._table.structure, spans.pieces, baseline, static)

    def add_curvature(self, weights: Array, out: Array) -> None:
        spans, table, structure = self._spans, self._table, self._table.structure
        static, weights = structure.static, weights[spans.unit]
        risk = weights * self._risk
        out[static, static] += (spans.columns.T * (weights * self.by_span)) @ spans.columns
        by_entry = spans.collapse @ (risk[:, None] * spans.columns)
        for k, at_nodes in self._at_nodes(risk):
            timed, part = structure.timed(k), slice(*table.bounds[k : k + 2])
            columns = structure.baselines[k].at_nodes.reshape(-1, len(timed))
            out[timed[:, None], timed] += (columns.T * at_nodes.ravel()) @ columns
            cross = table.gradient[part, -len(timed) :].T @ by_entry[part]
            out[timed, static] += cross
            out[static, timed] += cross.T

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for k, at_nodes in self._at_nodes(weights[self._spans.unit] * self._risk):
            out[k] += at_nodes.sum(axis=1)

    def _at_nodes(self, risk: Array) -> Iterator[tuple[int, Array]]:
        """Yield each stratum that has spans, with their summed hazard at each of its nodes."""
        table, pieces = self._table, self._spans.pieces
        for k, part in enumerate(table.parts(self._spans.collapse @ risk)):
            if pieces is None or k in pieces.by_stratum:
                later = np.append(np.cumsum(part[:0:-1, 0])[::-1], 0)
                whole = later[:, None] * table.structure.baselines[k].mesh.weights
                yield k, (whole + part[:, 1:]) * table.at_nodes[k]
