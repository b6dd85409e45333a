"""What a sandwich estimate of the covariance needs to know of the sample."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors, Rows, moments
from lpsfrailty._numerics import Array, groups_of

THIN = 5
"""A stratum in fewer units than this, in effect, has no robust variance for its baseline."""

UnitKind = Literal["clusters", "subjects", "rows"]


class Sandwich(NamedTuple):
    """The independent units of a sample, and its sampling weights.

    ``group`` numbers each row's unit, and ``copies`` counts the identical units that each
    stands for. ``label`` names the units, in the plural. ``sampling`` has an entry for each row,
    and is kept apart from ``Rows.weight``, which stays a count of rows.
    """

    group: Array
    copies: Array
    unit_kind: UnitKind
    label: str
    sampling: Array | None

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return round(self.copies.sum())

    @property
    def n_clusters(self) -> int:
        """The same if they are clusters, and 0 if they are subjects or rows."""
        return self.n_units if self.unit_kind == "clusters" else 0

    def weighted(self, rows: Rows) -> Rows:
        """Return the rows with the weights that they have in a sum over the population."""
        return rows if self.sampling is None else replace(rows, weight=self.sampling)

    def meat(self, scores: Array) -> Array:
        """Return the summed outer products of the units' scores, given as (units, parameters)."""
        return (scores.T / self.copies) @ scores

    def thin_strata(self, rows: Rows) -> Array:
        """Flag the strata that lie in a few units, whose residuals there sum to 0."""
        if rows.n_strata == 1:
            return np.zeros(1, dtype=bool)
        weight, cells = self.weighted(rows).weight, (rows.predictors.stratum, self.group)
        sizes = sparse.csr_array((weight, cells), (rows.n_strata, len(self.copies)))
        squares = (sizes * sizes) @ (1 / self.copies)
        return np.asarray(np.bincount(cells[0], weight) ** 2 < (THIN - 1e-9) * squares)


class EffectiveSampleSize:
    """How many units a comparison rests on in effect, as the design alone tells it.

    That is Kish's number for the units' parts in its variance, were the model linear. A pspline or
    tvc term counts as its covariate's own columns, which come first.
    """

    def __init__(self, sandwich: Sandwich, rows: Rows) -> None:
        weight, predictors = sandwich.weighted(rows).weight, rows.predictors
        self._columns = within_strata(all_columns(predictors), predictors.stratum, weight)[0]
        covariance = moments(self._columns, weight)[1]
        scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
        self._inverse = np.linalg.inv(covariance / scale) / scale
        self._sandwich, self._weight = sandwich, weight * weight / rows.weight

    def by_column(self) -> Array:
        """Return the number for each column."""
        return self(np.eye(len(self._inverse)))

    def __call__(self, matrix: Array) -> Array:
        """Return the number for each row of ``matrix``, which combines the last columns."""
        found, sandwich = [], self._sandwich
        for direction in matrix @ self._inverse[len(self._inverse) - matrix.shape[1] :]:
            parts = np.bincount(sandwich.group, self._weight * (self._columns @ direction) ** 2)
            shares = parts / max(parts.sum(), 1e-300)
            found.append(1 / max(float(shares @ (shares / sandwich.copies)), 1 / sandwich.n_units))
        return np.array(found)


def all_columns(predictors: Predictors) -> Array:
    """Return the covariates of the pspline and tvc terms, and then the linear columns."""
    return np.hstack([predictors.smooth, predictors.varying, predictors.linear])


def within_strata(columns: Array, stratum: Array, weight: Array) -> tuple[Array, Array]:
    """Return the columns less their strata's means, and those means."""
    means = np.zeros((stratum.max() + 1, columns.shape[1]))
    for k, own in groups_of(stratum):
        means[k] = np.average(columns[own], axis=0, weights=weight[own])
    return columns - means[stratum], means


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the rows of a matrix that share a code."""
    count = len(codes)
    return sparse.csr_array((np.ones(count), (codes, np.arange(count))), (size, count)) @ values
