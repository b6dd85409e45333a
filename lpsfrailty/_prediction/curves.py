"""The curves of some rows: their conditional hazards, averaged over their frailty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lpsfrailty._fit.frailty_distribution import RowFrailty
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate, stretched_to_contain
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import RowHazards
from lpsfrailty._prediction.scales import SCALES, log_estimate


def curve_estimate(
    frailty: RowFrailty, conditional: ValueAndGradient, kind: str, alpha: float
) -> Estimate:
    """Return any kind of curve but the hazard, from the conditional cumulative hazards."""
    distribution = frailty.distribution
    average = (
        distribution.expected_events
        if kind == "expected_events"
        else distribution.cumulative_hazard
    )
    if frailty.cluster_limits is None:
        value, gradient = average(conditional)
        return log_estimate(value, *frailty.moments(gradient), SCALES[kind])
    limits = np.log(conditional.value * frailty.cluster_limits(conditional.gradient_of_log()))
    value = np.log(average(conditional).value)
    return Estimate.from_limits(value, stretched_to_contain(value, limits), alpha, SCALES[kind])


@dataclass
class RowCurves:
    """The curves of some rows of one stratum, given survival to their start.

    Attributes
    ----------
    rows : Array
        The positions of the rows among all those that were asked for.
    frailty : RowFrailty
        Their frailty at the first entry into the stratum.
    start : Array
        Of shape (rows, 1), or (1, 1) if the rows share it.
    start_given : bool
        Whether the user chose the start, so that one of 0 comes after any events at time 0.
    of_fitted_clusters : bool
        Whether the frailty is that given the fit's data on the rows' clusters.
    """

    rows: Array
    stratum: int
    hazards: RowHazards
    frailty: RowFrailty
    start: Array
    start_given: bool
    of_fitted_clusters: bool = False

    @cached_property
    def hazard_before_start(self) -> ValueAndGradient | None:
        """The conditional cumulative hazard at the start; None if all run from the first entry."""
        late = self._starts_late
        if not late.any():
            return None
        value, gradient = self.hazards.cumulative(self.start)
        return ValueAndGradient(value * late, gradient * late[:, :, None])

    @cached_property
    def frailty_at_start(self) -> RowFrailty:
        """The frailty of those who survive to the start."""
        before = self.hazard_before_start
        return self.frailty if before is None else self.frailty.given_survival(before)

    def conditional_cumulative_hazard(self, times: Array) -> ValueAndGradient:
        """Return the hazard at a frailty of 1, integrated from the start."""
        total = self.hazards.cumulative(np.maximum(times, self.hazards.baseline.entry))
        before = self.hazard_before_start
        return total if before is None else self.since_start(total, before, times)

    def since_start(
        self, total: ValueAndGradient, before: ValueAndGradient, times: Array
    ) -> ValueAndGradient:
        """Take from a cumulative hazard its value at the start, in the rows that start late."""
        late = self._starts_late
        before = ValueAndGradient(before.value * late, before.gradient * late[:, :, None])
        begun = (times > self.start) | ~late
        value = np.where(begun, np.maximum(total.value - before.value, 0), 0)
        return ValueAndGradient(value, (total.gradient - before.gradient) * begun[:, :, None])

    def cumulative_hazard(self, times: Array) -> ValueAndGradient:
        """Return minus the log of survival, given survival to the start."""
        conditional = self.conditional_cumulative_hazard(times)
        return self.frailty_at_start.distribution.cumulative_hazard(conditional)

    def cumulative_hazard_limits(
        self, times: Array, influence: Array, alpha: float
    ) -> Array | None:
        """Return (2, rows, times) limits for a cluster's own curve; None for the population's.

        One factor scales the whole hazard. It comes from the log hazard averaged over the times,
        with their ``influence`` on the quantity of interest as weights.
        """
        cluster_limits = self.frailty_at_start.cluster_limits
        if cluster_limits is None:
            return None
        conditional = self.conditional_cumulative_hazard(times)
        influence = np.nan_to_num(influence) + 1e-300
        influence /= influence.sum(axis=1, keepdims=True)
        factors = cluster_limits(influence[:, None] @ conditional.gradient_of_log())
        return np.asarray(factors * conditional.value)

    def hazard_to_start(self, entry: Array) -> ValueAndGradient:
        """Return minus the log of the chance of surviving from a (rows, 1) entry to the start."""
        from_entry = replace(self, start=np.minimum(entry, self.start), start_given=False)
        return from_entry.cumulative_hazard(self.start)

    def expected_events(self, times: Array) -> ValueAndGradient:
        """Return the mean number of events since the start, whatever happened before it."""
        return self.frailty.distribution.expected_events(self.conditional_cumulative_hazard(times))

    def log_mean_frailty(self, times: Array) -> ValueAndGradient:
        """Return the log of the mean frailty of those who survive to each time."""
        return self.frailty.distribution.log_mean(self.hazards.cumulative(times))

    def log_hazard(self, times: Array) -> ValueAndGradient:
        """Return the log hazard among those who survive to each time."""
        value, gradient = self.conditional_log_hazard(times)
        log_mean = self.log_mean_frailty(times)
        value = np.where(np.isfinite(value), value + log_mean.value, value)
        return ValueAndGradient(value, gradient + log_mean.gradient)

    def log_curve(self, times: Array, kind: str) -> ValueAndGradient:
        """Return the log of the hazard, count or cumulative hazard behind a kind of curve."""
        if kind == "hazard":
            return self.log_hazard(times)
        curve = self.expected_events if kind == "expected_events" else self.cumulative_hazard
        return curve(times).log()

    def estimate(self, times: Array, kind: str, alpha: float) -> Estimate:
        """Return one kind of curve, with the shape (rows, times)."""
        return self.hazard(times, alpha) if kind == "hazard" else self.curve(times, kind, alpha)

    def curve(self, times: Array, kind: str, alpha: float) -> Estimate:
        """Return any kind of curve but the hazard."""
        # Events before the start do not end a count, so it is not conditional on survival.
        frailty = self.frailty if kind == "expected_events" else self.frailty_at_start
        return curve_estimate(frailty, self.conditional_cumulative_hazard(times), kind, alpha)

    @property
    def _starts_late(self) -> Array:
        baseline = self.hazards.baseline
        skips_events_at_zero = self.start_given and baseline.origin < 0
        return (self.start > baseline.entry) | ((self.start == 0) & skips_events_at_zero)

    def hazard(self, times: Array, alpha: float) -> Estimate:
        """Return the hazard among those who survive to each time."""
        value, gradient = self.log_hazard(times)
        if self.frailty.cluster_limits is None:
            variance, df = self.frailty.moments(gradient)
            return Estimate(value, np.nan_to_num(variance), df, SCALES["hazard"])
        conditional = self.conditional_log_hazard(times)
        limits = conditional.value + np.log(self.frailty.cluster_limits(conditional.gradient))
        limits = stretched_to_contain(value, limits)
        return Estimate.from_limits(value, limits, alpha, SCALES["hazard"])

    def conditional_log_hazard(self, times: Array) -> ValueAndGradient:
        """Return the log hazard at a frailty of 1, which is unknown before the first entry."""
        baseline = self.hazards.baseline
        value, gradient = self.hazards.log_hazard(times)
        value = np.where(times < baseline.origin, -np.inf, value)
        return ValueAndGradient(np.where(times < baseline.entry, np.nan, value), gradient)
