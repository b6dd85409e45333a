"""The step curves of a Cox model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import FormulaError, check_choice, warn
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._models.problems import few_units_notes
from lpsfrailty._numerics import Array, chunks, exp, groups_of
from lpsfrailty._numerics.estimate import LOG, Estimate
from lpsfrailty._numerics.ties import snap_to
from lpsfrailty._prediction import step_average
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.history import History
from lpsfrailty._prediction.predictor import CodedRows, PredictionOptions
from lpsfrailty._prediction.sample import Sample
from lpsfrailty._prediction.sparse_rows import UNKNOWN_VARIANCE, AverageCurve
from lpsfrailty._prediction.step_forecast import step_forecasts
from lpsfrailty._prediction.steps import StepBaseline, StepDeltaMethod, marginal_hazard
from lpsfrailty._prediction.times import TimeRange, check_size, read_time, read_times

_VALUES_AT_ONCE = 1 << 15
_MOST_PLOTTED_STEPS = 200


def needs_smooth_baseline(what: str) -> FormulaError:
    """Return the refusal of a question that a step baseline does not answer."""
    return FormulaError(
        f"coxfrail()'s results have no {what}, since their baseline is a step function, which has "
        "no hazard rate. Pass the same formula and data to lpsfrail(), whose results have it."
    )


class StepRows(NamedTuple):
    """Some rows of one stratum, with their start and the count of the jumps up to it."""

    positions: Array
    baseline: StepBaseline
    predictors: Predictors
    start: Array
    before: Array

    def take(self, rows: Array | slice) -> "StepRows":
        """Select among the rows."""
        return StepRows(
            self.positions[rows],
            self.baseline,
            self.predictors.take(rows),
            self.start[rows],
            self.before[rows],
        )


class StepFollowUp(NamedTuple):
    """The follow-up of a stratum with a step baseline, which is flat until its first event."""

    end: float
    entry: float = 0.0

    def grid(self, start: float, count: int) -> Array:
        """Return evenly spaced times."""
        return np.linspace(start, self.end, count)


class CoxPredictor(AveragingPredictor):
    """Curves from Breslow's estimate. Their limits take the frailty's variance as known."""

    kinds = ("survival", "risk", "cumulative_hazard", "expected_events")
    frailty_choices = ("marginal", "conditional")
    submodel: CoxSubmodel

    def __init__(self, submodel: CoxSubmodel, options: PredictionOptions) -> None:
        super().__init__([submodel], options)

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty that bends this kind of curve; a mean count has none."""
        averaged = self.options.frailty == "marginal" and not self.is_count
        return self.fit.frailty_parameter if averaged else 0.0

    def check_kind(self, kinds: tuple[str, ...] | None = None) -> None:
        if self.options.kind == "hazard" and kinds is None:
            raise needs_smooth_baseline("kind='hazard'")
        super().check_kind(kinds)

    def read_rows(self, newdata: Any, start: Any, n_values: int) -> tuple[CodedRows, TimeRange]:
        if self.options.frailty == "cluster":
            raise FormulaError(
                "coxfrail()'s results have no curves for frailty='cluster'. Use forecast() with "
                "the cluster's rows, or pass the same formula and data to lpsfrail()."
            )
        return super().read_rows(newdata, start, n_values)

    def time_range(self) -> TimeRange:
        design = self.submodel.design
        ends = np.zeros(design.rows.n_strata)
        np.maximum.at(ends, design.rows.predictors.stratum, design.rows.stop)
        follow_up = [StepFollowUp(end) for end in ends]
        return TimeRange(follow_up, design.strata, self.options.extrapolate, "step")

    def by_stratum(self, predictors: Predictors, time_range: TimeRange) -> Iterator[StepRows]:
        """Yield the rows of each stratum in turn."""
        for stratum, chosen in groups_of(predictors.stratum):
            baseline = StepBaseline(self.submodel, stratum)
            positions = np.arange(len(predictors))[chosen]
            start = np.broadcast_to(time_range.starts_of(positions, stratum)[:, 0], len(positions))
            before = baseline.count(start) if time_range.start_given else np.zeros(len(start), int)
            yield StepRows(positions, baseline, predictors.take(chosen), start, before)
        self._warn_of_few_units(predictors)

    def _warn_of_few_units(self, predictors: Predictors) -> None:
        design = self.submodel.design
        if (
            design.sandwich
            and design.sandwich.strata_with_few_units(design.rows)[predictors.stratum].any()
        ):
            warn(few_units_notes(design)[0])

    def after_jumps(self, rows: StepRows, counts: Array) -> Iterator[tuple[slice, Estimate]]:
        """Yield some of the rows at a time, with their curves after these counts of jumps."""
        value, variance = rows.baseline.log_hazard(
            rows.predictors, rows.before, counts, self.frailty_variance
        )
        estimate = Estimate(value, variance, np.broadcast_to(np.inf, value.shape), self.scale)
        for part in chunks(len(value), _VALUES_AT_ONCE // value.shape[1]):
            piece = estimate.take(part)
            yield part, self._marginal(piece) if self.frailty_variance else piece

    def estimates(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        for chosen in self.by_stratum(rows.predictors, time_range):
            counts = chosen.baseline.count(grids[chosen.baseline.stratum])
            for part, estimate in self.after_jumps(chosen, counts):
                yield chosen.positions[part], slice(None), estimate

    def draws(
        self, rows: CodedRows, time_range: TimeRange, times: Array, draws: ParameterDraws
    ) -> Iterator[tuple[Array, Array]]:
        for chosen in self.by_stratum(rows.predictors, time_range):
            baseline, counts = chosen.baseline, chosen.baseline.count(times)
            deviations = baseline.cumulative_deviations(np.r_[counts, chosen.before], draws)
            at_times, at_starts = np.split(deviations, [len(counts)])
            for part in chunks(len(chosen.positions), _VALUES_AT_ONCE // at_times.size):
                some, at_start = chosen.take(part), at_starts[part, None]
                by_covariates = draws.linear(baseline.centred(some.predictors), slice(-1))
                risk = (baseline.risk(some.predictors)[:, None] * exp(by_covariates))[:, None]
                before = baseline.cumulative[some.before, None, None]
                added = np.maximum(baseline.cumulative[counts, None] - before, 0)
                # Those who survive to the start go on as the population would under this hazard.
                hazard = risk * _moved_on_log_scale(added, at_times - at_start)
                hazard /= 1 + self.frailty_variance * risk * _moved_on_log_scale(before, at_start)
                yield some.positions, np.log(marginal_hazard(hazard, self.frailty_variance))

    def baseline(self, times: Any, start: Any) -> Estimate:
        """Return Breslow's steps without limits, at the event times unless others are given."""
        times = None if times is None else read_times(times)
        if self.options.kind == "hazard":
            raise needs_smooth_baseline("kind='hazard'")
        check_choice("kind", self.options.kind, self.kinds)
        steps, design = self.submodel.fit.estimate, self.submodel.design
        at, stratum, jumps = steps.times, steps.stratum, exp(steps.log_increments)
        if start is not None:
            for k in range(design.rows.n_strata):
                self.time_range().starting_at(start).start_bounds(k)
            later = at > snap_to(np.array([read_time(start, "start")]), at)
            at, stratum, jumps = at[later], stratum[later], jumps[later]
        hazard = pd.Series(jumps).groupby(stratum).cumsum().to_numpy()
        if times is not None:
            n_strata = design.rows.n_strata
            check_size(n_strata, len(times))
            # Each jump is in force from the first of the sorted times that reaches it.
            reached = np.zeros((n_strata, len(times) + 1))
            np.maximum.at(reached, (stratum, np.searchsorted(snap_to(times, at), at)), hazard)
            hazard = np.maximum.accumulate(reached, axis=1)[:, :-1].ravel()
            at = np.tile(times, n_strata)
            stratum = np.repeat(np.arange(n_strata), len(times))
        levels = {"time": at}
        if design.strata is not None:
            levels = {"stratum": design.strata.to_flat_index()[stratum]} | levels
        index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        with np.errstate(divide="ignore"):
            value = np.log(hazard)
        unknown = np.full(len(value), np.nan)
        return Estimate(value, unknown, np.full(len(value), np.inf), self.scale, index)

    def plotted_baseline(self, start: Any) -> Estimate:
        """Return the steps of all strata at the same times, each to the end of its follow-up."""
        self.baseline(None, start)  # checks the options
        time_range = replace(self.time_range().starting_at(start), extrapolate=True)
        ends = np.array([follow_up.end for follow_up in time_range.follow_up])
        span = np.array([time_range.start or 0, ends.max()])
        times = np.union1d(self.plotted_times(span, np.arange(len(ends))), ends)
        curves = self.at_covariates_zero(time_range, times)
        return curves.take(np.ravel(times <= ends[:, None]))

    def _marginal(self, conditional: Estimate) -> Estimate:
        """Average over the gamma frailty, which turns H and its limits into log(1 + v H) / v."""
        hazards = replace(conditional, scale=LOG).band(self.options.alpha)
        logs = np.log(marginal_hazard(hazards, self.frailty_variance))
        return Estimate.from_limits(logs[0], logs[1:], self.options.alpha, self.scale)

    def plotted_times(self, grid: Array, strata: Array) -> Array:
        """Return the grid's ends and the jumps between them, thinned evenly if they are many."""
        steps = self.submodel.fit.estimate
        jumps = np.unique(steps.times[np.isin(steps.stratum, strata)])
        jumps = jumps[(jumps > grid[0]) & (jumps < grid[-1])]
        if len(jumps) > _MOST_PLOTTED_STEPS:
            jumps = jumps[np.linspace(0, len(jumps) - 1, _MOST_PLOTTED_STEPS).astype(int)]
        return np.r_[grid[0], jumps, grid[-1]]

    def delta_method(self) -> StepDeltaMethod:
        return StepDeltaMethod(self.submodel)

    @property
    def gradient_size(self) -> int:
        return len(self.submodel.fit.estimate.times)

    def has_unknown_hazard(self, position: int, predictors: Predictors) -> Array:
        if not self.submodel.infinite.any():
            return np.zeros(len(predictors), dtype=bool)
        return step_average.log_hazard_variance(self.submodel, predictors) > UNKNOWN_VARIANCE

    def average(
        self, sample: Sample, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        start = time_range.start if time_range.start_given else None
        return self._average(sample, step_average.at_times(times, start), start)

    def mean_area(
        self, sample: Sample, time_range: TimeRange, horizons: Array
    ) -> tuple[AverageCurve, Array, Array]:
        """Return the area under a sample's survival, that above it, and the time that they span."""
        start = time_range.start if time_range.start_given else None
        horizons = np.maximum(horizons, start or 0)
        area = self._average(sample, step_average.up_to_horizons(horizons, start or 0), start)
        span = horizons - (start or 0)
        return area, np.where(area.value < span * (1 - 1e-13), span - area.value, 0), span

    def _average(
        self, sample: Sample, weights: step_average.StepWeights, start: float | None
    ) -> AverageCurve:
        self._warn_of_few_units(sample.predictors)
        with self.computing():
            return step_average.average_of_steps(
                self.submodel, sample, weights, start, self.is_count, self.options.alpha
            )

    def forecasts(
        self, history: History, path: CovariatePath, times: Array
    ) -> Iterator[tuple[Array, Estimate]]:
        self._warn_of_few_units(path.predictors)
        return step_forecasts(self.submodel, history, path, times, self.options)


def _moved_on_log_scale(value: Array, change: Array) -> Array:
    """Return a value that is not negative, after a first-order change of its log."""
    return np.asarray(value * exp(change / np.where(value > 0, value, 1)))
