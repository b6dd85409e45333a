"""Warnings that the model is the wrong one: misfit, rows for a partial likelihood, rival events."""

import re

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    DataError,
    DataWarning,
    coxfrail,
    cross_validate,
    jointfrail,
    load,
    lpsfrail,
    simulate,
)
from tests import scenarios
from tests.benchmarks.misfit import DESIGNS, warns
from tests.helpers import shared_data
from tests.scenarios import FORMULA

MISFIT = "does not reproduce the events"
CLAUSE = re.compile(r"z1 is (\d), (up to|after) time ([\d.]+), there are ([\d,]+) events")


def message_of(model, *arguments, **options):
    with pytest.warns(DataWarning, match=MISFIT) as caught:
        fit = model(*arguments, **options)
    (message,) = (str(each.message) for each in caught)
    return fit, message


@pytest.mark.parametrize(
    ("model", "terms", "n_clusters"),
    [
        (lpsfrail, "z1 + z2", 400),
        (lpsfrail, "factor(z1) + frailty(id)", 400),
        (lpsfrail, "z1 + frailty(id) + (1 | centre)", 400),
        (lpsfrail, "z1 + strata(centre) + cluster(id)", 400),
        (lpsfrail, "z1 + frailty(id)", 2000),
        (coxfrail, "z1 + frailty(id)", 400),
    ],
)
def test_crossing_hazards_are_warned_of_with_the_events_that_show_it(model, terms, n_clusters):
    data = scenarios.with_varying(1, n_clusters).eval("centre = id % 5")
    data["time"] = np.ceil(data["time"] * 100) / 100
    fit, message = message_of(model, f"Surv(time, status) ~ {terms}", data)
    level, side, time, count = CLAUSE.search(message).groups()
    in_period = (data["time"] <= float(time) + 1e-9) == (side == "up to")
    assert data["status"][in_period & (data["z1"] == int(level))].sum() == int(
        count.replace(",", "")
    )
    assert "put it in strata(), or in tvc()" in message
    assert "does not reproduce" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("term", ["tvc(z1)", "strata(z1)"])
def test_the_remedies_end_the_warning(term):
    assert lpsfrail(FORMULA.replace("z1", term), scenarios.with_varying(1, 400)).converged


def test_a_very_large_fit_says_that_it_counts_a_sample(monkeypatch):
    monkeypatch.setattr("lpsfrailty._models.misfit._MOST_ROWS", 30_000)
    data = scenarios.with_varying(2, 20_000)
    assert "one row in" in message_of(lpsfrail, "Surv(time, status) ~ z1", data)[1]


@pytest.mark.parametrize("name", [name for name in DESIGNS if not name.startswith("wrong")])
def test_a_model_that_is_right_is_not_warned_of(name):
    assert not warns(DESIGNS[name], np.random.default_rng(0))


def test_frailer_large_clusters_are_warned_of():
    rng = np.random.default_rng(3)
    frailty = rng.gamma(1, 1, 400)
    cluster = np.repeat(np.arange(400), np.where(frailty > 1, 12, 2))
    data = pd.DataFrame({"id": cluster})
    data = scenarios.observe(data, rng.exponential(1 / frailty[cluster]), 2.0)
    _, message = message_of(lpsfrail, "Surv(time, status) ~ frailty(id)", data)
    assert "in all the rows" in message and "cluster's size" in message


def illness_and_death(n):
    """Treatment prevents relapse, and relapse multiplies the hazard of death by 30."""
    rng = np.random.default_rng(4)
    people = pd.DataFrame({"id": np.arange(n), "treat": np.arange(n) % 2, "start": 0.0})
    relapse = rng.exponential(1 / 0.6, n)
    relapse[rng.random(n) < 0.35 + 0.25 * people["treat"]] = np.inf
    death = rng.exponential(50, n)
    ill = relapse < np.minimum(death, 7)
    death[ill] = relapse[ill] + rng.exponential(50 / 30, ill.sum())
    last = people.assign(start=np.where(ill, relapse, 0), stop=np.minimum(death, 7))
    first = people.assign(stop=relapse, relapse=1, death=0)[ill]
    return pd.concat([first, last.assign(relapse=0, death=1 * (death < 7))], ignore_index=True)


def joint_message(data, terms, **options):
    formula = f"Surv(start, stop, relapse) ~ {terms} + frailty(id)"
    options |= {"terminal": f"death ~ {terms}", "recurs": False}
    return message_of(jointfrail, formula, data, **options)[1]


def test_one_frailty_cannot_stand_for_the_mortality_after_a_relapse():
    message = joint_message(illness_and_death(1000), "treat", power=1)
    assert message.startswith("Death:") and "fit death alone with lpsfrail()" in message


def test_the_joint_model_cannot_reproduce_the_colon_trial():
    data = shared_data("colon_states").eval("relapse = to == 'ill'\ndeath = to == 'dead'")
    deaths = data.query("lev5fu == 1")["death"].sum()
    expected = f"lev5fu is 1, over the whole follow-up, there are {deaths} events"
    assert expected in joint_message(data, "lev + lev5fu")


@pytest.fixture(scope="module")
def causes():
    """Whole months, with a rare event of interest (1) and a common competing one (2)."""
    rng = np.random.default_rng(5)
    times = np.array([rng.uniform(20, 200, 500), *rng.exponential([[900], [90]], (2, 500))])
    data = pd.DataFrame({"time": np.ceil(times.min(axis=0)), "cause": times.argmin(axis=0)})
    return data.assign(id=data.index, x=data.index % 2)


