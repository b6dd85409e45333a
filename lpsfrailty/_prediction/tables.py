"""From estimates made piece by piece to one labelled Estimate, and from that to a long table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._numerics.estimate import Estimate, Scale


class Standardized(NamedTuple):
    """The standardised curve at each level, and its difference from that at the first level."""

    curves: Estimate
    differences: Estimate


class EstimateCollector:
    """Gathers the estimates of a grid of rows by times. A point that is never set is NaN."""

    def __init__(self, n_rows: int, n_times: int, alpha: float) -> None:
        self._alpha = alpha
        self._value = np.full((n_rows, n_times), np.nan)
        self._variance = np.full((n_rows, n_times), np.nan)
        self._df: Array | None = None
        self._limits: Array | None = None
        self._has_limits = np.zeros((n_rows, n_times), dtype=bool)

    def set(self, rows: Array | int, times: slice, estimate: Estimate) -> None:
        """Record the estimates of some rows at some of the times."""
        self._value[rows, times] = estimate.value
        self._variance[rows, times] = estimate.variance
        if self._df is None and np.isfinite(estimate.df).any():
            self._df = np.full(self._value.shape, np.inf)
        if self._df is not None:
            self._df[rows, times] = estimate.df
        if estimate.limits is not None:
            if self._limits is None:
                self._limits = np.full((2, *self._value.shape), np.nan)
            self._limits[:, rows, times] = estimate.limits
            self._has_limits[rows, times] = True

    def estimate(
        self, scale: Scale, index: pd.Index, attrs: Mapping[str, Any] | None = None
    ) -> Estimate:
        """Return all the estimates, by row and then time."""
        value = self._value.ravel()
        df = np.broadcast_to(np.inf, value.shape) if self._df is None else self._df.ravel()
        estimate = Estimate(value, self._variance.ravel(), df, scale, index, attrs=attrs or {})
        if index.names[-1] == "time":
            estimate = replace(estimate, n_times=self._value.shape[1])
        if self._limits is None:
            return estimate
        # If some points have explicit limits, all must.
        limits, lacking = self._limits.reshape(2, -1), ~self._has_limits.ravel()
        if lacking.any():
            limits[:, lacking] = estimate.band(self._alpha)[1:, lacking]
        return replace(estimate, limits=limits)


def _levels_and_codes(labels: pd.Index) -> tuple[pd.Index, Array]:
    if labels.is_unique:
        codes, levels = np.arange(len(labels)), labels
    else:
        codes = labels.factorize(use_na_sentinel=False)[0]
        levels = labels[np.unique(codes, return_index=True)[1]]  # as given, even if missing
    return levels, codes.astype(np.min_scalar_type(-len(levels) - 1))


def grid_index(
    row_name: str | None,
    labels: pd.Index,
    column_name: str | None,
    columns: Array,
    grid_of_row: Array | None = None,
) -> pd.MultiIndex:
    """Return the index of a grid of rows by columns, leaving out a level that has no name.

    ``columns`` are the same for every row. Or they are several sets, as (sets, columns), and
    ``grid_of_row`` says which each row has.
    """
    n_columns = columns.shape[-1]
    names, levels, codes = [], [], []
    if row_name is not None:
        row_levels, row_codes = _levels_and_codes(labels.to_flat_index())
        names.append(row_name)
        levels.append(row_levels)
        codes.append(row_codes.repeat(n_columns))
    if column_name is not None:
        column_levels, column_codes = _levels_and_codes(pd.Index(columns.ravel()))
        grid_of_row = np.zeros(len(labels), dtype=np.intp) if grid_of_row is None else grid_of_row
        names.append(column_name)
        levels.append(column_levels)
        codes.append(column_codes.reshape(-1, n_columns)[grid_of_row].ravel())
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def long_table(estimate: Estimate, alpha: float) -> pd.DataFrame:
    """Return a column for each level of the index, and then ``estimate, lower, upper``."""
    index, attrs = estimate.index, estimate.attrs
    assert isinstance(index, pd.MultiIndex)
    band = dict(zip(LIMITS, estimate.band(alpha), strict=True))
    del estimate  # frees a large prediction's arrays, unless the caller keeps them
    labels = {
        name: level.take(codes)
        for name, level, codes in zip(index.names, index.levels, index.codes, strict=True)
    }
    table = pd.DataFrame(labels | band, copy=False)
    table.attrs.update(attrs)
    return table


def baseline_table(estimate: Estimate, alpha: float) -> pd.DataFrame:
    """Return the long table with any stratum as its last column."""
    table = long_table(estimate, alpha)
    if "stratum" in table:
        table["stratum"] = table.pop("stratum")
    return table


def standardized_table(standardized: Standardized, alpha: float) -> pd.DataFrame:
    """Return the long table of the curves, with their differences from the first level's."""
    difference, lower, upper = standardized.differences.band(alpha)
    return long_table(standardized.curves, alpha).assign(
        difference=difference, difference_lower=lower, difference_upper=upper
    )
