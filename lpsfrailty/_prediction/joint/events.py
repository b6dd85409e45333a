"""A joint model's mean number of events: the choice of time grid and of counting formula."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._frailty.powers.distribution import SubjectQuadrature
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL
from lpsfrailty._models.joint import dies_within_unit
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import RowHazards, gradient_columns
from lpsfrailty._prediction.joint import counts

_GRID_RATIO, _FINEST_GRID = 4.0, -3
"""The renewal equation's grids span the follow-up times the powers of this ratio, from this one."""
_HAZARDS_KEPT = 1, 64
"""How many hazards of recurrence and of death are kept for later subjects.

The points from which many subjects' counts are interpolated pair each hazard of recurrence in turn
with every one of death.
"""
_EXTRA_EDGES = np.linspace(0, 1, 65) ** 2


class SubjectCourse(NamedTuple):
    """What is known of one subject over the time in which their events are counted.

    Attributes
    ----------
    covariates : sequence of Predictors
        For each submodel, a row for each of the periods that the ``changes`` divide.
    changes : Array
        The times at which the covariates change. All times but the next are on the clock of death.
    recurrence_clock : float
        The time on the clock of recurrences at ``known_until``.
    known_until : float
        The end of the recurrences that are known: the entry, or the end of a history.
    start : float
        The time to which the subject has survived, and from which events count. Those between
        ``known_until`` and then are averaged over.
    """

    covariates: Sequence[Predictors]
    changes: Array
    recurrence_clock: float
    known_until: float
    start: float


class _SubjectHazard:
    """One hazard of a subject at a frailty of 1. Times are counted from ``known_until``.

    The hazard's own clock reads 0 at the time ``origin``, and it acts from ``begin`` on.
    """

    def __init__(
        self,
        submodel: SplineSubmodel,
        rows: Predictors,
        changes: Array,
        origin: float,
        begin: float,
    ) -> None:
        self._n_parameters = len(submodel.fit.covariance)
        self._origin, self._begin = origin, begin
        self._bounds = np.r_[-np.inf, changes, np.inf]
        self._periods = []
        for k, stratum in enumerate(rows.stratum.tolist()):
            columns = gradient_columns(submodel, stratum, all_parameters=False)
            self._periods.append(RowHazards(submodel, stratum, rows.take(slice(k, k + 1)), columns))
        self.baseline = self._periods[0].baseline
        self.on_grids: dict[Any, ValueAndGradient] = {}  # its part of the renewal equation

    @property
    def breaks(self) -> Array:
        """The times between which the hazard is nearly constant."""
        meshes = [period.baseline.mesh.edges + self._origin for period in self._periods]
        return np.concatenate([self._bounds[1:-1], *meshes])

    def cumulative(self, times: Array) -> ValueAndGradient:
        """Return the cumulative hazard up to these times."""
        return self._integral(np.full(1, self._origin), np.full(1, self._begin), times)

    def of_new_gaps(self, ends: Array, lengths: Array) -> ValueAndGradient:
        """Return the cumulative hazards of gaps with these ends and lengths, as (ends, lengths).

        If the covariates never change, the end does not matter and one row serves for all.
        """
        if len(self._periods) == 1:
            value, gradient = self._integral(np.zeros(1), np.zeros(1), lengths)
            return ValueAndGradient(value[None], gradient[None])
        origins = np.subtract.outer(ends, lengths).ravel()
        value, gradient = self._integral(origins, origins, np.repeat(ends, len(lengths)))
        shape = len(ends), len(lengths)
        return ValueAndGradient(value.reshape(shape), gradient.reshape(*shape, -1))

    def _integral(self, origin: Array, begin: Array, end: Array) -> ValueAndGradient:
        value, gradient = np.zeros(len(end)), np.zeros((len(end), self._n_parameters))
        end, n_lower = np.maximum(end, begin), len(begin)
        for period, bounds in zip(self._periods, pairwise(self._bounds), strict=True):
            on_clock = np.concatenate([np.clip(times, *bounds) - origin for times in (begin, end)])
            (at_limits,), (slopes,) = period.cumulative(np.maximum(on_clock, 0)[None])
            value += np.maximum(at_limits[n_lower:] - at_limits[:n_lower], 0)
            gradient[:, period.columns] += slopes[n_lower:] - slopes[:n_lower]
        return ValueAndGradient(value, gradient)


