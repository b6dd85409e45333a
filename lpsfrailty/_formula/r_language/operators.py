"""Operators inside a term, with R's meaning: a missing value stays missing."""

import datetime
import operator
from collections.abc import Callable, Mapping, Set
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._formula.table import is_narrow, plain_column
from lpsfrailty._formula.text import is_text

_LONGEST_RANGE = 100_000


def as_summable(value: Any) -> Any:
    """Make truth values count as 0 and 1 in sums, and give floats double precision."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b":
        return plain_column(value, "") * 1
    return _widened(value)


def _widened(value: Any) -> Any:
    narrow = isinstance(value, pd.Series | np.ndarray | np.generic) and is_narrow(value.dtype)
    return value.astype(float) if narrow else value


def as_double(value: Any) -> Any:
    """Convert numbers to doubles, which do not overflow as integers do."""
    whole = isinstance(value, pd.Series) and value.dtype.kind in "iu"
    return value.astype(float) if whole else _widened(value)


def _type_letter(value: Any) -> str:
    """Return NumPy's letter for the type: "m" for a time span, and "M" for a date."""
    if isinstance(value, datetime.timedelta | datetime.date):
        return "m" if isinstance(value, datetime.timedelta) else "M"
    value = np.asarray(value) if pd.api.types.is_number(value) else value
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray | np.generic) else "O"


def in_days(value: Any) -> Any:
    """Make a time span a number of days."""
    return value / pd.Timedelta(days=1) if _type_letter(value) == "m" else value


def as_time_spans(*values: Any, beside: str = "m") -> list[Any]:
    """Read plain numbers as days, if any value has one of the NumPy type letters ``beside``."""
    if not any(_type_letter(value) in beside for value in values):
        return list(values)
    spans = [pd.to_timedelta(v, unit="D") if _type_letter(v) in "iuf" else v for v in values]
    return [
        pd.Timedelta(v).to_timedelta64() if _type_letter(v) == "m" and not np.ndim(v) else v
        for v in spans
    ]


def _number(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, pd.Series) and is_text(value)):
        raise TypeError("text cannot be used in arithmetic")
    if isinstance(value, list | tuple):
        raise TypeError("Python repeats a list where R multiplies it; write c(...)")
    return as_double(as_summable(value))


