"""Find the transitions that occur in some rows, and put them and their states in order."""

import numpy as np

from lpsfrailty._data.states.layout import CENSORED, StateRows, transition_name
from lpsfrailty._errors import DataError
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array


def count_transitions(rows: StateRows, n_states: int) -> Array:
    """Return the number of rows that move from each state to each other."""
    moves = rows.to_state != CENSORED
    pairs = rows.from_state[moves].astype(np.intp) * n_states + rows.to_state[moves]
    return np.bincount(pairs, minlength=n_states**2).reshape(n_states, n_states)


def state_order(rows: StateRows, n_states: int) -> Array:
    """Return the states that occur, with the initial state first and the absorbing ones last.

    The initial state is that of most subjects' first rows, and one that nobody can enter if there
    is such a state. Other ties keep the order of the status's own values.
    """
    counts = count_transitions(rows, n_states)
    is_absorbing, can_be_entered = ~counts.any(axis=1), counts.any(axis=0)
    occurs = can_be_entered | (np.bincount(rows.from_state, minlength=n_states) > 0)
    n_starting = np.bincount(rows.from_state[rows.rank == 0], minlength=n_states)
    initial = np.lexsort((-n_starting, can_be_entered & (n_starting == 0), is_absorbing))[0]
    if (sources := ~can_be_entered & ~is_absorbing).any():
        initial = np.argmax(np.where(sources, n_starting, -1))
    order = np.lexsort((can_be_entered, is_absorbing, np.arange(n_states) != initial))
    return np.asarray(order[occurs[order]])


def with_states(rows: StateRows, order: Array, n_states: int) -> StateRows:
    """Return the rows with their states numbered as in ``order``."""
    recoding = np.full(n_states + 1, CENSORED, np.int16)
    recoding[order] = np.arange(len(order))
    return rows._replace(from_state=recoding[rows.from_state], to_state=recoding[rows.to_state])


def find_transitions(
    rows: StateRows, states: list[str], status: str, has_state_column: bool
) -> tuple[tuple[str, ...], Array, Array]:
    """Return each transition's name and its two states, and refuse too few or too many."""
    from_state, to_state = count_transitions(rows, len(states)).nonzero()
    names = [
        transition_name(states[i], states[j]) for i, j in zip(from_state, to_state, strict=True)
    ]
    if not names:
        raise DataError(
            f"There are no events in the {len(rows.stop):,} rows used. Check censored=, the values "
            f"of {status!r} and the subset."
        )
    if len(names) == 1:
        raise DataError(
            f"The rows used have only one transition, {names[0]!r}, so nothing competes with it. "
            "Fit it with lpsfrail(), or check censored= and the subset."
        )
    if len(names) > limits.TRANSITIONS:
        raise DataError(
            f"The rows have {len(names)} transitions, among them {format_list(names)}; the limit "
            f"is {limits.TRANSITIONS}. Merge the rarer states."
        )
    if not has_state_column and not from_state.any():
        names = [states[cause] for cause in to_state]
    return tuple(names), from_state, to_state
