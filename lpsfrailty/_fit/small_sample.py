"""The correction of a covariance for frailty variances that are estimated from few clusters.

The estimate of a variance is too low, since the coefficients of cluster-level covariates use up
clusters, and it is itself uncertain. So, as in a linear mixed model, the covariance is moved to
the restricted (REML) estimate, and each contrast gets Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lpsfrailty._numerics import Array

SLOPE_STEP = 0.02
"""The change of a variance by which slopes are taken, as a share of a cluster's total variance."""
_LEAST_DF = 0.5
"""What is left when the covariates use up every cluster: almost nothing is then significant."""
_AMPLE = 200
"""With this many clusters for each coefficient, no limit moves by more than about 0.3%."""


class VarianceCorrection(NamedTuple):
    """The correction for one frailty variance.

    Attributes
    ----------
    before, after : Array
        The information on the working coordinates at the estimates, and with the variance
        raised by ``change``.
    variance_slope : Array
        The slope of the coefficients' covariance in the variance.
    reml_shift : float
        The restricted estimate less the fit's own.
    sampling_variance : float
        The variance of the restricted estimate.
    unit : float
        The change of this variance that counts as 1 in the whole correction's slope.
    """

    before: Array
    after: Array
    change: float
    variance_slope: Array
    reml_shift: float = 0.0
    sampling_variance: float = 0.0
    unit: float = 1.0


class SmallSampleCorrection(NamedTuple):
    """The corrected ``covariance`` of the coefficients, with the correction for each variance.

    ``variance_slope`` is the covariance's slope in the frailty variance, and ``slope`` and
    ``information`` are the log-likelihood's, at the estimates. Several variances move together,
    each by its own standard error.
    """

    covariance: Array
    variance_slope: Array
    slope: float
    information: float
    by_variance: tuple[VarianceCorrection, ...]

    @property
    def has_finite_df(self) -> bool:
        """Whether any coefficient's degrees of freedom can be finite."""
        return len(self.covariance) > 0 and any(each.sampling_variance for each in self.by_variance)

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


class EffectiveClusters(NamedTuple):
    """How much the clusters say of a variance.

    ``total_variance`` is that of a cluster's observed log hazard: the frailty's plus the noise of
    its events, averaged by precision. ``share`` is how much of the correction applies. It fades
    out with many clusters, so that large fits need no further pass and nothing jumps.
    """

    total_variance: float
    number: float
    share: float

    @classmethod
    def of(cls, precision: Array, n_coefficients: int) -> "EffectiveClusters":
        """Summarise the precision with which each cluster's own data estimate its effect."""
        total_variance = float(precision.sum() / (precision @ precision))
        count = float(precision.sum()) * total_variance
        share = float(np.clip(2 - count / (_AMPLE * (n_coefficients + 2)), 0, 1))
        return cls(total_variance, count, share)


def covariance_slope(before: Array, after: Array, change: float, rotation: Array) -> Array:
    """Return the slope of the coefficients' covariance, from two in working coordinates.

    Directions in which the variance falls are left alone, so that no interval narrows.
    """
    if not len(before):
        return before
    ratios, directions = linalg.eigh(after, before, check_finite=False)
    root = rotation @ (before @ directions * np.sqrt(np.maximum(ratios - 1, 0) / change))
    return root @ root.T


def at_restricted_estimate(
    correction: VarianceCorrection,
    variance: float,
    clusters: EffectiveClusters,
    slope: float,
    adjustment_slope: float,
) -> VarianceCorrection:
    """Complete a correction by one scoring step on the Cox-Reid adjusted profile.

    The slopes are those of the profile and of its adjustment. The total variance is treated as
    a scaled chi-square.
    """
    total = clusters.total_variance
    df = max(clusters.number - 2 * total * adjustment_slope, _LEAST_DF)
    shift = clusters.share * max(2 * total**2 * (slope + adjustment_slope) / df, 0)
    restricted = total + shift
    # What relatives leave unexplained of an effect can be less than its variance.
    noise = max(total - variance, 0)
    sampling_variance = restricted**2 * censored_chi_square_variance(df, noise / restricted)
    return correction._replace(
        reml_shift=shift, sampling_variance=clusters.share * sampling_variance
    )


def censored_chi_square_variance(df: float, floor: float) -> float:
    """Return the variance of max(X, floor), where X is a chi-square over its degrees of freedom.

    An estimate that stops at 0 varies less than one that does not. Ignoring that would make
    tests far too cautious at small variances.
    """
    shape = df / 2
    below = special.gammainc(shape, shape * floor)
    first, second = special.gammaincc([shape + 1, shape + 2], shape * floor)
    return float(floor**2 * below + (1 + 1 / shape) * second - (floor * below + first) ** 2)
