"""Expectation propagation (EP) for the integral over the normal random effects.

Laplace's method fails when an effect meets about one event, as in twins. EP replaces each cell's
likelihood by a Gaussian factor in its log hazard, called a site. Leaving a cell's site out of
the posterior gives its cavity distribution, and the cavity times the true likelihood is its
tilted distribution. All sites are updated in parallel, with damping, until the posterior has the
mean and variance of every tilted distribution.

A cluster's frailty can be part of a cell's likelihood only if the cluster is one cell.
"""

from functools import partial

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Family
from lpsfrailty._frailty.normal import tilted
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.normal_posterior import NormalPosterior

_MAX_SWEEPS = 200
_TOLERANCE = 1e-6
"""The change in the sites at which they have converged."""
_AMPLE_EVENTS = 3
"""With this many events for each group, Laplace's method is as good, and faster."""
_AMPLE_CLUSTERS = 5
"""Under a heavy-tailed frailty, it needs this many clusters with an event for each group."""
_MIN_VARIANCE = 1e-16
_DOUBLING_VARIANCES = (0.2, 0.7, 2.5)
"""The mean cavity variances at which the number of Gauss-Hermite nodes doubles, from 8."""
_MAX_VARIANCE_BY_NODES = {8: 0.6, 16: 1.5, 32: 3.0, 64: 5.0}
"""The largest variance of one cavity for which each number of nodes is accurate."""


def events_per_group(rows: Rows) -> Array:
    """Return the mean number of events in a group, for each term of random effects."""
    return rows.n_events / np.array([term.size for term in rows.random_terms])


def uses_propagation(rows: Rows, heavy_tailed: bool = False) -> bool:
    """Whether the effects are integrated by propagation, and not by Laplace's method.

    A ``heavy_tailed`` frailty can explain any number of its cluster's events. An effect that
    meets few such clusters then has a flat top or two modes, where Laplace's method breaks down.
    """
    if rows.cluster is None:
        return True
    most_groups = max(term.size for term in rows.random_terms)
    clusters_with_events = np.count_nonzero(rows.cluster_events) / most_groups
    if heavy_tailed and clusters_with_events >= _AMPLE_CLUSTERS:
        return False
    if not heavy_tailed and events_per_group(rows).min() >= _AMPLE_EVENTS:
        return False
    return allows_propagation(rows)


def allows_propagation(rows: Rows) -> bool:
    """Whether every cluster is one cell, as propagation needs."""
    if (cluster := rows.cluster) is None:
        return True
    groups = rows.predictors.groups
    slopes = rows.predictors.slopes
    assert groups is not None and slopes is not None
    first = np.unique(cluster, return_index=True)[1][cluster]
    return np.array_equal(groups[first], groups) and np.array_equal(slopes[first], slopes)


def _through_variances(by_mean_and_variance: Array, _: Array, variances: Array) -> Array:
    return np.asarray(by_mean_and_variance[:, None] * variances)


