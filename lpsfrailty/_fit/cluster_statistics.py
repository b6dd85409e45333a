"""The sufficient statistics of each cluster for its frailty."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpsfrailty._numerics import Array, run_starts

if TYPE_CHECKING:
    from lpsfrailty._fit.lps import SplineSubmodel

_INTERVALS_AT_ONCE = 512
_MOST_VALUES = 1 << 22


class CensoringIntervals(NamedTuple):
    """Intervals known to hold ``n_events``, sorted by cluster, with their hazards at U = 1."""

    cluster: Array
    n_events: Array
    hazard: Array
    gradient: Array

    @classmethod
    def empty(cls, n_parameters: int) -> "CensoringIntervals":
        """Return no intervals."""
        cluster = np.zeros(0, dtype=np.intp)
        return cls(cluster, np.zeros(0), np.zeros(0), np.zeros((0, n_parameters)))


class ClusterStatistics(NamedTuple):
    """All that a cluster's rows say about its frailty, through one hazard.

    Attributes
    ----------
    events : Array
        The number of events at known times in each cluster.
    hazard : Array
        The cumulative hazard at U = 1, summed over the cluster's time at risk.
    gradient : Array
        The gradient of ``hazard``, with a column for each of the fit's parameters.
    intervals : CensoringIntervals
        The interval-censored events.
    """

    events: Array
    hazard: Array
    gradient: Array
    intervals: CensoringIntervals

    @classmethod
    def concatenate(cls, parts: list["ClusterStatistics"]) -> "ClusterStatistics":
        """Join several sets of clusters, numbering them in turn."""
        intervals, n_clusters = [], 0
        for part in parts:
            intervals.append(part.intervals._replace(cluster=part.intervals.cluster + n_clusters))
            n_clusters += len(part.events)
        return cls(
            np.concatenate([part.events for part in parts]),
            np.concatenate([part.hazard for part in parts]),
            np.concatenate([part.gradient for part in parts]),
            CensoringIntervals(*map(np.concatenate, zip(*intervals, strict=True))),
        )

    def take(self, clusters: Array) -> "ClusterStatistics":
        """Select clusters, and number them anew."""
        first = np.searchsorted(self.intervals.cluster, clusters)
        sizes = np.searchsorted(self.intervals.cluster, clusters, "right") - first
        cluster = np.repeat(np.arange(len(clusters)), sizes)
        chosen = np.arange(len(cluster)) + (first - np.cumsum(sizes) + sizes)[cluster]
        intervals = CensoringIntervals(cluster, *(values[chosen] for values in self.intervals[1:]))
        return ClusterStatistics(
            self.events[clusters], self.hazard[clusters], self.gradient[clusters], intervals
        )

    def has_intervals(self, clusters: Array) -> Array:
        """Flag those of the ``clusters`` that have an interval-censored event."""
        with_interval = self.intervals.cluster
        return with_interval.searchsorted(clusters) < with_interval.searchsorted(clusters, "right")

    def with_intervals(self) -> Iterator[tuple[Array, "ClusterStatistics"]]:
        """Yield the clusters that have an interval-censored event, a few at a time."""
        starts = run_starts(self.intervals.cluster)
        cuts = run_starts(starts // _INTERVALS_AT_ONCE)[1:]
        for clusters in np.split(self.intervals.cluster[starts], cuts):
            if len(clusters):
                yield clusters, self.take(clusters)


def fitted_statistics(submodel: "SplineSubmodel", wanted: Array) -> Iterator[ClusterStatistics]:
    """Yield the statistics of the sorted ``wanted`` clusters, in pieces that fit in memory."""
    n_parameters = len(submodel.fit.parameters)

    def in_all_parameters(gradient: Array) -> Array:
        whole = np.zeros((len(gradient), n_parameters))
        whole[:, submodel.positions] = gradient
        return whole

    parts, n_values = [], 0
    for state in submodel.hazard.evaluate(submodel.parameters):
        batch, span = state.batch, state.batch.clusters
        in_batch = wanted[slice(*np.searchsorted(wanted, [span.start, span.stop]))] - span.start
        if not len(in_batch):
            continue
        intervals = CensoringIntervals.empty(n_parameters)
        if state.gaps is not None and batch.gaps is not None:
            n_events = submodel.design.rows.weight[batch.gaps.rows]
            gradient = in_all_parameters(state.gaps.jacobian.dense())
            intervals = CensoringIntervals(
                batch.gaps.owner, n_events, state.gaps.by_cluster, gradient
            )
        gradient = in_all_parameters(state.at_risk.jacobian.dense())
        statistics = ClusterStatistics(batch.events, state.at_risk.by_cluster, gradient, intervals)
        parts.append(statistics.take(in_batch))
        n_values += parts[-1].gradient.size + parts[-1].intervals.gradient.size
        if n_values > _MOST_VALUES:
            yield ClusterStatistics.concatenate(parts)
            parts, n_values = [], 0
    if parts:
        yield ClusterStatistics.concatenate(parts)
