"""Python and pandas values as JSON, with the numeric arrays set aside.

Anything that JSON lacks is an object with one key, which names its type.
"""

import datetime
import decimal
import enum
import fractions
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._io import classes
from lpsfrailty._numerics import Array

_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "fraction": (fractions.Fraction, str, fractions.Fraction),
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
        if isinstance(value, enum.Enum | classes.Member):
            return {"member": self.pack(classes.member_parts(value))}
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, list):
            return [self.pack(entry) for entry in value]
        if isinstance(value, datetime.datetime) and (zone := _zone_name(value.tzinfo)):
            return {"zoned": [value.isoformat(), zone]}
        for name, (kind, write, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return {name: write(value)}
        name, content = self._take_apart(value)
        return {name: content if name == "array" else self.pack(content)}

    def pack_checked(self, value: Any) -> Any:
        """Return the JSON, having seen that it unpacks: a loss is refused now, not on opening."""
        try:
            packed = self.pack(value)
            unpack(packed, self.arrays.__getitem__)
        except UnsavableError:
            raise
        except Exception as error:
            raise UnsavableError(f"a value could not be read back ({error})") from error
        return packed

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        if classes.is_record(value):
            return "record", classes.record_parts(value)
        if hasattr(value, "__missing__"):
            raise UnsavableError("a dict with a default cannot be saved")
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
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
    if not isinstance(content, list):
        raise ValueError(f"a {name} has no list of parts")
    return _BUILDERS[name](unpack(content, arrays))


def _zone_name(zone: Any) -> str | None:
    """Return a name such as Europe/Brussels, which says more than a time's offset does."""
    if file := getattr(zone, "_filename", None):
        return "dateutil/" + str(file).rpartition("zoneinfo/")[2]
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _contents(values: pd.Index | pd.Series) -> Any:
    dtype = values.dtype
    zoned = isinstance(dtype, pd.DatetimeTZDtype) and _zone_name(dtype.tz)
    if zoned or isinstance(dtype, pd.CategoricalDtype):
        return values.array
    return values.to_numpy() if isinstance(dtype, np.dtype) else values.to_numpy(object)


def _objects(entries: list[Any]) -> Array:
    return np.fromiter(entries, dtype=object, count=len(entries))


def _type_of(values: pd.Index | pd.Series) -> str | bytes:
    """Return a dtype's name, or an Arrow type's schema, since its name cannot be read back."""
    if isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow  # type: ignore[import-untyped]

        return bytes(pyarrow.schema([("", values.dtype.pyarrow_dtype)]).serialize())
    return str(values.dtype)


def _typed(values: Any, dtype: str | bytes) -> Any:
    """Restore an index's or a series' type; the values stay if this installation lacks it."""
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        if isinstance(dtype, bytes):
            import pyarrow

            return values.astype(
                pd.ArrowDtype(pyarrow.ipc.read_schema(pyarrow.py_buffer(dtype)).types[0])
            )
        if dtype != str(values.dtype):
            return values.astype(dtype)
    return values


def _index(parts: list[Any]) -> pd.Index:
    values, name, dtype = parts
    return _typed(pd.Index(values, values.dtype, name=name, tupleize_cols=False), dtype)


def _series(parts: list[Any]) -> pd.Series:
    series = pd.Series(parts[0], index=parts[1], dtype=parts[0].dtype)
    return _typed(series, parts[2]) if len(parts) > 2 else series  # format 1 holds no type


_COMPOSITE: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[[list[Any]], Any]]] = {
    "dict": (dict, lambda value: [list(pair) for pair in value.items()], dict),
    "tuple": (tuple, list, tuple),
    "set": (set | frozenset, list, set),
    "range": (range, lambda value: [value.start, value.stop, value.step], lambda p: range(*p)),
    "slice": (slice, lambda value: [value.start, value.stop, value.step], lambda p: slice(*p)),
    "objects": (np.ndarray, list, _objects),
    "scalar": (np.generic, lambda value: [np.array([value])], lambda parts: parts[0][0]),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda p: pd.Interval(*p)),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], lambda p: pd.Period(*p)),
    "categorical": (
        pd.Categorical,
        lambda value: [value.codes, value.categories, value.ordered],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    "zoned_times": (
        pd.arrays.DatetimeArray,
        lambda value: [value.to_numpy(f"M8[{value.unit}]"), _zone_name(value.tz)],
        lambda parts: pd.DatetimeIndex(parts[0], tz="UTC").tz_convert(parts[1]).array,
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
    "index": (pd.Index, lambda value: [_contents(value), value.name, _type_of(value)], _index),
    "series": (pd.Series, lambda value: [_contents(value), value.index, _type_of(value)], _series),
}
_BUILDERS = {name: build for name, (_, _, build) in _COMPOSITE.items()} | {
    "member": classes.member_from,
    "record": classes.record_from,
    "zoned": lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1]),
}
