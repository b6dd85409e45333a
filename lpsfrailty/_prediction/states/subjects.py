"""The subjects of a multi-state sample. Each counts once, with their first row's covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.new_weights import weights_of
from lpsfrailty._data.states.history import read_history
from lpsfrailty._data.states.layout import CENSORED, EVENT_FREE, StateRows
from lpsfrailty._data.states.status import UNKNOWN, read_states
from lpsfrailty._errors import DataError, silenced
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import as_text
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.event_dependence import warn_of_changing
from lpsfrailty._prediction.sample import Cohort


class Entrants(NamedTuple):
    """Subjects as a cohort, with the position of each one's first row, and each row's subject."""

    cohort: Cohort
    first_rows: Array
    of_row: Array

    def warned(self) -> pd.DataFrame:
        """Return the covariates, with a warning if some changed during follow-up."""
        warn_of_changing(self.cohort.changing)
        return self.cohort.covariates


def entrants(
    fit: Fit, frame: pd.DataFrame, subject: Array, rank: Array, weight: Array, start: Array
) -> Entrants:
    """Return the subjects of some rows, in the order of their first rows, which have least rank."""
    order = np.lexsort((rank, subject))
    first_rows = np.sort(order[np.unique(subject[order], return_index=True)[1]])
    place = np.zeros(subject.max(initial=0) + 1, dtype=np.intp)
    place[subject[first_rows]] = np.arange(len(first_rows))
    of_row, changing = place[subject], []
    used = dict.fromkeys(name for each in fit.submodels for name in each.design.predictor_columns)
    for name in used if len(first_rows) < len(frame) else ():
        if name in frame.columns:
            codes = pd.factorize(frame[name])[0]
            changing += [name] * bool(np.any((codes != codes[first_rows][of_row]) & (codes >= 0)))
    cohort = Cohort(frame.iloc[first_rows], weight[first_rows], start[first_rows], changing)
    return Entrants(cohort, first_rows, of_row)


def fitted_weights(fit: Fit) -> Array:
    """Return the weight of every fitted row: its sampling weight, or else its frequency."""
    whole = fit.follow_up_design
    return (whole.sandwich.weighted(whole.rows) if whole.sandwich else whole.rows).weight


def fitted_subjects(fit: Fit) -> Entrants:
    """Return the subjects of the fit, under the labels of their first rows."""
    assert fit.transitions is not None
    whole, rows = fit.follow_up_design, fit.transitions.rows
    frame = whole.source.columns.set_axis(whole.index)
    return entrants(fit, frame, rows.subject, rows.rank, fitted_weights(fit), rows.start)


def _subject_codes(fit: Fit, table: Table) -> Array | None:
    """Number the subjects, if the table has the columns that named those of the fit."""
    assert fit.transitions is not None
    formula, names = fit.design.encoder.formula, [fit.transitions.subject_column]
    if names == [None] and fit.transitions.rows.rank.any():
        names = [
            name for part in formula.cluster or formula.robust_clusters for name in part.columns
        ]
        names += [getattr(fit.follow_up_design.subjects, "name", None)] * (not names)
    if not set(names) <= set(table.names):
        return None
    columns = pd.DataFrame({name: table[str(name)].to_numpy() for name in names})
    if (missing := columns.isna().any(axis=1).to_numpy()).any():
        raise DataError(
            f"The subject is missing in rows {format_list(table.index[missing])} of newdata. Fill "
            "in the IDs."
        )
    return np.asarray(columns.groupby(names, sort=False).ngroup())


def _absent_from_response(fit: Fit, table: Table) -> list[str]:
    parts = fit.design.encoder.formula.response.expressions
    return [name for part in parts for name in part.columns if name not in table.names]


def new_subjects(fit: Fit, frame: pd.DataFrame) -> Entrants:
    """Return the subjects of new rows. Without their times, each one's rows are taken in order."""
    table, positions = Table(frame, "newdata"), np.arange(len(frame))
    subject, rank, start = _subject_codes(fit, table), positions, np.zeros(len(frame))
    has_starts = fit.design.encoder.formula.response.start is not None
    if has_starts and len(frame) and not _absent_from_response(fit, table):
        has_times, rows = new_histories(fit, frame)
        rank = rank + len(frame)
        rank[has_times], start[has_times] = rows.rank, rows.start
    weight = weights_of(fit.follow_up_design, frame, fit.transitions)
    return entrants(fit, frame, positions if subject is None else subject, rank, weight, start)


def new_histories(fit: Fit, frame: pd.DataFrame) -> tuple[Array, StateRows]:
    """Flag the new rows whose times and states are known, and read them in the fit's states."""
    layout, table = fit.transitions, Table(frame, "newdata")
    formula = fit.design.encoder.formula
    status = formula.response.event
    assert layout is not None and status is not None
    if absent := _absent_from_response(fit, table):
        raise DataError(
            f"newdata needs the response {formula.response.text}, but lacks {format_list(absent)}."
        )
    subject = _subject_codes(fit, table)
    if subject is None and layout.rows.rank.any():
        subject_name = layout.subject_column or "that says who the subject is"
        raise DataError(f"newdata has the response, so it also needs the column {subject_name}.")
    values = set(map(as_text, status.column(table.select(~status.missing(table))).unique()))
    state = table[layout.state_column] if layout.state_column in table.names else None
    with silenced():
        codes = read_states(status, table, values.intersection(layout.censored), state)
    is_known = codes.to_state != UNKNOWN
    if codes.from_state is not None:
        is_known &= codes.from_state != UNKNOWN
    for part in formula.response.expressions:
        is_known &= ~part.missing(table)
    if not is_known.any():
        raise DataError("newdata has no row without missing values.")
    owner = pd.Series(np.arange(len(frame)) if subject is None else subject)
    if layout.subject_column in table.names:
        owner = table[layout.subject_column]  # so that messages name the user's own subjects
    history = read_history(formula, table, codes, owner, is_known, "calendar")
    places = [0 if name == EVENT_FREE else layout.state_position(name) for name in codes.states]
    recoding, rows = np.array([*places, CENSORED]), history.rows
    rows = rows._replace(from_state=recoding[rows.from_state], to_state=recoding[rows.to_state])
    return history.flags, rows
