"""Simulated truths are recovered. The long versions are in benchmarks/calibration.py."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import coxfrail, datasets, lpsfrail, simulate
from tests import scenarios
from tests.helpers import DISTRIBUTIONS, assert_same_fit, uncorrected_covariance
from tests.scenarios import BETA, COUNTING, FORMULA, INTERVAL, VARIANCE

TRUTH = [*BETA, VARIANCE]


def mean_estimates(fits):
    return np.mean([[*fit.params, fit.frailty_variance] for fit in fits], axis=0)


@pytest.mark.parametrize("hazard", scenarios.INVERSE_CUMULATIVE_HAZARDS)
def test_every_shape_of_hazard(hazard):
    fit = lpsfrail(FORMULA, scenarios.with_hazard(hazard, 0, 12_000))
    np.testing.assert_allclose(mean_estimates([fit]), TRUTH, atol=0.04)


def test_events_crowded_at_the_end_of_the_axis():
    samples = (simulate(400, 5, seed=seed).eval("time = time + 30_000") for seed in range(10))
    np.testing.assert_allclose(
        mean_estimates(lpsfrail(FORMULA, d) for d in samples), TRUTH, atol=0.05
    )


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_no_heterogeneity_gives_variance_zero_and_the_plain_fit(fitter):
    lung = datasets.load_lung().dropna(subset="inst")
    fit = fitter("Surv(time, status) ~ age + sex + frailty(inst)", lung)
    plain = fitter("Surv(time, status) ~ age + sex", lung)
    assert fit.frailty_variance == 0
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-6)
    errors = [np.sqrt(np.diag(uncorrected_covariance(each))) for each in (fit, plain)]
    np.testing.assert_allclose(*errors, atol=1e-6)
    # lpsfrail allows for a variance above 0, which matters little to covariates within clusters.
    assert (
        (fit.bse / plain.bse)
        .between(*((1, 1.03) if fitter is lpsfrail else (0.9999, 1.0001)))
        .all()
    )
    table = fit.frailty_summary()
    assert table.loc["variance", "lower"] == 0 < table.loc["variance", "upper"] < 0.2
    assert table.loc["gamma", "estimate"] == np.inf
    assert fit.test_frailty() == (0, 0.5)
    frailties = fit.frailties()
    assert (frailties["estimate"] == 1).all()
    assert ((frailties["lower"] < 0.9) if fitter is lpsfrail else (frailties["lower"] == 1)).all()


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=str)
def test_each_family_recovers_its_own_parameter(distribution):
    options = {"distribution": distribution}
    fit = lpsfrail(
        FORMULA, simulate(4000, 5, kendall_tau=0.25, censoring=0.3, seed=1, **options), **options
    )
    assert fit.frailty_summary().loc["kendall_tau", "estimate"] == pytest.approx(0.25, abs=0.015)
    np.testing.assert_allclose(fit.params, BETA, atol=0.05)


def test_left_truncated_pairs():
    samples = [scenarios.truncated_pairs(seed) for seed in range(10)]
    fits = [lpsfrail(COUNTING, data, left_truncated=True) for data in samples]
    np.testing.assert_allclose(mean_estimates(fits), TRUTH, atol=0.04)


def test_age_as_the_time_scale():
    data = scenarios.truncated_pairs(1)
    fit, row = lpsfrail(COUNTING, data, left_truncated=True), {"z1": 0, "z2": 0}
    assert f"survival to the first entry, at {data['start'].min():.6g}" in str(fit.summary())
    curve = fit.predict(row, [50, 60, 80], start=50)
    truth = scenarios.marginal_survival([50, 60, 80], 0, 0)
    np.testing.assert_allclose(curve["estimate"], truth / truth[0], atol=0.03)
    assert curve.attrs["start"] == 50
    assert fit.baseline()["time"].iloc[0] == data["start"].min()
    with pytest.warns(UserWarning, match="Nobody is at risk before"):
        assert np.isnan(fit.predict(row, [10], kind="hazard")["estimate"].iloc[0])


def test_strata_have_their_own_baselines():
    parts = [
        simulate(400, 5, shape=5, seed=1).assign(s="steep"),
        simulate(400, 5, shape=1, scale=3, seed=2).eval("id = id + 400").assign(s="short"),
        simulate(3, 3, censoring=0.6, seed=3).eval("id = id + 800").assign(s="few"),
    ]
    fit = lpsfrail(FORMULA + " + strata(s)", pd.concat(parts))
    np.testing.assert_allclose(mean_estimates([fit]), TRUTH, atol=0.1)
    for stratum, time in (("steep", 70), ("short", 3)):
        found = fit.predict(
            {"z1": 0, "z2": 0, "s": stratum}, time, kind="cumulative_hazard", frailty="conditional"
        )
        assert found["estimate"].iloc[0] == pytest.approx(1, abs=0.15)
    assert list(fit.baseline()["stratum"].unique()) == ["few", "short", "steep"]


def test_visits_25_apart():
    samples = (
        scenarios.with_visits(simulate(400, 5, seed=seed), 25, [seed, 1]) for seed in range(12)
    )
    np.testing.assert_allclose(
        mean_estimates(lpsfrail(INTERVAL, d) for d in samples), TRUTH, atol=0.05
    )


def test_shrinking_intervals_tend_to_the_exact_fit():
    data = simulate(60, 5, seed=1)
    exact, gaps = lpsfrail(FORMULA, data), []
    for spacing in (5, 0.5, 0.001):
        fit = lpsfrail(INTERVAL, scenarios.with_visits(data, spacing, 1))
        gaps.append(np.abs(fit.params - exact.params).max())
    assert gaps == sorted(gaps, reverse=True)
    assert_same_fit(fit, exact, atol=2e-3)
    points = data.assign(lower=data["time"], upper=data["time"].where(data["status"] == 1, np.inf))
    assert_same_fit(lpsfrail(INTERVAL, points), exact)


def mean_curve(fits, at):
    return np.mean([fit.effect(at=at)["estimate"] for fit in fits], axis=0)


def test_a_sine_shaped_effect():
    formula, at = "Surv(time, status) ~ z1 + pspline(x) + frailty(id)", np.linspace(-2.5, 2.5, 21)
    fits = [lpsfrail(formula, scenarios.with_sine(seed)) for seed in range(3)]
    assert np.abs(mean_curve(fits, at) - np.sin(at)).max() < 0.13
    assert list(fits[0].params.index) == ["z1"]
    assert fits[0].smooth_terms().loc["pspline(x)", "pvalue_shape"] < 1e-6


def test_a_rising_log_hazard_ratio():
    formula, at = "Surv(time, status) ~ tvc(z1) + z2 + frailty(id)", np.linspace(0, 10, 11)
    fits = [lpsfrail(formula, scenarios.with_varying(seed)) for seed in range(3)]
    assert np.abs(mean_curve(fits, at) - scenarios.rising(at)).max() < 0.2
    assert list(fits[0].hazard_ratios().index) == ["z2"]
    assert fits[0].smooth_terms().loc["tvc(z1)", "pvalue_shape"] < 1e-6


@pytest.mark.parametrize("term", ["pspline(z2)", "tvc(z2)"])
def test_a_plain_truth_takes_few_degrees_of_freedom(term):
    """Under a flat prior on its standard deviation, pure noise gets 1 or 2 beyond the plain one."""
    fits = [lpsfrail(FORMULA.replace("z2", term), simulate(150, 4, seed=k)) for k in range(9)]
    assert np.median([fit.smooth_terms().loc[term, "edf"] for fit in fits]) < 3
