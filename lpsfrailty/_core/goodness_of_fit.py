"""Test a fitted baseline against the events, and add steps where it fails."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._hazard.baseline import FREE_STEP
from lpsfrailty._hazard.hazard import SegmentCounts
from lpsfrailty._hazard.layout import TimeCells
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, joined

MOST_ROUNDS = 12
"""The most times that a fit is mended and reviewed again."""
_FALSE_DISCOVERY = 0.01
_TOLERATED = 0.02
"""A relative error of the hazard that is no matter, however many events show it."""
_WORTH_A_WARNING, _WARNING_LEVEL = 0.01, 1e-4
"""Misfit that remains counts if it is this share of the events, and this improbable."""
_MUCH = 0.25
_MOST_STEPS = 400


class GoodnessOfFit(NamedTuple):
    """A structure that mends the worst misfit, if there is any, and the misfit worth a warning.

    ``misfit`` has rows of a stratum, a start, an end, and the observed and expected events.
    """

    refined: HazardStructure | None
    misfit: Array


class _Tests(NamedTuple):
    """For each cell: what it is, its counts, its step if any, and the evidence for one."""

    stratum: Array
    start: Array
    end: Array
    log_choice: Array
    observed: Array
    expected: Array
    step: Array
    spread: Array


def goodness_of_fit(
    likelihood: Likelihood, parameters: Array, cells: Sequence[dict[int, TimeCells]]
) -> list[GoodnessOfFit]:
    """Compare the observed and expected events of each hazard, in each of its cells of time."""
    return [
        _check_hazard(likelihood, parameters, index, counts, cells[index])
        for index, counts in enumerate(likelihood.counts(parameters))
    ]


def _check_hazard(
    likelihood: Likelihood,
    parameters: Array,
    index: int,
    by_segment: SegmentCounts,
    cells: dict[int, TimeCells],
) -> GoodnessOfFit:
    rows, structure = likelihood.hazards[index].rows, likelihood.hazards[index].structure
    counts = [
        joined(0, observed, 0, expected).reshape(2, -1).cumsum(axis=1)
        for observed, expected in zip(*by_segment, strict=True)
    ]
    of_hazard = parameters[likelihood.hazards.positions[index]]
    tables = [_tabulate(structure, of_hazard, counts, k, cells[k]) for k in cells]
    tests = _Tests(*np.concatenate(tables, axis=1))
    tails = np.array([table.shape[1] for table in tables]).cumsum() - 1
    # Each cell is judged against the baseline without its own step.
    gain, size = _gain(tests.observed, tests.expected * np.exp(-tests.step))
    surprise = _surprise(gain) - tests.log_choice
    surprise[tails] = 0
    ranked = np.sort(surprise)[::-1] + np.log(
        _FALSE_DISCOVERY * np.arange(1, len(gain) + 1) / len(gain)
    )
    found = (ranked > 0).nonzero()[0]
    excess = surprise + np.log(_FALSE_DISCOVERY * (found[-1] + 1 if len(found) else 1) / len(gain))
    fitted = cache(lambda part: part.without_event_terms(parameters))
    for k in tails[(tests.expected[tails] > 0.2) & (tests.spread[tails] < FREE_STEP)]:
        tail, least = _Tests(*np.array(tests)[:, k]), np.log(len(tails) / _FALSE_DISCOVERY)
        if rows.upper is not None:  # events in intervals are among the cluster terms
            tail = tail._replace(observed=np.zeros(()))
        part = likelihood.followed_beyond(index, float(tail.start), int(tail.stratum))
        gain[k], size[k] = _tail_gain(part, parameters, index, tail, least, fitted)
        excess[k] = gain[k] - least
    misfit = _misfit(tests, rows.n_events)
    if not (excess > 0).any():
        return GoodnessOfFit(None, misfit)
    # The prior widens from nothing as the evidence passes the threshold, so estimates do not jump.
    spread = np.abs(size) * np.sqrt(np.expm1(np.clip(excess / 2, 0, 50)) / np.maximum(2 * gain, 1))
    spread = np.minimum(spread, FREE_STEP)
    wanted = np.flatnonzero(spread > np.minimum(2 * tests.spread, FREE_STEP * 0.999))
    wanted = wanted[tests.spread[wanted] < FREE_STEP]
    chosen = _apart(tests, wanted[np.argsort(-np.round(gain[wanted], 6), kind="stable")], gain)
    return GoodnessOfFit(_with_steps(structure, tests, chosen, spread), misfit)


def _tabulate(
    structure: HazardStructure,
    parameters: Array,
    counts: list[Array],
    stratum: int,
    cells: TimeCells,
) -> Array:
    """Return the fields of ``_Tests`` for one curve's cells, with its tail last."""
    table = joined(cells.table, cells.tail, np.inf, 0).reshape(-1, 3)
    sums = np.zeros((2, len(table)))
    for k in range(len(counts)) if stratum == COMMON else [stratum]:
        edges = structure.baselines[k].mesh.edges
        first, last = np.minimum(edges.searchsorted(table[:, :2].T), len(edges) - 1)
        sums += counts[k][:, last] - counts[k][:, first]
    steps = structure.curve(stratum).steps
    same = (table[:, None, :2] == steps[:, :2]).all(axis=2)
    present = np.array([parameters[structure.steps(stratum)], steps[:, 2]]) @ same.T
    return np.concatenate([[[stratum] * len(table)], table.T, np.maximum(sums, 0), present])


