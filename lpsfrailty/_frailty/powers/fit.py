"""From two sets of rows to the Laplace approximation of their joint posterior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._core.goodness_of_fit import MOST_ROUNDS, goodness_of_fit
from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.prior import Prior, PriorBlock, adaptive_prior
from lpsfrailty._core.search import Posterior, Settings, _degrees
from lpsfrailty._core.smoothing import adaptive_search
from lpsfrailty._core.start import START_FRAILTY_PARAMETER, starting_lambdas, starting_point
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import FLOOR
from lpsfrailty._frailty.powers.integral import RECURRENT, TERMINAL
from lpsfrailty._frailty.powers.model import JointLikelihood, Side
from lpsfrailty._hazard.layout import TimeCells, adaptive_structure
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan
from lpsfrailty._numerics.threads import blas_threads

POWER_SPREAD = 5.0
"""The prior standard deviation of the power, which keeps it finite where the data do not."""
_HELD = 1e14


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """Each side's margin, and the ``covariance`` of both sides' parameters, the power and v."""

    sides: tuple[Posterior, ...]
    power: float
    covariance: Array


class JointObjective(Objective):
    """Both sides' working coordinates and then the power, which stays at ``held`` if given."""

    def __init__(self, sides: list[Side], settings: Settings, held: float | None) -> None:
        self.joint, self.settings, self.held = JointLikelihood(sides), settings, held
        self.priors = [adaptive_prior(s.rows, s.structure, settings.penalty_order) for s in sides]
        pieces = [
            replace(piece, where=piece.where + place.start)
            for prior, place in zip(self.priors, self.joint.places, strict=True)
            for piece in (*prior.baselines, prior.linear, *prior.terms)
        ]
        last = np.array([self.joint.places[-1].stop])
        power = PriorBlock(last, np.eye(1), np.array([POWER_SPREAD**-2]))
        likelihood: Any = self.joint
        super().__init__(likelihood, Prior(tuple(pieces), power, ()))

    def at(self, x: Array, frailty_parameter: float) -> Point:
        if self.held is None:
            return super().at(x, frailty_parameter)
        point = super().at(np.append(x[:-1], self.held), frailty_parameter)
        point.information[-2, -2] += _HELD  # so that Newton's steps leave the power where it is
        return point

    def regressions(self) -> Iterator[tuple[slice, Array, Array]]:
        for side, prior, _, own, _ in self.by_side():
            linear = prior.linear_coordinates
            where = slice(own.start + linear.start, own.start + linear.stop)
            yield where, prior.linear.rotation, side.rows.predictors.linear

    def by_side(self) -> Iterator[tuple[Side, Prior, slice, slice, slice]]:
        """Yield each side with its prior, and its parameters, coordinates and lambdas."""
        x = lambdas = slice(0, 0)
        for side, prior, place in zip(
            self.joint.sides, self.priors, self.joint.places, strict=True
        ):
            x = slice(x.stop, x.stop + prior.rotation.shape[1] - 1)
            lambdas = slice(lambdas.stop, lambdas.stop + len(prior.blocks))
            yield side, prior, place, x, lambdas


class Processes(NamedTuple):
    """The rows of the recurrences and of death; ``recurring`` flags the former in the latter."""

    rows: Sequence[Rows]
    recurring: Array
    recurs: bool


def dies_within_unit(structures: Sequence[HazardStructure]) -> bool:
    """Whether a recurrence could have been recorded in the unit of time that holds a death."""
    own, of_death = (structure.clock.lattice.resolution for structure in structures)
    return of_death > 0.99 * own


def build_sides(
    data: Processes, structures: Sequence[HazardStructure], settings: Settings
) -> list[Side]:
    """Arrange the rows. Death can keep a subject out, as can an event that happens once."""
    (first, second), lost, truncated = data.rows, None, settings.left_truncated
    if dies_within_unit(structures):
        lost = second.stop - structures[TERMINAL].clock.spans(second, slice(None))[1]
        lost = (np.maximum(lost, 0) * second.event)[data.recurring] * ~first.event
    if also := truncated and not data.recurs:
        first = replace(first, subject=first.cluster)
    return [
        Side(first, structures[RECURRENT], settings.family, also, lost),
        Side(second, structures[TERMINAL], settings.family, truncated, None),
    ]


def fit_joint(
    data: Processes,
    groups: Sequence[tuple[int, ...]],
    settings: Settings,
    power: float | None,
    tick: Callable[[], object],
) -> JointPosterior:
    """Fit the model. ``groups`` counts the columns of each side's tvc terms."""
    rows, layout = data.rows, (settings.n_splines, settings.penalty_order, settings.resolution)
    with blas_threads(2 * settings.n_splines + sum(own.predictors.linear.shape[1] for own in rows)):
        laid = [adaptive_structure(own, *layout, g) for own, g in zip(rows, groups, strict=True)]
        sides = build_sides(data, [structure for structure, _ in laid], settings)
        objective, mode, misfits = _checked(sides, [c for _, c in laid], settings, power, tick)
        if mode.step.frailty_parameter <= FLOOR:
            mode = objective.climb(objective.at(mode.step.x, 0.0), mode.log_lambda)
        return _summarise(objective, mode, misfits)


