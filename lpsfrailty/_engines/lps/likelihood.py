"""The marginal log-likelihood, with its gradient and Hessian.

It is linear in the parameters at the events, plus one term for each cluster that
depends on them only through the cluster's summed cumulative hazard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpsfrailty._engines.lps.basis import spline_sums
from lpsfrailty._engines.lps.intervals import IntervalPosterior
from lpsfrailty._engines.lps.proportional import Grid, GridHazard, ProportionalSpans
from lpsfrailty._engines.lps.spans import DenseJacobian, Exposure, Spans
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.lps.varying import VaryingExposure
from lpsfrailty._engines.rows import Rows
from lpsfrailty._families import Derivatives, Family
from lpsfrailty._numerics import Array, chunks, run_starts


@dataclass
class Expansion:
    """A value with its gradient and Hessian; the last coordinate is the heterogeneity v."""

    value: float
    gradient: Array
    hessian: Array


class Part(NamedTuple):
    """Some spans, the rows that they come from, and their owners among a batch's clusters."""

    spans: Spans | ProportionalSpans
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
        self, rows: Rows, structure: Structure, family: Family, left_truncated: bool
    ) -> None:
        self.rows, self.structure, self.family = rows, structure, family
        self._grid = None if structure.effects else Grid(structure)
        self._entering = None
        if left_truncated and rows.cluster is not None:
            self._entering = rows.entering
        self._event_score, self._event_constant = _event_terms(rows, structure)
        self.batches = [self._batch(*members) for members in _partition(rows, structure)]

    def evaluate(self, parameters: Array) -> Iterator[Evaluated]:
        """Take one pass over the data."""
        hazard = GridHazard(self._grid, parameters) if self._grid else None

        def expose(part: Part) -> Exposure:
            if isinstance(part.spans, Spans):
                return VaryingExposure(self.structure, part.spans, parameters)
            assert hazard is not None
            return part.spans.at(hazard)

        for batch in self.batches:
            entry, gaps = batch.before_entry, batch.gaps
            yield Evaluated(
                batch, expose(batch.at_risk), entry and expose(entry), gaps and expose(gaps)
            )

    def expand(
        self, parameters: Array, v: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        """Return the log-likelihood and its derivatives; overflow shows as a non-finite value."""
        size, family = len(parameters) + 1, self.family.at(v)
        value = self._event_constant + float(self._event_score @ parameters)
        total = Expansion(value, np.append(self._event_score, 0), np.zeros((size, size)))
        with np.errstate(all="ignore"):
            for state in self.evaluate(parameters):
                terms = family.log_derivative(state.batch.events, state.at_risk.by_unit, v)
                if state.gaps is not None:
                    terms = self._add_intervals(total, state, terms, v)
                _add_clusters(total, state.at_risk, terms)
                if state.before_entry is not None:
                    _add_clusters(total, state.before_entry, self.entry_terms(state, v))
                tick()
        return total

    def entry_terms(self, state: Evaluated, v: float) -> Derivatives:
        """Return minus the log probability that each cluster's members survive to entry."""
        assert state.before_entry is not None
        hazard = state.before_entry.by_unit
        terms = self.family.at(v).log_derivative(np.zeros(len(hazard), dtype=int), hazard, v)
        return Derivatives(*(-term for term in terms))

    def interval_posterior(
        self, state: Evaluated, v: float, least_nodes: int = 36
    ) -> tuple[Array, IntervalPosterior]:
        """Return the batch's clusters that have intervals, and their frailties."""
        part = state.batch.gaps
        assert part is not None and state.gaps is not None
        clusters, owner = np.unique(part.owner, return_inverse=True)
        data = state.batch.events[clusters], state.at_risk.by_unit[clusters], state.gaps.by_unit
        count = self.rows.weight[part.rows]
        return clusters, IntervalPosterior(self.family, v, *data, count, owner, least_nodes)

    def _add_intervals(
        self, total: Expansion, state: Evaluated, terms: Derivatives, v: float
    ) -> Derivatives:
        """Add the clusters with intervals, and return what is left for the closed form.

        The Hessian of the log of an integral is the posterior mean of the integrand's
        log Hessian plus the posterior covariance of its scores.
        """
        assert state.gaps is not None
        clusters, posterior = self.interval_posterior(state, v)
        gaps, hessian = state.gaps.jacobian, total.hessian[:-1, :-1]
        scores = posterior.scores(state.at_risk.jacobian.dense()[clusters], gaps.dense())
        means = posterior.weights[:, None] @ scores
        scores -= means
        DenseJacobian(scores.reshape(-1, scores.shape[2])).add_gram(
            posterior.weights.ravel(), total.hessian
        )
        total.gradient[:-1] += gaps.dot(posterior.gap_slope)
        total.gradient[-1] += means[:, 0, -1].sum()
        total.hessian[-1, -1] += posterior.v_curvature()
        gaps.add_gram(posterior.gap_curvature, hessian)
        state.gaps.add_curvature(posterior.gap_slope, hessian)
        rest = np.array(terms)
        rest[:, clusters] = 0
        rest[:2, clusters] = posterior.log_likelihood, -posterior.mean
        return Derivatives(*rest)

    def _batch(self, clusters: slice, members: Array, unit: Array) -> Batch:
        rows = self.rows
        predictors, weight = rows.predictors.take(members), rows.weight[members]
        events = np.rint(np.bincount(unit, weight * rows.event[members])).astype(np.int64)

        def part(spans: Spans, chosen: Array | slice) -> Part:
            arranged = ProportionalSpans(self._grid, spans) if self._grid else spans
            return Part(arranged, members[chosen], unit[chosen])

        at_risk = Spans(predictors, unit, rows.stop[members], weight)
        before_entry = gaps = None
        if rows.start is not None:
            at_risk = at_risk._replace(start=rows.start[members], start_weight=weight)
        if rows.start is not None and self._entering is not None:
            entering = self._entering[members]
            at_risk = at_risk._replace(start_weight=weight - entering)
            before_entry = part(Spans(predictors, unit, rows.start[members], entering), slice(None))
        if rows.upper is not None and np.any(chosen := np.isfinite(rows.upper[members])):
            lower, upper = rows.stop[members[chosen]], rows.upper[members[chosen]]
            each, ones = np.arange(len(lower)), np.ones(len(lower))
            gaps = part(Spans(predictors.take(chosen), each, upper, ones, lower, ones), chosen)
        return Batch(clusters, events, part(at_risk, slice(None)), before_entry, gaps)


def _add_clusters(total: Expansion, exposure: Exposure, terms: Derivatives) -> None:
    """Add the clusters' terms by the chain rule."""
    jacobian, hessian = exposure.jacobian, total.hessian
    total.value += float(terms.value.sum())
    total.gradient[:-1] += jacobian.dot(terms.s)
    exposure.add_curvature(terms.s, hessian[:-1, :-1])
    if terms.ss.any():
        jacobian.add_gram(terms.ss, hessian[:-1, :-1])
        cross = jacobian.dot(terms.sv)
        hessian[-1, :-1] += cross
        hessian[:-1, -1] += cross
        total.gradient[-1] += terms.v.sum()
        hessian[-1, -1] += terms.vv.sum()


def _event_terms(rows: Rows, structure: Structure) -> tuple[Array, float]:
    """Return the summed log hazard at the events, as a gradient and a constant."""
    score, constant = np.zeros(structure.size), 0.0
    events = np.flatnonzero(rows.event)
    for part in chunks(len(events), 1 << 16):
        chosen = events[part]
        predictors, weight = rows.predictors.take(chosen), rows.weight[chosen]
        times = rows.stop[chosen]
        score[structure.static] += weight @ structure.static_columns(predictors)
        constant += float(weight @ (predictors.offset - structure.offset_centre))
        for k, basis in enumerate(structure.baselines):
            own = predictors.stratum == k
            sums = spline_sums(basis.position(times[own]), basis.size, weight[own, None])
            score[structure.baseline(k)] += sums[:, 0]
            constant -= float(sums.sum() * np.log(basis.unit))
        if structure.effects:
            splines = structure.multipliers(predictors.varying)[:, 1:].T * weight
            ends = np.cumsum([len(effect.centre) for effect in structure.effects])[:-1]
            score[structure.static.stop :] += np.concatenate(
                [
                    (columns @ effect(times)).ravel()
                    for columns, effect in zip(
                        np.split(splines, ends), structure.effects, strict=True
                    )
                ]
            )
    return score, constant


def _batch_size(rows: Rows, structure: Structure) -> int:
    """Return the rows in a batch: fewer where each needs a dense gradient, more with strata."""
    if rows.upper is not None or structure.effects:
        return max((1 << (16 if rows.upper is not None else 20)) // structure.size, 64)
    return 16_384 * min(rows.n_strata, 16)


def _partition(rows: Rows, structure: Structure) -> Iterator[tuple[slice, Array, Array]]:
    """Yield each batch's clusters, its rows in order, and their cluster within the batch."""
    # Without a frailty any grouping of the rows gives the same sum.
    cluster = np.arange(len(rows)) // 64 if rows.cluster is None else rows.cluster
    key = cluster.astype(np.int64) * rows.n_strata + rows.predictors.stratum
    order = np.argsort(key, kind="stable")
    cluster = cluster[order]
    starts = run_starts(cluster)
    bounds = np.append(starts[run_starts(starts // _batch_size(rows, structure))], len(rows))
    for first, last in pairwise(bounds):
        clusters = slice(int(cluster[first]), int(cluster[last - 1]) + 1)
        yield clusters, order[first:last], (cluster[first:last] - cluster[first]).astype(np.intp)
