"""The table of quantities. A new method needs only a row in ``QUANTITIES``.

A row asks its question in the terms of the case, and gives the answer in those of the original
sample: the original unit of time, scale of x, and labels and order of clusters and rows.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd

from lpsfrailty import anova, cross_validate
from tests.laws.models import Trait
from tests.laws.rows import (
    COVARIATES_ZERO,
    COX_CURVES,
    EXACT_TIMES,
    FROM_TIME_ZERO,
    LIKELIHOOD,
    LIKELIHOOD_RATIO,
    NO_CENTRES,
    NO_FRAILTY,
    ONE_FIT,
    ONE_FRAILTY,
    ONE_HAZARD,
    REFERENCE_LEVEL,
    ROW_BY_ROW,
    SHARED_FRAILTY,
    STEP_BASELINE,
    WHOLE_ROWS,
    WITHOUT_COX_COUNTERPART,
    Quantity,
)
from tests.laws.samples import ARMS, COPY_SHIFT

DRAWS_DIFFER = dict.fromkeys(
    ["covariate origin and scale", "pool of identical fits"],
    "A seed then gives other draws from the same distribution.",
)


def attribute(name, **fields):
    return Quantity(name, lambda fit, case: attrgetter(name)(fit), **fields)


def coefficients(name, ask):
    return Quantity(name, ask, changed_by=REFERENCE_LEVEL, per_hazard=True)


def in_original_time(table, case, power=1):
    """Convert the columns of a table whose unit is time to the given power."""
    columns = table.filter(regex="estimate|lower|upper|difference").columns
    return table.assign(**{name: table[name] / case.time_unit**power for name in columns})


def covariance(fit, case):
    return case.per_original_x(case.per_original_x(fit.cov_params()).T)


def hazard_ratios(fit, case):
    table = fit.hazard_ratios()
    ratios = ["hazard_ratio", "lower", "upper"]
    return table.assign(**np.exp(case.per_original_x(np.log(table[ratios]))))


def log_likelihood_shift(fit, case):
    """An event's density is per unit of time; a partial likelihood or a probability is not."""
    if case.model.traits & {Trait.COX, Trait.INTERVAL_CENSORED}:
        return 0
    events = (case.data["status"] > 0).astype(int)
    if Trait.JOINT in case.model.traits:
        events = events + case.data["death"]
    return (events * case.frequencies).sum() * np.log(case.time_unit)


def criterion(name, multiple):
    def ask(fit, case):
        return getattr(fit, name) + multiple * log_likelihood_shift(fit, case)

    return Quantity(name, ask, LIKELIHOOD)


def statistic_and_pvalue(test):
    return {"statistic": test.statistic, "pvalue": test.pvalue}


def t_test(fit, case):
    test = fit.t_test(f"{fit.params.index[0]} = 0")
    return {"estimate": test.effect, "sd": test.sd, "pvalue": test.pvalue}


def wald_test(fit, case):
    return statistic_and_pvalue(fit.wald_test(np.eye(len(fit.params))))


def anova_without_arm(fit, case):
    terms = case.model.terms.replace("grade * arm", "grade").removeprefix("arm + ")
    smaller = replace(case, model=replace(case.model, terms=terms), derive_fit=None)
    return anova(smaller.fit, fit).iloc[1:][["statistic", "df", "pvalue"]]


def contrast_of_x(fit, case):
    at = {"time": case.times} if "tvc(x)" in case.model.terms else None
    return fit.contrast("x", values=list(case.x_values), at=at)


def contrast_of_arm(fit, case):
    at = {"grade": "middle"} if Trait.EMPTY_CELL in case.model.traits else None
    return fit.contrast("arm", values=ARMS, at=at)


def transitions(fit, case):
    return fit.transitions.assign(person_time=fit.transitions["person_time"] / case.time_unit)


def fine_gray(fit, case):
    model = fit.fine_gray(fit.transitions.index[0])
    risks = model.predict(case.people, case.times, kind="risk")
    return pd.concat(
        [
            contrast_of_arm(model, case).set_axis(["estimate", "lower", "upper", "pvalue"], axis=1),
            risks,
        ]
    )


