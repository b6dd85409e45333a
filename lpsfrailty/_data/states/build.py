"""From a formula and a table to one design for each transition, and one for all the follow-up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.build import caller_namespace
from lpsfrailty._data.design import Design
from lpsfrailty._data.follow_up import name_subjects
from lpsfrailty._data.selection import RowCounts, read_option, read_subset, select_rows
from lpsfrailty._data.states import transitions
from lpsfrailty._data.states.designs import UsedRows, follow_up_design, transition_designs
from lpsfrailty._data.states.formulas import ModelFormula, read_terms
from lpsfrailty._data.states.history import read_history
from lpsfrailty._data.states.layout import CENSORED, StateRows, TransitionLayout
from lpsfrailty._data.states.status import UNKNOWN, read_states
from lpsfrailty._errors import DataError
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array


class StateOptions(NamedTuple):
    """The options of ``msfrail`` that say how to read the data."""

    subject: Any
    state: Any
    weights: Any
    sampling_weights: Any
    censored: Any
    terms: Any
    timescale: str
    dependence: str
    subset: Any
    missing: str
    cov_type: str


def build_states(
    text: Any, data: Any, options: StateOptions
) -> tuple[Design, list[Design], TransitionLayout]:
    """Check the input, and return the design of all the follow-up and that of each transition."""
    table, namespace = Table(as_frame(data, "data")), caller_namespace()
    by_row = {
        name: value
        for name in ("subject", "state", "weights", "sampling_weights")
        if (value := getattr(options, name)) is not None
    }
    columns = {name: value for name, value in by_row.items() if isinstance(value, str)}
    model = ModelFormula.read(text, Scope(table.names, namespace), list(columns.values()))
    given = {name: read_option(name, value, table) for name, value in by_row.items()}
    bare, status = model.with_terms("1"), model.main.response.event
    assert status is not None
    codes = read_states(status, table, options.censored, given.get("state"))
    has_status = np.where(codes.to_state == UNKNOWN, np.nan, 0)
    chosen = read_subset(options.subset, table, namespace)[0]
    chosen, weight, counts = select_rows(bare, table, chosen, has_status, given, options.missing)
    history = read_history(bare, table, codes, given.get("subject"), chosen, options.timescale)
    weight, chosen = weight[history.flags[chosen]], chosen & history.flags

    rows = history.rows if chosen.all() else history.rows.take(chosen[history.flags])
    order = transitions.state_order(rows, len(codes.states))
    states = [codes.states[code] for code in order]
    rows = transitions.with_states(rows, order, len(codes.states))
    layout = TransitionLayout(
        tuple(states),
        *transitions.find_transitions(rows, states, status.label, "state" in given),
        rows=rows,
        timescale=options.timescale,
        dependence=options.dependence,
        censored=codes.censored,
        state_column=columns.get("state"),
        subject_column=columns.get("subject"),
        formula=model.main.text,
        terms={},
    )
    layout = replace(layout, terms=read_terms(options.terms, layout, bare.response.text))
    formulas = model.of_transitions(layout)

    complete, counts = _complete_rows(formulas, layout, table, chosen, options.missing, counts)
    subjects = table.index if history.subjects is None else history.subjects
    notes = [*codes.notes, *history.notes, *_path_notes(layout, complete, subjects)]
    _check_transitions_remain(layout, complete)
    chosen[chosen] = complete
    rows, present = _renumbered(rows if complete.all() else rows.take(complete))
    layout = replace(layout, rows=rows)
    if options.timescale == "gap" and np.isnan(rows.entered).any():
        raise DataError(
            "timescale='gap' counts time from entering a state, which is unknown for "
            f"{name_subjects(subjects[present], rows.subject[np.isnan(rows.entered)])}, who were "
            "first seen after time 0 in a state that others move into. Use calendar time, or "
            "remove those first stays."
        )
    if history.subjects is not None:
        subjects = subjects[present].rename(columns.get("subject", subjects.name or "subject"))
    used = UsedRows(
        table.select(chosen),
        weight[complete],
        given["sampling_weights"][chosen] if "sampling_weights" in given else None,
        None if history.subjects is None else subjects,
        history.time_label,
        counts,
        notes,
    )
    whole = follow_up_design(model, bare, formulas, layout, used, options.cov_type)
    return whole, transition_designs(formulas, layout, whole, used.table), layout


def _complete_rows(
    formulas: list[Formula],
    layout: TransitionLayout,
    table: Table,
    chosen: Array,
    missing: str,
    counts: RowCounts,
) -> tuple[Array, RowCounts]:
    """Flag the chosen rows that have the covariates of every transition out of their state."""
    complete, causes = chosen.copy(), counts.missing_in
    for formula in {id(each): each for each in formulas}.values():
        leaves = layout.from_state[[each is formula for each in formulas]]
        at_risk = chosen.copy()
        at_risk[chosen] = np.isin(layout.rows.from_state, leaves)
        kept, _, own = select_rows(formula, table, at_risk, np.zeros(len(table)), {}, missing)
        complete &= kept | ~at_risk
        causes = causes | {name: max(n, causes.get(name, 0)) for name, n in own.missing_in.items()}
    n_missing = counts.missing + int(np.sum(chosen & ~complete))
    return complete[chosen], counts._replace(missing=n_missing, missing_in=causes)


def _renumbered(rows: StateRows) -> tuple[StateRows, Array]:
    """Number the subjects of some rows from 0, and each subject's rows. Flag the old subjects."""
    n_rows = np.bincount(rows.subject)
    subject, rank = (np.cumsum(n_rows > 0) - 1)[rows.subject], np.zeros_like(rows.rank)
    if n_rows.max() > 1:
        order = np.lexsort((rows.rank, subject))
        rank[order] = np.arange(len(order)) - np.repeat(n_rows.cumsum() - n_rows, n_rows)
    return rows._replace(subject=subject, rank=rank), np.flatnonzero(n_rows)


