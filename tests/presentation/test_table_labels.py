"""The names of causes, of 0/1 covariates and of the ratios, in tables and figures."""

import matplotlib.pyplot as plt
import pytest

from lpsfrailty import DataWarning, datasets, hazard_ratio_table, lpsfrail, msfrail, simulate


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    data = simulate(30, 10, frailty_variance=0, seed=1)
    return data.assign(status=data["status"] * (1 + data.index % 2))


@pytest.fixture(scope="module")
def causes(data):
    return msfrail("Surv(time, status) ~ z1 + z2", data)


@pytest.fixture(scope="module")
def single(data):
    return lpsfrail("Surv(time, status > 0) ~ z1 + z2", data)


def titles(table):
    return [title for title in table.table.columns.unique(0) if title]


def texts(ax):
    return [text.get_text() for text in ax.figure.findobj(plt.Text)]


@pytest.mark.parametrize("key", [1, "1", "Cause 1", ("status", 1)])
def test_a_cause_takes_the_same_keys_everywhere(causes, key):
    labels = {key: "Relapse"}
    assert titles(hazard_ratio_table(causes, labels=labels)) == ["Relapse", "Cause 2"]
    assert any("Relapse" in text for text in texts(causes.plot_states(labels=labels)))


def test_a_transition_is_named_by_its_states_or_as_a_whole():
    fit = msfrail("Surv(start, stop, to) ~ 1", datasets.load_colon(), subject="id", state="from")
    table = hazard_ratio_table(fit, labels={"ill": "relapsed", "well -> dead": "Early death"})
    assert titles(table) == ["well -> relapsed", "Early death", "relapsed -> dead"]


def test_a_key_that_names_both_a_cause_and_a_group_is_warned_of(causes):
    with pytest.warns(DataWarning, match="both a state and a covariate's level"):
        causes.plot_states("z1", labels={1: "Relapse"})


def test_subdistribution_ratios_have_their_own_name(causes):
    fine_gray = causes.fine_gray(1)
    table = hazard_ratio_table(causes["1"], fine_gray, labels={1: "Relapse", 2: "Death"})
    assert {("Model 1", "HR (95% CI)"), ("Model 2", "sHR (95% CI)")} <= set(table.table.columns)
    assert str(hazard_ratio_table(fine_gray, labels={2: "Death"})).startswith("Subdistribution")
    assert "sHR (95% CI)" in texts(fine_gray.plot_hazard_ratios())
    assert " sHR " in str(fine_gray.summary())


def test_a_labelled_indicator_is_shown_as_its_factor_is(data, single):
    labels = {"z1": "Treatment", ("z1", 0): "Surgery", ("z1", 1): "Adjuvant"}
    factor = lpsfrail("Surv(time, status > 0) ~ factor(z1) + z2", data)
    found, expected = (str(hazard_ratio_table(fit, labels=labels)) for fit in (single, factor))
    assert found == expected
    assert "N and" not in str(hazard_ratio_table(single))


def test_a_level_that_the_table_cannot_show_is_warned_of(single):
    with pytest.warns(DataWarning, match=r"write factor\(z2\)"):
        hazard_ratio_table(single, labels={("z2", 1): "High"})


def test_a_group_s_code_is_not_read_as_a_number_at_risk(single):
    assert {"z1 = 0", "z1 = 1"} <= set(texts(single.plot_survival("z1", at_risk=True)))
