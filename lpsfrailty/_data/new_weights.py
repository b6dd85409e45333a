"""The weights of new data, for a fit that has frequency or sampling weights."""

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.encoder import same_values
from lpsfrailty._data.response import read_response_times
from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import DataError, FormulaError, silenced, warn
from lpsfrailty._formula.messages import format_flagged, format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array


def weights_of(
    design: Design, frame: pd.DataFrame, layout: TransitionLayout | None = None
) -> Array:
    """Return the weight of each row of new data, which is 1 if the fit had no weights.

    They come from the column that the fit's came from. Without it, rows that are recognisably the
    fit's own keep their fitted weights, and any others count once, with a warning. A multi-state
    model's ``layout`` says which other columns it reserved.
    """
    table, column = Table(frame, "newdata"), _weight_column(design, layout)
    if column is not None and column in table.names:
        return _read_column(table, column)
    fitted = design.sandwich.weighted(design.rows).weight if design.sandwich else design.rows.weight
    if len(table) < 2 or np.ptp(fitted) == 0:
        return np.ones(len(table))
    if (positions := _fitted_positions(design, table)) is not None:
        return np.asarray(fitted[positions])
    if column is None:
        remedy = "To weight them, give the fit its weights as the name of a column."
    else:
        remedy = f"Add the column {column!r}, with 1 in every row if that is what you mean."
    warn(f"The fit has weights, but newdata has none, so its rows count equally. {remedy}")
    return np.ones(len(table))


def _weight_column(design: Design, layout: TransitionLayout | None) -> str | None:
    """Return the column that held the weights: a reserved one that has no subjects or states."""
    others = [None if design.subjects is None else design.subjects.name]
    others += [layout.subject_column, layout.state_column] if layout else []
    return next((name for name in reversed(design.source.reserved) if name not in others), None)


def _read_column(table: Table, column: str) -> Array:
    """Read weights as the fit does, which leaves out a row whose weight is missing."""
    weights, missing = np.zeros(len(table)), table.missing(column)
    if not missing.all():
        weights[~missing] = as_numbers(table[column][~missing], column, table.index[~missing])
    if np.any(bad := ~np.isfinite(weights) | (weights < 0)):
        raise DataError(
            f"The weights of newdata must be finite and not negative, but {column!r} has "
            f"{format_flagged(weights, bad, table.index)}."
        )
    if len(table) and not weights.any():
        raise DataError(f"No row of newdata has a positive weight in {column!r}.")
    if missing.any():
        warn(
            f"Left out rows {format_list(table.index[missing])} of newdata, which lack {column!r}."
        )
    return weights


def _fitted_positions(design: Design, table: Table) -> Array | None:
    """Return the place of each row among the fitted ones, or None unless all are among them.

    A few rows could match by chance, so only the whole sample is recognised without its times.
    """
    n_fitted, response = len(design.rows), design.encoder.formula.response
    stop = None
    if all(name in table.names for part in response.expressions for name in part.columns):
        try:
            with silenced():
                stop = read_response_times(response, table).stop
        except (DataError, FormulaError):
            return None
    elif len(table) != n_fitted:
        return None
    candidates = [np.arange(n_fitted)] if len(table) == n_fitted else []
    if design.index.is_unique and table.index.isin(design.index).all():
        candidates.insert(0, design.index.get_indexer(table.index))
    columns = design.source.columns
    shared = [name for name in columns if name in table.names]
    for positions in candidates:
        if (stop is None or same_values(design.rows.stop[positions], stop)) and all(
            same_values(columns[name].iloc[positions], table[name]) for name in shared
        ):
            return positions
    return None
