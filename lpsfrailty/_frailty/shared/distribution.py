"""The distribution of a shared frailty, in the population or given a cluster's data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from lpsfrailty._families import Family, LogLaplaceDerivatives
from lpsfrailty._fit.cluster_statistics import ClusterStatistics
from lpsfrailty._fit.frailty_distribution import FrailtyDistribution, UnitFrailty
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient


@dataclass(frozen=True)
class LaplaceTransformDistribution(FrailtyDistribution):
    """A frailty given d events and a summed cumulative hazard A, in closed form.

    With L the family's Laplace transform, survival through a further hazard H is the ratio of
    the d-th derivatives of L at A + H and at A. The ``events`` d and the ``hazard`` A have the
    shape (rows, 1), and are 0 for the population. ``frailty_column`` is the place of the frailty
    parameter in the gradients.
    """

    family: Family
    frailty_parameter: float
    frailty_column: int
    events: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=int))
    hazard: Array = field(default_factory=lambda: np.zeros((1, 1)))
    hazard_gradient: Array | None = None

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        before = self._log_derivative(np.zeros((1, 1)))
        after = self._log_derivative(conditional.value)
        value = np.where(conditional.value > 0, np.maximum(before.value - after.value, 0), 0)
        gradient = self._chain_rule(
            conditional.gradient,
            by_added_hazard=-after.by_hazard,
            by_past_hazard=before.by_hazard - after.by_hazard,
            by_frailty_parameter=before.by_parameter - after.by_parameter,
        )
        return ValueAndGradient(value, gradient)

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        terms = self._log_derivative(conditional.value)
        value = np.log(-terms.by_hazard)
        if not self.family.finite_mean:
            value[conditional.value + self.hazard == 0] = np.inf
        slope = terms.by_hazard_twice / terms.by_hazard
        gradient = self._chain_rule(
            conditional.gradient,
            by_added_hazard=slope,
            by_past_hazard=slope,
            by_frailty_parameter=terms.by_hazard_and_parameter / terms.by_hazard,
        )
        return ValueAndGradient(value, gradient)

    def given_survival(self, conditional: ValueAndGradient) -> FrailtyDistribution:
        past_gradient = 0 if self.hazard_gradient is None else self.hazard_gradient
        return replace(
            self,
            hazard=self.hazard + conditional.value,
            hazard_gradient=past_gradient + conditional.gradient,
        )

    def _log_derivative(self, added_hazard: Array) -> LogLaplaceDerivatives:
        events, total = np.broadcast_arrays(self.events, self.hazard + added_hazard)
        terms = self.family.log_derivative(events.ravel(), total.ravel(), self.frailty_parameter)
        return LogLaplaceDerivatives(*(term.reshape(total.shape) for term in terms))

    def _chain_rule(
        self,
        gradient: Array,
        by_added_hazard: Array,
        by_past_hazard: Array,
        by_frailty_parameter: Array,
    ) -> Array:
        """Turn the gradient of the added hazard, in place, into that of a function of it."""
        gradient *= by_added_hazard[:, :, None]
        gradient[:, :, self.frailty_column] = by_frailty_parameter
        if self.hazard_gradient is not None:
            gradient += by_past_hazard[:, :, None] * self.hazard_gradient
        return gradient


@dataclass(frozen=True)
class BoundaryDistribution(FrailtyDistribution):
    """A frailty whose parameter is estimated at 0: U = 1, but the parameter might be larger.

    ``nearby`` is the distribution just above the boundary, which gives the derivatives in the
    parameter. Its gradients have that one column.
    """

    nearby: LaplaceTransformDistribution
    frailty_column: int

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        nearby = self.nearby.cumulative_hazard
        return self._with_frailty_derivative(conditional, nearby, conditional.value)

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        zero = UnitFrailty().log_mean(conditional)
        return self._with_frailty_derivative(zero, self.nearby.log_mean, conditional.value)

    def given_survival(self, conditional: ValueAndGradient) -> FrailtyDistribution:
        hazard = self.nearby.hazard + conditional.value
        return replace(self, nearby=replace(self.nearby, hazard=hazard))

    def _with_frailty_derivative(
        self,
        at_boundary: ValueAndGradient,
        nearby: Callable[[ValueAndGradient], ValueAndGradient],
        hazard: Array,
    ) -> ValueAndGradient:
        with np.errstate(all="ignore"):  # the positive stable has no derivative at a hazard of 0
            derivative = nearby(ValueAndGradient(hazard, np.zeros((*hazard.shape, 1)))).gradient
        finite = np.where(np.isfinite(derivative), derivative, 0)
        at_boundary.gradient[:, :, self.frailty_column] = finite[:, :, 0]
        return at_boundary


@dataclass(frozen=True)
class IntervalCensoredDistribution(FrailtyDistribution):
    """The frailties of rows of which some have a cluster with interval-censored events.

    Those ``rows`` have no closed form, so their frailty lies on quadrature nodes, of shape
    (rows, nodes). Their gradients are NaN, since the limits of a cluster's curve do not come from
    the delta method. The other rows follow ``closed_form``.
    """

    closed_form: FrailtyDistribution
    rows: Array
    frailty: Array
    log_weights: Array

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        hazard = conditional.value[self.rows]
        value = np.where(hazard > 0, np.maximum(-self._log_moment(hazard, 0), 0), 0)
        return self._with_rows_replaced(self.closed_form.cumulative_hazard(conditional), value)

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        hazard = conditional.value[self.rows]
        value = self._log_moment(hazard, 1) - self._log_moment(hazard, 0)
        return self._with_rows_replaced(self.closed_form.log_mean(conditional), value)

    def given_survival(self, conditional: ValueAndGradient) -> FrailtyDistribution:
        log_weights = self.log_weights - conditional.value[self.rows] * self.frailty
        return replace(
            self,
            closed_form=self.closed_form.given_survival(conditional),
            log_weights=special.log_softmax(log_weights, axis=1),
        )

    def _log_moment(self, hazard: Array, order: int) -> Array:
        """Return log E[U^order exp(-U H)]."""
        log_weights = self.log_weights + special.xlogy(order, self.frailty)
        log_terms = log_weights[:, None] - hazard[:, :, None] * self.frailty[:, None]
        return special.logsumexp(log_terms, axis=2)

    def _with_rows_replaced(self, result: ValueAndGradient, value: Array) -> ValueAndGradient:
        result.value[self.rows] = value
        result.gradient[self.rows] = np.nan
        return result


def interval_posterior(
    statistics: ClusterStatistics,
    family: Family,
    frailty_parameter: float,
    n_nodes: int,
    scale: Array | None = None,
) -> IntervalPosterior:
    """Return the posterior of clusters that all have intervals, with any ``scale`` on hazards."""
    scale = np.ones(len(statistics.events)) if scale is None else scale
    intervals = statistics.intervals
    return IntervalPosterior(
        family,
        frailty_parameter,
        statistics.events,
        statistics.hazard * scale,
        intervals.hazard * scale[intervals.cluster],
        intervals.n_events,
        intervals.cluster,
        n_nodes,
    )
