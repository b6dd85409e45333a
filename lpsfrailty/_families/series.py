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
    """Return log c(d, j) for j < max(d, 1), concatenated over the increasing ``counts`` d.

    The result has one row or, with ``derivatives``, three: the logs and their first and second
    derivatives in m.
    """
    current = np.zeros((3 if derivatives else 1, max(counts[-1], 1)))
    current[0, 1:] = -np.inf
    rows = []
    n_terms = 1
    for count in counts:
        for d in range(n_terms, count):
            k = np.arange(d, 0, -1)
            factor = (d - k) + (1 + m) * k
            # The two terms of the recurrence. The first is a view, and is updated in place.
            same_j = current[:, 1 : d + 1]
            previous_j = current[:, :d].copy()
            previous_j[0] += np.log(factor)
            log_sum = np.logaddexp(same_j[0], previous_j[0])
            if derivatives:
                previous_share = np.exp(previous_j[0] - log_sum)
                same_share = np.exp(same_j[0] - log_sum)
                previous_j[1] += k / factor
                previous_j[2] -= (k / factor) ** 2
                same_j[2] = (
                    previous_share * (previous_j[2] + same_share * (previous_j[1] - same_j[1]) ** 2)
                    + same_share * same_j[2]
                )
                same_j[1] = previous_share * previous_j[1] + same_share * same_j[1]
            same_j[0] = log_sum
        n_terms = max(count, 1)
        rows.append(current[:, :n_terms].copy())
    return np.concatenate(rows, axis=1)


class DerivativeSeries:
    """Each cluster's sum over j of c(d, j) exp(j * log_argument).

    The terms of all clusters lie end to end in flat arrays, such as ``j`` and ``weights``.
    Divided by their sum, a cluster's terms are a distribution on j, whose moments give the
    derivatives of ``log_sum``. ``table`` returns ``log_coefficients`` for the distinct counts.
    """

    def __init__(
        self, events: Array, log_argument: Array, table: Callable[[tuple[int, ...]], Array]
    ) -> None:
        counts, count_index = np.unique(events, return_inverse=True)
        n_terms = np.maximum(counts, 1)
        self._n_terms = n_terms[count_index]
        self._starts = np.cumsum(self._n_terms) - self._n_terms
        self.j = np.arange(self._n_terms.sum()) - self.repeat(self._starts)
        position = self.repeat((np.cumsum(n_terms) - n_terms)[count_index]) + self.j
        self.coefficients = table(tuple(counts.tolist())).take(position, axis=1)
        terms = self.coefficients[0] + self.j * self.repeat(log_argument)
        largest = np.maximum.reduceat(terms, self._starts)
        terms = np.exp(terms - self.repeat(largest))
        total = np.add.reduceat(terms, self._starts)
        self.log_sum = largest + np.log(total)
        self.weights = terms / self.repeat(total)

    def repeat(self, values: Array) -> Array:
        """Repeat each cluster's value for each of its terms."""
        return np.repeat(values, self._n_terms)

    def mean(self, values: Array) -> Array:
        """Return the weighted mean of ``values`` over each cluster's terms."""
        return np.add.reduceat(self.weights * values, self._starts)


def coefficients_by_count(
    events: Array, table: Callable[[tuple[int, ...]], Array]
) -> dict[int, Array]:
    """Return log c(d, j) for each number of events d that occurs."""
    counts = tuple(np.unique(events).tolist())
    ends = np.cumsum(np.maximum(counts, 1))[:-1]
    return dict(zip(counts, np.split(table(counts)[0], ends), strict=True))


class MixturePosterior(NamedTuple):
    """The posterior distributions of the frailties of clusters with the same number of events.

    Each frailty is the sum of two independent variables. With q = 1 + t / rate, one has the
    Laplace transform exp(intensity * (q^-m - 1)). The other is a mixture, over the terms j of
    the series, of gamma variables with the transforms q^-(d + m (d - j)).
    """

    events: int
    m: float
    log_coefficient: Array
    log_argument: Array
    intensity: Array
    rate: Array

    def quantiles(self, probabilities: Array) -> Array:
        """Return the quantiles, as (clusters, probabilities)."""
        m = self.m
        j = np.arange(len(self.log_coefficient))
        weights = special.softmax(self.log_coefficient + j * self.log_argument[:, None], axis=1)
        shapes = self.events + m * (self.events - j)
        non_negligible = np.flatnonzero(weights.max(axis=0) > 1e-14)
        terms = sorted(
            range(non_negligible[0], non_negligible[-1] + 1), key=lambda term: -shapes[term]
        )

        def transform(t: Array) -> Array:
            """Return the Laplace transform, by Horner's rule: the shapes are |m| apart."""
            log_q = np.log1p(t / self.rate[:, None, None])
            ratio = np.exp(-abs(m) * log_q)
            total = np.zeros_like(log_q)
            for term in terms:
                total *= ratio
                total += weights[:, term, None, None]
            exponent = self.intensity[:, None, None] * np.expm1(-m * log_q)
            return total * np.exp(exponent - shapes[terms[-1]] * log_q)

        mean_shape = weights @ shapes + self.intensity * m
        mean = mean_shape / self.rate
        # As m nears -1 the density has a spike of relative width m + 1.
        feature_width = mean * np.minimum(np.sqrt(min(m + 1, 1) / np.maximum(mean_shape, 1)), m + 1)
        quantiles = inverted_quantiles(transform, mean, feature_width, probabilities)
        if m > 0 and self.events == 0:
            # A compound Poisson frailty without events has an atom at 0.
            quantiles[np.exp(-self.intensity)[:, None] >= probabilities] = 0
        return quantiles
