"""Curves averaged over a sample of covariates, and contrasts between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._design.functions import categorise
from lpsfrailty._design.table import as_frame
from lpsfrailty._design.text import is_text
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._errors import DataError, silenced
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._prediction.curves import (
    GRID_POINTS,
    Forecast,
    check_size,
    hazard_band,
    read_times,
)
from lpsfrailty._prediction.hazards import Values

MOST_LEVELS = 20
_BINS = 4000


class Sample(NamedTuple):
    """Covariates to average over."""

    predictors: Predictors
    weight: Array


def subject_weights(fit: LPSFit) -> Array:
    """Count each subject once, by leaving out the rows that carry on from an earlier one."""
    rows = fit.design.rows
    return rows.weight * (1 - rows.continued_share(np.ones(len(rows), dtype=bool)))


def sample_with(
    fit: LPSFit, frame: pd.DataFrame, weight: Array, values: Mapping[str, Any]
) -> Sample:
    """Return the rows of positive weight, with some columns set to fixed values."""
    frame = frame[weight > 0].copy()
    for name, value in values.items():
        fit.design.column(name)
        frame[name] = [value] * len(frame)
    with silenced():
        encoded = fit.design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"{np.sum(~encoded.complete):,} rows of the sample have missing covariates. "
            "Fill them in or remove them."
        )
    return _condensed(fit, Sample(encoded.predictors, weight[weight > 0]))


def _condensed(fit: LPSFit, sample: Sample) -> Sample:
    """Pool the rows of a large sample into narrow bins of their linear predictor.

    A curve depends on a row through that predictor alone, and its gradient is linear in
    the row's columns, so a bin's mean row stands for it to second order.
    """
    predictors, weight = sample
    if len(weight) <= _BINS or fit.design.smooth_terms:
        return sample
    score = fit.score(predictors)
    bins = ((score - score.min()) / (np.ptp(score) + 1e-300) * (_BINS - 1)).astype(np.int64)
    keys, which = np.unique(predictors.stratum.astype(np.int64) * _BINS + bins, return_inverse=True)
    total = np.bincount(which, weight)
    averaging = sparse.csr_array((weight / total[which], (which, np.arange(len(which)))))
    pooled = replace(
        predictors.take(slice(len(keys))),
        linear=averaging @ predictors.linear,
        offset=averaging @ predictors.offset,
        stratum=keys // _BINS,
    )
    return Sample(pooled, total)


def common_times(forecast: Forecast, samples: list[Sample], times: Any) -> Array:
    """Settle on one start for all the samples' strata, and on times that all of them cover."""
    strata = np.unique(np.concatenate([sample.predictors.stratum for sample in samples]))
    bases = [forecast.fit.structure.baselines[k] for k in strata]
    latest = strata[np.argmax([basis.entry for basis in bases])]
    shortest = strata[np.argmin([basis.end for basis in bases])]
    times = None if times is None else forecast.times(latest, read_times(times))
    forecast.start = forecast.window(latest)[1]
    times = forecast.times(shortest, times)
    check_size(forecast.fit.structure.size, len(times))
    return times


def average(forecast: Forecast, sample: Sample, times: Array, *, density: bool = False) -> Values:
    """Return the sample's mean survival, or its mean density, with shape (times,)."""
    value = np.zeros(len(times))
    gradient = np.zeros((len(times), forecast.fit.structure.size + 1))
    for curves in forecast.groups(sample.predictors, None, len(times)):
        cost, slope = curves.cumulative(times[None])
        if density:
            log_hazard = curves.log_hazard(times[None])
            cost, slope = cost - log_hazard.value, slope - log_hazard.gradient
        terms = np.exp(-cost) * (sample.weight[curves.rows, None] / sample.weight.sum())
        value += terms.sum(axis=0)
        gradient[:, curves.hazards.columns] -= np.einsum("rt,rtk->tk", terms, slope)
    return Values(value, gradient)


def _margin(forecast: Forecast, gradient: Array) -> Array:
    variance = np.einsum("tk,tk->t", gradient @ forecast.fit.posterior.covariance, gradient)
    return forecast.quantile * np.sqrt(np.maximum(variance, 0))


