"""Intervals for any function of the parameters, with the coefficients' allowance for few clusters.

A quantity's variance is moved to the restricted estimate of each frailty variance, and gets
Satterthwaite's degrees of freedom, so that a coefficient has the limits of ``conf_int``.
"""

from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.small_sample import VarianceCorrection, small_sample_correction
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan

_INVERSE_DF = 4 * np.linspace(0, 1, 1025) ** 2

_known: WeakKeyDictionary[LPSFit, list[Array]] = WeakKeyDictionary()


class DeltaMethod:
    """The delta method, for gradients in the parameters ``columns``, or else in them all."""

    def __init__(self, fit: LPSFit, columns: Array | None = None) -> None:
        self._fit = fit
        self.columns = np.arange(len(fit.posterior.covariance)) if columns is None else columns

    def __call__(self, gradient: Array, quantile: float) -> Array:
        """Return half the width of the interval whose normal score is ``quantile``."""
        variance, inverse_df = self.moments(gradient)
        if not inverse_df.any():
            return quantile * np.sqrt(variance)
        return np.exp(np.interp(inverse_df, _INVERSE_DF, _log_t(quantile))) * np.sqrt(variance)

    def moments(self, gradient: Array) -> tuple[Array, Array]:
        """Return the variance and one over its degrees of freedom, without the last axis."""
        flat, (covariance, *growths) = gradient.reshape(-1, gradient.shape[-1]), self._matrices
        variance = np.maximum(np.einsum("ij,ij->i", flat @ covariance, flat), 0)
        slopes = [np.maximum(np.einsum("ij,ij->i", flat @ part, flat), 0) for part in growths]
        pairs = list(zip(small_sample_correction(self._fit).sources, slopes, strict=True))
        variance += sum(source.rise * slope for source, slope in pairs)
        inverse_df, usable = np.zeros(len(flat)), (variance > 0) & np.isfinite(variance)
        if self._fit.sandwich:
            inverse_df += 1 / (self._fit.sandwich.n_units - 1)
        for source, slope in pairs:
            inverse_df[usable] += source.variance * (slope[usable] / variance[usable]) ** 2 / 2
        return variance.reshape(gradient.shape[:-1]), inverse_df.reshape(gradient.shape[:-1])

    @cached_property
    def _matrices(self) -> list[Array]:
        """The covariance, and its growth with each variance."""
        fit, chosen = self._fit, np.ix_(self.columns, self.columns)
        if fit not in _known:
            found, covariance = small_sample_correction(fit), fit.posterior.covariance
            if found.sources:
                covariance, linear = covariance.copy(), fit.structure.linear
                moved = sum(source.rise * source.growth for source in found.sources)
                covariance[linear, linear] = found.covariance - moved
            with fit.threads():
                _known[fit] = [covariance, *(_growth(fit, source) for source in found.sources)]
        return [matrix[chosen] for matrix in _known[fit]]


def _growth(fit: LPSFit, source: VarianceCorrection) -> Array:
    """Return the slope of all the parameters' covariance; the variances' own rows are 0."""
    prior, size, linear = fit.objective.prior, fit.structure.size, fit.structure.linear
    precision = prior.precision(fit.posterior.log_lambda)[: len(source.before)]
    rotation = prior.rotation[:size, : len(precision)]
    before, after = (inverse_or_nan(matrix, precision) for matrix in (source.before, source.after))
    growth = np.zeros_like(fit.posterior.covariance)
    growth[:size, :size] = rotation @ (rotation @ (after - before)).T / source.change
    growth[linear, linear] = source.growth
    return growth


@lru_cache(8)
def _log_t(quantile: float) -> Array:
    """Tabulate the t quantile, which is too slow to work out for every point of every curve."""
    found = -special.stdtrit(1 / _INVERSE_DF[1:], special.ndtr(-quantile))
    return np.log(np.append(quantile, found))
