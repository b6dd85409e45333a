"""From a table to predictors, for the fitted rows and for new ones alike."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.random_design import RandomTerms
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import Grouping, check_finite, known_codes
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.matrix import DesignMatrixBuilder
from lpsfrailty._formula.messages import listed, offenders
from lpsfrailty._formula.table import Table, in_precision_of, plain
from lpsfrailty._formula.text import is_text
from lpsfrailty._numerics import Array

_MOST_REPEATED = 5_000_000


class EncodedData(NamedTuple):
    """New data: the rows' labels, which are complete, and the complete rows' predictors."""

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


class Encoder:
    """Learns levels, knots and centres from the fitted rows."""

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

    def fitted(self) -> Predictors:
        """Return the predictors of the fitted rows, with every linear column."""
        table = self._table
        columns = [matrix.fitted(table) for matrix in (self.linear, *self.varying)]
        predictors = self._predictors(table, columns, self.strata.codes if self.strata else None)
        groups, slopes = self.random.coded(table, fitted=True, grouped=True)
        return replace(predictors, groups=groups, slopes=slopes)

    def encode(self, frame: pd.DataFrame, with_cluster: bool) -> EncodedData:
        """Code new data, with every linear column."""
        table = self._conformed(Table(frame, "the new data"), with_cluster)
        expressions = self.formula.predictors + (self.formula.cluster if with_cluster else [])
        if across := [part.label for part in expressions if part.across_rows]:
            raise _depends_on_rows(across[0])
        complete = np.ones(len(table), dtype=bool)
        gaps = {expression.label: expression.missing(table) for expression in expressions}
        for gap in gaps.values():
            complete &= ~gap
        if not complete.all():
            warn(
                f"The new data have missing values in {listed(k for k in gaps if gaps[k].any())}, "
                f"so the predictions are NaN for rows {listed(table.index[~complete])}."
            )
        if not complete.any():
            nothing = self.encode(self._table.copy_of(self._names(True)).iloc[:1], with_cluster)
            none = None if nothing.cluster is None else nothing.cluster[:0]
            return EncodedData(frame.index, complete, nothing.predictors.take(slice(0)), none)
        table = table.select(complete)
        for expression in expressions:
            if expression.evaluator.may_use_other_rows:
                self._check_row_by_row(expression, table)
        columns = [matrix.build(table) for matrix in (self.linear, *self.varying)]
        cluster = self.clusters.lookup(table) if with_cluster and self.clusters else None
        predictors = self._predictors(table, columns, self._strata_of(table))
        groups, slopes = self.random.coded(table, fitted=False, grouped=with_cluster)
        predictors = replace(predictors, groups=groups, slopes=slopes)
        return EncodedData(frame.index, complete, predictors, cluster)

    def _check_row_by_row(self, expression: Expression, table: Table) -> None:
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
            joined = np.concatenate([piece.to_numpy(object) for piece in pieces])
            if not same_values(whole, plain(joined, "")):
                raise _depends_on_rows(expression.label)

    def _names(self, with_cluster: bool) -> list[str]:
        expressions = self.formula.predictors + (self.formula.cluster if with_cluster else [])
        return list(dict.fromkeys(name for part in expressions for name in part.columns))

    def _conformed(self, table: Table, with_cluster: bool) -> Table:
        """Give labels the types that they had in the fit, so that terms treat them alike."""
        columns = {name: self._like_fitted(table, name) for name in self._names(with_cluster)}
        checked = [
            name
            for part in self.formula.predictors
            for name in part.columns
            if not part.opaque and part not in self.formula.strata and is_text(self._table[name])
        ]
        for name in dict.fromkeys(checked):
            fitted = self._table[name]
            levels = pd.Index(np.asarray(fitted.dropna().unique(), dtype=object), dtype=object)
            codes = known_codes(columns[name], levels, name, table.index)
            values = np.append(levels.to_numpy(), np.array(None))[codes]
            columns[name] = pd.Series(values, dtype=object).astype(fitted.dtype)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
        return Table(frame.set_axis(table.index), "the new data")

    def _like_fitted(self, table: Table, name: str) -> pd.Series:
        """Put new datetimes in the fit's zone, and new numbers in its precision."""
        column, fitted = table[name], self._table[name]
        if column.dtype.kind == fitted.dtype.kind == "M":
            if column.dt.tz is None:
                return column.dt.tz_localize(fitted.dt.tz)
            if fitted.dt.tz is None and any(
                part.opaque and name in part.columns for part in self.formula.predictors
            ):
                warn(f"The fit holds {name!r} without a time zone, so new times are read in UTC.")
            return column.dt.tz_convert(fitted.dt.tz)
        return in_precision_of(fitted, column)

    def _strata_of(self, table: Table) -> Array | None:
        if self.strata is None:
            return None
        codes = self.strata.lookup(table)
        if np.any(codes < 0):
            raise DataError(
                f"strata({', '.join(self.strata.names)}) has a stratum that the fit has not seen: "
                f"{offenders(self.strata.describe(table), codes < 0, table.index)}. "
                f"The known strata are {listed(self.strata.labels, 10)}."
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
