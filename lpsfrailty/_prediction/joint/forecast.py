"""What a living subject's recurrences say of their future."""

from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.follow_up import FollowUp, named, read_follow_up
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._errors import DataError, check_choice, warn
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._formula.formula import read_formula
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL, EventCounts
from lpsfrailty._numerics import LIMITS, Array, run_starts
from lpsfrailty._prediction.curves import check_size, read_times
from lpsfrailty._prediction.history import _encoded, _events
from lpsfrailty._prediction.joint.outlook import Outlook, Past


def _read(fit: JointFit, frame: pd.DataFrame) -> FollowUp:
    """Read a history as the fit read its rows. Without a column for death, all are alive."""
    table, (first, second) = Table(frame, "history"), (part.design for part in fit.parts)
    if not len(table):
        raise DataError("history has no rows. For someone without a past, use predict().")
    formula = first.encoder.formula
    for part in (*formula.cluster, *formula.response.expressions):
        if (gaps := part.missing(table)).any():
            raise DataError(f"{part} is missing in rows {listed(table.index[gaps])} of history.")
    scope = Scope(first.source.column_names, second.source.borrowed)
    death, died = (
        read_formula(fit.layout.expanded, scope).response.event,
        np.zeros(len(table), bool),
    )
    if death and set(death.columns) <= set(table.names):
        died = read_events_as_fitted(second, table, death) == 1
    recurrence = _events(first, table)
    rows = read_follow_up(formula, table, recurrence, died)
    if rows.death.any():
        raise DataError(
            f"history records the death of {named(rows.labels, rows.subject[rows.death])}. "
            "A forecast is for the living: cut their rows at an earlier time."
        )
    for note in rows.notes:
        warn(note)
    return rows


def _exposure(
    outlook: Outlook, side: int, rows: FollowUp, predictors: Predictors
) -> tuple[Array, Array]:
    """Return one subject's cumulative hazard over their rows, with its gradient."""
    fit, start, stop = outlook.fit, rows.start, rows.stop
    event, weight = rows.recurrence & (side == RECURRENT), np.ones(len(stop))
    if side == RECURRENT:
        weight = weight * (fit.layout.recurs | (rows.earlier == 0))
        if fit.layout.timescale == "gap":
            start, stop = start - rows.origin, stop - rows.origin
    if fit.settings.left_truncated and (side == TERMINAL or not fit.layout.recurs):
        start = np.append(0, start[1:])
    clock, value, gradient = fit.parts[side].structure.clock, np.zeros(1), np.zeros(outlook.size)
    begin, end, _ = clock.spans(
        Rows(predictors, start, stop, event, None, weight, None), slice(None)
    )
    assert begin is not None
    for own, hazards in outlook.hazards(side, predictors):
        found = outlook.between(side, hazards, begin[own, None], end[own, None])
        value += weight[own] @ found.value
        gradient += weight[own] @ found.gradient[:, 0]
    return value, gradient


def _past(outlook: Outlook, rows: FollowUp, sides: list[Predictors]) -> Past:
    values, gradients = zip(*(_exposure(outlook, k, rows, sides[k]) for k in (0, 1)), strict=True)
    clock = end = float(rows.stop[-1])
    if outlook.fit.layout.timescale == "gap":
        clock = 0.0 if rows.recurrence[-1] else end - rows.origin[-1]
    record = EventCounts(np.array([rows.recurrence.sum()]), np.zeros(1), *values)
    return Past(record, np.array(gradients), end, clock)


def forecast(outlook: Outlook, history: Any, times: Any, ahead: bool) -> pd.DataFrame:
    """Return each subject's curve from the end of their rows, with their last covariates."""
    check_choice("ahead", ahead, (False, True))
    fit, frame, times = outlook.fit, as_frame(history, "history"), read_times(times)
    rows = _read(fit, frame)
    sides = [_encoded(p.design, frame.iloc[rows.position], "history").predictors for p in fit.parts]
    for query, own in zip(outlook.queries, sides, strict=True):
        query.check_smooths(own)
    if not fit.layout.recurs and np.any(again := rows.recurrence & (rows.earlier > 0)):
        raise DataError(
            "The fit allows one event, but history has more for "
            f"{named(rows.labels, rows.subject[again])}."
        )
    starts = run_starts(rows.subject)
    check_size(len(starts), len(times))
    spans = list(map(slice, starts, np.append(starts[1:], len(rows.subject))))
    order = np.argsort(np.minimum.reduceat(rows.position, starts))
    bands = np.zeros((3, len(order), len(times)))
    with outlook.queries[TERMINAL].computing():
        for k, span in enumerate(spans[j] for j in order):
            own_rows, last = (
                rows.take(span),
                [own.take(slice(span.stop - 1, span.stop)) for own in sides],
            )
            past = _past(outlook, own_rows, [own.take(span) for own in sides])
            at = times + past.time * ahead
            outlook.queries[TERMINAL].check_end(last[TERMINAL].stratum[0], max(at[-1], past.time))
            over = not fit.layout.recurs and own_rows.recurrence.any()
            if not (over and outlook.kind == "expected_events"):
                bands[:, k] = outlook.band_of_rows(outlook.curve(last, at, past), last[TERMINAL])
    columns = {
        "subject": rows.labels[rows.subject[starts[order]]].repeat(len(times)),
        "time": np.tile(times, len(order)),
    }
    return pd.DataFrame(columns | dict(zip(LIMITS, bands.reshape(3, -1), strict=True)))
