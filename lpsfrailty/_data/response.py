"""Read and check the times and the events of ``Surv()``."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, warn
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.formula import Formula, Response
from lpsfrailty._formula.messages import (
    as_written,
    folded,
    format_flagged,
    format_list,
    format_value,
)
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import MISSING_MARKERS, as_numbers, is_text
from lpsfrailty._numerics import Array

_EVENT_CODINGS = ({"false": 0, "true": 1}, {"no": 0, "yes": 1}, {"0": 0, "1": 1}, {"1": 0, "2": 1})
_NOT_AN_EVENT = re.compile(r"(?<![a-z])(?<!not.)(?<!non.)(?<!un.)(?:is)?(?:cnsr|censor|alive)")
_NARROWEST_INTERVAL = 1e-10
_MOST_CODES = 10
_RARE_ENDING = 0.05
"""The share of censored subjects who may happen to be last seen on the day of a passing event."""


class EventIndicator(NamedTuple):
    """Each row's event as 1, 0 or NaN, the coding in words, and the number that marks censoring."""

    values: Array
    coding: str
    censored_code: int | None = None


class ResponseTimes(NamedTuple):
    """Each row's times, as in ``Rows``, and the time's name for plots."""

    start: Array | None
    stop: Array
    upper: Array | None
    label: str


def read_events(
    expression: Expression | None, table: Table, formula: Formula | None = None
) -> EventIndicator:
    """Decide the coding from all the rows, so that a subset cannot change it.

    Given the ``formula``, the error for several kinds of event shows it in a call of ``msfrail``.
    """
    if expression is None:
        return EventIndicator(np.ones(len(table)), "every row is an event")
    present = ~expression.missing(table)
    values, name = np.full(len(table), np.nan), expression.label
    if not present.any():
        return EventIndicator(values, "")
    table = table.select(present)
    column = expression.column(table)
    kind = column.dtype.kind
    if kind in "bif" and ((ones := (given := column.to_numpy()) == 1) | (given == 0)).all():
        values[present] = ones
        if kind == "b":
            return EventIndicator(values, f"{name} is true")
        return EventIndicator(values, f"{name} = 1 (censored: 0)", 0)
    column = column.astype(float).round(9) + 0.0 if kind == "f" else column  # no -0
    codes, distinct = pd.factorize(column)
    keys = [folded(str(level) if is_text(column) else format_value(level)) for level in distinct]
    for words in _EVENT_CODINGS:
        if set(keys) <= set(words):
            values[present] = np.array([*(words[key] for key in keys), np.nan])[codes]
            censored, event = words
            censored_code = int(censored) if censored.isdigit() else None
            return EventIndicator(values, f"{name} = {event} (censored: {censored})", censored_code)
    raise DataError(_bad_coding(expression, column, list(distinct), keys, table.index, formula))


def event_warnings(expression: Expression | None, coding: str) -> Iterator[str]:
    """Question an event column whose name says that it marks the rows without one."""
    if expression and expression.is_column:
        words = re.sub(r"([a-z])([A-Z])", r"\1 \2", expression.label).lower()
        if _NOT_AN_EVENT.search(words):
            yield (
                f"An event is taken to mean that {coding}, but the name {expression.label!r} "
                "suggests that it marks the censored rows, which would invert the fit. Say which "
                f"value is the event: Surv(time, {as_written(expression.label)} == ...)."
            )


def censoring_codes(expression: Expression | None, table: Table, rows: Rows, event: Array) -> str:
    """Describe the codes that end follow-up without the ``event``, if there are several; else "".

    One of them may mean censoring, but then the others are probably competing events.
    """
    if expression is None or expression.is_column:
        return ""
    for name in expression.columns:
        column = table[name]
        if column.iloc[:200].nunique() > _MOST_CODES:
            continue
        codes, values = pd.factorize(column)
        is_other = np.isin(codes, codes[event], invert=True) & (codes >= 0)
        if len(values) > _MOST_CODES or np.count_nonzero(np.bincount(codes[is_other])) < 2:
            continue
        is_last = np.ones(len(rows), dtype=bool)
        if (previous := rows.subjects.previous) is not None:
            is_last[previous[previous >= 0]] = False
        if len(others := _final_codes(values, codes[is_other], is_last[is_other])) > 1:
            return f"{name!r} is any of {format_list(sorted(others, key=str), _MOST_CODES)}"
    return ""


def _final_codes(values: pd.Index, codes: Array, is_last: Array) -> pd.Index:
    """Return the values that end a subject's follow-up, given which rows are a subject's last.

    Subjects mostly go on after a passing event, such as a relapse, though a few are last seen on
    that day. They also go on after the code for censoring, if rows are split. So such a code
    counts only if it ends many subjects' follow-up, and no other code reads as censoring.
    """
    n_rows, n_last = (np.bincount(each, minlength=len(values)) for each in (codes, codes[is_last]))
    final = n_last > n_rows / 2
    censors = np.array([v == 0 or bool(_NOT_AN_EVENT.search(str(v).lower())) for v in values])
    if np.any(censors := censors & (n_last > 0)):
        return values[final | censors]
    return values[final | (n_last > _RARE_ENDING * n_last.sum())]