def _add(combine: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    return combine(*as_time_spans(as_summable(left), as_summable(right), beside="mM"))


def _divide(combine: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    return combine(in_days(as_summable(left)), in_days(as_summable(right)))


def _power(base: Any, exponent: Any) -> Any:
    return np.float_power(_number(in_days(base)), _number(exponent))


def as_logical(value: Any) -> Any:
    """Return truth values that can be missing."""
    if np.ndim(value) == 0:
        return pd.NA if pd.isna(value) else bool(value)
    column = pd.Series(value)
    if column.dtype.kind == "b":
        return column
    column = plain_column(column, "")
    if is_text(column):
        raise TypeError("text is neither true nor false; compare it with a label")
    if not column.dropna().isin([0, 1]).all():
        raise TypeError("only 0 and 1 are true or false; write a comparison such as x == 2")
    return column.astype("boolean")


def as_flag(value: Any, name: str) -> bool:
    """Return an option that must be TRUE or FALSE, as opposed to a misplaced value."""
    if np.ndim(value) or value not in (0, 1):
        raise TypeError(f"the argument {name} must be TRUE or FALSE")
    return bool(value)


def _text_flags(value: Any) -> set[bool]:
    """Return {True} for text, {False} for numbers, and both for a mixture or for dates."""
    if isinstance(value, pd.Series):
        if not is_text(value):
            return {value.dtype.kind in "mM", False}
        value = value.dropna().unique()
    entries = value if np.ndim(value) else [value]
    return {isinstance(entry, str) for entry in entries if not pd.isna(entry)}


def _is_member(left: Any, right: Any) -> Any:
    values = list(right) if np.ndim(right) else [right]
    if np.ndim(left) == 0:
        return left in (right if isinstance(right, str) else values)
    left = pd.Series(left)
    return left.isin(values) | (left.isna() & any(map(pd.isna, values)))


_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "%in%": _is_member,
    "in": _is_member,
    "not in": lambda left, right: _is_member(left, right) ^ True,
}


def _compare(relation: str, left: Any, right: Any) -> Any:
    """Compare, refusing text against numbers, which would be false in every row."""
    if relation not in _RELATIONS:
        raise TypeError("'is' does not compare columns; use == or is.na()")
    if not relation.endswith(("in", "in%")):
        right = right.item() if isinstance(right, np.ndarray) and right.size == 1 else right
        if isinstance(right, list | tuple | np.ndarray) and np.size(right) != np.size(left):
            raise TypeError("use %in% to compare with several values")
    first, second = _text_flags(left), _text_flags(right)
    mixed = isinstance(left, pd.Series) and is_text(left) and len(first) > 1 and True not in second
    if first and second and (mixed or not first & second):
        raise TypeError("text is compared with a number")
    if relation in ("==", "!="):
        if any(side is np.nan for side in (left, right)):
            raise TypeError("nothing equals a missing value; write is.na(x) or !is.na(x)")
        left, right = (
            side.astype(object) if isinstance(side, pd.Series) and is_text(side) else side
            for side in (left, right)
        )
    result = _RELATIONS[relation](in_days(left), in_days(right))
    if relation == "%in%":  # which in R is never missing
        return result
    sides = (left,) if relation.endswith("in") else (left, right)
    if np.ndim(result) and np.any(gap := reduce(np.logical_or, map(pd.isna, sides))):
        return pd.Series(result).astype("boolean").mask(np.broadcast_to(gap, len(result)))
    return result


def _sequence(first: Any, last: Any) -> Any:
    if np.ndim(first) or np.ndim(last):
        raise TypeError("within a term, : makes a range of numbers; for a product write *")
    if not abs(last - first) <= _LONGEST_RANGE:
        raise ValueError(f"a range may hold at most {_LONGEST_RANGE:,} values")
    return first + np.arange(int(abs(last - first) + 1e-10) + 1) * (1 if last >= first else -1)


_INFIXES: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(["|", "||", "or"], lambda left, right: as_logical(left) | as_logical(right)),
    **dict.fromkeys(["&", "&&", "and"], lambda left, right: as_logical(left) & as_logical(right)),
    "+": partial(_add, operator.add),
    "-": partial(_add, operator.sub),
    "*": lambda left, right: _number(left) * _number(right),
    "/": lambda left, right: as_summable(left) / as_summable(right),
    **dict.fromkeys(["%/%", "//"], partial(_divide, operator.floordiv)),
    **dict.fromkeys(["%%", "%"], partial(_divide, operator.mod)),
    ":": _sequence,
    **dict.fromkeys(["^", "**"], _power),
}
PREFIXES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["!", "not", "~"], lambda value: as_logical(value) ^ True),
    "+": lambda value: +as_summable(value),
    "-": lambda value: -as_summable(value),
}


def _in_precision(value: Any, precision: Any) -> Any:
    """Round one side of a comparison to the precision of the columns that are compared."""
    value = list(value) if isinstance(value, Set | Mapping) else value
    if not is_narrow(precision) or np.asarray(value).dtype.kind != "f":
        return value
    value = value if isinstance(value, pd.Series) else np.asarray(value)[()]
    return value.astype(precision).astype(float)


def apply_operators(operators: tuple[str, ...], precision: Any, value: Any, *others: Any) -> Any:
    """Apply operators of one level from left to right."""
    for name, other in zip(operators, others, strict=True):
        if name == "%in%":
            value = _compare(name, _in_precision(value, precision), _in_precision(other, precision))
        else:
            value = _INFIXES[name](value, other)
    return value


def compare_all(relations: tuple[str, ...], precision: Any, *sides: Any) -> Any:
    """Compare each side with the next, as Python does in ``30 < age < 50``."""
    sides = tuple(_in_precision(side, precision) for side in sides)
    return reduce(_INFIXES["&"], map(as_logical, map(_compare, relations, sides, sides[1:])))
