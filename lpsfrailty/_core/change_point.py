"""The search for a time at which the baseline hazard jumps.

A spline rounds a jump off, so that too many events are expected on one side of it and too few on
the other. The search takes the events in the segments of the mesh as Poisson counts. A score test
finds the edge at which a lasting step would help most, and the event times near it place the jump.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._core.newton import Mode
from lpsfrailty._core.prior import Prior
from lpsfrailty._data.times.events import EventTimes
from lpsfrailty._hazard.baseline import Baseline
from lpsfrailty._hazard.blocks import ParameterBlock
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.cholesky import factorise

TOLERATED_ERROR = 0.02
"""A relative error of the hazard that does not matter, however many events show it."""
_FEWEST_EVENTS = 5
"""A jump has at least this many events, observed or expected, on each side."""
_LEAST_VARIANCE = 1.0
"""Added to the variance of a score, which is far from normal where it rests on an event or two."""
_STIFFER_SPLINES, _STIFFENING = 6, 5.0
"""The most stiffer splines to try, and the factor by which lambda grows from each to the next."""
_EDF_MARGIN = 0.5
"""A spline within this many degrees of freedom of its floor is as stiff as it can be."""
_JUST_BEFORE = 1 - 1e-9


class FittedSpline(NamedTuple):
    """The smooth part of a common curve: its block, its working coordinates and their precision."""

    block: ParameterBlock
    coordinates: Array
    prior_precision: Array

    @classmethod
    def of(cls, prior: Prior, mode: Mode, hazard: int) -> "FittedSpline":
        """Return the spline of the hazard with this number: its first penalised block."""
        block, where, _ = prior.penalties[prior.hazards[hazard].lambdas.start]
        return cls(block, mode.point.x[where], prior.precision(mode.log_lambda)[where])


class JumpTest(NamedTuple):
    """The best of the tests for a lasting step in a stratum's curve.

    The step would start at ``edge``. ``log_lr`` approximates the log likelihood ratio, and ``size``
    is the estimate of the step after one Newton iteration.
    """

    stratum: int
    edge: float
    log_lr: float
    size: float


def best_jump(
    structure: HazardStructure, spline: FittedSpline, cumulative_counts: list[Array], stratum: int
) -> JumpTest:
    """Test for a jump at each edge of the mesh.

    ``cumulative_counts`` has each stratum's observed and expected events up to each of its edges.
    The score test is efficient: it allows for the part of a step that the spline can follow.

    A jump can make the common spline rough, which hides it. So a spline that is rougher than its
    floor is also compared with stiffer ones that have a step, by their marginal likelihoods.
    """
    baseline, cumulative = _pooled_counts(structure, cumulative_counts, stratum)
    best = JumpTest(stratum, baseline.end, 0.0, 0.0)
    ends = baseline.mesh.edges[1:]
    before = cumulative[:, 1:]
    on_lesser_side = np.minimum(before.max(axis=0), (cumulative[:, -1:] - before).max(axis=0))
    tested = (on_lesser_side >= _FEWEST_EVENTS) & (ends < baseline.common_curve.basis.end)
    tested &= ends > baseline.entry

    observed, expected = before - cumulative[:, :-1]
    block = spline.block
    smooth = slice(
        baseline.stratum_curve.width, baseline.stratum_curve.width + baseline.common_curve.n_smooth
    )
    columns = baseline.at_nodes[:, baseline.mesh.order // 2, smooth] @ block.rotation
    weighted = columns * expected[:, None]
    information = weighted.T @ columns
    # With the level free, a step up to an edge is the same model as the opposite step after it.
    cross_information = weighted.cumsum(axis=0)
    # A stratum's own curve is tested as a departure from its fit, of the common curve's smoothness.
    fitted = spline.coordinates * (stratum == COMMON)
    score_at_zero = (observed - expected) @ columns + information @ fitted
    precision = spline.prior_precision.copy()
    penalised = slice(len(block.ridge), None)
    log_evidence = []
    for stiffenings in range(_STIFFER_SPLINES + 1):
        if (factor := factorise(information, precision)) is None:
            break
        covariance = factor.inverse_blocks([slice(None)])[0]
        refitted = covariance @ score_at_zero
        log_prior_determinant = stiffenings * len(block.penalty) * math.log(_STIFFENING)
        log_evidence.append(
            (score_at_zero @ refitted + log_prior_determinant - factor.log_determinant()) / 2
        )
        score = before[0] - before[1] + cross_information @ (fitted - refitted)
        followed = np.einsum("ij,ij->i", cross_information @ covariance, cross_information)
        variance = np.maximum(before[1] - followed, 0) + _LEAST_VARIANCE
        log_lr = score**2 / (2 * variance) + (log_evidence[-1] - log_evidence[0])
        log_lr *= tested / (1 + TOLERATED_ERROR**2 * variance)
        if log_lr[edge := log_lr.argmax()] > best.log_lr:
            best = JumpTest(stratum, ends[edge], log_lr[edge], -score[edge] / variance[edge])
        curvature_edf = len(block.penalty) - precision[penalised] @ covariance.diagonal()[penalised]
        if stratum != COMMON or curvature_edf < block.min_edf + _EDF_MARGIN:
            break
        precision[penalised] *= _STIFFENING
    return best


def _pooled_counts(
    structure: HazardStructure, cumulative_counts: list[Array], stratum: int
) -> tuple[Baseline, Array]:
    """Return the longest baseline that a curve is part of, and the curve's counts at its edges."""
    strata = range(len(structure.baselines)) if stratum == COMMON else [stratum]
    baselines = [structure.baselines[k] for k in strata]
    lattice = structure.clock.lattice
    if len(strata) == 1 and not lattice.resolution:
        return baselines[0], cumulative_counts[strata[0]]
    longest = max(baselines, key=lambda baseline: baseline.end - baseline.entry)
    total = np.zeros((2, len(longest.mesh.edges)))
    for k, baseline in zip(strata, baselines, strict=True):
        edges = baseline.mesh.edges
        observed, expected = cumulative_counts[k]
        # A unit's events are counted at its middle, so a count runs to the nearest whole unit.
        expected = np.interp(lattice.floor(edges + lattice.resolution / 2), edges, expected)
        total += [np.interp(longest.mesh.edges, edges, part) for part in (observed, expected)]
    return longest, total


