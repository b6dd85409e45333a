"""Likelihood-ratio tests between nested fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.checks import redundant_columns
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference.equal_smoothing import at_equal_smoothing, same_baselines
from lpsfrailty._inference.nested_levels import added_variances
from lpsfrailty._inference.restriction import allowing_for_variance, free_columns
from lpsfrailty._inference.smooths import ChiSquare, added_smooths
from lpsfrailty._numerics import Array


def compare(fits: Sequence[Fit]) -> pd.DataFrame:
    """Return each fit's AIC, and its test against the one before where they are nested."""
    for k, fit in enumerate(fits[1:], start=2):
        _check_comparable(fits[0], fit, k)
    rows = []
    for before, fit in zip([None, *fits], fits, strict=False):
        test = before and (_test(before, fit) or _test(fit, before))
        rows.append(
            (
                fit.design.source.formula,
                _distribution(fit),
                fit.log_likelihood,
                fit.n_parameters,
                2 * (fit.n_parameters - fit.log_likelihood),
                *(test or [np.nan] * 4),
            )
        )
    names = ["formula", "distribution", "llf", "df_model", "aic", "statistic", "df", "pvalue"]
    table = pd.DataFrame(rows, columns=[*names, "df_resid"])
    return table if isinstance(fits[0], LPSFit) else table[names]


def _distribution(fit: Fit) -> str:
    if fit.design.clusters is None:
        return "normal" if fit.design.random_terms else "none"
    return fit.family.name


def _check_comparable(first: Fit, other: Fit, number: int) -> None:
    if isinstance(first, CoxFit) != isinstance(other, CoxFit):
        raise FormulaError("anova() cannot compare a full likelihood with Cox's partial one.")
    one, two = first.design.rows, other.design.rows
    same = len(one) == len(two) and all(
        np.array_equal(getattr(one, name), getattr(two, name))
        for name in ("start", "stop", "event", "upper", "weight")
    )
    if not same:
        raise DataError(
            f"Fits 1 and {number} are on different rows ({len(one):,} and {len(two):,}), or on "
            "other times, events or weights. Fit all to the same rows, in the same order: a "
            "missing value in one covariate drops its row from that model alone."
        )
    if isinstance(first, CoxFit) and isinstance(other, CoxFit):
        strata = _same_groups(one.predictors.stratum, two.predictors.stratum)
        if first.ties != other.ties or not strata:
            raise FormulaError("anova() needs Cox fits with the same ties and the same strata.")
    if len({fit.settings.method for fit in (first, other) if isinstance(fit, LPSFit)}) > 1:
        raise FormulaError("anova() needs fits made with the same method.")


def _same_groups(one: Array, two: Array) -> bool:
    return np.array_equal(pd.factorize(one)[0], pd.factorize(two)[0])


def _is_nested(small: Fit, large: Fit) -> bool:
    inner, outer = small.design.rows, large.design.rows
    if isinstance(small, LPSFit) and isinstance(large, LPSFit):
        truncation = (
            inner.cluster is None or small.settings.left_truncated == large.settings.left_truncated
        )
        if not (truncation and same_baselines(small, large)):
            return False
    if not (
        _same_groups(inner.predictors.stratum, outer.predictors.stratum)
        and set(small.design.smooth_terms) <= set(large.design.smooth_terms)
    ):
        return False
    extra = np.column_stack(
        [free_columns(inner.predictors), inner.predictors.offset - outer.predictors.offset]
    )
    joined = replace(outer.predictors, linear=np.hstack([outer.predictors.linear, extra]))
    return len(redundant_columns(replace(outer, predictors=joined))) == extra.shape[1]


def _test(small: Fit, large: Fit) -> tuple[float, ...] | None:
    """Return ``statistic, df, pvalue, df_resid``; None unless the models are strictly nested."""
    counts = added_variances(small, large)
    if counts is None or not _is_nested(small, large):
        return None
    variances, correlations = counts
    inner, outer = small.design.rows, large.design.rows
    weights = np.ones(
        free_columns(outer.predictors).shape[1]
        - free_columns(inner.predictors).shape[1]
        + correlations
    )
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if isinstance(small, LPSFit) and isinstance(large, LPSFit):
        statistic, added = np.nan, list[Array]()
        with large.refitting():
            statistic, added = at_equal_smoothing(small, large)
        weights = np.concatenate([weights, *added])
    statistic = max(statistic, 0.0)
    plain = ChiSquare.matching(statistic, weights)
    if not variances:
        if not len(weights):
            return None
        if correlations or set(large.design.smooth_terms) - set(small.design.smooth_terms):
            return *plain[:2], *added_smooths(small, large, statistic, weights)
        return *plain[:2], *allowing_for_variance(small, large, statistic, len(weights))
    # Variances are added too, and half the time each one's estimate is on the boundary.
    tail = plain.pvalue if len(weights) else 0.0
    for count in range(1, variances + 1):
        wider = ChiSquare.matching(statistic, np.append(weights, np.ones(count)))
        tail += float(special.comb(variances, count) * special.chdtrc(wider.df, wider.statistic))
    return *wider[:2], tail / 2**variances, np.inf