class EventCounter:
    """The mean number of recurrences before death, for one subject at a time."""

    def __init__(self, submodels: Sequence[SplineSubmodel], layout: JointLayout) -> None:
        self._submodels = submodels
        self._layout = layout
        self._hazards: list[dict[Any, _SubjectHazard]] = [{}, {}]
        self._n_parameters = len(submodels[0].fit.covariance)
        structures = [submodel.structure for submodel in submodels]
        self._unit, unit_of_death = (part.clock.lattice.resolution for part in structures)
        # If death is timed more finely, the rows record recurrences only in whole units before it.
        self._death_lag = 0.0 if dies_within_unit(structures) else unit_of_death - self._unit / 2

    def _hazard(
        self, index: int, course: SubjectCourse, origin: float, begin: float
    ) -> _SubjectHazard:
        """Return one of a subject's hazards; an earlier subject's, if that is the same."""
        rows, changes = course.covariates[index], course.changes - course.known_until
        arrays = rows.linear, rows.smooth, rows.varying, rows.offset, rows.stratum, changes
        key, kept = (origin, begin, *(array.tobytes() for array in arrays)), self._hazards[index]
        if key not in kept:
            if len(kept) == _HAZARDS_KEPT[index]:
                kept.clear()
            kept[key] = _SubjectHazard(self._submodels[index], rows, changes, origin, begin)
        return kept[key]

    def count(
        self, course: SubjectCourse, nodes: SubjectQuadrature, times: Array
    ) -> ValueAndGradient:
        """Return the mean count from the start to sorted ``times``, on the clock of death.

        ``nodes`` describes the frailty given all that is known at the start.
        """
        now = course.known_until
        delay = course.start - now
        recurrent = self._hazard(RECURRENT, course, origin=-course.recurrence_clock, begin=0.0)
        terminal = self._hazard(TERMINAL, course, origin=-now, begin=delay)
        ahead = np.append(delay, np.maximum(times - now, delay))
        value, gradient = self._count_ahead(nodes, recurrent, terminal, ahead)
        return ValueAndGradient(value[1:] - value[0], gradient[1:] - gradient[0])

    def _count_ahead(
        self,
        nodes: SubjectQuadrature,
        recurrent: _SubjectHazard,
        terminal: _SubjectHazard,
        ahead: Array,
    ) -> ValueAndGradient:
        if self._layout.recurs and self._layout.timescale == "gap":
            return self._renewal_count(nodes, recurrent, terminal, ahead)
        edges = _edges(ahead, recurrent, terminal)
        hazards = recurrent.cumulative(edges), self._in_middles(terminal, edges)
        if self._layout.recurs:
            by_edge = counts.calendar_count(nodes, *hazards, self._unit / np.diff(edges))
        else:
            by_edge = counts.cumulative_incidence(nodes, *hazards)
        wanted = np.searchsorted(edges, ahead)
        return ValueAndGradient(by_edge.value[wanted], by_edge.gradient[wanted])

    def _in_middles(self, terminal: _SubjectHazard, edges: Array) -> ValueAndGradient:
        return terminal.cumulative((edges[1:] + edges[:-1]) / 2 - self._death_lag)

    def _renewal_count(
        self,
        nodes: SubjectQuadrature,
        recurrent: _SubjectHazard,
        terminal: _SubjectHazard,
        ahead: Array,
    ) -> ValueAndGradient:
        """Solve on ever longer grids; each adds the events after the end of the one before."""
        value, gradient = np.zeros(len(ahead)), np.zeros((len(ahead), self._n_parameters))
        log_frailty = nodes.log_frailty[counts.renewal_nodes(nodes)]
        cells, baseline = np.arange(counts.RENEWAL_CELLS + 1), terminal.baseline
        covered, length = 0.0, (baseline.end - baseline.entry) * _GRID_RATIO**_FINEST_GRID
        while covered < ahead[-1]:
            width = length / counts.RENEWAL_CELLS
            if width not in terminal.on_grids:
                terminal.on_grids[width] = self._in_middles(terminal, width * cells)
            without_death = self._renewals(recurrent, log_frailty, width)
            by_edge = counts.renewal_count(nodes, without_death, terminal.on_grids[width])
            ends = np.append(covered, np.clip(ahead, covered, length))
            interpolation = np.maximum(1 - np.abs(ends[:, None] / width - cells), 0)
            since_covered = interpolation[1:] - interpolation[0]
            value += since_covered @ by_edge.value
            gradient += since_covered @ by_edge.gradient
            covered, length = length, length * _GRID_RATIO
        return ValueAndGradient(value, gradient)

    def _renewals(
        self, recurrent: _SubjectHazard, log_frailty: Array, width: float
    ) -> ValueAndGradient:
        """Return the renewals in cells of this width, at each node of the frailty."""
        key = width, log_frailty.tobytes()
        if key not in recurrent.on_grids:
            # Those at other nodes will not be wanted again, and are large.
            recurrent.on_grids = {
                k: kept for k, kept in recurrent.on_grids.items() if k[1] == key[1]
            }
            ends = width * np.arange(1, counts.RENEWAL_CELLS + 1)
            # A new gap starts at the end of the unit of time in which its event was recorded.
            lengths = width * counts.cell_means_rule()[0] - self._unit / 2
            hazards = recurrent.cumulative(ends), recurrent.of_new_gaps(ends, lengths)
            recurrent.on_grids[key] = counts.renewals(log_frailty, *hazards)
        return recurrent.on_grids[key]


def _edges(ahead: Array, *hazards: _SubjectHazard) -> Array:
    """Cut time wherever either hazard has a break, and more."""
    cuts = np.concatenate([ahead, ahead[-1] * _EXTRA_EDGES, *(each.breaks for each in hazards)])
    return np.unique(np.clip(cuts, 0, ahead[-1]))
