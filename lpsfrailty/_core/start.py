"""Starting values, from crude event rates or from an earlier mode."""

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.prior import Prior
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, increments, joined
from lpsfrailty._numerics.cholesky import factorise

START_LOG_LAMBDA = 4.0
START_FRAILTY_PARAMETER = 0.3
_PRIOR_EVENTS = 0.3


def starting_lambdas(prior: Prior, smoothing: float | None) -> tuple[Array, Array]:
    """Return the first log lambdas, and which are free; ``smoothing`` fixes the curvatures'."""
    log_lambda = np.array([min(block.piece.ceiling, START_LOG_LAMBDA) for block in prior.blocks])
    free = np.ones(len(prior.blocks), dtype=bool)
    if smoothing is not None:
        free = np.array([not block.piece.curvature for block in prior.blocks])
        log_lambda[~free] = np.log(smoothing)
    return log_lambda, free


def starting_point(likelihood: Likelihood, prior: Prior, frailty_parameter: float) -> Array:
    """Return working coordinates with no covariate effects and smoothed log rates."""
    structure = likelihood.structure
    observed, exposure = likelihood.crude_counts
    strata, parameters = range(len(structure.baselines)), np.zeros(structure.size)
    groups = [[k] for k in strata] if structure.separate else [list(strata)]
    precision = prior.precision(np.full(len(prior.blocks), START_LOG_LAMBDA))
    for members, block in zip(groups, prior.blocks, strict=False):
        columns, weight, log_rate = _crude_rates(
            structure, members, observed, exposure, frailty_parameter
        )
        weighted = (columns := columns @ block.piece.rotation).T * weight
        if (normal := factorise(weighted @ columns, precision[block.whole] + 1e-6)) is None:
            raise FloatingPointError("The crude rates overflow.")
        parameters[block.piece.where] = block.piece.rotation @ normal.solve(weighted @ log_rate)
    if not structure.separate:
        _match_counts(structure, parameters, observed, exposure)
    return prior.working(parameters)


def carried_over(
    old: HazardStructure, parameters: Array, likelihood: Likelihood, frailty_parameter: float
) -> Array:
    """Return a mode's parameters for a likelihood with more steps, which match their events."""
    new, strata = likelihood.structure, range(len(old.baselines))
    added, moved = np.zeros(new.size, dtype=bool), np.zeros(new.size + len(parameters) - old.size)
    moved[new.static.start :] = parameters[old.static.start :]
    for k in (COMMON, *strata):
        before, after = old.curve(k).steps[:, :2], new.curve(k).steps[:, :2]
        same = (after[:, None] == before).all(axis=2)
        smooth = parameters[old.baseline(k).start : old.steps(k).start]
        moved[new.baseline(k)] = joined(smooth, same @ parameters[old.steps(k)])
        added[new.steps(k)] = ~same.any(axis=1)
    observed, expected = likelihood.counts(moved, frailty_parameter)
    for k in (COMMON, *strata):
        for position, (start, end, spread) in enumerate(new.curve(k).steps, new.steps(k).start):
            if added[position]:
                counts = np.full(2, _PRIOR_EVENTS + spread**-2)
                for j in strata if k == COMMON else [k]:
                    cell = slice(*new.baselines[j].mesh.edges.searchsorted([start, end]))
                    counts += observed[j][cell].sum(), max(expected[j][cell].sum(), 0)
                moved[position] = np.log(counts[0] / counts[1])
    return moved


def _crude_rates(
    structure: HazardStructure,
    strata: list[int],
    observed: list[Array],
    exposure: list[Array],
    frailty_parameter: float,
) -> tuple[Array, Array, Array]:
    """Return the splines, a weight and a log rate between each two knots, away from any step."""
    basis = structure.curve(strata[0]).basis
    knots, sums = basis.knots(), np.zeros((2, basis.size))
    for k in strata:
        baseline = structure.baselines[k]
        times = baseline.mesh.nodes[:, baseline.mesh.order // 2]
        plain = (times > basis.origin) & (times < basis.end)
        for curve in (baseline.own, baseline.common):
            for start, end, _ in curve.steps[curve.steps[:, 1] < np.inf]:
                plain &= (times <= start) | (times > end)
        index = knots.searchsorted(times[plain]) - 1
        sums += [np.bincount(index, part[k][plain], basis.size) for part in (observed, exposure)]
    seen = (sums[1] > 1e-12 * sums[1].max()).nonzero()[0]
    events = sums[0, seen] + _PRIOR_EVENTS
    rate = events / sums[1, seen]
    # Frailty hides a rise of the hazard: the frail fail first.
    cumulative = (rate * increments(knots)[seen]).cumsum() / structure.baselines[strata[0]].unit
    log_rate = np.log(rate) + np.log1p(frailty_parameter * np.minimum(cumulative, 10))
    return basis((knots[seen] + knots[seen + 1]) / 2), events, log_rate


def _match_counts(
    structure: HazardStructure, parameters: Array, observed: list[Array], exposure: list[Array]
) -> None:
    """Set each step, and then each stratum's level, to make its events as many as expected."""
    strata = range(len(structure.baselines))
    positions = range(structure.size)
    places = [
        (k, position) for k in (COMMON, *strata) for position in positions[structure.steps(k)]
    ]
    if len(strata) > 1:
        places += [(k, structure.baseline(k).start) for k in strata]
    for curve, position in places:
        counts = np.full(2, _PRIOR_EVENTS)
        for k in strata if curve == COMMON else [curve]:
            columns = structure.baselines[k].at_nodes[:, 0]
            timed = structure.timed(k)[: columns.shape[1]]
            within = columns[:, np.searchsorted(timed, position)] > 0.5
            expected = exposure[k][within] @ np.exp(columns[within] @ parameters[timed])
            counts += observed[k][within].sum(), max(expected, 0)
        parameters[position] = np.log(counts[0] / counts[1])
