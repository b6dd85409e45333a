"""The choice of a hazard's structure from the data: its knots, steps, meshes and centring.

``adaptive_structure`` makes the default choices, and ``paper_structure`` the published ones.
"The baseline" in docs/method.md compares them.
"""

import math

import numpy as np
from scipy import special

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._data.times.covariate_changes import jump_times, stratum_means
from lpsfrailty._data.times.events import EventTimes, TimeCells
from lpsfrailty._hazard.baseline import FREE_STEP_SD, Baseline, BaselineCurve, LogTime
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis, difference_penalty
from lpsfrailty._hazard.clumps import are_clumped, for_clumps
from lpsfrailty._hazard.mesh import MAX_LOG_HAZARD_CHANGE, Mesh
from lpsfrailty._hazard.structure import COMMON, HazardStructure, TimeVaryingCoefficients
from lpsfrailty._numerics import Array, concat, diff, distinct, groups_of

TERM_SPLINES = 20
"""The size of the basis of a pspline or tvc term."""
PAPER_SEGMENTS = 300
"""The number of segments in the paper's Riemann sum."""
_SEGMENTS = 108
"""The segments of a mesh before it is refined; half as many with tvc terms or many strata."""
_UNITS_PER_KNOT = 8
"""Where knots are closer than this many units of time, the hazard is constant across each unit."""
_STRATUM_COLUMNS_IN_ALL = 300
"""The smooth columns that the strata's own curves share out. The cost is cubic in them."""
_MIN_STRATUM_COLUMNS = 6
"""The smooth columns that a stratum may have, however many strata there are."""
_LARGE_STRATUM = 20
"""A stratum with this many events has its own check of fit, and its own steps."""
_LOG_TIME_START = 0.1
"""The log of time is constant before this share of the third event time."""
_LOG_TIME_START_OF_VISITS = 1e-3
"""With interval censoring, it is constant only before this share of the first visit."""
_SHAPE_SD_OF_VISITS = 1.5
"""The prior SD with interval censoring, where the crude shape is only that of the visits."""
_LEAST_SHAPE_SD, _SHAPE_SD_PER_UNIT = 0.5, 1.5
"""The prior SD of the coefficient of log time, which widens as a crude Weibull shape leaves 1.

A hazard that starts steeply is then penalised little, and any other stays stable near time 0.
"""
_SHAPE_MARGIN = 0.6
"""The error in a crude Weibull shape for which the first mesh allows."""
_JUMP_PRIOR_SD = 1e3
"""The prior standard deviation of the baseline's jump where many rows' covariates change."""


def event_mean(rows: Rows, columns: Array) -> Array:
    """Return the columns' means over the events, which splitting a row in time does not alter."""
    return (rows.weight * rows.failed) @ columns / rows.n_events


def _typical_changes(rows: Rows, columns: Array) -> Array:
    """Return twice each column's variance over its mean absolute deviation.

    That is 1 for any indicator, however rare, and 2.5 standard deviations for a normal column.
    The weights are half time at risk and half events, which splitting a row does not alter.
    """
    duration = rows.weight * (rows.last_time - (0 if rows.start is None else rows.start))
    weight = (duration / duration.sum() + rows.weight * rows.failed / rows.n_events) / 2
    deviations = np.abs(columns - weight @ columns / weight.sum()) + 1e-9 * np.ptp(columns, axis=0)
    return np.asarray(2 * (weight @ deviations**2) / (weight @ deviations))


def max_stratum_columns(n_splines: int, n_strata: int) -> int:
    """Return the most smooth columns by which a stratum departs from the common curve."""
    share = _STRATUM_COLUMNS_IN_ALL // n_strata
    return min(n_splines, max(share, _MIN_STRATUM_COLUMNS)) if n_strata > 1 else 0


