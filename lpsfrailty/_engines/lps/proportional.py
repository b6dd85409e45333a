"""Cumulative hazards under proportional hazards, where sums over rows collapse onto a grid.

The baseline is constant within each of many short segments, so H0 at any time is a
weighted mean of its values at the two edges around it. One sparse matrix holds those
weights, and every derivative is a product with it.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lpsfrailty._engines.lps.basis import DEGREE, PAPER_SEGMENTS, unit_splines
from lpsfrailty._engines.lps.spans import DenseJacobian, Jacobian, Spans
from lpsfrailty._engines.lps.stratified import Pieces, StratifiedJacobian
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._numerics import Array, run_starts

_LEAST_SEGMENTS = 540


@lru_cache(maxsize=64)
def _midpoint_splines(size: int, segments: int) -> Array:
    return unit_splines(size)((np.arange(segments) + 0.5) / segments)


class Grid:
    """The segments of every stratum, with bases padded to one width."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        bases = structure.baselines
        self.width = max(basis.size for basis in bases)
        self.segments = max(_LEAST_SEGMENTS, 10 * (self.width - DEGREE))
        if bases[0].stepped:
            self.segments = PAPER_SEGMENTS
        midpoints = (np.arange(self.segments) + 0.5) / self.segments
        self.splines = [_midpoint_splines(basis.size, self.segments) for basis in bases]
        self.lengths = np.array([basis.pace(midpoints) for basis in bases]) / self.segments

    def interpolation(self, spans: Spans) -> sparse.csr_array:
        """Return the (spans, edges) matrix that turns H0 at the edges into the spans' sums."""
        bases, stratum, ends = self.structure.baselines, spans.predictors.stratum, spans.ends()
        edges = np.empty((len(stratum), 2 * len(ends)), dtype=np.int32)
        weights = np.empty(edges.shape)
        for k, basis in enumerate(bases):
            chosen = np.flatnonzero(stratum == k) if len(bases) > 1 else slice(None)
            for end, (times, weight) in enumerate(ends):
                index, share = basis.locate(times[chosen], self.segments)
                for side, part in enumerate((1 - share, share)):
                    edges[chosen, 2 * end + side] = index + (side + k * (self.segments + 1))
                    weights[chosen, 2 * end + side] = weight[chosen] * part
        starts = np.arange(0, edges.size + 1, edges.shape[1], dtype=np.int32)
        shape = (len(stratum), len(bases) * (self.segments + 1))
        return sparse.csr_array((weights.ravel(), edges.ravel(), starts), shape=shape)


class GridHazard:
    """The baselines on the grid at one value of the parameters."""

    def __init__(self, grid: Grid, parameters: Array) -> None:
        self.grid, self.parameters = grid, parameters
        self.increments = np.empty_like(grid.lengths)
        gradient = np.zeros((len(grid.splines), grid.segments + 1, grid.width))
        for k, splines in enumerate(grid.splines):
            log_hazard = splines @ parameters[grid.structure.baseline(k)]
            self.increments[k] = np.exp(log_hazard) * grid.lengths[k]
            np.multiply(self.increments[k, :, None], splines, gradient[k, 1:, : splines.shape[1]])
        self.gradient = np.cumsum(gradient, axis=1, out=gradient).reshape(-1, grid.width)
        # The splines sum to 1, so the entries of the gradient sum to H0.
        self.cumulative = self.gradient @ np.ones(grid.width)


class ProportionalSpans:
    """Spans, arranged once for many passes."""

    def __init__(self, grid: Grid, spans: Spans) -> None:
        structure = grid.structure
        self.columns = structure.static_columns(spans.predictors)
        offset = spans.predictors.offset - structure.offset_centre
        self.offset = offset if offset.any() else 0.0
        self.interpolation = grid.interpolation(spans)
        self.collapse = self.interpolation.T
        self.unit = spans.unit
        self.bounds = np.append(run_starts(spans.unit), len(spans.unit)).astype(np.int32)
        self.pieces = None
        if len(structure.baselines) > 1:
            self.pieces = Pieces(structure, spans.unit, spans.predictors.stratum)

    def at(self, hazard: GridHazard) -> "ProportionalExposure":
        """Evaluate the sums."""
        return ProportionalExposure(self, hazard)


class ProportionalExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, spans: ProportionalSpans, hazard: GridHazard) -> None:
        self._spans, self._hazard = spans, hazard
        coefficients = hazard.parameters[hazard.grid.structure.static]
        self._risk = np.exp(spans.columns @ coefficients + spans.offset)
        self.by_span = self._risk * (spans.interpolation @ hazard.cumulative)
        self.by_unit = np.add.reduceat(self.by_span, spans.bounds[:-1])
        self.jacobian = self._jacobian()

    def _jacobian(self) -> Jacobian:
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
        baseline = merged @ self._hazard.gradient
        if spans.pieces is None:
            return DenseJacobian(np.hstack([baseline, static]))
        return StratifiedJacobian(spans.pieces, baseline, static)

    def add_curvature(self, weights: Array, out: Array) -> None:
        spans, hazard, grid = self._spans, self._hazard, self._hazard.grid
        static, edges = grid.structure.static, grid.segments + 1
        weights = weights[spans.unit]
        risk = weights * self._risk
        out[static, static] += (spans.columns.T * (weights * self.by_span)) @ spans.columns
        at_edges = spans.collapse @ risk
        columns_at_edges = spans.collapse @ (risk[:, None] * spans.columns)
        for k, splines in enumerate(grid.splines):
            block, part = grid.structure.baseline(k), slice(k * edges, (k + 1) * edges)
            at_risk = np.cumsum(at_edges[part][:0:-1])[::-1]
            out[block, block] += (splines.T * (at_risk * hazard.increments[k])) @ splines
            cross = hazard.gradient[part, : splines.shape[1]].T @ columns_at_edges[part]
            out[block, static] += cross
            out[static, block] += cross.T
