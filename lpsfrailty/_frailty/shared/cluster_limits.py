"""Limits and draws for a cluster's frailty, and for the hazards that it multiplies.

They allow for the uncertainty of all the parameters. Given the parameters, log U has the quantiles
that its family gives. Given the frailty parameter, the others are normal, and to first order they
shift log U and the log hazard together. That gives a skewed distribution at each quadrature node
of the frailty parameter, and the limits are the quantiles of the mixture of those.
"""

import numpy as np
from scipy import special

from lpsfrailty._families.quantiles import tabulated_quantiles
from lpsfrailty._fit.cluster_statistics import ClusterStatistics
from lpsfrailty._fit.draws import NORMAL_SCORES, ParameterDraws, at_normal_scores
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.shared.distribution import interval_posterior
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._numerics.mixture import mixture_limits

_INTERVAL_NODES = 64
_CLUSTERS_AT_ONCE = 4096
_SMALLEST_FRAILTY = 1e-100
"""Stands for a frailty of 0, which a compound Poisson distribution can take."""


class ClusterPosterior:
    """The posterior of some clusters' frailties, at the levels of some standard normal scores."""

    def __init__(self, fit: LPSFit, statistics: ClusterStatistics, scores: Array) -> None:
        self._family = fit.family
        self._nodes = fit.frailty_parameter_nodes
        self._levels = special.ndtr(scores)
        # The parameters move a cluster's frailty only through the log of its summed hazard.
        self._log_hazard_gradient = (
            statistics.gradient / np.maximum(statistics.hazard, 1e-300)[:, None]
        )
        # At each node: the quantiles of log U, and its slope in the log of the summed hazard.
        n_clusters = len(statistics.events)
        self._log_quantiles = np.empty((len(self._nodes), n_clusters, len(scores)))
        self._slopes = np.empty((len(self._nodes), n_clusters))
        closed_form = np.ones(n_clusters, dtype=bool)
        for clusters, part in statistics.with_intervals():
            closed_form[clusters] = False
            self._fill_by_quadrature(clusters, part)
        if closed_form.any():
            events, hazard = statistics.events[closed_form], statistics.hazard[closed_form]
            self._fill_in_closed_form(closed_form, events, hazard)

    def _hazard_scale(self, clusters: Array, shift: Array) -> Array:
        """Return the factor on each cluster's hazards when the parameters move by ``shift``."""
        return np.exp(np.clip(self._log_hazard_gradient[clusters] @ shift, -50, 50))

    def _fill_in_closed_form(self, clusters: Array, events: Array, hazard: Array) -> None:
        for k, node in enumerate(self._nodes):
            at_node = hazard * self._hazard_scale(clusters, node.shift)
            quantiles = self._family.posterior_quantiles(
                events, at_node, node.frailty_parameter, self._levels
            )
            terms = self._family.log_derivative(events, at_node, node.frailty_parameter)
            self._log_quantiles[k, clusters] = np.log(np.maximum(quantiles, _SMALLEST_FRAILTY))
            self._slopes[k, clusters] = (
                at_node * terms.by_hazard_twice / np.minimum(terms.by_hazard, -1e-300)
            )

    def _fill_by_quadrature(self, clusters: Array, statistics: ClusterStatistics) -> None:
        """Handle clusters with intervals, whose several hazards act as one weighted log hazard."""
        family, hazard, intervals = self._family, statistics.hazard, statistics.intervals
        likeliest = max(self._nodes, key=lambda node: node.weight).frailty_parameter
        posterior = interval_posterior(statistics, family, likeliest, _INTERVAL_NODES)
        slope = _gradient_of_mean_log(posterior, hazard[:, None], intervals.hazard[:, None])
        gradient = _gradient_of_mean_log(posterior, statistics.gradient, intervals.gradient)
        self._log_hazard_gradient[clusters] = gradient / np.minimum(slope, -1e-12)
        for k, node in enumerate(self._nodes):
            scale = self._hazard_scale(clusters, node.shift)
            posterior = interval_posterior(
                statistics, family, node.frailty_parameter, _INTERVAL_NODES, scale
            )
            quantiles = tabulated_quantiles(posterior.log_frailty, posterior.weights, self._levels)
            self._log_quantiles[k, clusters] = np.log(np.maximum(quantiles, _SMALLEST_FRAILTY))
            self._slopes[k, clusters] = _gradient_of_mean_log(
                posterior,
                (hazard * scale)[:, None],
                (intervals.hazard * scale[intervals.cluster])[:, None],
            )[:, 0]


