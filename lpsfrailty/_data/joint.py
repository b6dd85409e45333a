"""From two formulas and one table to a design for the recurrences and a design for death."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from lpsfrailty._data.build import build_design, caller_namespace
from lpsfrailty._data.design import Design
from lpsfrailty._data.follow_up import FollowUp, name_subjects, read_follow_up
from lpsfrailty._data.response import censoring_codes, event_warnings, read_events
from lpsfrailty._data.selection import RowCounts, read_option, read_subset, select_rows
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import Formula, read_formula
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.parsed_formula import ParsedFormula, parse_formula
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.r_language.tokens import spell, tokenize
from lpsfrailty._formula.scanner import split_formula
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array

_MANY_DEATHS = 5
"""If this many deaths or more all come with a recurrence, the event may include death."""


@dataclass(frozen=True, eq=False)
class JointLayout:
    """How the rows were read.

    ``terminal`` is the formula as given, and ``expanded`` the same with its times and frailty.
    ``recurrence`` flags the rows of the design for death that end in a recurrence, and
    ``recurring`` those that are at risk of one.
    """

    terminal: str
    expanded: str
    timescale: str
    recurs: bool
    recurrence: Array
    recurring: Array


_EXAMPLE = "jointfrail('Surv(start, stop, event) ~ x + frailty(id)', data, terminal='death ~ x')"


class Weighting(NamedTuple):
    """The options of ``jointfrail`` that weight its subjects, or make its errors robust."""

    weights: Any
    sampling_weights: Any
    cov_type: str


def _no_dot(_: object) -> NoReturn:
    raise FormulaError(
        "A dot (.) cannot stand for the covariates in jointfrail(), since it would make each event "
        "a covariate of the other. Name the covariates."
    )


def _check_recurrence_formula(model: ParsedFormula) -> None:
    if not {"start", "event"} <= set(model.response):
        raise FormulaError(
            f"The joint model needs start-stop rows, in time since entry: {_EXAMPLE}. For gap "
            "times, give those same rows and pass timescale='gap'."
        )
    if len(model.effects) != 1:
        raise FormulaError(
            f"The joint model needs start-stop rows and one frailty, the subject's: {_EXAMPLE}."
        )
    if model.effects[0].slopes:
        raise FormulaError("jointfrail() fits no random slope: write frailty(id).")


def _terminal_formula(text: Any, terminal: Any) -> tuple[str, str]:
    """Return the death as written, and its whole formula with a null character in its place."""
    if not (isinstance(text, str) and isinstance(terminal, str)):
        raise FormulaError(f"Give both formulas as text, as in {_EXAMPLE}.")
    if "~" not in terminal:
        raise FormulaError(
            f"terminal= is a formula, with the column for death, a ~ and its covariates. Write "
            f"terminal='{terminal} ~ x', or terminal='{terminal} ~ 1' for none."
        )
    model = parse_formula(text, _no_dot)
    death, right_side = split_formula(terminal)
    _check_recurrence_formula(model)
    if not death.tokens:
        raise FormulaError(f"terminal= needs the column for death before its ~, as in {_EXAMPLE}.")
    if any(node.function == "Surv" for node in death.walk()):
        raise FormulaError(
            "terminal= takes its times from the first formula, so put only the column for death "
            f"before its ~: {_EXAMPLE}."
        )
    start, stop = (model.response[role].text for role in ("start", "stop"))
    template = f"Surv({start}, {stop}, \0) ~ {spell(right_side)}"
    second = parse_formula(template.replace("\0", death.text), _no_dot)
    robust = [node.text for node in model.arguments("cluster")]
    if not {node.text for node in second.arguments("cluster")} <= set(robust):
        raise FormulaError("cluster() applies to both parts: write it in the first formula.")
    if not second.arguments("cluster"):
        template += "".join(f" + cluster({grouping})" for grouping in robust)
    if second.effects:
        raise FormulaError(
            "terminal= shares the first formula's frailty, so remove the frailty term from "
            "terminal=."
        )
    groups = ", ".join(node.text for node in model.effects[0].groups)
    return death.text, f"{template} + frailty({groups})"


def _complete(
    formulas: list[Formula],
    table: Table,
    chosen: Array,
    events: list[Array],
    options: dict[str, pd.Series],
    missing: str,
) -> tuple[Array, RowCounts]:
    """Flag the rows that both formulas can use."""
    kept, causes = chosen, dict[str, int]()
    for formula, event in zip(formulas, events, strict=True):
        own, _, counts = select_rows(formula, table, chosen, event, options, missing)
        kept, causes = kept & own, causes | counts.missing_in
    n_missing = int(np.sum(chosen & ~kept)) - counts.zero_weight
    return kept, counts._replace(missing=n_missing, missing_in=causes)


def _check_weights(options: dict[str, pd.Series], rows: FollowUp) -> None:
    """Refuse a weight that changes within a subject."""
    for name, values in options.items():
        counts = values.iloc[rows.position].groupby(rows.subject).nunique()
        if len(uneven := counts.index[counts > 1]):
            raise DataError(
                f"{name} vary within {name_subjects(rows.labels, uneven.to_numpy())}. "
                "The frailty is integrated out of a subject's whole follow-up, so give all their "
                "rows one weight."
            )


def _follow_up(
    formula: Formula, table: Table, event_flags: list[Array], has_times: Array, chosen: Array
) -> FollowUp:
    """Read the chosen rows; a subject's other rows still count for gap times and past events."""

    def read(flags: Array) -> FollowUp:
        rows = read_follow_up(formula, table.select(flags), *(own[flags] for own in event_flags))
        return rows._replace(position=np.flatnonzero(flags)[rows.position])

    rows, wider = read(has_times & chosen), has_times.copy()
    if not chosen[has_times].all():
        subject = Grouping(formula.cluster, table.select(has_times)).codes
        wider[has_times] = np.isin(subject, subject[chosen[has_times]])
    if np.any(wider & ~chosen):
        # If the other rows conflict with the chosen ones, as by overlapping, they are ignored.
        with suppress(DataError):
            whole, place = read(wider), np.zeros(len(table), np.intp)
            place[whole.position] = np.arange(len(whole.position))
            own = place[rows.position]
            return rows._replace(origin=whole.origin[own], earlier=whole.earlier[own])
    return rows


