"""A hazard's rows, cut at the ends of the periods and summed by cell."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._hazard.batches import Batch, BatchSpans, partition
from lpsfrailty._hazard.exposure.integrator import ArrangedSpans, HazardIntegrator
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._progress import tick

_MOST_PIECES, _MOST_GRADIENT_VALUES = 18_000, 1 << 21
"""The size of a batch, in pieces of rows and in the entries of their gradients."""
_MOST_KEPT = 600_000
"""Pieces beyond these are arranged again in each pass, which bounds the memory."""


class CellBatch(NamedTuple):
    """Some consecutive clusters, with the pieces of their rows that lie in each period.

    Attributes
    ----------
    whole : Batch
        The clusters and their rows, with the pieces as the spans at risk.
    before_entry : ArrangedSpans, optional
        Under left truncation, the time in each piece that an entrant survived before entry.
    events : Array
        The number of events in each cell.
    row, cell : Array
        Each piece's position among the batch's rows, and its cell.
    """

    whole: Batch
    before_entry: ArrangedSpans | None
    chains: Chains
    events: Array
    row: Array
    cell: Array


class CellHazards:
    """A hazard that is arranged by cell. Times between cells are in units of ``time_unit``."""

    def __init__(self, hazard: Hazard, periods: Periods, time_unit: float) -> None:
        rows, structure = hazard.rows, hazard.structure
        assert rows.cluster is not None
        self._rows, self._periods, self._time_unit = rows, periods, time_unit
        self._integrator = HazardIntegrator(rows, structure)
        self._start, self._stop, _ = structure.clock.times_at_risk(rows, slice(None))
        self._origin = structure.clock.origin
        self._entering, earliest = None, self._start
        if hazard.left_truncated and self._start is not None:
            self._entering = rows.entry_weight * (rows.weight_in_cluster / rows.weight)
            earliest = np.where(self._entering > 0, -np.inf, self._start)
        self._first, self._count = periods.crossed(earliest, self._stop)
        pieces = np.bincount(rows.cluster, self._count).astype(np.int64)
        size = min(_MOST_PIECES, _MOST_GRADIENT_VALUES // structure.size)
        firsts = run_starts((pieces.cumsum() - pieces) // size)
        self._parts = list(partition(rows, rows.cluster, firsts, rows.n_clusters))
        n_kept = np.count_nonzero((pieces.cumsum() - pieces)[firsts] < _MOST_KEPT)
        self._kept = [self._batch(*part) for part in self._parts[:n_kept]]

    def _batch(self, clusters: slice, members: Array, owner: Array) -> CellBatch:
        tick()
        rows, periods, count = self._rows, self._periods, self._count[members]
        row = np.repeat(np.arange(len(members)), count)
        ends = count.cumsum()
        period = np.arange(len(row)) + (self._first[members] - (ends - count))[row]
        keys, cell = np.unique(owner[row] * len(periods) + period, return_inverse=True)
        times = periods.middles[keys % len(periods)] / self._time_unit
        chains = Chains.of(keys // len(periods), times)
        cell = chains.by_cluster[cell]
        weight = rows.weight_in_cluster[members]
        events = np.bincount(cell[ends - 1], weight * rows.event[members], len(keys))

        order = np.argsort(cell, kind="stable")  # which leaves a cell's pieces sorted by stratum
        row, period, cell = row[order], period[order], cell[order]
        source = members[row]
        predictors = rows.predictors.take(source)
        low, high = np.maximum(periods.bounds[period], self._origin), periods.bounds[period + 1]

        def arranged(start: Array, stop: Array, factor: Array) -> ArrangedSpans:
            start, stop = np.clip(start, low, high), np.clip(stop, low, high)
            spans = Spans(predictors, cell, stop, factor, start, factor)
            return self._integrator.arrange(spans, source)

        entry = low if self._start is None else self._start[source]
        at_risk = arranged(entry, self._stop[source], weight[row])
        before = None if self._entering is None else arranged(low, entry, self._entering[source])
        totals = np.rint(chains.total(events)).astype(np.int64)
        whole = Batch(clusters, totals, BatchSpans(at_risk, members, owner), None, None)
        return CellBatch(whole, before, chains, events, row.astype(np.int32), cell.astype(np.int32))

    def evaluate(self, parameters: Array) -> Iterator[tuple[CellBatch, Exposure, Exposure | None]]:
        """Yield each batch, with its cells' cumulative hazards at risk and before entry."""
        exposure = self._integrator.at(parameters)
        others = (self._batch(*part) for part in self._parts[len(self._kept) :])
        for batch in chain(self._kept, others):
            tick()
            before = None if batch.before_entry is None else exposure(batch.before_entry)
            yield batch, exposure(batch.whole.at_risk.spans), before
