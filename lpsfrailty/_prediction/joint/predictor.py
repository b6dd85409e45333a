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
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._formula.messages import listed
from lpsfrailty._frailty.powers.distribution import PowerFrailtyPredictor
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._numerics import Array, chunks, groups_of, run_starts
from lpsfrailty._numerics.estimate import Estimate, Scale
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.history import History, last_of_each
from lpsfrailty._prediction.joint.events import EventCounter
from lpsfrailty._prediction.joint.history import read_joint_history
from lpsfrailty._prediction.joint.surface import InterpolatedCurves
from lpsfrailty._prediction.nonparametric import RiskSpells, mean_count_before_death
from lpsfrailty._prediction.predictor import CodedRows
from lpsfrailty._prediction.sample import Sample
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

    kinds = ("survival", "risk", "expected_events")
    frailty_choices = ("marginal", "conditional")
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
        """Say nothing: the count of an event that happens once is its cumulative incidence."""

    def fitted_covariates(self) -> pd.DataFrame:
        cluster = self.submodel.design.rows.cluster
        return self.default_newdata().iloc[cluster].reset_index(drop=True)

    def default_newdata(self) -> pd.DataFrame:
        """Return the columns that the fit used, in each subject's first row."""
        recurrent, terminal = (submodel.design for submodel in self.submodels)
        rows = terminal.rows
        assert rows.cluster is not None and terminal.clusters is not None
        order = np.lexsort((rows.stop, rows.cluster))
        first = order[run_starts(rows.cluster[order])]
        first_recurrent = np.cumsum(self._layout.recurring)[first] - 1
        frames, changing = [], dict[str, None]()
        for design, chosen in ((recurrent, first_recurrent), (terminal, first)):
            frames.append(design.source.columns.iloc[chosen].reset_index(drop=True))
            n_values = design.source.columns.groupby(design.rows.cluster).nunique().max()
            changing |= dict.fromkeys(n_values.index[n_values > 1])
        if changing:
            warn(
                f"{listed(list(changing))} changed during follow-up, but the curves hold each "
                "subject's first value. If recurrences change it, they are not those of the "
                "subjects in the data."
            )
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
            yield from super().estimates(rows, time_range, grids)
            return
        leaders, which = self._distinct(rows.by_submodel)
        distinct = [predictors.take(leaders) for predictors in rows.by_submodel]
        times = next(iter(grids.values()))
        pieces: list[Estimate] = []
        piece_of, place_in_piece = np.empty_like(leaders), np.empty_like(leaders)
        for chosen, curves in self._interpolated(distinct, times).each():
            piece_of[chosen], place_in_piece[chosen] = len(pieces), np.arange(len(chosen))
            estimate = self._estimate(curves, distinct[TERMINAL].take(chosen))
            pieces.append(replace(estimate, scale=self.scale))
        positions = np.arange(len(which))
        for k, where in groups_of(piece_of[which]):
            yield positions[where], slice(None), pieces[k].take(place_in_piece[which[where]])

    def average(
        self, sample: Sample, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        if quantity == "density" or not self._is_interpolated(time_range):
            return super().average(sample, time_range, times, quantity)
        shares, alpha = sample.weight / sample.weight.sum(), self.options.alpha
        by_hazard = [sparseness(self.submodels[k], sample.by_submodel[k]) for k in self.relevant]
        sparse_shares = shares * np.max(by_hazard, axis=0)
        sparse = np.flatnonzero(sparse_shares)
        sparse_rows = [predictors.take(sparse) for predictors in sample.by_submodel]
        extra_margin = np.zeros((2, len(times)))
        with self.computing():
            value, gradient = self._interpolated(sample.by_submodel, times).weighted_sum(shares)
            for chosen, curves in self._interpolated(sparse_rows, times).each():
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
        if path.changes:
            raise FormulaError("A joint model's expected events cannot follow future=.")
        statistics, cluster, end = history.statistics(), history.cluster, history.end
        covariates = [predictors.take(history.last_rows) for predictors in history.by_submodel]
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
                row = [predictors.take(slice(j, j + 1)) for predictors in covariates]
                value[k], gradient[k] = self._counter.count(
                    row, frailty.of_subject(k), times[j], end[j], recurrence_clock[j]
                )
            counts = ValueAndGradient(value, gradient)
            yield subjects, self._estimate(counts, covariates[TERMINAL].take(part))

    def _is_interpolated(self, time_range: TimeRange) -> bool:
        """Whether the curves are the population's from entry, as those of recurrences must be."""
        from_entry = self.options.frailty == "marginal" and not time_range.start_given
        if self._of_recurrences and not from_entry:
            raise FormulaError(
                "A joint model's expected events are those of the population from entry, so they "
                "take neither start= nor frailty=. Use forecast() for a subject with a history."
            )
        return from_entry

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
        codes = np.zeros(len(rows[TERMINAL]), dtype=np.intp)
        if len(codes):
            for k in self.relevant:
                codes = pair_codes(codes, rows[k].codes())
            for values in (*(rows[k].offset for k in self.relevant), *others):
                codes = pair_codes(codes, np.unique(values, return_inverse=True)[1])
        _, leaders, which = np.unique(codes, return_index=True, return_inverse=True)
        return leaders, which

    def _interpolated(self, rows: Sequence[Predictors], times: Array) -> InterpolatedCurves:
        """Return the rows' risk of death, or their mean number of events."""
        exact, densities = self._risks_of_death, {TERMINAL: 12.0}
        if self._of_recurrences:
            # A count is nearly exponential in the log rate of recurrence, which needs few points.
            densities = {RECURRENT: 3.0 if self.is_count else 5.0, TERMINAL: 5.0}
            exact = self._counts
        return InterpolatedCurves(partial(exact, times=times), self.submodels, rows, densities)

    def _risks_of_death(self, rows: Sequence[Predictors], times: Array) -> ValueAndGradient:
        value = np.zeros((len(rows[TERMINAL]), len(times)))
        gradient = np.zeros((*value.shape, len(self.fit.covariance)))
        for curves in self.curves(rows[TERMINAL], None, self.time_range(), len(times)):
            hazard = curves.cumulative_hazard(times[None])
            value[curves.rows] = -np.expm1(-hazard.value)
            own = np.ix_(curves.rows, np.arange(len(times)), curves.hazards.columns)
            gradient[own] = np.exp(-hazard.value)[:, :, None] * hazard.gradient
        return ValueAndGradient(value, gradient)

    def _counts(self, rows: Sequence[Predictors], times: Array) -> ValueAndGradient:
        columns = np.arange(len(self.fit.covariance))
        nodes = self._frailties.population(rows[TERMINAL], columns).of_subject(0)
        value = np.zeros((len(rows[TERMINAL]), len(times)))
        gradient = np.zeros((*value.shape, len(columns)))
        for k, stratum in enumerate(rows[TERMINAL].stratum):
            entry = self.submodel.structure.baselines[stratum].entry
            clock = 0.0 if self._layout.timescale == "gap" else entry
            row = [predictors.take(slice(k, k + 1)) for predictors in rows]
            value[k], gradient[k] = self._counter.count(row, nodes, times, entry, clock)
        return ValueAndGradient(value, gradient)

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
