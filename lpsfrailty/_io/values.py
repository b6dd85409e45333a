"""Python and pandas values as JSON, with the numeric arrays stored apart.

A value of a type that JSON lacks becomes an object with one key, which names the type.
"""

import datetime
import decimal
import enum
import fractions
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._io import classes, periods
from lpsfrailty._numerics import Array


class _Codec(NamedTuple):
    """How the values of one type are written in simpler terms, and read back."""

    value_type: Any
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


_TEXT_CODECS = {
    "datetime": _Codec(datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": _Codec(datetime.date, str, datetime.date.fromisoformat),
    "time": _Codec(datetime.time, str, datetime.time.fromisoformat),
    "timedelta": _Codec(datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "decimal": _Codec(decimal.Decimal, str, decimal.Decimal),
    "fraction": _Codec(fractions.Fraction, str, fractions.Fraction),
    "uuid": _Codec(uuid.UUID, str, uuid.UUID),
    "bytes": _Codec(bytes, bytes.hex, bytes.fromhex),
}
"""The types that are written as text. The first that matches a value is used."""


class UnsavableError(TypeError):
    """A value cannot be written as JSON and arrays."""


class Packer:
    """Turns values into JSON, and collects their numeric arrays in ``arrays``."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def pack(self, value: Any) -> Any:
        """Return the JSON for a value."""
        if isinstance(value, enum.Enum | classes.EnumStandIn):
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
        for name, codec in _TEXT_CODECS.items():
            if isinstance(value, codec.value_type):
                return {name: codec.write(value)}
        return self._pack_composite(value)

    def pack_checked(self, value: Any) -> Any:
        """Return the JSON, having checked that it unpacks, so that no unreadable file is saved."""
        try:
            packed = self.pack(value)
            unpack(packed, self.arrays.__getitem__)
        except UnsavableError:
            raise
        except Exception as error:
            raise UnsavableError(f"a value could not be read back ({error})") from error
        return packed

    def _pack_composite(self, value: Any) -> dict[str, Any]:
        if classes.is_record(value):
            return {"record": self.pack(classes.record_parts(value))}
        if hasattr(value, "__missing__"):
            raise UnsavableError("a dict with a default cannot be saved")
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        for name, codec in _COMPOSITE_CODECS.items():
            if isinstance(value, codec.value_type):
                return {name: self.pack(codec.write(value))}
        raise UnsavableError(f"a value of type {type(value).__name__} cannot be saved")


def unpack(packed: Any, arrays: Callable[[int], Array]) -> Any:
    """Return the value that ``Packer.pack`` was given; ``arrays`` finds an array by its number."""
    if isinstance(packed, list):
        return [unpack(entry, arrays) for entry in packed]
    if not isinstance(packed, dict):
        return packed
    ((name, content),) = packed.items()
    if name == "array":
        return arrays(content)
    if name in _TEXT_CODECS:
        return _TEXT_CODECS[name].read(content)
    if not isinstance(content, list):
        raise ValueError(f"a {name} has no list of parts")
    return _COMPOSITE_READERS[name](unpack(content, arrays))


def _zone_name(zone: Any) -> str | None:
    """Return a name such as Europe/Brussels, which says more than a time's offset does."""
    if file := getattr(zone, "_filename", None):
        return "dateutil/" + str(file).rpartition("zoneinfo/")[2]
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None)))
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _underlying_array(values: pd.Index | pd.Series) -> Any:
    """Return the values as a NumPy array, unless that would lose categories or a time zone."""
    dtype = values.dtype
    has_zone = isinstance(dtype, pd.DatetimeTZDtype) and _zone_name(dtype.tz)
    if has_zone or isinstance(dtype, pd.CategoricalDtype):
        return values.array
    return values.to_numpy() if isinstance(dtype, np.dtype) else values.to_numpy(object)


def _object_array(entries: list[Any]) -> Array:
    return np.fromiter(entries, dtype=object, count=len(entries))


def _write_dtype(values: pd.Index | pd.Series) -> str | bytes:
    """Return a dtype's name, or an Arrow type's schema, since its name cannot be read back."""
    if isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow  # type: ignore[import-untyped]

        return bytes(pyarrow.schema([("", values.dtype.pyarrow_dtype)]).serialize())
    return str(values.dtype)


def _restore_dtype(values: Any, dtype: str | bytes) -> Any:
    """Give an index or series its saved dtype, or leave it as it is if that is not available."""
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        if isinstance(dtype, bytes):
            import pyarrow

            schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(dtype))
            return values.astype(pd.ArrowDtype(schema.types[0]))
        if dtype == "str" and isinstance(pd.api.types.pandas_dtype(dtype), np.dtype):
            return values  # before pandas 3, this dtype would turn a missing value into "nan"
        if dtype != str(values.dtype):
            return values.astype(periods.installed_dtype_name(dtype))
    return values


def _read_index(parts: list[Any]) -> pd.Index:
    values, name, dtype = parts
    return _restore_dtype(pd.Index(values, values.dtype, name=name, tupleize_cols=False), dtype)


def _read_series(parts: list[Any]) -> pd.Series:
    values, index, *dtype = parts  # format 1 holds no dtype
    series = pd.Series(values, index=index, dtype=values.dtype)
    return _restore_dtype(series, dtype[0]) if dtype else series


def _start_stop_step(value: range | slice | pd.RangeIndex) -> list[Any]:
    return [value.start, value.stop, value.step]


_COMPOSITE_CODECS = {
    "dict": _Codec(dict, lambda value: [list(pair) for pair in value.items()], dict),
    "tuple": _Codec(tuple, list, tuple),
    "set": _Codec(set | frozenset, list, set),
    "range": _Codec(range, _start_stop_step, lambda parts: range(*parts)),
    "slice": _Codec(slice, _start_stop_step, lambda parts: slice(*parts)),
    "objects": _Codec(np.ndarray, list, _object_array),
    "scalar": _Codec(np.generic, lambda value: [np.array([value])], lambda parts: parts[0][0]),
    "interval": _Codec(
        pd.Interval,
        lambda value: [value.left, value.right, value.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "period": _Codec(
        pd.Period,
        lambda value: [str(value), value.freqstr],
        lambda parts: periods.read_period(*parts),
    ),
    "categorical": _Codec(
        pd.Categorical,
        lambda value: [value.codes, value.categories, value.ordered],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    "zoned_times": _Codec(
        pd.arrays.DatetimeArray,
        lambda value: [value.to_numpy(f"M8[{value.unit}]"), _zone_name(value.tz)],
        lambda parts: pd.DatetimeIndex(parts[0], tz="UTC").tz_convert(parts[1]).array,
    ),
    "range_index": _Codec(
        pd.RangeIndex,
        lambda value: [*_start_stop_step(value), value.name],
        lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    ),
    "multi_index": _Codec(
        pd.MultiIndex,
        lambda value: [list(value.levels), list(value.codes), list(value.names)],
        lambda parts: pd.MultiIndex(parts[0], parts[1], names=parts[2]),
    ),
    "index": _Codec(
        pd.Index,
        lambda value: [_underlying_array(value), value.name, _write_dtype(value)],
        _read_index,
    ),
    "series": _Codec(
        pd.Series,
        lambda value: [_underlying_array(value), value.index, _write_dtype(value)],
        _read_series,
    ),
}
"""The types that are written as a list of other values. The first that matches is used."""

_COMPOSITE_READERS = {name: codec.read for name, codec in _COMPOSITE_CODECS.items()} | {
    "member": classes.member_from,
    "record": classes.record_from,
    "zoned": lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1]),
}
