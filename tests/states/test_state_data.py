"""How ``msfrail`` reads states and rows, and what it says of those that it cannot use."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataError, DataWarning, FormulaError, coxfrail, lpsfrail, msfrail
from lpsfrailty import simulate_states as simulate
from tests.states.studies import fit_rows

PATHS = "Surv(start, stop, to) ~ z1"
CAUSES = "Surv(time, status) ~ z1"


@pytest.fixture
def rows():
    """Illness and death, with text for the states and for the subjects."""
    drawn = simulate(10, 20, scale=3, seed=1).astype({"from": str})
    return drawn.assign(id="p" + drawn["id"].astype(str))


@pytest.fixture
def causes():
    drawn = simulate(10, 20, transitions=["a", "b"], scale=3, seed=1)
    return drawn.assign(time=drawn["stop"], status=drawn["to"].cat.codes)


def second_row(rows):
    return rows.index[rows["from"] == "ill"][0]


@pytest.mark.parametrize(
    ("values", "censored", "names"),
    [
        ([0.0, 1.0, 2.0], None, ["1", "2"]),
        ([9, 1, 2], 9, ["1", "2"]),
        (["alive", "cancer", "other"], "alive", ["cancer", "other"]),
        (pd.Categorical(["none", "z", "y"], ["none", "z", "y"]), None, ["z", "y"]),
    ],
)
def test_any_coding_of_the_causes_gives_the_same_fit(causes, values, censored, names):
    recoded = causes.assign(status=pd.Series(values)[causes["status"]].array)
    fit = msfrail(CAUSES, recoded, censored=censored)
    assert list(fit) == names
    np.testing.assert_allclose(fit.params, msfrail(CAUSES, causes).params)


def test_several_values_or_none_can_mean_censoring(causes):
    lost = causes.assign(
        status=causes["status"].mask((causes["status"] == 0) & (causes["z2"] > 0), 9)
    )
    assert msfrail(CAUSES, lost, censored=[0, 9]).llf == msfrail(CAUSES, causes).llf
    assert list(msfrail(CAUSES, causes.eval("status = status + 1"), censored=[])) == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("values", "censored", "message"),
    [
        ([1, 2, 3], None, "censoring.*1.*2.*3"),
        (["relapse", "dead", "censored"], None, "censored='censored'"),
        (pd.Categorical(["alive", "abort", "birth"]), None, "censored='alive'"),
        ([0, 1, 2], "lost", "'lost'.*0.*1.*2"),
        ([False, True, True], None, "only one transition.*lpsfrail"),
        ([0, 1, 1], None, "only one transition.*lpsfrail"),
    ],
)
def test_a_doubtful_status_is_refused_with_its_values(causes, values, censored, message):
    with pytest.raises(DataError, match=message):
        msfrail(
            CAUSES,
            causes.assign(status=pd.Series(values)[causes["status"]].array),
            censored=censored,
        )


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_other_models_show_the_call_for_several_causes(causes, fitter):
    with pytest.raises(
        DataError, match=r"msfrail\('Surv\(stop, to\) ~ z1', data, censored='censor'\)"
    ):
        fitter("Surv(stop, to) ~ z1", causes)


def test_states_follow_from_the_events_without_a_column(rows):
    fit = msfrail(PATHS, rows.sample(frac=1, random_state=1), subject="id")
    assert list(fit) == ["event-free -> ill", "event-free -> dead", "ill -> dead"]
    np.testing.assert_allclose(fit.params, fit_rows(PATHS, rows).params, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("start", 0.0, "overlap"),
        ("from", "well", "starts in another state.*'well'.*'ill'"),
        ("to", "ill", "ends in the state in which it starts"),
        ("centre", 99, "two clusters"),
    ],
)
def test_a_broken_path_is_refused_with_its_subject(rows, column, value, message):
    subject = rows.loc[second_row(rows), "id"]
    rows.loc[second_row(rows), column] = value
    with pytest.raises(DataError, match=message) as error:
        fit_rows(f"{PATHS} + frailty(centre)", rows)
    assert repr(subject) in str(error.value)


def test_rows_in_several_states_need_their_subjects(rows):
    with pytest.raises(DataError, match="subject="):
        msfrail(PATHS, rows, state="from")


def test_two_transitions_at_one_time_are_both_counted(rows):
    rows = rows.assign(start=np.ceil(10 * rows["start"]), stop=np.ceil(10 * rows["stop"]))
    rows = rows.query("stop > start or to != 'censor'")
    with pytest.warns(DataWarning, match="Two transitions are recorded at one time"):
        fit = fit_rows(PATHS, rows)
    assert fit.n_events == (rows["to"] != "censor").sum()


def test_a_covariate_may_be_missing_where_no_transition_uses_it(rows):
    rows["onset"] = rows["start"].where(rows["from"] == "ill")
    fit = fit_rows(PATHS, rows, terms={"ill -> dead": "z1 + onset"})
    assert (fit.n_dropped, list(fit["ill -> dead"].params.index)) == (0, ["z1", "onset"])
    rows.loc[second_row(rows), "z1"] = np.nan
    with pytest.warns(DataWarning, match="some rows, but not all"):
        assert fit_rows(PATHS, rows).n_dropped == 1


def test_a_subset_keeps_the_clock_of_the_rows_it_leaves_out(rows):
    middle = (rows["start"] + rows["stop"]) / 2
    halves = pd.concat([rows.assign(stop=middle, to="censor"), rows.assign(start=middle)])
    later = np.arange(len(halves)) >= len(rows)
    fit = fit_rows(PATHS, halves, censored="censor", timescale="gap", subset=later)
    ill = rows[rows["from"] == "ill"].eval("time = stop - start")
    alone = lpsfrail("Surv(time / 2, time, to == 'dead') ~ z1", ill)
    np.testing.assert_allclose(fit["ill -> dead"].params, alone.params, atol=1e-4)


def test_a_stay_of_unknown_length_has_no_gap_time_and_no_truncation(rows):
    first_seen_ill = rows.drop(index=second_row(rows) - 1)
    assert fit_rows(PATHS, first_seen_ill).converged
    for options in ({"timescale": "gap"}, {"left_truncated": True}):
        with pytest.raises(DataError, match=rows.loc[second_row(rows), "id"]):
            fit_rows(PATHS, first_seen_ill, **options)


@pytest.mark.filterwarnings("ignore:Cause 3")
def test_a_rare_transition_needs_fewer_terms_or_a_prior(causes):
    causes.loc[[3, 50], "status"] = 3
    formula = f"{CAUSES} + z2"
    with pytest.raises(DataError, match=r"'3' has too few events.*2 for 2"):
        msfrail(formula, causes)
    assert msfrail(formula, causes, terms={3: "1"})["3"].params.empty
    assert np.isfinite(msfrail(formula, causes, prior="weak").bse).all()


def test_the_number_of_transitions_is_limited(causes):
    with pytest.raises(DataError, match=r"21 transitions.*limit is 20"):
        msfrail(CAUSES, causes.assign(status=causes.index % 22))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("", {"terms": {"c": "z2"}}, "not a transition.*'1', '2'"),
        ("", {"terms": {1: "frailty(centre)"}}, "every transition"),
        ("", {"dependence": "correlated"}, "needs a frailty"),
        ("", {"distribution": "lognormal"}, "needs a frailty"),
        ("+ frailty(centre)", {"dependence": "correlated", "distribution": "gamma"}, "lognormal"),
        ("+ frailty(centre)", {"power": 1}, "shared"),
        ("+ (1 + z1 | centre)", {}, "no random slopes"),
        ("+ frailty(centre)", {"left_truncated": True}, "entry times"),
    ],
)
def test_options_that_do_not_go_together_are_refused(causes, terms, options, message):
    with pytest.raises(FormulaError, match=message):
        msfrail(f"{CAUSES} {terms}", causes, **options)
