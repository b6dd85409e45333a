"""The table of models. A new kind of model needs only a row in ``MODELS``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial

import pandas as pd

from lpsfrailty import PVF, coxfrail, jointfrail, lpsfrail, msfrail, pool
from tests.laws import samples

FROM_ZERO = "Surv(stop, status)"
START_STOP = "Surv(start, stop, status)"
INTERVAL = "Surv(lower, upper, type='interval2')"


class Trait(Enum):
    """What a model is, as far as that decides which questions and laws have a meaning."""

    NO_FRAILTY = auto()
    UNCLUSTERED = auto()
    RANDOM_SLOPE = auto()
    TIED_TIMES = auto()
    RECURRENT = auto()
    LEFT_TRUNCATED = auto()
    INTERVAL_CENSORED = auto()
    SMOOTH_TERM = auto()
    ROBUST = auto()
    FREQUENCY_WEIGHTS = auto()
    SAMPLING_WEIGHTS = auto()
    PAPER = auto()
    MULTILEVEL = auto()
    NORMAL_EFFECTS_ONLY = auto()
    EMPTY_CELL = auto()
    COX = auto()
    JOINT = auto()
    FIXED_POWER = auto()
    STATES = auto()
    CHANGING_FRAILTY = auto()
    POOLED = auto()
    PRIOR = auto()
    EMPTY_LEVEL = auto()


@dataclass(frozen=True, eq=False)
class Model:
    """One kind of model, with a sample to fit it to."""

    name: str
    terms: str
    traits: set[Trait] = field(default_factory=set)
    sample: Callable[[], pd.DataFrame] = samples.clustered
    response: str = FROM_ZERO
    fitter: Callable = lpsfrail
    options: dict = field(default_factory=dict)
    """The fitter's options. One that is a function is called with the data."""
    random_term: str = "id"
    """The row of ``variance_components`` that questions about one term ask for."""
    nested: dict[str, dict] = field(default_factory=dict)
    """Smaller models within this one, each as the fields in which it differs."""
    changed_by: dict[str, list[str]] = field(default_factory=dict)
    """For a law, the public names whose meaning it changes in this model alone."""
    questions: list[str] | None = None
    """The only quantities to ask for, where the row differs from another in one respect."""
    only_change: str | None = None
    """The only change to make, by the name of its law, where the row is there for that one."""


def pooled_lpsfrail(formula, data, **options):
    """Pool the fits to two imputations of x."""
    imputations = [data, data.assign(x=data["x_imputed"])]
    return pool([lpsfrail(formula, imputed, **options) for imputed in imputations])


FIXED = "arm + x"
SHARED = "arm + x + frailty(id)"
NO_FRAILTY = {"no frailty": {"terms": FIXED, "options": {}}}
ONE_LEVEL = {"one level": {"terms": SHARED}}


def _shared(name, traits=(), **fields):
    return Model(name, SHARED, set(traits), **{"nested": NO_FRAILTY} | fields)


def _multilevel(name, random_terms, traits=(), sample=samples.centres, **fields):
    return Model(name, f"{FIXED} + {random_terms}", {Trait.MULTILEVEL, *traits}, sample, **fields)


def _joint(name, sample, traits=(), **options):
    options = {"terminal": "death ~ arm + x", **options}
    powers = [] if "power" in options else [0, 1]
    nested = {f"power {power}": {"options": options | {"power": power}} for power in powers}
    traits = {Trait.JOINT, Trait.RECURRENT, *traits}
    return Model(name, SHARED, traits, sample, START_STOP, jointfrail, options, nested=nested)


# The shared frailty's distribution enters other answers only by way of these.
_OF_DISTRIBUTION = [
    *("conf_int", "llf", "test_ph", "residuals martingale", "residuals cox_snell", "summary"),
    *("frailty_variance", "frailty_summary", "frailty_summary with Wald limits", "test_frailty"),
    *("variance_components", "median_hazard_ratio", "frailties", "random_effects", "plot_funnel"),
    *("observed_expected against the fit", "predict marginal", "predict cluster", "predict hazard"),
    *("predict from a later start", "predict_array", "predict_quantile", "rmst", "forecast"),
    *("standardize survival from a later start", "marginal_hazard_ratio", "draws", "predict_draws"),
]
# A power that is held changes the search and the uncertainty, but no formula for a curve.
_OF_POWER = [
    *("params of all hazards", "llf", "aic", "df_model", "anova", "power", "test_power", "draws"),
    *("frailty_summary", "variance_components", "test_frailty", "frailties", "test_ph", "summary"),
    *("residuals martingale", "predict marginal", "predict expected_events", "predict_draws"),
]


def _distributed(name, distribution):
    return _shared(name, options={"distribution": distribution}, questions=_OF_DISTRIBUTION)


