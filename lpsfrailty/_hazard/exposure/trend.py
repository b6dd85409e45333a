"""Derivatives in trends that are held at 0, where the hazards are still proportional."""

from functools import cached_property

import numpy as np

from lpsfrailty._hazard.exposure.proportional import (
    ProportionalExposure,
    ProportionalSpans,
    scaled,
    with_values,
)
from lpsfrailty._hazard.exposure.spans import Spans, gram
from lpsfrailty._hazard.exposure.table import HazardTable, SharedCurves
from lpsfrailty._numerics import Array


class TrendSpans(ProportionalSpans):
    """Spans with the columns that multiply the trend."""

    def __init__(self, curves: SharedCurves, spans: Spans) -> None:
        super().__init__(curves, spans)
        self.varying = spans.predictors.varying - curves.structure.effects[0].centre


class TrendTable(HazardTable):
    """Further entries, for the hazard times the trend."""

    @cached_property
    def _trends(self) -> list[tuple[Array, Array]]:
        trends = [self.structure.effects[0](c.mesh.nodes.T.ravel()) for c in self.curves.members]
        return list(zip(trends, self.at_nodes, strict=True))

    @cached_property
    def powers(self) -> Array:
        """Those for the trend and for its square."""
        return self.curves.entries((hazard * trend ** [1, 2] for trend, hazard in self._trends), 2)

    @cached_property
    def cross(self) -> Array:
        """The gradients of the first in the baseline's columns."""
        return self.gradient_of([hazard * trend for trend, hazard in self._trends])


class TrendExposure(ProportionalExposure):
    """The sums of spans, with derivatives in each column times one function of time."""

    _spans: TrendSpans
    _table: TrendTable

    @cached_property
    def _powers(self) -> Array:
        return (self._spans.interpolation @ self._table.powers).T * self._risk

    def _by_row(self) -> list[Array]:
        summing = with_values(self._spans.summing, np.ascontiguousarray(self._powers[0]))
        return [*super()._by_row(), summing @ self._spans.varying]

    def add_curvature(self, weights: Array, out: Array) -> Array:
        gradient, spans, table = super().add_curvature(weights, out), self._spans, self._table
        static, weights = table.structure.static, weights[spans.unit]
        first, second = self._powers * weights
        new, cross = slice(static.stop, None), np.zeros((static.stop, spans.varying.shape[1]))
        gradient[new] = first @ spans.varying
        out[new, new] += gram(spans.varying, second)
        cross[static] = (spans.columns.T * first) @ spans.varying
        by_entry = scaled(spans.collapse, weights * self._risk) @ spans.varying
        for curve in (table.curves.members[k] for k in spans.present):
            own = table.cross[curve.entries, -curve.columns.shape[1] :]
            cross[curve.timed] += own.T @ by_entry[curve.entries]
        out[: static.stop, new] += cross
        out[new, : static.stop] += cross.T
        return gradient
