"""How the coefficients' covariance grows with each variance of a fit with several levels."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._families import FLOOR
from lpsfrailty._fit.multilevel import Component, MultilevelFit
from lpsfrailty._frailty.normal.holder import EXACT
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._frailty.normal.model import before_spread
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import factorise


class Curvature(NamedTuple):
    """With the variances known: the whitened coefficients' covariance, and a log determinant.

    ``slope`` is that of the log-likelihood in one variance. ``information`` is that of the
    working coordinates, without the prior.
    """

    covariance: Array
    log_determinant: float
    slope: float
    information: Array


def with_raised(fit: MultilevelFit, part: Component, change: float) -> Curvature:
    """Take one pass with a variance raised by ``change``."""
    likelihood, prior = fit.likelihood, fit.objective.prior
    size, width = before_spread(prior)
    own = [covariance.copy() for covariance in fit.covariances]
    frailty_parameter = 0.0 if fit.design.clusters is None else max(fit.frailty_parameter, FLOOR)
    if part.term == EXACT:
        frailty_parameter += change
    else:
        direction = fit.direction(part)
        own[part.term] += change * np.outer(direction, direction)
    states, exposure = likelihood.exposures(fit.posterior.mean)
    found = likelihood.integrate(exposure, own, frailty_parameter, keep=False)
    hessian = likelihood.derivatives(states, exposure, found, np.zeros((0, len(exposure)))).hessian
    rotation, precision = prior.rotation[:size, :width], prior.precision(fit.posterior.log_lambda)
    information = rotation.T @ -(rotation.T @ hessian).T
    if anchor := fit.objective.anchor:
        information += anchor.information[:width, :width]
    factor = factorise(information, precision[:width])
    if factor is None:
        raise FloatingPointError("There is no maximum at nearby variances.")
    (covariance,) = factor.inverse_blocks([prior.linear_coordinates])
    return Curvature(covariance, factor.log_determinant(), _slope(fit, found, part), information)


def _slope(fit: MultilevelFit, found: EffectsIntegral, part: Component) -> float:
    if part.term == EXACT:
        return found.by_frailty_parameter
    direction = fit.direction(part)
    return float(direction @ found.by_covariance[part.term] @ direction)
