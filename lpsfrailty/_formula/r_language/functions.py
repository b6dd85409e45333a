"""The functions that a formula may call without an import: formulaic's, and R's commonest.

A function with a ``_state`` argument keeps there what it learns from the fitted data, and under
"note" anything that the user should be warned of.
"""

import inspect
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.categories import categorise, combine_codes
from lpsfrailty._formula.messages import listed, shown
from lpsfrailty._formula.r_language import splines
from lpsfrailty._formula.r_language.operators import alike, countable, in_days, logical, real
from lpsfrailty._formula.table import as_typed, is_narrow, plain
from lpsfrailty._formula.text import as_text


class FactorWithContrasts(NamedTuple):
    """A factor with the arguments for formulaic's ``C``."""

    values: pd.Series
    options: dict[str, Any]


def _stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def is_stateful(function: Any) -> bool:
    """Whether a function takes a ``_state``."""
    return getattr(function, "__is_stateful_transform__", False) is True


@_stateful
def _factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: dict[str, Any]
) -> pd.Series:
    column = plain(x, "the factor")
    if levels is None and labels is None:
        return pd.Series(categorise(column))
    if levels is None:
        levels = _state.setdefault("levels", list(categorise(column).categories))
    column, levels = _in_decimals(column, levels)
    codes = pd.Index(levels).get_indexer(column.astype(object))
    if np.any(stray := (codes < 0) & column.notna().to_numpy()):
        raise ValueError(f"the levels leave out {listed(column[stray].unique())}")
    labels = levels if labels is None else [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != len(levels):
        raise ValueError(f"there are {len(levels)} levels but {len(labels)} labels")
    merged, names = pd.factorize(pd.Index(labels))  # levels with one label become one
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], names, ordered))


def _in_decimals(column: pd.Series, marks: Any) -> tuple[pd.Series, list[Any]]:
    """Put a narrow column and its levels or breaks on one footing, fit for labels."""
    if not is_narrow(column.dtype):
        return column, list(marks)
    return pd.Series(as_typed(column, column.dtype)), list(as_typed(list(marks), column.dtype))


def _c(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> FactorWithContrasts:
    data = data.values if isinstance(data, FactorWithContrasts) else data
    options = {"contrasts": contrasts} | ({} if spans_intercept else {"spans_intercept": False})
    return FactorWithContrasts(_factor(data, levels, _state={}), options)


@_stateful
def _relevel(x: Any, ref: Any, *, _state: dict[str, Any]) -> Any:
    if isinstance(x, FactorWithContrasts):
        return x._replace(values=_relevel(x.values, ref, _state=_state))
    column = pd.Series(categorise(plain(x, "the factor")))
    levels = list(column.cat.categories)
    if not _state:
        found = [level for level in levels if level == ref or str(ref) in _spellings(level)]
        at = levels[ref - 1 : ref] if type(ref) is int and ref > 0 else []  # R's reading
        if found and at and at[0] != found[0]:
            _state["note"] = (
                f"the reference is the level {shown(found[0])}, where R would count to the level "
                f"{shown(at[0])}. Write ref='{as_text(found[0])}' or ref='{as_text(at[0])}'"
            )
        if not found and at and not pd.api.types.is_number(at[0]):
            found = at
        if not found:
            raise ValueError(f"ref={ref!r} is not among the levels {listed(levels, 10)}")
        _state["reference"] = found[0]
    return column.cat.reorder_categories(sorted(levels, key=lambda k: k != _state["reference"]))


def _spellings(level: Any) -> tuple[str, ...]:
    return (str(level), f"{level:g}") if isinstance(level, float) else (str(level),)


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    right: bool = True,
    *,
    include_lowest: bool = False,
    precision: int = 3,
    duplicates: str = "raise",
    ordered: bool = True,
) -> Any:
    if np.size(breaks) < 2:
        raise ValueError("give the breaks themselves, as in cut(x, c(0, 50, Inf))")
    x, breaks = _in_decimals(in_days(plain(x, "cut()")), sorted(in_days(breaks)))
    bands = pd.cut(
        real(countable(x)),
        breaks,
        right,
        labels,
        False,
        precision,
        include_lowest,
        duplicates,
        ordered,
    )
    return bands + 1 if labels is False else bands


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(logical(test)).astype("boolean")
    if any(np.size(side) not in (1, len(test)) for side in (yes, no)):
        raise ValueError("the test of ifelse() must have a value for each row")
    sides = (pd.Series(side).to_numpy(object) for side in alike(yes, no))
    chosen = np.where(test.fillna(False).to_numpy(dtype=bool), *sides)
    return plain(pd.Series(chosen, dtype=object).mask(test.isna()), "ifelse()")


