"""A joint model's mean number of events: the choice of time grid and of counting formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._frailty.powers.distribution import SubjectQuadrature
from lpsfrailty._models.joint import dies_within_unit
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import RowHazards, gradient_columns
from lpsfrailty._prediction.joint import counts

_GRID_RATIO, _FINEST_GRID = 4.0, -3
"""The renewal equation's grids span the follow-up times the powers of this ratio, from this one."""
_EXTRA_EDGES = np.linspace(0, 1, 65) ** 2


class _HazardFrom(NamedTuple):
    """One subject's hazard, with the time ``now`` on its clock from which a count runs."""

    hazards: RowHazards
    now: float
    n_parameters: int

    def cumulative(self, ahead: Array) -> ValueAndGradient:
        """Return the conditional cumulative hazard over these lengths of time from now."""
        times = self.now + np.append(0, np.maximum(ahead, 0))
        (value,), (gradient,) = self.hazards.cumulative(times[None])
        whole = np.zeros((len(ahead), self.n_parameters))
        whole[:, self.hazards.columns] = gradient[1:] - gradient[0]
        return ValueAndGradient(np.maximum(value[1:] - value[0], 0), whole)


class EventCounter:
    """The mean number of recurrences before death, for one subject at a time."""

    def __init__(self, submodels: Sequence[SplineSubmodel], layout: JointLayout) -> None:
        self._submodels = submodels
        self._layout = layout
        self._n_parameters = len(submodels[0].fit.covariance)
        structures = [submodel.structure for submodel in submodels]
        self._unit, unit_of_death = (part.clock.lattice.resolution for part in structures)
        # If death is timed more finely, the rows record recurrences only in whole units before it.
        self._death_lag = 0.0 if dies_within_unit(structures) else unit_of_death - self._unit / 2

    def count(
        self,
        covariates: Sequence[Predictors],
        nodes: SubjectQuadrature,
        times: Array,
        start: float,
        recurrence_clock: float,
    ) -> ValueAndGradient:
        """Return the mean count from ``start`` to sorted ``times``, on the clock of death.

        ``covariates`` has the subject's one row for each submodel, and ``recurrence_clock`` is the
        time on the clock of recurrences at the start.
        """
        recurrent = self._hazard_from(self._submodels[0], covariates[0], recurrence_clock)
        terminal = self._hazard_from(self._submodels[1], covariates[1], start)
        ahead = np.maximum(times - start, 0)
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

    def _hazard_from(self, submodel: SplineSubmodel, row: Predictors, now: float) -> _HazardFrom:
        stratum = int(row.stratum[0])
        columns = gradient_columns(submodel, stratum, all_parameters=False)
        return _HazardFrom(RowHazards(submodel, stratum, row, columns), now, self._n_parameters)

    def _in_middles(self, terminal: _HazardFrom, edges: Array) -> ValueAndGradient:
        return terminal.cumulative((edges[1:] + edges[:-1]) / 2 - self._death_lag)

    def _renewal_count(
        self, nodes: SubjectQuadrature, recurrent: _HazardFrom, terminal: _HazardFrom, ahead: Array
    ) -> ValueAndGradient:
        """Solve on ever longer grids; each adds the events after the end of the one before."""
        value, gradient = np.zeros(len(ahead)), np.zeros((len(ahead), self._n_parameters))
        points, cell_means = counts.cell_means_rule()
        cells, baseline = np.arange(counts.RENEWAL_CELLS + 1), terminal.hazards.baseline
        covered, length = 0.0, (baseline.end - baseline.entry) * _GRID_RATIO**_FINEST_GRID
        while covered < ahead[-1]:
            width = length / counts.RENEWAL_CELLS
            edges = width * cells
            # A new gap starts at the end of the unit of time in which its event was recorded.
            new_gap = recurrent._replace(now=0.0).cumulative(width * points - self._unit / 2)
            next_event = recurrent.cumulative(edges[1:])
            by_edge = counts.renewal_count(
                nodes, next_event, new_gap, cell_means, self._in_middles(terminal, edges)
            )
            ends = np.append(covered, np.clip(ahead, covered, length))
            interpolation = np.maximum(1 - np.abs(ends[:, None] / width - cells), 0)
            since_covered = interpolation[1:] - interpolation[0]
            value += since_covered @ by_edge.value
            gradient += since_covered @ by_edge.gradient
            covered, length = length, length * _GRID_RATIO
        return ValueAndGradient(value, gradient)


def _edges(ahead: Array, *hazards: _HazardFrom) -> Array:
    """Cut time at both meshes, on whose segments the hazards are nearly constant, and more."""
    meshes = [hazard.hazards.baseline.mesh.edges - hazard.now for hazard in hazards]
    cuts = np.concatenate([ahead, ahead[-1] * _EXTRA_EDGES, *meshes])
    return np.unique(np.clip(cuts, 0, ahead[-1]))
