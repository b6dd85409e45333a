"""The priors of the curves of pspline and tvc terms.

A penalty on one axis suits only some shapes. An effect that fades is simple in log time, one that
declines steadily is simple in plain time, and each is extrapolated badly on the other axis. So a
curve is a sum of straight lines and random walks on two axes. Its prior is their covariance at
the splines' centres, times one variance 1 / lambda, whose root has an exponential prior of mean 1.

The constants are the standard deviations at lambda = 1, on axes that are scaled to a length of 1.
They give about the narrowest bands that hold at every point in tests/benchmarks/smooth_terms.py.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis, difference_penalty
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import eigen

_TIME_LINE, _TIME_WALK = 5.0, 6.0
_LOG_TIME_LINE, _LOG_TIME_WALK = 4.5, 1.0
_COVARIATE_SLOPE_WALK = 18.0
_SCORE_LINE, _SCORE_WALK, _SCORE_SLOPE_WALK = 12.0, 3.0, 35.0
_TREND_PENALTY = 0.01
"""Under differences, the penalty on a tvc's trend as a share of that on its gentlest curve."""


class CurvePrior(NamedTuple):
    """Orthonormal ``vectors`` of spline coefficients, and the precisions of all but the first few.

    Those first ones are not penalised. The ``precisions`` are per unit of lambda.
    """

    vectors: Array
    precisions: Array


def time_prior(basis: TimeBasis) -> CurvePrior:
    """Return the prior of a tvc's curve, which leaves only a constant unpenalised."""
    times = basis.centres()
    plain = _unit_length(times)
    logarithmic = _unit_length(np.arcsinh(times / times[2]))  # linear before the first knot
    covariance = _line(plain, _TIME_LINE) + _walk(plain, _TIME_WALK)
    covariance += _line(logarithmic, _LOG_TIME_LINE) + _walk(logarithmic, _LOG_TIME_WALK)
    return _diagonalised(covariance, np.ones((basis.size, 1)))


def covariate_prior(basis: CovariateBasis) -> CurvePrior:
    """Return the prior of a pspline's curve, which leaves only straight lines unpenalised.

    The second axis is the normal score of each spline's rank. The knots follow the quantiles, so
    it stretches both tails, as a logarithm does the low end of a skewed covariate.
    """
    plain = _unit_length(basis.centres())
    scores = _unit_length(special.ndtri((np.arange(len(plain)) + 0.5) / len(plain)))
    covariance = _line(scores, _SCORE_LINE) + _walk(scores, _SCORE_WALK)
    covariance += _slope_walk(scores, _SCORE_SLOPE_WALK) + _slope_walk(plain, _COVARIATE_SLOPE_WALK)
    return _diagonalised(covariance, np.vander(plain, 2, increasing=True))


def time_differences(basis: TimeBasis) -> CurvePrior:
    """Return a tvc's prior in formats 1 and 2: second differences, and lightly the trend."""
    vectors, precisions = difference_penalty(basis.size, 2)
    return CurvePrior(vectors, np.r_[precisions[0] * _TREND_PENALTY, precisions])


def covariate_differences(basis: CovariateBasis) -> CurvePrior:
    """Return a pspline's prior in formats 1 and 2: changes of slope, times the local spacing."""
    centres = basis.centres()
    gaps = np.diff(centres)[:, None]
    slopes = np.diff(np.eye(len(centres)), axis=0) / gaps
    spacing = 2 / (1 / gaps[1:] + 1 / gaps[:-1])
    differences = np.diff(slopes, axis=0) * spacing
    _, singular_values, vectors = np.linalg.svd(differences, full_matrices=False)
    lines = np.linalg.qr(np.vander(_unit_length(centres), 2, increasing=True))[0]
    return CurvePrior(np.hstack([lines, vectors[::-1].T]), singular_values[::-1] ** 2)


def _unit_length(axis: Array) -> Array:
    return np.asarray((axis - axis[0]) / (axis[-1] - axis[0]))


def _line(axis: Array, deviation: float) -> Array:
    """Return the covariance of a straight line whose slope has this standard deviation."""
    return deviation**2 * np.outer(axis, axis)


def _walk(axis: Array, deviation: float) -> Array:
    """Return the covariance of a Brownian motion, apart from its level."""
    return np.asarray(-(deviation**2) * np.abs(axis[:, None] - axis) / 2)


def _slope_walk(axis: Array, deviation: float) -> Array:
    """Return the covariance of a curve whose slope is a Brownian motion, less its best line."""
    lines = np.linalg.qr(np.vander(axis, 2))[0]
    residual = np.eye(len(axis)) - lines @ lines.T
    return np.asarray(deviation**2 * residual @ np.abs(axis[:, None] - axis) ** 3 @ residual / 12)


def _diagonalised(covariance: Array, unpenalised: Array) -> CurvePrior:
    """Return the prior that is flat along the ``unpenalised`` columns, smooth curves first."""
    flat, rest = np.hsplit(np.linalg.qr(unpenalised, mode="complete")[0], [unpenalised.shape[1]])
    variances, vectors = eigen(rest.T @ covariance @ rest)
    return CurvePrior(np.hstack([flat, rest @ vectors[:, ::-1]]), 1 / variances[::-1])
