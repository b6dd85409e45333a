"""Robust errors and sampling weights, against R and against the influence of each cluster."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    datasets,
    hazard_ratio_table,
    lpsfrail,
    simulate,
)
from lpsfrailty._core.scores import cluster_scores
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._results.by_model import results_of
from tests import scenarios
from tests.helpers import ROOT, has_ordered_limits

FROM_R = json.loads((ROOT / "tests" / "reference" / "robust.json").read_text())
MARGINAL = "Surv(start, stop, status) ~ treat + age + cluster(id)"
FRAILTY = MARGINAL.replace("cluster", "frailty")
PLAIN = "Surv(time, status) ~ z1 + z2"
CGD = datasets.load_cgd().eval("by_id = 0.7 + id % 3\nby_row = 0.4 + enum / 3", engine="python")
CGD["months"] = np.ceil(CGD["time"] / 30)
NEW = {"treat": ["placebo", "interferon"], "age": [5, 30]}


@pytest.mark.parametrize("case", FROM_R["robust"], ids=lambda c: f"{c['ties']}-{c['weights']}")
def test_cox_errors_are_those_of_coxph(case):
    weights = None if case["weights"] == "none" else case["weights"]
    options = {"ties": case["ties"], "sampling_weights": weights, "cov_type": "robust"}
    fit = coxfrail(case["formula"], CGD, **options)
    np.testing.assert_allclose(fit.params, case["coef"], rtol=1e-5)
    np.testing.assert_allclose(np.ravel(fit.cov_params()), case["covariance"], rtol=1e-5)


@pytest.mark.parametrize("case", FROM_R["curves"], ids=lambda case: case["ties"])
def test_cox_curves_are_those_of_survfit(case):
    found = coxfrail(case["formula"], CGD, ties=case["ties"]).predict(NEW, case["times"])
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[column], case[column], rtol=1e-5)


@pytest.mark.usefixtures("known_lambdas")
def test_cox_curves_with_a_frailty_are_near_the_smooth_ones():
    """Like R, a Cox fit takes the variance as known, so the smooth fit is conditioned on it."""
    cox, fit = coxfrail(FRAILTY, CGD), lpsfrail(FRAILTY, CGD)._fit
    specification, covariance = fit.specification, fit.covariance
    specification.settings = replace(specification.settings, averages_over_variances=False)
    conditional = covariance - np.outer(covariance[-1], covariance[-1]) / covariance[-1, -1]
    lps = results_of(LPSFit(specification, replace(fit.posterior, covariance=conditional)))
    for frailty in ("marginal", "conditional"):
        one, other = (fit.predict(NEW, [150, 300], frailty=frailty) for fit in (cox, lps))
        np.testing.assert_allclose(one.iloc[:, 2:], other.iloc[:, 2:], atol=0.02)


def test_cox_results_say_where_to_find_what_they_lack(cgd_fit):
    cox = coxfrail(FRAILTY, CGD)
    for name in {name for name in dir(cgd_fit) if name[0] != "_"} - set(dir(cox)):
        with pytest.raises(AttributeError, match=r"lpsfrail\(\)") as refusal:
            getattr(cox, name)
        assert name in str(refusal.value)
    for option in ({"kind": "hazard"}, {"frailty": "cluster"}):
        with pytest.raises(FormulaError, match="lpsfrail"):
            cox.predict(NEW, [100], **option)
    with pytest.raises(DataError, match="extrapolate"):
        cox.predict(NEW, [1000])


def error_and_df(fit, row, time):
    """Recover the standard error of a log cumulative hazard, and its df, from two intervals."""
    alphas = np.array([0.05, 0.5])
    found = [fit.predict(row, [time], kind="cumulative_hazard", alpha=a).iloc[0] for a in alphas]
    margins = np.log([each["upper"] / each["estimate"] for each in found])
    dfs = np.geomspace(1, 1e4, 5000)
    quantiles = stats.t.isf(alphas / 2, dfs[:, None])
    best = np.abs(quantiles[:, 0] / quantiles[:, 1] - margins[0] / margins[1]).argmin()
    return margins[0] / quantiles[best, 0], dfs[best]


@pytest.fixture(scope="module")
def small():
    data = simulate(24, 5, shape=2, censoring=0.3, frailty_variance=1, seed=3)
    rng = np.random.default_rng(3)
    data = data.assign(w=rng.uniform(1, 3, 25)[data["id"]], s=data["id"] % 2)
    return scenarios.with_visits(data.assign(start=data["time"] * rng.uniform(0, 0.5, 120)), 10, 3)


@pytest.mark.parametrize(
    ("model", "formula", "options", "tolerance"),
    [
        (coxfrail, f"{PLAIN} + cluster(id)", {}, 0.005),
        (lpsfrail, f"{PLAIN} + cluster(id)", {"smoothing": 1e8}, 0.01),
        (lpsfrail, f"{PLAIN} + frailty(id)", {"smoothing": 1e8}, 0.01),
        (lpsfrail, scenarios.INTERVAL.replace("frailty", "cluster"), {"smoothing": 1e8}, 0.01),
    ],
)
@pytest.mark.filterwarnings("ignore:The baseline")  # which is held rigid, to leave no penalty
def test_errors_are_the_spread_of_the_clusters_influence(
    small, model, formula, options, tolerance, monkeypatch
):
    """The infinitesimal jackknife: raise each cluster's weight a little, and fit again."""
    monkeypatch.setattr("lpsfrailty._fit.robust_df._MOST_LEVERAGE", 0)  # which the next test has

    def estimates(weights):
        fit = model(formula, small, sampling_weights=weights, **options)
        risk = fit.predict({"z1": [1], "z2": [0.5]}, [40], kind="cumulative_hazard").iloc[0, 2:]
        return fit, np.r_[fit.params, np.log(risk["estimate"])]

    step, (fit, centre) = 0.005, estimates(small["w"])
    moves = [estimates(small["w"] * (1 + step * (small["id"] == k)))[1] for k in range(1, 25)]
    expected = np.linalg.norm((np.array(moves) - centre) / step, axis=0)
    expected *= np.sqrt(24 / 23) if model is lpsfrail else 1
    found = [*fit.bse, error_and_df(fit, {"z1": [1], "z2": [0.5]}, 40)[0]]
    np.testing.assert_allclose(found, expected, rtol=tolerance)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_with_unequal_clusters_a_curve_s_error_is_near_the_jackknife_s(monkeypatch):
    data = simulate(12, [60, 50, 40, *[10] * 9], frailty_variance=0, shape=1, seed=1)
    data["time"] *= data["id"].map({1: 0.5, 3: 2}).fillna(1)  # so that the large clusters matter

    def fitted(rows):
        return lpsfrail("Surv(time, status) ~ cluster(id)", rows, smoothing=1e8)

    without = [
        fitted(data[data["id"] != k]).baseline(40, kind="cumulative_hazard") for k in range(1, 13)
    ]
    jackknife = np.sqrt(11 * np.log([each["estimate"].item() for each in without]).var())
    corrected = error_and_df(fitted(data), {"z1": [0]}, 40)[0]
    monkeypatch.setattr("lpsfrailty._fit.robust_df._MOST_LEVERAGE", 0)
    assert error_and_df(fitted(data), {"z1": [0]}, 40)[0] < 0.9 * corrected
    assert corrected == pytest.approx(jackknife, rel=0.1)


