"""Starting values, from crude event rates or from an earlier mode."""

import numpy as np

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Objective, Point
from lpsfrailty._core.prior import Prior
from lpsfrailty._hazard.hazard import SegmentCounts
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat, diff
from lpsfrailty._numerics.cholesky import factorise

START_LOG_LAMBDA = 4.0
START_FRAILTY_PARAMETER = 0.3
_PRIOR_EVENTS = 0.3
"""Added to each count, so that every crude log rate is finite."""
_ROUGHLY_SETTLED = 10.0
"""The Newton decrement at which the parameters that are fixed at first are set free."""


def starting_lambdas(prior: Prior, smoothing: float | None) -> tuple[Array, Array]:
    """Return the first log lambdas, and which are free; ``smoothing`` fixes the curvatures'."""
    blocks = [penalty.block for penalty in prior.penalties]
    log_lambda = np.array([min(block.ceiling, START_LOG_LAMBDA) for block in blocks])
    free = np.ones(len(blocks), dtype=bool)
    if smoothing is not None:
        free = np.array([not block.curvature for block in blocks])
        log_lambda[~free] = np.log(smoothing)
    return log_lambda, free


def first_point(objective: Objective, log_lambda: Array) -> Point:
    """Return the point from which a search sets out."""
    likelihood = objective.likelihood
    frailty_parameter = START_FRAILTY_PARAMETER if likelihood.frailty.has_shared_frailty else 0.0
    x = starting_coordinates(likelihood, objective.prior, frailty_parameter)
    parameters = objective.prior.parameters(x, frailty_parameter)
    if (scalars := likelihood.frailty.crude_scalars(likelihood.hazards, parameters)) is not None:
        # The hazards take their first, long step alone, since it would throw the scalars far off.
        names = (scalar.name for scalar in likelihood.frailty.scalars)
        held = objective.fixing(dict(zip(names, scalars.tolist(), strict=True)))
        x = concat(x[: objective.n_hazard_coordinates], scalars)
        start, precision = held.at(x, frailty_parameter), held.prior.precision(log_lambda)
        objective.passes = held.passes
        if first := held.step(start, precision, 0.0, free=False):
            moved = objective.at(first.x, frailty_parameter)
            if moved.penalised(precision) > start.penalised(precision):
                return moved
    if at_first := likelihood.frailty.fixed_at_first():
        held = objective.fixing({**at_first, **objective.fixed})
        start = held.at(x, frailty_parameter)
        step = held.climb(start, log_lambda, tolerance=_ROUGHLY_SETTLED).step
        x, frailty_parameter = step.x, step.frailty_parameter
        objective.passes = held.passes
    return objective.at(x, frailty_parameter)


def starting_coordinates(likelihood: Likelihood, prior: Prior, frailty_parameter: float) -> Array:
    """Return working coordinates with no covariate effects and smoothed crude log rates."""
    scalars = [scalar.start for scalar in likelihood.frailty.scalars]
    parameters = concat(np.zeros(likelihood.hazards.size), scalars)
    precision = prior.precision(np.full(len(prior.penalties), START_LOG_LAMBDA))
    for index, (hazard, where) in enumerate(likelihood.hazards.items()):
        structure = hazard.structure
        observed, exposure = likelihood.crude_counts[index]
        strata = list(range(len(structure.baselines)))
        # The first penalised blocks are the smooth baselines: one each, or one in common.
        curves = [[stratum] for stratum in strata] if structure.has_separate_baselines else [strata]
        penalties = prior.penalties[prior.hazards[index].lambdas]
        for members, (block, coordinates, _) in zip(curves, penalties, strict=False):
            splines, weight, log_rate = _crude_rates(
                structure, members, observed, exposure, frailty_parameter
            )
            columns = splines @ block.rotation
            weighted = columns.T * weight
            normal_equations = factorise(weighted @ columns, precision[coordinates] + 1e-6)
            if normal_equations is None:
                raise FloatingPointError("The crude rates overflow.")
            parameters[block.where] = block.rotation @ normal_equations.solve(weighted @ log_rate)
        if not structure.has_separate_baselines:
            _match_counts(structure, parameters[where], observed, exposure)
    return prior.working(parameters)


def carried_over(old: Likelihood, parameters: Array, new: Likelihood) -> Array:
    """Return a mode's parameters for a likelihood with more steps, which match their events."""
    pairs = zip(old.hazards.items(), new.hazards, strict=True)
    parts = [
        _with_new_steps(before.structure, parameters[where], after.structure)
        for (before, where), after in pairs
    ]
    moved = concat(*(values for values, _ in parts), parameters[old.hazards.size :])
    for (hazard, where), (_, added), counts in zip(
        new.hazards.items(), parts, new.counts(moved), strict=True
    ):
        _match_new_steps(hazard.structure, moved[where], added, counts)
    return moved


