"""The functions that a formula may call without an import: formulaic's, and R's commonest.

A function with one of R's names takes R's arguments in R's order, or refuses them.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lpsfrailty._formula.r_language import factor_functions, splines
from lpsfrailty._formula.r_language.contrasts import CONTR
from lpsfrailty._formula.r_language.operators import as_flag, as_logical, as_time_spans, in_days
from lpsfrailty._formula.r_language.state import TransformState, stateful
from lpsfrailty._formula.table import plain_column

_DOUBLE_DIGITS = 15
_QUANTILE_METHODS = {
    1: "inverted_cdf",
    2: "averaged_inverted_cdf",
    4: "interpolated_inverted_cdf",
    5: "hazen",
    6: "weibull",
    7: "linear",
    8: "median_unbiased",
    9: "normal_unbiased",
}
"""NumPy's names for R's types. Its version of type 3 has changed between releases."""


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(as_logical(test)).astype("boolean")
    if any(np.size(side) not in (1, len(test)) for side in (yes, no)):
        raise ValueError("the test of ifelse() must have a value for each row")
    sides = (pd.Series(side).to_numpy(object) for side in as_time_spans(yes, no))
    chosen = np.where(test.fillna(False).to_numpy(dtype=bool), *sides)
    return plain_column(pd.Series(chosen, dtype=object).mask(test.isna()), "ifelse()")


@stateful
def _as_numeric(x: Any, *, _state: TransformState) -> pd.Series:
    column = in_days(plain_column(x, "as.numeric()"))
    if column.dtype.kind == "M":
        return in_days(column.dt.tz_localize(None) - pd.Timestamp("1970-01-01"))
    numbers = pd.to_numeric(column.astype(object)).astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype) and np.any(
        (numbers != column.cat.codes + 1) & column.notna()
    ):
        _state.note = (
            "the factor's labels are taken as the numbers, where R would take their positions 1, "
            "2, ... To avoid doubt, compute the numbers that you mean as a column"
        )
    return numbers


@stateful
def _as_integer(x: Any, *, _state: TransformState) -> pd.Series:
    return np.trunc(_as_numeric(x, _state=_state))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0, *, decimals: int = 0) -> Any:
    """Round to the nearer of the two candidates as they are stored, and a tie to the even one.

    0.15 is stored a little below its decimal value, so it goes to 0.1. NumPy rounds 10 x, which
    is 1.5 exactly, and so gives 0.2.
    """
    if np.ndim(digits):
        if np.size(x) not in (1, np.size(digits)):
            raise ValueError("digits must be one number, or have a value for each row")
        digits = np.floor(np.asarray(digits, dtype=float) + 0.5)
    else:
        digits = int(np.floor((digits or decimals) + 0.5))
        if digits == 0 or np.asarray(x).dtype.kind != "f":
            return np.round(x, digits)
    size = np.abs(np.asarray(x))
    power = np.float64(10) ** np.abs(digits)
    scale = np.where(digits > 0, power, 1 / power)[()]
    steps = np.floor(size * scale)
    below, above = steps / scale, np.ceil(size * scale) / scale
    down = (size - below < above - size) | ((size - below == above - size) & (steps % 2 == 0))
    has_no_more_digits = digits + (np.frexp(size)[1] - 0.5) * np.log10(2) > _DOUBLE_DIGITS
    return np.copysign(np.where(has_no_more_digits, size, np.where(down, below, above)), x)


def _one_argument(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide the second argument of a NumPy function, which is an array to overwrite."""
    return lambda x: function(x)


def _parallel_extreme(strict: Any, lenient: Any, x: Any, *others: Any, na_rm: bool = False) -> Any:
    """``pmin`` or ``pmax``; the ``lenient`` function passes over missing values."""
    return reduce(lenient if as_flag(na_rm, "na.rm") else strict, others, x)


def _mean(x: Any, trim: float = 0, na_rm: bool = True) -> Any:
    values = pd.Series(x)
    if np.ndim(trim) or isinstance(trim, bool):
        raise ValueError("the second argument of mean() is trim, a fraction from 0 to 0.5")
    if trim <= 0:
        return values.mean()
    from scipy import stats  # slow to import, and needed only here

    values = in_days(values).dropna()
    return values.median() if trim >= 0.5 else stats.trim_mean(values.to_numpy(float), trim)