def test_a_curve_that_rests_on_one_large_cluster_has_few_degrees_of_freedom():
    """Kish's effective number is 50^2 / (21^2 + 29) = 5.3 when one cluster is 21 of the others."""
    data = simulate(50, 10, frailty_variance=0.3, censoring=0.3, seed=1)
    data["time"] = data.groupby("id").cumcount() + 1.0
    data["centre"] = np.maximum(data["id"], 21)
    even, uneven = (
        error_and_df(lpsfrail(f"Surv(time, status) ~ cluster({unit})", data), {"z1": [0]}, 5)[1]
        for unit in ("id", "centre")
    )
    assert 20 < even <= 49.01
    assert 1 <= uneven <= 50**2 / (21**2 + 29) - 0.99


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (scenarios.COUNTING + " + strata(s)", {"left_truncated": True}),
        (scenarios.INTERVAL, {"distribution": "lognormal"}),
        (scenarios.FORMULA.replace("z1 + z2", "tvc(z1) + pspline(z2)"), {}),
        (scenarios.FORMULA.replace("time", "10 * floor(time / 10)"), {}),
        (scenarios.FORMULA.replace("time", "ifelse(time < 30, 0, time)"), {}),
        (scenarios.FORMULA, {"distribution": "positive_stable"}),
    ],
)
def test_each_cluster_s_score_is_the_gradient_of_its_own_likelihood(small, formula, options):
    fit = lpsfrail(formula, small, cov_type="robust", **options)._fit
    likelihood, parameters = fit.likelihood, fit.parameters
    scores = np.vstack([part for _, part in cluster_scores(likelihood, parameters)])
    for k in (0, 11):
        others = likelihood.of_units(np.arange(len(scores)) != k)
        own = likelihood.expand(parameters).gradient - others.expand(parameters).gradient
        np.testing.assert_allclose(scores[k], own, atol=1e-6)


