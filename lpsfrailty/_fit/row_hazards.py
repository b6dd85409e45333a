"""The fitted cumulative hazards of the data's own rows, without gradients, for checks of fit."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array, chunks, concat, groups_of

_CURVES_AT_ONCE = 256


class FittedHazards(NamedTuple):
    """Cumulative hazards at a frailty of 1, each from the origin of time.

    ``values`` is (rows, times): at a row's start, its stop, the upper end of an event's interval
    (or the stop again), and then at some times that all the rows share.
    """

    values: Array

    @property
    def start(self) -> Array:
        """At the start of each row, as a column."""
        return self.values[:, :1]

    @property
    def stop(self) -> Array:
        """At the stop of each row, as a column."""
        return self.values[:, 1:2]

    @property
    def upper(self) -> Array:
        """At the last time of each row, as a column."""
        return self.values[:, 2:3]

    @property
    def shared(self) -> Array:
        """At the shared times."""
        return self.values[:, 3:]


def spline_hazards(
    rows: Rows, structure: HazardStructure, parameters: Array, chosen: Array | slice, times: Array
) -> FittedHazards:
    """Return the cumulative hazards of a smooth baseline, interpolated within mesh segments."""
    predictors = rows.predictors.take(chosen)
    start, stop, upper = structure.clock.times_at_risk(rows, chosen)
    if structure.clock.lattice.resolution or len(structure.clock.ties):
        times = structure.clock.windows(times)[:, 1]
    values = np.empty((len(stop), 3 + len(times)))  # times at first, and then their hazards
    values[:, 0] = structure.clock.origin if start is None else start
    values[:, 1] = stop
    values[:, 2] = stop if upper is None else np.where(np.isfinite(upper), upper, stop)
    values[:, 3:] = times
    for stratum, members in groups_of(predictors.stratum):
        baseline = structure.baselines[stratum]
        edges, weights = baseline.mesh.edges, baseline.mesh.weights / baseline.time_scale
        curves = structure.curves_at_nodes(stratum, parameters)
        if not structure.effects:
            at_edges = concat(0, np.einsum("sn,sn->s", np.exp(curves[:, :, 0]), weights).cumsum())
            values[members, :3] = np.interp(values[members, :3], edges, at_edges)
            values[members, 3:] = np.interp(times, edges, at_edges)
            continue
        members = np.arange(len(stop))[members]
        for part in chunks(len(members), _CURVES_AT_ONCE):
            some = members[part]
            hazard = np.exp(curves @ structure.multipliers(predictors.varying[some]).T)
            by_segment = np.einsum("snr,sn->rs", hazard, weights)
            values[some] = _integrals(by_segment, edges, values[some])
    log_risk = structure.time_constant_columns(predictors) @ parameters[structure.time_constant]
    values *= np.exp(log_risk + predictors.offset - structure.offset_centre)[:, None]
    return FittedHazards(values)


def _integrals(by_segment: Array, edges: Array, times: Array) -> Array:
    """Integrate each row's own hazard, given as (rows, segments), up to (rows, times) times."""
    position = np.interp(times, edges, np.arange(len(edges)))
    segment = np.minimum(position.astype(np.intp), len(edges) - 2)
    row = np.arange(len(times))[:, None]
    still_to_come = (segment + 1 - position) * by_segment[row, segment]
    return np.asarray(by_segment.cumsum(axis=1)[row, segment] - still_to_come)
