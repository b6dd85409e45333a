"""``msfrail`` gives the coefficients of other software, of separate fits and of the truth."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataWarning, coxfrail, datasets, lpsfrail, msfrail, simulate_states
from tests.helpers import shared_data, shared_reference
from tests.states.studies import COLON, FROM_R, assert_near, colon_fit, fit_rows, mgus_fit

CAUSES = ["bladder_causes", "transplant_causes", "simulated_causes"]
ILLNESS_DEATH = {"well -> ill": "well_ill", "well -> dead": "well_dead", "ill -> dead": "ill_dead"}


@pytest.mark.parametrize("cause", ["progression", "death"])
def test_causes_agree_with_coxph(cause):
    assert_near(mgus_fit()[cause], **FROM_R[cause], within=0.15)


@pytest.mark.parametrize("name", ILLNESS_DEATH)
def test_transitions_agree_with_coxph(name):
    assert_near(colon_fit()[name], **FROM_R[name], within=0.15)


@pytest.mark.filterwarnings("ignore:ill -> dead.*where rx is Lev")
def test_a_gap_clock_agrees_with_coxph():
    fit = fit_rows(COLON, datasets.load_colon(), timescale="gap")
    assert_near(fit["ill -> dead"], **FROM_R["ill -> dead, gap"], within=0.15)
    np.testing.assert_allclose(
        fit["well -> ill"].params, colon_fit()["well -> ill"].params, atol=1e-4
    )


def test_robust_errors_agree_with_coxph():
    fit = fit_rows(f"{COLON} + cluster(site)", datasets.load_colon().eval("site = id % 40"))
    for name in ("well -> ill", "ill -> dead"):
        assert_near(fit[name], **FROM_R[f"{name}, robust"], within=0.15)


def test_weighted_subjects_have_the_errors_of_a_weighted_cox_model():
    rows = datasets.load_colon().eval("weight = 1 + id % 3")
    last_relapse = rows.loc[rows["from"] == "ill", "id"].max()
    rows = rows[rows["id"] != last_relapse]
    assert rows["from"].iloc[-1] == "well"  # so the last unit has no row in a transition
    fit = fit_rows(COLON, rows, sampling_weights="weight")
    formula = "Surv(start, stop, to == 'dead') ~ rx + node4"
    cox = coxfrail(formula, rows.query("start > 0"), subject="id", sampling_weights="weight")
    assert_near(fit["ill -> dead"], cox.params, cox.bse, within=0.15)


def _assert_near_entry(fit, entry, suffix=""):
    coef, se = ([entry[key][name + suffix] for name in fit.params.index] for key in ("coef", "se"))
    np.testing.assert_allclose((fit.params - coef) / se, 0, atol=0.3)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("study", [*CAUSES, "colon_states", "gastric_states"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("coxph_efron", {}),
        ("gamma_frailty", {}),
        ("lognormal_frailty", {"distribution": "lognormal"}),
        ("one_gamma_frailty_for_", {"dependence": "shared", "power": 1}),
        ("correlated_", {"dependence": "correlated"}),
    ],
)
def test_other_software_on_outside_data(study, model, options):
    if study == "colon_states" and model != "coxph_efron":
        pytest.skip("The trial has no clusters.")
    data = shared_data(study)
    reference = shared_reference("competing" if study in CAUSES else "multistate", study)
    terms = " + ".join(reference["covariates"] + ["frailty(center)"] * (model != "coxph_efron"))
    if study in CAUSES:
        fit = msfrail(f"Surv(time, status) ~ {terms}", data, **options)
    else:
        fit = fit_rows(f"Surv(start, stop, to) ~ {terms}", data, censored="censor", **options)
    entry = [value for key, value in reference.items() if key.startswith(model)][-1]
    for number, name in enumerate(fit, start=1):
        if "dependence" in options:
            _assert_near_entry(fit[name], entry, f"_{number}")
        else:
            _assert_near_entry(fit[name], entry[ILLNESS_DEATH.get(name, f"cause{name}")])


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_reversible_transitions_recover_the_truth(timescale):
    names = ["well -> ill", "well -> dead", "ill -> well", "ill -> dead"]
    beta = np.array([[-0.5, 0.3], [0.2, 0.0], [0.6, -0.3], [0.0, 0.4]])
    rows = simulate_states(
        1, 1500, transitions=names, beta=beta, frailty_variance=0, timescale=timescale,
        shape=1.4, scale=[1.5, 6, 1, 3], seed=1,
    )  # fmt: skip
    fit = fit_rows("Surv(start, stop, to) ~ z1 + z2", rows, timescale=timescale)
    assert list(fit) == names
    assert np.abs((fit.params - beta.ravel()) / fit.bse).max() < 3
    recovery = fit["ill -> well"].baseline([0.5, 1.0], kind="cumulative_hazard")["estimate"]
    assert np.diff(recovery).item() == pytest.approx(1 - 0.5**1.4, rel=0.15)


def test_each_transition_takes_its_own_terms_as_a_separate_fit_would():
    rows = simulate_states(1, 500, frailty_variance=0, seed=2).eval("site = id % 2")
    terms = {
        "well -> ill": "z1 + pspline(z2)",
        "well -> dead": "z2 + strata(site) + offset(0.2 * z1)",
        "ill -> dead": "tvc(z1)",
    }
    fit = fit_rows("Surv(start, stop, to) ~ 1", rows, terms=terms)
    new = {"z1": [0, 1], "z2": [-1.0, 1.0], "site": [0, 1]}
    total = 0
    for name, own in terms.items():
        origin, destination = name.split(" -> ")
        alone = lpsfrail(
            f"Surv(start, stop, to == '{destination}') ~ {own}", rows[rows["from"] == origin]
        )
        np.testing.assert_allclose(fit[name].params, alone.params, atol=1e-3)
        np.testing.assert_allclose(fit[name].bse, alone.bse, rtol=1e-2)
        np.testing.assert_allclose(
            fit[name].linear_predictor(new), alone.linear_predictor(new), atol=2e-3
        )
        total += alone.llf
    assert fit.llf == pytest.approx(total, abs=0.01)


def test_a_competing_event_ends_the_risk_within_its_unit_of_time():
    """Were it at risk to the unit's end, the rare cause's hazard would be a fifth too low."""
    rng = np.random.default_rng(1)
    times = rng.exponential([10, 2], (30_000, 2))
    data = pd.DataFrame({"time": np.ceil(times.min(axis=1)), "status": 1 + times.argmin(axis=1)})
    data = data.assign(status=data["status"] * (data["time"] <= 4), time=data["time"].clip(upper=4))
    with pytest.warns(DataWarning, match="coarse"):
        fit = msfrail("Surv(time, status) ~ 1", data)
    hazard = fit["1"].baseline([3], kind="cumulative_hazard")["estimate"].item()
    assert hazard == pytest.approx(0.3, rel=0.05)


def test_a_stay_begins_within_the_unit_of_the_transition_into_it():
    """Were it at risk from the unit's end, the hazard of death would be 14% too high."""
    rows = simulate_states(
        1,
        20_000,
        frailty_variance=0,
        beta=[0],
        shape=1,
        scale=[3, 6, 2],
        follow_up=(3.999, 4),
        seed=1,
    )
    rows = rows.assign(start=np.ceil(2 * rows["start"]), stop=np.ceil(2 * rows["stop"]))
    with pytest.warns(DataWarning, match="Dropped|Two transitions|coarse"):
        fit = fit_rows("Surv(start, stop, to) ~ 1", rows)
    hazard = fit["ill -> dead"].baseline([2, 6], kind="cumulative_hazard")["estimate"]
    assert np.diff(hazard).item() == pytest.approx(4 / 4, rel=0.05)
    with pytest.warns(DataWarning) as caught:
        fit_rows("Surv(start, stop, to) ~ 1", rows, timescale="gap")
    assert any("mean stay in 'ill'" in str(each.message) for each in caught)


def test_late_entry_leaves_the_hazards_unbiased():
    rows = simulate_states(1, 4000, transitions=["a", "b"], frailty_variance=0, shape=1, seed=3)
    rows["start"] = np.random.default_rng(3).uniform(-1, 2, len(rows)).clip(0)
    fit = msfrail("Surv(start, stop, to) ~ z1 + z2", rows.query("stop > start"))
    assert "Late entry" in str(fit.summary())
    for cause in fit:
        hazard = fit[cause].baseline([3], kind="cumulative_hazard")["estimate"].item()
        assert hazard == pytest.approx(3 / 5, rel=0.15)


def test_a_prior_can_name_one_transition():
    prior = {("well->ill", "node4"): (0, 1e-3)}
    params = fit_rows(COLON, datasets.load_colon(), prior=prior).params
    assert abs(params["well -> ill", "node4"]) < 1e-3
    np.testing.assert_allclose(params["ill -> dead"], colon_fit().params["ill -> dead"], atol=1e-4)
