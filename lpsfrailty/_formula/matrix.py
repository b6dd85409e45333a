"""Design columns from factors. Beyond plain main effects, formulaic codes and names them."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import CodedVariable, check_finite
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array, chunks

_CHUNK_VALUES = 1 << 22


class DesignMatrixBuilder:
    """The columns of some terms, coded as if beside an intercept, which is the baseline.

    Strata have baselines too, so a ``strata()`` in an interaction is coded as if beside its own
    main effect.

    ``names`` and ``term_of`` give each column's name and term once it has been built.
    """

    def __init__(self, terms: Sequence[Sequence[Expression]], table: Table) -> None:
        expressions = dict.fromkeys(factor for term in terms for factor in term)
        self.factors = {expression: CodedVariable(expression, table) for expression in expressions}
        if len({expression.label for expression in expressions}) < len(expressions):
            raise FormulaError("A column has the same name as a computed term: rename it.")
        self._terms = [[self.factors[factor] for factor in term] for term in terms]
        self._absorbed = [[f] for f in self.factors.values() if f.expression.is_strata]
        self._width = self._count_columns()
        self.names: list[str] = []
        self.term_of: list[str] = []
        self._spec: ModelSpec | None = None

    @property
    def coded(self) -> dict[str, pd.Categorical | None]:
        """Each factor's fitted levels and codes, by its label; None for numbers."""
        return {f.label: None if f.levels is None else f.fitted for f in self.factors.values()}

    def fitted(self, table: Table) -> Array:
        """Return the columns of the table that the levels were learnt from."""
        return self._build([factor.fitted for factor in self.factors.values()], table)

    def build(self, table: Table) -> Array:
        """Return the columns of new data."""
        return self._build([factor.values(table) for factor in self.factors.values()], table)

    def _count_columns(self) -> int:
        """Count the columns from the levels alone, and refuse too many."""
        spanned, total = set(), 0
        for term in self._terms:
            numbers = [factor for factor in term if factor.levels is None]
            coded = {f.label: len(f.levels) - 1 for f in term if f.levels is not None}
            for size in range(len(coded) + 1):
                for chosen in combinations(coded, size):
                    key = frozenset([*chosen, *(factor.label for factor in numbers)])
                    if key and key not in spanned:
                        spanned.add(key)
                        widths = [*(coded[name] for name in chosen), *(f.width for f in numbers)]
                        total += math.prod(widths)
            if total > limits.COLUMNS:
                sizes = {
                    f.label: len(f.levels) for f in self.factors.values() if f.levels is not None
                }
                name = max(sizes, key=sizes.__getitem__, default=None)
                cause = name and (
                    f" {name!r} has {sizes[name]:,} levels; if it is an identifier, it belongs "
                    "in frailty()."
                )
                raise DataError(
                    f"The formula needs at least {total:,} design columns; the limit is "
                    f"{limits.COLUMNS:,}.{cause or ''}"
                )
        return total

    def _build(self, values: list[Any], table: Table) -> Array:
        additive = all(len(term) == 1 and term[0].is_plain for term in self._terms)
        matrix = (self._side_by_side if additive else self._multiplied)(values, table)
        if len(set(self.names)) < len(self.names):
            raise DataError("Two design columns have the same name: rename a column or a level.")
        return matrix

    def _side_by_side(self, values: list[Any], table: Table) -> Array:
        """Join main effects, which have no products to take and no coding to choose."""
        matrix, names, term_of = np.empty((len(table), self._width)), self.names, self.term_of
        for rows in chunks(len(table), _CHUNK_VALUES // 16 // (self._width + 1)):
            names, term_of = [], []
            for factor, value in zip(self.factors.values(), values, strict=True):
                for suffix, column in factor.main_effect(value, rows).items():
                    matrix[rows, len(names)] = column
                    names.append(factor.label + suffix)
                    term_of.append(factor.label)
        self.names, self.term_of = names, term_of
        return matrix

    def _multiplied(self, values: list[Any], table: Table) -> Array:
        matrix = None
        for rows in chunks(len(table), _CHUNK_VALUES // (self._width + 1)):
            context = {
                factor.label: factor.for_formulaic(value, rows)
                for factor, value in zip(self.factors.values(), values, strict=True)
            }
            part = self._materialise(context, rows.stop - rows.start)
            matrix = np.empty((len(table), part.shape[1])) if matrix is None else matrix
            matrix[rows] = part
        assert matrix is not None
        if matrix.size and not max(matrix.max(), -matrix.min()) < 1e100:
            for name, column in zip(self.names, matrix.T, strict=True):
                check_finite(column, name, table.index)
        return matrix

    def _materialise(self, context: dict[str, Any], length: int) -> Array:
        spec = self._spec
        if spec is None:
            terms = [Term([FormulaicFactor("1.0", eval_method="literal")])] + [
                Term([FormulaicFactor(factor.label, eval_method="lookup") for factor in term])
                for term in self._absorbed + self._terms
            ]
            formula = SimpleFormula(terms, _ordering="none")
            spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                empty = pd.DataFrame(index=pd.RangeIndex(length))
                matrix: Any = PandasMaterializer(empty, context=context).get_model_matrix(spec)
        except Exception as error:
            raise FormulaError(f"The terms cannot be coded as columns: {error}") from error
        if self._spec is None:
            self._spec = matrix.model_spec
            structure = matrix.model_spec.structure[1 + len(self._absorbed) :]
            for term, row in zip(self._terms, structure, strict=True):
                self.names += row.columns
                self.term_of += [":".join(factor.label for factor in term)] * len(row.columns)
        columns = np.asarray(matrix.__wrapped__)
        return columns[:, columns.shape[1] - len(self.names) :]
