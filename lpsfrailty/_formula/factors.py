"""The values of variables and groupings, coded the same way for the fit and for new data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms.contrasts import Contrasts

from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula.categories import categorise, combine_codes, enumerate_levels
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.formulaic_adapter import (
    basis_columns,
    categorical_values,
    numerical_values,
)
from lpsfrailty._formula.messages import format_flagged, format_list
from lpsfrailty._formula.r_language.contrasts import check_how_many, choose_contrasts
from lpsfrailty._formula.r_language.factor_functions import FactorWithContrasts, without_contrasts
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import (
    as_in_names,
    as_numbers,
    as_text,
    check_not_numbers,
    is_text,
    look_like_measurements,
)
from lpsfrailty._numerics import Array

LARGEST_VALUE = 1e100


def check_finite(values: Array, label: str, index: pd.Index) -> Array:
    """Refuse values that are infinite, undefined, or too large to square."""
    if not (values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE):
        bad = ~(np.abs(values) < LARGEST_VALUE)
        raise DataError(
            f"{label!r} is infinite or undefined: {format_flagged(values, bad, index)}. Correct or "
            "remove these rows; before a log, look for zeros and negative values."
        )
    return values


def level_codes(column: pd.Series, levels: pd.Index) -> Array:
    """Return each value's position among the levels, or -1; 2, 2.0 and '2' all match."""
    codes, distinct = pd.factorize(column)
    values = pd.Index(np.asarray(distinct, dtype=object), dtype=object, tupleize_cols=False)
    found = levels.astype(object).get_indexer(values)
    if np.any(found < 0):
        own = column.dtype if column.dtype.kind == "f" else object  # so that a float32 reads 0.2
        by_text = {as_text(level): k for k, level in enumerate(levels)}
        found[found < 0] = [
            by_text.get(as_text(value), -1) for value in np.asarray(distinct, own)[found < 0]
        ]
    return np.append(found, -1)[codes]


def known_codes(column: pd.Series, levels: pd.Index, label: str, index: pd.Index) -> Array:
    """Return the codes of new data, refusing levels that the fit has not seen."""
    codes = level_codes(column, levels)
    if np.any(unseen := (codes < 0) & column.notna().to_numpy()):
        raise DataError(
            f"{label!r} has levels that the fit has not seen: "
            f"{format_flagged(column, unseen, index)}. The known levels are "
            f"{format_list(levels, 10)}."
        )
    return codes


def _check_names(levels: pd.Index, label: str) -> None:
    """Refuse levels such as 1 and '1', whose columns would have one name."""
    if levels.inferred_type.startswith("mixed") and (names := levels.map(str)).has_duplicates:
        raise DataError(
            f"{label!r} mixes numbers and text that read the same: "
            f"{format_list(levels[names.duplicated(keep=False)])}. Convert it with .astype(str)."
        )


