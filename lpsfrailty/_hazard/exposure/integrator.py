"""Choose the cheapest exact way to the cumulative hazards of a model's rows."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._hazard.exposure.proportional import ProportionalExposure, ProportionalSpans
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.exposure.table import HazardTable, Patterns, SharedCurves
from lpsfrailty._hazard.exposure.trend import TrendExposure, TrendSpans, TrendTable
from lpsfrailty._hazard.exposure.varying import CurveTable, VaryingExposure, VaryingSpans
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

Arranged = ProportionalSpans | VaryingSpans


class Integrator:
    """Arranges spans once, and gives their exposures at any parameters.

    It is ``dense`` if each row has a curve of its own.
    """

    def __init__(self, rows: Rows, structure: HazardStructure) -> None:
        self._structure, self._patterns = structure, None
        self._strata = np.zeros(1, dtype=np.intp)
        if rows.n_strata > 1:
            self._strata = np.bincount(rows.predictors.stratum).nonzero()[0]
        active = not all(effect.dormant for effect in structure.effects)
        if active:
            self._patterns = Patterns.of(rows.predictors, rows.n_strata)
        self.dense = active and self._patterns is None
        self._trend = bool(structure.effects) and not active

    def restructured(self, structure: HazardStructure) -> "Integrator":
        """Return one for other steps on the same meshes, which takes the same arranged spans."""
        other = copy.copy(self)
        other._structure = structure
        vars(other).pop("_curves", None)
        return other

    @cached_property
    def _curves(self) -> SharedCurves:
        return SharedCurves(self._structure, self._strata, self._patterns and self._patterns.values)

    def arrange(self, spans: Spans, rows: Array) -> Arranged:
        """Prepare the spans of these rows."""
        if self.dense:
            return VaryingSpans(self._structure, spans)
        if self._trend:
            return TrendSpans(self._curves, spans)
        pattern = self._patterns.codes[rows] if self._patterns else 0
        return ProportionalSpans(self._curves, spans, pattern)

    def at(self, parameters: Array) -> Callable[[Any], Exposure]:
        """Return the function from arranged spans to their exposure."""
        if self.dense:
            return partial(VaryingExposure, table=CurveTable(self._structure, parameters))
        if self._trend:
            return partial(TrendExposure, table=TrendTable(self._curves, parameters))
        return partial(ProportionalExposure, table=HazardTable(self._curves, parameters))
