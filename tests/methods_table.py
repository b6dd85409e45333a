"""Write the manual's table of methods by models: ``python -m tests.methods_table``."""

import inspect

from lpsfrailty import (
    CoxFrailtyResults,
    JointFrailtyResults,
    LPSFrailtyResults,
    MultiStateResults,
    PooledResults,
)
from lpsfrailty._results.fitted_results import JointPart
from lpsfrailty._results.pooled_results import PooledJointResults, PooledStateResults
from lpsfrailty._results.state_results import TransitionResults
from tests.helpers import ROOT
from tests.laws.displays import DISPLAYS
from tests.laws.models import Trait
from tests.laws.quantities import QUANTITIES

PAGE = ROOT / "docs" / "methods.md"
CLASSES = (
    LPSFrailtyResults,
    CoxFrailtyResults,
    JointFrailtyResults,
    MultiStateResults,
    PooledResults,
)
HEADINGS = (
    "Method",
    "`lpsfrail`",
    "Several levels",
    "Changing frailty",
    "`coxfrail`",
    "`jointfrail`",
    "`msfrail`",
    "`pool`",
)
TOPICS = {
    "CoefficientMethods": "Coefficients",
    "WaldMethods": "Coefficients",
    "FrailtyMethods": "Frailties",
    "PredictionMethods": "Predictions",
    "ForecastMethods": "Predictions",
    "PopulationMethods": "Averages over a sample",
    "CentreMethods": "Centres and subgroups",
    "CheckMethods": "Checks",
    "PlotMethods": "Plots",
    "StateMethods": "Predictions",
}
OF_ONE_FRAILTY = ("frailty_summary", "frailty_variance", "plot_frailties")
"""A whole multi-state fit answers these only if its transitions share their frailty."""
OTHER_TOPIC = "The whole fit"
INTRODUCTION = """\
<!-- Written by `python -m tests.methods_table`. Run that in place of editing this page. -->

# Methods by model

Every kind of fit answers the same questions under the same names, which the
[reference](reference.md) describes. Asking one that has no meaning for a model raises a
`FormulaError` that gives the reason and what to do instead.

- "Each part" means `fit.recurrent` and `fit.terminal`, and "each transition" means `fit[name]`.
- A pool has a method where both its column and that of its fits say so.
- Some methods need more of the model or the data: `frailties` needs a frailty, and `validate` exact
  times. See also [what is refused](model-rules.md#what-is-refused).
"""


def topic_of(name):
    owners = (owner for kind in CLASSES for owner in inspect.getmro(kind) if name in vars(owner))
    return next((TOPICS[o.__name__] for o in owners if o.__name__ in TOPICS), OTHER_TOPIC)


def answered_with(trait, name):
    """Such fits share the class of ``lpsfrail``, so read the refusals that the laws check."""
    rows = [row for row in QUANTITIES + DISPLAYS if row.public_name == name]
    refused = rows and all(trait in row.refused for row in rows)
    return "yes" if hasattr(LPSFrailtyResults, name) and not refused else "no"


def cells(name):
    lps, cox, joint, states, pooled = ("yes" if hasattr(kind, name) else "no" for kind in CLASSES)
    if joint == "no" and hasattr(JointPart, name):
        joint = "each part"
    if name in OF_ONE_FRAILTY or (states == "no" and hasattr(TransitionResults, name)):
        states = "each transition"
    if hasattr(PooledJointResults, name) or hasattr(PooledStateResults, name):
        pooled = "yes"
    variants = (answered_with(each, name) for each in (Trait.MULTILEVEL, Trait.CHANGING_FRAILTY))
    return f"`{name}`", lps, *variants, cox, joint, states, pooled


def page():
    names = sorted({name for kind in CLASSES for name in dir(kind) if not name.startswith("_")})
    sections = [INTRODUCTION]
    for topic in dict.fromkeys([*TOPICS.values(), OTHER_TOPIC]):
        rows = [HEADINGS, ["---"] * len(HEADINGS)]
        rows += [cells(name) for name in names if topic_of(name) == topic]
        sections.append(f"## {topic}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows))
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
