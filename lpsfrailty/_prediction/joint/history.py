"""Reading the history of living subjects as a joint model read its own rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.follow_up import FollowUp, name_subjects, read_follow_up
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import read_formula
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.history import (
    History,
    PastRows,
    complete_predictors,
    history_events,
    history_table,
    last_of_each,
)


def read_joint_history(
    submodels: Sequence[SplineSubmodel], layout: JointLayout, history: Any
) -> History:
    """Return the history, with its rows in the order of subject and time."""
    recurrent, terminal = submodels
    frame = as_frame(history, "history")
    follow_up = read_new_follow_up(submodels, layout, history_table(frame), "history")
    if follow_up.death.any():
        dead = name_subjects(follow_up.labels, follow_up.subject[follow_up.death])
        raise DataError(
            f"history records the death of {dead}. "
            "A forecast is for the living: cut their rows at an earlier time."
        )
    frame = frame.iloc[follow_up.position]
    by_submodel = tuple(complete_predictors(part.design, frame, "history") for part in submodels)
    if not layout.recurs and np.any(again := follow_up.recurrence & (follow_up.earlier > 0)):
        raise DataError(
            "The fit allows one event, but history has more for "
            f"{name_subjects(follow_up.labels, follow_up.subject[again])}. Keep each subject's "
            "first event only, or fit the model with recurs=True."
        )
    order_given = pd.unique(follow_up.subject[np.argsort(follow_up.position)])
    subject = pd.Index(order_given).get_indexer(follow_up.subject)
    clusters = Grouping(recurrent.design.encoder.formula.cluster, Table(frame, "history"))
    entering = np.diff(subject, prepend=-1) != 0
    truncated = terminal.left_truncated

    start, stop, ones = follow_up.start, follow_up.stop, np.ones(len(subject))
    of_death = Rows(
        by_submodel[1], start, stop, follow_up.death, None, ones, clusters.codes, subject
    )
    start, stop, at_risk = recurrence_spells(follow_up, layout)
    of_recurrence = Rows(
        by_submodel[0], start, stop, follow_up.recurrence, None, ones, clusters.codes, subject
    ).take(at_risk)
    # Recurrences before entry are unknown, but an event that happens once cannot have happened.
    event_free_at_entry = entering[at_risk] if truncated and not layout.recurs else None
    past = [
        PastRows(recurrent, of_recurrence, event_free_at_entry),
        PastRows(terminal, of_death, entering if truncated else None),
    ]
    last_rows = last_of_each(subject)
    labels = follow_up.labels[order_given]
    survived = follow_up.stop[last_rows]
    return History(frame, by_submodel, past, labels, None, clusters, last_rows, survived)


def recurrence_spells(follow_up: FollowUp, layout: JointLayout) -> tuple[Array, Array, Array]:
    """Return every row's start and stop on the clock of recurrences, and the rows at risk."""
    origin = follow_up.origin if layout.timescale == "gap" else 0
    at_risk = np.flatnonzero(layout.recurs | (follow_up.earlier == 0))
    return follow_up.start - origin, follow_up.stop - origin, at_risk


def read_new_follow_up(
    submodels: Sequence[SplineSubmodel],
    layout: JointLayout,
    table: Table,
    name: str,
    needs_deaths: bool = False,
) -> FollowUp:
    """Read the times and events of the argument ``name``.

    Unless it ``needs_deaths``, everyone is alive if their column is absent.
    """
    recurrent, terminal = (submodel.design for submodel in submodels)
    formula = recurrent.encoder.formula
    for part in (*formula.cluster, *formula.response.expressions):
        if (missing := part.missing(table)).any():
            raise DataError(
                f"{part} is missing in rows {format_list(table.index[missing])} of {name}."
            )
    scope = Scope(recurrent.source.column_names, terminal.source.borrowed, terminal.source.reading)
    death = read_formula(layout.expanded, scope).response.event
    died = np.zeros(len(table))
    if death and (needs_deaths or set(death.columns) <= set(table.names)):
        died = read_events_as_fitted(terminal, table, death)
    if needs_deaths and (missing := np.isnan(died)).any():
        raise DataError(
            f"{death} is missing in rows {format_list(table.index[missing])} of {name}."
        )
    follow_up = read_follow_up(formula, table, history_events(recurrent, table), died == 1)
    for note in follow_up.notes:
        warn(note)
    return follow_up
