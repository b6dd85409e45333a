"""The marginal posterior of one frailty variance, over which every interval is averaged.

The other parameters are integrated out by Laplace's method, which gives the Cox-Reid adjusted
profile likelihood. The prior is Jeffreys'. A cluster's own data estimate its log frailty with
some noise, so to a first approximation the likelihood is that of a normal sample whose variances
are the frailty's plus that noise. A few refits then correct the approximation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, normal_quantile, tally

_N_POINTS = 64
_REACH = 4.5
"""The grid's points are sinh(t) standard errors from the estimate, with t up to this."""
_LEAST_DF = 0.5
"""The floor on the degrees of freedom, reached when the covariates use up every cluster."""
_AMPLE = 200
"""With this many clusters for each coefficient, no limit moves by more than about 0.3%."""
_REPLICATED = 0.1
"""The average has its full weight once further events in a cluster are this share of the events."""
_REFITTED_QUANTILES = np.array([0.03, 0.5, 0.97])
"""The model is refitted at these quantiles of the approximate posterior."""


class EffectiveClusters(NamedTuple):
    """How much the clusters say of a variance.

    ``precision`` is one over the variance of each cluster's observed log hazard: the frailty's,
    plus the noise of its events. Each stands for ``copies`` clusters. ``total_variance`` is the
    mean of that variance, and ``number`` the number of equal clusters that would say as much.
    ``share`` is 1 where averaging over the variance matters. It fades to 0 with many clusters,
    where the normal approximation already does so, so that large fits need no further pass and
    nothing jumps.
    """

    precision: Array
    copies: Array
    total_variance: float
    number: float
    share: float

    @classmethod
    def of(
        cls, precision: Array, n_coefficients: int, copies: Array | float = 1.0
    ) -> "EffectiveClusters":
        """Summarise the clusters' precisions."""
        counts = copies * np.ones(len(precision))
        total_variance = float(counts @ precision / (counts @ precision**2))
        number = float(counts @ precision) * total_variance
        share = float(np.clip(2 - number / (_AMPLE * (n_coefficients + 2)), 0, 1))
        return cls(precision, counts, total_variance, number, share)

    @property
    def information(self) -> float:
        """The Fisher information on the variance."""
        return self.number / (2 * self.total_variance**2)


def replication_weight(clusters: EffectiveClusters, events: Array) -> float:
    """Return how far the clusters are a sample of frailties: 0 if none has two ``events``, up to 1.

    A single event cannot tell its cluster's frailty from chance. The variance then only bends the
    hazard, which the baseline undoes by growing in proportion to it. The Cox-Reid adjustment takes
    that change of scale for evidence of a huge variance, and the covariance's slope takes it for
    uncertainty in curves that have not moved. So both are weighted by this. Each cluster counts by
    its information on the variance.
    """
    information = clusters.copies * clusters.precision**2
    repeated = information @ (1 - 1 / np.maximum(events, 1)) / information.sum()
    ramp = min(float(repeated) / _REPLICATED, 1.0)
    return ramp**2 * (3 - 2 * ramp)


def error_on_boundary(slope: float, curvature: float, max_variance: float) -> float:
    """Return a standard error for a variance that is estimated at 0.

    It gives the same 95% limit as the parabola with the profile's slope and curvature there. At a
    slope of 0 it is the usual one, so nothing jumps as the estimate leaves 0. A profile that bends
    upward is no longer near its tangent at that distance either, so the sign is dropped.
    """
    fall = -slope / normal_quantile(0.05)
    return 1 / max(fall + float(np.sqrt(fall**2 + abs(curvature))), 1 / max_variance)


class ProfileShape(NamedTuple):
    """The profile likelihood of a variance about its ``estimate``.

    ``slope`` is 0 unless the estimate is. ``adjustment_slope`` is that of the Cox-Reid adjustment.
    ``efficiency`` is the share of the clusters' information that the other parameters leave.
    """

    estimate: float
    slope: float
    adjustment_slope: float
    efficiency: float = 1.0


