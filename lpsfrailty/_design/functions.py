"""The functions that a formula may call without an import: formulaic's, and R's commonest.

A function with a ``_state`` argument keeps there what it learns from the fitted data.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lpsfrailty._design import limits
from lpsfrailty._design.messages import listed
from lpsfrailty._design.operators import logical
from lpsfrailty._design.table import plain
from lpsfrailty._errors import FormulaError


class Contrasted(NamedTuple):
    """A factor with the arguments for formulaic's ``C``."""

    values: pd.Series
    options: dict[str, Any]


def _stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def categorise(column: pd.Series, most: float = limits.COLUMNS + 1) -> pd.Categorical:
    """Return the column with the levels that occur: in their given order, or else sorted.

    More than ``most`` levels are about to be refused, and are not worth sorting.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    codes, levels = pd.factorize(column)
    try:
        order = levels.argsort() if len(levels) <= most else np.arange(len(levels))
    except TypeError:
        order = np.argsort([f"{level} {type(level)}" for level in levels])
    return pd.Categorical.from_codes(np.append(np.argsort(order), -1)[codes], levels[order])


@_stateful
def _factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: dict[str, Any]
) -> pd.Series:
    column = plain(x, "the factor")
    if levels is None and labels is None:
        return pd.Series(categorise(column))
    if levels is None:
        levels = _state.setdefault("levels", list(categorise(column).categories))
    codes = pd.Index(list(levels)).get_indexer(column.astype(object))
    if np.any(stray := (codes < 0) & column.notna().to_numpy()):
        raise ValueError(f"the levels leave out {listed(column[stray].unique())}")
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"there are {len(levels)} levels but {len(labels)} labels")
    names = pd.Index(list(levels if labels is None else labels))
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=ordered))


def _c(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Contrasted:
    data = data.values if isinstance(data, Contrasted) else data
    return Contrasted(_factor(data, levels, _state={}), {"contrasts": contrasts, **options})


@_stateful
def _relevel(x: Any, ref: Any, *, _state: dict[str, Any]) -> Any:
    if isinstance(x, Contrasted):
        return x._replace(values=_relevel(x.values, ref, _state=_state))
    column = pd.Series(categorise(plain(x, "the factor")))
    levels = list(column.cat.categories)
    if not _state:
        found = [level for level in levels if level == ref or ref in _spellings(level)]
        if not found and isinstance(ref, int) and 1 <= ref <= len(levels):  # R's position
            found = [levels[ref - 1]] * isinstance(levels[0], str)
        if not found:
            raise ValueError(f"ref={ref!r} is not among the levels {listed(levels, 10)}")
        _state["reference"] = found[0]
    return column.cat.reorder_categories(sorted(levels, key=lambda k: k != _state["reference"]))


def _spellings(level: Any) -> tuple[str, ...]:
    return (str(level), f"{level:g}") if isinstance(level, float) else (str(level),)


def _cut(x: Any, breaks: Any, labels: Any = None, right: bool = True, **options: Any) -> Any:
    if np.ndim(breaks) == 0:
        raise ValueError("give the breaks themselves, as in cut(x, c(0, 50, Inf))")
    return pd.cut(x, list(breaks), labels=labels, right=right, **options)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(logical(test)).astype("boolean")
    sides = (np.asarray(side, dtype=object) for side in (yes, no))
    chosen = np.where(test.fillna(False).to_numpy(dtype=bool), *sides)
    return plain(pd.Series(chosen, dtype=object).mask(test.isna()), "ifelse()")


def _as_numeric(x: Any) -> pd.Series:
    column = plain(x, "as.numeric()")
    if column.dtype.kind == "m":
        return column / pd.Timedelta(days=1)
    return pd.to_numeric(column.astype(object)).astype(float)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _remembered(statistic: Callable[[pd.Series], Any]) -> Callable[..., Any]:
    """Make a summary keep its fitted value on new data."""

    @_stateful
    def remembered(x: Any, *, _state: dict[str, Any], na_rm: bool = True) -> Any:
        return _state.setdefault("value", statistic(pd.Series(x)))

    return remembered


def _bounded(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Make a basis refuse too many columns before it builds them."""

    @_stateful
    def bounded(x: Any, *args: Any, **options: Any) -> Any:
        for size in (*args, options.get("df"), options.get("degree")):
            if isinstance(size, int | float) and size > limits.SPLINES:
                raise FormulaError(f"a basis may have at most {limits.SPLINES} columns")
        return transform(np.asarray(x, dtype=float), *args, **options)

    return bounded


def _joined(*columns: Any) -> pd.Series:
    texts = (plain(column, "interaction()").astype(object).map(str) for column in columns)
    return pd.Series(categorise(reduce(lambda left, right: left + "." + right, texts)))


CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NA": np.nan, "NULL": None}
CONSTANTS |= {"Inf": np.inf, "pi": np.pi}

KEEP_INTEGERS = frozenset(["C", "factor", "as.factor", "relevel", "interaction", "I", "ifelse"])
"""The functions whose results may be labels, for which 2 must not become 2.0."""

SEE_MISSING = frozenset(["is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna"])
"""A term that uses one of these is shown the rows with missing values."""

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _bounded(TRANSFORMS[name]) for name in ("bs", "cr", "cs", "cc", "poly")},
    "C": _c,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "interaction": _joined,
    "cut": _cut,
    "ifelse": _ifelse,
    "c": lambda *parts: [v for part in parts for v in (part if np.ndim(part) else [part])],
    "is.na": pd.isna,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "pmin": lambda *parts: reduce(np.minimum, parts),
    "pmax": lambda *parts: reduce(np.maximum, parts),
    "ceiling": np.ceil,
    **{
        name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "floor", "round", "sin", "cos")
    },
    "mean": _remembered(pd.Series.mean),
    "median": _remembered(pd.Series.median),
    "sd": _remembered(pd.Series.std),
    "min": _remembered(pd.Series.min),
    "max": _remembered(pd.Series.max),
    **{kind.__name__: kind for kind in (int, float, str, bool, range, list)},
}
