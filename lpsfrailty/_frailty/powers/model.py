"""One frailty U for each subject, which multiplies one hazard and, as U ** power, a second."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from lpsfrailty._core.frailty_model import (
    FRAILTY_PARAMETER,
    BatchTerms,
    ClusterTerms,
    FrailtyModel,
    Restart,
    ScalarParameter,
)
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._frailty.powers.integral import EventCounts, PowerIntegral
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array

POWER_NAME = "power"
POWER_PRIOR_DEVIATION = 5.0
"""The prior standard deviation of the power, which keeps it finite where the data do not."""
LARGEST_POWER = 10.0
"""No power beyond this, on either side of 0, is tried."""
_WELL_DETERMINED = 0.4
"""With standard errors below this, for the power and the log variance, there is one maximum."""
_RESTARTS = (
    Restart(np.array([1.0, 1.0]), POWER_NAME),
    Restart(np.array([3.0, 0.3]), POWER_NAME),
    Restart(np.array([-1.5, 0.3]), POWER_NAME),
    Restart(np.array([0.0, 10.0]), FRAILTY_PARAMETER),
)
"""Powers and variances. With few events to a subject, the data fix little but their product, and
there may be a maximum at either end of that ridge, or on the ridge of the opposite sign."""


class PoweredFrailty(FrailtyModel):
    """The joint frailty model of two hazards."""

    scalars = (ScalarParameter(POWER_NAME, POWER_PRIOR_DEVIATION**-2, 0.0),)

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        integral = PowerIntegral(self.family, float(parameters[-1]), float(parameters[-2]))

        def terms(counts: EventCounts) -> ClusterTerms:
            value, gradient, hessian = integral.log_integrals(counts)
            return ClusterTerms(value, gradient.T, hessian.transpose(1, 2, 0))

        for states in hazards.evaluate(parameters):
            events = [state.batch.events for state in states]
            at_risk = terms(EventCounts(*events, *(state.at_risk.by_cluster for state in states)))
            before_entry = None
            if any(state.before_entry for state in states):
                none = np.zeros(len(events[0]))
                survived = [s.before_entry.by_cluster if s.before_entry else none for s in states]
                before_entry = terms(EventCounts(none, none, *survived)).times(-1)
            yield BatchTerms(states, at_risk, before_entry)

    def fixed_at_first(self) -> Mapping[str, float]:
        return {POWER_NAME: 0.0}

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        frailty_parameter = parameters[-1]
        if frailty_parameter <= MIN_FRAILTY_PARAMETER:
            power = self._power_that_climbs(hazards, parameters)
            if power is not None:
                variance = self.null_standard_error / (1 + power**2)
                yield Restart(np.array([power, variance]), POWER_NAME)
        elif np.all(standard_errors() / [1, frailty_parameter] < _WELL_DETERMINED):
            return
        yield from _RESTARTS

    def _power_that_climbs(self, hazards: HazardSet, parameters: Array) -> float | None:
        """Return the power at which the likelihood rises most surely from a variance of 0, if any.

        The score for the variance is a quadratic in the power, so three values give it everywhere.
        Its standard deviation is roughly in proportion to 1 + power ** 2.
        """
        known = np.array([-1.0, 0.0, 1.0])
        scores = [self._score_at_zero(hazards, parameters, power) for power in known]
        powers = np.linspace(-LARGEST_POWER, LARGEST_POWER, 401)
        quadratic = np.linalg.solve(np.vander(known), scores)
        standardised = np.polyval(quadratic, powers) / (1 + powers**2)
        return float(powers[standardised.argmax()]) if standardised.max() > 0 else None

    def _score_at_zero(self, hazards: HazardSet, parameters: Array, power: float) -> float:
        score, weights = 0.0, hazards.cluster_weights
        for batch in self.integrate(
            hazards, np.append(parameters[:-2], [power, MIN_FRAILTY_PARAMETER])
        ):
            weight = 1.0 if weights is None else weights[batch.states[0].batch.clusters]
            score += sum(float(np.sum(weight * terms.gradient[-1])) for _, terms in batch.parts())
        return score

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        # Without a frailty the data say nothing of the power, which is left to its prior.
        return scalars if frailty_parameter > 0 else np.zeros(1)
