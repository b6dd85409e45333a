"""The Fine-Gray model agrees with R's, and its curves with the Aalen-Johansen estimate."""

import pickle

import pandas as pd
import pytest

from lpsfrailty import (
    CoxFrailtyResults,
    DataError,
    DataWarning,
    FormulaError,
    datasets,
    hazard_ratio_table,
    msfrail,
    pool,
)
from lpsfrailty._formula import limits
from tests.helpers import shared_data, shared_reference, summary_entry
from tests.states.studies import COLON, FROM_R, MGUS, assert_near, colon_fit, fit_rows, mgus_fit


@pytest.fixture
def mgus():
    return datasets.load_mgus().eval("centre = id % 40")


def test_it_agrees_with_crr_and_with_finegray():
    fit = mgus_fit().fine_gray("progression")
    assert isinstance(fit, CoxFrailtyResults)
    assert_near(fit, **FROM_R["finegray"], within=1e-4, se_within=1e-4)
    assert_near(fit, **FROM_R["crr"], within=0.02, se_within=0.02)


@pytest.mark.parametrize("term", ["frailty(centre)", "cluster(centre)", "(1 | centre)"])
def test_its_errors_are_robust_to_the_clusters(mgus, term):
    fit = msfrail(f"{MGUS} + {term}", mgus).fine_gray("progression")
    assert_near(fit, **FROM_R["finegray by centre"], within=1e-4, se_within=1e-4)
    assert summary_entry(fit, "Formula") == f"{MGUS} + cluster(centre)"


def test_late_entry_agrees_with_finegray(mgus):
    late = mgus.assign(entry=10 * (mgus["id"] % 3) + 0.5 * (mgus["id"] % 3 > 0)).query(
        "time > entry"
    )
    fit = msfrail("Surv(entry, time, status) ~ age + sex", late).fine_gray("progression")
    assert_near(fit, **FROM_R["finegray with late entry"], within=1e-3, se_within=1e-3)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("study", ["bladder_causes", "transplant_causes", "simulated_causes"])
def test_it_agrees_with_crrc_on_outside_data(study):
    reference = shared_reference("competing", study)
    formula = f"Surv(time, status) ~ {' + '.join(reference['covariates'])} + cluster(center)"
    fit = msfrail(formula, shared_data(study))
    for cause in fit:
        entry = reference["fine_gray"][f"cause{cause}"]
        coef, se = (list(entry[key].values()) for key in ("coef", "crrc_cluster_se"))
        assert_near(fit.fine_gray(cause), coef, se, within=0.02)


def test_without_covariates_it_has_the_steps_of_aalen_johansen(mgus):
    data = mgus.assign(time=mgus["time"] - 1)  # so that some events are at time 0
    fit = msfrail("Surv(time, status) ~ 1", data).fine_gray("death")
    event_free, incidence, hazard = 1.0, 0.0, 0.0
    for time in range(121):
        ended = (
            data.loc[data["time"] == time, "status"].value_counts() / (data["time"] >= time).sum()
        )
        hazard += event_free * ended["death"] / (1 - incidence)
        incidence += event_free * ended["death"]
        event_free *= 1 - ended["death"] - ended["progression"]
    assert fit.baseline([120], kind="cumulative_hazard")["estimate"].item() == pytest.approx(hazard)


def test_frequency_weights_are_repeated_subjects(mgus):
    data = mgus.head(400).eval("count = 1 + id % 3")
    weighted = msfrail(MGUS, data, weights="count").fine_gray("death")
    repeated = msfrail(MGUS, data.loc[data.index.repeat(data["count"])]).fine_gray("death")
    assert_near(weighted, repeated.params, repeated.bse, within=1e-5, se_within=1e-5)
    assert weighted.nobs == repeated.nobs == data["count"].sum()


def test_a_multi_state_fit_gives_that_of_its_first_stay():
    first = msfrail(COLON, datasets.load_colon().query("start == 0")).fine_gray("ill")
    pd.testing.assert_series_equal(colon_fit().fine_gray("well -> ill").params, first.params)
    with pytest.raises(FormulaError, match="first event"):
        colon_fit().fine_gray("ill -> dead")


def test_it_keeps_its_coding_and_its_name_when_stored_or_pooled(mgus):
    formula = "Surv(time, status) ~ scale(age) + hgb + strata(sex)"
    fits = [
        msfrail(formula, mgus.fillna({"hgb": value})).fine_gray("progression") for value in (9, 14)
    ]
    new = {"age": [70], "hgb": [13], "sex": ["M"]}
    reopened = pickle.loads(pickle.dumps(fits[0]))
    pd.testing.assert_frame_equal(reopened.predict(new, [100]), fits[0].predict(new, [100]))
    assert reopened.model.exog[: len(mgus), 0].std(ddof=1) == pytest.approx(1)
    for fit in (reopened, pool(fits)):
        assert "subdistribution" in str(fit.summary())
        assert not hasattr(fit, "plot_survival")


def test_a_manuscript_counts_subjects_and_not_weighted_rows():
    table = hazard_ratio_table(mgus_fit().fine_gray("progression")).table
    assert "1,384" in table.loc["Observations"].tolist()
    assert "56/753" in table.loc["  M"].tolist()


def test_its_size_is_limited(monkeypatch):
    monkeypatch.setattr(limits, "FINE_GRAY_ROWS", 5000)
    with pytest.raises(DataError, match=r"860 competing events.*limit is 5,000"):
        mgus_fit().fine_gray("progression")


def test_covariates_that_change_are_warned_of():
    first = datasets.load_colon().query("start == 0 and stop > 100")
    rows = pd.concat(
        [first.assign(stop=100, to="censor"), first.assign(start=100, node4=first["sex"])]
    )
    fit = fit_rows(COLON, rows, censored="censor")
    with pytest.warns(DataWarning, match="Covariates change"):
        fit.fine_gray("ill")
