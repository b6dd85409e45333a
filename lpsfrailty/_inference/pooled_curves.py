"""Rubin's rules for curves: point by point, on a grid that all the imputations cover."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._inference.pooling import pool_estimates
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import LOG, Estimate
from lpsfrailty._numerics.tails import t_quantile
from lpsfrailty._prediction.groups import GroupCurves, GroupedCurves
from lpsfrailty._prediction.nonparametric import RiskSpells

AnswerT = TypeVar("AnswerT")

_LOG_MARGINS = -50.0, 50.0
_BISECTIONS = 48
_OTHER_STARTS = (
    "The curves start at different times in different imputations, because the first entry into "
    "a stratum differs. Pass start= with a time that all of them cover."
)


def pool_curves(estimates: Sequence[Estimate], alpha: float) -> Estimate:
    """Pool estimates of the same points, on the scale on which each fit's limits are made.

    Where a fit's limits do not follow from its variance, they need not be symmetric. Each side is
    then pooled by itself, with the variance that its limit implies.
    """
    _check_same_points(estimates)
    pooled = pool_estimates(estimates)
    if from_reported := pooled.scale.from_reported:
        mean = np.mean([estimate.reported for estimate in estimates], axis=0)
        pooled = replace(pooled, value=from_reported(mean))
    infinite = np.isinf([estimate.value for estimate in estimates])
    if (mixed := infinite.any(axis=0) & ~infinite.all(axis=0)).any():
        warn(
            f"At {mixed.sum():,} points the curve has had no event in some imputations, but has in "
            "others, so Rubin's rules do not apply and the result is NaN. Ask for later times."
        )
        pooled = replace(pooled, value=np.where(mixed, np.nan, pooled.value))
    if all(estimate.limits is None for estimate in estimates):
        return pooled
    sides = [
        pool_estimates([_as_wide_as_limit(each, side, alpha) for each in estimates])
        for side in (1, 2)
    ]
    limits = np.array([sides[0].band(alpha)[1], sides[1].band(alpha)[2]])
    return replace(pooled, limits=np.where(mixed, np.nan, limits))


def pool_quantiles(estimates: Sequence[Estimate], alpha: float) -> Estimate:
    """Pool times on the log scale. A time that some fit does not reach is NaN."""
    with np.errstate(divide="ignore"):
        logs = [replace(each, value=np.log(each.value), scale=LOG) for each in estimates]
    return pool_curves(logs, alpha)


def _as_wide_as_limit(estimate: Estimate, side: int, alpha: float) -> Estimate:
    """Return the estimate with the variance that gives its lower (1) or upper (2) limit."""
    if estimate.limits is None:
        return estimate
    limit, scale = estimate.limits[side - 1], estimate.scale
    outward = -1 if side == 1 else 1
    direction = outward if scale.increasing else -outward
    # A scale has no inverse, so the log of the margin is found by bisection.
    low, high = (np.full(limit.shape, bound) for bound in _LOG_MARGINS)
    with np.errstate(all="ignore"):
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            trial = scale.to_reported(estimate.value + direction * np.exp(middle))
            reached = outward * trial >= outward * limit
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    margin = np.where(low == _LOG_MARGINS[0], 0, np.exp(high))
    error = np.where(np.isnan(limit), np.nan, margin / t_quantile(alpha, estimate.df))
    return replace(estimate, variance=error**2, limits=None)


def _same_index(estimates: Sequence[Estimate]) -> bool:
    first = estimates[0].index
    return first is None or all(first.equals(estimate.index) for estimate in estimates)


def _check_same_points(estimates: Sequence[Estimate]) -> None:
    if not _same_index(estimates):
        raise DataError(
            "The imputed data sets have different rows, or different values of the variable, so "
            "their results cannot be matched. Say what to predict for, with newdata= or values=."
        )
    # The scale of a restricted mean depends on where its curve starts.
    first, origin = estimates[0], np.zeros(estimates[0].value.shape)
    for other in estimates[1:]:
        middles = first.scale.to_reported(origin), other.scale.to_reported(origin)
        if first.attrs.get("start") != other.attrs.get("start") or not np.allclose(
            *middles, atol=0, equal_nan=True
        ):
            raise DataError(_OTHER_STARTS)


def _common_grid(estimates: Sequence[Estimate]) -> Array:
    """Return the points of the first estimate's curves that lie within every curve of each."""
    indexes = [each.index for each in estimates if each.index is not None]
    grids = [np.asarray(index.get_level_values(-1), float) for index in indexes]
    all_points = np.concatenate(grids)
    last_points = np.flatnonzero(np.diff(all_points) < 0)
    low, high = (
        all_points[np.r_[0, last_points + 1]].max(),
        all_points[np.r_[last_points, -1]].min(),
    )
    return np.unique(np.clip(grids[0], low, high))


def on_one_grid(
    ask: Callable[[Any], list[AnswerT]], points: Any, curve_of: Callable[[AnswerT], Estimate]
) -> list[AnswerT]:
    """Return each fit's answer at the user's points, or by default at points that all cover."""
    answers = ask(points)
    curves = [curve_of(answer) for answer in answers]
    if points is not None or _same_index(curves):
        return answers
    with silenced():
        return ask(_common_grid(curves))


def pool_groups(ask: Callable[[Any], list[GroupedCurves]], alpha: float) -> GroupedCurves:
    """Pool each group's fitted curve, and average its nonparametric curve and numbers at risk.

    ``ask`` takes the times of each group, or None for each fit's own, and asks all the fits.
    """
    answers = ask(None)
    keys = list(answers[0].groups)
    if any(set(answer.groups) != set(keys) for answer in answers):
        raise DataError(
            "Some group is empty in one imputation but not in another. Choose fewer groups."
        )
    if any(len({answer.groups[key].start for answer in answers}) > 1 for key in keys):
        raise DataError(_OTHER_STARTS)
    fitted = {key: [answer.groups[key].fitted for answer in answers] for key in keys}
    if not all(map(_same_index, fitted.values())):
        with silenced():
            answers = ask({key: _common_grid(curves) for key, curves in fitted.items()})
    groups = {key: _pool_group([answer.groups[key] for answer in answers], alpha) for key in keys}
    return answers[0]._replace(groups=groups)


def _pool_group(groups: Sequence[GroupCurves], alpha: float) -> GroupCurves:
    spells = RiskSpells(*map(np.concatenate, zip(*(each.spells for each in groups), strict=True)))
    return groups[0]._replace(
        fitted=pool_curves([group.fitted for group in groups], alpha),
        observed=_mean_steps([group.observed for group in groups]),
        spells=spells._replace(weight=spells.weight / len(groups)),
    )


def _mean_steps(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average step curves, as far as all of them run. Unless they agree, they have no limits."""
    if all(table.equals(tables[0]) for table in tables):
        return tables[0]
    end = min(table["time"].iloc[-1] for table in tables)
    times = np.unique(np.minimum(np.concatenate([table["time"] for table in tables]), end))
    values = [
        table["estimate"].to_numpy()[np.maximum(table["time"].searchsorted(times, "right") - 1, 0)]
        for table in tables
    ]
    return pd.DataFrame({"time": times, "estimate": np.mean(values, axis=0)})
