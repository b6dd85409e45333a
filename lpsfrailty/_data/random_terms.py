"""Terms of normal random effects, and the parameters of their covariance matrices.

A term's covariance is written as standard deviations and a correlation matrix, whose Cholesky
factor is given by angles (the spherical parametrisation). These covariance parameters are all
unconstrained, so that a variance of 0 and a correlation of 1 are ordinary maxima.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._numerics import Array

INTERCEPT = -1
"""Stands in ``RandomTerm.columns`` for a random intercept."""


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One term of random effects: each of ``size`` groups has an effect on each of ``columns``.

    The columns are positions in ``Predictors.slopes``, or ``INTERCEPT``. ``relation`` is the
    known sparse correlation between groups, such as a kinship matrix, or None if they are
    independent. The term's parameters are a standard deviation for each column, multiplied by
    that column's ``scale``, and then, if the effects are ``correlated``, an angle for each pair.
    """

    size: int
    columns: tuple[int, ...]
    scale: Array
    correlated: bool
    relation: Any = None

    @property
    def width(self) -> int:
        """The number of effects in a group."""
        return len(self.columns)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of columns that have an angle."""
        return [(j, k) for k in range(self.width) for j in range(k)] if self.correlated else []

    @property
    def n_parameters(self) -> int:
        """The number of standard deviations and angles."""
        return self.width * (self.width + 1) // 2 if self.correlated else self.width

    @property
    def mean_relation_diagonal(self) -> float:
        """The mean of the relation's diagonal, which scales the variance of a new group."""
        return 1.0 if self.relation is None else float(self.relation.diagonal().mean())

    def representatives(self) -> Array:
        """Return, for each group, the first group with identical effects, as a twin may have."""
        first = np.arange(self.size)
        if self.relation is not None:
            entries = self.relation.tocoo()
            diagonal = self.relation.diagonal()
            same = (entries.data == diagonal[entries.row]) & (entries.data == diagonal[entries.col])
            np.minimum.at(first, entries.row[same], entries.col[same])
        return first

    def values(self, slopes: Array) -> Array:
        """Return the covariates that the effects multiply, as (rows, width)."""
        ones = np.ones(len(slopes))
        return np.column_stack([ones if k == INTERCEPT else slopes[:, k] for k in self.columns])

    def correlation(self, parameters: Array) -> Array:
        """Return the correlation matrix of one group's effects, from the term's parameters."""
        factor = np.eye(self.width) + 0 * parameters[..., :1, None]
        for (j, k), angle in zip(self.pairs, parameters.T[self.width :], strict=True):
            factor[..., k, j] = factor[..., k, k] * np.sin(angle)
            factor[..., k, k] *= np.cos(angle)
        return factor @ np.swapaxes(factor, -1, -2)

    def covariance(self, parameters: Array) -> Array:
        """Return the covariance of one group's effects; a stack of them for rows of parameters."""
        deviations = parameters[..., : self.width] / self.scale
        return self.correlation(parameters) * deviations[..., None] * deviations[..., None, :]

    def parameters_of(self, covariance: Array) -> Array:
        """Return the term's parameters at a positive definite covariance matrix."""
        deviations = np.sqrt(covariance.diagonal())
        factor = np.linalg.cholesky(covariance)
        angles = [
            np.arctan2(factor[k, j], np.linalg.norm(factor[k, j + 1 :])) for j, k in self.pairs
        ]
        return np.append(deviations * self.scale, angles)

    def jacobian(self, parameters: Array) -> Array:
        """Return the covariance's complex-step derivatives, as (parameters, width, width)."""
        return self.covariance(parameters + 1e-20j * np.eye(len(parameters))).imag * 1e20


def parameter_slices(terms: tuple[RandomTerm, ...]) -> list[slice]:
    """Return the positions of each term's parameters among the covariance parameters."""
    ends = np.cumsum([0, *(term.n_parameters for term in terms)]).tolist()
    return [slice(ends[k], ends[k + 1]) for k in range(len(terms))]


def is_standard_deviation(terms: tuple[RandomTerm, ...]) -> Array:
    """Flag the covariance parameters that are standard deviations, and not angles."""
    return np.array([k < term.width for term in terms for k in range(term.n_parameters)], bool)


def covariances(terms: tuple[RandomTerm, ...], covariance_parameters: Array) -> list[Array]:
    """Return each term's covariance matrix."""
    by_term = zip(terms, parameter_slices(terms), strict=True)
    return [term.covariance(covariance_parameters[positions]) for term, positions in by_term]


def round_to_boundary(terms: tuple[RandomTerm, ...], parameters: Array) -> Array:
    """Round variances that are nearly 0, and correlations that are nearly 1 or -1, to those."""
    deviation = is_standard_deviation(terms)
    parameters = np.where(deviation & (parameters**2 < MIN_FRAILTY_PARAMETER), 0, parameters)
    near_right_angle = ~deviation & (np.abs(np.cos(parameters)) < 1e-2)
    return np.where(near_right_angle, np.sign(np.sin(parameters)) * np.pi / 2, parameters)
