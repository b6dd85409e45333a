"""Functions of a standard normal variable, held at Gauss-Hermite nodes.

If x and y are standard normal with correlation c, the mean of the n-th Hermite polynomial of y,
given x, is c^n times that of x (Mehler's formula). So one orthogonal matrix takes a function from
one time to the next, whatever c is. At c = 1 it changes nothing, where a normal kernel on a grid
would be narrower than the grid.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array


class HermiteRule(NamedTuple):
    """The nodes, and the matrix from values at them to coefficients of orthonormal polynomials.

    A function is held as its values times the roots of the nodes' weights. The sum of the products
    of two functions is then the mean of their product.
    """

    nodes: Array
    to_coefficients: Array

    @property
    def one(self) -> Array:
        """The constant function 1."""
        return np.asarray(self.to_coefficients[0])

    def fill_powers(self, correlation: Array, powers: Array) -> None:
        """Write the factor on each coefficient, along a new axis before the last."""
        size = len(self.nodes)
        powers[..., 0, :] = 1
        done, factor = 1, correlation[..., None, :]
        while done < size:
            count = min(done, size - done)
            np.multiply(powers[..., :count, :], factor, out=powers[..., done : done + count, :])
            done, factor = done + count, factor * factor

    def carried(self, functions: Array, powers: Array) -> Array:
        """Return the means of (..., nodes, chains) functions, given the neighbouring variable."""
        coefficients = self.to_coefficients @ functions
        coefficients *= powers
        return np.asarray(self.to_coefficients.T @ coefficients)


@cache
def hermite_rule(size: int) -> HermiteRule:
    """Return the rule with so many nodes."""
    nodes, weights = special.roots_hermitenorm(size)
    matrix = np.zeros((size, size))
    matrix[0] = np.sqrt(weights / weights.sum())
    for n in range(1, size):
        matrix[n] = (nodes * matrix[n - 1] - np.sqrt(n - 1) * matrix[n - 2]) / np.sqrt(n)
    return HermiteRule(nodes, matrix)
