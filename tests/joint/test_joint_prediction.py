"""The joint model's curves, against uncensored data, numerical derivatives and each other."""

from dataclasses import replace

import numpy as np
import pytest
from lpsfrailty._fit.joint import JointFit

from lpsfrailty import DataError, DataWarning, simulate_joint
from lpsfrailty._prediction.joint.forecast import forecast
from lpsfrailty._prediction.joint.outlook import Outlook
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


class Recording(Outlook):
    def band(self, curve):
        self.last = curve
        return super().band(curve)


def moved(fit, step):
    """Return the fit with a step added to all its parameters, the power and v."""
    steps = np.split(step[:-2], [fit.parts[0].structure.size])
    sides = tuple(
        replace(side, mean=side.mean + own, v=side.frailty_parameter + step[-1])
        for side, own in zip(fit.posterior.sides, steps, strict=True)
    )
    posterior = replace(fit.posterior, sides=sides, power=fit.power + step[-2])
    return JointFit([p.design for p in fit.parts], fit.layout, fit.settings, fit.held, posterior)


@pytest.mark.parametrize("model", MODELS)
def test_gradients_of_forecasts(model):
    data, options = MODELS[model]
    fit, past = fitted(data, **options)._fit, until(data, 1)
    events = past.groupby("id")["event"].sum()
    history = past[past["id"] == (events.idxmin() if model == "once" else events.idxmax())]
    step = 1e-5 * np.random.default_rng(0).normal(size=len(fit.posterior.covariance))
    for kind in ("risk", "expected_events"):
        here, up, down = (Recording(moved(fit, k * step), kind, 0.05, False) for k in (0, 1, -1))
        for outlook in (here, up, down):
            forecast(outlook, history, [1.2, 3], False)
        change = (up.last.value - down.last.value) / 2
        assert here.last.gradient @ step == pytest.approx(change, rel=1e-3)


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
    fit = fitted(DATA.assign(later=1 * (DATA["start"] > 0)), FORMULA + " + later", power=1)
    with pytest.warns(DataWarning, match="'later' changed during follow-up"):
        fit.standardize("z1", [1])


def test_a_missing_value_is_named_once():
    fit = fitted(terminal="death ~ z1 + z2", power=1)
    with pytest.warns(DataWarning, match="missing values in 'z1'") as caught:
        fit.predict({"z1": [0, np.nan], "z2": 0}, [1])
    assert len(caught) == 1


def test_the_dead_have_no_forecast():
    with pytest.raises(DataError, match="records the death of subjects"):
        fitted().forecast(DATA, [4])
