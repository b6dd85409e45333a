"""The delta method: the one way from a value and its gradient to a variance and limits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._fit.variance_average import VarianceAverage
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import IDENTITY, Estimate, Scale
from lpsfrailty._numerics.tails import t_quantile


class DeltaMethod(NamedTuple):
    """For gradients whose last axis runs over the parameters at the positions ``columns``.

    ``slopes`` pairs the average over each frailty variance with the slope of ``covariance`` in
    that variance. ``df_of`` gives the degrees of freedom of robust variances, from their gradients,
    and ``leverage_factor`` the factor by which such variances are too small.
    """

    columns: Array
    covariance: Array
    slopes: Sequence[tuple[VarianceAverage, Array]] = ()
    df_of: Callable[[Array], Array] | None = None
    leverage_factor: Callable[[Array], Array] | None = None

    def moments(self, gradient: Array) -> tuple[Array, Array]:
        """Return the variance and its degrees of freedom, without the gradient's last axis."""
        flat = gradient.reshape(-1, gradient.shape[-1])

        def quadratic_form(matrix: Array) -> Array:
            return np.maximum(np.einsum("ij,ij->i", flat @ matrix, flat), 0)

        slopes = [(average, quadratic_form(matrix)) for average, matrix in self.slopes]
        variance = quadratic_form(self.covariance)
        variance += sum(average.shift * slope for average, slope in slopes)
        if self.leverage_factor:
            variance *= self.leverage_factor(flat)
        inverse_df = 1 / self.df_of(flat) if self.df_of else np.zeros(len(flat))
        usable = (variance > 0) & np.isfinite(variance)
        for average, slope in slopes:  # Satterthwaite's approximation
            relative_slope = slope[usable] / variance[usable]
            inverse_df[usable] += average.sampling_variance * relative_slope**2 / 2
        with np.errstate(divide="ignore", over="ignore"):
            df = 1 / inverse_df
        return variance.reshape(gradient.shape[:-1]), df.reshape(gradient.shape[:-1])

    def margin(self, gradient: Array, alpha: float) -> Array:
        """Return half the width of a 1 - alpha interval."""
        variance, df = self.moments(gradient)
        return t_quantile(alpha, df) * np.sqrt(variance)

    def estimate(
        self, value: Array, gradient: Array, scale: Scale = IDENTITY, index: pd.Index | None = None
    ) -> Estimate:
        """Return a value with its uncertainty, given its gradient on the same scale."""
        return Estimate(value, *self.moments(gradient), scale, index)
