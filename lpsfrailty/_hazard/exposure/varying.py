"""Cumulative hazards with time-varying coefficients of columns that take many values.

Each row has a hazard curve of its own shape, so nothing collapses onto the mesh. Rows are
taken a few hundred at a time, in the order of their times, with their hazards at only those
nodes that they reach. With one such column the hazard is a smooth function of it, so the nodes that
all those rows pass are taken at a few of its values, and interpolated to round-off.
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

_CHUNK = 512
_WIDEST_RANGE = 16.0
"""Of the log hazard across a column's values. Up to here, interpolation keeps 9 digits or more."""


class CurveTable:
    """Each stratum's functions of time at its nodes, and its curves at some parameters."""

    def __init__(self, structure: HazardStructure, parameters: Array) -> None:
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

    def __init__(self, structure: HazardStructure, spans: Spans) -> None:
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

    @cached_property
    def summing(self) -> dict[int, tuple[Array, sparse.csc_array]]:
        """The units of each stratum, and the matrix that sums its spans within them."""
        found = {}
        for k, own in self.parts.items():
            units, which = np.unique(self.unit[own], return_inverse=True)
            starts = np.arange(len(which) + 1)
            found[k] = units, sparse.csc_array((np.ones(len(which)), which, starts))
        return found


class _Block(NamedTuple):
    """The weighted hazards of some spans at some nodes: ``left``, times ``right`` if given."""

    spans: slice
    nodes: slice
    left: Array
    right: Array | None = None

    def times(self, by_node: Array) -> Array:
        return self.left @ (by_node if self.right is None else self.right @ by_node)

    def summed(self, weights: Array) -> Array:
        """Return the sums at each node, for weights of shape (sums, spans)."""
        return weights @ self.left if self.right is None else weights @ self.left @ self.right


def _factorised(curves: Array, multipliers: Array) -> tuple[Array, Array] | None:
    """Return exp(multipliers @ curves.T) as Chebyshev polynomials and their coefficients."""
    if multipliers.shape[1] > 2:
        return None
    low, high = multipliers[:, 1].min(), multipliers[:, 1].max()
    spread = float(np.abs(curves[:, 1]).max() * (high - low))
    if not (low < high and spread < _WIDEST_RANGE):
        return None
    if 4 * (count := 10 + math.ceil(1.5 * spread)) > len(multipliers):
        return None
    middle, half, points = (low + high) / 2, (high - low) / 2, chebyshev.chebpts1(count)
    logs = curves[:, 0] + (middle + half * points[:, None]) * curves[:, 1]
    coefficients = chebyshev.chebvander(points, count - 1).T @ np.exp(np.minimum(logs, 600))
    coefficients[1:] *= 2
    polynomials = chebyshev.chebvander((multipliers[:, 1] - middle) / half, count - 1)
    return polynomials, coefficients / count


class VaryingExposure:
    """The sums of spans, with their first and second derivatives."""

    def __init__(self, spans: VaryingSpans, table: CurveTable) -> None:
        self._spans, self._table, self._structure = spans, table, table.structure
        score = spans.static @ table.parameters[table.structure.static]
        self._risk, self._sums = np.exp(score + spans.offset), np.zeros(len(score))
        self._blocks = {k: list(self._evaluate(k)) for k in spans.parts}
        for k, blocks in self._blocks.items():
            ones = np.ones(len(table.curves[k]))
            for block in blocks:
                self._sums[block.spans] += block.times(ones[block.nodes])
        self.by_span = np.empty(len(score))
        self.by_span[spans.order] = self._sums
        self.by_unit = np.bincount(spans.unit, self._sums)

    @cached_property
    def _gradients(self) -> dict[int, Array]:
        """The spans' gradients in their stratum's functions of time."""
        found = {}
        for k, own in self._spans.parts.items():
            columns = self._table.columns[k]
            found[k] = np.zeros((own.stop - own.start, columns.shape[1]))
            for block in self._blocks[k]:
                part = slice(block.spans.start - own.start, block.spans.stop - own.start)
                found[k][part] += block.times(columns[block.nodes])
            effects = np.split(found[k], run_starts(self._structure.curve_of(k))[1:], axis=1)
            for effect, factor in zip(effects[1:], self._spans.multipliers[own, 1:].T, strict=True):
                effect *= factor[:, None]
        return found

    @cached_property
    def jacobian(self) -> Jacobian:
        structure, spans = self._structure, self._spans
        matrix = np.zeros((len(self.by_unit), structure.size))
        for k, own in spans.parts.items():
            units, summing = spans.summing[k]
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
            for j in range(count):
                factors = spans.multipliers[:, j:].T * (spans.multipliers[:, j] * weights)
                sums, later = self._at_nodes(k, factors), curve >= j
                block = columns[:, curve == j].T @ (columns[:, later] * sums[curve[later] - j].T)
                out[timed[curve == j, None], timed[later]] += block
                out[timed[curve > j, None], timed[curve == j]] += block[:, curve[later] > j].T
        return gradient

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        for k in self._spans.parts:
            sums = self._at_nodes(k, weights[None, self._spans.unit])
            out[k] += sums.reshape(len(out[k]), -1).sum(axis=1)

    def _at_nodes(self, stratum: int, weights: Array) -> Array:
        """Return the summed hazards at each node, for weights of shape (sums, spans)."""
        sums = np.zeros((len(weights), len(self._table.curves[stratum])))
        for block in self._blocks[stratum]:
            sums[:, block.nodes] += block.summed(weights[:, block.spans])
        return sums

    def _evaluate(self, stratum: int) -> Iterator[_Block]:
        spans, baseline = self._spans, self._structure.baselines[stratum]
        own, mesh, curves = spans.parts[stratum], baseline.mesh, self._table.curves[stratum]
        factors, node_weights = _factorised(curves, spans.multipliers[own]), mesh.weights.ravel()

        def hazards(part: slice, nodes: slice) -> Array:
            logs = spans.multipliers[part] @ curves[nodes].T
            return np.exp(np.minimum(logs, 600, out=logs), out=logs)

        for within in chunks(own.stop - own.start, _CHUNK):
            part = slice(own.start + within.start, own.start + within.stop)
            risk = self._risk[part] / baseline.unit
            ends = [(times[part], weight[part] * risk) for times, weight in spans.ends]
            # Before the earliest end, every span takes each node whole or not at all.
            first = int(mesh.segment(np.array([min(times.min() for times, _ in ends)]))[0])
            ragged, early = mesh.node_weights(ends, first), slice(first * mesh.order)
            late = slice(early.stop, early.stop + ragged.shape[1])
            yield _Block(part, late, np.multiply(ragged, hazards(part, late), out=ragged))
            whole = reduce(np.add, (weight for _, weight in ends))[:, None]
            if first and whole.any() and factors:
                right = factors[1][:, early] * node_weights[early]
                yield _Block(part, early, factors[0][within] * whole, right)
            elif first and whole.any():
                hazard = hazards(part, early)
                hazard *= whole
                yield _Block(part, early, np.multiply(hazard, node_weights[early], out=hazard))
