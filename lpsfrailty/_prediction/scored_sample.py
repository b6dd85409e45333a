"""The rows on which a fit's predictions are scored: their outcomes, weights and estimability."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.new_weights import weights_of
from lpsfrailty._data.response import read_times, without_time_at_risk
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.selection import read_option
from lpsfrailty._errors import DataError, FormulaError, silenced, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.sample import is_estimable


class ScoredSample(NamedTuple):
    """The complete rows of a sample: coded and weighted, and as a frame unless they are the fit's.

    A ``rows.cluster`` of -1 is a cluster that the fit has not seen. A score is NaN unless the
    hazard of every row is ``estimable``.
    """

    rows: Rows
    frame: pd.DataFrame | None
    estimable: bool


def scored_sample(
    submodel: Submodel[Fit], newdata: Any, weights: Any = None, *, with_cluster: bool
) -> ScoredSample:
    """Read the response, covariates and weights of new data; None stands for the fitted rows.

    Unless ``weights`` are given, they are found as for any average.
    """
    if newdata is None:
        if weights is not None:
            raise DataError("weights are for newdata; the fitted rows keep their own.")
        return ScoredSample(submodel.population, None, True)
    design = submodel.design
    frame, response = as_frame(newdata, "newdata"), design.encoder.formula.response
    if response.upper is not None:
        raise FormulaError("A fit cannot be judged on interval-censored data (type='interval2').")
    table = Table(frame, "the new data")
    needed = [name for part in response.expressions for name in part.columns]
    if absent := [name for name in needed if name not in table.names]:
        raise DataError(f"newdata needs the response {response.text}, but lacks {listed(absent)}.")
    event = read_events_as_fitted(design, table)
    with silenced():
        encoded = design.encode(frame, with_cluster=with_cluster)
    kept = encoded.complete & ~np.isnan(event)
    for part in response.expressions:
        kept &= ~part.missing(table)
    if not kept.any():
        raise DataError("newdata has no row without missing values.")
    if not kept.all():
        warn(f"Left out {np.sum(~kept):,} rows with missing values: {listed(table.index[~kept])}.")
    kept[kept] = ~without_time_at_risk(response, table.select(kept), event[kept])
    weight = np.zeros(len(kept))
    weight[kept] = (
        weights_of(design, frame[kept]) if weights is None else _given_weights(weights, table, kept)
    )
    kept = weight > 0
    frame, weight = frame[kept], weight[kept]
    times = read_times(response, table.select(kept))
    kept_of_encoded = kept[encoded.complete]
    cluster = None if encoded.cluster is None else encoded.cluster[kept_of_encoded]
    predictors = encoded.predictors.take(kept_of_encoded)
    rows = Rows(predictors, times.start, times.stop, event[kept] == 1, None, weight, cluster)
    return ScoredSample(rows, frame, is_estimable([design], frame, weight, "The score"))


def _given_weights(option: Any, table: Table, kept: Array) -> Array:
    weights = as_numbers(read_option("weights", option, table)[kept], "weights", table.index[kept])
    if not np.all(np.isfinite(weights) & (weights > 0)):
        raise DataError("weights must be positive and finite in every row of newdata.")
    return weights
