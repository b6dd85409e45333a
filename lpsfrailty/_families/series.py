"""The finite series behind the PVF and positive stable families.

Both have a Laplace transform whose d-th derivative is the transform itself times a sum
of d positive terms, with coefficients c(d, j) that obey

    c(d + 1, j) = c(d, j) + (d + m (d - j + 1)) c(d, j - 1),    c(1, 0) = 1.

Nothing cancels, so the sums are accurate in log space for any d.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._families.quantiles import inverted_quantiles
from lpsfrailty._numerics import Array


def log_coefficients(counts: tuple[int, ...], m: float, derivatives: bool = False) -> Array:
    """Return log c(d, j) for j < max(d, 1), end to end for the increasing ``counts``.

    The result has one row, or three with the first and second derivatives in m.
    """
    state = np.zeros((3 if derivatives else 1, max(counts[-1], 1)))
    state[0, 1:] = -np.inf
    rows, reached = [], 1
    for count in counts:
        for d in range(reached, count):
            k = np.arange(d, 0, -1)
            factor = (d - k) + (1 + m) * k
            kept, added = state[:, 1 : d + 1], state[:, :d].copy()
            added[0] += np.log(factor)
            total = np.logaddexp(kept[0], added[0])
            if derivatives:
                share, rest = np.exp(added[0] - total), np.exp(kept[0] - total)
                added[1] += k / factor
                added[2] -= (k / factor) ** 2
                kept[2] = share * (added[2] + rest * (added[1] - kept[1]) ** 2) + rest * kept[2]
                kept[1] = share * added[1] + rest * kept[1]
            kept[0] = total
        reached = max(count, 1)
        rows.append(state[:, :reached].copy())
    return np.concatenate(rows, axis=1)


class Series:
    """The sums over j of c(d, j) exp(j * slope), for all clusters end to end.

    Normalised, the terms of a cluster are a distribution on j, whose moments are the
    derivatives of the log of its sum.
    """

    def __init__(
        self, events: Array, slope: Array, table: Callable[[tuple[int, ...]], Array]
    ) -> None:
        counts, which = np.unique(events, return_inverse=True)
        widths = np.maximum(counts, 1)
        self._sizes = widths[which]
        self._first = np.cumsum(self._sizes) - self._sizes
        self.j = np.arange(self._sizes.sum()) - self.spread(self._first)
        position = self.spread((np.cumsum(widths) - widths)[which]) + self.j
        self.coefficients = table(tuple(counts.tolist())).take(position, axis=1)
        terms = self.coefficients[0] + self.j * self.spread(slope)
        peak = np.maximum.reduceat(terms, self._first)
        terms = np.exp(terms - self.spread(peak))
        total = np.add.reduceat(terms, self._first)
        self.log_sum = peak + np.log(total)
        self.weights = terms / self.spread(total)

    def spread(self, values: Array) -> Array:
        """Repeat each cluster's value for each of its terms."""
        return np.repeat(values, self._sizes)

    def mean(self, values: Array) -> Array:
        """Average over each cluster's terms."""
        return np.add.reduceat(self.weights * values, self._first)


def rows_by_count(events: Array, table: Callable[[tuple[int, ...]], Array]) -> dict[int, Array]:
    """Return log c(d, j) for each number of events d that occurs."""
    counts = tuple(np.unique(events).tolist())
    ends = np.cumsum(np.maximum(counts, 1))[:-1]
    return dict(zip(counts, np.split(table(counts)[0], ends), strict=True))


class Posterior(NamedTuple):
    """The frailties of clusters with the same number of events, given their data.

    Each is the sum of two parts. With q = 1 + t / rate, one has the Laplace transform
    exp(intensity * (q^-m - 1)), and the other is a mixture over the series' terms j of
    gammas with the transform q^-(d + m (d - j)).
    """

    events: int
    m: float
    log_coefficient: Array
    slope: Array
    intensity: Array
    rate: Array

    def quantiles(self, levels: Array) -> Array:
        """Return quantiles with shape (clusters, levels)."""
        m, j = self.m, np.arange(len(self.log_coefficient))
        weights = special.softmax(self.log_coefficient + j * self.slope[:, None], axis=1)
        shapes = self.events + m * (self.events - j)
        used = np.flatnonzero(weights.max(axis=0) > 1e-14)
        terms = sorted(range(used[0], used[-1] + 1), key=lambda term: -shapes[term])

        def transform(t: Array) -> Array:
            """Sum by Horner's rule, from the largest shape down in steps of |m|."""
            log_q = np.log1p(t / self.rate[:, None, None])
            ratio, total = np.exp(-abs(m) * log_q), np.zeros_like(log_q)
            for term in terms:
                total *= ratio
                total += weights[:, term, None, None]
            exponent = self.intensity[:, None, None] * np.expm1(-m * log_q)
            return total * np.exp(exponent - shapes[terms[-1]] * log_q)

        shape = weights @ shapes + self.intensity * m
        mean = shape / self.rate
        # As m nears -1 the density has a spike of relative width m + 1.
        spread = mean * np.minimum(np.sqrt(min(m + 1, 1) / np.maximum(shape, 1)), m + 1)
        quantiles = inverted_quantiles(transform, mean, spread, levels)
        if m > 0 and self.events == 0:
            quantiles[np.exp(-self.intensity)[:, None] >= levels] = 0
        return quantiles
