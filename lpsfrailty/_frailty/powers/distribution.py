"""The distribution of a frailty U that multiplies one hazard, and as U^a another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy import special

from lpsfrailty._data.rows import Predictors
from lpsfrailty._families.quantiles import tabulated_quantiles
from lpsfrailty._fit.cluster_statistics import ClusterStatistics
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.frailty_distribution import (
    FrailtyDistribution,
    FrailtyPredictor,
    PosteriorFrailties,
    RowFrailty,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.powers.integral import (
    FRAILTY_PARAMETER,
    POWER,
    RECURRENT,
    TERMINAL,
    EventCounts,
    PowerIntegral,
)
from lpsfrailty._frailty.shared.predictor import given_fitted_rows
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient

if TYPE_CHECKING:
    from lpsfrailty._frailty.powers.fitted import FittedPoweredFrailty

_CURVE_NODES = 44
_QUANTILE_NODES = 256
_LINEAR_BELOW = 1e-8
"""A smaller cumulative hazard is E[U^a] H, which keeps digits that the log of a sum would lose."""


class SubjectQuadrature(NamedTuple):
    """One subject's log frailty on nodes; ``scores`` are the gradients of the log weights."""

    log_frailty: Array
    weights: Array
    scores: Array
    power: float

    def mean(self, values: Array, gradient: Array) -> ValueAndGradient:
        """Average (nodes, times) values, given the gradient of the average at fixed weights."""
        through_weights = (values.T * self.weights) @ self.scores
        return ValueAndGradient(self.weights @ values, gradient + through_weights)


@dataclass(frozen=True)
class PowerDistribution(FrailtyDistribution):
    """The factor U^a on the terminal hazard, by quadrature in log U.

    The first axis of each array is that of the rows, or has length 1 if they are all alike.

    Attributes
    ----------
    log_frailty, log_weights : Array
        Of shape (rows, nodes).
    scores : Array
        The derivatives of the log weights, as (rows, nodes, 4), in the past cumulative hazards of
        recurrence and of death, the power and the frailty parameter.
    jacobian : Array
        The gradients of those four, as (rows, 4, columns).
    """

    power: float
    log_frailty: Array
    log_weights: Array
    scores: Array
    jacobian: Array

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        log_survival = self._log_moment(conditional, 0)
        mean = np.sum(np.exp(self.log_weights) * self._factor, axis=1, keepdims=True)
        linear = mean * conditional.value
        value = np.where(linear < _LINEAR_BELOW, linear, -log_survival.value)
        return ValueAndGradient(
            value, log_survival.gradient * np.where(value > 0, -1, 0)[..., None]
        )

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        first, zeroth = self._log_moment(conditional, 1), self._log_moment(conditional, 0)
        return ValueAndGradient(first.value - zeroth.value, first.gradient - zeroth.gradient)

    def given_survival(self, conditional: ValueAndGradient) -> "PowerDistribution":
        hazard = conditional.value * self._factor
        log_weights = special.log_softmax(self.log_weights - hazard, axis=1)
        scores = np.broadcast_to(self.scores, (*hazard.shape, 4)).copy()
        scores[:, :, POWER] -= hazard * self.log_frailty
        scores -= np.exp(log_weights)[:, None] @ scores
        jacobian = np.broadcast_to(self.jacobian, (len(hazard), *self.jacobian.shape[1:])).copy()
        jacobian[:, TERMINAL] += conditional.gradient[:, 0]
        return replace(self, log_weights=log_weights, scores=scores, jacobian=jacobian)

    def of_subject(self, row: int) -> SubjectQuadrature:
        """Return the nodes of one row's frailty."""
        used = np.isfinite(self.log_weights[row])
        return SubjectQuadrature(
            self.log_frailty[row, used],
            np.exp(self.log_weights[row, used]),
            self.scores[row, used] @ self.jacobian[row],
            self.power,
        )

    @property
    def _factor(self) -> Array:
        return np.exp(np.minimum(self.power * self.log_frailty, 300))

    def _log_moment(self, conditional: ValueAndGradient, order: int) -> ValueAndGradient:
        """Return log E[W^order exp(-W H)], where W = U^a."""
        factor, log_frailty = self._factor, self.log_frailty
        log_weights = self.log_weights + order * self.power * log_frailty
        terms = log_weights[:, None] - conditional.value[:, :, None] * factor[:, None]
        largest = terms.max(axis=2)
        terms -= largest[:, :, None]
        np.exp(terms, out=terms)
        total = terms.sum(axis=2)
        # The derivatives of the log of an integral are means under its normalised integrand.
        means = terms @ np.stack([factor, log_frailty, factor * log_frailty], axis=2)
        mean_factor, mean_log, mean_product = np.moveaxis(means, 2, 0) / total
        scores = terms @ self.scores / total[:, :, None]
        scores[:, :, POWER] += order * mean_log - conditional.value * mean_product
        gradient = scores @ self.jacobian - mean_factor[:, :, None] * conditional.gradient
        return ValueAndGradient(largest + np.log(total), gradient)


