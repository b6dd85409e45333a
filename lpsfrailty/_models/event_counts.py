"""Each row's observed and expected events in a few periods of time.

Events are expected in two ways. *Given the frailties*, each cluster's frailty is at its posterior
mean, which is right however the time at risk depends on earlier events. *In the population*, the
frailty is averaged over those who have survived so far, as in ``predict`` and ``standardize``. A
fitted frailty can hide misfit from the first that the second shows.
"""

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.row_hazards import FittedHazards
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.gradient import ValueAndGradient

_MOST_PERIODS, _EVENTS_PER_PERIOD = 5, 20
_LOG_HAZARDS = np.linspace(-14, 14, 57)
"""The log cumulative hazards between which the average over the frailty is interpolated."""


def period_ends(rows: Rows, chosen: Array | slice) -> Array:
    """Return the times that divide some rows' events into periods with about equal shares."""
    failed = rows.failed[chosen]
    times, weight = rows.last_time[chosen][failed], rows.weight[chosen][failed]
    if not len(times):
        return times
    order = times.argsort()
    times, reached = times[order], weight[order].cumsum()
    count = min(max(rows.n_events // _EVENTS_PER_PERIOD, 1), _MOST_PERIODS)
    ends = times[reached.searchsorted(np.arange(1, count + 1) / count * reached[-1])]
    return np.asarray(ends[:-1][ends[:-1] < ends[1:]])


def count_events(rows: Rows, chosen: Array | slice, ends: Array, hazards: Array) -> Array:
    """Return the observed and the expected events of one copy of each row.

    ``hazards`` holds ``FittedHazards.values`` at the ``ends`` of all periods but the last, for
    each way of expecting events. The result has the shape (ways, 2, periods, rows). An event in an
    interval is shared among the periods, with its time at risk, as the model has it.
    """
    by_time = hazards.swapaxes(1, 2)
    start, stop, upper = by_time[:, :1], by_time[:, 1:2], by_time[:, 2:3]
    up_to = np.concatenate([start, by_time[:, 3:], upper], axis=1)
    totals = np.empty((len(hazards), 2, *up_to.shape[1:]))
    has_passed = rows.stop[chosen] <= concat(-np.inf, ends * (1 + 1e-9), np.inf)[:, None]
    totals[:, 0] = has_passed & rows.event[chosen]
    totals[:, 1] = np.minimum(np.maximum(up_to, start), stop)
    if rows.upper is not None:
        inside = np.isfinite(rows.upper[chosen])
        width = np.clip(upper - stop, 1e-9, 500)
        elapsed = np.clip(up_to - stop, 0, width)
        elapsed[:, -1:] = width
        happened = np.expm1(-elapsed) / np.expm1(-width)
        totals[:, 0] += inside * happened
        totals[:, 1] += inside * (happened - elapsed / np.expm1(width))
    return totals[:, :, 1:] - totals[:, :, :-1]


def in_population(submodel: Submodel[Fit], hazards: FittedHazards) -> Array:
    """Turn cumulative hazards at a frailty of 1 into minus the log of marginal survival."""
    fit = submodel.fit
    columns = np.arange(submodel.coefficient_positions.stop, len(fit.parameters))
    one_row = submodel.design.rows.predictors.take(slice(1))
    conditional = ValueAndGradient(
        np.exp(_LOG_HAZARDS)[None], np.zeros((1, len(_LOG_HAZARDS), len(columns)))
    )
    marginal = fit.frailty.predictor.population(one_row, columns).cumulative_hazard(conditional)
    log_ratio = np.log(np.maximum(marginal.value[0], 1e-300)) - _LOG_HAZARDS
    ratio = np.exp(np.interp(np.log(hazards.values), _LOG_HAZARDS, log_ratio))
    return np.asarray(hazards.values * ratio)


def has_frailty(rows: Rows) -> bool:
    """Whether the rows have a shared frailty or any normal effect."""
    return rows.cluster is not None or bool(rows.random_terms)


def follows_population(submodel: Submodel[Fit]) -> bool:
    """Whether those at risk have the frailties of the population's survivors, if the model holds.

    That fails after an event of the same subject, after a late entry, and if a change of
    covariates or a competing event tells of the frailty.
    """
    fit, rows = submodel.fit, submodel.design.rows
    slopes = rows.predictors.slopes
    if fit.transitions or submodel is not fit.submodels[-1] or not has_frailty(rows):
        return False
    if (slopes is not None and slopes.size) or any(
        term.relation is not None for term in rows.random_terms
    ):
        return False
    if rows.start is None:
        return rows.upper is not None or not _may_be_gap_times(rows)
    if rows.subject is None:
        return not rows.start.any()
    if rows.subjects.after_event.any() or rows.start[rows.entry_weight > 0].any():
        return False
    earlier, later = rows.consecutive_pairs()
    predictors = rows.predictors
    fixed = predictors.linear, predictors.smooth, predictors.varying, predictors.offset
    return not (
        rows.start_stop.gaps(earlier, later).any()
        or any(np.any(each[earlier] != each[later]) for each in (*fixed, predictors.stratum))
    )


def _may_be_gap_times(rows: Rows) -> bool:
    """Whether some grouping could be subjects with successive events: none is censored twice."""
    groups = () if rows.predictors.groups is None else rows.predictors.groups.T
    return any(
        np.bincount(codes).max() > 1 and np.bincount(codes, ~rows.event).max() <= 1
        for codes in (rows.subject, rows.cluster, *groups)
        if codes is not None
    )
