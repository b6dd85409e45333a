"""One frailty U for each cluster, which multiplies the hazard of all its rows.

With d events and a summed cumulative hazard s, a cluster contributes log E[U^d exp(-U s)], which
its family gives. A frailty parameter of 0 means U = 1, and so covers the model without a frailty.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._core.frailty_model import (
    FRAILTY_PARAMETER,
    BatchTerms,
    ClusterTerms,
    FrailtyModel,
    Restart,
)
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, LogLaplaceDerivatives
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._hazard.batches import BatchHazards
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array, run_starts

_LARGE_PARAMETER = 8.0
"""The large frailty parameter from which a search is restarted."""


class _IntervalClusters(NamedTuple):
    """The clusters of a batch that have interval-censored events, and their frailties."""

    state: BatchHazards
    clusters: Array
    posterior: IntervalPosterior

    @property
    def gap_slope(self) -> Array:
        return self.posterior.gap_slope

    def add_hessian(self, out: Array) -> None:
        assert self.state.gaps is not None
        if not self.posterior.has_frailty:
            self.state.gaps.jacobian.add_gram(self.posterior.gap_curvature, out[:-1, :-1])
            return
        jacobian = self.state.gaps.jacobian.stacked(self.state.at_risk.jacobian)
        self.posterior.add_hessian(jacobian, self.clusters, len(self.state.batch.events), out)


class SharedFrailty(FrailtyModel):
    """The shared frailty model of one hazard."""

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        frailty_parameter = float(parameters[-1])
        log_integral = self.family.at(frailty_parameter).log_derivative
        for (state,) in hazards.evaluate(parameters):
            at_risk = log_integral(state.batch.events, state.at_risk.by_cluster, frailty_parameter)
            intervals = before_entry = None
            if state.gaps is not None:
                intervals = self._intervals(state, hazards[0].rows.weight, frailty_parameter)
                at_risk = _replaced(at_risk, intervals)
            if state.before_entry is not None:
                no_events = np.zeros_like(state.batch.events)
                survival = log_integral(no_events, state.before_entry.by_cluster, frailty_parameter)
                before_entry = _as_cluster_terms(survival).times(-1)
            yield BatchTerms((state,), _as_cluster_terms(at_risk), before_entry, intervals)

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        """Yield a small and a large variance, if no cluster has two events.

        Only the shape of the hazards then shows the frailty, and may suit two distant variances.
        """
        if self.has_shared_frailty and hazards[0].rows.cluster_events.max() < 2:
            for value in (
                MIN_FRAILTY_PARAMETER,
                min(_LARGE_PARAMETER, self.family.max_parameter / 2),
            ):
                yield Restart(np.array([value]), FRAILTY_PARAMETER)

    def _intervals(
        self, state: BatchHazards, weight: Array, frailty_parameter: float
    ) -> _IntervalClusters:
        gaps = state.batch.gaps
        assert gaps is not None and state.gaps is not None
        clusters = gaps.owner[run_starts(gaps.owner)]
        posterior = IntervalPosterior(
            self.family,
            frailty_parameter,
            state.batch.events[clusters],
            state.at_risk.by_cluster[clusters],
            state.gaps.by_cluster,
            weight[gaps.rows],
            clusters.searchsorted(gaps.owner),
        )
        return _IntervalClusters(state, clusters, posterior)


def _replaced(
    closed_form: LogLaplaceDerivatives, intervals: _IntervalClusters
) -> LogLaplaceDerivatives:
    """Give the clusters with intervals their own values and slopes; their Hessian comes apart."""
    clusters, posterior = intervals.clusters, intervals.posterior
    table = np.array(closed_form)
    table[:, clusters] = 0
    terms = LogLaplaceDerivatives(*table)
    terms.value[clusters] = posterior.log_likelihood
    terms.by_hazard[clusters] = -posterior.mean
    terms.by_parameter[clusters] = np.einsum("ij,ij->i", posterior.weights, posterior.frailty_score)
    return terms


def _as_cluster_terms(terms: LogLaplaceDerivatives) -> ClusterTerms:
    cross = terms.by_hazard_and_parameter
    return ClusterTerms(
        terms.value,
        (terms.by_hazard, terms.by_parameter),
        ((terms.by_hazard_twice, cross), (cross, terms.by_parameter_twice)),
    )
