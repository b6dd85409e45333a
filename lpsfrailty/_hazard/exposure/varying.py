"""Exposures under time-varying coefficients (tvc) of columns that take many values.

Each row then has a hazard curve of its own shape, so no table can be shared. The rows are taken
in chunks, in the order of their times, and their hazards are evaluated at only those nodes that
the chunk reaches. With a single tvc column, the hazard is a smooth function of that column. At
the nodes that a whole chunk passes, it is then interpolated by Chebyshev polynomials from a few
of the column's values.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.column_grid import ColumnGrid
from lpsfrailty._hazard.exposure.spans import DenseJacobian, Jacobian, Positions, Spans, gram
from lpsfrailty._hazard.exposure.stratified import ClusterStrata, StratifiedJacobian
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, chunks, concat, run_starts

_SPANS_PER_CHUNK = 512
_FEWEST_INTERPOLATED = 250
"""With fewer spans in a stratum, interpolation costs more than it saves."""


class CurveBases(NamedTuple):
    """The functions of time at the nodes of one stratum's mesh, as (nodes, parameters).

    ``by_curve`` divides the ``columns`` among the log baseline hazard and the time-varying
    coefficients. ``positions`` are the places of their parameters.
    """

    columns: Array
    by_curve: list[slice]
    positions: Positions

    @classmethod
    def of(cls, structure: HazardStructure, stratum: int) -> "CurveBases":
        """Evaluate a stratum's functions."""
        positions = structure.time_dependent(stratum)
        columns = structure.time_dependent_columns(stratum).reshape(-1, len(positions))
        bounds = [*run_starts(structure.multiplier_index(stratum)).tolist(), len(positions)]
        # Stored by column, so that each curve's columns are contiguous.
        columns = np.asfortranarray(columns)
        return cls(columns, [slice(*ends) for ends in pairwise(bounds)], Positions(positions))

    def curves(self, parameters: Array) -> Array:
        """Return the value of each curve, as (nodes, curves)."""
        coefficients = parameters[self.positions.index]
        in_curves = np.zeros((len(coefficients), len(self.by_curve)))
        for k, curve in enumerate(self.by_curve):
            in_curves[curve, k] = coefficients[curve]
        return self.columns @ in_curves


class CurveTable:
    """The curves at each stratum's nodes, at one value of the parameters.

    ``curves`` holds the log baseline hazard and each time-varying coefficient, as (nodes, curves).
    """

    def __init__(
        self, structure: HazardStructure, bases: dict[int, CurveBases], parameters: Array
    ) -> None:
        self.structure = structure
        self.bases = bases
        self.parameters = parameters
        self.curves = {k: each.curves(parameters) for k, each in bases.items()}


class _Chunk(NamedTuple):
    """Some spans with neighbouring times, and their weights in the integrals over the nodes.

    Every span takes each ``early`` node whole, times its ``net_weight``. The ``late`` nodes run
    from the earliest end of a span to the latest. Each of ``ends`` has, for every span, the late
    segment that holds that end, its signed weight, and the weights of that segment's nodes.
    """

    spans: slice
    early: slice
    late: slice
    net_weight: Array
    ends: list[tuple[Array, Array, Array]]

    @classmethod
    def of(cls, mesh: Mesh, spans: slice, ends: list[tuple[Array, Array]]) -> "_Chunk":
        rules = [(*mesh.partial_weights(times[spans]), weight[spans]) for times, weight in ends]
        first = min(int(segment.min()) for segment, _, _ in rules)
        last = max(int(segment.max()) for segment, _, _ in rules)
        relative = [
            (segment - first, weight, weight[:, None] * partial / mesh.weights[segment])
            for segment, partial, weight in rules
        ]
        early = slice(first * mesh.order)
        late = slice(early.stop, (last + 1) * mesh.order)
        return cls(spans, early, late, reduce(np.add, (weight for *_, weight in rules)), relative)

    def late_shares(self) -> Array:
        """Return how much of each late node's own weight each span takes, as (spans, nodes)."""
        order = self.ends[0][2].shape[1]
        n_spans, n_nodes = len(self.net_weight), self.late.stop - self.late.start

        def up_to(segment: Array, weight: Array, partial: Array) -> Array:
            # Each row is three runs: whole nodes, those of the last segment, and zeros.
            values, lengths = np.zeros((n_spans, order + 2)), np.ones((n_spans, order + 2), np.intp)
            values[:, 0], values[:, 1:-1] = weight, partial
            lengths[:, 0] = segment * order
            lengths[:, -1] = n_nodes - order - lengths[:, 0]
            return values.ravel().repeat(lengths.ravel()).reshape(n_spans, n_nodes)

        return reduce(np.add, (up_to(*end) for end in self.ends))