def _with_new_steps(
    old: HazardStructure, parameters: Array, new: HazardStructure
) -> tuple[Array, Array]:
    """Return one hazard's parameters with 0 for each added step, and flag those steps."""
    moved, added = np.zeros(new.size), np.zeros(new.size, dtype=bool)
    moved[new.time_constant.start :] = parameters[old.time_constant.start :]
    for curve in (COMMON, *range(len(old.baselines))):
        before, after = old.curve(curve).steps[:, :2], new.curve(curve).steps[:, :2]
        same = (after[:, None] == before).all(axis=2)
        smooth = parameters[old.baseline(curve).start : old.steps(curve).start]
        moved[new.baseline(curve)] = concat(smooth, same @ parameters[old.steps(curve)])
        added[new.steps(curve)] = ~same.any(axis=1)
    return moved, added


def _match_new_steps(
    structure: HazardStructure, parameters: Array, added: Array, counts: SegmentCounts
) -> None:
    """Set each added step to the shrunken log ratio of its observed to its expected events."""
    observed, expected = counts
    strata = range(len(structure.baselines))
    for curve in (COMMON, *strata):
        steps = enumerate(structure.curve(curve).steps, structure.steps(curve).start)
        for position, (start, end, prior_deviation) in steps:
            if added[position]:
                totals = np.full(2, _PRIOR_EVENTS + prior_deviation**-2)
                for k in strata if curve == COMMON else [curve]:
                    cell = slice(*structure.baselines[k].mesh.edges.searchsorted([start, end]))
                    totals += observed[k][cell].sum(), max(expected[k][cell].sum(), 0)
                parameters[position] = np.log(totals[0] / totals[1])


def _crude_rates(
    structure: HazardStructure,
    strata: list[int],
    observed: list[Array],
    exposure: list[Array],
    frailty_parameter: float,
) -> tuple[Array, Array, Array]:
    """Return the splines, the events and the crude log rate in each interval between knots.

    Times that a step covers are left out, and so are intervals without exposure.
    """
    basis = structure.curve(strata[0]).basis
    knots, totals = basis.knots(), np.zeros((2, basis.size))
    for k in strata:
        baseline = structure.baselines[k]
        times = baseline.mesh.nodes[:, baseline.mesh.order // 2]
        outside_steps = (times > basis.origin) & (times < basis.end)
        for curve in (baseline.stratum_curve, baseline.common_curve):
            starts, ends, _ = curve.steps[curve.steps[:, 1] < np.inf].T[:, :, None]
            outside_steps &= ((times <= starts) | (times > ends)).all(axis=0)
        interval = knots.searchsorted(times[outside_steps]) - 1
        totals += [
            np.bincount(interval, part[k][outside_steps], basis.size)
            for part in (observed, exposure)
        ]
    exposed = (totals[1] > 1e-12 * totals[1].max()).nonzero()[0]
    events = totals[0, exposed] + _PRIOR_EVENTS
    rate = events / totals[1, exposed]
    # The frail fail first, so the conditional hazard is about the marginal one times
    # 1 + variance * cumulative hazard.
    cumulative = (rate * diff(knots)[exposed]).cumsum() / structure.baselines[strata[0]].time_scale
    log_rate = np.log(rate) + np.log1p(frailty_parameter * np.minimum(cumulative, 10))
    curve = structure.curve(strata[0] if structure.has_separate_baselines else COMMON)
    return curve.smooth_columns((knots[exposed] + knots[exposed + 1]) / 2), events, log_rate


def _match_counts(
    structure: HazardStructure, parameters: Array, observed: list[Array], exposure: list[Array]
) -> None:
    """Set each step, then each stratum's level, to the log of observed over expected events."""
    strata = range(len(structure.baselines))
    if len(strata) == 1 and not len(structure.curve(COMMON).steps):
        return
    middles = [
        baseline.mesh.edges[1:] - baseline.mesh.widths / 2 for baseline in structure.baselines
    ]
    expected = []
    for k, baseline in enumerate(structure.baselines):
        columns = baseline.at_nodes[:, 0]
        timed = structure.time_dependent(k)[: columns.shape[1]]
        expected.append(exposure[k] * np.exp(columns @ parameters[timed]))
    # Each indicator is a curve, the position of its parameter, and its start and end.
    indicators = [
        (k, position, step[:2])
        for k in (COMMON, *strata)
        for position, step in enumerate(structure.curve(k).steps, structure.steps(k).start)
    ]
    if len(strata) > 1:
        indicators += [(k, structure.baseline(k).start, [-np.inf, np.inf]) for k in strata]
    for curve, position, ends in indicators:
        members = strata if curve == COMMON else [curve]
        covered = [(k, slice(*middles[k].searchsorted(ends))) for k in members]
        n_observed = sum(float(observed[k][cell].sum()) for k, cell in covered)
        n_expected = sum(max(float(expected[k][cell].sum()), 0) for k, cell in covered)
        ratio = (n_observed + _PRIOR_EVENTS) / (n_expected + _PRIOR_EVENTS)
        if n_observed > max(n_expected, 1) and n_expected:  # a tie may be all but unexpected
            ratio = n_observed / n_expected
        parameters[position] = np.log(ratio)
        for k, cell in covered:
            expected[k][cell] *= ratio
