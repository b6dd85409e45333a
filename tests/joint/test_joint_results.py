"""Tables, plots, pooling and saving of joint fits, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lpsfrailty
from lpsfrailty import (
    FormulaError,
    anova,
    datasets,
    hazard_ratio_table,
    jointfrail,
    pool,
    simulate_joint,
)
from tests.joint.cases import DATA, fitted

BLADDER = datasets.load_bladder()


@pytest.fixture(scope="module")
def fit():
    formula = "Surv(start, stop, recurrence) ~ treatment + number + frailty(id)"
    return fitted(BLADDER, formula, "status > 1 ~ treatment")


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "bladder.fit")
    copy = lpsfrailty.load(tmp_path / "bladder.fit")
    assert copy.summary().as_text() == fit.summary().as_text()
    for ask in (
        lambda f: f.standardize("treatment", [24], kind="expected_events"),
        lambda f: f.forecast(BLADDER.query("id == 15 and stop <= 16"), [6], ahead=True),
        lambda f: f.terminal.baseline([12]),
        lambda f: f.frailties(),
    ):
        pd.testing.assert_frame_equal(ask(copy), ask(fit))
    assert pickle.loads(pickle.dumps(fit.terminal)).params.equals(fit.terminal.params)


def test_a_saved_fit_stays_left_truncated():
    data = DATA.assign(start=np.maximum(DATA["start"], DATA["id"] % 2 / 2)).query("stop > start")
    fit = fitted(data, left_truncated=True, power=1)
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == fit.summary().as_text()


def test_the_summary(fit):
    text = " ".join(fit.summary(digits=2).as_text().split())
    assert f"has {2**fit.power:.3f} times the hazard of death" in text
    assert f"power {fit.power:.2f} " in text
    assert "death is unrelated to frailty: likelihood ratio" in text


def test_both_parts_have_the_bic_of_the_whole(fit):
    wanted = np.log(189 + 28) * fit.df_model - 2 * fit.llf
    assert fit.recurrent.bic == fit.terminal.bic == pytest.approx(wanted)


def test_the_table_counts_subjects(fit):
    table = hazard_ratio_table(fit).table
    thiotepa = BLADDER[BLADDER["treatment"] == "thiotepa"]
    for name, event in (("Recurrences", "recurrence"), ("Death", "death")):
        wanted = f"{thiotepa[event].sum()}/{thiotepa['id'].nunique()}"
        assert table.loc["  thiotepa", (name, "Events/N")] == wanted
    assert table.loc["Power", ("Death", "HR (95% CI)")].startswith(f"{fit.power:.2f} (")
    assert "Power" in hazard_ratio_table(fit.recurrent).table.index


def test_contrasts_of_each_part(fit):
    ratio = fit.recurrent.contrast("number", [1, 4])["hazard_ratio"].iloc[0]
    assert np.log(ratio) == pytest.approx(3 * fit.recurrent.params["number"])
    found = fit.terminal.contrast("treatment").to_numpy()
    assert found == pytest.approx(fit.terminal.hazard_ratios().to_numpy())


def test_plots_show_the_nonparametric_curves(fit):
    model, steps = (line.get_data() for line in fit.plot_expected_events().lines)
    deaths, recurrences = (BLADDER.groupby("stop")[name].sum() for name in ("death", "recurrence"))
    at_risk = [np.sum((BLADDER["start"] < t) & (BLADDER["stop"] >= t)) for t in deaths.index]
    alive = (1 - deaths / at_risk).cumprod()
    mean = (alive.shift(fill_value=1) * recurrences / at_risk).cumsum()
    assert steps[1][-1] == pytest.approx(mean.iloc[-1])
    assert np.interp(24, *model) == pytest.approx(mean[24], rel=0.05)
    assert fit.plot_survival(kind="risk").lines[1].get_ydata()[-1] == pytest.approx(
        1 - alive.iloc[-1]
    )
    ax = fit.plot_survival("treatment", at_risk=[0, 30], labels={"placebo": "Control"})
    assert {"Control", "47"} <= {text.get_text() for text in ax.texts}
    assert fit.plot_frailties().lines and fit.terminal.plot_hazard_ratios().lines
    assert fit.frailties()["estimate"].mean() == pytest.approx(1, abs=0.02)


def test_pooling():
    rng, fits = np.random.default_rng(0), []
    for _ in range(3):
        filled = DATA["z1"].mask(DATA["id"] <= 40, rng.integers(0, 2, 201)[DATA["id"]])
        fits.append(fitted(DATA.assign(z1=filled)))
    pooled = pool(fits)
    estimates, errors = np.array([[f.terminal.params["z1"], f.terminal.bse["z1"]] for f in fits]).T
    total = np.mean(errors**2) + 4 / 3 * estimates.var(ddof=1)
    assert pooled.terminal.bse["z1"] == pytest.approx(total**0.5)
    each = np.mean([f.frailty_summary().loc["power"] for f in fits], axis=0)
    assert pooled.frailty_summary().loc["power"][:3].to_numpy() == pytest.approx(each, abs=0.03)
    assert "Joint gamma frailty model, pooled" in pooled.summary().as_text()
    assert "Power" in hazard_ratio_table(pooled, fits[0]).table.index
    copy = pickle.loads(pickle.dumps(pooled.terminal))
    assert hazard_ratio_table(copy).as_text() == hazard_ratio_table(pooled.terminal).as_text()
    with pytest.raises(FormulaError, match="in its power"):
        pool([fits[0], fitted(power=1)])


def test_what_is_not_offered_is_refused_by_name(fit):
    with pytest.raises(AttributeError, match=r"use \.recurrent\.baseline or \.terminal\.baseline"):
        fit.baseline()
    with pytest.raises(AttributeError, match=r"use \.recurrent\.test_ph"):
        fit.test_ph()
    for ask in (
        lambda: fit.compare_cox(),
        lambda: anova(fit.terminal, fit.terminal),
    ):
        with pytest.raises(FormulaError, match="joint"):
            ask()


@pytest.mark.filterwarnings("ignore")
def test_reports_explain_a_coefficient_with_no_finite_estimate():
    data = simulate_joint(60, seed=1)
    data["spared"] = (data.groupby("id")["death"].transform("max") == 0) & (data["id"] % 2 == 0)
    formula = "Surv(start, stop, event) ~ z1 + frailty(id)"
    fit = jointfrail(formula, data, terminal="death ~ spared", power=1, n_splines=8)
    for report in (fit.summary(), hazard_ratio_table(fit)):
        assert "has a one-sided profile limit" in report.as_csv()
