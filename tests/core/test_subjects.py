"""Which rows are one subject, against data whose subjects are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpsfrailty import DataError, DataWarning, coxfrail, lpsfrail
from lpsfrailty._data.build import build_design
from lpsfrailty._data.subject_checks import left_truncation_warnings
from tests.helpers import assert_same_fit, shared_data, summary_entry

ROWS = "Surv(start, stop, status) ~ x"


def rows_of(data, frailty="", subject=None, weights=None):
    return build_design(ROWS + frailty, data, None, "drop", weights, subject).rows


def cohort(seed, clusters, size, whole_clusters=True):
    """Return people who enter alive at ages from 50 to 80."""
    rng, count = np.random.default_rng(seed), clusters * size
    data = pd.DataFrame({"g": np.repeat(range(clusters), size), "x": rng.integers(0, 2, count)})
    risk = rng.gamma(2, 0.5, clusters)[data["g"]] * np.exp(0.7 * data["x"])
    age = 88 * (rng.exponential(size=count) / risk) ** (1 / 7)
    data = data.assign(start=rng.uniform(50, 80, count), id=range(count))
    data = data.assign(stop=np.minimum(age, data["start"] + 15), status=age < data["start"] + 15)
    alive = data["stop"] > data["start"]
    return data[alive.groupby(data["g"]).transform("all") if whole_clusters else alive]


def split(data, restart=lambda times: times):
    cut = data["start"] + 0.4 * (data["stop"] - data["start"])
    return pd.concat([data.assign(stop=cut, status=False), data.assign(start=restart(cut))])


@pytest.mark.parametrize("restart", [lambda t: np.nextafter(t, 0), lambda t: t.astype("float32")])
@pytest.mark.parametrize("subject", [None, "id"])
def test_round_off_makes_no_new_entry(restart, subject):
    data, formula = cohort(1, 300, 2), ROWS + " + frailty(g)"
    whole = lpsfrail(formula, data, left_truncated=True)
    pieces = lpsfrail(formula, split(data, restart), left_truncated=True, subject=subject)
    assert_same_fit(whole, pieces, atol=1e-4)
    assert f"{len(data):,}{', identified by id' if subject else '; '}" in summary_entry(
        pieces, "Subjects"
    )


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(["", " + frailty(g)"]), st.floats(1e-3, 1e3))
def test_split_rows_are_joined_in_any_order_unit_and_weight(seed, frailty, unit):
    data = cohort(seed, 40, 3).assign(w=lambda d: 1 + d["id"] % 3)
    pieces = split(data).assign(first=np.repeat([1, 0], len(data))).sample(frac=1, random_state=0)
    pieces[["start", "stop"]] *= unit
    who = rows_of(pieces, frailty, weights="w").subjects
    np.testing.assert_array_equal(who.entry_weight, pieces["first"] * pieces["w"])
    assert not who.n_doubtful and not who.after_event.any()


@pytest.mark.parametrize("seed", range(5))
def test_times_that_are_near_by_chance_are_not_round_off(seed):
    who = rows_of(cohort(seed, 3000, 1)).subjects
    assert who.source == "rows" and not who.n_doubtful


@pytest.mark.parametrize("frailty", ["", " + frailty(g)"])
def test_whole_years_do_not_chain_strangers(frailty):
    data = cohort(2, 10, 100, whole_clusters=False)
    data = data.assign(start=np.floor(data["start"]), stop=np.ceil(data["stop"]))
    who = rows_of(data, frailty).subjects
    assert who.entry_weight.all() and who.n_doubtful
    with pytest.warns(DataWarning, match="subject="):
        guessed = lpsfrail(ROWS + frailty, data).standardize("x", 80, start=60)
    told = lpsfrail(ROWS + frailty, data, subject="id").standardize("x", 80, start=60)
    pd.testing.assert_frame_equal(guessed, told)


@pytest.mark.parametrize("frailty", ["", " + frailty(id)", " + frailty(centre)"])
def test_recurrent_events_are_followed_whatever_the_cluster(cgd, frailty):
    data = cgd.assign(x=cgd["treat"], centre=cgd["hos.cat"])
    who, later = rows_of(data, frailty).subjects, data["id"].duplicated()
    np.testing.assert_array_equal(who.after_event, later)
    np.testing.assert_array_equal(who.weight, ~later)
    assert not who.n_doubtful


def test_a_subject_s_gap_times_count_as_one_person(cgd):
    fit = lpsfrail("Surv(time, status) ~ treat + age + frailty(id)", cgd, subject="id")
    expected = fit.standardize("treat", 200, newdata=cgd.drop_duplicates("id"))
    pd.testing.assert_frame_equal(fit.standardize("treat", 200), expected)


def kaplan_meier_at(ax, time):
    steps = [line.get_xydata() for line in ax.lines if line.get_linestyle() == "--"]
    return [xy[xy[:, 0] <= time][-1, 1] for xy in steps]


def test_rows_after_a_gap_are_not_new_people():
    data, formula = shared_data("dnase_calendar"), "Surv(tstart, tstop, infect) ~ trt + fev"
    fit = lpsfrail(formula + " + frailty(id)", data)
    assert kaplan_meier_at(fit.plot_survival("trt"), 165) == pytest.approx([0.567, 0.683], abs=1e-3)
    np.testing.assert_allclose(fit.standardize("trt", 160)["estimate"], [0.598, 0.668], atol=5e-3)
    with pytest.warns(DataWarning, match="subject="):
        lpsfrail(formula + " + frailty(inst)", data).standardize("trt", 160)


def test_people_of_the_same_age_are_not_one_person():
    fit = lpsfrail("Surv(entry, exit, death) ~ sex + hgb", shared_data("mgus_ages"))
    with pytest.warns(DataWarning, match="subject="):
        ax, table = fit.plot_survival("sex", start=60), fit.standardize("sex", 80, start=60)
    assert kaplan_meier_at(ax, 80) == pytest.approx([0.394, 0.269], abs=1e-3)
    everyone = fit.predict(shared_data("mgus_ages").assign(sex="F"), 80, start=60)["estimate"]
    assert table["estimate"][0] == pytest.approx(everyone.mean(), abs=1e-3)


def test_clusters_that_cannot_have_been_sampled_whole_are_questioned(cgd):
    centres = cohort(3, 40, 100, whole_clusters=False)
    with pytest.warns(DataWarning, match="sampled whole"):
        lpsfrail(ROWS + " + frailty(g)", centres, left_truncated=True)
    assert not list(left_truncation_warnings(rows_of(cohort(3, 400, 4), " + frailty(g)")))
    with pytest.warns(DataWarning, match="recurrent"):
        lpsfrail(ROWS + " + frailty(id)", cgd.assign(x=cgd["treat"]), left_truncated=True)


@pytest.mark.parametrize("fit", [lpsfrail, coxfrail])
def test_subjects_that_the_rows_contradict_are_refused(fit):
    data = split(cohort(4, 30, 2)).reset_index(drop=True)
    faults = {
        "two clusters": data.assign(g=data["g"].where(data.index > 0, -1), w=1),
        "overlap": data.assign(start=data["start"].clip(upper=50), w=1),
        "two weights": data.assign(w=1 + (data.index == 0)),
    }
    for message, bad in faults.items():
        with pytest.raises(DataError, match=message):
            fit(ROWS + " + frailty(g)", bad, subject="id", weights="w")


def test_a_subject_may_be_at_risk_in_two_strata_at_once():
    data = cohort(5, 30, 2)
    both = pd.concat([split(data).assign(s=0), data.assign(s=1)])
    who = rows_of(both, " + strata(s)", subject="id").subjects
    assert (who.weight.sum(), who.entry_weight.sum()) == (len(data), 2 * len(data))


GAPS = {
    "a day": lambda room: 1 / 365.25,
    "a month": lambda room: 30 / 365.25,
    "any length": lambda room: room * np.random.default_rng(0).uniform(0, 0.5, len(room)),
}


@pytest.mark.parametrize("gap", GAPS.values(), ids=GAPS)
@pytest.mark.parametrize("changing", [False, True])
def test_split_rows_with_a_gap_ask_for_the_subject(gap, changing):
    data, formula = cohort(6, 400, 2), ROWS + " + frailty(g)"
    data = data[(data["stop"] - data["start"] > 0.2).groupby(data["g"]).transform("all")]
    pieces = split(data, lambda cut: cut + gap(data["stop"] - cut))
    if changing:
        pieces["x"] = np.r_[data["x"], 1 - data["x"]]
    with pytest.warns(DataWarning, match="first row.*subject="):
        fit = lpsfrail(formula, pieces, left_truncated=True)
    assert "This is a guess" in summary_entry(fit, "Subjects")
    assert rows_of(pieces, " + frailty(g)").subjects.n_doubtful >= len(data)
    named = rows_of(pieces, " + frailty(g)", subject="id")
    assert named.entry_weight.sum() == len(data) and not list(left_truncation_warnings(named))


@pytest.mark.parametrize("frailty", ["", " + frailty(g)"])
def test_a_few_returns_on_the_next_day_are_noticed(frailty):
    data = cohort(7, 10, 60, whole_clusters=False).query("stop - start > 0.2")
    pieces = pd.concat([split(data[:30], lambda cut: cut + 1 / 365.25), data[30:]])
    assert rows_of(pieces, frailty).subjects.n_doubtful >= 30


@pytest.mark.parametrize(("clusters", "size"), [(30, 2), (2000, 2), (300, 6), (12, 80)])
@pytest.mark.parametrize("seed", range(3))
def test_strangers_are_not_taken_for_returns(seed, clusters, size):
    data = cohort(seed, clusters, size, whole_clusters=size < 10)
    assert not rows_of(data, " + frailty(g)").subjects.n_doubtful


def test_the_count_of_doubtful_rows_holds_all_that_are_wrong(cgd):
    data = cgd.assign(x=cgd["treat"], start=cgd["start"] + (cgd["start"] > 0)).query("stop > start")
    who = rows_of(data, " + frailty(center)").subjects
    wrong = np.sum((who.entry_weight > 0) == data["id"].duplicated())
    assert 70 < wrong <= who.n_doubtful <= data["id"].duplicated().sum()


def test_gap_times_out_of_order_are_questioned(cgd):
    formula = "Surv(time, status) ~ treat + frailty(id)"
    first = kaplan_meier_at(lpsfrail(formula, cgd, subject="id").plot_survival("treat"), 200)
    alone = lpsfrail("Surv(time, status) ~ treat", cgd.drop_duplicates("id"))
    assert first == pytest.approx(kaplan_meier_at(alone.plot_survival("treat"), 200))
    with pytest.warns(DataWarning, match="in order of time"):
        lpsfrail(formula, cgd.sample(frac=1, random_state=1), subject="id").plot_survival("treat")
