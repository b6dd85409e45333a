"""The joint model's curves, against uncensored data, numerical derivatives and each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from lpsfrailty import DataError, DataWarning, simulate_joint
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction.forecast import forecast
from lpsfrailty._prediction.predict import predict
from lpsfrailty._prediction.restricted_mean import restricted_mean
from lpsfrailty._prediction.standardize import marginal_hazard_ratio, standardize
from tests.joint.cases import DATA, FORMULA, PLAIN, first_only, fitted, recorded

MODELS = {
    "calendar": (recorded(DATA, 0.05), {}),
    "gap": (recorded(DATA, 0.05), {"timescale": "gap", "distribution": "lognormal"}),
    "once": (first_only(DATA), {"recurs": False, "power": 1}),
}


def until(data, time):
    """Return the rows up to a time of those who are still followed then."""
    past = data[(data["start"] < time) & (data.groupby("id")["stop"].transform("max") > time)]
    event = past["event"] * (past["stop"] <= time)
    return past.assign(event=event, stop=past["stop"].clip(upper=time), death=0)


@pytest.mark.parametrize(("timescale", "unit"), [("calendar", 0), ("gap", 0), ("calendar", 0.0625)])
def test_curves_and_forecasts_follow_uncensored_data(timescale, unit):
    data = simulate_joint(2500, seed=3, timescale=timescale, follow_up=(3, 3), **PLAIN)
    data = recorded(data, unit) if unit else data
    fit, arm, past = fitted(data, timescale=timescale), data[data["z1"] == 0], until(data, 1)
    frail = past[(past.groupby("id")["event"].transform("sum") >= 2) & (past["id"] < 400)]
    for kind, column in (("risk", "death"), ("expected_events", "event")):
        seen = (arm[column] * (arm["stop"] <= 2.5)).groupby(arm["id"]).sum()
        found = fit.predict({"z1": [0]}, [2.5], kind=kind).iloc[0]
        assert abs(found["estimate"] - seen.mean()) < seen.sem()
        assert 0.7 < (found["upper"] - found["lower"]) / (3.92 * seen.sem()) < 1.2
        later = (data[column] * (data["stop"] > 1)).groupby(data["id"]).sum()[frail["id"].unique()]
        ahead = fit.forecast(frail, [2], ahead=True, kind=kind)["estimate"]
        assert abs(ahead.mean() - later.mean()) < 3 * later.sem()
    alive = arm.groupby("id")["stop"].max().clip(upper=2.5)
    found = fit.standardize("z1", [2.5], kind="rmst").iloc[0]
    assert abs(found["estimate"] - alive.mean()) < 2 * alive.sem()


@pytest.mark.parametrize("model", MODELS)
def test_gradients_of_curves(model, known_lambdas):
    """If the parameters vary along one step alone, a standard error is the change over it."""
    data, options = MODELS[model]
    fit, past = fitted(data, **options)._fit, until(data, 1)
    events = past.groupby("id")["event"].sum()
    history = past[past["id"] == (events.idxmin() if model == "once" else events.idxmax())]
    step = 1e-5 * np.random.default_rng(0).normal(size=len(fit.parameters))
    fit.specification.settings = replace(fit.settings, averages_over_variances=False)
    along_step = replace(fit.posterior, covariance=np.outer(step, step))
    fits = [
        LPSFit(fit.specification, replace(along_step, parameters=fit.parameters + k * step))
        for k in (0, 1, -1)
    ]
    for quantity in (
        lambda fit: forecast(fit, history, [1.2, 3], kind="risk"),
        lambda fit: forecast(fit, history, [1.2, 3], kind="expected_events"),
        lambda fit: predict(fit, {"z1": [1]}, [1.2, 3], start=1),
        lambda fit: standardize(fit, "z1", [3], start=1).curves,
        lambda fit: marginal_hazard_ratio(fit, "z1", [2]),
    ):
        here, up, down = map(quantity, fits)
        assert here.standard_error == pytest.approx(abs(up.value - down.value) / 2, rel=1e-3)


def test_with_power_1_death_has_the_gamma_frailty_s_closed_forms():
    results, times = fitted(power=1), np.linspace(1, 3, 201)
    fit, variance, row = results._fit, results.frailty_variance, {"z1": [0]}
    hazard = results.terminal.baseline(times, "cumulative_hazard")["estimate"].to_numpy()
    survival = ((1 + variance * hazard) / (1 + variance * hazard[0])) ** (-1 / variance)
    assert predict(fit, row, times, start=1).reported == pytest.approx(survival)
    assert predict(fit, row, times, frailty="conditional").reported == pytest.approx(
        np.exp(-hazard)
    )
    area = restricted_mean(fit, row, 3, start=1).reported
    assert area == pytest.approx(integrate.simpson(survival, x=times))


def test_a_forecast_of_death_follows_the_covariates_to_come():
    results = fitted(power=1)
    history = {"id": 1, "start": [0], "stop": [1], "event": [1], "z1": [0]}
    future = {"start": [2], "stop": [3], "z1": [1]}
    recurrent = results.recurrent.baseline(1, "cumulative_hazard")["estimate"][0]
    past, by_2, by_3 = results.terminal.baseline([1, 2, 3], "cumulative_hazard")["estimate"]
    to_come = by_2 - past + (by_3 - by_2) * np.exp(results.terminal.params["z1"])
    shape, rate = 1 / results.frailty_variance + np.array([1, recurrent + past])
    found = forecast(results._fit, history, [3], future=future).reported
    assert found == pytest.approx((1 + to_come / rate) ** -shape)


def test_a_subject_counts_once_in_a_sample_however_many_rows_they_have():
    fit = fitted(terminal="death ~ z1 + z2", power=1)
    first_rows = DATA.drop_duplicates("id")
    each = fit.predict(first_rows.assign(z1=1), [3])["estimate"]
    for sample in (None, DATA, first_rows[["z1", "z2"]]):
        mean = fit.standardize("z1", [3], levels=[1], newdata=sample)["estimate"]
        assert mean[0] == pytest.approx(each.mean())


@pytest.mark.parametrize("model", MODELS)
def test_many_rows_get_the_curves_that_each_would_alone(model):
    formula, options = FORMULA + " + z2", MODELS[model][1]
    data = simulate_joint(200, seed=6)
    if model == "once":
        data = first_only(data)
    fit = fitted(data, formula, "death ~ z1 + z2 + offset(z1 / 3)", **options)
    rows, limits = data.drop_duplicates("id"), ["estimate", "lower", "upper"]
    for kind in ("survival", "expected_events"):
        many = fit.predict(rows, [3], kind=kind)
        few = fit.predict(rows.iloc[:8], [3], kind=kind)
        assert many[limits][:8].to_numpy() == pytest.approx(few[limits].to_numpy(), rel=1e-4)
    mean = fit.standardize("z1", [3], levels=[1], kind="risk")["estimate"].iloc[0]
    each = fit.predict(rows.assign(z1=1), [3], kind="risk")["estimate"]
    assert mean == pytest.approx(each.mean())


def test_counts_on_gap_time_rise_and_ignore_the_other_times():
    data = simulate_joint(300, seed=1, timescale="gap", shape=(0.6, 0.8), scale=(0.5, 1), **PLAIN)
    fit, asked = fitted(data, timescale="gap"), {"kind": "expected_events", "extrapolate": True}
    alone = fit.predict({"z1": [0]}, [2], **asked)["estimate"].iloc[0]
    curve = fit.predict({"z1": [0]}, np.arange(2001) / 100, **asked)["estimate"]
    assert curve[200] == pytest.approx(alone) and curve.is_monotonic_increasing


def test_averages_warn_of_a_covariate_that_changes():
    data = DATA.assign(later=np.cos(DATA["start"]) + DATA["z2"])
    fit = fitted(data, terminal="death ~ z1 + later", power=1)
    for ask in (
        lambda: fit.standardize("z1", [1]),
        lambda: fit.predict(None, [1]),
        lambda: fit.validate(data, [1]),
    ):
        with pytest.warns(DataWarning) as caught:
            ask()
        assert any("'later' changed during follow-up" in str(each.message) for each in caught)


def test_a_missing_value_is_named_once():
    fit = fitted(terminal="death ~ z1 + z2", power=1)
    with pytest.warns(DataWarning, match="missing values in 'z1'") as caught:
        fit.predict({"z1": [0, np.nan], "z2": 0}, [1])
    assert len(caught) == 1


def test_the_dead_have_no_forecast():
    with pytest.raises(DataError, match="records the death of subjects"):
        fitted().forecast(DATA, [4])


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_counts_from_a_later_start_and_under_a_new_treatment_have_closed_forms(timescale):
    """Exponential baselines make both time scales one model, with counts in closed form."""
    design = {"shape": (1, 1), "scale": (1, 4), "follow_up": (3, 3), "frailty_variance": 0.8}
    data = simulate_joint(3000, seed=4, **design, **PLAIN)
    fit = fitted(data, timescale=timescale, power=1, smoothing=1e8)
    (rate, risk), variance = (
        [part.baseline([1.5], "hazard")["estimate"][0] for part in (fit.recurrent, fit.terminal)],
        fit.frailty_variance,
    )
    ratios = np.exp(fit.params.to_numpy())

    def count(shape, past, rate, risk, before, span):
        """Return the events in a span, for a gamma frailty of this shape and rate ``past``."""
        alive = (1 + (before + risk * np.array([0, span])) / past) ** -shape
        return rate / risk * (alive[0] - alive[1])

    asked = {"times": [2.5], "kind": "expected_events"}
    later = fit.predict({"z1": [0]}, start=1, **asked)["estimate"][0]
    assert later == pytest.approx(
        count(1 / variance, 1 / variance + risk, rate, risk, 0, 1.5), rel=0.03
    )
    at_one = fit.predict({"z1": [0]}, frailty="conditional", **asked)["estimate"][0]
    assert at_one == pytest.approx(rate / risk * -np.expm1(-2.5 * risk), rel=0.03)

    history = {"id": 1, "start": [0], "stop": [1], "event": [1], "z1": [0]}
    found = fit.forecast(history, future={"start": [1.5], "stop": [3], "z1": [1]}, **asked)
    frailty = 1 / variance + 1, 1 / variance + rate + risk
    untreated = count(*frailty, rate, risk, 0, 0.5)
    treated = count(*frailty, *(ratios * [rate, risk]), 0.5 * risk, 1)
    assert found["estimate"][0] == pytest.approx(untreated + treated, rel=0.03)


def test_a_fitted_subject_s_own_curve_averages_over_their_posterior():
    fit, survivors = fitted(), DATA[DATA.groupby("id")["death"].transform("max") == 0]
    rows = survivors[survivors["id"] == survivors["id"].mode()[0]]
    events, end = rows["event"].sum(), rows["stop"].max()
    risk = fit.predict(rows[:1], [1], kind="risk", frailty="cluster")["estimate"][0]
    recurrent, terminal = (
        part.baseline([1, end], "cumulative_hazard")["estimate"].to_numpy()
        * np.exp(part.params["z1"] * rows["z1"].iloc[0])
        for part in (fit.recurrent, fit.terminal)
    )
    shape = 1 / fit.frailty_variance

    def mass(hazard):
        def density(u):
            return u ** (shape + events - 1) * np.exp(
                -u * (shape + recurrent[1]) - u**fit.power * hazard
            )

        return integrate.quad(density, 0, 60)[0]

    assert risk == pytest.approx(1 - mass(terminal.sum()) / mass(terminal[1]), rel=1e-4)
