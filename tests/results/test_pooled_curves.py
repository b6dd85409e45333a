"""Pooled curves and tests, against Rubin's rules worked by hand from each fit's public tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    load,
    lpsfrail,
    pool,
    simulate,
)
from tests.helpers import has_ordered_limits, saved_file

LIMITS = ["estimate", "lower", "upper"]
DIFFERENCES = ["difference", "difference_lower", "difference_upper"]
PEOPLE = {"z1": [0, 1], "z2": [-1.0, 1.5], "stage": ["early", "late"]}
Z = stats.norm.ppf(0.975)


def log_log(survival):
    return np.log(-np.log(survival))


@pytest.fixture(scope="module")
def imputed():
    """Draw a quarter of ``z2`` and of ``stage`` anew, three times."""
    data = simulate(50, 4, seed=3)
    data["time"] /= data["time"].median()
    data["stage"] = np.where(data.index % 3, "early", "late")
    missing = (data.index % 4 == 0) | (data["time"] == data["time"].max())
    generators = map(np.random.default_rng, range(3))
    return [
        data.assign(
            z2=data["z2"].mask(missing, 1.5 * rng.normal(size=len(data))),
            stage=data["stage"].mask(missing, rng.choice(["early", "late"], len(data))),
        )
        for rng in generators
    ]


def fitted(imputed, terms, fitter=lpsfrail):
    return [fitter(f"Surv(time, status) ~ {terms}", data) for data in imputed]


@pytest.fixture(scope="module", params=[lpsfrail, coxfrail])
def fits(request, imputed):
    """Without a frailty, each fit's limits are normal ones."""
    return fitted(imputed, "z1 + z2", request.param)


def assert_rubin(fits, ask, to_normal, columns=LIMITS):
    """Check a pooled table, taking each side's variance from the fits' limits on that side."""
    own = np.array([to_normal(ask(fit)[columns].to_numpy()) for fit in fits])
    values, distances, count = own[..., :1], own[..., 1:] - own[..., :1], len(fits)
    within = np.mean((distances / Z) ** 2, axis=0)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    assert between.min() > 0
    df = (count - 1) * (1 + within / between) ** 2
    margin = stats.t.ppf(0.975, df) * np.sqrt(within + between) * np.sign(distances.mean(axis=0))
    expected = values.mean(axis=0) + np.column_stack([np.zeros(len(margin)), margin])
    np.testing.assert_allclose(to_normal(ask(pool(fits))[columns].to_numpy()), expected, 1e-6)


def test_survival_is_pooled_on_the_log_log_scale(fits):
    assert_rubin(fits, lambda fit: fit.predict(PEOPLE, [0.5, 1]), log_log)
    assert_rubin(fits, lambda fit: fit.predict(PEOPLE, 1, kind="risk"), lambda r: log_log(1 - r))
    assert (pool(fits).predict(PEOPLE, 0)[LIMITS] == 1).all(axis=None)


def test_restricted_means_are_pooled_on_the_logit_scale(fits):
    assert_rubin(fits, lambda fit: fit.rmst(PEOPLE, 1.5), lambda area: special.logit(area / 1.5))


def test_quantiles_are_pooled_on_the_log_scale(fits):
    assert_rubin(fits, lambda fit: fit.predict_quantile(PEOPLE, 0.3)[1:], np.log)


@pytest.mark.parametrize(
    ("kind", "to_normal"), [("survival", log_log), ("rmst", lambda area: special.logit(area / 2))]
)
def test_standardised_curves_and_their_differences(fits, kind, to_normal):
    assert_rubin(fits, lambda fit: fit.standardize("z1", 2, kind=kind), to_normal)
    assert_rubin(fits, lambda fit: fit.standardize("z1", 2, kind=kind)[1:], np.array, DIFFERENCES)
    assert (pool(fits).standardize("z1", 2, kind=kind)[DIFFERENCES][:1] == 0).all(axis=None)


def test_limits_that_are_not_symmetric_are_pooled_side_by_side(imputed):
    fits = fitted(imputed, "z1 + z2 + frailty(id)", coxfrail)
    assert_rubin(fits, lambda fit: fit.predict(PEOPLE, 1), log_log)
    history = imputed[0][:4].assign(person=range(4), time=0.3)
    assert_rubin(
        fits, lambda fit: fit.forecast(history, 0.5, ahead=True, subject="person"), log_log
    )
    pooled = pool(fits)
    variance = pooled.frailty_summary().loc["variance", "estimate"]
    assert pooled.frailty_variance == pytest.approx(variance)
    first, second = np.random.default_rng(1).gamma(1 / variance, size=(2, 200_000))
    median = np.median(np.maximum(first / second, second / first))
    assert pooled.median_hazard_ratio().loc["id", "estimate"] == pytest.approx(median, rel=0.02)


