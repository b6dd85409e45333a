"""One hazard of a model: its rows, its baseline and its terms.

The log-likelihood has two kinds of term. The log hazard at each event is linear in the
parameters, and comes from here whole. The rest depends on the parameters only through each
cluster's summed cumulative hazard, which a frailty model takes from here.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.rows import Rows
from lpsfrailty._hazard.batches import (
    Batch,
    BatchHazards,
    BatchSpans,
    first_clusters,
    partition,
    rows_per_batch,
)
from lpsfrailty._hazard.exposure.integrator import HazardIntegrator
from lpsfrailty._hazard.exposure.padded import PaddedExposure
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._progress import tick

_ROWS_PER_SUM = 64
"""Without a frailty any grouping of the rows gives the same likelihood; this one is quick."""

SegmentCounts = tuple[list[Array], list[Array]]
"""Observed and expected events: for each stratum, an entry for each segment of its mesh."""


@dataclass(frozen=True, eq=False)
class Hazard:
    """The rows at risk of one kind of event, arranged for repeated passes.

    Attributes
    ----------
    name : str
        Such as "terminal"; empty for a model's only hazard.
    left_truncated : bool
        Whether the frailty is conditioned on being free of this event at entry.
    time_lost : Array, optional
        The end of each row's last unit of time, in which another event took it out of risk.
    time_gained : Array, optional
        The end of the unit of time before each row, in which another event put it at risk.
    sampling_weights : Array, optional
        Each row's sampling weight.
    groups : Array, optional
        Numbers the sets of rows whose hazards are summed, where these are not the clusters.
    batch_starts : Array, optional
        The first cluster of each batch, and last the number of clusters, where these must agree
        with another hazard's.
    prior : CoefficientPrior, optional
        The user's prior on the regression coefficients. It is no part of the likelihood.
    """

    rows: Rows
    structure: HazardStructure
    name: str = ""
    left_truncated: bool = False
    time_lost: Array | None = None
    time_gained: Array | None = None
    sampling_weights: Array | None = None
    groups: Array | None = None
    batch_starts: Array | None = None
    prior: CoefficientPrior | None = None

    @property
    def cluster(self) -> Array | None:
        """Numbers the sets of rows that share all their random effects; None without any."""
        return self.rows.cluster if self.groups is None else self.groups

    def of_units(self, units: Array) -> "Hazard":
        """Return the unweighted hazard of the flagged clusters, or without any the flagged rows."""
        cluster = self.rows.cluster
        chosen = (units[: len(self.rows)] if cluster is None else units[cluster]).nonzero()[0]
        lost, gained = (
            None if times is None else times[chosen] for times in (self.time_lost, self.time_gained)
        )
        rows = self.rows.take(chosen, units)
        return Hazard(rows, self.structure, self.name, self.left_truncated, lost, gained)

    def with_steps(self, structure: HazardStructure) -> "Hazard":
        """Return the hazard with other steps, rearranging its rows only if they changed a mesh."""
        pairs = zip(structure.baselines, self.structure.baselines, strict=True)
        if any(new.mesh is not old.mesh for new, old in pairs):
            return replace(self, structure=structure)
        other = copy.copy(self)
        cached = vars(other)
        cached.update(structure=structure, _integrator=self._integrator.with_structure(structure))
        cached.pop("event_terms", None)
        return other

    def with_weights_as_counts(self) -> "Hazard":
        """Without a frailty, return the hazard in which each sampling weight counts rows."""
        if self.sampling_weights is None or self.cluster is not None:
            return self
        return replace(
            self, rows=replace(self.rows, weight=self.sampling_weights), sampling_weights=None
        )

    @cached_property
    def _integrator(self) -> HazardIntegrator:
        return HazardIntegrator(self.rows, self.structure)

    def _summed_within(self) -> Array:
        cluster = self.cluster
        return np.arange(len(self.rows)) // _ROWS_PER_SUM if cluster is None else cluster

    @property
    def n_sums(self) -> int:
        """The number of sets of rows whose hazards are summed."""
        if self.groups is not None:
            return int(self.groups.max()) + 1
        return self.rows.n_clusters or -(-len(self.rows) // _ROWS_PER_SUM)

    def preferred_batch_starts(self) -> Array:
        """Return the first cluster of each batch, were this the model's only hazard."""
        size = rows_per_batch(self.rows, self.structure, self._integrator.has_curve_per_row)
        if size >= len(self.rows):
            return np.zeros(1, dtype=np.intp)
        return first_clusters(self._summed_within(), size)

    @cached_property
    def batches(self) -> list[Batch]:
        """The rows, arranged when the first pass needs them."""
        starts = self.batch_starts
        if starts is None:
            starts = np.append(self.preferred_batch_starts(), self.n_sums)
        parts = partition(self.rows, self._summed_within(), starts[:-1], int(starts[-1]))
        return [self._batch(*found) for found in parts]

    def _batch(self, clusters: slice, members: Array, owner: Array) -> Batch:
        rows, clock = self.rows, self.structure.clock
        predictors = rows.predictors.take(members)
        weight = np.ones(len(members)) if rows.weights_count_clusters else rows.weight[members]
        size = clusters.stop - clusters.start
        events = np.rint(np.bincount(owner, weight * rows.event[members], size)).astype(np.int64)
        present = np.bincount(owner, minlength=size) > 0
        among_present = owner if present.all() else (present.cumsum() - 1)[owner]

        def arranged(spans: Spans, chosen: Array | slice = slice(None)) -> BatchSpans:
            prepared = self._integrator.arrange(spans, members[chosen]) if len(members) else None
            return BatchSpans(prepared, members[chosen].astype(np.int32), owner[chosen])

        start, stop, upper = clock.times_at_risk(rows, members)
        if self.time_gained is not None and start is not None:
            start = start - self.time_gained[members]
        if self.time_lost is not None:
            earliest = clock.origin if start is None else start
            stop = np.maximum(stop - self.time_lost[members], earliest)

        before_entry = gaps = None
        start_weight = None if start is None else weight
        if start is not None and self.left_truncated and rows.cluster is not None:
            # An entrant's hazard counts from time 0, and their survival to entry is divided out.
            entering = rows.entry_weight[members] * (weight / rows.weight[members])
            start_weight = weight - entering
            before_entry = arranged(Spans(predictors, among_present, start, entering))
        if upper is not None and np.any(censored := np.isfinite(upper)):
            each, ones = np.arange(censored.sum()), np.ones(censored.sum())
            covariates = predictors.take(censored)
            intervals = Spans(covariates, each, upper[censored], ones, stop[censored], ones)
            gaps = arranged(intervals, censored)
        at_risk = arranged(Spans(predictors, among_present, stop, weight, start, start_weight))
        return Batch(
            clusters, events, at_risk, before_entry, gaps, None if present.all() else present
        )

    def copies_in(self, batch: Batch) -> Array:
        """Return how many identical clusters each of a batch's stands for."""
        if self.rows.weights_count_clusters:
            return self.rows.cluster_copies[batch.clusters]
        return np.ones(len(batch.events))

    def evaluate(self, parameters: Array) -> Iterator[BatchHazards]:
        """Take one pass over the data, at values of this hazard's own parameters."""
        integrate = self._integrator.at(parameters)

        def exposure(spans: BatchSpans, present: Array | None) -> Exposure:
            if present is None:
                return integrate(spans.spans)
            inner = None if spans.spans is None else integrate(spans.spans)
            return PaddedExposure(inner, present, len(parameters))

        for batch in self.batches:
            tick()
            yield BatchHazards(
                batch,
                exposure(batch.at_risk, batch.present),
                batch.before_entry and exposure(batch.before_entry, batch.present),
                batch.gaps and exposure(batch.gaps, None),
            )

    def _exact_events(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield a stratum, some of its rows with an exactly timed event, and those times."""
        rows, structure = self.rows, self.structure
        for part in chunks(len(rows), min(len(structure.baselines), 8) << 16):
            events = part.start + rows.event[part].nonzero()[0]
            times = structure.clock.event_times(rows.stop[events])
            for stratum, chosen in groups_of(rows.predictors.stratum[events]):
                mesh = structure.baselines[stratum].mesh
                yield stratum, events[chosen], mesh.evaluation_times(times[chosen])

    @cached_property
    def event_terms(self) -> tuple[Array, float]:
        """The summed log hazard at the events, at a frailty of 1: its gradient and its constant."""
        structure = self.structure
        weights = self.rows.weight if self.sampling_weights is None else self.sampling_weights
        gradient = np.zeros(structure.size)
        constant = 0.0
        for stratum, events, times in self._exact_events():
            predictors, weight = self.rows.predictors.take(events), weights[events]
            gradient[structure.time_constant] += weight @ structure.time_constant_columns(
                predictors
            )
            level = structure.offset_centre + np.log(structure.baselines[stratum].time_scale)
            constant += float(weight @ (predictors.offset - level))
            for curve in (stratum, COMMON):
                gradient[structure.baseline(curve)] += structure.curve(curve).weighted_sums(
                    times, weight
                )
            if structure.effects:
                sums = structure.tvc_sums(predictors.varying, times, weight)
                gradient[structure.time_constant.stop :] += sums
        return gradient, constant

    @cached_property
    def _events_by_segment(self) -> list[Array]:
        meshes = [baseline.mesh for baseline in self.structure.baselines]
        observed = [np.zeros(len(mesh)) for mesh in meshes]
        if len(meshes) == 1:  # in the order of time, the events' segments are found faster
            times, weight = self.rows.event_times
            times = meshes[0].evaluation_times(self.structure.clock.event_times(times))
            return [observed[0] + np.bincount(meshes[0].segment(times), weight, len(meshes[0]))]
        for stratum, events, times in self._exact_events():
            mesh = meshes[stratum]
            observed[stratum] += np.bincount(
                mesh.segment(times), self.rows.weight[events], len(mesh)
            )
        return observed

    def initial_counts(self) -> SegmentCounts:
        """Return new arrays of the exactly timed events in each segment, and of zeros."""
        observed = [np.copy(counts) for counts in self._events_by_segment]
        return observed, [np.zeros(len(counts)) for counts in observed]

    def crude_counts(self) -> SegmentCounts:
        """Return the events and the time at risk in each segment, for starting values.

        An interval-censored event is spread evenly over its interval.
        """
        observed, exposure = self.initial_counts()
        for state in self.evaluate(np.zeros(self.structure.size)):
            copies = self.copies_in(state.batch)
            state.at_risk.add_by_segment(copies, exposure)
            if state.before_entry is not None:
                state.before_entry.add_by_segment(-copies, exposure)
            if state.gaps is not None and state.batch.gaps is not None:
                weight = self.rows.weight[state.batch.gaps.rows]
                state.gaps.add_by_segment(
                    weight / np.maximum(state.gaps.by_cluster, 1e-300), observed
                )
                state.gaps.add_by_segment(weight / 2, exposure)
        return observed, exposure
