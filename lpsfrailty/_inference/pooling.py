"""Rubin's rules over fits to multiply imputed data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._fit.small_sample import contrast
from lpsfrailty._inference import components, contrasts
from lpsfrailty._inference.d1 import reiter_df
from lpsfrailty._inference.tables import heterogeneity_table
from lpsfrailty._numerics import LIMITS, Array, exp, normal_quantile
from lpsfrailty._numerics.tails import t_pvalue, t_quantile, wald_pvalue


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


def hazard_ratios(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    """Return the exponentiated coefficients."""
    table = coefficient_table(fits, alpha)
    ratios = exp(table[LIMITS]).rename(columns={"estimate": "hazard_ratio"})
    return ratios.assign(pvalue=table["pvalue"], fmi=table["fmi"])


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
        complete_df = float(_complete_df(fits, own))
        df = reiter_df(rank, count, increase, complete_df) or float(
            _degrees(inverse, share, complete_df)
        )
    return statistic, wald_pvalue(statistic, rank, df), rank, df


def contrast_estimates(fits: Sequence[Fit], asked: contrasts.Comparisons) -> contrasts.Estimates:
    """Pool log hazard ratios, which each fit works out through its own knots and curves."""
    values, variances, df = np.swapaxes([contrasts.estimates(fit, asked) for fit in fits], 0, 1)
    found = rubin(values, variances, _complete_df(fits, df))
    return contrasts.Estimates(found.estimate, found.error**2, found.df)


def pooled_band(
    values: Array, alpha: float, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[Array, float]:
    """Pool (imputations, estimate and limits); return the same three, and the ``fmi``.

    Each side's variance is read off the fits' own limits, so that their skew is kept. A limit
    that was stopped at one of the ``bounds`` says only that its side is at least so wide.
    """
    widths = np.abs(values[:, 1:] - values[:, :1]) / normal_quantile(alpha)
    stopped = np.column_stack([values[:, 1] <= bounds[0], values[:, 2] >= bounds[1]])
    widths = np.where(stopped, widths.max(axis=1, keepdims=True), widths)
    known = ~np.isnan(widths).any(axis=1)
    within = np.mean(widths[known] ** 2, axis=0) if known.any() else np.full(2, np.nan)
    found = rubin(values[:, [0, 0]], within[None], np.inf)
    margins = t_quantile(alpha, found.df) * found.error * [-1, 1]
    fmi = found.fmi[np.isfinite(within)]
    band = np.clip(found.estimate[0] + np.r_[0, margins], *bounds)
    return band, float(fmi.mean()) if len(fmi) else np.nan


def pooled_variance(values: Array, shift: float, alpha: float) -> tuple[Array, float]:
    """Pool variances with their limits on the scale log(1 + v / shift), which is finite at 0."""
    band, fmi = pooled_band(np.log1p(values / shift), alpha, (0, np.inf))
    return shift * np.expm1(np.where(band > 700, np.inf, band)), fmi


def _pooled_v(fits: Sequence[Fit], alpha: float) -> tuple[list[float], float]:
    values = np.array(
        [[fit.frailty_parameter, *fit.limits(normal_quantile(alpha))] for fit in fits]
    )
    shift = float(np.mean([fit.design.rows.null_standard_error for fit in fits]))
    band, fmi = pooled_variance(values, shift, alpha)
    return np.where(np.isinf(band), band, np.minimum(band, fits[0].family.ceiling)).tolist(), fmi


def frailty_summary(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    """Return the pooled measures of heterogeneity, with a last column ``fmi``."""
    fits[0].require_frailty("frailty_summary()")
    band, fmi = _pooled_v(fits, alpha)
    return heterogeneity_table(fits[0].family, *band).assign(fmi=fmi)


def variance_components(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    """Return the pooled variance of each random term, and each correlation."""
    first, rows = fits[0], {}
    if not first.design.random_terms:
        first.require_frailty("variance_components()")
    if first.design.clusters is not None:
        (band, fmi), family = _pooled_v(fits, alpha), first.family
        if family.name != "lognormal":
            band = [
                frailty_parameter
                if np.isnan(frailty_parameter)
                else family.variance(frailty_parameter)
                for frailty_parameter in band
            ]
        rows[first.design.cluster_name] = [*band, family.name, fmi]
    if several := [fit for fit in fits if isinstance(fit, MultilevelFit)]:
        tables = [components.variance_components(fit, alpha) for fit in several]
        rows = {
            name: rows.get(name) or _normal_row(several, tables, name, alpha)
            for name in tables[0].index
        }
    columns = [*LIMITS, "distribution", "fmi"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)


def _normal_row(
    fits: list[MultilevelFit], tables: list[pd.DataFrame], name: str, alpha: float
) -> list[Any]:
    """Pool a normal variance; or a correlation as an angle, over the fits that have one."""
    values = np.array([table.loc[name, LIMITS] for table in tables], dtype=float)
    if name in fits[0].components:
        shift = float(np.mean([_null_error(fit, name) for fit in fits]))
        band, fmi = pooled_variance(values, shift, alpha)
        return [*band, "normal", fmi]
    band, fmi, defined = np.full(3, np.nan), np.nan, ~np.isnan(values[:, 0])
    if defined.sum() > 1:
        band, fmi = pooled_band(np.arcsin(values[defined]), alpha, (-np.pi / 2, np.pi / 2))
    return [*np.sin(band if defined.all() else [band[0], -np.pi / 2, np.pi / 2]), "normal", fmi]


def _null_error(fit: MultilevelFit, name: str) -> float:
    """Return roughly the standard error that a variance would have near 0."""
    precision = fit.precisions(part := fit.components[name])
    total = precision.sum() / (precision @ precision)
    noise = max(total - fit.variance(part), 1e-3 * total)
    return float(noise * np.sqrt(2 / (precision.sum() * total)))
