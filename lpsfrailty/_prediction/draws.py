"""Draws of some rows' curves from the approximate posterior."""

from typing import Any

import numpy as np

from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import PredictionOptions


class DrawnCurves:
    """One fit's curves for some rows at rising ``times``, on the scale where they are normal."""

    def __init__(
        self, fit: Fit, newdata: Any, times: Array, start: Any, options: PredictionOptions
    ) -> None:
        self.predictor = predictor = curve_predictor(fit, options)
        predictor.check_kind()
        self._times = times
        self._rows, self._time_range = predictor.read_rows(newdata, start, len(times))
        predictor.grids(self._rows, self._time_range, times)  # refuses times beyond the follow-up
        self.shape = len(self._rows.labels), len(times)

    def estimates(self) -> Array:
        """Return the estimates as (rows, times)."""
        curves = self.predictor.estimate_rows(self._rows, self._time_range, self._times, "row")
        return curves.value.reshape(self.shape)

    def draws(self, draws: ParameterDraws) -> Array:
        """Return (draws, rows, times); incomplete rows get NaN."""
        found = np.full((len(draws), *self.shape), np.nan)
        positions, predictor = np.flatnonzero(self._rows.complete), self.predictor
        with predictor.computing():
            for chosen, values in predictor.draws(self._rows, self._time_range, self._times, draws):
                found[:, positions[chosen]] = np.moveaxis(values, 2, 0)
        return found


def make_rising(curves: Array) -> None:
    """Keep each of the (draws, rows, times) from falling with time, as first-order changes could.

    A row's best determined time stays as it is, and bounds the times on either side. Otherwise a
    wild draw at a time with hardly any events would be carried to the others.
    """
    for row in np.moveaxis(curves, 1, 0):
        with np.errstate(all="ignore"):
            anchor = int(np.argmin(np.nan_to_num(row.var(axis=0), nan=np.inf)))
        row[:, anchor:] = np.maximum.accumulate(row[:, anchor:], axis=1)
        row[:, anchor::-1] = np.minimum.accumulate(row[:, anchor::-1], axis=1)
