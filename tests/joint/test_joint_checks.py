"""Residuals, tests, scores and robust errors of joint fits, against outside values."""

import numpy as np
import pytest
from scipy import stats

from lpsfrailty import DataError, DataWarning, FormulaError, anova, load, lpsfrail, simulate_joint
from tests.helpers import concordance_by_pairs
from tests.joint.cases import DATA, FORMULA, PLAIN, baseline_at, fitted


@pytest.fixture(scope="module")
def fit():
    return fitted(power=1)


def hazard_of_rows(part):
    end, start = (baseline_at(part, DATA[t], "cumulative_hazard") for t in ("stop", "start"))
    return (end - start) * np.exp(part.params["z1"] * DATA["z1"])


def test_residuals_take_the_gamma_posterior_mean_given_both_kinds_of_event(fit):
    hazards = hazard_of_rows(fit.recurrent), hazard_of_rows(fit.terminal)
    events, hazard = (
        values.groupby(DATA["id"]).transform("sum")
        for values in (DATA["event"] + DATA["death"], sum(hazards))
    )
    frailty = (1 + fit.frailty_variance * events) / (1 + fit.frailty_variance * hazard)
    for part, column, own in zip(
        (fit.recurrent, fit.terminal), ("event", "death"), hazards, strict=True
    ):
        expected = DATA[column] - frailty * own
        assert part.residuals().to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)


def test_with_power_0_the_parts_are_checked_as_two_separate_fits():
    joint = fitted(power=0, smoothing=100)
    recurrent = lpsfrail(FORMULA, DATA, smoothing=100)
    terminal = lpsfrail("Surv(start, stop, death) ~ z1", DATA, smoothing=100, subject="id")
    for part, alone in ((joint.recurrent, recurrent), (joint.terminal, terminal)):
        assert part.test_ph().to_numpy() == pytest.approx(alone.test_ph().to_numpy(), abs=5e-3)
        assert part.residuals().to_numpy() == pytest.approx(alone.residuals().to_numpy(), abs=5e-3)


def test_with_power_0_robust_errors_are_those_of_two_separate_fits():
    data = DATA.assign(w=1 + DATA["id"] % 3)
    options = {"smoothing": 100, "sampling_weights": "w"}
    joint = fitted(data, power=0, **options)
    recurrent = lpsfrail(FORMULA, data, **options)
    terminal = lpsfrail("Surv(start, stop, death) ~ z1 + cluster(id)", data, **options)
    for part, alone in ((joint.recurrent, recurrent), (joint.terminal, terminal)):
        assert part.params["z1"] == pytest.approx(alone.params["z1"], abs=2e-3)
        assert part.bse["z1"] == pytest.approx(alone.bse["z1"], rel=5e-3)


def test_a_weighted_robust_fit_is_saved(tmp_path):
    data = DATA.assign(w=1 + DATA["id"] % 3, centre=DATA["id"] // 5)
    for formula, option in (
        (FORMULA, "sampling_weights"),
        (FORMULA + "+cluster(centre)", "weights"),
    ):
        fit = fitted(data, formula, **{option: "w"})
        fit.save(tmp_path / option)
        assert str(load(tmp_path / option).summary()) == str(fit.summary())


def test_a_weight_must_not_change_within_a_subject():
    with pytest.raises(DataError, match="weights vary within subjects"):
        fitted(weights=1 + DATA["event"])


def test_anova_is_the_ratio_of_the_likelihoods():
    small, large = (
        fitted(terminal=f"death ~ {terms}", power=1, smoothing=1e8) for terms in ("1", "z1")
    )
    table, statistic = anova(small, large, fitted(smoothing=1e8)), 2 * (large.llf - small.llf)
    assert table["statistic"][1] == pytest.approx(statistic, abs=0.02)
    assert table["pvalue"][1] == pytest.approx(stats.chi2.sf(statistic, 1), abs=0.01)
    assert table["df"][1:].tolist() == [1, 1]


def test_the_risk_of_death_is_scored_once_for_each_subject():
    data = simulate_joint(200, seed=5, follow_up=(3, 3), **PLAIN)
    fit, each = fitted(data, power=1), data.groupby("id").max()
    died = (each["death"] * (each["stop"] <= 2)).to_numpy()
    risk = fit.predict(each, [2], kind="risk")["estimate"].to_numpy()
    auc = stats.mannwhitneyu(risk[died == 1], risk[died == 0]).statistic
    expected = [
        np.mean((died - risk) ** 2),
        auc / died.sum() / (1 - died).sum(),
        died.mean(),
        risk.mean(),
    ]
    for sample in (None, data.sample(frac=1, random_state=1)):
        assert fit.validate(sample, [2]).iloc[0].tolist() == pytest.approx(expected, rel=1e-4)


def test_scores_need_whole_follow_up(fit):
    with pytest.raises(FormulaError, match="followed from time 0"):
        fit.validate(DATA[DATA["start"] > 0], [1])
    with pytest.raises(DataError, match="death"):
        fit.validate(DATA.drop(columns="death"), [1])
    with pytest.warns(DataWarning, match="Left out 1 rows"):
        fit.validate(DATA.assign(z1=DATA["z1"].mask(DATA["id"] == 1)), [1])


def test_each_part_has_a_concordance_on_its_own_clock():
    fit = fitted(timescale="gap", power=2)
    log_frailty = np.log(fit.frailties()["estimate"][DATA["id"]].to_numpy())
    for part, spells, power in (
        (fit.recurrent, (0, DATA["stop"] - DATA["start"], DATA["event"]), 1),
        (fit.terminal, (DATA["start"], DATA["stop"], DATA["death"]), 2),
    ):
        score = part.params["z1"] * DATA["z1"].to_numpy() + power * log_frailty
        for sample in (None, DATA[::-1]):
            found = part.concordance(sample, frailty="cluster")
            assert found == pytest.approx(concordance_by_pairs(*spells, score))
