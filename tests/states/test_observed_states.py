"""The Aalen-Johansen estimate, the plots that show it, and the scores of a cause's incidence."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from lpsfrailty import DataError, DataWarning, FormulaError, lpsfrail, msfrail, simulate_states
from lpsfrailty._prediction.states.aalen_johansen import AalenJohansen, stays_of
from tests.helpers import ROOT
from tests.states.curves_oracle import REVERSIBLE, fit_of, fitted, simulated

SURVFIT = json.loads((ROOT / "tests" / "reference" / "aalen_johansen.json").read_text())
CAUSES = ("relapse", "death")


def standard_errors(table):
    """Recover them from limits so narrow that they are symmetric."""
    return (table["upper"] - table["lower"]) / (2 * stats.norm.isf(0.999 / 2))


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain", {}),
        ("arm", {}),
        ("frequencies", {"weights": "w"}),
        ("sampled", {"sampling_weights": "w"}),
    ],
)
@pytest.mark.filterwarnings("ignore:alpha=0.999")
def test_estimates_and_errors_are_those_of_survfit(case, options):
    fit = fit_of(pd.DataFrame(SURVFIT["data"]), "arm", censored="censor", **options)
    table = fit.aalen_johansen(SURVFIT["times"], "arm" if case == "arm" else None, alpha=0.999)
    table = table.query("arm == 1") if case == "arm" else table
    table = table.set_index("state").loc[["well", "ill", "dead"]]
    assert_allclose(table["estimate"], SURVFIT[case]["estimate"], atol=1e-9)
    assert_allclose(standard_errors(table), SURVFIT[case]["error"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:There are only 12 clusters")
@pytest.mark.filterwarnings("ignore:alpha=0.999")
def test_robust_errors_are_the_slopes_in_each_clusters_weight():
    """Some begin ill, so that the first probabilities are estimates too."""
    data = simulated(REVERSIBLE).query("stop > 1").assign(start=lambda d: d["start"].clip(1))
    fit, times = fit_of(data, "z1 + cluster(centre)"), np.array([1.0, 2.0, 4.0])
    centre = data["centre"].to_numpy()

    def estimate(weight):
        stays = stays_of(fit._layout.rows, weight, 0 * centre, np.ones(1))[0]
        return AalenJohansen(stays, 3).at(times)[0].ravel()

    changes = [1e-6 * (centre == each) for each in np.unique(centre)]
    slopes = [(estimate(1 + change) - estimate(1 - change)) / 2e-6 for change in changes]
    table = fit.aalen_johansen(times, alpha=0.999)
    assert_allclose(standard_errors(table), np.linalg.norm(slopes, axis=0), atol=1e-6)
    assert table["estimate"][3] == pytest.approx(np.mean(data.query("start == 1")["from"] == "ill"))


def test_a_stay_of_no_length_is_passed_through():
    data = simulated().copy()
    deaths = data.index[(data["from"] == "ill") & (data["to"] == "dead")][:5]
    data.loc[deaths, "stop"] = data.loc[deaths, "start"]
    direct = data.drop(deaths)
    direct.loc[deaths - 1, "to"] = "dead"
    with pytest.warns(DataWarning, match="at one time"):
        found = fit_of(data).aalen_johansen([1, 3])
    pd.testing.assert_frame_equal(found, fit_of(direct).aalen_johansen([1, 3]))


def test_nothing_is_known_beyond_the_follow_up():
    assert fitted().aalen_johansen(50)[["estimate", "lower", "upper"]].isna().all(axis=None)


def test_the_plot_has_the_fitted_and_observed_curves_and_the_numbers_at_risk():
    fit, ax = fitted(CAUSES, terms="z1"), Figure().add_subplot()
    labels = {"relapse": "Relapse", "time": "Years", "z1": "Arm"}
    assert fit.plot_states("z1", states="relapse", at_risk=[0, 2], labels=labels, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Years", "Cumulative incidence: Relapse")
    steps, curve = ax.get_lines()[2:]
    expected = fit.predict_array({"z1": [1]}, curve.get_xdata())[0, 1]
    assert_allclose(curve.get_ydata(), expected, atol=1e-10)
    observed = fit.aalen_johansen(steps.get_xdata(), "z1").query("z1 == 1 and state == 'relapse'")
    assert_allclose(steps.get_ydata(), observed["estimate"], atol=1e-12)
    stop = fit._layout.rows.stop[fit._fit.design.column("z1") == 1]
    assert [text.get_text() for text in ax.texts[-2:]] == [str(len(stop)), str(sum(stop >= 2))]


def test_stacked_groups_have_a_panel_each():
    fit, axes = fitted(REVERSIBLE, terms="z1"), Figure(layout="constrained").subplots(1, 2)
    assert fit.plot_states("z1", stacked=True, ax=axes) is axes[0]
    assert [ax.get_title() for ax in axes] == ["z1: 0", "z1: 1"]
    assert_allclose(axes[1].get_lines()[2].get_ydata(), 1)
    with pytest.raises(ValueError, match="2 panels"):
        fit.plot_states("z1", stacked=True, ax=axes[0])


def test_without_censoring_the_scores_are_plain_means():
    fit = fitted(CAUSES)
    data = simulated(CAUSES, follow_up=(4.0, 4.0))
    risk = fit.predict_array(data, [2])[:, 1, 0]
    is_case = ((data["to"] == "relapse") & (data["stop"] <= 2)).to_numpy()
    auc = np.mean(risk[is_case, None] > risk[~is_case])
    expected = [np.mean((is_case - risk) ** 2), auc, is_case.mean(), risk.mean()]
    assert_allclose(fit.validate(data, 2, cause="relapse").iloc[0], expected)
    assert_allclose(fit.validate(data, 2).loc["relapse"].iloc[0], expected)


def test_censoring_leaves_the_scores_unbiased():
    fit = fitted(CAUSES)
    whole = simulate_states(1, 20000, transitions=CAUSES, scale=2.5, follow_up=(4, 4), seed=2)
    end = np.random.default_rng(2).uniform(0, 4, len(whole))
    censored = whole.assign(stop=whole["stop"].clip(upper=end))
    censored.loc[whole["stop"] > end, "to"] = "censor"
    assert_allclose(fit.validate(censored, 2), fit.validate(whole, 2), atol=0.01)


def test_scores_of_death_follow_each_subject_through_their_states():
    data = simulated()
    fit = fit_of(data)
    scores = fit.validate(None, [1, 3], cause="dead")
    shuffled = data.sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(fit.validate(shuffled, [1, 3], cause="dead"), scores)
    last = data.drop_duplicates("id", keep="last")
    survival = lpsfrail("Surv(stop, to == 'dead') ~ z1", last).validate(None, [1, 3])
    assert_allclose(scores["observed"], survival["observed"])
    with pytest.raises(DataError, match="nobody leaves"):
        fit.validate(None, 1, cause="ill")
    with pytest.raises(FormulaError, match="from time 0"):
        fit.validate(data[data["from"] == "ill"], 1)


def test_calibration_compares_with_the_aalen_johansen_estimate():
    data = simulated(CAUSES)
    fit = msfrail("Surv(stop, to) ~ z1", data)
    ax = fit.plot_calibration(data, 3, cause="death", ax=Figure().add_subplot())
    observed = fit.aalen_johansen(3, "z1").query("state == 'death'")
    assert_allclose(sorted(ax.get_lines()[1].get_ydata()), sorted(observed["estimate"]))
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_allclose(np.sort(bars, axis=0), np.sort(observed[["lower", "upper"]], axis=0))


def test_a_later_start_leaves_out_the_earlier_follow_up():
    data = simulated()
    fit, later = fit_of(data), data.query("stop > 1").assign(start=lambda d: d["start"].clip(1))
    expected = fit_of(later).aalen_johansen([2, 4])
    pd.testing.assert_frame_equal(fit.aalen_johansen([2, 4], start=1), expected)
    lines = fit.plot_states(start=1, ax=Figure().add_subplot()).get_lines()
    for steps, curve in zip(lines[::2], lines[1::2], strict=True):
        assert_allclose(curve.get_xydata()[0], steps.get_xydata()[0], atol=1e-12)
        assert np.interp(3, *curve.get_data()) == pytest.approx(
            np.interp(3, *steps.get_data()), abs=0.03
        )
    with pytest.raises(DataError, match="followed beyond"):
        fit.aalen_johansen(9, start=8)
