"""Every kind of model, each as the expression that fits it, its data and its questions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from tests.benchmarks.answers import questions as ask
from tests.benchmarks.answers import samples


@dataclass(frozen=True)
class Case:
    """``fit`` is an expression, like the questions, and ``sample`` makes its ``data``."""

    fit: str
    sample: Callable[[], pd.DataFrame]
    questions: list[str]
    times: tuple[float, ...] = (1.5, 3.0, 5.0)


RIGHT = "Surv(time, status) ~ z1 + z2"
COUNTING = "Surv(start, time, status) ~ z1 + z2"
SHARED = RIGHT + " + frailty(id)"
RECURRENT = COUNTING + " + frailty(id)"
INTERVAL = "Surv(lower, upper, type='interval2') ~ z1 + z2 + frailty(id)"
SMOOTH = "Surv(time, status) ~ z1 + pspline(z2)"
NESTED = RIGHT + " + (1 | centre/id)"
DEATH = "terminal='death ~ z1 + z2'"


def call(function, formula, options=""):
    return f"{function}({formula!r}, data, {options})"


def lps(formula, options="", sample=samples.clustered, questions=ask.USUAL):
    return Case(call("lpsfrail", formula, options), sample, questions)


def cox(formula, options="", sample=samples.clustered):
    return Case(call("coxfrail", formula, options), sample, ask.EVERYTHING)


def levels(terms, names, sample, options="", questions=ask.USUAL):
    questions = questions + ask.of_terms(ask.RANDOM_TERM, *names)
    return lps(f"{RIGHT} + {terms}", options, sample, questions)


def joint(options="", sample=samples.recurrent, questions=ask.JOINT):
    return Case(call("jointfrail", RECURRENT, f"{DEATH}, {options}"), sample, questions)


def pooled(case, questions=ask.POOLED):
    return Case(f"pool([{case.fit} for data in imputed(data)])", case.sample, questions)


def with_smooth(*terms):
    return ask.USUAL + ask.of_terms(ask.SMOOTH_TERM, *terms)


def anova_of(*cases):
    return f"anova({', '.join(case.fit for case in cases)})"


def saved(path, times=(60.0, 70.0)):
    patients = {"z1": [0, 1], "z2": 0.5, "trt": 1, "treat": "placebo", "sex": "male", "id": 1}
    patients |= {"age": 12, "height": 140, "weight": 40}
    return Case(f"fixture({path!r})", partial(pd.DataFrame, patients), ask.SAVED, times)


_SLOPES = partial(samples.multilevel, 15, 15, 16, slope_sd=0.7)
_CROSSED = partial(samples.multilevel, crossed_sd=0.6)
_SMALLER = SHARED.replace(" + z2", "")

ONE_LEVEL = {
    "plain": lps(RIGHT, questions=ask.EVERYTHING),
    "gamma": lps(RIGHT + " + grade + frailty(id)", questions=ask.EVERYTHING),
    "inverse_gaussian": lps(SHARED, "distribution='inverse_gaussian'"),
    "lognormal": lps(SHARED, "distribution='lognormal'"),
    "stable": lps(SHARED, "distribution='positive_stable'"),
    "pvf_negative": lps(SHARED, "distribution=PVF(-0.3)"),
    "pvf_positive": lps(SHARED, "distribution=PVF(0.8)"),
    "zero_variance": lps(SHARED, "", samples.homogeneous, ask.EVERYTHING),
    "few_clusters": lps(SHARED, "", partial(samples.clustered, 6, 35)),
    "interaction": lps("Surv(time, status) ~ z1 * z2 + frailty(id)", "subset=data.z2 < 1.5"),
    "no_covariates": lps("Surv(time, status) ~ frailty(id)"),
    "start_stop": lps(RECURRENT, "", samples.recurrent, ask.EVERYTHING),
    "gap": lps("Surv(gap, status) ~ z1 + z2 + frailty(centre)", "subject='id'", samples.recurrent),
    "truncated": lps(RECURRENT, "left_truncated=True", samples.truncated),
    "delayed_entry": lps(RECURRENT, "", samples.truncated),
    "interval": lps(INTERVAL, "", samples.interval_censored, ask.EVERYTHING),
    "interval_lognormal": lps(INTERVAL, "distribution='lognormal'", samples.interval_censored),
    "strata": lps(SHARED + " + strata(site)", questions=ask.EVERYTHING),
    "offset": lps(SHARED + " + offset(exposure)"),
    "pspline": lps(SMOOTH + " + frailty(id)", questions=with_smooth("z2")),
    "tvc_factor": lps(SHARED + " + tvc(site)", questions=with_smooth("site")),
    "tvc_number": lps(SHARED.replace("z2", "tvc(z2)"), questions=with_smooth("z2")),
    "weights": lps(SHARED, "weights='frequency'"),
    "paper": lps(SHARED, "method='paper'", questions=ask.EVERYTHING),
    "fixed_smoothing": lps(SHARED, "smoothing=50.0, n_splines=12, penalty_order=3"),
    "eventless_level": lps(SHARED + " + grade", "", samples.with_eventless_level),
    "steps": lps(SHARED, "", samples.with_heavy_tie),
    "coarse_times": lps(SHARED, "", samples.in_whole_units),
    "large": lps(SHARED, "", partial(samples.clustered, 32_000, 2), ask.LARGE),
}

ROBUST = {
    "robust_cluster": lps(RIGHT + " + cluster(id)", questions=ask.EVERYTHING),
    "robust_recurrent": lps(COUNTING + " + cluster(id)", "", samples.recurrent),
    "robust_frailty": lps(SHARED, "cov_type='robust'", questions=ask.EVERYTHING),
    "robust_sampled": lps(RIGHT, "sampling_weights='row_weight'"),
    "robust_sampled_frailty": lps(SHARED, "sampling_weights='cluster_weight'"),
    "robust_pspline": lps(SMOOTH + " + cluster(id)", questions=with_smooth("z2")),
}

MULTILEVEL = {
    "levels_nested": levels(
        "(1 | centre/id)", ["centre", "centre:id"], samples.multilevel, "", ask.EVERYTHING
    ),
    "levels_crossed": levels("frailty(id) + (1 | surgeon)", ["surgeon"], _CROSSED),
    "levels_slopes": levels("(1 + z1 | centre)", ["z1 | centre"], _SLOPES),
    "levels_independent_slopes": levels("(1 + z1 || centre)", ["z1 | centre"], _SLOPES),
    "levels_normal": levels(
        "(1 | centre) + (1 | surgeon)", ["surgeon"], _CROSSED, "distribution='lognormal'"
    ),
    "levels_twins": levels(
        "(1 | person)",
        ["person"],
        lambda: samples.twins()[0],
        "correlation={'person': relationship_matrix(**pedigree)}",
    ),
}

COX = {
    "cox_plain": cox(RIGHT + " + grade"),
    "cox_frailty": cox(SHARED),
    "cox_breslow": cox(SHARED, "ties='breslow'", samples.in_whole_units),
    "cox_efron": cox(SHARED, "weights='frequency'", samples.in_whole_units),
    "cox_strata": cox(RECURRENT + " + strata(site)", "", samples.recurrent),
    "cox_robust": cox(RIGHT + " + cluster(id)"),
    "cox_sampled": cox(RIGHT, "sampling_weights='row_weight'"),
    "cox_zero_variance": cox(SHARED, "", samples.homogeneous),
    "cox_eventless_level": cox(SHARED + " + grade", "", samples.with_eventless_level),
}

JOINT = {
    "joint_gamma": joint(questions=ask.JOINT_EVERYTHING),
    "joint_lognormal": joint("distribution='lognormal'"),
    "joint_gap": joint("timescale='gap'"),
    "joint_once": joint("recurs=False", samples.once_only),
    "joint_fixed_power": joint("power=1"),
    "joint_truncated": joint("left_truncated=True", samples.recurrent_with_late_entry),
    "joint_smooth": Case(
        call(
            "jointfrail",
            "Surv(start, time, status) ~ z1 + pspline(z2) + strata(site) + frailty(id)",
            "terminal='death ~ tvc(z1) + z2', n_splines=10",
        ),
        samples.recurrent,
        ask.JOINT,
    ),
    "joint_zero_variance": joint("", samples.recurrent_at_regular_times),
    "joint_steps": joint("", samples.recurrent_with_heavy_tie),
}

_VARYING = "Surv(time, status) ~ z1 * grade + tvc(z2)"

MIXED = {
    "mixed_time_0": lps(SHARED, "", samples.with_events_at_time_0),
    "mixed_missing": lps(SHARED, "", samples.with_missing_values),
    "mixed_formula": lps(
        "Surv(time, status) ~ z1 * grade + ns(z2, 3) + z1:strata(site) + frailty(id)",
        questions=ask.USUAL + ask.VARYING_CONTRASTS,
    ),
    "mixed_varying": lps(_VARYING + " + frailty(id)", questions=ask.USUAL + ask.VARYING_CONTRASTS),
    "mixed_thin_strata": lps(RIGHT + " + strata(id %% 15)", "n_splines=10"),
    "mixed_interval_smooth": lps(
        INTERVAL.replace("z2", "pspline(z2) + strata(site)"), "", samples.interval_censored
    ),
    "mixed_interval_robust": lps(INTERVAL, "cov_type='robust'", samples.interval_censored),
    "mixed_truncated": lps(
        RECURRENT + " + strata(site)",
        "left_truncated=True, weights='frequency', distribution='inverse_gaussian'",
        samples.truncated,
    ),
    "mixed_robust_strata": lps(_VARYING + " + strata(site) + cluster(id)"),
    "mixed_robust_eventless": lps(
        RIGHT + " + grade + cluster(id)", "", samples.with_eventless_level
    ),
    "mixed_robust_zero_variance": lps(SHARED, "cov_type='robust'", samples.homogeneous),
    "mixed_recurrent_coarse": lps(RECURRENT, "", samples.recurrent_in_whole_units),
    "mixed_levels_recurrent": lps(COUNTING + " + (1 | centre/id)", "", samples.recurrent),
    "mixed_levels_smooth": lps(
        SMOOTH + " + strata(site) + (1 | centre/id)",
        "weights='frequency', n_splines=10",
        samples.multilevel,
    ),
    "mixed_levels_few_events": levels(
        "(1 | centre/id)", ["centre"], partial(samples.multilevel, 50, 100, 2)
    ),
    "mixed_levels_only_slope": levels("(0 + z1 | centre)", ["z1 | centre"], _SLOPES),
    "mixed_levels_eventless": lps(
        SHARED + " + grade + (1 | centre)",
        "",
        lambda: samples.with_eventless_level().eval("centre = id % 10"),
    ),
    "mixed_joint_coarse": joint("", samples.recurrent_in_whole_units),
}

POOLS = {
    "pool_plain": pooled(lps(RIGHT)),
    "pool_frailty": pooled(ONE_LEVEL["gamma"]),
    "pool_cox": pooled(COX["cox_frailty"]),
    "pool_robust": pooled(ROBUST["robust_cluster"]),
    "pool_levels": pooled(MULTILEVEL["levels_nested"]),
    "pool_slopes": pooled(MULTILEVEL["levels_slopes"]),
    "pool_pspline": pooled(ONE_LEVEL["pspline"]),
    "pool_joint": pooled(joint("n_splines=10"), ask.JOINT_POOLED),
}

SEVERAL_FITS = {
    "several_anova": Case(
        lps(SHARED).fit,
        samples.multilevel,
        [
            anova_of(lps(_SMALLER), lps(SHARED)),
            anova_of(lps(RIGHT), lps(SHARED), lps(NESTED)),
            anova_of(lps(SHARED), ONE_LEVEL["lognormal"], ONE_LEVEL["stable"]),
            anova_of(lps(SHARED), ONE_LEVEL["pspline"]),
            anova_of(cox(_SMALLER), cox(SHARED)),
            anova_of(cox(RIGHT), cox(SHARED)),
            anova_of(lps(SHARED), cox(SHARED)),
            anova_of(lps(_SMALLER, "cov_type='robust'"), ROBUST["robust_frailty"]),
            anova_of(lps(_SMALLER, "method='paper'"), ONE_LEVEL["paper"]),
            f"hazard_ratio_table(fit, {cox(SHARED).fit}, {lps(NESTED).fit})",
            "hazard_ratio_table(fit, labels={'z1': 'Arm'}, model_names=['Adjusted'], digits=3)",
            f"LPSFrailty.from_formula({SHARED!r}, data).fit().params",
            f"pool([fit, {cox(SHARED).fit}])",
        ],
    ),
    "several_cross_validate": Case(
        "None",
        samples.multilevel,
        [
            call("cross_validate", SHARED, "times, folds=3, seed=1"),
            call("cross_validate", SHARED, "times, folds=3, seed=1, model='coxfrail'"),
            call("cross_validate", RIGHT, "times, folds=2, seed=1, groups='centre'"),
            call("cross_validate", NESTED, "times, folds=2, seed=1"),
        ],
    ),
    "several_refused": Case(
        "None",
        samples.multilevel,
        [
            lps(NESTED, "method='paper'").fit,
            lps(NESTED, "cov_type='robust'").fit,
            lps(SHARED + " + strata(site)", "method='paper'").fit,
            lps(SHARED, "sampling_weights='row_weight'").fit,
            lps(SHARED, "distribution='absent'").fit,
            lps(SHARED, "left_truncated=True").fit,
            cox(NESTED).fit,
            cox(SHARED, "cov_type='robust'").fit,
            cox(SMOOTH).fit,
            call("jointfrail", SHARED, "terminal='status ~ z1', weights='frequency'"),
        ],
    ),
    "simulation": Case("None", samples.clustered, ask.SIMULATION),
}

SAVED = {
    "saved_1_lps": saved("v1/lps.fit"),
    "saved_1_cox": saved("v1/cox.fit"),
    "saved_1_interval": saved("v1/interval.fit"),
    "saved_1_visits": saved("v1/visits.fit"),
    "saved_1_paper": saved("v1/paper.pickle"),
    "saved_2_cox": saved("v2/cox.fit"),
    "saved_2_joint": saved("v2/joint.fit", (1.0, 2.0)),
    "saved_2_levels": saved("v2/levels.fit"),
    "saved_2_robust": saved("v2/robust.fit"),
    "saved_2_smooth": saved("v2/smooth.fit"),
    "saved_2_steps": saved("v2/steps.fit"),
    "saved_2_twins": saved("v2/twins.fit"),
}

CASES = ONE_LEVEL | ROBUST | MULTILEVEL | COX | JOINT | MIXED | POOLS | SEVERAL_FITS | SAVED
