"""Which predictions and contrasts are estimable, when columns were left out of the model."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors, moments, whitening
from lpsfrailty._data.sandwich import all_columns, sum_by, within_strata
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._numerics import Array

_TOLERANCE = 1e-4


class LinearDependencies(NamedTuple):
    """The linear relations that hold among all the formula's columns in every fitted row.

    ``relations`` has shape (columns, relations), and ``values`` has their values in each stratum.
    """

    relations: Array
    values: Array

    @classmethod
    def among(cls, fitted: Predictors, left_out: list[int]) -> "LinearDependencies":
        """Regress the linear columns that were ``left_out`` on the others."""
        whole, ones = all_columns(fitted), np.ones(len(fitted))
        columns, means = within_strata(whole, fitted.stratum, ones)
        lost = np.array(left_out) + whole.shape[1] - fitted.linear.shape[1]
        kept, covariance = np.delete(np.arange(whole.shape[1]), lost), moments(columns, ones)[1]
        root = whitening(covariance[np.ix_(kept, kept)])
        relations = np.eye(whole.shape[1])[:, lost]
        relations[kept] = -root @ (root.T @ covariance[np.ix_(kept, lost)])
        spans, sizes = np.ptp(whole[:, lost], axis=0), np.abs(whole[0, lost])
        relations /= np.where(spans > 1e-9 * sizes, spans, np.where(sizes > 0, sizes, 1))
        # An earlier version may have read a term otherwise, and left out an independent column.
        relations = relations[:, ~not_estimable((columns @ relations).T)]
        return cls(relations, means @ relations)

    def departures(self, new: Predictors) -> Array:
        """Return how far each row is from satisfying each relation."""
        return np.asarray(all_columns(new) @ self.relations - self.values[new.stratum])


def absorbed_groups(fitted: Predictors, group: Array) -> Array:
    """Flag the groups whose indicator is a linear combination of the strata and the covariates."""
    ones, size = np.ones(len(fitted)), np.bincount(group)
    cell = pair_codes(group, fitted.stratum)
    # The squared length of each indicator's projection: on the strata, and then on the columns.
    share_of_stratum = np.bincount(cell)[cell] / np.bincount(fitted.stratum)[fitted.stratum]
    explained = np.bincount(group, share_of_stratum)
    columns = within_strata(all_columns(fitted), fitted.stratum, ones)[0]
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    if columns.size:
        sums = sum_by(group, columns, len(size))
        explained += np.sum(sums @ np.linalg.pinv(columns.T @ columns, 1e-12) * sums, axis=1)
    return np.asarray(size - explained < _TOLERANCE)


def not_estimable(departures: Array) -> Array:
    """Flag the rows, or differences of rows, that need a coefficient which was left out."""
    return np.asarray((np.abs(departures) > _TOLERANCE).any(axis=1))
