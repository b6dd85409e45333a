"""The marginal log-likelihood, with its gradient and Hessian.

It is linear in the parameters at the events, plus one term for each cluster that
depends on them only through the cluster's summed cumulative hazard.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Derivatives, Family
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._hazard.exposure.integrator import Arranged, Integrator
from lpsfrailty._hazard.exposure.spans import Exposure, Spans
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, chunks, groups_of, joined, run_starts
from lpsfrailty._numerics.memory import keep_freed_memory

_FEW_ROWS = 1000


@dataclass
class Expansion:
    """A value with its gradient and Hessian; the last coordinate is the heterogeneity v."""

    value: float
    gradient: Array
    hessian: Array


class Part(NamedTuple):
    """Some spans, the rows that they come from, and their owners among a batch's clusters."""

    spans: Arranged
    rows: Array
    owner: Array


class Batch(NamedTuple):
    """Whole clusters, few enough for the work on them to stay in the processor's cache."""

    clusters: slice
    events: Array
    at_risk: Part
    before_entry: Part | None
    gaps: Part | None


class Evaluated(NamedTuple):
    """A batch at one value of the parameters."""

    batch: Batch
    at_risk: Exposure
    before_entry: Exposure | None
    gaps: Exposure | None


class Likelihood:
    """The data, arranged for repeated passes."""

    def __init__(
        self, rows: Rows, structure: HazardStructure, family: Family, left_truncated: bool
    ) -> None:
        self.rows, self.structure, self.family = rows, structure, family
        self._entering = rows.entering if left_truncated and rows.cluster is not None else None
        self._spanned, self._integrator = rows, Integrator(rows, structure)

    @cached_property
    def batches(self) -> list[Batch]:
        """The rows, arranged when the first pass needs them."""
        if len(self._spanned) > _FEW_ROWS:
            keep_freed_memory()
        size = _batch_size(self._spanned, self.structure, self._integrator.dense)
        return [self._batch(*members) for members in _partition(self._spanned, size)]

    def restructured(self, structure: HazardStructure) -> "Likelihood":
        """Return the likelihood of a structure that differs only in its steps."""
        other = copy.copy(self)
        other.structure, other._integrator = structure, self._integrator.restructured(structure)
        vars(other).pop("_event_terms", None)
        return other

    def reaching(self, time: float, stratum: int) -> "Likelihood":
        """Return a likelihood with all the terms that a stratum's hazard after ``time`` enters.

        In a large fit these are a few clusters, which are then taken alone. A subclass's terms
        depend on more than their own rows, so it stays whole.
        """
        rows = self.rows
        if type(self) is not Likelihood or len(rows) <= _FEW_ROWS:
            return self
        late = rows.last_seen >= time * (1 - 1e-6) - 2 * self.structure.clock.lattice.resolution
        if stratum != COMMON:
            late &= rows.predictors.stratum == stratum
        if rows.cluster is not None:
            late = np.bincount(rows.cluster[late], minlength=rows.n_clusters)[rows.cluster] > 0
        if not 0 < late.sum() < len(rows) / 8:
            return self
        truncated = self._entering is not None
        return Likelihood(rows.take(late.nonzero()[0]), self.structure, self.family, truncated)

    def _events(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield a stratum, some of its rows with an exact event, and the times of their hazards."""
        rows, structure = self.rows, self.structure
        for part in chunks(len(rows), min(len(structure.baselines), 8) << 16):
            events = part.start + rows.event[part].nonzero()[0]
            times = structure.clock.at_risk_until(rows.stop[events])
            for k, own in groups_of(rows.predictors.stratum[events]):
                yield k, events[own], structure.baselines[k].mesh.sampled(times[own])

    @cached_property
    def _event_terms(self) -> tuple[Array, float]:
        """The summed log hazard at those events, as a gradient and a constant."""
        structure, score, constant = self.structure, np.zeros(self.structure.size), 0.0
        for k, events, times in self._events():
            predictors, weight = self.rows.predictors.take(events), self.rows.weight[events]
            score[structure.static] += weight @ structure.static_columns(predictors)
            level = structure.offset_centre + np.log(structure.baselines[k].unit)
            constant += float(weight @ (predictors.offset - level))
            for curve in (k, COMMON):
                score[structure.baseline(curve)] += structure.curve(curve).sums(times, weight)
            if structure.effects:
                sums = structure.effect_sums(predictors.varying, times, weight)
                score[structure.static.stop :] += sums
        return score, constant

    def evaluate(self, parameters: Array) -> Iterator[Evaluated]:
        """Take one pass over the data."""
        expose = self._integrator.at(parameters)
        for batch in self.batches:
            at_risk, entry, gaps = batch.at_risk, batch.before_entry, batch.gaps
            yield Evaluated(
                batch,
                expose(at_risk.spans),
                entry and expose(entry.spans),
                gaps and expose(gaps.spans),
            )

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        """Return the log-likelihood and its derivatives; overflow shows as a non-finite value."""
        size, family = len(parameters) + 1, self.family.at(frailty_parameter)
        score, constant = self._event_terms
        total = Expansion(
            constant + float(score @ parameters), joined(score, 0), np.zeros((size, size))
        )
        with np.errstate(all="ignore"):
            for state in self.evaluate(parameters):
                terms = family.log_derivative(
                    state.batch.events, state.at_risk.by_unit, frailty_parameter
                )
                if state.gaps is not None:
                    terms = self._add_intervals(total, state, terms, frailty_parameter)
                _add_clusters(total, state.at_risk, terms)
                if state.before_entry is not None:
                    _add_clusters(
                        total, state.before_entry, self.entry_terms(state, frailty_parameter)
                    )
                tick()
        return total

    def cluster_terms(self, parameters: Array, frailty_parameter: float) -> float:
        """Return the log-likelihood without the log hazards at the events."""
        total = 0.0
        for state in self.evaluate(parameters):
            total += self.frailty_terms(state, frailty_parameter)[0].sum()
            if state.before_entry is not None:
                total += self.entry_terms(state, frailty_parameter).value.sum()
        return float(total)

    def frailty_terms(
        self, state: Evaluated, frailty_parameter: float
    ) -> tuple[Array, Array, Array | None]:
        """Return each cluster's log integral and mean frailty, and the slopes in any gaps."""
        terms = self.family.at(frailty_parameter).log_derivative(
            state.batch.events, state.at_risk.by_unit, frailty_parameter
        )
        value, mean = terms.value.copy(), -terms.by_hazard
        if state.gaps is None:
            return value, mean, None
        clusters, posterior = self.interval_posterior(state, frailty_parameter)
        value[clusters], mean[clusters] = posterior.log_likelihood, posterior.mean
        return value, mean, posterior.gap_slope

    def counts(
        self, parameters: Array, frailty_parameter: float
    ) -> tuple[list[Array], list[Array]]:
        """Return the observed and the expected events in each segment of each stratum.

        An event within an interval is spread over it, so that the difference is the score.
        """
        observed = [np.copy(counts) for counts in self._observed]
        expected = [np.zeros(len(counts)) for counts in observed]
        for state in self.evaluate(parameters):
            _, mean, gap_slope = self.frailty_terms(state, frailty_parameter)
            state.at_risk.add_by_segment(mean, expected)
            if state.before_entry is not None:
                state.before_entry.add_by_segment(-mean, expected)
            if state.gaps is not None and gap_slope is not None:
                state.gaps.add_by_segment(gap_slope, observed)
        return observed, expected

    @cached_property
    def crude_counts(self) -> tuple[list[Array], list[Array]]:
        """The events and the time at risk in each segment, with intervals shared out evenly."""
        observed = [np.copy(counts) for counts in self._observed]
        exposure = [np.zeros(len(counts)) for counts in observed]
        for state in self.evaluate(np.zeros(self.structure.size)):
            ones = np.ones(len(state.batch.events))
            state.at_risk.add_by_segment(ones, exposure)
            if state.before_entry is not None:
                state.before_entry.add_by_segment(-ones, exposure)
            if state.gaps is not None and state.batch.gaps is not None:
                weight = self.rows.weight[state.batch.gaps.rows]
                state.gaps.add_by_segment(weight / np.maximum(state.gaps.by_unit, 1e-300), observed)
                state.gaps.add_by_segment(weight / 2, exposure)
        return observed, exposure

    @cached_property
    def _observed(self) -> list[Array]:
        meshes = [baseline.mesh for baseline in self.structure.baselines]
        observed = [np.zeros(len(mesh)) for mesh in meshes]
        if len(meshes) == 1:  # in order, the events' segments are found faster
            times, weight = self.rows.event_times
            times = meshes[0].sampled(self.structure.clock.at_risk_until(times))
            return [observed[0] + np.bincount(meshes[0].segment(times), weight, len(meshes[0]))]
        for k, events, times in self._events():
            weight = self.rows.weight[events]
            observed[k] += np.bincount(meshes[k].segment(times), weight, len(meshes[k]))
        return observed

    def entry_terms(self, state: Evaluated, frailty_parameter: float) -> Derivatives:
        """Return minus the log probability that each cluster's members survive to entry."""
        assert state.before_entry is not None
        hazard = state.before_entry.by_unit
        terms = self.family.at(frailty_parameter).log_derivative(
            np.zeros(len(hazard), dtype=int), hazard, frailty_parameter
        )
        return Derivatives(*(-term for term in terms))

    def interval_posterior(
        self, state: Evaluated, frailty_parameter: float, least_nodes: int = 30
    ) -> tuple[Array, IntervalPosterior]:
        """Return the batch's clusters that have intervals, and their frailties."""
        part = state.batch.gaps
        assert part is not None and state.gaps is not None
        clusters = part.owner[run_starts(part.owner)]
        owner = clusters.searchsorted(part.owner)
        data = state.batch.events[clusters], state.at_risk.by_unit[clusters], state.gaps.by_unit
        count = self.rows.weight[part.rows]
        return clusters, IntervalPosterior(
            self.family, frailty_parameter, *data, count, owner, least_nodes
        )

    def _add_intervals(
        self, total: Expansion, state: Evaluated, terms: Derivatives, frailty_parameter: float
    ) -> Derivatives:
        """Add the clusters with intervals, and return what is left for the closed form."""
        assert state.gaps is not None
        clusters, posterior = self.interval_posterior(state, frailty_parameter)
        gradients = state.at_risk.jacobian.dense()[clusters], state.gaps.jacobian.dense()
        total.gradient[-1] += posterior.add_hessian(*gradients, total.hessian)
        hessian = total.hessian[:-1, :-1]
        total.gradient[:-1] += state.gaps.add_curvature(posterior.gap_slope, hessian)
        rest = np.array(terms)
        rest[:, clusters] = 0
        rest[:2, clusters] = posterior.log_likelihood, -posterior.mean
        return Derivatives(*rest)

    def _batch(self, clusters: slice, members: Array, unit: Array) -> Batch:
        rows = self._spanned
        predictors, weight = rows.predictors.take(members), rows.weight[members]
        events = np.rint(np.bincount(unit, weight * rows.event[members])).astype(np.int64)

        def part(spans: Spans, chosen: Array | slice) -> Part:
            arranged = self._integrator.arrange(spans, members[chosen])
            return Part(arranged, members[chosen].astype(np.int32), unit[chosen])

        start, stop, upper = self.structure.clock.spans(rows, members)
        at_risk = Spans(predictors, unit, stop, weight)
        before_entry = gaps = None
        if start is not None:
            at_risk = at_risk._replace(start=start, start_weight=weight)
        if start is not None and self._entering is not None:
            entering = self._entering[members]
            at_risk = at_risk._replace(start_weight=weight - entering)
            before_entry = part(Spans(predictors, unit, start, entering), slice(None))
        if upper is not None and np.any(chosen := np.isfinite(upper)):
            each, ones = np.arange(chosen.sum()), np.ones(chosen.sum())
            spans = Spans(predictors.take(chosen), each, upper[chosen], ones, stop[chosen], ones)
            gaps = part(spans, chosen)
        return Batch(clusters, events, part(at_risk, slice(None)), before_entry, gaps)


def _add_clusters(total: Expansion, exposure: Exposure, terms: Derivatives) -> None:
    """Add the clusters' terms by the chain rule."""
    hessian = total.hessian
    total.value += float(terms.value.sum())
    total.gradient[:-1] += exposure.add_curvature(terms.by_hazard, hessian[:-1, :-1])
    if np.count_nonzero(terms.by_hazard_twice):
        exposure.jacobian.add_gram(terms.by_hazard_twice, hessian[:-1, :-1])
        cross = exposure.jacobian.dot(terms.by_hazard_and_parameter)
        hessian[-1, :-1] += cross
        hessian[:-1, -1] += cross
        total.gradient[-1] += terms.by_parameter.sum()
        hessian[-1, -1] += terms.by_parameter_twice.sum()


def _batch_size(rows: Rows, structure: HazardStructure, dense: bool) -> int:
    """Return the rows in a batch: fewer where each needs a dense gradient, more with strata."""
    if rows.upper is not None or dense:
        return max((1 << (18 if rows.upper is not None else 19)) // structure.size, 64)
    width = structure.static.stop - structure.static.start
    return min(32_768, max((1 << 18) // (width + 1), 2048)) * min(rows.n_strata, 8)


def _partition(rows: Rows, size: int) -> Iterator[tuple[slice, Array, Array]]:
    """Yield each batch's clusters, its rows in order, and their cluster within the batch."""
    # Without a frailty any grouping of the rows gives the same sum.
    cluster = np.arange(len(rows)) // 64 if rows.cluster is None else rows.cluster
    key = (
        cluster
        if rows.n_strata == 1
        else cluster * np.int64(rows.n_strata) + rows.predictors.stratum
    )
    order, ends = key.argsort(kind="stable").astype(np.int32), np.bincount(cluster).cumsum()
    starts = joined(0, ends[:-1])
    for first, last in pairwise(joined(starts[run_starts(starts // size)], len(rows))):
        members = order[first:last].astype(np.intp)
        own = cluster[members]
        yield slice(int(own[0]), int(own[-1]) + 1), members, (own - own[0]).astype(np.intp)
