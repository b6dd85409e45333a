"""Likelihood-ratio tests between nested fits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.checks import redundant_columns
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference.added_coefficients import added_coefficients, unpenalised_columns
from lpsfrailty._inference.equal_smoothing import at_equal_smoothing, same_baselines
from lpsfrailty._inference.nested_variances import added_variances, nested_but_for_distribution
from lpsfrailty._inference.smooth_tests import ChiSquare, added_smooths
from lpsfrailty._numerics import Array
from lpsfrailty._progress import progress_bar

_COLUMNS = ["formula", "distribution", "llf", "df_model", "aic", "statistic", "df", "pvalue"]


def compare(fits: Sequence[Fit]) -> pd.DataFrame:
    """Return each fit's AIC, and its test against the one before where they are nested."""
    for number, fit in enumerate(fits[1:], start=2):
        _check_comparable(fits[0], fit, number)
    with progress_bar(fits[0].progress, "anova", keep=False):
        tests = [_test(before, fit) or _test(fit, before) for before, fit in pairwise(fits)]
    for number, pair in enumerate(pairwise(fits), start=1):
        if nested_but_for_distribution(*pair) or nested_but_for_distribution(*pair[::-1]):
            warn(
                f"Fits {number} and {number + 1} are not nested, so there is no test: an effect "
                "that both have differs in its distribution. frailty(g) and (1 | g) are gamma by "
                "default, and an intercept with a slope is normal. Refit with "
                "distribution='lognormal', or use the larger fit's test_frailty()."
            )
    rows = []
    for fit, test in zip(fits, [None, *tests], strict=True):
        aic = 2 * (fit.n_parameters - fit.log_likelihood)
        sizes = fit.log_likelihood, fit.n_parameters, aic
        rows.append((_formula(fit), _distribution(fit), *sizes, *(test or [np.nan] * 4)))
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "df_resid"])
    return table if fits[0].has_smooth_baseline else table[_COLUMNS]


def _formula(fit: Fit) -> str:
    if (layout := fit.transitions) is None:
        return "; ".join(submodel.design.source.formula for submodel in fit.submodels)
    own_terms = [f"{name}: {terms}" for name, terms in layout.terms.items()]
    return "; ".join([layout.formula, *own_terms, *["gap time"] * (layout.timescale == "gap")])


def _distribution(fit: Fit) -> str:
    if fit.design.clusters is None:
        return "normal" if fit.design.random_terms else "none"
    return fit.family.name + (f", {fit.transitions.dependence}" if fit.transitions else "")


def _check_comparable(first: Fit, other: Fit, number: int) -> None:
    if first.has_smooth_baseline != other.has_smooth_baseline:
        raise FormulaError(
            "anova() cannot compare a full likelihood with Cox's partial likelihood. Fit all the "
            "models with lpsfrail(), or all with coxfrail()."
        )
    if [each.name for each in first.submodels] != [each.name for each in other.submodels]:
        raise FormulaError(
            f"Fits 1 and {number} model different events, so their likelihoods cannot be compared."
        )
    same_strata = True
    for one, two in zip(first.submodels, other.submodels, strict=True):
        rows, others = one.design.rows, two.design.rows
        if not all(map(np.array_equal, _outcomes(one), _outcomes(two))):
            raise DataError(
                f"Fits 1 and {number} are on different rows ({len(rows):,} and {len(others):,}), "
                "or on other times, events or weights. Fit all to the same rows, in the same "
                "order: a missing value in one covariate drops its row from that model alone."
            )
        same_strata &= _same_groups(rows.predictors.stratum, others.predictors.stratum)
    if not first.has_smooth_baseline and not (same_strata and first.estimator == other.estimator):
        raise FormulaError(
            "anova() needs Cox fits with the same ties= and the same strata(), since their partial "
            "likelihoods are otherwise not comparable."
        )
    if first.estimator != other.estimator:
        raise FormulaError("anova() needs fits made with the same method=.")


def _outcomes(submodel: Submodel[Fit]) -> list[Any]:
    """Return a hazard's times, events and weights. A transition's times are on the calendar."""
    rows, layout = submodel.design.rows, submodel.fit.transitions
    timed = layout.rows.take(layout.at_risk(submodel.index)) if layout else rows
    return [timed.start, timed.stop, rows.event, rows.upper, rows.weight]


def _same_groups(one: Array, two: Array) -> bool:
    return np.array_equal(pd.factorize(one)[0], pd.factorize(two)[0])


