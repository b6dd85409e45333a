"""The posterior covariances of a cluster's frailties at different times.

Given the data the path is a Markov chain. So the covariance of U_k with an earlier U_l passes
through the mean of U_l given each cell in between. That mean is projected on two functions, U and
log U, which makes a recursion of 2 x 2 matrices. It is exact for neighbouring cells, and for a
constant frailty.
"""

import numpy as np

from lpsfrailty._frailty.process.filter import PathIntegral
from lpsfrailty._numerics import Array


class FrailtyCovariance:
    """The covariance matrix of the cells' frailties, at an integral's first setting.

    Attributes
    ----------
    sd : Array
        The posterior standard deviation of each cell's frailty.
    transitions : Array
        Of shape (cells, 2, 2): the correlations of a cell's two orthonormal functions, the first
        of which is its standardised frailty, with those of the cell before.
    """

    def __init__(self, integral: PathIntegral) -> None:
        self._chains = chains = integral.chains
        rule = integral.rule
        up_to_here = integral.earlier * integral.ratio
        probability = up_to_here * integral.later

        def mean(one: Array, other: Array) -> Array:
            return np.asarray(np.einsum("nc,nc,nc->c", probability, one, other))

        # What U has beyond its tangent spans the same space as log U, and is never collinear.
        curvature = integral.excess - rule.nodes[:, None] * integral.scale
        functions = np.array([integral.excess, curvature])
        functions -= np.einsum("nc,fnc->fc", probability, functions)[:, None]
        first, second = functions
        sd = np.sqrt(mean(first, first))
        first /= sd
        second -= first * mean(first, second)
        second /= np.sqrt(np.abs(mean(second, second))) + 1e-300
        self.sd = sd * np.exp(integral.centre)

        before = (rule.to_coefficients @ (up_to_here * functions)).take(chains.previous, axis=2)
        before *= integral.powers
        functions *= integral.ratio * integral.later
        products = np.einsum("anc,bnc->cab", rule.to_coefficients @ functions, before)
        self.transitions = products / integral.normaliser[:, None, None]

    def lower_half_times(self, weights: Array) -> Array:
        """Multiply (cells, sums) ``weights`` by the covariances with earlier cells.

        Half of each variance is included, so that the matrix and its transpose add up to the whole.
        """
        return self._accumulated(weights, forward=True)

    def times(self, weights: Array) -> Array:
        """Return the product of the covariance matrix with (cells, sums) ``weights``."""
        return self._accumulated(weights, forward=True) + self._accumulated(weights, forward=False)

    def _accumulated(self, weights: Array, forward: bool) -> Array:
        steps = self._chains.steps
        scaled = self.sd[:, None] * weights
        found = scaled / 2
        state = np.zeros((self._chains.n_clusters, self.transitions.shape[1], weights.shape[1]))
        for k in range(1, len(steps)) if forward else range(len(steps) - 1, 0, -1):
            later, count = steps[k], steps[k].stop - steps[k].start
            earlier = slice(steps[k - 1].start, steps[k - 1].start + count)
            source, target = (earlier, later) if forward else (later, earlier)
            transitions = self.transitions[later]
            state[:count, 0] += scaled[source]
            state[:count] = (transitions if forward else transitions.swapaxes(1, 2)) @ state[:count]
            found[target] += state[:count, 0]
        found *= self.sd[:, None]
        return found