def survival_table(forecast: Forecast, times: Array, survival: Values) -> pd.DataFrame:
    """Return a mean survival curve with log(-log) limits."""
    value = np.clip(survival.value, 1e-300, 1)
    hazard = np.where(value < 1 - 1e-13, -np.log(value), 0)
    with np.errstate(over="ignore"):
        band = hazard_band(hazard, _margin(forecast, survival.gradient) / value, "survival")
    return pd.DataFrame({"time": times} | dict(zip(LIMITS, band, strict=True)))


def levels_of(fit: LPSFit, variable: str) -> list[Any]:
    """Return the values that a column takes, if they are few."""
    column = fit.design.column(variable)
    if not is_text(column) and column.nunique() > MOST_LEVELS:
        raise DataError(
            f"{variable!r} takes more than {MOST_LEVELS} values. Group it first, or where "
            "there is a levels= option, name the values to compare."
        )
    return list(categorise(column).categories)


def _arms(
    forecast: Forecast, variable: str, times: Any, levels: Any, newdata: Any
) -> tuple[list[Any], list[Sample], Array]:
    fit = forecast.fit
    fit.design.column(variable)
    if not any(variable in part.columns for part in fit.design.encoder.formula.predictors):
        raise DataError(f"{variable!r} is the cluster, not a covariate.")
    levels = (
        levels_of(fit, variable) if levels is None else list(np.ravel(np.array(levels, object)))
    )
    frame, weight = fit.design.source.columns, subject_weights(fit)
    if newdata is not None:
        frame = as_frame(newdata, "newdata")
        weight = np.ones(len(frame))
    if not (len(levels) and len(frame)):
        raise DataError("There must be at least one level, and one row to average over.")
    check_size(len(levels), GRID_POINTS if times is None else np.size(times))
    samples = [sample_with(fit, frame, weight, {variable: level}) for level in levels]
    return levels, samples, common_times(forecast, samples, times)


def _stack(forecast: Forecast, levels: list[Any], tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "level", pd.Series(levels).repeat(len(tables[0])).to_numpy())
    table.attrs["start"] = forecast.start
    return table


def standardize(
    forecast: Forecast, variable: str, times: Any, levels: Any, newdata: Any
) -> pd.DataFrame:
    """Return the mean survival with everyone at each level, and differences from the first."""
    levels, samples, times = _arms(forecast, variable, times, levels, newdata)
    curves, tables = [average(forecast, sample, times) for sample in samples], []
    for curve in curves:
        difference = curve.value - curves[0].value
        margin = _margin(forecast, curve.gradient - curves[0].gradient)
        tables.append(
            survival_table(forecast, times, curve).assign(
                difference=difference,
                difference_lower=np.maximum(difference - margin, -1),
                difference_upper=np.minimum(difference + margin, 1),
            )
        )
    return _stack(forecast, levels, tables)


def hazard_ratio(
    forecast: Forecast, variable: str, times: Any, levels: Any, newdata: Any
) -> pd.DataFrame:
    """Return the hazard of each standardised curve over that of the first."""
    levels, samples, times = _arms(forecast, variable, times, levels, newdata)
    if len(levels) < 2:
        raise DataError(f"A hazard ratio needs at least two levels of {variable!r}.")
    # Under the positive stable both hazards are infinite at the origin, but not their ratio.
    at = np.where(times == forecast.start, times + 1e-12 * (times[-1] or 1), times)
    logs, tables = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for sample in samples:
            top, bottom = (average(forecast, sample, at, density=flag) for flag in (True, False))
            gradient = top.gradient / top.value[:, None] - bottom.gradient / bottom.value[:, None]
            logs.append(Values(np.log(top.value / bottom.value), gradient))
        for value, gradient in logs[1:]:
            ratio, margin = value - logs[0].value, _margin(forecast, gradient - logs[0].gradient)
            band = exp([ratio, ratio - margin, ratio + margin])
            tables.append(pd.DataFrame({"time": times} | dict(zip(LIMITS, band, strict=True))))
    return _stack(forecast, levels[1:], tables)
