"""The user's data, as columns of a few plain types."""

import decimal
import numbers
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lpsfrailty._errors import DataError
from lpsfrailty._formula.messages import unknown_column
from lpsfrailty._numerics import Array

_NUMERIC_KINDS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_SAS_ZERO = 16.0**-65  # what pandas makes of a 0 in a SAS transport file


def plain_column(values: Any, name: str) -> pd.Series:
    """Return values as bool, int64, float, timedelta, datetime, category or object.

    Floats keep their precision, and datetimes their time zone.
    """
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return plain_column(column.array.__arrow_array__().to_pandas(), name)
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return column if _has_default_index(column) else pd.Series(column.array, copy=False)
    if isinstance(dtype, pd.SparseDtype):
        return plain_column(np.asarray(column), name)
    if dtype == np.int64 and _has_default_index(column):
        return column
    array = _as_array(column, name)
    if array is None:
        return _from_objects(column.to_numpy(object), name)
    return pd.Series(array, copy=False)


def _has_default_index(column: pd.Series) -> bool:
    """Whether its rows are labelled by their positions, so that it can serve as it is."""
    index = column.index
    counts = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return counts and index.name is None


def _as_array(column: pd.Series, name: str) -> Array | None:
    dtype = column.dtype
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Convert them to real numbers.")
    if dtype.kind in "bi" and (isinstance(dtype, np.dtype) or not column.hasnans):
        return column.to_numpy(dtype=bool if dtype.kind == "b" else np.int64)
    if dtype.kind == "u" and not column.hasnans:
        return column.to_numpy(dtype=np.int64 if np.all(column < 2**63) else np.uint64)
    if is_narrow(dtype):
        return column.to_numpy(dtype=f"f{dtype.itemsize}", na_value=np.nan)
    if dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(zero, 0.0, values) if np.any(zero := values == _SAS_ZERO) else values
    return column.to_numpy() if isinstance(dtype, np.dtype) and dtype.kind in "mM" else None


def is_narrow(dtype: Any) -> bool:
    """Whether a type is float32 or float16."""
    return dtype.kind == "f" and dtype.itemsize < 8


def as_typed(values: Any, narrow: Any) -> Array:
    """Return the short decimals that values stand for in a narrow type: 0.2, not 0.200000003."""
    with np.errstate(all="ignore"):
        values = np.asarray(values, dtype=narrow).astype(float)
        found, places = values, -1 - np.floor(np.log10(np.abs(values)))
        for digits in np.finfo(narrow).precision + np.array([2, 1, 0]):
            scale = 10.0 ** np.maximum(places + digits, 0)
            rounded = np.rint(values * scale) / scale
            found = np.where(rounded.astype(narrow) == values, rounded, found)
    return found


def in_precision_of(fitted: pd.Series, column: pd.Series) -> pd.Series:
    """Convert new numbers to the fitted precision, so that a float32 0.2 matches a double 0.2."""
    if is_narrow(column.dtype) and column.dtype != fitted.dtype:
        known = fitted.dropna().to_numpy() if fitted.dtype.kind == "f" else np.zeros(0)
        with np.errstate(over="ignore"):  # a format 1 file holds narrow floats widened
            widened = np.all(known.astype(column.dtype) == known)
        if widened and np.any(as_typed(known, column.dtype) != known):
            return column.astype(fitted.dtype)
        column = pd.Series(as_typed(column, column.dtype))
    return (
        column.astype(fitted.dtype)
        if is_narrow(fitted.dtype) and column.dtype.kind in "iuf"
        else column
    )


def _from_objects(array: Array, name: str) -> pd.Series:
    missing = pd.isna(array)
    present = array[~missing] if missing.any() else array
    kind = types.infer_dtype(present, skipna=False)
    column = pd.Series(np.where(missing, np.array(None), array), dtype=object)
    if kind in ("boolean", "integer") and not missing.any():
        try:
            return column.astype(bool if kind == "boolean" else np.int64)
        except OverflowError:
            return column
    if kind in _NUMERIC_KINDS or (kind != "string" and _all_real(present)):
        return column.astype(float)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if kind in ("date", "datetime", "datetime64"):
        zones = {str(zone := getattr(value, "tzinfo", None)): zone for value in present}
        zone = next(iter(zones.values())) if len(zones) == 1 else "UTC"
        return pd.to_datetime(column, utc=True, errors="coerce").dt.tz_convert(zone)
    if kind != "string" and not all(map(types.is_hashable, present)):
        raise DataError(f"{name!r} holds lists or other containers; give one value per row.")
    return column


