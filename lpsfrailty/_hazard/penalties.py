"""The parameter blocks of one hazard, each with its prior: a roughness penalty, or a flat one."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.extreme_values import ordinary_covariance
from lpsfrailty._data.rows import Rows, whitening
from lpsfrailty._hazard.basis import difference_penalty
from lpsfrailty._hazard.blocks import VAGUE, ParameterBlock
from lpsfrailty._hazard.curve_priors import (
    covariate_differences,
    covariate_prior,
    time_differences,
    time_prior,
)
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat

PAPER_RIDGE = 1e-6
"""The paper's epsilon and zeta."""
_TREND_PRECISION = 1e-3
"""Keeps the trend of a baseline finite when its only events are at one end of the axis."""
_MIN_CURVATURE_DF, _EVENTS_PER_DF = 4.0, 5.0
"""A baseline keeps at least this many degrees of freedom of curvature, given enough events."""
_LEVEL_SD, _TREND_SD = 3.0, 1.5
"""Floors on the prior SDs of strata's levels and trends; each is divided by (strata - 1)."""


class HazardBlocks(NamedTuple):
    """The blocks of the baselines, the regression coefficients, and the pspline and tvc terms."""

    baselines: list[ParameterBlock]
    coefficients: ParameterBlock
    terms: list[ParameterBlock]


def adaptive_blocks(rows: Rows, structure: HazardStructure, order: int) -> HazardBlocks:
    """Return the default priors, which are flat, in effect, wherever they do not penalise."""
    positions = np.arange(structure.size)
    rotation = whitening(ordinary_covariance(rows.linear_moments[1], rows.extreme_values))
    ridge = np.full(len(rotation), VAGUE)
    coefficients = ParameterBlock(
        "coefficients", positions[structure.linear], rotation, ridge, orthogonal=False
    )
    terms = _term_blocks(rows, structure)
    return HazardBlocks(_baseline_blocks(rows, structure, order), coefficients, terms)


def _term_blocks(rows: Rows, structure: HazardStructure) -> list[ParameterBlock]:
    """Return a block for each pspline term, and then for each tvc term."""
    positions = (np.arange(where.start, where.stop) for where in structure.terms)
    blocks = []
    for number, smooth in enumerate(structure.smooths):
        prior_of = covariate_differences if smooth.by_differences else covariate_prior
        vectors, precisions = prior_of(smooth)
        blocks.append(
            ParameterBlock(
                f"pspline[{number}]",
                next(positions),
                vectors[:, 1:],  # the centred splines cannot make a constant
                np.full(1, VAGUE),
                precisions,
                exponential_hyperprior=not smooth.by_differences,
            )
        )
    for effect in structure.effects:
        if effect.units is None:
            vectors, precisions = time_differences(effect.basis)
            units = np.ptp(rows.predictors.varying, axis=0)
        else:
            vectors, precisions = time_prior(effect.basis)
            units = effect.units
        for number, group in enumerate(np.split(units, np.cumsum(effect.groups)[:-1])):
            scale = np.diag(1 / group)
            blocks.append(
                ParameterBlock(
                    f"tvc[{number}]",
                    next(positions),
                    np.hstack([np.kron(scale, vectors[:, :1]), np.kron(scale, vectors[:, 1:])]),
                    np.full(len(group), VAGUE),
                    np.tile(precisions, len(group)),
                    exponential_hyperprior=effect.units is not None,
                )
            )
    return blocks


def _baseline_blocks(rows: Rows, structure: HazardStructure, order: int) -> list[ParameterBlock]:
    """Return the blocks of the baseline splines, any strata's departures, and the steps."""
    positions, strata = np.arange(structure.size), range(rows.n_strata)
    if structure.has_separate_baselines:
        events = np.bincount(rows.predictors.stratum, rows.weight * rows.failed)
        return [_spline_block(structure, k, order, events[k] / _EVENTS_PER_DF) for k in strata]
    mesh_times = max(len(baseline.mesh) for baseline in structure.baselines)
    min_edf = min(rows.n_events / _EVENTS_PER_DF, (mesh_times - order) / 2)
    if structure.curve(COMMON).log_time is not None:
        min_edf = min(min_edf, max((_times_told_apart(rows) - order) / 2, 1))
    blocks = [_spline_block(structure, COMMON, order, min_edf)]
    if structure.stratum_means is not None:
        blocks += _stratum_blocks(structure, structure.stratum_means, order, blocks[0].min_edf)
    where = np.concatenate([positions[structure.steps(k)] for k in (COMMON, *strata)])
    prior_sd = np.concatenate([structure.curve(k).steps[:, 2] for k in (COMMON, *strata)])
    return [*blocks, ParameterBlock("steps", where, np.eye(len(where)), prior_sd**-2.0)]


