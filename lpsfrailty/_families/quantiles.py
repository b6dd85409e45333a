"""Posterior quantiles of the frailty, for the families that have no closed form for them.

They come from a tabulated density or from numerical inversion of the Laplace transform. Both are
slow, so among many clusters the quantiles are computed for a few and interpolated.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from lpsfrailty._numerics import Array, solve_increasing

_GRID_SIZE = 96
"""The number of hazards at which quantiles are computed, where the rest are interpolated."""


def tabulated_quantiles(log_frailty: Array, density: Array, probabilities: Array) -> Array:
    """Return quantiles of U from an unnormalised density of log U.

    ``log_frailty`` and ``density`` are (clusters, nodes), with equally spaced nodes.
    """
    nodes = np.arange(density.shape[1], dtype=float)
    spline = interpolate.make_interp_spline(nodes, density, k=5, axis=1)
    cdf = spline.antiderivative()(nodes)
    total = cdf[:, -1:]
    cdf = cdf / total
    density = density / total
    slope = spline.derivative()(nodes) / total
    cell = np.clip((cdf[:, :, None] < probabilities).sum(axis=1) - 1, 0, len(nodes) - 2)
    (cdf0, density0, slope0), (cdf1, density1, slope1) = (
        [np.take_along_axis(table, cell + side, axis=1) for table in (cdf, density, slope)]
        for side in (0, 1)
    )
    # Within a cell, the distribution function is the quintic Hermite interpolant between its
    # ends (0 and 1). It is held in Bezier form and evaluated by de Casteljau's algorithm.
    control_points = np.array(
        [
            cdf0,
            cdf0 + density0 / 5,
            cdf0 + (8 * density0 + slope0) / 20,
            cdf1 - (8 * density1 - slope1) / 20,
            cdf1 - density1 / 5,
            cdf1,
        ]
    )

    def excess(t: Array) -> tuple[Array, Array]:
        points = control_points
        while len(points) > 2:
            points = points[:-1] + t * np.diff(points, axis=0)
        return points[0] + t * (points[1] - points[0]) - probabilities, 5 * (points[1] - points[0])

    fraction = solve_increasing(excess, np.full(cell.shape, 0.5), 0 * cdf0, 0 * cdf0 + 1, 1e-10)
    step = log_frailty[:, 1:2] - log_frailty[:, :1]
    return np.exp(log_frailty[:, :1] + (cell + fraction) * step)


def inverted_quantiles(
    transform: Callable[[Array], Array], mean: Array, feature_width: Array, probabilities: Array
) -> Array:
    """Return quantiles of U by inverting its Laplace transform with Euler summation.

    ``transform`` takes complex arguments of shape (clusters, probabilities, terms).
    ``feature_width`` is the width of the density's narrowest feature, which sets the number of
    terms. Markov's inequality bounds each quantile from above.
    """
    damping = 18.0
    n_averaged = 12
    n_summed = int(np.clip(3 * np.max(mean / feature_width), 24, 4000))
    k = np.arange(n_summed + n_averaged + 1)
    term_weights = (
        np.exp(damping / 2) * (-1.0) ** k * special.bdtrc(k - n_summed - 1, n_averaged, 0.5)
    )
    term_weights[0] /= 2
    argument = damping / 2 + 1j * np.pi * k

    def excess(log_frailty: Array) -> tuple[Array, Array]:
        values = transform(argument * np.exp(-log_frailty)[:, :, None])
        return (values / argument).real @ term_weights - probabilities, values.real @ term_weights

    log_mean = np.log(mean)[:, None] + 0 * probabilities
    start = log_mean + special.ndtri(probabilities) * np.minimum(feature_width / mean, 0.5)[:, None]
    markov_bound = log_mean - np.log1p(-probabilities)
    return np.exp(
        solve_increasing(excess, np.minimum(start, markov_bound), log_mean - 60, markov_bound, 1e-7)
    )


def interpolated_quantiles(
    exact: Callable[[int, Array], Array], events: Array, hazard: Array, n_probabilities: int
) -> Array:
    """Return each cluster's quantiles, given ``exact(d, hazards)`` for clusters with d events.

    Where many clusters have the same d, their log quantiles are interpolated in the log hazard
    by a cubic spline. Those with the most extreme hazards are always computed exactly.
    """
    quantiles = np.empty((len(hazard), n_probabilities))
    for count in np.unique(events):
        has_count = events == count
        hazards, hazard_index = np.unique(hazard[has_count], return_inverse=True)
        log_hazards = np.log(np.maximum(hazards, 1e-300))
        needs_exact = np.ones(len(hazards), dtype=bool)
        by_hazard = np.empty((len(hazards), n_probabilities))
        if len(hazards) > 4 * _GRID_SIZE:
            inner = slice(_GRID_SIZE // 2, -_GRID_SIZE // 2)
            grid = np.linspace(log_hazards[inner][0], log_hazards[inner][-1], _GRID_SIZE)
            on_grid = exact(int(count), np.exp(grid))
            if np.all(on_grid > 0) and np.all(np.diff(grid) > 0):
                spline = interpolate.CubicSpline(grid, np.log(on_grid))
                by_hazard[inner] = np.exp(spline(log_hazards[inner]))
                needs_exact[inner] = False
        for chunk in np.array_split(np.flatnonzero(needs_exact), 1 + needs_exact.sum() // 256):
            by_hazard[chunk] = exact(int(count), hazards[chunk])
        quantiles[has_count] = by_hazard[hazard_index]
    return quantiles
