"""The levels of a categorical column, and each row's code among them."""

import numpy as np
import pandas as pd

from lpsfrailty._formula import limits
from lpsfrailty._formula.table import as_typed, is_narrow
from lpsfrailty._numerics import Array


def categorise(column: pd.Series, most: float = limits.COLUMNS + 1) -> pd.Categorical:
    """Return the column with the levels that occur: in their given order, or else sorted.

    More than ``most`` levels are about to be refused, and are not worth sorting.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        coded = column.array
        used = np.bincount(coded.codes + np.intp(1), minlength=len(coded.categories) + 1)[1:]
        return coded.copy() if used.all() else coded.remove_unused_categories()
    return pd.Categorical.from_codes(*enumerate_levels(column, most), validate=False)


def enumerate_levels(column: pd.Series, most: float) -> tuple[Array, pd.Index]:
    """Return the codes and the categories that ``categorise`` would give."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        coded = categorise(column)
        return coded.codes.astype(np.intp), coded.categories
    if column.dtype == np.int64 and len(values := column.to_numpy()):
        least = int(values.min())
        if int(values.max()) - least < 4 * len(values):  # counting is quicker than hashing
            present = np.bincount(values := values - least) > 0
            return (present.cumsum() - 1)[values], pd.Index(present.nonzero()[0] + least)
    codes, levels = pd.factorize(column)
    if is_narrow(column.dtype):
        levels = pd.Index(as_typed(levels, column.dtype))
    try:
        order = levels.argsort() if len(levels) <= most else np.arange(len(levels))
    except TypeError:
        order = np.argsort([f"{level} {type(level)}" for level in levels])
    return np.append(np.argsort(order), -1)[codes], levels.take(order)


def combine_codes(codes: list[Array]) -> tuple[Array, Array]:
    """Number the combinations of codes that occur, in sorted order; return them too, as rows."""
    joined = np.zeros(len(codes[0]), dtype=np.intp)
    for part in codes:
        joined = pd.factorize(joined * (int(part.max(initial=0)) + 1) + part, sort=True)[0]
    seen = np.zeros((joined.max(initial=-1) + 1, len(codes)), dtype=np.intp)
    seen[joined] = np.column_stack(codes)
    return joined, seen
