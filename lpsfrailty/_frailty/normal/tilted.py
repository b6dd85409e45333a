"""One cell's likelihood, averaged over a normal law for its log hazard y.

Each function returns four rows: the log of that average; the cell's expected events, which are
its events less the slope in y's mean; minus the curvature in that mean; and the slope in v.
"""

from functools import cache

import numpy as np
from scipy import special

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array

_DEPTH, _CLIFF = 30.0, 4.0
WIDE_NODES = 96


@cache
def _rule(size: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_hermitenorm(size)
    return nodes[:, None], np.log(weights / np.sqrt(2 * np.pi))[:, None]


def lognormal(cell: Array, frailty_parameter: float, size: int) -> Array:
    """Average with a lognormal frailty, or none if v is 0: its log only adds to y.

    ``cell`` holds the events, the hazard at y = 0, and y's mean and variance.
    """
    (nodes, log_weights), (events, exposure) = _rule(size), cell[:2]
    mean, variance = cell[2] - frailty_parameter / 2, cell[3] + frailty_parameter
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
    return _rows(value, events, hazard * (1 + first), hazard**2 * (second - first**2))


def wide_lognormal(cell: Array, frailty_parameter: float) -> Array:
    """Do the same for a law of any width, such as an outlying value of a slope gives.

    The integrand is then a wide slope that ends in a cliff, where the hazard passes 1. So the
    nodes of a trapezoid rule crowd towards that end.
    """
    (events, exposure), mean, variance = (
        cell[:2],
        cell[2] - frailty_parameter / 2,
        cell[3] + frailty_parameter,
    )
    level = np.log(exposure) + mean + events * variance
    level -= special.wrightomega(level + np.log(variance)).real
    hazard, room = np.exp(level), np.log(_DEPTH) - level
    room = np.logaddexp(room, (room + np.log(2)) / 2)
    reach = np.sqrt(2 * _DEPTH * variance)
    right = np.minimum(reach, np.logaddexp(0, room))
    span = np.arcsinh((right + np.exp(np.minimum(np.log(reach), room))) / _CLIFF)
    nodes = (np.arange(WIDE_NODES)[:, None] + 0.5) / WIDE_NODES * span
    offset = right - _CLIFF * np.sinh(nodes)
    growth = np.exp(level + offset) - hazard
    weight = np.cosh(nodes) * np.exp(hazard * offset - growth - offset**2 / (2 * variance))
    total, gap = weight.sum(axis=0), events - hazard
    first, second = (np.einsum("qc,qc->c", weight, part) / total for part in (growth, growth**2))
    peak = events * (mean + variance * gap) - hazard - variance * gap**2 / 2
    value = peak + np.log(total * _CLIFF * span / WIDE_NODES / np.sqrt(2 * np.pi * variance))
    return _rows(value, events, hazard + first, second - first**2)


def _rows(value: Array, events: Array, expected: Array, spread: Array) -> Array:
    """Complete a lognormal's rows, from the mean and the variance of the cell's hazard."""
    curvature, slope = expected - spread, events - expected
    return np.array([value, expected, curvature, (slope**2 - slope - curvature) / 2])


def with_frailty(
    cell: Array, near: Array, family: Family, frailty_parameter: float, size: int
) -> Array:
    """Average with any frailty, on nodes about one Newton step from ``near``."""
    (nodes, log_weights), (events, exposure, mean, variance) = _rule(size), cell
    counts, hazard = np.rint(events).astype(np.int64), exposure * np.exp(near)
    terms = family.log_derivative(counts, hazard, frailty_parameter)
    ratio = 1 / (
        1 + variance * np.maximum(-hazard * (terms.by_hazard + hazard * terms.by_hazard_twice), 0)
    )
    step = ratio * (variance * (events + hazard * terms.by_hazard) + mean - near)
    apart = near - mean + np.clip(step, -1, 1) + nodes * np.sqrt(ratio * variance)
    hazard = np.maximum(exposure * np.exp(mean + apart), 1e-60)
    terms = family.log_derivative(np.tile(counts, size), hazard.ravel(), frailty_parameter)
    own, s, ss, by_frailty_parameter = (
        t.reshape(size, -1)
        for t in (terms.value, terms.by_hazard, terms.by_hazard_twice, terms.by_parameter)
    )
    logs = log_weights + own + events * (mean + apart) + (nodes**2 - apart**2 / variance) / 2
    top = logs.max(axis=0)
    weight = np.exp(logs - top)
    total, rate = weight.sum(axis=0), -s * hazard
    expected, square, by_frailty_parameter = (
        np.einsum("qc,qc->c", weight, part) / total
        for part in (rate, rate**2 + ss * hazard**2, by_frailty_parameter)
    )
    value = top + np.log(total) + np.log(ratio) / 2
    return np.array([value, expected, expected - square + expected**2, by_frailty_parameter])
