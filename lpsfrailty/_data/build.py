"""From a formula and a data frame to a design."""

import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data import checks
from lpsfrailty._data.design import Design, FormulaSource
from lpsfrailty._data.encoder import Encoder
from lpsfrailty._data.independence import read_sandwich, subjects_of, weak_sandwich
from lpsfrailty._data.related import read_correlation
from lpsfrailty._data.response import (
    censoring_codes,
    event_warnings,
    read_events,
    read_response_times,
    without_time_at_risk,
)
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._data.selection import read_option, read_subset, select_rows
from lpsfrailty._errors import DataError, FormulaError, calling_frame, check_choice
from lpsfrailty._formula.categories import categorise
from lpsfrailty._formula.formula import Formula, read_formula
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics.threads import blas_threads

_SINGLE_THREAD_VALUES = 2000
"""BLAS uses one thread for a matrix this small, so its threads need not be limited."""


def caller_namespace() -> Mapping[str, Any]:
    """Return the names that the user's calling code can see."""
    frame = calling_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def build_design(
    text: str,
    data: Any,
    subset: Any,
    missing: str,
    weights: Any,
    subject: Any = None,
    sampling_weights: Any = None,
    cov_type: str = "model",
    correlation: Any = None,
    *,
    shares_frailty: bool = False,
    check_event_name: bool = True,
    allows_changing_frailty: bool = False,
) -> Design:
    """Check the input, and return the arrays with notes on anything doubtful.

    ``shares_frailty`` marks one hazard of several with the same frailty. Its clusters are subjects,
    so ``weights`` count whole clusters. ``check_event_name`` is false where the event column is
    one that the package has made.
    """
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(text, str):
        raise FormulaError(
            "The first argument must be the formula, as a string such as 'Surv(time, status) ~ x + "
            "frailty(id)'."
        )
    all_rows = Table(as_frame(data, "data"))
    namespace = caller_namespace()
    options = {"weights": weights, "subject": subject, "sampling_weights": sampling_weights}
    scope = Scope(all_rows.names, namespace)
    reserved = [option for option in options.values() if isinstance(option, str)]
    formula = read_formula(text, scope, reserved)
    if not allows_changing_frailty:
        formula.refuse_changing_frailty()
    chosen, consulted = read_subset(subset, all_rows, namespace)
    events = read_events(formula.response.event, all_rows, None if shares_frailty else formula)
    given = {
        name: read_option(name, value, all_rows)
        for name, value in options.items()
        if value is not None
    }
    kept, weight, counts = select_rows(formula, all_rows, chosen, events.values, given, missing)
    table = all_rows.select(kept)
    notes = list(event_warnings(formula.response.event, events.coding)) if check_event_name else []
    empty = without_time_at_risk(formula.response, table, events.values[kept])
    if empty.any() and not empty.all():
        notes.append(
            f"Dropped {empty.sum():,} of the rows, which stop when they start and have no event: "
            f"{format_list(table.index[empty])}."
        )
        kept[np.flatnonzero(kept)[empty]] = False
        table, weight = all_rows.select(kept), weight[~empty]
    subjects = None if subject is None else categorise(given["subject"][kept])
    times = read_response_times(formula.response, table)
    event, upper, coding = events.values[kept] == 1, times.upper, events.coding
    if upper is not None:
        event, coding = upper == times.stop, "the upper end is finite"
        upper = np.where(event, np.inf, upper)
    related = read_correlation(correlation)
    encoder = Encoder(formula, table, weight, related)
    predictors = encoder.fitted()
    term_labels, terms = encoder.random.checked_terms(predictors.slopes, weight, related)
    rows = Rows(
        predictors=predictors,
        start=times.start,
        stop=times.stop,
        event=event,
        upper=upper if upper is not None and np.isfinite(upper).any() else None,
        weight=weight,
        cluster=encoder.clusters.codes if encoder.clusters else None,
        subject=None if subjects is None else subjects.codes.astype(np.intp),
        random_terms=terms,
        weights_count_clusters=shares_frailty and bool(weight.max() > 1),
    )
    subject_labels = None
    if subjects is not None:
        subject_labels = subjects.categories.rename(
            subject if isinstance(subject, str) else "subject"
        )
    elif found := subjects_of(formula.robust_clusters, table, rows):
        rows, subject_labels = (
            replace(rows, subject=found.codes.astype(np.intp)),
            found.flat_labels(),
        )
    checks.check_identified(rows, encoder, coding)
    sampling = None if sampling_weights is None else given["sampling_weights"][kept]
    sandwich = read_sandwich(formula.robust_clusters, table, rows, term_labels, sampling, cov_type)
    used = [name for part in (*formula.predictors, *formula.cluster) for name in part.columns]
    notes += checks.label_warnings(all_rows, [*consulted, *_compared_columns(formula)])
    notes += checks.label_warnings(table, used)
    used += [name for part in formula.robust_clusters for name in part.columns]
    copies = {name: table[name].copy() for name in used}  # safe from later changes to the data
    borrowed = copied(scope.borrowed)
    return checked_design(
        encoder,
        rows,
        table.index.copy(),
        sandwich,
        notes,
        single_rows_suffice=shares_frailty,
        source=FormulaSource(
            formula.text, all_rows.names, reserved, copies, len(table), borrowed, tuple(related)
        ),
        clusters=encoder.clusters.labels if encoder.clusters else None,
        time_label=times.label,
        event_coding=coding,
        censored_code=events.censored_code,
        counts=counts,
        random_terms=term_labels,
        subjects=subject_labels,
        frailty_changes=any(effect.changing for effect in formula.effects),
        censoring_codes=censoring_codes(formula.response.event, table, rows, rows.event),
    )


