"""Intervals and tests that allow for a variance estimated from few clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lpsfrailty import DataWarning, anova, coxfrail, lpsfrail, simulate
from lpsfrailty._core.newton import Objective
from lpsfrailty._inference.smooth_tests import shape_test
from tests import scenarios
from tests.benchmarks.few_clusters import PLAIN, trial
from tests.helpers import DISTRIBUTIONS, frailty_parameter, uncorrected_covariance

ARM = "arm[T.1]"


def large_clusters(count, arms):
    """Return exponential times, and each arm's log rates, which are normal and nearly exact."""
    rng = np.random.default_rng(count)
    cluster = np.repeat(np.arange(count), 400)
    rate = np.exp(rng.normal(0.6 * (np.arange(count) % arms), 0.5))[cluster]
    data = pd.DataFrame({"time": rng.exponential(1 / rate), "status": 1, "id": cluster})
    data = data.assign(arm=pd.Categorical(cluster % arms), z2=rng.normal(size=len(data)))
    log_rates = -np.log(data.groupby("id")["time"].mean().to_numpy())
    return data, [log_rates[arm::arms] for arm in range(arms)]


@pytest.mark.parametrize(("count", "arms"), [(6, 2), (11, 2), (9, 3)])
def test_large_clusters_give_the_analysis_of_variance_of_their_log_rates(count, arms):
    data, groups = large_clusters(count, arms)
    constant = {"smoothing": 1e12, "penalty_order": 1}  # the baseline that log rates assume
    small, fit = (
        lpsfrail(PLAIN + x, data, distribution="lognormal", **constant) for x in ("", " + arm")
    )
    exact, test = stats.f_oneway(*groups), fit.wald_test(list(fit.params.index[1:]), use_f=True)
    assert test.statistic == pytest.approx(exact.statistic, rel=0.03)
    assert test.df_denom == pytest.approx(count - arms, rel=0.03)
    assert anova(small, fit)["pvalue"][1] == pytest.approx(exact.pvalue, rel=0.1)
    assert fit.df_params["z2"] > 1000
    assert fit.bse["z2"] == pytest.approx(len(data) ** -0.5, rel=0.03)


def assert_all_agree(fit):
    estimate, error, df = fit.params, fit.bse, fit.df_params
    np.testing.assert_allclose(np.diag(fit.cov_params()), error**2)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(estimate / error), df))
    limits = np.transpose(stats.t.interval(0.9, df, estimate, error))
    single = fit.t_test(np.eye(len(df)))
    ratios = np.log(fit.hazard_ratios(0.1)[["lower", "upper"]])
    for found in (fit.conf_int(0.1), single.conf_int(0.1), ratios):
        np.testing.assert_allclose(found, limits, rtol=1e-6)
    np.testing.assert_allclose(single.pvalue, fit.pvalues)
    terms = fit.wald_test_terms().table
    for p in (fit.wald_test(ARM).pvalue, fit.t_test(ARM).pvalue, terms.loc["arm", "pvalue"]):
        assert p == pytest.approx(fit.pvalues[ARM])
    text = " ".join(str(fit.summary()).split())
    assert f"{fit.pvalues[ARM]:.3f} {df[ARM]:.1f}" in text and "Satterthwaite" in text


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *((PLAIN, {"distribution": name}) for name in DISTRIBUTIONS),
        (PLAIN + " + strata(z1)", {}),
        (PLAIN + " + offset(z1 / 5)", {"weights": "count"}),
        (PLAIN.replace("z2", "pspline(z2)"), {}),
        (PLAIN.replace("z2", "tvc(z2)"), {}),
        (PLAIN.replace("time,", "start, time,"), {"left_truncated": True}),
        (PLAIN.replace("time, status", "lower, upper, type='interval2'"), {}),
    ],
    ids=str,
)
def test_every_model_s_answers_agree(formula, options):
    data = scenarios.with_visits(trial(1, 8, 25), 15, 1)
    data = data.assign(count=1 + data.index % 2, start=np.minimum(data["time"] / 2, data.index % 9))
    small, fit = (lpsfrail(formula + x, data, **options) for x in ("", " + arm"))
    assert_all_agree(fit)
    assert 3 < fit.df_params[ARM] < 12
    test = anova(small, fit).iloc[1]
    assert test["df_resid"] == pytest.approx(fit.df_params[ARM])
    if options.get("distribution") != "positive_stable":  # whose likelihood is far from normal
        assert test["pvalue"] == pytest.approx(fit.pvalues[ARM], abs=0.05)


