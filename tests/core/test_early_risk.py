"""The baseline near time 0 and at a jump. The long version is benchmarks/early_risk.py."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from lpsfrailty import DataWarning, load, lpsfrail
from tests.benchmarks import early_risk
from tests.benchmarks.early_risk import draw, jump, weibull
from tests.helpers import summary_entry

FORMULA = "Surv(time, status) ~ x + frailty(id)"
ORIGIN = {"x": [0]}
JUMP = jump(0.01, 0.26, 1, [1])


def sample(truth, n_clusters=400):
    return draw(np.random.default_rng(0), truth.inverse, n_clusters)[0]


def jump_times(fit):
    return [float(time) for time in re.findall(r"after ([\d.]+)", summary_entry(fit, "Steps"))]


@pytest.mark.parametrize("shape", [0.3, 0.5, 1, 5])
def test_curves_are_finite_and_ordered_down_to_time_zero(shape):
    fit = lpsfrail(FORMULA, sample(weibull(shape)))
    times = np.r_[0, np.geomspace(1e-30, 5, 600)]
    hazard = fit.baseline(times, kind="hazard")[["lower", "estimate", "upper"]].to_numpy()
    assert np.all(np.isfinite(hazard) & (hazard > 0)) and np.all(np.diff(hazard) > 0)
    total = fit.baseline(times, kind="cumulative_hazard")[["lower", "estimate", "upper"]].to_numpy()
    assert np.all(total[0] == 0) and np.all(np.diff(total, axis=0) > 0)
    assert total[1, 1] == pytest.approx(hazard[0, 1] * times[1], rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", [0.3, 5])
def test_early_quantiles_and_restricted_means_agree_with_the_curve(shape):
    fit = lpsfrail(FORMULA, sample(weibull(shape)))
    shares = [1e-5, 1e-3, 0.01, 0.5]
    times = fit.predict_quantile(ORIGIN, shares)["estimate"].to_numpy()
    np.testing.assert_allclose(fit.predict(ORIGIN, times, kind="risk")["estimate"], shares, 1e-5)
    for horizon in times[2:]:
        grid = np.geomspace(horizon * 1e-12, horizon, 8001)
        risk = fit.predict(ORIGIN, grid, kind="risk")["estimate"].to_numpy()
        time_lost = horizon - fit.rmst(ORIGIN, horizon)["estimate"].item()
        assert time_lost == pytest.approx(integrate.simpson(risk, x=grid), rel=1e-4, abs=0)


def test_a_stray_time_just_above_zero_has_no_leverage():
    data = sample(weibull(1))
    first = data["time"].idxmin()
    stray = data.assign(time=data["time"].mask(data.index == first, 1e-200))
    risks = [
        lpsfrail(FORMULA, rows).predict(ORIGIN, [0.1, 1], kind="risk") for rows in (data, stray)
    ]
    np.testing.assert_allclose(risks[1]["estimate"], risks[0]["estimate"], rtol=0.03)


@pytest.mark.parametrize("recorded", [np.asarray, early_risk.in_days])
def test_a_jump_is_placed_where_it_is(recorded):
    data = sample(JUMP)
    fit = lpsfrail(FORMULA, data.assign(time=recorded(data["time"])))
    assert jump_times(fit) == pytest.approx([1], abs=0.02)


def test_a_jump_in_one_stratum_leaves_the_other_smooth():
    parts = [sample(JUMP).assign(arm="jumps"), sample(weibull(1)).assign(arm="level")]
    parts[1] = parts[1].assign(id=parts[1]["id"] + 400)
    fit = lpsfrail(FORMULA + " + strata(arm)", pd.concat(parts, ignore_index=True))
    for arm, ratio in (("jumps", 26), ("level", 1)):
        rows = {"x": [0], "arm": [arm]}
        hazard = fit.predict(rows, [0.95, 1.05], kind="hazard", frailty="conditional")["estimate"]
        assert np.log(hazard.iloc[1] / hazard.iloc[0] / ratio) == pytest.approx(0, abs=0.7)


def test_a_smooth_hazard_gets_no_jump():
    for shape in (0.5, 1, 2, 5):
        assert not jump_times(lpsfrail(FORMULA, sample(weibull(shape))))


@pytest.mark.parametrize("truth", [JUMP, weibull(0.5)], ids=["jump", "falling"])
def test_the_unit_of_time_split_rows_and_saving_change_nothing(truth, tmp_path):
    data, times = sample(truth), np.array([1e-4, 0.5, 1, 1.1, 4])

    def risk(fit, unit=1):
        return fit.predict(ORIGIN, times * unit, kind="risk")[["estimate", "lower", "upper"]].values

    fit = lpsfrail(FORMULA, data)
    in_days = lpsfrail(FORMULA, data.assign(time=data["time"] * 365.25))
    np.testing.assert_allclose(risk(in_days, 365.25), risk(fit), rtol=1e-5)
    early = data.assign(start=0.0, time=data["time"] * 0.4, status=False)
    split = pd.concat([early, data.assign(start=early["time"])], ignore_index=True)
    in_pieces = lpsfrail("Surv(start, time, status) ~ x + frailty(id)", split)
    np.testing.assert_allclose(risk(in_pieces), risk(fit), rtol=1e-5)
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(risk(load(tmp_path / "fit")), risk(fit))


@pytest.mark.parametrize("study", ["visits_0.5", "visits_2"])
def test_limits_before_the_first_visit_hold_the_truth(study):
    found = pd.concat(early_risk.STUDIES[study](np.random.default_rng(k)) for k in range(5))
    early = found.loc[["0.1", "0.5"]]
    assert early["truth"].between(early["lower"], early["upper"]).mean() >= 0.9
    assert (found.loc["0.5", "estimate"] / found.loc["0.5", "truth"]).median() == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_few_scattered_visits_give_a_sensible_quantile_and_restricted_mean(seed):
    """The hazard is 0.1, and there are four visits, each 4.5 to 5.5 after the one before."""
    rng = np.random.default_rng(seed)
    time, visits = rng.exponential(10, (1000, 1)), rng.uniform(4.5, 5.5, (1000, 4)).cumsum(axis=1)
    lower = np.where(visits < time, visits, 0).max(axis=1)
    upper = np.where(visits >= time, visits, np.inf).min(axis=1)
    data = pd.DataFrame({"lower": lower, "upper": upper, "x": rng.standard_normal(1000)})
    fit = lpsfrail("Surv(lower, upper, type='interval2') ~ x", data)
    quartile = fit.predict_quantile(ORIGIN, 0.25)["estimate"].item()
    assert quartile == pytest.approx(-10 * np.log(0.75), rel=0.35)
    area = fit.rmst(ORIGIN, 15)[["estimate", "lower", "upper"]].to_numpy()
    np.testing.assert_allclose(area, -10 * np.expm1(-1.5), rtol=0.2)


def test_answers_that_rest_on_the_first_unit_of_rounded_times_are_warned_of():
    data = sample(weibull(0.5), 100)
    fit = lpsfrail(FORMULA, data.assign(time=np.ceil(data["time"] * 4) / 4))
    for ask, within, beyond in [
        (lambda q: fit.predict_quantile(ORIGIN, q), 0.05, 0.4),
        (lambda start: fit.predict(ORIGIN, [1], start=start), 0.1, 0.25),
        (lambda start: fit.predict({"x": [0, 1]}, [1], start=[0, start]), 0.1, 0.25),
        (lambda horizon: fit.rmst(ORIGIN, horizon), 0.25, 1),
        (lambda horizon: fit.standardize("x", horizon, levels=[0, 1], kind="rmst"), 0.25, 1),
    ]:
        with pytest.warns(DataWarning, match="before time 0.25 the hazard is taken as constant"):
            ask(within)
        ask(beyond)  # any warning is an error


def test_a_mean_past_the_first_unit_is_warned_of_while_that_unit_s_error_matters():
    time = np.random.default_rng(0).weibull(0.5, 3000) * 5
    data = {"time": np.ceil(np.minimum(time, 20)), "status": time <= 20}
    fit = lpsfrail("Surv(time, status) ~ 1", data)
    with pytest.warns(DataWarning, match="a restricted mean can be wrong by about 0.06"):
        short = fit.rmst({"x": [0]}, horizon=1.25)
    assert 0.02 < short["estimate"].item() - np.minimum(time, 1.25).mean() < 0.07
    long = fit.rmst({"x": [0]}, horizon=20)  # any warning is an error
    assert long["lower"].item() < np.minimum(time, 20).mean() < long["upper"].item()
    fit.rmst({"x": [0]}, horizon=2, start=1)


def test_a_time_within_the_first_unit_of_rounded_times_is_warned_of():
    data = sample(weibull(0.5), 100)
    fit = lpsfrail(FORMULA, data.assign(time=np.ceil(data["time"] * 4) / 4))
    with pytest.warns(DataWarning, match="before time 0.25 the hazard is taken as constant"):
        fit.predict(ORIGIN, [0.1, 1])
    assert len(fit.predict(ORIGIN, [0, 0.25, 1])) == 3
    assert (fit.predict(ORIGIN)["time"] < 0.25).any()
