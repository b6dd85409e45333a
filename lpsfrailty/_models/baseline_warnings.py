"""Warnings about a baseline that does not suit the data."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import offenders, shown
from lpsfrailty._hazard.structure import COMMON
from lpsfrailty._numerics import Array, tally

_FEW, _FAR = 0.1, 2.0
_COARSE, _ENOUGH_EVENTS = 0.3, 20
_SMALL_STRATUM = 2
_NAMED = 3


def baseline_warnings(submodel: SplineSubmodel, offers_intervals: bool) -> Iterator[str]:
    """Yield what the user should know of the baseline."""
    yield from _small_strata(submodel)
    yield from _coarse(submodel, offers_intervals)
    yield from _far_out(submodel)
    yield from _remaining(submodel)


def stretch(submodel: SplineSubmodel, start: float, end: float) -> str:
    """Name the times in (start, end]."""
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
            f"Most events are in strata with at most {_SMALL_STRATUM}, too few for a smooth "
            "baseline each, so the coefficients may be biased. For matched sets use coxfrail() "
            "with strata(), or put the sets in frailty()."
        )


def _coarse(submodel: SplineSubmodel, offers_intervals: bool) -> Iterator[str]:
    share = submodel.structure.clock.coarseness
    if share > _COARSE and submodel.design.rows.n_events >= _ENOUGH_EVENTS:
        yield (
            f"The times are so coarse that {share:.0%} of those at risk fail together with the "
            "average event. As in the Cox model, the coefficients and the variance then shrink "
            "toward 0."
            + " Give each event's interval, with Surv(lower, upper, type='interval2')."
            * offers_intervals
        )


def _far_out(submodel: SplineSubmodel) -> Iterator[str]:
    """Name the few rows whose times come long after all the others.

    A long tail has wide gaps too. So the hazard must have had to fall for these rows, or their
    time must be one that is repeated as a code is, or it must be further out still.
    """
    rows, curve = submodel.design.rows, submodel.structure.curve(COMMON)
    if submodel.structure.separate or _unbroken(rows.last_seen - curve.basis.origin, rows.weight):
        return
    times, weight = tally(rows.last_seen, rows.weight)
    first = int(
        np.searchsorted(np.cumsum(weight), min(1 - _FEW, 1 - 1 / weight.sum()) * weight.sum())
    )
    reach = np.maximum(times[first:] - curve.basis.origin, 1e-300)
    fell = np.any((curve.steps[:, 0] >= curve.basis.end) & (curve.steps[:, 2] >= 1))
    least = np.where(weight[first + 1 :] > 1, _FAR**2, _FAR**5) if not fell else _FAR
    if not len(gaps := np.flatnonzero(reach[1:] > least * reach[:-1])):
        return
    last = times[first + gaps[0]]
    yield (
        f"Some times lie far beyond the others: "
        f"{offenders(rows.last_seen, rows.last_seen > last, submodel.design.index)}. The baseline from "
        f"{last:.6g} to {times[-1]:.6g} rests on these rows alone, which count as having "
        "outlived all the rest, as in the Cox model. If such a time is a code for a missing value, "
        "or a slip, correct it."
    )


def _unbroken(reach: Array, weight: Array) -> bool:
    """Tell without sorting that none of the last times is twice the one before."""
    half_octave = np.frexp(np.maximum(reach / reach.max(), 1e-100) ** 2)[1]
    later = np.bincount(1 - half_octave, weight)
    return bool(later[: later.cumsum().searchsorted(max(_FEW * later.sum(), 1), "right") + 1].all())


def _remaining(submodel: SplineSubmodel) -> Iterator[str]:
    places, strata = [], submodel.design.strata
    for stratum, start, end, observed, expected in submodel.misfit[:_NAMED]:
        where = stretch(submodel, start, end)
        if stratum != COMMON and strata is not None:
            where += f" in stratum {shown(strata[int(stratum)])}"
        places.append(f"{where} there are {observed:,.0f} events, and it expects {expected:,.0f}")
    if places:
        cause = (
            "Leave out smoothing=, so that it can add steps."
            if submodel.fit.settings.smoothing is not None
            else "Look for events that bunch at visits, a far-out time, or a wrong resolution=."
        )
        yield (
            f"The baseline does not follow the events: {'; '.join(places)}. Curves are unreliable "
            f"there, and the variance may be too. {cause}"
        )
