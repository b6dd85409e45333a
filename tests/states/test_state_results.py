"""The tables, reports and comparisons of a fitted multi-state model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lpsfrailty import (
    DataError,
    FormulaError,
    MultiStateResults,
    anova,
    datasets,
    hazard_ratio_table,
    load,
    lpsfrail,
    msfrail,
    pool,
    simulate_states,
)
from tests.helpers import concordance_by_pairs, saved_file, summary_entry
from tests.states.studies import COLON, MGUS, colon_fit, fit_rows, mgus_fit


def test_the_table_of_transitions_counts_the_rows():
    rows = datasets.load_colon().eval("time = stop - start")
    for _, found in colon_fit().transitions.iterrows():
        own = rows[rows["from"] == found["from"]]
        counts = own["id"].nunique(), (own["to"] == found["to"]).sum(), own["time"].sum()
        assert tuple(found[["subjects", "events", "person_time"]]) == counts
    assert colon_fit().states == ["well", "ill", "dead"]
    assert (colon_fit().nobs, colon_fit().n_events) == (1390, (rows["to"] != "censor").sum())


def test_a_transition_is_found_by_its_name_or_its_states():
    fit = colon_fit()
    assert fit["well->ill"] is fit["well", "ill"] is fit["well -> ill"]
    assert "ill -> well" not in fit
    pd.testing.assert_frame_equal(
        fit.hazard_ratios().loc["ill -> dead"], fit["ill -> dead"].hazard_ratios()
    )
    with pytest.raises(DataError, match=r"no transition 'ill'.*'well -> ill'"):
        fit["ill"]
    with pytest.raises(KeyError):
        fit["ill"]


@pytest.mark.parametrize(
    ("transition", "name", "remedy"),
    [
        (None, "residuals", r"fit\[name\].residuals"),
        (None, "rmst", "time_in_state"),
        (None, "plot_survival", "plot_states"),
        ("death", "predict", "whole fit"),
    ],
)
def test_a_question_without_meaning_is_refused_with_a_remedy(transition, name, remedy):
    with pytest.raises(FormulaError, match=remedy):
        getattr(mgus_fit()[transition] if transition else mgus_fit(), name)


def test_one_transition_is_checked_as_its_own_fit_is():
    alone = lpsfrail(
        "Surv(start, stop, to == 'dead') ~ rx + node4", datasets.load_colon().query("start > 0")
    )
    part = colon_fit()["ill -> dead"]
    for kind in ("martingale", "schoenfeld"):
        assert part.residuals(kind).index.equals(alone.residuals(kind).index)
        np.testing.assert_allclose(part.residuals(kind), alone.residuals(kind), atol=1e-3)
    np.testing.assert_allclose(part.test_ph(), alone.test_ph(), atol=1e-2)
    np.testing.assert_allclose(
        part.contrast("rx", pairwise=True), alone.contrast("rx", pairwise=True), atol=1e-3
    )


@pytest.mark.filterwarnings("ignore:ill -> dead.*where rx is Lev")
def test_a_transition_is_scored_on_new_rows_on_its_own_clock():
    rows = datasets.load_colon()
    part = fit_rows(COLON, rows, timescale="gap")["ill -> dead"]
    ill = rows.query("start > 0 and sex == 1")
    times = np.zeros(len(ill)), (ill["stop"] - ill["start"]).to_numpy()
    score = part.linear_predictor(ill).to_numpy()
    expected = concordance_by_pairs(*times, (ill["to"] == "dead").to_numpy(), score)
    assert part.concordance(rows.query("sex == 1")) == pytest.approx(expected)


def test_anova_adds_up_the_transitions():
    smaller = msfrail("Surv(time, status) ~ age", datasets.load_mgus())
    statistic, df, pvalue = anova(smaller, mgus_fit()).loc[1, ["statistic", "df", "pvalue"]]
    assert (statistic, df) == (pytest.approx(2 * (mgus_fit().llf - smaller.llf), abs=0.1), 2)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


@pytest.mark.filterwarnings("ignore:ill -> dead.*where rx is Lev")
def test_anova_does_not_nest_two_clocks():
    gap = fit_rows(COLON, datasets.load_colon(), timescale="gap")
    table = anova(colon_fit(), gap)
    assert table["aic"].tolist() == [colon_fit().aic, gap.aic]
    assert table["pvalue"].isna().all()


def test_the_summary_states_the_model_and_keeps_the_users_text():
    rows = simulate_states(12, 30, transitions=["GvHD <b>", "TRM"], seed=1)
    fit = msfrail("Surv(stop, to) ~ z1 + frailty(centre)", rows, terms={"TRM": "z2"})
    text = fit.summary().as_text()
    assert text.startswith("Competing risks frailty model") and "cause-specific" in text
    assert summary_entry(fit, "Terms of TRM") == "z2"
    assert summary_entry(fit, "Clusters") == "12, of size 30"
    assert "GvHD &lt;b&gt;" in fit.summary().as_html()
    assert "semi-Markov" not in str(colon_fit().summary())


def test_a_manuscript_has_a_column_for_each_transition():
    table = hazard_ratio_table(colon_fit()).table
    assert list(table.columns.unique(0)) == list(colon_fit())
    assert "409" in table.loc["Events", "ill -> dead"].tolist()


def test_a_stored_fit_codes_new_data_as_the_fit_did():
    fit = fit_rows(
        "Surv(start, stop, to) ~ ns(age, 2) + rx",
        datasets.load_colon(),
        terms={"well -> dead": "sex"},
    )
    new = {"age": [40, 70], "rx": ["Obs", "Lev"], "sex": [0, 1]}
    for reopened in (load(saved_file(fit)), pickle.loads(pickle.dumps(fit))):
        assert isinstance(reopened, MultiStateResults)
        assert str(reopened.summary()) == str(fit.summary())
        for name in fit:
            expected = fit[name].linear_predictor(new)
            pd.testing.assert_series_equal(reopened[name].linear_predictor(new), expected)
    assert pickle.loads(pickle.dumps(fit["ill -> dead"])).n_events == 409


def test_a_pool_follows_rubins_rules():
    mgus = datasets.load_mgus()
    fits = [msfrail(f"{MGUS} + hgb", mgus.fillna({"hgb": value})) for value in (8, 13, 16)]
    pooled = pickle.loads(pickle.dumps(pool(fits)))
    params, errors = (np.array([getattr(fit, name) for fit in fits]) for name in ("params", "bse"))
    np.testing.assert_allclose(pooled.params, params.mean(axis=0))
    np.testing.assert_allclose(
        pooled.bse**2, (errors**2).mean(axis=0) + 4 / 3 * params.var(axis=0, ddof=1)
    )
    assert pooled["death"].fmi["hgb"] > 0.1
    assert "pooled by Rubin's rules" in str(pooled.summary())
