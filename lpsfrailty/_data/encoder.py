"""From a table to predictors, for the fitted rows and for new ones alike."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.random_design import RandomTerms
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, FormulaError, silenced, warn
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import Grouping, check_finite, known_codes
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.matrix import DesignMatrixBuilder
from lpsfrailty._formula.messages import format_flagged, format_list, unknown_column
from lpsfrailty._formula.table import Table, in_precision_of, plain_column
from lpsfrailty._formula.text import is_text
from lpsfrailty._numerics import Array

_MOST_REPEATED = 5_000_000
"""The most rows to which frequency weights are expanded, to place knots and centres."""


class EncodedData(NamedTuple):
    """New data: each row's label and whether it is complete, and the complete rows' predictors."""

    labels: pd.Index
    complete: Array
    predictors: Predictors
    cluster: Array | None


def same_values(one: Any, other: Any) -> bool:
    """Whether two columns agree, but for rounding."""
    one, other = np.asarray(one), np.asarray(other)
    if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        one, other = one.astype(float), other.astype(float)
        size = np.abs(one[np.isfinite(one)]).max(initial=0)
        return np.allclose(one, other, rtol=0, atol=1e-9 * size, equal_nan=True)
    return pd.Series(one, dtype=object).equals(pd.Series(other, dtype=object))


def _depends_on_rows(label: str) -> FormulaError:
    return FormulaError(
        f"{label} cannot be computed for new data: it depends on the other rows. Compute it as a "
        "column, or use center(), scale(), mean() or median(), which keep their fitted values."
    )


def _columns(expressions: list[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.columns))


def _complete_rows(missing: dict[str, Array], n_rows: int) -> Array:
    return ~reduce(np.logical_or, missing.values(), np.zeros(n_rows, dtype=bool))


def _has_only_categories_of(fitted: pd.Series, column: pd.Series) -> bool:
    """Whether a column is coded as a fitted factor is, with only levels that the fit has seen."""
    old, new = fitted.array, column.array
    if not (isinstance(old, pd.Categorical) and isinstance(new, pd.Categorical)):
        return False
    if old.ordered != new.ordered or not old.categories.identical(new.categories):
        return False
    return bool(np.isin(new.codes, old.codes).all())


def _warn_of_extrapolation(expressions: list[Expression]) -> None:
    for expression in dict.fromkeys(expressions):
        for note in expression.extrapolation_notes:
            warn(note)


class Encoder:
    """Learns levels, knots and centres from the fitted rows, and codes new data with them."""

    fitted_rows: Array | slice = slice(None)
    """The rows that were fitted, among those that it learnt from."""

    def __init__(
        self, formula: Formula, table: Table, weight: Array, related: Collection[str] = ()
    ) -> None:
        self.formula, self._table = formula, table
        if weight.max() > 1:
            self._learn_from_repeats(table, weight)
        self.strata = Grouping(formula.strata, table) if formula.strata else None
        self.linear = DesignMatrixBuilder(formula.terms, table)
        self.varying = [
            DesignMatrixBuilder([[expression]], table) for expression in formula.varying
        ]
        self.random = RandomTerms(formula.effects, table, related)
        self.clusters = self.random.clusters

    def restricted(self, fitted: Array, clusters: Grouping | None) -> "Encoder":
        """Return the same coding for a hazard of the flagged rows, with the model's ``clusters``.

        The strata are those of these rows alone, since each needs a baseline.
        """
        other = copy(self)
        other.clusters = clusters
        if not fitted.all():
            other.fitted_rows = np.flatnonzero(fitted)
            if self.strata:
                other.strata = Grouping(self.formula.strata, self._table.select(fitted))
        return other

    def repeated(self, origin: Array, table: Table) -> "Encoder":
        """Return the same coding for a ``table`` that repeats the rows numbered in ``origin``."""
        other = copy(self)
        other.fitted_rows = origin
        if self.strata:
            other.strata = Grouping(self.formula.strata, table)
        return other

    @property
    def coded(self) -> dict[str, pd.Categorical | None]:
        """The levels of each linear variable, with the fitted rows' codes; None for numbers."""
        if isinstance(self.fitted_rows, slice):
            return self.linear.coded
        return {
            label: None if values is None else values[self.fitted_rows]
            for label, values in self.linear.coded.items()
        }

    @property
    def builders(self) -> list[DesignMatrixBuilder]:
        """The matrix builders of the linear terms, of each ``tvc()`` and of the random slopes."""
        return [self.linear, *self.varying, *self.random.slope_builders]

    def fitted(self) -> Predictors:
        """Return the predictors of the fitted rows, with every linear column."""
        table = self._table
        columns = [matrix.fitted(table) for matrix in (self.linear, *self.varying)]
        groups, slopes = self.random.coded(table, fitted=True, grouped=True)
        predictors = replace(self._predictors(table, columns, None), groups=groups, slopes=slopes)
        predictors = predictors.take(self.fitted_rows)
        if self.strata:
            return replace(predictors, stratum=self.strata.codes.astype(np.int32))
        return predictors

    def encode(self, frame: pd.DataFrame, with_cluster: bool) -> EncodedData:
        """Code new data, with every linear column."""
        expressions = self.formula.predictors + (self.formula.cluster if with_cluster else [])
        table, missing = self._read_new(frame, expressions)
        complete = _complete_rows(missing, len(table))
        if not complete.all():
            incomplete = [label for label, flags in missing.items() if flags.any()]
            warn(
                f"The new data have missing values in {format_list(incomplete)}, "
                f"so the predictions are NaN for rows {format_list(table.index[~complete])}."
            )
        if not complete.any():  # code one fitted row and drop it, to get empty arrays of the shape
            with silenced():
                one = self.encode(self._table.copy_of(_columns(expressions))[:1], with_cluster)
            cluster = None if one.cluster is None else one.cluster[:0]
            return EncodedData(frame.index, complete, one.predictors.take(slice(0)), cluster)
        table = table.select(complete)
        self._check_row_by_row(expressions, table)
        columns = [matrix.build(table) for matrix in (self.linear, *self.varying)]
        cluster = self.clusters.lookup(table) if with_cluster and self.clusters else None
        predictors = self._predictors(table, columns, self._strata_of(table))
        groups, slopes = self.random.coded(table, fitted=False, grouped=with_cluster)
        predictors = replace(predictors, groups=groups, slopes=slopes)
        _warn_of_extrapolation(expressions)
        return EncodedData(frame.index, complete, predictors, cluster)

    def encode_linear(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Code the linear terms alone. Return the complete rows' flags, and those rows' columns."""
        expressions = list(self.linear.variables)
        table, missing = self._read_new(frame, expressions)
        complete = _complete_rows(missing, len(table))
        if not complete.any():
            return complete, np.zeros((0, len(self.linear.names)))
        table = table.select(complete)
        self._check_row_by_row(expressions, table)
        columns = self.linear.build(table)
        _warn_of_extrapolation(expressions)
        return complete, columns

    def _read_new(
        self, frame: pd.DataFrame, expressions: list[Expression]
    ) -> tuple[Table, dict[str, Array]]:
        """Return the columns that the expressions need, and where each expression is missing."""
        table = self._with_fitted_types(Table(frame, "the new data"), expressions)
        if across := [part.label for part in expressions if part.across_rows]:
            raise _depends_on_rows(across[0])
        return table, {part.label: part.missing(table) for part in expressions}

    def _check_row_by_row(self, expressions: list[Expression], table: Table) -> None:
        for expression in expressions:
            if expression.evaluator.may_use_other_rows:
                self._compare_apart_and_together(expression, table)

    def _compare_apart_and_together(self, expression: Expression, table: Table) -> None:
        """Refuse an unknown function if the fitted rows and the new ones affect each other."""
        tables = (self._table, table)
        apart = zip(*(expression.parts(one) for one in tables), strict=True)
        columns = {
            name: pd.concat([one[name] for one in tables], ignore_index=True)
            for name in expression.columns
        }
        try:
            together = expression.parts(Table(pd.DataFrame(columns)))
        except (DataError, FormulaError):
            raise _depends_on_rows(expression.label) from None
        for whole, pieces in zip(together, apart, strict=True):
            separately = np.concatenate([piece.to_numpy(object) for piece in pieces])
            if not same_values(whole, plain_column(separately, "")):
                raise _depends_on_rows(expression.label)

    def _with_fitted_types(self, table: Table, expressions: list[Expression]) -> Table:
        """Give labels the types that they had in the fit, so that terms treat them alike."""
        absent = [name for name in _columns(expressions) if name not in table.names]
        if len(absent) > 1:
            raise DataError(
                f"{unknown_column(absent[0], table.names, 'the new data')} The model also needs "
                f"{format_list(absent[1:], 12)}."
            )
        columns = {name: self._like_fitted(table, name) for name in _columns(expressions)}
        # A new cluster is allowed, a new stratum has its own message, and the user's own
        # function may know labels that the fit has not seen.
        checked = [
            name
            for part in self.formula.predictors
            if part in expressions and part not in self.formula.strata
            for name in part.columns
            if not part.uses_python_objects and is_text(self._table[name])
        ]
        for name in dict.fromkeys(checked):
            fitted = self._table[name]
            if _has_only_categories_of(fitted, columns[name]):
                continue
            levels = pd.Index(np.asarray(fitted.dropna().unique(), dtype=object), dtype=object)
            codes = known_codes(columns[name], levels, name, table.index)
            values = np.append(levels.to_numpy(), np.array(None))[codes]
            columns[name] = pd.Series(values, dtype=object).astype(fitted.dtype)
        return table.with_only(columns)

    def _like_fitted(self, table: Table, name: str) -> pd.Series:
        """Put new datetimes in the fit's zone, and new numbers in its precision."""
        column, fitted = table[name], self._table[name]
        if column.dtype.kind == fitted.dtype.kind == "M":
            if column.dt.tz is None:
                return column.dt.tz_localize(fitted.dt.tz)
            if fitted.dt.tz is None and any(
                part.uses_python_objects and name in part.columns
                for part in self.formula.predictors
            ):
                warn(
                    f"{name!r} had no time zone in the fitted data, so the new times are read in "
                    "UTC. To use local times, remove their zone with .dt.tz_localize(None)."
                )
            return column.dt.tz_convert(fitted.dt.tz)
        return in_precision_of(fitted, column)

    def _strata_of(self, table: Table) -> Array | None:
        if self.strata is None:
            return None
        codes = self.strata.lookup(table)
        if np.any(codes < 0):
            raise DataError(
                f"strata({', '.join(self.strata.names)}) has a stratum that the fit has not seen: "
                f"{format_flagged(self.strata.describe(table), codes < 0, table.index)}. "
                f"The known strata are {format_list(self.strata.labels, 10)}."
            )
        return codes

    def _predictors(self, table: Table, columns: list[Array], strata: Array | None) -> Predictors:
        formula, size = self.formula, len(table)
        smooths, offsets = (
            [check_finite(part.numbers(table), part.label, table.index) for part in parts]
            for parts in (formula.smooths, formula.offsets)
        )
        return Predictors(
            linear=columns[0],
            smooth=np.column_stack([np.zeros((size, 0)), *smooths]),
            varying=np.hstack([np.zeros((size, 0)), *columns[1:]]),
            offset=sum(offsets, np.zeros(size)),
            stratum=np.zeros(size, dtype=np.int32) if strata is None else strata.astype(np.int32),
        )

    def _learn_from_repeats(self, table: Table, weight: Array) -> None:
        """Let center(), bs() and the like see the rows as often as their weights say."""
        repeats = np.ceil(weight * min(1, _MOST_REPEATED / weight.sum())).astype(np.intp)
        for expression in self.formula.predictors:
            expression.evaluate(table)
            if expression.evaluator.depends_on_fitted_rows:
                expression.evaluator.forget()
                frame = table.copy_of(expression.columns)
                expression.evaluate(Table(frame, rows=np.repeat(np.arange(len(table)), repeats)))
