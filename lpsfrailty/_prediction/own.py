"""Limits for a cluster's own frailty, and for the hazards that it multiplies.

Given v and the other parameters, log U has the quantiles that its family gives. The other
parameters are Gaussian given v, and move log U and the log hazard together, to first
order. That leaves one skewed law for each node of v, and the limits are their mixture's.
"""

import numpy as np
from scipy import special

from lpsfrailty._families.quantiles import tabulated_quantiles
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._numerics import Array, chunks, solve_increasing
from lpsfrailty._prediction.evidence import Evidence
from lpsfrailty._prediction.variance import Node, variance_nodes

_NODES = 64
_LEAST = 1e-100  # stands for a frailty of 0, which a compound Poisson can take


class OwnFrailties:
    """The posterior of some clusters' frailties; ``quantile`` is the limits' normal score."""

    def __init__(self, fit: LPSFit, evidence: Evidence, quantile: float) -> None:
        self._family, self._nodes, self._quantile = fit.family, variance_nodes(fit), quantile
        self._levels = special.ndtr(quantile * np.r_[-1, 0, 1])
        # The parameters reach a cluster through the level of its hazards: this is its gradient.
        self._direction = evidence.gradient / np.maximum(evidence.hazard, 1e-300)[:, None]
        shape = len(self._nodes), len(evidence.events)
        self._logs, self._slope = np.empty((*shape, 3)), np.empty(shape)
        closed = np.ones(shape[1], dtype=bool)
        for clusters, part in evidence.with_gaps():
            closed[clusters] = False
            self._add_intervals(clusters, part)
        if closed.any():
            self._add_closed(closed, evidence.events[closed], evidence.hazard[closed])

    def limits(self) -> Array:
        """Return the limits of every frailty, as (2, clusters)."""
        count, width = self._direction.shape
        found, columns = np.empty((2, count)), np.arange(width)
        for part in chunks(count, 4096):
            clusters = np.arange(part.start, part.stop)
            found[:, part] = self.factors(clusters, np.zeros((1, 1, width)), columns)[:, :, 0]
        return found

    def factors(self, clusters: Array, gradient: Array, columns: Array) -> Array:
        """Return the limits of U times a quantity, over its estimate, as (2, rows, times).

        ``gradient`` is that of the quantity's log, as (rows, times, ``columns``).
        """
        direction, laws = self._direction[np.ix_(clusters, columns)][:, None], []
        for node, logs, slope in zip(self._nodes, self._logs, self._slope, strict=True):
            total = gradient + slope[clusters, None, None] * direction
            flat = total.reshape(-1, len(columns))
            variance = np.einsum("ij,ij->i", flat @ node.covariance[np.ix_(columns, columns)], flat)
            margin = self._quantile * np.sqrt(np.maximum(variance, 0)).reshape(total.shape[:2])
            lower, median, upper = logs[clusters].T[:, :, None]
            centre = median + gradient @ node.shift[columns]
            laws.append(
                [centre, np.hypot(median - lower, margin), np.hypot(upper - median, margin)]
            )
        weights = np.array([node.weight for node in self._nodes])
        centre, below, above = np.swapaxes(laws, 0, 1)
        found = mixture_limits(weights, centre, below, above, self._quantile)
        return np.where(found > np.log(_LEAST) / 2, np.exp(np.minimum(found, 500)), 0)

    def _scale(self, clusters: Array, node: Node) -> Array:
        return np.exp(np.clip(self._direction[clusters] @ node.shift, -50, 50))

    def _add_closed(self, clusters: Array, events: Array, hazard: Array) -> None:
        for k, node in enumerate(self._nodes):
            moved = hazard * self._scale(clusters, node)
            quantiles = self._family.posterior_quantiles(
                events, moved, node.frailty_parameter, self._levels
            )
            terms = self._family.log_derivative(events, moved, node.frailty_parameter)
            self._logs[k, clusters] = np.log(np.maximum(quantiles, _LEAST))
            self._slope[k, clusters] = (
                moved * terms.by_hazard_twice / np.minimum(terms.by_hazard, -1e-300)
            )

    def _add_intervals(self, clusters: Array, part: Evidence) -> None:
        gaps, likeliest = part.gaps, max(self._nodes, key=lambda node: node.weight)
        found = part.on_nodes(
            self._family, likeliest.frailty_parameter, np.ones(len(clusters)), _NODES
        )
        level = _pull(found, part.hazard[:, None], gaps.hazard[:, None])
        pull = _pull(found, part.gradient, gaps.gradient)
        self._direction[clusters] = pull / np.minimum(level, -1e-12)
        for k, node in enumerate(self._nodes):
            scale = self._scale(clusters, node)
            found = part.on_nodes(self._family, node.frailty_parameter, scale, _NODES)
            quantiles = tabulated_quantiles(found.log_frailty, found.weights, self._levels)
            hazards = part.hazard * scale, gaps.hazard * scale[gaps.owner]
            self._logs[k, clusters] = np.log(np.maximum(quantiles, _LEAST))
            self._slope[k, clusters] = _pull(found, *(h[:, None] for h in hazards))[:, 0]


def _pull(found: IntervalPosterior, hazard_gradient: Array, gap_gradient: Array) -> Array:
    """Return the gradient of the posterior mean of log U: its covariance with the scores."""
    centred = found.log_frailty - (found.weights * found.log_frailty).sum(axis=1, keepdims=True)
    scores = found.scores(hazard_gradient, gap_gradient)[:, :, :-1]
    return ((found.weights * centred)[:, None] @ scores)[:, 0]


def mixture_limits(weights: Array, centre: Array, below: Array, above: Array, z: float) -> Array:
    """Return a mixture's quantiles at the normal scores -z and z; its parts lie along axis 0.

    Each part is the shifted lognormal that has its median at ``centre``, and those same
    quantiles at the distances ``below`` and ``above`` it.
    """
    centre, below, above = (np.expand_dims(values, 1) for values in (centre, below, above))
    below, above = np.maximum(below, 1e-12), np.maximum(above, 1e-12)
    skew = np.log(above / below)
    skew = np.where(np.abs(skew) < 1e-7, 1e-7, skew)
    bend, ends = np.expm1(skew) / above, np.concatenate([centre - below, centre + above], axis=1)
    scores = np.reshape([-z, z], (2,) + (1,) * (ends.ndim - 2))

    def excess(point: Array) -> tuple[Array, Array]:
        base = np.maximum(1 + bend * (point - centre), 1e-300)
        score = z * np.log(base) / skew
        mass = np.tensordot(weights, special.ndtr(score), 1)
        density = np.tensordot(weights, np.exp(-(score**2) / 2) * z * bend / skew / base, 1)
        total = special.ndtri(np.clip(mass, 1e-300, 1 - 1e-16))
        return total - scores, density * np.exp(total**2 / 2)

    start = np.tensordot(weights, ends, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return solve_increasing(excess, start, ends.min(axis=0), ends.max(axis=0), 1e-7)
