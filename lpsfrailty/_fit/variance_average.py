"""The normal approximation to the posterior, averaged over each frailty variance.

Given a variance, the covariance of the other parameters is close to linear in it, and the
variance's own posterior is close to an inverse chi-square. The average is then Student's t: the
covariance moves along its slope to that chi-square's scale, and each quantity gets degrees of
freedom by how much of its variance moves. With k large clusters in two arms, this is the t test
of their log rates on k - 2 degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpsfrailty._fit.variance_posterior import EffectiveClusters, VariancePosterior
from lpsfrailty._numerics import Array

SLOPE_STEP = 0.02
"""The change of a variance by which slopes are taken, as a share of a cluster's total variance."""


class VarianceAverage(NamedTuple):
    """What averaging over one frailty variance does to the covariance.

    Attributes
    ----------
    before, after : Array
        The information on the working coordinates at the estimates, and with the variance
        raised by ``change``.
    variance_slope : Array
        The slope in the variance of the covariance of all the hazards' coefficients.
    shift : float
        The scale of the variance's posterior, less its estimate. In large clusters this leads to
        the restricted (REML) estimate.
    sampling_variance : float
        The variance of a chi-square with that scale and the posterior's degrees of freedom.
    scale : float
        That scale. It is a cluster's total variance: the frailty's, plus its events' noise.
    unit : float
        The change of this variance that counts as 1 in the whole average's slope.
    """

    before: Array
    after: Array
    change: float
    variance_slope: Array
    shift: float = 0.0
    sampling_variance: float = 0.0
    scale: float = 0.0
    unit: float = 1.0

    @property
    def df(self) -> float:
        """The degrees of freedom of the inverse chi-square."""
        return 2 * self.scale**2 / self.sampling_variance if self.sampling_variance else np.inf

    def over(
        self, posterior: VariancePosterior, estimate: float, clusters: EffectiveClusters
    ) -> "VarianceAverage":
        """Complete the average, given the variance's posterior. No variance is lowered."""
        scale, df = posterior.as_inverse_chi_square()
        return self._replace(
            shift=clusters.share * max(scale - posterior.noise - estimate, 0),
            sampling_variance=clusters.share * 2 * scale**2 / df,
            scale=scale,
        )


class AveragedPosterior(NamedTuple):
    """The average over every frailty variance.

    Attributes
    ----------
    slope, information : float
        Those of the log-likelihood in the variance, at the estimates. Several variances move
        together, each by its own standard error.
    tangent, excess : Array, float
        The change of all the parameters' mode with the shared frailty's parameter, and how much
        that parameter's mean square about its estimate exceeds the fit's own variance for it.
        With a frailty for each hazard, ``tangent`` has a row for each, and ``excess`` an entry.
    """

    by_variance: tuple[VarianceAverage, ...]
    slope: float
    information: float
    tangent: Array | None = None
    excess: Array | float = 0.0

    @property
    def variance_slope(self) -> Array:
        """The slope of the coefficients' covariance."""
        return np.sum([each.unit * each.variance_slope for each in self.by_variance], axis=0)

    @property
    def has_finite_df(self) -> bool:
        """Whether any coefficient's degrees of freedom can be finite."""
        return any(each.sampling_variance and each.variance_slope.size for each in self.by_variance)

    def as_wald(self, ratio: float, relative_slope: float) -> float:
        """Solve a likelihood ratio for the Wald statistic W.

        From k clusters the ratio is k log(1 + W / k), where k follows from the relative slope of
        the contrast's variance. A variance at 0 stays there until W passes a threshold.
        """
        relative_slope = max(relative_slope, 1e-100)
        clusters = 2 * self.information / relative_slope**2
        threshold = -2 * self.slope / relative_slope
        if ratio <= threshold:
            return ratio
        return float(threshold + clusters * np.expm1(min((ratio - threshold) / clusters, 300)))


def covariance_slope(before: Array, after: Array, change: float, rotation: Array) -> Array:
    """Return the slope of the coefficients' covariance, from two in working coordinates.

    Directions in which the variance falls are left alone, so that no interval narrows.
    """
    if not len(before):
        return before
    ratios, directions = linalg.eigh(after, before, check_finite=False)
    root = rotation @ (before @ directions * np.sqrt(np.maximum(ratios - 1, 0) / change))
    return root @ root.T
