"""Draws of some rows' curves from the approximate posterior."""

from typing import Any

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.times import times_as_given

MOST_VALUES = 100_000_000


def curve_draws(
    fit: Fit, draws: ParameterDraws, newdata: Any, times: Any, options: PredictionOptions, n: int
) -> Array:
    """Return some of the ``n`` draws as (draws, rows, times), with the times as they were given."""
    predictor = curve_predictor(fit, options)
    predictor.check_kind()
    times, order = np.unique(times_as_given(times, "times"), return_inverse=True)
    rows, time_range = predictor.read_rows(newdata, None, len(times))
    if (size := n * len(rows.labels) * len(order)) > MOST_VALUES:
        raise DataError(
            f"{n:,} draws for {len(rows.labels):,} rows at {len(order):,} times are {size:,} "
            f"values, and the limit is {MOST_VALUES:,}. Ask for fewer rows at a time: the same "
            "seed gives the same draws of the parameters."
        )
    predictor.grids(rows, time_range, times)  # refuses times beyond the follow-up
    found = np.full((len(draws), len(rows.labels), len(times)), np.nan)
    positions = np.flatnonzero(rows.complete)
    with predictor.computing():
        for chosen, values in predictor.draws(rows, time_range, times, draws):
            if options.kind != "hazard":  # first-order changes could make a flat stretch fall
                values = np.maximum.accumulate(values, axis=1)
            found[:, positions[chosen]] = np.moveaxis(predictor.scale.to_reported(values), 2, 0)
    return found if np.array_equal(order, np.arange(len(times))) else found[:, :, order]
