"""Read the states in which rows start and end, and which values of the status mean censoring."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.states.layout import CENSORED, EVENT_FREE
from lpsfrailty._errors import DataError
from lpsfrailty._formula import limits
from lpsfrailty._formula.categories import enumerate_levels
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import MISSING_MARKERS, as_text, label_problems
from lpsfrailty._numerics import Array

UNKNOWN = -2
"""The code of a state that is missing."""
_MEANS_NO_EVENT = re.compile(r"^0$|(?<!un)cens|cnsr|^alive$|^none$|no.event|event.free", re.I)


class StateCodes(NamedTuple):
    """Each row's two states, as positions among ``states``, or CENSORED or UNKNOWN.

    ``from_state`` is None if the user gave no such column. The first state is then "event-free".
    """

    states: list[str]
    from_state: Array | None
    to_state: Array
    censored: tuple[str, ...]
    notes: list[str]


def read_states(
    status: Expression, table: Table, censored: Any, state: pd.Series | None
) -> StateCodes:
    """Decide the coding from all the rows, so that a subset cannot change it."""
    present = ~status.missing(table)
    if not present.any():
        raise DataError(f"None of the {len(table):,} rows has a status, {status.label!r}.")
    column = status.column(table.select(present))
    codes, values = _as_labels(column, status.label)
    no_event, notes = _censoring_values(column, values, status.label, censored)
    notes += label_problems(values, status.label)
    entered = [value for value in values if value not in no_event]
    if markers := [value for value in entered if value.casefold() in MISSING_MARKERS]:
        notes.append(
            f"{format_list(markers)} in {status.label!r} is taken as a state. If it means no "
            "event, add it to censored=; if it means missing, make it NaN."
        )
    from_state = None
    if state is None:
        if EVENT_FREE in entered:
            raise DataError(
                f"{status.label!r} has the value {EVENT_FREE!r}, which is the name of the state in "
                "which everyone starts. If it means no event, add it to censored=. If subjects "
                "return to it, give state= the column with the state in which each row starts."
            )
        states = [EVENT_FREE, *entered]
    else:
        from_codes, left = _as_labels(state, "state")
        states = list(dict.fromkeys([*entered, *left]))
        from_state = np.array([*map(states.index, left), UNKNOWN], np.int16)[from_codes]
    to_state = np.full(len(table), UNKNOWN, np.int16)
    recoding = [CENSORED if value in no_event else states.index(value) for value in values]
    to_state[present] = np.array([*recoding, UNKNOWN], np.int16)[codes]
    return StateCodes(states, from_state, to_state, tuple(no_event), notes)


def _as_labels(column: pd.Series, name: str) -> tuple[Array, list[str]]:
    """Return each row's code, which is -1 if it is missing, and the distinct values as text."""
    codes, levels = enumerate_levels(column, limits.STATES)
    if len(levels) > limits.STATES:
        raise DataError(
            f"{name!r} takes {len(levels):,} values, such as {format_list(levels)}, which are too "
            f"many for states: the limit is {limits.TRANSITIONS} transitions. The status comes "
            "last, as in Surv(time, status) or Surv(start, stop, status). Merge the rarer causes."
        )
    texts = [as_text(level) for level in levels]
    labels = list(dict.fromkeys(texts))  # 1 and "1" are one state
    return np.array([*map(labels.index, texts), -1], np.int16)[codes], labels


def _censoring_values(
    column: pd.Series, values: list[str], name: str, censored: Any
) -> tuple[list[str], list[str]]:
    """Return the values of the status that mean no event, and any doubts about them."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = [as_text(level) for level in column.cat.categories] if is_categorical else values
    listed = f"{name!r} takes the values {format_list(values, 12)}"
    if censored is not None:
        given = [censored] if pd.api.types.is_scalar(censored) else list(censored)
        no_event = list(dict.fromkeys(map(as_text, given)))
        if absent := [value for value in no_event if value not in [*levels, "0"]]:
            raise DataError(
                f"censored= names {format_list(absent)}, but {listed}. If nobody is censored, "
                "pass censored=[]."
            )
        return no_event, _doubts(values, no_event, name) if no_event == ["0"] else []
    likely = [level for level in levels if _MEANS_NO_EVENT.search(level)]
    if column.dtype.kind == "b":
        return [as_text(False)], []
    if not is_categorical and "0" in values:
        return ["0"], _doubts(values, ["0"], name)
    if is_categorical and (not likely or levels[0] in likely):
        notes = _doubts(values, levels[:1], name)
        if not likely and levels == sorted(levels):
            notes.append(
                f"{format_value(levels[0])}, the first level of {name!r}, was taken to mean "
                "censoring, but the levels are only in sorted order. Pass censored= to confirm "
                "this, or to name another value."
            )
        return levels[:1], notes
    example = format_value((likely or values)[0])
    raise DataError(
        f"It is not clear which value of the status means censoring: {listed}. Name the value or "
        f"values that mean no event, as in censored={example}, or pass censored=[] if there is "
        "none."
    )


def _doubts(values: Sequence[str], no_event: Sequence[str], name: str) -> list[str]:
    """Question any further value that reads as censoring, but is taken as a state."""
    others = [value for value in values if value not in no_event and _MEANS_NO_EVENT.search(value)]
    if not others:
        return []
    return [
        f"{format_list(others)} in {name!r} is taken as a state that subjects move to. If it means "
        f"no event, pass censored={[*no_event, *others]}."
    ]
