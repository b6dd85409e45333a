"""State probabilities on one clock: the product integral of the hazards, and its derivatives.

Within each step of a grid the hazards are taken as proportional, and entries into a state as
evenly spread. That rule is of second order. However large the hazards, it keeps each probability
between 0 and 1 and their sum at 1.

A *path* here is one row at one value of the frailties.
"""

from functools import cached_property

import numpy as np

from lpsfrailty._numerics import Array
from lpsfrailty._prediction.states.graph import StateGraph

_SERIES_BELOW = 1e-3


def exit_factors(total: Array) -> tuple[Array, Array]:
    """Return the chance of leaving a state within a step, over the step's ``total`` hazard a.

    The first factor, (1 - exp(-a)) / a, is for those present at the start of the step. It is also
    the chance that someone who enters during the step is still there at its end. The second,
    (1 - first) / a, is for those entrants. The slope of the first in a is the second less itself.
    """
    positive = np.maximum(total, 1e-300)
    present = -np.expm1(-positive) / positive
    series = 1 / 2 - total * (1 / 6 - total * (1 / 24 - total / 120))
    return present, np.where(total < _SERIES_BELOW, series, (1 - present) / positive)


def solve_onward(onward: Array, right: Array) -> Array:
    """Solve x = onward @ x + right in place, for many systems along the trailing axes.

    ``onward`` holds chances that sum to less than 1, so the elimination needs no pivoting.
    """
    for i in range(len(onward)):
        if onward[i, i].any():
            remainder = 1 - onward[i, i]
            onward[i, i] = 0
            onward[i] /= remainder
            right[i] /= remainder
        for j in range(len(onward)):
            if j != i and onward[j, i].any():
                factor = onward[j, i].copy()
                onward[j, i] = 0
                onward[j] += factor * onward[i]
                right[j] += factor * right[i]
    return right