def copied(borrowed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's values that a formula uses, safe from later changes to them."""
    return {
        name: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for name, value in borrowed.items()
    }


def checked_design(
    encoder: Encoder,
    rows: Rows,
    index: pd.Index,
    sandwich: Sandwich | None,
    earlier_notes: Sequence[str] = (),
    *,
    single_rows_suffice: bool,
    **fields: Any,
) -> Design:
    """Return a design without the columns that its rows cannot identify, and with its notes.

    ``fields`` are those of the design that do not follow from the coding of the rows.
    """
    formula = encoder.formula
    columns, left_out = _identified_columns(encoder, rows)
    notes = [*earlier_notes, *checks.likely_mistakes(rows, encoder), *left_out]
    if len(columns) < len(encoder.linear.names):
        linear = rows.predictors.linear[:, columns]
        rows = replace(rows, predictors=replace(rows.predictors, linear=linear))
    names = [encoder.linear.names[k] for k in columns]
    notes += weak_sandwich(sandwich, rows, index, [*_smooth_column_terms(encoder), *names])
    notes += checks.weak_identification_notes(
        rows, encoder, len(columns), single_rows_suffice=single_rows_suffice
    )
    notes += encoder.random.weak_identification_notes(rows.weight)
    if any("Unnamed: 0" in part.columns for part in (*formula.predictors, *formula.cluster)):
        notes.append(
            "'Unnamed: 0', which looks like row numbers, is a covariate. If that is not intended, "
            "remove it from the formula or from the data."
        )
    return Design(
        rows=rows,
        index=index,
        names=names,
        term_of=[encoder.linear.term_of[k] for k in columns],
        smooths=[f"pspline({part})" for part in formula.smooths],
        varying={
            f"tvc({part})": matrix.names
            for part, matrix in zip(formula.varying, encoder.varying, strict=True)
        },
        strata=encoder.strata.flat_labels() if encoder.strata else None,
        response=formula.response.text,
        notes=list(dict.fromkeys(notes)),
        sandwich=sandwich,
        distribution=formula.distribution,
        coded=encoder.coded,
        **fields,
    )


def _compared_columns(formula: Formula) -> tuple[str, ...]:
    """Return the columns that the event compares with a label, where case matters."""
    event = formula.response.event
    return event.columns if event and not event.is_column else ()


def _smooth_column_terms(encoder: Encoder) -> list[str]:
    """Return the name of the term of each pspline covariate and each tvc column."""
    special = [f"pspline({part})" for part in encoder.formula.smooths]
    for part, matrix in zip(encoder.formula.varying, encoder.varying, strict=True):
        if not matrix.names:
            raise DataError(
                f"tvc({part}) cannot be estimated: {part} has only one level. Remove the term."
            )
        special += [f"tvc({part})"] * len(matrix.names)
    return special


def _identified_columns(encoder: Encoder, rows: Rows) -> tuple[list[int], list[str]]:
    """Return the linear columns to keep, and a note on those left out."""
    special = _smooth_column_terms(encoder)
    names = [*special, *encoder.linear.names]
    with (
        blas_threads(len(names))
        if len(rows) * len(names) > _SINGLE_THREAD_VALUES
        else nullcontext()
    ):
        reasons = checks.redundant_columns(rows)
    if (first := min(reasons, default=len(names))) < len(special):
        raise DataError(
            f"{names[first]} cannot be estimated: it is {reasons[first].value}. Remove it."
        )
    left_out = [f"{names[k]} ({reason.value})" for k, reason in reasons.items()]
    left_out += [
        f"{factor.label} (a factor with one level)"
        for factor in encoder.linear.variables.values()
        if factor.levels is not None and len(factor.levels) == 1
    ]
    columns = [k - len(special) for k in range(len(special), len(names)) if k not in reasons]
    note = f"Left out of the model: {', '.join(left_out)}."
    if any(
        reason is checks.Redundancy.COLLINEAR or encoder.linear.is_interaction(k - len(special))
        for k, reason in reasons.items()
    ):
        note += (
            " The remaining coefficients of these variables may therefore compare different groups "
            "from those that their names suggest. Use contrast() for the comparisons that you want."
        )
    return columns, [note] if left_out else []
