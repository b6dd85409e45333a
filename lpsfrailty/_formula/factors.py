"""The values of factors and groups, coded the same way for the fit and for new data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import C

from lpsfrailty._errors import DataError
from lpsfrailty._formula.categories import categorise, combine_codes, enumerate_levels
from lpsfrailty._formula.expression import Expression, several
from lpsfrailty._formula.messages import listed, offenders
from lpsfrailty._formula.r_language.functions import FactorWithContrasts
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import as_numbers, as_text, check_not_numbers, is_text, look_measured
from lpsfrailty._numerics import Array

_LARGEST = 1e100


def check_finite(values: Array, label: str, index: pd.Index) -> Array:
    """Refuse values that are infinite, undefined, or too large to square."""
    if not (values.min() > -_LARGEST and values.max() < _LARGEST):
        bad = ~(np.abs(values) < _LARGEST)
        raise DataError(
            f"{label!r} is infinite or undefined: {offenders(values, bad, index)}. Correct or "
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
            f"{label!r} has levels that the fit has not seen: {offenders(column, unseen, index)}. "
            f"The known levels are {listed(levels, 10)}."
        )
    return codes


def _check_names(levels: pd.Index, label: str) -> None:
    """Refuse levels such as 1 and '1', whose columns would have one name."""
    if levels.inferred_type.startswith("mixed") and (names := levels.map(str)).has_duplicates:
        raise DataError(
            f"{label!r} mixes numbers and text that read the same: "
            f"{listed(levels[names.duplicated(keep=False)])}. Convert it with .astype(str)."
        )


def _dummies(codes: Array, levels: pd.Index, reduced_rank: bool) -> dict[str, Array]:
    """Return the columns of the default contrasts, by what follows the factor in their names."""
    prefix = "[T." if reduced_rank else "["
    return {f"{prefix}{levels[k]}]": 1.0 * (codes == k) for k in range(reduced_rank, len(levels))}


def _treatment(codes: Array, levels: pd.Index, _: Any, reduced_rank: bool, **unused: Any) -> Any:
    """Hand them to formulaic, which would multiply by an identity matrix."""
    columns = _dummies(codes, levels, reduced_rank)
    return FactorValues(columns, kind="categorical", format="{name}{field}", encoded=True)


class CodedVariable:
    """An expression with the levels that it had in the fit, if it is categorical."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression, self.label = expression, expression.label
        self.levels: pd.Index | None = None
        self._contrasts: dict[str, Any] = {}
        self._metadata: Any = None
        self.logical = False
        self.fitted = self._read(table, learn=True)
        self.width = len(self.fitted) if isinstance(self.fitted, dict) else 1

    def values(self, table: Table) -> Any:
        """Return a Categorical, an array of floats, or a dict of such arrays."""
        return self._read(table, learn=False)

    @property
    def is_plain(self) -> bool:
        """Whether it is one column of numbers, or has levels with the default contrasts."""
        default = all(value is None for value in self._contrasts.values())
        return default and not isinstance(self.fitted, dict)

    def main_effect(self, values: Any, rows: slice) -> dict[str, Array]:
        """Return some rows of a plain factor's columns, by what follows it in their names."""
        if self.levels is None:
            return {"": values[rows]}
        return _dummies(values.codes[rows], self.levels, True)

    def for_formulaic(self, values: Any, rows: slice) -> Any:
        """Return some rows of the values, marked so that formulaic need not guess their kind."""
        if self.levels is not None and self.is_plain:
            dummies = partial(_treatment, values.codes[rows], self.levels)
            return FactorValues((), kind="categorical", spans_intercept=True, encoder=dummies)
        if self.levels is not None:
            return C(pd.Series(values[rows]), **{"levels": list(self.levels), **self._contrasts})
        if not isinstance(values, dict):
            return FactorValues(values[rows], kind="numerical")
        columns = {key: column[rows] for key, column in values.items()}
        return FactorValues(columns, kind="numerical", metadata=self._metadata)

    def _read(self, table: Table, learn: bool) -> Any:
        value = self.expression.evaluate(table)
        if isinstance(value, FactorWithContrasts):
            self._contrasts = value.options
        if parts := several(value):
            self._metadata = getattr(value, "__formulaic_metadata__", None)
            columns = {key: self.expression.as_column(part, table) for key, part in parts.items()}
            return {key: self._numbers(column, table) for key, column in columns.items()}
        column = value if self.expression.is_column else self.expression.as_column(value, table)
        self.logical |= learn and column.dtype.kind == "b"
        # Python's integers can be too large for int64, but are numbers all the same.
        huge = column.dtype == object and pd.api.types.infer_dtype(column) == "integer"
        if not (is_text(column) and not huge if learn else self.levels is not None):
            return self._numbers(column, table)
        coded = categorise(column) if learn else None
        if column.hasnans if coded is None else coded.codes.min() < 0:
            values = offenders(
                table[self.expression.columns[0]], column.isna().to_numpy(), table.index
            )
            raise DataError(
                f"{self.label!r} has no level for {values}. Cover these values, or remove the rows."
            )
        if coded is None:
            codes = known_codes(column, self.levels, self.label, table.index)
            return pd.Categorical.from_codes(codes, self.levels)
        if column.dtype == object or (
            self.expression.is_column and look_measured(coded.categories)
        ):
            check_not_numbers(coded.categories.to_numpy(), column, self.label, table.index)
        _check_names(coded.categories, self.label)
        self.levels = coded.categories
        return coded

    def _numbers(self, column: pd.Series, table: Table) -> Array:
        return check_finite(as_numbers(column, self.label, table.index), self.label, table.index)


class Grouping:
    """Clusters or strata: the combinations of some columns that occur, in sorted order."""

    def __init__(self, expressions: Sequence[Expression], table: Table) -> None:
        self._expressions, self._levels = expressions, []
        self.names = [expression.label for expression in expressions]
        parts = []
        for expression in expressions:
            codes, levels = enumerate_levels(column := expression.column(table), np.inf)
            if codes.min() < 0:
                raise DataError(
                    f"{expression.label!r} is undefined: "
                    f"{offenders(column, codes < 0, table.index)}. Correct or remove these rows."
                )
            parts.append(codes)
            self._levels.append(levels.rename(expression.label))
        self.codes, self.labels = parts[0], self._levels[0]
        if len(parts) > 1:
            self.codes, self._seen = combine_codes(parts)
            self.labels = pd.MultiIndex.from_arrays(
                [levels[part] for levels, part in zip(self._levels, self._seen.T, strict=True)]
            )

    def lookup(self, table: Table) -> Array:
        """Return the group of each row of new data, or -1 for one that the fit has not seen."""
        codes = [
            level_codes(expression.column(table), levels)
            for expression, levels in zip(self._expressions, self._levels, strict=True)
        ]
        if len(codes) == 1:
            return codes[0]
        known = pd.MultiIndex.from_arrays(list(self._seen.T))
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
