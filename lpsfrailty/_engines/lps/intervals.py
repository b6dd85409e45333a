"""Integration over the frailty for clusters with interval-censored events.

With y = log U, such a cluster's likelihood is the integral of

    density(y) * exp(d y - s U) * product over its intervals of (1 - exp(-U gap)),

where a gap is the cumulative hazard across an interval. The integrand is log-concave and
smooth, so the trapezoid rule between the points where it vanishes converges geometrically.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array, groups_of, run_starts

_DEPTH = 26.0  # the integrand is cut where its tails are below the error of the widest step
_WIDEST_STEP = 0.4


class IntervalPosterior:
    """The frailties of such clusters on a grid of nodes, given their data.

    ``events`` and ``hazard`` have shape (clusters,). ``gap``, ``count`` and the sorted
    ``owner`` have shape (intervals,).
    """

    def __init__(
        self,
        family: Family,
        v: float,
        events: Array,
        hazard: Array,
        gap: Array,
        count: Array,
        owner: Array,
        least_nodes: int = 30,
    ) -> None:
        self._v, self._density = v, family.log_density(v) if v > 0 else None
        self._events, self._hazard = events[:, None], hazard[:, None]
        self._gap, self._count = np.maximum(gap, 1e-150)[:, None], count[:, None]
        self._owner, self._first = owner, run_starts(owner)
        self._summing = sparse.csr_array(
            (count, np.arange(len(owner)), np.append(self._first, len(owner)))
        )
        self.log_frailty, log_step = self._nodes(least_nodes)
        self.frailty = np.exp(self.log_frailty)
        frailty = self.frailty[owner]
        failing = frailty * -self._gap
        np.negative(np.expm1(failing, out=failing), out=failing)
        log_terms = self._log_integrand(self.log_frailty, failing)
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak)
        total = terms.sum(axis=1, keepdims=True)
        self.weights = terms / total
        self.log_likelihood = (peak + np.log(total) + log_step)[:, 0]
        self.mean = (self.weights * self.frailty).sum(axis=1)
        ratio = np.divide(frailty, failing, out=failing)
        self._gap_score = np.subtract(ratio, frailty, out=frailty)
        self._gap_score *= self._count
        weighted = self.weights[owner]
        weighted *= self._gap_score
        self.gap_slope = np.einsum("ij->i", weighted)
        self.gap_curvature = -np.einsum("ij,ij->i", weighted, ratio)

    @cached_property
    def _v_score(self) -> Array:
        """The log density's slope in v at the nodes."""
        if self._density is None:
            return np.zeros_like(self.weights)
        return self._density.constant[1] + self._density.kernel(self.log_frailty)[0] / self._v**2

    def add_covariance(self, hazard_gradient: Array, gap_gradient: Array, out: Array) -> float:
        """Add the posterior covariances of ``scores`` to ``out``, and return the summed v score.

        A cluster's scores are combinations of its few gradients, so the covariance of the
        factors is enough. Clusters with equally many intervals are taken together.
        """
        for count, chosen in groups_of(np.diff(self._first, append=len(self._owner))):
            gaps, weights = self._first[chosen, None] + np.arange(count), self.weights[chosen, None]
            gradients = np.zeros((len(gaps), count + 2, len(out)))
            gradients[:, :count, :-1] = gap_gradient[gaps]
            gradients[:, -2, :-1] = hazard_gradient[chosen]
            gradients[:, -1, -1] = 1
            own = [self._gap_score[gaps], -self.frailty[chosen, None], self._v_score[chosen, None]]
            factors = np.concatenate(own, axis=1)
            left, right = factors * weights, factors.transpose(0, 2, 1)
            means = factors @ weights.transpose(0, 2, 1)
            if count < factors.shape[2]:
                spread = (left @ right - means * means.transpose(0, 2, 1)) @ gradients
            else:
                spread = left @ ((right - means.transpose(0, 2, 1)) @ gradients)
            out += gradients.reshape(-1, len(out)).T @ spread.reshape(-1, len(out))
        return float(np.vdot(self.weights, self._v_score))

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
        scores[:, :, -1] = self._v_score
        return scores

    def v_curvature(self) -> float:
        """Return the summed posterior means of the log density's second derivative in v."""
        if self._density is None:
            return 0.0
        _, slope, curvature = self._density.constant
        return float(np.vdot(self.weights, curvature - 2 * (self._v_score - slope) / self._v))

    def _log_integrand(self, y: Array, failing: Array | None = None) -> Array:
        frailty = np.exp(y)
        if failing is None:
            failing = -np.expm1(-frailty[self._owner] * self._gap)
        value = self._events * y - self._hazard * frailty + self._sum(np.log(failing))
        if self._density is not None:
            constant, tilt, kernel = self._density
            value += constant[0] + tilt * y - kernel(y)[0] / self._v
        return value

    def _slopes(self, y: Array) -> tuple[Array, Array]:
        assert self._density is not None
        frailty = np.exp(y)
        exposure = np.minimum(frailty[self._owner] * self._gap, 700)
        ratio = exposure / np.expm1(exposure)
        _, kernel_y, kernel_yy = self._density.kernel(y)
        expected = self._hazard * frailty
        return (
            self._events + self._density.tilt - expected - kernel_y / self._v + self._sum(ratio),
            self._sum(ratio * (1 - exposure - ratio)) - expected - kernel_yy / self._v,
        )

    def _sum(self, values: Array) -> Array:
        return self._summing @ values

    def _nodes(self, least: int) -> tuple[Array, Array]:
        if self._density is None:
            return np.zeros_like(self._hazard), np.zeros_like(self._hazard)
        failures = self._events + self._sum(np.ones_like(self._gap))
        expected = self._hazard + self._sum(np.minimum(self._gap, 2) / 2)
        mode = np.log((1 + self._v * failures) / (1 + self._v * expected))
        for iteration in range(40):
            slope, curvature = self._slopes(mode)
            longest = 2 * 0.9**iteration
            mode += np.clip(-slope / curvature, -longest, longest)
            if not np.any(slope**2 > -1e-4 * curvature):
                break
        # By concavity, Newton's method approaches each end from outside.
        level = self._log_integrand(mode) - _DEPTH
        ends = mode + np.minimum(np.sqrt(-2 * _DEPTH / curvature), 4) * np.array([-1, 1])
        for _ in range(5):
            step = (level - self._log_integrand(ends)) / self._slopes(ends)[0]
            ends += np.clip(step, -25, [25, 3])
            if np.all(np.abs(step) < np.abs(ends - mode) / 4):
                break
        width = ends[:, 1:] - ends[:, :1]
        size = int(np.clip(np.nan_to_num(width.max()) / _WIDEST_STEP, least, max(least, 200)))
        return ends[:, :1] + width * np.linspace(0, 1, size), np.log(width / (size - 1))