MODELS = [
    Model("no frailty", FIXED, {Trait.NO_FRAILTY, Trait.UNCLUSTERED}),
    _shared("gamma"),
    _distributed("inverse Gaussian", "inverse_gaussian"),
    _distributed("positive stable", "positive_stable"),
    _distributed("lognormal", "lognormal"),
    _distributed("PVF", PVF(0.8)),
    _shared("tied times", [Trait.TIED_TIMES], sample=samples.rounded),
    _shared("recurrent", [Trait.RECURRENT], sample=samples.recurrent, response=START_STOP),
    _shared(
        "left truncation",
        [Trait.LEFT_TRUNCATED],
        sample=samples.late_entry,
        response=START_STOP,
        options={"left_truncated": True},
    ),
    _shared(
        "interval censoring", [Trait.INTERVAL_CENSORED], sample=samples.visits, response=INTERVAL
    ),
    Model("strata", f"{SHARED} + strata(site)"),
    Model(
        "pspline",
        "arm + pspline(x) + frailty(id)",
        {Trait.SMOOTH_TERM},
        samples.curved,
        nested={"a straight line": {"terms": SHARED}},
    ),
    Model(
        "tvc",
        "arm + tvc(x) + frailty(id)",
        {Trait.SMOOTH_TERM},
        samples.reversing,
        nested={"a constant effect": {"terms": SHARED}},
    ),
    Model(
        "empty cell",
        "grade * arm + x",
        {Trait.NO_FRAILTY, Trait.UNCLUSTERED, Trait.EMPTY_CELL},
        samples.empty_cell,
        # A main effect beside its interaction is that at the other factor's reference level.
        changed_by={"level order": ["wald_test_terms", "test_ph"]},
    ),
    Model("robust", f"{FIXED} + cluster(id)", {Trait.NO_FRAILTY, Trait.ROBUST}),
    _shared(
        "frequency weights",
        [Trait.FREQUENCY_WEIGHTS],
        options={"weights": "count"},
        nested={"no frailty": {"terms": FIXED}},
    ),
    _shared(
        "sampling weights",
        [Trait.ROBUST, Trait.SAMPLING_WEIGHTS],
        options={"sampling_weights": "sampling_weight"},
        nested={},
    ),
    _shared("paper", [Trait.PAPER], options={"method": "paper"}, nested={}),
    _multilevel("nested", "(1 | centre/id)", random_term="centre", nested=ONE_LEVEL),
    _multilevel("crossed", "(1 | id) + (1 | surgeon)", random_term="surgeon", nested=ONE_LEVEL),
    _multilevel(
        "slopes",
        "(1 + arm | centre)",
        [Trait.NORMAL_EFFECTS_ONLY, Trait.RANDOM_SLOPE],
        random_term="centre",
        # The intercept, and so its variance and its effects, are those of the reference arm.
        changed_by={
            "level order": [
                "variance_components",
                "median_hazard_ratio",
                "random_effects",
                "test_frailty",
            ]
        },
        nested={"no correlation": {"terms": f"{FIXED} + (1 + arm || centre)"}},
    ),
    _multilevel(
        "related",
        "(1 | relative)",
        [Trait.NORMAL_EFFECTS_ONLY],
        sample=samples.siblings,
        options={"correlation": samples.sibling_correlation},
        random_term="relative",
        nested=NO_FRAILTY,
    ),
    Model("Cox", FIXED, {Trait.COX, Trait.NO_FRAILTY, Trait.UNCLUSTERED}, fitter=coxfrail),
    _shared("Cox frailty", [Trait.COX], fitter=coxfrail),
    Model(
        "Cox robust",
        f"{FIXED} + cluster(id)",
        {Trait.COX, Trait.NO_FRAILTY, Trait.ROBUST},
        fitter=coxfrail,
    ),
    _shared(
        "Cox recurrent",
        [Trait.COX, Trait.RECURRENT],
        sample=samples.recurrent,
        response=START_STOP,
        fitter=coxfrail,
    ),
    _joint("joint calendar", samples.recurrent),
    _joint("joint gap", partial(samples.recurrent, "gap"), timescale="gap"),
    _joint("joint once only", samples.coarse_illness_and_death, recurs=False),
    replace(
        _joint("joint fixed power", samples.recurrent, [Trait.FIXED_POWER], power=1),
        questions=_OF_POWER,
    ),
    _shared("pooled", [Trait.POOLED], fitter=pooled_lpsfrail, nested={}),
]

# Robust errors change nothing else in these models, so only the errors are asked for.
MODELS += [
    _multilevel(
        "nested robust",
        "(1 | centre/id)",
        [Trait.ROBUST],
        options={"cov_type": "robust"},
        questions=["bse", "variance_components"],
    ),
    replace(
        _joint("joint robust", samples.recurrent, [Trait.ROBUST], cov_type="robust"),
        questions=["bse", "variance_components"],
    ),
]

