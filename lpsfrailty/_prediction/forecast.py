"""Each subject's curve from the end of their history, given that history."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpsfrailty._data.subject_checks import has_recurrent_events
from lpsfrailty._errors import check_choice, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.table import as_frame
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.event_dependence import after_events
from lpsfrailty._prediction.future import CovariatePath, covariate_path
from lpsfrailty._prediction.history import (
    History,
    complete_predictors,
    history_events,
    history_table,
)
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.tables import EstimateCollector, grid_index
from lpsfrailty._prediction.times import check_size, read_times

_KINDS = ("survival", "risk", "expected_events", "cumulative_hazard")


def forecast(
    fit: Fit,
    history: Any,
    times: Any,
    *,
    future: Any = None,
    kind: str = "survival",
    subject: Any = None,
    ahead: bool = False,
    alpha: float = 0.05,
    extrapolate: bool = False,
) -> Estimate:
    """Return each subject's curve, indexed by subject and time.

    With ``ahead`` the times are counted from the end of each subject's history.
    """
    options = PredictionOptions(kind, alpha=alpha, extrapolate=extrapolate)
    predictor = curve_predictor(fit, options)
    past = predictor.read_history(history, subject)
    predictor.check_kind(tuple(kind for kind in _KINDS if kind in predictor.kinds))
    check_choice("ahead", ahead, (False, True))
    times = read_times(times)
    past = _after_last_events(predictor, past, future)
    path = covariate_path(past, future)
    check_size(len(past.labels), len(times))
    on_clock = times + past.end[:, None] * ahead
    _check_against_follow_up(predictor, past, path, on_clock[:, -1])
    if np.all(on_clock[:, -1] <= past.survived) and not ahead:
        warn(
            "No time is after the end of the history. Times are measured from the model's time "
            "origin: pass ahead=True to count them from the end of each subject's rows."
        )
    if fit.sandwich and not fit.frailty.parameters and has_recurrent_events(fit.design.rows):
        warn(
            "This model has no frailty to estimate from a history, so earlier events change this "
            "forecast only through the covariates. If some subjects are more prone to events than "
            "others, the forecast is too low after many events and too high after none. Fit a "
            "model with frailty()."
        )
    collector = EstimateCollector(len(past.labels), len(times), alpha)
    with predictor.computing():
        for subjects, estimate in predictor.forecasts(past, path, on_clock):
            collector.set(subjects, slice(None), estimate)
    return collector.estimate(predictor.scale, grid_index("subject", past.labels, "time", times))


def _after_last_events(predictor: AveragingPredictor, past: History, future: Any) -> History:
    """Move on any column that events change, in the histories that end in an event."""
    fit, frame = predictor.fit, past.frame
    if not fit.event_columns:
        return past
    given = [] if future is None else list(as_frame(future, "future").columns)
    ended = np.zeros(len(frame), dtype=bool)
    ended[past.last_rows] = history_events(fit.design, history_table(frame))[past.last_rows]
    if (moved := after_events(fit, frame, ended, given)) is not None:
        coded = (complete_predictors(part.design, moved, "history") for part in predictor.submodels)
        past = replace(past, frame=moved, by_submodel=tuple(coded))
    # The user's own path settles a column, unless the events that are to be counted decide it.
    counts = predictor.options.kind == "expected_events"
    settled = [
        c.name for c in fit.event_columns if c.name in given and not (counts and c.determined)
    ]
    predictor.check_event_columns(past.frame.iloc[past.last_rows].drop(columns=settled))
    return past


def _check_against_follow_up(
    predictor: AveragingPredictor, past: History, path: CovariatePath, last_times: Array
) -> None:
    """Refuse times after the fit's follow-up, and warn of times before it."""
    time_range, rows = predictor.time_range(), past.rows
    predictor.check_covariates(past.by_submodel)
    path_stop = np.minimum(last_times[path.subject], path.stop)
    used = path_stop > path.start
    predictor.check_covariates([predictors.take(used) for predictors in path.by_submodel])
    past_start = np.zeros(len(rows)) if rows.start is None else rows.start
    for what, strata, start, stop in (
        ("The history's time", rows.predictors.stratum, past_start, rows.last_time),
        ("Time", path.predictors.stratum[used], np.maximum(path.start[used], 0), path_stop[used]),
    ):
        for k in np.unique(strata):
            time_range.check_end(k, stop[strata == k].max(), what)
            entry = time_range.follow_up[k].entry
            if start[strata == k].min() < entry * (1 - 1e-6):
                warn(
                    f"Nobody{time_range.in_stratum(k)} in the fit is at risk before time "
                    f"{entry:g}, so the forecast counts no hazard until then."
                )
