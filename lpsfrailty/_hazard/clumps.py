"""The baseline for events that come in clumps, as when rows with fine times have weights.

A smooth hazard fits such events nowhere, so its check would add step after step. Each heavy tie
therefore gets a free step in advance, which makes the model Cox's and leaves nothing to check. If
the ties are too many for that, the last ones get steps: their risk sets are the smallest, and only
there does a smooth hazard weigh the events otherwise than Cox's model. Runs of the other ties get
steps where a smooth curve would stray from their staircase. The check of the remaining times
allows for the clumps as overdispersion.

Either way the hazard is constant across each segment of the mesh. Otherwise the spline would turn
ever steeper so as to rise within each tie, while the frailties cancelled its trend.
"""

from dataclasses import replace

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.events import EventTimes, TimeCells
from lpsfrailty._hazard.baseline import FREE_STEP_SD, Baseline, BaselineCurve
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.staircase import pieces_to_follow, staircases
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat, diff, distinct

_MOST_TIE_STEPS, _LATE_TIE_STEPS = 300, 150
"""The most ties that all get a step, and how many do if there are more. The cost is cubic."""
_TIMES_PER_RUN = 5
"""The event times in each of the runs whose rates are compared, for the overdispersion."""


def are_clumped(events: EventTimes, by_stratum: list[EventTimes]) -> bool:
    """Whether the events are clumped, all together or in the strata that hold most of them."""
    if events.is_clumped or len(by_stratum) == 1:
        return events.is_clumped
    return sum(each.total for each in by_stratum if each.is_clumped) > events.total / 2


def for_clumps(
    rows: Rows,
    structure: HazardStructure,
    cells: dict[int, TimeCells],
    events: EventTimes,
    by_stratum: list[EventTimes],
) -> tuple[HazardStructure, dict[int, TimeCells]]:
    """Return a structure and its cells, adapted to clumped events."""
    ties = [each.heavy_ties for each in by_stratum]
    if sum(each.n_heavy_ties for each in by_stratum) <= _MOST_TIE_STEPS:
        cells = {}
    else:
        first = _first_late_tie(events, np.sort(np.concatenate(ties)[:, 0]))
        ties = [windows[windows[:, 0] >= first] for windows in ties]
        if first < np.inf:
            structure = _smooth_until(structure, first)
        overdispersion = max(_overdispersion([events]), _overdispersion(by_stratum))
        # Heavy ties and long gaps are ordinary here. A tail among the late ties needs no test.
        cells = {
            k: TimeCells(
                table[(table[:, 2] == 0) & (table[:, 1] <= first)],
                np.inf if first < np.inf else tail_start,
                overdispersion,
            )
            for k, (table, tail_start, _) in cells.items()
        }
    curves = range(len(ties)) if len(ties) > 1 else [COMMON]
    structure = _with_free_steps(structure, dict(zip(curves, ties, strict=True)))
    pieces = pieces_to_follow(staircases(rows, structure))
    structure = _with_free_steps(structure, {curves[k]: table for k, table in pieces.items()})
    for k, table in pieces.items():
        ties[k] = np.sort(np.vstack([ties[k], table]), axis=0)
        for j in {k, COMMON} & set(cells):
            cells[j] = _clear_of(cells[j], table)
    baselines = tuple(map(_piecewise_constant, structure.baselines, ties))
    return replace(structure, baselines=baselines), cells


def is_for_clumps(structure: HazardStructure) -> bool:
    """Whether ``for_clumps`` laid out this structure."""
    mesh = structure.baselines[0].mesh
    return mesh.order == 1 and not mesh.riemann_sum


def _clear_of(cells: TimeCells, pieces: Array) -> TimeCells:
    """Return the cells that overlap none of these rows of start and end."""
    overlap = (cells.table[:, :1] < pieces[:, 1]) & (cells.table[:, 1:2] > pieces[:, 0])
    tail_start = np.inf if np.any(pieces[:, 1] > cells.tail_start) else cells.tail_start
    return cells._replace(table=cells.table[~overlap.any(axis=1)], tail_start=tail_start)


def _first_late_tie(events: EventTimes, starts: Array) -> float:
    """Return the start of the last ties, given that of every tie's window.

    Return infinity unless they are at least half of the event times from there on. Ties have no
    windows where the risk sets stay large.
    """
    if len(starts) >= _LATE_TIE_STEPS:
        first = float(starts[-_LATE_TIE_STEPS])
        if np.count_nonzero(events.times > first) <= 2 * _LATE_TIE_STEPS:
            return first
    return np.inf


def _smooth_until(structure: HazardStructure, time: float) -> HazardStructure:
    """Return the structure whose splines end at this time, where a lasting step begins.

    That step lets the hazard between later ties fall away. A spline that went on would be free to
    soar there, for the frailties of the last few clusters to cancel.
    """
    basis = structure.curve(COMMON).basis
    if basis.origin < time < basis.end:
        shrinkage = (time - basis.origin) / (basis.end - basis.origin)
        basis = replace(basis, end=time, warp=basis.warp * shrinkage)

    def shortened(curve: BaselineCurve) -> BaselineCurve:
        log_time = curve.log_time and replace(curve.log_time, end=basis.end)
        return replace(curve, basis=basis, log_time=log_time)

    common = shortened(structure.curve(COMMON))
    baselines = [
        replace(each, stratum_curve=shortened(each.stratum_curve), common_curve=common)
        for each in structure.baselines
    ]
    structure = replace(structure, baselines=tuple(baselines)).cut_at(time)
    return _with_free_steps(structure, {COMMON: np.array([[time, np.inf]])})


def _with_free_steps(structure: HazardStructure, windows: dict[int, Array]) -> HazardStructure:
    """Add a step to each of these curves in each of its rows of start and end."""
    added = {k: np.insert(table, 2, FREE_STEP_SD, axis=1) for k, table in windows.items()}
    return structure.with_steps({k: np.vstack([structure.curve(k).steps, added[k]]) for k in added})


def _piecewise_constant(baseline: Baseline, windows: Array) -> Baseline:
    """Return the baseline on a mesh with one node to a segment, and one segment to each window."""
    edges = baseline.mesh.edges
    inside = windows[:, 0].searchsorted(edges) > windows[:, 1].searchsorted(edges, "right")
    edges = distinct(concat(edges[~inside], windows))
    return replace(baseline, mesh=Mesh(edges, flat_until=edges[-1], order=1))


def _overdispersion(samples: list[EventTimes]) -> float:
    """Return the variance of a count of events over its mean, or 1 if that is more.

    It is the mean of Pearson's statistics for an equal rate in two adjacent runs of event times.
    The runs are so short that the hazard's own changes add little.
    """
    statistics = []
    for events in samples:
        counts = diff(events.counts.cumsum()[::_TIMES_PER_RUN])
        lengths = diff(events.times[::_TIMES_PER_RUN])
        total, share = counts[:-1] + counts[1:], lengths[:-1] / (lengths[:-1] + lengths[1:])
        statistics.append((counts[:-1] - total * share) ** 2 / (total * share * (1 - share)))
    pearson = np.concatenate(statistics)
    return max(float(pearson.sum() / max(len(pearson), 1)), 1.0)
