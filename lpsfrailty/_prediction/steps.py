"""The step hazards of a Cox model's rows, and their gradients.

A gradient has a column for the log of each jump of the baselines, taken at its stratum's mean
covariates, and then one for each coefficient. The frailty variance v is taken as known.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.draws import ParameterDraws, normal_draws
from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._numerics.estimate import IDENTITY, Estimate, Scale
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._numerics.tails import t_quantile
from lpsfrailty._numerics.ties import snap_to

VALUES_AT_ONCE = 1 << 20
_STARTS_AT_ONCE = _TIMES_AT_ONCE = 128
_SPAN_TOLERANCE = 1e-10


def marginal_hazard(hazard: Array, frailty_variance: float) -> Array:
    """Return minus the log of survival through a cumulative hazard H: log(1 + v H) / v."""
    return np.log1p(frailty_variance * hazard) / frailty_variance if frailty_variance else hazard


class StepDeltaMethod(NamedTuple):
    """The delta method for gradients in the jumps and the coefficients."""

    submodel: CoxSubmodel

    def moments(self, gradient: Array) -> tuple[Array, Array]:
        """Return the variance and its degrees of freedom, without the gradient's last axis.

        Each direction among the jumps costs a pass over the data. The gradients of many rows
        span few directions, so only those are worked out.
        """
        flat = gradient.reshape(-1, gradient.shape[-1])
        n_jumps = len(self.submodel.fit.estimate.times)
        loadings, directions = _spanning_directions(flat[:, :n_jumps])
        loadings = np.hstack([loadings, flat[:, n_jumps:]])
        covariance = self.submodel.hazard_variance.covariance(directions)
        variance = np.maximum(np.sum(loadings @ covariance * loadings, axis=1), 0)
        return variance.reshape(gradient.shape[:-1]), np.full(gradient.shape[:-1], np.inf)

    def margin(self, gradient: Array, alpha: float) -> Array:
        """Return half the width of a 1 - alpha interval."""
        variance, df = self.moments(gradient)
        return t_quantile(alpha, df) * np.sqrt(variance)

    def estimate(self, value: Array, gradient: Array, scale: Scale = IDENTITY) -> Estimate:
        """Return a value with its uncertainty, given its gradient on the same scale."""
        return Estimate(value, *self.moments(gradient), scale)


def _spanning_directions(vectors: Array) -> tuple[Array, Array]:
    """Write vectors as ``loadings @ directions``, by a QR decomposition with pivoting."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    used = np.flatnonzero(vectors.any(axis=0))
    if not len(used):
        return np.zeros((len(vectors), 0)), np.zeros((0, vectors.shape[1]))
    units = np.nan_to_num(vectors[:, used] / np.where(lengths > 0, lengths, 1))
    basis, triangle, _ = linalg.qr(units.T, mode="economic", pivoting=True)
    basis = basis[:, np.abs(np.diag(triangle)) > _SPAN_TOLERANCE]
    directions = np.zeros((basis.shape[1], vectors.shape[1]))
    directions[:, used] = basis.T
    return units @ basis * lengths, directions


