"""The goodness of fit of a baseline hazard, and its refinement by steps.

A smooth baseline cannot follow events that bunch or cease. So observed and expected events are
compared in cells of time, by Poisson likelihood ratio tests under the Benjamini-Hochberg procedure.
A cell that fails gets a step in the log hazard, with a normal prior. Where a jump at one time
explains more than any cell does, the step starts at that time and never ends.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lpsfrailty._core.change_point import (
    TOLERATED_ERROR,
    FittedSpline,
    JumpTest,
    best_jump,
    jump_time,
)
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._data.times.events import TimeCells
from lpsfrailty._hazard.baseline import FREE_STEP_SD
from lpsfrailty._hazard.hazard import Hazard, SegmentCounts
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat

MOST_ROUNDS = 12
"""The most times that a baseline is refined and tested again."""
_FALSE_DISCOVERY_RATE = 0.01
_JUMP_THRESHOLD = 6.0
"""A log likelihood ratio that the best jump in a smooth hazard seldom reaches."""
_WARNING_SHARE, _WARNING_LEVEL = 0.01, 1e-4
"""Remaining misfit is reported if it is this share of the events, and significant at this level."""
_STEPPED_SHARE = 0.25
"""If large steps cover more than this share of the spline's axis, every regular cell gets one."""
_LARGE_STEP_SD = 0.75
"""A step counts as large if its prior standard deviation exceeds this."""
_MOST_STEPS = 400


class GoodnessOfFit(NamedTuple):
    """A structure with steps for the worst misfit, if any, and the misfit worth a warning.

    ``misfit`` has rows of a stratum, a start, an end, and the observed and expected events.
    """

    refined: HazardStructure | None
    misfit: Array


class _CellTable(NamedTuple):
    """The cells (start, end] of time, with their events, and any step and its prior SD.

    ``log_multiplicity`` is the log number of candidates from which a cell was picked, for a
    Bonferroni correction. It is 0 for the regular cells, which have equal shares of the events.
    """

    stratum: Array
    start: Array
    end: Array
    log_multiplicity: Array
    observed: Array
    expected: Array
    step: Array
    prior_sd: Array


def goodness_of_fit(
    objective: Objective, mode: Mode, cells: Sequence[dict[int, TimeCells]]
) -> list[GoodnessOfFit]:
    """Compare the observed and expected events of each hazard, in each of its cells of time."""
    likelihood, parameters = objective.likelihood, objective.parameters(mode.point)
    splines = [FittedSpline.of(objective.prior, mode, index) for index in range(len(cells))]
    return [
        _check_hazard(likelihood, parameters, index, splines[index], counts, cells[index])
        for index, counts in enumerate(likelihood.counts(parameters))
    ]


def _check_hazard(
    likelihood: Likelihood,
    parameters: Array,
    index: int,
    spline: FittedSpline,
    by_segment: SegmentCounts,
    cells: dict[int, TimeCells],
) -> GoodnessOfFit:
    if not cells:
        return GoodnessOfFit(None, np.zeros((0, 5)))
    hazard = likelihood.hazards[index]
    rows, structure = hazard.rows, hazard.structure
    cumulative_counts = [
        concat(0, observed, 0, expected).reshape(2, -1).cumsum(axis=1)
        for observed, expected in zip(*by_segment, strict=True)
    ]
    of_hazard = parameters[likelihood.hazards.positions[index]]
    tables = [_tabulate(structure, of_hazard, cumulative_counts, k, cells[k]) for k in cells]
    tests = _CellTable(*np.concatenate(tables, axis=1))
    tails = np.array([table.shape[1] for table in tables]).cumsum() - 1
    # Each cell is judged against the baseline without its own step.
    log_lr, step_size = _poisson_test(tests.observed, tests.expected * np.exp(-tests.step))
    overdispersion = cells[COMMON].overdispersion
    log_lr /= overdispersion
    minus_log_p = _minus_log_p(log_lr) - tests.log_multiplicity
    minus_log_p[tails] = 0
    n_cells = len(log_lr)
    log_levels = np.log(_FALSE_DISCOVERY_RATE * np.arange(1, n_cells + 1) / n_cells)
    rejected = (np.sort(minus_log_p)[::-1] + log_levels > 0).nonzero()[0]
    n_rejected = rejected[-1] + 1 if len(rejected) else 1
    excess = minus_log_p + np.log(_FALSE_DISCOVERY_RATE * n_rejected / n_cells)
    at_fit = cache(lambda part: part.without_event_terms(parameters))
    for k in tails[(tests.expected[tails] > 0.2) & (tests.prior_sd[tails] < FREE_STEP_SD)]:
        tail = _CellTable(*np.array(tests)[:, k])
        threshold = np.log(len(tails) / _FALSE_DISCOVERY_RATE)
        if rows.upper is not None:  # events in intervals are among the cluster terms
            tail = tail._replace(observed=np.zeros(()))
        part = likelihood.followed_beyond(index, float(tail.start), int(tail.stratum))
        least = threshold * overdispersion
        ratio, step_size[k] = _tail_test(part, parameters, index, tail, least, at_fit)
        log_lr[k] = ratio / overdispersion
        excess[k] = log_lr[k] - threshold
    misfit = _misfit(tests, rows.n_events, overdispersion)
    # Only exactly timed events can place a jump.
    if rows.upper is None:
        jumps = [best_jump(structure, spline, cumulative_counts, k) for k in cells]
        jumps = [jump._replace(log_lr=jump.log_lr / overdispersion) for jump in jumps]
        rival = log_lr[(excess > 0) & (tests.prior_sd < FREE_STEP_SD)].max(initial=0)
        if with_jump := _with_jump(hazard, of_hazard, by_segment[1], jumps, rival):
            return GoodnessOfFit(with_jump, misfit)
    if not (excess > 0).any():
        return GoodnessOfFit(None, misfit)
    prior_sd = _prior_sd(step_size, log_lr, excess)
    wanted = np.flatnonzero(prior_sd > np.minimum(2 * tests.prior_sd, FREE_STEP_SD * 0.999))
    wanted = wanted[tests.prior_sd[wanted] < FREE_STEP_SD]
    ranked = wanted[np.argsort(-np.round(log_lr[wanted], 6), kind="stable")]
    chosen = _worst_disjoint(tests, ranked, log_lr)
    return GoodnessOfFit(_with_steps(structure, tests, chosen, prior_sd), misfit)