class VaryingSpans:
    """Spans sorted by stratum and then by time; ``by_stratum`` has each stratum's slice."""

    def __init__(self, structure: HazardStructure, spans: Spans) -> None:
        self.order = order = np.lexsort([spans.stop, spans.predictors.stratum])
        predictors = spans.predictors.take(order)
        self.cluster = spans.cluster[order]
        self.columns = structure.time_constant_columns(predictors)
        self.multipliers = structure.multipliers(predictors.varying)
        self.offset = predictors.offset - structure.offset_centre
        ends = [(times[order], weight[order]) for times, weight in spans.ends()]
        bounds = concat(run_starts(predictors.stratum), len(order)).tolist()
        self.by_stratum = {
            int(predictors.stratum[first]): slice(first, last) for first, last in pairwise(bounds)
        }
        self.chunks = {
            k: [_Chunk.of(structure.baselines[k].mesh, part, ends) for part in _divided(in_stratum)]
            for k, in_stratum in self.by_stratum.items()
        }
        n_strata = len(structure.baselines)
        self.cluster_strata = ClusterStrata(n_strata, spans.cluster, spans.predictors.stratum)

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums the sorted spans by combination of cluster and stratum."""
        places = self.order.argsort().astype(np.int32)
        return sparse.csr_array((np.ones(len(places)), places, self.cluster_strata.bounds))


def _divided(spans: slice) -> Iterator[slice]:
    """Cut a stratum's spans into chunks.

    Small chunks waste less work on nodes beyond their spans' ends, but each has a fixed cost.
    """
    count = spans.stop - spans.start
    for part in chunks(count, min(_SPANS_PER_CHUNK, math.ceil(6 * math.sqrt(count)))):
        yield slice(spans.start + part.start, spans.start + part.stop)


class _HazardBlock(NamedTuple):
    """A (spans, nodes) matrix of hazards times quadrature weights: ``left``, or left @ right."""

    spans: slice
    nodes: slice
    left: Array
    right: Array | None = None

    def dot(self, by_node: Array) -> Array:
        """Return the matrix times ``by_node``, which integrates functions against the hazards."""
        return self.left @ (by_node if self.right is None else self.right @ by_node)

    def summed(self, weights: Array) -> Array:
        """Return ``weights``, of shape (sums, spans), times the matrix."""
        return weights @ self.left if self.right is None else weights @ self.left @ self.right


def _chebyshev_factors(curves: Array, multipliers: Array) -> tuple[Array, Array] | None:
    """Factorise the hazards exp(multipliers @ curves.T) by Chebyshev interpolation.

    Return each span's weights on a few values of the tvc column, and the hazards at those values
    and each node. Return None if there are several columns, or if it would be inaccurate or save
    nothing.
    """
    if multipliers.shape[1] > 2 or len(multipliers) < _FEWEST_INTERPOLATED:
        return None
    if (grid := ColumnGrid.covering(multipliers[:, 1], curves[:, 1])) is None:
        return None
    log_hazards = curves[:, 0] + grid.points[:, None] * curves[:, 1]
    return grid.weights(multipliers[:, 1]), np.exp(np.minimum(log_hazards, 600))


class VaryingExposure:
    """An ``Exposure`` of spans that each have their own hazard curve."""

    def __init__(self, spans: VaryingSpans, table: CurveTable) -> None:
        self._spans = spans
        self._table = table
        self._structure = table.structure
        linear_predictor = spans.columns @ table.parameters[table.structure.time_constant]
        self._by_span_terms = np.column_stack([spans.multipliers, linear_predictor + spans.offset])
        self._sorted_hazards = np.zeros(len(linear_predictor))
        self._blocks = {k: list(self._hazard_blocks(k)) for k in spans.by_stratum}
        for k, blocks in self._blocks.items():
            ones = np.ones(len(table.curves[k]))
            for block in blocks:
                self._sorted_hazards[block.spans] += block.dot(ones[block.nodes])
        self.by_span = np.empty(len(linear_predictor))
        self.by_span[spans.order] = self._sorted_hazards
        self.by_cluster = np.bincount(spans.cluster, self._sorted_hazards)

    @cached_property
    def _gradients(self) -> Array:
        """The spans' gradients in the parameters of their strata's curves, aligned on the right."""
        spans, bases = self._spans, self._table.bases
        widest = max(bases.values(), key=lambda each: each.columns.shape[1])
        gradients = np.zeros((len(spans.cluster), widest.columns.shape[1]))
        for k, blocks in self._blocks.items():
            columns = bases[k].columns
            for block in blocks:
                gradients[block.spans, -columns.shape[1] :] += block.dot(columns[block.nodes])
        # The time-varying coefficients are the last curves of every stratum.
        for curve, multiplier in zip(widest.by_curve[1:], spans.multipliers.T[1:], strict=True):
            gradients[:, curve] *= multiplier[:, None]
        return gradients

    @cached_property
    def jacobian(self) -> Jacobian:
        structure, spans = self._structure, self._spans
        covariates = spans.summing @ (self._sorted_hazards[:, None] * spans.columns)
        gradients = spans.summing @ self._gradients
        first_tvc = gradients.shape[1] - (structure.size - structure.time_constant.stop)
        first_common = first_tvc - structure.curve(COMMON).width
        by_stratum, common, tvc = np.split(gradients, [first_common, first_tvc], axis=1)
        if len(structure.baselines) == 1:
            return DenseJacobian(np.hstack([by_stratum, common, covariates, tvc]))
        covariates = spans.cluster_strata.summing @ covariates
        by_stratum = np.ascontiguousarray(by_stratum)
        return StratifiedJacobian.of(
            structure, spans.cluster_strata, by_stratum, common, [covariates], tvc
        )

    def add_hessian(self, weights: Array, out: Array) -> Array:
        spans = self._spans
        time_constant = self._structure.time_constant
        weights = weights[spans.cluster]
        gradient = np.zeros(len(out))
        gradient[time_constant] = (weights * self._sorted_hazards) @ spans.columns
        out[time_constant, time_constant] += gram(spans.columns, weights * self._sorted_hazards)
        weighted_columns = weights[:, None] * spans.columns
        # The block of two curves weights each span's hazard by the product of their multipliers.
        firsts, seconds = np.triu_indices(spans.multipliers.shape[1])
        factors = spans.multipliers.T[firsts] * spans.multipliers.T[seconds] * weights
        for k, in_stratum in spans.by_stratum.items():
            columns, by_curve, positions = self._table.bases[k]
            gradients = self._gradients[in_stratum, -columns.shape[1] :]
            gradient[positions.index] += weights[in_stratum] @ gradients
            positions.add_cross(time_constant, weighted_columns[in_stratum].T @ gradients, out)
            hessian = np.empty((columns.shape[1], columns.shape[1]))
            for i, j, sums in zip(firsts, seconds, self._hazard_at_nodes(k, factors), strict=True):
                left, right = by_curve[i], by_curve[j]
                hessian[left, right] = columns[:, left].T @ (columns[:, right] * sums[:, None])
                hessian[right, left] = hessian[left, right].T
            positions.add_block(hessian, out)
        return gradient

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for k in self._spans.by_stratum:
            sums = self._hazard_at_nodes(k, weights[None, self._spans.cluster])
            out[k] += sums.reshape(len(out[k]), -1).sum(axis=1)

    def _hazard_at_nodes(self, stratum: int, weights: Array) -> Array:
        """Return weighted sums of the spans' hazards at each node; ``weights`` is (sums, spans)."""
        sums = np.zeros((len(weights), len(self._table.curves[stratum])))
        for block in self._blocks[stratum]:
            sums[:, block.nodes] += block.summed(weights[:, block.spans])
        return sums

    def _hazard_blocks(self, stratum: int) -> Iterator[_HazardBlock]:
        """Yield the hazards of a stratum's spans, in an early and a late block for each chunk."""
        spans = self._spans
        baseline = self._structure.baselines[stratum]
        in_stratum = spans.by_stratum[stratum]
        mesh = baseline.mesh
        curves = self._table.curves[stratum]
        factors = _chebyshev_factors(curves, spans.multipliers[in_stratum])
        node_weights = mesh.weights.ravel() / baseline.time_scale
        # With the nodes' weights and the relative risks as two more terms of the log hazard, one
        # product and one exponential give a block.
        by_node = np.vstack([curves.T, np.ones(len(curves))])
        by_node[0] += np.log(node_weights)

        def hazards(chunk: slice, nodes: slice) -> Array:
            log_hazards = self._by_span_terms[chunk] @ by_node[:, nodes]
            return np.exp(np.minimum(log_hazards, 600, out=log_hazards), out=log_hazards)

        for chunk in spans.chunks[stratum]:
            late = hazards(chunk.spans, chunk.late)
            late *= chunk.late_shares()
            yield _HazardBlock(chunk.spans, chunk.late, late)
            if not (chunk.early.stop and chunk.net_weight.any()):
                continue
            if factors:
                on_points, at_points = factors
                first = in_stratum.start
                left = on_points[chunk.spans.start - first : chunk.spans.stop - first]
                risk = chunk.net_weight * np.exp(self._by_span_terms[chunk.spans, -1])
                right = at_points[:, chunk.early] * node_weights[chunk.early]
                yield _HazardBlock(chunk.spans, chunk.early, left * risk[:, None], right)
            else:
                early = hazards(chunk.spans, chunk.early)
                early *= chunk.net_weight[:, None]
                yield _HazardBlock(chunk.spans, chunk.early, early)
