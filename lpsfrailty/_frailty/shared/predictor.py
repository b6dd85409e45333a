"""The distributions of a fitted shared frailty: in the population, and given a cluster's data."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Gamma
from lpsfrailty._fit.cluster_statistics import ClusterStatistics, fitted_statistics
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty_distribution import (
    FrailtyDistribution,
    FrailtyPredictor,
    LogFrailtyDraws,
    PosteriorFrailties,
    RowFrailty,
    UnitFrailty,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.shared.cluster_limits import ClusterDraws, ClusterLimits
from lpsfrailty._frailty.shared.distribution import (
    BoundaryDistribution,
    IntervalCensoredDistribution,
    LaplaceTransformDistribution,
    interval_posterior,
)
from lpsfrailty._numerics import Array

_CURVE_NODES = 200
"""The most nodes that the fit would use for a cluster with intervals, so that all get as many."""


def population_distribution(fit: Fit, columns: Array) -> FrailtyDistribution:
    """Return the distribution of a shared frailty, for gradients in the parameters ``columns``."""
    if fit.design.clusters is None:
        return UnitFrailty()
    frailty_column = int(np.argmax(columns))
    if fit.frailty_parameter > 0:
        return LaplaceTransformDistribution(fit.family, fit.frailty_parameter, frailty_column)
    nearby = LaplaceTransformDistribution(fit.family, MIN_FRAILTY_PARAMETER, frailty_column=0)
    return BoundaryDistribution(nearby, frailty_column)


def closed_form_summaries(
    fit: Fit, events: Array, hazard: Array, levels: Array
) -> tuple[Array, Array]:
    """Return the posterior means and quantiles of frailties, given events and summed hazards."""
    family = fit.family.at(fit.frailty_parameter)
    means = -family.log_derivative(events, hazard, fit.frailty_parameter).by_hazard
    if not family.finite_mean:
        means[hazard == 0] = np.inf
    return means, _quantiles(fit, events, hazard, levels)


def _quantiles(fit: Fit, events: Array, hazard: Array, levels: Array) -> Array:
    if not len(levels):
        return np.zeros((len(events), 0))
    family = fit.family.at(fit.frailty_parameter)
    return family.posterior_quantiles(events, hazard, fit.frailty_parameter, levels)


def _statistics_of(fit: LPSFit, wanted: Array) -> list[ClusterStatistics]:
    """Return each hazard's statistics of the sorted ``wanted`` clusters."""
    return [
        ClusterStatistics.concatenate(list(fitted_statistics(submodel, wanted)))
        for submodel in fit.submodels
    ]


def given_fitted_rows(
    predictor: FrailtyPredictor[LPSFit], cluster: Array, alpha: float
) -> PosteriorFrailties | None:
    """Return the frailties of independent clusters, taking their fitted rows as their history."""
    seen = cluster >= 0
    if not seen.any():
        return None
    wanted = np.unique(cluster[seen])
    statistics = _statistics_of(predictor.fit, wanted)
    posterior = predictor.given_history(statistics, np.searchsorted(wanted, cluster), alpha)
    return posterior._replace(category=seen.astype(int))


class SharedFrailtyPredictor(FrailtyPredictor[LPSFit]):
    """One frailty for each cluster, or none."""

    def population(self, predictors: Predictors, columns: Array) -> FrailtyDistribution:
        return population_distribution(self.fit, columns)

    def given_fitted_clusters(
        self, predictors: Predictors, cluster: Array, alpha: float
    ) -> PosteriorFrailties | None:
        return given_fitted_rows(self, cluster, alpha)

    def given_history(
        self, statistics: Sequence[ClusterStatistics], cluster: Array, alpha: float
    ) -> PosteriorFrailties:
        fit, (own,) = self.fit, statistics
        limits = ClusterLimits(fit, own, alpha) if self._allows_for_parameters else None

        def of_rows(rows: Array, delta_method: DeltaMethod) -> RowFrailty:
            clusters, columns = cluster[rows], delta_method.columns
            factors = partial(limits.factors, clusters, columns) if limits else None
            distribution = self._posterior(own, clusters, columns)
            return RowFrailty(distribution, delta_method.moments, factors)

        # Except for the gamma, a derivative of the Laplace transform has a term for each event.
        n_terms = 0 if isinstance(fit.family, Gamma) else int(own.events.max())
        if len(own.intervals.cluster):
            n_terms = max(n_terms, _CURVE_NODES)
        return PosteriorFrailties(np.ones(len(cluster), dtype=int), of_rows, n_terms)

    def draw_log_frailties(
        self, predictors: Predictors, cluster: Array, draws: ParameterDraws
    ) -> LogFrailtyDraws:
        wanted = np.unique(cluster[cluster >= 0])
        (statistics,) = _statistics_of(self.fit, wanted)
        found = ClusterDraws(self.fit, statistics).log_frailties(draws)
        return LogFrailtyDraws(np.zeros(len(cluster)), found[np.searchsorted(wanted, cluster)])

    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        """Quantiles cannot be had under interval censoring."""
        fit, rows = self.fit, self.fit.design.rows
        assert rows.upper is None or not len(levels)
        means, hazard = np.empty((2, rows.n_clusters))
        with fit.threads():
            for terms in fit.likelihood.batch_terms(fit.parameters):
                (state,) = terms.states
                mean, hazard[state.batch.clusters] = terms.mean_frailty(0), state.at_risk.by_cluster
                if not fit.family.at(fit.frailty_parameter).finite_mean:
                    without_data = state.at_risk.by_cluster == 0
                    if state.batch.gaps is not None:
                        without_data[state.batch.gaps.owner] = False
                    mean[without_data] = np.inf
                means[state.batch.clusters] = mean
            return means, _quantiles(fit, rows.cluster_events, hazard, levels)

    def _frailty_limits(self, alpha: float) -> Array | None:
        if not self._allows_for_parameters:
            return None
        fit = self.fit
        with fit.threads():
            pieces = fitted_statistics(fit.submodels[0], np.arange(fit.design.rows.n_clusters))
            return np.hstack([ClusterLimits(fit, part, alpha).of_frailties() for part in pieces])

    @property
    def _allows_for_parameters(self) -> bool:
        return self.fit.settings.method.integrates_over_parameters

    def _posterior(
        self, statistics: ClusterStatistics, clusters: Array, columns: Array
    ) -> FrailtyDistribution:
        """Return the distribution of each row's frailty, given the statistics of its cluster."""
        family, frailty_parameter = self.fit.family, self.fit.frailty_parameter
        if not frailty_parameter > 0:
            return UnitFrailty()
        closed_form = LaplaceTransformDistribution(
            family,
            frailty_parameter,
            frailty_column=int(np.argmax(columns)),
            events=statistics.events[clusters, None],
            hazard=statistics.hazard[clusters, None],
            hazard_gradient=statistics.gradient[np.ix_(clusters, columns)][:, None],
        )
        rows = np.flatnonzero(statistics.has_intervals(clusters))
        if not len(rows):
            return closed_form
        distinct, which = np.unique(clusters[rows], return_inverse=True)
        nodes = interval_posterior(
            statistics.take(distinct), family, frailty_parameter, _CURVE_NODES
        )
        log_weights = np.log(nodes.weights)
        return IntervalCensoredDistribution(
            closed_form, rows, nodes.frailty[which], log_weights[which]
        )