def effect(fit, case):
    if "tvc(x)" not in case.model.terms:
        return fit.effect("x", at=case.x_values)
    return fit.effect("x", at=case.times)[["estimate", "lower", "upper"]] * case.x_scale


def of_original_clusters(table, case):
    """Leave out the copies that stand for a joint model's weights."""
    table = case.by_cluster(table.drop(columns="nobs"))
    return table[table.index < COPY_SHIFT] if Trait.JOINT in case.model.traits else table


def frailties(fit, case):
    return of_original_clusters(fit.frailties(), case)


def random_effects(fit, case):
    return of_original_clusters(fit.random_effects(case.model.random_term), case)


def paths(fit, case):
    table = fit.random_effects("id", times=case.times).drop(columns="nobs")
    return case.by_cluster(table.rename(index=lambda time: time / case.time_unit, level="time"))


def with_half_life_in_original_time(table, case):
    """Give a half-life as its inverse, which is finite at both ends of its limits."""
    rows = table.index.astype(str).str.startswith("half_life")
    if rows.any():
        limits = table.loc[rows, ["estimate", "upper", "lower"]].to_numpy(dtype=float)
        table.loc[rows, ["estimate", "lower", "upper"]] = case.time_unit / limits
    return table


def of_frailty(method, **options):
    return lambda fit, case: with_half_life_in_original_time(getattr(fit, method)(**options), case)


def observed_expected(reference):
    def ask(fit, case):
        return case.by_cluster(fit.observed_expected(case.model.random_term, reference=reference))

    return Quantity(f"observed_expected against the {reference}", ask, NO_CENTRES)


def contrast_by_centre(fit, case):
    table = fit.contrast("arm", values=ARMS, by="centre").droplevel("arm")
    return case.by_cluster(table)


def likelihood_ratio_of_frailty(fit, case):
    term = [case.model.random_term] if case.model.traits & {Trait.MULTILEVEL, Trait.STATES} else []
    return statistic_and_pvalue(fit.test_frailty(*term))


def linear_predictor(fit, case):
    """Give the differences between rows, which no change of origin or reference level moves."""
    values = fit.linear_predictor(case.newdata).groupby(level=0).first()
    rows = case.people.index
    if Trait.STATES in case.model.traits:  # a later state's transitions have other rows
        rows = fit.linear_predictor().index.unique().sort_values()[:8]
    values = values.loc[rows]
    return values - values.iloc[0]


def prediction(name, refused=None, only=None, not_of=(), **options):
    def ask(fit, case):
        table = fit.predict(case.people, case.times, **options)
        return in_original_time(table, case, -1) if options.get("kind") == "hazard" else table

    return Quantity(f"predict {name}", ask, refused or {}, only=only, not_of=set(not_of))


def later_stay(fit, case):
    options = {"state": fit.transitions["from"].iloc[-1], "start": case.start}
    table = fit.predict(case.people[:2], case.times, kind="time_in_state", **options)
    return in_original_time(table, case)


def prediction_for_fitted_rows(fit, case):
    table = fit.predict(case.newdata, case.times[-1])
    by_subject = Trait.JOINT in case.model.traits and case.newdata is None
    rows = case.people["id"] if by_subject else case.people.index
    return table.drop_duplicates("row").set_index("row").loc[rows]


def standardized(kind, only=None, refused=None, later=False):
    def ask(fit, case):
        start = {"start": case.start} if later else {}
        table = fit.standardize(
            "arm", case.times, levels=ARMS, newdata=case.newdata, kind=kind, **start
        )
        return in_original_time(table, case) if kind in ("rmst", "time_in_state") else table

    name = f"standardize {kind}" + (" from a later start" if later else "")
    return Quantity(
        name, ask, refused or {}, only=only, not_of={Trait.STATES} - {only}, takes_newdata=True
    )


