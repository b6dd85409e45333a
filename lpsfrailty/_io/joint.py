"""A joint fit as plain values: the states of its two parts, and what joins them."""

from lpsfrailty._data.joint import JointLayout
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.powers.fit import JointPosterior
from lpsfrailty._io.state import State, to_state

_LAYOUT = "terminal", "expanded", "timescale", "recurs", "recurrence", "recurring"


def joint_state(fit: JointFit) -> State:
    """Return the state of a joint fit."""
    return {
        "model": "joint",
        "parts": [to_state(part) for part in fit.parts],
        "layout": {key: getattr(fit.layout, key) for key in _LAYOUT},
        "held": fit.held,
        "power": fit.power,
        "covariance": fit.posterior.covariance,
    }


def joint_from(state: State, parts: list[Fit]) -> JointFit:
    """Return the joint fit, given its parts as they were read."""
    first, second = parts
    assert isinstance(first, LPSFit) and isinstance(second, LPSFit)
    size = first.structure.size + second.structure.size + 2
    layout = JointLayout(**{key: state["layout"][key] for key in _LAYOUT})
    if (state["covariance"].shape, len(layout.recurrence)) != (
        (size, size),
        len(second.design.rows),
    ):
        raise ValueError("its two parts do not match")
    sides = first.posterior, second.posterior
    posterior = JointPosterior(sides, state["power"], state["covariance"])
    designs = [first.design, second.design]
    return JointFit(designs, layout, second.settings, state["held"], posterior)
