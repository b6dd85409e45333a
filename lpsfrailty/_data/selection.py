"""Choose the rows to fit, by ``subset``, missing values and frequency weights."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._formula import limits
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.messages import format_flagged, format_value, unknown_column
from lpsfrailty._formula.r_language.parser import parse_expression
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, plain_column
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array


class RowCounts(NamedTuple):
    """What became of the rows that were given; ``missing_in`` counts by column."""

    given: int
    outside_subset: int
    missing: int
    missing_in: dict[str, int]
    zero_weight: int


def _per_row(values: Any, name: str, table: Table) -> pd.Series:
    """Return an option's values in the order of the rows, matching a Series by its labels."""
    if isinstance(values, pd.Series) and not values.index.equals(table.index):
        if not (values.index.is_unique and table.index.isin(values.index).all()):
            raise DataError(
                f"The index of {name} does not match that of the data. To match by position, "
                f"pass {name}.to_numpy()."
            )
        values = values.reindex(table.index)
    if np.shape(values) != (len(table),):
        text = "a query string" if name == "subset" else "a column's name"
        raise DataError(
            f"{name} must be {text}, or have one value for each of the {len(table):,} rows."
        )
    return plain_column(values if isinstance(values, pd.Series) else np.asarray(values), name)


def read_subset(subset: Any, table: Table, namespace: Mapping[str, Any]) -> tuple[Array, list[str]]:
    """Flag the rows to keep, and name the columns consulted. Missing counts as false."""
    if subset is None:
        return np.ones(len(table), dtype=bool), []
    names: list[str] = []
    if isinstance(subset, str):
        expression = Expression(
            parse_expression(subset), Scope(table.names, namespace), option=True
        )
        column, names = expression.column(table), list(expression.columns)
    else:
        column = _per_row(subset, "subset", table)
    if column.dtype.kind not in "bif" or not column.dropna().isin([0, 1]).all():
        raise DataError(
            "subset must be true or false in each row: give a boolean mask, or a query such as "
            "'age > 50'."
        )
    return column.to_numpy() == 1, names


def read_option(name: str, value: Any, table: Table) -> pd.Series:
    """Return an option that names a column or has a value for each row, not yet checked."""
    if isinstance(value, str):
        if value not in table.names:
            raise DataError(unknown_column(value, table.names))
        return table[value]
    return _per_row(value, name, table)


def _missing_among(expression: Expression, table: Table, rows: Array) -> Array:
    is_missing = np.zeros(len(table), dtype=bool)
    is_missing[rows] = expression.missing(table.select(rows))
    return is_missing


def _missing_by_cause(formula: Formula, table: Table, chosen: Array) -> dict[str, Array]:
    """Flag the missing values by column, or by term where a term can do without a column."""
    response, missing_by_cause = formula.response, {}
    expressions = [*formula.predictors, *formula.cluster, *formula.robust_clusters]
    if response.upper is None:
        expressions = response.expressions + expressions
    else:
        both = response.stop.missing(table) & response.upper.missing(table)
        missing_by_cause[f"{response.stop} and {response.upper}"] = both
    for expression in expressions:
        if expression.sees_missing:
            missing_by_cause[expression.label] = _missing_among(expression, table, chosen)
        else:
            missing_by_cause.update({name: table.missing(name) for name in expression.columns})
    return missing_by_cause


def _drop_until_stable(
    terms: list[Expression],
    table: Table,
    chosen: Array,
    dropped: Array,
    missing_by_cause: dict[str, Array],
) -> Array:
    """Drop the rows in which a term becomes missing when a median or the like is taken anew."""
    before = ~chosen
    while np.any(dropped & ~before):
        before = before | dropped
        for term in terms:
            if term.sees_missing:
                missing_by_cause[term.label] = missing_by_cause[term.label] | _missing_among(
                    term, table, ~before
                )
                dropped = dropped | missing_by_cause[term.label]
    return dropped


def select_rows(
    formula: Formula,
    table: Table,
    chosen: Array,
    event: Array,
    options: Mapping[str, pd.Series],
    missing: str,
) -> tuple[Array, Array, RowCounts]:
    """Apply one mask for all missing values; return it, the rows' weights and the counts."""
    response, missing_by_cause = formula.response, _missing_by_cause(formula, table, chosen)
    for name, values in options.items():
        missing_by_cause[name] = missing_by_cause.get(name, False) | values.isna().to_numpy()
    dropped = reduce(np.logical_or, missing_by_cause.values(), np.zeros(len(table), dtype=bool))
    if np.any(undefined := np.isnan(event) & ~dropped):
        missing_by_cause[str(response.event)], dropped = undefined, dropped | undefined
    dropped = _drop_until_stable(formula.predictors, table, chosen, dropped, missing_by_cause)
    counts = {
        name: n_missing
        for name, is_missing in missing_by_cause.items()
        if (n_missing := int(np.sum(is_missing & chosen)))
    }
    dropped &= chosen
    causes = ", ".join(f"{name!r} in {n:,}" for name, n in counts.items())
    if missing == "raise" and counts:
        labels = ", ".join(format_value(label) for label in table.index[dropped][:5])
        raise DataError(
            f"{dropped.sum():,} rows have missing values ({causes}), among them rows {labels}. "
            "Fill them in, or pass missing='drop'."
        )
    kept = chosen & ~dropped
    weight, before = np.ones(len(table)), int(kept.sum())
    if "weights" in options and before:
        weight[kept] = _frequencies(options["weights"][kept], table.index[kept])
        kept &= weight > 0
    n_rows = RowCounts(
        len(table), int(np.sum(~chosen)), int(dropped.sum()), counts, before - int(kept.sum())
    )
    if not kept.any():
        raise DataError(
            f"No rows are left of {n_rows.given:,}: {n_rows.outside_subset:,} are outside the "
            f"subset, {n_rows.zero_weight:,} have weight 0 and {n_rows.missing:,} have missing "
            f"values{f' ({causes})' if causes else ''}."
        )
    return kept, weight[kept], n_rows


def _frequencies(weights: pd.Series, index: pd.Index) -> Array:
    values = as_numbers(weights, "weights", index)
    if np.any(bad := ~np.isfinite(values) | (values < 0) | (values != np.rint(values))):
        raise DataError(
            "weights are frequencies, and must be whole numbers that are not negative: "
            f"{format_flagged(values, bad, index)}. For inverse probabilities or survey weights, "
            "pass sampling_weights= instead."
        )
    if values.max() > limits.TOTAL_WEIGHT or values.sum() > limits.TOTAL_WEIGHT:
        raise DataError(
            f"The weights sum to more than the limit of {limits.TOTAL_WEIGHT:g}. If they are not "
            "counts of identical rows, pass them as sampling_weights=."
        )
    return values