class VariancePosterior(NamedTuple):
    """The ``weights`` of a grid of ``values``. A value plus ``noise`` is a total variance."""

    values: Array
    weights: Array
    noise: float

    def quantiles(self, levels: Array) -> Array:
        """Return the values below which these shares of the posterior lie."""
        below = self.weights.cumsum() - self.weights / 2
        log_total = np.interp(levels, below, np.log(self.values + self.noise))
        return np.asarray(np.exp(log_total) - self.noise)

    def as_inverse_chi_square(self) -> tuple[float, float]:
        """Return the scale and the degrees of freedom that match the log total variance's moments.

        A normal distribution averaged over such a variance is Student's t.
        """
        log_total = np.log(self.values + self.noise)
        mean = float(self.weights @ log_total)
        variance = float(self.weights @ (log_total - mean) ** 2)
        shape = 0.5 + 1 / variance
        for _ in range(6):  # Newton's method on one over the trigamma, which is nearly linear
            trigamma = special.zeta(2, shape)
            shape -= trigamma * (1 - trigamma / variance) / (2 * special.zeta(3, shape))
        return float(np.exp(mean + special.digamma(shape)) / shape), 2 * float(shape)

    def mean_square_about(self, estimate: float) -> float:
        """Return the mean squared distance from the estimate.

        It is taken on the log scale and carried back along a chord. On the variance's own scale it
        would be ruled by the far tail, where nothing moves in proportion to the variance any more.
        """
        total = estimate + self.noise
        log_ratio = np.log((self.values + self.noise) / total)
        chord = total * special.exprel(self.weights @ log_ratio)
        return float(chord**2 * (self.weights @ log_ratio**2))


def jeffreys_log_prior(precisions: Array, counts: Array) -> Array:
    """Return the log prior of a variance, at which ``counts`` clusters have these ``precisions``.

    A cluster with d events has about the precision d / (1 + variance d).
    """
    return np.asarray(np.log(precisions**2 @ counts) / 2)


def jeffreys_log_prior_at(changes: Array, precisions: Array, copies: Array | float = 1.0) -> Array:
    """Return Jeffreys' log prior at ``changes`` from the variance that gives the ``precisions``."""
    distinct, counts = tally(precisions, copies * (precisions > 0))
    return jeffreys_log_prior(distinct / np.maximum(1 + changes[:, None] * distinct, 1e-3), counts)


def variance_posterior(
    shape: ProfileShape,
    clusters: EffectiveClusters,
    max_variance: float,
    adjusted_profile: Callable[[Array], Array] | None = None,
) -> VariancePosterior:
    """Return the posterior on the values from 0 to ``max_variance``.

    ``adjusted_profile`` gives the exact log-likelihood, up to a constant, at a few values.
    """
    # What relatives leave unexplained of an effect can be less than its variance.
    noise = max(clusters.total_variance - shape.estimate, 1e-3 * clusters.total_variance)
    total = shape.estimate + noise
    standard_error = (shape.efficiency * clusters.number / 2 + (shape.slope * total) ** 2) ** -0.5
    ends = np.arcsinh(np.log((np.array([0, max_variance]) + noise) / total) / standard_error)
    low, high = np.clip(ends, -_REACH, _REACH)
    steps = low + (high - low) * (np.arange(_N_POINTS) + 0.5) / _N_POINTS
    log_ratio = standard_error * np.sinh(steps)
    values = total * np.exp(log_ratio) - noise

    precision, count = tally(clusters.precision, clusters.copies * (clusters.precision > 0))
    # Each covariate of the clusters uses one of them up, through the adjustment.
    used_up = min(2 * total * shape.adjustment_slope, shape.efficiency * count.sum() - _LEAST_DF)

    def approximation(at: Array) -> tuple[Array, Array]:
        """Return the approximate log-likelihood and the log prior."""
        change = at - shape.estimate
        shrinkage = 1 / np.maximum(1 + change[:, None] * precision, 1e-3)
        of_sample = shape.efficiency * ((np.log(shrinkage) - shrinkage) @ count) / 2
        ratio = 1 + change / total
        log_likelihood = of_sample + shape.slope * change / ratio + used_up * np.log(ratio) / 2
        return log_likelihood, jeffreys_log_prior(shrinkage * precision, count)

    log_weights = np.add(*approximation(values)) + log_ratio + np.log(np.cosh(steps))
    posterior = VariancePosterior(values, special.softmax(log_weights), noise)
    if adjusted_profile is None:
        return posterior
    refitted = posterior.quantiles(_REFITTED_QUANTILES)
    errors = adjusted_profile(refitted) - approximation(refitted)[0]
    places = np.log((refitted + noise) / total)
    parabola = np.linalg.solve(np.vander(places), errors - errors[1])
    correction = np.polyval(parabola, np.clip(log_ratio, places[0], places[-1]))
    return posterior._replace(weights=special.softmax(log_weights + clusters.share * correction))