def _prior_sd(step_size: Array | float, log_lr: Array | float, excess: Array | float) -> Array:
    """Return a step's prior SD, given the ``excess`` of its evidence over the threshold, as a log.

    The prior widens from nothing as the evidence passes the threshold, so estimates do not jump.
    """
    relative_variance = np.expm1(np.clip(excess / 2, 0, 50)) / np.maximum(2 * log_lr, 1)
    return np.minimum(np.abs(step_size) * np.sqrt(relative_variance), FREE_STEP_SD)


def _with_jump(
    hazard: Hazard, parameters: Array, expected: list[Array], jumps: list[JumpTest], rival: float
) -> HazardStructure | None:
    """Return the structure with the best jump, if that is significant and beats the ``rival``.

    ``rival`` is the largest log likelihood ratio of any cell that fails its test.
    """
    threshold = _JUMP_THRESHOLD + math.log(len(jumps))
    if not (jumps := [jump for jump in jumps if jump.log_lr > max(threshold, rival)]):
        return None
    # If one stratum accounts for most of a jump, the step goes into that stratum's own curve.
    best = max(jumps, key=lambda jump: round(jump.log_lr / (2 if jump.stratum == COMMON else 1), 6))
    excess = best.log_lr - threshold
    time = jump_time(hazard, parameters, expected, best)
    prior_sd = _prior_sd(best.size, best.log_lr, excess)
    steps = hazard.structure.curve(best.stratum).steps
    same = (steps[:, 0] == time) & (steps[:, 1] == np.inf)
    if np.any(steps[same, 2] >= prior_sd / 2):
        return None
    steps = _merge_steps(steps, np.array([[time, np.inf, prior_sd]]))
    return hazard.structure.with_steps({best.stratum: steps}).cut_at(time)


def _tabulate(
    structure: HazardStructure,
    parameters: Array,
    cumulative_counts: list[Array],
    stratum: int,
    cells: TimeCells,
) -> Array:
    """Return the fields of ``_CellTable`` for one curve's cells, with its tail last."""
    table = concat(cells.table, cells.tail_start, np.inf, 0).reshape(-1, 3)
    sums = np.zeros((2, len(table)))
    for k in range(len(cumulative_counts)) if stratum == COMMON else [stratum]:
        edges = structure.baselines[k].mesh.edges
        first, last = np.minimum(edges.searchsorted(table[:, :2].T), len(edges) - 1)
        sums += cumulative_counts[k][:, last] - cumulative_counts[k][:, first]
    steps = structure.curve(stratum).steps
    same = (table[:, None, :2] == steps[:, :2]).all(axis=2)
    current_steps = np.array([parameters[structure.steps(stratum)], steps[:, 2]]) @ same.T
    return np.concatenate([[[stratum] * len(table)], table.T, np.maximum(sums, 0), current_steps])


def _poisson_test(observed: Array, expected: Array) -> tuple[Array, Array]:
    """Return the log likelihood ratio for a free step in each cell, and the size of that step.

    Cells are cut at events, so a single event in a cell is no evidence of misfit.
    """
    expected = np.maximum(expected, np.minimum(observed, 1))
    overdispersion = 1 + TOLERATED_ERROR**2 * np.minimum(observed, expected)
    log_lr = special.kl_div(observed, expected) / overdispersion
    return log_lr, np.log((observed + 0.5) / (expected + 0.5))


