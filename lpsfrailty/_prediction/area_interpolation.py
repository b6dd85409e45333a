"""Areas under the curves of many rows, from those of a few.

Under proportional hazards, rows with the same stratum, start and distribution of the frailty differ
only in their linear predictor. The area and its gradient are smooth in that, so they are computed
at some Chebyshev points and interpolated, to about nine digits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._numerics import Array, groups_of
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.times import TimeRange

_LEAST_ROWS = 300
"""Fewer rows than this are about as quick to take one by one."""
_REACH = 8.0
"""The furthest that an interpolated row's linear predictor lies from the median."""


class AlikeRows:
    """Some ``rows`` that differ only in their linear predictor, and ``stand_ins`` that span it."""

    def __init__(self, predictor: SplinePredictor, predictors: Predictors, rows: Array) -> None:
        submodel = predictor.submodel
        structure, chosen = submodel.structure, predictors.take(rows)
        columns = structure.time_constant_columns(chosen)
        log_risk = columns @ submodel.parameters[structure.time_constant] + chosen.offset
        near = np.abs(log_risk - np.quantile(log_risk, 0.5, method="lower")) <= _REACH
        self.rows, columns, log_risk = rows[near], columns[near], log_risk[near]
        middle, half = (log_risk.max() + log_risk.min()) / 2, np.ptp(log_risk) / 2 + 1e-3
        points = chebyshev.chebpts1(12 + int(16 * half))
        copies = predictors.take(np.full(len(points), self.rows[0]))
        self.stand_ins = replace(
            copies, offset=copies.offset + middle + half * points - log_risk[0]
        )
        self._to_series = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        self._positions, self._half_range = (log_risk - middle) / half, half
        self._departures = columns - columns[0]
        self._coefficients = submodel.positions.start + np.r_[structure.time_constant]

    def interpolate(
        self, values: Array, gradients: Array, columns: Array, part: slice
    ) -> tuple[Array, Array]:
        """Return the values and gradients of a ``part`` of the rows, from the stand-ins'.

        The gradients are in the fit's parameters at ``columns``.
        """
        basis = chebyshev.chebvander(self._positions[part], len(values) - 1)
        series, gradients = self._to_series @ values, basis @ (self._to_series @ gradients)
        slopes = basis[:, :-1] @ chebyshev.chebder(series) / self._half_range
        # A row's gradient in the coefficients has its own covariates, and not the stand-ins'.
        gradients[:, np.isin(columns, self._coefficients)] += (
            slopes[:, None] * self._departures[part]
        )
        return basis @ series, gradients


def alike_rows(
    predictor: SplinePredictor, predictors: Predictors, time_range: TimeRange
) -> Iterator[AlikeRows]:
    """Yield the large sets of rows whose curves differ only in their linear predictor."""
    if len(predictors) < _LEAST_ROWS or time_range.row_starts is not None:
        return
    if predictor.options.frailty == "cluster" or predictor.submodel.structure.effects:
        return
    codes = predictors.stratum.astype(np.intp)
    for column in () if predictors.slopes is None else predictors.slopes.T:
        codes = pair_codes(codes, np.unique(column, return_inverse=True)[1])
    many = np.flatnonzero(np.bincount(codes)[codes] >= _LEAST_ROWS)
    for _, where in groups_of(codes[many]):
        yield AlikeRows(predictor, predictors, many[where])
