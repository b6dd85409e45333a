"""The warning that a few rows with extreme values of a covariate decide its effect."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.extreme_values import ExtremeValues, find_extreme_values
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import format_flagged
from lpsfrailty._numerics import Array

_DECISIVE = 5.0
"""Rows decide an effect if they hold this many times the information of all the others."""


def decisive_row_warnings(submodel: Submodel[Fit]) -> Iterator[str]:
    """Yield a warning for each covariate whose effect rests on its extreme values."""
    design = submodel.design
    rows, predictors = design.rows, design.rows.predictors
    for extreme in rows.extreme_values:
        if not submodel.fit.converged or _decides_coefficient(submodel, extreme):
            name = design.names[extreme.column]
            yield _warning(design, f"The coefficient of {name}", predictors.linear, extreme)
    varying_names = [name for names in design.varying.values() for name in names]
    for names, columns in (
        (design.smooths, predictors.smooth),
        (varying_names, predictors.varying),
    ):
        for extreme in find_extreme_values(columns, rows.weight):
            squares = (columns[extreme.rows, extreme.column] - extreme.mean) ** 2
            if squares.sum() > _DECISIVE * len(rows) * extreme.variance:
                yield _warning(design, f"The curve of {names[extreme.column]}", columns, extreme)


def _decides_coefficient(submodel: Submodel[Fit], extreme: ExtremeValues) -> bool:
    """Whether an extreme row's log hazard ratio is known far better than the others could tell.

    Their information on the coefficient is about the events times the covariate's variance. A
    censored row whose fitted hazard is 0 adds none, and leaves the estimate as it is without it.
    """
    rows = submodel.design.rows
    linear = rows.predictors.linear
    contrasts = linear[extreme.rows] - np.median(linear, axis=0)
    variances = np.einsum("ij,ij->i", contrasts @ submodel.coefficient_covariance, contrasts)
    from_others = contrasts[:, extreme.column] ** 2 / (rows.n_events * extreme.variance)
    return bool(np.any(_DECISIVE * variances < from_others))


def _warning(design: Design, effect: str, columns: Array, extreme: ExtremeValues) -> str:
    values = columns[:, extreme.column]
    flags = np.zeros(len(values), dtype=bool)
    flags[extreme.rows] = True
    what = "one extreme value" if len(extreme.rows) == 1 else "a few extreme values"
    return (
        f"{effect} is decided by {what}: {format_flagged(values, flags, design.index)}. The other "
        f"rows lie between {values[~flags].min():.4g} and {values[~flags].max():.4g}. Replace a "
        "code for a missing value by NaN; if the value is real, transform the covariate."
    )
