"""A hazard's rows, cut at the ends of the periods and summed by cell.

Where many of a cluster's rows are at risk together, as in a centre, those that last through a
whole period are pooled. A row then has a piece of its own only where it starts and stops.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Rows
from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._hazard.batches import Batch, BatchSpans, partition
from lpsfrailty._hazard.exposure.integrator import ArrangedSpans, HazardIntegrator
from lpsfrailty._hazard.exposure.pooled import PooledExposure, Pools
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._progress import tick

_MOST_PIECES, _MOST_GRADIENT_VALUES = 18_000, 1 << 21
"""The size of a batch, in pieces of rows and in the entries of their gradients."""
_MOST_KEPT = 600_000
"""Pieces beyond these are arranged again in each pass, which bounds the memory."""
_LEAST_SAVING = 1.5
"""Rows are pooled if that divides the number of pieces by this much."""
_POOLED_ROWS_PER_PIECE = 4
"""So many pooled rows count as one piece, since they add no cells."""


class Pieces(NamedTuple):
    """The arranged pieces of some rows, with the cell and, unless pooled, the row of each."""

    spans: ArrangedSpans
    cell: Array
    row: Array | None

    def by_row(self, exposure: Exposure, frailty: Array) -> Array:
        """Return each row's cumulative hazard along a path with a ``frailty`` in each cell."""
        if isinstance(exposure, PooledExposure):
            return exposure.by_row(frailty[self.cell])
        assert self.row is not None
        return np.bincount(self.row, frailty[self.cell] * np.maximum(exposure.by_span, 0))


class CellBatch(NamedTuple):
    """Some consecutive clusters, with the pieces of their rows that lie in each period.

    Attributes
    ----------
    whole : Batch
        The clusters and their rows, with the pieces as the spans at risk.
    before_entry : Pieces, optional
        Under left truncation, the time that the entrants survived before entry.
    events, period : Array
        The number of events in each cell, and its period.
    last_cell : Array
        The cell in which each of the batch's rows stops.
    """

    whole: Batch
    at_risk: Pieces
    before_entry: Pieces | None
    chains: Chains
    events: Array
    period: Array
    last_cell: Array


