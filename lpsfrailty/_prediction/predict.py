"""Curves for given rows, the baseline curve, and the linear predictor."""

from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.models import curve_predictor, hazard_predictor
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.times import GRID_POINTS, read_optional_times


def predict(
    fit: Fit,
    newdata: Any = None,
    times: Any = None,
    *,
    kind: str = "survival",
    frailty: str = "marginal",
    alpha: float = 0.05,
    extrapolate: bool = False,
    start: Any = None,
) -> Estimate:
    """Return each row's curve, indexed by row and time."""
    predictor = curve_predictor(fit, PredictionOptions(kind, frailty, alpha, extrapolate))
    predictor.check_kind()
    times = read_optional_times(times)
    n_times = GRID_POINTS if times is None else len(times)
    rows, time_range = predictor.read_rows(newdata, start, n_times)
    return predictor.estimate_rows(rows, time_range, times, "row")


def baseline(
    submodel: Submodel[Fit],
    times: Any = None,
    *,
    kind: str = "survival",
    alpha: float = 0.05,
    extrapolate: bool = False,
    start: Any = None,
) -> Estimate:
    """Return a hazard's curve at covariates 0 and a frailty of 1, indexed by stratum and time."""
    options = PredictionOptions(kind, "conditional", alpha, extrapolate)
    return hazard_predictor(submodel, options).baseline(times, start)


def plotted_baseline(
    submodel: Submodel[Fit], times: Any, kind: str, alpha: float, start: Any
) -> Estimate:
    """Return the baseline with limits, even if it is a step function.

    It runs across the follow-up, or from the first of some sorted ``times``.
    """
    predictor = hazard_predictor(submodel, PredictionOptions(kind, "conditional", alpha))
    if times is None:
        return predictor.plotted_baseline(start)
    time_range = predictor.time_range().starting_at(times[0] or start)
    return predictor.at_covariates_zero(time_range, times)


def linear_predictor(submodel: Submodel[Fit], newdata: Any = None) -> pd.Series:
    """Return the log hazard ratio of each row against covariates 0."""
    encoded = submodel.design.encode(newdata)
    values = np.full(len(encoded.labels), np.nan)
    values[encoded.complete] = submodel.linear_predictor(encoded.predictors)
    return pd.Series(values, index=encoded.labels.copy(), name="linear_predictor")
