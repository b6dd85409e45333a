"""One factor of a formula: a column, or code to evaluate on columns."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.utils.cast import as_columns

from lpsfrailty._design.functions import SEE_MISSING, Contrasted
from lpsfrailty._design.operators import OPERATORS
from lpsfrailty._design.scope import Scope
from lpsfrailty._design.table import Table, plain
from lpsfrailty._design.text import as_numbers, check_not_numbers
from lpsfrailty._design.tokens import Tokens
from lpsfrailty._design.translate import Translation, translate
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._numerics import Array


class Expression:
    """A factor, known by its ``label``. Its functions remember what they learn on first use.

    An ``option`` such as ``subset`` is evaluated only once, and may use any outside value.
    """

    def __init__(self, source: Tokens | str, scope: Scope, *, option: bool = False) -> None:
        self.columns: tuple[str, ...]
        self._option = option
        self._translation: Translation | None = None
        self._state: dict[str, dict[str, Any]] = {}
        self.sees_missing = self.opaque = False
        if (
            not isinstance(source, str)
            and len(source) == 1
            and source[0].kind in ("name", "quoted")
        ):
            source = source[0].text.strip("`")
        if isinstance(source, str):
            scope.column(source)
            self.label, self.columns = source, (source,)
            return
        self._translation = translate(source, scope)
        references = self._translation.references.values()
        self.label = self._translation.label
        self.columns = tuple(dict.fromkeys(r.column for r in references if r.column is not None))
        names = [token.text for token in source if token.kind == "name"]
        self.sees_missing = any({name, name.split(".")[-1]} & SEE_MISSING for name in names)
        if "ifelse" in names:  # a gap in the branch not taken is no gap, unless statistics see it
            self.sees_missing |= not any(_is_stateful(reference.value) for reference in references)
        self.opaque = any(name in scope.borrowed for name in names) or any(
            reference.attributes for reference in references
        )
        if not self.columns:
            for token, following in zip(source, [*source[1:], source[-1]], strict=True):
                if token.kind == "name" and following.text not in ("(", "="):
                    scope.column(token.text)
            raise FormulaError(f"The term {self.label!r} uses no column of the data.")

    def __str__(self) -> str:
        return self.label

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._key == other._key

    @property
    def _key(self) -> Hashable:
        return self.label, self.is_column

    @property
    def is_column(self) -> bool:
        """Whether it is a bare column."""
        return self._translation is None

    @property
    def learns(self) -> bool:
        """Whether its values depend on statistics of the fitted data."""
        return any(self._state.values())

    def forget(self) -> None:
        """Drop what was learnt."""
        self._state.clear()

    def missing(self, table: Table) -> Array:
        """Flag the rows for which it has no value."""
        if not self.sees_missing:
            return np.any([table[name].isna().to_numpy() for name in self.columns], axis=0)
        learnt = self.learns
        value = self.evaluate(table)
        if not learnt:
            self.forget()
        parts = several(value) or {"": value}
        return np.any([self.as_column(part, table).isna() for part in parts.values()], axis=0)

    def evaluate(self, table: Table) -> Any:
        """Return the value as the last function gave it."""
        if self._translation is None:
            return table[self.label]
        names: dict[str, Any] = {"__builtins__": {"__import__": __import__}, **OPERATORS}
        for key, (column, _, value) in self._translation.references.items():
            if column is not None:
                value = table[column].copy()
            elif _is_stateful(value):
                value = partial(value, _state=self._state.setdefault(key, {}))
            elif not self._option and (
                isinstance(value, pd.DataFrame) or _one_per_row(value, table)
            ):
                raise FormulaError(
                    f"The term {self.label!r} uses an array from outside the data, whose rows "
                    "cannot be matched safely. Add it to the data as a column."
                )
            names[key] = value
        try:
            with np.errstate(all="ignore"):
                return _flat(eval(self._translation.code, names))
        except Exception as error:
            for name in self.columns:
                if table[name].dtype == object:
                    check_not_numbers(table[name].dropna().unique(), table[name], name, table.index)
            raise FormulaError(f"The term {self.label!r} cannot be evaluated: {error}.") from error

    def column(self, table: Table) -> pd.Series:
        """Return the value as one plain column."""
        value = self.evaluate(table)
        return value if self._translation is None else self.as_column(value, table)

    def as_column(self, value: Any, table: Table) -> pd.Series:
        """Check that a value has one entry for each row."""
        value = value.values if isinstance(value, Contrasted) else value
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
    if isinstance(value, Contrasted) or not (isinstance(value, dict) or np.ndim(value) == 2):
        return None
    return {key: part for key, part in as_columns(value).items() if not str(key).startswith("__")}


def _flat(value: Any) -> Any:
    """Refuse a list of columns, which a stray comma makes."""
    if type(value) in (list, tuple) and not all(map(pd.api.types.is_scalar, value)):
        raise ValueError("it gives several things where one column is needed")
    return value


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def _one_per_row(value: Any, table: Table) -> bool:
    """Whether a value looks like a column, as opposed to some knots, levels or a look-up."""
    is_array = isinstance(value, pd.Series | np.ndarray | list) and np.ndim(value) > 0
    return is_array and len(value) == table.full_length > 20
