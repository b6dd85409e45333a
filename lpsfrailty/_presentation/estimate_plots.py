"""Gather the tables for plots of estimates: the forest, effects and frailties."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.term_labels import plain_name, terms_of, varying_reference
from lpsfrailty._errors import DataError, FormulaError, check_choice, check_integer
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.text import as_text
from lpsfrailty._inference import contrasts, smooths
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._prediction.curves import GRID_POINTS
from lpsfrailty._presentation.entries import Effects, Labels, entries, interaction_notes
from lpsfrailty._reporting import curves, intervals
from lpsfrailty._reporting.numbers import MOST_DIGITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(
    effects: Effects, alpha: float, labels: Mapping[Any, str] | None, digits: int, ax: "Axes | None"
) -> "Axes":
    """Draw the rows of the manuscript's table."""
    if not effects.design.names:
        raise FormulaError("plot_hazard_ratios() needs a model with regression coefficients.")
    digits = check_integer("digits", digits, 0, MOST_DIGITS)
    words = Labels(labels)
    note = " ".join(interaction_notes(effects.design, words))
    return intervals.forest(ax, entries(effects, words), alpha, digits, note)


def caterpillar(table: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw frailties under their clusters' labels, in which 21.0 is 21."""
    name = ", ".join(map(str, table.index.names))
    labels = [", ".join(map(as_text, k if isinstance(k, tuple) else [k])) for k in table.index]
    return intervals.caterpillar(ax, table.set_axis(labels), name, alpha)


class EffectRequest(NamedTuple):
    """The options of ``plot_effect``."""

    term: str | None
    reference: float | None
    at: Mapping[str, Any] | None
    kind: str
    alpha: float


class _Curve(NamedTuple):
    """Log hazard ratios, what they run along and are set against, and the values for the rug."""

    groups: dict[str, pd.DataFrame]
    along: str
    against: str
    rug: Array


def _smooth(fit: LPSFit, term: str, request: EffectRequest, labels: Labels) -> _Curve:
    design, name = fit.design, plain_name(term)
    groups = curves.groups_of(smooths.effect(fit, term, None, request.alpha), "coefficient")
    if term not in design.varying:
        rug = design.rows.predictors.smooth[:, design.smooths.index(term)]
        return _Curve(
            groups, labels.find(term, name), "against the sample's average log hazard", rug
        )
    if request.reference is not None or request.at:
        raise ValueError(f"reference= and at= do not apply to {term}, which runs along time.")
    coded = [own.partition("[T.")[2][:-1] for own in design.varying[term]]
    levels = [labels.level(name, level) for level in coded]
    subject = labels.find(term, name) + f": {levels[0]}" * bool(len(levels) == 1 and levels[0])
    if all(coded) and (reference := varying_reference(design, term, coded)):
        subject += f" against {labels.level(name, reference)}"
    groups = (
        dict(zip(levels, groups.values(), strict=True))
        if len(set(levels)) == len(levels)
        else groups
    )
    rug = design.rows.last_seen[design.rows.failed]
    return _Curve(groups, labels.find(design.time_label), f"of {subject}", rug)


def _along(fit: Fit, name: str, request: EffectRequest, labels: Labels) -> _Curve:
    column = fit.design.column(name).dropna()
    if column.dtype.kind not in "iuf":
        raise DataError(f"{name!r} is not numeric: use contrast() or plot_hazard_ratios().")
    values = column.to_numpy(float)
    reference = np.median(values) if request.reference is None else request.reference
    grid = np.union1d(np.linspace(values.min(), values.max(), GRID_POINTS), [reference])
    asked = contrasts.comparisons(fit, name, [reference, *grid], None, request.at, False)
    if asked.index.nlevels > 1:
        raise ValueError("at= must give one value for each column.")
    ratios = contrasts.ratio_table(asked, contrasts.estimates(fit, asked), request.alpha)
    with np.errstate(divide="ignore"):
        table = pd.DataFrame(np.c_[grid, np.log(ratios.to_numpy()[:, :3])], columns=["at", *LIMITS])
    return _Curve({"": table}, labels.find(name), f"against {reference:.4g}", values)


def _curve(fit: Fit, request: EffectRequest, labels: Labels) -> _Curve:
    design, term = fit.design, request.term
    bases = {v.label: v.name for own in terms_of(design) for v in own.variables if v.is_curve}
    if term is None:
        if len(choices := [*design.smooth_terms, *dict.fromkeys(bases.values())]) != 1:
            raise FormulaError(
                f"term=None does not name one smooth term. Choose one of {listed(choices, 20)}."
                if choices
                else "The model has no pspline() or tvc(), nor any spline: name a covariate."
            )
        term = choices[0]
    name = bases.get(term, term)
    if isinstance(fit, LPSFit) and (
        smooths.matching_terms(fit, term) or name not in design.source.columns
    ):
        term = smooths.find_term(fit, term)
        if term in design.varying or (request.reference is None and not request.at):
            return _smooth(fit, term, request, labels)
        name = design.encoder.formula.smooths[design.smooths.index(term)].columns[0]
    elif name not in design.source.columns:
        name = plain_name(name)
    return _along(fit, name, request, labels)


def effect(
    fit: Fit, request: EffectRequest, labels: Mapping[Any, str] | None, ax: "Axes | None"
) -> "Axes":
    """Draw a hazard ratio along a covariate, or along time."""
    check_choice("kind", request.kind, ("hazard_ratio", "log_hazard_ratio"))
    curve = _curve(fit, request, Labels(labels))
    names = curve.along, f"{request.kind.replace('_', ' ').capitalize()} {curve.against}"
    return curves.draw_effect(ax, curve.groups, names, curve.rug, request.kind == "hazard_ratio")