def _gain(observed: Array, expected: Array) -> tuple[Array, Array]:
    """Return what a free step would add to the log-likelihood, and its size.

    Cells are cut at events, so one event in a cell is never a surprise.
    """
    expected = np.maximum(expected, np.minimum(observed, 1))
    gain = special.kl_div(observed, expected) / (1 + _TOLERATED**2 * np.minimum(observed, expected))
    return gain, np.log((observed + 0.5) / (expected + 0.5))


def _surprise(gain: Array) -> Array:
    """Return minus the log of the p-value."""
    return -np.log(2) - special.log_ndtr(-np.sqrt(2 * np.maximum(gain, 0)))


def _tail_gain(
    likelihood: Likelihood,
    parameters: Array,
    index: int,
    tail: _Tests,
    least: float,
    fitted: Callable[[Likelihood], float],
) -> tuple[float, float]:
    """Return the gain from lowering the hazard after the bulk of the events, and by how much.

    A cluster that is followed far beyond the others explains its lack of events by a frailty
    near 0, and few are then expected. Only the likelihood itself shows what that costs.
    A gain that cannot reach ``least`` is given as 0. ``fitted`` gives a likelihood's cluster
    terms as they stand.
    """
    structure, stratum = likelihood.hazards[index].structure, int(tail.stratum)
    steps = np.vstack([structure.curve(stratum).steps, np.r_[tail.start, np.inf, FREE_STEP]])
    wider = likelihood.with_steps({index: structure.with_steps({stratum: steps})})
    position = likelihood.hazards.positions[index].start + structure.steps(stratum).stop

    def without_events(size: float) -> float:
        moved = np.insert(parameters, position, size - tail.step)
        return wider.without_event_terms(moved)

    level = without_events(0.0) if tail.step else fitted(likelihood)
    if not without_events(-40.0) - level > least:
        return 0.0, 0.0
    found = optimize.minimize_scalar(
        lambda size: level - without_events(size) - size * (tail.observed + 0.02),
        bounds=(-40, 0),
        options={"xatol": 0.3},
    )
    return max(-float(found.fun), 0.0), float(found.x)


def _apart(tests: _Tests, ranked: Array, gain: Array) -> list[int]:
    """Pick the worst cells that do not overlap; lesser misfit may be just their shadow."""
    chosen: list[int] = []
    for k in ranked[gain[ranked] >= gain[ranked[:1]] / 8]:
        related = (tests.stratum[chosen] == tests.stratum[k]) | (tests.stratum[chosen] == COMMON)
        overlap = (tests.start[chosen] < tests.end[k]) & (tests.end[chosen] > tests.start[k])
        if not np.any(overlap & (related | (tests.stratum[k] == COMMON))):
            chosen.append(k)
    return chosen


def _with_steps(
    structure: HazardStructure, tests: _Tests, chosen: list[int], spread: Array
) -> HazardStructure | None:
    room = _MOST_STEPS - sum(
        len(structure.curve(k).steps) for k in range(COMMON, len(structure.baselines))
    )
    steps: dict[int, Array] = {}
    for k in chosen[: max(room, 0)]:
        stratum = int(tests.stratum[k])
        table = steps.get(stratum, structure.curve(stratum).steps)
        steps[stratum] = _widened(table, np.array([[tests.start[k], tests.end[k], spread[k]]]))
    for stratum, table in steps.items():
        # A baseline that is steps for much of the time is not to be trusted between them either.
        large = table[(table[:, 2] > 1 - _MUCH) & (table[:, 1] < np.inf), :2]
        rough = min(np.diff(structure.curve(stratum).basis.position(large)).sum(), 1) - _MUCH
        even = (tests.stratum == stratum) & (tests.log_choice == 0) & (tests.end < np.inf)
        if rough > 0 and room > len(chosen) + even.sum():
            cells = [tests.start[even], tests.end[even], np.full(even.sum(), rough)]
            steps[stratum] = _widened(table, np.column_stack(cells))
    return structure.with_steps(steps) if steps else None


def _widened(steps: Array, more: Array) -> Array:
    """Join two tables of steps; a cell that is in both keeps its wider prior."""
    joined = np.vstack([steps, more])
    joined = joined[np.lexsort(joined.T[::-1])]
    return joined[np.append(np.any(joined[1:, :2] != joined[:-1, :2], axis=1), True)]


def _misfit(tests: _Tests, n_events: int) -> Array:
    gain = _gain(tests.observed, tests.expected)[0]
    improbable = _surprise(gain) - tests.log_choice > np.log(len(gain) / _WARNING_LEVEL)
    large = np.abs(tests.observed - tests.expected) > _WORTH_A_WARNING * n_events
    if not len(ranked := (improbable & large).nonzero()[0]):
        return np.zeros((0, 5))
    chosen = _apart(tests, ranked[np.argsort(-gain[ranked], kind="stable")], gain)
    return np.array(tests)[[0, 1, 2, 4, 5]].T[chosen]
