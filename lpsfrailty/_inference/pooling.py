"""Rubin's rules, for the estimates from multiply imputed data sets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._fit.uncertainty import Contrast
from lpsfrailty._inference.d1 import reiter_df
from lpsfrailty._inference.frailty import parameter_estimate
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.tails import wald_pvalue


def pool_estimates(estimates: Sequence[Estimate], most_df: float = np.inf) -> Estimate:
    """Pool one estimate from each imputation, on the scale on which they are close to normal.

    The degrees of freedom are Barnard and Rubin's. Those of complete data are taken to be the
    median of the estimates' own, or ``most_df`` if that is fewer.
    """
    count = len(estimates)
    values = np.array([estimate.value for estimate in estimates])
    with np.errstate(invalid="ignore"):  # values that agree may be infinite, as log 0 is
        departures = np.where(values == values[0], 0, values - values[0])
        between = (1 + 1 / count) * departures.var(axis=0, ddof=1)
        mean = values[0] + departures.mean(axis=0)
    total = np.mean([estimate.variance for estimate in estimates], axis=0) + between
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    complete_df = np.minimum(np.median([estimate.df for estimate in estimates], axis=0), most_df)
    df = _barnard_rubin_df(share**2 / (count - 1), share, complete_df)
    return replace(
        estimates[0],
        value=mean,
        variance=total,
        df=df,
        limits=None,
        missing_information=share + (1 - share) * 2 / (df + 3),
    )


def _barnard_rubin_df(
    inverse_large_sample_df: Array | float, share: Array | float, complete_df: Array | float
) -> Array:
    """Combine the large-sample degrees of freedom with those of the observed data.

    ``share`` is the part of the total variance that is due to the imputation.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        observed_df = np.asarray(complete_df) * (1 - 2 / (complete_df + 3)) * (1 - share)
        observed_df = np.where(np.isinf(complete_df), np.inf, observed_df)
        return np.asarray(1 / (inverse_large_sample_df + 1 / observed_df))


def within_and_between(values: Sequence[Array], own: Sequence[Array]) -> tuple[Array, Array]:
    """Return the mean of the imputations' ``own`` covariances, and what the imputation adds."""
    count = len(values)
    centred = np.array(values) - np.mean(values, axis=0)
    return np.mean(own, axis=0), (1 + 1 / count) * centred.T @ centred / (count - 1)


class PooledTest(NamedTuple):
    """A Wald statistic on the chi-square scale; over ``df_constraint``, it is referred to F."""

    statistic: float
    pvalue: float
    df_constraint: int
    df_resid: float


def pooled_wald_test(
    values: Sequence[Array], contrasts: Sequence[Contrast], most_df: float
) -> PooledTest:
    """Test that several quantities are all 0, by Li, Raghunathan and Rubin's D1."""
    count, rank = len(values), len(values[0])
    within, between = within_and_between(values, [contrast.covariance for contrast in contrasts])
    estimates = [
        Estimate(value, np.diag(contrast.covariance), contrast.df)
        for value, contrast in zip(values, contrasts, strict=True)
    ]
    pooled = pool_estimates(estimates, most_df)
    increase = float(np.trace(np.linalg.solve(within, between))) / rank
    statistic = float(pooled.value @ np.linalg.solve(within, pooled.value)) / (1 + increase)
    if rank == 1:
        df = float(pooled.df[0])
    else:
        complete_df = min(float(np.median([contrast.joint_df for contrast in contrasts])), most_df)
        df = reiter_df(rank, count, increase, complete_df) or _li_df(
            rank, count, increase, complete_df
        )
    return PooledTest(statistic, wald_pvalue(statistic, rank, df), rank, df)


def _li_df(rank: int, count: int, increase: float, complete_df: float) -> float:
    """Return D1's large-sample degrees of freedom, combined with those of the observed data."""
    between_df = rank * (count - 1)
    share = increase / (1 + increase)
    if between_df > 4:
        excess = (between_df - 4) * (increase + 1 - 2 / between_df) ** 2
        inverse_df = increase**2 / (4 * increase**2 + excess)
    else:
        inverse_df = 2 * share**2 / (between_df * (1 + 1 / rank))
    return float(_barnard_rubin_df(inverse_df, share, complete_df))


def pool_parameter(parameters: Sequence[FrailtyParameter[Fit]], alpha: float) -> Estimate:
    """Pool a parameter of the frailty model, from its estimate and limits in each imputation."""
    first = parameters[0]
    # The paper's Wald limits are infinite at a variance of 0, so its fits are profiled too.
    interval = "profile" if "profile" in first.fit.intervals else None
    bands = np.hstack(
        [parameter_estimate(each, alpha, interval).band(alpha) for each in parameters]
    ).T
    if first.is_fixed:
        band, fmi = bands[0], np.nan
    elif first.can_vanish:
        shift = float(np.mean([each.standard_error_at_zero for each in parameters]))
        band, fmi = _pool_variances(bands, shift, alpha)
        if first.is_shared:
            band = np.where(np.isinf(band), band, np.minimum(band, first.fit.family.max_parameter))
    elif first.kind == "correlation":
        band, fmi = _pool_correlations(bands, alpha)
    else:
        band, fmi = _pool_bands(bands, alpha)
    pooled = Estimate.from_limits(band[:1], band[1:, None], alpha)
    return replace(pooled, missing_information=np.full(1, fmi))


def _pool_variances(bands: Array, shift: float, alpha: float) -> tuple[Array, float]:
    """Pool on the scale log(1 + variance / shift), which is finite at a variance of 0."""
    band, fmi = _pool_bands(np.log1p(bands / shift), alpha, (0, np.inf))
    return shift * np.expm1(np.where(band > 700, np.inf, band)), fmi


def _pool_correlations(bands: Array, alpha: float) -> tuple[Array, float]:
    """Pool on the arcsine scale. If any fit has no correlation, the limits are -1 and 1."""
    bounds = -np.pi / 2, np.pi / 2
    defined = ~np.isnan(bands[:, 0])
    angles, fmi = np.full(3, np.nan), np.nan
    if defined.sum() > 1:
        angles, fmi = _pool_bands(np.arcsin(bands[defined]), alpha, bounds)
    if not defined.all():
        angles[1:] = bounds
    return np.sin(angles), fmi


def _pool_bands(
    bands: Array, alpha: float, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[Array, float]:
    """Pool rows of an estimate and two limits; return the same three, and the missing information.

    Profile limits are not symmetric, so each side is pooled by itself, with the standard error
    that its limit implies. A limit at one of the ``bounds`` may have been cut short, and takes the
    larger of the two sides' errors.
    """
    errors = np.abs(bands[:, 1:] - bands[:, :1]) / normal_quantile(alpha)
    at_bound = np.column_stack([bands[:, 1] <= bounds[0], bands[:, 2] >= bounds[1]])
    errors = np.where(at_bound, errors.max(axis=1, keepdims=True), errors)
    known = ~np.isnan(errors).any(axis=1)
    within = np.mean(errors[known] ** 2, axis=0) if known.any() else np.full(2, np.nan)
    normal_df = np.full(2, np.inf)
    sides = pool_estimates(
        [Estimate(np.full(2, value), within, normal_df) for value in bands[:, 0]]
    )
    estimate, lower, upper = sides.band(alpha)
    assert sides.missing_information is not None
    fmi = sides.missing_information[np.isfinite(within)]
    band = np.clip([estimate[0], lower[0], upper[1]], *bounds)
    return band, float(fmi.mean()) if len(fmi) else np.nan
