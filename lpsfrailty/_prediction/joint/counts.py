"""One subject's mean number of events before death, on a grid of time cells.

The cumulative hazards that come in are at a frailty of 1, and have the shape (times,). That of
recurrence is taken at the edges of the cells, and that of death in their middles. Gradients are in
all the joint model's parameters, which end with the power and the frailty parameter.
"""

from functools import cache

import numpy as np
from scipy import linalg, special

from lpsfrailty._frailty.powers.distribution import SubjectQuadrature
from lpsfrailty._numerics import Array, run_starts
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


@cache
def cell_means_rule() -> tuple[Array, Array]:
    """Return points in units of a cell, and the (cells, points) matrix of means over each cell.

    The frailest have most of their gaps early in the first cell, so it is cut ever finer.
    """
    edges = np.r_[0, 0.5 ** np.arange(14, 0, -1), np.arange(1, RENEWAL_CELLS + 1)]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return points, (points // 1 == np.arange(RENEWAL_CELLS)[:, None]) * (half * weights).ravel()


def renewal_nodes(nodes: SubjectQuadrature) -> Array:
    """Return the positions of the nodes that add anything to a count."""
    return np.flatnonzero(nodes.weights * (1 + np.exp(nodes.log_frailty)) > _NEGLIGIBLE_NODE)


def renewals(
    log_frailty: Array, next_event: ValueAndGradient, new_gap: ValueAndGradient
) -> ValueAndGradient:
    """Return (nodes, cells) mean numbers of events without death, when each restarts the clock.

    Someone has had an event by t exactly when there is a last one before t. So the chance of a
    first event is the convolution of the rate of events with the survival of a gap, and the rate
    is found by undoing that convolution. ``next_event`` is the cumulative hazard of the next event
    at each cell's end. ``new_gap`` is that of a gap that has lasted for each of the points of
    ``cell_means_rule`` by each cell's end, as (cells, points). One row serves for all the cells if
    the covariates stay as they are.
    """
    cells, cell_means = np.arange(RENEWAL_CELLS), cell_means_rule()[1]
    lags = np.subtract.outer(cells, cells)
    events = np.zeros((len(log_frailty), RENEWAL_CELLS))
    gradient = np.zeros((*events.shape, next_event.gradient.shape[1]))
    # Only the parameters of recurrence enter.
    used = np.flatnonzero(next_event.gradient.any(axis=0) | new_gap.gradient.any(axis=(0, 1)))
    next_event_slopes, gap_slopes = next_event.gradient[:, used], new_gap.gradient[:, :, used]
    # Where each lag is among the mean survivals of gaps; negative lags are masked.
    by_lag = cells[:, None] % len(new_gap.value) * RENEWAL_CELLS + np.maximum(lags, 0)
    is_past = lags >= 0
    cell_of_point, point_weights = cell_means.argmax(axis=0), cell_means.max(axis=0)
    first_points = run_starts(cell_of_point)
    lags_of_points = np.maximum(lags, 0)[:, cell_of_point]
    weights_of_points = is_past[:, cell_of_point] * point_weights

    for k, frailty in enumerate(np.exp(log_frailty)):
        tick()
        event_free = np.exp(-frailty * next_event.value)
        gap_survival = np.exp(-frailty * new_gap.value)
        mean_gap_survival = np.maximum(gap_survival @ cell_means.T, 1e-12 * (cells == 0))
        inverse = linalg.lapack.dtrtri(mean_gap_survival.take(by_lag) * is_past, lower=True)[0]
        events[k] = inverse @ (1 - event_free)
        if len(gap_survival) == 1:  # the points of each cell can be summed first
            by_point = (point_weights * gap_survival[0])[:, None] * gap_slopes[0]
            by_cell = np.add.reduceat(by_point, first_points)
            slopes = (events[k].take(by_lag) * is_past) @ by_cell
        else:
            by_new_gap = events[k].take(lags_of_points) * weights_of_points * gap_survival
            slopes = (by_new_gap[:, None] @ gap_slopes)[:, 0]
        slopes += event_free[:, None] * next_event_slopes
        gradient[k][:, used] = frailty * (inverse @ slopes)
    return ValueAndGradient(events, gradient)


def renewal_count(
    nodes: SubjectQuadrature, without_death: ValueAndGradient, terminal: ValueAndGradient
) -> ValueAndGradient:
    """Return the count by the edges of equal cells, from the ``renewals`` at ``renewal_nodes``."""
    kept, alive = renewal_nodes(nodes), _survival(nodes, terminal)
    events = np.zeros_like(alive)
    events[kept] = without_death.value * alive[kept]
    weights = (nodes.weights[:, None] * alive)[kept].T
    gradient = (weights[:, None] @ without_death.gradient.swapaxes(0, 1))[:, 0]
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
    padded = (np.concatenate([np.zeros_like(part[:1]), part]) for part in by_cell)
    return ValueAndGradient(*(part.cumsum(axis=0) for part in padded))
