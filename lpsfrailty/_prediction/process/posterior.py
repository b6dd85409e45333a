"""The paths of some clusters' frailties, given those clusters' rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._frailty.process.cells import CellHazards
from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._frailty.process.covariance import FrailtyCovariance
from lpsfrailty._frailty.process.filter import PathIntegral
from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._frailty.process.hermite import hermite_rule
from lpsfrailty._frailty.process.model import NearbySettings, rate_slope
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import summed_hazards
from lpsfrailty._prediction.process.bands import Band, LogShape

_NODES = 24
_LARGE_CLUSTER = 30
"""With more rows than this in a cluster, it is slow to follow each row through every period."""
_VALUES_AT_ONCE = 1 << 19

_NEAR_BOUNDARY = 3.0
"""Within this many standard errors of 0, a band is not near enough to linear in the variance."""

_Found = tuple[ValueAndGradient, LogShape]


class PeriodCounts(NamedTuple):
    """The events and the hazards at a frailty of 1 of some clusters, as (clusters, periods)."""

    periods: Periods
    events: Array
    hazard: ValueAndGradient

    def take(self, clusters: Array) -> "PeriodCounts":
        """Select clusters, perhaps more than once."""
        hazard = ValueAndGradient(*(each[clusters] for each in self.hazard))
        return PeriodCounts(self.periods, self.events[clusters], hazard)


def clusters_at_once(process: FittedProcess, n_values: int) -> int:
    """Return how many clusters to take together, if each has so many values with gradients."""
    return max(_VALUES_AT_ONCE // (n_values * max(len(process.fit.parameters), _NODES)), 1)


def _counts_by_cell(process: FittedProcess, periods: Periods, clusters: Array) -> PeriodCounts:
    """Return the counts of some fitted clusters as the likelihood finds them, by pooling rows."""
    fit, shape = process.fit, (len(clusters), len(periods))
    events, value = np.zeros((2, *shape))
    gradient = np.zeros((*shape, len(fit.parameters)))
    hazards = CellHazards(fit.submodels[0].hazard, periods, process.model.time_unit)
    for batch, *exposures in hazards.evaluate(fit.parameters[:-2]):
        cluster = batch.whole.clusters.start + batch.chains.cluster
        wanted = np.isin(cluster, clusters)
        where = clusters.searchsorted(cluster[wanted]), batch.period[wanted]
        events[where] = batch.events[wanted]
        for exposure in filter(None, exposures):
            value[where] += exposure.by_cluster[wanted]
            gradient[:, :, :-2][where] += exposure.jacobian.dense()[wanted]
    return PeriodCounts(periods, events, ValueAndGradient(np.maximum(value, 0), gradient))


def period_counts(
    process: FittedProcess, periods: Periods, rows: Rows, clusters: Array
) -> Iterator[tuple[slice, PeriodCounts]]:
    """Yield some of the distinct, sorted ``clusters`` at a time, with the counts of their rows."""
    if rows is process.fit.design.rows and len(rows) > _LARGE_CLUSTER * rows.n_clusters:
        counts = _counts_by_cell(process, periods, clusters)
        for part in chunks(len(clusters), clusters_at_once(process, len(periods))):
            yield part, counts.take(np.arange(part.start, part.stop))
        return
    submodel, cluster = process.fit.submodels[0], rows.cluster
    assert cluster is not None
    start, stop, _ = submodel.structure.clock.times_at_risk(rows, slice(None))
    origin, weight = np.full(len(rows), -np.inf), rows.weight_in_cluster
    spans = [(origin if start is None else start, stop, weight)]
    if submodel.left_truncated and start is not None:  # survival to entry tells of the path too
        spans.append((origin, start, rows.entry_weight * weight / rows.weight))
    order = np.flatnonzero(np.isin(cluster, clusters))
    order = order[np.argsort(cluster[order], kind="stable")]
    place = clusters.searchsorted(cluster[order])
    for part in chunks(len(clusters), clusters_at_once(process, len(periods))):
        among = slice(*place.searchsorted([part.start, part.stop]))
        members, owner, count = order[among], place[among] - part.start, part.stop - part.start
        events = np.zeros((count, len(periods)))
        np.add.at(events, (owner, periods.holding(stop[members])), (weight * rows.event)[members])
        totals = []
        for begin, end, copies in spans:
            kept = copies[members] > 0
            chosen = members[kept]
            predictors = rows.predictors.take(chosen)
            predictors = replace(predictors, offset=predictors.offset + np.log(copies[chosen]))
            ends = np.minimum(periods.bounds[1:], end[chosen, None])
            totals.append(
                summed_hazards(submodel, predictors, begin[chosen], ends, owner[kept], count)
            )
        value, gradient = (
            np.diff(sum(each), axis=1, prepend=0) for each in zip(*totals, strict=True)
        )
        yield part, PeriodCounts(periods, events, ValueAndGradient(np.maximum(value, 0), gradient))


class _GivenParameters:
    """The posterior of each cluster's frailty in every period, at one value of the parameters.

    Attributes
    ----------
    mean : ValueAndGradient
        The mean frailty as (clusters, periods), with its gradient in the parameters ``columns``.
    shape : LogShape
        The distribution of its log.
    """

    def __init__(
        self, counts: PeriodCounts, parameters: Array, time_unit: float, columns: Array | slice
    ) -> None:
        self.periods = counts.periods
        self._count, n_periods = counts.events.shape
        times = np.tile(self.periods.middles / time_unit, self._count)
        chains = Chains.of(np.arange(self._count).repeat(n_periods), times)
        settings = NearbySettings.about(parameters)
        events, hazard, jacobian = map(self._by_cell, (counts.events, *counts.hazard))
        integral = PathIntegral(chains, events, hazard, *settings, hermite_rule(_NODES))
        self._integral, self._covariance = integral, FrailtyCovariance(integral)
        gradient = -self._covariance.times(jacobian)
        gradient[:, -2:] = settings.slopes(integral.mean_frailty).T
        gradient[:, -2] *= rate_slope(parameters[-2])
        mean = integral.mean_frailty[0] if parameters[-1] else np.ones(len(events))
        self.mean = ValueAndGradient(self._by_cluster(mean), self._by_cluster(gradient[:, columns]))
        probability = np.hstack([each.earlier * each.ratio * each.later for each in integral.steps])
        first, second, third = (integral.rule.nodes**k @ probability for k in (1, 2, 3))
        sd = np.sqrt(second - first**2)
        shortfall = np.log(mean) - integral.centre - integral.scale * first
        skewness = (third - 3 * first * second + 2 * first**3) / sd**3
        self.shape = LogShape(*map(self._by_cluster, (shortfall, integral.scale * sd, skewness)))

    def _by_cell(self, values: Array) -> Array:
        return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])

    def _by_cluster(self, values: Array) -> Array:
        return values.reshape(-1, self._count, *values.shape[1:]).swapaxes(0, 1)

    def at(self, times: Array) -> tuple[ValueAndGradient, LogShape]:
        """Return ``mean`` and ``shape`` in the period of each of the (clusters, times) times."""
        where = np.arange(self._count)[:, None], self.periods.holding(times)
        mean = ValueAndGradient(*(each[where] for each in self.mean))
        return mean, LogShape(*(each[where] for each in self.shape))

    def own_hazard(
        self, at_edges: ValueAndGradient, at_times: ValueAndGradient, times: Array
    ) -> tuple[ValueAndGradient, LogShape]:
        """Return the posterior mean and shape of a new row's hazard, integrated along the path.

        Its cumulative hazard at a frailty of 1 is given at the start of each period, and at the
        ``times``. The shape is the periods' average, narrowed as far as they are not in step.
        """
        where = np.arange(self._count)[:, None], self.periods.holding(times)
        hazard, by_parameter = (np.diff(each, axis=1, append=each[:, -1:]) for each in at_edges)
        last = np.maximum(at_times.value - at_edges.value[where], 0)

        def before(terms: Array) -> Array:
            return np.asarray((terms.cumsum(axis=1) - terms)[where])

        def integrated(values: Array) -> Array:
            return before(values * hazard) + values[where] * last

        frailty, response = self.mean
        mean = integrated(frailty)
        gradient = before(frailty[:, :, None] * by_parameter + hazard[:, :, None] * response)
        gradient += frailty[where][:, :, None] * (at_times.gradient - at_edges.gradient[where])
        gradient += last[:, :, None] * response[where]

        sd = self._by_cluster(self._covariance.sd)
        half = self._by_cluster(
            self._covariance.lower_half_times(self._by_cell(hazard)[:, None])[:, 0]
        )
        with_earlier = (half - sd**2 * hazard / 2)[where]
        variance = 2 * before(hazard * half) + last * (2 * with_earlier + last * sd[where] ** 2)
        divisor = np.where(mean > 0, mean, np.inf)
        in_step = np.log1p((integrated(sd) / divisor) ** 2)
        share = np.clip(np.log1p(variance / divisor / divisor) / (in_step + 1e-300), 0, 1)
        shortfall, log_sd, skewness = (integrated(frailty * each) / divisor for each in self.shape)
        shape = LogShape(share * shortfall, np.sqrt(share) * log_sd, share * skewness)
        return ValueAndGradient(mean, gradient), shape

    def survival(self, at_edges: Array, at_times: Array, times: Array) -> tuple[Array, Array]:
        """Return minus the log of a new row's survival, and its survivors' mean frailty.

        The cumulative hazards are as for ``own_hazard``.
        """
        integral, rule = self._integral, self._integral.rule
        hazard = np.diff(at_edges, axis=1, append=at_edges[:, -1:])
        frailty = np.exp(integral.centre) * (
            1 + np.hstack([each.excess for each in integral.steps])
        )
        least, probability = frailty[0], np.empty(frailty.shape)
        lost = np.empty(hazard.shape)
        function, shifted = np.repeat(rule.one[:, None], self._count, axis=1), np.zeros(self._count)
        for k, step in enumerate(integral.chains.steps):
            _, _, ratio, later, powers = integral.steps[k]
            if k:
                function = rule.carried(function, powers)
            function *= ratio
            total = np.abs((function * later).sum(axis=0))
            function /= total
            probability[:, step] = function * later
            lost[:, k] = shifted - np.log(total)
            function *= np.exp(hazard[:, k] * (least[step] - frailty[:, step]))
            shifted = lost[:, k] + hazard[:, k] * least[step]
        where = np.arange(self._count)[:, None], self.periods.holding(times)
        last = np.maximum(at_times - at_edges[where], 0)
        nodes = self._by_cluster(frailty.T)[where]
        terms = self._by_cluster(probability.T)[where]
        terms *= np.exp(last[:, :, None] * (nodes[:, :, :1] - nodes))
        total = terms.sum(axis=2)
        value = lost[where] + last * nodes[:, :, 0] - np.log(np.abs(total))
        return value, np.abs((terms * nodes).sum(axis=2) / total)


class PathPosterior:
    """The posterior of each cluster's frailty in every period, with bands for its own values.

    A band is linear in the parameters. That fails for a variance near 0, where a path has no spread
    at the estimate but may have much at its upper limit. There it is a mixture over the variance.

    Attributes
    ----------
    mean : ValueAndGradient
        The mean frailty as (clusters, periods), with its gradient in the fit's parameters, in the
        order of any ``columns``. That in the variance is 0 where the bands are mixtures.
    survival : callable
        Gives minus the log of a new row's survival, and its survivors' mean frailty.
    """

    def __init__(
        self, process: FittedProcess, counts: PeriodCounts, columns: Array | slice = slice(None)
    ) -> None:
        self._process, self._counts, self.periods = process, counts, counts.periods
        fit, self._columns = process.fit, columns
        self._at_estimates = _GivenParameters(
            counts, fit.parameters, process.model.time_unit, columns
        )
        self.mean, self.survival = self._at_estimates.mean, self._at_estimates.survival
        self._is_mixed = not fit.frailty_parameter > _NEAR_BOUNDARY * fit.frailty_parameter_error
        if self._is_mixed:
            position = np.arange(len(fit.parameters))[columns]
            self.mean.gradient[..., position == len(fit.parameters) - 1] = 0

    def _band(self, find: Callable[[_GivenParameters], _Found]) -> tuple[ValueAndGradient, Band]:
        """Return a quantity at the estimates, and its band."""
        mean, shape = find(self._at_estimates)
        if not self._is_mixed:
            return mean, Band(np.ones(1), [mean.value], [shape])
        fit, unit = self._process.fit, self._process.model.time_unit
        (variances, weights), means, shapes = self._process.variance_posterior, [], []
        for variance in variances:
            parameters = np.append(fit.parameters[:-1], variance)
            at_node, shape = find(_GivenParameters(self._counts, parameters, unit, self._columns))
            means.append(at_node.value)
            shapes.append(shape)
        return mean, Band(weights, means, shapes)

    def in_periods(self) -> tuple[ValueAndGradient, Band]:
        """Return ``mean``, and its band."""
        return self._band(lambda each: (each.mean, each.shape))

    def at(self, times: Array) -> tuple[ValueAndGradient, Band]:
        """Return the same in the period of each of the (clusters, times) times."""
        return self._band(lambda each: each.at(times))

    def own_hazard(
        self, at_edges: ValueAndGradient, at_times: ValueAndGradient, times: Array
    ) -> tuple[ValueAndGradient, Band]:
        """Return the posterior mean of a new row's hazard along the path, and its band."""
        return self._band(lambda each: each.own_hazard(at_edges, at_times, times))
