"""The one rule by which hazards are integrated over time."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, increments

_STEEPEST = 0.35
"""The most that a log hazard may change across a segment's nodes. An integral within the
segment is then right to 1 part in 10,000; it could fall only at six times this."""


@cache
def _gauss(order: int) -> tuple[Array, Array, Array]:
    """Return nodes and weights on [0, 1], and the integrals of their Lagrange polynomials."""
    nodes, weights = special.roots_sh_legendre(order)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, weights, lagrange / np.arange(1, order + 1)[:, None]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Segments of time, each with ``order`` Gauss-Legendre nodes.

    A hazard enters only through its values at the nodes. Up to a time within a segment, the
    integral is that of the polynomial through them, so every cumulative hazard is a weighted
    sum of the same few values. Up to ``flat_until`` each segment is one unit of the recorded
    times, across which the hazard is constant. ``stepped`` selects the paper's Riemann sum,
    which counts the whole segment that holds a time.
    """

    edges: Array
    flat_until: float = -np.inf
    order: int = 3
    stepped: bool = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Array:
        """The length of each segment."""
        return increments(self.edges)

    @cached_property
    def nodes(self) -> Array:
        """The times at which the hazard is taken, as (segments, order)."""
        flat = (self.edges[1:] <= self.flat_until)[:, None]
        shares = np.where(flat, 0.5, _gauss(self.order)[0])
        return self.edges[:-1, None] + self.widths[:, None] * shares

    @cached_property
    def shares(self) -> Array:
        """The nodes' weights in the mean over a segment."""
        return _gauss(self.order)[1]

    @cached_property
    def weights(self) -> Array:
        """The nodes' weights in the integral over a whole segment."""
        return self.widths[:, None] * self.shares

    def segment(self, times: Array) -> Array:
        """Return the segment that holds each time; a segment includes its end."""
        if self.stepped:
            return np.minimum(times / self.widths[0], len(self) - 1).astype(np.intp)
        return self.edges[1:-1].searchsorted(times)

    def rule(self, times: Array) -> tuple[Array, Array]:
        """Return each time's segment, and its nodes' weights up to that time, on a last axis."""
        index = self.segment(times)
        if self.stepped:
            return index, self.weights[index]
        width = self.widths[index]
        share = np.minimum(np.maximum((times - self.edges[index]) / width, 0), 1)
        powers = np.empty((self.order, *share.shape))
        powers[0] = share * width
        for k in range(1, self.order):
            np.multiply(powers[k - 1], share, out=powers[k])
        return index, powers.transpose(*range(1, powers.ndim), 0) @ _gauss(self.order)[2]

    def node_weights(self, ends: list[tuple[Array, Array]], first: int = 0) -> Array:
        """Return (rows, nodes) weights for sums of integrals up to some times, each with a factor.

        Nodes that no row reaches are left off, as are the segments before ``first``.
        """
        rules = [(*self.rule(times), factor[:, None]) for times, factor in ends]
        segments = np.arange(first, max(int(index.max()) for index, _, _ in rules) + 1)
        whole = sum(factor * (segments < index[:, None]) for index, _, factor in rules)
        weights = np.repeat(whole, self.order, axis=1) * self.weights[segments].ravel()
        by_segment = weights.reshape(len(weights), -1, self.order)
        for index, partial, factor in rules:
            by_segment[np.arange(len(index)), index - first] += factor * partial
        return weights

    def sampled(self, times: Array) -> Array:
        """Return the time at which the hazard at each of these times is taken."""
        if self.flat_until <= self.edges[0]:
            return times
        flat = times <= min(self.flat_until, self.edges[-1])
        return np.where(flat, self.nodes[self.segment(times), 0], times)

    def refined(self, change: Array) -> "Mesh":
        """Cut the segments across which the log hazard has too large a ``change``."""
        if not change.max() > _STEEPEST:
            return self
        parts = np.ceil(np.minimum(2 * change / _STEEPEST, 16)).astype(int)
        cuts = [
            np.linspace(self.edges[k], self.edges[k + 1], parts[k] + 1)
            for k in np.flatnonzero(parts > 1)
        ]
        edges = np.unique(np.concatenate([self.edges, *cuts]))
        return replace(self, edges=edges) if len(edges) > len(self.edges) else self