def _follow_up_notes(rows: FollowUp, used: Array) -> Iterator[str]:
    if rows.death.sum() >= _MANY_DEATHS and rows.recurrence[rows.death].all():
        yield (
            "Every death comes with a recurrence. If the first formula's event also marks the "
            "deaths, they are counted twice, which inflates the power that links death to the "
            "frailty. Recode that event to mark recurrences alone."
        )
    partly = ~used & np.isin(rows.subject, rows.subject[used])
    if partly.any():
        yield (
            "Missing values removed some rows, but not all, of "
            f"{name_subjects(rows.labels, rows.subject[partly])} from both parts of the model. "
            f"Those rows had {rows.recurrence[partly].sum():,} recurrences and "
            f"{rows.death[partly].sum():,} deaths. If a value is missing because of the event, "
            "that biases the fit. Fill in or impute the values."
        )


def _at_risk(rows: FollowUp, used: Array, recurs: bool) -> tuple[Array, Array]:
    """Flag the rows at risk of a recurrence, and of death; a subject has both kinds or neither."""
    if not recurs and np.any(again := rows.recurrence & (rows.earlier > 0)):
        raise DataError(
            "recurs=False allows one event, but there are more for "
            f"{name_subjects(rows.labels, rows.subject[again])}. Keep each subject's first event "
            "only, or pass recurs=True."
        )
    recurring = used & (recurs | (rows.earlier == 0))
    used = used & np.isin(rows.subject, rows.subject[recurring])
    for name, events, where, other in (
        ("deaths", rows.death, "terminal=", "the recurrences"),
        ("recurrences", rows.recurrence, "the first formula", "death"),
    ):
        if not events[used].any():
            remedy = f"Check the coding in {where}, or fit {other} alone with lpsfrail()."
            if events.any():
                remedy = "Every row with such an event has a missing value. Fill in those values."
            raise DataError(
                f"There are no {name} among the rows used, of "
                f"{name_subjects(rows.labels, rows.subject)}. {remedy}"
            )
    return recurring, used


def _on_gap_time(design: Design, origin: Array) -> Design:
    assert design.rows.start is not None
    start, stop = design.rows.start - origin, design.rows.stop - origin
    rows = replace(design.rows, start=start if start.any() else None, stop=stop)
    return replace(design, rows=rows, time_label="gap time")


