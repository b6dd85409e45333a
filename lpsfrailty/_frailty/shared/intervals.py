"""Integration over the frailty for clusters with interval-censored events.

With y = log U, such a cluster's likelihood is the integral of

    density(y) * exp(d y - s U) * product over its intervals of (1 - exp(-U gap)),

where a gap is the cumulative hazard across an interval. The integrand is log-concave and
smooth, so the trapezoid rule between the points where it vanishes converges geometrically.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array, groups_of, increments, joined, run_starts

_DEPTH = 26.0  # the integrand is cut where its tails are below the error of the widest step
_WIDEST_STEP = 0.4
_NEAR_MODE = 0.1
"""The mode only serves to find the ends, so this squared distance from it is near enough."""


class IntervalPosterior:
    """The frailties of such clusters on a grid of nodes, given their data.

    ``events`` and ``hazard`` have shape (clusters,). ``gap``, ``count`` and the sorted
    ``owner`` have shape (intervals,).
    """

    def __init__(
        self,
        family: Family,
        frailty_parameter: float,
        events: Array,
        hazard: Array,
        gap: Array,
        count: Array,
        owner: Array,
        least_nodes: int = 30,
    ) -> None:
        self._v, self._density = (
            frailty_parameter,
            family.log_density(frailty_parameter) if frailty_parameter > 0 else None,
        )
        self._events, self._hazard = events[:, None], hazard[:, None]
        self._gap, self._count = np.maximum(gap, 1e-150)[:, None], count[:, None]
        self._owner, self._first = owner, run_starts(owner)
        self._summing = sparse.csr_array(
            (count, np.arange(len(owner)), joined(self._first, len(owner))),
            shape=(len(events), len(owner)),
        )
        self.log_frailty, log_step = self._nodes(least_nodes)
        self.frailty = np.exp(self.log_frailty)
        frailty = self.frailty.take(owner, axis=0)
        failing = frailty * -self._gap
        np.negative(np.expm1(failing, out=failing), out=failing)
        self._kernel = self._density.kernel(self.log_frailty)[0] if self._density else 0.0
        log_terms = self._log_integrand(self.log_frailty, self.frailty, failing, self._kernel)
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak)
        total = np.einsum("ij->i", terms)[:, None]
        self.weights = terms / total
        self.log_likelihood = (peak + np.log(total) + log_step)[:, 0]
        self.mean = np.einsum("ij,ij->i", self.weights, self.frailty)
        self._ratio = np.divide(frailty, failing, out=failing)
        self._gap_score = np.subtract(self._ratio, frailty, out=frailty)
        if (count != 1).any():
            self._gap_score *= self._count
        self._weighted = self.weights.take(owner, axis=0)
        self._weighted *= self._gap_score
        self.gap_slope = np.einsum("ij->i", self._weighted)

    @cached_property
    def frailty_score(self) -> Array:
        """The log density's slope in v at the nodes."""
        if self._density is None:
            return np.zeros_like(self.weights)
        return np.asarray(self._density.constant[1] + self._kernel / self._v**2)

    def add_hessian(self, hazard_gradient: Array, gap_gradient: Array, out: Array) -> float:
        """Add the Hessian that the gradients account for to ``out``; return the summed v score.

        That of the log of an integral is the posterior mean of the integrand's log Hessian plus
        the posterior covariance of its ``scores``. A cluster's scores are combinations of its few
        gradients, so the covariance of the factors is enough. Clusters with equally many
        intervals are taken together.
        """
        n_gaps, n_clusters = len(gap_gradient), len(hazard_gradient)
        by_frailty_parameter = self.weights * self.frailty_score
        factors = np.concatenate([self._gap_score, -self.frailty, self.frailty_score])
        weighted = np.concatenate(
            [self._weighted, -self.frailty * self.weights, by_frailty_parameter]
        )
        means = joined(self.gap_slope, -self.mean, np.einsum("ij->i", by_frailty_parameter))
        curvature = np.zeros(len(means))
        curvature[:n_gaps] = -np.einsum("ij,ij->i", self._weighted, self._ratio)
        # The v scores all share one gradient, the last, to which their positions are clipped.
        gradients = np.zeros((n_gaps + n_clusters + 1, len(out)))
        gradients[:n_gaps, :-1], gradients[n_gaps:-1, :-1] = gap_gradient, hazard_gradient
        gradients[-1, -1] = 1
        for count, chosen in groups_of(increments(joined(self._first, n_gaps))):
            rows = self._first[chosen, None] + np.arange(count + 2)
            rows[:, count:] = np.arange(n_clusters)[chosen, None] + [n_gaps, n_gaps + n_clusters]
            own, mean = gradients.take(rows, axis=0, mode="clip"), means[rows]
            left, right = weighted.take(rows, axis=0), factors.take(rows, axis=0).swapaxes(1, 2)
            if count < left.shape[2]:
                inner = left @ right - np.einsum("ij,ik->ijk", mean, mean)
                inner.reshape(len(rows), -1)[:, :: count + 3] += curvature[rows]
                spread = inner @ own
            else:
                spread = left @ ((right - mean[:, None]) @ own) + curvature[rows, None] * own
            out += own.reshape(-1, len(out)).T @ spread.reshape(-1, len(out))
        if self._density is not None:
            kernel = np.vdot(self.weights, self._kernel)
            out[-1, -1] += n_clusters * self._density.constant[2] - 2 * kernel / self._v**3
        return float(means[n_gaps + n_clusters :].sum())

    def scores(self, hazard_gradient: Array, gap_gradient: Array) -> Array:
        """Return the gradient of the log integrand, as (clusters, nodes, parameters and v)."""
        clusters, nodes = self.weights.shape
        gradients = np.zeros((clusters + len(gap_gradient), hazard_gradient.shape[1] + 1))
        gradients[:clusters, :-1], gradients[clusters:, :-1] = hazard_gradient, gap_gradient
        owner = np.concatenate([np.arange(clusters), self._owner])
        spreading = sparse.csc_array(
            (
                np.concatenate([-self.frailty, self._gap_score]).ravel(),
                (owner[:, None] * nodes + np.arange(nodes)).ravel(),
                np.arange(len(owner) + 1) * nodes,
            ),
            shape=(clusters * nodes, len(owner)),
        )
        scores = (spreading @ gradients).reshape(clusters, nodes, -1)
        scores[:, :, -1] = self.frailty_score
        return scores

    def _log_integrand(
        self, y: Array, frailty: Array, failing: Array, kernel: Array | float
    ) -> Array:
        value = self._sum(np.log(failing))
        value -= self._hazard * frailty
        if self._density is not None:
            value += (self._events + self._density.tilt) * y
            value += self._density.constant[0] - kernel / self._v
        return value

    def _with_slopes(self, y: Array) -> Iterator[Array]:
        """Yield the log integrand at one point for each cluster, and then its two derivatives."""
        assert self._density is not None
        frailty = np.exp(y)
        exposure = frailty.take(self._owner, axis=0) * self._gap
        failing = -np.expm1(-np.minimum(exposure, 700, out=exposure))
        ratio = exposure / failing - exposure
        kernel, kernel_y, kernel_yy = self._density.kernel(y)
        expected = self._hazard * frailty
        yield self._log_integrand(y, frailty, failing, kernel)
        yield self._events + self._density.tilt - expected - kernel_y / self._v + self._sum(ratio)
        yield self._sum(ratio * (1 - exposure - ratio)) - expected - kernel_yy / self._v

    def _sum(self, values: Array) -> Array:
        return self._summing @ values

    def _nodes(self, least: int) -> tuple[Array, Array]:
        if self._density is None:
            return np.zeros_like(self._hazard), np.zeros_like(self._hazard)
        failures = self._events + self._sum(np.ones_like(self._gap))
        expected = self._hazard + self._sum(np.minimum(self._gap, 2) / 2)
        mode = np.log((1 + self._v * failures) / (1 + self._v * expected))
        for iteration in range(40):
            value, slope, curvature = self._with_slopes(mode)
            longest = 2 * 0.9**iteration
            mode += (step := (-slope / curvature).clip(-longest, longest))
            if not (slope**2 > -_NEAR_MODE * curvature).any():
                break
        level = value + slope * step / 2 - _DEPTH
        reach = np.minimum(np.sqrt(-2 * _DEPTH / curvature), 4)
        low, high = self._end(mode, -reach, level, 25), self._end(mode, reach, level, 3)
        width = high - low
        size = int(min(max(least, width.max() / _WIDEST_STEP), max(least, 200)))
        return low + width * np.linspace(0, 1, size), np.log(width / (size - 1))

    def _end(self, mode: Array, reach: Array, level: Array, longest_rise: float) -> Array:
        """Find where the log integrand is at ``level``: from outside, by its concavity."""
        end = mode + reach
        for _ in range(5):
            value, slope = islice(self._with_slopes(end), 2)
            end += (step := (level - value) / slope).clip(-25, longest_rise)
            if (np.abs(step) < np.abs(end - mode) / 4).all():
                break
        return end
