"""Curves for given rows, and their averages over a sample."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.encoder import EncodedData
from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subject_checks import risk_table
from lpsfrailty._data.subjects import combined
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import as_frame
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.curves import check_size, read_times
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.joint.outlook import Outlook
from lpsfrailty._prediction.joint.surface import pieces
from lpsfrailty._prediction.observed import Group, kaplan_meier
from lpsfrailty._prediction.population import band_table, contrast_table
from lpsfrailty._prediction.predict import laid_out
from lpsfrailty._prediction.samples import MOST_LEVELS, levels_of
from lpsfrailty._prediction.slack import (
    Mean,
    beyond_tangent,
    doubt,
    unknown,
    warn_of_unknown,
    widened,
)

_RMST_POINTS = 200


class Coded(NamedTuple):
    """The ``distinct`` rows of covariates for each side, and ``which`` each complete row is."""

    encoded: EncodedData
    distinct: list[Predictors]
    which: Array


def _changing(design: Design) -> list[str]:
    """Return the columns that take several values within a subject."""
    values = design.source.columns.groupby(design.rows.cluster).nunique().max()
    return list(values.index[values > 1])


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
    if changing := list(dict.fromkeys(name for p in fit.parts for name in _changing(p.design))):
        warn(
            f"{listed(changing)} changed during follow-up, but the curves hold each subject's "
            "first value. If recurrences change it, they are not those of the subjects in the data."
        )
    return frame.loc[:, ~frame.columns.duplicated()].set_axis(labels)


def code(outlook: Outlook, frame: pd.DataFrame) -> Coded:
    """Code new data for both sides; a row is complete if both find it so."""
    first, second = (part.design for part in outlook.fit.parts)
    both = [first.encode(frame)]
    others = frame.columns.intersection(second.source.columns.columns).difference(
        first.source.columns.columns
    )
    said = not (both[RECURRENT].complete.all() or frame[others].isna().to_numpy().any())
    with silenced() if said else nullcontext():  # the same missing values are named once
        both.append(second.encode(frame))
    complete = both[RECURRENT].complete & both[TERMINAL].complete
    sides = [own.predictors.take(complete[own.complete]) for own in both]
    for query, own in zip(outlook.queries, sides, strict=True):
        query.check_smooths(own)
    codes = np.zeros(complete.sum(), np.intp)
    for own in (sides[k] for k in outlook.sides if len(codes)):
        codes = combined(combined(codes, own.codes()), np.unique(own.offset, False, True)[1])
    _, leaders, which = np.unique(codes, return_index=True, return_inverse=True)
    distinct = [own.take(leaders) for own in sides]
    return Coded(both[TERMINAL]._replace(complete=complete), distinct, which)


def _times(outlook: Outlook, samples: list[Coded], times: Any) -> Array:
    """Check the times against the follow-up; by default, take a grid across it."""
    layout, times = outlook.fit.layout, None if times is None else read_times(times)
    grids = []
    for side in outlook.sides if layout.recurs and layout.timescale != "gap" else [TERMINAL]:
        strata = np.unique(np.concatenate([sample.distinct[side].stratum for sample in samples]))
        grids += [outlook.queries[side].times(k, times) for k in strata.tolist() or [0]]
    return min(reversed(grids), key=lambda grid: grid[-1])


def predict(outlook: Outlook, newdata: Any, times: Any) -> pd.DataFrame:
    """Return each row's curve; by default, each fitted subject's."""
    frame = at_entry(outlook.fit) if newdata is None else as_frame(newdata, "newdata")
    coded = code(outlook, frame)
    times = _times(outlook, [coded], times)
    check_size(len(frame), len(times))
    found = np.empty((3, len(coded.distinct[TERMINAL]), len(times)))
    with outlook.queries[TERMINAL].computing():
        for own, curves in pieces(outlook, coded.distinct, times):
            found[:, own] = outlook.band_of_rows(curves, coded.distinct[TERMINAL].take(own))
    return laid_out(coded.encoded, found[:, coded.which], time=times)


def _sample(outlook: Outlook, frame: pd.DataFrame, values: Mapping[str, Any]) -> Coded:
    for name in values:
        _side_with(outlook.fit, name)
    with silenced():
        coded = code(
            outlook,
            frame.assign(
                **{k: [frailty_parameter] * len(frame) for k, frailty_parameter in values.items()}
            ),
        )
    if not (len(frame) and coded.encoded.complete.all()):
        raise DataError("The sample must have rows, and none with missing covariates.")
    return coded


def _side_with(fit: JointFit, name: str) -> int:
    """Return a side whose formula uses a column, or refuse the name."""
    side = RECURRENT if name in list(fit.parts[RECURRENT].design.source.columns) else TERMINAL
    fit.parts[side].design.column(name)
    return side


def _mean(outlook: Outlook, sample: Coded, times: Array) -> Mean:
    """Return the mean risk of death, or the mean expected events."""
    value, gradient = np.zeros(len(times)), np.zeros((len(times), outlook.size))
    shares = np.bincount(sample.which) / len(sample.which)
    doubts = np.max([doubt(outlook.fit.parts[k], sample.distinct[k]) for k in outlook.sides], 0)
    slack, doubtful = np.zeros((2, len(times))), np.flatnonzero(doubts)
    with outlook.queries[TERMINAL].computing():
        for _, part in pieces(outlook, sample.distinct, times, shares):
            value += part.value[0]
            gradient += part.gradient[0]
        for own, part in pieces(outlook, [side.take(doubtful) for side in sample.distinct], times):
            band = outlook.band_of_rows(part, sample.distinct[TERMINAL].take(doubtful[own]))
            band = 1 - band if outlook.kind == "survival" else band
            beyond = beyond_tangent(part.value, outlook.margin(part.gradient), band)
            slack += (shares * doubts)[doubtful[own]] @ beyond
    return Mean(value, gradient, slack)


def _scaled(outlook: Outlook, mean: Mean, scale: Array) -> tuple[Mean, Array]:
    """Return a mean as the outlook's kind of curve, and its band, both times ``scale``."""
    band = outlook.band(Values(mean.value, mean.gradient))
    slack = mean.slack[::-1] if outlook.kind == "survival" else mean.slack
    band = widened(band, outlook.margin(mean.gradient), slack, outlook.most)
    return Mean(scale * band[0], scale[:, None] * mean.gradient, scale * slack), scale * band


