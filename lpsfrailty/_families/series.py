"""The finite series behind the PVF and positive stable families.

Both have a Laplace transform whose d-th derivative is the transform itself times a sum
of d positive terms, with coefficients c(d, j) that obey

    c(d + 1, j) = c(d, j) + (d + m (d - j + 1)) c(d, j - 1),    c(1, 0) = 1.

Nothing cancels, so the sums are accurate in log space for any d. They cost d^2, so for
large d the module ``contour`` computes them in another way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._families.base import Family
from lpsfrailty._families.contour import FEWEST_EVENTS, LARGEST_M, contour_sums
from lpsfrailty._families.quantiles import inverted_quantiles
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._progress import tick

LONGEST_SERIES = 20_000
"""The most events for which the coefficients are ever computed."""
_LONGEST_QUICK_SERIES = 300
_CLUSTERS_PER_EVENT = 3
"""One step of the recurrence costs about as much as the contour integrals of so many clusters."""

CoefficientTable = Callable[[tuple[int, ...]], Array]
"""Returns ``log_coefficients`` for some distinct counts."""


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
            tick()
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


class SeriesSums(NamedTuple):
    """The log of each cluster's sum over j of c(d, j) exp(j * log_argument), with derivatives.

    Divided by their sum, a cluster's terms are a distribution on j. Its mean and variance are the
    two derivatives in the log argument. Those in m hold only if the table of coefficients has them.
    """

    log_sum: Array
    mean_j: Array
    variance_j: Array
    by_m: Array
    by_m_twice: Array
    by_m_and_argument: Array


def series_sums(
    events: Array, log_argument: Array, m: float, table: CoefficientTable
) -> SeriesSums:
    """Return the sums, each by the quicker method."""
    longest = min(max(len(events) // _CLUSTERS_PER_EVENT, FEWEST_EVENTS), _LONGEST_QUICK_SERIES)
    if m > LARGEST_M or events.max(initial=0) <= longest:
        return SeriesSums(*_summed_terms(events, log_argument, table))
    sums = np.empty((len(SeriesSums._fields), len(events)))
    if (short := events <= longest).any():
        sums[:, short] = _summed_terms(events[short], log_argument[short], table)
    long = np.flatnonzero(~short)
    for part in chunks(len(long), 256):
        sums[:, long[part]] = contour_sums(events[long[part]], log_argument[long[part]], m)
    return SeriesSums(*sums)


def _summed_terms(events: Array, log_argument: Array, table: CoefficientTable) -> list[Array]:
    """Return the fields of ``SeriesSums``. The terms of all clusters lie end to end."""
    counts, count_index = np.unique(events, return_inverse=True)
    terms_by_count = np.maximum(counts, 1)
    n_terms = terms_by_count[count_index]
    starts = np.cumsum(n_terms) - n_terms
    j = np.arange(n_terms.sum()) - starts.repeat(n_terms)
    position = (np.cumsum(terms_by_count) - terms_by_count)[count_index].repeat(n_terms) + j
    coefficients = table(tuple(counts.tolist())).take(position, axis=1)
    terms = coefficients[0] + j * log_argument.repeat(n_terms)
    largest = np.maximum.reduceat(terms, starts)
    terms = np.exp(terms - largest.repeat(n_terms))
    total = np.add.reduceat(terms, starts)

    def mean(values: Array) -> Array:
        return np.asarray(np.add.reduceat(terms * values, starts) / total)

    mean_j = mean(j)
    centred_j = j - mean_j.repeat(n_terms)
    sums = [largest + np.log(total), mean_j, mean(centred_j**2)]
    if len(coefficients) == 1:
        return [*sums, *np.full((3, len(events)), np.nan)]
    by_m = mean(coefficients[1])
    score = coefficients[1] - by_m.repeat(n_terms)
    return [*sums, by_m, mean(coefficients[2] + score**2), mean(centred_j * score)]


def coefficients_by_count(events: Array, table: CoefficientTable) -> dict[int, Array]:
    """Return log c(d, j) for each number of events d that occurs, up to ``LONGEST_SERIES``."""
    counts = tuple(np.unique(np.where(events > LONGEST_SERIES, 0, events)).tolist())
    ends = np.cumsum(np.maximum(counts, 1))[:-1]
    return dict(zip(counts, np.split(table(counts)[0], ends), strict=True))


def matched_gamma_quantiles(
    family: Family, count: int, hazard: Array, frailty_parameter: float, probabilities: Array
) -> Array:
    """Return the quantiles of the gamma with the posterior's mean and variance.

    They serve beyond ``LONGEST_SERIES`` events, where the frailty is known to within 1%.
    """
    moments = family.log_derivative(np.full(len(hazard), count), hazard, frailty_parameter)
    mean, variance = -moments.by_hazard[:, None], moments.by_hazard_twice[:, None]
    return np.asarray(special.gammaincinv(mean**2 / variance, probabilities) * variance / mean)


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
