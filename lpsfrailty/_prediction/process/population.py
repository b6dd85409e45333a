"""Survival in the population, averaged over every path that the frailty could take.

A forward filter carries the distribution of the standardised log frailty among the survivors
from one period to the next, with its gradient. In each stretch of time the process moves for half
of it, the whole hazard acts, and the process moves for the other half. The last stretch ends at
the time that is asked for, so the curves are continuous.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._frailty.process.hermite import hermite_rule
from lpsfrailty._frailty.process.model import LEAST_VARIANCE, rate_slope
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.hazards import RowHazards
from lpsfrailty._prediction.scales import SCALES, log_estimate

NEGLIGIBLE_HAZARD = 1e-7
"""Below this a cumulative hazard selects nobody, and would be lost in the filter's rounding."""
_RATE, _VARIANCE = -2, -1
"""The places of the process's parameters in a gradient."""


class _Survivors(NamedTuple):
    """The filter at the start of each period.

    ``states`` holds, as (periods, rows, 1 + parameters, nodes), the Hermite coefficients of the
    survivors' density over the normal one, and then their gradient. The others are (rows, periods).
    """

    periods: Periods
    states: Array
    conditional: ValueAndGradient
    log_survival: ValueAndGradient


class PopulationFilter:
    """The marginal survival of some rows of one stratum, from its first entry."""

    def __init__(self, process: FittedProcess, hazards: RowHazards) -> None:
        self._process, self._hazards = process, hazards
        self._variance = max(process.variance.value, LEAST_VARIANCE)
        self._rate = process.rate.value
        self._rate_slope = rate_slope(process.fit.parameters[_RATE]) / process.model.time_unit
        self._rule = rule = hermite_rule(32 if self._variance < 2 else 64)
        root = np.sqrt(self._variance)
        self._frailty = np.exp(root * rule.nodes - self._variance / 2)
        self._frailty_slope = self._frailty * (rule.nodes / root - 1) / 2
        self._degrees = np.arange(len(rule.nodes))
        self._survivors: _Survivors | None = None

    def cumulative_hazard(self, times: Array) -> ValueAndGradient:
        """Return minus the log of survival."""
        conditional = self._hazards.cumulative(times)
        value, gradient = self._log_mean(times, conditional, of_frailty=False)
        small = conditional.value < NEGLIGIBLE_HAZARD
        return ValueAndGradient(
            np.where(small, conditional.value, -value),
            np.where(small[:, :, None], conditional.gradient, -gradient),
        )

    def log_mean_frailty(self, times: Array) -> ValueAndGradient:
        """Return the log of the mean frailty of those who survive to each time."""
        conditional = self._hazards.cumulative(times)
        top, bottom = (self._log_mean(times, conditional, flag) for flag in (True, False))
        return ValueAndGradient(top.value - bottom.value, top.gradient - bottom.gradient)

    def _up_to(self, time: float) -> _Survivors:
        if self._survivors is None or time > self._survivors.periods.edges[-1]:
            end = max(time, self._hazards.baseline.end)
            self._survivors = self._run(self._process.periods.extended_to(end))
        return self._survivors

    def _run(self, periods: Periods) -> _Survivors:
        conditional = self._hazards.cumulative(np.append(-np.inf, periods.edges[1:-1])[None])
        hazard, by_parameter = (np.diff(each, axis=1) for each in conditional)
        n_rows, n_periods, n_columns = conditional.gradient.shape
        matrix, frailty = self._rule.to_coefficients, self._frailty
        states = np.zeros((n_periods, n_rows, 1 + n_columns, len(frailty)))
        states[0, :, 0, 0] = 1
        changes = np.zeros((n_rows, n_periods, 1 + n_columns))
        for k, length in enumerate(np.diff(periods.edges[:-1])):
            at_nodes = _product(self._moved(states[k], length / 2), matrix)
            at_nodes *= np.exp(np.outer(hazard[:, k], frailty[0] - frailty))[:, None]
            density = at_nodes[:, 0] = _kept_positive(at_nodes[:, 0], self._rule.one)
            at_nodes[:, 1:] -= by_parameter[:, k, :, None] * (frailty * density)[:, None]
            at_nodes[:, _VARIANCE] -= hazard[:, k, None] * self._frailty_slope * density
            state = self._moved(_product(at_nodes, matrix.T), length / 2)
            changes[:, k + 1, 0] = np.log(state[:, 0, 0]) - hazard[:, k] * frailty[0]
            state /= state[:, :1, :1].copy()
            changes[:, k + 1, 1:] = state[:, 1:, 0]
            state[:, 1:] -= state[:, 1:, :1] * state[:, :1]
            states[k + 1] = state
        totals = changes.cumsum(axis=1)
        log_survival = ValueAndGradient(totals[:, :, 0], totals[:, :, 1:])
        return _Survivors(periods, states, conditional, log_survival)

    def _moved(self, state: Array, length: float) -> Array:
        """Let the process run for a length of time."""
        state = state * np.exp(-self._rate * length * self._degrees)
        state[:, _RATE] -= self._rate_slope * length * self._degrees * state[:, 0]
        return state

    def _log_mean(
        self, times: Array, conditional: ValueAndGradient, of_frailty: bool
    ) -> ValueAndGradient:
        """Return the log of the mean of survival, or of its product with the frailty at the end."""
        periods, states, at_edges, log_survival = self._up_to(float(np.nanmax(times)))
        rule, frailty = self._rule, self._frailty
        period = periods.holding(times)
        half = np.maximum(times - periods.edges[period], 0)[:, :, None] / 2
        rows = np.arange(len(conditional.value))[:, None]
        hazard = np.maximum(conditional.value - at_edges.value[rows, period], 0)[:, :, None]
        function = np.exp(hazard * (frailty[0] - frailty)) * rule.one
        by_variance, by_rate = -hazard * self._frailty_slope, np.zeros(1)
        if of_frailty:  # its mean at the end, given the process at the middle
            link, root = np.exp(-self._rate * half), np.sqrt(self._variance)
            function *= np.exp(link * root * (rule.nodes - link * root / 2))
            by_variance += link * (rule.nodes / root - link) / 2
            by_rate = -half * link * root * (rule.nodes - link * root)
        damping, state = np.exp(-self._rate * half * self._degrees), states[period, rows, 0]
        terms = _kept_positive(_product(state * damping, rule.to_coefficients) * function, 1.0)
        total = terms.sum(axis=2, keepdims=True)
        terms /= total
        coefficients = _product(function, rule.to_coefficients.T) * damping / total

        gradient = log_survival.gradient[rows, period]
        by_parameter = conditional.gradient - at_edges.gradient[rows, period]
        gradient -= (terms @ frailty)[:, :, None] * by_parameter
        gradient[:, :, _VARIANCE] += (terms * by_variance).sum(axis=2)
        by_rate = (terms * by_rate - coefficients * state * half * self._degrees).sum(axis=2)
        gradient[:, :, _RATE] += self._rate_slope * by_rate
        for k in np.unique(period):
            chosen = np.flatnonzero((period == k).any(axis=0))
            through_state = coefficients[:, chosen] @ states[k, :, 1:].swapaxes(1, 2)
            gradient[:, chosen] += through_state * (period[:, chosen, None] == k)
        value = log_survival.value[rows, period] + (np.log(total) - hazard * frailty[0])[:, :, 0]
        return ValueAndGradient(value, gradient)