def adaptive_structure(
    rows: Rows,
    n_splines: int,
    penalty_order: int,
    resolution: float | None,
    tvc_widths: tuple[int, ...],
) -> tuple[HazardStructure, dict[int, TimeCells]]:
    """Return the default structure, and the cells in which to check each curve, by stratum.

    ``tvc_widths`` holds the number of columns of each tvc term.
    """
    predictors = rows.predictors
    clock = TimeRounding.of(rows, resolution)
    events = EventTimes.of(rows, slice(None), clock)
    basis = TimeBasis.for_events(events, n_splines)
    step_at_zero = np.array([[clock.origin, 0, FREE_STEP_SD]] if clock.origin else []).reshape(
        -1, 3
    )
    common_jumps = _jump_steps(jump_times(rows, slice(None), clock))
    # Rounding bears only on events with a recorded time: an interval needs no hazard at a point.
    resolution = clock.lattice.resolution if rows.event.any() else 0.0
    log_time = _log_time(basis, events, clock, resolution, _has_wide_first_interval(rows))
    log_column = log_time if penalty_order > 1 else None  # first differences shrink to a constant
    common = BaselineCurve(basis, None, np.concatenate([step_at_zero, common_jumps]), log_column)
    cells = {COMMON: TimeCells(events.cells(), basis.end)}
    # A stratum departs from the common curve along the penalty's smoothest eigenvectors.
    eigenvectors = difference_penalty(n_splines, penalty_order)[0] * np.sqrt(n_splines)
    sign = np.sign(eigenvectors[0, 0])
    eigenvectors = eigenvectors[:, : max_stratum_columns(n_splines, rows.n_strata)] * sign
    n_segments = _SEGMENTS // (2 if tvc_widths or rows.n_strata > 5 else 1)
    baselines, events_by_stratum = [], []
    for k, chosen in groups_of(predictors.stratum):
        stratum_events = events
        jumps = np.zeros(0)
        if rows.n_strata > 1:
            stratum_events = EventTimes.of(rows, chosen, clock)
        events_by_stratum.append(stratum_events)
        if rows.n_strata > 1 and stratum_events.total >= _LARGE_STRATUM:
            extreme_cells = cells[COMMON].table[cells[COMMON].table[:, 2] > 0]
            cells[k] = TimeCells(
                np.vstack([stratum_events.cells(), extreme_cells, step_at_zero * [1, 1, 0]]),
                stratum_events.main_range[1],
            )
            jumps = jump_times(rows, chosen, clock)
        n_columns = penalty_order + 2 + int(stratum_events.total) // 5
        stratum_curve = BaselineCurve(
            basis,
            eigenvectors[:, :n_columns],
            _jump_steps(jumps),
            log_column if rows.n_strata > 1 else None,
        )
        cuts = [curve.steps[:, :2] for curve in (stratum_curve, common)]
        cuts += [
            concat(cells[j].table[:, :2], cells[j].tail_start) for j in {COMMON, k} & set(cells)
        ]
        mesh = _mesh(basis, log_time, stratum_events, clock, resolution, cuts, n_segments)
        time_scale = basis.end - basis.origin
        baselines.append(Baseline(stratum_events.entry, time_scale, mesh, stratum_curve, common))
    effects = []
    if tvc_widths:
        centre = event_mean(rows, predictors.varying)
        basis = TimeBasis.for_events(events, TERM_SPLINES)
        units = _typical_changes(rows, predictors.varying)
        reduction = np.eye(basis.size)
        effects.append(TimeVaryingCoefficients(basis, centre, tvc_widths, reduction, units=units))
    structure = HazardStructure(
        baselines=tuple(baselines),
        centre=event_mean(rows, predictors.linear),
        offset_centre=float(event_mean(rows, predictors.offset[:, None])[0]),
        smooths=tuple(
            CovariateBasis.centred(values, rows.entry_weight, TERM_SPLINES)
            for values in predictors.smooth.T
        ),
        effects=tuple(effects),
        clock=clock,
        stratum_means=stratum_means(rows) if rows.n_strata > 1 else None,
    )
    if rows.upper is None and are_clumped(events, events_by_stratum):
        return for_clumps(rows, structure, cells, events, events_by_stratum)
    return structure, cells


def _has_wide_first_interval(rows: Rows) -> bool:
    """Whether the first visit that finds an event is at least twice as late as the one before."""
    if rows.upper is None or not np.isfinite(first := rows.upper.min()):
        return False
    return bool(rows.stop[rows.upper == first].min() <= first / 2)


