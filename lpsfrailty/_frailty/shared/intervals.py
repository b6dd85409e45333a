"""Integration over the frailty U for clusters with interval-censored events.

With y = log U, d exact events and summed cumulative hazard s, such a cluster's likelihood is the
integral of

    density(y) * exp(d y - s U) * product over its intervals of (1 - exp(-U gap)),

where a gap is the cumulative hazard across an interval. The integrand is log-concave and smooth,
so the trapezoid rule between the points where it vanishes converges geometrically. Newton's
method finds the mode, and then those two points.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from lpsfrailty._families import Family
from lpsfrailty._hazard.exposure.spans import Jacobian, gram
from lpsfrailty._numerics import (
    CACHED_VALUES,
    Array,
    chunks,
    concat,
    diff,
    groups_of,
    run_starts,
)

_LOG_CUTOFF = 26.0
"""The fall from its peak at which the log integrand is cut, to match the widest step's error."""
_MAX_STEP = 0.4
"""The widest spacing of the nodes, in log U."""
_MODE_TOLERANCE = 0.1
"""The squared distance from the mode, in standard deviations, at which its search stops.

The mode only serves to find the ends of the grid, so it need not be precise.
"""


class IntervalPosterior:
    """The posterior of each cluster's frailty on a grid of nodes, and its log-likelihood.

    ``events`` and ``hazard`` have shape (clusters,). Each interval has a ``gap``, a frequency
    weight in ``count`` and a ``cluster``, by which the intervals are sorted.

    ``log_frailty``, ``frailty`` and the posterior ``weights`` are (clusters, nodes). ``mean`` is
    the posterior mean of U, and ``gap_slope`` the log-likelihood's derivative in each gap.
    """

    def __init__(
        self,
        family: Family,
        frailty_parameter: float,
        events: Array,
        hazard: Array,
        gap: Array,
        count: Array,
        cluster: Array,
        least_nodes: int = 30,
    ) -> None:
        self._frailty_parameter = frailty_parameter
        self._density = family.log_density(frailty_parameter) if frailty_parameter > 0 else None
        self._events = events[:, None]
        self._hazard = hazard[:, None]
        self._gap = np.maximum(gap, 1e-150)[:, None]
        self._count = count[:, None]
        self._cluster = cluster
        self._first_interval = run_starts(cluster)
        # Sums over each cluster's intervals, counting their weights.
        self._summing = sparse.csr_array(
            (count, np.arange(len(cluster)), concat(self._first_interval, len(cluster))),
            shape=(len(events), len(cluster)),
        )
        self.log_frailty, log_step = self._nodes(least_nodes)
        self.frailty = np.exp(self.log_frailty)
        # One work array holds all the (intervals, nodes) quantities. Many separate arrays would
        # be handed back to the system after each batch, and paged in again for the next.
        n_gaps = len(cluster)
        work = np.empty((3, n_gaps + len(events), self.frailty.shape[1]))
        self._factors, self._weighted_factors, _ = work
        frailty, scratch, event_probability = work[:, :n_gaps]
        self.frailty.take(cluster, axis=0, out=frailty, mode="clip")
        # 1 - exp(-U gap)
        np.multiply(frailty, -self._gap, out=event_probability)
        np.negative(np.expm1(event_probability, out=event_probability), out=event_probability)
        self._kernel = self._density.kernel(self.log_frailty)[0] if self._density else 0.0
        log_terms = self._log_integrand(
            self.log_frailty, self.frailty, np.log(event_probability, out=scratch), self._kernel
        )
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak)
        total = np.einsum("ij->i", terms)[:, None]
        self.weights = terms / total
        self.log_likelihood = (peak + np.log(total) + log_step)[:, 0]
        self.mean = np.einsum("ij,ij->i", self.weights, self.frailty)
        # The derivative of log(1 - exp(-U gap)) in the gap is U / (1 - exp(-U gap)) - U.
        self._frailty_per_probability = np.divide(frailty, event_probability, out=event_probability)
        self._gap_score = np.subtract(self._frailty_per_probability, frailty, out=frailty)
        if (count != 1).any():
            self._gap_score *= self._count
        self._weighted_gap_score = self.weights.take(cluster, axis=0, out=scratch, mode="clip")
        self._weighted_gap_score *= self._gap_score
        self.gap_slope = np.einsum("ij->i", self._weighted_gap_score)

    @cached_property
    def frailty_score(self) -> Array:
        """The derivative of the log density in the frailty parameter, at the nodes."""
        if self._density is None:
            return np.zeros_like(self.weights)
        return np.asarray(self._density.constant[1] + self._kernel / self._frailty_parameter**2)

    @property
    def has_frailty(self) -> bool:
        """Whether the frailty varies."""
        return self._density is not None

    @property
    def gap_curvature(self) -> Array:
        """The posterior mean of the log integrand's second derivative in each gap."""
        slopes = self._weighted_gap_score, self._frailty_per_probability
        return np.asarray(-np.einsum("ij,ij->i", *slopes))

    def add_hessian(self, jacobian: Jacobian, clusters: Array, n_hazards: int, out: Array) -> None:
        """Add the log-likelihood's Hessian to ``out``, which ends with the frailty parameter.

        ``jacobian`` has the gradients of the gaps, and then those of ``n_hazards`` summed hazards,
        among which ours are at ``clusters``. The terms in the second derivatives of the hazards
        and gaps are left to the caller. Without a frailty, ``gap_curvature`` is all there is.

        By Louis's identity, the Hessian is the posterior mean of the log integrand's Hessian
        plus the posterior covariance of its ``scores``. A cluster's scores are its few gradients
        times factors that vary by node, so the covariance of the factors is enough.
        """
        n_gaps = len(self._cluster)
        # The first rows of these already hold the gaps' factors.
        np.negative(self.frailty, out=self._factors[n_gaps:])
        np.multiply(self._factors[n_gaps:], self.weights, out=self._weighted_factors[n_gaps:])
        in_jacobian = concat(np.arange(n_gaps), n_gaps + clusters)
        self._add_hessian_of_hazards(jacobian, in_jacobian, n_gaps + n_hazards, out[:-1, :-1])
        assert self._density is not None
        mean_score = np.einsum("ij,ij->i", self.weights, self.frailty_score)
        score = self.frailty_score - mean_score[:, None]
        owner = concat(self._cluster, np.arange(len(clusters)))
        with_score = np.zeros(n_gaps + n_hazards)
        with_score[in_jacobian] = np.einsum(
            "ij,ij->i", self._weighted_factors, score.take(owner, axis=0)
        )
        cross = jacobian.dot(with_score)
        out[-1, :-1] += cross
        out[:-1, -1] += cross
        kernel_term = 2 * np.vdot(self.weights, self._kernel) / self._frailty_parameter**3
        out[-1, -1] += len(clusters) * self._density.constant[2] - kernel_term
        out[-1, -1] += np.vdot(self.weights, score**2)

    def _add_hessian_of_hazards(
        self, jacobian: Jacobian, in_jacobian: Array, n_rows: int, out: Array
    ) -> None:
        """Add the Hessian in the hazard's parameters, taking clusters of one size together.

        The covariance of a cluster's factors has no higher rank than there are nodes. So where
        the intervals outnumber the nodes, it is cheaper to form the scores themselves.
        """
        n_gaps, n_nodes = len(self._cluster), self.weights.shape[1]
        means = concat(self.gap_slope, -self.mean)
        # The Hessian in the gaps and the hazards, as the values, rows and columns of its entries.
        entries = [(self.gap_curvature, in_jacobian[:n_gaps], in_jacobian[:n_gaps])]
        gradients = cache(jacobian.dense)
        for n_intervals, chosen in self._equal_clusters(len(out)):
            members = self._first_interval[chosen, None] + np.arange(n_intervals + 1)
            members[:, -1] = n_gaps + chosen
            rows = in_jacobian[members]
            centred = (self._factors.take(members, axis=0) - means[members, None]).swapaxes(1, 2)
            if n_intervals < n_nodes:
                covariance = self._weighted_factors.take(members, axis=0) @ centred
                places = rows.repeat(n_intervals + 1), np.tile(rows, n_intervals + 1).ravel()
                entries.append((covariance.ravel(), *places))
            else:
                scores = centred @ gradients().take(rows, axis=0)
                out += gram(scores.reshape(-1, len(out)), self.weights[chosen].ravel())
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        jacobian.add_quadratic_form(sparse.csr_array((values, indices), (n_rows, n_rows)), out)

    def _equal_clusters(self, n_parameters: int) -> Iterator[tuple[int, Array]]:
        """Yield a number of intervals, and a few of the clusters that have so many.

        They are few enough for the work on them to stay in the cache.
        """
        sizes = diff(concat(self._first_interval, len(self._cluster)))
        n_nodes = self.weights.shape[1]
        for n_intervals, chosen in groups_of(sizes):
            clusters = np.arange(len(sizes))[chosen]
            width = n_nodes if n_intervals < n_nodes else max(n_nodes, n_parameters)
            for part in chunks(len(clusters), CACHED_VALUES // ((n_intervals + 1) * width)):
                yield n_intervals, clusters[part]

    def scores(self, hazard_gradient: Array, gap_gradient: Array) -> Array:
        """Return the gradient of the log integrand, as (clusters, nodes, parameters).

        The frailty parameter comes last.
        """
        n_clusters, n_nodes = self.weights.shape
        gradients = np.zeros((n_clusters + len(gap_gradient), hazard_gradient.shape[1] + 1))
        gradients[:n_clusters, :-1] = hazard_gradient
        gradients[n_clusters:, :-1] = gap_gradient
        cluster = np.concatenate([np.arange(n_clusters), self._cluster])
        factors = sparse.csc_array(
            (
                np.concatenate([-self.frailty, self._gap_score]).ravel(),
                (cluster[:, None] * n_nodes + np.arange(n_nodes)).ravel(),
                np.arange(len(cluster) + 1) * n_nodes,
            ),
            shape=(n_clusters * n_nodes, len(cluster)),
        )
        scores = (factors @ gradients).reshape(n_clusters, n_nodes, -1)
        scores[:, :, -1] = self.frailty_score
        return scores

    def _log_integrand(
        self, y: Array, frailty: Array, log_probability: Array, kernel: Array | float
    ) -> Array:
        value = self._sum_by_cluster(log_probability)
        value -= self._hazard * frailty
        if self._density is not None:
            value += (self._events + self._density.tilt) * y
            value += self._density.constant[0] - kernel / self._frailty_parameter
        return value

    def _log_integrand_and_derivatives(self, y: Array) -> Iterator[Array]:
        """Yield the log integrand at one point for each cluster, and then its two derivatives."""
        assert self._density is not None
        frailty = np.exp(y)
        exposure = frailty.take(self._cluster, axis=0) * self._gap
        event_probability = -np.expm1(-np.minimum(exposure, 700, out=exposure))
        interval_slope = exposure / event_probability - exposure
        kernel, kernel_slope, kernel_curvature = self._density.kernel(y)
        expected = self._hazard * frailty
        yield self._log_integrand(y, frailty, np.log(event_probability), kernel)
        yield (
            self._events
            + self._density.tilt
            - expected
            - kernel_slope / self._frailty_parameter
            + self._sum_by_cluster(interval_slope)
        )
        yield (
            self._sum_by_cluster(interval_slope * (1 - exposure - interval_slope))
            - expected
            - kernel_curvature / self._frailty_parameter
        )

    def _sum_by_cluster(self, values: Array) -> Array:
        return self._summing @ values

    def _nodes(self, least_nodes: int) -> tuple[Array, Array]:
        """Return the (clusters, nodes) grid of log U, and the log of each cluster's spacing."""
        if self._density is None:
            return np.zeros_like(self._hazard), np.zeros_like(self._hazard)
        failures = self._events + self._sum_by_cluster(np.ones_like(self._gap))
        expected = self._hazard + self._sum_by_cluster(np.minimum(self._gap, 2) / 2)
        mode = np.log(
            (1 + self._frailty_parameter * failures) / (1 + self._frailty_parameter * expected)
        )
        for iteration in range(40):
            value, slope, curvature = self._log_integrand_and_derivatives(mode)
            max_step = 2 * 0.9**iteration
            step = (-slope / curvature).clip(-max_step, max_step)
            mode += step
            if not (slope**2 > -_MODE_TOLERANCE * curvature).any():
                break
        cutoff = value + slope * step / 2 - _LOG_CUTOFF
        reach = np.minimum(np.sqrt(-2 * _LOG_CUTOFF / curvature), 4)
        low = self._cutoff_point(mode, -reach, cutoff, 25)
        high = self._cutoff_point(mode, reach, cutoff, 3)
        width = high - low
        n_nodes = int(min(max(least_nodes, width.max() / _MAX_STEP), max(least_nodes, 200)))
        return low + width * np.linspace(0, 1, n_nodes), np.log(width / (n_nodes - 1))

    def _cutoff_point(self, mode: Array, reach: Array, cutoff: Array, max_step_up: float) -> Array:
        """Find where the log integrand falls to ``cutoff``, by Newton steps from mode + reach.

        The function is concave, so a full step lands on the safe side, outside that point.
        """
        end = mode + reach
        for _ in range(5):
            value, slope = islice(self._log_integrand_and_derivatives(end), 2)
            step = (cutoff - value) / slope
            end += step.clip(-25, max_step_up)
            if (np.abs(step) < np.abs(end - mode) / 4).all():
                break
        return end
