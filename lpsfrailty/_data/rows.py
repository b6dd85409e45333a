"""The data as arrays of numbers: the rows' times, events, weights, clusters and covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lpsfrailty._data.extreme_values import ExtremeValues, find_extreme_values
from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._data.row_linkage import StartStopRows
from lpsfrailty._data.subjects import Subjects, from_durations, from_labels, from_times, pair_codes
from lpsfrailty._numerics import Array, chunks, tally
from lpsfrailty._numerics.cholesky import factorise


@dataclass(frozen=True, eq=False)
class Predictors:
    """The covariates, offset and stratum of each row.

    ``linear``, ``smooth`` and ``varying`` have shape (rows, columns), and hold the linear
    covariates, the arguments of ``pspline`` and those of ``tvc``. With normal random effects,
    ``groups`` has each row's group in each term (-1 for a group that was not fitted), and
    ``slopes`` has the covariates that have random slopes.
    """

    linear: Array
    smooth: Array
    varying: Array
    offset: Array
    stratum: Array
    groups: Array | None = None
    slopes: Array | None = None

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, rows: Array | slice) -> "Predictors":
        """Select rows."""
        arrays: list[Any] = [
            None if array is None else array[rows] for array in vars(self).values()
        ]
        return Predictors(*arrays)

    def codes(self) -> Array:
        """Return a code from 0 for each distinct combination of stratum and covariates."""
        codes = self.stratum.astype(np.intp)
        for column in (*self.linear.T, *self.smooth.T, *self.varying.T):
            if codes.max() < len(codes) - 1:
                codes = pair_codes(codes, np.unique(column, return_inverse=True)[1])
        return codes


@dataclass(frozen=True, eq=False)
class Rows:
    """Survival data: each row is at risk on (start, stop], with an event at stop or none.

    ``start`` is None when every row is at risk from time 0 on. A finite ``upper`` marks an
    interval-censored event, in (stop, upper]. Clusters, strata and subjects are numbered from 0.
    ``subject`` is None unless the user gave ``subject=``. ``random_terms`` describes the normal
    random effects. A ``weight`` counts identical rows within their cluster, or with
    ``weights_count_clusters`` identical clusters, each with a frailty of its own.
    If the rows are part of a model with further clusters, ``all_cluster_copies`` has the
    ``cluster_copies`` of that model. A cluster may then have no row here.
    """

    predictors: Predictors
    start: Array | None
    stop: Array
    event: Array
    upper: Array | None
    weight: Array
    cluster: Array | None
    subject: Array | None = None
    random_terms: tuple[RandomTerm, ...] = ()
    weights_count_clusters: bool = False
    all_cluster_copies: Array | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def take(self, rows: Array, clusters: Array | None = None) -> "Rows":
        """Select rows, and number their clusters anew.

        ``clusters`` flags those to number, if some of them may have no row.
        """
        start, upper, cluster, subject = (
            None if values is None else values[rows]
            for values in (self.start, self.upper, self.cluster, self.subject)
        )
        copies = None
        if cluster is not None and clusters is not None:
            cluster, copies = (clusters.cumsum() - 1)[cluster], self.cluster_copies[clusters]
        elif cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        stop = self.stop[rows]
        event = self.event[rows]
        weight = self.weight[rows]
        taken = Rows(
            self.predictors.take(rows), start, stop, event, upper, weight, cluster, subject
        )
        return replace(
            taken, weights_count_clusters=self.weights_count_clusters, all_cluster_copies=copies
        )

    @cached_property
    def n_clusters(self) -> int:
        """The number of clusters; 0 without a frailty."""
        if self.cluster is None:
            return 0
        known = self.all_cluster_copies
        return int(self.cluster.max()) + 1 if known is None else len(known)

    @cached_property
    def cluster_copies(self) -> Array:
        """The number of identical clusters that each stands for."""
        if self.cluster is not None and self.all_cluster_copies is not None:
            return self.all_cluster_copies
        copies = np.ones(self.n_clusters)
        if self.weights_count_clusters:
            copies[self.cluster] = self.weight
        return copies

    @property
    def n_counted_clusters(self) -> int:
        """The number of clusters, counting their copies."""
        return round(self.cluster_copies.sum())

    @property
    def weight_in_cluster(self) -> Array:
        """How often each row occurs in one copy of its cluster."""
        return np.ones(len(self)) if self.weights_count_clusters else self.weight

    @cached_property
    def n_strata(self) -> int:
        """The number of strata; 1 without any."""
        return int(self.predictors.stratum.max(initial=0)) + 1

    @cached_property
    def failed(self) -> Array:
        """Whether each row has an event, at a known time or within an interval."""
        return self.event if self.upper is None else self.event | np.isfinite(self.upper)

    @cached_property
    def last_time(self) -> Array:
        """Each row's last recorded time: ``upper`` if it is interval-censored, else ``stop``."""
        if self.upper is None:
            return self.stop
        return np.where(np.isfinite(self.upper), self.upper, self.stop)

    @cached_property
    def n_events(self) -> int:
        """The number of events, counting weights."""
        return round(self.weight[self.failed].sum())

    @cached_property
    def total_weight(self) -> float:
        """The number of rows, counting weights."""
        return float(self.weight.sum())

    @cached_property
    def event_times(self) -> tuple[Array, Array]:
        """The sorted distinct times of the exactly observed events, and the weight at each."""
        return tally(self.stop[self.event], self.weight[self.event])

    @cached_property
    def linear_moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the linear covariates."""
        return moments(self.predictors.linear, self.weight)

    @cached_property
    def extreme_values(self) -> list[ExtremeValues]:
        """The linear covariates' values that lie far beyond all their others."""
        return find_extreme_values(self.predictors.linear, self.weight)

    def by_cluster(self, values: Array | float) -> Array:
        """Sum ``values`` times the weights within one copy of each cluster."""
        assert self.cluster is not None
        return np.bincount(self.cluster, self.weight_in_cluster * values, self.n_clusters)

    @cached_property
    def cluster_events(self) -> Array:
        """The number of events in each cluster."""
        return np.rint(self.by_cluster(self.failed)).astype(np.int64)

    @cached_property
    def null_standard_error(self) -> float:
        """Roughly the standard error of a frailty variance near 0.

        Searches run on log(frailty_parameter + null_standard_error), which is nearly linear in
        the parameter at the boundary, and nearly its log far from there.
        """
        if self.cluster is None:
            return 1.0
        return float(min(np.sqrt(2 / (self.cluster_copies * self.cluster_events**2.0).sum()), 0.5))

    @cached_property
    def start_stop(self) -> StartStopRows:
        """The times at risk of start-stop rows."""
        assert self.start is not None
        return StartStopRows(self.start, self.stop, self.event, self.weight)

    @cached_property
    def subjects(self) -> Subjects:
        """Which rows belong to the same subject, as given or as inferred."""
        if self.start is None:
            return from_durations(self.failed, self.weight, self.subject)
        if self.subject is not None:
            return from_labels(self.start_stop, self.subject, self.predictors.stratum)
        return from_times(self.start_stop, self.cluster, self.predictors.codes)

    def consecutive_pairs(self) -> tuple[Array, Array]:
        """Return the (earlier, later) start-stop rows of one subject; none if that is not known."""
        if self.start is not None:
            subject = self.cluster if self.subjects.source == "clusters" else self.subject
            if subject is not None:
                return self.start_stop.consecutive_pairs(subject)
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)

    @property
    def entry_weight(self) -> Array:
        """Each row's weight if it is an entry into follow-up, and 0 if it continues another row."""
        return self.subjects.entry_weight


def moments(columns: Array, weight: Array) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of (rows, columns), without a full copy."""
    total = weight.sum()
    width = columns.shape[1]
    mean = weight @ columns / total
    covariance = np.zeros((width, width))
    for chunk in chunks(len(columns), (1 << 17) // (width + 1)):
        centred = np.subtract(columns[chunk].T, mean[:, None], order="C" if width < 8 else "K")
        centred *= np.sqrt(weight[chunk])
        covariance += centred @ centred.T
    return mean, covariance / total


def whitening(covariance: Array) -> Array:
    """Return W such that, if columns X have this covariance, X W have the identity."""
    if not len(covariance):
        return covariance
    scale = np.sqrt(covariance.diagonal())
    if (factor := factorise(covariance / (scale[:, None] * scale))) is None:
        raise np.linalg.LinAlgError("The columns are collinear.")
    return linalg.lapack.dtrtri(factor.lower, lower=True)[0].T / scale[:, None]
