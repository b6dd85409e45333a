"""Where a fit's limits come from: its covariance as it stands, or corrected for few clusters."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.fit import Fit, FitT, PartOfFit, Submodel
from lpsfrailty._fit.small_sample import SmallSampleCorrection, VarianceCorrection
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.cholesky import inverse_or_nan

if TYPE_CHECKING:
    from lpsfrailty._fit.lps import LPSFit  # noqa: F401

_NORMAL_DF = 1e8
"""Degrees of freedom that count as infinite."""
_CONTRASTS_AT_ONCE = 100


class Contrast(NamedTuple):
    """The covariance of some linear combinations of coefficients.

    One of them over its standard error is t on its ``df``. The Wald statistic of them all, over
    their rank, is F on ``joint_df``. Infinity means the normal and the chi-square distribution.
    """

    covariance: Array
    df: Array
    joint_df: float


class Uncertainty(PartOfFit[FitT]):
    """Normal limits from the fit's covariance, which is taken as known."""

    @property
    def correction(self) -> SmallSampleCorrection | None:
        """The correction for few clusters, if there is one."""
        return None

    def coefficient_covariance(self, submodel: Submodel[Fit]) -> Array:
        """Return the covariance of one hazard's coefficients."""
        return self.correction.covariance if self.correction else submodel.coefficient_covariance

    def contrast(self, submodel: Submodel[Fit], matrix: Array) -> Contrast:
        """Return the uncertainty of ``matrix @ submodel.coefficients``."""
        covariance = matrix @ self.coefficient_covariance(submodel) @ matrix.T
        if not len(matrix):
            return Contrast(covariance, np.zeros(0), np.inf)
        return Contrast(covariance, *self._contrast_df(submodel, matrix, covariance))

    def _contrast_df(
        self, submodel: Submodel[Fit], matrix: Array, covariance: Array
    ) -> tuple[Array, float]:
        return np.full(len(matrix), np.inf), np.inf

    def log_hazard_ratio(
        self, submodel: Submodel[Fit], linear: Array, smooth: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the variance and the degrees of freedom of many log hazard ratios.

        ``linear`` is their gradient in the coefficients. ``smooth``, if there are pspline or tvc
        terms, is that in the other parameters, with a column for every one of the fit's.
        """
        if smooth is not None:
            gradient = smooth.copy()
            gradient[:, submodel.coefficient_positions] = linear
            return self.delta_method().moments(gradient)
        variance, df = np.zeros(len(linear)), np.full(len(linear), np.inf)
        moving = np.flatnonzero(linear.any(axis=1))
        for part in chunks(len(moving), _CONTRASTS_AT_ONCE):
            found = self.contrast(submodel, linear[moving[part]])
            variance[moving[part]], df[moving[part]] = np.diag(found.covariance), found.df
        return variance, df

    def delta_method(self, columns: Array | None = None) -> DeltaMethod:
        """Return the delta method for gradients in some of the parameters, by default in all."""
        whole = self._whole_delta_method
        if columns is None:
            return whole
        square = np.ix_(columns, columns)
        slopes = [(correction, slope[square]) for correction, slope in whole.slopes]
        return DeltaMethod(columns, whole.covariance[square], slopes)

    @property
    def _whole_delta_method(self) -> DeltaMethod:
        return DeltaMethod(np.arange(len(self.fit.parameters)), self.fit.covariance)


class SplineUncertainty(Uncertainty["LPSFit"]):
    """Limits that allow for the estimated lambdas, and the questions that score tests ask."""

    def coefficient_covariance(self, submodel: Submodel[Fit]) -> Array:
        linear = submodel.coefficient_positions
        added = self.fit.smoothness_covariance[linear, linear]
        return super().coefficient_covariance(submodel) + added

    @property
    def _whole_delta_method(self) -> DeltaMethod:
        covariance = self.fit.covariance + self.fit.smoothness_covariance
        return DeltaMethod(np.arange(len(covariance)), covariance)

    def term_df(self, submodel: Submodel[Fit]) -> Array:
        """Return the most degrees of freedom that each pspline and tvc term can have."""
        return np.full(len(submodel.design.smooth_terms), np.inf)

    def score_variance(
        self, likelihood: Likelihood, parameters: Array, combinations: Array
    ) -> Array | None:
        """Return the variance of (parameters, combinations) of a likelihood's score.

        None means that the model is trusted, so that the information serves.
        """
        return None


class PosteriorUncertainty(SplineUncertainty):
    """Limits from the posterior, allowing for frailty variances estimated from few clusters."""

    @cached_property
    def correction(self) -> SmallSampleCorrection | None:
        """The correction, which takes two passes over the data on first use."""
        fit, settings = self.fit, self.fit.settings
        wanted = settings.small_sample and settings.method.integrates_over_parameters
        if not (wanted and fit.converged and fit.frailty_parameter < fit.family.max_parameter):
            return None
        return fit.frailty.small_sample_correction()

    def _contrast_df(
        self, submodel: Submodel[Fit], matrix: Array, covariance: Array
    ) -> tuple[Array, float]:
        """Return Satterthwaite's, and their harmonic mean over the principal directions."""
        if not (self.correction and self.correction.has_finite_df):
            return super()._contrast_df(submodel, matrix, covariance)
        errors = np.sqrt(np.diag(covariance))
        scale = np.outer(errors, errors)
        inverse, rank = linalg.pinvh(covariance / scale, rtol=1e-12, return_rank=True)
        relative_variance = np.zeros(len(matrix) + 1)
        for correction in self.correction.by_variance:
            slope = matrix @ correction.variance_slope @ matrix.T / scale
            joint = inverse @ slope
            squares = np.append(np.diag(slope) ** 2, np.sum(joint * joint.T) / rank)
            relative_variance += correction.sampling_variance * squares
        df = 2 / np.maximum(relative_variance, 1 / _NORMAL_DF)
        df[df >= _NORMAL_DF] = np.inf
        return df[:-1], float(df[-1])

    @cached_property
    def _whole_delta_method(self) -> DeltaMethod:
        """Every quantity takes the coefficients' correction, so that their limits agree."""
        fit, correction = self.fit, self.correction
        if correction is None:
            return super()._whole_delta_method
        covariance, linear = fit.covariance.copy(), fit.submodels[0].coefficient_positions
        shifts = sum(each.reml_shift * each.variance_slope for each in correction.by_variance)
        covariance[linear, linear] = correction.covariance - shifts
        covariance += fit.smoothness_covariance
        with fit.threads():
            slopes = [(each, self._covariance_slope(each)) for each in correction.by_variance]
        return DeltaMethod(np.arange(len(covariance)), covariance, slopes)

    def _covariance_slope(self, correction: VarianceCorrection) -> Array:
        """Return the slope of all the parameters' covariance; the variances' own rows are 0."""
        fit, (submodel,) = self.fit, self.fit.submodels
        prior, size = fit.objective.prior, submodel.structure.size
        precision = prior.precision(fit.posterior.log_lambda)[: len(correction.before)]
        rotation = prior.rotation[:size, : len(precision)]
        before = inverse_or_nan(correction.before, precision)
        after = inverse_or_nan(correction.after, precision)
        slope = np.zeros_like(fit.covariance)
        slope[:size, :size] = rotation @ (rotation @ (after - before)).T / correction.change
        linear = submodel.coefficient_positions
        slope[linear, linear] = correction.variance_slope
        return slope