# A prior changes only the search, and a level without events only the limits.
_OF_COEFFICIENTS = ["conf_int", "conf_int profile", "aic"]
_OF_EMPTY_LEVEL = ["conf_int of an empty level", "standardize risk"]
MODELS += [
    replace(
        model,
        name=f"{model.name} with a prior",
        traits=model.traits | {Trait.PRIOR},
        options=model.options | {"prior": "weak"},
        questions=_OF_COEFFICIENTS,
    )
    for model in MODELS
    if model.name in ("gamma", "robust", "nested", "Cox", "joint fixed power", "pooled")
]
MODELS += [
    Model(
        f"{name} with an empty level",
        f"{FIXED} + spared",
        {Trait.NO_FRAILTY, Trait.EMPTY_LEVEL, *traits},
        samples.empty_level,
        fitter=fitter,
        questions=_OF_EMPTY_LEVEL,
    )
    for name, traits, fitter in (("smooth", [], lpsfrail), ("Cox", [Trait.COX], coxfrail))
]


def _states(name, sample, traits=(), terms=SHARED, questions=None, **options):
    response, first = FROM_ZERO, "1"
    if sample is not samples.causes:
        response, first = START_STOP, "event-free -> 1"
        options["subject"] = "subject"
    kept = {key: options[key] for key in ("subject", "timescale") if key in options}
    return Model(
        name,
        terms,
        {Trait.STATES, *traits},
        sample,
        response,
        msfrail,
        options,
        random_term="id" if options.get("dependence") == "shared" else f"id[{first}]",
        nested={"no frailty": {"terms": FIXED, "options": kept}} if terms == SHARED else {},
        questions=questions,
    )


# How the transitions' frailties are related enters other answers only by way of these.
_OF_DEPENDENCE = [
    *("params of all hazards", "llf", "df_model", "variance_components", "test_frailty", "summary"),
    *("frailties", "residuals martingale", "test_ph", "predict marginal", "predict cluster"),
]
MODELS += [
    _states("competing risks", samples.causes),
    _states(
        "correlated causes", samples.causes, (), SHARED, _OF_DEPENDENCE, dependence="correlated"
    ),
    _states("three states", samples.three_states, [Trait.NO_FRAILTY, Trait.UNCLUSTERED], FIXED),
    _states(
        "three states in gap time",
        partial(samples.three_states, "gap"),
        questions=_OF_DEPENDENCE,
        timescale="gap",
        dependence="shared",
    ),
    _states(
        "three states with sampling weights",
        samples.three_states,
        [Trait.ROBUST, Trait.SAMPLING_WEIGHTS],
        questions=["bse", "variance_components", "test_ph", "fine_gray", "predict marginal"],
        sampling_weights="sampling_weight",
    ),
]

# A changing frailty has its own curves, residuals and paths, but not tests of coefficients.
_OF_PROCESS = [
    *_OF_DISTRIBUTION,
    *("aic", "anova", "test_frailty of the half-life", "random_effects over time", "compare_cox"),
    *("residuals schoenfeld", "concordance with frailties", "standardize rmst", "plot_frailties"),
    *("predict expected_events", "forecast with future covariates", "hazard_ratio_table"),
    *("plot_survival", "plot_diagnostics"),
]
_CHANGING = f"{FIXED} + tvc(frailty(id))"
MODELS += [
    Model(
        "changing frailty",
        _CHANGING,
        {Trait.CHANGING_FRAILTY, Trait.RECURRENT},
        samples.drifting,
        START_STOP,
        nested={"a constant frailty": {"terms": SHARED, "options": {"distribution": "lognormal"}}},
        questions=_OF_PROCESS,
    ),
    Model(
        "changing frailty of centres",
        f"{_CHANGING} + strata(site)",
        {Trait.CHANGING_FRAILTY, Trait.ROBUST, Trait.SAMPLING_WEIGHTS},
        samples.early_and_late,
        options={"sampling_weights": "sampling_weight"},
        questions=["bse", "variance_components", "random_effects over time", "validate"],
    ),
]

# Samples on which the search or the limits are hard to get right.
MODELS += [
    replace(
        _joint(
            "joint flat likelihood", partial(samples.illness_and_death, 80, seed=8), recurs=False
        ),
        questions=["llf"],
    ),
    replace(
        _joint(
            "joint uncertain power", partial(samples.illness_and_death, 100, seed=1), recurs=False
        ),
        questions=["standardize expected_events"],
        only_change="row order",
    ),
    Model(
        "slopes on the boundary",
        "dose + (1 + dose | id)",
        {Trait.MULTILEVEL, Trait.NORMAL_EFFECTS_ONLY},
        samples.three_doses,
        questions=["llf"],
    ),
]
