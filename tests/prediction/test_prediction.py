"""Predictions against closed forms, and their intervals against numerical gradients."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from lpsfrailty import DataError, DataWarning, lpsfrail, simulate
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction import nonparametric, sample
from lpsfrailty._results.by_model import results_of
from tests import scenarios
from tests.helpers import FROM_R, central_difference
from tests.scenarios import FORMULA, INTERVAL

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def data():
    rows = simulate(40, 4, shape=2, censoring=0.2, seed=5)
    return scenarios.with_visits(rows.assign(s=np.resize([0, 1, 1], 160)), 15, 5)


@pytest.fixture(scope="module")
def fit(data):
    return lpsfrail(FORMULA, data)


def hazard_at(fit, rows, times):
    baseline = fit.baseline(times, "cumulative_hazard")["estimate"].to_numpy()
    return np.exp(rows[["z1", "z2"]].to_numpy() @ fit.params.to_numpy())[:, None] * baseline


def test_the_three_modes_have_their_gamma_closed_forms(fit, data):
    v, rows, times = fit.frailty_variance, data[:8], [20, 60]
    hazard = hazard_at(fit, rows, times)
    own = [hazard_at(fit, data[k : k + 1], data["time"][k]).item() for k in range(8)]
    totals = rows.assign(own=own).groupby("id")[["status", "own"]].transform("sum")
    shape, rate = (1 / v + totals[[name]].to_numpy() for name in ("status", "own"))
    expected = {
        "conditional": np.exp(-hazard),
        "marginal": (1 + v * hazard) ** (-1 / v),
        "cluster": (1 + hazard / rate) ** -shape,
    }
    for mode, values in expected.items():
        found = fit.predict(rows, times, frailty=mode)["estimate"]
        np.testing.assert_allclose(found, values.ravel(), rtol=1e-4)
    assert fit.frailties()["estimate"].iloc[0] == pytest.approx(shape[0, 0] / rate[0, 0], rel=1e-4)


def test_an_unseen_cluster_gets_the_marginal(fit, data):
    rows = data[:2].assign(id=[999, 1])
    marginal, cluster = (fit.predict(rows, 50, frailty=mode) for mode in ("marginal", "cluster"))
    np.testing.assert_allclose(cluster.iloc[0], marginal.iloc[0])
    assert abs(cluster["estimate"][1] - marginal["estimate"][1]) > 0.01


def test_rows_keep_their_labels_and_order(fit, data):
    table = fit.predict(data[:2].set_axis(["b", "a"]), [50, 0])
    assert list(zip(table["row"], table["time"], strict=True)) == [
        ("b", 0),
        ("b", 50),
        ("a", 0),
        ("a", 50),
    ]
    assert table.iloc[0, 2:].tolist() == [1, 1, 1]


def log_minus_log(values):
    return np.log(-np.log(values))


QUANTITIES = {
    "marginal": (lambda f, d: f.predict(d, [30, 70]), log_minus_log),
    "later": (lambda f, d: f.predict(d, [30, 70], start=[10, 0]), log_minus_log),
    "hazard": (lambda f, d: f.predict(d, [30, 999], kind="hazard", extrapolate=True), np.log),
    "rmst": (lambda f, d: f.rmst(d, 80), lambda x: np.log(x / (80 - x))),
    "difference": (lambda f, d: f.standardize("z1", 50).iloc[1:, 5:], lambda x: x),
    "ratio": (lambda f, d: f.marginal_hazard_ratio("z1", 50), np.log),
    "alive": (lambda f, d: f.standardize("z1", 70, newdata=d, start=40).iloc[:, :5], log_minus_log),
    "area": (lambda f, d: f.standardize("z1", 70, newdata=d, kind="rmst").iloc[1:], lambda x: x),
}


@pytest.mark.parametrize(
    ("formula", "distribution"),
    [
        (FORMULA + " + strata(s)", "gamma"),
        (FORMULA.replace("z2", "tvc(z2)"), "positive_stable"),
        (INTERVAL, "lognormal"),
    ],
)
@pytest.mark.usefixtures("known_lambdas")
def test_intervals_carry_the_uncertainty_of_every_parameter(data, formula, distribution):
    # The averages over the variance and lambda come on top of this, and have their own tests.
    results = lpsfrail(formula, data, n_splines=5, distribution=distribution)
    specification, posterior = results._fit.specification, results._fit.posterior
    specification.settings = replace(specification.settings, averages_over_variances=False)
    # Two random directions involve every parameter, and take far fewer differences than all would.
    draws = np.random.default_rng(0).normal(size=(len(posterior.parameters), 2))
    values, vectors = np.linalg.eigh(posterior.covariance)
    directions = vectors * np.sqrt(np.maximum(values, 0)) @ draws / 2
    posterior = replace(posterior, covariance=directions @ directions.T)
    results = results_of(LPSFit(specification, posterior))

    def on_own_scale(results):
        parts = [
            scale(ask(results, data[:2]).iloc[:, -3:].to_numpy())
            for ask, scale in QUANTITIES.values()
        ]
        return np.vstack(parts)

    def moved(x):
        other = LPSFit(
            specification, replace(posterior, parameters=posterior.parameters + directions @ x)
        )
        return on_own_scale(results_of(other))[:, 0]

    errors = np.linalg.norm(central_difference(moved, np.zeros(2)), axis=1)
    np.testing.assert_allclose(np.ptp(on_own_scale(results), axis=1), 2 * Z * errors, rtol=1e-5)


@pytest.mark.parametrize("formula", [FORMULA, FORMULA.replace("z1", "tvc(z1)"), INTERVAL])
@pytest.mark.parametrize("frailty", ["marginal", "cluster"])
def test_hazard_quantile_and_rmst_agree_with_the_survival_curve(data, formula, frailty):
    fit, row, times = lpsfrail(formula, data), data[5:6], np.linspace(0, 90, 2001)
    survival = fit.predict(row, times, frailty=frailty)["estimate"].to_numpy()
    hazard = fit.predict(row, times, kind="hazard", frailty=frailty)["estimate"].to_numpy()
    assert integrate.simpson(hazard, x=times) == pytest.approx(-np.log(survival[-1]), rel=1e-6)
    mean = fit.rmst(row, 90, frailty=frailty)["estimate"].iloc[0]
    assert mean == pytest.approx(integrate.simpson(survival, x=times), rel=1e-7)
    quantile = fit.predict_quantile(row, 0.3, frailty=frailty).iloc[0]
    for column in ("estimate", "lower", "upper"):
        assert fit.predict(row, quantile[column], frailty=frailty)[column][0] == pytest.approx(
            0.7, abs=1e-9
        )


@pytest.mark.parametrize("frailty", ["marginal", "cluster"])
def test_several_values_and_starts_are_the_single_ones(fit, data, frailty):
    rows, starts = data[3:6].assign(since=[20, 0, 35]), [20, 0, 35]
    asks = {
        "time": (fit.predict, [30, 60]),
        "q": (fit.predict_quantile, [0.2, 0.4]),
        "horizon": (fit.rmst, [50, 80]),
    }
    for name, (ask, values) in asks.items():
        together = ask(rows, values, frailty=frailty, start=starts)
        assert list(together.columns) == ["row", name, "estimate", "lower", "upper"]
        assert together[name].tolist() == values * 3
        singly = [
            ask(rows[k : k + 1], value, frailty=frailty, start=start).iloc[0, -3:].tolist()
            for k, start in enumerate(starts)
            for value in values
        ]
        np.testing.assert_allclose(together.iloc[:, -3:], singly, rtol=1e-6)
        for start in ("since", rows["since"][::-1]):
            pd.testing.assert_frame_equal(ask(rows, values, frailty=frailty, start=start), together)
    with pytest.raises(DataError, match="each of the 3 rows"):
        fit.predict(rows, 50, start=[1, 2])


def test_a_later_start_averages_over_those_still_alive(fit, data):
    curves = fit.predict(data.assign(z1=0), [50, 80])["estimate"].to_numpy().reshape(-1, 2)
    found = fit.standardize("z1", 80, start=50)["estimate"][0]
    assert found == pytest.approx(curves[:, 1].sum() / curves[:, 0].sum())
    ratios = [fit.marginal_hazard_ratio("z1", 80, start=start) for start in (None, 50)]
    pd.testing.assert_frame_equal(*ratios)


def test_standardised_risk_and_rmst_follow_from_survival(fit, data):
    survival, risk = (fit.standardize("z1", 50, kind=kind) for kind in ("survival", "risk"))
    np.testing.assert_allclose(risk.iloc[:, 2:5], 1 - survival.iloc[:, [2, 4, 3]])
    np.testing.assert_allclose(risk.iloc[:, 5:], -survival.iloc[:, [5, 7, 6]])
    areas = fit.standardize("z1", [0, 40, 90], kind="rmst")
    each = fit.rmst(data.assign(z1=1), [40, 90]).groupby("horizon")["estimate"].mean()
    np.testing.assert_allclose(areas["estimate"][3:], [0, *each])
    assert areas.iloc[3, 2:].tolist() == [0] * 6


def test_a_quantile_that_is_not_reached_is_nan(cgd_fit):
    table = cgd_fit.predict_quantile({"treat": ["placebo", "interferon"], "sex": "male"})
    assert table["estimate"].isna().tolist() == [False, True]


def test_extrapolation_carries_the_last_hazard_forward(fit, data):
    end = data["time"].max()
    cumulative = fit.baseline([end, end + 10], "cumulative_hazard", extrapolate=True)["estimate"]
    assert np.diff(cumulative)[0] == pytest.approx(10 * fit.baseline(end, "hazard")["estimate"][0])


def test_standardised_survival_is_the_mean_prediction(fit, data, monkeypatch):
    table = fit.standardize("z1", [50])
    means = [fit.predict(data.assign(z1=level), 50)["estimate"].mean() for level in (0, 1)]
    np.testing.assert_allclose(table["estimate"], means)
    np.testing.assert_allclose(table["difference"], [0, means[1] - means[0]])
    pieces = lpsfrail(scenarios.COUNTING, scenarios.split_rows(data, 40))
    pd.testing.assert_frame_equal(pieces.standardize("z1", [50]), table, atol=1e-6)
    monkeypatch.setattr(sample, "_RISK_BINS", 100)
    pd.testing.assert_frame_equal(fit.standardize("z1", [50]), table, atol=1e-5)
    with pytest.raises(DataError, match="values="):
        fit.standardize("z2", [50])
    assert fit.standardize("z2", [50], levels=[-1, 1])["level"].tolist() == [-1, 1]


def test_frailty_pulls_the_marginal_hazard_ratio_toward_one(data):
    fit, times = lpsfrail("Surv(time, status) ~ z1 + frailty(id)", data), [0, 40, 100]
    ratio, scaled = (
        np.exp(fit.params["z1"]),
        fit.frailty_variance * fit.baseline(times, "cumulative_hazard")["estimate"],
    )
    found = fit.marginal_hazard_ratio("z1", times)["estimate"]
    np.testing.assert_allclose(found, ratio * (1 + scaled) / (1 + ratio * scaled))


def test_smooth_terms_predict_as_their_effects_say(data):
    fit = lpsfrail("Surv(time, status) ~ tvc(z1) + pspline(z2) + frailty(id)", data)
    rows = pd.DataFrame({"z1": [0, 1], "z2": [0.3, -1.0]})
    logs = np.log(fit.predict(rows, 40, kind="hazard", frailty="conditional")["estimate"])
    expected = (
        fit.effect("pspline(z2)", rows["z2"])["estimate"]
        + rows["z1"] * fit.effect("z1", 40)["estimate"][0]
    )
    np.testing.assert_allclose(logs - np.log(fit.baseline(40, "hazard")["estimate"][0]), expected)
    assert fit.effect("z2", data["z2"])["estimate"].mean() == pytest.approx(0, abs=1e-12)
    with pytest.warns(DataWarning, match="straight line"):
        fit.predict(rows.assign(z2=9), 40)
    with pytest.raises(ValueError, match=r"'pspline\(z2\)', 'tvc\(z1\)'"):
        fit.effect("age")


def test_a_factor_s_varying_effect_has_a_curve_for_each_level(data):
    fit = lpsfrail("Surv(time, status) ~ tvc(g)", data.assign(g=np.resize(list("abc"), 160)))
    assert fit.effect(at=[10])["coefficient"].tolist() == ["g[T.b]", "g[T.c]"]


def test_kaplan_meier_matches_r(cgd):
    columns = [cgd[name].to_numpy() for name in ("start", "stop")]
    curve = nonparametric.kaplan_meier(*columns, cgd["status"].to_numpy() == 1, np.ones(len(cgd)))
    np.testing.assert_allclose(
        curve[curve["time"] <= 200].iloc[-1, 1:], FROM_R["kaplan_meier_at_200"]
    )


def test_turnbull_is_kaplan_meier_for_exact_times(data):
    times, event, ones = data["time"].to_numpy(), data["status"].to_numpy() == 1, np.ones(160)
    expected = nonparametric.kaplan_meier(-ones, times, event, ones)[:-1]
    found = nonparametric.turnbull(times, np.where(event, times, np.inf), ones)
    np.testing.assert_allclose(found, expected[["time", "estimate"]], atol=1e-5)
