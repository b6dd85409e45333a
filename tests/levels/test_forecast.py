"""Forecasts and concordance with several levels, against brute force."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataError, lpsfrail, simulate
from tests.helpers import concordance_by_pairs
from tests.laws import samples

BASE = "Surv(time, status) ~ z1 + "
DATA = simulate(
    120, 5, shape=2, censoring=0.3, n_centres=12, centre_variance=0.5, slope_variance=0.4, seed=3
)
HISTORY = pd.DataFrame(
    {
        "person": ["a", "b", "c", "d"],
        "centre": 1,
        "id": [1, 1, 2, 2],
        "z1": [1, 0, 0, 1],
        "time": [20.0, 30, 25, 40],
        "status": [0, 1, 1, 1],
    }
)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
GRID = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1)
GRID_WEIGHTS = np.outer(WEIGHTS, WEIGHTS).ravel()


def hazards(fit, rows, times):
    """Return each row's cumulative hazard at its own time, with every effect at 0."""
    asked = {"kind": "cumulative_hazard", "frailty": "conditional"}
    return np.array(
        [fit.predict(rows[k : k + 1], [t], **asked)["estimate"][0] for k, t in enumerate(times)]
    )


def likelihood(log_effects, hazard, events, variance=0.0, cluster=None):
    """Return the chance of the rows given (nodes, rows) effects, but for constant factors."""
    given = np.exp(log_effects) * hazard
    if not variance:
        return np.exp(log_effects @ events - given.sum(axis=1))
    members = pd.get_dummies(cluster).to_numpy(float)
    shape = 1 / variance + events @ members
    return np.exp(log_effects @ events - np.log1p(variance * given @ members) @ shape)


def risk_of_first(fit, history, later, log_effects, weights, **frailty):
    """Return the chance that the first row, which is censored, has its event by a later time."""
    events, times = history["status"].to_numpy(), history.filter(["time", "stop"]).iloc[:, 0]
    before, after = (
        weights @ likelihood(log_effects, hazards(fit, history, ends), events, **frailty)
        for ends in (times, [later, *times[1:]])
    )
    return 1 - after / before


def forecast_of_first(fit, history, later, **options):
    table = fit.forecast(history, [later], kind="risk", subject="person", **options)
    return table.iloc[0]


@pytest.fixture(scope="module")
def nested():
    return lpsfrail(BASE + "(1 | centre/id)", DATA)


@pytest.fixture(scope="module")
def slopes():
    return lpsfrail(BASE + "(1 + z1 | centre)", DATA)


def test_a_centre_s_other_patients_inform_a_forecast(nested):
    outer, inner = nested.variance_components()["estimate"]
    effects = np.sqrt(outer) * NODES[:, None] * np.ones(4)
    frailty = {"variance": inner, "cluster": HISTORY["id"]}
    expected = risk_of_first(nested, HISTORY, 50, effects, WEIGHTS, **frailty)
    assert forecast_of_first(nested, HISTORY, 50)["estimate"] == pytest.approx(expected, rel=0.01)
    apart = forecast_of_first(nested, HISTORY.assign(centre=[1, 1, 2, 2]), 50)
    alone = forecast_of_first(nested, HISTORY[:2].assign(centre=99), 50)
    assert apart[1:].tolist() == pytest.approx(alone[1:].tolist(), rel=1e-4)


def test_a_forecast_with_a_random_slope(slopes):
    intercept, slope, correlation = slopes.variance_components()["estimate"]
    first = np.sqrt(intercept) * GRID[0]
    second = np.sqrt(slope) * (correlation * GRID[0] + np.sqrt(1 - correlation**2) * GRID[1])
    effects = first[:, None] + second[:, None] * HISTORY["z1"].to_numpy()
    expected = risk_of_first(slopes, HISTORY, 50, effects, GRID_WEIGHTS)
    assert forecast_of_first(slopes, HISTORY, 50)["estimate"] == pytest.approx(expected, rel=0.01)


def test_a_forecast_with_crossed_effects():
    data = samples.centres()
    fit = lpsfrail("Surv(stop, status) ~ x + (1 | id) + (1 | surgeon)", data)
    history = HISTORY.drop(columns="time").assign(surgeon=[1, 2, 1, 2], x=0, stop=[1, 0.5, 1, 2])
    variances = fit.variance_components()["estimate"]
    effects = np.sqrt(variances["surgeon"]) * GRID[[0, 1, 0, 1]].T
    frailty = {"variance": variances["id"], "cluster": history["id"]}
    expected = risk_of_first(fit, history, 2, effects, GRID_WEIGHTS, **frailty)
    assert forecast_of_first(fit, history, 2)["estimate"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("labels", "correlation"), [([0, 1], 0.5), ([0, -1], 0), ([-2, -1], 0)])
def test_relatives_inform_a_forecast_if_the_fit_knows_them(labels, correlation):
    data = samples.siblings()
    formula = "Surv(stop, status) ~ x + (1 | relative)"
    fit = lpsfrail(formula, data, correlation=samples.sibling_correlation(data))
    history = pd.DataFrame(
        {"person": labels, "relative": labels, "x": 0, "stop": [1, 0.2], "status": [0, 1]}
    )
    deviation = np.sqrt(fit.variance_components()["estimate"].item())
    effects = deviation * GRID.T @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T
    expected = risk_of_first(fit, history, 2, effects, GRID_WEIGHTS)
    assert forecast_of_first(fit, history, 2)["estimate"] == pytest.approx(expected, rel=0.02)


def test_all_of_a_centre_s_fitted_rows_give_its_own_curve(slopes):
    rows = DATA[DATA["centre"] == 4].sort_values(["status", "time"]).assign(person=np.arange(50))
    own = slopes.predict(rows[:1], [60], kind="risk", frailty="cluster", start=rows["time"].iloc[0])
    found = forecast_of_first(slopes, rows, 60)
    limits = ["lower", "upper"]
    assert found[limits].tolist() == pytest.approx(own[limits].iloc[0].tolist(), rel=1e-3)


def test_what_random_effects_multiply_cannot_change_during_a_forecast(slopes, nested):
    def ask(fit, start, **changes):
        future = {"start": [start], "stop": [60], "person": ["a"]} | changes
        return forecast_of_first(fit, HISTORY[:1], 50, future=future)["estimate"]

    assert ask(slopes, 20, z1=[0]) > 0 and ask(nested, 20, z1=[0]) != ask(nested, 30, z1=[0])
    with pytest.raises(DataError, match="covariate with a random slope"):
        ask(slopes, 30, z1=[0])
    with pytest.raises(DataError, match="another group of 'centre'"):
        ask(slopes, 30, z1=[1], centre=[2])


def test_concordance_with_frailties_adds_every_level_s_effect(slopes):
    intercept, slope = (
        slopes.random_effects(term)["estimate"][DATA["centre"]].to_numpy()
        for term in ("centre", "z1 | centre")
    )
    score = intercept + (slopes.params["z1"] + slope) * DATA["z1"].to_numpy()
    expected = concordance_by_pairs(0, DATA["time"], DATA["status"], score)
    assert slopes.concordance(frailty="cluster") == pytest.approx(expected)
    unseen = DATA.assign(centre=99)
    assert slopes.concordance(unseen, frailty="cluster") == pytest.approx(slopes.concordance())
