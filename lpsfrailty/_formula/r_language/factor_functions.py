"""R's functions that make factors: ``factor``, ``C``, ``relevel``, ``cut`` and ``interaction``."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._formula.categories import categorise, combine_codes
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.r_language.operators import as_double, as_flag, as_summable, in_days
from lpsfrailty._formula.r_language.state import TransformState, stateful
from lpsfrailty._formula.table import as_typed, is_narrow, plain_column
from lpsfrailty._formula.text import IntervalLabel, as_text

_MOST_LABEL_DIGITS = 12


class FactorWithContrasts(NamedTuple):
    """The result of ``C()``: a factor, with the arguments that say how to code it."""

    values: pd.Series
    contrasts: Any = None
    base: Any = None
    spans_intercept: bool = True
    how_many: Any = None


def without_contrasts(value: Any) -> Any:
    """Return the factor inside the result of ``C()``, and any other value as it is."""
    return value.values if isinstance(value, FactorWithContrasts) else value


@stateful
def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    ordered: bool = False,
    *,
    _state: TransformState,
) -> pd.Series:
    """R's ``factor``. A value that ``levels`` leaves out is refused, where R makes it missing.

    R's fourth argument is ``exclude``. True or false there changes no column under either reading.
    """
    if not isinstance(ordered, bool | np.bool_):
        raise ValueError("R's exclude is not supported. Leave those rows out with subset=")
    column = plain_column(x, "the factor")
    if levels is None and labels is None:
        return pd.Series(categorise(column))
    if levels is None:
        levels = _state.setdefault("levels", list(categorise(column).categories))
    column, levels = _in_decimals(column, levels)
    codes = pd.Index(levels).get_indexer(column.astype(object))
    if np.any(stray := (codes < 0) & column.notna().to_numpy()):
        raise ValueError(f"the levels leave out {format_list(column[stray].unique())}")
    if isinstance(labels, str):  # R numbers a single label
        labels = [f"{labels}{k + 1}" for k in range(len(levels))] if len(levels) > 1 else [labels]
    labels = levels if labels is None else list(labels)
    if len(labels) != len(levels):
        raise ValueError(f"there are {len(levels)} levels but {len(labels)} labels")
    merged, names = pd.factorize(pd.Index(labels))  # levels with one label become one
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], names, ordered))


def _in_decimals(column: pd.Series, marks: Any) -> tuple[pd.Series, list[Any]]:
    """Round a float32 column, and its levels or breaks, to the same short decimals."""
    if not is_narrow(column.dtype):
        return column, list(marks)
    return pd.Series(as_typed(column, column.dtype)), list(as_typed(list(marks), column.dtype))


def with_contrasts(
    data: Any,
    contrasts: Any = None,
    how_many: Any = None,
    *,
    contr: Any = None,
    base: Any = None,
    levels: Any = None,
    spans_intercept: bool = True,
) -> FactorWithContrasts:
    """``C``, with formulaic's arguments and R's ``contr``, ``how.many`` and ``base``."""
    if contr is not None and contrasts is not None:
        raise ValueError("the contrasts are given twice")
    values = factor(without_contrasts(data), levels, _state=TransformState())
    contrasts = contrasts if contr is None else contr
    return FactorWithContrasts(values, contrasts, base, spans_intercept, how_many)


@stateful
def relevel(x: Any, ref: Any, *, _state: TransformState) -> Any:
    """R's ``relevel``. A number is a level if there is such a level, and otherwise a position."""
    if isinstance(x, FactorWithContrasts):
        return x._replace(values=relevel(x.values, ref, _state=_state))
    column = pd.Series(categorise(plain_column(x, "the factor")))
    levels = list(column.cat.categories)
    if not _state:
        by_label = [level for level in levels if level == ref or str(ref) in _spellings(level)]
        by_position = levels[ref - 1 : ref] if type(ref) is int and ref > 0 else []
        if by_label and by_position and by_position[0] != by_label[0]:
            _state.note = (
                f"the reference is the level {format_value(by_label[0])}, but R would read the "
                f"number as a position, and take the level {format_value(by_position[0])}. Write "
                f"ref='{as_text(by_label[0])}' or ref='{as_text(by_position[0])}'"
            )
        found = by_label or [level for level in by_position if not pd.api.types.is_number(level)]
        if not found:
            raise ValueError(f"ref={ref!r} is not among the levels {format_list(levels, 10)}")
        _state["reference"] = found[0]
    return column.cat.reorder_categories(sorted(levels, key=lambda k: k != _state["reference"]))


def _spellings(level: Any) -> tuple[str, ...]:
    """Return the texts by which a level may be named."""
    if isinstance(level, pd.Interval) and pd.api.types.is_number(level.left):
        ends = f"{level.left:g},{level.right:g}".replace("inf", "Inf")
        return str(level), str(level)[0] + ends + str(level)[-1]
    return (str(level), f"{level:g}") if isinstance(level, float) else (str(level),)


@stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    *by_position: Any,
    include_lowest: bool | None = None,
    right: bool | None = None,
    dig_lab: int | None = None,
    ordered_result: bool | None = None,
    precision: int = 3,
    duplicates: str = "raise",
    ordered: bool = True,
    _state: TransformState,
) -> Any:
    """R's ``cut``, with pandas' options after R's. The levels are pandas' intervals.

    R's fourth argument is ``include.lowest``, and pandas' is ``right``. If it is true the two agree
    wherever pandas gives a level, so the levels are those of pandas' reading.
    """
    if len(set(np.ravel(breaks))) < 2:
        raise ValueError("give the breaks themselves, as in cut(x, c(0, 50, Inf))")
    is_ambiguous = len(by_position) == 1 and include_lowest is None and right is None
    include_lowest, right, dig_lab, ordered_result = _cut_options(
        by_position, [include_lowest, right, dig_lab, ordered_result]
    )
    if is_ambiguous and not include_lowest:
        _state.note = (
            "the fourth argument is read as in R, as include.lowest, so a value on a break goes "
            "to the interval below it. pandas, and earlier versions of lpsfrailty, read it as "
            "right. Write right=FALSE or include.lowest=FALSE"
        )
    x, breaks = _in_decimals(in_days(plain_column(x, "cut()")), sorted(in_days(breaks)))
    x = as_double(as_summable(x))
    # pandas closes only the lowest interval, and moves its end to do so.
    pandas_closes = include_lowest and right and not is_ambiguous
    outer, inner = sorted(set(breaks), reverse=not right)[:2]
    at_outer = x == outer if include_lowest and not pandas_closes else np.zeros(len(x), dtype=bool)
    bands, breaks = pd.cut(
        x.mask(at_outer, inner) if at_outer.any() else x,
        breaks,
        right=right,
        labels=labels,
        retbins=True,
        precision=precision,
        include_lowest=pandas_closes,
        duplicates=duplicates,
        ordered=ordered or ordered_result,
    )
    if labels is None and x.dtype.kind == "f":
        intervals = list(bands.cat.categories)
        names = [str(interval) for interval in intervals]
        if at_outer.any() and right:
            names[0] = "[" + names[0].removeprefix("(")
        elif at_outer.any():
            names[-1] = names[-1].removesuffix(")") + "]"
        texts = _interval_texts(list(breaks), right, include_lowest, dig_lab)
        _state.interval_labels = dict(zip(intervals, map(IntervalLabel, texts, names), strict=True))
    return bands + 1 if labels is False else bands


def _cut_options(by_position: tuple[Any, ...], named: list[Any]) -> tuple[bool, bool, int, bool]:
    """Return R's last four arguments. Those given by position take the places not named."""
    if len(by_position) > sum(value is None for value in named):
        raise ValueError("cut() has too many arguments")
    unnamed = iter(by_position)
    include_lowest, right, dig_lab, ordered_result = (
        next(unnamed, default) if value is None else value
        for value, default in zip(named, (False, True, 3, False), strict=True)
    )
    include_lowest, right = as_flag(include_lowest, "include.lowest"), as_flag(right, "right")
    return include_lowest, right, int(dig_lab), bool(ordered_result)


def _interval_texts(breaks: list[float], right: bool, closed: bool, digits: int) -> list[str]:
    """Label intervals as R does, with as many digits as tell the breaks apart."""
    for shown_digits in range(int(digits), max(int(digits), _MOST_LABEL_DIGITS) + 1):
        ends = [f"{end + 0.0:.{shown_digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        ends = [repr(float(end)) for end in breaks]
    texts = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        outer = 0 if right else -1
        texts[outer] = f"[{texts[outer][1:-1]}]"
    return texts


def interaction(
    *columns: Any, drop: bool = True, sep: str = ".", lex_order: bool = False
) -> pd.Series:
    """R's ``interaction``: the first factor varies fastest, unless ``lex.order`` is true."""
    factors = [
        categorise(plain_column(without_contrasts(column), ""), np.inf) for column in columns
    ]
    slowest_first = slice(None, None, 1 if as_flag(lex_order, "lex.order") else -1)
    present = np.all([part.codes >= 0 for part in factors], axis=0)
    joined = np.full(len(present), -1)
    joined[present], cells = combine_codes([part.codes[present] for part in factors[slowest_first]])
    texts = [[as_text(level) for level in part.categories] for part in factors]
    names = [
        sep.join(text[code] for text, code in zip(texts, cell[slowest_first], strict=True))
        for cell in cells
    ]
    if len(set(names)) < len(names):
        raise ValueError("two combinations would get the same label; give another sep=")
    return pd.Series(pd.Categorical.from_codes(joined, pd.Index(names, dtype=object)))
