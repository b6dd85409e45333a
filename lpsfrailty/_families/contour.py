"""The series of the PVF and positive stable families for many events, by a contour integral.

The sum over j of c(d, j) y^(d - j) is d! times the coefficient of z^d in

    exp(y h),    h = (w^-m - 1) / m,    w = 1 - z.

With z = exp(-u), Cauchy's formula makes that coefficient the integral of exp(y h + d u) / (2 pi i)
along a path that passes upward to the right of u = 0. The path taken is a hyperbola through the
saddle point, which bends left as that of steepest descent does. The integrand then hardly
oscillates, and the trapezoid rule gives about 10 digits at a cost that does not grow with d.
"""

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, solve_increasing

FEWEST_EVENTS = 40
"""With fewer events, the integrand is not negligible where the path has to end."""
LARGEST_M = 5.0
"""For a larger m, the integrand can have several saddle points that matter."""

_STEP, _BEND = 0.0625, np.pi / 8
_NODES = _STEP * np.arange(88)
_PATH = 1j * np.cos(_BEND) * np.sinh(_NODES) - np.sin(_BEND) * (np.cosh(_NODES) - 1)
"""The upper half of the hyperbola, from the saddle point, in units of the peak's width."""
_WEIGHTS = 1j * np.cos(_BEND) * np.cosh(_NODES) - np.sin(_BEND) * np.sinh(_NODES)
_WEIGHTS *= np.where(_NODES > 0, _STEP, _STEP / 2) / np.pi
_FURTHEST = 2.5
"""The path ends at this imaginary part, short of pi, where z would come round again."""


def _minus_log_w(u: Array) -> Array:
    """Return -log(1 - exp(-u)), to full precision for any positive u."""
    return np.log1p(1 / np.expm1(np.minimum(u, 700)))


def _saddle_point(events: Array, log_y: Array, m: float) -> tuple[Array, Array]:
    """Return the u at which exp(y h + d u) / u is least, and the width of its peak across there.

    Without the divisor, that point could lie all but on the branch point at 0.
    """

    def fall_and_curvature(u: Array) -> tuple[Array, Array]:
        minus_log_w = _minus_log_w(u)
        fall = np.exp(np.minimum(log_y + (m + 1) * minus_log_w - u, 300))
        return fall + 1 / u, fall * (1 + (m + 1) * np.expm1(minus_log_w)) + 1 / u**2

    def excess(log_u: Array) -> tuple[Array, Array]:
        fall, curvature = fall_and_curvature(np.exp(log_u))
        return np.log(events / fall), np.exp(log_u) * curvature / fall

    low, high = -np.log(events) - 0.1, np.log(np.maximum(log_y, 0) + m + 2)
    guess = np.log(np.logaddexp(0, log_y - np.log(events)) + 1 / events)
    u = np.exp(solve_increasing(excess, np.clip(guess, low, high), low, high, 1e-6))
    return u, fall_and_curvature(u)[1] ** -0.5


def contour_sums(events: Array, log_argument: Array, m: float) -> Array:
    """Return the fields of ``SeriesSums``, as (fields, clusters); y is exp(-log_argument)."""
    d = events.astype(float)
    saddle, width = _saddle_point(d, -log_argument, m)
    # At the saddle point: -log w, y w^-m, and y h with its two derivatives in m.
    log_term = _minus_log_w(saddle)
    power = np.exp(m * log_term - log_argument)
    height = power * log_term * special.exprel(-m * log_term)
    height_by_m = (log_term * power - height) / m
    height_by_m_twice = (log_term**2 * power - 2 * height_by_m) / m

    # The changes in those along the path, as (nodes, clusters).
    shift = _PATH[:, None] * width
    on_path = shift.imag < _FURTHEST
    shift *= on_path
    log_change = -special.log1p(-special.expm1(-shift) * np.expm1(log_term))
    change = power * special.expm1(m * log_change) / m
    log_along = log_term + log_change
    by_m = (log_change * power + (m * log_along - 1) * change) / m
    by_m_twice = (log_change * (log_along + log_term) * power - 2 * by_m) / m
    by_m_twice += log_along**2 * change

    weights = _WEIGHTS[:, None] * on_path
    terms = weights * np.exp(change + d * shift)
    total = terms.imag.sum(axis=0)
    # Where y h hardly changes, most of the integrand is z^-d, whose integral is 0.
    if (flat := power < 1).any():
        rest = special.expm1(change[:, flat]) * np.exp(d[flat] * shift[:, flat])
        total[flat] = (weights[:, flat] * rest).imag.sum(axis=0)

    def mean(values: Array) -> Array:
        return np.asarray((terms * values).imag.sum(axis=0) / total)

    mean_change, mean_by_m = mean(change), mean(by_m)
    mean_power_of_y, score = height + mean_change, height_by_m + mean_by_m
    log_coefficient = height + d * saddle + np.log(total * width)
    return np.array(
        [
            log_coefficient + special.gammaln(d + 1) + d * log_argument,
            d - mean_power_of_y,
            mean_power_of_y + mean(change**2) - mean_change**2,
            score,
            height_by_m_twice + mean(by_m_twice + by_m**2) - mean_by_m**2,
            mean_change * mean_by_m - mean(change * by_m) - score,
        ]
    )
