"""The distribution of the factor on a row's hazard when there are normal random effects.

The effects of new groups are averaged over their population, and those of fitted groups over their
posterior. Their sum is one normal variable, and its exponential multiplies the shared frailty.
"""

from dataclasses import dataclass, replace

import numpy as np

from lpsfrailty._families import Family, LogLaplaceDerivatives
from lpsfrailty._fit.frailty_distribution import FrailtyDistribution
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient


@dataclass(frozen=True)
class NormalEffectsDistribution(FrailtyDistribution):
    """The factor W = U exp(b), for a shared frailty U and a normal b, by quadrature in b.

    Attributes
    ----------
    frailty_column : int
        The place of the frailty parameter in the gradients. The covariance parameters of the
        normal effects come just before it.
    effect, log_weights : Array
        The nodes of b, as (rows, 1, nodes), and the logs of their weights.
    events, hazard : Array
        The events and the summed cumulative hazard of the cluster of U, at each node.
    effect_by_variance : Array
        The derivative of the nodes in the variance of b.
    variance_gradient : Array
        The gradient of that variance in the covariance parameters, as (rows, 1, parameters).
    survived : ValueAndGradient, optional
        A conditional cumulative hazard that the rows are known to have survived.
    """

    family: Family
    frailty_parameter: float
    frailty_column: int
    effect: Array
    log_weights: Array
    events: Array
    hazard: Array
    effect_by_variance: Array
    variance_gradient: Array
    survived: ValueAndGradient | None = None

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        after = self._log_moment(conditional, 0)
        before = self._log_moment(conditional.zero_for_each_row(), 0)
        value = np.where(conditional.value > 0, np.maximum(before.value - after.value, 0), 0)
        return ValueAndGradient(value, before.gradient - after.gradient)

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        first, zeroth = self._log_moment(conditional, 1), self._log_moment(conditional, 0)
        value = first.value - zeroth.value
        if not self.family.finite_mean:
            value[self._with_survived(conditional).value + self.hazard[:, :, 0] == 0] = np.inf
        return ValueAndGradient(value, first.gradient - zeroth.gradient)

    def given_survival(self, conditional: ValueAndGradient) -> FrailtyDistribution:
        return replace(self, survived=self._with_survived(conditional))

    def _with_survived(self, conditional: ValueAndGradient) -> ValueAndGradient:
        if self.survived is None:
            return conditional
        return ValueAndGradient(
            conditional.value + self.survived.value, conditional.gradient + self.survived.gradient
        )

    def _log_moment(self, conditional: ValueAndGradient, order: int) -> ValueAndGradient:
        """Return log E[W^order exp(-W H)], where H includes any hazard already survived."""
        value, gradient = self._with_survived(conditional)
        factor = np.exp(self.effect)
        added_hazard = np.minimum(value[:, :, None] * factor, 1e250)
        before = self._log_derivative(self.events, self.hazard)
        after = self._log_derivative(self.events + order, self.hazard + added_hazard)
        log_terms = after.value + (self.log_weights + order * self.effect - before.value)
        largest = np.nan_to_num(log_terms.max(axis=2, keepdims=True), posinf=0, neginf=0)
        weights = np.exp(log_terms - largest)
        total = weights.sum(axis=2, keepdims=True)
        log_moment = (largest + np.log(total))[:, :, 0]
        weights /= total

        by_hazard = np.where(value > 0, (weights * after.by_hazard * factor).sum(axis=2), 0)
        by_effect = order + np.nan_to_num(after.by_hazard * added_hazard)
        by_variance = (weights * by_effect * self.effect_by_variance).sum(axis=2, keepdims=True)
        by_frailty_parameter = (weights * (after.by_parameter - before.by_parameter)).sum(axis=2)
        gradient = gradient * by_hazard[:, :, None]
        first_column = self.frailty_column - self.variance_gradient.shape[2]
        gradient[:, :, first_column : self.frailty_column] = by_variance * self.variance_gradient
        gradient[:, :, self.frailty_column] = by_frailty_parameter
        return ValueAndGradient(log_moment, gradient)

    def _log_derivative(self, events: Array, hazard: Array) -> LogLaplaceDerivatives:
        events, hazard = np.broadcast_arrays(events, hazard)
        terms = self.family.log_derivative(events.ravel(), hazard.ravel(), self.frailty_parameter)
        return LogLaplaceDerivatives(*(term.reshape(hazard.shape) for term in terms))
