"""The state of an older format, brought up to the present one."""

import numpy as np

from lpsfrailty._hazard.basis import TimeBasis
from lpsfrailty._io.state import State


def migrated(state: State, version: int) -> State:
    """Return the state in the present format."""
    for step in _STEPS[version - 1 :]:
        step(state)
    return state


def _from_1(state: State) -> None:
    """Format 1 took times as exact, and gave each stratum splines of its own and nothing else."""
    state["rows"]["subject"] = state["design"]["subjects"] = state["sandwich"] = None
    state["rows"]["terms"] = state["design"]["levels"] = state["source"]["related"] = ()
    state["predictors"] |= {"groups": None, "slopes": None}
    if state["model"] == "cox":
        return
    state["settings"] |= {"resolution": 0.0, "small_sample": False}
    state["posterior"] |= {"misfit": np.zeros((0, 5)), "spread": np.zeros(0)}
    parts, no_steps = state["structure"], np.zeros((0, 3))
    first = parts["baselines"][0]
    parts |= {
        "common": {"basis": first, "reduction": np.zeros((first["size"], 0)), "steps": no_steps},
        "baselines": [
            basis
            | {"mesh": _mesh(basis), "own": {"basis": basis, "reduction": None, "steps": no_steps}}
            for basis in parts["baselines"]
        ],
        "clock": {
            "lattice": {"resolution": 0.0, "offset": 0.0, "slack": 0.0},
            "ties": no_steps,
            "coarseness": 0.0,
        },
        "stratum_means": None,
    }
    for smooth in parts["smooths"]:
        smooth["knots"] = np.linspace(smooth["low"], smooth["high"], len(smooth["means"]) - 2)


def _mesh(basis: State) -> State:
    """Return the paper's segments, or ones that reading refines to suit the stored spline."""
    edges, order = np.linspace(0, basis["end"], 301), 1
    if not basis["stepped"]:
        axis = TimeBasis(basis["origin"], basis["end"], basis["warp"], basis["size"])
        edges, order = np.unique(axis.knots(-(-108 // (axis.size - 3)))), 5
    return {"edges": edges, "flat_until": -np.inf, "order": order, "stepped": basis["stepped"]}


def _from_2(state: State) -> None:
    """Give each key that format 3 added the value that leaves an older fit as it was."""
    state["prior"] = None
    state["source"]["reading"] = 1
    state["design"]["censoring_codes"] = ""
    state["estimate" if state["model"] == "cox" else "posterior"]["shrinkage"] = 0.0
    state["rows"]["weights_count_clusters"] = False
    if state["model"] != "cox":
        structure = state["structure"]
        for smooth in structure["smooths"]:
            smooth["by_differences"] = True
        for effect in structure["effects"]:
            effect["units"] = None
        for curve in (structure["common"], *(part["own"] for part in structure["baselines"])):
            curve["log_time"] = None


_STEPS = [_from_1, _from_2]
