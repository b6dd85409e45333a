"""One frailty U for each subject, which multiplies one hazard and, as U ** power, a second."""

from collections.abc import Iterator, Mapping

import numpy as np

from lpsfrailty._core.frailty_model import BatchTerms, ClusterTerms, FrailtyModel, ScalarParameter
from lpsfrailty._frailty.powers.integral import EventCounts, PowerIntegral
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array

POWER_NAME = "power"
POWER_PRIOR_DEVIATION = 5.0
"""The prior standard deviation of the power, which keeps it finite where the data do not."""
LARGEST_POWER = 10.0
"""No power beyond this, on either side of 0, is tried."""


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

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        # Without a frailty the data say nothing of the power, which is left to its prior.
        return scalars if frailty_parameter > 0 else np.zeros(1)