def _search(objective: JointObjective) -> Mode:
    """Start from crude rates, and let the power go only once the rest has roughly settled."""
    held = objective.held
    starts = [
        starting_point(side, prior, START_FRAILTY_PARAMETER)
        for side, prior, *_ in objective.by_side()
    ]
    log_lambda, free = starting_lambdas(objective.prior, objective.settings.smoothing)
    objective.held = held or 0.0
    point = objective.at(np.concatenate([*starts, [0]]), START_FRAILTY_PARAMETER)
    step = objective.climb(point, log_lambda, tolerance=10.0).step
    objective.held = held
    return adaptive_search(
        objective, objective.at(step.x, step.frailty_parameter), log_lambda, free
    )


def _refined(objective: JointObjective, mode: Mode) -> Mode:
    """Return the mode on meshes that suit it; a coarse one hides misfit from the check."""
    parameters, sides = objective.parameters(mode.point.x), objective.joint.sides
    finer = [
        side.structure.refined(parameters[place], side.rows.predictors.varying)
        for side, place in zip(sides, objective.joint.places, strict=True)
    ]
    if all(new is old.structure for new, old in zip(finer, sides, strict=True)):
        return mode
    joint: Any = JointLikelihood([s.remeshed(own) for s, own in zip(sides, finer, strict=True)])
    objective.likelihood = objective.joint = joint
    return objective.climb(
        objective.at(mode.point.x, mode.point.frailty_parameter), mode.log_lambda
    )


def _checked(
    sides: list[Side],
    cells: list[dict[int, TimeCells]],
    settings: Settings,
    power: float | None,
    tick: Callable[[], object],
) -> tuple[JointObjective, Mode, list[Array]]:
    """Add steps to the baselines until both pass their checks, on meshes that are fine enough."""
    for remaining in range(MOST_ROUNDS, -1, -1):
        objective = JointObjective(sides, settings, power)
        objective.tick = tick
        mode = _refined(objective, _search(objective))
        sides, parameters = list(objective.joint.sides), objective.parameters(mode.point.x)
        frailty_parameter = mode.point.frailty_parameter
        given = objective.joint.conditionals(parameters, frailty_parameter)
        reviews = [
            goodness_of_fit(side, parameters[place], frailty_parameter, own)
            for side, place, own in zip(given, objective.joint.places, cells, strict=True)
        ]
        mended = {k: found.mended for k, found in enumerate(reviews) if found.mended}
        if not (mended and remaining) or settings.smoothing is not None:
            break
        for k, structure in mended.items():
            wider = sides[k].restructured(structure)
            assert isinstance(wider, Side)
            sides[k] = wider
    return objective, mode, [found.misfit for found in reviews]


def _summarise(objective: JointObjective, mode: Mode, misfits: list[Array]) -> JointPosterior:
    point, rotation, held = mode.point, objective.prior.rotation, objective.held
    precision = np.append(objective.prior.precision(mode.log_lambda), 0)
    interior = (
        0
        < (mode.step if mode.converged else point).frailty_parameter
        < objective.joint.family.ceiling
    )
    kept = np.append(np.ones(len(point.x) - 1, bool), [held is None, interior])

    def inverse(information: Array) -> Array:
        found, inner = np.zeros_like(information), np.ix_(kept, kept)
        found[inner] = inverse_or_nan(information[inner], precision[kept])
        return found

    x, frailty_parameter, working, leverage, runaway = objective.estimates(mode, inverse)
    covariance = rotation @ (rotation @ working).T
    parameters, sides = objective.parameters(x), []
    for (side, prior, place, own, lambdas), misfit, flags in zip(
        objective.by_side(), misfits, runaway, strict=True
    ):
        with_v = np.r_[place, len(parameters)]
        sides.append(
            Posterior(
                structure=side.structure,
                mean=parameters[place],
                frailty_parameter=frailty_parameter,
                covariance=covariance[np.ix_(with_v, with_v)],
                log_lambda=mode.log_lambda[lambdas],
                edf=_degrees(side.rows, side.structure, prior.shares(leverage[own])),
                log_likelihood=point.log_likelihood + float(point.gradient[:-1] @ (x - point.x)),
                infinite=flags,
                converged=mode.converged and bool(np.isfinite(working).all()),
                passes=objective.passes,
                misfit=misfit,
            )
        )
    estimate = (
        float(x[-1]) if frailty_parameter > 0 else 0.0
    )  # without a frailty there is only the prior
    return JointPosterior(tuple(sides), estimate if held is None else held, covariance)
