"""Judge a multi-state fit's cumulative incidences against the outcomes of a sample."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.new_weights import weights_of
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.states.layout import CENSORED, StateRows, TransitionLayout
from lpsfrailty._errors import DataError, FormulaError, silenced
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._inference import accuracy
from lpsfrailty._inference.validation import ValidationSample, calibration_groups
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sample import is_estimable
from lpsfrailty._prediction.scales import RISK, risk_estimate
from lpsfrailty._prediction.scored_sample import check_complete, given_weights, refuse_weights
from lpsfrailty._prediction.states.aalen_johansen import AalenJohansen, Stays
from lpsfrailty._prediction.states.predict import predict_states
from lpsfrailty._prediction.states.predictor import StatePredictor
from lpsfrailty._prediction.states.subjects import (
    Entrants,
    entrants,
    fitted_subjects,
    new_histories,
)
from lpsfrailty._prediction.times import read_times


class _Outcomes(NamedTuple):
    """A row for each subject, whose event is absorption in the state ``final``.

    ``risks`` are the predicted chances of each state, as (subjects, states, times).
    """

    rows: Rows
    final: Array
    risks: Array


def validate(fit: Fit, sample: ValidationSample, times: Any, cause: Any) -> pd.DataFrame:
    """Return the scores of one absorbing state by time, or of each by state and time."""
    layout, times = fit.transitions, read_times(times)
    assert layout is not None
    causes = read_causes(layout, cause)
    rows, final, risks = _outcomes(fit, sample, times, "validate()")
    tables = {
        layout.states[k]: accuracy.accuracy_table(rows, risks[:, k], times, of_cause=final == k)
        for k in causes
    }
    return pd.concat(tables, names=["state"]) if cause is None else tables.popitem()[1]


def calibrate(
    fit: Fit, sample: ValidationSample, time: float, cause: int, groups: int | None, alpha: float
) -> pd.DataFrame:
    """Return the predicted and the observed incidence by one time, in groups of prediction."""
    rows, final, risks = _outcomes(fit, sample, np.array([time]), "plot_calibration()")
    # A weight that is not a whole number cannot be a count, so its row is one subject.
    copies = rows.weight if np.all(rows.weight % 1 == 0) else np.ones(len(rows))
    outcome = np.where(rows.event, np.where(final == cause, 1, 2), CENSORED)
    entry, each = np.full(len(rows), -np.inf), np.arange(len(rows))
    stays = Stays(0 * each, outcome, entry, rows.stop, rows.weight, each, copies)

    def observed(members: Array) -> Array:
        share, variance = AalenJohansen(stays.take(members), 3).at(np.array([time]))
        return risk_estimate(share[1], variance[1], np.full(1, np.inf), RISK).band(alpha)[:, 0]

    of_cause = replace(rows, event=final == cause)
    return calibration_groups(fit, of_cause, risks[:, cause, 0], time, groups, observed)


def read_causes(layout: TransitionLayout, cause: Any) -> list[int]:
    """Return the position of an absorbing state, or for None those of them all."""
    absorbing = np.flatnonzero(layout.absorbing).tolist()
    if not absorbing:
        raise FormulaError(
            "This model has no absorbing state, so it has no cumulative incidence to score. "
            "Compare predict() with aalen_johansen(), or see plot_states()."
        )
    if cause is not None and layout.state_position(cause) not in absorbing:
        raise DataError(
            "cause= must be an absorbing state (one that nobody leaves), but "
            f"{format_value(cause)} is not. Choose among "
            f"{format_list([layout.states[k] for k in absorbing])}."
        )
    return absorbing if cause is None else [layout.state_position(cause)]


def _outcomes(fit: Fit, sample: ValidationSample, times: Array, caller: str) -> _Outcomes:
    layout = fit.transitions
    assert layout is not None
    options = PredictionOptions("probability", sample.frailty, extrapolate=sample.extrapolate)
    if sample.newdata is None:
        refuse_weights(sample.weights)
        subjects, paths = fitted_subjects(fit), layout.rows
    else:
        frame = as_frame(sample.newdata, "newdata")
        is_known, paths = new_histories(fit, frame)
        with silenced():
            complete = StatePredictor(fit, options).coder.code(frame).complete
        is_lost = (paths.rank == 0) & ~complete[is_known]
        is_kept = is_known.copy()
        is_kept[is_known] = ~np.isin(paths.subject, paths.subject[is_lost])
        check_complete(is_kept, frame.index)
        if sample.weights is None:
            weight = weights_of(fit.follow_up_design, frame[is_kept], layout)
        else:
            weight = given_weights(sample.weights, Table(frame, "newdata"), is_kept)
        frame, paths = frame[is_kept][weight > 0], paths.take(is_kept[is_known]).take(weight > 0)
        subjects = entrants(fit, frame, paths.subject, paths.rank, weight[weight > 0], paths.start)
    return _scored(fit, subjects, paths, times, options, caller)


def _scored(
    fit: Fit,
    subjects: Entrants,
    paths: StateRows,
    times: Array,
    options: PredictionOptions,
    caller: str,
) -> _Outcomes:
    layout, cohort = fit.transitions, subjects.cohort
    assert layout is not None
    if cohort.entry.any():
        raise FormulaError(
            f"{caller} needs subjects who are followed from time 0, but some enter later. Pass "
            "only the other subjects' rows as newdata."
        )
    order = np.lexsort((paths.rank, subjects.of_row))
    last = order[np.cumsum(np.bincount(subjects.of_row)) - 1]
    to_state = paths.to_state[last]
    final = np.where((to_state != CENSORED) & layout.absorbing[to_state], to_state, CENSORED)
    blank = fit.follow_up_design.rows.predictors.take(np.zeros(len(last), dtype=np.intp))
    rows = Rows(blank, None, paths.stop[last], final != CENSORED, None, cohort.weight, None)
    accuracy.check_outcomes(rows, times, caller)
    frame, shape = subjects.warned(), (len(rows), len(layout.states), len(times))
    if not is_estimable([each.design for each in fit.submodels], frame, rows.weight, "The score"):
        return _Outcomes(rows, final, np.full(shape, np.nan))
    first_state = np.array(layout.states)[paths.from_state[subjects.first_rows]]
    risks = predict_states(fit, frame, times, options, first_state, None, with_limits=False)
    return _Outcomes(rows, final, risks.reported.reshape(shape))
