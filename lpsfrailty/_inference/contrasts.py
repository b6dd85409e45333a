"""Hazard ratios between values of one variable, through every term that holds it.

With interactions, splines or tvc terms, no single coefficient is such a ratio. So each value is
coded as new data would be, and the log hazard ratio is the difference of two linear predictors.
Where the subgroups are those of a random term, it includes their own random slopes, or their
effects in a term such as (1 | centre:treat).
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.estimable import not_estimable
from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    check_choice,
    silenced,
    warn,
)
from lpsfrailty._fit.contrast_profile import contrast_profiles
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.frailty import NO_MAXIMUM
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.categories import categorise
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.text import as_text, is_text
from lpsfrailty._inference import smooths
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import LOG, Estimate
from lpsfrailty._prediction.sample import MOST_LEVELS

_MOST_CONTRASTS = 100_000


class Comparisons(NamedTuple):
    """The hazard ratios to estimate: rows ``second`` of ``settings`` against rows ``first``.

    ``index`` labels each ratio, and ``against`` names their reference value if they share one.
    """

    variable: str
    settings: pd.DataFrame
    first: Array
    second: Array
    index: pd.Index
    against: str | None


def _as_list(values: Any, name: str) -> list[Any]:
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if not values or not all(pd.api.types.is_scalar(value) and pd.notna(value) for value in values):
        raise DataError(f"The values of {name!r} must be a flat list, with none missing.")
    return values


def grouping_columns(design: Design) -> set[str]:
    """Return the columns that name the groups of the frailty and of the other random terms."""
    effects = design.encoder.formula.effects
    return {name for effect in effects for part in effect.groups for name in part.columns}


def _levels(design: Design, name: str, advice: str) -> list[Any]:
    """Return a column's distinct values, with any reference level of the model first."""
    column = design.column(name)
    are_labels = is_text(column) or name in grouping_columns(design)
    if not are_labels and column.nunique() > MOST_LEVELS:
        raise DataError(f"{name!r} takes many values, so choose some: {advice}.")
    levels = list(categorise(column).categories)
    for term in design.linear_terms:
        for k, variable in enumerate(term.variables):
            if variable.name == name and (reference := term.reference(k)) is not None:
                row = np.flatnonzero(variable.codes == variable.levels.index(reference))[:1]
                first = level_codes(column.iloc[row], pd.Index(levels))
                return [levels[j] for j in dict.fromkeys([*first, *range(len(levels))])]
    return levels


def _effect_modifiers(design: Design, variable: str, within_groups: bool) -> list[str]:
    """Return the columns that share a term with the variable; within groups, a random one too."""
    design.column(variable)
    formula = design.encoder.formula
    if any(variable in part.columns for part in formula.strata):
        raise FormulaError(
            f"{variable!r} defines strata, whose baselines are not proportional, so it has no "
            "hazard ratio. Compare its curves with predict(), or enter it as a covariate."
        )
    terms = [
        *formula.terms,
        *([part] for part in (*formula.offsets, *formula.smooths, *formula.varying)),
    ]
    if within_groups:
        terms += [term for effect in formula.effects for term in effect.slopes]
    columns = [[name for part in term for name in part.columns] for term in terms]
    if not (holding := [names for names in columns if variable in names]):
        raise FormulaError(f"{variable!r} is not a covariate with a fixed effect in the model.")
    return list(dict.fromkeys(name for names in holding for name in names if name != variable))


def _time_key(design: Design, variable: str) -> str | None:
    """Return the key of ``at`` that holds the time, if the variable's effect changes with it."""
    formula = design.encoder.formula
    if not any(variable in part.columns for part in formula.varying):
        return None
    taken = any("time" in part.columns for part in formula.predictors)
    return "follow-up time" if taken else "time"


def _subgroups(design: Design, variable: str, by: Any, at: Any) -> dict[str, list[Any]]:
    """Return the values of each ``by`` and ``at`` variable; every effect modifier needs some."""
    if not isinstance(at, Mapping | None):
        raise TypeError("at= must be a dict, such as {'age': 60}.")
    names = [] if by is None else _as_list(by, "by")
    within_groups = not grouping_columns(design).isdisjoint([*names, *(at or {})])
    modifiers = _effect_modifiers(design, variable, within_groups)
    time_key = _time_key(design, variable)
    if variable in (*names, *(at or {})) or set(names) & set(at or {}):
        raise DataError(
            "A column may be only one of the variable, by= and at=. Name each column once."
        )
    groups = {name: _levels(design, name, f"at={{{name!r}: [...]}}") for name in names}
    groups |= {name: _as_list(values, name) for name, values in (at or {}).items()}
    if time_key and time_key not in groups:
        raise FormulaError(
            f"The effect of {variable!r} changes with time: give at={{{time_key!r}: [...]}}."
        )
    for name in groups.keys() - {time_key}:
        design.column(name)
    if unspecified := [name for name in modifiers if name not in groups]:
        raise FormulaError(
            f"The effect of {variable!r} depends on {format_list(unspecified)}. Ask for each "
            f"subgroup with by={unspecified[0]!r}, or choose a value with "
            f"at={{{unspecified[0]!r}: ...}}."
        )
    return groups


