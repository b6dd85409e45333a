"""One subject's mean number of events before death, on a grid of time cells.

The cumulative hazards that come in are at a frailty of 1, and have the shape (times,). That of
recurrence is taken at the edges of the cells, and that of death in their middles. Gradients are in
all the joint model's parameters, which end with the power and the frailty parameter.
"""

import numpy as np
from scipy import linalg, special

from lpsfrailty._frailty.powers.distribution import SubjectQuadrature
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._progress import tick

RENEWAL_CELLS = 64
"""The cells of the grid on which the renewal equation is solved."""
_POWER_COLUMN = -2
_NEGLIGIBLE_NODE = 1e-9


def cumulative_incidence(
    nodes: SubjectQuadrature, recurrent: ValueAndGradient, terminal: ValueAndGradient
) -> ValueAndGradient:
    """Return the chance of an event that happens at most once, by each edge."""
    frailty, alive = np.exp(nodes.log_frailty), _survival(nodes, terminal)
    hazard = np.outer(frailty, recurrent.value)
    event_free = np.exp(-hazard)
    events = np.diff(-np.expm1(-hazard)) * alive
    weights = nodes.weights * frailty
    by_cell_end = weights @ (event_free[:, 1:] * alive)
    by_cell_start = weights @ (event_free[:, :-1] * alive)
    gradient = (
        by_cell_end[:, None] * recurrent.gradient[1:]
        - by_cell_start[:, None] * recurrent.gradient[:-1]
    )
    return _accumulated(nodes, terminal, events, gradient)


def calendar_count(
    nodes: SubjectQuadrature,
    recurrent: ValueAndGradient,
    terminal: ValueAndGradient,
    unit_in_cells: Array,
) -> ValueAndGradient:
    """Return the count by each edge, when the clock of recurrences runs on after each.

    A unit of recorded time holds one event at most. ``unit_in_cells`` is its length over that of
    each cell, and 0 for exact times.
    """
    frailty, alive = np.exp(nodes.log_frailty), _survival(nodes, terminal)
    hazard = np.outer(frailty, np.diff(recurrent.value))
    events = hazard * special.exprel(-hazard * unit_in_cells) * alive
    by_hazard = (nodes.weights * frailty) @ (np.exp(-hazard * unit_in_cells) * alive)
    gradient = by_hazard[:, None] * np.diff(recurrent.gradient, axis=0)
    return _accumulated(nodes, terminal, events, gradient)


def cell_means_rule() -> tuple[Array, Array]:
    """Return points in units of a cell, and the (cells, points) matrix of means over each cell.

    The frailest have most of their gaps early in the first cell, so it is cut ever finer.
    """
    edges = np.r_[0, 0.5 ** np.arange(14, 0, -1), np.arange(1, RENEWAL_CELLS + 1)]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return points, (points // 1 == np.arange(RENEWAL_CELLS)[:, None]) * (half * weights).ravel()


def renewal_count(
    nodes: SubjectQuadrature,
    next_event: ValueAndGradient,
    new_gap: ValueAndGradient,
    cell_means: Array,
    terminal: ValueAndGradient,
) -> ValueAndGradient:
    """Return the count by the edges of equal cells, when each event restarts the clock.

    Someone has had an event by t exactly when there is a last one before t. So the chance of a
    first event is the convolution of the rate of events with the survival of a gap, and the rate
    is found by undoing that convolution. ``next_event`` is the cumulative hazard of the next event
    at each cell's end. ``new_gap`` is that of a gap that has lasted for each of the points of
    ``cell_means_rule`` by each cell's end, as (cells, points). One row serves for all the cells if
    the covariates stay as they are.
    """
    alive, cells = _survival(nodes, terminal), np.arange(RENEWAL_CELLS)
    lags = np.subtract.outer(cells, cells)
    events = np.zeros_like(alive)
    by_next_event = np.zeros((RENEWAL_CELLS, RENEWAL_CELLS))
    gradient = np.zeros_like(terminal.gradient)
    # Where each lag is among the mean survivals of gaps; negative lags are masked.
    by_lag = cells[:, None] % len(new_gap.value) * RENEWAL_CELLS + np.maximum(lags, 0)
    is_past = lags >= 0
    cell_of_point = cell_means.argmax(axis=0)
    lags_of_points = np.maximum(lags, 0)[:, cell_of_point]
    weights_of_points = is_past[:, cell_of_point] * cell_means.max(axis=0)

    for k in np.flatnonzero(nodes.weights * (1 + np.exp(nodes.log_frailty)) > _NEGLIGIBLE_NODE):
        tick()
        frailty = np.exp(nodes.log_frailty[k])
        event_free = np.exp(-frailty * next_event.value)
        gap_survival = np.exp(-frailty * new_gap.value)
        mean_gap_survival = np.maximum(gap_survival @ cell_means.T, 1e-12 * (cells == 0))
        inverse = linalg.lapack.dtrtri(mean_gap_survival.take(by_lag) * is_past, lower=True)[0]
        without_death = inverse @ (1 - event_free)
        events[k] = without_death * alive[k]
        inverse *= (nodes.weights[k] * frailty * alive[k])[:, None]
        by_next_event += inverse * event_free
        by_new_gap = without_death.take(lags_of_points) * weights_of_points * gap_survival
        through_gaps = (
            by_new_gap.reshape(len(gap_survival), -1, len(cell_means.T)) @ new_gap.gradient
        )
        gradient += inverse @ through_gaps.reshape(gradient.shape)
    gradient += by_next_event @ next_event.gradient
    return _accumulated(nodes, terminal, events, gradient)


def _factor_on_death(nodes: SubjectQuadrature) -> Array:
    return np.exp(np.minimum(nodes.power * nodes.log_frailty, 300))


def _survival(nodes: SubjectQuadrature, terminal: ValueAndGradient) -> Array:
    """Return the chance of being alive at each node and time."""
    return np.exp(-np.outer(_factor_on_death(nodes), terminal.value))


def _accumulated(
    nodes: SubjectQuadrature, terminal: ValueAndGradient, events: Array, gradient: Array
) -> ValueAndGradient:
    """Average (nodes, cells) events over the frailty, and sum them up to each edge.

    ``gradient`` is that of the average through the hazard of recurrence. The events are multiples
    of survival, which gives the part through the hazard of death and the power.
    """
    weights = nodes.weights * _factor_on_death(nodes)
    gradient = gradient - (weights @ events)[:, None] * terminal.gradient
    gradient[:, _POWER_COLUMN] -= (weights * nodes.log_frailty) @ events * terminal.value
    by_cell = nodes.mean(events, gradient)
    return ValueAndGradient(*(np.cumsum(np.insert(part, 0, 0, axis=0), axis=0) for part in by_cell))