def _share_unknown(outlook: Outlook, sample: Coded) -> float:
    flags = [unknown(outlook.fit.parts[k], sample.distinct[k]) for k in outlook.sides]
    return float(np.max(flags, axis=0)[sample.which].mean())


def _share_lost(outlook: Outlook, sample: Coded, begin: float, times: Array) -> Mean:
    """Return the mean share of the time from ``begin`` to each of ``times`` that death takes."""
    times = np.maximum(times, begin)
    edges = np.union1d(times, begin + (times[-1] - begin) * np.linspace(0, 1, _RMST_POINTS) ** 2)
    middles = np.append((edges[1:] + edges[:-1]) / 2, edges[-1])
    weights = np.append(np.diff(edges), 0) * (edges < times[:, None])
    weights /= np.maximum(times - begin, 1e-300)[:, None]
    value, gradient, slack = _mean(outlook, sample, middles)
    return Mean(weights @ value, weights @ gradient, slack @ weights.T)


def standardize(
    outlook: Outlook, variable: str, times: Any, levels: Any, newdata: Any, rmst: bool
) -> pd.DataFrame:
    """Return the mean curve with everyone at each level, and differences from the first.

    With ``rmst`` the outlook is that of survival, and the curve is its integral.
    """
    fit = outlook.fit
    part = fit.parts[_side_with(fit, variable)]
    if levels is not None and (np.ndim(levels) != 1 or not len(levels)):
        raise ValueError(f"levels={levels!r} is not valid. Give a list of values of {variable!r}.")
    levels = levels_of(part, variable) if levels is None else list(levels)
    frame = at_entry(fit) if newdata is None else as_frame(newdata, "newdata")
    samples = [_sample(outlook, frame, {variable: level}) for level in levels]
    times, scale, tables = _times(outlook, samples, times), np.ones(1), []
    warn_of_unknown(max(_share_unknown(outlook, sample) for sample in samples))
    if rmst:
        begin = min(baseline.entry for baseline in fit.parts[TERMINAL].structure.baselines)
        curves = [_share_lost(outlook, sample, begin, times) for sample in samples]
        scale = np.maximum(times - begin, 0)
    else:
        curves = [_mean(outlook, sample, times) for sample in samples]
    scaled = [_scaled(outlook, curve, scale) for curve in curves]
    first = scaled[0][0]
    for curve, band in scaled:
        margin = outlook.margin(curve.gradient - first.gradient)
        tables.append(contrast_table(times, band, curve, first, margin, scale * outlook.most))
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "level", pd.Series(levels).repeat(len(times)).to_numpy())
    return table


def _group(outlook: Outlook, chosen: Array, fitted: pd.DataFrame) -> Group:
    """Add Kaplan-Meier, or the mean count: each rise of Nelson-Aalen times the share alive."""
    layout, rows = outlook.fit.layout, outlook.fit.parts[TERMINAL].design.rows
    assert rows.start is not None
    start = np.where(rows.entering > 0, rows.start, rows.start + rows.spells.slack)[chosen]
    stop, weight = rows.stop[chosen], rows.weight[chosen]
    spells = start, stop, rows.event[chosen], weight
    steps = kaplan_meier(*spells, outlook.queries[TERMINAL].quantile)
    if outlook.kind == "expected_events":
        times, events, at_risk = risk_table(start, stop, layout.recurrence[chosen], weight)
        alive = steps["estimate"].to_numpy()[np.searchsorted(steps["time"], times) - 1]
        count = np.cumsum(np.r_[0, alive * events / at_risk, 0])
        steps = pd.DataFrame({"time": np.r_[start.min(), times, stop.max()], "estimate": count})
    return Group(fitted, steps, spells)


def curves_by_group(
    outlook: Outlook, by: list[str], at: Mapping[str, Any]
) -> dict[tuple[Any, ...], Group]:
    """Return the mean curve of each group, as subjects entered it, under the group's levels."""
    fit, frame = outlook.fit, at_entry(outlook.fit)
    levels = [levels_of(fit.parts[_side_with(fit, name)], name) for name in by]
    codes = [level_codes(frame[name], pd.Index(own)) for name, own in zip(by, levels, strict=True)]
    cells, which = np.unique(np.array([np.zeros(len(frame), int), *codes]).T, False, True, axis=0)
    if len(by) > 1 and len(cells) > MOST_LEVELS:
        raise DataError(f"by={by!r} makes more than {MOST_LEVELS} groups.")
    found = {}
    for k, cell in enumerate(cells):
        members = which.ravel() == k
        sample = _sample(outlook, frame[members], at)
        times = _times(outlook, [sample], None)
        fitted = band_table(times, _scaled(outlook, _mean(outlook, sample, times), np.ones(1))[1])
        key = tuple(own[j] for own, j in zip(levels, cell[1:], strict=True))
        found[key] = _group(outlook, members[fit.parts[TERMINAL].design.rows.cluster], fitted)
    return found
