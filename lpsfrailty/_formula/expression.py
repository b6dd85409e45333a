"""One variable of a formula: a column, or an expression to evaluate on columns."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula.formulaic_adapter import basis_columns, unwrapped
from lpsfrailty._formula.r_language.evaluator import Evaluator
from lpsfrailty._formula.r_language.factor_functions import without_contrasts
from lpsfrailty._formula.r_language.functions import ACROSS_ROWS, READS_MISSING
from lpsfrailty._formula.r_language.labels import label
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.r_language.tree import AND, OR, POWER, SyntaxNode
from lpsfrailty._formula.table import Table, plain_column
from lpsfrailty._formula.text import IntervalLabel, as_numbers, check_not_numbers
from lpsfrailty._numerics import Array


class Expression:
    """A variable, known by its ``label``. Its functions keep what they learn on first use.

    An ``option`` such as ``subset`` is evaluated only once, and may use any outside value.

    Attributes
    ----------
    columns
        The columns of the data that it uses.
    uses_python_objects
        Whether it uses the caller's functions or values, or a column's methods.
    across_rows
        Whether a row's value is known to depend on the other rows, as a rank does.
    sees_missing
        Whether it may have a value in a row where one of its columns has none.
    """

    def __init__(self, node: SyntaxNode, scope: Scope, *, option: bool = False) -> None:
        node = node.bare
        self.label = label(node)
        self._meaning = node.meaning()
        self._option = option
        self.is_column = node.kind in ("name", "column") and node.value == self.label
        self.is_strata = node.kind == "strata"
        if self.is_column and "." not in node.value:
            scope.column(node.value)
        self.evaluator = evaluator = Evaluator(node, scope)
        references = evaluator.references
        self.is_column &= not any(reference.attributes for reference in references)
        self.columns = evaluator.columns
        self.uses_python_objects = any(found.borrowed or found.attributes for found in references)
        self.across_rows = bool(evaluator.calls & ACROSS_ROWS)
        self._fills_missing = bool(evaluator.calls & {*READS_MISSING, "ifelse"})
        self.sees_missing = self._fills_missing or (
            not evaluator.may_fill_missing and any(map(_can_ignore_missing, node.walk()))
        )
        if not self.columns:
            called = [part.parts[0] for part in node.walk() if part.kind == "call"]
            for part in node.walk():
                if part.kind == "name" and part not in called:
                    scope.column(part.value)
            raise FormulaError(
                f"The term {self.label!r} uses no column of the data. Check the spelling of its "
                "names, or remove it."
            )

    def __str__(self) -> str:
        return self.label

    def __hash__(self) -> int:
        return hash(self._meaning)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._meaning == other._meaning

    @property
    def notes(self) -> list[str]:
        """Warnings about how its functions read the fitted data."""
        notes = [f"In {self}, {state.note}." for state in self.evaluator.states if state.note]
        return notes + self.extrapolation_notes

    @property
    def extrapolation_notes(self) -> list[str]:
        """Warnings that the rows last evaluated lie well outside a spline's range."""
        texts = [state.extrapolation for state in self.evaluator.states]
        return [f"In {self}, {text}." for text in texts if text]

    @property
    def interval_labels(self) -> dict[Any, IntervalLabel]:
        """R's labels for the intervals that its calls of ``cut()`` last made."""
        states = self.evaluator.states
        return {key: text for state in states for key, text in state.interval_labels.items()}

    def missing(self, table: Table) -> Array:
        """Flag the rows for which it has no value."""
        gaps = reduce(np.logical_or, map(table.missing, self.columns))
        if not (len(table) and (self._fills_missing or (self.sees_missing and gaps.any()))):
            return gaps
        was_fitted = self.evaluator.depends_on_fitted_rows
        undefined = np.any([part.isna() for part in self.parts(table)], axis=0)
        if not was_fitted:  # these rows are not yet the ones to learn from
            self.evaluator.forget()
        return undefined if self._fills_missing else undefined & gaps

    def evaluate(self, table: Table) -> Any:
        """Return the value as the last function gave it."""
        if self.is_column:
            return table[self.label]
        for reference in self.evaluator.references:
            if reference.column is not None:
                table[reference.column]  # raises its own error if it is absent or unreadable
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
        columns = basis_columns(without_contrasts(value)) or {"": value}
        return [self.as_column(part, table) for part in columns.values()]

    def column(self, table: Table) -> pd.Series:
        """Return the value as one plain column."""
        value = self.evaluate(table)
        return value if self.is_column else self.as_column(value, table)

    def as_column(self, value: Any, table: Table) -> pd.Series:
        """Return a value as a plain column, having checked that it has an entry for each row."""
        value = unwrapped(without_contrasts(value))
        if np.shape(value) not in ((len(table),), (len(table), 1)):
            raise FormulaError(f"The term {self.label!r} must give one value for each row.")
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(table))):
            raise DataError(
                f"The term {self.label!r} changes the order of the rows. Compute it as a column "
                "first."
            )
        return plain_column(value if np.ndim(value) == 1 else np.ravel(value), self.label)

    def numbers(self, table: Table) -> Array:
        """Return the value as floats."""
        return as_numbers(self.column(table), self.label, table.index)


def _can_ignore_missing(node: SyntaxNode) -> bool:
    """Whether R can answer without an operand, as in NA | TRUE, NA %in% 1 and 1^NA."""
    if node.function in ("pmin", "pmax"):
        return any(part.kind == "keyword" for part in node.parts)  # na.rm
    if node.precedence == POWER:
        return node.parts[1].kind != "constant" or not node.parts[1].value
    return node.precedence in (OR, AND) or (node.kind == "chain" and "%in%" in node.value)


def _one_per_row(value: Any, table: Table) -> bool:
    """Whether a value looks like a column, as opposed to some knots, levels or a look-up."""
    is_array = isinstance(value, pd.Series | np.ndarray | list) and np.ndim(value) > 0
    return isinstance(value, pd.DataFrame) or (is_array and len(value) == table.full_length > 20)
