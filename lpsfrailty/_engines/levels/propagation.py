"""Expectation propagation over the normal effects, where no term is integrated exactly.

Laplace's method fails when an effect meets about one event, as in twins. Here each cell's
likelihood is replaced by the Gaussian ``site`` that gives its log hazard the right mean and
variance, given all the other sites.
"""

from functools import cache

import numpy as np
from scipy import special

from lpsfrailty._engines.levels.cells import Cells
from lpsfrailty._engines.levels.laplace import Integral
from lpsfrailty._numerics import Array, chunks

_SWEEPS, _TOLERANCE = 200, 1e-6


@cache
def _rule(size: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(size)
    return nodes[:, None], np.log(weights / np.sqrt(2 * np.pi))[:, None]


def _tilted(events: Array, exposure: Array, mean: Array, variance: Array, size: int) -> Array:
    """Return log E[exp(d y - h e^y)] for normal y, and the mean and variance of h e^y under it."""
    nodes, log_weights = _rule(size)
    level = np.log(exposure) + mean + events * variance
    w = special.wrightomega(level + np.log(variance)).real
    hazard, offset = np.exp(level - w), nodes * np.sqrt(variance / (1 + w))
    growth = np.expm1(offset)
    weight = np.exp(log_weights - hazard * (growth - offset - offset**2 / 2))
    total = weight.sum(axis=0)
    weight *= growth
    first, second = weight.sum(axis=0) / total, np.einsum("qc,qc->c", weight, growth) / total
    gap = events - hazard
    peak = events * (mean + variance * gap) - hazard - variance * gap**2 / 2
    value = peak + np.log(total) - np.log1p(w) / 2
    return np.array([value, hazard * (1 + first), hazard**2 * (second - first**2)])


class Propagation:
    """Integrates repeatedly. Its quadrature only ever grows finer, so that searches settle."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._nodes = cells, 8

    def __call__(self, exposure: Array, prior: Array, start: Array | None) -> Integral:
        """Integrate, given the cells' hazards at effects 0; FloatingPointError on failure."""
        cells, blocks, events = self._cells, self._cells.blocks, self._cells.events
        sites = np.array([exposure, events - exposure]) if start is None else start
        if start is None:  # a cell's own events temper the first step
            sites[0] = np.maximum(exposure, (exposure + events) / 2)
        share, before = 1.0, np.inf
        for _ in range(_SWEEPS):
            weight, tilt = sites
            information = cells.pattern.gram(cells.values, weight)
            product = blocks.product(prior, information)
            covariance = blocks.solve_shifted(product, prior)
            effects = blocks.apply(covariance, cells.transposed @ tilt)
            shift, own = cells.matrix @ effects, np.maximum(cells.variances(covariance), 1e-300)
            kept = 1 - weight * own
            mean, variance = (shift - tilt * own) / kept, own / kept
            value, expected, spread = self._moments(exposure, mean, variance)
            curvature = expected - spread
            wanted = np.array([curvature, events - expected + curvature * mean])
            wanted /= 1 - curvature * variance
            change = wanted - sites
            error = np.max(np.abs([change[0], change[1] - change[0] * shift]) / (1 + weight))
            if not np.isfinite(error):
                break
            if error < _TOLERANCE:
                value -= kept * (2 * mean * tilt + tilt**2 * variance - weight * mean**2) / 2
                total = (value - np.log(kept) / 2).sum() + tilt @ shift / 2
                total -= blocks.log_determinant_shifted(product) / 2
                pull = cells.transposed @ (tilt - weight * shift)
                explained = blocks.product(blocks.product(information, covariance), information)
                precision = information - explained
                gradient = cells.by_covariance(pull, pull, precision)
                parts = effects, covariance, precision, weight, wanted
                return Integral(float(total), -expected, gradient, 0.0, *parts)
            share = max(share / 2, 0.2) if error > before else min(1.5 * share, 1.0)
            sites, before = sites + share * change, error
        raise FloatingPointError("The random effects have no posterior.")

    def _moments(self, exposure: Array, mean: Array, variance: Array) -> Array:
        needed = 8 << int(np.searchsorted([0.2, 0.7, 2.5], variance.mean()))
        self._nodes, found = max(self._nodes, needed), np.empty((3, len(mean)))
        data = self._cells.events, exposure, mean, variance
        for part in chunks(len(mean), 16_384 // self._nodes):
            events, own, centre, spread = (values[part] for values in data)
            found[:, part] = _tilted(events, own, centre, spread, self._nodes)
        return found
