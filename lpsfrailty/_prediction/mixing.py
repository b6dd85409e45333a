"""Averaging over the frailty: from a hazard at U = 1 to a population's or a cluster's.

A mixing turns a cumulative hazard H into -log E[exp(-U H)], and gives the mean frailty
of those who survive H. Both consume the gradient that they are given.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from lpsfrailty._families import Derivatives, Family
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import Values


class Mixing(Protocol):
    """A distribution of U for each row."""

    def cumulative(self, hazard: Values) -> Values:
        """Return the cumulative hazard with U averaged out."""

    def log_mean(self, hazard: Values) -> Values:
        """Return the log of the survivors' mean frailty."""

    def after(self, hazard: Values) -> "Mixing":
        """Return the distribution among those who survive a hazard of shape (rows, 1)."""


class Unmixed:
    """U = 1."""

    def cumulative(self, hazard: Values) -> Values:
        return hazard

    def log_mean(self, hazard: Values) -> Values:
        return Values(np.zeros_like(hazard.value), np.zeros_like(hazard.gradient))

    def after(self, hazard: Values) -> Mixing:
        return self


class LaplaceMixing(NamedTuple):
    """U given ``events`` and a summed ``hazard``, as (rows, 1); both are 0 for the population."""

    family: Family
    frailty_parameter: float
    frailty_column: int
    events: Array = np.zeros((1, 1), dtype=int)
    hazard: Array = np.zeros((1, 1))
    hazard_gradient: Array | None = None

    def cumulative(self, hazard: Values) -> Values:
        before, after = self._terms(np.zeros((1, 1))), self._terms(hazard.value)
        value = np.where(hazard.value > 0, np.maximum(before.value - after.value, 0), 0)
        return self._chain(
            value,
            hazard.gradient,
            -after.by_hazard,
            before.by_hazard - after.by_hazard,
            before.by_parameter - after.by_parameter,
        )

    def log_mean(self, hazard: Values) -> Values:
        terms = self._terms(hazard.value)
        value, slope = np.log(-terms.by_hazard), terms.by_hazard_twice / terms.by_hazard
        if not self.family.finite_mean:
            value[hazard.value + self.hazard == 0] = np.inf
        return self._chain(
            value, hazard.gradient, slope, slope, terms.by_hazard_and_parameter / terms.by_hazard
        )

    def after(self, hazard: Values) -> "LaplaceMixing":
        earlier = 0 if self.hazard_gradient is None else self.hazard_gradient
        return self._replace(
            hazard=self.hazard + hazard.value, hazard_gradient=earlier + hazard.gradient
        )

    def _terms(self, added: Array) -> Derivatives:
        events, total = np.broadcast_arrays(self.events, self.hazard + added)
        terms = self.family.log_derivative(events.ravel(), total.ravel(), self.frailty_parameter)
        return Derivatives(*(term.reshape(total.shape) for term in terms))

    def _chain(
        self,
        value: Array,
        gradient: Array,
        by_added: Array,
        by_hazard: Array,
        by_frailty_parameter: Array,
    ) -> Values:
        gradient *= by_added[:, :, None]
        gradient[:, :, self.frailty_column] = by_frailty_parameter
        if self.hazard_gradient is not None:
            gradient += by_hazard[:, :, None] * self.hazard_gradient
        return Values(value, gradient)


class NodeMixing(NamedTuple):
    """Overrules ``closed`` in some ``rows``, whose U lies on nodes of shape (rows, nodes).

    Their gradients are NaN, since a cluster's limits do not come from the delta method.
    """

    closed: LaplaceMixing
    rows: Array
    frailty: Array
    log_weights: Array

    def cumulative(self, hazard: Values) -> Values:
        own = hazard.value[self.rows]
        value = np.where(own > 0, np.maximum(-self._log_moment(own, 0), 0), 0)
        return self._overruled(self.closed.cumulative(hazard), value)

    def log_mean(self, hazard: Values) -> Values:
        own = hazard.value[self.rows]
        value = self._log_moment(own, 1) - self._log_moment(own, 0)
        return self._overruled(self.closed.log_mean(hazard), value)

    def after(self, hazard: Values) -> Mixing:
        weights = self.log_weights - hazard.value[self.rows] * self.frailty
        return self._replace(
            closed=self.closed.after(hazard), log_weights=special.log_softmax(weights, axis=1)
        )

    def _log_moment(self, hazard: Array, power: int) -> Array:
        weights = self.log_weights + special.xlogy(power, self.frailty)
        return special.logsumexp(weights[:, None] - hazard[:, :, None] * self.frailty[:, None], 2)

    def _overruled(self, found: Values, value: Array) -> Values:
        found.value[self.rows], found.gradient[self.rows] = value, np.nan
        return found
