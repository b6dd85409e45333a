"""The weighted mean of a Cox model's curves over a sample, and the area under it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._numerics import Array, chunks, exp, groups_of, normal_quantile
from lpsfrailty._prediction.sample import Sample
from lpsfrailty._prediction.sparse_rows import AverageCurve, excess_over_margin, sparseness_of
from lpsfrailty._prediction.steps import VALUES_AT_ONCE, StepBaseline, marginal_hazard

StepWeights = Callable[[StepBaseline], sparse.csr_array]
"""Gives the (points, counts) matrix that turns a curve's steps into the points wanted of it."""


def at_times(times: Array, start: float | None) -> StepWeights:
    """Return the weights that read a curve at some times, none of them before ``start``."""

    def weights(baseline: StepBaseline) -> sparse.csr_array:
        counts = baseline.count(times if start is None else np.maximum(times, start))
        shape = len(times), len(baseline.cumulative)
        return sparse.csr_array((np.ones(len(times)), (np.arange(len(times)), counts)), shape)

    return weights


def step_widths(baseline: StepBaseline, start: Array | float, end: Array | float) -> Array:
    """Return the time spent on each step between the (rows, 1) or single ``start`` and ``end``."""
    return np.diff(np.clip(np.r_[-np.inf, baseline.times, np.inf], start, end))


def up_to_horizons(horizons: Array, start: float) -> StepWeights:
    """Return the weights that integrate a curve from ``start`` to each horizon."""
    return lambda baseline: sparse.csr_array(step_widths(baseline, start, horizons[:, None]))


def log_hazard_variance(submodel: CoxSubmodel, predictors: Predictors) -> Array:
    """Return the variance of each row's log cumulative hazard at the end of its follow-up."""
    variance = np.zeros(len(predictors))
    for stratum, rows in groups_of(predictors.stratum):
        last = np.array([len(StepBaseline(submodel, stratum).times)])
        of_rows = submodel.log_cumulative_hazard(stratum, predictors.take(rows), last)[1]
        variance[rows] = of_rows[:, 0]
    return variance


def average_of_steps(
    submodel: CoxSubmodel,
    sample: Sample,
    step_weights: StepWeights,
    start: float | None,
    is_count: bool,
    alpha: float,
) -> AverageCurve:
    """Return points of the mean survival, or of the mean number of events since ``start``.

    Survival is among those alive at a ``start``. It is the sum of the rows' chances of surviving
    from their own entry to each time, over the same sum at the start.
    """
    fitted, predictors = submodel.design.rows, sample.predictors
    variance = log_hazard_variance(submodel, predictors)
    best_known = log_hazard_variance(submodel, fitted.predictors.take(fitted.event)).min()
    sparse_weight = sample.weight * sparseness_of(variance - best_known)
    log_margin = np.minimum(normal_quantile(alpha) * np.sqrt(variance), 300)
    at_start = at_times(np.array([-1.0 if start is None else start]), None)
    positions = np.arange(len(predictors))
    sums: list[Array] = []
    for stratum, members in groups_of(predictors.stratum):
        baseline = StepBaseline(submodel, stratum)
        # The last point is the curve at the start.
        weights = sparse.csr_array(sparse.vstack([step_weights(baseline), at_start(baseline)]))
        before = int(weights.indices[-1])
        entry = np.where(sample.entry[members] > 0, baseline.count(sample.entry[members]), 0)
        entry = np.full_like(entry, before) if is_count else np.minimum(entry, before)
        for part in chunks(len(entry), VALUES_AT_ONCE // max(weights.nnz, weights.shape[0])):
            rows = positions[members][part]
            terms = _RowTerms(baseline, predictors.take(rows), entry[part], weights, is_count)
            found = [
                *terms.sums(sample.weight[rows]),
                terms.extra_margin(sparse_weight[rows], log_margin[rows]),
            ]
            sums = [old + new for old, new in zip(sums, found, strict=True)] if sums else found
    value, gradient, extra_margin = sums
    total = sample.weight.sum() if is_count else value[-1]
    mean = value[:-1] / total
    mean_gradient = gradient[:-1] if is_count else gradient[:-1] - np.outer(mean, gradient[-1])
    return AverageCurve(mean, mean_gradient / total, extra_margin[:, :-1] / total)


class _RowTerms:
    """Some rows' survival or expected events from their entry, on the steps that have weight."""

    def __init__(
        self,
        baseline: StepBaseline,
        predictors: Predictors,
        entry: Array,
        weights: sparse.csr_array,
        is_count: bool,
    ) -> None:
        self._baseline, self._entry, self._is_count = baseline, entry, is_count
        self._counts = np.unique(weights.indices)
        self._weights = weights[:, self._counts]
        self._centred = baseline.centred(predictors)
        self._risk = baseline.risk(predictors)[:, None]
        self._frailty_variance = 0 if is_count else baseline.submodel.fit.frailty_parameter
        self._hazard = self._risk * baseline.cumulative[self._counts]
        self._at_entry = self._risk * baseline.cumulative[entry, None]

    def _curves(self, rows: Array | slice, factor: Array | float) -> tuple[Array, Array, Array]:
        """Return curves under a multiple of the hazard, and their slopes in it and in its start."""
        hazard, at_entry = factor * self._hazard[rows], factor * self._at_entry[rows]
        variance = self._frailty_variance
        added = marginal_hazard(hazard, variance) - marginal_hazard(at_entry, variance)
        added = np.maximum(added, 0)
        value = added if self._is_count else np.exp(-added)
        slope = np.ones_like(value) if self._is_count else -value
        return value, slope / (1 + variance * hazard), -slope / (1 + variance * at_entry)

    def sums(self, weight: Array) -> tuple[Array, Array]:
        """Return the weighted sum of the rows' points, and its gradient."""
        weights, baseline = self._weights, self._baseline
        value, by_hazard, by_entry = self._curves(slice(None), 1)
        by_log_risk = by_hazard * self._hazard + by_entry * self._at_entry
        weighted_risk = weight[:, None] * self._risk
        by_cumulative = np.zeros((len(baseline.cumulative), weights.shape[0]))
        by_cumulative[self._counts] = weights.toarray().T * (by_hazard.T @ weighted_risk)
        np.add.at(by_cumulative, self._entry, (weights @ (by_entry * weighted_risk).T).T)
        by_coefficient = weights @ ((by_log_risk.T * weight) @ self._centred)
        return weights @ (weight @ value), baseline.gradient(by_cumulative.T, by_coefficient)

    def extra_margin(self, sparse_weight: Array, log_margin: Array) -> Array:
        """Return how far the sum may lie beyond its delta-method limits, through sparse rows."""
        rows = np.flatnonzero(sparse_weight)
        value, by_hazard, by_entry = self._curves(rows, 1)
        by_log_risk = by_hazard * self._hazard[rows] + by_entry * self._at_entry[rows]
        margin = log_margin[rows, None]
        possible = np.array([self._curves(rows, exp(sign * margin))[0] for sign in (-1, 1)])
        excess = excess_over_margin(value, np.abs(by_log_risk) * margin, possible)
        return np.asarray((self._weights @ (sparse_weight[rows] @ excess).T).T)
