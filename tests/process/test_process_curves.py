"""Curves, forecasts and paths under a changing frailty, against averages over drawn paths."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import lpsfrail
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.predictor import PredictionOptions
from tests.process.studies import centres, frailty_paths, recurrent, recurrent_fit

PERSON = pd.DataFrame({"z1": [0], "z2": [0.5]})
EDGES = np.linspace(0, 3, 61)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


@pytest.fixture(scope="module")
def drawn():
    """Paths of the fitted process on a grid of its own, and one person's hazard in each step."""
    fit = recurrent_fit()
    variance, half_life = fit.variance_components()["estimate"]
    hazard = fit.predict_array(PERSON, EDGES, kind="cumulative_hazard", frailty="conditional")
    return frailty_paths(MIDDLES, variance, half_life, 200_000), np.diff(hazard[0])


def test_marginal_curves_average_over_the_paths(drawn):
    fit, (paths, steps) = recurrent_fit(), drawn
    each = np.exp(-(paths * steps).cumsum(axis=1))
    survival = each.mean(axis=0)
    # The mean of 200,000 antithetic draws has a standard error under 0.0005.
    assert fit.predict_array(PERSON, EDGES[1:])[0] == pytest.approx(survival, abs=0.003)
    area = np.diff(EDGES) @ (survival + np.r_[1, survival[:-1]]) / 2
    assert fit.rmst(PERSON, 3)["estimate"].item() == pytest.approx(area, rel=0.01)
    later = fit.predict(PERSON, [2], start=1)["estimate"].item()
    assert later == pytest.approx(survival[39] / survival[19], rel=0.015)
    rate = -np.diff(np.log(survival)) / np.diff(MIDDLES)
    hazard = fit.predict_array(PERSON, MIDDLES[1:], kind="hazard")[0]
    assert hazard[5:] == pytest.approx(rate[5:], rel=0.03)
    assert fit.predict_array(PERSON, [3], kind="expected_events").item() == pytest.approx(
        steps.sum()
    )


@pytest.mark.parametrize("event_steps", [[2, 4, 6], [33, 36, 38], []])
def test_a_forecast_weights_the_paths_by_the_history(drawn, event_steps):
    fit, (paths, steps) = recurrent_fit(), drawn
    stops = [*MIDDLES[event_steps], 2.0]
    history = pd.DataFrame({"start": [0, *stops[:-1]], "stop": stops, "id": 1, "z1": 0, "z2": 0.5})
    history["event"] = (history["stop"] < 2).astype(int)
    weight = paths[:, event_steps].prod(axis=1) * np.exp(-paths[:, :40] @ steps[:40])
    to_come = paths[:, 40:55] @ steps[40:55]
    count = fit.forecast(history, [2.75], kind="expected_events")
    assert count["estimate"].item() == pytest.approx(np.average(to_come, weights=weight), rel=0.03)
    survival = np.average(np.exp(-to_come), weights=weight)
    assert fit.forecast(history, [2.75])["estimate"].item() == pytest.approx(survival, abs=0.01)
    # The limits add the parameters' uncertainty to the frailty's, so they hold a little more.
    inside = (to_come > count["lower"].item()) & (to_come < count["upper"].item())
    assert 0.94 < np.average(inside, weights=weight) < 0.985


def test_a_path_is_the_posterior_mean_given_the_subject_s_rows(drawn):
    fit, (paths, _), data = recurrent_fit(), drawn, recurrent()
    ends = data.groupby("id").agg(stop=("stop", "max"), n=("event", "sum"))
    chosen = ends.query("1.5 < stop < 3 and n == 2").index[0]
    rows = data[data["id"] == chosen]
    edges = np.minimum(EDGES, rows["stop"].max())
    options = {"kind": "cumulative_hazard", "frailty": "conditional"}
    steps = np.diff(fit.predict_array(rows.head(1), edges, **options)[0])
    at_events = paths[:, EDGES.searchsorted(rows.loc[rows["event"] == 1, "stop"]) - 1]
    weight = at_events.prod(axis=1) * np.exp(-paths @ steps)
    expected = np.log(np.average(paths[:, 5::10], axis=0, weights=weight))
    table = fit.random_effects("id", times=MIDDLES[5::10])
    assert table.index.names == ["id", "time"]
    assert table.loc[chosen, "estimate"].to_numpy() == pytest.approx(expected, abs=0.06)
    lower, upper = np.exp(table.loc[chosen, ["lower", "upper"]].to_numpy().T)
    below = np.average(paths[:, 5::10] < lower, axis=0, weights=weight)
    above = np.average(paths[:, 5::10] > upper, axis=0, weights=weight)
    assert np.r_[below, above] == pytest.approx(0.022, abs=0.008)  # a little under 2.5% a side
    own = fit.predict(rows.head(1), [1.5], frailty="cluster")["estimate"].item()
    survival = np.average(np.exp(-paths[:, :30] @ steps[:30]), weights=weight)
    assert own == pytest.approx(survival, abs=0.01)


def moved(fit, change):
    posterior = replace(fit.posterior, parameters=fit.parameters + change)
    return LPSFit(copy.copy(fit.specification), posterior)


@pytest.mark.parametrize("kind", ["survival", "hazard"])
def test_the_gradient_of_a_marginal_curve_matches_differences(kind):
    fit, times = recurrent_fit()._fit, np.array([[0.4, 1.1, 2.9]])

    def log_curve(each):
        predictor = curve_predictor(each, PredictionOptions(kind))
        rows, time_range = predictor.read_rows(PERSON, 0.2, 3)
        (curves,) = predictor.curves(rows.predictors, None, time_range, 3)
        return *curves.log_curve(times, kind), curves.hazards.columns

    _, gradient, columns = log_curve(fit)
    size = len(fit.parameters)
    for direction in (*np.eye(size)[-2:], np.random.default_rng(0).standard_normal(size)):
        up, down = (log_curve(moved(fit, sign * 1e-5 * direction))[0] for sign in (1, -1))
        assert gradient @ direction[columns] == pytest.approx((up - down) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("frailty", ["marginal", "cluster"])
def test_extreme_risks_give_ordered_curves(frailty):
    rows = pd.DataFrame({"z1": 0, "z2": [-150, -20, 8, 20, 40, 150], "id": 1})
    table = recurrent_fit().predict(rows, np.linspace(0, 4, 30), frailty=frailty)
    assert table.eval("0 <= lower <= estimate <= upper <= 1").all()
    curves = table["estimate"].to_numpy().reshape(len(rows), -1)
    assert np.diff(curves, axis=1).max() <= 1e-6
    assert np.diff(curves, axis=0).max() <= 1e-6


def test_large_centres_paths_follow_their_own_early_and_late_rates():
    data = centres()
    fit = lpsfrail("Surv(time, status) ~ z1 + z2 + tvc(frailty(id))", data)
    assert fit.test_frailty("half_life(id)").pvalue < 1e-3
    table = fit.variance_components()
    for name, truth in (("id", np.log(1.4)), ("half_life(id)", 30)):
        assert table.loc[name, "lower"] < truth < table.loc[name, "upper"]
    early = data.assign(status=data["status"] * (data["time"] < 55))
    rates = early.groupby("id")["status"].mean()
    paths = fit.random_effects(times=[45, 90])["estimate"].unstack()
    assert np.corrcoef(paths[45], rates)[0, 1] > max(0.9, np.corrcoef(paths[90], rates)[0, 1])