@settings(max_examples=4)
@given(st.floats(-20, 20), st.sampled_from([MARGINAL, FRAILTY]))
def test_neither_the_scale_of_the_weights_nor_the_order_of_the_rows_matters(power, formula):
    one = lpsfrail(formula, CGD, sampling_weights="by_id")
    other = lpsfrail(formula, CGD[::-1], sampling_weights=CGD["by_id"][::-1] * 10**power)
    np.testing.assert_allclose(one.conf_int(), other.conf_int(), rtol=1e-4)
    assert one.frailty_variance == pytest.approx(other.frailty_variance, rel=1e-4)


@pytest.mark.parametrize("model", [lpsfrail, coxfrail])
def test_frequencies_are_repeated_rows(small, model):
    counts = 1 + small.index % 3
    for formula in (PLAIN, f"{PLAIN} + cluster(id)"):
        one = model(formula, small, weights=counts, cov_type="robust")
        other = model(formula, small.loc[small.index.repeat(counts)], cov_type="robust")
        np.testing.assert_allclose(one.conf_int(), other.conf_int(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The baseline")  # whose check takes the copies as independent
def test_copies_of_a_row_within_its_cluster_add_no_evidence(small):
    once = lpsfrail(f"{PLAIN} + cluster(id)", small, n_splines=4, smoothing=1)
    thrice = lpsfrail(
        f"{PLAIN} + cluster(id)", small, weights=np.full(120, 3), n_splines=4, smoothing=3
    )
    np.testing.assert_allclose(thrice.bse, once.bse, rtol=0.02)
    np.testing.assert_allclose(thrice.test_ph()["pvalue"], once.test_ph()["pvalue"], atol=0.03)


def test_robust_tests_agree_with_the_model_s_where_it_is_right():
    data = simulate(2000, 1, frailty_variance=0, beta=[0.5, 0.05], seed=4)
    formula = "Surv(time, status) ~ z1 + pspline(z2)"
    model, robust = (lpsfrail(formula, data, cov_type=kind) for kind in ("model", "robust"))
    np.testing.assert_allclose(robust.bse, model.bse, rtol=0.1)
    np.testing.assert_allclose(robust.test_ph()["statistic"], model.test_ph()["statistic"], 0.2)
    tests = [fit.smooth_terms()[["statistic", "df", "pvalue_shape"]][1:] for fit in (robust, model)]
    np.testing.assert_allclose(*tests, rtol=0.2)


def test_weighted_curves_are_those_of_the_population():
    """Seven in ten of one sex are left out, and the rest stand for them."""
    data = simulate(3000, 1, frailty_variance=0, beta=[1.5, 0], shape=1, seed=5)
    data["z2"] = (data["z2"] > 0).astype(int)
    sample = data[(data["z1"] == 0) | (data.index % 10 < 3)].eval("w = 1 + z1 * 7 / 3")
    fit, truth = lpsfrail(PLAIN, sample, sampling_weights="w"), np.exp(-np.exp([0, 1.5]) * 30 / 70)
    assert fit.standardize("z2", [30])["estimate"].mean() == pytest.approx(truth.mean(), abs=0.02)
    assert fit.validate(None, [30]).iloc[0, 2:].tolist() == pytest.approx(
        [1 - truth.mean()] * 2, abs=0.02
    )
    assert fit.residuals() @ sample["w"] == pytest.approx(0, abs=1e-3)
    schoenfeld = fit.residuals("schoenfeld")
    assert abs(np.average(schoenfeld["z1"], weights=sample["w"][schoenfeld.index])) < 0.005


def test_kaplan_meier_is_weighted_and_those_at_risk_are_counted():
    fit = lpsfrail("Surv(time, status) ~ treat + cluster(id)", CGD, sampling_weights="by_row")
    ax = fit.plot_survival(at_risk=[0])
    (steps,) = (line for line in ax.lines if "steps" in line.get_drawstyle())
    at = steps.get_ydata()[np.searchsorted(steps.get_xdata(), 200, "right") - 1]
    assert at == pytest.approx(FROM_R["weighted_kaplan_meier_at_200"])
    assert "203" in [text.get_text() for text in ax.texts]


def test_one_heavy_cluster_leaves_few_degrees_of_freedom():
    even = lpsfrail(MARGINAL, CGD)
    with pytest.warns(DataWarning, match="heavy weight"):
        heavy = lpsfrail(MARGINAL, CGD, sampling_weights=np.where(CGD["id"] == 2, 30, 1))
    assert heavy.df_params.min() < even.df_params.min() / 2 < 127
    test = even.t_test("age = 0")
    tail = stats.t.sf(abs(test.tvalue.item()), even.df_params["age"])
    assert test.pvalue == pytest.approx(2 * tail)
    assert even.wald_test_terms().table["pvalue"].tolist() == pytest.approx(even.pvalues.tolist())


@pytest.mark.parametrize("weights", [None, "by_id"])
@pytest.mark.parametrize("formula", [MARGINAL, FRAILTY])
def test_reports_and_saved_fits(formula, weights):
    fit = lpsfrail(formula, CGD, sampling_weights=weights, cov_type="robust")
    again = pickle.loads(pickle.dumps(fit))
    text, table = (" ".join(str(part).split()) for part in (fit.summary(), hazard_ratio_table(fit)))
    assert "robust (sandwich), over 128 clusters" in text and "robust confidence" in table
    assert ("has no frailty" in text) == ("has no frailty" in table) == (formula == MARGINAL)
    assert ("AIC" in text) == (weights is None) and "credible" not in text + table
    assert fit.n_clusters == 128 and str(again.summary()) == str(fit.summary())
    for ask in (
        lambda f: f.test_ph(),
        lambda f: f.contrast("age", [5, 15]),
        lambda f: f.standardize("treat", [200], kind="expected_events"),
        lambda f: f.forecast(CGD[:3], [10], ahead=True) if formula == FRAILTY else f.baseline(),
        lambda f: f.rmst(NEW, 200),
    ):
        pd.testing.assert_frame_equal(ask(again), ask(fit), rtol=1e-6)
    assert all(ax.lines for ax in fit.plot_diagnostics().axes)
    if formula == FRAILTY:
        assert has_ordered_limits(fit.frailty_summary()) and has_ordered_limits(fit.frailties())
        assert fit.variance_components().iloc[0, :3].tolist() == list(fit.frailty_summary().iloc[0])
    else:
        comparison = fit.compare_cox()
        assert comparison.table["difference_se"].abs().max() < 0.15
        np.testing.assert_allclose(comparison.cox.bse, fit.bse, rtol=0.04)
        assert (
            pickle.loads(pickle.dumps(comparison.cox))
            .predict(NEW)
            .equals(comparison.cox.predict(NEW))
        )


def test_what_has_no_robust_form_is_refused_by_name():
    fit = lpsfrail(FRAILTY, CGD, sampling_weights="by_id")
    for name, ask in {
        "test_frailty": fit.test_frailty,
        "anova": lambda: anova(fit, fit),
        "AIC": lambda: fit.aic,
        "profile": lambda: fit.frailty_summary(interval="profile"),
        "km_limits": lambda: fit.plot_survival(km_limits=True),
        "compare_cox": fit.compare_cox,
    }.items():
        with pytest.raises(FormulaError, match=f"{name}.* sampling_weights"):
            ask()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FRAILTY, {"sampling_weights": "by_row"}, "vary within a cluster.* integrated out"),
        (FRAILTY.replace("(id)", "(center) + cluster(id)"), {}, "divides a frailty's cluster"),
        (MARGINAL + " + (1 | center/id)", {}, "divides rows that random effects link"),
        (MARGINAL, {"sampling_weights": CGD["by_id"] - 0.7}, "positive and finite"),
        (MARGINAL, {"sampling_weights": "by_id", "weights": "enum"}, "cannot be combined"),
        (MARGINAL.removesuffix(" + cluster(id)"), {"cov_type": "robust"}, "the same person"),
        (MARGINAL.replace("(id)", "(sex)"), {}, "need more than 2 clusters"),
        ("Surv(time, status) ~ treat + cluster(id)", {"method": "paper"}, "paper"),
        (MARGINAL + " + cluster(center)", {}, "one grouping"),
        (MARGINAL, {"cov_type": "HC0"}, "cov_type"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        lpsfrail(formula, CGD, **options)


def test_few_clusters_are_warned_of_and_missing_ones_dropped():
    with pytest.warns(DataWarning, match="only 18 clusters of inst"):
        fit = coxfrail("Surv(time, status) ~ age + cluster(inst)", datasets.load_lung())
    assert (fit.n_dropped, fit.n_clusters) == (1, 18)


@pytest.mark.parametrize("term", ["I(id == 2)", "factor(ifelse(id == 2, 0, 1 + id %% 2))"])
def test_a_level_that_one_cluster_holds_is_warned_of(term):
    """Its residuals sum to 0 there, so the sandwich sees none of that cluster's noise."""
    with pytest.warns(DataWarning, match="with row 3, has high leverage: it holds 100%"):
        coxfrail(f"{MARGINAL} + {term}", CGD)


def test_clusters_that_are_plainly_subjects_are_followed_across_gaps():
    gaps = CGD.assign(start=np.where(CGD["enum"] > 1, CGD["start"] + 0.5, 0))
    one, other = lpsfrail(MARGINAL, gaps), lpsfrail(MARGINAL, gaps, subject="id")
    assert one.standardize("treat", [200]).equals(other.standardize("treat", [200]))


def centres(count, size, seed, correlation=0.0):
    """Unit exponential times, joined within each centre by a normal copula."""
    rng, centre = np.random.default_rng(seed), np.repeat(range(count), size)
    noise = np.sqrt(1 - correlation) * rng.normal(size=count * size)
    time = -stats.norm.logcdf(np.sqrt(correlation) * rng.normal(size=count)[centre] + noise)
    x, z = rng.normal(size=count)[centre], rng.normal(size=count * size)
    return pd.DataFrame({"id": centre, "time": time, "status": 1, "x": x + 0.1 * z, "z": z})


@pytest.mark.parametrize("model", [lpsfrail, coxfrail])
def test_a_stratum_in_one_cluster_keeps_the_noise_of_its_baseline(model):
    """At the median of n rows, the log cumulative hazard has variance 1 / (n log(2)^2)."""
    data = centres(20, 100, 1)
    data["time"] **= np.linspace(0.4, 2.5, 20)[data["id"]]
    median = np.log(2) ** np.linspace(0.4, 2.5, 20)[10]
    with pytest.warns(DataWarning, match="fewer than 5 clusters of id each"):
        fit = model("Surv(time, status) ~ z + strata(id) + cluster(id)", data)
        band = fit.predict({"z": [0], "id": [10]}, median, kind="cumulative_hazard")
    error = np.log(band["upper"] / band["estimate"]).item() / 2
    assert error == pytest.approx(0.1 / np.log(2), rel=0.2)


def test_a_pspline_does_not_follow_the_clusters_noise():
    formula = "Surv(time, status) ~ pspline(x) + cluster(id)"
    for seed in range(5):
        robust, naive = (
            lpsfrail(text, centres(60, 25, seed, 0.4)).smooth_terms()["edf"].iloc[-1]
            for text in (formula, formula.replace(" + cluster(id)", ""))
        )
        assert robust < min(4, naive / 2)
    curved = centres(60, 25, 0, 0.4).eval("time = time * exp(-x**2 / 2)")
    fit = lpsfrail(formula, curved)
    assert fit.smooth_terms()["pvalue_shape"].iloc[-1] < 0.001
    lower, upper = fit.contrast("x", [0, 1.5]).iloc[0, 1:3]
    assert 1 < lower < np.exp(1.5**2 / 2) < upper


def test_copies_of_every_row_do_not_roughen_a_pspline():
    data = centres(300, 1, 2).eval("time = time * exp(-x**2 / 2)")
    formula = "Surv(time, status) ~ pspline(x) + cluster(id)"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The baseline")
        once, often = (lpsfrail(formula, data, weights=np.full(300, k)) for k in (1, 10))
    edf = [fit.smooth_terms()["edf"].iloc[-1] for fit in (once, often)]
    assert edf[1] == pytest.approx(edf[0], abs=0.5)


def test_three_exposed_clusters_are_warned_of_and_leave_few_degrees_of_freedom():
    data = centres(40, 10, 3, 0.2).eval("x = 1 * (id < 3)")
    data["time"] = data.groupby("id").cumcount() + 1.0  # so that the clusters count alike
    data["status"] = np.random.default_rng(0).random(400) < 0.7
    units = (1 / 3 + 1 / 37) ** 2 / (1 / 3**3 + 1 / 37**3)
    for model in (coxfrail, lpsfrail):
        with pytest.warns(DataWarning, match=f"x.* as few as {units:.1f} of the 40"):
            fit = model("Surv(time, status) ~ x + cluster(id)", data)
    assert fit.df_params.item() == pytest.approx(units - 1, abs=1e-3)  # the prior has a small part


def test_a_marginal_forecast_says_that_it_learns_nothing_from_the_history():
    with pytest.warns(DataWarning, match="no frailty to estimate"):
        lpsfrail(MARGINAL, CGD).forecast(CGD[:3], [10], ahead=True)
