"""Lay out a model for given rows."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._data.times.covariate_changes import jump_times, stratum_means
from lpsfrailty._data.times.events import Events
from lpsfrailty._hazard.baseline import FREE_STEP, Baseline, BaselineCurve
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis, difference_penalty
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import COMMON, HazardStructure, TimeEffects
from lpsfrailty._numerics import Array, distinct, groups_of, increments, joined

TERM_SPLINES = 20
"""The size of the basis of a pspline or tvc term."""
PAPER_SEGMENTS = 300
_SEGMENTS = 108
"""Across the axis; half as many where every row, or each of many strata, has its own curve."""
_UNITS_PER_KNOT = 8
"""Where knots are closer than this many units of time, the hazard is constant across each unit."""
_OWN_COLUMNS, _FEWEST_OWN = 300, 6
"""The strata's own smooth columns, in all and at least for each: the cost is cubic in them."""
_LARGE_STRATUM = 20
_FREE_JUMP = 1e3


class TimeCells(NamedTuple):
    """Where to check a curve: ``Events.cells``, and the time at which the bulk of events ends."""

    table: Array
    tail: float


def event_mean(rows: Rows, columns: Array) -> Array:
    """Average columns over the events, which neither splitting nor repeating rows alters."""
    return (rows.weight * rows.failed) @ columns / rows.n_events


def own_width(n_splines: int, n_strata: int) -> int:
    """Return the most smooth columns by which a stratum departs from the common curve."""
    return min(n_splines, max(_OWN_COLUMNS // n_strata, _FEWEST_OWN)) if n_strata > 1 else 0


def adaptive_structure(
    rows: Rows, n_splines: int, order: int, resolution: float | None, groups: tuple[int, ...]
) -> tuple[HazardStructure, dict[int, TimeCells]]:
    """Lay out the default model, with the cells of each curve that is to be checked.

    ``groups`` counts the columns of each tvc term.
    """
    predictors, clock = rows.predictors, Clock.of(rows, resolution)
    events = Events.of(rows, slice(None), clock)
    basis = TimeBasis.adapted(events, n_splines)
    at_zero = np.array([[clock.origin, 0, FREE_STEP]] if clock.origin else []).reshape(-1, 3)
    common = BaselineCurve(
        basis, None, np.concatenate([at_zero, _jumps(jump_times(rows, slice(None), clock))])
    )
    cells = {COMMON: TimeCells(events.cells(), basis.end)}
    vectors = difference_penalty(n_splines, order)[0] * np.sqrt(n_splines)
    vectors = vectors[:, : own_width(n_splines, rows.n_strata)] * np.sign(vectors[0, 0])
    baselines = []
    for k, chosen in groups_of(predictors.stratum):
        seen, jumps = events, np.zeros(0)
        if rows.n_strata > 1 and (seen := Events.of(rows, chosen, clock)).total >= _LARGE_STRATUM:
            picked = cells[COMMON].table[cells[COMMON].table[:, 2] > 0]
            cells[k] = TimeCells(
                np.vstack([seen.cells(), picked, at_zero * [1, 1, 0]]), seen.bulk[1]
            )
            jumps = jump_times(rows, chosen, clock)
        own = BaselineCurve(basis, vectors[:, : order + 2 + int(seen.total) // 5], _jumps(jumps))
        cuts = [curve.steps[:, :2] for curve in (own, common)]
        cuts += [joined(cells[j].table[:, :2], cells[j].tail) for j in {COMMON, k} & set(cells)]
        mesh = _mesh(
            basis, seen, clock, cuts, _SEGMENTS // (2 if groups or rows.n_strata > 5 else 1)
        )
        baselines.append(Baseline(seen.entry, basis.end - basis.origin, mesh, own, common))
    effects = []
    if groups:
        centre, basis = (
            event_mean(rows, predictors.varying),
            TimeBasis.adapted(events, TERM_SPLINES),
        )
        effects.append(TimeEffects(basis, centre, groups, np.eye(basis.size)))
    structure = HazardStructure(
        baselines=tuple(baselines),
        centre=event_mean(rows, predictors.linear),
        offset_centre=float(event_mean(rows, predictors.offset[:, None])[0]),
        smooths=tuple(
            CovariateBasis.centred(values, rows.weight, TERM_SPLINES)
            for values in predictors.smooth.T
        ),
        effects=tuple(effects),
        clock=clock,
        stratum_means=stratum_means(rows) if rows.n_strata > 1 else None,
    )
    return structure, cells


def _jumps(times: Array) -> Array:
    return np.array([[time, np.inf, _FREE_JUMP] for time in times]).reshape(-1, 3)


def _mesh(basis: TimeBasis, events: Events, clock: Clock, cuts: list[Array], count: int) -> Mesh:
    """Cut time at the knots and the cuts, and at each unit where knots are close."""
    knots, lattice = basis.knots(), clock.lattice
    edges, flat_until = basis.knots(-(-count // (len(knots) - 1))), -np.inf
    if count == _SEGMENTS and len(events.times):  # a rising hazard is steepest where it is lowest
        finer, early = basis.knots(3 * -(-count // (len(knots) - 1))), events.early
        edges = joined(finer[finer < early], edges[edges >= early])
    close = (increments(knots) < _UNITS_PER_KNOT * lattice.resolution * (1 + 1e-6)).nonzero()[0]
    if len(close):
        first, flat_until = (
            float(lattice.floor(knots[0])),
            float(lattice.ceil(knots[close[-1] + 1])),
        )
        units = lattice.ceil(
            np.arange(first + lattice.resolution / 2, flat_until, lattice.resolution)
        )
        edges = joined(first, units, edges[edges > flat_until])
    origin = events.entry or clock.origin
    edges = joined(origin, events.entry, events.end, edges, *cuts)
    return Mesh(distinct(np.minimum(np.maximum(edges, origin), events.end)), flat_until)


def separate_baseline(entry: float, unit: float, mesh: Mesh, basis: TimeBasis) -> Baseline:
    """Return a baseline that is splines of its own, and nothing else."""
    return Baseline(
        entry, unit, mesh, BaselineCurve(basis), BaselineCurve(basis, np.zeros((basis.size, 0)))
    )


def paper_structure(rows: Rows, n_splines: int) -> HazardStructure:
    """Lay out the published model: equal spacing in the user's time, and no centring."""
    end = float(rows.stop.max())
    mesh = Mesh(np.linspace(0, end, PAPER_SEGMENTS + 1), order=1, stepped=True)
    baseline = separate_baseline(0.0, 1.0, mesh, TimeBasis(0.0, end, 0.0, n_splines))
    return HazardStructure((baseline,), np.zeros(rows.predictors.linear.shape[1]), 0.0, (), ())