def comparisons(
    design: Design, variable: str, values: Any, by: Any, at: Any, pairwise: bool
) -> Comparisons:
    """Pair the values of a variable within each subgroup: all pairs, or each with the first."""
    check_choice("pairwise", pairwise, (True, False))
    groups = _subgroups(design, variable, by, at)
    if values is None:
        values = _levels(design, variable, f"contrast({variable!r}, [50, 60]) is 60 against 50")
    values = _as_list(values, variable)
    if (count := len(values)) < 2:
        raise DataError(
            f"A contrast needs at least two values of {variable!r}, the reference first."
        )
    n_contrasts = np.prod([len(levels) for levels in groups.values()], dtype=float) * (count - 1)
    if n_contrasts * (count / 2 if pairwise else 1) > _MOST_CONTRASTS:
        raise DataError(
            f"This asks for more than {_MOST_CONTRASTS:,} contrasts, which is the limit. Ask for "
            "fewer values."
        )
    subgroups = list(product(*groups.values()))
    settings = pd.DataFrame(
        [(*subgroup, value) for subgroup in subgroups for value in values],
        columns=[*groups, variable],
    )
    pairs = list(combinations(range(count), 2)) if pairwise else [(0, k) for k in range(1, count)]
    first, second = np.vstack([np.array(pairs) + k * count for k in range(len(subgroups))]).T
    shown = [name for name in groups if pd.api.types.is_list_like((at or {}).get(name, []))]
    keys = [settings[name].iloc[second] for name in (*shown, variable)]
    if pairwise:
        keys.append(settings[variable].iloc[first].rename("against"))
    index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    against = None if pairwise else f"against {as_text(values[0])}"
    return Comparisons(variable, settings, first, second, index, against)


def over_all_groups(design: Design, requested: Comparisons) -> Comparisons | None:
    """Return the same comparisons at the mean of the random effects, if they are within groups.

    There are none if the groups also enter the fixed effect, which then has no one value.
    """
    variable, settings = requested.variable, requested.settings
    columns = sorted(grouping_columns(design) & set(requested.index.names) - {variable})
    if not columns or set(columns) & set(_effect_modifiers(design, variable, within_groups=False)):
        return None
    in_first = (settings[columns] == settings[columns].iloc[0]).all(axis=1).to_numpy()
    kept = in_first[requested.first]
    return requested._replace(
        settings=settings.drop(columns=columns),
        first=requested.first[kept],
        second=requested.second[kept],
        index=requested.index[kept].droplevel(columns),
    )


def _predictors(design: Design, requested: Comparisons) -> tuple[Predictors, Array]:
    """Code the settings, and flag the comparisons that cannot be estimated.

    The other columns, which cancel, come from a fitted row.
    """
    columns, settings = design.source.columns, requested.settings
    frame = columns.iloc[np.zeros(len(settings), dtype=int)].reset_index(drop=True)
    for name in settings.columns.difference([_time_key(design, requested.variable) or ""]):
        frame[name] = settings[name]
    with silenced():
        encoded = design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"The model's terms are undefined at some values of {requested.variable!r}. Choose "
            "values within the range of the data."
        )
    departures = design.departures(design.encoder.encode(frame, False).predictors)
    differences = departures[requested.second] - departures[requested.first]
    return encoded.predictors, not_estimable(differences)


def _groups_of_settings(
    design: Design, settings: pd.DataFrame, columns: list[str]
) -> tuple[Array, Array]:
    """Return each setting's group in each term, or -1; and which terms these columns decide.

    The normal terms come first, and then the shared frailty. A centre decides its country too, but
    a country does not decide a centre.
    """
    rows = design.rows
    assert rows.predictors.groups is not None
    cluster = np.full(len(rows), -1) if rows.cluster is None else rows.cluster
    fitted = np.column_stack([rows.predictors.groups, cluster])
    n_fitted = len(fitted)
    cell = np.zeros(n_fitted + len(settings), dtype=np.intp)
    for name in columns:
        column = categorise(design.column(name))
        codes = np.r_[column.codes, level_codes(settings[name], column.categories)]
        cell = pair_codes(cell, codes + 1)
    groups = np.full((cell.max() + 1, fitted.shape[1]), -1)
    groups[cell[:n_fitted]] = fitted
    decided = np.all(groups[cell[:n_fitted]] == fitted, axis=0)
    return np.where(decided, groups[cell[n_fitted:]], -1), decided


