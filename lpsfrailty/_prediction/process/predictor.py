"""The curves and forecasts of a model whose frailty changes with time."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.frailty_distribution import RowFrailty, UnitFrailty
from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.hazards import (
    RowHazards,
    gradient_columns,
    hazards_in_chunks,
    summed_hazards,
)
from lpsfrailty._prediction.history import History
from lpsfrailty._prediction.process.in_clusters import ClusterCurves, with_own_limits, within_mean
from lpsfrailty._prediction.process.population import PopulationCurves, PopulationFilter
from lpsfrailty._prediction.process.posterior import PathPosterior, clusters_at_once, period_counts
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.times import TimeRange

_VALUES_PER_PERIOD = 8
"""For the size of a chunk of rows, the filter's state in one period counts as this many times."""
_FURTHEST = 10
"""A cluster's path is followed for this many times the follow-up, and is then held."""


class ProcessPredictor(SplinePredictor):
    """Follows the frailty through time, where other models average over one value of it."""

    @property
    def _process(self) -> FittedProcess:
        return cast(FittedProcess, self.fit.frailty)

    def _periods(self, last_time: float = 0.0) -> Periods:
        end = max(baseline.end for baseline in self.submodel.structure.baselines)
        return self._process.path_periods.extended_to(max(end, last_time))

    def curves(
        self, predictors: Predictors, cluster: Array | None, time_range: TimeRange, n_times: int
    ) -> Iterator[RowCurves]:
        if self.options.frailty == "conditional":
            yield from super().curves(predictors, cluster, time_range, n_times)
            return
        known = np.zeros(len(predictors), dtype=bool)
        if self.options.frailty == "cluster" and cluster is not None:
            known = cluster >= 0
            yield from self._in_clusters(predictors, cluster, time_range, n_times)
        others = np.flatnonzero(~known)
        size = max(n_times, _VALUES_PER_PERIOD * len(self._process.periods))
        for chosen, hazards in hazards_in_chunks(self.submodel, predictors.take(others), size):
            rows = others[chosen]
            stratum = int(predictors.stratum[rows[0]])
            yield PopulationCurves(
                rows,
                stratum,
                hazards,
                self._at_mean_frailty(hazards.columns),
                time_range.starts_of(rows, stratum),
                time_range.start_given,
                survival=PopulationFilter(self._process, hazards),
            )

    def _at_mean_frailty(self, columns: Array | None) -> RowFrailty:
        return RowFrailty(UnitFrailty(), self.fit.uncertainty.delta_method(columns).moments)

    def _in_clusters(
        self, predictors: Predictors, cluster: Array, time_range: TimeRange, n_times: int
    ) -> Iterator[RowCurves]:
        process, submodel = self._process, self.submodel
        periods = self._periods()
        if self.options.extrapolate:
            periods = self._periods(_FURTHEST * periods.edges[-1])
        wanted = np.unique(cluster[cluster >= 0])
        size = clusters_at_once(process, max(n_times, len(periods)))
        for part, counts in period_counts(process, periods, submodel.design.rows, wanted):
            members = np.flatnonzero(np.isin(cluster, wanted[part]))
            for stratum, where in groups_of(predictors.stratum[members]):
                columns = gradient_columns(submodel, stratum, all_parameters=True)
                frailty, in_stratum = self._at_mean_frailty(columns), members[where]
                for some in chunks(len(in_stratum), size):
                    rows = in_stratum[some]
                    own = counts.take(wanted[part].searchsorted(cluster[rows]))
                    yield ClusterCurves(
                        rows,
                        stratum,
                        RowHazards(submodel, stratum, predictors.take(rows), columns),
                        frailty,
                        time_range.starts_of(rows, stratum),
                        time_range.start_given,
                        of_fitted_clusters=True,
                        posterior=PathPosterior(process, own, columns),
                    )

    def forecasts(
        self, history: History, path: CovariatePath, times: Array
    ) -> Iterator[tuple[Array, Estimate]]:
        process, kind, alpha = self._process, self.options.kind, self.options.alpha
        periods = self._periods(max(times.max(), history.rows.stop.max()))
        moments, cluster = self.fit.uncertainty.delta_method().moments, history.cluster
        wanted, edges = np.unique(cluster), periods.bounds[:-1]
        size = clusters_at_once(process, times.shape[1] + len(periods))
        for part, counts in period_counts(process, periods, history.rows, wanted):
            members = np.flatnonzero(np.isin(cluster, wanted[part]))
            for some in chunks(len(members), size):
                subjects = members[some]
                own = counts.take(wanted[part].searchsorted(cluster[subjects]))
                posterior, at = PathPosterior(process, own), times[subjects]
                at_edges = self._to_come(path, subjects, np.tile(edges, (len(subjects), 1)))
                at_times = self._to_come(path, subjects, at)
                mean, shape = posterior.own_hazard(at_edges, at_times, at)
                value = mean.value
                if kind != "expected_events":
                    minus_log = posterior.survival(at_edges.value, at_times.value, at)[0]
                    value = within_mean(minus_log, value)
                limits = shape.limits(mean, moments, alpha)
                yield subjects, with_own_limits(value, limits, kind, alpha)

    def _to_come(self, path: CovariatePath, subjects: Array, times: Array) -> ValueAndGradient:
        """Return some sorted subjects' cumulative hazards, from the end of their histories."""
        rows = np.flatnonzero(np.isin(path.subject, subjects))
        owner = subjects.searchsorted(path.subject[rows])
        stops = np.minimum(times[owner], path.stop[rows, None])
        predictors = path.predictors.take(rows)
        return summed_hazards(
            self.submodel, predictors, path.start[rows], stops, owner, len(subjects)
        )
