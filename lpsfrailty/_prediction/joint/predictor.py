"""The curves of a joint model: survival from death, and recurrences that death ends.

Survival is that of one hazard under a frailty, so it has everything that ``SplinePredictor``
offers. It needs a quadrature at every point, so the curves of many subjects are interpolated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._frailty.powers.distribution import PowerDistribution, PowerFrailtyPredictor
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._numerics import Array, chunks, groups_of, run_starts
from lpsfrailty._numerics.estimate import Estimate, Scale
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.event_dependence import warn_of_changing
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.hazards import summed_hazards
from lpsfrailty._prediction.history import History, last_of_each
from lpsfrailty._prediction.joint.events import EventCounter, SubjectCourse
from lpsfrailty._prediction.joint.history import read_joint_history
from lpsfrailty._prediction.joint.surface import InterpolatedCurves
from lpsfrailty._prediction.nonparametric import RiskSpells, mean_count_before_death
from lpsfrailty._prediction.predictor import CodedRows
from lpsfrailty._prediction.sample import Sample, distinct_rows
from lpsfrailty._prediction.scales import (
    POSITIVE,
    RISK,
    log_estimate,
    log_log_area_estimate,
    risk_estimate,
)
from lpsfrailty._prediction.sparse_rows import (
    AverageCurve,
    excess_over_margin,
    has_unknown_hazard,
    sparseness,
)
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.times import TimeRange

_SUBJECTS_AT_ONCE = 256


class JointPredictor(SplinePredictor):
    """The curves of recurrences and death. A fitted subject keeps their covariates at entry."""

    plots_each_stratum = False

    @property
    def _layout(self) -> JointLayout:
        return cast(RecurrenceAndDeath, self.submodel.fit.specification).layout

    @property
    def _frailties(self) -> PowerFrailtyPredictor:
        return cast(PowerFrailtyPredictor, self.fit.frailty.predictor)

    @property
    def _of_recurrences(self) -> bool:
        return self.options.kind == "expected_events"

    @cached_property
    def _counter(self) -> EventCounter:
        return EventCounter(self.submodels, self._layout)

    @property
    def is_count(self) -> bool:
        return self._of_recurrences and self._layout.recurs

    @property
    def scale(self) -> Scale:
        return RISK if self._of_recurrences and not self.is_count else super().scale

    @property
    def relevant(self) -> list[int]:
        return [RECURRENT, TERMINAL] if self._of_recurrences else [TERMINAL]

    def _check_that_events_recur(self) -> None:
        """Give no warning: the count of an event that happens once is its cumulative incidence."""

    def fitted_covariates(self) -> pd.DataFrame:
        cluster = self.submodel.design.rows.cluster
        return self._at_entry().iloc[cluster].reset_index(drop=True)

    def default_newdata(self) -> pd.DataFrame:
        warn_of_changing(self.changing_columns())
        return self._at_entry()

    def _at_entry(self) -> pd.DataFrame:
        """Return the columns that the fit used, in each subject's first row."""
        recurrent, terminal = (submodel.design for submodel in self.submodels)
        rows = terminal.rows
        assert rows.cluster is not None and terminal.clusters is not None
        order = np.lexsort((rows.stop, rows.cluster))
        first = order[run_starts(rows.cluster[order])]
        first_recurrent = np.cumsum(self._layout.recurring)[first] - 1
        frames = [
            design.source.columns.iloc[chosen].reset_index(drop=True)
            for design, chosen in ((recurrent, first_recurrent), (terminal, first))
        ]
        frame = pd.concat(frames, axis=1)
        return frame.loc[:, ~frame.columns.duplicated()].set_axis(terminal.clusters.to_flat_index())

    def grids(
        self, rows: CodedRows, time_range: TimeRange, times: Array | None
    ) -> dict[int, Array]:
        """All the rows share one grid."""
        times = self._shared_times([rows.by_submodel], time_range, times)
        return dict.fromkeys(np.unique(rows.predictors.stratum).tolist() or [0], times)

    def common_times(
        self, samples: Sequence[Sample], time_range: TimeRange, times: Array | None
    ) -> tuple[TimeRange, Array]:
        """Unless a start is given, each subject's curve runs from the entry in their stratum."""
        if not self._is_interpolated(time_range):
            return super().common_times(samples, time_range, times)
        coded = [sample.by_submodel for sample in samples]
        return time_range, self._shared_times(coded, time_range, times)

    def condensed(self, sample: Sample) -> Sample:
        """Keep one of each distinct row."""
        leaders, which = self._distinct(sample.by_submodel, sample.entry)
        distinct = tuple(predictors.take(leaders) for predictors in sample.by_submodel)
        weight = np.bincount(which, sample.weight)
        return Sample(distinct, weight, sample.entry[leaders], sample.estimable)

    def estimates(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        if not self._is_interpolated(time_range):
            own = self._counts_of_each if self._of_recurrences else super().estimates
            yield from own(rows, time_range, grids)
            return
        leaders, which = self._distinct(rows.by_submodel)
        distinct = [predictors.take(leaders) for predictors in rows.by_submodel]
        times = next(iter(grids.values()))
        pieces: list[Estimate] = []
        piece_of, place_in_piece = np.empty_like(leaders), np.empty_like(leaders)
        for chosen, curves in self._interpolated(distinct, time_range, times).each():
            piece_of[chosen], place_in_piece[chosen] = len(pieces), np.arange(len(chosen))
            estimate = self._estimate(curves, distinct[TERMINAL].take(chosen))
            pieces.append(replace(estimate, scale=self.scale))
        positions = np.arange(len(which))
        for k, where in groups_of(piece_of[which]):
            yield positions[where], slice(None), pieces[k].take(place_in_piece[which[where]])

    def draws(
        self, rows: CodedRows, time_range: TimeRange, times: Array, draws: ParameterDraws
    ) -> Iterator[tuple[Array, Array]]:
        if self.options.frailty == "cluster":
            raise FormulaError(
                "A joint model has no draws for frailty='cluster'. predict() and forecast() give "
                "a subject's own curves, with their limits."
            )
        if not self._of_recurrences:
            yield from super().draws(rows, time_range, times, draws)
            return
        if not self._is_interpolated(time_range):
            raise FormulaError(
                "Draws of a joint model's expected events take one start for all rows. Give start= "
                "a single time."
            )
        for chosen, curves in self._interpolated(rows.by_submodel, time_range, times).each():
            if not self.is_count:  # a risk, whose scale is that of its cumulative hazard
                survival = np.maximum(1 - curves.value, 1e-16)
                curves = ValueAndGradient(-np.log(survival), curves.gradient / survival[..., None])
            value, gradient = curves.log()
            yield chosen, value[:, :, None] + draws.linear(gradient)

    def average(
        self, sample: Sample, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        if not self._is_interpolated(time_range):
            return super().average(sample, time_range, times, quantity)
        with self.computing():
            shares, share_gradient = self._shares_at_start(sample, time_range)
        alpha = self.options.alpha
        by_hazard = [sparseness(self.submodels[k], sample.by_submodel[k]) for k in self.relevant]
        sparse_shares = shares * np.max(by_hazard, axis=0)
        sparse = np.flatnonzero(sparse_shares)
        sparse_rows = [predictors.take(sparse) for predictors in sample.by_submodel]
        extra_margin = np.zeros((2, len(times)))
        with self.computing():
            everyone = self._interpolated(sample.by_submodel, time_range, times)
            value, gradient = everyone.weighted_sum(shares)
            if share_gradient is not None:
                gradient += sum(each.value.T @ share_gradient[k] for k, each in everyone.each())
            for chosen, curves in self._interpolated(sparse_rows, time_range, times).each():
                estimate = self._estimate(curves, sparse_rows[TERMINAL].take(chosen))
                margin = self.fit.uncertainty.delta_method().margin(curves.gradient, alpha)
                excess = excess_over_margin(curves.value, margin, estimate.band(alpha))
                extra_margin += sparse_shares[sparse[chosen]] @ excess
        average = AverageCurve(value, gradient, extra_margin)
        return average if self._of_recurrences else average.complement()

    def area_estimate(self, area: Array, lost: Array, variance: Array, df: Array) -> Estimate:
        return log_log_area_estimate(area, lost, variance, df)

    def observed_events(self, spells: RiskSpells, rows: Array) -> pd.DataFrame:
        return mean_count_before_death(spells, self._layout.recurrence[rows])

    def read_history(self, history: Any, subject: Any) -> History:
        if subject is not None:
            raise FormulaError("A joint model's subjects are its clusters: leave out subject=.")
        return read_joint_history(self.submodels, self._layout, history)

    def forecasts(
        self, history: History, path: CovariatePath, times: Array
    ) -> Iterator[tuple[Array, Estimate]]:
        if not self._of_recurrences:
            yield from super().forecasts(history, path, times)
            return
        statistics, cluster, end = history.statistics(), history.cluster, history.end
        first_rows = np.searchsorted(path.subject, np.arange(len(times) + 1))
        past = history.past[RECURRENT].rows
        assert past.subject is not None
        last = last_of_each(past.subject)
        restarted = past.event[last] & (self._layout.timescale == "gap")
        recurrence_clock = np.where(restarted, 0, past.stop[last])
        at_risk = self._layout.recurs | ~past.event[last]
        columns = np.arange(len(self.fit.covariance))
        for part in chunks(len(times), _SUBJECTS_AT_ONCE):
            subjects = np.arange(part.start, part.stop)
            frailty = self._frailties.posterior(statistics, cluster[subjects], columns)
            value = np.zeros(times[part].shape)
            gradient = np.zeros((*value.shape, len(columns)))
            for k in np.flatnonzero(at_risk[part]).tolist():
                j = subjects[k]
                own = slice(first_rows[j], first_rows[j + 1])
                covariates = [predictors.take(own) for predictors in path.by_submodel]
                changes = path.start[own][1:]
                course = SubjectCourse(covariates, changes, recurrence_clock[j], end[j], end[j])
                value[k], gradient[k] = self._counter.count(course, frailty.of_subject(k), times[j])
            terminal = path.predictors.take(first_rows[subjects])
            yield subjects, self._estimate(ValueAndGradient(value, gradient), terminal)

    def _is_interpolated(self, time_range: TimeRange) -> bool:
        """Whether the curves depend on the rows through their linear predictors alone.

        Of the curves of death, only the population's survival from entry is worth interpolating.
        """
        if self._of_recurrences:
            return self.options.frailty != "cluster" and time_range.row_starts is None
        of_survival = self.options.kind in ("survival", "risk", "rmst")
        return of_survival and self.options.frailty == "marginal" and not time_range.start_given

    def _shares_at_start(self, sample: Sample, time_range: TimeRange) -> tuple[Array, Array | None]:
        """Return each row's share of those alive at the start, and any gradient of those shares."""
        if not time_range.start_given:
            return sample.weight / sample.weight.sum(), None
        weight = sample.weight.copy()
        log_gradient = np.zeros((len(weight), len(self.fit.covariance)))
        for curves in self.curves(sample.predictors, None, time_range, 1):
            to_start = curves.hazard_to_start(sample.entry[curves.rows, None])
            weight[curves.rows] *= np.exp(-to_start.value[:, 0])
            log_gradient[np.ix_(curves.rows, curves.hazards.columns)] = -to_start.gradient[:, 0]
        shares = weight / weight.sum()
        return shares, shares[:, None] * (log_gradient - shares @ log_gradient)

    def _shared_times(
        self, coded: Sequence[Sequence[Predictors]], time_range: TimeRange, times: Array | None
    ) -> Array:
        """Check the times against each hazard that runs on the clock of death, or make a grid."""
        ranges = {TERMINAL: time_range}
        if self.is_count and self._layout.timescale != "gap":
            recurrent = SplinePredictor([self.submodels[RECURRENT]], self.options)
            ranges = {RECURRENT: recurrent.time_range()} | ranges
        grids = []
        for k, own in ranges.items():
            strata = np.unique(np.concatenate([rows[k].stratum for rows in coded]))
            grids += [own.times(stratum, times) for stratum in strata.tolist() or [0]]
        return min(reversed(grids), key=lambda grid: grid[-1])

    def _distinct(self, rows: Sequence[Predictors], *others: Array) -> tuple[Array, Array]:
        """Return the first of each set of rows with equal curves, and the set of each row."""
        return distinct_rows([rows[k] for k in self.relevant], *others)

    def _interpolated(
        self, rows: Sequence[Predictors], time_range: TimeRange, times: Array
    ) -> InterpolatedCurves:
        """Return the rows' risk of death, or their mean number of events."""
        exact, densities = partial(self._risks_of_death, times=times), {TERMINAL: 12.0}
        if self._of_recurrences:
            # A count is nearly exponential in the log rate of recurrence, which needs few points.
            densities = {RECURRENT: 3.0 if self.is_count else 5.0, TERMINAL: 5.0}
            exact = partial(self._counts_of_new_subjects, time_range=time_range, times=times)
        return InterpolatedCurves(exact, self.submodels, rows, densities)

    def _risks_of_death(self, rows: Sequence[Predictors], times: Array) -> ValueAndGradient:
        value = np.zeros((len(rows[TERMINAL]), len(times)))
        gradient = np.zeros((*value.shape, len(self.fit.covariance)))
        for curves in self.curves(rows[TERMINAL], None, self.time_range(), len(times)):
            hazard = curves.cumulative_hazard(times[None])
            value[curves.rows] = -np.expm1(-hazard.value)
            own = np.ix_(curves.rows, np.arange(len(times)), curves.hazards.columns)
            gradient[own] = np.exp(-hazard.value)[:, :, None] * hazard.gradient
        return ValueAndGradient(value, gradient)

    def _counts_of_new_subjects(
        self, rows: Sequence[Predictors], time_range: TimeRange, times: Array
    ) -> ValueAndGradient:
        frailty = self._frailty_of_new_subjects(rows[TERMINAL])
        value = np.zeros((len(rows[TERMINAL]), len(times)))
        gradient = np.zeros((*value.shape, len(self.fit.covariance)))
        for k, stratum in enumerate(rows[TERMINAL].stratum.tolist()):
            row = [predictors.take(slice(k, k + 1)) for predictors in rows]
            value[k], gradient[k] = self._count(
                row, frailty, time_range.start_bounds(stratum)[0], times
            )
        return ValueAndGradient(value, gradient)

    def _counts_of_each(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        """Yield the counts of rows that each have a start or a frailty of their own."""
        delta_method, terminal = self.fit.uncertainty.delta_method(), rows.predictors
        of_new_subjects = self._frailty_of_new_subjects(terminal)
        posterior = None
        if rows.cluster is not None:
            alpha = self.options.alpha
            posterior = self._frailties.given_fitted_clusters(terminal, rows.cluster, alpha)
        for k, stratum in enumerate(terminal.stratum.tolist()):
            chosen, frailty = np.array([k]), of_new_subjects
            if posterior and posterior.category[k]:
                frailty = cast(
                    PowerDistribution, posterior.of_rows(chosen, delta_method).distribution
                )
            row = [predictors.take(chosen) for predictors in rows.by_submodel]
            start = time_range.starts_of(chosen, stratum).item()
            value, gradient = self._count(row, frailty, start, grids[stratum])
            counts = ValueAndGradient(value[None], gradient[None])
            yield chosen, slice(None), self._estimate(counts, row[TERMINAL])

    def _frailty_of_new_subjects(self, terminal: Predictors) -> PowerDistribution:
        columns = np.arange(len(self.fit.covariance))
        if self.options.frailty == "conditional":
            return self._frailties.at_one(columns)
        return self._frailties.population(terminal, columns)

    def _count(
        self, row: Sequence[Predictors], frailty: PowerDistribution, start: float, times: Array
    ) -> ValueAndGradient:
        """Return one row's count among those alive at the start, given their frailty at entry."""
        entry = self.submodel.structure.baselines[row[TERMINAL].stratum[0]].entry
        if start > entry:
            span = np.full(1, entry), np.full((1, 1), start)
            survived = summed_hazards(self.submodel, row[TERMINAL], *span, np.zeros(1, int), 1)
            frailty = frailty.given_survival(survived)
        clock = 0.0 if self._layout.timescale == "gap" else entry
        course = SubjectCourse(row, np.zeros(0), clock, entry, start)
        return self._counter.count(course, frailty.of_subject(0), times)

    def _estimate(self, curves: ValueAndGradient, terminal: Predictors) -> Estimate:
        """Return the estimate of some subjects' risks of death, or of their counts."""
        moments = self.fit.uncertainty.delta_method().moments(curves.gradient)
        if self.is_count:
            estimate = log_estimate(curves.value, *moments, POSITIVE)
        else:
            estimate = risk_estimate(curves.value, *moments, RISK)
        if not self._of_recurrences:
            return estimate
        # Someone whose hazard of death could be anything may die before any event.
        unknown = has_unknown_hazard(self.submodel, terminal)
        if not unknown.any():
            return estimate
        limits = estimate.band(self.options.alpha)[1:]
        limits[0, unknown] = 0
        return replace(estimate, limits=limits)