class StepBaseline:
    """One stratum's baseline. A time is given as the *count* of the jumps up to it.

    ``cumulative[count]`` is the share of the stratum's whole cumulative hazard that is reached by
    then, and a row's ``risk`` is its own whole cumulative hazard, at a frailty of 1.
    """

    def __init__(self, submodel: CoxSubmodel, stratum: int) -> None:
        estimate = submodel.fit.estimate
        self.submodel = submodel
        self.stratum = stratum
        self.columns = slice(*np.searchsorted(estimate.stratum, [stratum, stratum + 1]))
        self.times = estimate.times[self.columns]
        self._log_total = np.logaddexp.reduce(estimate.log_increments[self.columns])
        self.jumps = np.exp(estimate.log_increments[self.columns] - self._log_total)
        self.cumulative = np.r_[0, np.cumsum(self.jumps)]
        self._n_jumps = len(estimate.times)

    def count(self, times: Array) -> Array:
        """Count the jumps up to and including each time."""
        snapped = snap_to(np.ravel(times), self.times)
        return np.searchsorted(self.times, snapped, "right").reshape(np.shape(times))

    def risk(self, predictors: Predictors) -> Array:
        """Return each row's cumulative hazard at the end of the follow-up."""
        return np.exp(np.minimum(self.submodel.linear_predictor(predictors) + self._log_total, 300))

    def centred(self, predictors: Predictors) -> Array:
        """Return the covariates less their means in the stratum."""
        return predictors.linear - self.submodel.hazard_variance.centres[self.stratum]

    def gradient(self, by_cumulative: Array, by_coefficient: Array) -> Array:
        """Return whole gradients, from derivatives in ``cumulative`` along a last axis."""
        gradient = np.zeros((*by_cumulative.shape[:-1], self._n_jumps + by_coefficient.shape[-1]))
        from_later = np.cumsum(by_cumulative[..., :0:-1], axis=-1)[..., ::-1]
        gradient[..., self.columns] = from_later * self.jumps
        gradient[..., self._n_jumps :] = by_coefficient
        return gradient

    def cumulative_deviations(self, counts: Array, draws: ParameterDraws) -> Array:
        """Draw the errors of ``cumulative[counts]`` given the coefficients, as (counts, draws)."""
        distinct, which = np.unique(counts, return_inverse=True)
        covariance = self._covariance_at(distinct)
        own, coefficients = slice(len(distinct)), slice(len(distinct), None)
        errors = np.sqrt(np.diag(covariance)[coefficients])
        correlations = covariance[coefficients, coefficients] / np.outer(errors, errors)
        cross = covariance[own, coefficients] / errors
        regression = cross @ np.linalg.pinv(correlations, hermitian=True)
        noise = draws.rng.standard_normal((len(draws), len(distinct)))
        deviations = normal_draws(covariance[own, own] - regression @ cross.T, noise).T
        deviations += draws.linear(regression / errors, slice(-1))
        return np.asarray(deviations[which])

    def _covariance_at(self, counts: Array) -> Array:
        """Return the covariance of ``cumulative[counts]`` and the coefficients."""
        directions = np.zeros((len(counts), self._n_jumps))
        directions[:, self.columns] = (np.arange(len(self.jumps)) < counts[:, None]) * self.jumps
        return self.submodel.hazard_variance.covariance(directions)

    def log_hazard(
        self, predictors: Predictors, before: Array, counts: Array, frailty_variance: float
    ) -> tuple[Array, Array]:
        """Return log((H - B) / (1 + v B)) and its variance, as (rows, counts).

        H is the cumulative hazard at each count, and B that at each row's count ``before``. Those
        who survive B go on as the whole population would under this hazard.
        """
        if not before.any():
            return self.submodel.log_cumulative_hazard(self.stratum, predictors, counts)
        value, variance = np.zeros((2, len(predictors), len(counts)))
        ranks = np.unique(before, return_inverse=True)[1]
        for _, rows in groups_of(ranks // _STARTS_AT_ONCE):
            for part in chunks(len(counts), _TIMES_AT_ONCE):
                value[rows, part], variance[rows, part] = self._log_hazard_after(
                    predictors.take(rows), before[rows, None], counts[part], frailty_variance
                )
        return value, variance

    def _log_hazard_after(
        self, predictors: Predictors, before: Array, counts: Array, frailty_variance: float
    ) -> tuple[Array, Array]:
        distinct = np.union1d(before, counts)
        covariance = self._covariance_at(distinct)
        first, last = np.searchsorted(distinct, before), np.searchsorted(distinct, counts)
        coefficients = slice(len(distinct), None)

        risk = self.risk(predictors)[:, None]
        added = np.maximum(self.cumulative[counts] - self.cumulative[before], 0)
        survivors_frailty = 1 / (1 + frailty_variance * risk * self.cumulative[before])
        by_last = np.divide(1, added, out=np.zeros_like(added), where=added > 0)
        by_first = -by_last - frailty_variance * risk * survivors_frailty
        by_coefficient = survivors_frailty * self.centred(predictors)
        cross = by_coefficient @ covariance[coefficients]
        variance = (
            by_last**2 * covariance[last, last]
            + by_first**2 * covariance[first, first]
            + 2 * by_last * by_first * covariance[first, last]
            + 2 * by_last * cross[:, last]
            + 2 * by_first * np.take_along_axis(cross, first, axis=1)
            + np.sum(cross[:, coefficients] * by_coefficient, axis=1, keepdims=True)
        )
        return np.log(risk * added * survivors_frailty), np.maximum(variance, 0) * (added > 0)


def summed_step_hazards(
    submodel: CoxSubmodel,
    predictors: Predictors,
    start: Array,
    stop: Array,
    owner: Array,
    n_owners: int,
) -> ValueAndGradient:
    """Sum, by ``owner``, the rows' cumulative hazards from ``start`` to (rows, times) stops."""
    n_times, n_coefficients = stop.shape[1], predictors.linear.shape[1]
    value = np.zeros((n_owners, n_times))
    gradient = np.zeros((n_owners, n_times, len(submodel.fit.estimate.times) + n_coefficients))
    for stratum, rows in groups_of(predictors.stratum):
        baseline, chosen = StepBaseline(submodel, stratum), predictors.take(rows)
        first = baseline.count(np.maximum(start[rows, None], -1))
        last = np.maximum(baseline.count(stop[rows]), first)
        risk, own = baseline.risk(chosen)[:, None], owner[rows]
        hazard = risk * (baseline.cumulative[last] - baseline.cumulative[first])
        by_cumulative = np.zeros((n_owners, n_times, len(baseline.cumulative)))
        for counts, sign in ((last, 1), (first, -1)):
            np.add.at(by_cumulative, (own[:, None], np.arange(n_times), counts), sign * risk)
        by_coefficient = np.zeros((n_owners, n_times, n_coefficients))
        np.add.at(by_coefficient, own, hazard[:, :, None] * baseline.centred(chosen)[:, None])
        np.add.at(value, own, hazard)
        gradient += baseline.gradient(by_cumulative, by_coefficient)
    return ValueAndGradient(value, gradient)
