"""Posterior quantiles for the families that have no closed form for them."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from lpsfrailty._numerics import Array, solve_increasing

_SUPPORT_POINTS = 96


def tabulated_quantiles(log_frailty: Array, density: Array, levels: Array) -> Array:
    """Return quantiles of U from a density of log U on equally spaced (clusters, nodes)."""
    nodes = np.arange(density.shape[1], dtype=float)
    curve = interpolate.make_interp_spline(nodes, density, k=5, axis=1)
    mass = curve.antiderivative()(nodes)
    total = mass[:, -1:]
    mass, density, slope = mass / total, density / total, curve.derivative()(nodes) / total
    cell = np.clip((mass[:, :, None] < levels).sum(axis=1) - 1, 0, len(nodes) - 2)
    (m0, d0, s0), (m1, d1, s1) = (
        [np.take_along_axis(table, cell + side, axis=1) for table in (mass, density, slope)]
        for side in (0, 1)
    )
    # Within a cell the distribution function is the quintic that matches both ends.
    bezier = np.array(
        [m0, m0 + d0 / 5, m0 + (8 * d0 + s0) / 20, m1 - (8 * d1 - s1) / 20, m1 - d1 / 5, m1]
    )

    def excess(t: Array) -> tuple[Array, Array]:
        points = bezier
        while len(points) > 2:
            points = points[:-1] + t * np.diff(points, axis=0)
        return points[0] + t * (points[1] - points[0]) - levels, 5 * (points[1] - points[0])

    within = solve_increasing(excess, np.full(cell.shape, 0.5), 0 * m0, 0 * m0 + 1, 1e-10)
    step = log_frailty[:, 1:2] - log_frailty[:, :1]
    return np.exp(log_frailty[:, :1] + (cell + within) * step)


def inverted_quantiles(
    transform: Callable[[Array], Array], mean: Array, spread: Array, levels: Array
) -> Array:
    """Return quantiles of U from its Laplace transform, by Euler summation.

    ``transform`` takes complex arguments of shape (clusters, levels, terms). ``spread``
    is the width of the density's narrowest feature, which sets the number of terms.
    """
    damping, averaged = 18.0, 12
    plain = int(np.clip(3 * np.max(mean / spread), 24, 4000))
    k = np.arange(plain + averaged + 1)
    signs = np.exp(damping / 2) * (-1.0) ** k * special.bdtrc(k - plain - 1, averaged, 0.5)
    signs[0] /= 2
    argument = damping / 2 + 1j * np.pi * k

    def excess(log_frailty: Array) -> tuple[Array, Array]:
        values = transform(argument * np.exp(-log_frailty)[:, :, None])
        return (values / argument).real @ signs - levels, values.real @ signs

    centre = np.log(mean)[:, None] + 0 * levels
    start = centre + special.ndtri(levels) * np.minimum(spread / mean, 0.5)[:, None]
    markov = centre - np.log1p(-levels)
    return np.exp(solve_increasing(excess, np.minimum(start, markov), centre - 60, markov, 1e-7))


def interpolated(
    exact: Callable[[int, Array], Array], events: Array, hazard: Array, n_levels: int
) -> Array:
    """Apply ``exact(d, hazards)`` to the clusters with each number of events.

    Where there are many, their log quantiles are interpolated in log hazard instead.
    """
    quantiles = np.empty((len(hazard), n_levels))
    for count in np.unique(events):
        group = events == count
        values, which = np.unique(hazard[group], return_inverse=True)
        position = np.log(np.maximum(values, 1e-300))
        direct = np.ones(len(values), dtype=bool)
        found = np.empty((len(values), n_levels))
        if len(values) > 4 * _SUPPORT_POINTS:
            inner = slice(_SUPPORT_POINTS // 2, -_SUPPORT_POINTS // 2)
            support = np.linspace(position[inner][0], position[inner][-1], _SUPPORT_POINTS)
            table = exact(int(count), np.exp(support))
            if np.all(table > 0) and np.all(np.diff(support) > 0):
                curve = interpolate.CubicSpline(support, np.log(table))
                found[inner], direct[inner] = np.exp(curve(position[inner])), False
        for part in np.array_split(np.flatnonzero(direct), 1 + direct.sum() // 256):
            found[part] = exact(int(count), values[part])
        quantiles[group] = found[which]
    return quantiles