class ClusterLimits(ClusterPosterior):
    """Limits from that posterior, averaged over the parameters."""

    def __init__(self, fit: LPSFit, statistics: ClusterStatistics, alpha: float) -> None:
        self._z = normal_quantile(alpha)
        super().__init__(fit, statistics, np.array([-self._z, 0, self._z]))

    def of_frailties(self) -> Array:
        """Return the limits of every cluster's frailty, as (2, clusters)."""
        n_clusters, n_parameters = self._log_hazard_gradient.shape
        columns, constant = np.arange(n_parameters), np.zeros((1, 1, n_parameters))
        limits = np.empty((2, n_clusters))
        for part in chunks(n_clusters, _CLUSTERS_AT_ONCE):
            clusters = np.arange(part.start, part.stop)
            limits[:, part] = self.factors(clusters, columns, constant)[:, :, 0]
        return limits

    def factors(self, clusters: Array, columns: Array, gradient: Array) -> Array:
        """Return the limits of U times a hazard, over that hazard's estimate: (2, rows, times).

        ``gradient`` is that of the log of the hazard, as (rows, times, ``columns``).
        """
        through_cluster = self._log_hazard_gradient[clusters]
        # A row's own hazard depends on one stratum's parameters, and its cluster's on many.
        used = gradient.any(axis=(0, 1))
        columns, gradient = columns[used], gradient[:, :, used]
        flat = gradient.reshape(gradient.shape[0] * gradient.shape[1], len(columns))
        medians, below, above = [], [], []
        for k, node in enumerate(self._nodes):
            # The variances of the log hazard and of log U, and their covariance.
            of_frailty = self._slopes[k, clusters, None] * through_cluster
            with_frailty = of_frailty @ node.covariance
            of_hazard = np.einsum(
                "ij,ij->i", flat @ node.covariance[np.ix_(columns, columns)], flat
            )
            variance = (
                of_hazard.reshape(gradient.shape[:2])
                + 2 * (gradient @ with_frailty[:, columns, None])[:, :, 0]
                + np.einsum("ij,ij->i", with_frailty, of_frailty)[:, None]
            )
            margin = self._z * np.sqrt(np.maximum(variance, 0))
            lower, median, upper = self._log_quantiles[k, clusters].T[:, :, None]
            medians.append(median + gradient @ node.shift[columns])
            below.append(np.hypot(median - lower, margin))
            above.append(np.hypot(upper - median, margin))
        weights = np.array([node.weight for node in self._nodes])
        logs = mixture_limits(weights, np.array(medians), np.array(below), np.array(above), self._z)
        return np.where(logs > np.log(_SMALLEST_FRAILTY) / 2, np.exp(np.minimum(logs, 500)), 0)


class ClusterDraws(ClusterPosterior):
    """Draws from that posterior."""

    def __init__(self, fit: LPSFit, statistics: ClusterStatistics) -> None:
        super().__init__(fit, statistics, NORMAL_SCORES)

    def log_frailties(self, draws: ParameterDraws) -> Array:
        """Return (clusters, draws). Each draw takes the node that holds its frailty parameter."""
        order = np.argsort([node.frailty_parameter for node in self._nodes])
        ends = np.cumsum([self._nodes[k].weight for k in order])[:-1]
        node_of_draw = order[np.searchsorted(ends, special.ndtr(draws.normal_scores(-1)))]
        scores = draws.rng.standard_normal((len(self._log_hazard_gradient), len(draws)))
        log_hazard, found = draws.linear(self._log_hazard_gradient), np.empty_like(scores)
        for k, node in enumerate(self._nodes):
            own = node_of_draw == k
            change = log_hazard[:, own] - (self._log_hazard_gradient @ node.shift)[:, None]
            found[:, own] = at_normal_scores(self._log_quantiles[k], scores[:, own])
            found[:, own] += self._slopes[k, :, None] * change
        return found


def _gradient_of_mean_log(
    posterior: IntervalPosterior, hazard_gradient: Array, interval_gradient: Array
) -> Array:
    """Return the gradient of the posterior mean of log U: its covariance with the scores."""
    mean = (posterior.weights * posterior.log_frailty).sum(axis=1, keepdims=True)
    scores = posterior.scores(hazard_gradient, interval_gradient)[:, :, :-1]
    return ((posterior.weights * (posterior.log_frailty - mean))[:, None] @ scores)[:, 0]
