"""Draws from the approximate posterior from which a fit's limits come.

Given the frailty variances the parameters are normal, with a covariance that is linear in each
variance. A draw takes each variance from its inverse chi-square, and then the parameters. Other
quantities follow them to first order, so the quantiles of any quantity are close to its t limits.
"""

import numpy as np
from scipy import special

from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array

_NEGLIGIBLE = 1e-13
"""An eigenvalue below this share of the largest counts as 0."""
NORMAL_SCORES = np.linspace(-4, 4, 33)
"""The standard normal quantiles at whose levels a distribution is tabulated, to be drawn from."""


def at_normal_scores(quantiles: Array, scores: Array) -> Array:
    """Interpolate in a table whose last axis is ``NORMAL_SCORES``, at scores along a last axis."""
    place = np.interp(scores, NORMAL_SCORES, np.arange(len(NORMAL_SCORES)))
    below = np.minimum(place.astype(int), len(NORMAL_SCORES) - 2)
    lower, upper = (np.take_along_axis(quantiles, below + k, axis=-1) for k in (0, 1))
    return np.asarray(lower + (place - below) * (upper - lower))


def _symmetric_root(covariance: Array) -> tuple[Array, Array]:
    """Return R, for which R' R is a covariance that may be singular, and its generalised inverse.

    The correlations' symmetric root is unique, so draws do not depend on the linear algebra library
    or on the parameters' units.
    """
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    kept = values > _NEGLIGIBLE * values.max(initial=0)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * roots) @ vectors.T * errors, (vectors / roots) @ vectors.T / divisor[:, None]


def normal_draws(covariance: Array, standard_normal: Array) -> Array:
    """Give rows of standard normal values a covariance."""
    return np.asarray(standard_normal @ _symmetric_root(covariance)[0])


class ParameterDraws:
    """``deviations`` of all a fit's parameters from their estimates, as (draws, parameters).

    ``rng`` serves whatever else is drawn, once these have been.
    """

    def __init__(self, fit: Fit, n: int, rng: np.random.Generator) -> None:
        _check_that_posterior_is_proper(fit)
        whole = fit.uncertainty.delta_method()
        covariance = whole.covariance + sum(each.shift * slope for each, slope in whole.slopes)
        self.errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        self.rng = rng
        standard = rng.standard_normal((n, len(covariance)))
        with fit.threads():
            root, inverse = _symmetric_root(covariance)
            for average, slope in whole.slopes:
                changes = average.scale * (_inverse_chi_square(average.df, n, rng) - 1)
                growth, directions = np.linalg.eigh(inverse.T @ slope @ inverse)
                sd_ratio = np.sqrt(np.maximum(1 + changes[:, None] * np.maximum(growth, 0), 0))
                standard += (standard @ directions * (sd_ratio - 1)) @ directions.T
            self.deviations = standard @ root
        if whole.df_of:  # a robust fit gets one multivariate t, on its coefficients' mean df
            linear = np.r_[tuple(submodel.coefficient_positions for submodel in fit.submodels)]
            units = np.eye(len(covariance))[linear if len(linear) else slice(1)]
            df = 1 / max(float(np.mean(1 / whole.df_of(units))), 1e-12)
            self.deviations *= np.sqrt(_inverse_chi_square(df, n, rng))[:, None]

    def __len__(self) -> int:
        return len(self.deviations)

    def normal_scores(self, position: int) -> Array:
        """Return one parameter's standardised draws; new ones if it is held on a boundary."""
        if self.errors[position] > 0:
            return np.asarray(self.deviations[:, position] / self.errors[position])
        return self.rng.standard_normal(len(self))

    def linear(self, gradient: Array, columns: Array | slice = slice(None)) -> Array:
        """Return the deviations of quantities, with the draws along a new last axis."""
        return np.asarray(gradient @ self.deviations[:, columns].T)


def _inverse_chi_square(df: float, n: int, rng: np.random.Generator) -> Array:
    """Draw df over a chi-square, by inversion, so that the draws move smoothly with the df."""
    df = min(df, 1e8)
    return np.asarray(df / np.maximum(special.chdtri(df, rng.uniform(size=n)), 1e-100))


def _check_that_posterior_is_proper(fit: Fit) -> None:
    infinite = [
        submodel.design.names[k]
        for submodel in fit.submodels
        for k in np.flatnonzero(submodel.infinite)
    ]
    if infinite:
        raise DataError(
            f"There is no posterior to draw from, since {format_list(infinite)} has no finite "
            "estimate. Fit the model with prior='weak', or merge the levels that have no events."
        )
    if not fit.converged:
        raise DataError(
            "There is no posterior to draw from, since the fit did not converge. Simplify the "
            "model, and fit it again."
        )
    bounded = [
        submodel.design.names[k]
        for submodel in fit.submodels
        for k in np.flatnonzero(submodel.bounded_by_prior)
    ]
    if bounded:
        warn(
            f"Only the prior bounds {format_list(bounded)}: without it the estimate would be "
            "infinite, as when a level has no events. The posterior is then skewed but the draws "
            "are normal, so they reach too far on the side that the data rule out. Take the limits "
            "from conf_int()."
        )
