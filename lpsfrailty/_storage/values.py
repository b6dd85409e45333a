"""Python and pandas values as JSON, with the numeric arrays set aside.

Anything that JSON lacks is an object with one key, which names its type.
"""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array

_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class UnsavableError(TypeError):
    """A value has no plain form."""


class Packer:
    """Turns values into JSON, collecting their arrays."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def pack(self, value: Any) -> Any:
        """Return the JSON for a value."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, list):
            return [self.pack(entry) for entry in value]
        for name, (kind, write, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return {name: write(value)}
        name, content = self._take_apart(value)
        return {name: content if name == "array" else self.pack(content)}

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        for name, (kind, parts, _) in _COMPOSITE.items():
            if isinstance(value, kind):
                return name, parts(value)
        raise UnsavableError(f"a value of type {type(value).__name__} cannot be saved")


def unpack(packed: Any, arrays: Callable[[int], Array]) -> Any:
    """Return the value that ``Packer.pack`` was given."""
    if isinstance(packed, list):
        return [unpack(entry, arrays) for entry in packed]
    if not isinstance(packed, dict):
        return packed
    ((name, content),) = packed.items()
    if name == "array":
        return arrays(content)
    if name in _AS_TEXT:
        return _AS_TEXT[name][2](content)
    return _COMPOSITE[name][2](unpack(content, arrays))


def _contents(values: pd.Index | pd.Series) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.to_numpy(object)


def _objects(entries: list[Any]) -> Array:
    return np.fromiter(entries, dtype=object, count=len(entries))


def _index(parts: list[Any]) -> pd.Index:
    values, name, dtype = parts
    index = pd.Index(values, name=name, tupleize_cols=False)
    try:
        return index.astype(dtype) if dtype != "category" else index
    except (TypeError, ImportError):  # a type that this installation lacks
        return index


def _series(parts: list[Any]) -> pd.Series:
    return pd.Series(parts[0], index=parts[1], dtype=parts[0].dtype)


_COMPOSITE: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[[list[Any]], Any]]] = {
    "dict": (dict, lambda value: [list(pair) for pair in value.items()], dict),
    "tuple": (tuple, list, tuple),
    "set": (set | frozenset, list, set),
    "range": (range, lambda value: [value.start, value.stop, value.step], lambda p: range(*p)),
    "objects": (np.ndarray, list, _objects),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda p: pd.Interval(*p)),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], lambda p: pd.Period(*p)),
    "categorical": (
        pd.Categorical,
        lambda value: [value.codes, value.categories, value.ordered],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    "range_index": (
        pd.RangeIndex,
        lambda value: [value.start, value.stop, value.step, value.name],
        lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    ),
    "multi_index": (
        pd.MultiIndex,
        lambda value: [list(value.levels), list(value.codes), list(value.names)],
        lambda parts: pd.MultiIndex(parts[0], parts[1], names=parts[2]),
    ),
    "index": (pd.Index, lambda value: [_contents(value), value.name, str(value.dtype)], _index),
    "series": (pd.Series, lambda value: [_contents(value), value.index], _series),
}
