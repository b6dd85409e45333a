"""Where a fit's limits come from: its covariance as it stands, or its averaged posterior."""

from functools import cached_property
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.fit import Fit, FitT, PartOfFit, Submodel
from lpsfrailty._fit.variance_average import AveragedPosterior, VarianceAverage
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
    def average(self) -> AveragedPosterior | None:
        """The average over the frailty variances, if there is one."""
        return None

    def coefficient_covariance(self, submodel: Submodel[Fit]) -> Array:
        """Return the covariance of one hazard's coefficients."""
        return submodel.coefficient_covariance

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
        slopes = [(average, slope[square]) for average, slope in whole.slopes]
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
    """Limits from the posterior, averaged over the frailty variances and the smoothness."""

    @cached_property
    def average(self) -> AveragedPosterior | None:
        """The average, which takes a few passes over the data on first use."""
        fit, settings = self.fit, self.fit.settings
        wanted = settings.averages_over_variances and settings.method.integrates_over_parameters
        if not (wanted and fit.converged and fit.frailty_parameter < fit.family.max_parameter):
            return None
        return fit.frailty.averaged_posterior()

    def _contrast_df(
        self, submodel: Submodel[Fit], matrix: Array, covariance: Array
    ) -> tuple[Array, float]:
        """Return Satterthwaite's df, and their harmonic mean over the principal directions."""
        if not (self.average and self.average.has_finite_df):
            return super()._contrast_df(submodel, matrix, covariance)
        errors = np.sqrt(np.diag(covariance))
        scale = np.outer(errors, errors)
        inverse, rank = linalg.pinvh(covariance / scale, rtol=1e-12, return_rank=True)
        block = self._among_coefficients(submodel)
        relative_variance = np.zeros(len(matrix) + 1)
        for average in self.average.by_variance:
            slope = matrix @ average.variance_slope[block] @ matrix.T / scale
            joint = inverse @ slope
            squares = np.append(np.diag(slope) ** 2, np.sum(joint * joint.T) / rank)
            relative_variance += average.sampling_variance * squares
        df = 2 / np.maximum(relative_variance, 1 / _NORMAL_DF)
        df[df >= _NORMAL_DF] = np.inf
        return df[:-1], float(df[-1])

    @cached_property
    def _covariance(self) -> Array:
        """The second moment about the estimates, but for the slopes in the variances."""
        covariance, average = self.fit.covariance + self.fit.smoothness_covariance, self.average
        if average is None or average.tangent is None:
            return covariance
        tangents = np.atleast_2d(average.tangent)
        return np.asarray(covariance + (tangents.T * average.excess) @ tangents)

    def _among_coefficients(self, submodel: Submodel[Fit]) -> tuple[slice, slice]:
        """Return a hazard's block of a matrix over all the hazards' coefficients."""
        earlier = takewhile(lambda each: each is not submodel, self.fit.submodels)
        first = sum(len(each.coefficients) for each in earlier)
        return (slice(first, first + len(submodel.coefficients)),) * 2

    def coefficient_covariance(self, submodel: Submodel[Fit]) -> Array:
        where, block = submodel.coefficient_positions, self._among_coefficients(submodel)
        by_variance = self.average.by_variance if self.average else ()
        shifts = sum(each.shift * each.variance_slope[block] for each in by_variance)
        return self._covariance[where, where] + shifts

    @cached_property
    def _whole_delta_method(self) -> DeltaMethod:
        by_variance = self.average.by_variance if self.average else ()
        with self.fit.threads():
            slopes = [(each, self._covariance_slope(each)) for each in by_variance]
        return DeltaMethod(np.arange(len(self._covariance)), self._covariance, slopes)

    def _covariance_slope(self, average: VarianceAverage) -> Array:
        """Return the slope of all the parameters' covariance; the variances' rows are 0.

        A joint model's power has its row. It can stand in for the level of a hazard, and in a
        marginal curve their errors cancel.
        """
        fit = self.fit
        prior, size = fit.objective.prior, len(fit.parameters) - 1
        precision = prior.precision(fit.posterior.log_lambda)[: len(average.before)]
        rotation = prior.rotation[:size, : len(precision)]
        before = inverse_or_nan(average.before, precision)
        after = inverse_or_nan(average.after, precision)
        slope = np.zeros_like(fit.covariance)
        slope[:size, :size] = rotation @ (rotation @ (after - before)).T / average.change
        coefficients = np.r_[tuple(submodel.coefficient_positions for submodel in fit.submodels)]
        slope[np.ix_(coefficients, coefficients)] = average.variance_slope
        return slope