def _added_columns(small: Submodel[Fit], large: Submodel[Fit]) -> int | None:
    """Count the unpenalised columns that the larger hazard adds; None if it lacks any term."""
    inner, outer = small.design.rows, large.design.rows
    if not (
        np.array_equal(inner.stop, outer.stop)  # else their clocks differ
        and (inner.cluster is None or small.left_truncated == large.left_truncated)
        and _same_groups(inner.predictors.stratum, outer.predictors.stratum)
        and set(small.design.smooth_terms) <= set(large.design.smooth_terms)
    ):
        return None
    needed = unpenalised_columns(inner.predictors)
    extra = np.column_stack([needed, inner.predictors.offset - outer.predictors.offset])
    together = replace(outer.predictors, linear=np.hstack([outer.predictors.linear, extra]))
    if len(redundant_columns(replace(outer, predictors=together))) != extra.shape[1]:
        return None
    return unpenalised_columns(outer.predictors).shape[1] - needed.shape[1]


def _log_prior_at_null(small: Submodel[Fit], large: Submodel[Fit]) -> float | None:
    """Return the log density of the priors of the added coefficients, where these are 0.

    None means that the smaller model's priors are not those of the larger, with some held at 0.
    """
    inner, outer = small.design, large.design
    if not (inner.prior or outer.prior):
        return 0.0
    if not (
        outer.prior
        and set(inner.names) <= set(outer.names)
        and np.array_equal(inner.rows.predictors.offset, outer.rows.predictors.offset)
    ):
        return None
    shared = [outer.names.index(name) for name in inner.names]
    own = (inner.prior.mean, inner.prior.sd) if inner.prior else (np.zeros(1), np.full(1, np.inf))
    if not (
        np.allclose((outer.prior.mean[shared], outer.prior.sd[shared]), own, atol=0)
        and np.allclose(outer.exog[:, shared], inner.exog)
    ):
        return None
    return outer.prior.log_density(np.where(np.isin(outer.names, inner.names), outer.prior.mean, 0))


def _freed_parameters(small: Fit, large: Fit) -> int | None:
    """Count the parameters that only the smaller model fixes; None if it frees or moves any."""
    inner, outer = (
        {name: each.value for name, each in fit.frailty.parameters.items() if each.is_fixed}
        for fit in (small, large)
    )
    if not small.frailty.parameters:
        return 0
    return len(inner) - len(outer) if outer.items() <= inner.items() else None


def _test(small: Fit, large: Fit) -> tuple[float, ...] | None:
    """Return ``statistic, df, pvalue, df_resid``; None unless the models are strictly nested."""
    pairs = list(zip(small.submodels, large.submodels, strict=True))
    counts = added_variances(small, large)
    added = [_freed_parameters(small, large), *(_added_columns(*pair) for pair in pairs)]
    at_null = [_log_prior_at_null(*pair) for pair in pairs]
    if counts is None or None in added or None in at_null:
        return None
    variances, correlations = counts
    weights = np.ones(sum(count or 0 for count in added) + correlations)
    statistic = 2 * (
        large.log_likelihood + large.log_prior - small.log_likelihood - small.log_prior
    )
    smooth_fits = cast(LPSFit, small), cast(LPSFit, large)
    if large.has_smooth_baseline:
        if not same_baselines(*smooth_fits):
            return None
        statistic, of_smooths = np.nan, list[Array]()
        with large.refitting():
            statistic, of_smooths = at_equal_smoothing(*smooth_fits)
        weights = np.concatenate([weights, *of_smooths])
    statistic = max(statistic - 2 * sum(value or 0 for value in at_null), 0.0)
    chi_square = ChiSquare.matching(statistic, weights)
    if variances:
        return _on_boundary(statistic, weights, variances)
    if not len(weights):
        return None
    if correlations or any(
        set(b.design.smooth_terms) - set(a.design.smooth_terms) for a, b in pairs
    ):
        return *chi_square[:2], *added_smooths(*smooth_fits, statistic, weights)
    return *chi_square[:2], *added_coefficients(small, large, statistic, len(weights))


def _on_boundary(statistic: float, weights: Array, variances: int) -> tuple[float, ...]:
    """Test for added variances too: half the time, each one's estimate is on the boundary."""
    tail = ChiSquare.matching(statistic, weights).pvalue if len(weights) else 0.0
    for count in range(1, variances + 1):
        wider = ChiSquare.matching(statistic, np.append(weights, np.ones(count)))
        tail += float(special.comb(variances, count)) * wider.pvalue
    return *wider[:2], tail / 2**variances, np.inf