class PowerFrailtyPredictor(FrailtyPredictor[LPSFit]):
    """The frailties of a joint model's subjects."""

    def __init__(self, fit: LPSFit) -> None:
        super().__init__(fit)
        self._power = float(fit.parameters[-2])
        self._integral = PowerIntegral(fit.family, fit.frailty_parameter, self._power)
        self._population = self._quadrature(EventCounts.of_survivors(np.zeros(1)))

    def population(self, predictors: Predictors, columns: Array) -> PowerDistribution:
        return PowerDistribution(self._power, *self._population, self._jacobian(1, columns))

    def at_one(self, columns: Array) -> PowerDistribution:
        """Return the distribution of a frailty that is known to be 1."""
        one_node, no_scores = np.zeros((1, 1)), np.zeros((1, 1, 4))
        return PowerDistribution(
            self._power, one_node, one_node, no_scores, self._jacobian(1, columns)
        )

    def given_fitted_clusters(
        self, predictors: Predictors, cluster: Array, alpha: float
    ) -> PosteriorFrailties | None:
        return given_fitted_rows(self, cluster, alpha)

    def given_history(
        self,
        statistics: Sequence[ClusterStatistics],
        cluster: Array,
        alpha: float,
    ) -> PosteriorFrailties:
        def of_rows(rows: Array, delta_method: DeltaMethod) -> RowFrailty:
            distribution = self.posterior(statistics, cluster[rows], delta_method.columns)
            return RowFrailty(distribution, delta_method.moments)

        return PosteriorFrailties(np.ones(len(cluster), dtype=int), of_rows, _QUANTILE_NODES)

    def posterior(
        self, statistics: Sequence[ClusterStatistics], subjects: Array, columns: Array
    ) -> PowerDistribution:
        """Return the frailties of some subjects, given the statistics of both hazards."""
        recurrent, terminal = (part.take(subjects) for part in statistics)
        counts = EventCounts(recurrent.events, terminal.events, recurrent.hazard, terminal.hazard)
        jacobian = self._jacobian(len(subjects), columns)
        jacobian[:, RECURRENT] = recurrent.gradient[:, columns]
        jacobian[:, TERMINAL] = terminal.gradient[:, columns]
        return PowerDistribution(self._power, *self._quadrature(counts), jacobian)

    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        counts = cast("FittedPoweredFrailty", self.fit.frailty).event_counts
        means, quantiles = np.ones(len(counts.deaths)), np.ones((len(counts.deaths), len(levels)))
        if self.fit.frailty_parameter > 0:
            with self.fit.threads():
                for subjects, nodes in self._integral.posteriors(counts, _QUANTILE_NODES):
                    log_frailty, weights = nodes.log_frailty, nodes.weights
                    means[subjects] = np.sum(weights * np.exp(log_frailty), axis=1)
                    if len(levels):
                        quantiles[subjects] = tabulated_quantiles(log_frailty, weights, levels)
        return means, quantiles

    def log_frailties(self, hazard: int, predictors: Predictors, cluster: Array | None) -> Array:
        power = self._power if hazard == TERMINAL else 1.0
        return power * super().log_frailties(hazard, predictors, cluster)

    def relative_quantiles(self, rows: slice, levels: Array, hazard: int = 0) -> Array:
        if hazard == RECURRENT:
            return super().relative_quantiles(rows, levels)
        batches = self.fit.likelihood.batch_terms(self.fit.parameters)
        means = np.concatenate([batch.mean_frailty(TERMINAL) for batch in batches])
        quantiles = self.means_and_quantiles(levels)[1] ** self._power
        cluster = self.fit.submodels[TERMINAL].design.rows.cluster
        assert cluster is not None
        return np.asarray((quantiles / means[:, None])[cluster[rows]])

    def _jacobian(self, n_rows: int, columns: Array) -> Array:
        """Return the Jacobian of ``PowerDistribution`` for subjects without a past."""
        last = len(self.fit.covariance) - 1
        jacobian = np.zeros((n_rows, 4, len(columns)))
        jacobian[:, POWER] = columns == last - 1
        jacobian[:, FRAILTY_PARAMETER] = columns == last
        return jacobian

    def _quadrature(self, counts: EventCounts) -> tuple[Array, Array, Array]:
        """Return the nodes, log weights and scores, padded to one size by nodes of weight 0."""
        groups = list(self._integral.posteriors(counts, _CURVE_NODES))
        shape = len(counts.deaths), max(nodes.weights.shape[1] for _, nodes in groups)
        log_frailty, weights, scores = np.zeros(shape), np.zeros(shape), np.zeros((*shape, 4))
        for subjects, nodes in groups:
            size = nodes.weights.shape[1]
            log_frailty[subjects, :size] = nodes.log_frailty
            weights[subjects, :size] = nodes.weights
            scores[subjects, :size] = np.moveaxis(nodes.scores, 0, 2)
        scores -= weights[:, None] @ scores
        with np.errstate(divide="ignore"):
            return log_frailty, np.log(weights), scores
