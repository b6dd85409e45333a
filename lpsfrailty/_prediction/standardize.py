"""Curves averaged over a sample of covariates, and contrasts between them."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array, exp
from lpsfrailty._numerics.estimate import IDENTITY, LOG, Estimate, Scale
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.cox import CoxPredictor
from lpsfrailty._prediction.empty_levels import bounded_sample
from lpsfrailty._prediction.models import curve_predictor, smooth_predictor
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.restricted_mean import integration_rule
from lpsfrailty._prediction.sample import (
    Sample,
    cohort_of,
    read_levels,
    sample_at,
)
from lpsfrailty._prediction.scales import log_estimate, probability_estimate, risk_estimate
from lpsfrailty._prediction.sparse_rows import (
    AverageCurve,
    warn_of_unknown_hazards,
    widened_limits,
)
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.tables import EstimateCollector, Standardized, grid_index
from lpsfrailty._prediction.times import GRID_POINTS, TimeRange, check_size, read_optional_times

_KINDS = ("survival", "risk", "rmst", "expected_events")
_VANISHING = 1e-9
"""A curve that may fall to this share of its estimate may be 0."""


class MeanCurve(NamedTuple):
    """A sample's curve: its estimate, the average behind that, and the most that it can be."""

    estimate: Estimate
    average: AverageCurve
    bound: float | Array


class _Arms(NamedTuple):
    """A sample for each level of a variable, and the times that they have in common."""

    levels: list[Any]
    samples: list[Sample]
    time_range: TimeRange
    times: Array

    def stacked(self, estimates: list[Estimate], alpha: float) -> Estimate:
        """Join estimates on one scale, which are those of the last levels in turn."""
        times = self.times
        collector = EstimateCollector(len(estimates), len(times), alpha)
        for k, estimate in enumerate(estimates):
            collector.set(k, slice(None), estimate)
        labels = pd.Index(pd.Series(self.levels[-len(estimates) :]), tupleize_cols=False)
        index = grid_index("level", labels, "time", times)
        strata = np.concatenate([sample.predictors.stratum for sample in self.samples])
        scale = estimates[0].scale
        scale = scale if scale.elementwise else _for_each_level(scale, len(estimates))
        return collector.estimate(scale, index, self.time_range.attrs(strata))


def _for_each_level(scale: Scale, n_levels: int) -> Scale:
    """Repeat a scale that differs from time to time, for curves that are laid end to end."""

    def to_reported(values: Array) -> Array:
        by_level = values.reshape(*values.shape[:-1], n_levels, -1)
        return scale.to_reported(by_level).reshape(values.shape)

    return scale._replace(to_reported=to_reported)


def standardize(
    fit: Fit,
    variable: str,
    times: Any = None,
    *,
    levels: Any = None,
    newdata: Any = None,
    kind: str = "survival",
    alpha: float = 0.05,
    extrapolate: bool = False,
    start: Any = None,
) -> Standardized:
    """Return the mean curve with everyone at each level, and its difference from the first."""
    options = PredictionOptions(kind, "marginal", alpha, extrapolate)
    predictor = curve_predictor(fit, options)
    predictor.check_kind(_KINDS)
    arms = _arms(predictor, variable, times, levels, newdata, start)
    curves = [mean_curve(predictor, sample, arms.time_range, arms.times) for sample in arms.samples]
    differences = [_difference(predictor, curve, curves[0], alpha) for curve in curves]
    means = arms.stacked([curve.estimate for curve in curves], alpha)
    if kind == "rmst" and times is not None:
        arms.time_range.warn_of_first_area(means, alpha)
    return Standardized(means, arms.stacked(differences, alpha))


def marginal_hazard_ratio(
    fit: Fit,
    variable: str,
    times: Any = None,
    *,
    levels: Any = None,
    newdata: Any = None,
    alpha: float = 0.05,
    extrapolate: bool = False,
    start: Any = None,
) -> Estimate:
    """Return the hazard of each standardised curve over that of the first."""
    options = PredictionOptions("hazard", "marginal", alpha, extrapolate)
    predictor = smooth_predictor(fit, options, "marginal_hazard_ratio")
    arms = _arms(predictor, variable, times, levels, newdata, start)
    if len(arms.levels) < 2:
        raise DataError(f"A hazard ratio needs at least two levels of {variable!r}.")
    # Under the positive stable frailty both hazards are infinite at the start, but not their ratio.
    at_start = arms.times == arms.time_range.start
    times = arms.times + at_start * 1e-12 * (arms.times[-1] or 1)
    delta_method, ratios = fit.uncertainty.delta_method(), []
    with np.errstate(divide="ignore", invalid="ignore"):
        first, *others = (
            _mean_log_hazard(predictor, sample, arms.time_range, times) for sample in arms.samples
        )
        for other in others:
            value, gradient = other.value - first.value, other.gradient - first.gradient
            ratio = delta_method.estimate(value, gradient, LOG)
            margin = ratio.margin(alpha)
            relative_extra = other.extra_margin + first.extra_margin[::-1]
            below, above = np.fmax(margin, np.log1p(margin + relative_extra))
            ratios.append(replace(ratio, limits=exp([value - below, value + above])))
    return arms.stacked(ratios, alpha)


