"""The laws that the package breaks today.

Each combination that an entry matches is a strict expected failure, so a fix makes the suite fail
until the entry is narrowed or removed. Models and quantities are shell patterns of their names.
A quantity that a model does not answer is left out of the other laws until its entry goes.
"""

from dataclasses import dataclass

ANSWERS = "answers or refuses"
DRAWS = "draws or refuses"
NESTING = "nested models fit no better"
EVENTS = "fitted events add up"


@dataclass(frozen=True)
class KnownFailure:
    fault: str
    laws: list[str]
    models: list[str]
    quantities: list[str]


MISSING_ANSWERS = [
    KnownFailure(
        "A joint fit lacks the method or the option, and raises AttributeError or TypeError.",
        [ANSWERS, DRAWS],
        ["joint *"],
        [
            "params of both hazards",
            "bic",
            "edf",
            "smoothing",
            "variance_components",
            "median_hazard_ratio",
            "random_effects",
            "predict conditional",
            "predict cluster",
            "* from a later start",
            "predict_array",
            "predict_quantile",
            "rmst",
            "marginal_hazard_ratio",
            "forecast with future covariates",
            "residuals *",
            "test_frailty",
            "test_ph",
            "validate *",
            "compare_cox",
            "plot_calibration",
            "plot_diagnostics",
        ],
    ),
    KnownFailure(
        "A joint fit refuses a question that has a meaning for it.",
        [ANSWERS],
        ["joint *"],
        ["anova", "concordance*", "predict hazard"],
    ),
    KnownFailure(
        "A multilevel fit refuses a question that has a meaning for it.",
        [ANSWERS],
        ["nested", "crossed", "slopes", "related"],
        ["forecast", "concordance with frailties"],
    ),
]

MISSING_OPTIONS = [
    KnownFailure(
        "The model has no robust errors.", [ANSWERS], ["nested robust", "joint robust"], ["bse"]
    ),
    KnownFailure("A joint model takes no weights.", ["weights are repeats"], ["joint *"], ["*"]),
]

WRONG_ANSWERS = []

KNOWN_FAILURES = MISSING_ANSWERS + MISSING_OPTIONS + WRONG_ANSWERS
