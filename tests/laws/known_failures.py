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
    KnownFailure(
        "A pool lacks the method, and raises AttributeError.",
        [ANSWERS, DRAWS],
        ["pooled"],
        [
            "t_test",
            "wald_test",
            "nobs",
            "n_events",
            "n_clusters",
            "frailty_variance",
            "median_hazard_ratio",
            "baseline",
            "predict*",
            "rmst",
            "standardize *",
            "marginal_hazard_ratio",
            "forecast",
            "plot_baseline",
            "plot_effect",
            "plot_frailties",
            "plot_survival",
            "plot_expected_events",
            "plot_diagnostics",
            "plot_calibration",
        ],
    ),
    KnownFailure(
        "A pool does not say that the quantity belongs to one fit, but raises Python's own error.",
        [ANSWERS],
        ["pooled"],
        [
            "anova",
            "smooth_terms",
            "n_dropped",
            "converged",
            "df_model",
            "edf",
            "smoothing",
            "llf",
            "aic",
            "bic",
            "test_frailty",
            "frailties",
            "random_effects",
            "linear_predictor",
            "residuals *",
            "test_ph",
            "concordance*",
            "validate",
            "compare_cox",
        ],
    ),
]

MISSING_OPTIONS = [
    KnownFailure(
        "The model has no robust errors.", [ANSWERS], ["nested robust", "joint robust"], ["bse"]
    ),
    KnownFailure("A joint model takes no weights.", ["weights are repeats"], ["joint *"], ["*"]),
    KnownFailure("A pool cannot be saved.", ["saved and opened"], ["pooled"], ["*"]),
    KnownFailure(
        "A pool lacks the method, and raises AttributeError.",
        ["pool of identical fits"],
        ["*"],
        ["effect", "forecast with future covariates", "test_power"],
    ),
]

WRONG_ANSWERS = []

KNOWN_FAILURES = MISSING_ANSWERS + MISSING_OPTIONS + WRONG_ANSWERS
