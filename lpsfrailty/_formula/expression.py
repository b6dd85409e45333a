"""One factor of a formula: a column, or a tree to evaluate on columns."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.utils.cast import as_columns

from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula.r_language.evaluator import Evaluator
from lpsfrailty._formula.r_language.functions import ACROSS_ROWS, SEE_MISSING, FactorWithContrasts
from lpsfrailty._formula.r_language.labels import label
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.r_language.tree import BOTH, EITHER, POWER, SyntaxNode
from lpsfrailty._formula.table import Table, plain
from lpsfrailty._formula.text import as_numbers, check_not_numbers
from lpsfrailty._numerics import Array


class Expression:
    """A factor, known by its ``label``. Its functions remember what they learn on first use.

    An ``option`` such as ``subset`` is evaluated only once, and may use any outside value.
    """

    def __init__(self, node: SyntaxNode, scope: Scope, *, option: bool = False) -> None:
        node = node.bare
        self.label, self._meaning, self._option = label(node), node.meaning(), option
        self.is_column = node.kind in ("name", "column") and node.value == self.label
        self.is_strata = node.kind == "strata"
        if self.is_column and "." not in node.value:
            scope.column(node.value)
        self.evaluator = evaluator = Evaluator(node, scope)
        found = evaluator.references
        self.is_column &= not any(reference.attributes for reference in found)
        self.columns = tuple(dict.fromkeys(r.column for r in found if r.column is not None))
        self.opaque = any(reference.borrowed or reference.attributes for reference in found)
        self.across_rows = bool(evaluator.calls & ACROSS_ROWS)
        self._fills = bool(evaluator.calls & {*SEE_MISSING, "ifelse"})
        self.sees_missing = self._fills or (
            not evaluator.may_fill_missing and any(map(_passes_over_gaps, node.walk()))
        )
        if not self.columns:
            called = [part.parts[0] for part in node.walk() if part.kind == "call"]
            for part in node.walk():
                if part.kind == "name" and part not in called:
                    scope.column(part.value)
            raise FormulaError(f"The term {self.label!r} uses no column of the data.")

    def __str__(self) -> str:
        return self.label

    def __hash__(self) -> int:
        return hash(self._meaning)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._meaning == other._meaning

    @property
    def notes(self) -> list[str]:
        """Where its functions have read the fitted data otherwise than R would."""
        return [
            f"In {self}, {state['note']}." for state in self.evaluator.states if "note" in state
        ]

    def missing(self, table: Table) -> Array:
        """Flag the rows for which it has no value."""
        gaps = reduce(np.logical_or, map(table.missing, self.columns))
        if not (len(table) and (self._fills or (self.sees_missing and gaps.any()))):
            return gaps
        learnt = self.evaluator.depends_on_fitted_rows
        undefined = np.any([part.isna() for part in self.parts(table)], axis=0)
        if not learnt:
            self.evaluator.forget()
        return undefined if self._fills else undefined & gaps

    def evaluate(self, table: Table) -> Any:
        """Return the value as the last function gave it."""
        if self.is_column:
            return table[self.label]
        for reference in self.evaluator.references:
            if reference.column is not None:
                table[reference.column]  # a column that is absent or unreadable speaks for itself
            elif not self._option and _one_per_row(reference.value, table):
                raise FormulaError(
                    f"The term {self.label!r} uses an array from outside the data, whose rows "
                    "cannot be matched safely. Add it to the data as a column."
                )
        try:
            with np.errstate(all="ignore"):
                value = self.evaluator(table)
            if type(value) in (list, tuple) and not all(map(pd.api.types.is_scalar, value)):
                raise ValueError("it gives several things where one column is needed")
            return value
        except Exception as error:
            for name in self.columns:
                if table[name].dtype == object:
                    check_not_numbers(table[name].dropna().unique(), table[name], name, table.index)
            raise FormulaError(f"The term {self.label!r} cannot be evaluated: {error}.") from error

    def parts(self, table: Table) -> list[pd.Series]:
        """Return the value as plain columns, of which a basis has several."""
        value = self.evaluate(table)
        return [self.as_column(part, table) for part in (several(value) or {"": value}).values()]

    def column(self, table: Table) -> pd.Series:
        """Return the value as one plain column."""
        value = self.evaluate(table)
        return value if self.is_column else self.as_column(value, table)

    def as_column(self, value: Any, table: Table) -> pd.Series:
        """Check that a value has one entry for each row."""
        value = value.values if isinstance(value, FactorWithContrasts) else value
        if isinstance(value, FactorValues):
            categorical = value.__formulaic_metadata__.kind.value == "categorical"
            value = pd.Categorical(value.__wrapped__) if categorical else value.__wrapped__
        if np.shape(value) not in ((len(table),), (len(table), 1)):
            raise FormulaError(f"The term {self.label!r} must give one value for each row.")
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(table))):
            raise DataError(f"The term {self.label!r} changes the order of the rows.")
        return plain(value if np.ndim(value) == 1 else np.ravel(value), self.label)

    def numbers(self, table: Table) -> Array:
        """Return the value as floats."""
        return as_numbers(self.column(table), self.label, table.index)


def several(value: Any) -> dict[Any, Any] | None:
    """Return the columns of a value such as a basis; None if it is just one."""
    if isinstance(value, FactorWithContrasts) or not (
        isinstance(value, dict) or np.ndim(value) == 2
    ):
        return None
    return {key: part for key, part in as_columns(value).items() if not str(key).startswith("__")}


def _passes_over_gaps(node: SyntaxNode) -> bool:
    """Whether R can answer without an operand, as in NA | TRUE, NA %in% 1 and 1^NA."""
    if node.function in ("pmin", "pmax"):
        return any(part.kind == "keyword" for part in node.parts)  # na.rm
    if node.level == POWER:
        return node.parts[1].kind != "constant" or not node.parts[1].value
    return node.level in (EITHER, BOTH) or (node.kind == "chain" and "%in%" in node.value)


def _one_per_row(value: Any, table: Table) -> bool:
    """Whether a value looks like a column, as opposed to some knots, levels or a look-up."""
    is_array = isinstance(value, pd.Series | np.ndarray | list) and np.ndim(value) > 0
    return isinstance(value, pd.DataFrame) or (is_array and len(value) == table.full_length > 20)