class _Followed(NamedTuple):
    """Each group of rows with each period in which it is followed, in that order, and their cell.

    Without pooling, each row is a group.
    """

    group: Array
    period: Array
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
        self._group, pieces = _pooling(rows, self._integrator, self._count, len(periods))
        size = min(_MOST_PIECES, _MOST_GRADIENT_VALUES // structure.size)
        firsts = run_starts((pieces.cumsum() - pieces) // size)
        self._parts = list(partition(rows, rows.cluster, firsts, rows.n_clusters))
        n_kept = np.count_nonzero((pieces.cumsum() - pieces)[firsts] < _MOST_KEPT)
        self._kept = [self._batch(*part) for part in self._parts[:n_kept]]

    def _batch(self, clusters: slice, members: Array, owner: Array) -> CellBatch:
        tick()
        rows, size = self._rows, len(self._periods)
        first, count = self._first[members], self._count[members]
        if self._group is None:
            leaders, of_row = np.arange(len(members)), None
            group = leaders.repeat(count)
            period = np.arange(len(group)) + (first - (count.cumsum() - count))[group]
        else:
            _, leaders, of_row = np.unique(
                self._group[members], return_index=True, return_inverse=True
            )
            group, period = _covered(of_row, first, first + count, (len(leaders), size)).nonzero()
        keys, cell = np.unique(owner[leaders[group]] * size + period, return_inverse=True)
        chains = Chains.of(keys // size, self._periods.middles[keys % size] / self._time_unit)
        followed = _Followed(group, period, chains.by_cluster[cell])
        last_cell = chains.by_cluster[keys.searchsorted(owner * size + first + count - 1)]
        weight = rows.weight_in_cluster[members]
        events = np.bincount(last_cell, weight * rows.event[members], len(keys))

        def pieces(start: Array | None, stop: Array, weight: Array) -> Pieces:
            times = None if start is None else start[members], stop[members]
            if of_row is None:
                return self._cut(members, followed, *times, weight)
            return self._pooled(members, followed, of_row, leaders, *times, weight)

        at_risk, before = pieces(self._start, self._stop, weight), None
        if self._entering is not None and self._start is not None:
            before = pieces(None, self._start, self._entering[members])
        totals = np.rint(chains.total(events)).astype(np.int64)
        whole = Batch(clusters, totals, BatchSpans(at_risk.spans, members, owner), None, None)
        of_cell = np.empty(len(keys), dtype=np.int32)
        of_cell[chains.by_cluster] = keys % size
        return CellBatch(whole, at_risk, before, chains, events, of_cell, last_cell)

    def _within(self, period: Array, start: Array | None, stop: Array) -> tuple[Array, Array]:
        """Return the start and the stop of the part of each time at risk that is in a period."""
        bounds = self._periods.bounds
        low, high = np.maximum(bounds[period], self._origin), bounds[period + 1]
        return low if start is None else np.clip(start, low, high), np.clip(stop, low, high)

    def _cut(
        self, members: Array, followed: _Followed, start: Array | None, stop: Array, weight: Array
    ) -> Pieces:
        """Give each row a piece in each of its periods."""
        order = np.argsort(followed.cell, kind="stable")  # which leaves a cell's sorted by stratum
        row, period, cell = (each[order] for each in followed)
        start, stop = self._within(period, None if start is None else start[row], stop[row])
        source, weight = members[row], weight[row]
        spans = Spans(self._rows.predictors.take(source), cell, stop, weight, start, weight)
        arranged = self._integrator.arrange(spans, source)
        return Pieces(arranged, cell.astype(np.int32), row.astype(np.int32))

    def _pooled(
        self,
        members: Array,
        followed: _Followed,
        group: Array,
        leaders: Array,
        start: Array | None,
        stop: Array,
        weight: Array,
    ) -> Pieces:
        """Give each group a piece in each period, and each row one in its first and its last.

        ``group`` is each row's, and ``leaders`` has a row of each group.
        """
        shape, predictors = (len(leaders), len(self._periods)), self._rows.predictors
        first, count = self._periods.crossed(start, stop)
        last = np.maximum(first + count - 1, self._first[members])
        late = np.flatnonzero((count > 1) & (start is not None))
        own_row, own_period = np.append(np.arange(len(members)), late), np.append(last, first[late])
        own = self._within(own_period, None if start is None else start[own_row], stop[own_row])
        places = followed.group * shape[1] + followed.period
        own_cell = followed.cell[places.searchsorted(group[own_row] * shape[1] + own_period)]

        first_whole = first + (start is not None)
        is_used = _covered(group, first_whole, last, shape).ravel()[places]
        shared = self._within(followed.period, None, np.where(is_used, np.inf, -np.inf))

        row, cell = np.append(own_row, leaders[followed.group]), np.append(own_cell, followed.cell)
        order = np.lexsort((predictors.stratum[members[row]], cell))
        of_own, of_shared = np.split(np.argsort(order), [len(own_row)])
        pools = Pools(
            shape,
            _changes(group, first_whole, last, weight, shape),
            sparse.csr_array((weight[own_row], (of_own, own_row)), shape=(len(row), len(members))),
            of_shared[is_used],
            places[is_used],
        )
        start, stop = np.hstack([own, shared])[:, order]
        source, cell, one = members[row[order]], cell[order], np.ones(len(order))
        spans = Spans(predictors.take(source), cell, stop, one, start, one)
        arranged = self._integrator.arrange_pooled(spans, source, predictors.take(members), pools)
        return Pieces(arranged, cell, None)

    def evaluate(self, parameters: Array) -> Iterator[tuple[CellBatch, Exposure, Exposure | None]]:
        """Yield each batch, with its cells' cumulative hazards at risk and before entry."""
        exposure = self._integrator.at(parameters)
        others = (self._batch(*part) for part in self._parts[len(self._kept) :])
        for batch in chain(self._kept, others):
            tick()
            before = None if batch.before_entry is None else exposure(batch.before_entry.spans)
            yield batch, exposure(batch.at_risk.spans), before


def count_pieces(hazard: Hazard, periods: Periods) -> int:
    """Return about how many pieces the periods would cut a hazard's rows into."""
    rows = hazard.rows
    count = periods.crossed(rows.start, rows.stop)[1]
    integrator = HazardIntegrator(rows, hazard.structure)
    return int(_pooling(rows, integrator, count, len(periods))[1].sum())


def _pooling(
    rows: Rows, integrator: HazardIntegrator, count: Array, n_periods: int
) -> tuple[Array | None, Array]:
    """Return each row's group if it pays to pool them, and each cluster's work in pieces.

    ``count`` is each row's number of periods. A group has one cluster and one hazard curve.
    """
    assert rows.cluster is not None
    if (curve := integrator.shared_curve_of(rows)) is not None:
        n_curves = int(curve.max()) + 1
        keys = rows.cluster.astype(np.int64) * n_curves + curve
        keys, group = np.unique(keys, return_inverse=True)
        n_own = len(rows) * (1 if rows.start is None else 2)
        if _LEAST_SAVING * (len(keys) * n_periods + n_own) < count.sum():
            own = np.bincount(rows.cluster) // _POOLED_ROWS_PER_PIECE
            return group, np.bincount(keys // n_curves) * n_periods + own
    return None, np.bincount(rows.cluster, count).astype(np.int64)


def _changes(
    group: Array, first: Array, end: Array, weight: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return ``Pools.changes`` for rows that last from their ``first`` period to before ``end``."""
    lasting = np.flatnonzero(end > first)
    late = lasting[first[lasting] > 0]
    row = np.append(lasting, late)
    place = group[row] * shape[1] + np.append(end[lasting], first[late]) - 1
    values = np.append(weight[lasting], -weight[late])
    return sparse.csr_array((values, (place, row)), shape=(shape[0] * shape[1], len(group)))


def _covered(group: Array, first: Array, end: Array, shape: tuple[int, int]) -> Array:
    """Return whether each group has a row in each period, as (groups, periods)."""
    changes = _changes(group, first, end, np.ones(len(group)), shape) @ np.ones(len(group))
    return np.asarray(changes.reshape(shape)[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
