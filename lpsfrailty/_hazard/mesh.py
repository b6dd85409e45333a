"""The quadrature rule for cumulative hazards, which the likelihood and predictions share.

It is composite Gauss-Legendre quadrature on a mesh of segments of time. Up to a time inside a
segment, the integral is that of the polynomial through the hazard at the segment's nodes. So
every cumulative hazard is a weighted sum of the hazard at the same fixed nodes.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, diff

MAX_LOG_HAZARD_CHANGE = 0.35
"""The most that a log hazard may change across a segment's nodes.

An integral within the segment is then right to 1 part in 10,000. The interpolated cumulative
hazard could decrease only at six times this change.
"""


@cache
def _gauss_legendre(order: int) -> tuple[Array, Array, Array]:
    """Return the nodes and weights on [0, 1], and the integrals of the Lagrange polynomials.

    Column j of the last holds the coefficients of u, u^2, ... in node j's integral from 0 to u.
    """
    nodes, weights = special.roots_sh_legendre(order)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    return nodes, weights, lagrange / np.arange(1, order + 1)[:, None]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Segments of time between ``edges``, each with ``order`` Gauss-Legendre nodes.

    Up to ``flat_until``, each segment is one unit of the recorded times, and the hazard is
    constant across it. ``riemann_sum`` selects the paper's Riemann sum, which counts the whole of
    the segment that holds a time.
    """

    edges: Array
    flat_until: float = -np.inf
    order: int = 3
    riemann_sum: bool = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Array:
        """The length of each segment."""
        return diff(self.edges)

    @cached_property
    def nodes(self) -> Array:
        """The times at which the hazard is evaluated, as (segments, order)."""
        flat = (self.edges[1:] <= self.flat_until)[:, None]
        fractions = np.where(flat, 0.5, _gauss_legendre(self.order)[0])
        return self.edges[:-1, None] + self.widths[:, None] * fractions

    @cached_property
    def relative_weights(self) -> Array:
        """The nodes' weights in the mean over a segment."""
        return _gauss_legendre(self.order)[1]

    @cached_property
    def weights(self) -> Array:
        """The nodes' weights in the integral over a whole segment."""
        return self.widths[:, None] * self.relative_weights

    def segment(self, times: Array) -> Array:
        """Return the segment that holds each time; a segment includes its end."""
        if self.riemann_sum:
            return np.minimum(times / self.widths[0], len(self) - 1).astype(np.intp)
        return self.edges[1:-1].searchsorted(times)

    def partial_weights(self, times: Array) -> tuple[Array, Array]:
        """Return each time's segment, and the weights that integrate from its start to the time.

        The weights have a last axis for the segment's nodes.
        """
        segment = self.segment(times)
        if self.riemann_sum:
            return segment, self.weights[segment]
        width = self.widths[segment]
        fraction = np.minimum(np.maximum((times - self.edges[segment]) / width, 0), 1)
        powers = np.empty((self.order, *fraction.shape))
        powers[0] = fraction * width
        for k in range(1, self.order):
            np.multiply(powers[k - 1], fraction, out=powers[k])
        return segment, powers.transpose(*range(1, powers.ndim), 0) @ _gauss_legendre(self.order)[2]

    def evaluation_times(self, times: Array) -> Array:
        """Move each time to the middle of its segment if the hazard is constant across that."""
        if self.flat_until <= self.edges[0]:
            return times
        flat = times <= min(self.flat_until, self.edges[-1])
        return np.where(flat, self.nodes[self.segment(times), 0], times)

    def cut_at(self, time: float) -> "Mesh":
        """Return the mesh with an edge at this time, if that is within it."""
        if time in self.edges or not self.edges[0] < time < self.edges[-1]:
            return self
        return replace(self, edges=np.union1d(self.edges, time))

    def refined(self, change: Array) -> "Mesh":
        """Subdivide the segments in which the log hazard's ``change`` is too large."""
        if not change.max() > MAX_LOG_HAZARD_CHANGE:
            return self
        n_pieces = np.ceil(np.minimum(2 * change / MAX_LOG_HAZARD_CHANGE, 16)).astype(int)
        cuts = [
            np.linspace(self.edges[k], self.edges[k + 1], n_pieces[k] + 1)
            for k in np.flatnonzero(n_pieces > 1)
        ]
        edges = np.unique(np.concatenate([self.edges, *cuts]))
        return replace(self, edges=edges) if len(edges) > len(self.edges) else self
