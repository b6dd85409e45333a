"""Warnings about a baseline that does not suit the data."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._data.subject_checks import has_recurrent_events
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import format_flagged, format_value
from lpsfrailty._hazard.structure import COMMON
from lpsfrailty._numerics import Array, tally

_OUTLYING_SHARE = 0.1  # at most this share of the rows can be called outlying
_GAP_RATIO = 2.0  # the least ratio of successive times that counts as a gap
_COARSE_SHARE = 0.3  # times are coarse if this share of a risk set fails at once
_ENOUGH_EVENTS = 20  # to judge whether times are coarse
_SMALL_STRATUM = 2  # events
_MOST_NAMED = 3  # intervals of misfit in one warning


def baseline_warnings(submodel: SplineSubmodel, offers_intervals: bool) -> Iterator[str]:
    """Yield the text of each warning; ``offers_intervals`` if interval censoring is an option."""
    yield from _small_strata(submodel)
    yield from _coarse_times(submodel, offers_intervals)
    yield from _outlying_times(submodel)
    yield from _remaining_misfit(submodel)


def describe_interval(submodel: SplineSubmodel, start: float, end: float) -> str:
    """Describe the time interval (start, end] in words."""
    if end == np.inf:
        return f"after {start:.6g}"
    if submodel.structure.clock.windows(np.array([end]))[0, 0] <= start:
        return f"at {end:.6g}"
    return f"from {start:.6g} to {end:.6g}"


def _small_strata(submodel: SplineSubmodel) -> Iterator[str]:
    rows = submodel.design.rows
    events = np.bincount(rows.predictors.stratum, rows.weight * rows.failed)
    if len(events) > 5 and events[events <= _SMALL_STRATUM].sum() > events.sum() / 2:
        yield (
            f"Most events are in strata with at most {_SMALL_STRATUM} events, too few for a smooth "
            "baseline each, so the coefficients may be biased. For matched sets use coxfrail() "
            "with strata(), or put the sets in frailty()."
        )


def _coarse_times(submodel: SplineSubmodel, offers_intervals: bool) -> Iterator[str]:
    share = submodel.structure.clock.coarseness
    if share > _COARSE_SHARE and submodel.design.rows.n_events >= _ENOUGH_EVENTS:
        yield (
            f"The times are so coarse that {share:.0%} of those at risk fail at the same recorded "
            "time as a typical event. As in the Cox model, such heavy ties bias the coefficients "
            "and the variance toward 0."
            + " Give each event's interval, with Surv(lower, upper, type='interval2')."
            * offers_intervals
        )


def _outlying_times(submodel: SplineSubmodel) -> Iterator[str]:
    """Warn of a few rows whose times come long after all the others.

    A long-tailed distribution has wide gaps too, so the gap that counts depends on other evidence.
    It is least if the baseline needed a step there, wider if the time is repeated, as a code for a
    missing value would be, and widest otherwise.

    A changing frailty explains one long quiet spell by a frailty that stays low, which lengthens
    the half-life and hides the need for a step. So there the gap that counts is never the widest,
    and with recurrent events, whose follow-up has no long tail, it is the least.
    """
    rows, curve = submodel.design.rows, submodel.structure.curve(COMMON)
    if submodel.structure.has_separate_baselines or _has_no_gap(
        rows.last_time - curve.basis.origin, rows.weight
    ):
        return
    times, weight = tally(rows.last_time, rows.weight)
    ordinary_share = min(1 - _OUTLYING_SHARE, 1 - 1 / weight.sum())
    first = int(np.searchsorted(np.cumsum(weight), ordinary_share * weight.sum()))
    elapsed = np.maximum(times[first:] - curve.basis.origin, 1e-300)
    has_tail_step = np.any((curve.steps[:, 0] >= curve.basis.end) & (curve.steps[:, 2] >= 1))
    changes = submodel.design.frailty_changes
    least_ratio = np.where(changes | (weight[first + 1 :] > 1), _GAP_RATIO**2, _GAP_RATIO**5)
    if has_tail_step or (changes and has_recurrent_events(rows)):
        least_ratio[:] = _GAP_RATIO
    if not len(gaps := np.flatnonzero(elapsed[1:] > least_ratio * elapsed[:-1])):
        return
    last_ordinary = times[first + gaps[0]]
    outliers = format_flagged(rows.last_time, rows.last_time > last_ordinary, submodel.design.index)
    yield (
        f"Some times lie far beyond the others: {outliers}. The baseline from {last_ordinary:.6g} "
        f"to {times[-1]:.6g} rests on these rows alone, which count as having outlived all the "
        "rest, as in the Cox model. If such a time is a code for a missing value, or a typing "
        "error, correct it."
    )


def _has_no_gap(elapsed: Array, weight: Array) -> bool:
    """Whether a histogram shows, without a sort, that no late time is twice the one before."""
    # Each bin spans a factor of sqrt(2), and the latest times come first.
    exponent = np.frexp(np.maximum(elapsed / elapsed.max(), 1e-100) ** 2)[1]
    histogram = np.bincount(1 - exponent, weight)
    most_outlying = max(_OUTLYING_SHARE * histogram.sum(), 1)
    return bool(histogram[: histogram.cumsum().searchsorted(most_outlying, "right") + 1].all())


def _remaining_misfit(submodel: SplineSubmodel) -> Iterator[str]:
    clauses, strata = [], submodel.design.strata
    for stratum, start, end, observed, expected in submodel.misfit[:_MOST_NAMED]:
        where = describe_interval(submodel, start, end)
        if stratum != COMMON and strata is not None:
            where += f" in stratum {format_value(strata[int(stratum)])}"
        clauses.append(
            f"{where} there are {observed:,.0f} events, and the model expects {expected:,.0f}"
        )
    if clauses:
        advice = (
            "Leave out smoothing=, so that the baseline can adapt to the events."
            if submodel.fit.settings.smoothing is not None
            else "Look for events that bunch at visits, an outlying time, or a wrong resolution=."
        )
        yield (
            f"The baseline does not follow the events: {'; '.join(clauses)}. Curves are unreliable "
            f"there, and the variance may be too. {advice}"
        )
