"""The curves of a model with a smooth baseline."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import check_choice, warn
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.frailty_distribution import LogFrailtyDraws, RowFrailty, UnitFrailty
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._frailty.normal.model import level_direction
from lpsfrailty._hazard.basis import EXTRAPOLATION_MARGIN
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.average import average_of_curves
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.curves import RowCurves, curve_estimate
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.hazards import (
    CHUNK_VALUES,
    RowHazards,
    gradient_columns,
    summed_hazards,
)
from lpsfrailty._prediction.history import History
from lpsfrailty._prediction.predictor import CodedRows
from lpsfrailty._prediction.sample import Sample
from lpsfrailty._prediction.sparse_rows import AverageCurve, has_unknown_hazard, sparseness
from lpsfrailty._prediction.times import TimeRange, read_optional_times

_TIMES_AT_ONCE = 4096
_COARSE_EVENTS, _COARSE_SHARE = 5, 0.02
"""The first unit of time is coarse if it holds this many events, and this share of them all."""


class SplinePredictor(AveragingPredictor):
    """The curves of one hazard, averaged over any frailty distribution."""

    submodels: Sequence[SplineSubmodel]
    submodel: SplineSubmodel

    def check_covariates(self, by_submodel: Sequence[Predictors]) -> None:
        for submodel, predictors in zip(self.submodels, by_submodel, strict=True):
            self.check_smooths(submodel, predictors)

    def check_smooths(self, submodel: SplineSubmodel, predictors: Predictors) -> None:
        """Warn of covariates beyond the range of their splines."""
        smooths = zip(submodel.design.smooths, submodel.structure.smooths, strict=True)
        for (name, basis), values in zip(smooths, predictors.smooth.T, strict=True):
            beyond = np.maximum(basis.low - values, values - basis.high) / (basis.high - basis.low)
            if not self.options.extrapolate and np.any(beyond > EXTRAPOLATION_MARGIN):
                warn(
                    f"{name} was fitted from {basis.low:g} to {basis.high:g}; outside that range "
                    "it is continued as a straight line. Pass extrapolate=True to accept this."
                )

    def time_range(self) -> TimeRange:
        submodel = self.submodel
        extrapolate = self.options.extrapolate
        baselines, strata = submodel.structure.baselines, submodel.design.strata
        end, risk = self._coarse_first_unit()
        return TimeRange(baselines, strata, extrapolate, first_unit=end, first_unit_risk=risk)

    def _coarse_first_unit(self) -> tuple[float, float]:
        """Return the end of the first unit of rounded times, and the risk of an event in it.

        Both are 0 unless many events are in that unit.
        """
        rows, lattice = self.submodel.design.rows, self.submodel.structure.clock.lattice
        if not lattice.resolution:
            return 0.0, 0.0
        end = float(lattice.ceil(np.array(lattice.resolution / 4)))
        within = rows.event & (rows.stop > 0) & (rows.stop < end + lattice.resolution / 4)
        if (events := rows.weight @ within) < max(_COARSE_EVENTS, _COARSE_SHARE * rows.n_events):
            return 0.0, 0.0
        at_risk = rows.weight if rows.start is None else rows.weight[rows.start < end]
        return end, float(events / max(at_risk.sum(), events))

    def grids(
        self, rows: CodedRows, time_range: TimeRange, times: Array | None
    ) -> dict[int, Array]:
        grids = super().grids(rows, time_range, times)
        if times is None and self.options.kind == "hazard" and not self.fit.family.finite_mean:
            for grid in grids.values():  # the marginal hazard is infinite at the very start
                grid[0] += (grid[1] - grid[0]) / 2
        return grids

    def curves(
        self, predictors: Predictors, cluster: Array | None, time_range: TimeRange, n_times: int
    ) -> Iterator[RowCurves]:
        """Yield the rows' curves, so few at a time that their gradients fit in the cache."""
        submodel, positions = self.submodel, np.arange(len(predictors))
        posterior, category = None, np.zeros(len(predictors), dtype=int)
        if self.options.frailty == "cluster":
            cluster = np.full(len(predictors), -1) if cluster is None else cluster
            posterior = self.fit.frailty.predictor.given_fitted_clusters(
                predictors, cluster, self.options.alpha
            )
            category = posterior.category if posterior else category
        n_categories = category.max(initial=0) + 1
        for key, where in groups_of(n_categories * predictors.stratum.astype(int) + category):
            members, stratum = positions[where], int(key // n_categories)
            given = posterior if key % n_categories else None
            columns = gradient_columns(submodel, stratum, all_parameters=given is not None)
            delta_method = self.fit.uncertainty.delta_method(columns)
            n_own = len(gradient_columns(submodel, stratum, all_parameters=False))
            width = max(n_own, given.n_terms if given else 0)
            per_row = max(max(n_times, 32) * width, max(n_times, 4) * len(columns))
            hazards = None
            for part in chunks(len(members), CHUNK_VALUES // per_row):
                rows = members[part]
                chosen = predictors.take(rows)
                if given:
                    frailty = given.of_rows(rows, delta_method)
                else:
                    frailty = self._frailty_of_new_clusters(chosen, delta_method)
                hazards = RowHazards(submodel, stratum, chosen, columns, hazards)
                start = time_range.starts_of(rows, stratum)
                yield RowCurves(
                    rows,
                    stratum,
                    hazards,
                    frailty,
                    start,
                    time_range.start_given,
                    given is not None,
                )

    def _frailty_of_new_clusters(
        self, predictors: Predictors, delta_method: DeltaMethod
    ) -> RowFrailty:
        if self.options.frailty == "conditional":
            return RowFrailty(UnitFrailty(), delta_method.moments)
        frailties = self.fit.frailty.predictor
        population = frailties.population(predictors, delta_method.columns)
        return RowFrailty(population, delta_method.moments)

    def estimates(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        n_times = max(map(len, grids.values()))
        for curves in self.curves(rows.predictors, rows.cluster, time_range, n_times):
            for part in chunks(n_times, _TIMES_AT_ONCE):
                times = grids[curves.stratum][None, part]
                yield (
                    curves.rows,
                    part,
                    curves.estimate(times, self.options.kind, self.options.alpha),
                )

    def draws(
        self, rows: CodedRows, time_range: TimeRange, times: Array, draws: ParameterDraws
    ) -> Iterator[tuple[Array, Array]]:
        of_clusters = None
        for curves in self.curves(rows.predictors, rows.cluster, time_range, len(times)):
            if not curves.of_fitted_clusters:
                value, gradient = curves.log_curve(times[None], self.options.kind)
                yield (
                    curves.rows,
                    value[:, :, None] + draws.linear(gradient, curves.hazards.columns),
                )
                continue
            if of_clusters is None:
                cluster = (
                    np.full(len(rows.predictors), -1) if rows.cluster is None else rows.cluster
                )
                frailties = self.fit.frailty.predictor
                of_clusters = frailties.draw_log_frailties(rows.predictors, cluster, draws)
            yield curves.rows, self._draws_in_clusters(curves, times, draws, of_clusters)

    def _draws_in_clusters(
        self, curves: RowCurves, times: Array, draws: ParameterDraws, of_clusters: LogFrailtyDraws
    ) -> Array:
        """Multiply the hazards by the drawn frailties.

        A row with some new groups keeps its average over those. The drawn frailties then move that
        curve as the level of the baseline would.
        """
        columns, kind = curves.hazards.columns, self.options.kind
        if curves.frailty.cluster_limits:
            at_one = replace(curves, frailty=replace(curves.frailty, distribution=UnitFrailty()))
            value, gradient = at_one.log_curve(times[None], kind)
            value, slope = value + of_clusters.centre[curves.rows, None], np.ones_like(value)
        else:
            value, gradient = curves.log_curve(times[None], kind)
            level = level_direction(self.submodel.structure)
            slope = gradient[:, :, : len(level)] @ level
        moved = slope[:, :, None] * of_clusters.deviations[curves.rows, None]
        return np.asarray(value[:, :, None] + draws.linear(gradient, columns) + moved)

    def baseline(self, times: Any, start: Any) -> Estimate:
        time_range = self.time_range().starting_at(start)
        check_choice("kind", self.options.kind, self.kinds)
        return self.at_covariates_zero(time_range, read_optional_times(times))

    @property
    def gradient_size(self) -> int:
        return self.submodel.structure.size

    def has_unknown_hazard(self, position: int, predictors: Predictors) -> Array:
        return has_unknown_hazard(self.submodels[position], predictors)

    def average(
        self, sample: Sample, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        row_sparseness = sparseness(self.submodel, sample.predictors)
        with self.computing():
            all_curves = self.curves(sample.predictors, None, time_range, len(times))
            return average_of_curves(
                all_curves,
                sample,
                row_sparseness,
                times,
                quantity,
                self.options.alpha,
                len(self.fit.covariance),
            )

    def forecasts(
        self, history: History, path: CovariatePath, times: Array
    ) -> Iterator[tuple[Array, Estimate]]:
        fit, options = self.fit, self.options
        delta_method = fit.uncertainty.delta_method()
        posterior = None
        if fit.frailty.parameters:
            posterior = fit.frailty.predictor.given_new_clusters(
                history, path.of_each_subject(), options.alpha
            )
        per_value = max(len(fit.covariance), posterior.n_terms if posterior else 0)
        for part in chunks(len(times), CHUNK_VALUES // (times.shape[1] * per_value)):
            subjects = np.arange(part.start, part.stop)
            rows = slice(*np.searchsorted(path.subject, [part.start, part.stop]))
            stops = np.minimum(times[path.subject[rows]], path.stop[rows, None])
            conditional = summed_hazards(
                self.submodel,
                path.predictors.take(rows),
                path.start[rows],
                stops,
                path.subject[rows] - part.start,
                len(subjects),
            )
            if posterior:
                frailty = posterior.of_rows(subjects, delta_method)
            else:
                frailty = RowFrailty(UnitFrailty(), delta_method.moments)
            yield subjects, curve_estimate(frailty, conditional, options.kind, options.alpha)
