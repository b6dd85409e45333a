"""Curves for given rows, and their averages over a sample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._design.encoder import Encoded
from lpsfrailty._design.factors import level_codes
from lpsfrailty._design.table import as_frame
from lpsfrailty._engines.joint.integral import RECURRENT, TERMINAL
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._errors import DataError, silenced
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._fit.subjects import risk_table
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.curves import check_size, read_times
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.joint.outlook import Outlook
from lpsfrailty._prediction.observed import kaplan_meier
from lpsfrailty._prediction.population import band_table
from lpsfrailty._prediction.predict import laid_out
from lpsfrailty._prediction.samples import levels_of


class Coded(NamedTuple):
    """The ``distinct`` rows of covariates for each side, and ``which`` each complete row is."""

    encoded: Encoded
    distinct: list[list[Predictors]]
    which: Array


def at_entry(fit: JointFit) -> pd.DataFrame:
    """Return the columns that the fit used, in each subject's first row."""
    design = fit.parts[TERMINAL].design
    assert design.rows.cluster is not None and design.clusters is not None
    order = np.lexsort((design.rows.stop, design.rows.cluster))
    first, labels = order[run_starts(design.rows.cluster[order])], design.clusters.to_flat_index()
    places = np.cumsum(fit.layout.recurring)[first] - 1, first
    frames = [
        part.design.source.columns.iloc[own].reset_index(drop=True)
        for part, own in zip(fit.parts, places, strict=True)
    ]
    frame = pd.concat(frames, axis=1)
    return frame.loc[:, ~frame.columns.duplicated()].set_axis(labels)


def code(outlook: Outlook, frame: pd.DataFrame) -> Coded:
    """Code new data for both sides; a row is complete if both find it so."""
    both = [part.design.encode(frame) for part in outlook.fit.parts]
    complete = both[RECURRENT].complete & both[TERMINAL].complete
    sides = [own.predictors.take(complete[own.complete]) for own in both]
    for query, own in zip(outlook.queries, sides, strict=True):
        query.check_smooths(own)
    columns = np.column_stack([values for own in sides for values in vars(own).values()])
    _, first, which = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    distinct = [[own.take(slice(k, k + 1)) for own in sides] for k in first]
    return Coded(both[TERMINAL]._replace(complete=complete), distinct, which.ravel())


def _times(outlook: Outlook, distinct: list[list[Predictors]], times: Any) -> Array:
    """Check the times against the follow-up for death; by default, take a grid across it."""
    query = outlook.queries[TERMINAL]
    strata = {int(rows[TERMINAL].stratum[0]) for rows in distinct} or {0}
    times = None if times is None else read_times(times)
    grids = [query.times(k, times) for k in sorted(strata)]
    return min(grids, key=lambda grid: grid[-1])


def predict(outlook: Outlook, newdata: Any, times: Any) -> pd.DataFrame:
    """Return each row's curve; by default, each fitted subject's."""
    frame = at_entry(outlook.fit) if newdata is None else as_frame(newdata, "newdata")
    encoded, distinct, which = code(outlook, frame)
    times = _times(outlook, distinct, times)
    check_size(len(frame), len(times))
    found = np.empty((3, len(distinct), len(times)))
    with outlook.queries[TERMINAL].computing():
        for k, rows in enumerate(distinct):
            found[:, k] = outlook.band(outlook.curve(rows, times))
    return laid_out(encoded, found[:, which], time=times)


def _sample(outlook: Outlook, frame: pd.DataFrame, values: Mapping[str, Any]) -> Coded:
    for name in values:
        _side_with(outlook.fit, name)
    with silenced():
        coded = code(outlook, frame.assign(**{k: [v] * len(frame) for k, v in values.items()}))
    if not (len(frame) and coded.encoded.complete.all()):
        raise DataError("The sample must have rows, and none with missing covariates.")
    return coded