def forecast(fit, case, **options):
    if Trait.JOINT not in case.model.traits:
        options["subject"] = "subject"
    table = fit.forecast(case.history, case.times / 4, ahead=True, extrapolate=True, **options)
    # After a last event the clock restarts for gap times, but not for start-stop rows.
    last_rows = case.history.sort_values("stop").drop_duplicates("subject", keep="last")
    censored = last_rows.loc[last_rows["status"] == 0, options.get("subject", "id")]
    return case.by_cluster(table[table["subject"].isin(censored)].set_index(["subject", "time"]))


def forecast_with_future(fit, case):
    future = {"start": [0.0], "stop": [10 * case.time_unit], "x": case.x_values[-1:]}
    return forecast(fit, case, future=future)


def centre_of_draws(fit, case):
    means = case.per_original_x(fit.draws(50, seed=1).mean())
    return means / np.where(means.index.get_level_values(-1) == "half_life(id)", case.time_unit, 1)


def draws_of_curves(fit, case):
    return fit.predict_draws(case.people, case.times, 5, seed=1).reshape(5, -1)


def martingale_residuals(fit, case):
    """Add up the rows that came from each original row."""
    sums = fit.residuals("martingale").groupby(level=0).sum()
    return sums * case.frequencies.groupby(level=0).first()[sums.index]


def residuals(kind):
    def ask(fit, case):
        return fit.residuals(kind).sort_index()

    return Quantity(f"residuals {kind}", ask, ONE_FIT | EXACT_TIMES, ROW_BY_ROW, per_hazard=True)


def schoenfeld_residuals(fit, case):
    table = fit.residuals("schoenfeld").groupby(level=0).first()
    return table / case.per_original_x(pd.Series(1.0, table.columns))


def cross_validation(fit, case):
    model = case.model.fitter.__name__
    return cross_validate(
        case.formula,
        case.data,
        case.times,
        folds=2,
        seed=1,
        groups="id",
        model=model,
        **case.options,
    )


