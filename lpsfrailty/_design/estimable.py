"""Which rows and comparisons the data can speak of, when columns were left out of the model."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._engines.rows import Predictors, moments, whitening
from lpsfrailty._numerics import Array, groups_of

_TOLERANCE = 1e-4


def _columns(predictors: Predictors) -> Array:
    return np.hstack([predictors.smooth, predictors.varying, predictors.linear])


def within_strata(columns: Array, stratum: Array, weight: Array) -> tuple[Array, Array]:
    """Return the columns less their strata's means, and those means."""
    means = np.zeros((stratum.max() + 1, columns.shape[1]))
    for k, own in groups_of(stratum):
        means[k] = np.average(columns[own], axis=0, weights=weight[own])
    return columns - means[stratum], means


class Ties(NamedTuple):
    """The linear relations that hold among all the formula's columns in every fitted row.

    ``relations`` has shape (columns, relations), and ``levels`` their values in each stratum.
    """

    relations: Array
    levels: Array

    @classmethod
    def among(cls, fitted: Predictors, left_out: list[int]) -> "Ties":
        """Regress the linear columns that were ``left_out`` on the others."""
        if not left_out:
            return cls(np.zeros((_columns(fitted.take(slice(0))).shape[1], 0)), np.zeros((0, 0)))
        whole, ones = _columns(fitted), np.ones(len(fitted))
        columns, means = within_strata(whole, fitted.stratum, ones)
        lost = np.array(left_out) + whole.shape[1] - fitted.linear.shape[1]
        kept, covariance = np.delete(np.arange(whole.shape[1]), lost), moments(columns, ones)[1]
        root = whitening(covariance[np.ix_(kept, kept)])
        relations = np.eye(whole.shape[1])[:, lost]
        relations[kept] = -root @ (root.T @ covariance[np.ix_(kept, lost)])
        spans, sizes = np.ptp(whole[:, lost], axis=0), np.abs(whole[0, lost])
        relations /= np.where(spans > 1e-9 * sizes, spans, np.where(sizes > 0, sizes, 1))
        return cls(relations, means @ relations)

    def departures(self, new: Predictors) -> Array:
        """Return how far each row is from each relation."""
        if not self.relations.size:
            return np.zeros((len(new), 0))
        return np.asarray(_columns(new) @ self.relations - self.levels[new.stratum])


def unknown(departures: Array) -> Array:
    """Flag the rows, or differences of rows, that need a coefficient which was left out."""
    return np.asarray((np.abs(departures) > _TOLERANCE).any(axis=1))
