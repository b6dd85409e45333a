"""Averaging over the frailty: from a hazard at U = 1 to a population's or a cluster's.

A mixing turns a cumulative hazard H into -log E[exp(-U H)], and gives the mean frailty
of those who survive H. Both consume the gradient that they are given.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from lpsfrailty._families import Derivatives, Family
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import Hazards, Values


class Mixing(Protocol):
    """A distribution of U for each row."""

    def cumulative(self, hazard: Values) -> Values:
        """Return the cumulative hazard with U averaged out."""

    def log_mean(self, hazard: Values) -> Values:
        """Return the log of the survivors' mean frailty."""


class LaplaceMixing(NamedTuple):
    """U given ``events`` and a summed ``hazard``, as (rows, 1); both are 0 for the population."""

    family: Family
    v: float
    v_column: int
    events: Array = np.zeros((1, 1), dtype=int)
    hazard: Array = np.zeros((1, 1))
    hazard_gradient: Array | None = None

    def cumulative(self, hazard: Values) -> Values:
        before, after = self._terms(np.zeros((1, 1))), self._terms(hazard.value)
        value = np.where(hazard.value > 0, np.maximum(before.value - after.value, 0), 0)
        return self._chain(value, hazard.gradient, -after.s, before.s - after.s, before.v - after.v)

    def log_mean(self, hazard: Values) -> Values:
        terms = self._terms(hazard.value)
        value, slope = np.log(-terms.s), terms.ss / terms.s
        if not self.family.finite_mean:
            value[hazard.value + self.hazard == 0] = np.inf
        return self._chain(value, hazard.gradient, slope, slope, terms.sv / terms.s)

    def _terms(self, added: Array) -> Derivatives:
        events, total = np.broadcast_arrays(self.events, self.hazard + added)
        terms = self.family.log_derivative(events.ravel(), total.ravel(), self.v)
        return Derivatives(*(term.reshape(total.shape) for term in terms))

    def _chain(
        self, value: Array, gradient: Array, by_added: Array, by_hazard: Array, by_v: Array
    ) -> Values:
        gradient *= by_added[:, :, None]
        gradient[:, :, self.v_column] = by_v
        if self.hazard_gradient is not None:
            gradient += by_hazard[:, :, None] * self.hazard_gradient[:, None]
        return Values(value, gradient)


class NodeMixing(NamedTuple):
    """U on quadrature nodes, as (rows, nodes), with the gradients of the log weights."""

    frailty: Array
    weights: Array
    scores: Array

    def cumulative(self, hazard: Values) -> Values:
        log_survival, weights, mean = self._survivors(hazard.value)
        value = np.where(hazard.value > 0, np.maximum(-log_survival, 0), 0)
        return Values(value, mean[:, :, None] * hazard.gradient - weights @ self.scores)

    def log_mean(self, hazard: Values) -> Values:
        _, weights, mean = self._survivors(hazard.value)
        shift = weights * (self.frailty[:, None] / mean[:, :, None] - 1)
        by_hazard = shift @ self.frailty[:, :, None]
        return Values(np.log(mean), shift @ self.scores - by_hazard * hazard.gradient)

    def _survivors(self, hazard: Array) -> tuple[Array, Array, Array]:
        terms = np.log(self.weights)[:, None] - hazard[:, :, None] * self.frailty[:, None]
        log_survival = special.logsumexp(terms, axis=2)
        weights = np.exp(terms - log_survival[:, :, None])
        return log_survival, weights, (weights @ self.frailty[:, :, None])[:, :, 0]


class ClusterData:
    """What the fitted clusters of some rows say about their frailty; -1 is a new cluster."""

    def __init__(self, fit: LPSFit, cluster: Array) -> None:
        self._fit, likelihood = fit, fit.objective.likelihood
        wanted, self._slot = np.unique(cluster, return_inverse=True)
        self._events, self._hazard = np.zeros(len(wanted), dtype=int), np.zeros(len(wanted))
        self._gradient = np.zeros((len(wanted), fit.structure.size + 1))
        self._nodes: dict[int, tuple[Array, Array, Array]] = {}
        for state in likelihood.evaluate(fit.posterior.mean):
            part = state.batch.clusters
            slots = slice(*np.searchsorted(wanted, [part.start, part.stop]))
            local, jacobian = wanted[slots] - part.start, state.at_risk.jacobian
            if not len(local):
                continue
            self._events[slots] = state.batch.events[local]
            self._hazard[slots] = state.at_risk.by_unit[local]
            self._gradient[slots, :-1] = jacobian.dense()[local]
            if state.gaps is not None:
                # 200 is the most nodes that the fit would use, so all batches get as many.
                clusters, found = likelihood.interval_posterior(state, fit.v, 200)
                scores = found.scores(jacobian.dense()[clusters], state.gaps.jacobian.dense())
                scores -= found.weights[:, None] @ scores
                for k in np.flatnonzero(np.isin(clusters, local)):
                    slot = int(np.searchsorted(wanted, clusters[k] + part.start))
                    self._nodes[slot] = found.frailty[k], found.weights[k], scores[k].copy()
        self.on_nodes = np.isin(self._slot, list(self._nodes))
        self.most_terms = max(int(self._events.max(initial=1)), 200 * bool(self._nodes))

    def mixing(self, rows: Array, hazards: Hazards) -> Mixing:
        """Return the mixing for rows that are all ``on_nodes``, or all not."""
        slots, fit = self._slot[rows], self._fit
        if self.on_nodes[rows[0]]:
            frailty, weights, scores = map(
                np.array, zip(*map(self._nodes.__getitem__, slots), strict=True)
            )
            return NodeMixing(frailty, weights, scores[:, :, hazards.columns])
        gradient = self._gradient[np.ix_(slots, hazards.columns)]
        events, hazard = self._events[slots, None], self._hazard[slots, None]
        return LaplaceMixing(fit.family, fit.v, hazards.v_column, events, hazard, gradient)
