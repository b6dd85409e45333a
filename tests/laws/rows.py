"""A row of the tables of quantities and displays, and the reasons that several rows share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from tests.laws.models import Trait


@dataclass(frozen=True)
class Quantity:
    """One question to put to a fit."""

    name: str
    """The public name, and after a space whatever tells this row from others of that name."""
    ask: Callable
    """Takes the results and the case. Returns a table, a dict of columns, an array or a number."""
    refused: dict[Trait, str] = field(default_factory=dict)
    """The models that must refuse the question, each with the reason."""
    changed_by: dict[str, str] = field(default_factory=dict)
    """The laws that do not apply, each with the reason."""
    only: Trait | None = None
    """The trait without which a model is not asked at all."""
    not_of: set[Trait] = field(default_factory=set)
    """The traits with which a model is not asked at all."""
    per_hazard: bool = False
    """Whether a joint fit answers for each of its hazards in turn."""
    takes_newdata: bool = False
    """Whether it passes ``case.newdata`` in place of the fitted rows."""
    uses_fit: bool = True
    """False if it makes its own fits, and so is passed no results."""

    @property
    def public_name(self):
        return self.name.split()[0]

    def is_asked_of(self, model):
        if model.questions:
            return self.name in model.questions
        return self.only in (None, *model.traits) and not self.not_of & model.traits

    def refusal(self, model):
        """Return the reason that the model must refuse the question, if there is one."""
        if Trait.STATES in model.traits and self.public_name in OF_ONE_EVENT:
            return "It describes one kind of event, with nothing to compete with it."
        return next((why for trait, why in self.refused.items() if trait in model.traits), None)


OF_ONE_EVENT = {
    *("forecast", "marginal_hazard_ratio", "predict_draws", "predict_quantile", "rmst"),
    *("compare_cox", "observed_expected", "plot_funnel", "plot_survival"),
}
"""The public names that a multi-state model must refuse."""

# Reasons to refuse that several rows share.
NO_FRAILTY = {Trait.NO_FRAILTY: "The model has no frailty."}
ONE_FIT = {Trait.POOLED: "It belongs to one fit; Rubin's rules do not combine it."}
ONE_HAZARD = dict.fromkeys([Trait.JOINT, Trait.STATES], "It is defined for a single hazard.")
STEP_BASELINE = {Trait.COX: "A Cox model has no smooth baseline or terms."}
COX_CURVES = {Trait.COX: "A Cox model's curves are of no one cluster, but for a forecast."}
EXACT_TIMES = {Trait.INTERVAL_CENSORED: "It needs the times of the events."}
FROM_TIME_ZERO = EXACT_TIMES | {
    Trait.LEFT_TRUNCATED: "It needs everyone to be followed from time 0.",
    Trait.RECURRENT: "It needs one row for each subject.",
}
LIKELIHOOD = ONE_FIT | {Trait.SAMPLING_WEIGHTS: "A weighted sum is not a likelihood."}
SHARED_FRAILTY = NO_FRAILTY | {Trait.NORMAL_EFFECTS_ONLY: "No term is a shared frailty."}
ONE_FRAILTY = {Trait.CHANGING_FRAILTY: "It needs one frailty for each cluster, not a path."}
LIKELIHOOD_RATIO = ONE_FIT | {Trait.ROBUST: "A robust fit does not trust its likelihood."}
NO_CENTRES = (
    ONE_FIT
    | EXACT_TIMES
    | {
        Trait.UNCLUSTERED: "The model has no clusters.",
        Trait.JOINT: "A joint model's clusters are its subjects.",
        Trait.SAMPLING_WEIGHTS: "A weighted sum of events is not a Poisson count.",
    }
)

WITHOUT_COX_COUNTERPART = [
    Trait.LEFT_TRUNCATED,
    Trait.INTERVAL_CENSORED,
    Trait.SMOOTH_TERM,
    Trait.SAMPLING_WEIGHTS,
    Trait.MULTILEVEL,
    Trait.CHANGING_FRAILTY,
    Trait.JOINT,
    Trait.POOLED,
]

# Reasons for a law not to apply that several rows share.
REFERENCE_LEVEL = {"level order": "It is measured from the reference level."}
COVARIATES_ZERO = REFERENCE_LEVEL | {"covariate origin and scale": "It is the value at x = 0."}
ROW_BY_ROW = {
    "split rows": "It has a value for each row, and the parts' values do not add up.",
    "weights are repeats": "It has a value for each row, whatever the row's weight.",
}
WHOLE_ROWS = {"split rows": "It needs one row for each subject, from time 0."}
