"""The weights with which each subject of a new sample counts once, found as in the fit."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.linked_rows import LinkedRows
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.response import read_response_times, without_time_at_risk
from lpsfrailty._data.row_linkage import StartStopRows
from lpsfrailty._data.subjects import from_labels, from_times, pair_codes
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array


class NewSubjects(NamedTuple):
    """Each row's share of its subject, and its start if the frame has start-stop times.

    ``linked`` has the rows at the positions ``in_turn``, if some may continue others.
    """

    share: Array
    start: Array | None = None
    linked: LinkedRows | None = None
    in_turn: Array | None = None

    def changing(
        self, frame: pd.DataFrame, designs: Sequence[Design], past_events: bool
    ) -> list[str]:
        """Return the columns of these designs that change during a subject's follow-up."""
        if self.linked is None or self.in_turn is None:
            return []
        terms = [term for design in designs for term in design.encoder.formula.predictors]
        return self.linked.changing(terms, Table(frame, "newdata", self.in_turn), past_events)


def new_subjects(fit: Fit, frame: pd.DataFrame) -> NewSubjects:
    """Find the subjects of a frame.

    With start-stop times, all of a subject's share goes to the row in which they enter. Otherwise
    their rows share it equally.
    """
    design = fit.design
    table, formula = Table(frame, "newdata"), design.encoder.formula
    weight = np.ones(len(table))
    if not len(table):
        return NewSubjects(weight)
    if (subject := _subject_codes(fit, table)) is not None:
        weight /= np.bincount(subject)[subject]
    one_row_each = subject is not None and weight.min() == 1
    try:
        at_risk = _spells(design, table)
    except DataError as error:
        if not one_row_each:
            warn(f"The times in newdata were not used to find each person's first row. {error}")
        return NewSubjects(weight)
    if at_risk is None:
        if subject is None or one_row_each or formula.response.start is None:
            return NewSubjects(weight)
        return NewSubjects(weight, None, _in_given_order(subject), np.arange(len(table)))
    spells, kept = at_risk
    start = np.zeros(len(kept))
    start[kept] = spells.start
    if one_row_each:
        return NewSubjects(weight, start)
    table, weight = table.select(kept), np.zeros(len(kept))
    has_clusters = subject is None and _has_columns(table, formula.cluster)
    cluster = _distinct_values(table, formula.cluster) if has_clusters else None
    if subject is not None:
        linked = from_labels(spells, subject[kept], _distinct_values(table, formula.strata))
    else:
        linked = from_times(spells, cluster, lambda: _distinct_values(table, formula.predictors))
    if linked.n_doubtful:
        warn(
            "Could not tell which rows of newdata belong to the same subject, so as many as "
            f"{linked.n_doubtful:,} of its rows may be miscounted. Give one row for each person, "
            "without the response."
        )
    weight[kept] = linked.weight
    return NewSubjects(weight, start, LinkedRows(spells, linked, cluster), np.flatnonzero(kept))


def _in_given_order(subject: Array) -> LinkedRows:
    """Link each subject's rows, which have no times, as if each followed the one above."""
    place = np.arange(len(subject), dtype=float)
    spells = StartStopRows(place, place + 1, np.zeros(len(place), dtype=bool), np.ones(len(place)))
    return LinkedRows(spells, from_labels(spells, subject, 0 * subject), None)


def _subject_codes(fit: Fit, table: Table) -> Array | None:
    """Number the subjects, if the table has the columns that named those of the fit."""
    subjects = fit.follow_up_design.subjects
    if fit.has_terminal_event:  # its subjects are its clusters
        names = [name for part in fit.design.encoder.formula.cluster for name in part.columns]
    else:
        names = [] if subjects is None else [subjects.name]
    if not names or not set(names) <= set(table.names):
        return None
    if np.any(missing := np.any([table.missing(name) for name in names], axis=0)):
        raise DataError(
            f"The subject is missing in rows {format_list(table.index[missing])} of newdata. Fill "
            "in the IDs."
        )
    return reduce(pair_codes, (pd.factorize(table[name])[0] for name in names))


def _spells(design: Design, table: Table) -> tuple[StartStopRows, Array] | None:
    """Return the start-stop rows that have time at risk, and flag them; None without times."""
    response = design.encoder.formula.response
    if response.start is None or not _has_columns(table, [response.start, response.stop]):
        return None
    event = np.zeros(len(table), dtype=bool)
    with silenced():
        if _has_columns(table, response.expressions):
            event = read_events_as_fitted(design, table) == 1
        if not (kept := ~without_time_at_risk(response, table, event)).any():
            return None
        times = read_response_times(response, table.select(kept))
    assert times.start is not None
    return StartStopRows(times.start, times.stop, event[kept], np.ones(len(times.stop))), kept


def _has_columns(table: Table, parts: list[Expression]) -> bool:
    return bool(parts) and all(name in table.names for part in parts for name in part.columns)


def _distinct_values(table: Table, parts: list[Expression]) -> Array:
    """Number the distinct values of those columns of the ``parts`` that the table has."""
    codes = np.zeros(len(table), dtype=np.intp)
    for name in sorted({name for part in parts for name in part.columns} & set(table.names)):
        codes = pair_codes(codes, pd.factorize(table[name])[0] + 1)
    return codes