@_stateful
def _as_numeric(x: Any, *, _state: dict[str, Any]) -> pd.Series:
    column = in_days(plain(x, "as.numeric()"))
    if column.dtype.kind == "M":
        return in_days(column.dt.tz_localize(None) - pd.Timestamp("1970-01-01"))
    numbers = pd.to_numeric(column.astype(object)).astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype) and np.any(
        (numbers != column.cat.codes + 1) & column.notna()
    ):
        _state["note"] = (
            "the factor's labels are taken as the numbers, where R would take their positions "
            "1, 2, ... Compute the one that you mean as a column"
        )
    return numbers


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    return np.round(x, digits or decimals)


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide NumPy's second argument, which it would overwrite."""
    return lambda x: function(x)


def _extreme(strict: Any, lenient: Any, x: Any, *others: Any, na_rm: bool = False) -> Any:
    return reduce(lenient if na_rm else strict, others, x)


def _summary(statistic: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *, na_rm=True: statistic(pd.Series(x))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True) -> Any:
    return np.nanquantile(x, probs)


def _learning(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Make a transform learn from the values that are present, and refuse too many columns."""
    first, *others = inspect.signature(transform).parameters.values()
    signature = inspect.Signature([first.replace(name="x"), *others])
    counts = ("knots", "parms") if transform is splines.rcs else ("df", "degree")

    @_stateful
    def learning(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        given = signature.bind_partial(x, *args, **options).arguments
        if np.size(given.get("degree", 0)) > 1:
            raise ValueError("a basis takes one variable, and one number as its degree")
        for count in (given.get(key, 0) for key in counts):
            if np.size(count) == 1 and count and np.max(count) > limits.SPLINES:
                raise FormulaError(f"a basis may have at most {limits.SPLINES} columns")
        x = np.asarray(x, dtype=float)
        if x.ndim == 1 and not _state and np.isnan(x).any():
            transform(x[~np.isnan(x)], *args, _state=_state, **options)
        return transform(x, *args, _state=_state, **options)

    learning.__signature__ = signature  # type: ignore[attr-defined]
    return learning


def _interaction(*columns: Any, sep: str = ".", drop: bool = True) -> pd.Series:
    """Combine factors as R does, the first varying fastest; a gap in any is a gap."""
    factors = [
        categorise(plain(c[0] if isinstance(c, FactorWithContrasts) else c, ""), np.inf)
        for c in columns
    ]
    present = np.all([factor.codes >= 0 for factor in factors], axis=0)
    joined = np.full(len(present), -1)
    joined[present], seen = combine_codes([factor.codes[present] for factor in factors[::-1]])
    texts = [[as_text(level) for level in factor.categories] for factor in factors]
    names = [sep.join(text[k] for text, k in zip(texts, row[::-1], strict=True)) for row in seen]
    if len(set(names)) < len(names):
        raise ValueError("two combinations read the same; give another sep=")
    return pd.Series(pd.Categorical.from_codes(joined, pd.Index(names, dtype=object)))


def _vector(*parts: Any) -> Any:
    entries = [entry for part in parts for entry in (part if np.ndim(part) else [part])]
    return np.array(entries, dtype=None if all(map(pd.api.types.is_number, entries)) else object)


CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NA": np.nan, "NULL": None}
CONSTANTS |= {"Inf": np.inf, "pi": np.pi, "True": True, "False": False, "None": None}

SEE_MISSING = frozenset(["is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna"])
"""A term that uses one of these is shown the rows with missing values."""

ROW_BY_ROW = frozenset(["abs", "astype", "between", "clip", "round", "values", "where"])
"""NumPy's and pandas' functions that see one row at a time."""

ACROSS_ROWS = frozenset(["lag", "shift", "diff", "rank", "qcut", "rolling", "expanding", "ewm"])
ACROSS_ROWS |= {"cumsum", "cumprod", "cummin", "cummax", "cumcount", "ffill", "bfill", "duplicated"}
"""A term that uses one of these has no meaning for a new row."""

_LEARNING = ("cr", "cs", "cc", "poly", "center", "scale", "standardize")
_OF_NUMPY = ("sqrt", "abs", "exp", "exp2", "log2", "log10", "log1p", "floor", "sin", "cos")

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _learning(TRANSFORMS[name]) for name in _LEARNING},
    **{name: _learning(getattr(splines, name)) for name in ("bs", "ns", "rcs")},
    "C": _c,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "ifelse": _ifelse,
    "c": _vector,
    "is.na": _of_one(pd.isna),
    "as.numeric": _as_numeric,
    "as.integer": _stateful(lambda x, _state: np.trunc(_as_numeric(x, _state=_state))),
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "pmin": partial(_extreme, np.minimum, np.fmin),
    "pmax": partial(_extreme, np.maximum, np.fmax),
    "round": _round,
    "ceiling": _of_one(np.ceil),
    **{name: _of_one(getattr(np, name)) for name in _OF_NUMPY},
    **{name: _summary(getattr(pd.Series, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(pd.Series.std),
    "quantile": _quantile,
    **{kind.__name__: kind for kind in (int, float, str, bool, range, list)},
}