def _all_real(values: Iterable[Any]) -> bool:
    return all(isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in values)


def as_frame(data: Any, what: str) -> pd.DataFrame:
    """Return a pandas, polars or pyarrow table, or a dict of arrays, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return _from_polars(data.lazy().collect())
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return data.to_pandas(integer_object_nulls=True)
    if isinstance(data, pd.Series) and what != "data":
        return data.to_frame().T
    if isinstance(data, Mapping) and all(map(types.is_scalar, data.values())):
        data = [dict(data)]
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns of {what} do not form a table: {error}") from None
    advice = " Read a file with pandas.read_csv first." * isinstance(data, str | os.PathLike)
    if isinstance(data, tuple | list):
        tables = [k for k, part in enumerate(data[:9]) if hasattr(part, "columns")]
        advice = f" It holds a table: pass {what}[{tables[0]}]." if tables else ""
    raise DataError(
        f"{what} must be a pandas, polars or pyarrow table or a dict of arrays, not "
        f"{type(data).__name__}.{advice}"
    )


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert without pyarrow, keeping the order of an Enum and the digits of an integer."""
    columns: dict[str, Any] = {}
    for column in frame:
        native = column.dtype.is_integer() and "128" not in str(column.dtype)
        if type(column.dtype).__name__ == "Enum":
            columns[column.name] = pd.Categorical(column.to_list(), list(column.dtype.categories))
        elif column.dtype.is_float() or (native and not column.null_count()):
            columns[column.name] = column.to_numpy()
        else:
            columns[column.name] = pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(columns)


class Table:
    """Some rows of a frame, which is never changed. Columns are converted on first use.

    ``what`` names the frame in messages. ``full_length`` counts its rows before any selection.
    """

    def __init__(
        self, frame: pd.DataFrame, what: str = "the data", rows: Array | None = None
    ) -> None:
        self._frame, self._what, self._rows = frame, what, rows
        self._labels = {str(label): label for label in frame.columns.tolist()}
        self._columns: dict[str, pd.Series] = {}
        self.names, self.full_length = list(self._labels), len(frame)
        self.index = frame.index if rows is None else frame.index[rows]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._columns:
            if name not in self._labels:
                raise DataError(unknown_column(name, self.names, self._what))
            repeated = len(self._labels) < self._frame.shape[1]
            if repeated and Counter(map(str, self._frame.columns))[name] > 1:
                raise DataError(f"Several columns of {self._what} are named {name!r}: rename them.")
            column = self._frame[self._labels[name]]
            if self._rows is not None:
                column = pd.Series(column.array[self._rows], dtype=column.dtype)
            self._columns[name] = plain_column(column, name)
        return self._columns[name]

    def missing(self, name: str) -> Array:
        """Flag the rows in which a column has no value."""
        column = self[name]
        if column.dtype.kind in "biu":
            return np.zeros(len(self), dtype=bool)
        return np.asarray(column.array.isna())

    def select(self, kept: Array) -> "Table":
        """Return the rows flagged in ``kept``."""
        if kept.all():
            return self
        rows = np.flatnonzero(kept) if self._rows is None else self._rows[kept]
        return Table(self._frame, self._what, rows)

    def with_only(self, columns: dict[str, pd.Series]) -> "Table":
        """Return the same rows with these columns, of which its own are not converted again."""
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)
        frame.index = self.index
        table = Table(frame, self._what)
        table._columns = {
            name: column for name, column in columns.items() if column is self._columns.get(name)
        }
        return table

    def copy_of(self, names: Iterable[str]) -> pd.DataFrame:
        """Return a frame of these columns."""
        return pd.DataFrame({name: self[name] for name in names}, pd.RangeIndex(len(self)))
