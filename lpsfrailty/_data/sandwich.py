"""The independent units and sampling weights behind a robust (sandwich) covariance."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors, Rows, moments
from lpsfrailty._numerics import Array, concat, groups_of, tally

MIN_STRATUM_UNITS = 5
"""A stratum's baseline has no robust variance if its effective number of units is below this."""
UnitKind = Literal["clusters", "subjects", "rows"]


class Sandwich(NamedTuple):
    """The independent units of a sample, and its sampling weights.

    ``unit_of_row`` numbers each row's unit. ``unit_copies`` counts the identical units that each
    stands for, which exceeds 1 only with frequency weights. ``label`` names the units in messages,
    in the plural. ``sampling_weights`` has each row's sampling weight; it is kept apart from
    ``Rows.weight``, which is a frequency.
    """

    unit_of_row: Array
    unit_copies: Array
    unit_kind: UnitKind
    label: str
    sampling_weights: Array | None

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return round(self.unit_copies.sum())

    @property
    def n_clusters(self) -> int:
        """The number of units if they are clusters, and 0 if they are subjects or rows."""
        return self.n_units if self.unit_kind == "clusters" else 0

    def weighted(self, rows: Rows) -> Rows:
        """Return the rows with any sampling weights as their weights."""
        return (
            rows if self.sampling_weights is None else replace(rows, weight=self.sampling_weights)
        )

    def meat(self, scores: Array) -> Array:
        """Return the summed outer products of the units' scores, given as (units, parameters)."""
        return (scores.T / self.unit_copies) @ scores

    def strata_with_few_units(self, rows: Rows) -> Array:
        """Flag the strata whose effective number of units (Kish's) is below ``MIN_STRATUM_UNITS``.

        A stratum's residuals sum to 0, so a few units say nothing of its baseline's variance.
        """
        if rows.n_strata == 1:
            return np.zeros(1, dtype=bool)
        weight = self.weighted(rows).weight
        stratum = rows.predictors.stratum
        shape = (rows.n_strata, len(self.unit_copies))
        unit_weights = sparse.csr_array((weight, (stratum, self.unit_of_row)), shape)
        sum_of_squares = (unit_weights * unit_weights) @ (1 / self.unit_copies)
        return np.asarray(
            np.bincount(stratum, weight) ** 2 < (MIN_STRATUM_UNITS - 1e-9) * sum_of_squares
        )


class EffectiveSampleSize:
    """The effective number of independent units behind a coefficient, before any fit.

    In a linear model each unit would contribute a share of the coefficient's variance. The
    effective number is Kish's: one over the sum of the squared shares. A pspline or tvc term is
    represented by its covariate's columns, which come before the linear ones.
    """

    def __init__(self, sandwich: Sandwich, rows: Rows) -> None:
        at_risk, sampling = share_of_events_at_risk(rows), sandwich.weighted(rows).weight
        weight, predictors = at_risk * sampling, rows.predictors
        self._sandwich = sandwich
        self._squared_weight = weight * sampling / rows.weight
        self._centred, _ = within_strata(all_columns(predictors), predictors.stratum, weight)
        _, covariance = moments(self._centred, weight)
        deviations = np.sqrt(np.diag(covariance))
        scale = np.outer(deviations, deviations)
        self._precision = np.linalg.inv(covariance / scale) / scale

    def by_column(self) -> Array:
        """Return the effective number of units for each column's coefficient."""
        sandwich, sizes = self._sandwich, []
        for direction in self._precision:
            by_row = self._squared_weight * (self._centred @ direction) ** 2
            by_unit = np.bincount(sandwich.unit_of_row, by_row, len(sandwich.unit_copies))
            shares = by_unit / max(by_unit.sum(), 1e-300)
            sizes.append(
                1 / max(float(shares @ (shares / sandwich.unit_copies)), 1 / sandwich.n_units)
            )
        return np.array(sizes)


def share_of_events_at_risk(rows: Rows) -> Array:
    """Return the share of all the events that happen while each row is at risk.

    It measures a row's information from the data alone, and is additive when a row is split. A
    little is added in proportion to the time at risk, so that every row counts.
    """
    times, events = tally(rows.last_time[rows.failed], rows.weight[rows.failed])
    shares, end = concat(0, events.cumsum()) / events.sum(), rows.last_time.max() or 1.0

    def reached(time: Array) -> Array:
        return np.asarray(shares[times.searchsorted(time * (1 + 1e-9), "right")] + time / end / 100)

    before = 0.0 if rows.start is None else reached(rows.start) * (rows.start > 0)
    return np.maximum(reached(rows.last_time) - before, 1e-12)


def all_columns(predictors: Predictors) -> Array:
    """Return the covariates of the pspline and tvc terms, and then the linear columns."""
    return np.hstack([predictors.smooth, predictors.varying, predictors.linear])


def within_strata(columns: Array, stratum: Array, weight: Array) -> tuple[Array, Array]:
    """Return the columns centred within strata, and the strata's weighted means."""
    means = np.zeros((stratum.max() + 1, columns.shape[1]))
    for code, members in groups_of(stratum):
        means[code] = np.average(columns[members], axis=0, weights=weight[members])
    return columns - means[stratum], means


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the rows of a matrix by group, given each row's group code from 0 to ``size - 1``."""
    n_rows = len(codes)
    return sparse.csr_array((np.ones(n_rows), (codes, np.arange(n_rows))), (size, n_rows)) @ values
