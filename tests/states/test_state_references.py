"""State probabilities in real studies, against R's survival, riskRegression and mstate."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lpsfrailty import msfrail
from tests.helpers import shared_data, shared_reference

pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")

CAUSES = ["bladder_causes", "transplant_causes", "simulated_causes"]
STATES = ["colon_states", "gastric_states"]
NAMES = {"cause1": "1", "cause2": "2", "event_free": "event-free"}


def reference(study):
    return shared_reference("competing" if study in CAUSES else "multistate", study)


@cache
def fit_of(study, frailty="", **options):
    terms = " + ".join(reference(study)["covariates"]) + frailty
    if study in CAUSES:
        return msfrail(f"Surv(time, status) ~ {terms}", shared_data(study), **options)
    options |= {"subject": "id", "state": "from", "censored": "censor"}
    return msfrail(f"Surv(start, stop, to) ~ {terms}", shared_data(study), **options)


def long(curves):
    """R's curves as a series, by state and time."""
    table = pd.DataFrame(curves).astype(float).set_index("time").rename(columns=NAMES)
    return table.unstack().rename_axis(["state", "time"])


def distances(table, curves, errors=None):
    """Differences in standard errors: R's, or else those that the limits imply."""
    table = table.set_index(["state", "time"])
    errors = (table["upper"] - table["lower"]) / 3.92 if errors is None else long(errors)
    found = ((table["estimate"] - long(curves)) / errors[errors > 0]).dropna()
    assert len(found) >= 2 * len(curves["time"])
    return found.abs()


def row_of(profile):
    return pd.DataFrame([profile["covariates"]])


@pytest.mark.parametrize("study", CAUSES + STATES)
@pytest.mark.filterwarnings("ignore:alpha=0.999")
def test_aalen_johansen(study):
    expected = reference(study)["aalen_johansen"]["all"]
    table = fit_of(study).aalen_johansen(expected["probability"]["time"], alpha=0.999)
    assert distances(table, expected["probability"], expected["se"]).max() < 1e-3
    errors = table.set_index(["state", "time"]).eval("(upper - lower) / 0.002506629")
    assert_allclose(errors[long(expected["se"]).index], long(expected["se"]), rtol=1e-3)


@pytest.mark.parametrize("study", CAUSES)
def test_incidences_agree_with_cause_specific_cox_models(study):
    for profile in reference(study)["cox_incidence"]["profiles"]:
        table = fit_of(study).predict(row_of(profile), profile["survfit"]["time"])
        assert distances(table, profile["survfit"], profile["riskRegression_se"]).max() < 1


@pytest.mark.parametrize("study", CAUSES[:2])
def test_standardised_incidences(study):
    for level, curves in reference(study)["standardised_incidence"].items():
        if "=" in level:
            name, value = level.split("=")
            table = fit_of(study).standardize(name, curves["time"], values=[int(value)])
            assert distances(table, curves).max() < 1


@pytest.mark.parametrize("study", CAUSES)
def test_incidences_under_correlated_frailties(study):
    fit = fit_of(study, " + frailty(center)", dependence="correlated")
    for profile in reference(study)["correlated_quadrature"]["incidence"]:
        curves = profile["marginal"]
        assert distances(fit.predict(row_of(profile), curves["time"]), curves).max() < 1


@pytest.mark.parametrize("study", STATES)
def test_state_probabilities_agree_with_mstate(study):
    expected, fit = reference(study)["cox_mstate"], fit_of(study)
    landmark = expected["landmark"]
    beginnings = {
        "from_well_at_0": {},
        "from_well_at_landmark": {"start": landmark},
        "from_ill_at_landmark": {"state": "ill", "start": landmark},
    }
    for profile in expected["profiles"]:
        for name, options in beginnings.items():
            curves, errors = profile[name]["probability"], profile[name]["se"]
            table = fit.predict(row_of(profile), curves["time"], **options)
            assert distances(table, curves, errors).max() < 1
        means = fit.predict(row_of(profile), reference(study)["tau"], kind="time_in_state")
        curves = {"time": [reference(study)["tau"]]} | profile["restricted_mean"]
        assert distances(means, curves).max() < 1


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_the_five_year_survival_benefit_in_colon_cancer_is_that_of_kaplan_and_meier(timescale):
    observed = reference("colon_states")["aalen_johansen"]
    arms = [observed[f"lev5fu={arm}"] for arm in (0, 1)]
    difference = np.diff([arm["probability"]["dead"][-1] for arm in arms]).item()
    error = np.hypot(*(arm["se"]["dead"][-1] for arm in arms))
    options = {"subject": "id", "state": "from", "censored": "censor", "timescale": timescale}
    fit = msfrail("Surv(start, stop, to) ~ lev5fu + node4", shared_data("colon_states"), **options)
    found = fit.standardize("lev5fu", 1826).iloc[-1]
    assert found["difference"] == pytest.approx(difference, abs=error / 2)
    assert found["difference_upper"] < 0
