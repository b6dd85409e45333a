"""The joint model as users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataError, DataWarning, FormulaError, datasets, lpsfrail
from lpsfrailty._joint import jointfrail
from lpsfrailty._simulate_joint import simulate_joint
from tests.helpers import shared_data, shared_reference

FORMULA = "Surv(start, stop, event) ~ z1 + frailty(id)"
PLAIN = {"beta": (-0.5, 0), "terminal_beta": (-0.3, 0)}
DATA = simulate_joint(200, seed=2, **PLAIN)
DIED = DATA[DATA["death"] == 1].iloc[[0]]


def fitted(data=DATA, formula=FORMULA, terminal="death ~ z1", **options):
    return jointfrail(formula, data, terminal=terminal, **options)


def test_power_0_gives_the_separate_fits():
    fit, alone = fitted(power=0), lpsfrail(FORMULA, DATA)
    death = lpsfrail("Surv(start, stop, death) ~ z1", DATA)
    assert fit.recurrent.params.iloc[0] == pytest.approx(alone.params.iloc[0], abs=1e-3)
    assert fit.terminal.params.iloc[0] == pytest.approx(death.params.iloc[0], abs=1e-3)
    assert fit.frailty_variance == pytest.approx(alone.frailty_variance, abs=1e-3)
    assert "power (fixed)" in fit.summary().as_text()


@pytest.mark.parametrize("name", ["readmission_calendar", "readmission_gap", "readmission_gamma"])
def test_references(name):
    known = shared_reference("joint", name)
    options = {key: known[key] for key in ("terminal", "timescale", "distribution")}
    fit = jointfrail(known["formula"], shared_data(known["data"]), **options)
    for part in ("recurrent", "terminal"):
        gap = getattr(fit, part).params - pd.Series(known[f"{part}_coef"])
        assert (gap.abs() < 0.5 * pd.Series(known[f"{part}_se"])).all()
    assert abs(fit.power - known["power"]) < known["power_se"]
    assert abs(fit._fit.v - known["variance"]) < known["variance_se"]


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_curves_follow_uncensored_data(timescale):
    data = simulate_joint(2500, seed=3, timescale=timescale, follow_up=(3, 3), **PLAIN)
    fit, arm = fitted(data, timescale=timescale), data[data["z1"] == 0]
    count = arm["id"].nunique()
    for kind, column in (("risk", "death"), ("expected_events", "event")):
        seen = (arm[column] * (arm["stop"] <= 2.5)).groupby(arm["id"]).sum()
        found = fit.predict({"z1": [0]}, [2.5], kind=kind).iloc[0]
        error = seen.std() / count**0.5
        assert abs(found["estimate"] - seen.mean()) < 2 * error
        assert 0.7 < (found["upper"] - found["lower"]) / (3.92 * error) < 1.2
    past = data[(data["start"] < 1) & (data.groupby("id")["stop"].transform("max") > 1)]
    past = past.assign(event=past["event"] * (past["stop"] <= 1), stop=past["stop"].clip(upper=1))
    frail = past[past.groupby("id")["event"].transform("sum") >= 2].assign(death=0)
    died = data.groupby("id")["death"].max()[frail["id"].unique()]
    risk = fit.forecast(frail, [2], ahead=True, kind="risk")["estimate"]
    assert abs(risk.mean() - died.mean()) < 3 * died.std() / len(died) ** 0.5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([DATA, DIED.assign(start=9, stop=10, death=0)]), "after a death: subject"),
        (pd.concat([DATA, DIED.assign(start=9, stop=10)]), "two deaths or more: subject"),
        (pd.concat([DATA, DIED.assign(death=0)]), "overlap in time: subject"),
        (DATA.assign(death=0), "no deaths"),
    ],
)
def test_bad_rows(data, message):
    with pytest.raises(DataError, match=message):
        fitted(data)


@pytest.mark.parametrize("term", ["(1 | z1)", "cluster(id)", "."])
def test_bad_terms(term):
    with pytest.raises(FormulaError):
        fitted(formula=f"{FORMULA} + {term}")


def test_a_recurrence_on_the_day_of_death_in_either_coding():
    one_row = DATA.assign(event=DATA["event"] | DATA["death"] * (DATA["id"] % 4 == 0))
    both = one_row[one_row["event"] + one_row["death"] == 2]
    extra = both.assign(start=both["stop"], event=0)
    two_rows = pd.concat([one_row.drop(both.index), both.assign(death=0), extra])
    assert fitted(two_rows).llf == pytest.approx(fitted(one_row).llf, abs=1e-5)


def test_a_value_missing_in_one_formula_drops_the_row_from_both():
    data = DATA.assign(z2=DATA["z2"].where(DATA["id"] > 10))
    fit, rest = (fitted(own, terminal="death ~ z2") for own in (data, data.dropna()))
    assert fit.n_dropped == (DATA["id"] <= 10).sum()
    assert fit.llf == pytest.approx(rest.llf)


def test_no_frailty_leaves_the_power_unidentified():
    with pytest.warns(DataWarning, match="power is not identified"):
        fit = fitted(simulate_joint(200, seed=1, frailty_variance=0, **PLAIN))
    assert fit.converged and "not identified" in fit.summary().as_text()


@pytest.mark.filterwarnings("ignore:The power is not identified")
def test_a_single_event():
    again = DATA.groupby("id")["event"].cumsum() > 1
    with pytest.warns(DataWarning, match="once at most"):
        fit = fitted(DATA.assign(event=DATA["event"].mask(again, 0)))
    seen = (DATA["event"] * (DATA["stop"] < 2)).groupby(DATA["id"]).max().mean()
    found = fit.predict(times=[2], kind="expected_events")["estimate"].mean()
    assert found == pytest.approx(seen, abs=0.04)


def test_bladder_from_end_to_end():
    data = datasets.load_bladder()
    assert data[["recurrence", "death"]].sum().tolist() == [189, 28]
    formula = "Surv(start, stop, recurrence) ~ treatment + number + frailty(id)"
    fit = fitted(data, formula, "status > 1 ~ treatment")
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary().as_text() == fit.summary().as_text()
    for ask in (
        lambda f: f.standardize("treatment", [24], kind="expected_events"),
        lambda f: f.forecast(data[data["id"] == 12].iloc[:2], [6], ahead=True),
        lambda f: f.terminal.baseline([12]),
        lambda f: f.frailties(),
    ):
        pd.testing.assert_frame_equal(ask(copy), ask(fit))
    assert np.mean(fit.frailties()["estimate"]) == pytest.approx(1, abs=0.02)
    assert fit.plot_survival("treatment").lines and fit.plot_expected_events("treatment").lines
