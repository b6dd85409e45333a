"""Agreement with the paper, with R's survival, frailtyEM and coxme, and with statsmodels."""

import numpy as np
import pytest
from scipy import stats

from lpsfrailty import coxfrail, datasets, lpsfrail
from tests.helpers import (
    CGD,
    FROM_R,
    formula_of,
    shared_data,
    shared_reference,
    uncorrected_covariance,
)

PAPER = ["cgd", "rats2", "tplant"]
GAMMA = [*PAPER, "kidney", "lung", "kidneytx", "readmission", "asthma", "insem", "eortc"]
OTHERS = {
    "cgd_gap_gamma": "cgd",
    "cgd_calendar_gamma": "cgd_calendar",
    "cgd_calendar_inverse_gaussian": "cgd_calendar",
    "kidney_inverse_gaussian": "kidney",
    "cgd_calendar_positive_stable": "cgd_calendar",
    "readmission_calendar_gamma": "readmission_calendar",
    "readmission_gap_inverse_gaussian": "readmission",
    "eortc_lognormal": "eortc",
    "insem_lognormal": "insem",
}


def errors_apart(values, reference, errors):
    return np.max(np.abs(np.asarray(values) - reference) / errors)


def test_the_published_cgd_hazard_ratio(cgd_fit):
    """The paper's baseline is stiffer, and its interval has no allowance for the variance."""
    estimate, error = cgd_fit.params.iloc[0], np.sqrt(uncorrected_covariance(cgd_fit)[0, 0])
    margin = 1.96 * error
    found = [estimate, estimate - margin, estimate + margin]
    assert errors_apart(found, np.log([0.324, 0.165, 0.637]), error) < 0.15
    assert errors_apart(estimate, np.log(0.324), error) < 0.1
    assert round(cgd_fit.hazard_ratios().iloc[0, 0], 2) == 0.32
    # Sampling the whole posterior (benchmarks/sampling.py) gives limits of -1.950 and -0.462.
    # Ours should be wider than those at a known variance, and within a fifth of an error of those.
    width = np.ptp(cgd_fit.conf_int().iloc[0].to_numpy())
    assert 2 * margin < width == pytest.approx(1.950 - 0.462, abs=error / 5)


@pytest.mark.parametrize("name", PAPER)
def test_paper_method_matches_an_independent_implementation(name):
    entry = shared_reference("paper_tables", name)
    fit = lpsfrail(formula_of(entry["terms"]), shared_data(name), method="paper")
    expected, (gamma, _, upper) = entry["equations"], fit.frailty_summary().loc["gamma"]
    assert errors_apart(fit.params, expected["coef"], expected["se"]) < 0.015
    np.testing.assert_allclose(fit.bse, expected["se"], rtol=0.005)
    assert gamma == pytest.approx(expected["gamma"], rel=0.015)
    assert np.log(upper / gamma) / 1.96 == pytest.approx(expected["log_gamma_se"], rel=0.005)
    assert np.log(fit.smoothing) == pytest.approx(expected["log_lambda"], abs=0.02)


@pytest.mark.parametrize("name", PAPER)
def test_default_matches_the_published_tables(name):
    entry = shared_reference("paper_tables", name)
    fit, table = lpsfrail(formula_of(entry["terms"]), shared_data(name)), entry["published"]
    errors = np.subtract(table["upper"], table["lower"]) / 3.92
    assert errors_apart(fit.params, table["coef"], errors) < 0.1
    error = np.diff(np.log(table["gamma_interval"])) / 3.92
    assert errors_apart(-np.log(fit.frailty_variance), np.log(table["gamma"]), error) < 0.2


