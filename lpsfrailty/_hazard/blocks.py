"""A named part of a model's parameter vector, with its transform and its normal prior."""

from dataclasses import dataclass, field, replace

import numpy as np

from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._numerics import Array

VAGUE = 1e-8
"""The precision of a prior that is flat in effect, but keeps a parameter finite."""


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """The parameters at the positions ``where``, as ``mean + rotation @ x``.

    In the working coordinates x the prior has a mean of 0, and its precision is diagonal.

    Attributes
    ----------
    ridge : Array
        The fixed precisions of the first coordinates.
    penalty : Array
        The precisions of the remaining ones, per unit of the block's smoothing parameter lambda.
    min_edf : float
        The effective degrees of freedom that an estimated lambda must leave to those.
    ceiling : float
        The most that an estimated log lambda may be.
    curvature : bool
        Whether lambda penalises a baseline's curvature, so that the option ``smoothing`` fixes it.
    owner : Array, optional
        Each coordinate's stratum, where each belongs to one.
    orthogonal : bool
        Whether the columns of ``rotation`` are orthogonal. If not, it is square.
    exponential_hyperprior : bool
        Whether 1 / sqrt(lambda) has a standard exponential prior, which keeps lambda finite. If
        not, lambda has Jullion and Lambert's prior, which is all but flat in its log.
    """

    name: str
    where: Array
    rotation: Array
    ridge: Array
    penalty: Array = field(default_factory=lambda: np.zeros(0))
    min_edf: float = 0.0
    ceiling: float = np.inf
    curvature: bool = False
    owner: Array | None = None
    orthogonal: bool = True
    exponential_hyperprior: bool = False
    mean: Array | float = 0.0

    def with_prior(self, prior: CoefficientPrior | None) -> "ParameterBlock":
        """Return a block of regression coefficients with any prior of the user's added."""
        if prior is None:
            return self
        rotation, ridge = prior.diagonalised(self.rotation, self.ridge)
        return replace(self, rotation=rotation, ridge=ridge, mean=prior.mean, orthogonal=False)

    def within(self, hazard: str, first: int) -> "ParameterBlock":
        """Return the block as part of a named hazard whose parameters start at ``first``."""
        if not (hazard or first):
            return self
        return replace(self, name=f"{hazard}.{self.name}", where=self.where + first)

    def working(self, parameters: Array) -> Array:
        """Return the block's working coordinates, given the whole parameter vector."""
        values = parameters[self.where] - self.mean
        if self.orthogonal:
            return np.asarray(values @ self.rotation / (self.rotation**2).sum(axis=0))
        return np.linalg.solve(self.rotation, values)