def jump_time(hazard: Hazard, parameters: Array, expected: list[Array], test: JumpTest) -> float:
    """Return the time near ``test.edge`` that best divides the events between two constant rates.

    ``expected`` has each stratum's expected events in each segment. The likelihood is highest just
    before or just after some event, so those times are the candidates.
    """
    structure, rows = hazard.structure, hazard.rows
    is_common = test.stratum == COMMON
    chosen = slice(None) if is_common else np.flatnonzero(rows.predictors.stratum == test.stratum)
    events = EventTimes.of(rows, chosen, structure.clock)
    # The window reaches past the next knot on each side, and holds some events on each.
    knots = structure.curve(COMMON).basis.knots()
    next_knot = int(knots.searchsorted(test.edge))
    next_event = int(events.times.searchsorted(test.edge))
    times = concat(events.entry, events.times)
    start = min(knots[max(next_knot - 2, 0)], times[max(next_event - 2 * _FEWEST_EVENTS, 0)])
    end = max(
        knots[min(next_knot + 1, len(knots) - 1)],
        times[min(next_event + 2 * _FEWEST_EVENTS, len(times) - 1)],
    )
    starts = np.where(events.starts < events.times, events.starts, events.times * _JUST_BEFORE)
    candidates = np.union1d(starts, events.times)
    cuts = concat(start, candidates[(candidates > start) & (candidates < end)], end)
    if len(cuts) == 2:
        return float(test.edge)

    counts = concat(0, events.counts.cumsum())[events.times.searchsorted(cuts, "right")]
    exposure = np.zeros(len(cuts))
    for k in range(len(structure.baselines)) if is_common else [test.stratum]:
        mesh = structure.baselines[k].mesh
        fitted = np.exp(structure.curves_at_nodes(k, parameters)[:, :, 0]) @ mesh.relative_weights
        # The time at risk, weighted by each row's relative hazard and frailty.
        at_risk = np.maximum(expected[k], 0) / np.maximum(fitted, 1e-300)
        at_risk[(mesh.edges[1:] <= start) | (mesh.edges[:-1] >= end)] = 0
        exposure += np.interp(cuts, mesh.edges, concat(0, at_risk.cumsum()))
    log_likelihood = np.zeros(len(cuts) - 2)
    for side in (0, -1):
        n_events = np.abs(counts[1:-1] - counts[side])
        # Half an event's share of the exposure keeps a side with one close event from winning.
        least = np.ptp(exposure) / (2 * max(np.ptp(counts), 1)) + 1e-300
        time_at_risk = np.abs(exposure[1:-1] - exposure[side]) + least
        log_likelihood += special.xlogy(n_events, n_events / time_at_risk)
    return float(cuts[1 + np.round(log_likelihood, 6).argmax()])