def test_a_smooth_term_is_pooled_where_every_imputation_has_data(imputed):
    fits = fitted(imputed, "z1 + pspline(z2)")
    assert_rubin(fits, lambda fit: fit.effect("z2", [-1, 1]), np.array)
    pooled = pool(fits)
    table = pooled.effect()
    ends = max(data["z2"].min() for data in imputed), min(data["z2"].max() for data in imputed)
    assert (table["at"].min(), table["at"].max()) == pytest.approx(ends)
    np.testing.assert_allclose(pooled.plot_effect().lines[0].get_ydata(), np.exp(table["estimate"]))
    assert pooled.plot_effect(reference=0).lines[0].get_xdata()[[0, -1]] == pytest.approx(ends)


def test_imputed_strata_share_the_follow_up_that_all_of_them_have(imputed):
    pooled = pool(fitted(imputed, "z1 + strata(stage)"))
    end = min(data.groupby("stage")["time"].max().min() for data in imputed)
    for table in (pooled.predict(PEOPLE), pooled.baseline(), pooled.standardize("z1")):
        assert table["time"].max() == pytest.approx(end) and has_ordered_limits(table)
    for ax in (pooled.plot_baseline(), pooled.plot_survival(observed=False)):
        assert len(ax.lines) == 2 and all(np.isfinite(line.get_ydata()).all() for line in ax.lines)


def test_a_step_that_only_some_imputations_have_taken_is_not_pooled(imputed):
    first = imputed[0].query("status == 1")["time"].idxmin()
    moved = [imputed[0].copy(), imputed[0].copy()]
    moved[0].loc[first, "stage"], moved[1].loc[first, "stage"] = "early", "late"
    pooled = pool(fitted(moved, "z1 + strata(stage)", coxfrail))
    with pytest.warns(DataWarning, match="no event in some imputations"):
        table = pooled.predict(PEOPLE, [imputed[0].loc[first, "time"], 1])
    assert table["estimate"].isna().tolist() == [True, False, True, False]


def test_a_plot_by_an_imputed_group_averages_kaplan_meier(imputed):
    fits = fitted(imputed, "z1 + stage")
    pooled = pool(fits)

    def at_time_one(fit):
        fitted_line, steps = fit.plot_survival("stage").lines[:2]
        before = np.searchsorted(steps.get_xdata(), 1, "right") - 1
        return steps.get_ydata()[before], log_log(fitted_line.get_ydata()[50])

    assert at_time_one(pooled) == pytest.approx(np.mean([at_time_one(fit) for fit in fits], axis=0))
    at_risk = np.mean([len(data.query("stage == 'early' and time >= 1")) for data in imputed])
    assert f"{at_risk:.0f}" in [
        t.get_text() for t in pooled.plot_survival("stage", at_risk=[1]).texts
    ]
    assert len(pooled.plot_survival("z1", km_limits=True).lines) == 8
    with pytest.raises(FormulaError, match="groups differ between imputations"):
        pooled.plot_survival("stage", km_limits=True)


def test_answers_that_do_not_match_up_are_refused(imputed):
    shifted = [data.assign(dose=data["z1"] * k) for k, data in enumerate(imputed, start=1)]
    with pytest.raises(DataError, match="values="):
        pool(fitted(shifted, "dose + z2", coxfrail)).standardize("dose", 1)
    late = [data.assign(entry=data["time"].min() * k / 4) for k, data in enumerate(imputed)]
    pooled = pool(lpsfrail("Surv(entry, time, status) ~ z2", data) for data in late)
    with pytest.raises(DataError, match="start="):
        pooled.rmst(PEOPLE, 1)
    assert has_ordered_limits(pooled.rmst(PEOPLE, 1, start=0.5))


def test_constraints_are_tested_by_rubin_s_rules(fits):
    pooled, count = pool(fits), len(fits)
    values = np.array([fit.params for fit in fits]) - [0.5, 0]
    within = np.mean([fit.cov_params() for fit in fits], axis=0)
    between = (1 + 1 / count) * np.cov(values.T)
    mean, increase = values.mean(axis=0), np.trace(np.linalg.solve(within, between)) / 2
    d1 = mean @ np.linalg.solve(within, mean) / (1 + increase)
    assert pooled.wald_test("z1 = 0.5, z2 = 0").statistic == pytest.approx(d1)
    assert pooled.t_test("z1 = z2").sd.item() ** 2 == pytest.approx(
        (within + between) @ [1, -1] @ [1, -1]
    )
    np.testing.assert_allclose(pooled.t_test(np.eye(2)).pvalue, pooled.pvalues)
    with pytest.raises(FormulaError, match="leave out cov_p="):
        pooled.t_test("z1 = 0", cov_p=within)
    with pytest.raises(FormulaError, match="follow from the others"):
        pooled.wald_test("z1 = 0, 2 * z1 = 0")
    with pytest.raises(FormulaError, match=r"cannot compare pooled fits.*wald_test_terms"):
        anova(pooled, pooled)


def test_a_saved_pool_answers_alike(fits):
    pooled = pool(fits)
    opened = load(saved_file(pooled))
    assert type(opened) is type(pooled) and str(opened.summary()) == str(pooled.summary())
    pd.testing.assert_frame_equal(opened.predict(PEOPLE, 1), pooled.predict(PEOPLE, 1))
