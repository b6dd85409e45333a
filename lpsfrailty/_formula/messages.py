"""Format values, rows and column names for the messages about bad input."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array


def format_value(value: Any) -> str:
    """Return a value as a user would write it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(format_value, value))})"
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    text = repr(value) if isinstance(value, str) else str(value)
    text = f"{value:.10g}" if isinstance(value, float) else text
    return text if len(text) <= 60 else text[:57] + "..."


def format_list(values: Iterable[Any], most: int = 5) -> str:
    """Return the first few values, separated by commas."""
    first = list(islice(values, most + 1))
    return ", ".join(map(format_value, first[:most])) + (", ..." if len(first) > most else "")


def format_flagged(values: Any, bad: Array, index: pd.Index) -> str:
    """Return a few of the flagged values, distinct ones first, with their row labels."""
    positions = np.flatnonzero(bad)
    first = positions[:1000]
    texts = [format_value(value) for value in pd.Series(values).iloc[first]]
    repeated = pd.Series(texts).duplicated().to_numpy()
    chosen = np.sort(np.argsort(repeated, kind="stable")[:4])
    text = ", ".join(f"{texts[k]} (row {format_value(index[first[k]])})" for k in chosen)
    return text + (f" and {len(positions) - 4:,} more" if len(positions) > 4 else "")


def folded(text: str) -> str:
    """Return text without its case, surrounding space or byte-order mark."""
    text = text.replace("\ufeff", "").replace("\xef\xbb\xbf", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def as_written(name: str) -> str:
    """Return a column's name as a formula must have it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def unknown_column(name: str, columns: Collection[str], place: str = "the data") -> str:
    """Say that a column is absent, with the likeliest reason."""
    message = f"There is no column {name!r} in {place}."
    by_key = {folded(column).strip("\"'"): column for column in columns}
    for separator in ";\t,| ":
        joined = [key for key in columns if folded(name) in map(folded, key.split(separator))]
        if joined and len(columns) < 4 and joined[0].count(separator) > 1:
            return (
                f"{message} The column {format_value(joined[0])} looks like several in one: read "
                f"the file with pandas.read_csv(..., sep={separator!r})."
            )
    if nearest := difflib.get_close_matches(folded(name), by_key, n=1):
        column = by_key[nearest[0]]
        if column != column.strip() or "\ufeff" in column or "\xef\xbb\xbf" in column:
            return (
                f"{message} Did you mean {column!r}? Remove stray spaces with data.columns = "
                "data.columns.str.strip(), and a byte-order mark with encoding='utf-8-sig'."
            )
        advice = "" if as_written(column) == column else f" Write it {as_written(column)}."
        return f"{message} Did you mean {column!r}?{advice}"
    message += f" The columns are {format_list(columns, 12)}."
    has_only_a_title = len(columns) == 1 and place == "the data"
    if has_only_a_title or any(column.startswith("Unnamed: ") for column in columns):
        message += " If the file has a title line above the header, read the file with skiprows=."
    return message


def not_in_model(name: str, used: Collection[str], in_data: Collection[str]) -> str:
    """Say that a question names a column which the right side of the formula does not use."""
    message = f"There is no column {name!r} among the terms of the model's formula."
    if name in in_data:
        message += " It is in the data, but the model was not fitted with it as a covariate."
    elif nearest := difflib.get_close_matches(folded(name), {folded(key) for key in used}, n=1):
        return f"{message} Did you mean {next(k for k in used if folded(k) == nearest[0])!r}?"
    if not used:
        return f"{message} The model has no covariates."
    return f"{message} The terms use {format_list(used, 12)}."
