"""The states of a multi-state model, its transitions, and each row's place among them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.text import as_text
from lpsfrailty._numerics import Array

CENSORED = -1
"""The code of the state in which a row ends, if it ends without a transition."""
EVENT_FREE = "event-free"
"""The state in which everyone starts, unless the user names a column of states."""


class UnknownTransitionError(DataError, KeyError):
    """The model has no transition of this name."""

    __str__ = ValueError.__str__  # a KeyError would print its message in quotes


def transition_name(origin: str, destination: str) -> str:
    """Return the full name of a transition."""
    return f"{origin} -> {destination}"


class StateRows(NamedTuple):
    """Each row's subject, states and calendar times, in the order of the data.

    ``entered`` is the time at which the subject entered the row's state, from which a gap time is
    counted; it is NaN if that was before they were first seen. ``rank`` is 0 for a subject's first
    row, 1 for their next, and so on. A row that ends in a transition may stop when it starts.
    """

    subject: Array
    from_state: Array
    to_state: Array
    start: Array
    stop: Array
    entered: Array
    rank: Array

    def take(self, rows: Array) -> "StateRows":
        """Select rows."""
        return StateRows(*(values[rows] for values in self))


@dataclass(frozen=True, eq=False)
class TransitionLayout:
    """How the rows of a multi-state model were read.

    Attributes
    ----------
    states
        The names of the states. The usual initial state is first, and the absorbing ones last.
    names, from_state, to_state
        Each transition's name, and the positions of its two states.
    rows
        Every row that was used.
    censored
        The values of the status that mean no event, as text.
    state_column, subject_column
        The columns that the options ``state`` and ``subject`` named, if any.
    formula, terms
        The formula as given, and the terms of each transition that has its own.
    """

    states: tuple[str, ...]
    names: tuple[str, ...]
    from_state: Array
    to_state: Array
    rows: StateRows
    timescale: str
    dependence: str
    censored: tuple[str, ...]
    state_column: str | None
    subject_column: str | None
    formula: str
    terms: dict[str, str]

    @property
    def absorbing(self) -> Array:
        """Flags the states that nobody leaves."""
        return np.bincount(self.from_state, minlength=len(self.states)) == 0

    @property
    def can_be_entered(self) -> Array:
        """Flags the states to which some transition leads."""
        return np.bincount(self.to_state, minlength=len(self.states)) > 0

    @property
    def is_competing_risks(self) -> bool:
        """Whether all the transitions leave one state."""
        return bool(np.all(self.from_state == self.from_state[0]))

    def at_risk(self, transition: int) -> Array:
        """Flag the rows that are at risk of a transition, which are those of its design."""
        return np.asarray(self.rows.from_state == self.from_state[transition])

    def find(self, name: Any) -> int | None:
        """Return the position of a transition, given by its name or as a pair of states."""
        pairs = [
            (self.states[origin], self.states[destination])
            for origin, destination in zip(self.from_state, self.to_state, strict=True)
        ]
        if isinstance(name, tuple):
            pair = tuple(map(as_text, name))
        elif as_text(name) in self.names:
            return self.names.index(as_text(name))
        else:
            pair = tuple(part.strip() for part in as_text(name).split("->"))
        if len(pair) == 1 and self.is_competing_risks:
            pair = (pairs[0][0], *pair)
        return next((k for k, each in enumerate(pairs) if each == pair), None)

    def position(self, name: Any) -> int:
        """Return the position of a transition, and refuse a name that is not one."""
        if (found := self.find(name)) is None:
            raise UnknownTransitionError(
                f"There is no transition {format_value(name)}. The transitions are "
                f"{format_list(self.names, len(self.names))}."
            )
        return found

    def state_position(self, name: Any) -> int:
        """Return the position of a state, and refuse a name that is not one."""
        if as_text(name) not in self.states:
            raise DataError(
                f"There is no state {format_value(name)}. The states are "
                f"{format_list(self.states, len(self.states))}."
            )
        return self.states.index(as_text(name))
