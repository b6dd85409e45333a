"""The estimated curves of pspline and tvc terms, as log hazard ratios."""

from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import plain_column
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._hazard.basis import EXTRAPOLATION_MARGIN
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.times import GRID_POINTS, check_size


def matching_terms(submodel: SplineSubmodel, term: str | None) -> list[str]:
    """Return the smooth terms with this name or argument; all of them for None."""

    def key(text: str) -> str:
        return "".join(str(text).replace("`", "").split())

    forms = [key(form) for form in (str(term), f"pspline({term})", f"tvc({term})")]
    return [name for name in submodel.design.smooth_terms if term is None or key(name) in forms]


def find_term(submodel: SplineSubmodel, term: str | None) -> str:
    """Return the full name of the one smooth term that ``term`` matches."""
    terms, matches = submodel.design.smooth_terms, matching_terms(submodel, term)
    if len(matches) != 1:
        raise FormulaError(
            f"term={term!r} does not name one smooth term. "
            + (
                f"Choose one of {format_list(terms, 20)}."
                if terms
                else "The model has no pspline() or tvc()."
            )
        )
    return matches[0]


def effect(submodel: SplineSubmodel, term: str | None, at: Any) -> Estimate:
    """Return a term's log hazard ratio along its covariate, or along time.

    The index has the level ``at``, and first ``coefficient`` for a tvc with several columns.
    """
    design, structure, fit = submodel.design, submodel.structure, submodel.fit
    term = find_term(submodel, term)
    position = design.smooth_terms.index(term)
    if term in design.varying:
        names = design.varying[term]
        at = _points(at, _follow_up(submodel), term)
        basis = structure.effects[0](at)
    else:
        names, splines = [term], structure.smooths[position]
        at = _points(at, np.linspace(splines.low, splines.high, GRID_POINTS), term)
        basis = splines(at)
    columns = submodel.positions.start + np.r_[structure.terms[position]]
    gradient = np.kron(np.eye(len(names)), basis)
    delta_method = fit.uncertainty.delta_method(columns)
    term_df = fit.uncertainty.term_df(submodel)[position]
    delta_method = delta_method._replace(
        df_of=lambda flat: np.full(len(flat), term_df), leverage_factor=None
    )
    index = pd.Index(at, name="at")
    if len(names) > 1:
        index = pd.MultiIndex.from_product([names, at], names=["coefficient", "at"])
    return delta_method.estimate(gradient @ fit.parameters[columns], gradient, index=index)


def effect_table(curve: Estimate, alpha: float) -> pd.DataFrame:
    """Return an ``effect`` as ``at, estimate, lower, upper``, and any ``coefficient``."""
    table = curve.table(alpha).reset_index()
    return table[["at", *LIMITS, *table.columns.intersection(["coefficient"])]]


def contrast_gradient(
    submodel: SplineSubmodel, reference: Predictors, compared: Predictors, times: Array | None
) -> Array:
    """Return the gradient of the smooth terms' log hazard ratio, ``compared`` to ``reference``.

    It has a row for each pair, and a column for every parameter of the fit.
    """
    structure, terms = submodel.structure, submodel.design.smooth_terms
    gradient = np.zeros((len(reference), len(submodel.fit.parameters)))
    of_hazard = gradient[:, submodel.positions]
    for k, basis in enumerate(structure.smooths):
        ends = np.array([basis.low, basis.high])
        first = basis(_points(reference.smooth[:, k], ends, terms[k]))
        second = basis(_points(compared.smooth[:, k], ends, terms[k]))
        of_hazard[:, structure.terms[k]] = second - first
    if times is not None:
        curve = structure.effects[0](_points(times, _follow_up(submodel), "tvc()"))
        change = (compared.varying - reference.varying)[:, :, None] * curve[:, None]
        of_hazard[:, structure.time_constant.stop :] = change.reshape(len(reference), -1)
    return gradient


def _follow_up(submodel: SplineSubmodel) -> Array:
    """Return times across the follow-up of all the strata."""
    baselines = submodel.structure.baselines
    longest = max(baselines, key=lambda baseline: baseline.end)
    return np.r_[min(b.entry for b in baselines), longest.grid(longest.entry, GRID_POINTS)[1:]]


def _points(at: Any, grid: Array, term: str) -> Array:
    """Return ``at`` as numbers within about the range of ``grid``, which is the default."""
    if at is None:
        return grid
    check_size(1, np.size(at))
    column = plain_column(np.ravel(at), "at")
    values = as_numbers(column, "at", column.index)
    margin = EXTRAPOLATION_MARGIN * (grid[-1] - grid[0])
    if np.any(outside := ~((values >= grid[0] - margin) & (values <= grid[-1] + margin))):
        raise DataError(
            f"{term} was fitted from {grid[0]:g} to {grid[-1]:g}, and has no estimate at "
            f"{format_list(values[outside])}. Ask for values within that range."
        )
    return values
