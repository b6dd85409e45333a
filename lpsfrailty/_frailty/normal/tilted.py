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
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array, chunks

_LOG_CUTOFF = 30.0
"""The fall from its peak at which the log integrand is cut."""
_SINH_SCALE = 4.0
"""The distance in y from the upper end of the grid within which nodes are about evenly spaced."""
WIDE_NODES = 96
"""The number of nodes of ``wide_lognormal``."""
NODES_AT_ONCE = 16_384
_AMPLE_INFORMATION = 100.0
"""The ratio of a cell's information to its cavity's at which the curvature changes formula."""
_SMALL_VARIANCE = 1e-6
"""Below this variance the higher cumulants are lost in rounding, and are taken toward 0."""


@cache
def _hermite_rule(n_nodes: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and log weights for the standard normal density, as columns."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes[:, None], np.log(weights / np.sqrt(2 * np.pi))[:, None]


def _powers(nodes: Array) -> Array:
    """Return the powers from 0 to 4 of a column of nodes, as rows."""
    return np.vander(nodes[:, 0], 5, increasing=True).T


def _higher_derivatives(sums: Array, scale: Array | float, variance: Array) -> tuple[Array, Array]:
    """Return the last two rows, from the weighted sums of the powers 0 to 4 of y / ``scale``.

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


class _Peak(NamedTuple):
    """The mode of a tilted distribution under a lognormal frailty or none.

    The log of such a frailty is normal, so it only changes the mean and ``variance`` of y.
    ``log_hazard`` is the cell's at the mode, and ``value`` is the log integrand there, less the
    normal density's constant.
    """

    events: Array
    variance: Array
    log_hazard: Array
    hazard: Array
    value: Array

    @classmethod
    def of(cls, cavity: Array, frailty_parameter: float) -> "_Peak":
        """The hazard times the variance is a Wright omega function."""
        events, log_exposure = cavity[0], np.log(cavity[1])
        mean, variance = cavity[2] - frailty_parameter / 2, cavity[3] + frailty_parameter
        argument = log_exposure + mean + events * variance
        omega = special.wrightomega(argument + np.log(variance)).real
        # With many events the difference of these two would lose its digits.
        is_large = omega > 1
        log_hazard = np.where(is_large, np.log(np.maximum(omega, 1) / variance), argument - omega)
        hazard = np.exp(log_hazard)
        shift = np.where(is_large, log_hazard - log_exposure - mean, variance * (events - hazard))
        value = events * (mean + shift) - hazard - shift**2 / (2 * variance)
        return cls(events, variance, log_hazard, hazard, value)

    def moments(self, sums: Array, scale: Array | float, spacing: Array) -> Array:
        """Return the six rows, from weighted ``sums`` over the nodes.

        Those are of the powers 0 to 4 of (y - mode) / ``scale``, and then of the hazard's relative
        excess over that at the mode, and of its square. The first, times ``spacing``, is the
        integral relative to the peak.
        """
        mean, square, _, _, excess, squared_excess = sums[1:] / sums[0]
        expected = self.hazard * (1 + excess)
        # The curvature follows from the variance of the hazard, or from that of y. The first form
        # cancels where the cell says much more than its cavity, and the second where it says less.
        by_hazard = expected - self.hazard**2 * (squared_excess - excess**2)
        by_effect = (1 - scale**2 * (square - mean**2) / self.variance) / self.variance
        odds = (self.hazard * self.variance / _AMPLE_INFORMATION) ** 2
        curvature = (by_hazard + odds * by_effect) / (1 + odds)
        slope, value = self.events - expected, self.value + np.log(sums[0] * spacing)
        higher = _higher_derivatives(sums[:5], scale, self.variance)
        return np.array([value, expected, curvature, (slope**2 - slope - curvature) / 2, *higher])


def lognormal(cavity: Array, frailty_parameter: float, n_nodes: int) -> Array:
    """Return the moments under a lognormal frailty or none, by Gauss-Hermite quadrature."""
    nodes, log_weights = _hermite_rule(n_nodes)
    # Above the mode, the integrand falls faster than the normal density.
    near = nodes[:, 0] < np.sqrt(2 * _LOG_CUTOFF)
    nodes, log_weights = nodes[near], log_weights[near]
    peak, powers = _Peak.of(cavity, frailty_parameter), _powers(nodes)
    spacing = 1 / np.sqrt(1 + peak.hazard * peak.variance)
    scale = np.sqrt(peak.variance) * spacing
    # At a distance d from the mode, the log weight gains the hazard times d + d^2 / 2 - excess.
    of_nodes = np.hstack([log_weights, nodes, nodes**2 / 2])
    of_cells = np.array([np.ones_like(scale), peak.hazard * scale, peak.hazard * scale**2])
    sums = np.empty((7, len(scale)))
    for part in chunks(len(scale), NODES_AT_ONCE // len(nodes)):
        excess, weight = np.expm1(nodes * scale[part]), of_nodes @ of_cells[:, part]
        weight -= peak.hazard[part] * excess
        np.maximum(weight, -200, out=weight)  # an exponential that underflows is slow
        sums[:5, part] = powers @ np.exp(weight, out=weight)
        weight *= excess
        sums[5:, part] = powers[0] @ weight, np.einsum("qc,qc->c", weight, excess)
    return peak.moments(sums, scale, spacing)


def wide_lognormal(cavity: Array, frailty_parameter: float) -> Array:
    """Return what ``lognormal`` does, for a cavity of any variance.

    An outlying covariate with a random slope gives a very wide cavity. The integrand then has a
    long left tail, and drops steeply where the cumulative hazard passes 1. So a trapezoid rule
    is used, after a sinh transformation that crowds the nodes towards the upper end.
    """
    peak = _Peak.of(cavity, frailty_parameter)
    log_room = np.log(_LOG_CUTOFF) - peak.log_hazard
    log_room = np.logaddexp(log_room, (log_room + np.log(2)) / 2)
    reach = np.sqrt(2 * _LOG_CUTOFF * peak.variance)
    upper_end = np.minimum(reach, np.logaddexp(0, log_room))
    left_reach = np.exp(np.minimum(np.log(reach), log_room))
    grid_length = np.arcsinh((upper_end + left_reach) / _SINH_SCALE)
    nodes = (np.arange(WIDE_NODES)[:, None] + 0.5) / WIDE_NODES * grid_length
    from_mode = upper_end - _SINH_SCALE * np.sinh(nodes)
    # The excess is relative to a hazard of at least 1e-100, so that its square cannot overflow.
    peak = peak._replace(hazard=np.maximum(peak.hazard, 1e-100))
    excess = np.expm1(from_mode + np.minimum(peak.log_hazard - np.log(1e-100), 0))
    log_weight = peak.hazard * (from_mode - excess) - from_mode**2 / (2 * peak.variance)
    square = from_mode * from_mode
    summed = [np.ones_like(square), from_mode, square, square * from_mode, square * square]
    weight = np.cosh(nodes) * np.exp(log_weight)
    sums = np.array([np.einsum("qc,qc->c", weight, each) for each in (*summed, excess, excess**2)])
    spacing = _SINH_SCALE * grid_length / WIDE_NODES / np.sqrt(2 * np.pi * peak.variance)
    return peak.moments(sums, 1.0, spacing)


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
    sums = _powers(nodes) @ weight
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
