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
        matrix, nodes = integral.rule.to_coefficients, integral.rule.nodes[:, None]
        self.sd, self.transitions = np.exp(integral.centre), np.empty((len(chains.gap), 2, 2))
        before = np.zeros((2, len(nodes), chains.n_clusters))
        for step, (earlier, excess, ratio, later, powers) in zip(
            chains.steps, integral.steps, strict=True
        ):
            up_to_here = earlier * ratio
            # What U has beyond its tangent spans the same space as log U, and is never collinear.
            functions = np.array([excess, excess - nodes * integral.scale[step]])
            self.sd[step] *= _orthonormalise(functions, up_to_here * later)
            after = matrix @ (functions * (ratio * later))
            after *= powers
            products = np.einsum("anc,bnc->abc", after, before[:, :, : ratio.shape[1]])
            self.transitions[step] = products.transpose(2, 0, 1)
            before = matrix @ (functions * up_to_here)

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


def _orthonormalise(functions: Array, probability: Array) -> Array:
    """Centre and orthonormalise two (nodes, cells) functions; return the first's former sd."""
    functions -= np.einsum("nc,fnc->fc", probability, functions)[:, None]
    first, second = functions
    variance, covariance = np.einsum("nc,fnc->fc", probability * first, functions)
    second -= first * (covariance / variance)
    second *= 1 / (np.sqrt(np.abs(np.einsum("nc,nc->c", probability * second, second))) + 1e-300)
    sd = np.sqrt(variance)
    first *= 1 / sd
    return np.asarray(sd)