def _minus_log_p(log_lr: Array) -> Array:
    """Return minus the log p-value of a likelihood ratio test on 1 degree of freedom."""
    return -np.log(2) - special.log_ndtr(-np.sqrt(2 * np.maximum(log_lr, 0)))


def _tail_test(
    likelihood: Likelihood,
    parameters: Array,
    index: int,
    tail: _CellTable,
    threshold: float,
    at_fit: Callable[[Likelihood], float],
) -> tuple[float, float]:
    """Return the log likelihood ratio and size of a step down after the bulk of the events.

    A cluster that is followed far beyond the others explains its lack of events by a frailty near
    0. Few are then expected, so the test needs the marginal likelihood and not counts. A ratio that
    cannot reach ``threshold`` is given as 0. ``at_fit`` returns a likelihood's cluster terms at the
    fitted parameters.
    """
    structure, stratum = likelihood.hazards[index].structure, int(tail.stratum)
    steps = np.vstack([structure.curve(stratum).steps, np.r_[tail.start, np.inf, FREE_STEP_SD]])
    with_step = likelihood.with_steps({index: structure.with_steps({stratum: steps})})
    position = likelihood.hazards.positions[index].start + structure.steps(stratum).stop

    def without_events(step_size: float) -> float:
        moved = np.insert(parameters, position, step_size - tail.step)
        return with_step.without_event_terms(moved)

    null = without_events(0.0) if tail.step else at_fit(likelihood)
    if not without_events(-40.0) - null > threshold:
        return 0.0, 0.0
    result = optimize.minimize_scalar(
        lambda step_size: null - without_events(step_size) - step_size * (tail.observed + 0.02),
        bounds=(-40, 0),
        options={"xatol": 0.3},
    )
    return max(-float(result.fun), 0.0), float(result.x)


def _worst_disjoint(tests: _CellTable, ranked: Array, log_lr: Array) -> list[int]:
    """Pick the worst cells that do not overlap; lesser misfit may only be a result of theirs."""
    chosen: list[int] = []
    for k in ranked[log_lr[ranked] >= log_lr[ranked[:1]] / 8]:
        related = (tests.stratum[chosen] == tests.stratum[k]) | (tests.stratum[chosen] == COMMON)
        overlap = (tests.start[chosen] < tests.end[k]) & (tests.end[chosen] > tests.start[k])
        if not np.any(overlap & (related | (tests.stratum[k] == COMMON))):
            chosen.append(k)
    return chosen


def _with_steps(
    structure: HazardStructure, tests: _CellTable, chosen: list[int], prior_sd: Array
) -> HazardStructure | None:
    """Return the structure with steps in the chosen cells, or None if none can be added."""
    room = _MOST_STEPS - sum(
        len(structure.curve(k).steps) for k in range(COMMON, len(structure.baselines))
    )
    steps: dict[int, Array] = {}
    for k in chosen[: max(room, 0)]:
        stratum = int(tests.stratum[k])
        table = steps.get(stratum, structure.curve(stratum).steps)
        steps[stratum] = _merge_steps(
            table, np.array([[tests.start[k], tests.end[k], prior_sd[k]]])
        )
    for stratum, table in steps.items():
        # A baseline that is steps for much of the time is not to be trusted between them either.
        large = table[(table[:, 2] > _LARGE_STEP_SD) & (table[:, 1] < np.inf), :2]
        covered = np.diff(structure.curve(stratum).basis.position(large)).sum()
        common_sd = min(covered, 1) - _STEPPED_SHARE
        regular = (tests.stratum == stratum) & (tests.log_multiplicity == 0) & (tests.end < np.inf)
        if common_sd > 0 and room > len(chosen) + regular.sum():
            cells = [tests.start[regular], tests.end[regular], np.full(regular.sum(), common_sd)]
            steps[stratum] = _merge_steps(table, np.column_stack(cells))
    return structure.with_steps(steps) if steps else None


def _merge_steps(steps: Array, more: Array) -> Array:
    """Join two tables of steps; a cell that is in both keeps its wider prior."""
    merged = np.vstack([steps, more])
    merged = merged[np.lexsort(merged.T[::-1])]
    return merged[np.append(np.any(merged[1:, :2] != merged[:-1, :2], axis=1), True)]


def _misfit(tests: _CellTable, n_events: int, overdispersion: float) -> Array:
    """Return the cells whose misfit is both significant, by Bonferroni, and large."""
    log_lr = _poisson_test(tests.observed, tests.expected)[0] / overdispersion
    significant = _minus_log_p(log_lr) - tests.log_multiplicity > np.log(
        len(log_lr) / _WARNING_LEVEL
    )
    large = np.abs(tests.observed - tests.expected) > _WARNING_SHARE * n_events
    if not len(ranked := (significant & large).nonzero()[0]):
        return np.zeros((0, 5))
    chosen = _worst_disjoint(tests, ranked[np.argsort(-log_lr[ranked], kind="stable")], log_lr)
    return np.array(tests)[[0, 1, 2, 4, 5]].T[chosen]
