"""Exposures under proportional hazards, where many rows share one hazard curve.

A span's cumulative hazard is its relative risk times a weighted sum of a few entries of the
curve's table (see ``table``). Those weights do not depend on the parameters, so they are kept in
one sparse interpolation matrix. The exposures and all their derivatives are products with it,
and the splines are evaluated only at the nodes of the mesh, never at each row's times.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian, Jacobian, Spans, gram, with_values
from lpsfrailty._hazard.exposure.stratified import ClusterStrata, StratifiedJacobian
from lpsfrailty._hazard.exposure.table import HazardTable, SharedCurve, SharedCurves
from lpsfrailty._hazard.structure import COMMON
from lpsfrailty._numerics import Array, chunks, concat, groups_of, run_starts

_SPANS_PER_CHUNK = 8192
_SUMS_PER_CHUNK = 2048


class ProportionalSpans:
    """Spans with their interpolation matrix, built once for many passes over the data.

    ``pattern`` is each span's pattern of tvc columns, which picks its curve within its stratum.
    """

    def __init__(self, curves: SharedCurves, spans: Spans, pattern: Array | int = 0) -> None:
        structure = curves.structure
        stratum = spans.predictors.stratum
        n_spans = len(spans.cluster)
        self.columns = structure.time_constant_columns(spans.predictors)
        offset = spans.predictors.offset - structure.offset_centre
        self.offset = offset if offset.any() else 0.0
        spans_by_curve = dict(groups_of(curves.position_of(stratum, pattern)))
        self.curves_used = list(spans_by_curve)
        self.interpolation = matrix = _interpolation_matrix(curves, spans, spans_by_curve)
        self.transposed = matrix.T
        self.cluster = spans.cluster
        self.bounds = bounds = concat(run_starts(spans.cluster), n_spans).astype(np.int32)
        self.cluster_strata = None
        if len(structure.baselines) > 1:
            self.cluster_strata = ClusterStrata(len(structure.baselines), spans.cluster, stratum)
            bounds = self.cluster_strata.bounds
        # Merging rows of the interpolation matrix sums them by cluster, or by cluster and stratum.
        self.summed_interpolation = sparse.csr_array(
            (matrix.data, matrix.indices, bounds * (matrix.nnz // n_spans)),
            shape=(len(bounds) - 1, matrix.shape[1]),
        )
        # The pattern of the matrix that sums spans by cluster; each pass supplies its values.
        summing = np.empty(n_spans), np.arange(n_spans, dtype=np.int32), self.bounds
        self.summing = with_values(sparse.csr_array(summing), np.zeros(0))

    def summed_in_chunks(self) -> Iterator[tuple[slice, slice, sparse.csr_array]]:
        """Yield some rows of ``summed_interpolation``, the spans they sum, and their matrix."""
        whole = self.summed_interpolation
        n_rows, n_entries = whole.shape
        n_spans = len(self.cluster)
        rows_per_chunk = min(n_rows * _SPANS_PER_CHUNK // n_spans, _SUMS_PER_CHUNK)
        if n_rows <= rows_per_chunk:
            yield slice(None), slice(None), whole
            return
        per_span = len(whole.data) // n_spans
        for rows in chunks(n_rows, rows_per_chunk):
            starts = whole.indptr[rows.start : rows.stop + 1]
            stored = slice(starts[0], starts[-1])
            # SciPy's constructor would check and copy the arrays, which is slow.
            part = with_values(whole, whole.data[stored])
            vars(part).update(
                indices=whole.indices[stored],
                indptr=starts - starts[0],
                _shape=(len(starts) - 1, n_entries),
            )
            spans = slice(stored.start // per_span, stored.stop // per_span)
            yield rows, spans, part


def _interpolation_matrix(
    curves: SharedCurves, spans: Spans, spans_by_curve: dict[int, Array | slice]
) -> sparse.csr_array:
    """Return the (spans, entries) matrix that turns the table into cumulative hazards."""
    ends = spans.ends()
    n_spans = len(spans.cluster)
    per_segment = curves.members[0].mesh.order + 1
    entries = np.empty((n_spans, len(ends), per_segment), dtype=np.int32)
    weights = np.empty(entries.shape)
    for k, chosen in spans_by_curve.items():
        mesh = curves.members[k].mesh
        first_entry = curves.members[k].entries.start
        for end, (times, weight) in enumerate(ends):
            segment, node_weights = mesh.partial_weights(times[chosen])
            factor = weight[chosen]
            for entry in range(per_segment):
                entries[chosen, end, entry] = segment + (first_entry + entry * len(mesh))
                weights[chosen, end, entry] = (
                    factor * node_weights[:, entry - 1] if entry else factor
                )
    starts = np.arange(0, entries.size + 1, len(ends) * per_segment, dtype=np.int32)
    shape = n_spans, curves.n_entries
    return sparse.csr_array((weights.ravel(), entries.ravel(), starts), shape=shape)


def scale_by_span(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Multiply each span's entries of the interpolation matrix by that span's factor.

    The matrix may be transposed or have merged rows: its values are still stored span by span.
    """
    values = factors.repeat(len(matrix.data) // len(factors))
    return with_values(matrix, np.multiply(values, matrix.data, out=values))


class ProportionalExposure:
    """An ``Exposure`` under proportional hazards."""

    def __init__(self, spans: ProportionalSpans, table: HazardTable) -> None:
        self._spans = spans
        self._table = table
        coefficients = table.parameters[table.structure.time_constant]
        self._relative_risk = np.exp(spans.columns @ coefficients + spans.offset)
        self.by_span = self._relative_risk * (spans.interpolation @ table.values)
        self.by_cluster = np.add.reduceat(self.by_span, spans.bounds[:-1])

    @cached_property
    def jacobian(self) -> Jacobian:
        spans = self._spans
        structure = self._table.structure
        n_rows = spans.summed_interpolation.shape[0]
        n_tvc = self._table.curves.n_tvc_parameters
        n_baseline = self._table.gradient.shape[1] - n_tvc
        covariates = self._covariate_gradients()
        if spans.cluster_strata is None:
            matrix = np.empty((n_rows, structure.size))
            first_tvc = structure.size - n_tvc
            np.concatenate(covariates, axis=1, out=matrix[:, n_baseline:first_tvc])
            self._fill_curve_gradients(matrix[:, :n_baseline], matrix[:, first_tvc:])
            return DenseJacobian(matrix)
        n_common = structure.curve(COMMON).width
        widths = [n_baseline - n_common, n_common, n_tvc]
        # The three share one allocation, which the allocator can reuse whole in the next pass.
        work = np.split(np.empty(n_rows * sum(widths)), n_rows * np.cumsum(widths[:-1]))
        by_stratum, common, tvc = (part.reshape(n_rows, -1) for part in work)
        self._fill_curve_gradients(by_stratum, common, tvc)
        return StratifiedJacobian.of(
            structure, spans.cluster_strata, by_stratum, common, covariates, tvc
        )

    def _fill_curve_gradients(self, *blocks: Array) -> None:
        """Write the gradients in the curves' parameters into successive blocks of columns.

        They are computed for a few clusters at a time. Large temporary arrays would be handed back
        to the system after each batch, and paged in again for the next.
        """
        for rows, spans, interpolation in self._spans.summed_in_chunks():
            gradients = (
                scale_by_span(interpolation, self._relative_risk[spans]) @ self._table.gradient
            )
            first = 0
            for block in blocks:
                block[rows] = gradients[:, first : first + block.shape[1]]
                first += block.shape[1]

    def _covariate_gradients(self) -> list[Array]:
        """Return the exposures' gradients in the coefficients of the rows' own covariates."""
        return [with_values(self._spans.summing, self.by_span) @ self._spans.columns]

    def add_hessian(self, weights: Array, out: Array) -> Array:
        spans = self._spans
        table = self._table
        time_constant = table.structure.time_constant
        weights = weights[spans.cluster]
        weighted_risk = weights * self._relative_risk
        weighted_hazard = weights * self.by_span
        gradient = np.zeros(len(out))
        gradient[time_constant] = weighted_hazard @ spans.columns
        out[time_constant, time_constant] += gram(spans.columns, weighted_hazard)
        if spans.columns.size < len(spans.transposed.data):  # weight the smaller of the two factors
            by_entry = spans.transposed @ np.einsum("ij,i->ij", spans.columns, weighted_risk)
        else:
            by_entry = scale_by_span(spans.transposed, weighted_risk) @ spans.columns
        for curve, at_nodes in self._hazard_at_nodes(weighted_risk):
            columns = curve.columns
            at_nodes = at_nodes.ravel()
            gradient[curve.positions.index] += at_nodes @ columns
            curve.positions.add_block(curve.gram(at_nodes), out)
            cross = by_entry[curve.entries].T @ table.gradient[curve.entries, -columns.shape[1] :]
            curve.positions.add_cross(time_constant, cross, out)
        return gradient

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        weighted_risk = weights[self._spans.cluster] * self._relative_risk
        for curve, at_nodes in self._hazard_at_nodes(weighted_risk):
            out[curve.stratum] += at_nodes.sum(axis=0)

    def _hazard_at_nodes(self, weighted_risk: Array) -> Iterator[tuple[SharedCurve, Array]]:
        """Yield each curve in use, with its spans' total hazard at each of (nodes, segments)."""
        table = self._table
        sums = self._spans.transposed @ weighted_risk
        for k in self._spans.curves_used:
            curve = table.curves.members[k]
            by_entry = sums[curve.entries].reshape(curve.mesh.order + 1, -1)
            node_weights = by_entry[1:]
            # A segment counts in full towards the cumulative hazard at every later one's start.
            node_weights[:, :-1] += curve.mesh.weights.T[:, :-1] * by_entry[0, :0:-1].cumsum()[::-1]
            yield curve, node_weights * table.at_nodes[k].reshape(node_weights.shape)