class ExpectationPropagation:
    """EP for one set of cells, called at each point of a search.

    Its quadrature only ever grows finer, so that the search does not see the integral jump back
    and forth.
    """

    def __init__(self, cells: EffectCells) -> None:
        self._cells = cells
        self._n_nodes = 8
        self._is_wide = np.zeros(len(cells.events), dtype=bool)

    def __call__(
        self,
        exposure: Array,
        prior: Array,
        family: Family,
        frailty_parameter: float,
        start: Array | None,
    ) -> EffectsIntegral:
        """Return the integral, given the cells' cumulative hazards (``exposure``) at effects 0.

        ``prior`` is the effects' covariance. Raises FloatingPointError if EP does not converge.
        """
        cells = self._cells
        events = self._cells.events
        # A site is exp(linear * y - site_precision * y^2 / 2) in its cell's log hazard y.
        sites = np.array([exposure, events - exposure]) if start is None else start
        if start is None:  # a cell's own events temper the first step
            sites[0] = np.maximum(exposure, (exposure + events) / 2)
        damping = 1.0
        previous_error = np.inf
        for _ in range(_MAX_SWEEPS):
            site_precision, linear = sites
            posterior = NormalPosterior(cells.layout, prior, cells.information(site_precision))
            effects = posterior.times(cells.transposed @ linear)
            posterior_mean = cells.matrix @ effects
            posterior_variance = np.maximum(cells.variances(posterior.covariance), _MIN_VARIANCE)
            cavity_share = 1 - site_precision * posterior_variance
            cavity_mean = (posterior_mean - linear * posterior_variance) / cavity_share
            cavity_variance = posterior_variance / cavity_share
            cavity = np.array([events, exposure, cavity_mean, cavity_variance])
            value, expected, curvature, by_frailty_parameter, third, fourth = self._tilted_moments(
                cavity, posterior_mean, family, frailty_parameter
            )
            updated = np.array([curvature, events - expected + curvature * cavity_mean])
            updated /= 1 - curvature * cavity_variance
            change = updated - sites
            error = np.max(
                np.abs([change[0], change[1] - change[0] * posterior_mean]) / (1 + site_precision)
            )
            if not np.isfinite(error):
                break
            if error < _TOLERANCE:
                quadratic = (
                    2 * cavity_mean * linear
                    + linear**2 * cavity_variance
                    - site_precision * cavity_mean**2
                )
                value -= cavity_share * quadratic / 2
                log_site_constants = value - np.log(cavity_share) / 2
                log_integral = log_site_constants.sum() + linear @ posterior_mean / 2
                log_integral -= posterior.log_determinant / 2
                dual = cells.transposed @ (linear - site_precision * posterior_mean)
                gradient = cells.by_covariance(dual, dual, posterior.precision)
                integral = EffectsIntegral(
                    value=float(log_integral),
                    by_log_hazard=-expected,
                    by_covariance_of_pairs=gradient,
                    by_frailty_parameter_of_clusters=np.zeros(0),
                    effects=effects,
                    dual=dual,
                    posterior=posterior,
                    weight=site_precision,
                    start=updated,
                    through_covariance=partial(_through_variances, third / cavity_share**3 / 2),
                    by_variance_twice=fourth / cavity_share**4 / 4,
                )
                return self._with_clusters(
                    integral, exposure * np.exp(posterior_mean), by_frailty_parameter
                )
            damping = max(damping / 2, 0.2) if error > previous_error else min(1.5 * damping, 1.0)
            sites = sites + damping * change
            previous_error = error
        raise FloatingPointError("The random effects have no posterior.")

    def _tilted_moments(
        self, cavity: Array, posterior_mean: Array, family: Family, frailty_parameter: float
    ) -> Array:
        """Return the rows described in ``tilted``, by a rule to suit each cell."""
        is_lognormal = not frailty_parameter or family.name == "lognormal"
        variance = cavity[3] + frailty_parameter * is_lognormal
        mean_variance = np.minimum(variance, _MAX_VARIANCE_BY_NODES[64]).mean()
        needed = 8 << int(np.searchsorted(_DOUBLING_VARIANCES, mean_variance))
        self._n_nodes = max(self._n_nodes, needed)
        if not is_lognormal:
            parts = [
                tilted.with_frailty(
                    cavity[:, part], posterior_mean[part], family, frailty_parameter, self._n_nodes
                )
                for part in chunks(len(posterior_mean), tilted.NODES_AT_ONCE // self._n_nodes)
            ]
            return np.hstack(parts)
        moments = tilted.lognormal(cavity, frailty_parameter, self._n_nodes)
        self._is_wide |= variance > _MAX_VARIANCE_BY_NODES[self._n_nodes]
        wide = np.flatnonzero(self._is_wide)
        for part in chunks(len(wide), tilted.NODES_AT_ONCE // tilted.WIDE_NODES):
            moments[:, wide[part]] = tilted.wide_lognormal(cavity[:, wide[part]], frailty_parameter)
        return moments

    def _with_clusters(
        self, integral: EffectsIntegral, hazard: Array, by_frailty_parameter: Array
    ) -> EffectsIntegral:
        """Fill in the clusters' fields. Each is one cell, so nothing couples the cells."""
        cells = self._cells
        if cells.cluster is None:
            return integral
        merged = cells.cluster_pattern.matrix(cells.by_cluster(hazard))
        return integral._replace(
            by_frailty_parameter_of_clusters=by_frailty_parameter,
            hazard=hazard,
            coupling=0 * hazard,
            cluster_loadings=merged,
        )
