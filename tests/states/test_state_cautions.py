"""Where a multi-state fit knows less than it seems to: what it warns of, and what it widens."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from lpsfrailty import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    datasets,
    lpsfrail,
    msfrail,
    pool,
    simulate_states,
)
from lpsfrailty._frailty.transitions import fitted, normal_integral
from tests.states.studies import COLON, colon_fit, fit_rows

LIMITS = ["estimate", "lower", "upper"]


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return " ".join(str(each.message) for each in caught)


@cache
def second_cause_varies():
    rng, centre = np.random.default_rng(0), np.arange(1200) // 40
    frailty = np.exp(rng.normal(0, 0.6, 30))[centre]
    first, second = rng.exponential(3, 1200), rng.exponential(4, 1200) / frailty
    time = np.minimum(np.minimum(first, second), 4)
    status = np.select([time == first, time == second], [1, 2], 0)
    return pd.DataFrame({"time": time, "status": status, "centre": centre})


def test_a_shared_frailty_is_tested_in_each_transition_and_in_any():
    formula, rows = "Surv(time, status) ~ frailty(centre)", second_cause_varies()
    with pytest.warns(DataWarning, match="variance is that of Cause 1.* differ in Cause 2"):
        fit = msfrail(formula, rows, dependence="shared")
    apart = msfrail(formula, rows, distribution="lognormal")
    first, second = (fit[name].test_frailty() for name in fit)
    assert first.pvalue == pytest.approx(stats.chi2.sf(first.statistic, 1)) and first.pvalue > 0.3
    assert second.statistic == pytest.approx(apart["2"].test_frailty().statistic, abs=0.5)
    assert fit.test_frailty("centre") == fit.test_frailty() and fit.test_frailty().pvalue < 1e-6

    table = str(fit.summary()).partition("Implied variance of log frailty")[2].splitlines()[1:4]
    assert float(table[0].split()[-1]) == pytest.approx(first.pvalue, abs=1e-3)
    expected = apart.variance_components()["estimate"].iloc[1]
    assert float(table[1].split()[-2]) == pytest.approx(expected, rel=0.05)
    assert table[2].split() == ["Any", "cause", "<0.001"]


def test_the_implied_variances_are_those_of_the_powers_of_a_gamma():
    rows = second_cause_varies().assign(status=lambda each: (3 - each["status"]) % 3)
    fit = msfrail("Surv(time, status) ~ frailty(centre)", rows, dependence="shared")
    power = fit.frailty_summary().loc["power[2]", "estimate"]
    expected = special.polygamma(1, 1 / fit.frailty_variance) * np.array([1, power**2])
    np.testing.assert_allclose(fit._analysis.fit.frailty.log_variances, expected, rtol=1e-5)


@pytest.mark.parametrize("dependence", ["independent", "correlated", "shared"])
def test_a_frailty_of_subjects_who_have_each_transition_once_is_weakly_identified(dependence):
    rows = simulate_states(40, 1, dependence="shared", frailty_variance=1.0, seed=0)
    formula = "Surv(start, stop, to) ~ z1 + frailty(id)"
    said = warnings_of(lambda: fit_rows(formula, rows, dependence=dependence))
    assert "one row" not in said
    assert ("same transition twice" in said) == (dependence != "shared")


@pytest.mark.parametrize("dependence", [None, "independent", "correlated"])
def test_on_a_boundary_a_robust_fit_has_the_limits_of_the_model_and_says_so(dependence):
    rows = second_cause_varies().assign(centre=lambda each: each.index % 30)
    fitter, status = partial(msfrail, dependence=dependence), "status"
    if dependence is None:
        fitter, status = lpsfrail, "status == 1"
    formula = f"Surv(time, {status}) ~ frailty(centre)"
    robust, model = (fitter(formula, rows, cov_type=each) for each in ("robust", "model"))
    found, expected = (each.variance_components()[LIMITS] for each in (robust, model))
    assert found["upper"].notna().all()
    np.testing.assert_allclose(found, expected, atol=5e-4)
    assert "and are not robust" in " ".join(str(robust.summary()).split())


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_a_rough_quadrature_says_how_far_a_finer_one_moves_the_estimates(monkeypatch):
    options = {"transitions": ["a -> b", "b -> a"], "dependence": "correlated", "scale": 2.0}
    rows = simulate_states(100, 3, frailty_variance=5.0, seed=1, **options)
    fit = partial(fit_rows, "Surv(start, stop, to) ~ z1 + frailty(centre)", rows, smoothing=1e9)
    fine = fit(dependence="correlated")._analysis.fit
    monkeypatch.setitem(normal_integral.GRID_SIZES, 2, 5)
    rough = fit(dependence="correlated")._analysis.fit
    change = rough.parameters - fine.parameters
    moved = np.sqrt(change @ fine.likelihood.expand(fine.parameters).hessian @ -change)
    assert rough.frailty._quadrature_error() == pytest.approx(moved, rel=0.3)
    monkeypatch.setattr(fitted, "_LARGEST_QUADRATURE_ERROR", moved / 2)
    with pytest.warns(ConvergenceWarning, match="integral over the correlated frailties is rough"):
        fit(dependence="correlated")


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_a_profile_that_creeps_along_a_flat_ridge_still_gives_limits():
    rows = simulate_states(40, 1, dependence="shared", frailty_variance=1.0, seed=0)
    fit = fit_rows("Surv(start, stop, to) ~ z1 + frailty(id)", rows, dependence="correlated")
    assert fit.variance_components()[["lower", "upper"]].notna().all(axis=None)


@pytest.mark.parametrize("dependence", ["correlated", "shared"])
def test_very_large_clusters_start_so_near_their_variances_that_few_passes_are_needed(dependence):
    rows = simulate_states(80, 250, transitions=["a", "b"], dependence="correlated", seed=1)
    formula = "Surv(stop, to) ~ z1 + z2 + frailty(centre)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        fit = msfrail(formula, rows, dependence=dependence)
    assert fit.converged and fit._analysis.fit.posterior.passes <= 7


def test_a_profile_that_runs_to_huge_variances_rules_out_nothing_beyond():
    rows = simulate_states(500, 1, dependence="shared", frailty_variance=1.0, seed=2)
    fit = fit_rows("Surv(start, stop, to) ~ z1 + z2 + frailty(id)", rows, dependence="shared")
    table = fit.frailty_summary()
    assert (table["lower"] < 1).all() and (table["upper"] > 1).all()  # the truth


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_an_adjusted_profile_that_rises_to_the_ceiling_has_no_upper_limit():
    rows = simulate_states(500, 1, frailty_variance=1.0, seed=1)
    table = fit_rows("Surv(start, stop, to) ~ z1 + z2 + frailty(id)", rows).variance_components()
    assert (table["upper"] > 1).all()  # the truth


def test_fine_gray_does_not_advise_the_frailty_that_it_cannot_have():
    rows = second_cause_varies().query("centre < 8")
    fit = msfrail("Surv(time, status) ~ z + frailty(centre)", rows.assign(z=rows.index % 2))
    said = warnings_of(lambda: fit.fine_gray(1))
    assert "only 8 clusters" in said and "standardize()" in said and "Consider frailty" not in said


@cache
def with_site():
    rows = datasets.load_colon()
    rows["site"] = np.where(rows["from"] == "ill", np.where(rows["id"] % 3, "local", "far"), None)
    return rows, fit_rows(COLON, rows, terms={"ill -> dead": "rx + site"})


def test_a_prediction_needs_only_the_covariates_of_what_lies_ahead():
    fit, patient = with_site()[1], {"rx": ["Obs"], "site": "local"}
    found = fit.predict(patient, 1826, state="ill", start=365)
    for node4 in (0, 1, np.nan):
        other = fit.predict(patient | {"node4": node4}, 1826, state="ill", start=365)
        pd.testing.assert_frame_equal(found, other)
    both = {"rx": "Obs", "site": "local", "node4": [np.nan, np.nan]}
    with pytest.warns(DataWarning, match="missing values in 'node4'.* rows 1"):
        mixed = fit.predict_array(both, 1826, state=["ill", "well"], start=365)
    np.testing.assert_allclose(mixed[0, :, 0], found["estimate"])


def test_an_average_spreads_a_later_covariate_as_in_those_who_reached_its_state():
    rows, fit = with_site()
    with pytest.warns(DataWarning, match="'site' are not known at entry.* reached 'ill'"):
        found = fit.standardize("rx", 1826, values=["Obs"])["estimate"]
    expected = sum(
        share * fit.standardize("rx", 1826, values=["Obs"], newdata=rows.assign(site=site))[LIMITS]
        for site, share in rows.query("rx == 'Obs'")["site"].value_counts(normalize=True).items()
    )
    np.testing.assert_allclose(found, expected["estimate"], atol=1e-6)
    assert "not known at entry" in warnings_of(fit.plot_states)
    with pytest.raises(DataError, match="missing covariates, in 'node4'"):
        fit.standardize("site", 1826, newdata=rows.assign(node4=np.nan))


@pytest.mark.parametrize("coding", [int, bool])
def test_an_effect_that_acts_through_a_later_covariate_is_kept(coding):
    rng, n = np.random.default_rng(0), 2000
    arm, relapse = rng.integers(0, 2, n).astype(coding), rng.exponential(2, n)
    far = rng.random(n) < np.where(arm, 0.8, 0.2)
    death = relapse + rng.exponential(size=n) / np.where(far, 1, 0.15)
    well = pd.DataFrame({"id": range(n), "arm": arm, "start": 0.0, "stop": relapse, "to": "ill"})
    ill = well.assign(start=relapse, stop=death, to="dead", site=np.where(far, "far", "near"))
    rows = pd.concat([well.assign(**{"from": "well"}), ill.assign(**{"from": "ill"})])
    rows = rows.query("start < 5").reset_index(drop=True)
    rows = rows.assign(
        to=rows["to"].where(rows["stop"] < 5, "censor"), stop=rows["stop"].clip(0, 5)
    )
    terms = {"ill -> dead": "arm + site"}
    fit = fit_rows("Surv(start, stop, to) ~ arm", rows, terms=terms, censored="censor")
    with pytest.warns(DataWarning, match="each group's own subjects"):
        found = fit.standardize("arm", 3, values=[0, 1]).query("state == 'dead'")["estimate"]
    observed = [np.mean(death[arm == level] < 3) for level in (0, 1)]
    np.testing.assert_allclose(found, observed, atol=0.03)  # about two standard errors


def test_unsettled_powers_of_subjects_frailties_earn_a_warning():
    formula = "Surv(start, stop, to) ~ z1 + frailty(id)"
    rows = simulate_states(200, 1, dependence="shared", frailty_variance=1, seed=1)
    free = warnings_of(lambda: fit_rows(formula, rows, dependence="shared"))
    assert "compare a fit with power=1" in free
    assert not warnings_of(lambda: fit_rows(formula, rows, dependence="shared", power=1))


def test_a_transition_s_median_hazard_ratio_is_that_of_the_frailty_to_its_power():
    rows = simulate_states(30, 60, transitions=["a", "b"], dependence="shared", power=0.3, seed=1)
    fit = partial(msfrail, "Surv(stop, to) ~ frailty(centre)", rows, dependence="shared")
    for each, has_limits in (fit(), False), (fit(power=0.5), True):
        variance, power = each.frailty_summary().loc[["variance", "power[b]"], "estimate"]
        frailties = np.random.default_rng(0).gamma(1 / variance, variance, (2, 200_000)) ** power
        expected = np.median(frailties.max(axis=0) / frailties.min(axis=0))
        found = each["b"].median_hazard_ratio().loc["centre"]
        assert found["estimate"] == pytest.approx(expected, rel=0.003)
        assert found.notna().all() == has_limits


def test_a_time_before_the_start_earns_a_warning():
    with pytest.warns(DataWarning, match="Time 100 is before start=365"):
        colon_fit().predict({"rx": ["Obs"], "node4": 0}, [100, 500], state="ill", start=365)


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_a_hazard_carried_past_its_own_follow_up_earns_a_warning_where_it_matters(timescale):
    rows = datasets.load_colon()
    end = rows["start"] * (timescale == "gap") + 700.0
    rows = rows.assign(end=end.where(rows["from"] == "ill", np.inf)).query("start < end")
    rows = rows.assign(
        to=rows["to"].where(rows["stop"] <= rows["end"], "censor"),
        stop=rows[["stop", "end"]].min(axis=1),
    )
    fit = fit_rows("Surv(start, stop, to) ~ node4", rows, timescale=timescale)
    assert not warnings_of(lambda: fit.predict({"node4": [0]}, 710))
    assert not warnings_of(lambda: fit.predict({"node4": [0]}, 1826, extrapolate=True))
    for question in (fit.predict, fit.standardize):
        with pytest.warns(DataWarning, match="at risk of 'ill -> dead' after .* 700"):
            question({"node4": [0]} if question == fit.predict else "node4", 1826)


def test_every_state_allows_for_the_whole_interval_of_a_hazard_that_rests_on_one_event():
    rng, rare = np.random.default_rng(0), np.arange(2000) < 20
    first, second = rng.exponential(5, 2000), rng.exponential(5, 2000)
    second[rare] = np.r_[0.5, np.full(19, np.inf)]
    first[0] = np.inf
    time = np.minimum(np.minimum(first, second), 2)
    status = np.select([time == first, time == second], [1, 2], 0)
    rows = pd.DataFrame({"time": time, "status": status, "rare": rare * 1})
    fit = msfrail("Surv(time, status) ~ 1", rows, terms={"2": "rare"})
    # With constant hazards, and the log of the second at its upper limit: one event, so SE 1.
    rates = np.array([np.mean(status == 1) / time.mean(), np.exp(1.96) / time[rare].sum()])
    event_free = np.exp(-2 * rates.sum())
    expected = [event_free, (1 - event_free) * rates[0] / rates.sum()]
    with pytest.warns(DataWarning, match="all the same"):
        pooled = pool([fit, fit])
    for table in (
        fit.predict({"rare": [1]}, 2),
        fit.standardize("rare", 2, values=[1]),
        pooled.predict({"rare": [1]}, 2),
    ):
        np.testing.assert_allclose(table["lower"][:2], expected, atol=0.02)
    table = fit.standardize("rare", 2).query("state == 'event-free'")
    lowest = event_free - table["estimate"].iloc[0]
    assert table["difference_lower"].iloc[1] == pytest.approx(lowest, abs=0.02)
