"""The score of each cluster and of each independent unit, for a sandwich."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._hazard.batches import BatchSpans
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._numerics import Array, groups_of


class UnitScores:
    """The weighted scores of the independent units, at some parameters.

    ``sandwiches`` describes each hazard's rows. Each ``matrix`` has a row for each parameter,
    and a column for each linear combination of the scores that is wanted.
    """

    def __init__(
        self, likelihood: Likelihood, sandwiches: Sequence[Sandwich], parameters: Array
    ) -> None:
        if likelihood.hazards[0].cluster is None:  # any grouping then gives the same likelihood
            by_unit = [
                replace(hazard.with_weights_as_counts(), groups=each.unit_of_row, batch_starts=None)
                for hazard, each in zip(likelihood.hazards, sandwiches, strict=True)
            ]
            likelihood = Likelihood(by_unit, likelihood.frailty)
        self._likelihood, self._sandwich, self._parameters = likelihood, sandwiches[0], parameters
        n_clusters = max(hazard.n_sums for hazard in likelihood.hazards)
        self._unit_of_cluster = np.zeros(n_clusters, dtype=np.intp)
        for hazard, sandwich in zip(likelihood.hazards, sandwiches, strict=True):
            self._unit_of_cluster[hazard.cluster] = sandwich.unit_of_row

    def _batches(self, matrix: Array) -> Iterator[tuple[Array, Array]]:
        weights = self._likelihood.hazards.cluster_weights
        for clusters, scores in cluster_scores(self._likelihood, self._parameters):
            if self._parameters[-1] == 0:  # on its boundary the frailty parameter is not estimated
                scores[:, -1] = 0
            combined = scores @ matrix
            if weights is not None:
                combined *= weights[clusters, None]
            yield self._unit_of_cluster[clusters], combined

    def times(self, matrix: Array) -> Array:
        """Return the combinations of the scores, as (units, combinations)."""
        total = np.zeros((len(self._sandwich.unit_copies), matrix.shape[1]))
        for units, scores in self._batches(matrix):
            present, codes = np.unique(units, return_inverse=True)
            total[present] += sum_by(codes, scores, len(present))
        return total

    def variance(self, matrix: Array) -> Array:
        """Return the covariance of the combinations, summed over the units."""
        sandwich = self._sandwich
        if len(sandwich.unit_copies) < len(self._unit_of_cluster):
            total = sandwich.meat(self.times(matrix))
        else:  # each unit is one cluster, so the sum can be taken a batch at a time
            total = np.zeros((matrix.shape[1],) * 2)
            for units, scores in self._batches(matrix):
                total += (scores.T / sandwich.unit_copies[units]) @ scores
        return total * sandwich.n_units / (sandwich.n_units - 1)


def cluster_scores(likelihood: Likelihood, parameters: Array) -> Iterator[tuple[slice, Array]]:
    """Yield each batch's clusters and their unweighted scores, as (clusters, parameters)."""
    hazards = likelihood.hazards
    for batch in likelihood.batch_terms(parameters):
        scores = np.zeros((len(batch.at_risk.value), len(parameters)))
        for exposures, terms in batch.parts():
            scores[:, hazards.size :] += np.transpose(terms.gradient[len(hazards) :])
            for k, exposure in enumerate(exposures):
                if exposure is not None:
                    slope = terms.gradient[k][:, None]
                    scores[:, hazards.positions[k]] += slope * exposure.jacobian.dense()
        for (hazard, where), state in zip(hazards.items(), batch.states, strict=True):
            _add_events(scores[:, where], hazard, state.batch.at_risk)
            if batch.intervals and state.gaps is not None and state.batch.gaps is not None:
                by_gap = batch.intervals.gap_slope[:, None] * state.gaps.jacobian.dense()
                scores[:, where] += sum_by(state.batch.gaps.owner, by_gap, len(scores))
        yield batch.states[0].batch.clusters, scores


def _add_events(scores: Array, hazard: Hazard, at_risk: BatchSpans) -> None:
    """Add the gradient of the log hazard at each event to its cluster's score."""
    rows, structure = hazard.rows, hazard.structure
    has_event = rows.event[at_risk.rows]
    events, owner = at_risk.rows[has_event], at_risk.owner[has_event]
    if not len(events):
        return
    predictors, weight = rows.predictors.take(events), rows.weight_in_cluster[events, None]
    static = weight * structure.time_constant_columns(predictors)
    scores[:, structure.time_constant] += sum_by(owner, static, len(scores))
    times = structure.clock.event_times(rows.stop[events])
    factors = weight * structure.multipliers(predictors.varying)
    for stratum, chosen in groups_of(predictors.stratum):
        columns = structure.time_dependent_columns(stratum, times[chosen])
        columns = columns * factors[chosen][:, structure.multiplier_index(stratum)]
        scores[:, structure.time_dependent(stratum)] += sum_by(owner[chosen], columns, len(scores))
