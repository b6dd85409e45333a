"""Reading the history of living subjects as a joint model read its own rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.follow_up import FollowUp, named, read_follow_up
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import read_formula
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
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
    follow_up = _read_follow_up(submodels, layout, frame)
    frame = frame.iloc[follow_up.position]
    by_submodel = tuple(complete_predictors(part.design, frame, "history") for part in submodels)
    if not layout.recurs and np.any(again := follow_up.recurrence & (follow_up.earlier > 0)):
        raise DataError(
            "The fit allows one event, but history has more for "
            f"{named(follow_up.labels, follow_up.subject[again])}."
        )
    order_given = pd.unique(follow_up.subject[np.argsort(follow_up.position)])
    subject = pd.Index(order_given).get_indexer(follow_up.subject)
    clusters = Grouping(recurrent.design.encoder.formula.cluster, Table(frame, "history"))
    entering = np.diff(subject, prepend=-1) != 0
    truncated = terminal.left_truncated

    start, stop, ones = follow_up.start, follow_up.stop, np.ones(len(subject))
    no_deaths = np.zeros(len(subject), dtype=bool)
    of_death = Rows(by_submodel[1], start, stop, no_deaths, None, ones, clusters.codes, subject)
    if layout.timescale == "gap":
        start, stop = start - follow_up.origin, stop - follow_up.origin
    at_risk = np.flatnonzero(layout.recurs | (follow_up.earlier == 0))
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


def _read_follow_up(
    submodels: Sequence[SplineSubmodel], layout: JointLayout, frame: pd.DataFrame
) -> FollowUp:
    """Read the times and events. Without the column for death, everyone is alive."""
    recurrent, terminal = (submodel.design for submodel in submodels)
    table, formula = history_table(frame), recurrent.encoder.formula
    for part in (*formula.cluster, *formula.response.expressions):
        if (missing := part.missing(table)).any():
            raise DataError(f"{part} is missing in rows {listed(table.index[missing])} of history.")
    scope = Scope(recurrent.source.column_names, terminal.source.borrowed)
    death = read_formula(layout.expanded, scope).response.event
    died = np.zeros(len(table), dtype=bool)
    if death and set(death.columns) <= set(table.names):
        died = read_events_as_fitted(terminal, table, death) == 1
    follow_up = read_follow_up(formula, table, history_events(recurrent, table), died)
    if follow_up.death.any():
        dead = named(follow_up.labels, follow_up.subject[follow_up.death])
        raise DataError(
            f"history records the death of {dead}. "
            "A forecast is for the living: cut their rows at an earlier time."
        )
    for note in follow_up.notes:
        warn(note)
    return follow_up
