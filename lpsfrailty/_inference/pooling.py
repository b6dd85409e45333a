"""Rubin's rules over fits to multiply imputed data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._fit.allowance import contrast
from lpsfrailty._fit.base import Fit
from lpsfrailty._inference.tables import heterogeneity_table
from lpsfrailty._inference.tails import t_pvalue, t_quantile, wald_pvalue
from lpsfrailty._numerics import LIMITS, Array, normal_quantile


class Pooled(NamedTuple):
    """Estimates, their errors and degrees of freedom, and the fraction of missing information."""

    estimate: Array
    error: Array
    df: Array
    fmi: Array


def rubin(estimates: Array, variances: Array, complete_df: Array | float) -> Pooled:
    """Pool (imputations, quantities), with Barnard and Rubin's degrees of freedom."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    df = _degrees(share**2 / (count - 1), share, complete_df)
    return Pooled(estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def _degrees(inverse: Array | float, share: Array | float, complete: Array | float) -> Array:
    """Join the reciprocal of the large-sample degrees of freedom with those of the data."""
    with np.errstate(divide="ignore"):
        observed = np.asarray(complete) * (1 - 2 / (complete + 3)) * (1 - share)
        return np.asarray(1 / (inverse + 1 / observed))


def _complete_df(fits: Sequence[Fit], own: Array) -> Array:
    """Return the fits' own degrees of freedom, or if fewer the events less the coefficients."""
    events = np.mean([fit.design.rows.n_events for fit in fits])
    return np.minimum(np.median(own, axis=0), max(events - len(fits[0].coefficients), 1))


def combinations(fits: Sequence[Fit], matrix: Array) -> Pooled:
    """Pool each row of ``matrix @ coefficients``."""
    found = [contrast(fit, matrix) for fit in fits]
    return rubin(
        np.array([matrix @ fit.coefficients for fit in fits]),
        np.array([np.diag(one.covariance) for one in found]),
        _complete_df(fits, np.array([one.df for one in found])),
    )


def covariances(fits: Sequence[Fit], matrix: Array) -> tuple[Array, Array]:
    """Return the covariance within imputations, and that which the imputing adds."""
    estimates = np.array([matrix @ fit.coefficients for fit in fits])
    centred, count = estimates - estimates.mean(axis=0), len(fits)
    within = np.mean([contrast(fit, matrix).covariance for fit in fits], axis=0)
    return within, (1 + 1 / count) * centred.T @ centred / (count - 1)


def coefficient_table(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    """Return each pooled coefficient with its standard error, limits, test and ``fmi``."""
    names = fits[0].design.names
    estimate, error, df, fmi = combinations(fits, np.eye(len(names)))
    margin, t = t_quantile(alpha, df) * error, estimate / error
    columns = [estimate, estimate - margin, estimate + margin, error, t, t_pvalue(t, df), df, fmi]
    headings = [*LIMITS, "error", "t", "pvalue", "df", "fmi"]
    return pd.DataFrame(np.column_stack(columns), index=names, columns=headings)


def joint_test(fits: Sequence[Fit], matrix: Array) -> tuple[float, float, int, float]:
    """Return Li, Raghunathan and Rubin's D1 on the chi-square scale, its p-value and both df."""
    rank, count = len(matrix), len(fits)
    within, between = covariances(fits, matrix)
    pooled = combinations(fits, matrix)
    increase = float(np.trace(np.linalg.solve(within, between))) / rank
    statistic = float(pooled.estimate @ np.linalg.solve(within, pooled.estimate)) / (1 + increase)
    size, share = rank * (count - 1), increase / (1 + increase)
    if rank == 1:
        df = float(pooled.df[0])
    else:
        inverse = 2 * share**2 / (size * (1 + 1 / rank))
        if size > 4:
            inverse = increase**2 / (4 * increase**2 + (size - 4) * (increase + 1 - 2 / size) ** 2)
        own = np.array([contrast(fit, matrix).joint_df for fit in fits])
        df = float(_degrees(inverse, share, _complete_df(fits, own)))
    return statistic, wald_pvalue(statistic, rank, df), rank, df


def pooled_variance(values: Array, shift: float, alpha: float) -> tuple[Array, float]:
    """Pool (imputations, estimate and limits) on the scale log(v + shift), which is finite at 0.

    Each side's variance is read off the fits' own limits, so that their skew is kept. A lower
    limit that was stopped at 0 says only that its side is at least so wide.
    """
    scaled = np.log(values + shift)
    widths = np.abs(scaled[:, 1:] - scaled[:, :1]) / normal_quantile(alpha)
    widths[:, 0] = np.where(values[:, 1] > 0, widths[:, 0], widths.max(axis=1))
    known = ~np.isnan(widths).any(axis=1)
    within = np.mean(widths[known] ** 2, axis=0) if known.any() else np.full(2, np.nan)
    found = rubin(scaled[:, [0, 0]], within[None], np.inf)
    margins = t_quantile(alpha, found.df) * found.error * [-1, 1]
    band = np.maximum(np.exp(found.estimate[0] + np.r_[0, margins]) - shift, 0)
    band[0] = np.clip(band[0], values[:, 0].min(), values[:, 0].max())
    return band, float(found.fmi.mean()) if known.any() else np.nan


def frailty_summary(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    """Return the pooled measures of heterogeneity, with a last column ``fmi``."""
    fits[0].require_frailty("frailty_summary()")
    values = np.array([[fit.v, *fit.limits(normal_quantile(alpha))] for fit in fits])
    shift = float(np.mean([fit.design.rows.null_error for fit in fits]))
    band, fmi = pooled_variance(values, shift, alpha)
    family = fits[0].family
    band = np.where(np.isinf(band), band, np.minimum(band, family.ceiling))
    return heterogeneity_table(family, *map(float, band)).assign(fmi=fmi)
