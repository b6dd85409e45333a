"""The integral over each cluster's path, by a forward filter on adaptive Gauss-Hermite nodes.

Under the normal approximation the standardised path x is a Markov chain with standard normal
margins. The likelihood is that approximation's, times the mean of the product of each cell's
*ratio* of its true likelihood to its site. With a constant frailty this is adaptive Gauss-Hermite
quadrature, and like that it serves clusters of one event and of thousands alike.

The scores follow from Price's theorem, which holds on both boundaries. With the residuals
g = d - H U and the correlations c between cells, they are the posterior means of

    sum of c_kl g_k g_l / 2 - sum of d_k / 2      for the variance v,
    -v sum of |t_k - t_l| c_kl g_k g_l / 2        for the rate at which c decays.
"""

from typing import NamedTuple

import numpy as np

from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._frailty.process.hermite import HermiteRule
from lpsfrailty._frailty.process.normal_approximation import find_sites, normal_paths
from lpsfrailty._numerics import Array

LEAST_VARIANCE = 1e-12
"""Stands in for a variance of 0, at which z would have no meaning."""


class _Step(NamedTuple):
    """What the backward pass keeps of one step, as (settings, nodes, chains).

    ``excess`` is U over its value at x = 0, less 1. ``later`` is the mean of the later ratios.
    """

    excess: Array
    ratio: Array
    later: Array
    powers: Array


class PathIntegral:
    """The likelihood of some chains, and the posterior of their frailties.

    It is worked out for a few *settings* of the variance and the rate at once. All but the first
    are close to the first, and serve for differences.

    Attributes
    ----------
    log_likelihood : Array
        Of shape (settings, clusters).
    scores : Array
        Its derivatives in the rate and in the variance, as (2, settings, clusters).
    mean_frailty : Array
        Of shape (settings, cells).
    centre, scale : Array
        At the first setting, each cell's log frailty is ``centre + scale * x``.
    earlier, ratio, later, excess, powers : Array
        At the first setting, and of shape (nodes, cells). The product of the first three is the
        posterior probability of each node.
    normaliser : Array
        What each cell's ``earlier`` was divided by, after it was carried from the cell before.
    """

    def __init__(
        self,
        chains: Chains,
        events: Array,
        hazard: Array,
        rates: Array,
        variances: Array,
        rule: HermiteRule,
    ) -> None:
        self.chains, self.rule = chains, rule
        variances, rates = np.maximum(variances, LEAST_VARIANCE)[:, None], rates[:, None]
        sites = find_sites(chains, events, hazard, float(variances[0, 0]), float(rates[0, 0]))
        mean, sd, correlation, log_evidence = normal_paths(chains, sites, rates)
        centre, scale = np.sqrt(variances) * mean - variances / 2, np.sqrt(variances) * sd
        self.centre, self.scale = centre[0], scale[0]
        central_frailty = np.exp(centre)
        expected = hazard * central_frailty
        linear = events * scale + (sites.precision * mean - sites.slope) * sd
        polynomial = np.stack([linear, sites.precision * sd**2 / 2], axis=1)
        steps, log_means = self._backward(polynomial, scale, expected, correlation)
        log_site = (sites.slope - sites.precision * mean / 2) * mean
        log_central_ratio = events * centre - expected - log_site
        self.log_likelihood = chains.total(log_evidence + log_central_ratio + log_means)
        mean_excess, products = self._forward(steps, events, expected, np.exp(-rates * chains.gap))
        self.mean_frailty = central_frailty * (1 + mean_excess)
        self.scores = chains.total(np.array([-variances * products[1], products[0] - events / 2]))
        self.excess, self.ratio, self.later, self.powers = (
            np.concatenate([part[0] for part in parts], axis=1)
            for parts in zip(*steps, strict=True)
        )

    def _backward(
        self, polynomial: Array, scale: Array, expected: Array, correlation: Array
    ) -> tuple[list[_Step], Array]:
        """Return each step's functions, and the logs of the factors that were taken out of them."""
        rule, nodes = self.rule, self.rule.nodes[:, None]
        monomials = np.hstack([nodes, nodes**2])
        steps, means = [], np.empty(scale.shape)
        carried = np.empty((len(scale), len(nodes), 0))
        for step in reversed(self.chains.steps):
            excess = np.exp(nodes * scale[:, None, step])
            excess -= 1
            ratio = monomials @ polynomial[:, :, step]
            ratio -= expected[:, None, step] * excess
            np.exp(ratio, out=ratio)
            later = carried
            if carried.shape != ratio.shape:  # some chains end here
                later = np.empty_like(ratio)
                later[:, :, : carried.shape[2]] = carried
                later[:, :, carried.shape[2] :] = rule.one[:, None]
            both = ratio * later
            means[:, step] = rule.one @ both
            both /= means[:, None, step]
            powers = rule.powers(correlation[:, step])
            carried = rule.carried(both, powers)
            steps.append(_Step(excess, ratio, later, powers))
        return steps[::-1], np.log(means)

    def _forward(
        self, steps: list[_Step], events: Array, expected: Array, link: Array
    ) -> tuple[Array, Array]:
        """Return each cell's posterior mean excess, and its terms of the two sums of products.

        Three functions go forward: the mean of the earlier ratios, and the same with the factors
        sum of c_kl g_l, and sum of |t_k - t_l| c_kl g_l, over the earlier cells l.
        """
        chains, rule = self.chains, self.rule
        central_residual = events - expected
        mean_excess, products = np.empty(link.shape), np.empty((2, *link.shape))
        self.earlier = np.empty((len(rule.nodes), link.shape[1]))
        self.normaliser = np.empty(link.shape[1])
        functions = np.zeros((3, *steps[0].ratio.shape))
        functions[0] = rule.one[:, None]
        for step, (excess, ratio, later, powers) in zip(chains.steps, steps, strict=True):
            if step.start:
                functions = rule.carried(functions[..., : ratio.shape[2]], powers)
                functions[1:] *= link[:, None, step]
                functions[2] += chains.gap[step] * functions[1]
            total = np.einsum("snc,snc,snc->sc", functions[0], ratio, later)
            self.earlier[:, step] = functions[0, 0] / total[0]
            self.normaliser[step] = total[0]
            functions *= ratio / total[:, None]
            mean_excess[:, step] = np.einsum("snc,snc,snc->sc", functions[0], excess, later)
            residual = central_residual[:, None, step] - expected[:, None, step] * excess
            half = functions[0] * residual
            half /= 2
            functions[1] += half
            residual *= later
            products[:, :, step] = np.einsum("fsnc,snc->fsc", functions[1:], residual)
            functions[1] += half
        return mean_excess, products