def build_joint(
    text: Any,
    terminal: Any,
    data: Any,
    subset: Any,
    missing: str,
    timescale: str,
    recurs: Any,
    weighting: Weighting,
) -> tuple[Design, Design, JointLayout]:
    """Check the input, and return the two designs. A row that either lacks is used by neither."""
    death, template = _terminal_formula(text, terminal)
    frame, namespace = as_frame(data, "data"), caller_namespace()
    table, expanded = Table(frame), template.replace("\0", death)
    scopes = [Scope(table.names, namespace) for _ in range(2)]
    formulas = list(map(read_formula, (text, expanded), scopes))
    events = [read_events(formula.response.event, table) for formula in formulas]
    values, chosen = [own.values for own in events], read_subset(subset, table, namespace)[0]
    given = {"weights": weighting.weights, "sampling_weights": weighting.sampling_weights}
    options = {
        name: read_option(name, value, table) for name, value in given.items() if value is not None
    }
    kept, counts = _complete(formulas, table, chosen, values, options, missing)
    # Rows that lack only a covariate still say when gap times began, and who has died.
    response, has_times = formulas[0].response, np.ones(len(table), bool)
    for part in (*formulas[0].cluster, response.start, response.stop):
        has_times = has_times & ~part.missing(table) if part else has_times
    event_flags = [own == 1 for own in values]
    rows = _follow_up(formulas[0], table, event_flags, has_times, chosen)
    _check_weights(options, rows)
    position, notes = rows.position, list(rows.notes)
    if any(lost := [int(np.sum(own & chosen & ~has_times)) for own in event_flags]):
        notes.append(
            f"Rows without a subject or a time were dropped, with {lost[0]:,} recurrences and "
            f"{lost[1]:,} deaths: {format_list(table.index[chosen & ~has_times])}."
        )
    # Stopping at a first event is valid even if it can recur. Keeping subjects at risk of an
    # event that cannot recur would bias the fit.
    if recurs == "auto" and not (recurs := bool(rows.earlier[rows.recurrence].any())):
        notes.append(
            "Nobody has a second event, so the event was taken to happen once at most "
            "(semi-competing risks). Pass recurs=False to confirm this, or recurs=True."
        )
    recurring, used = _at_risk(rows, kept[position], recurs)
    if np.any(only_after_event := kept[position] & ~used):
        notes.append(
            f"Dropped {name_subjects(rows.labels, rows.subject[only_after_event])}, of whom "
            f"{rows.death[only_after_event].sum():,} died: missing values or the subset left them "
            "only rows after their event. If the event is why a value is missing, that biases the "
            "fit. Fill in or impute the values."
        )
        causes = counts.missing_in | {"the rows before the event": int(only_after_event.sum())}
        counts = counts._replace(
            missing=counts.missing + int(only_after_event.sum()), missing_in=causes
        )
    notes += [
        *_follow_up_notes(rows, used),
        *event_warnings(formulas[1].response.event, events[1].coding),
    ]

    def in_table_order(by_row: Array) -> Array:
        whole = np.zeros(len(table), by_row.dtype)
        whole[position] = by_row
        return whole

    first = build_design(
        text, frame, in_table_order(recurring), "drop", **weighting._asdict(), shares_frailty=True
    )
    if timescale == "gap":
        first = _on_gap_time(first, in_table_order(rows.origin)[in_table_order(recurring)])
    second = _death_design(
        template, death, frame, in_table_order(rows.death), in_table_order(used), weighting
    )
    second = _with_sampling_weights_of(first, second)
    source = replace(second.source, borrowed={**scopes[1].borrowed, **second.source.borrowed})
    kept = in_table_order(used)
    second = replace(
        second,
        source=source,
        event_coding=events[1].coding,
        censored_code=events[1].censored_code,
        censoring_codes=censoring_codes(
            formulas[1].response.event, table.select(kept), second.rows, event_flags[1][kept]
        ),
    )
    first = replace(first, counts=counts, notes=notes + first.notes)
    second = replace(second, counts=counts, notes=notes + second.notes)
    flags = (in_table_order(own)[in_table_order(used)] for own in (rows.recurrence, recurring))
    return (
        first,
        second,
        JointLayout(spell(tokenize(terminal)), expanded, timescale, recurs, *flags),
    )


def _with_sampling_weights_of(first: Design, second: Design) -> Design:
    """Give each subject the first design's weight, since each design scales its own."""
    if first.sandwich is None or first.sandwich.sampling_weights is None:
        return second
    assert second.sandwich is not None
    by_subject = np.empty(first.rows.n_clusters)
    by_subject[first.rows.cluster] = first.sandwich.sampling_weights
    sandwich = second.sandwich._replace(sampling_weights=by_subject[second.rows.cluster])
    return replace(second, sandwich=sandwich)


def _death_design(
    template: str, death: str, frame: pd.DataFrame, died: Array, used: Array, weighting: Weighting
) -> Design:
    """Build the design for death from a column of its own, as some deaths have changed rows."""
    name, frame = death.replace("`", ""), frame.copy(deep=False)
    frame[name] = died
    text = template.replace("\0", name if name == death and name.isidentifier() else f"`{name}`")
    design = build_design(
        text,
        frame,
        used,
        "drop",
        **weighting._asdict(),
        shares_frailty=True,
        check_event_name=False,
    )
    assert design.clusters is not None
    rows, subjects = replace(design.rows, subject=design.rows.cluster), design.clusters
    return replace(design, rows=rows, subjects=subjects.to_flat_index())
