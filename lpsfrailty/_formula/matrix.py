"""The design matrix of some terms, which formulaic's materialiser builds in batches of rows."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers.base import EncodedTermStructure

from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import LARGEST_VALUE, CodedVariable, check_finite
from lpsfrailty._formula.formulaic_adapter import materialise, spec_with_intercept
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array, chunks

_BATCH_VALUES = 1 << 22
_BATCH_ROWS = 1 << 16
"""formulaic holds several copies of a batch, so batches are small beside a large matrix."""


class DesignMatrixBuilder:
    """The columns of some terms, coded as if beside an intercept, which is the baseline.

    Strata have baselines too, so a ``strata()`` in an interaction is coded as if beside its own
    main effect.

    Once ``fitted`` has been called, ``structure`` has formulaic's record of each term, by label.
    """

    def __init__(self, terms: Sequence[Sequence[Expression]], table: Table) -> None:
        expressions = dict.fromkeys(expression for term in terms for expression in term)
        self.variables = {part: CodedVariable(part, table) for part in expressions}
        if len({expression.label for expression in expressions}) < len(expressions):
            raise FormulaError("A column has the same name as a computed term: rename it.")
        self._terms = [[self.variables[expression] for expression in term] for term in terms]
        self._n_columns = self._count_columns()
        strata = [[expression.label] for expression in expressions if expression.is_strata]
        self.spec = spec_with_intercept(strata + [[part.label for part in term] for term in terms])
        self.structure: dict[str, EncodedTermStructure] = {}
        self.names: list[str] = []
        self.term_of: list[str] = []

    @property
    def coded(self) -> dict[str, pd.Categorical | None]:
        """Each variable's fitted levels and codes, by its label; None for numbers."""
        return {variable.label: variable.labelled for variable in self.variables.values()}

    def is_interaction(self, column: int) -> bool:
        """Whether a column belongs to a term of several variables."""
        return len(self.structure[self.term_of[column]].term.factors) > 1

    def fitted(self, table: Table) -> Array:
        """Return the columns of the table that the levels were learnt from."""
        return self._build([variable.fitted for variable in self.variables.values()], table)

    def build(self, table: Table) -> Array:
        """Return the columns of new data."""
        return self._build([variable.values(table) for variable in self.variables.values()], table)

    def _count_columns(self) -> int:
        """Count the columns from the levels alone, and refuse too many before any is built."""
        spanned: set[frozenset[str]] = set()
        total = 0
        for term in self._terms:
            numeric = {part.label: part.width for part in term if part.levels is None}
            factors = {part.label: len(part.levels) - 1 for part in term if part.levels is not None}
            for size in range(len(factors) + 1):
                for chosen in combinations(factors, size):
                    key = frozenset([*chosen, *numeric])
                    if key and key not in spanned:
                        spanned.add(key)
                        total += math.prod([*map(factors.__getitem__, chosen), *numeric.values()])
            if total > limits.COLUMNS:
                raise self._too_many_columns(total)
        return total

    def _too_many_columns(self, total: int) -> DataError:
        message = (
            f"The formula needs at least {total:,} design columns; the limit is {limits.COLUMNS:,}."
        )
        sizes = {v.label: len(v.levels) for v in self.variables.values() if v.levels is not None}
        if sizes:
            name = max(sizes, key=sizes.__getitem__)
            message += (
                f" {name!r} has {sizes[name]:,} levels; if it is an identifier, it belongs "
                "in frailty()."
            )
        return DataError(message)

    def _build(self, values: list[Any], table: Table) -> Array:
        matrix = None
        for rows in chunks(len(table), min(_BATCH_ROWS, _BATCH_VALUES // (self._n_columns + 1))):
            batch = {
                variable.label: variable.for_formulaic(value, rows)
                for variable, value in zip(self.variables.values(), values, strict=True)
            }
            columns, spec = materialise(self.spec, batch, rows.stop - rows.start)
            if self.spec.structure is None:
                self._record(spec)
            if matrix is None:
                matrix = np.empty((len(table), len(self.names)))
            matrix[rows] = columns[:, columns.shape[1] - len(self.names) :]
        assert matrix is not None
        if matrix.size and not max(matrix.max(), -matrix.min()) < LARGEST_VALUE:
            for name, column in zip(self.names, matrix.T, strict=True):
                check_finite(column, name, table.index)
        return matrix

    def _record(self, spec: ModelSpec) -> None:
        """Keep the names that formulaic gave, apart from the intercept's and the strata's."""
        self.spec = spec
        assert spec.structure is not None
        for row in spec.structure[len(spec.structure) - len(self._terms) :]:
            label = ":".join(factor.expr for factor in row.term.factors)
            self.structure[label] = row
            self.names += row.columns
            self.term_of += [label] * len(row.columns)
        if len(set(self.names)) < len(self.names):
            raise DataError("Two design columns have the same name: rename a column or a level.")