def mean_curve(
    predictor: AveragingPredictor, sample: Sample, time_range: TimeRange, times: Array
) -> MeanCurve:
    """Return a sample's curve of the predictor's kind; for "rmst" the times are the horizons."""
    kind, alpha = predictor.options.kind, predictor.options.alpha
    delta_method = predictor.delta_method()
    bound: float | Array = np.inf if predictor.is_count else 1.0
    bounded = bounded_sample(predictor, sample)
    if kind == "rmst":
        average, lost, bound = _mean_area(predictor, bounded.sample, time_range, times)
        average = bounded.widened(average, lambda s: _mean_area(predictor, s, time_range, times)[0])
        moments = delta_method.moments(average.gradient)
        estimate = predictor.area_estimate(average.value, lost, *moments)
    elif kind == "expected_events":
        average = bounded.average(predictor, time_range, times, kind)
        moments = delta_method.moments(average.gradient)
        estimate_of = log_estimate if predictor.is_count else risk_estimate
        estimate = estimate_of(average.value, *moments, predictor.scale)
    else:
        average = bounded.average(predictor, time_range, times, "survival")
        moments = delta_method.moments(average.gradient)
        estimate = probability_estimate(average.value, *moments, predictor.scale)
        average = average.complement() if kind == "risk" else average
    if np.any(average.extra_margin > 0):
        margin = delta_method.margin(average.gradient, alpha)
        limits = widened_limits(estimate.band(alpha), margin, average.extra_margin, bound)
        estimate = replace(estimate, limits=limits)
    if not sample.estimable:
        estimate = replace(estimate, value=estimate.value * np.nan, limits=None)
    return MeanCurve(estimate, average._replace(value=estimate.reported), bound)


def _mean_area(
    predictor: AveragingPredictor, sample: Sample, time_range: TimeRange, horizons: Array
) -> tuple[AverageCurve, Array, Array]:
    """Return the area under a sample's survival, that above it, and the time that they span."""
    if not predictor.fit.has_smooth_baseline:
        return cast(CoxPredictor, predictor).mean_area(sample, time_range, horizons)
    predictor = cast(SplinePredictor, predictor)
    strata, structure = np.unique(sample.predictors.stratum), predictor.submodel.structure
    start = min(time_range.start_bounds(k)[0] for k in strata)
    horizons = np.maximum(horizons, start)
    baselines = [structure.baselines[k] for k in strata]
    (nodes,), (weights,) = integration_rule(baselines, np.full((1, 1), start), horizons)
    check_size(structure.size, len(nodes))
    survival = predictor.average(sample, time_range, nodes, "survival")
    nodes_before = np.searchsorted(nodes, horizons)

    def integral(values: Array) -> Array:
        """Integrate along the last axis up to each horizon."""
        return np.cumsum(np.insert(values * weights, 0, 0, axis=-1), axis=-1)[..., nodes_before]

    area = AverageCurve(
        integral(survival.value), integral(survival.gradient.T).T, integral(survival.extra_margin)
    )
    return area, integral(np.maximum(1 - survival.value, 0)), horizons - start


def _mean_log_hazard(
    predictor: AveragingPredictor, sample: Sample, time_range: TimeRange, times: Array
) -> AverageCurve:
    """Return the log of the mean density over the mean survival, with a relative extra margin."""
    bounded = bounded_sample(predictor, sample)
    density = bounded.average(predictor, time_range, times, "density")
    survival = bounded.average(predictor, time_range, times, "survival")

    def relative_fall(curve: AverageCurve) -> Array:
        lowest = curve.value - curve.extra_margin[0]
        return curve.extra_margin[0] / np.where(lowest > _VANISHING * curve.value, lowest, 0)

    def relative_rise(curve: AverageCurve) -> Array:
        return curve.extra_margin[1] / curve.value

    below = relative_fall(density) + relative_rise(survival)
    above = relative_fall(survival) + relative_rise(density)
    return AverageCurve(
        np.log(density.value / survival.value) + (0 if sample.estimable else np.nan),
        density.gradient / density.value[:, None] - survival.gradient / survival.value[:, None],
        np.array([below, above]),
    )


def _difference(
    predictor: AveragingPredictor, curve: MeanCurve, reference: MeanCurve, alpha: float
) -> Estimate:
    """Return the difference of two curves, with limits that stay within its possible range."""
    own, other = curve.average, reference.average
    difference = predictor.delta_method().estimate(
        own.value - other.value, own.gradient - other.gradient, IDENTITY
    )
    extra_margin = (own.extra_margin + other.extra_margin[::-1]) * (curve is not reference)
    below, above = difference.margin(alpha) + extra_margin
    lower = np.maximum(difference.value - below, -curve.bound)
    upper = np.minimum(difference.value + above, curve.bound)
    scale = Scale(lambda value: np.clip(value, -curve.bound, curve.bound), elementwise=False)
    return replace(difference, scale=scale, limits=np.array([lower, upper]))


def _arms(
    predictor: AveragingPredictor, variable: str, times: Any, levels: Any, newdata: Any, start: Any
) -> _Arms:
    """Read the user's arguments, and set everyone in the cohort to each level in turn."""
    submodels, time_range = predictor.submodels, predictor.time_range().starting_at(start)
    levels = read_levels(submodels, variable, levels)
    cohort = cohort_of(predictor, newdata, time_range, [variable])
    if not (len(levels) and len(cohort.weight)):
        raise DataError("There must be at least one level, and one row to average over.")
    check_size(len(levels), GRID_POINTS if times is None else np.size(times))
    samples = [
        predictor.condensed(sample_at(predictor, cohort, {variable: level})) for level in levels
    ]
    warn_of_unknown_hazards(max(_share_unknown(predictor, sample) for sample in samples))
    time_range, times = predictor.common_times(samples, time_range, read_optional_times(times))
    return _Arms(levels, samples, time_range, times)


def _share_unknown(predictor: AveragingPredictor, sample: Sample) -> float:
    unknown = [predictor.has_unknown_hazard(k, sample.by_submodel[k]) for k in predictor.relevant]
    return float(np.average(np.any(unknown, axis=0), weights=sample.weight))
