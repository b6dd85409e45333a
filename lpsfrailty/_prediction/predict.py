"""Curves for given rows."""

from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.encoder import EncodedData
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, check_choice
from lpsfrailty._fit.base import Fit
from lpsfrailty._formula.table import as_frame
from lpsfrailty._numerics import LIMITS, Array, chunks
from lpsfrailty._prediction.curves import (
    GRID_POINTS,
    KINDS,
    check_size,
    read_times,
    times_as_given,
)
from lpsfrailty._prediction.query import Query


def encode(query: Query, newdata: Any, start: Any, n_values: int) -> EncodedData:
    """Code the rows, and tell the query where their curves start."""
    design = query.fit.design
    newdata = None if newdata is None else as_frame(newdata, "newdata")
    check_size(len(design.rows if newdata is None else newdata), n_values)
    encoded = design.encode(newdata, with_cluster=query.frailty == "cluster")
    query.check_smooths(encoded.predictors)
    if isinstance(start, str) and newdata is not None and start in newdata.columns:
        start = newdata[start]
    if np.ndim(start):
        query.start_by_row(_starts(start, encoded), encoded.predictors.stratum)
    elif start is not None:
        query.start_at(start)
    return encoded


def _starts(start: Any, encoded: EncodedData) -> Array:
    """Return the start of each complete row, matching a Series by its labels."""
    labels = encoded.labels
    if isinstance(start, pd.Series) and not start.index.equals(labels):
        if not (start.index.is_unique and labels.isin(start.index).all()):
            raise DataError(
                "The index of start does not match that of the rows. To match by position, "
                "pass start.to_numpy()."
            )
        start = start.reindex(labels)
    if np.shape(start) != (len(labels),):
        raise DataError(
            f"start must be a single time, or one for each of the {len(labels):,} rows."
        )
    kept = pd.Series(start)[encoded.complete]
    return times_as_given(kept, "start") if len(kept) else np.zeros(0)


def laid_out(encoded: EncodedData, found: Array, **keys: Array) -> pd.DataFrame:
    """Lay out (3, complete rows, values), with NaN for the other rows, beside any ``keys``."""
    values, shape = found, (len(encoded.labels), found.shape[2])
    if not encoded.complete.all():
        values = np.full((3, *shape), np.nan)
        values[:, encoded.complete] = found
    columns: dict[str, Any] = {"row": encoded.labels.to_flat_index().repeat(shape[1])}
    columns |= {name: np.broadcast_to(key, shape).flatten() for name, key in keys.items()}
    return pd.DataFrame(columns | dict(zip(LIMITS, values.reshape(3, -1), strict=True)), copy=False)


def _curve_table(
    query: Query, encoded: EncodedData, times: Array | None, kind: str
) -> pd.DataFrame:
    strata = encoded.predictors.stratum
    grids = {k: query.times(k, times) for k in np.unique(strata)}
    if times is None and kind == "hazard" and not query.fit.family.finite_mean:
        for grid in grids.values():  # the marginal hazard is infinite at the very start
            grid[0] += (grid[1] - grid[0]) / 2
    shared = next(iter(grids.values())) if grids else query.times(0, times)
    at = np.tile(shared, (len(encoded.labels), 1))
    found, positions = np.empty((3, len(strata), at.shape[1])), np.flatnonzero(encoded.complete)
    for curves in query.groups(encoded.predictors, encoded.cluster, at.shape[1]):
        at[positions[curves.rows]] = grid = grids[strata[curves.rows[0]]]
        for part in chunks(len(grid), 4096):
            found[:, curves.rows, part] = curves.band(grid[None, part], kind)
    return query.label(laid_out(encoded, found, time=at), strata)


def predict(query: Query, newdata: Any, times: Any, kind: str, start: Any) -> pd.DataFrame:
    """Return each row's curve."""
    query.check_kind(kind)
    times = None if times is None else read_times(times)
    encoded = encode(query, newdata, start, GRID_POINTS if times is None else len(times))
    return _curve_table(query, encoded, times, kind)


def linear_predictor(fit: Fit, newdata: Any) -> pd.Series:
    """Return the log hazard ratio of each row against covariates 0."""
    encoded = fit.design.encode(newdata)
    values = np.full(len(encoded.labels), np.nan)
    values[encoded.complete] = fit.score(encoded.predictors)
    return pd.Series(values, index=encoded.labels.copy(), name="linear_predictor")


def baseline(query: Query, times: Any, kind: str) -> pd.DataFrame:
    """Return each stratum's curve at covariates 0, with every smooth at its mean of 0."""
    check_choice("kind", kind, KINDS)
    fit, times = query.fit, None if times is None else read_times(times)
    count, fitted = fit.design.rows.n_strata, fit.design.rows.predictors
    check_size(count, GRID_POINTS if times is None else len(times))
    zeros = Predictors(
        linear=np.zeros((count, fitted.linear.shape[1])),
        smooth=np.full((count, fitted.smooth.shape[1]), np.nan),
        varying=np.zeros((count, fitted.varying.shape[1])),
        offset=np.zeros(count),
        stratum=np.arange(count),
    )
    labels = pd.RangeIndex(1) if fit.design.strata is None else fit.design.strata
    table = _curve_table(query, EncodedData(labels, np.ones(count, bool), zeros, None), times, kind)
    stratum = table.pop("row")
    return table if fit.design.strata is None else table.assign(stratum=stratum)