QUANTITIES = [
    # Coefficients and their tests
    coefficients("params", lambda fit, case: case.per_original_x(fit.params)),
    coefficients("bse", lambda fit, case: case.per_original_x(fit.bse)),
    coefficients(
        "conf_int",
        lambda fit, case: case.per_original_x(fit.conf_int().set_axis(["lower", "upper"], axis=1)),
    ),
    Quantity(
        "conf_int profile",
        lambda fit, case: case.per_original_x(
            fit.conf_int(method="profile").set_axis(["lower", "upper"], axis=1)
        ),
        LIKELIHOOD_RATIO,
        changed_by=REFERENCE_LEVEL,
        only=Trait.PRIOR,
    ),
    Quantity(
        "conf_int of an empty level",
        lambda fit, case: {"upper": fit.conf_int().loc["spared", 1], "p": fit.pvalues["spared"]},
        only=Trait.EMPTY_LEVEL,
    ),
    coefficients("cov_params", covariance),
    coefficients("tvalues", lambda fit, case: fit.tvalues),
    coefficients("pvalues", lambda fit, case: {"pvalue": fit.pvalues}),
    coefficients("df_params", lambda fit, case: {"1 / df": 1 / fit.df_params}),
    Quantity("hazard_ratios", hazard_ratios, changed_by=REFERENCE_LEVEL),
    Quantity(
        "params of all hazards",
        lambda fit, case: case.per_original_x(
            fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(coef=fit.params, se=fit.bse)
        ),
        changed_by=REFERENCE_LEVEL,
        only=Trait.JOINT,
    ),
    Quantity("contrast of arm", contrast_of_arm, per_hazard=True),
    Quantity("contrast of x", contrast_of_x, per_hazard=True),
    coefficients("t_test", t_test),
    Quantity("wald_test", wald_test, per_hazard=True),
    Quantity("wald_test_terms", lambda fit, case: fit.wald_test_terms().table, per_hazard=True),
    Quantity("anova", anova_without_arm, LIKELIHOOD_RATIO),
    Quantity("fine_gray", fine_gray, ONE_FIT, only=Trait.STATES),
    Quantity("effect", effect, only=Trait.SMOOTH_TERM),
    Quantity(
        "smooth_terms",
        lambda fit, case: fit.smooth_terms().drop(columns="smoothing").sort_index(),
        ONE_FIT | STEP_BASELINE,
        per_hazard=True,
    ),
    # Counts and measures of fit
    attribute("nobs", changed_by={"split rows": "It counts rows."}),
    attribute("n_events", per_hazard=True),
    Quantity("transitions", transitions, only=Trait.STATES),
    attribute("n_clusters"),
    attribute("n_dropped", refused=ONE_FIT),
    attribute("converged", refused=ONE_FIT),
    attribute("df_model", refused=ONE_FIT),
    attribute("edf", refused=ONE_FIT | STEP_BASELINE | ONE_HAZARD),
    Quantity(
        "smoothing", lambda fit, case: np.log(fit.smoothing), ONE_FIT | STEP_BASELINE | ONE_HAZARD
    ),
    criterion("llf", 1),
    criterion("aic", -2),
    criterion("bic", -2),
    attribute("fmi", only=Trait.POOLED),
    attribute("n_imputations", only=Trait.POOLED),
    # Frailties and their variances
    attribute(
        "frailty_variance",
        refused={Trait.NORMAL_EFFECTS_ONLY: "No term is a shared frailty."},
        not_of={Trait.STATES},
    ),
    Quantity(
        "frailty_summary", of_frailty("frailty_summary"), SHARED_FRAILTY, not_of={Trait.STATES}
    ),
    Quantity(
        "frailty_summary of each transition",
        lambda fit, case: fit.frailty_summary().assign(variance=fit.frailty_variance),
        NO_FRAILTY,
        only=Trait.STATES,
        per_hazard=True,
    ),
    Quantity(
        "frailty_summary with Wald limits",
        of_frailty("frailty_summary", interval="wald"),
        SHARED_FRAILTY,
        not_of={Trait.COX, Trait.JOINT, Trait.STATES, Trait.POOLED},
    ),
    Quantity("variance_components", of_frailty("variance_components"), NO_FRAILTY),
    Quantity("median_hazard_ratio", lambda fit, case: fit.median_hazard_ratio(), NO_FRAILTY),
    Quantity("test_frailty", likelihood_ratio_of_frailty, NO_FRAILTY | LIKELIHOOD_RATIO),
    Quantity("frailties", frailties, SHARED_FRAILTY | ONE_FIT | ONE_FRAILTY),
    Quantity("random_effects", random_effects, NO_FRAILTY | ONE_FIT | ONE_FRAILTY),
    Quantity("random_effects over time", paths, ONE_FIT, only=Trait.CHANGING_FRAILTY),
    Quantity(
        "test_frailty of the half-life",
        lambda fit, case: statistic_and_pvalue(fit.test_frailty("half_life(id)")),
        LIKELIHOOD_RATIO,
        only=Trait.CHANGING_FRAILTY,
    ),
    observed_expected("cohort"),
    observed_expected("fit"),
    Quantity(
        "contrast by centre",
        contrast_by_centre,
        only=Trait.RANDOM_SLOPE,
    ),
    attribute("power", only=Trait.JOINT),
    Quantity(
        "test_power",
        lambda fit, case: statistic_and_pvalue(fit.test_power()),
        ONE_FIT | {Trait.FIXED_POWER: "The power was not estimated."},
        only=Trait.JOINT,
    ),
    # Predictions
    Quantity(
        "baseline",
        lambda fit, case: fit.baseline(case.times),
        changed_by=COVARIATES_ZERO,
        per_hazard=True,
    ),
    Quantity("linear_predictor", linear_predictor, ONE_FIT, per_hazard=True, takes_newdata=True),
    prediction("marginal"),
    prediction("conditional", frailty="conditional"),
    prediction("cluster", frailty="cluster", refused=COX_CURVES),
    prediction("hazard", kind="hazard", refused=STEP_BASELINE, not_of=[Trait.STATES]),
    prediction("expected_events", kind="expected_events", only=Trait.RECURRENT),
    Quantity(
        "predict from a later start",
        lambda fit, case: fit.predict(case.people, case.times, start=case.start),
    ),
    Quantity("predict for the fitted rows", prediction_for_fitted_rows, takes_newdata=True),
    Quantity("predict_array", lambda fit, case: fit.predict_array(case.people, case.times)),
    Quantity(
        "predict_quantile",
        lambda fit, case: in_original_time(fit.predict_quantile(case.people, 0.15), case),
    ),
    Quantity("rmst", lambda fit, case: in_original_time(fit.rmst(case.people, case.times), case)),
    standardized("survival"),
    standardized("survival", later=True),
    standardized("rmst"),
    standardized("probability", only=Trait.STATES),
    standardized("time_in_state", only=Trait.STATES, later=True),
    Quantity("predict time_in_state from the last transient state", later_stay, only=Trait.STATES),
    Quantity("aalen_johansen", lambda fit, case: fit.aalen_johansen(case.times), only=Trait.STATES),
    standardized("expected_events", only=Trait.RECURRENT),
    Quantity(
        "marginal_hazard_ratio",
        lambda fit, case: fit.marginal_hazard_ratio(
            "arm", case.times, levels=ARMS, newdata=case.newdata
        ),
        STEP_BASELINE,
        takes_newdata=True,
    ),
    Quantity("forecast", forecast),
    Quantity("forecast with future covariates", forecast_with_future, only=Trait.RECURRENT),
    Quantity("draws", centre_of_draws, changed_by=REFERENCE_LEVEL | DRAWS_DIFFER),
    Quantity("predict_draws", draws_of_curves, changed_by=REFERENCE_LEVEL | DRAWS_DIFFER),
    # Checks of the model
    Quantity("residuals martingale", martingale_residuals, ONE_FIT, per_hazard=True),
    residuals("deviance"),
    residuals("cox_snell"),
    Quantity(
        "residuals schoenfeld",
        schoenfeld_residuals,
        ONE_FIT | EXACT_TIMES,
        REFERENCE_LEVEL,
        per_hazard=True,
    ),
    Quantity("test_ph", lambda fit, case: fit.test_ph(), ONE_FIT, per_hazard=True),
    Quantity(
        "concordance",
        lambda fit, case: fit.concordance(case.newdata),
        ONE_FIT | EXACT_TIMES,
        per_hazard=True,
        takes_newdata=True,
    ),
    Quantity(
        "concordance with frailties",
        lambda fit, case: fit.concordance(case.newdata, frailty="cluster"),
        ONE_FIT | EXACT_TIMES | ONE_FRAILTY,
        per_hazard=True,
        takes_newdata=True,
    ),
    Quantity(
        "validate",
        lambda fit, case: fit.validate(case.newdata, case.times),
        ONE_FIT | FROM_TIME_ZERO,
        WHOLE_ROWS,
        takes_newdata=True,
        not_of={Trait.JOINT, Trait.STATES},
    ),
    Quantity(
        "validate the risk of death",
        lambda fit, case: fit.validate(case.newdata, case.times),
        ONE_FIT,
        only=Trait.JOINT,
        takes_newdata=True,
    ),
    Quantity(
        "validate each cause",
        lambda fit, case: fit.validate(case.newdata, case.times),
        ONE_FIT,
        only=Trait.STATES,
        takes_newdata=True,
    ),
    Quantity(
        "cross_validate",
        cross_validation,
        FROM_TIME_ZERO,
        WHOLE_ROWS | {"cluster labels": "The seed deals the groups into folds in sorted order."},
        not_of={Trait.JOINT, Trait.STATES, Trait.POOLED},
        uses_fit=False,
    ),
    Quantity(
        "compare_cox",
        lambda fit, case: fit.compare_cox().table.filter(["arm[T.treated]", "variance"], axis=0),
        dict.fromkeys(WITHOUT_COX_COUNTERPART, "coxfrail cannot fit the same model."),
        REFERENCE_LEVEL,
        not_of={Trait.COX},
    ),
]
