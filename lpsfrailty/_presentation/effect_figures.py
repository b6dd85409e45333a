"""Gather what ``plot_effect`` shows: a hazard ratio along a covariate, or along time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import plain_name, varying_levels
from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._formula.messages import format_list
from lpsfrailty._inference import contrasts, smooths
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._numerics.estimate import IDENTITY
from lpsfrailty._prediction.times import GRID_POINTS
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting import curve_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCALE_NAMES = {"hazard_ratio": "Hazard ratio", "log_hazard_ratio": "Log hazard ratio"}


class EffectRequest(NamedTuple):
    """The options of ``plot_effect`` that choose the curve."""

    term: str | None
    reference: float | None
    at: Mapping[str, Any] | None
    alpha: float


class _EffectCurves(NamedTuple):
    """Tables of log hazard ratios under their labels, with the words and the rug of their plot."""

    tables: dict[str, pd.DataFrame]
    x_label: str
    comparison: str
    rug: Array


def plot_effect(
    part: Analysis,
    request: EffectRequest,
    kind: str,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the effect of one term of one hazard."""
    check_choice("kind", kind, _SCALE_NAMES)
    curves = _effect_curves(part, request, UserLabels(labels))
    y_label = f"{_SCALE_NAMES[kind]} {curves.comparison}"
    return curve_plots.draw_effect(
        ax, curves.tables, curves.x_label, y_label, curves.rug, as_ratios=kind == "hazard_ratio"
    )


def _spline_variables(design: Design) -> dict[str, str]:
    """Return the variable of each basis with fixed knots: ``{"ns(age, 3)": "age"}``."""
    variables = [variable for term in design.linear_terms for variable in term.variables]
    return {variable.label: variable.name for variable in variables if variable.is_curve}


def _only_curve(design: Design) -> str:
    choices = [*design.smooth_terms, *dict.fromkeys(_spline_variables(design).values())]
    if not choices:
        raise FormulaError("The model has no pspline() or tvc(), nor any spline: name a covariate.")
    if len(choices) > 1:
        raise FormulaError(
            f"term=None does not name one smooth term. Choose one of {format_list(choices, 20)}."
        )
    return choices[0]


def _effect_curves(part: Analysis, request: EffectRequest, labels: UserLabels) -> _EffectCurves:
    design = part.design
    term = _only_curve(design) if request.term is None else request.term
    name = _spline_variables(design).get(term, term)
    is_column = name in design.source.columns
    if not part.fit.has_smooth_baseline:
        return _contrast_curve(part, name if is_column else plain_name(name), request, labels)
    submodel = part.spline_submodel
    if is_column and not smooths.matching_terms(submodel, term):
        return _contrast_curve(part, name, request, labels)
    term = smooths.find_term(submodel, term)
    if term in design.varying:
        return _time_varying_curves(part, term, request, labels)
    position = design.smooths.index(term)
    if request.reference is not None or request.at:
        column = design.encoder.formula.smooths[position].columns[0]
        return _contrast_curve(part, column, request, labels)
    return _EffectCurves(
        {"": part.effect_table(term, None, request.alpha)},
        labels.find(term, plain_name(term)),
        "against the sample's average log hazard",
        np.concatenate([each.rows.predictors.smooth[:, position] for each in part.designs]),
    )


def _time_varying_curves(
    part: Analysis, term: str, request: EffectRequest, labels: UserLabels
) -> _EffectCurves:
    """Return the curve of a tvc term; that of a factor has one for each level but the reference."""
    if request.reference is not None or request.at:
        raise ValueError(
            f"reference= and at= do not apply to {term}, whose curve is a function of time."
        )
    design, name = part.design, plain_name(term)
    effect = part.effect_table(term, None, request.alpha)
    tables = curve_plots.split_by(effect, "coefficient")
    levels, reference = varying_levels(design, term)
    level_labels = [labels.level(name, level) for level in levels]
    subject = labels.find(term, name)
    if len(level_labels) == 1 and level_labels[0]:
        subject += f": {level_labels[0]}"
    if reference:
        subject += f" against {labels.level(name, reference)}"
    if len(set(level_labels)) == len(tables):
        tables = dict(zip(level_labels, tables.values(), strict=True))
    event_times = design.rows.last_time[design.rows.failed]
    return _EffectCurves(tables, labels.time_axis(design), f"of {subject}", event_times)


def _contrast_curve(
    part: Analysis, name: str, request: EffectRequest, labels: UserLabels
) -> _EffectCurves:
    """Return the contrast of a grid of a covariate's values with one reference value."""
    column = part.design.column(name).dropna()
    if column.dtype.kind not in "iuf":
        raise DataError(f"{name!r} is not numeric: use contrast() or plot_hazard_ratios().")
    by_fit = [design.column(name).dropna().to_numpy(float) for design in part.designs]
    values, low, high = np.concatenate(by_fit), max(map(np.min, by_fit)), min(map(np.max, by_fit))
    reference = np.median(values) if request.reference is None else request.reference
    grid = np.union1d(np.linspace(low, high, GRID_POINTS), [reference])
    asked = contrasts.comparisons(part.design, name, [reference, *grid], None, request.at, False)
    if asked.index.nlevels > 1:
        raise ValueError("at= must give one value for each column.")
    log_ratios = replace(part.contrasts(asked), scale=IDENTITY).band(request.alpha)
    table = pd.DataFrame(np.column_stack([grid, *log_ratios]), columns=["at", *LIMITS])
    return _EffectCurves({"": table}, labels.find(name), f"against {reference:.4g}", values)