def _log_time(
    basis: TimeBasis, events: EventTimes, clock: TimeRounding, resolution: float, has_visits: bool
) -> LogTime:
    """Return the log of time, over the range in which the events can tell its coefficient.

    Its start depends on the third event time, so that a stray time just above 0 has no leverage.
    Rounded times say nothing of the hazard within their first unit, so it is constant there.
    Interval-censored events may be far earlier than the visits that find them.
    """
    shape = events.weibull_shape
    third_time = float(events.times[:3].max(initial=0)) or basis.end
    first = start = max(_LOG_TIME_START * third_time, basis.origin)
    prior_sd = math.hypot(_LEAST_SHAPE_SD, _SHAPE_SD_PER_UNIT * (shape - 1))
    if has_visits and len(events.times):
        first = start = max(_LOG_TIME_START_OF_VISITS * float(events.times[0]), basis.origin)
        prior_sd = _SHAPE_SD_OF_VISITS
    first_unit = resolution and float(clock.lattice.ceil(np.array(resolution / 4)))
    if first_unit > start:
        # The mean of t^(shape - 1) over (0, r] is its value at r shape^(-1 / (shape - 1)).
        start = first_unit
        first = first_unit * math.exp(-1 / special.exprel(math.log(shape)))
    median = float(events.times[len(events.times) // 2]) if len(events.times) else basis.end
    return LogTime(first, start, max(median, start), basis.end, prior_sd)


def _jump_steps(times: Array) -> Array:
    """Return rows of ``BaselineCurve.steps`` for steps that begin at these times and never end."""
    return np.array([[time, np.inf, _JUMP_PRIOR_SD] for time in times]).reshape(-1, 3)


def _mesh(
    basis: TimeBasis,
    log_time: LogTime,
    events: EventTimes,
    clock: TimeRounding,
    resolution: float,
    cuts: list[Array],
    n_segments: int,
) -> Mesh:
    """Return a mesh of about ``n_segments``, with edges at the knots and at the ``cuts``.

    Where knots are close for the ``resolution`` of the times, each unit of time is one segment.
    """
    knots = basis.knots()
    lattice = clock.lattice
    per_interval = math.ceil(n_segments / (len(knots) - 1))
    edges = basis.knots(per_interval)
    edges = concat(edges, _early_edges(edges, log_time.start, events.weibull_shape))
    flat_until = -np.inf
    is_close = diff(knots) < _UNITS_PER_KNOT * resolution * (1 + 1e-6)
    close_knots = is_close.nonzero()[0]
    if len(close_knots):
        first = float(lattice.floor(knots[0]))
        flat_until = float(lattice.ceil(knots[close_knots[-1] + 1]))
        lattice_points = lattice.ceil(
            np.arange(first + lattice.resolution / 2, flat_until, lattice.resolution)
        )
        edges = concat(first, lattice_points, edges[edges > flat_until])
    origin = events.entry or clock.origin
    edges = concat(origin, events.entry, events.end, edges, *cuts)
    return Mesh(distinct(np.minimum(np.maximum(edges, origin), events.end)), flat_until)


def _early_edges(edges: Array, start: float, shape: float) -> Array:
    """Return edges from ``start``, in a constant ratio, for as long as ``edges`` are coarser.

    The ratio suits a Weibull hazard of about this ``shape``, so the mesh seldom needs refining.
    """
    log_ratio = MAX_LOG_HAZARD_CHANGE / (abs(shape - 1) + _SHAPE_MARGIN)
    coarse_until = edges[1:][edges[1:] > math.exp(log_ratio) * edges[:-1]].max(initial=start)
    count = max(math.ceil(math.log(coarse_until / start) / log_ratio - 0.5), 1)
    return start * np.exp(log_ratio * np.arange(count))


def separate_baseline(entry: float, time_scale: float, mesh: Mesh, basis: TimeBasis) -> Baseline:
    """Return a baseline with splines of its own, and no common curve or steps."""
    no_curve = BaselineCurve(basis, np.zeros((basis.size, 0)))
    return Baseline(entry, time_scale, mesh, BaselineCurve(basis), no_curve)


def paper_structure(rows: Rows, n_splines: int) -> HazardStructure:
    """Return the published structure: knots equally spaced in time, and no centring."""
    end = float(rows.stop.max())
    mesh = Mesh(np.linspace(0, end, PAPER_SEGMENTS + 1), order=1, riemann_sum=True)
    baseline = separate_baseline(0.0, 1.0, mesh, TimeBasis(0.0, end, 0.0, n_splines))
    return HazardStructure((baseline,), np.zeros(rows.predictors.linear.shape[1]), 0.0, (), ())