@pytest.mark.parametrize("name", GAMMA)
def test_default_agrees_with_the_converged_cox_frailty_fit(name):
    entry = shared_reference("cox_gamma", name)["efron"]
    fit = lpsfrail(formula_of(entry["terms"]), shared_data(name))
    assert fit.converged
    assert errors_apart(fit.params, entry["coef"], entry["se"]) < 0.35
    assert (
        abs(fit.frailty_variance - entry["frailty_variance"])
        < 0.15 * entry["frailty_variance"] + 0.01
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", GAMMA)
def test_coxfrail_matches_coxph(name, ties):
    entry = shared_reference("cox_gamma", name)[ties]
    fit = coxfrail(formula_of(entry["terms"]), shared_data(name), ties=ties)
    assert errors_apart(fit.params, entry["coef"], entry["se"]) < 1e-4
    if name != "readmission":  # whose reference errors are R's diagonal approximation
        np.testing.assert_allclose(fit.bse, entry["se"], rtol=1e-4)
    assert fit.frailty_variance == pytest.approx(entry["frailty_variance"], rel=1e-4, abs=0)
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-5)
    ratio = 2 * (entry["loglik"] - entry["loglik_no_frailty"])
    assert fit.test_frailty() == pytest.approx((ratio, stats.chi2.sf(ratio, 1) / 2), abs=1e-4)


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_agree_with_frailtyem_and_coxme(name):
    entry = shared_reference("other_models", name)
    data = shared_data(OTHERS[name])
    if "chemoTreated" in entry["terms"]:
        assert data["chemo"].min() != "Treated"
    fit = lpsfrail(
        entry["call"].replace("cluster(", "frailty("), data, distribution=entry["distribution"]
    )
    assert errors_apart(fit.params, entry["coef"], entry["se"]) < 0.35
    frailty = fit.frailty_summary()["estimate"]
    if "kendall_tau" in entry:
        assert frailty["kendall_tau"] == pytest.approx(entry["kendall_tau"], abs=0.04)
    else:
        assert frailty["log_variance"] == pytest.approx(entry["log_frailty_variance"], rel=0.15)


@pytest.mark.parametrize("entry", FROM_R["frailty"], ids=lambda e: f"{e['formula']} {e['ties']}")
def test_coxfrail_matches_r_with_start_stop_rows_strata_offsets_and_weights(cgd, entry):
    weights = 1 + cgd["id"] % 3 if entry["weighted"] else None
    fit = coxfrail(entry["formula"], cgd, ties=entry["ties"], weights=weights)
    assert errors_apart(fit.params, entry["coef"], entry["se"]) < 1e-3
    np.testing.assert_allclose(fit.bse, entry["se"], rtol=1e-3)
    assert fit.frailty_variance == pytest.approx(entry["frailty_variance"], rel=1e-3)
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-5)


@pytest.mark.parametrize("entry", FROM_R["plain"], ids=lambda e: f"{e['formula']} {e['ties']}")
def test_plain_cox_baseline_and_concordance_match_r(cgd, entry):
    fit = coxfrail(entry["formula"], cgd, ties=entry["ties"])
    np.testing.assert_allclose(fit.params, entry["coef"], atol=1e-6)
    assert fit.llf == pytest.approx(entry["loglik"], abs=1e-7)
    assert fit.concordance() == pytest.approx(entry["concordance"], abs=1e-9)
    baseline = fit.baseline([200], "cumulative_hazard")["estimate"]
    np.testing.assert_allclose(baseline, entry["hazard_at_200"], rtol=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_plain_cox_matches_phreg(ties):
    from statsmodels.duration.hazard_regression import PHReg

    lung = datasets.load_lung()
    theirs = PHReg(lung["time"], lung[["age", "sex"]], lung["status"] - 1, ties=ties).fit()
    ours = coxfrail("Surv(time, status) ~ age + sex", lung, ties=ties)
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


def test_the_cox_interval_matches_frailtyem(cgd):
    found = coxfrail(CGD, cgd, ties="breslow").frailty_summary().loc["variance"]
    np.testing.assert_allclose(found, [1.3515, 0.4362, 3.0153], rtol=0.01)


def test_mastitis_agrees_with_its_midpoints():
    data = shared_data("mastitis_interval")
    event = data["Status"] == 1
    data = data.assign(
        lower=data["Lower"].where(event, data["Midpoint"]), upper=data["Upper"].where(event)
    )
    fit = lpsfrail("Surv(lower, upper, type='interval2') ~ Heifer + frailty(Cowid)", data)
    rough = coxfrail("Surv(Midpoint, Status) ~ Heifer + frailty(Cowid)", data)
    assert (fit.converged, fit.n_events) == (True, event.sum())
    assert errors_apart(fit.params, rough.params, rough.bse) < 0.35