def _product(stack: Array, matrix: Array) -> Array:
    """Multiply a stack's last axis by a matrix, in one call to BLAS."""
    return np.asarray(stack.reshape(-1, len(matrix)) @ matrix).reshape(stack.shape)


def _kept_positive(terms: Array, weights: Array | float) -> Array:
    """Drop the signs of terms whose sum all but cancels, as it can where nobody survives."""
    sizes = np.abs(terms)
    cancels = (terms * weights).sum(axis=-1) < (sizes * weights).sum(axis=-1) / 4
    return np.where(cancels[..., None], sizes, terms)


@dataclass(kw_only=True)
class PopulationCurves(RowCurves):
    """The curves of rows in new clusters. The frailty's mean is 1 at all times."""

    survival: PopulationFilter

    def cumulative_hazard(self, times: Array) -> ValueAndGradient:
        total = self.survival.cumulative_hazard(np.maximum(times, self.hazards.baseline.entry))
        if self.hazard_before_start is None:
            return total
        return self.since_start(total, self.survival.cumulative_hazard(self.start), times)

    def log_mean_frailty(self, times: Array) -> ValueAndGradient:
        return self.survival.log_mean_frailty(times)

    def curve(self, times: Array, kind: str, alpha: float) -> Estimate:
        average = self.expected_events if kind == "expected_events" else self.cumulative_hazard
        value, gradient = average(times)
        return log_estimate(value, *self.frailty.moments(gradient), SCALES[kind])
