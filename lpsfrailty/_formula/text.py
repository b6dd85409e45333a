"""Labels as text, and checks for numbers stored as text and for labels that look alike."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import folded, format_flagged, format_list
from lpsfrailty._numerics import Array

_DIGITS = r"[-+\u2212]?(?:\d[\d.,'\u2019 ]*|[.,]\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(_DIGITS)
_WITH_SYMBOLS = re.compile(rf"[<>=~\u2264\u2265$\u20ac\xa3(\"']* ?{_DIGITS} ?[%$\u20ac\xa3*)\"']*")
_WITH_UNIT = re.compile(rf"{_DIGITS} ?[^\d\s]+")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ t].*)?")
_MANY_LEVELS = 20
MISSING_MARKERS = {
    "",
    ".",
    "..",
    "-",
    "--",
    "?",
    "\u2013",
    "\u2014",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
}
MISSING_MARKERS |= {"<na>", "#n/a", "#value!", "#div/0!", "#null!", "#num!", "#ref!"}


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels: objects, categories or any type of string."""
    return column.dtype.kind in "OU"


class IntervalLabel(str):
    """A level of ``cut()`` as R prints it. ``in_names`` is how coefficients' names spell it."""

    in_names: str

    def __new__(cls, text: str, in_names: str = "") -> "IntervalLabel":
        label = super().__new__(cls, text)
        label.in_names = in_names
        return label


def as_in_names(level: Any) -> str:
    """Return a level as it stands in the name of a coefficient."""
    return level.in_names if isinstance(level, IntervalLabel) else str(level)


def as_text(label: Any) -> str:
    """Return a label as text, in which 2 and 2.0 are the same."""
    if isinstance(label, IntervalLabel):
        return label
    whole = isinstance(label, float | np.floating) and label.is_integer()
    return str(int(label) if whole else label)


def check_not_numbers(distinct: Array, column: pd.Series, name: str, index: pd.Index) -> None:
    """Refuse text that is mostly numbers, which would otherwise become a factor."""
    texts = [folded(str(value)) for value in distinct[:: 1 + len(distinct) // 2000]]
    texts = [text for text in texts if text not in MISSING_MARKERS]
    numbers = sum(bool(_WITH_SYMBOLS.fullmatch(text)) for text in texts)
    bare = any(map(_NUMBER.fullmatch, texts))
    if len(texts) > 12:  # a few doses or bands make a fine factor; many do not
        bare = True
        numbers = sum(
            any(form.fullmatch(text) for form in (_WITH_SYMBOLS, _WITH_UNIT, _DATE))
            for text in texts
        )
    if bare and 2 * numbers > len(texts):
        advice = f" If these are categories, write C({name})."
        if len(distinct) > limits.COLUMNS:
            advice = (
                f" As a factor its {len(distinct):,} levels would pass the limit of "
                f"{limits.COLUMNS:,} design columns; an identifier belongs in frailty()."
            )
        raise DataError(not_numbers(column, name, index) + advice)


def look_like_measurements(levels: pd.Index) -> bool:
    """Whether the categories are many, and text with decimal marks rather than codes."""
    if len(levels) <= _MANY_LEVELS:
        return False
    marked = (isinstance(level, str) and re.search(r"\d[.,]\d", level) for level in levels[:200])
    return sum(map(bool, marked)) > _MANY_LEVELS


def not_numbers(column: pd.Series, name: str, index: pd.Index) -> str:
    """Say that a column is text, and how to read it as numbers."""
    values = column.astype(object)
    bad = (pd.to_numeric(values, errors="coerce").isna() & values.notna()).to_numpy()
    if not bad.any():
        examples = format_flagged(values, values.notna().to_numpy(), index)
        return (
            f"{name!r} holds numbers as text: {examples}."
            " The cause may be dtype=str in read_csv, or a stray entry in a row that is not used."
            " Convert it with pandas.to_numeric."
        )
    found = list(dict.fromkeys(str(value) for value in values[bad].iloc[:5000]))
    remedy = " ".join(dict.fromkeys(_remedies(found)))
    if bad.all() and not any(
        re.search(r"\d", text) or folded(text) in MISSING_MARKERS for text in found
    ):
        remedy = "Give the numbers themselves, not a name or a label."
    examples = format_flagged(values, bad, index) if len(values) > 1 else format_list(values)
    return f"{name!r} holds text where numbers are needed: {examples}. {remedy}"


def _remedies(found: list[str]) -> Iterable[str]:
    markers = [text for text in found if folded(text) in MISSING_MARKERS]
    if markers:
        yield f"Read the file with pandas.read_csv(..., na_values=[{format_list(markers)}])."
    for text in map(folded, found):
        if text in MISSING_MARKERS:
            continue
        if _DATE.fullmatch(text):
            yield "For dates, convert with pandas.to_datetime and subtract the origin."
        elif not _NUMBER.fullmatch(text) or re.fullmatch(r"[^, '\u2019]*", text):
            yield (
                "Replace other entries by numbers, or mark them as missing with "
                "pandas.read_csv(..., na_values=[...])."
            )
        elif re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d*)?", text):
            yield "If commas group thousands, read with pandas.read_csv(..., thousands=',')."
        elif re.search(r"\.\d{3}[.,]", text):
            yield "If points group thousands, use pandas.read_csv(..., thousands='.', decimal=',')."
        elif mark := re.search(r"\d([ '\u2019])\d", text):
            yield f"For grouped digits, read with pandas.read_csv(..., thousands={mark[1]!r})."
        if _NUMBER.fullmatch(text) and re.search(r",\d+$", text):
            yield "For decimal commas, read with pandas.read_csv(..., decimal=',')."


def as_numbers(column: pd.Series, name: str, index: pd.Index) -> Array:
    """Return a plain column as floats, with time spans in days."""
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if column.dtype.kind == "M":
        raise DataError(
            f"{name!r} holds dates: {format_flagged(column, np.ones(len(column), bool), index)}. "
            f"Subtract the origin to get a time span, as in ({name} - entry_date)."
        )
    if is_text(column):
        values = column.astype(object)
        if pd.api.types.infer_dtype(values) not in ("integer", "floating", "boolean", "empty"):
            raise DataError(not_numbers(values, name, index))
        column = values.astype(float)
    return column.to_numpy(dtype=float)


def label_problems(labels: Iterable[Any], name: str) -> Iterable[str]:
    """Name the labels that differ only by case or space, and those that look missing."""
    groups = defaultdict(list)
    for label in labels:
        text = str(label)
        simple = text.isascii() and text.isalnum()
        key = text.lower() if simple else folded(text)
        groups[key if key in MISSING_MARKERS else key.rstrip(".,;\0 ")].append(label)
    if alike := [group for group in groups.values() if len(group) > 1]:
        examples = "; ".join(format_list(group) for group in alike[:3])
        yield (
            f"{name!r} has labels that differ only by case, spaces, final punctuation or type, and "
            f"they are treated as different: {examples}. To merge them, tidy the text, as with "
            ".str.strip().str.lower()."
        )
    signs = {"-"} if "+" in groups else set()
    if blank := [label for key in sorted(MISSING_MARKERS - signs) for label in groups.get(key, [])]:
        yield (
            f"{name!r} has labels that look like missing values, and they are used as labels: "
            f"{format_list(blank)}. If they are missing, use pandas.read_csv(..., na_values=[...])."
        )