def _side_with(fit: JointFit, name: str) -> int:
    """Return a side whose formula uses a column, or refuse the name."""
    side = RECURRENT if name in list(fit.parts[RECURRENT].design.source.columns) else TERMINAL
    fit.parts[side].design.column(name)
    return side


def _mean(outlook: Outlook, sample: Coded, times: Array) -> Values:
    value, gradient = np.zeros(len(times)), np.zeros((len(times), outlook.size))
    shares = np.bincount(sample.which) / len(sample.which)
    with outlook.queries[TERMINAL].computing():
        for rows, share in zip(sample.distinct, shares, strict=True):
            curve = outlook.curve(rows, times)
            value += share * curve.value
            gradient += share * curve.gradient
    return Values(value, gradient)


def standardize(
    outlook: Outlook, variable: str, times: Any, levels: Any, newdata: Any
) -> pd.DataFrame:
    """Return the mean curve with everyone at each level, and differences from the first."""
    fit = outlook.fit
    part = fit.parts[_side_with(fit, variable)]
    if levels is not None and (np.ndim(levels) != 1 or not len(levels)):
        raise ValueError(f"levels={levels!r} is not valid. Give a list of values of {variable!r}.")
    levels = levels_of(part, variable) if levels is None else list(levels)
    frame = at_entry(fit) if newdata is None else as_frame(newdata, "newdata")
    samples = [_sample(outlook, frame, {variable: level}) for level in levels]
    times = _times(outlook, [rows for sample in samples for rows in sample.distinct], times)
    curves, tables = [_mean(outlook, sample, times) for sample in samples], []
    widest = np.inf if outlook.kind == "expected_events" and fit.layout.recurs else 1
    for curve in curves:
        change = (curve.value - curves[0].value) * (-1 if outlook.kind == "survival" else 1) + 0.0
        margin = outlook.margin(curve.gradient - curves[0].gradient)
        lower, upper = np.clip([change - margin, change + margin], -widest, widest)
        table = band_table(times, outlook.band(curve))
        tables.append(
            table.assign(difference=change, difference_lower=lower, difference_upper=upper)
        )
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "level", pd.Series(levels).repeat(len(times)).to_numpy())
    return table


def _observed(outlook: Outlook, chosen: Array) -> pd.DataFrame:
    """Return Kaplan-Meier, or the mean count: each rise of Nelson-Aalen times the share alive."""
    rows = outlook.fit.parts[TERMINAL].design.rows
    start = np.zeros(len(rows)) if rows.start is None else rows.start + rows.spells.slack
    start, stop, weight = start[chosen], rows.stop[chosen], rows.weight[chosen]
    alive = kaplan_meier(start, stop, rows.event[chosen], weight, outlook.queries[0].quantile)
    if outlook.kind == "survival":
        return alive
    times, events, at_risk = risk_table(start, stop, outlook.fit.layout.recurrence[chosen], weight)
    before = alive["estimate"].to_numpy()[np.searchsorted(alive["time"], times) - 1]
    count = np.cumsum(np.r_[0, before * events / at_risk, 0])
    return pd.DataFrame({"time": np.r_[start.min(), times, stop.max()], "estimate": count})


def curves_by_group(
    outlook: Outlook, by: str | None, at: Mapping[str, Any]
) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Return the mean curve of each group, as subjects entered it: fitted and nonparametric."""
    fit, frame = outlook.fit, at_entry(outlook.fit)
    levels, codes, found = ["All"], np.zeros(len(frame), int), {}
    if by is not None:
        levels = levels_of(fit.parts[_side_with(fit, by)], by)
        codes = level_codes(frame[by], pd.Index(levels))
    for k in np.unique(codes):
        sample = _sample(outlook, frame[codes == k], at)
        times = _times(outlook, sample.distinct, None)
        found[str(levels[k])] = (
            band_table(times, outlook.band(_mean(outlook, sample, times))),
            _observed(outlook, (codes == k)[fit.parts[TERMINAL].design.rows.cluster]),
        )
    return found
