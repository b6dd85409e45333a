"""Operators inside a term, with R's meaning: a missing value stays missing."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.table import plain
from lpsfrailty._design.text import is_text

_LONGEST_RANGE = 100_000


def countable(value: Any) -> Any:
    """Make truth values count as 0 and 1 in sums."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b":
        return plain(value, "") * 1
    return value


def real(value: Any) -> Any:
    """Make whole numbers floats, which neither overflow nor wrap round."""
    if isinstance(value, pd.Series) and value.dtype.kind in "iu":
        return value.astype(float)
    return value


def _number(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, pd.Series) and is_text(value)):
        raise TypeError("text cannot be used in arithmetic")
    return real(countable(value))


def multiply(left: Any, right: Any) -> Any:
    """Multiply as floats."""
    return _number(left) * _number(right)


def power(base: Any, exponent: Any) -> Any:
    """Raise to a power as floats."""
    return np.float_power(_number(base), _number(exponent))


def logical(value: Any) -> Any:
    """Return truth values that can be missing."""
    if np.ndim(value) == 0:
        return bool(value)
    column = value if isinstance(value, pd.Series) else pd.Series(value)
    if column.dtype.kind == "b":
        return column
    column = plain(column, "")
    if is_text(column):
        raise TypeError("text is neither true nor false; compare it with a label")
    if not column.dropna().isin([0, 1]).all():
        raise TypeError("only 0 and 1 are true or false; write a comparison such as x == 2")
    return column.astype("boolean")


def negate(value: Any) -> Any:
    """R's ``!``."""
    return logical(value) ^ True


def every(*values: Any) -> Any:
    """R's ``&``."""
    return reduce(operator.and_, map(logical, values))


def some(*values: Any) -> Any:
    """R's ``|``."""
    return reduce(operator.or_, map(logical, values))


def _kinds(value: Any) -> set[bool]:
    """Return whether the entries are text, as a set that is mixed if they are."""
    if isinstance(value, pd.Series):
        if not is_text(value):
            return {value.dtype.kind in "mM", False}
        value = value.dropna().unique()
    return {isinstance(entry, str) for entry in (value if np.ndim(value) else [value])}


def _member(left: Any, right: Any) -> Any:
    return pd.Series(left).isin(list(right) if np.ndim(right) else [right])


_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "In": _member,
    "NotIn": lambda left, right: ~_member(left, right),
}


def compare(relation: str, left: Any, right: Any) -> Any:
    """Compare, refusing text against numbers, which would be false in every row."""
    if relation not in _RELATIONS:
        raise TypeError("'is' does not compare columns; use == or is.na()")
    right = list(right) if isinstance(right, set | frozenset) else right
    if isinstance(right, list | tuple) and relation in ("Eq", "NotEq"):
        raise TypeError("use %in% to compare with several values")
    first, second = _kinds(left), _kinds(right)
    mixed = isinstance(left, pd.Series) and is_text(left) and len(first) > 1 and True not in second
    if first and second and (mixed or not first & second):
        raise TypeError("text is compared with a number")
    if relation in ("Eq", "NotEq"):
        left, right = (_uncategorised(side) for side in (left, right))
    result = _RELATIONS[relation](left, right)
    for side in (left, right):
        if isinstance(side, pd.Series) and side.hasnans:
            result = result.astype("boolean").mask(side.isna())
    return result


def _uncategorised(value: Any) -> Any:
    return value.astype(object) if isinstance(value, pd.Series) and is_text(value) else value


def sequence(first: int, last: int) -> list[int]:
    """R's ``first:last``."""
    if abs(last - first) > _LONGEST_RANGE:
        raise ValueError(f"a range may hold at most {_LONGEST_RANGE:,} values")
    step = 1 if last >= first else -1
    return list(range(first, last + step, step))


OPERATORS = {
    f"_{function.__name__}": function
    for function in (countable, real, multiply, power, negate, every, some, compare, sequence)
}
