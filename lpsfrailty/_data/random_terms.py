"""Terms of normal random effects, and the parameters of their covariance matrices.

A term's covariance is written as standard deviations and a correlation matrix, whose Cholesky
factor is given by angles (the spherical parametrisation). These covariance parameters are all
unconstrained, so that a variance of 0 and a correlation of 1 are ordinary maxima.
"""

from dataclasses import dataclass
from functools import cache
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

    def _angles(self, parameters: Array) -> Array:
        """Return the angles of each row of the correlation's factor; a right angle ends a row."""
        angles = np.eye(self.width) * np.pi / 2
        if self.correlated:
            angles[np.tri(self.width, k=-1, dtype=bool)] = parameters[self.width :]
        return angles

    def correlation(self, parameters: Array) -> Array:
        """Return the correlation matrix of one group's effects, from the term's parameters."""
        factor = np.tril(_on_sphere(self._angles(parameters)))
        return factor @ factor.T

    def covariance(self, parameters: Array) -> Array:
        """Return the covariance of one group's effects."""
        deviations = parameters[: self.width] / self.scale
        return np.asarray(self.correlation(parameters) * deviations[:, None] * deviations)

    def parameters_of(self, covariance: Array) -> Array:
        """Return the term's parameters at a positive definite covariance matrix."""
        deviations = np.sqrt(covariance.diagonal())
        factor = np.linalg.cholesky(covariance)
        angles = [
            np.arctan2(factor[k, j], np.linalg.norm(factor[k, j + 1 :])) for j, k in self.pairs
        ]
        return np.append(deviations * self.scale, angles)

    def _factor_derivatives(self, parameters: Array, *among: Array) -> Array:
        """Differentiate the covariance's factor F once for each array of parameters' positions.

        A parameter enters one row of F, and only that row is returned; those that are taken
        together must share it. The derivative in an angle advances it by a right angle, and leaves
        nothing of the entries before it.
        """
        row, columns = self._rows_and_angles[0, among[0]], np.arange(self.width)
        places = self._rows_and_angles[1, np.array(among), None]
        angles = self._angles(parameters)[row] + np.pi / 2 * (columns == places).sum(axis=0)
        kept = (columns >= places.max(axis=0)) & (columns <= row[:, None])
        n_deviations = (places < 0).sum(axis=0)
        size = np.where(n_deviations, n_deviations == 1, parameters[row, None])
        return np.asarray(size / self.scale[row, None] * _on_sphere(angles) * kept)

    @property
    def _rows_and_angles(self) -> Array:
        return _rows_and_angles(self.width, self.correlated)

    def _factor(self, parameters: Array) -> Array:
        deviations = parameters[: self.width] / self.scale
        return np.asarray(deviations[:, None] * np.tril(_on_sphere(self._angles(parameters))))

    def jacobian(self, parameters: Array) -> Array:
        """Return the covariance's derivatives, as (parameters, width, width)."""
        each, half = np.arange(len(parameters)), np.zeros((len(parameters), self.width, self.width))
        slopes = self._factor_derivatives(parameters, each)
        half[each, self._rows_and_angles[0]] = slopes @ self._factor(parameters).T
        return half + half.swapaxes(1, 2)

    def curvature(self, parameters: Array, gradient: Array) -> Array:
        """Return the Hessian of the linear function of the covariance with this ``gradient``."""
        each, row = np.arange(len(parameters)), self._rows_and_angles[0]
        gradient, slopes = gradient + gradient.T, self._factor_derivatives(parameters, each)
        hessian = gradient[np.ix_(row, row)] * (slopes @ slopes.T)
        j, k = np.nonzero(row[:, None] == row)
        by_factor = (gradient @ self._factor(parameters))[row[j]]
        hessian[j, k] += (self._factor_derivatives(parameters, j, k) * by_factor).sum(axis=1)
        return np.asarray(hessian)


@cache
def _rows_and_angles(width: int, correlated: bool) -> Array:
    """Return each parameter's row of the factor, and its place among the row's angles or -1."""
    of_angles = np.tril_indices(width * correlated, -1)
    return np.hstack([[np.arange(width), np.full(width, -1)], of_angles])


def _on_sphere(angles: Array) -> Array:
    """Return unit vectors whose entries are an angle's sine times the earlier angles' cosines."""
    vectors = np.sin(angles)
    vectors[..., 1:] *= np.cumprod(np.cos(angles[..., :-1]), axis=-1)
    return np.asarray(vectors)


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