def _own_groups(
    design: Design, requested: Comparisons, predictors: Predictors, columns: list[str]
) -> tuple[Array, Array]:
    """Return each setting's groups, and flag the terms whose effects enter a ratio.

    Such a term has a slope that the variable changes, or groups that it divides.
    """
    assert predictors.slopes is not None
    groups, decided = _groups_of_settings(design, requested.settings, columns)
    change = predictors.slopes[requested.second] - predictors.slopes[requested.first]
    terms = design.rows.random_terms
    varies = [np.any(term.values(change) != term.values(0 * change)) for term in terms]
    enters = decided & [*varies, False]
    if requested.variable in grouping_columns(design):
        finer, divided = _groups_of_settings(
            design, requested.settings, [*columns, requested.variable]
        )
        divided &= ~decided
        groups, enters = np.where(divided, finer, groups), enters | divided
    return groups, enters


def _why_all_get_the_mean(design: Design, variable: str, columns: list[str]) -> str:
    """Say which term the model needs, to give each group a ratio of its own."""
    if not design.random_terms and variable in grouping_columns(design):
        return (
            f"The frailties of {design.cluster_name} enter a contrast only if the model has "
            f"another random term too, so all values of {format_list(columns)} get the mean hazard "
            f"ratio. For each group's own, add (1 | {columns[-1]})."
        )
    return (
        f"The model has no random slope of {variable!r} for these values of "
        f"{format_list(columns)}, so all get the mean hazard ratio. For each group's own, "
        f"add a term such as (1 + {variable} | {columns[-1]})."
    )


def _within_groups(
    submodel: Submodel[Fit],
    requested: Comparisons,
    predictors: Predictors,
    mean_effect: Estimate,
    gradient: Array,
) -> Estimate:
    """Add the random effects of any groups that the subgroups name to the mean effect."""
    design, variable = submodel.design, requested.variable
    columns = sorted(grouping_columns(design) & set(requested.settings) - {variable})
    if not columns:
        return mean_effect
    enters = np.zeros(0, dtype=bool)
    if design.random_terms:
        groups, enters = _own_groups(design, requested, predictors, columns)
    if not enters.any():
        if set(columns).isdisjoint(_effect_modifiers(design, variable, within_groups=False)):
            warn(_why_all_get_the_mean(design, variable, columns))
        return mean_effect
    pairs = np.array([requested.first, requested.second])
    predictors = replace(predictors, groups=groups[:, :-1])
    own = submodel.fit.frailty.predictor.log_hazard_ratios_in_groups(
        predictors.take(pairs[0]), predictors.take(pairs[1]), groups[pairs, -1], gradient
    )
    if np.isnan(own.variance).any():
        warn(f"The limits of the groups' hazard ratios are NaN: {NO_MAXIMUM}", ConvergenceWarning)
    unseen = np.any(groups[pairs][:, :, enters] < 0, axis=(0, 2))
    if unseen.any():
        warn(
            f"The fit has no group for {format_list(requested.index[unseen])}, whose contrast is "
            "NaN."
        )
    slopes = own.value - gradient @ submodel.fit.parameters
    value = np.where(unseen, np.nan, mean_effect.value + slopes)
    return Estimate(value, own.variance, own.df, LOG, requested.index)


def estimates(submodel: Submodel[Fit], requested: Comparisons) -> Estimate:
    """Return the hazard ratios, with the uncertainty that ``conf_int`` and the tests use."""
    design, fit = submodel.design, submodel.fit
    predictors, inestimable = _predictors(design, requested)
    reference, compared = predictors.take(requested.first), predictors.take(requested.second)
    linear, smooth = compared.linear - reference.linear, None
    value = linear @ submodel.coefficients + compared.offset - reference.offset
    if design.smooth_terms:
        time_key = _time_key(design, requested.variable)
        times = requested.settings[time_key].to_numpy()[requested.first] if time_key else None
        smooth = smooths.contrast_gradient(
            cast(SplineSubmodel, submodel), reference, compared, times
        )
        value = value + smooth @ fit.parameters
    variance, df = fit.uncertainty.log_hazard_ratio(submodel, linear, smooth)
    if inestimable.any():
        warn(
            f"The data cannot estimate the contrast of {requested.variable!r} for "
            f"{format_list(requested.index[inestimable])}, which is NaN: it needs a column that "
            "was left out of the model, as when a subgroup lacks a level or one covariate fixes "
            "another."
        )
    value = np.where(inestimable, np.nan, value)
    gradient = np.zeros((len(value), len(fit.parameters))) if smooth is None else smooth.copy()
    gradient[:, submodel.coefficient_positions] = linear
    profiles = contrast_profiles(submodel, gradient, value)
    mean_effect = Estimate(value, variance, df, LOG, requested.index, profiles=profiles)
    return _within_groups(submodel, requested, predictors, mean_effect, gradient)
