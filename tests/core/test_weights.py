"""Frequency weights on fine times, which put the events in clumps."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import PVF, DataWarning, coxfrail, load, lpsfrail, simulate
from tests.helpers import CGD, assert_same_fit
from tests.scenarios import FORMULA

pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")


def assert_near_cox(formula, data, standard_errors):
    """The Cox solver shares no code with the spline fit's baseline, and is checked against R."""
    fit, cox = (fitter(formula, data, weights="w") for fitter in (lpsfrail, coxfrail))
    assert fit.converged
    assert (np.abs(fit.params - cox.params) < standard_errors * fit.bse).all()
    assert fit.frailty_variance == pytest.approx(cox.frailty_variance, rel=0.02)
    return fit


@pytest.mark.parametrize("weight", [5, 20, 100, 1000])
def test_weighted_days_give_the_cox_fit(cgd, weight):
    assert_near_cox(CGD, cgd.assign(w=weight), 0.01)


def uneven_weights():
    data, rng = simulate(30, 5, censoring=0.2, seed=1), np.random.default_rng(1)
    return data.assign(w=rng.integers(4, 50, len(data)), s=rng.integers(0, 3, len(data)))


def test_uneven_weights_on_exact_times_give_the_cox_fit():
    assert_near_cox(FORMULA, uneven_weights(), 0.1)


def test_with_strata_the_fit_lies_between_the_two_rules_for_ties():
    """A tie's time at risk follows its share of all who are at risk, not of its own stratum."""
    model = FORMULA + " + strata(s)", uneven_weights()
    fit = lpsfrail(*model, weights="w")
    breslow, efron = (coxfrail(*model, weights="w", ties=rule) for rule in ("breslow", "efron"))
    assert breslow.frailty_variance < fit.frailty_variance < efron.frailty_variance
    assert (np.abs(fit.params - efron.params) < 0.1 * fit.bse).all()


def test_more_ties_than_can_have_steps_stay_near_the_cox_fit():
    assert_near_cox(FORMULA, simulate(200, 5, censoring=0.2, seed=1).assign(w=20), 0.1)


def test_the_last_clumps_of_small_clusters_do_not_inflate_the_variance():
    pairs = simulate(250, 2, shape=1.2, censoring=0.2, seed=1).assign(w=100)
    fit, cox = (fitter(FORMULA, pairs, weights="w") for fitter in (lpsfrail, coxfrail))
    assert fit.converged
    # The variance's standard error is a tenth of it.
    assert fit.frailty_variance == pytest.approx(cox.frailty_variance, rel=0.03)


def test_a_real_jump_is_found_among_clumps_and_no_false_one():
    rng = np.random.default_rng(1)
    exposure = rng.exponential(size=1500)
    jumping = np.where(exposure < 0.3, exposure / 0.1, 3 + (exposure - 0.3) / 3)
    smooth, with_jump = (
        lpsfrail(
            "Surv(time, status) ~ 1", {"time": t, "status": t > 0, "w": 0 * t + 20}, weights="w"
        )
        for t in (exposure, jumping)
    )
    # The hazard follows the clumps, so only its mean over a span that has many is near the truth.
    survival = smooth.baseline(np.linspace(0.1, 1.5, 29))["estimate"]
    assert np.all(np.abs(np.log(-np.diff(np.log(survival)) / 0.05)) < np.log(2))  # the truth is 1
    hazard = with_jump.baseline([2.95, 3.05], "hazard")["estimate"]
    assert hazard.iloc[1] / hazard.iloc[0] > 10  # the truth is 30


def test_a_few_huge_clumps_give_the_cox_fit():
    rare = simulate(20, 10, censoring=0, seed=1)
    rare["status"] = rare["time"].rank() <= 15
    assert_near_cox(FORMULA, rare.assign(w=1000), 0.1)


def test_clumps_give_kaplan_meier(tmp_path):
    times = np.sort(np.random.default_rng(1).exponential(size=40))
    data = {"time": times, "status": np.ones(40), "w": np.full(40, 1000)}
    lpsfrail("Surv(time, status) ~ 1", data, weights="w").save(tmp_path / "clumps.fit")
    survival = load(tmp_path / "clumps.fit").baseline(times[:-1])["estimate"]
    np.testing.assert_allclose(survival, np.arange(39, 0, -1) / 40, atol=0.002)


def irregular_dates(n_dates, seed):
    """20,000 censored times, each moved up to the next of some irregular dates."""
    rng = np.random.default_rng(seed)
    dates = np.r_[np.sort(rng.integers(1, 3650, n_dates)), 3650]
    time, end = 1400 * rng.weibull(1.3, 20_000), np.minimum(rng.uniform(0, 9000, 20_000), 3650)
    recorded = dates[dates.searchsorted(np.minimum(time, end))]
    return pd.DataFrame({"time": recorded, "status": time < end, "w": 1})


def weighted_times(count, weight):
    time = np.random.default_rng(1).weibull(1.3, count)
    return pd.DataFrame({"time": np.minimum(time, 1.5), "status": time < 1.5, "w": weight})


def rare_events():
    """The ties are too small a share of those at risk to have windows."""
    data = weighted_times(200, 20)
    return data.assign(w=np.where(data["status"], 20, 10_000))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data",
    [irregular_dates(400, 1), irregular_dates(500, 2), weighted_times(1000, 20), rare_events()],
)
def test_many_clumps_stay_within_the_limits_of_kaplan_meier(data):
    table = data.assign(events=data["w"] * data["status"]).groupby("time")[["events", "w"]].sum()
    at_risk = table["w"][::-1].cumsum()[::-1][table["events"] > 0]
    events = table["events"][at_risk.index]
    survival = (1 - events / at_risk).cumprod()
    greenwood = survival * np.sqrt((events / at_risk / (at_risk - events)).cumsum())
    curve = lpsfrail("Surv(time, status) ~ 1", data, weights="w").baseline(survival.index)
    assert np.all(np.abs(curve["estimate"].to_numpy() - survival) < 1.96 * greenwood)


def test_clumps_that_the_baseline_cannot_follow_earn_a_warning():
    with pytest.warns(DataWarning, match="more heavy ties than the baseline can follow"):
        lpsfrail("Surv(time, status) ~ 1", weighted_times(1000, 2000), weights="w")


def test_clumps_of_repeated_rows_are_those_of_weights(cgd):
    repeated = cgd.loc[cgd.index.repeat(8)]
    assert_same_fit(lpsfrail(CGD, cgd.assign(w=8), weights="w"), lpsfrail(CGD, repeated))


@pytest.mark.parametrize(
    "distribution", ["gamma", "lognormal", "inverse_gaussian", "positive_stable", PVF(0.5)]
)
def test_huge_weights_leave_the_comparison_within_clusters(distribution):
    """Each cluster's frailty is then known, so the model is Cox's with a level for each."""
    data = simulate(12, 6, censoring=0, seed=1)
    fit = lpsfrail(FORMULA, data.assign(w=10**6), weights="w", distribution=distribution)
    fixed = coxfrail(FORMULA.replace("frailty", "factor"), data.assign(w=1000), weights="w")
    assert fit.converged
    np.testing.assert_allclose(fit.params, fixed.params[fit.params.index], atol=0.02)
    frailties = fit.frailties()
    assert (frailties["lower"] < frailties["estimate"]).all()
    assert (frailties["estimate"] < frailties["upper"]).all()
    assert "nan" not in str(fit.summary()).lower()
