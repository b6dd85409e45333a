"""The states and transitions that lie ahead of someone who starts in a given state."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._numerics import Array


class StateGraph(NamedTuple):
    """States numbered anew: 0 is the starting state, and the absorbing ones come last.

    If the clock restarts in each state, 0 is the first stay alone. A return to the starting state
    then has another number, because its clock is another.

    Attributes
    ----------
    states, hazards : Array
        The position in the model of each of these states, and of each of these transitions.
    origin, destination : Array
        The two states of each transition, in the new numbering.
    n_transient : int
        The number of states that can be left.
    """

    states: Array
    hazards: Array
    origin: Array
    destination: Array
    n_transient: int
    restarts_clock: bool

    @classmethod
    def ahead_of(cls, layout: TransitionLayout, start: int) -> "StateGraph":
        """Return the part of a model that can be reached from a state."""
        restarts_clock = layout.timescale == "gap" and not layout.is_competing_risks
        later = [k for k in states_after(layout, start) if restarts_clock or k != start]
        later.sort(key=lambda state: bool(layout.absorbing[state]))
        states = np.array([start, *later])
        origin, hazards = np.nonzero(states[:, None] == layout.from_state)
        place = {state: k for k, state in enumerate(states.tolist())}
        destination = np.array([place[state] for state in layout.to_state[hazards].tolist()])
        return cls(states, hazards, origin, destination, int(origin.max()) + 1, restarts_clock)

    def first_stay(self) -> "StateGraph":
        """Return the graph that ends when the starting state is left."""
        own = self.origin == 0
        return StateGraph(
            self.states, self.hazards[own], self.origin[own], self.destination[own], 1, False
        )

    def total_by_origin(self, values: Array) -> Array:
        """Sum, along a first axis of transitions, over those that leave each transient state."""
        return np.array([values[self.origin == k].sum(axis=0) for k in range(self.n_transient)])


def states_after(layout: TransitionLayout, start: int) -> list[int]:
    """Return the states that can be reached from one, by one transition or more."""
    reached = np.zeros(len(layout.states), dtype=bool)
    for _ in layout.states:
        reached[layout.to_state[reached[layout.from_state] | (layout.from_state == start)]] = True
    return np.flatnonzero(reached).tolist()
