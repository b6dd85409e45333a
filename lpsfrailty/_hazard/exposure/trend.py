"""Exposures for the score test of proportional hazards.

The test adds a term gamma x g(t) to the log hazard for each column x, where the trend g is one
fixed function of time. It needs the derivatives in each gamma, but only at gamma = 0. There the
hazards are still proportional, so the tables of ``proportional`` serve, with further entries for
the hazard times g and times g squared.
"""

from functools import cached_property

import numpy as np

from lpsfrailty._hazard.exposure.proportional import (
    ProportionalExposure,
    ProportionalSpans,
    scale_by_span,
)
from lpsfrailty._hazard.exposure.spans import Spans, gram, with_values
from lpsfrailty._hazard.exposure.table import HazardTable, SharedCurves
from lpsfrailty._numerics import Array


class TrendSpans(ProportionalSpans):
    """Spans with the centred columns x that multiply the trend."""

    def __init__(self, curves: SharedCurves, spans: Spans) -> None:
        super().__init__(curves, spans)
        self.varying = spans.predictors.varying - curves.structure.effects[0].centre


class TrendTable(HazardTable):
    """A hazard table with further entries for the hazard times the trend."""

    @cached_property
    def _trends(self) -> list[tuple[Array, Array]]:
        """The trend and the hazard at the nodes of each curve."""
        trends = [
            self.structure.effects[0](curve.mesh.nodes.T.ravel()) for curve in self.curves.members
        ]
        return list(zip(trends, self.at_nodes, strict=True))

    @cached_property
    def trend_moments(self) -> Array:
        """The table of the hazard times the trend, and times its square, as (entries, 2)."""
        return self.curves.tabulate(self.at_nodes, [trend ** [1, 2] for trend, _ in self._trends])

    @cached_property
    def trend_gradient(self) -> Array:
        """The gradient of the table of the hazard times the trend, in the baseline's parameters."""
        return self.gradient_of([hazard * trend for trend, hazard in self._trends])


class TrendExposure(ProportionalExposure):
    """An ``Exposure`` with derivatives in the trends' coefficients too, which come last."""

    _spans: TrendSpans
    _table: TrendTable

    @cached_property
    def _span_moments(self) -> Array:
        """Each span's integral of its hazard times the trend, and its square, as (2, spans)."""
        return (self._spans.interpolation @ self._table.trend_moments).T * self._relative_risk

    def _covariate_gradients(self) -> list[Array]:
        summing = with_values(self._spans.summing, np.ascontiguousarray(self._span_moments[0]))
        return [*super()._covariate_gradients(), summing @ self._spans.varying]

    def add_hessian(self, weights: Array, out: Array) -> Array:
        gradient = super().add_hessian(weights, out)
        spans = self._spans
        table = self._table
        time_constant = table.structure.time_constant
        weights = weights[spans.cluster]
        first, second = self._span_moments * weights
        trends = slice(time_constant.stop, None)
        cross = np.zeros((time_constant.stop, spans.varying.shape[1]))
        gradient[trends] = first @ spans.varying
        out[trends, trends] += gram(spans.varying, second)
        cross[time_constant] = (spans.columns.T * first) @ spans.varying
        by_entry = scale_by_span(spans.transposed, weights * self._relative_risk) @ spans.varying
        for curve in (table.curves.members[k] for k in spans.curves_used):
            by_baseline = table.trend_gradient[curve.entries, -curve.columns.shape[1] :]
            cross[curve.positions.index] += by_baseline.T @ by_entry[curve.entries]
        out[: time_constant.stop, trends] += cross
        out[trends, : time_constant.stop] += cross.T
        return gradient
