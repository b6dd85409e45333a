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


class StepFunctions(NamedTuple):
    """Functions of x in the cells of one step, each of shape (nodes, cells).

    ``earlier`` and ``later`` are the means of the ratios before and after a cell, scaled so that
    their product with its own ``ratio`` is the posterior probability of each node. ``excess`` is U
    over its value at x = 0, less 1. ``powers`` carry a function from the cell before.
    """

    earlier: Array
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
    steps : list of StepFunctions
        At the first setting, the functions of x in each of the chains' steps.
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
        variances, rates = variances[:, None], rates[:, None]
        sites = find_sites(chains, events, hazard, float(variances[0, 0]), float(rates[0, 0]))
        mean, sd, correlation, log_evidence = normal_paths(chains, sites, rates)
        centre, scale = np.sqrt(variances) * mean - variances / 2, np.sqrt(variances) * sd
        self.centre, self.scale = centre[0], scale[0]
        central_frailty = np.exp(centre)
        expected = hazard * central_frailty
        linear = events * scale + (sites.precision * mean - sites.slope) * sd
        polynomial = np.stack([linear, sites.precision * sd**2 / 2], axis=1)
        # One allocation, which the allocator can reuse whole in the next pass.
        memory = np.empty((len(events), 4, len(rates), len(rule.nodes)))
        tables = [memory[step].reshape(*memory.shape[1:], -1) for step in chains.steps]
        self.steps: list[StepFunctions] = []
        log_means = self._backward(tables, polynomial, scale, expected, correlation)
        log_site = (sites.slope - sites.precision * mean / 2) * mean
        log_central_ratio = events * centre - expected - log_site
        self.log_likelihood = chains.total(log_evidence + log_central_ratio + log_means)
        mean_excess, products = self._forward(tables, events, expected, np.exp(-rates * chains.gap))
        self.mean_frailty = central_frailty * (1 + mean_excess)
        self.scores = chains.total(np.array([-variances * products[1], products[0] - events / 2]))

    def _backward(
        self,
        tables: list[Array],
        polynomial: Array,
        scale: Array,
        expected: Array,
        correlation: Array,
    ) -> Array:
        """Fill in the tables, and return the logs of the factors that were taken out of them."""
        rule, nodes = self.rule, self.rule.nodes[:, None]
        monomials = np.hstack([nodes, nodes**2])
        means = np.empty(scale.shape)
        carried = np.empty((len(scale), len(nodes), 0))
        for step, table in zip(self.chains.steps[::-1], tables[::-1], strict=True):
            excess, ratio, later, powers = table
            np.exp(np.multiply(nodes, scale[:, None, step], out=excess), out=excess)
            excess -= 1
            np.matmul(monomials, polynomial[:, :, step], out=ratio)
            ratio -= expected[:, None, step] * excess
            np.exp(ratio, out=ratio)
            later[:, :, : carried.shape[2]] = carried
            later[:, :, carried.shape[2] :] = rule.one[:, None]
            means[:, step] = rule.one @ (ratio * later)
            ratio *= 1 / means[:, None, step]
            rule.fill_powers(correlation[:, step], powers)
            carried = rule.carried(ratio * later, powers)
        return np.asarray(np.log(means))

    def _forward(
        self, tables: list[Array], events: Array, expected: Array, link: Array
    ) -> tuple[Array, Array]:
        """Return each cell's posterior mean excess, and its terms of the two sums of products.

        Three functions go forward: the mean of the earlier ratios, and the same with the factors
        sum of c_kl g_l, and sum of |t_k - t_l| c_kl g_l, over the earlier cells l.
        """
        chains, rule = self.chains, self.rule
        central_residual = events - expected
        mean_excess, products = np.empty(link.shape), np.empty((2, *link.shape))
        functions = np.zeros((3, *tables[0].shape[1:]))
        functions[0] = rule.one[:, None]
        for step, table in zip(chains.steps, tables, strict=True):
            excess, ratio, later, powers = table
            if step.start:
                functions = rule.carried(functions[..., : ratio.shape[2]], powers)
                functions[1:] *= link[:, None, step]
                functions[2] += chains.gap[step] * functions[1]
            self.steps.append(StepFunctions(functions[0, 0].copy(), *table[:, 0]))
            functions *= ratio
            mean_excess[:, step] = np.einsum("snc,snc->sc", functions[0], excess * later)
            residual = central_residual[:, None, step] - expected[:, None, step] * excess
            half = functions[0] * residual
            half /= 2
            functions[1] += half
            residual *= later
            products[:, :, step] = np.einsum("fsnc,snc->fsc", functions[1:], residual)
            functions[1] += half
        return mean_excess, products
