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
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian, Jacobian, Spans, gram
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array, chunks, groups_of, run_starts

_SPANS_PER_CHUNK = 512
_WIDEST_RANGE = 16.0
"""The range of the log hazard across a column's values up to which interpolation is used.

Within it, interpolation keeps 9 digits or more.
"""


class CurveTable:
    """The functions of time at each stratum's nodes, at one value of the parameters.

    ``columns`` holds the basis functions, as (nodes, parameters). ``curves`` holds the log
    baseline hazard and each time-varying coefficient, as (nodes, curves).
    """

    def __init__(self, structure: HazardStructure, parameters: Array) -> None:
        self.structure = structure
        self.parameters = parameters
        strata = range(len(structure.baselines))
        self.columns = [
            structure.time_dependent_columns(k).reshape(-1, len(structure.time_dependent(k)))
            for k in strata
        ]
        self.curves = [
            structure.curves_at_nodes(k, parameters).reshape(len(self.columns[k]), -1)
            for k in strata
        ]


class VaryingSpans:
    """Spans sorted by stratum and then by time; ``by_stratum`` has each stratum's slice."""

    def __init__(self, structure: HazardStructure, spans: Spans) -> None:
        self.order = order = np.lexsort([spans.stop, spans.predictors.stratum])
        predictors = spans.predictors.take(order)
        self.cluster = spans.cluster[order]
        self.columns = structure.time_constant_columns(predictors)
        self.multipliers = structure.multipliers(predictors.varying)
        self.offset = predictors.offset - structure.offset_centre
        self.ends = [(times[order], weight[order]) for times, weight in spans.ends()]
        positions = np.arange(len(order))
        self.by_stratum = {
            k: slice(positions[chosen][0], positions[chosen][-1] + 1)
            for k, chosen in groups_of(predictors.stratum)
        }

    @cached_property
    def summing(self) -> dict[int, tuple[Array, sparse.csc_array]]:
        """For each stratum, its clusters and the matrix that sums its spans by cluster."""
        matrices = {}
        for k, in_stratum in self.by_stratum.items():
            clusters, cluster_index = np.unique(self.cluster[in_stratum], return_inverse=True)
            starts = np.arange(len(cluster_index) + 1)
            summing = sparse.csc_array((np.ones(len(cluster_index)), cluster_index, starts))
            matrices[k] = (clusters, summing)
        return matrices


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

    Return the polynomials at each span's value of the tvc column, and their coefficients at each
    node. Return None if there are several columns, or if it would be inaccurate or save nothing.
    """
    if multipliers.shape[1] > 2:
        return None
    low, high = multipliers[:, 1].min(), multipliers[:, 1].max()
    log_range = float(np.abs(curves[:, 1]).max() * (high - low))
    if not (low < high and log_range < _WIDEST_RANGE):
        return None
    if 4 * (n_points := 10 + math.ceil(1.5 * log_range)) > len(multipliers):
        return None
    middle = (low + high) / 2
    half_width = (high - low) / 2
    points = chebyshev.chebpts1(n_points)
    log_hazards = curves[:, 0] + (middle + half_width * points[:, None]) * curves[:, 1]
    hazards = np.exp(np.minimum(log_hazards, 600))
    coefficients = chebyshev.chebvander(points, n_points - 1).T @ hazards
    coefficients[1:] *= 2
    polynomials = chebyshev.chebvander((multipliers[:, 1] - middle) / half_width, n_points - 1)
    return polynomials, coefficients / n_points


class VaryingExposure:
    """An ``Exposure`` of spans that each have their own hazard curve."""

    def __init__(self, spans: VaryingSpans, table: CurveTable) -> None:
        self._spans = spans
        self._table = table
        self._structure = table.structure
        linear_predictor = spans.columns @ table.parameters[table.structure.time_constant]
        self._relative_risk = np.exp(linear_predictor + spans.offset)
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
    def _gradients(self) -> dict[int, Array]:
        """For each stratum, its spans' gradients in the parameters of the functions of time."""
        gradients = {}
        for k, in_stratum in self._spans.by_stratum.items():
            columns = self._table.columns[k]
            first = in_stratum.start
            gradients[k] = np.zeros((in_stratum.stop - first, columns.shape[1]))
            for block in self._blocks[k]:
                rows = slice(block.spans.start - in_stratum.start, block.spans.stop - first)
                gradients[k][rows] += block.dot(columns[block.nodes])
            by_curve = np.split(
                gradients[k], run_starts(self._structure.multiplier_index(k))[1:], axis=1
            )
            multipliers = self._spans.multipliers[in_stratum, 1:].T
            for gradient, multiplier in zip(by_curve[1:], multipliers, strict=True):
                gradient *= multiplier[:, None]
        return gradients

    @cached_property
    def jacobian(self) -> Jacobian:
        structure = self._structure
        spans = self._spans
        matrix = np.zeros((len(self.by_cluster), structure.size))
        for k, in_stratum in spans.by_stratum.items():
            clusters, summing = spans.summing[k]
            matrix[clusters[:, None], structure.time_dependent(k)] += summing @ self._gradients[k]
            by_span = self._sorted_hazards[in_stratum, None] * spans.columns[in_stratum]
            matrix[clusters, structure.time_constant] += summing @ (by_span)
        return DenseJacobian(matrix)

    def add_hessian(self, weights: Array, out: Array) -> Array:
        structure = self._structure
        spans = self._spans
        time_constant = self._structure.time_constant
        weights = weights[spans.cluster]
        gradient = np.zeros(len(out))
        n_curves = spans.multipliers.shape[1]
        gradient[time_constant] = (weights * self._sorted_hazards) @ spans.columns
        out[time_constant, time_constant] += gram(spans.columns, weights * self._sorted_hazards)
        for k, in_stratum in spans.by_stratum.items():
            time_dependent = structure.time_dependent(k)
            curve = structure.multiplier_index(k)
            columns = self._table.columns[k]
            gradient[time_dependent] += weights[in_stratum] @ self._gradients[k]
            cross = self._gradients[k].T @ (weights[in_stratum, None] * spans.columns[in_stratum])
            out[time_dependent, time_constant] += cross
            out[time_constant, time_dependent] += cross.T
            # The Hessian's blocks for curve j with itself and with each later curve.
            for j in range(n_curves):
                factors = spans.multipliers[:, j:].T * (spans.multipliers[:, j] * weights)
                sums = self._hazard_at_nodes(k, factors)
                from_j = curve >= j
                block = columns[:, curve == j].T @ (columns[:, from_j] * sums[curve[from_j] - j].T)
                out[time_dependent[curve == j, None], time_dependent[from_j]] += block
                off_diagonal = block[:, curve[from_j] > j]
                out[time_dependent[curve > j, None], time_dependent[curve == j]] += off_diagonal.T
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
        node_weights = mesh.weights.ravel()

        def hazards(chunk: slice, nodes: slice) -> Array:
            log_hazards = spans.multipliers[chunk] @ curves[nodes].T
            return np.exp(np.minimum(log_hazards, 600, out=log_hazards), out=log_hazards)

        for within in chunks(in_stratum.stop - in_stratum.start, _SPANS_PER_CHUNK):
            chunk = slice(in_stratum.start + within.start, in_stratum.start + within.stop)
            risk = self._relative_risk[chunk] / baseline.time_scale
            ends = [(times[chunk], weight[chunk] * risk) for times, weight in spans.ends]
            # Before the earliest end, every span takes each node whole or not at all.
            first_segment = int(mesh.segment(np.array([min(times.min() for times, _ in ends)]))[0])
            late_weights = mesh.node_weights(ends, first_segment)
            early = slice(first_segment * mesh.order)
            late = slice(early.stop, early.stop + late_weights.shape[1])
            yield _HazardBlock(
                chunk, late, np.multiply(late_weights, hazards(chunk, late), out=late_weights)
            )
            net_weight = reduce(np.add, (weight for _, weight in ends))[:, None]
            if first_segment and net_weight.any() and factors:
                polynomials, coefficients = factors
                right = coefficients[:, early] * node_weights[early]
                yield _HazardBlock(chunk, early, polynomials[within] * net_weight, right)
            elif first_segment and net_weight.any():
                hazard = hazards(chunk, early)
                hazard *= net_weight
                yield _HazardBlock(
                    chunk, early, np.multiply(hazard, node_weights[early], out=hazard)
                )