def _check_transitions_remain(layout: TransitionLayout, complete: Array) -> None:
    """Refuse to lose a whole transition to missing values, which would change the model."""
    if complete.all():
        return
    counts = transitions.count_transitions(layout.rows.take(complete), len(layout.states))
    if len(lost := np.flatnonzero(counts[layout.from_state, layout.to_state] == 0)):
        raise DataError(
            f"Every row with the transition {format_list(layout.names[k] for k in lost)} has a "
            "missing value. Fill those in, or give the transitions out of that state other "
            "covariates with terms=."
        )


def _path_notes(layout: TransitionLayout, complete: Array, subjects: pd.Index) -> Iterator[str]:
    """Yield notes on the subjects' paths, given before the incomplete rows are dropped."""
    rows = layout.rows
    if not complete.all():
        partly = ~complete & np.isin(rows.subject, rows.subject[complete])
        if partly.any():
            yield (
                "Missing values removed some rows, but not all, of "
                f"{name_subjects(subjects, rows.subject[partly])}. Those rows had "
                f"{np.sum(rows.to_state[partly] != CENSORED):,} transitions. If a value is missing "
                "because of the transition, that biases the fit. Fill in or impute the values."
            )
    if np.any(stranded := layout.absorbing[rows.from_state]):
        names = [layout.states[state] for state in np.unique(rows.from_state[stranded])]
        yield (
            f"Nobody leaves {format_list(names)}, although there are rows that start there, for "
            f"{name_subjects(subjects, rows.subject[stranded])}. It is taken as an absorbing state."
        )
    if np.any(instant := (rows.start == rows.stop) & (rows.rank > 0)):
        yield (
            f"Two transitions are recorded at one time for "
            f"{name_subjects(subjects, rows.subject[instant])}. Both are counted, the second as if "
            "it came within the same unit of time. If they were one event, such as a relapse found "
            "at death, record a single transition."
        )
