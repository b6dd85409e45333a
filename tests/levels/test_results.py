"""What a fit with several levels reports, and what it refuses."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    datasets,
    lpsfrail,
    simulate,
)
from lpsfrailty._core import goodness_of_fit as check
from tests.helpers import frailty_parameter, has_ordered_limits

BASE = "Surv(time, status) ~ z1 + z2 + "
NESTED, SLOPE = "(1 | centre/id)", "(1 + z1 | centre)"
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rows = simulate(
        120,
        5,
        shape=2,
        censoring=0.3,
        n_centres=12,
        centre_variance=0.5,
        slope_variance=0.4,
        seed=3,
    )
    return rows.assign(big=rows["centre"] % 2, s=np.arange(600) % 2, w=1 + np.arange(600) % 3 // 2)


@pytest.fixture(scope="module")
def fits(data):
    return {terms: lpsfrail(BASE + terms, data) for terms in (NESTED, SLOPE)}


@pytest.mark.parametrize("terms", [NESTED, SLOPE])
def test_every_method_answers(fits, data, terms):
    fit = fits[terms]
    names = {
        NESTED: ["centre", "centre:id"],
        SLOPE: ["centre", "z1 | centre", "correlation(centre)"],
    }
    table = fit.variance_components()
    assert list(table.index) == names[terms] and has_ordered_limits(table)
    for name in names[terms][:2]:
        effects = fit.random_effects(name)
        assert has_ordered_limits(effects) and effects["n_events"].sum() == fit.n_events
        assert name in str(fit.summary()) and 0 < fit.test_frailty(name).pvalue <= 0.5
        assert fit.plot_frailties(term=name, ax=Figure().add_subplot()).lines
    assert ("in a new group" in str(fit.summary())) == (terms == SLOPE)
    assert has_ordered_limits(fit.median_hazard_ratio())
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-3)
    assert fit.test_ph()["pvalue"].between(0, 1).all() and fit.plot_diagnostics().axes
    opened = pickle.loads(pickle.dumps(fit))
    for kind in ("survival", "hazard"):
        for frailty in ("marginal", "conditional", "cluster"):
            found, again = (
                f.predict(data[:3], [20, 50], kind=kind, frailty=frailty) for f in (fit, opened)
            )
            assert has_ordered_limits(found)
            np.testing.assert_allclose(again, found, rtol=1e-5)


def test_prediction_averages_over_what_is_unseen(fits):
    fit, new = fits[NESTED], {"z1": [1], "z2": [0.5], "centre": [99], "id": [999]}
    outer, v = fit.variance_components()["estimate"]
    hazard = fit.predict(new, [50], kind="cumulative_hazard", frailty="conditional")["estimate"][0]

    def survival(mean, deviation):
        return stats.norm(mean, deviation).expect(
            lambda b: (1 + v * hazard * np.exp(min(b, 50))) ** (-1 / v)
        )

    marginal = fit.predict(new, [50])
    assert marginal["estimate"][0] == pytest.approx(survival(0, np.sqrt(outer)), rel=1e-6)
    np.testing.assert_allclose(fit.predict(new, [50], frailty="cluster"), marginal)
    known = fit._fit.frailty.effects
    seen = fit.predict(new | {"centre": [4]}, [50], frailty="cluster")["estimate"][0]
    variance = known.posterior.times(np.eye(len(known.mean)))[3, 3]
    assert seen == pytest.approx(survival(known.mean[3], np.sqrt(variance)), rel=1e-6)
    later = fit.predict(new, [50], start=30)["estimate"][0]
    assert later == pytest.approx(marginal["estimate"][0] / fit.predict(new, [30])["estimate"][0])


def five_identical_centres():
    rows = simulate(40, 4, seed=1)
    rows = rows.loc[np.tile(rows.index, 5)].assign(centre=np.repeat(np.arange(5), 160))
    return rows.assign(id=rows["id"] + 100 * rows["centre"])


def test_an_outer_variance_of_zero_leaves_the_one_level_fit():
    rows = five_identical_centres()
    rows["time"] *= 1 + 1e-3 * rows["centre"]  # exact copies are the next test's
    one, two = (lpsfrail(BASE + terms, rows) for terms in ("frailty(id)", NESTED))
    assert two.variance_components().loc["centre", ["estimate", "lower"]].tolist() == [0, 0]
    assert two.llf == pytest.approx(one.llf, abs=0.01) and two.test_frailty("centre").pvalue == 0.5
    np.testing.assert_allclose(two.params, one.params, atol=1e-4)
    np.testing.assert_allclose(two.bse, one.bse, rtol=0.01)
    narrow, wide = (fit.predict(rows[:2], [60]) for fit in (one, two))
    np.testing.assert_allclose(wide["estimate"], narrow["estimate"], atol=1e-3)
    # A curve's level rests on the five centres, whose variance may not be 0.
    assert (wide["lower"] <= narrow["lower"]).all() and (wide["upper"] >= narrow["upper"]).all()


def test_an_outer_variance_of_zero_leaves_the_one_level_fit_of_heavy_ties():
    rows = five_identical_centres()
    # Five copies turn a chance shortfall, of 10 events against 14, into a significant one.
    with pytest.warns(DataWarning, match="there are 50 events and the model expects 72"):
        one, two = (lpsfrail(BASE + terms, rows) for terms in ("frailty(id)", NESTED))
    assert two.variance_components().loc["centre", ["estimate", "lower"]].tolist() == [0, 0]
    assert two.llf == pytest.approx(one.llf, abs=0.01) and two.test_frailty("centre").pvalue == 0.5
    np.testing.assert_allclose(two.params, one.params, atol=1e-4)
    at_estimates = (fit._fit.submodels[0].coefficient_covariance for fit in (one, two))
    np.testing.assert_allclose(*map(np.diag, at_estimates), rtol=1e-3)


def test_a_centre_level_covariate_has_the_centres_degrees_of_freedom(data):
    fit = lpsfrail(BASE + "big + " + NESTED, data)
    assert 8 < fit.df_params["big"] < 13 and fit.df_params["z2"] > 100


def test_weights_are_repeats_beside_strata_offsets_and_smooths(data):
    rows = data.assign(start=data["time"] * data["s"] / 3)
    formula = (
        "Surv(start, time, status) ~ tvc(z1) + pspline(z2) + offset(big) + strata(s) + " + NESTED
    )
    weighted = lpsfrail(formula, rows, weights="w")
    repeated = lpsfrail(formula, rows.loc[rows.index.repeat(rows["w"])])
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-3)
    found, expected = (fit.variance_components()["estimate"] for fit in (weighted, repeated))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("terms", [NESTED, SLOPE])
def test_smooths_of_linear_effects_leave_the_results_much_the_same(fits, data, terms):
    rows = data.assign(u=np.random.default_rng(0).standard_normal(len(data)))
    fit = lpsfrail("Surv(time, status) ~ z1 + pspline(z2) + pspline(u) + " + terms, rows)
    plain = fits[terms]
    assert fit.bse["z1"] == pytest.approx(plain.bse["z1"], rel=0.1)
    found, expected = (f.random_effects("centre")[LIMITS] for f in (fit, plain))
    np.testing.assert_allclose(found, expected, atol=0.1)
    assert fit.smooth_terms()["pvalue"].dropna().between(0, 1).all()
    assert has_ordered_limits(fit.predict(rows[:3], [50], frailty="cluster"))


def test_a_small_outer_variance_is_a_maximum():
    formula, rows = "Surv(start, stop, status) ~ treat + ", datasets.load_cgd()
    one, two = (lpsfrail(formula + terms, rows) for terms in ("frailty(id)", "(1 | center/id)"))
    assert two.converged and two.variance_components().loc["center", "estimate"] < 0.01
    np.testing.assert_allclose(two.params, one.params, atol=0.01)


def test_anova_agrees_with_the_test_of_a_variance(fits, data):
    table = anova(lpsfrail(BASE + "frailty(id)", data), fits[NESTED], fits[SLOPE])
    test = fits[NESTED].test_frailty("centre")
    assert table.loc[1, ["statistic", "pvalue"]].tolist() == pytest.approx(test, rel=0.02)
    assert np.isnan(table.loc[2, "pvalue"])
    plain = lpsfrail(BASE + "(1 | centre)", data, distribution="lognormal")
    row = anova(plain, fits[SLOPE]).loc[1]
    assert row["df"] == pytest.approx(2)
    assert row["pvalue"] == pytest.approx(fits[SLOPE].test_frailty("z1 | centre").pvalue, rel=0.05)
    fewer = lpsfrail("Surv(time, status) ~ z1 + " + NESTED, data)
    found = anova(fewer, fits[NESTED]).loc[1, "pvalue"]
    assert special.ndtri(found / 2) == pytest.approx(-abs(fits[NESTED].tvalues["z2"]), rel=0.05)


FRAILTIES = {
    "gamma": lambda v: stats.gamma(1 / v),
    "lognormal": lambda v: stats.lognorm(np.sqrt(v)),
    "inverse_gaussian": stats.invgauss,
    "positive_stable": lambda v: stats.levy_stable(1 / (1 + v), 1),
}
"""Each distribution up to its scale, on which a ratio does not depend."""


@pytest.mark.parametrize("name", FRAILTIES)
def test_median_hazard_ratio_is_that_of_drawn_pairs(data, name):
    fit = lpsfrail(BASE + "frailty(id)", data, distribution=name)
    logs = np.log(FRAILTIES[name](frailty_parameter(fit)).rvs(200_000, random_state=0))
    expected = np.exp(np.median(np.abs(logs[::2] - logs[1::2])))
    assert fit.median_hazard_ratio()["estimate"].item() == pytest.approx(expected, rel=0.015)


def test_what_cannot_be_done_is_refused_by_name(fits, data):
    fit = fits[NESTED]
    for call, words in [
        (fit.compare_cox, "compare_cox.*several levels"),
        (lambda: coxfrail(BASE + SLOPE, data), "coxfrail.*several levels"),
        (fit.test_frailty, "name of a term.*centre:id"),
        (lambda: fit.random_effects("ward"), "no term 'ward'"),
        (fits[SLOPE].frailties, "random_effects"),
        (lambda: fits[SLOPE].frailty_variance, "variance_components"),
        (lambda: lpsfrail(BASE + NESTED, data, method="paper"), "paper"),
        (lambda: lpsfrail(BASE + SLOPE, data, sampling_weights="w"), "sampling_weights"),
        (lambda: lpsfrail(BASE + SLOPE, data, distribution="positive_stable"), "plain"),
    ]:
        with pytest.raises(FormulaError, match=words):
            call()
    for terms, words in [
        ("(1 | id/centre)", "same groups"),
        ("(1 + I(0 * z1) | id)", "constant"),
        ("(1 + big | centre)", "their correlation cannot be told apart"),
        ("(1 + I(z2 + 2000) | centre)", "too far from the data.*Centre it"),
    ]:
        with pytest.raises(DataError, match=words):
            lpsfrail(BASE + terms, data)


def test_a_slope_does_not_depend_on_the_origin_of_its_covariate(fits, data):
    moved = lpsfrail(BASE + SLOPE, data.assign(z1=data["z1"] + 5))
    assert moved.llf == pytest.approx(fits[SLOPE].llf, abs=1e-3)
    found, expected = (
        f.variance_components().loc["z1 | centre", LIMITS] for f in (moved, fits[SLOPE])
    )
    np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=0.01)
    np.testing.assert_allclose(moved.conf_int(), fits[SLOPE].conf_int(), atol=2e-3)


def test_rare_events_in_small_families_leave_both_variances_near_the_truth():
    options = {"n_centres": 1000, "centre_variance": 1, "frailty_variance": 0.5}
    rows = simulate(2000, 2, censoring=0.9, shape=1.5, seed=1, **options)
    fit = lpsfrail(BASE + NESTED, rows)
    table = fit.variance_components()
    assert fit.converged and (table["lower"] < [1, 0.5]).all() and (table["upper"] > [1, 0.5]).all()
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-2)
    assert has_ordered_limits(fit.frailties())
    assert has_ordered_limits(fit.predict(rows[:3], [20], frailty="cluster"))


def test_a_term_with_too_few_events_for_laplace_is_flagged():
    rows = simulate(300, 2, censoring=0.7, n_centres=10, seed=1)
    with pytest.warns(DataWarning, match="'id' has only 0.\\d+ events for each group"):
        fit = lpsfrail(BASE + "(1 | id) + frailty(centre)", rows)
    assert "overstated" in str(fit.summary())


def test_the_mesh_is_refined_before_each_review(monkeypatch):
    """A burst of events makes the baseline steep, and calls for steps."""
    rows = simulate(200, 5, shape=1, n_centres=10, seed=1)
    rows["time"] = np.interp(rows["time"], [0, 20, 60, 1e6], [0, 20, 20.2, 1e6])
    reviewed = []

    def review(objective, mode, cells):
        likelihood = objective.likelihood
        reviewed.append(likelihood.on_finer_meshes(objective.parameters(mode.step)) is likelihood)
        return check.goodness_of_fit(objective, mode, cells)

    monkeypatch.setattr("lpsfrailty._core.search.goodness_of_fit", review)
    fit = lpsfrail(BASE + NESTED, rows)
    assert len(reviewed) > 1 and all(reviewed)
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-2)


def test_too_many_crossed_levels_are_refused():
    rows = simulate(6, 4000, n_centres=6000, crossed=True, seed=1)
    with pytest.raises(DataError, match=r"effects are linked.*limit is 20,000,000"):
        lpsfrail(BASE + "frailty(id) + (1 + z1 | centre)", rows)
