"""The Gaussian approximation, averaged over the posterior of each estimated lambda.

Limits that take a lambda as known are too narrow wherever a rougher curve would differ from the
fitted one. So each lambda gets a quadrature rule for its marginal posterior. The likelihood is
replaced by its quadratic approximation at the mode, so no pass over the data is needed.

In a block's Demmler-Reinsch basis, a direction with the information i and the score u is normal
with the mean u / (i + lambda) and the variance 1 / (i + lambda). All other parameters follow by
their regression on the block, which does not depend on its lambda. The lambdas are taken as
independent of each other, and the frailty parameter is held, as it is when they are chosen.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._core.hyperpriors import EXPONENTIAL
from lpsfrailty._core.prior import Penalty, Prior
from lpsfrailty._core.smoothing import Spectrum
from lpsfrailty._numerics import Array

_OFFSETS = np.sinh(np.arange(-16, 20) / 4) / 4
"""The nodes of log lambda less its mode, from -6.8 to 14.4, closest together at the mode.

They stop at a prior standard deviation of 30 times the fitted one, since the quadratic
approximation says little of fits that are much rougher.
"""
_AT_CEILING = 0.05  # the ceiling moves a little in the search's last steps


class LambdaNodes(NamedTuple):
    """The posterior of one lambda on some nodes, and what each node does to its block.

    Attributes
    ----------
    spectrum : Spectrum
        The block's likelihood.
    mode : float
        The fitted log lambda, on that likelihood's scale.
    log_lambda, weights : Array
        The nodes, and their posterior probabilities.
    shifts, variance_ratios : Array
        Each direction's change of mean, in standard deviations at the mode, and its variance over
        that at the mode, as (nodes, directions).
    loadings : Array
        The parameters' change for one such standard deviation, as (parameters, directions).
    """

    spectrum: Spectrum
    mode: float
    log_lambda: Array
    weights: Array
    shifts: Array
    variance_ratios: Array
    loadings: Array

    @property
    def is_at_ceiling(self) -> bool:
        """Whether the data would take a larger lambda than the block allows."""
        return self.mode > self.spectrum.ceiling - _AT_CEILING

    @property
    def is_held_by_prior(self) -> bool:
        """Whether the data fit an infinite lambda as well, and the hyperprior keeps it finite."""
        gain = self.spectrum.log_likelihood(np.array([self.mode]))[0]
        return self.spectrum.hyperprior is EXPONENTIAL and bool(gain <= 0)

    def root_of_addition(self) -> Array:
        """Return R such that the average adds R R' to the second moment about the mode.

        No direction's variance is lowered, so that the sum over blocks is a covariance too.
        """
        growth = np.maximum(self.weights @ self.variance_ratios - 1, 0)
        between_nodes = self.loadings @ (self.shifts.T * np.sqrt(self.weights))
        return np.hstack([self.loadings * np.sqrt(growth), between_nodes])


class SmoothnessAverage(NamedTuple):
    """The nodes of every estimated lambda by its position, for ``size`` parameters."""

    size: int
    lambdas: dict[int, LambdaNodes]

    def added_covariance(self) -> Array:
        """Return the average's second moment about the mode, less the covariance at the mode."""
        total = np.zeros((self.size, self.size))
        for nodes in self.lambdas.values():
            root = nodes.root_of_addition()
            total += root @ root.T
        return total


def smoothness_average(
    prior: Prior,
    parameters: Array,
    covariance: Array,
    log_lambda: Array,
    estimated: Array,
    sandwich: Array | None = None,
    n_known: int = 1,
) -> SmoothnessAverage:
    """Return the average over the lambdas that are flagged as ``estimated``.

    ``covariance`` is the model's own. With a ``sandwich`` covariance, the likelihood of a pspline
    or tvc term is divided by its design effect, as it was when the term's lambda was chosen.
    The last ``n_known`` parameters are taken as known, as they were then.
    """
    for k in range(-n_known, 0):
        if covariance[k, k] > 0:
            covariance = covariance - np.outer(covariance[k], covariance[k] / covariance[k, k])
    x = prior.working(parameters)
    terms = {k for hazard in prior.hazards for k in hazard.term_lambdas}
    lambdas = {}
    for k in np.flatnonzero(estimated).tolist():
        robust = sandwich if k in terms else None
        lambdas[k] = _nodes(prior, prior.penalties[k], x, covariance, log_lambda[k], robust)
    return SmoothnessAverage(len(parameters), lambdas)


def _nodes(
    prior: Prior,
    penalty: Penalty,
    x: Array,
    covariance: Array,
    log_lambda: float,
    sandwich: Array | None,
) -> LambdaNodes:
    """Return the quadrature rule of one block's lambda."""
    columns = prior.rotation[:, penalty.penalised]
    to_block = columns * (1 / (columns * columns).sum(axis=0))  # the columns are orthogonal
    cross = to_block.T @ covariance
    spectrum = Spectrum.of(penalty, cross @ to_block, x, log_lambda)
    precision = spectrum.information + np.exp(log_lambda)
    directions: Any = spectrum.directions * np.sqrt(np.outer(penalty.weights, precision))
    if sparse.issparse(columns):
        directions = sparse.csr_array(directions)
    standardising, loadings = to_block @ directions, (directions.T @ cross).T

    if sandwich is not None:
        robust_variances = (standardising * (standardising.T @ sandwich).T).sum(axis=0)
        effect = max(float(robust_variances.mean()), 1.0)
        spectrum, log_lambda = spectrum.deflated(effect), log_lambda - np.log(effect)
        precision = precision / effect
        loadings = loadings * np.sqrt(effect)

    nodes = np.minimum(log_lambda + _OFFSETS, max(spectrum.ceiling, log_lambda))
    # The search refitted at any rival peak, so a greater height is the approximation's error.
    heights = spectrum.log_posterior(nodes)
    heights = np.minimum(heights - heights[_OFFSETS == 0], 0)
    trapezoids = np.convolve(np.diff(nodes), [0.5, 0.5])
    weights = trapezoids * np.exp(heights)
    ratios = precision / (spectrum.information + np.exp(nodes)[:, None])
    shifts = spectrum.score / np.sqrt(precision) * (ratios - 1)
    weights /= weights.sum()
    return LambdaNodes(spectrum, log_lambda, nodes, weights, shifts, ratios, loadings)
