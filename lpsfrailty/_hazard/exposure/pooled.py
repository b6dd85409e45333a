"""Exposures of many rows that are at risk together through the same periods of time.

Rows with one hazard curve that last through a whole period differ only in their relative risks.
So one span serves them all, with the sum of their risks and the risk-weighted mean of their
covariates, as in a Cox model's risk set. The work is then in the rows plus the periods, and not in
their product.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._hazard.exposure.proportional import ProportionalExposure, ProportionalSpans
from lpsfrailty._hazard.exposure.spans import gram
from lpsfrailty._hazard.exposure.table import HazardTable
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array


@dataclass(frozen=True, eq=False)
class Pools:
    """Which rows each span serves: one row, or a group's rows that last through a period.

    Attributes
    ----------
    shape : tuple of int
        The numbers of groups and of periods. A *place* is a flat index into such a table.
    changes : sparse.csr_array
        Of shape (places, rows). A row has its weight in the last period that it lasts through, and
        minus that in the period before its first.
    own : sparse.csr_array
        Of shape (spans, rows): the weights of the rows that have a span to themselves.
    pooled, places : Array
        The spans that serve a group, and the place of each.
    """

    shape: tuple[int, int]
    changes: sparse.csr_array
    own: sparse.csr_array
    pooled: Array
    places: Array

    def by_span(self, values: Array) -> Array:
        """Return the weighted sums of (rows, columns) values over the rows of each span."""
        changes = (self.changes @ values).reshape(*self.shape, -1)
        at_risk = changes[:, ::-1].cumsum(axis=1)[:, ::-1]
        sums = np.asarray(self.own @ values)
        sums[self.pooled] = at_risk[np.unravel_index(self.places, self.shape)]
        return sums

    def by_row(self, values: Array) -> Array:
        """Return each row's weight times the sum of the values of its spans."""
        table = np.zeros(self.shape)
        table.flat[self.places] = values[self.pooled]
        return np.asarray(self.own.T @ values + self.changes.T @ table.cumsum(axis=1).ravel())


class PooledSpans:
    """Spans of weight 1, and the rows that they serve."""

    def __init__(
        self, structure: HazardStructure, spans: ProportionalSpans, rows: Predictors, pools: Pools
    ) -> None:
        self.spans, self.pools = spans, pools
        self.columns = structure.time_constant_columns(rows)
        self.offset = rows.offset - structure.offset_centre


class PooledExposure(ProportionalExposure):
    """An ``Exposure`` of pooled spans."""

    def __init__(self, pooled: PooledSpans, table: HazardTable) -> None:
        self._pooled, self._table = pooled, table
        coefficients = table.parameters[table.structure.time_constant]
        self._row_risk = np.exp(pooled.columns @ coefficients + pooled.offset)
        risk = self._row_risk[:, None]
        sums = pooled.pools.by_span(np.hstack([risk, risk * pooled.columns]))
        self._relative_risk = np.maximum(sums[:, 0], 0)
        self._spans = spans = copy.copy(pooled.spans)
        spans.columns = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.inf)
        self._baseline = spans.interpolation @ table.values
        self.by_span = self._relative_risk * self._baseline
        self.by_cluster = np.add.reduceat(self.by_span, spans.bounds[:-1])

    def by_row(self, factors: Array) -> Array:
        """Return each row's cumulative hazard, given a factor on that of each span."""
        return np.asarray(self._row_risk * self._pooled.pools.by_row(factors * self._baseline))

    def add_hessian(self, weights: Array, out: Array) -> Array:
        """Include the scatter of the rows' covariates about their spans' means."""
        factors, where = weights[self._spans.cluster], self._table.structure.time_constant
        out[where, where] += gram(self._pooled.columns, self.by_row(factors))
        out[where, where] -= gram(self._spans.columns, factors * self.by_span)
        return super().add_hessian(weights, out)
