"""Hazard ratios between values of one variable, through every term that holds it.

With interactions, splines or tvc terms, no single coefficient is such a ratio. So each value is
coded as new data would be, and the log hazard ratio is the difference of two linear predictors.
"""

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.estimable import not_estimable
from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.term_labels import terms_of
from lpsfrailty._errors import DataError, FormulaError, check_choice, silenced, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.categories import categorise
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._formula.messages import listed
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


def _levels(design: Design, name: str, advice: str) -> list[Any]:
    """Return a column's distinct values, with any reference level of the model first."""
    column = design.column(name)
    if not is_text(column) and column.nunique() > MOST_LEVELS:
        raise DataError(f"{name!r} takes many values, so choose some: {advice}.")
    levels = list(categorise(column).categories)
    for term in terms_of(design):
        for k, variable in enumerate(term.variables):
            if variable.name == name and (reference := term.reference(k)) is not None:
                row = np.flatnonzero(variable.codes == variable.levels.index(reference))[:1]
                first = level_codes(column.iloc[row], pd.Index(levels))
                return [levels[j] for j in dict.fromkeys([*first, *range(len(levels))])]
    return levels


def _effect_modifiers(design: Design, variable: str) -> list[str]:
    """Return the columns that share a term with the variable."""
    design.column(variable)
    formula = design.encoder.formula
    if any(variable in part.columns for part in formula.strata):
        raise FormulaError(
            f"{variable!r} defines strata, whose baselines are not proportional, so it has no "
            "hazard ratio."
        )
    terms = [
        *formula.terms,
        *([part] for part in (*formula.offsets, *formula.smooths, *formula.varying)),
    ]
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
    modifiers, time_key = _effect_modifiers(design, variable), _time_key(design, variable)
    names = [] if by is None else _as_list(by, "by")
    if variable in (*names, *(at or {})) or set(names) & set(at or {}):
        raise DataError("A column may be only one of the variable, by= and at=.")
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
            f"The effect of {variable!r} depends on {listed(unspecified)}. Ask for each subgroup "
            f"with by={unspecified[0]!r}, or choose a value with at={{{unspecified[0]!r}: ...}}."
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
        raise DataError(f"That is more than {_MOST_CONTRASTS:,} contrasts: ask for fewer values.")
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
            f"The model's terms are undefined at some values of {requested.variable!r}."
        )
    departures = design.departures(design.encoder.encode(frame, False).predictors)
    differences = departures[requested.second] - departures[requested.first]
    return encoded.predictors, not_estimable(differences)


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
            f"{listed(requested.index[inestimable])}, which is NaN: it needs a column that was "
            "left out of the model, as when a subgroup lacks a level or one covariate fixes "
            "another."
        )
    return Estimate(np.where(inestimable, np.nan, value), variance, df, LOG, requested.index)