def test_nothing_jumps_as_the_variance_reaches_0():
    data = trial(3, 6, 40, frailty_variance=0)

    def fitted(spread):
        shifted = data.assign(shift=spread * (data["id"] - 3.5))
        return lpsfrail(PLAIN + " + arm + offset(shift)", shifted, smoothing=100.0)

    low, high = 0.0, 0.3
    assert fitted(low).frailty_variance == 0 < fitted(high).frailty_variance
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if fitted(middle).frailty_variance else (middle, high)
    at_0, inside = fitted(low), fitted(high)
    np.testing.assert_allclose(at_0.bse, inside.bse, rtol=2e-3)
    np.testing.assert_allclose(at_0.df_params, inside.df_params, rtol=0.02)
    assert_all_agree(at_0)


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(-3, 3), st.floats(1e-4, 1e4))
def test_a_contrast_does_not_depend_on_the_coding(seed, mixed, scale):
    data = trial(seed, 8, 15).assign(x=lambda d: d["id"] % 2)
    data = data.assign(u=data["x"] * scale, w=data["z2"] + mixed * data["x"])
    plain, other = (
        lpsfrail(f"Surv(time, status) ~ {terms} + frailty(id)", data)
        for terms in ("x + z2", "u + w")
    )
    assert other.t_test([scale, mixed]).pvalue == pytest.approx(plain.pvalues["x"], rel=1e-3)
    joint = [fit.wald_test(np.eye(2)).df_resid for fit in (plain, other)]
    assert joint[0] == pytest.approx(joint[1], rel=1e-3)


def test_anova_finds_the_contrast_that_the_smaller_model_fixes():
    data = trial(2, 12, 30, arms=3).assign(dose=lambda d: d["arm"].astype(int))
    large = lpsfrail(PLAIN + " + arm", data)
    for terms, constraint in [
        ("dose", "arm[T.2] = 2 * arm[T.1]"),
        ("offset(dose / 2)", "arm[T.1] = 0.5, arm[T.2] = 1"),
    ]:
        found = anova(lpsfrail(f"{PLAIN} + {terms}", data), large).iloc[1]
        wald = large.wald_test(constraint)
        assert found["df_resid"] == pytest.approx(wald.df_resid)
        ratio_z, wald_z = stats.norm.isf([found["pvalue"] / 2, wald.pvalue / 2])
        assert ratio_z == pytest.approx(wald_z, rel=0.05)


def test_one_cluster_in_each_arm_proves_nothing():
    with pytest.warns(DataWarning, match="clusters"):
        fit = lpsfrail(PLAIN + " + arm", large_clusters(2, 2)[0])
    assert abs(fit.params[ARM]) > 3 * np.sqrt(uncorrected_covariance(fit)[-1, -1])
    assert fit.pvalues[ARM] > 0.05 and fit.df_params["z2"] > 100


def test_the_cox_model_the_paper_s_method_and_no_frailty_stay_normal(known_lambdas):
    data, formula = trial(1, 6, 20), PLAIN + " + arm"
    for fit in (
        coxfrail(formula, data),
        lpsfrail(formula, data, method="paper"),
        lpsfrail("Surv(time, status) ~ arm", data),
    ):
        assert np.isinf(fit.df_params).all() and "Satterthwaite" not in str(fit.summary())
        np.testing.assert_array_equal(fit.cov_params(), uncorrected_covariance(fit))
        assert fit.wald_test(ARM).pvalue == pytest.approx(2 * stats.norm.sf(abs(fit.tvalues[ARM])))


def test_a_reopened_fit_has_the_same_intervals():
    fit = lpsfrail(PLAIN + " + arm", trial(1, 6, 20))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())


def test_averaging_costs_a_few_passes_and_none_with_many_clusters(monkeypatch):
    few, many = (lpsfrail(PLAIN, simulate(count, 3, seed=1)) for count in (30, 1500))
    passes, original = [], Objective.at
    monkeypatch.setattr(Objective, "at", lambda *given: passes.append(1) or original(*given))
    assert len(few.params) == len(many.conf_int()) == 1 and not passes
    assert len(few.bse) == len(few.conf_int()) == 1 and 2 <= len(passes) <= 8


