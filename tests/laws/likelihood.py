"""What holds at the maximum of a likelihood, whatever the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from tests.laws.cases import original_case
from tests.laws.checks import answered_by, require
from tests.laws.models import Trait

# Each model chooses its own smoothing, and it is the penalised likelihood that is at its maximum.
# A degree of freedom more in a smooth gains about 1/2, so this allows for a fifth of one.
SMOOTHING_ALLOWANCE = 0.1
# For each event: ten times the step in the log hazard at which the search stops.
EVENT_TOLERANCE = 1e-5


class Smaller(NamedTuple):
    name: str
    fields: dict


def smaller_models(model):
    if not gives(model, "llf"):
        return []
    smaller = dict(model.nested)
    if " + x" in model.terms:
        smaller["x held at 0.4"] = {"terms": model.terms.replace(" + x", " + offset(0.4 * x)")}
    return [Smaller(name, fields) for name, fields in smaller.items()]


def gives(model, quantity_name):
    return any(quantity.name == quantity_name for quantity in answered_by(model))


def nested_models_fit_no_better(model):
    case = original_case(model.name)
    allowance = 0 if Trait.COX in model.traits else SMOOTHING_ALLOWANCE

    def complaint_about(nested):
        gain = replace(case, model=replace(model, **nested.fields)).fit.llf - case.fit.llf
        return None if gain <= allowance else f"has a log-likelihood higher by {gain:.4g}"

    require("nested models fit no better", model, smaller_models(model), complaint_about)


def excess_by_residuals(case):
    hazards = case.ask(next(q for q in answered_by(case.model) if q.name == "residuals martingale"))
    return pd.concat(hazards, axis=1)


def excess_by_prediction(case):
    """Take each row's fitted events as its cluster's frailty times its cumulative hazard."""
    rows, fit = case.data, case.fit
    options = {"kind": "cumulative_hazard", "frailty": "conditional", "extrapolate": True}
    at_stop = fit.predict_array(rows, rows["stop"], **options).diagonal()
    at_start = fit.predict_array(rows, rows["start"], **options).diagonal()
    frailty = 1
    if Trait.NO_FRAILTY not in case.model.traits:
        frailty = rows["id"].map(fit.frailties()["estimate"])
    return ((rows["status"] - frailty * (at_stop - at_start)) * case.frequencies).to_frame()


class Excess(NamedTuple):
    """A way to find each row's observed less its fitted events, with a column for each hazard."""

    name: str
    find: Callable
    needs: str
    exempt: dict[Trait, str]


PENALISED_LEVEL = {Trait.PAPER: "The published ridge penalty shrinks the baseline's level."}
EXCESSES = [
    Excess("residuals martingale", excess_by_residuals, "residuals martingale", PENALISED_LEVEL),
    Excess(
        "predict cumulative_hazard",
        excess_by_prediction,
        "predict_array",
        PENALISED_LEVEL
        | {
            Trait.LEFT_TRUNCATED: "The conditioning on entry has a share of the events.",
            Trait.INTERVAL_CENSORED: "The time at risk is not known.",
            Trait.TIED_TIMES: "An event is at risk for only part of its last unit of time.",
            Trait.MULTILEVEL: "The mean of a product of effects is not the product of their means.",
            Trait.JOINT: "The curves are those of death, whose frailty is a power of U.",
            Trait.STATES: "The curves are chances of being in a state.",
            Trait.CHANGING_FRAILTY: "A cluster has no single frailty.",
            Trait.POOLED: "Each imputation has its own rows.",
        },
    ),
]


def excesses_of(model):
    return [e for e in EXCESSES if gives(model, e.needs) and not model.traits & set(e.exempt)]


def fitted_events_add_up(model):
    case = original_case(model.name)
    weights = case.data.get(model.options.get("sampling_weights"), 1)

    def complaint_about(excess):
        by_row = excess.find(case).mul(weights, axis=0)
        totals = by_row.groupby(case.data["arm"], observed=True).sum().rename(index=str)
        totals.loc["all"] = by_row.sum()
        if (totals.abs() <= EVENT_TOLERANCE * case.data["status"].sum()).all(axis=None):
            return None
        return f"observed less fitted events are {totals.T.to_dict('list')}"

    require("fitted events add up", model, excesses_of(model), complaint_about)