def warn_of_competing_risks(codes: str) -> None:
    """Warn about a risk, if ``censoring_codes`` found any."""
    if not codes:
        return
    warn(
        f"This risk treats a row as censored when {codes}. If any of these is a competing event, "
        "such as death from another cause, the risk is what it would be if that event could not "
        "happen, and is too high, as is 1 - Kaplan-Meier. The hazard ratios remain valid as "
        "cause-specific hazard ratios. For the real risk, the cumulative incidence, fit all the "
        "causes with msfrail() and the status itself, as in Surv(time, status). If they all mean "
        "censoring, make a 0/1 column for the event."
    )


def _bad_coding(
    event: Expression,
    column: pd.Series,
    distinct: list[object],
    keys: list[str],
    index: pd.Index,
    formula: Formula | None,
) -> str:
    usual = max(_EVENT_CODINGS, key=lambda words: len(set(words) & set(keys)))
    odd = {level: key for level, key in zip(distinct, keys, strict=True) if key not in usual}
    name = event.label
    written = as_written(name) if event.is_column else name
    remedy = f"Say which value is the event: Surv(time, {written} == ...)."
    if set(odd.values()) <= MISSING_MARKERS:
        markers = format_list(odd)
        remedy += f" If {markers} means missing, use read_csv(..., na_values=[{markers}])."
    elif len(distinct) > 8:
        remedy = "The event comes last: Surv(time, event), or Surv(start, stop, event)."
    elif len(distinct) > 2:
        remedy += (
            " If the values are competing risks, that gives cause-specific hazard ratios but "
            f"overstates the risks. To fit them all, use {_msfrail_call(formula, distinct, keys)}."
        )
    return (
        f"The event {name!r} must be coded 0/1, 1/2, true/false or yes/no, but it takes the values "
        f"{format_list(sorted(distinct[:50], key=str), 8)}: "
        f"{format_flagged(column, column.isin(list(odd)).to_numpy(), index)}. {remedy}"
    )


def _msfrail_call(formula: Formula | None, distinct: list[object], keys: list[str]) -> str:
    """Return the call that fits a status with these values as several kinds of event."""
    if formula is None:
        return "msfrail()"
    arguments = [repr(formula.text), "data"]
    if "0" not in keys:
        likely = [v for v, key in zip(distinct, keys, strict=True) if _NOT_AN_EVENT.search(key)]
        arguments.append(f"censored={format_value(likely[0]) if likely else '...'}")
    if formula.response.start is not None:
        arguments.append("subject=...")
    return f"msfrail({', '.join(arguments)})"


def without_time_at_risk(response: Response, table: Table, event: Array) -> Array:
    """Flag the start-stop rows of length 0 that have no event, and so say nothing."""
    if response.start is None:
        return np.zeros(len(table), dtype=bool)
    start, stop = (_time_column(part, table, False)[0] for part in (response.start, response.stop))
    return (start == stop) & np.isfinite(stop) & (stop >= 0) & (event != 1)


def read_response_times(response: Response, table: Table) -> ResponseTimes:
    """Return the times; for interval censoring, ``upper`` equals ``stop`` at an exact time."""
    parts = [part for part in (response.start, response.stop, response.upper) if part]
    open_ends = response.upper is not None
    columns = [_time_column(part, table, open_ends) for part in parts]
    spans = {kind == "m" for _, kind in columns if kind}
    if len(spans) > 1:
        raise DataError(f"{response.text} mixes time spans with plain numbers; use one unit.")
    label = "time" if open_ends or response.stop.label == "time" else f"time ({response.stop})"
    label += ", in days" * (True in spans)
    first, last = columns[0][0], columns[-1][0]
    if open_ends:
        first = np.where(np.isnan(first) | (first == -np.inf), 0, first)
        last = np.where(np.isnan(last), np.inf, last)
    for part, times in zip(parts, (first, last), strict=False):
        bad = ~(times >= 0) | ((times > 1e150) & (part is not response.upper))
        if bad.any():
            raise DataError(
                f"Times must be finite and not negative, but {part.label!r} has "
                f"{format_flagged(times, bad, table.index)}. Correct or remove these rows."
            )
    if len(parts) == 1:
        return ResponseTimes(None, first, None, label)
    if np.any(bad := last < first if open_ends else last <= first):
        relation = "at least" if open_ends else "after"
        pairs = pd.Series(list(zip(first, last, strict=True))) if len(bad) < 1e5 else last
        raise DataError(
            f"In {response.text}, {parts[1].label!r} must be {relation} "
            f"{parts[0].label!r}, but ({parts[0]}, {parts[1]}) is "
            f"{format_flagged(pairs, bad, table.index)}. Correct or remove these rows."
        )
    if not open_ends:
        return ResponseTimes(first, last, None, label)
    return ResponseTimes(
        None, first, np.where(last <= first * (1 + _NARROWEST_INTERVAL), first, last), label
    )


def _time_column(expression: Expression, table: Table, open_ends: bool) -> tuple[Array, str]:
    """Return the times as floats, with NaN at an open end, and NumPy's letter for their type."""
    present = ~expression.missing(table) if open_ends else np.ones(len(table), dtype=bool)
    times = np.full(len(table), np.nan)
    if not present.any():
        return times, ""
    table = table.select(present)
    column = expression.column(table)
    if column.dtype.kind == "b":
        raise DataError(
            f"The time {expression.label!r} holds true and false. The order is Surv(time, event)."
        )
    times[present] = as_numbers(column, expression.label, table.index)
    return times, column.dtype.kind
