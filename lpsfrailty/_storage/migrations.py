"""The state of an older format, brought up to the present one."""

from lpsfrailty._storage.state import State


def migrated(state: State, version: int) -> State:
    """Return the state in the present format."""
    for step in _STEPS[version - 1 :]:
        step(state)
    return state


def _from_1(state: State) -> None:
    state["rows"]["subject"] = state["design"]["subjects"] = None
    if state["model"] == "lps":
        state["settings"]["small_sample"] = False


_STEPS = [_from_1]
