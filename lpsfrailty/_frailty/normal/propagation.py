"""Expectation propagation over the normal effects.

Laplace's method fails when an effect meets about one event, as in twins. Here each cell's
likelihood is replaced by the Gaussian ``site`` that gives its log hazard the right mean and
variance, given all the other sites. A cluster's frailty can be part of that likelihood only if
the cluster is one cell.
"""

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Family
from lpsfrailty._frailty.normal import tilted
from lpsfrailty._frailty.normal.cells import Cells
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._numerics import Array, chunks

_SWEEPS, _TOLERANCE = 200, 1e-6
_AMPLE_EVENTS = 3  # for each group; with more, Laplace's method is as good, and faster
_AMPLE_CLUSTERS = 5  # with an event, for each group
_LEAST_VARIANCE = 1e-16
_TYPICAL, _WIDEST = (0.2, 0.7, 2.5), {8: 0.6, 16: 1.5, 32: 3.0, 64: 5.0}
"""The cells' mean variances at which the nodes double, and the most that they serve in one."""


def events_per_group(rows: Rows) -> Array:
    """Return the mean for each normal term."""
    return rows.n_events / np.array([term.size for term in rows.random_terms])


def propagates(rows: Rows, heavy_tailed: bool = False) -> bool:
    """Whether the effects are integrated by propagation, and not by Laplace's method.

    A ``heavy_tailed`` frailty can explain any number of its cluster's events. An effect that
    meets few such clusters then has a flat top or two modes, where Laplace's method breaks down.
    """
    if (cluster := rows.cluster) is None:
        return True
    struck = np.count_nonzero(rows.cluster_events) / max(term.size for term in rows.random_terms)
    if struck >= _AMPLE_CLUSTERS if heavy_tailed else events_per_group(rows).min() >= _AMPLE_EVENTS:
        return False
    groups, slopes = rows.predictors.groups, rows.predictors.slopes
    assert groups is not None and slopes is not None
    first = np.unique(cluster, return_index=True)[1][cluster]
    return np.array_equal(groups[first], groups) and np.array_equal(slopes[first], slopes)


class Propagation:
    """Integrates repeatedly. Its quadrature only ever grows finer, so that searches settle."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._nodes = cells, 8
        self._wide = np.zeros(len(cells.events), dtype=bool)

    def __call__(
        self,
        exposure: Array,
        prior: Array,
        family: Family,
        frailty_parameter: float,
        start: Array | None,
    ) -> EffectsIntegral:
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
            shift = cells.matrix @ effects
            own = np.maximum(cells.variances(covariance), _LEAST_VARIANCE)
            kept = 1 - weight * own
            mean, variance = (shift - tilt * own) / kept, own / kept
            cell = np.array([events, exposure, mean, variance])
            value, expected, curvature, by_frailty_parameter = self._moments(
                cell, shift, family, frailty_parameter
            )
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
                found = EffectsIntegral(float(total), -expected, gradient, 0.0, *parts)
                return self._with_clusters(
                    found, exposure * np.exp(shift), float(by_frailty_parameter.sum())
                )
            share = max(share / 2, 0.2) if error > before else min(1.5 * share, 1.0)
            sites, before = sites + share * change, error
        raise FloatingPointError("The random effects have no posterior.")

    def _moments(self, cell: Array, near: Array, family: Family, frailty_parameter: float) -> Array:
        normal = not frailty_parameter or family.name == "lognormal"
        variance = cell[3] + frailty_parameter * normal
        needed = 8 << int(np.searchsorted(_TYPICAL, np.minimum(variance, _WIDEST[64]).mean()))
        self._nodes, found = max(self._nodes, needed), np.empty_like(cell)
        for part in chunks(len(near), 16_384 // self._nodes):
            found[:, part] = (
                tilted.lognormal(cell[:, part], frailty_parameter, self._nodes)
                if normal
                else tilted.with_frailty(
                    cell[:, part], near[part], family, frailty_parameter, self._nodes
                )
            )
        if normal:
            self._wide |= variance > _WIDEST[self._nodes]
            wide = np.flatnonzero(self._wide)
            for part in chunks(len(wide), 16_384 // tilted.WIDE_NODES):
                found[:, wide[part]] = tilted.wide_lognormal(cell[:, wide[part]], frailty_parameter)
        return found

    def _with_clusters(
        self, found: EffectsIntegral, hazard: Array, by_frailty_parameter: float
    ) -> EffectsIntegral:
        """Each cluster is one cell, whose site holds all its information."""
        cells = self._cells
        if cells.cluster is None:
            return found
        merged = cells.merged.matrix(cells.by_cluster(hazard))
        return found._replace(
            by_frailty_parameter=by_frailty_parameter,
            hazard=hazard,
            coupling=0 * hazard,
            merged=merged,
        )
