"""A normal approximation to the posterior of each cluster's path, on which to place the nodes.

The log frailty is sqrt(v) z - v / 2, where z is a standard Ornstein-Uhlenbeck process. A cell with
d events and a cumulative hazard H has the likelihood U^d exp(-H U). Here a *site*
exp(slope z - precision z^2 / 2) stands in for that. The filter corrects for the difference, so the
sites need only be roughly right.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._numerics import Array

_LEAST_DECAY = 1e-8
"""A constant path has no precision matrix, so the search for the sites lets it change this much."""
_MOST_ITERATIONS = 60
_TOLERANCE = 0.1
"""The search ends with a step of this many posterior standard deviations."""


class Sites(NamedTuple):
    """The slope and the precision of each cell's site."""

    slope: Array
    precision: Array


class NormalPaths(NamedTuple):
    """The posterior of z given the sites. Each array has the shape (settings, cells).

    ``correlation`` is that with the cell before. ``log_evidence`` sums over a chain to the log of
    the prior mean of the product of its sites.
    """

    mean: Array
    sd: Array
    correlation: Array
    log_evidence: Array


def find_sites(chains: Chains, events: Array, hazard: Array, variance: float, rate: float) -> Sites:
    """Return the sites of the variational approximation, by Newton's method in the means.

    The chains, laid end to end, have one tridiagonal precision matrix.
    """
    order, root = chains.by_cluster, np.sqrt(variance)
    events, hazard, cluster = events[order], hazard[order], chains.cluster[order]
    decay = np.maximum(rate * chains.gap[order][1:], _LEAST_DECAY)
    link = np.where(cluster[1:] == cluster[:-1], np.exp(-decay), 0)
    off_diagonal = link / np.expm1(-2 * decay)
    prior_diagonal = 1 - np.append(link * off_diagonal, 0) - np.append(0, link * off_diagonal)
    mean, spread = _constant_path(np.bincount(cluster, events), np.bincount(cluster, hazard), root)
    mean, spread = mean[cluster], spread[cluster]
    for _ in range(_MOST_ITERATIONS):
        expected = hazard * np.exp(root * mean + variance * (spread - 1) / 2)
        precision = variance * expected
        slope = root * (events - expected) + precision * mean
        if len(order) == 1:
            break
        diagonal = prior_diagonal + precision
        forward, multipliers, _ = lapack.dpttrf(diagonal, off_diagonal)
        backward = lapack.dpttrf(diagonal[::-1], off_diagonal[::-1])[0][::-1]
        step = lapack.dpttrs(forward, multipliers, slope)[0] - mean
        # Only a rise can overshoot, and a larger variance lowers the one that follows from it.
        mean += np.where(step > 0, np.log1p(root * np.abs(step)) / root, step)
        change = (1 / (forward + backward - diagonal) - spread) / (1 + variance * spread / 4)
        spread += change
        if not np.max((step**2 + change**2 / spread) / spread) > _TOLERANCE**2:
            break
    sites = np.empty((2, len(order)))
    sites[:, order] = slope, precision
    return Sites(*sites)


def _constant_path(events: Array, hazard: Array, root: float) -> tuple[Array, Array]:
    """Return a rough posterior mean and variance of z, were each cluster's frailty constant."""
    variance = root**2
    at_zero_hazard = (events - 0.5) * variance
    omega = special.wrightomega(np.log(np.maximum(hazard * variance, 1e-300)) + at_zero_hazard).real
    spread = 1 / (1 + omega)
    return (events * variance - omega) / root - root * spread * (1 - spread) / 2, spread


def normal_paths(chains: Chains, sites: Sites, rates: Array) -> NormalPaths:
    """Run Kalman's filter and smoother at each of the (settings, 1) rates, which may be 0."""
    link, innovation = np.exp(-rates * chains.gap), -np.expm1(-2 * rates * chains.gap)
    predicted_mean, predicted = np.zeros(link.shape), np.ones(link.shape)
    mean, spread = np.empty(link.shape), np.empty(link.shape)
    for k, step in enumerate(chains.steps):
        if k:
            before = _leading(chains.steps[k - 1], step)
            predicted_mean[:, step] = link[:, step] * mean[:, before]
            predicted[:, step] = link[:, step] ** 2 * spread[:, before] + innovation[:, step]
        spread[:, step] = 1 / (1 / predicted[:, step] + sites.precision[step])
        information = predicted_mean[:, step] / predicted[:, step] + sites.slope[step]
        mean[:, step] = spread[:, step] * information
    log_evidence = np.log(spread / predicted) + mean**2 / spread - predicted_mean**2 / predicted
    share = spread[:, chains.previous] / predicted
    gain, left = link * share, innovation * share
    for k in range(len(chains.steps) - 1, 0, -1):
        step = chains.steps[k]
        before = _leading(chains.steps[k - 1], step)
        mean[:, before] += gain[:, step] * (mean[:, step] - predicted_mean[:, step])
        spread[:, before] = left[:, step] + gain[:, step] ** 2 * spread[:, step]
    sd = np.sqrt(spread)
    return NormalPaths(mean, sd, gain * sd / sd[:, chains.previous], log_evidence / 2)


def _leading(earlier: slice, later: slice) -> slice:
    """Return the cells of a step that those of the next follow on from."""
    return slice(earlier.start, earlier.start + later.stop - later.start)
