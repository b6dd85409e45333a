"""The moments of the tilted distributions of expectation propagation, by quadrature.

A cell's likelihood is averaged over a normal (cavity) distribution for the random part y of its
log hazard. The argument ``cavity`` has four rows, with a column for each cell: the events, the
cumulative hazard at y = 0, and the mean and variance of y. Each function returns six rows:

- the log of the average likelihood;
- the expected events, which are the events less that log's derivative in the mean of y;
- minus its second derivative in the mean of y;
- its derivative in the frailty parameter;
- its third and fourth derivatives in the mean of y, roughly.
"""

from functools import cache

import numpy as np
from scipy import special

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array

_LOG_CUTOFF = 30.0
"""The fall from its peak at which the log integrand is cut."""
_SINH_SCALE = 4.0
"""The distance in y from the upper end of the grid within which nodes are about evenly spaced."""
WIDE_NODES = 96
"""The number of nodes of ``wide_lognormal``."""
N_MOMENTS = 6
_SMALL_VARIANCE = 1e-6
"""Below this variance the higher cumulants are lost in rounding, and are taken toward 0."""


@cache
def _hermite_rule(n_nodes: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and log weights for the standard normal density, as columns."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes[:, None], np.log(weights / np.sqrt(2 * np.pi))[:, None]


def _power_sums(weight: Array, nodes: Array) -> Array:
    """Return the weighted sums of the nodes' powers from 0 to 4; one column may serve all cells."""
    if nodes.shape[1] == 1:
        return np.vander(nodes[:, 0], 5, increasing=True).T @ weight
    sums = [weight.sum(axis=0)]
    for _ in range(4):
        weight = weight * nodes
        sums.append(weight.sum(axis=0))
    return np.array(sums)


def _higher_derivatives(sums: Array, scale: Array | float, variance: Array) -> tuple[Array, Array]:
    """Return the last two rows, from the ``_power_sums`` of nodes that are y over ``scale``.

    The k-th derivative is the k-th cumulant of y, over the k-th power of the cavity's variance.
    """
    mean, second, third, fourth = sums[1:] / sums[0]
    square = mean * mean
    spread = second - square
    third_cumulant = third - mean * (3 * spread + square)
    fourth_cumulant = fourth - 4 * mean * third_cumulant - 3 * spread**2
    fourth_cumulant -= square * (6 * spread + square)
    ratio = scale / (variance + _SMALL_VARIANCE)
    cube = ratio * ratio * ratio
    return third_cumulant * cube, fourth_cumulant * cube * ratio


def lognormal(cavity: Array, frailty_parameter: float, n_nodes: int) -> Array:
    """Return the moments under a lognormal frailty or none, by Gauss-Hermite quadrature.

    The log of such a frailty is normal, so it only changes the mean and variance of y. The
    Wright omega function gives the mode.
    """
    nodes, log_weights = _hermite_rule(n_nodes)
    events, exposure = cavity[:2]
    mean = cavity[2] - frailty_parameter / 2
    variance = cavity[3] + frailty_parameter
    log_hazard = np.log(exposure) + mean + events * variance
    omega = special.wrightomega(log_hazard + np.log(variance)).real
    hazard = np.exp(log_hazard - omega)
    scale = np.sqrt(variance / (1 + omega))
    excess = np.expm1(nodes * scale)
    # The log weight plus the hazard times (d + d^2 / 2 - excess), at a distance d from the mode.
    powers = np.hstack([log_weights, nodes, nodes**2 / 2])
    weight = powers @ np.array([np.ones_like(scale), hazard * scale, hazard * scale**2])
    weight -= hazard * excess
    sums = _power_sums(np.exp(weight, out=weight), nodes)
    total = sums[0]
    weight *= excess
    mean_excess = weight.sum(axis=0) / total
    mean_square = np.einsum("qc,qc->c", weight, excess) / total
    residual = events - hazard
    log_peak = events * (mean + variance * residual) - hazard - variance * residual**2 / 2
    value = log_peak + np.log(total) - np.log1p(omega) / 2
    expected = hazard * (1 + mean_excess)
    rows = _lognormal_moments(value, events, expected, hazard**2 * (mean_square - mean_excess**2))
    return np.array([*rows, *_higher_derivatives(sums, scale, variance)])


def wide_lognormal(cavity: Array, frailty_parameter: float) -> Array:
    """Return what ``lognormal`` does, for a cavity of any variance.

    An outlying covariate with a random slope gives a very wide cavity. The integrand then has a
    long left tail, and drops steeply where the cumulative hazard passes 1. So a trapezoid rule
    is used, after a sinh transformation that crowds the nodes towards the upper end.
    """
    events, exposure = cavity[:2]
    mean = cavity[2] - frailty_parameter / 2
    variance = cavity[3] + frailty_parameter
    log_hazard = np.log(exposure) + mean + events * variance
    log_hazard -= special.wrightomega(log_hazard + np.log(variance)).real
    hazard = np.exp(log_hazard)
    log_room = np.log(_LOG_CUTOFF) - log_hazard
    log_room = np.logaddexp(log_room, (log_room + np.log(2)) / 2)
    reach = np.sqrt(2 * _LOG_CUTOFF * variance)
    upper_end = np.minimum(reach, np.logaddexp(0, log_room))
    left_reach = np.exp(np.minimum(np.log(reach), log_room))
    grid_length = np.arcsinh((upper_end + left_reach) / _SINH_SCALE)
    nodes = (np.arange(WIDE_NODES)[:, None] + 0.5) / WIDE_NODES * grid_length
    from_mode = upper_end - _SINH_SCALE * np.sinh(nodes)
    excess = np.exp(log_hazard + from_mode) - hazard
    weight = np.cosh(nodes) * np.exp(hazard * from_mode - excess - from_mode**2 / (2 * variance))
    sums = _power_sums(weight, from_mode)
    total = sums[0]
    residual = events - hazard
    mean_excess, mean_square = (
        np.einsum("qc,qc->c", weight, part) / total for part in (excess, excess**2)
    )
    log_peak = events * (mean + variance * residual) - hazard - variance * residual**2 / 2
    scaled_total = total * _SINH_SCALE * grid_length / WIDE_NODES
    value = log_peak + np.log(scaled_total / np.sqrt(2 * np.pi * variance))
    rows = _lognormal_moments(value, events, hazard + mean_excess, mean_square - mean_excess**2)
    return np.array([*rows, *_higher_derivatives(sums, 1.0, variance)])


def _lognormal_moments(
    value: Array, events: Array, expected: Array, hazard_variance: Array
) -> tuple[Array, ...]:
    """Return the first four rows, from the tilted mean and variance of the cumulative hazard."""
    curvature = expected - hazard_variance
    slope = events - expected
    return value, expected, curvature, (slope**2 - slope - curvature) / 2


def with_frailty(
    cavity: Array, start: Array, family: Family, frailty_parameter: float, n_nodes: int
) -> Array:
    """Return the moments under any frailty, by Gauss-Hermite quadrature.

    The nodes are centred one Newton step from ``start``, a value of y near the mode.
    """
    nodes, log_weights = _hermite_rule(n_nodes)
    events, exposure, mean, variance = cavity
    counts = np.rint(events).astype(np.int64)
    hazard = exposure * np.exp(start)
    terms = family.log_derivative(counts, hazard, frailty_parameter)
    curvature = np.maximum(-hazard * (terms.by_hazard + hazard * terms.by_hazard_twice), 0)
    variance_ratio = 1 / (1 + variance * curvature)
    step = variance_ratio * (variance * (events + hazard * terms.by_hazard) + mean - start)
    from_mean = start - mean + np.clip(step, -1, 1) + nodes * np.sqrt(variance_ratio * variance)
    hazard = np.maximum(exposure * np.exp(mean + from_mean), 1e-60)
    terms = family.log_derivative(np.tile(counts, n_nodes), hazard.ravel(), frailty_parameter)
    log_factor, by_hazard, by_hazard_twice, by_frailty_parameter = (
        values.reshape(n_nodes, -1)
        for values in (terms.value, terms.by_hazard, terms.by_hazard_twice, terms.by_parameter)
    )
    density_ratio = (nodes**2 - from_mean**2 / variance) / 2
    log_terms = log_weights + log_factor + events * (mean + from_mean) + density_ratio
    largest = log_terms.max(axis=0)
    weight = np.exp(log_terms - largest)
    sums = _power_sums(weight, nodes)
    total = sums[0]
    expected_at_node = -by_hazard * hazard
    square_at_node = expected_at_node**2 + by_hazard_twice * hazard**2
    expected, mean_square, by_frailty_parameter = (
        np.einsum("qc,qc->c", weight, at_nodes) / total
        for at_nodes in (expected_at_node, square_at_node, by_frailty_parameter)
    )
    value = largest + np.log(total) + np.log(variance_ratio) / 2
    curvature = expected - mean_square + expected**2
    higher = _higher_derivatives(sums, np.sqrt(variance_ratio * variance), variance)
    return np.array([value, expected, curvature, by_frailty_parameter, *higher])
