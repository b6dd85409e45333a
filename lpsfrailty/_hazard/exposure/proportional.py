"""Cumulative hazards of rows that share a few curves, so that sums collapse onto the mesh.

One sparse matrix turns a table's entries into the rows' cumulative hazards, and every
derivative is a product with it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian, Jacobian, Spans, gram
from lpsfrailty._hazard.exposure.stratified import Pieces, StratifiedJacobian
from lpsfrailty._hazard.exposure.table import HazardTable, SharedCurve, SharedCurves
from lpsfrailty._numerics import Array, groups_of, joined, run_starts


class ProportionalSpans:
    """Spans, arranged once for many passes; ``pattern`` picks their curve within a stratum."""

    def __init__(self, curves: SharedCurves, spans: Spans, pattern: Array | int = 0) -> None:
        structure, stratum, count = curves.structure, spans.predictors.stratum, len(spans.unit)
        self.columns = structure.static_columns(spans.predictors)
        offset = spans.predictors.offset - structure.offset_centre
        self.offset = offset if offset.any() else 0.0
        members = dict(groups_of(curves.member(stratum, pattern)))
        self.present = list(members)
        self.interpolation = matrix = _interpolation(curves, spans, members)
        self.collapse = matrix.T
        self.unit = spans.unit
        self.bounds = bounds = joined(run_starts(spans.unit), count).astype(np.int32)
        self.pieces = None
        if len(structure.baselines) > 1:
            self.pieces = Pieces(len(structure.baselines), spans.unit, stratum)
            bounds = self.pieces.bounds
        # Merging the rows of the interpolation matrix sums them within units.
        self.merged = sparse.csr_array(
            (matrix.data, matrix.indices, bounds * (matrix.nnz // count)),
            shape=(len(bounds) - 1, matrix.shape[1]),
        )
        summing = np.empty(count), np.arange(count, dtype=np.int32), self.bounds
        self.summing = with_values(sparse.csr_array(summing), np.zeros(0))


def _interpolation(
    curves: SharedCurves, spans: Spans, members: dict[int, Array | slice]
) -> sparse.csr_array:
    """Return the (spans, entries) matrix that turns the table into the spans' sums."""
    ends, count, size = spans.ends(), len(spans.unit), curves.members[0].mesh.order + 1
    entries = np.empty((count, len(ends), size), dtype=np.int32)
    weights = np.empty(entries.shape)
    for k, chosen in members.items():
        mesh, first = curves.members[k].mesh, curves.members[k].entries.start
        for end, (times, weight) in enumerate(ends):
            (index, partial), factor = mesh.rule(times[chosen]), weight[chosen]
            for entry in range(size):
                entries[chosen, end, entry] = index + (first + entry * len(mesh))
                weights[chosen, end, entry] = factor * partial[:, entry - 1] if entry else factor
    starts = np.arange(0, entries.size + 1, len(ends) * size, dtype=np.int32)
    shape = count, curves.n_entries
    return sparse.csr_array((weights.ravel(), entries.ravel(), starts), shape=shape)


def with_values(matrix: sparse.csr_array, values: Array) -> sparse.csr_array:
    """Return a matrix of the same pattern, without the constructor's slow checks."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=values)
    return other


def scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Return a form of the interpolation matrix with each span's entries times its factor."""
    values = factors.repeat(len(matrix.data) // len(factors))
    return with_values(matrix, np.multiply(values, matrix.data, out=values))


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
        spans, structure = self._spans, self._table.structure
        timed = scaled(spans.merged, self._risk) @ self._table.gradient
        width = timed.shape[1] - self._table.curves.n_effects
        baseline, effects = timed[:, :width], timed[:, width:]
        if spans.pieces is None:
            return DenseJacobian(np.concatenate([baseline, *self._by_row(), effects], axis=1))
        return StratifiedJacobian.of(structure, spans.pieces, baseline, self._by_row(), effects)

    def _by_row(self) -> list[Array]:
        """Return the units' gradients in the parameters whose columns differ by row."""
        return [with_values(self._spans.summing, self.by_span) @ self._spans.columns]

    def add_curvature(self, weights: Array, out: Array) -> Array:
        spans, table = self._spans, self._table
        static, weights = table.structure.static, weights[spans.unit]
        risk, hazard, gradient = weights * self._risk, weights * self.by_span, np.zeros(len(out))
        gradient[static] = hazard @ spans.columns
        out[static, static] += gram(spans.columns, hazard)
        by_entry = scaled(spans.collapse, risk) @ spans.columns
        for curve, at_nodes in self._at_nodes(risk):
            timed, columns, at_nodes = curve.timed, curve.columns, at_nodes.ravel()
            gradient[timed] += at_nodes @ columns
            out[curve.square] += gram(columns, at_nodes)
            cross = by_entry[curve.entries].T @ table.gradient[curve.entries, -columns.shape[1] :]
            out[static, timed] += cross
            out[timed, static] += cross.T
        return gradient

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for curve, at_nodes in self._at_nodes(weights[self._spans.unit] * self._risk):
            out[curve.stratum] += at_nodes.sum(axis=0)

    def _at_nodes(self, risk: Array) -> Iterator[tuple[SharedCurve, Array]]:
        """Yield each curve that has spans, with their summed hazard as (nodes, segments)."""
        table, sums = self._table, self._spans.collapse @ risk
        for k in self._spans.present:
            curve = table.curves.members[k]
            part = sums[curve.entries].reshape(curve.mesh.order + 1, -1)
            exposure = part[1:]
            exposure[:, :-1] += curve.mesh.weights.T[:, :-1] * part[0, :0:-1].cumsum()[::-1]
            yield curve, exposure * table.at_nodes[k].reshape(exposure.shape)
