"""A whole fit as plain values, and back: the state of each hazard, and what joins them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lpsfrailty._core.frailty_model import Grid
from lpsfrailty._core.methods import METHODS, Settings
from lpsfrailty._core.posterior import HazardPosterior, Posterior
from lpsfrailty._cox.fit import CoxEstimate
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.states.designs import rejoined
from lpsfrailty._data.states.layout import StateRows, TransitionLayout
from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.lps import LPSFit, SplineSubmodel
from lpsfrailty._fit.specification import Specification
from lpsfrailty._frailty.powers.model import POWER_NAME
from lpsfrailty._io.migrations import migrated
from lpsfrailty._io.state import (
    State,
    read_design,
    read_fields,
    read_structure,
    write_design,
    write_fields,
    write_structure,
)
from lpsfrailty._models.cox import CoxFit
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._models.single import SingleHazard
from lpsfrailty._models.states import MultiState
from lpsfrailty._numerics import Array, concat


def to_state(fit: Fit) -> State:
    """Return the state of a fit, whose key ``model`` names its kind."""
    if isinstance(fit, CoxFit):
        of_cox = {"model": "cox", "ties": fit.ties, "estimate": write_fields(fit.estimate)}
        return write_design(fit.design) | of_cox
    assert isinstance(fit, LPSFit)
    specification = fit.specification
    if layout := fit.transitions:
        return {
            "model": "states",
            "parts": [_write_hazard(submodel, np.zeros(0)) for submodel in fit.submodels],
            "follow_up": write_design(fit.follow_up_design),
            "layout": write_fields(layout, rows=write_fields(layout.rows)),
            "fixed": specification.fixed,
            "scalars": fit.parameters[fit.submodels[-1].positions.stop : -1],
            "covariance": fit.covariance,
        }
    if not isinstance(specification, RecurrenceAndDeath):
        (submodel,) = fit.submodels
        return _write_hazard(submodel, fit.parameters[submodel.positions.stop : -1])
    return {
        "model": "joint",
        "parts": [_write_hazard(submodel, np.zeros(0)) for submodel in fit.submodels],
        "layout": write_fields(specification.layout),
        "held": specification.fixed.get(POWER_NAME),
        "power": float(fit.parameters[-2]),
        "covariance": fit.covariance,
    }


def _write_hazard(submodel: SplineSubmodel, covariance_parameters: Array) -> State:
    """Write a hazard with its margin of the posterior, which ends in the frailty parameter."""
    fit, family = submodel.fit, submodel.fit.family
    last = len(fit.parameters) - 1
    margin = np.r_[submodel.positions, last - len(covariance_parameters) : last + 1]
    posterior = write_fields(
        fit.posterior.hazards[submodel.index],
        mean=submodel.parameters,
        spread=covariance_parameters,
        v=fit.frailty_parameter,
        covariance=fit.covariance[np.ix_(margin, margin)],
        log_likelihood=fit.log_likelihood,
        converged=fit.converged,
        passes=fit.posterior.passes,
        grid=fit.posterior.grid and fit.posterior.grid._asdict(),
    )
    return write_design(submodel.design) | {
        "model": "lps",
        "distribution": family.m if isinstance(family, PVF) else family.name,
        "settings": write_fields(fit.settings, method=fit.settings.method.name),
        "posterior": posterior,
        "structure": write_structure(submodel.structure),
    }


def from_state(
    state: State, version: int, given: Mapping[str, Any], caller: Mapping[str, Any]
) -> Fit:
    """Return the fit, looking for the formula's functions among ``given`` and the caller's."""
    parts = [migrated(part, version) for part in state.get("parts", [state])]
    designs = [read_design(part, given, caller) for part in parts]
    if state["model"] == "cox":
        estimate = read_fields(CoxEstimate, state["estimate"])
        return CoxFit(designs[0], state["ties"], estimate.with_near_ties_merged(designs[0].rows))

    last, hazards = parts[-1], []
    for part, design in zip(parts, designs, strict=True):
        mean, varying = part["posterior"]["mean"], design.rows.predictors.varying
        structure = read_structure(part["structure"]).refined(mean, varying)
        hazards.append(read_fields(HazardPosterior, part["posterior"], structure=structure))
    name, stored = last["distribution"], last["posterior"]
    family = resolve_family(name) if isinstance(name, str) else PVF(name)
    method = METHODS[last["settings"]["method"]]
    settings = read_fields(Settings, last["settings"], family=family, method=method)

    specification: Specification
    if state["model"] == "states":
        whole = read_design(state["follow_up"], given, caller)
        paths = read_fields(StateRows, state["layout"]["rows"])
        transitions = read_fields(TransitionLayout, state["layout"], rows=paths)
        designs = rejoined(whole, designs, transitions)
        specification = MultiState(whole, designs, transitions, settings, state["fixed"])
        scalars, covariance = state["scalars"], state["covariance"]
    elif state["model"] == "joint":
        layout = read_fields(JointLayout, state["layout"])
        recurrent, terminal = designs
        if len(layout.recurrence) != len(terminal.rows):
            raise ValueError("its two parts do not match")
        specification = RecurrenceAndDeath(recurrent, terminal, layout, settings, state["held"])
        scalars, covariance = state["power"], state["covariance"]
    else:
        specification = SingleHazard(designs[0], settings)
        scalars, covariance = stored["spread"], stored["covariance"]
    parameters = concat(*(part["posterior"]["mean"] for part in parts), scalars, stored["v"])
    if covariance.shape != (len(parameters),) * 2:
        raise ValueError("its covariance does not match its parameters")
    outcome = stored["log_likelihood"], stored["converged"], stored["passes"]
    grid = Grid(**stored["grid"]) if stored.get("grid") else None
    posterior = Posterior(tuple(hazards), parameters, covariance, *outcome, grid=grid)
    return LPSFit(specification, posterior)
