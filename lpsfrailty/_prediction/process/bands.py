"""The limits of a cluster's own frailty or hazard, from the moments of its log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._numerics.mixture import mixture_limits
from lpsfrailty._numerics.tails import t_quantile

Moments = Callable[[Array], tuple[Array, Array]]
"""The delta method: from a gradient to a variance and its degrees of freedom."""


class LogShape(NamedTuple):
    """The posterior of the log of a positive quantity, given the parameters.

    ``shortfall`` is the log of its mean less the mean of its log.
    """

    shortfall: Array
    sd: Array
    skewness: Array

    def quantiles(self, added_variance: Array, z: float) -> Array:
        """Return those at the normal scores -z, 0 and z, less the log of the mean.

        They are by Cornish and Fisher's expansion, once a normal error is added.
        """
        sd = np.sqrt(self.sd**2 + added_variance)
        # The bound keeps the expansion rising in z.
        skewness = np.clip(self.skewness * (self.sd / (sd + 1e-300)) ** 3, -3 / z, 3 / z)
        scores = [score + skewness * (score**2 - 1) / 6 for score in (-z, 0, z)]
        return np.asarray(sd * np.array(scores) - self.shortfall)


class Band(NamedTuple):
    """The posterior of a positive quantity at each of some weighted values of the variance."""

    weights: Array
    means: list[Array]
    shapes: list[LogShape]

    def limits(self, estimate: ValueAndGradient, moments: Moments, alpha: float) -> Array:
        """Return the logs of its two limits, allowing for the parameters by their gradient."""
        z = normal_quantile(alpha)
        variance, df = moments(estimate.gradient_of_log())
        added = variance * (t_quantile(alpha, df) / z) ** 2
        lower, median, upper = np.stack([each.quantiles(added, z) for each in self.shapes], axis=1)
        if len(self.weights) == 1:
            return np.asarray(np.log(estimate.value) + np.array([lower[0], upper[0]]))
        positive = estimate.value > 0
        change = np.log(np.where(positive, self.means, 1) / np.where(positive, estimate.value, 1))
        found = mixture_limits(self.weights, change + median, median - lower, upper - median, z)
        return np.asarray(np.log(estimate.value) + found)
