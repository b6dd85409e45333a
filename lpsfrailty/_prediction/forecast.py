"""Each subject's outlook, given a history of their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.subject_checks import recurs
from lpsfrailty._errors import check_choice, warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import LIMITS, Array, chunks, groups_of
from lpsfrailty._prediction.curves import check_size, read_times
from lpsfrailty._prediction.evidence import Evidence, Gaps
from lpsfrailty._prediction.hazards import Hazards, Values
from lpsfrailty._prediction.history import History, Path
from lpsfrailty._prediction.laws import Laws
from lpsfrailty._prediction.query import CHUNK_VALUES, Query

KINDS = ("survival", "risk", "expected_events", "cumulative_hazard")


def forecast(
    query: Query, past: History, times: Any, future: Any, kind: str, ahead: bool
) -> pd.DataFrame:
    """Return each subject's curve from the end of their rows; ``ahead`` counts times from there."""
    query.check_kind(kind, KINDS)
    check_choice("ahead", ahead, (False, True))
    fit, times, path, rows = query.fit, read_times(times), past.path(future), past.rows
    check_size(len(past.end), len(times))
    at = times + past.end[:, None] * ahead
    until = np.where(np.diff(path.track, append=-1), np.inf, np.roll(path.start, -1))
    _check(query, past, path, np.minimum(at[path.subject, -1], until))
    if np.all(at[:, -1] <= past.survived) and not ahead:
        warn(
            "No time is after the end of the history. Times are on the model's own clock: pass "
            "ahead=True to count them from the end of each subject's rows."
        )
    if fit.sandwich and fit.design.clusters is None and recurs(fit.design.rows):
        warn(
            "A marginal model has no frailty to learn from a history, so earlier events change "
            "this forecast only through the covariates. If some subjects are more prone than "
            "others, it is too low after many events and too high after none: fit frailty()."
        )
    found, columns = np.empty((3, *at.shape)), np.arange(fit.structure.size + 1)
    with query.computing():
        clustered = fit.design.clusters is not None
        laws = Laws(fit, query.quantile, _evidence(fit, rows) if clustered else None)
        for part in chunks(len(at), CHUNK_VALUES // (len(times) * max(len(columns), laws.width))):
            own = slice(*np.searchsorted(path.subject, [part.start, part.stop]))
            ends = np.minimum(at[path.subject[own]], until[own, None])
            spans = path.predictors.take(own), path.start[own], ends
            exposure = _summed(fit, *spans, path.subject[own] - part.start)
            cluster = past.cluster[part]
            law = laws.of_clusters(cluster, columns) if clustered else laws.conditional(columns)
            found[:, part] = law.band(exposure, kind)
    table = {"subject": past.labels.repeat(len(times)), "time": np.tile(times, len(at))}
    return pd.DataFrame(table | dict(zip(LIMITS, found.reshape(3, -1), strict=True)))


def _check(query: Query, past: History, path: Path, ends: Array) -> None:
    """Refuse times after the fit's follow-up, and warn of those before it."""
    rows, used = past.rows, ends > path.start
    first = np.zeros(len(rows)) if rows.start is None else rows.start
    for what, predictors, start, stop in (
        ("The history's time", rows.predictors, first, rows.last_seen),
        ("Time", path.predictors.take(used), np.maximum(path.start[used], 0), ends[used]),
    ):
        query.check_smooths(predictors)
        for k in np.unique(predictors.stratum):
            own, entry = predictors.stratum == k, query.fit.structure.baselines[k].entry
            query.check_end(k, stop[own].max(), what)
            if start[own].min() < entry * (1 - 1e-6):
                warn(
                    f"Nobody{query.of(k)} in the fit is at risk before time {entry:g}, so the "
                    "forecast counts no hazard until then."
                )


def _evidence(fit: LPSFit, rows: Rows) -> Evidence:
    """Sum the history within clusters, as the likelihood does."""
    assert rows.cluster is not None
    start, stop, upper = fit.structure.clock.spans(rows, slice(None))
    gaps = Gaps.none(fit.structure.size + 1)
    if start is None:
        start = np.full(len(rows), -np.inf)
    elif fit.settings.left_truncated:
        start = np.where(rows.entering > 0, -np.inf, start)
    if upper is not None and len(chosen := np.flatnonzero(np.isfinite(upper))):
        chosen = chosen[np.argsort(rows.cluster[chosen], kind="stable")]
        spans = rows.predictors.take(chosen), stop[chosen], upper[chosen, None]
        value, gradient = _summed(fit, *spans, np.arange(len(chosen)))
        gaps = Gaps(rows.cluster[chosen], np.ones(len(chosen)), value[:, 0], gradient[:, 0])
    value, gradient = _summed(fit, rows.predictors, start, stop[:, None], rows.cluster)
    events = np.bincount(rows.cluster, rows.event).astype(np.int64)
    return Evidence(events, value[:, 0], gradient[:, 0], gaps)


def _summed(fit: LPSFit, predictors: Predictors, start: Array, stop: Array, owner: Array) -> Values:
    """Sum by ``owner`` the hazards from ``start`` to each of the (rows, times) stops.

    Only a start below 0 takes in the events at time 0.
    """
    value = np.zeros((owner.max() + 1, stop.shape[1]))
    gradient = np.zeros((*value.shape, fit.structure.size + 1))
    for rows, hazards in _in_groups(fit, predictors, stop.shape[1]):
        begin, begun = start[rows, None], stop[rows] > start[rows, None]
        ends = np.hstack([begin, stop[rows]]).clip(hazards.basis.origin)
        at_ends, late = hazards.cumulative(ends), (begin > hazards.basis.entry) | (begin == 0)
        both = np.concatenate([at_ends.value[:, :, None], at_ends.gradient], axis=2)
        both = (both[:, 1:] - both[:, :1] * late[:, :, None]) * begun[:, :, None]
        owners, which = np.unique(owner[rows], return_inverse=True)
        summing = sparse.csr_array((np.ones(len(rows)), (which, np.arange(len(rows)))))
        sums = (summing @ both.reshape(len(rows), -1)).reshape(len(owners), *both.shape[1:])
        value[owners] += np.maximum(sums[:, :, 0], 0)
        gradient[np.ix_(owners, np.arange(stop.shape[1]), hazards.columns)] += sums[:, :, 1:]
    return Values(value, gradient)


def _in_groups(
    fit: LPSFit, predictors: Predictors, n_times: int
) -> Iterator[tuple[Array, Hazards]]:
    positions = np.arange(len(predictors))
    for stratum, where in groups_of(predictors.stratum):
        members = positions[where]
        each = max(n_times, 8) * (len(fit.structure.timed(stratum)) + len(fit.structure.centre))
        for part in chunks(len(members), CHUNK_VALUES // each):
            rows = members[part]
            yield rows, Hazards(fit.posterior, stratum, predictors.take(rows), False)
