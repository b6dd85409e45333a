"""Whole clusters in batches, each small enough for its work to stay in the processor's cache."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._hazard.exposure.integrator import ArrangedSpans
from lpsfrailty._hazard.exposure.spans import Exposure
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat, run_starts


class BatchSpans(NamedTuple):
    """Spans of time at risk, with each one's row of the data and its cluster within the batch.

    ``spans`` is None if there are no rows.
    """

    spans: ArrangedSpans | None
    rows: Array
    owner: Array


class Batch(NamedTuple):
    """Some consecutive clusters, with their numbers of exactly timed events.

    ``before_entry`` runs from time 0 to each entry, under left truncation. ``gaps`` are the
    intervals that hold the interval-censored events. ``present`` flags the clusters that have
    rows, unless they all do.
    """

    clusters: slice
    events: Array
    at_risk: BatchSpans
    before_entry: BatchSpans | None
    gaps: BatchSpans | None
    present: Array | None = None


class BatchHazards(NamedTuple):
    """The cumulative hazards of a batch's spans at a frailty of 1, with their derivatives."""

    batch: Batch
    at_risk: Exposure
    before_entry: Exposure | None
    gaps: Exposure | None


def rows_per_batch(rows: Rows, structure: HazardStructure, dense: bool) -> int:
    """Return the size of a batch: less where each row needs a dense gradient, more with strata."""
    if rows.upper is not None or dense:
        # A row's gradient is stored for its own stratum's curve alone.
        width = structure.size - structure.baseline(COMMON).start
        width += max(baseline.stratum_curve.width for baseline in structure.baselines)
        return max((1 << (18 if rows.upper is not None else 19)) // width, 64)
    width = structure.time_constant.stop - structure.time_constant.start
    return min(32_768, max((1 << 18) // (width + 1), 2048)) * min(rows.n_strata, 8)


def first_clusters(cluster: Array, batch_size: int) -> Array:
    """Return the first cluster of each batch of about ``batch_size`` rows."""
    first_rows = concat(0, np.bincount(cluster).cumsum()[:-1])
    return run_starts(first_rows // batch_size)


def partition(
    rows: Rows, cluster: Array, firsts: Array, n_clusters: int
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield each batch's clusters, its rows, and each row's cluster within the batch.

    The rows come sorted by cluster and then by stratum.
    """
    key = cluster
    if rows.n_strata > 1:
        key = cluster * np.int64(rows.n_strata) + rows.predictors.stratum
    order = key.argsort(kind="stable").astype(np.int32)
    first_rows = concat(0, np.bincount(cluster, minlength=n_clusters).cumsum())
    for first, last in pairwise([*firsts.tolist(), len(first_rows) - 1]):
        members = order[first_rows[first] : first_rows[last]].astype(np.intp)
        yield slice(first, last), members, (cluster[members] - first).astype(np.intp)