class CodedVariable:
    """A variable with its values in the fit and, if it is categorical, its levels and contrasts.

    ``fitted`` is a Categorical, an array of floats, or a dict of such arrays for a basis, which
    has ``width`` columns. ``levels`` is None for numbers.
    """

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = expression
        self.label = expression.label
        self.levels: pd.Index | None = None
        self.is_logical = False
        self.notes: list[str] = []
        value = expression.evaluate(table)
        self._metadata = getattr(value, "__formulaic_metadata__", None)
        self._interval_labels = expression.interval_labels
        self.fitted = self._read(value, table, fitting=True)
        self.width = len(self.fitted) if isinstance(self.fitted, dict) else 1
        options = value if isinstance(value, FactorWithContrasts) else FactorWithContrasts(value)
        self._spans_intercept = options.spans_intercept
        self._contrasts = self._choose_contrasts(options)

    def values(self, table: Table) -> Any:
        """Return its values in new data, in the form of ``fitted``."""
        return self._read(self.expression.evaluate(table), table, fitting=False)

    @property
    def labelled(self) -> pd.Categorical | None:
        """The fitted factor, with its levels as tables print them; None for numbers."""
        if self.levels is None:
            return None
        if not self._interval_labels:
            return self.fitted
        labels = [self._interval_labels.get(level, level) for level in self.levels]
        return pd.Categorical.from_codes(self.fitted.codes, pd.Index(labels, dtype=object))

    def for_formulaic(self, values: Any, rows: slice) -> FactorValues:
        """Return some rows of the values, marked so that formulaic need not guess their kind."""
        if self.levels is not None:
            names = {level: as_in_names(label) for level, label in self._interval_labels.items()}
            return categorical_values(
                values.codes[rows], list(self.levels), self._contrasts, names, self._spans_intercept
            )
        if isinstance(values, dict):
            columns = {key: column[rows] for key, column in values.items()}
            return numerical_values(columns, self._metadata)
        return numerical_values(values[rows], None)

    def _choose_contrasts(self, options: FactorWithContrasts) -> Contrasts:
        levels = [] if self.levels is None else list(self.levels)
        try:
            check_how_many(options.how_many, levels)
            contrasts, note = choose_contrasts(options.contrasts, options.base, levels)
        except (TypeError, ValueError) as error:
            raise FormulaError(f"The term {self.label!r} cannot be coded: {error}.") from error
        if note:
            self.notes.append(f"In {self.label}, {note}.")
        return contrasts

    def _read(self, value: Any, table: Table, fitting: bool) -> Any:
        if parts := basis_columns(without_contrasts(value)):
            columns = {key: self.expression.as_column(part, table) for key, part in parts.items()}
            return {key: self._numbers(column, table) for key, column in columns.items()}
        column = value if self.expression.is_column else self.expression.as_column(value, table)
        if fitting:
            return self._read_fitted(column, table)
        if self.levels is None:
            return self._numbers(column, table)
        if column.hasnans:
            raise self._no_level(column, table)
        codes = known_codes(column, self.levels, self.label, table.index)
        return pd.Categorical.from_codes(codes, self.levels)

    def _read_fitted(self, column: pd.Series, table: Table) -> Any:
        self.is_logical = column.dtype.kind == "b"
        # Python's integers can be too large for int64, but are numbers all the same.
        huge_integers = column.dtype == object and pd.api.types.infer_dtype(column) == "integer"
        if huge_integers or not is_text(column):
            return self._numbers(column, table)
        coded = categorise(column)
        if coded.codes.min() < 0:
            raise self._no_level(column, table)
        if column.dtype == object or (
            self.expression.is_column and look_like_measurements(coded.categories)
        ):
            check_not_numbers(coded.categories.to_numpy(), column, self.label, table.index)
        _check_names(coded.categories, self.label)
        self.levels = coded.categories
        return coded

    def _no_level(self, column: pd.Series, table: Table) -> DataError:
        values = format_flagged(
            table[self.expression.columns[0]], column.isna().to_numpy(), table.index
        )
        return DataError(
            f"{self.label!r} has no level for {values}. Cover these values, or remove the rows."
        )

    def _numbers(self, column: pd.Series, table: Table) -> Array:
        return check_finite(as_numbers(column, self.label, table.index), self.label, table.index)


class Grouping:
    """Clusters or strata: the combinations of some columns that occur, in sorted order."""

    def __init__(self, expressions: Sequence[Expression], table: Table) -> None:
        self._expressions = expressions
        self._levels: list[pd.Index] = []
        self.names = [expression.label for expression in expressions]
        parts = []
        for expression in expressions:
            codes, levels = enumerate_levels(column := expression.column(table), np.inf)
            if codes.min() < 0:
                raise DataError(
                    f"{expression.label!r} is undefined: "
                    f"{format_flagged(column, codes < 0, table.index)}. Correct or remove these "
                    "rows."
                )
            parts.append(codes)
            self._levels.append(levels.rename(expression.label))
        self.codes, self.labels = parts[0], self._levels[0]
        if len(parts) > 1:
            self.codes, self._combinations = combine_codes(parts)
            self.labels = pd.MultiIndex.from_arrays(
                [
                    levels[part]
                    for levels, part in zip(self._levels, self._combinations.T, strict=True)
                ]
            )

    def lookup(self, table: Table) -> Array:
        """Return the group of each row of new data, or -1 for one that the fit has not seen."""
        codes = [
            level_codes(expression.column(table), levels)
            for expression, levels in zip(self._expressions, self._levels, strict=True)
        ]
        if len(codes) == 1:
            return codes[0]
        known = pd.MultiIndex.from_arrays(list(self._combinations.T))
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))

    def describe(self, table: Table) -> pd.Series:
        """Return each row's label as the user gave it."""
        columns = [expression.column(table) for expression in self._expressions]
        return columns[0] if len(columns) == 1 else pd.Series(list(zip(*columns, strict=True)))

    def flat_labels(self) -> pd.Index:
        """Return the labels as single values, joining those of several columns."""
        if not isinstance(self.labels, pd.MultiIndex):
            return self.labels
        texts = [
            ", ".join(f"{name}={part}" for name, part in zip(self.names, label, strict=True))
            for label in self.labels
        ]
        return pd.Index(texts, name=", ".join(self.names))
