"""Terms of normal effects, and the parameters of their covariances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lpsfrailty._families import FLOOR
from lpsfrailty._numerics import Array

INTERCEPT = -1


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """For each of ``size`` groups, an effect on each of some ``columns`` of the slopes.

    ``relation`` is the sparse known correlation between groups, if they are not independent.
    The parameters are a standard deviation for each column, in units of its ``scale``, and then
    an angle for each pair. They are all unbounded, so that a variance of 0 and a correlation
    of 1 are ordinary maxima.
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
    def typical(self) -> float:
        """The mean of the relation's diagonal, which scales the variance of a new group."""
        return 1.0 if self.relation is None else float(self.relation.diagonal().mean())

    def representatives(self) -> Array:
        """Return, for each group, the first whose effects are the same, as identical twins' are."""
        first = np.arange(self.size)
        if self.relation is not None:
            entries, own = self.relation.tocoo(), self.relation.diagonal()
            same = (entries.data == own[entries.row]) & (entries.data == own[entries.col])
            np.minimum.at(first, entries.row[same], entries.col[same])
        return first

    def values(self, slopes: Array) -> Array:
        """Return what the effects multiply, as (rows, width)."""
        ones = np.ones(len(slopes))
        return np.column_stack([ones if k == INTERCEPT else slopes[:, k] for k in self.columns])

    def correlation(self, parameters: Array) -> Array:
        """Return the correlation that the angles give."""
        root = np.eye(self.width) + 0 * parameters[..., :1, None]
        for (j, k), angle in zip(self.pairs, parameters.T[self.width :], strict=True):
            root[..., k, j] = root[..., k, k] * np.sin(angle)
            root[..., k, k] *= np.cos(angle)
        return root @ np.swapaxes(root, -1, -2)

    def covariance(self, parameters: Array) -> Array:
        """Return that of one group's effects, or a stack of them for rows of parameters."""
        deviations = parameters[..., : self.width] / self.scale
        return self.correlation(parameters) * deviations[..., None] * deviations[..., None, :]

    def jacobian(self, parameters: Array) -> Array:
        """Return its derivatives, by complex steps, as (parameters, width, width)."""
        return self.covariance(parameters + 1e-20j * np.eye(len(parameters))).imag * 1e20


def places(terms: tuple[RandomTerm, ...]) -> list[slice]:
    """Return where each term's parameters lie in the ``spread``, which holds them all."""
    ends = np.cumsum([0, *(term.width + len(term.pairs) for term in terms)]).tolist()
    return [slice(ends[k], ends[k + 1]) for k in range(len(terms))]


def is_deviation(terms: tuple[RandomTerm, ...]) -> Array:
    """Flag the standard deviations in the spread."""
    return np.array([k < t.width for t in terms for k in range(t.width + len(t.pairs))], bool)


def covariances(terms: tuple[RandomTerm, ...], spread: Array) -> list[Array]:
    """Return each term's covariance."""
    return [t.covariance(spread[where]) for t, where in zip(terms, places(terms), strict=True)]


def snapped(terms: tuple[RandomTerm, ...], spread: Array) -> Array:
    """Put on its boundary each variance and correlation that a search has left beside it."""
    deviation = is_deviation(terms)
    spread = np.where(deviation & (spread**2 < FLOOR), 0, spread)
    return np.where(
        ~deviation & (np.abs(np.cos(spread)) < 1e-2), np.sign(np.sin(spread)) * np.pi / 2, spread
    )