@pytest.mark.parametrize("random", ["frailty(id)", "(1 | id) + frailty(ward)"])
def test_curves_and_coefficients_share_one_posterior(random):
    data = trial(1, 8, 25).assign(ward=lambda d: d.index // 5)
    fit = lpsfrail(f"Surv(time, status) ~ arm + {random}", data)
    assert fit.df_params[ARM] < 12
    at_start = fit.marginal_hazard_ratio("arm", 0)[["lower", "upper"]]
    np.testing.assert_allclose(np.log(at_start), fit.conf_int(), rtol=1e-4)


def test_an_arm_s_curve_has_the_t_interval_of_its_clusters_log_rates():
    data, groups = large_clusters(8, 2)
    constant = {"smoothing": 1e12, "penalty_order": 1, "distribution": "lognormal"}
    fit = lpsfrail("Surv(time, status) ~ arm + frailty(id)", data, **constant)
    band = fit.predict({"arm": 0}, 1, kind="cumulative_hazard", frailty="conditional")
    variance, v = np.var(groups, axis=1, ddof=1).mean(), frailty_parameter(fit)
    # At U = 1 the log rate is the clusters' mean plus v / 2, whose variance is v^2 / 16 here.
    total = variance / 4 + v**2 / 16
    margin = stats.t.isf(0.025, 6 * (total / (variance / 4)) ** 2) * np.sqrt(total)
    assert np.log(band["upper"] / band["estimate"])[0] == pytest.approx(margin, rel=0.03)


def test_a_flat_tvc_has_the_limits_of_a_coefficient():
    data = large_clusters(8, 2)[0].assign(x=lambda d: d["id"] % 2)
    plain, varying = (
        lpsfrail(f"Surv(time, status) ~ {term} + frailty(id)", data) for term in ("x", "tvc(x)")
    )
    lower, upper = varying.effect(at=0.5).loc[0, ["lower", "upper"]]
    assert upper - lower == pytest.approx(np.ptp(plain.conf_int().to_numpy()), rel=0.03)


def test_a_cluster_level_tvc_holds_its_level():
    """Over the null's sampling law, the test's statistic is t squared plus weighted chi-squares."""
    data, groups = large_clusters(8, 2)
    data = data.assign(x=data["id"] % 2)
    difference, test = np.diff(np.mean(groups, axis=1))[0], stats.ttest_ind(*groups[::-1])
    shift = difference * (1 - 3 / test.statistic)  # leaves a t of 3
    formula = "Surv(time, status) ~ tvc(x) + offset(shift * x) + frailty(id)"
    fit = lpsfrail(formula, data.assign(shift=shift), distribution="lognormal")
    found = fit.smooth_terms().iloc[-1]
    rng, draws = np.random.default_rng(0), 200_000
    weights = shape_test(fit._fit, fit._fit.submodels[0].term_penalties[0]).weights
    null = rng.standard_t(6, draws) ** 2 + rng.chisquare(1, (draws, len(weights))) @ weights
    first, second, third = (1 + np.sum(weights**power) for power in (1, 2, 3))
    null = (null - first) * second / third + found["df"]  # as the table scales its statistic
    assert found["pvalue"] == pytest.approx(np.mean(null > found["statistic"]), rel=0.15)
    assert found["pvalue"] > 1.3 * stats.chi2.sf(found["statistic"], found["df"])


def test_the_tables_of_tests_keep_their_columns():
    fit = lpsfrail(PLAIN + " + arm", trial(1, 8, 25))
    frame, terms = fit.t_test(ARM).summary_frame(), fit.wald_test_terms()
    assert frame["z"].item() == pytest.approx(fit.tvalues[ARM])
    assert frame["P>|z|"].item() == pytest.approx(fit.pvalues[ARM])
    assert "P>|t|" in fit.t_test(ARM, use_t=True).summary_frame()
    assert list(terms.table) == ["statistic", "pvalue", "df_constraint"]
    assert list(terms.summary_frame()) == ["chi2", "P>chi2", "df constraint"]
    assert terms.df_resid["arm"] == pytest.approx(fit.df_params[ARM]) and "df resid" in str(terms)
    known = 2 * stats.norm.sf(abs(fit.params[ARM]))
    for test in (fit.t_test, fit.wald_test):
        assert test(ARM, cov_p=np.eye(2)).pvalue == pytest.approx(known)


@pytest.mark.parametrize("less", ["", "x + "])
def test_anova_of_a_cluster_level_tvc_agrees_with_its_own_test(less):
    data = large_clusters(8, 2)[0].assign(x=lambda d: d["id"] % 2)
    small, large = (
        lpsfrail(f"Surv(time, status) ~ {terms}frailty(id)", data, distribution="lognormal")
        for terms in (less, "tvc(x) + ")
    )
    own = large.smooth_terms()["pvalue_shape" if less else "pvalue"].iloc[-1]
    test = anova(small, large).iloc[1]
    ratio_z, own_z = stats.norm.isf([test["pvalue"] / 2, own / 2])
    assert ratio_z == pytest.approx(own_z, rel=0.05)
    assert (test["df_resid"] > 1000) == bool(less)
