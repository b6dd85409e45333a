"""The curves of new rows in clusters whose paths are partly known from their data.

An estimate averages over the posterior of the path. Its limits are for the cluster's own curve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate, stretched_to_contain
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.process.population import NEGLIGIBLE_HAZARD
from lpsfrailty._prediction.process.posterior import PathPosterior
from lpsfrailty._prediction.scales import SCALES


def within_mean(minus_log_survival: Array, mean: Array) -> Array:
    """Keep the first from passing the mean cumulative hazard, or being lost in rounding."""
    return np.where(mean < NEGLIGIBLE_HAZARD, mean, np.clip(minus_log_survival, 0, mean))


def with_own_limits(value: Array, log_limits: Array, kind: str, alpha: float) -> Estimate:
    """Return a hazard or a count with the limits of the cluster's own."""
    value = np.log(value)
    return Estimate.from_limits(value, stretched_to_contain(value, log_limits), alpha, SCALES[kind])


@dataclass(kw_only=True)
class ClusterCurves(RowCurves):
    """The curves of rows in fitted clusters, with one chain of the ``posterior`` for each row."""

    posterior: PathPosterior

    @cached_property
    def _edges(self) -> Array:
        return self.posterior.periods.bounds[None, :-1]

    @cached_property
    def _at_edges(self) -> Array:
        return self.hazards.cumulative(self._edges).value

    @cached_property
    def _since_start_at_edges(self) -> ValueAndGradient:
        value, gradient = self.conditional_cumulative_hazard(self._edges)
        value[:, 0] = gradient[:, 0] = 0
        return ValueAndGradient(value, gradient)

    def _from_entry(self, times: Array) -> ValueAndGradient:
        """Return minus the log of survival. Its limits need no gradient, so that is left at 0."""
        at_times = self.hazards.cumulative(times)
        gradient = np.zeros_like(at_times.gradient)
        value = self.posterior.survival(self._at_edges, at_times.value, times)[0]
        return ValueAndGradient(value, gradient)

    def _own(self, times: Array, alpha: float) -> tuple[Array, Array]:
        """Return the posterior mean of the cumulative hazard, and the logs of its limits."""
        conditional = self.conditional_cumulative_hazard(times)
        mean, shape = self.posterior.own_hazard(self._since_start_at_edges, conditional, times)
        return mean.value, shape.limits(mean, self.frailty.moments, alpha)

    def cumulative_hazard(self, times: Array) -> ValueAndGradient:
        total = self._from_entry(np.maximum(times, self.hazards.baseline.entry))
        if self.hazard_before_start is None:
            return total
        return self.since_start(total, self._from_entry(self.start), times)

    def cumulative_hazard_limits(self, times: Array, influence: Array, alpha: float) -> Array:
        """Return the limits at each time, since the path is not a single factor on them all."""
        return np.asarray(np.exp(self._own(times, alpha)[1]))

    def curve(self, times: Array, kind: str, alpha: float) -> Estimate:
        value, limits = self._own(times, alpha)
        if kind != "expected_events":
            value = within_mean(self.cumulative_hazard(times).value, value)
        return with_own_limits(value, limits, kind, alpha)

    def hazard(self, times: Array, alpha: float) -> Estimate:
        log_hazard = self.conditional_log_hazard(times)
        frailty, shape = self.posterior.at(times)
        gradient = frailty.gradient + frailty.value[:, :, None] * log_hazard.gradient
        limits = shape.limits(frailty._replace(gradient=gradient), self.frailty.moments, alpha)
        at_times = self.hazards.cumulative(times).value
        of_survivors = self.posterior.survival(self._at_edges, at_times, times)[1]
        value = np.exp(log_hazard.value) * of_survivors
        return with_own_limits(value, limits + log_hazard.value, "hazard", alpha)