class MarkovPaths:
    """The state probabilities of paths that start in state 0.

    ``increments`` are the cumulative hazards of each step, as (transitions, steps, paths).
    ``readout`` is (outputs, steps + 1): each output is that weighted sum over the grid's points.
    ``values`` holds the outputs, as (paths, outputs, states).
    """

    def __init__(self, graph: StateGraph, increments: Array, readout: Array) -> None:
        self._graph, self._increments, self._readout = graph, increments, readout
        n_transient, n_states = graph.n_transient, len(graph.states)
        _, n_steps, n_paths = increments.shape
        self._total = graph.total_by_origin(increments)
        self._present, self._entrant = exit_factors(self._total)

        # Where someone who enters a transient state during a step is at the end of that step.
        onward = np.zeros((n_transient, n_transient, n_steps, n_paths))
        self._fate = np.zeros((n_transient, n_states, n_steps, n_paths))
        transient = np.arange(n_transient)
        self._fate[transient, transient] = self._present
        for increment, i, j in zip(increments, graph.origin, graph.destination, strict=True):
            (onward if j < n_transient else self._fate)[i, j] = self._entrant[i] * increment
        solve_onward(onward, self._fate)

        # The same for those who leave each state, weighted by the hazards of their transitions.
        self._leavers = np.zeros_like(self._fate)
        for increment, i, j in zip(increments, graph.origin, graph.destination, strict=True):
            if j < n_transient:
                self._leavers[i] += increment * self._fate[j]
            else:
                self._leavers[i, j] += increment
        self._staying = np.exp(-self._total)
        self._step = self._present[:, None] * self._leavers
        self._step[transient, transient] += self._staying

        self._occupancy = occupancy = np.zeros((n_steps + 1, n_states, n_paths))
        occupancy[0, 0] = 1
        for n in range(n_steps):
            before = occupancy[n, :n_transient]
            np.einsum("ip,ijp->jp", before, self._step[:, :, n], out=occupancy[n + 1])
            occupancy[n + 1, n_transient:] += occupancy[n, n_transient:]
        self.values: Array = np.tensordot(readout, occupancy, 1).transpose(2, 0, 1)

    def derivatives(self, weights: Array, with_levels: bool) -> tuple[Array, Array | None]:
        """Return the outputs' derivatives in the increments, and perhaps in each log hazard.

        The first are summed with ``weights``, of shape (transitions, groups, members), where the
        paths run through each group's members in turn. They are (groups, transitions, steps,
        outputs * states). The second have the shape of ``values``, and then the transitions.
        """
        return self._in_increments(weights), self._in_levels() if with_levels else None

    def _in_increments(self, weights: Array) -> Array:
        n_transitions, n_groups, _ = weights.shape
        n_transient, n_states, n_steps, n_paths = self._step.shape
        effects = self._effects * weights.reshape(n_transitions, 1, 1, n_paths)
        effects = effects.transpose(2, 0, 3, 1).reshape(n_steps, n_transitions, n_groups, -1)
        steps = np.ascontiguousarray(self._step.transpose(2, 3, 0, 1))
        n_outputs = len(self._readout) * n_states
        found = np.zeros((n_groups, n_transitions, n_steps, n_outputs))
        reads = self._readout[:, 1:] != 0
        is_read, lows = reads.any(axis=0).tolist(), reads.argmax(axis=0).tolist()
        highs = (len(reads) - reads[::-1].argmax(axis=0)).tolist()
        # The derivatives of the outputs in the probabilities after step n, from the last step back.
        adjoint, first = np.zeros((n_paths, n_states, n_outputs)), n_outputs
        for n in reversed(range(n_steps)):
            if is_read[n]:
                low, high = lows[n], highs[n]
                first = min(first, low * n_states)
                for state in range(n_states):
                    own = slice(low * n_states + state, high * n_states, n_states)
                    adjoint[:, state, own] += self._readout[low:high, n + 1]
            if first < n_outputs:
                later = adjoint[:, :, first:]
                by_group = later.reshape(n_groups, -1, n_outputs - first)
                found[:, :, n, first:] = effects[n].swapaxes(0, 1) @ by_group
                later[:, :n_transient] = steps[n] @ later
        return found

    def _in_levels(self) -> Array:
        n_transient, _, n_steps, _ = self._step.shape
        # After step n: its own effect, and then what it carries forward from the earlier steps.
        slopes = np.ascontiguousarray(
            (self._effects * self._increments[:, None]).transpose(2, 0, 1, 3)
        )
        for n in range(1, n_steps):
            slopes[n] += np.einsum(
                "kip,ijp->kjp", slopes[n - 1, :, :n_transient], self._step[:, :, n]
            )
            slopes[n, :, n_transient:] += slopes[n - 1, :, n_transient:]
        return np.tensordot(self._readout[:, 1:], slopes, 1).transpose(3, 0, 2, 1)

    @cached_property
    def _effects(self) -> Array:
        """The slopes of each step's result in its increments: (transitions, states, ...)."""
        graph, total, present, entrant = self._graph, self._total, self._present, self._entrant
        n_transient = graph.n_transient
        before = self._occupancy[:-1, :n_transient].swapaxes(0, 1)
        entering = np.einsum("inp,ijnp->jnp", before * present, self._leavers[:, :n_transient])
        entering /= present
        entrant_slope = np.where(
            total < _SERIES_BELOW,
            total / 12 - 1 / 6,
            (present - 2 * entrant) / np.maximum(total, _SERIES_BELOW),
        )
        # A transition's flow is its increment times the mean occupancy of its origin.
        exposure = before * present + entering * entrant
        exposure_slope = before * (entrant - present) + entering * entrant_slope
        effects = (exposure_slope[:, None] * self._leavers)[graph.origin]
        for effect, i, j in zip(effects, graph.origin, graph.destination, strict=True):
            effect[i] -= exposure[i] + exposure_slope[i] * total[i]
            if j < n_transient:
                effect += exposure[i] * self._fate[j]
            else:
                effect[j] += exposure[i]
        return np.asarray(effects)
