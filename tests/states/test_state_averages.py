"""Standardised and pooled state probabilities."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from lpsfrailty import DataWarning, msfrail, pool, simulate_states
from lpsfrailty._prediction.states import standardize
from tests.states.curves_oracle import ROW, fit_of, fitted, simulated

LIMITS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize(
    ("terms", "beta"),
    [
        ("z1 + z2 + z3 + z4", [[0, 1, 0, 0.3], [0.5, 0, 1, -0.3], [0, 0.5, -0.5, 0.8]]),
        ("z1 + tvc(z2) + pspline(z3)", (-0.5, 0.5, 0.5)),
    ],
)
def test_a_few_rows_stand_for_a_large_sample(terms, beta, monkeypatch):
    fit = fit_of(simulate_states(10, 40, beta=beta, seed=1), terms)
    table = fit.standardize("z1", [0.1, 3], values=[1]).iloc[:, 2:]
    monkeypatch.setattr(standardize, "_FEWEST_MOMENTS", 1000)
    monkeypatch.setattr(standardize, "_MOST_MOMENTS", 1000)
    assert_allclose(
        table, fit.standardize("z1", [0.1, 3], values=[1]).iloc[:, 2:], atol=2e-4, rtol=1e-3
    )


@pytest.mark.parametrize("kind", ["probability", "time_in_state"])
def test_the_average_counts_each_subject_once(kind):
    fit, rows = fitted(terms="z1 + z2 + frailty(centre)"), simulated()[:5]
    table = fit.standardize("z1", [1, 3], newdata=rows[::-1], kind=kind)
    people = rows.drop_duplicates("id")
    each = [fit.predict_array(people.assign(z1=z), [1, 3], kind=kind).mean(axis=0) for z in (0, 1)]
    assert len(people) < len(rows)
    assert_allclose(table["estimate"], np.ravel(each), atol=1e-10)
    assert_allclose(table["difference"], np.ravel(each - each[0]), atol=1e-10)


def test_an_average_of_one_row_has_its_limits():
    fit, options = fitted(terms="z1 + z2 + frailty(centre)"), {"state": "ill", "start": 1}
    table = fit.standardize("z1", 3, values=[1], newdata=ROW, **options)
    assert_allclose(table[LIMITS], fit.predict(ROW, 3, **options)[LIMITS], atol=1e-10)


def test_a_later_start_weighs_rows_by_their_chance_of_being_there():
    fit, rows = fitted(), pd.DataFrame({"z1": 1, "z2": [-3, 0, 3]})
    chance = fit.predict_array(rows, [1])[:, 1, 0]
    expected = chance @ fit.predict_array(rows, [3], state="ill", start=1)[:, :, 0] / chance.sum()
    table = fit.standardize("z1", 3, values=[1], newdata=rows, state="ill", start=1)
    assert_allclose(table["estimate"], expected, atol=1e-10)


def test_a_covariate_that_changes_earns_a_warning():
    data = simulated()
    fit = fit_of(data.assign(z2=data["z2"] + data["start"]))
    with pytest.warns(DataWarning, match="'z2' changed during follow-up"):
        fit.standardize("z1", 2)


def test_a_level_without_events_earns_a_warning():
    data = simulated(("relapse", "death"))
    data = data[(data["z1"] == 0) | (data["to"] != "death")]
    with pytest.warns(DataWarning):
        fit = msfrail("Surv(stop, to) ~ z1", data)
    with pytest.warns(DataWarning, match="'death' depends on a coefficient"):
        fit.standardize("z1", 2)


def test_pooled_curves_are_means_with_wider_limits():
    data, rng = simulated(), np.random.default_rng(1)
    noise = rng.normal(size=(3, data["id"].max() + 1))[:, data["id"]]
    fits = [fit_of(data.assign(z2=data["z2"] + each)) for each in noise]
    pooled, row = pool(fits), {"z1": [1], "z2": [3.0]}
    for kind in ("probability", "time_in_state"):
        tables = np.array([fit.predict(row, [0, 3], kind=kind)[LIMITS] for fit in fits])
        found = pooled.predict(row, [0, 3], kind=kind)[LIMITS].to_numpy()
        assert_allclose(found[:, 0], tables[:, :, 0].mean(axis=0), atol=1e-12)
        assert np.all(np.diff(found[1::2, 1:]) > np.diff(tables[:, 1::2, 1:]).mean(axis=0))
    columns = ["estimate", "difference"]
    mean = np.mean([fit.standardize("z1", 3)[columns] for fit in fits], axis=0)
    assert_allclose(pooled.standardize("z1", 3)[columns], mean, atol=1e-12)
    assert_allclose(pooled.aalen_johansen(3)[LIMITS], fits[0].aalen_johansen(3)[LIMITS])


def test_the_pooled_plot_averages_the_groups_of_each_imputation():
    data = simulated(("relapse", "death"))
    fits = [fit_of(data.assign(z1=data["z1"].mask(data["id"] % 9 == k, 0)), "z1") for k in (0, 1)]
    ax = pool(fits).plot_states("z1", states="death", ax=Figure().add_subplot())
    times, curve = ax.get_lines()[-1].get_data()
    assert_allclose(curve, pool(fits).predict_array({"z1": [1]}, times)[0, 2], atol=1e-3)


@pytest.mark.parametrize("dependence", ["independent", "correlated"])
def test_fewer_nodes_give_the_same_curves(dependence):
    fit = fitted(terms="z1 + z2 + frailty(centre)", dependence=dependence)
    rows = pd.DataFrame({"z1": 1, "z2": [0.8, 1, 2, 3, 4]})
    assert_allclose(fit.predict(rows, 3)[LIMITS][:3], fit.predict(ROW, 3)[LIMITS], atol=1e-4)


def test_late_entrants_count_from_their_own_entry():
    """Everyone who entered at the start is there, whatever their risk."""
    fit, rows = fitted(), pd.DataFrame({"id": [1, 2], "z1": 1, "z2": [-3, 3]})
    rows = rows.assign(start=1.0, stop=2.0, to="censor")
    table = fit.standardize("z1", 3, values=[1], newdata=rows, start=1)
    assert_allclose(table["estimate"], fit.predict_array(rows, 3, start=1).mean(0)[:, 0], atol=1e-4)