def _statistic(method: Callable[[pd.Series], Any]) -> Callable[..., Any]:
    """Make a summary of one column, which always passes over missing values."""

    def statistic(x: Any, na_rm: bool = True) -> Any:
        as_flag(na_rm, "na.rm")
        return method(pd.Series(x))

    return statistic


def _extreme(method: Callable[[pd.Series], Any]) -> Callable[..., Any]:
    """``min`` or ``max`` of one column. R takes several, where ``pmin`` is usually meant."""
    return lambda x, *, na_rm=True: method(pd.Series(x))


def _range(*values: Any, na_rm: bool = True) -> Any:
    """R's least and greatest values of a column or a vector; for plain numbers, Python's range."""
    if not any(map(np.ndim, values)):
        return range(*values)
    pooled = np.concatenate([np.ravel(value) for value in values])
    return np.array([np.nanmin(pooled), np.nanmax(pooled)])


def _quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = True,
    names: bool = True,
    type: int = 7,
) -> Any:
    as_flag(na_rm, "na.rm")  # so that quantile(x, 0.25, 0.75) is refused
    if type not in _QUANTILE_METHODS:
        raise ValueError(f"type must be one of {', '.join(map(str, _QUANTILE_METHODS))}")
    method: Any = _QUANTILE_METHODS[type]
    return np.nanquantile(x, probs, method=method)


def _vector(*parts: Any) -> Any:
    entries = [entry for part in parts for entry in (part if np.ndim(part) else [part])]
    return np.array(entries, dtype=None if all(map(pd.api.types.is_number, entries)) else object)


CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NA": np.nan, "NULL": None}
CONSTANTS |= {"Inf": np.inf, "pi": np.pi, "True": True, "False": False, "None": None}

READS_MISSING = frozenset(["is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna"])
"""A term that uses one of these is shown the rows with missing values."""

ROW_BY_ROW = frozenset(["abs", "astype", "between", "clip", "round", "values", "where"])
"""NumPy's and pandas' functions that see one row at a time."""

ACROSS_ROWS = frozenset(["lag", "shift", "diff", "rank", "qcut", "rolling", "expanding", "ewm"])
ACROSS_ROWS |= {"cumsum", "cumprod", "cummin", "cummax", "cumcount", "ffill", "bfill", "duplicated"}
"""A term that uses one of these has no meaning for a new row."""

_FITTED_BY_FORMULAIC = ("cr", "cs", "cc", "poly", "center", "scale", "standardize")
_FROM_NUMPY = ("sqrt", "abs", "exp", "exp2", "log2", "log10", "log1p", "floor", "sin", "cos")

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: splines.fitted_transform(TRANSFORMS[name]) for name in _FITTED_BY_FORMULAIC},
    **{name: splines.fitted_transform(getattr(splines, name)) for name in ("bs", "ns", "rcs")},
    "C": factor_functions.with_contrasts,
    "contr": CONTR,
    "factor": factor_functions.factor,
    "as.factor": factor_functions.factor,
    "relevel": factor_functions.relevel,
    "interaction": factor_functions.interaction,
    "cut": factor_functions.cut,
    "ifelse": _ifelse,
    "c": _vector,
    "is.na": _one_argument(pd.isna),
    "as.numeric": _as_numeric,
    "as.integer": _as_integer,
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "pmin": partial(_parallel_extreme, np.minimum, np.fmin),
    "pmax": partial(_parallel_extreme, np.maximum, np.fmax),
    "round": _round,
    "ceiling": _one_argument(np.ceil),
    **{name: _one_argument(getattr(np, name)) for name in _FROM_NUMPY},
    "mean": _mean,
    "median": _statistic(pd.Series.median),
    "sd": _statistic(pd.Series.std),
    "min": _extreme(pd.Series.min),
    "max": _extreme(pd.Series.max),
    "range": _range,
    "quantile": _quantile,
    **{kind.__name__: kind for kind in (int, float, str, bool, list)},
}
