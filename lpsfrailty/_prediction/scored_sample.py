"""The rows on which a fit's predictions are scored: their outcomes, weights and estimability."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.new_weights import weights_of
from lpsfrailty._data.response import read_response_times, without_time_at_risk
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.selection import read_option
from lpsfrailty._errors import DataError, FormulaError, silenced, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.event_dependence import warn_of_changing
from lpsfrailty._prediction.joint.outcomes import joint_outcomes, one_row_each
from lpsfrailty._prediction.sample import is_estimable
from lpsfrailty._prediction.states.subjects import new_histories
from lpsfrailty._prediction.subject_weights import new_subjects


class ScoredSample(NamedTuple):
    """The complete rows of a sample: coded and weighted, and as a frame unless they are the fit's.

    A ``rows.cluster`` of -1 is a cluster that the fit has not seen. A score is NaN unless the
    hazard of every row is ``estimable``.
    """

    rows: Rows
    frame: pd.DataFrame | None
    estimable: bool


def scored_sample(
    submodel: Submodel[Fit],
    newdata: Any,
    weights: Any = None,
    *,
    with_cluster: bool,
    by_subject: bool = False,
) -> ScoredSample:
    """Read the response, covariates and weights of new data; None stands for the fitted rows.

    Unless ``weights`` are given, they are found as for any average. With ``by_subject``, a joint
    model's subject is one row, from entry to death or censoring.
    """
    fit, design = submodel.fit, submodel.design
    if newdata is None:
        refuse_weights(weights)
        rows = submodel.population
        one_per_subject = by_subject and fit.has_terminal_event
        return ScoredSample(one_row_each(rows) if one_per_subject else rows, None, True)
    frame = as_frame(newdata, "newdata")
    table = Table(frame, "the new data")
    _check_response(fit.design, table)
    outcomes: list[Any]
    if fit.transitions:
        frame, *outcomes = _at_risk_of_transition(submodel, frame)
        table = Table(frame, "the new data")
    needed = [submodel] if fit.transitions else fit.submodels
    with silenced():
        coded = [part.design.encode(frame, with_cluster=with_cluster) for part in needed]
    complete = np.all([each.complete for each in coded], axis=0)
    if fit.transitions:
        positions = np.arange(len(frame))
        check_complete(complete, table.index)
    elif fit.has_terminal_event:
        positions, *outcomes = joint_outcomes(submodel, table, by_subject)
        check_complete(complete[positions], table.index[positions])
        if by_subject:
            subjects = new_subjects(fit, frame)
            warn_of_changing(subjects.changing(frame, [design], past_events=True))
    else:
        positions, *outcomes = _outcomes(design, table, complete)
    kept = np.zeros(len(table), dtype=bool)
    kept[positions] = complete[positions]
    weight = np.zeros(len(kept))
    weight[kept] = (
        weights_of(design, frame[kept], fit.transitions)
        if weights is None
        else given_weights(weights, table, kept)
    )
    kept = weight > 0
    frame, weight = frame[kept], weight[kept]
    with silenced():
        encoded = design.encode(frame, with_cluster=with_cluster)
    start, stop, event = (None if each is None else each[kept[positions]] for each in outcomes)
    assert stop is not None and event is not None
    rows = Rows(encoded.predictors, start, stop, event, None, weight, encoded.cluster)
    return ScoredSample(rows, frame, is_estimable([design], frame, weight, "The score"))


def _check_response(design: Design, table: Table) -> None:
    response = design.encoder.formula.response
    if response.upper is not None:
        raise FormulaError(
            "A fit's predictions cannot be scored on interval-censored data (type='interval2')."
        )
    needed = [name for part in response.expressions for name in part.columns]
    if absent := [name for name in needed if name not in table.names]:
        raise DataError(
            f"newdata needs the response {response.text}, but lacks {format_list(absent)}."
        )
    if not len(table):
        raise DataError("newdata has no row without missing values.")


def check_complete(complete: Array, labels: pd.Index) -> None:
    """Warn of the rows that are left out, and refuse a sample that has no other."""
    if not complete.any():
        raise DataError("newdata has no row without missing values.")
    if not complete.all():
        lost = labels[~complete]
        warn(f"Left out {len(lost):,} rows with missing values: {format_list(lost)}.")


def _outcomes(
    design: Design, table: Table, complete: Array
) -> tuple[Array, Array | None, Array, Array]:
    """Return the positions of the complete rows with time at risk, and their times and events."""
    response, event = design.encoder.formula.response, read_events_as_fitted(design, table)
    kept = complete & ~np.isnan(event)
    for part in response.expressions:
        kept &= ~part.missing(table)
    check_complete(kept, table.index)
    kept[kept] = ~without_time_at_risk(response, table.select(kept), event[kept])
    times = read_response_times(response, table.select(kept))
    return np.flatnonzero(kept), times.start, times.stop, event[kept] == 1


def _at_risk_of_transition(
    submodel: Submodel[Fit], frame: pd.DataFrame
) -> tuple[pd.DataFrame, Array | None, Array, Array]:
    """Return the rows in the state that a transition leaves, with their times and events."""
    layout = submodel.fit.transitions
    assert layout is not None
    is_read, paths = new_histories(submodel.fit, frame)
    origin = paths.entered if layout.timescale == "gap" else np.zeros(len(paths.stop))
    own = paths.from_state == layout.from_state[submodel.index]
    if not own.any():
        raise DataError(f"newdata has no row at risk of the transition {submodel.name!r}.")
    check_complete(~np.isnan(origin[own]), frame.index[is_read][own])
    own &= ~np.isnan(origin)
    start, stop = (paths.start - origin)[own], (paths.stop - origin)[own]
    event = paths.to_state[own] == layout.to_state[submodel.index]
    return frame[is_read][own], start if start.any() else None, stop, event


def given_weights(option: Any, table: Table, kept: Array) -> Array:
    """Return the option ``weights`` for the ``kept`` rows of new data."""
    weights = as_numbers(read_option("weights", option, table)[kept], "weights", table.index[kept])
    if not np.all(np.isfinite(weights) & (weights > 0)):
        raise DataError("weights must be positive and finite in every row of newdata.")
    return weights


def refuse_weights(weights: Any) -> None:
    """Refuse weights that were given for the fitted rows."""
    if weights is not None:
        raise DataError(
            "weights= applies only to newdata. The fitted rows keep the weights of the fit."
        )
