"""The choice of how to compute the exposures of a model's rows.

All three ways give the same sums. They differ in cost:

- ``proportional``: the rows share a few hazard curves, which are tabulated once. This serves
  models without tvc terms, and tvc columns that take few values.
- ``trend``: the same, with the derivatives that the score test of proportional hazards needs.
- ``varying``: each row has a curve of its own, because a tvc column takes many values.

Rows that share a curve can also be ``pooled``, where they are at risk through the same periods.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._hazard.exposure.pooled import PooledExposure, PooledSpans, Pools
from lpsfrailty._hazard.exposure.proportional import ProportionalExposure, ProportionalSpans
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.exposure.table import HazardTable, SharedCurves, TvcPatterns
from lpsfrailty._hazard.exposure.trend import TrendExposure, TrendSpans, TrendTable
from lpsfrailty._hazard.exposure.varying import (
    CurveBases,
    CurveTable,
    VaryingExposure,
    VaryingSpans,
)
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

ArrangedSpans = ProportionalSpans | PooledSpans | VaryingSpans


class HazardIntegrator:
    """Arranges spans once, and then gives their exposures at any parameters.

    ``has_curve_per_row`` says whether each row has a hazard curve of its own, which costs the most.
    """

    def __init__(self, rows: Rows, structure: HazardStructure) -> None:
        self._structure = structure
        self._patterns = None
        self._strata = np.zeros(1, dtype=np.intp)
        if rows.n_strata > 1:
            self._strata = np.bincount(rows.predictors.stratum).nonzero()[0]
        time_varying = not all(effect.held_at_zero for effect in structure.effects)
        if time_varying:
            self._patterns = TvcPatterns.of(rows.predictors, rows.n_strata)
        self.has_curve_per_row = time_varying and self._patterns is None
        self._has_trend = bool(structure.effects) and not time_varying

    def with_structure(self, structure: HazardStructure) -> "HazardIntegrator":
        """Return an integrator for a structure with other steps but the same meshes.

        Spans that this integrator has arranged serve the new one too.
        """
        other = copy.copy(self)
        other._structure = structure
        vars(other).pop("_curves", None)
        vars(other).pop("_bases", None)
        return other

    @cached_property
    def _curves(self) -> SharedCurves:
        return SharedCurves(self._structure, self._strata, self._patterns and self._patterns.values)

    @cached_property
    def _bases(self) -> dict[int, CurveBases]:
        return {k: CurveBases.of(self._structure, k) for k in self._strata.tolist()}

    def arrange(self, spans: Spans, rows: Array) -> ArrangedSpans:
        """Do the work on the spans that does not depend on the parameters.

        ``rows`` holds each span's position in the data.
        """
        if self.has_curve_per_row:
            return VaryingSpans(self._structure, spans)
        if self._has_trend:
            return TrendSpans(self._curves, spans)
        return self._proportional(spans, rows)

    def _proportional(self, spans: Spans, rows: Array) -> ProportionalSpans:
        pattern = self._patterns.codes[rows] if self._patterns else 0
        return ProportionalSpans(self._curves, spans, pattern)

    def shared_curve_of(self, rows: Rows) -> Array | None:
        """Return the number of each row's hazard curve; None if the rows cannot be pooled."""
        if self.has_curve_per_row or self._has_trend:
            return None
        pattern = self._patterns.codes.astype(np.int64) if self._patterns else 0
        return np.asarray(pattern * rows.n_strata + rows.predictors.stratum)

    def arrange_pooled(
        self, spans: Spans, rows: Array, pooled_rows: Predictors, pools: Pools
    ) -> PooledSpans:
        """Arrange spans of weight 1 that serve the ``pooled_rows``; ``rows`` give their curves."""
        return PooledSpans(self._structure, self._proportional(spans, rows), pooled_rows, pools)

    def at(self, parameters: Array) -> Callable[[Any], Exposure]:
        """Return a function that gives the exposure of arranged spans at these parameters."""
        if self.has_curve_per_row:
            return partial(
                VaryingExposure, table=CurveTable(self._structure, self._bases, parameters)
            )
        if self._has_trend:
            return partial(TrendExposure, table=TrendTable(self._curves, parameters))
        return partial(_shared_curve_exposure, table=HazardTable(self._curves, parameters))


def _shared_curve_exposure(spans: ProportionalSpans | PooledSpans, table: HazardTable) -> Exposure:
    if isinstance(spans, PooledSpans):
        return PooledExposure(spans, table)
    return ProportionalExposure(spans, table)