def _times_told_apart(rows: Rows) -> float:
    """Return how many of the events' intervals, laid end to end, span the time up to the last.

    Visits show no finer detail of the hazard. A floor on the degrees of freedom that asked for more
    would all but remove the penalty. An event with a recorded time has a width of 0.
    """
    if rows.upper is None or not np.isfinite(rows.upper).any():
        return np.inf
    mean_width = np.average(rows.last_time - rows.stop, weights=rows.weight * rows.failed)
    return float(rows.last_time[rows.failed].max() / mean_width)


def _spline_block(
    structure: HazardStructure, stratum: int, order: int, min_edf: float
) -> ParameterBlock:
    """Return the block of a baseline's spline, with a floor on its degrees of freedom.

    A frailty bends the marginal hazard, so it can stand in for curvature that the penalty took from
    the baseline. In small clusters an oversmoothed baseline would inflate the variance.
    """
    curve = structure.curve(stratum)
    size = curve.n_splines
    vectors, values = difference_penalty(size, order)
    ridge = np.array([VAGUE] + [_TREND_PRECISION] * (order - 1)) / size
    min_edf = min(min_edf, _MIN_CURVATURE_DF, len(values) / 2)
    if curve.log_time is not None:  # the last parameter, and the first working coordinate
        splines, vectors = vectors, np.zeros((size + 1, size + 1))
        vectors[:-1, 1:] = splines
        vectors[-1, 0] = 1
        ridge = concat(curve.log_time.prior_sd**-2, ridge)
    where = structure.baseline(stratum).start + np.arange(curve.n_smooth)
    name = "baseline" if stratum == COMMON else f"baseline[{stratum}]"
    return ParameterBlock(name, where, vectors, ridge, values, min_edf, curvature=True)


def _stratum_blocks(
    structure: HazardStructure, covariate_means: Array, order: int, min_edf: float
) -> list[ParameterBlock]:
    """Return blocks for the strata's departures in curvature, trend and level, one lambda each.

    The levels follow the strata's mean covariates without penalty (Mundlak's device), so that
    differences between strata do not confound the coefficients. A few strata say little of the
    variance between them, so a ceiling on lambda then leaves them almost unpenalised.
    """
    n_strata, n_splines = len(covariate_means), structure.curve(COMMON).n_splines
    starts = np.array([structure.baseline(k).start for k in range(n_strata)])
    column = np.concatenate([np.arange(structure.curve(k).n_smooth) for k in range(n_strata)])
    stratum = np.cumsum(column == 0) - 1
    where = starts[stratum] + column
    is_spline = column < np.array([structure.curve(k).n_splines for k in range(n_strata)])[stratum]
    is_curvature = is_spline & (column >= order)
    is_trend = (column > 0) & ~is_curvature  # the unpenalised polynomials, and the log of time
    eigenvalues = n_splines * difference_penalty(n_splines, order)[1][column[is_curvature] - order]

    def ceiling(prior_sd: float) -> float:
        return 2 * float(np.log((n_strata - 1) / prior_sd))

    centred = covariate_means - covariate_means.mean(axis=0)
    vectors, singular, _ = np.linalg.svd(centred / (np.abs(covariate_means).max(axis=0) + 1e-300))
    ridge = np.full(np.count_nonzero(singular > 1e-9), 1e-4)
    no_ridge, ones = np.zeros(0), np.ones(len(column))
    return [
        ParameterBlock(
            "stratum_curves",
            where[is_curvature],
            np.eye(len(eigenvalues)),
            no_ridge,
            eigenvalues,
            min(min_edf, len(eigenvalues) / 2),
            curvature=True,
            owner=stratum[is_curvature],
        ),
        ParameterBlock(
            "stratum_trends",
            where[is_trend],
            np.eye(is_trend.sum()),
            no_ridge,
            ones[is_trend],
            ceiling=ceiling(_TREND_SD),
            owner=stratum[is_trend],
        ),
        ParameterBlock(
            "stratum_levels",
            starts,
            vectors,
            ridge,
            ones[len(ridge) : n_strata],
            ceiling=ceiling(_LEVEL_SD),
        ),
    ]


def paper_blocks(rows: Rows, structure: HazardStructure, order: int) -> HazardBlocks:
    """Return the published priors: lambda (D'D + epsilon I), and zeta on the coefficients."""
    positions = np.arange(structure.size)
    vectors, values = difference_penalty(structure.curve(0).width, order)
    values = np.r_[np.zeros(order), values] + PAPER_RIDGE
    baseline = ParameterBlock(
        "baseline", positions[structure.baseline(0)], vectors, np.zeros(0), values, curvature=True
    )
    scale = np.sqrt(np.diag(ordinary_covariance(rows.linear_moments[1], rows.extreme_values)))
    coefficients = ParameterBlock(
        "coefficients", positions[structure.linear], np.diag(1 / scale), PAPER_RIDGE / scale**2
    )
    return HazardBlocks([baseline], coefficients, [])
