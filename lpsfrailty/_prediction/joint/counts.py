"""The mean number of events before death, given the frailty's law on a grid of nodes.

Gradients are in all the joint model's parameters, which end with the power and v.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import Values

CELLS = 64
"""Of the grid on which the renewal equation is solved."""


class Law(NamedTuple):
    """One subject's log frailties and their weights, with the gradients of the log weights."""

    log_frailty: Array
    weights: Array
    scores: Array
    power: float

    def mean(self, values: Array, gradient: Array) -> Values:
        """Average (nodes, times) values, given the averaged gradient at fixed weights."""
        return Values(self.weights @ values, gradient + (values.T * self.weights) @ self.scores)


def _alive(law: Law, terminal: Values) -> tuple[Array, Array]:
    """Return survival at each node and time, and each node's multiple of the hazard of death."""
    factor = np.exp(np.minimum(law.power * law.log_frailty, 300))
    return np.exp(-np.outer(factor, terminal.value)), factor


def _through_death(law: Law, terminal: Values, factor: Array, terms: Array) -> Array:
    """Return the gradient of the mean of (nodes, times) terms that are multiples of survival."""
    weights = law.weights * factor
    gradient = -(weights @ terms)[:, None] * terminal.gradient
    gradient[:, -2] -= (weights * law.log_frailty) @ terms * terminal.value
    return gradient


def risk(law: Law, terminal: Values) -> Values:
    """Return the chance of death, for cumulative hazards at U = 1 with shape (times,)."""
    alive, factor = _alive(law, terminal)
    dead = -np.expm1(-np.outer(factor, terminal.value))
    return law.mean(dead, -_through_death(law, terminal, factor, alive))


def _running(found: Values) -> Values:
    return Values(*(np.cumsum(np.insert(part, 0, 0, axis=0), axis=0) for part in found))


def incidence(law: Law, first: Values, terminal: Values) -> Values:
    """Return the chance of an event that happens once, at the edges of some cells.

    Its hazard ``first`` is taken at the edges, and ``terminal`` in the middle of each cell.
    """
    frailty, (alive, factor) = np.exp(law.log_frailty), _alive(law, terminal)
    exposure = np.outer(frailty, first.value)
    waiting, terms = np.exp(-exposure), np.diff(-np.expm1(-exposure)) * alive
    gradient, weights = _through_death(law, terminal, factor, terms), law.weights * frailty
    for ends, sign in ((slice(1, None), 1), (slice(-1), -1)):
        gradient += sign * (weights @ (waiting[:, ends] * alive))[:, None] * first.gradient[ends]
    return _running(law.mean(terms, gradient))


def calendar_count(law: Law, recurrent: Values, terminal: Values, units: Array) -> Values:
    """Return the count at the edges of some cells, with hazards taken as for ``incidence``.

    A cell is 1 / ``units`` of the resolution long, and a unit of time records one event at most.
    """
    frailty, (alive, factor) = np.exp(law.log_frailty), _alive(law, terminal)
    expected = np.outer(frailty, np.diff(recurrent.value))
    terms = expected * special.exprel(-expected * units) * alive
    slope = (law.weights * frailty) @ (np.exp(-expected * units) * alive)
    gradient = slope[:, None] * np.diff(recurrent.gradient, axis=0)
    return _running(law.mean(terms, gradient + _through_death(law, terminal, factor, terms)))


def cell_rule() -> tuple[Array, Array]:
    """Return points in units of a cell, and the (cells, points) matrix of means over each cell.

    The frailest have most of their gaps early in the first cell, so it is cut ever finer.
    """
    edges = np.r_[0, 0.5 ** np.arange(14, 0, -1), np.arange(1, CELLS + 1)]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return points, (points // 1 == np.arange(CELLS)[:, None]) * (half * weights).ravel()


def renewal_count(law: Law, first: Values, gaps: Values, means: Array, terminal: Values) -> Values:
    """Return the count at the edges of equal cells, when each event restarts the clock.

    Someone has had an event by t exactly when there is a last one before t, so the chance of
    a first event is the convolution of the events' rate with the survival of a gap. ``first``
    is the hazard of the next event at each cell's end, and ``gaps`` that of a fresh gap at the
    points of ``cell_rule``, whose matrix is ``means``.
    """
    alive, factor = _alive(law, terminal)
    terms, lags = np.zeros_like(alive), np.subtract.outer(*[np.arange(CELLS)] * 2)
    by_first, by_gap = np.zeros((CELLS, CELLS)), np.zeros((CELLS, len(gaps.value)))

    def convolution(series: Array) -> Array:
        return np.append(series, np.zeros(CELLS))[lags]

    for k in np.flatnonzero(law.weights * (1 + np.exp(law.log_frailty)) > 1e-9):
        frailty = np.exp(law.log_frailty[k])
        waiting, lasting = np.exp(-frailty * first.value), np.exp(-frailty * gaps.value)
        survival = np.maximum(means @ lasting, 1e-12 * (np.arange(CELLS) == 0))
        inverse = linalg.lapack.dtrtri(convolution(survival), lower=True)[0]
        events = inverse @ (1 - waiting)
        terms[k] = events * alive[k]
        inverse *= (law.weights[k] * frailty * alive[k])[:, None]
        by_first += inverse * waiting
        by_gap += inverse @ convolution(events) @ means * lasting
    gradient = by_first @ first.gradient + by_gap @ gaps.gradient
    return _running(law.mean(terms, gradient + _through_death(law, terminal, factor, terms)))
