"""The joint model as users meet it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpsfrailty import DataError, DataWarning, FormulaError, lpsfrail, simulate_joint
from tests.helpers import frailty_parameter, penalised_llf, shared_data, shared_reference
from tests.joint.cases import DATA, FORMULA, PLAIN, baseline_at, first_only, fitted, recorded

DIED = DATA[DATA["death"] == 1].iloc[[0]]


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
    fit = fitted(shared_data(known["data"]), known["formula"], **options)
    for part in ("recurrent", "terminal"):
        gap = getattr(fit, part).params - pd.Series(known[f"{part}_coef"])
        assert (gap.abs() < 0.5 * pd.Series(known[f"{part}_se"])).all()
    assert abs(fit.power - known["power"]) < known["power_se"]
    assert abs(frailty_parameter(fit) - known["variance"]) < known["variance_se"]


def test_colorectal_against_an_unpenalised_spline_fit():
    """The values are from ``python -m tests.benchmarks.joint_splines``, which shares no code.

    That also shows that frailtypack's figures for these data are those of a stiff baseline.
    """
    known = shared_reference("joint", "colorectal_gap")
    options = {key: known[key] for key in ("terminal", "timescale", "distribution")}
    fit = fitted(shared_data(known["data"]), known["formula"], **options)
    assert fit.recurrent.params.to_numpy() == pytest.approx(
        [-0.38, -0.37, -0.37, -0.19, 0.84], abs=0.05
    )
    gap = fit.terminal.params - [-0.31, -0.44, -0.49, 0.10, 2.15, -0.66]
    assert (gap.abs() < 0.5 * fit.terminal.bse).all()
    assert frailty_parameter(fit) == pytest.approx(1.08, abs=0.1)
    assert fit.power == pytest.approx(2.31, abs=0.69)  # one standard error


def test_a_power_that_runs_away_is_said_to():
    known = shared_reference("joint", "colorectal_gap")
    with pytest.warns(DataWarning, match="power is not identified by these data"):
        fit = fitted(shared_data(known["data"]), known["formula"], known["terminal"])
    assert fit.converged and np.isfinite(fit.terminal.bse).all()


def test_the_powers_limits_and_test_are_those_of_fixed_powers():
    fit = fitted(smoothing=1e8)
    lower, upper = fit.frailty_summary().loc["power", ["lower", "upper"]]
    held = [fitted(power=at, smoothing=1e8) for at in (lower, upper, 0)]
    # The profile leaves out the power's own prior, whose standard deviation is 5.
    peak, *others = (penalised_llf(each) + (each.power / 5) ** 2 / 2 for each in (fit, *held))
    falls = [2 * (peak - other) for other in others]
    assert falls == pytest.approx([3.841, 3.841, fit.test_power().statistic], abs=0.03)


def test_late_entry_selects_the_less_frail():
    data = simulate_joint(4000, seed=5, scale=(1, 2), **PLAIN)
    entry = (data["id"] % 4) / 2
    data = data.assign(start=np.maximum(data["start"], entry))[data["stop"] > entry]
    fit, naive = (fitted(data, left_truncated=flag) for flag in (True, False))
    truth = 2**1.2, 1.0  # both cumulative baselines at time 2
    for part, value in zip((fit.recurrent, fit.terminal), truth, strict=True):
        found = part.baseline([2], "cumulative_hazard").iloc[0]
        assert found["lower"] < value < found["upper"]
    assert naive.recurrent.baseline([2], "cumulative_hazard")["upper"].iloc[0] < truth[0]


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), unit=st.floats(0.01, 400))
def test_order_labels_units_and_splitting_change_nothing(timescale, seed, unit):
    middle = DATA["start"] + (DATA["stop"] - DATA["start"]) / 3
    data = pd.concat([DATA.assign(stop=middle, event=0, death=0), DATA.assign(start=middle)])
    data = data.sample(frac=1, random_state=seed)
    data = data.assign(id="p" + data["id"].astype(str), **data[["start", "stop"]] * unit)
    one, other = (fitted(own, timescale=timescale) for own in (DATA, data))
    pd.testing.assert_frame_equal(one.hazard_ratios(), other.hazard_ratios(), atol=1e-4)
    assert one.power == pytest.approx(other.power, abs=1e-3)


def test_both_meshes_suit_steep_baselines():
    fit = fitted(simulate_joint(800, seed=1, shape=(6, 0.2), scale=(3, 3), **PLAIN))
    likelihood = fit._fit.likelihood
    assert likelihood.on_finer_meshes(fit._fit.parameters) is likelihood
    for part, shape in ((fit.recurrent, 6), (fit.terminal, 0.2)):
        found = part.baseline([2, 4], "cumulative_hazard")["estimate"].to_numpy()
        assert found == pytest.approx((np.array([2, 4]) / 3) ** shape, rel=0.25)


def test_late_entrants_are_free_of_an_event_that_happens_once():
    data = first_only(simulate_joint(400, seed=5, shape=(1, 1), scale=(1.5, 3), **PLAIN))
    entry = (data["id"] % 4) / 2
    free = ~(data["event"] * (data["stop"] <= entry)).groupby(data["id"]).transform("any")
    data = data.assign(start=np.maximum(data["start"], entry))[free & (data["stop"] > entry)]
    fit = fitted(data, recurs=False, left_truncated=True, power=1)
    # At power 1 the gamma's integrals are closed, and these baselines are those of the fit.
    rows, v, total = data.groupby("id"), fit.frailty_variance, 0.0
    entry, end, z1 = rows["start"].min(), rows["stop"].max(), rows["z1"].first()
    ill = data["stop"].where(data["event"] == 1).groupby(data["id"]).min()
    hazards, events = np.zeros((2, len(end))), 0
    for part, stop, event in (
        (fit.recurrent, ill.fillna(end), ill.notna()),
        (fit.terminal, end, rows["death"].max() == 1),
    ):
        risk = np.exp(z1 * part.params["z1"]).to_numpy()
        hazards += [risk * baseline_at(part, at, "cumulative_hazard") for at in (stop, entry)]
        total += np.log(risk * baseline_at(part, stop, "hazard"))[event].sum()
        events = events + event.to_numpy()
    total += np.sum(np.log1p(v) * (events == 2) - (1 / v + events) * np.log1p(v * hazards[0]))
    assert fit.llf == pytest.approx(total + np.log1p(v * hazards[1]).sum() / v, abs=0.01)


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_the_dead_are_at_risk_of_a_recurrence_for_half_of_their_last_month(timescale):
    data = recorded(DATA, 1 / 12)
    fit, last = fitted(data, timescale=timescale), data.groupby("id").last()
    plain = (last["start"] == 0) & (last["event"] == 0)
    end, risk = last["stop"] - last["death"] / 24, np.exp(last["z1"] * fit.recurrent.params["z1"])
    with pytest.warns(DataWarning, match="times are rounded"):  # some die in the first month
        wanted = risk[plain] * baseline_at(fit.recurrent, end[plain], "cumulative_hazard")
    assert last["death"][plain].sum() > 10
    assert fit._fit.frailty.event_counts.recurrent[plain] == pytest.approx(
        wanted.to_numpy(), abs=1e-3
    )


def test_a_subset_keeps_the_gap_clock_running():
    late = DATA["start"] >= 0.5
    split = ~late & (DATA["stop"] > 0.5)
    data = pd.concat([DATA[late | ~split], DATA[split].assign(stop=0.5, event=0, death=0)])
    data = pd.concat([data, DATA[split].assign(start=0.5)]).assign(last=DATA["start"])
    data = data.assign(a=data["start"] - data["last"], b=data["stop"] - data["last"])
    fit = fitted(data, timescale="gap", power=0, subset="start >= 0.5")
    alone = lpsfrail("Surv(a, b, event) ~ z1 + frailty(id)", data, subset="start >= 0.5")
    assert fit.frailty_variance == pytest.approx(alone.frailty_variance, abs=1e-3)


def test_subjects_left_with_only_rows_after_their_event_are_warned_of():
    data = first_only(DATA)
    lost = (data["event"] == 1) & (data["id"] % 10 == 0)
    with pytest.warns(DataWarning, match=f"{lost.sum()} in all.*only rows after their event"):
        fit = fitted(data.assign(z1=data["z1"].mask(lost)), recurs=False, power=1)
    assert fit.n_dropped + fit.nobs == len(data)


def test_a_death_without_a_subject_is_warned_of():
    with pytest.warns(DataWarning, match="without a subject or a time.*and 1 deaths"):
        fitted(DATA.assign(id=DATA["id"].mask(DATA.index == DIED.index[0])), power=1)


def test_units_that_hide_recurrences_are_warned_of():
    with pytest.warns(DataWarning, match="probably recorded as one event"):
        fitted(recorded(DATA, 0.25))


def test_deaths_that_are_also_marked_as_events_are_warned_of():
    with pytest.warns(DataWarning, match="Every death comes with a recurrence"):
        fitted(DATA.assign(event=DATA["event"] | DATA["death"]), power=1)


def test_a_gap_is_at_risk_of_neither_event():
    later = DATA["start"] > 0
    data = DATA.assign(start=DATA["start"].mask(later, (DATA["start"] + DATA["stop"]) / 2))
    assert f"{later.sum()} between rows" in fitted(data, power=1).summary().as_text()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([DATA, DIED.assign(start=9, stop=10, death=0)]), "after a death: subject"),
        (pd.concat([DATA, DIED.assign(start=9, stop=10)]), "two deaths or more: subject"),
        (pd.concat([DATA, DIED.assign(death=0)]), "overlap in time: subject"),
        (DATA.assign(death=0), "no deaths.*Check the coding"),
        (DATA.assign(event=0), "no recurrences"),
        (DATA.assign(z1=DATA["z1"].where(DATA["death"] == 0)), "no deaths.*missing value"),
        (pd.concat([DATA, DIED.assign(start=1, stop=1, death=0, event=1)]), "starts: subject"),
    ],
)
def test_bad_rows(data, message):
    with pytest.raises(DataError, match=message):
        fitted(data)


@pytest.mark.parametrize("term", ["(1 | z1)", "."])
def test_bad_terms(term):
    with pytest.raises(FormulaError):
        fitted(formula=f"{FORMULA} + {term}")


@pytest.mark.parametrize(
    "terminal", ["~ z1", "death", "Surv(stop, death) ~ z1", "death ~ (1 | id)"]
)
def test_bad_formulas_for_death(terminal):
    with pytest.raises(FormulaError, match="terminal="):
        fitted(terminal=terminal)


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
    with pytest.warns(DataWarning, match="once at most"):
        fit = fitted(first_only(DATA))
    seen = (DATA["event"] * (DATA["stop"] < 2)).groupby(DATA["id"]).max().mean()
    found = fit.predict(times=[2], kind="expected_events")["estimate"].mean()
    assert found == pytest.approx(seen, abs=0.04)
