"""The grid of times on which the hazards are integrated, and how answers are read from it.

The grid depends on the fit and on the start, but not on the times that are asked for. Its times
are counted from the start. Its first step has no length to speak of, and holds any events that
happen at time 0.
"""

from collections.abc import Sequence

import numpy as np

from lpsfrailty._hazard.baseline import Baseline
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import RowHazards

_INSTANT = 1e-10
"""The length of the first step, as a share of the span."""
_TRIAL_SHARES = np.r_[0, np.geomspace(1e-7, 1e-2, 100), np.linspace(1e-2, 1, 200)[1:]]
_MOST_JUMPS = 16
_GROWTH_BEYOND = 2.5
"""Past the span, each step is longer than the last by this much over the number of steps."""


def integration_grid(
    typical: Sequence[RowHazards], clocks: Array, span: float, n_steps: int, last: float
) -> Array:
    """Return a grid with about ``n_steps`` across the ``span``, cut or continued to ``last``.

    ``typical`` has each hazard of a typical row, whose clock reads ``clocks`` at the start. The
    steps are even in the fourth root of whichever cumulative hazard is growing fastest. So they
    are short at first, where a large frailty or a steep hazard has its events.
    """
    trials = span * _TRIAL_SHARES
    progress, jumps = [np.sqrt(_TRIAL_SHARES)], []
    for hazards, clock in zip(typical, clocks, strict=True):
        cumulative = hazards.cumulative(clock + trials[None]).value[0]
        root = np.log1p(np.maximum(cumulative - cumulative[0], 0) ** 0.25)
        if 0 < root[-1] < np.inf:
            progress.append(root / root[-1])
        jumps.append(_jumps(hazards.baseline) - clock)
    measure = np.r_[0, np.cumsum(np.diff(progress).max(axis=0))]
    grid = np.interp(np.linspace(0, measure[-1], n_steps + 1), measure, trials)
    early_jumps = np.unique(np.concatenate(jumps))
    grid = np.union1d(grid, early_jumps[(early_jumps > 0) & (early_jumps < span)][:_MOST_JUMPS])
    instant = _INSTANT * span
    grid = np.r_[0, instant, grid[1:][np.diff(grid) > 10 * instant]]
    if last > grid[-1]:
        growth = _GROWTH_BEYOND / n_steps
        count = int(np.log(last / grid[-1]) / growth) + 1
        # Far beyond the data the steps lengthen ever faster, which bounds their number.
        beyond = np.arange(1, min(count, 8 * n_steps) + 1)
        exponents = growth * beyond + (np.maximum(beyond - n_steps / 2, 0) / 20) ** 2
        grid = np.r_[grid, grid[-1] * np.exp(np.minimum(exponents, 600))]
    return grid[: max(int(np.searchsorted(grid, last)), 1) + 1]


def _jumps(baseline: Baseline) -> Array:
    """Return the times at which a hazard is discontinuous."""
    steps = [
        curve.steps[:, :2].ravel() for curve in (baseline.stratum_curve, baseline.common_curve)
    ]
    edges = baseline.mesh.edges
    return np.concatenate([[baseline.entry], *steps, edges[edges <= baseline.mesh.flat_until][:4]])


def _places(grid: Array, times: Array) -> tuple[Array, Array]:
    """Return the step that holds each time, and the share of that step which has passed."""
    times = np.clip(times, grid[1], grid[-1])
    step = np.searchsorted(grid, times) - 1
    return step, (times - grid[step]) / (grid[step + 1] - grid[step])


def interpolation(grid: Array, times: Array) -> Array:
    """Return the (times, grid) weights that read a curve at each time."""
    step, share = _places(grid, times)
    weights, each = np.zeros((len(times), len(grid))), np.arange(len(times))
    weights[each, step], weights[each, step + 1] = 1 - share, share
    return weights


def running_mean(grid: Array, times: Array) -> Array:
    """Return the weights that give the mean of that curve, from the first instant to each time."""
    step, share = _places(grid, times)
    widths, each = np.r_[0, np.diff(grid)[1:]], np.arange(len(times))
    halves = widths / 2 * (np.arange(len(widths)) < step[:, None])
    weights = np.pad(halves, ((0, 0), (0, 1))) + np.pad(halves, ((0, 0), (1, 0)))
    weights[each, step] += widths[step] * share * (1 - share / 2)
    weights[each, step + 1] += widths[step] * share**2 / 2
    weights[step == 0, 1] = 1
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def rate(grid: Array, times: Array) -> Array:
    """Return the weights that give a curve's slope at each time, by a central difference."""
    half_width = np.diff(grid)[np.maximum(_places(grid, times)[0], 1)] / 2
    before, after = (interpolation(grid, times + sign * half_width) for sign in (-1, 1))
    return np.asarray((after - before) / (2 * half_width[:, None]))