def subdistribution_rows(data, every_interval):
    """Keep those with a competing event at risk, in all intervals or in those with an event."""
    edges = np.unique(data.query("cause == 0")["time"])
    later = pd.DataFrame({"start": edges[:-1], "stop": edges[1:], "w": 1 - edges[:-1] / 250})
    if not every_interval:
        later = later.iloc[np.unique(edges.searchsorted(data.query("cause == 1")["time"]) - 1)[1:]]
    extended = data.query("cause == 2").merge(later, how="cross").query("start >= time")
    own = data.assign(start=0.0, stop=data["time"], w=1.0)
    own.loc[own["cause"] == 2, "stop"] = edges[edges.searchsorted(own.query("cause == 2")["time"])]
    return pd.concat([own, extended], ignore_index=True).eval("event = 1 * (cause == 1)")


@pytest.mark.filterwarnings("ignore:The baseline", "ignore:The robust standard error")
@pytest.mark.parametrize("weights", ["w", None])
def test_rows_for_a_partial_likelihood_are_sent_to_coxfrail(causes, weights):
    formula = "Surv(start, stop, event) ~ x + cluster(id)"
    sparse, whole = (subdistribution_rows(causes, every) for every in (False, True))
    with pytest.warns(DataWarning, match=r"finegray\(\).* Fit these rows with coxfrail\(\)"):
        lpsfrail(formula, sparse, sampling_weights=weights)
    cox = coxfrail(formula, sparse, sampling_weights=weights)
    smooth = lpsfrail(formula, whole, sampling_weights=weights)
    assert smooth.params.item() == pytest.approx(cox.params.item(), abs=0.03)


def test_times_when_nobody_is_watched_are_no_fault():
    data = simulate(200, 1, frailty_variance=0, shape=1, seed=6)
    seasons = pd.DataFrame({"start": np.arange(0, 200, 20.0)})
    rows = data.merge(seasons, how="cross").query("time > start")
    rows = rows.assign(stop=np.minimum(rows["time"], rows["start"] + 12))
    rows["status"] *= rows["stop"] == rows["time"]
    assert lpsfrail("Surv(start, stop, status) ~ z1 + cluster(id)", rows).converged


@pytest.mark.parametrize("model", [lpsfrail, coxfrail])
def test_a_risk_that_censors_other_events_is_warned_of(causes, model, tmp_path):
    model("Surv(time, cause == 1) ~ x", causes).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    for question in (
        lambda: fit.predict({"x": [0]}, [100], kind="risk"),
        lambda: fit.standardize("x", [100], kind="risk"),
        lambda: fit.plot_survival(kind="risk"),
        lambda: fit.predict_quantile({"x": [0]}, 0.05),
        lambda: cross_validate("Surv(time, cause == 1) ~ x", causes, [100], folds=2, seed=1),
    ):
        with pytest.warns(DataWarning, match="'cause' is any of 0, 2.*competing.*msfrail"):
            question()
    fit.predict({"x": [0]}, [100], kind="cumulative_hazard")
    for event in ("cause > 0", "cause > 0 & time < 50"):
        model(f"Surv(time, {event}) ~ x", causes).predict({"x": [0]}, [40], kind="risk")


def test_a_state_that_subjects_go_on_from_does_not_compete():
    data = illness_and_death(200).eval("to = relapse + 2 * death")
    data.loc[data.query("to == 0").index[:2], "to"] = 1  # last seen on the day of a relapse
    fit = lpsfrail("Surv(start, stop, to == 2) ~ treat", data, subject="id")
    assert 0 < fit.predict({"treat": [0]}, [3], kind="risk")["estimate"].item() < 1


@pytest.mark.parametrize("censored", [0, 9])
def test_split_rows_hide_no_competing_event(causes, censored):
    rows = causes.merge(pd.DataFrame({"start": np.arange(0, 200, 20.0)}), how="cross")
    rows = rows.query("time > start").assign(stop=lambda d: np.minimum(d["time"], d["start"] + 20))
    rows["cause"] = (rows["cause"] * (rows["stop"] == rows["time"])).replace(0, censored)
    fit = coxfrail("Surv(start, stop, cause == 1) ~ x", rows, subject="id")
    with pytest.warns(DataWarning, match="competing event"):
        fit.predict({"x": [0]}, [100], kind="risk")


@pytest.mark.filterwarnings("ignore:The power is not identified")
def test_a_joint_risk_that_censors_other_deaths_is_warned_of():
    data = illness_and_death(200).eval("to = relapse + death * (2 + id // 2 % 2)")
    formula = "Surv(start, stop, relapse) ~ treat + frailty(id)"
    fit = jointfrail(formula, data, terminal="to == 2 ~ treat", recurs=False, power=1)
    with pytest.warns(DataWarning, match="'to' is any of 0, 3.*competing"):
        fit.predict({"treat": [0]}, [3], kind="risk")


def test_the_error_for_three_codes_mentions_competing_risks(causes):
    with pytest.raises(
        DataError, match=r"cause == \.\.\..*msfrail\('Surv\(time, cause\) ~ x', data\)"
    ):
        lpsfrail("Surv(time, cause) ~ x", causes)


def test_the_mean_number_of_events_says_when_it_ignores_gaps(cgd):
    formula = "Surv(start, stop, status) ~ treat + frailty(id)"
    gaps = cgd.assign(start=np.where(cgd["enum"] > 1, (cgd["start"] + cgd["stop"]) / 2, 0))
    labels = [lpsfrail(formula, data).plot_expected_events().get_ylabel() for data in (cgd, gaps)]
    assert ["always at risk" in " ".join(label.split()) for label in labels] == [False, True]
