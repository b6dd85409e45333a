"""What a user sees of a changing frailty: its tables, its boundary and its refusals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    datasets,
    hazard_ratio_table,
    jointfrail,
    lpsfrail,
    msfrail,
    pool,
)
from tests.process.studies import CHANGING, CONSTANT, FIXED, recurrent, recurrent_fit

HALF_LIFE = "half_life(id)"


def regular():
    """Subjects with different rates, whose events are more evenly spaced than chance has them."""
    rng = np.random.default_rng(0)
    rows = []
    for subject, rate in enumerate(rng.lognormal(0, 0.9, 60)):
        times = (np.arange(100) + rng.uniform() + rng.uniform(0, 0.3, 100)) / rate
        stops = np.append(times[times < 4], 4)
        columns = {"start": np.r_[0, stops[:-1]], "stop": stops, "event": 1 * (stops < 4)}
        rows.append(pd.DataFrame(columns).assign(id=subject, z1=subject % 2, z2=rng.normal()))
    return pd.concat(rows, ignore_index=True)


def test_an_infinite_half_life_gives_the_constant_lognormal_fit():
    data = regular()
    fit, constant = lpsfrail(CHANGING, data), lpsfrail(CONSTANT, data, distribution="lognormal")
    table = fit.variance_components()
    assert table.loc[HALF_LIFE, "estimate"] == table.loc[HALF_LIFE, "upper"] == np.inf
    assert 0 < table.loc[HALF_LIFE, "lower"] < np.inf
    assert tuple(fit.test_frailty(HALF_LIFE)) == (0, 0.5)
    assert fit.llf == pytest.approx(constant.llf, abs=1e-3)
    assert "half-life is infinite" in " ".join(str(fit.summary()).split())
    person = data[data["id"] == 3]
    for ask in (
        lambda each: each.params,
        lambda each: each.bse,
        lambda each: each.variance_components()["estimate"].iloc[:1],
        lambda each: each.predict(person.head(1), [1, 3])[["estimate", "lower", "upper"]],
        lambda each: each.predict(person.head(1), [1, 3], frailty="cluster")["estimate"],
        lambda each: each.forecast(person.head(1), [3.5])["estimate"],
        lambda each: each.residuals("schoenfeld"),
        lambda each: each.residuals("martingale"),
        lambda each: each.test_ph()["statistic"],
    ):
        assert ask(fit).to_numpy() == pytest.approx(ask(constant).to_numpy(), rel=2e-3, abs=2e-4)
    paths, effects = fit.random_effects(times=[2]), constant.random_effects()
    assert paths["estimate"].to_numpy() == pytest.approx(effects["estimate"], abs=1e-3)


def test_a_variance_of_zero_leaves_the_half_life_open():
    data = regular()
    data = data.assign(rate=data.groupby("id")["event"].transform("sum") + 0.5)
    fit = lpsfrail(f"{FIXED} + offset(log(rate)) + tvc(frailty(id))", data)
    table = fit.variance_components()
    assert table.loc["id", "estimate"] == 0
    assert table.loc[HALF_LIFE, ["lower", "upper"]].tolist() == [0, np.inf]
    marginal, conditional = (
        fit.predict_array(data.head(1), [1], frailty=each) for each in ("marginal", "conditional")
    )
    assert marginal == pytest.approx(conditional)
    for report in (fit.summary(), hazard_ratio_table(fit)):
        text = " ".join(str(report).split())
        assert "limits hold only for half-lives above" in text
        assert "0.500" not in text.split("alf-life", 1)[1]


def test_the_table_says_what_the_half_life_s_p_value_tests():
    text = " ".join(str(hazard_ratio_table(recurrent_fit())).split())
    assert "p-value is from the test against a constant frailty" in text
    assert "very fast changes" not in text


def test_curves_and_paths_have_limits_at_a_variance_of_zero():
    data = datasets.load_lung().dropna(subset="inst")
    fit = lpsfrail("Surv(time, status) ~ sex + tvc(frailty(inst))", data)
    constant = lpsfrail("Surv(time, status) ~ sex + frailty(inst)", data, distribution="lognormal")
    ours, theirs = (each.predict(data.head(1), [300]).to_numpy() for each in (fit, constant))
    assert ours == pytest.approx(theirs, abs=1e-3)
    paths, limits = fit.random_effects(times=[100]), ["lower", "upper"]
    assert (paths["estimate"] == 0).all()
    curves = [each.predict(data.head(1), [300], frailty="cluster") for each in (fit, constant)]
    # A frailty that may change allows at least as much as a constant one. The two bands
    # allow for the baseline by different approximations, hence the 2%.
    for pair in [(paths, constant.random_effects()), curves]:
        ours, theirs = (np.diff(each[limits]) for each in pair)
        assert np.all((0.98 * theirs < ours) & (ours < 1.5 * theirs))
    assert fit.draws(20, seed=1).notna().all(axis=None)


def test_constancy_is_tested_on_the_boundary_and_anova_agrees():
    fit, data = recurrent_fit(), recurrent()
    test = fit.test_frailty(HALF_LIFE)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    smaller = {HALF_LIFE: lpsfrail(CONSTANT, data, distribution="lognormal")}
    smaller["id"] = lpsfrail(FIXED, data)
    for name, small in smaller.items():
        row = anova(small, fit).iloc[1]
        assert (row["statistic"], row["pvalue"]) == pytest.approx(fit.test_frailty(name), rel=0.01)
    assert np.isnan(anova(lpsfrail(CONSTANT, data), fit)["pvalue"].iloc[1])


def test_reports_pools_and_draws_have_the_half_life():
    fit = recurrent_fit()
    table = fit.variance_components()
    assert list(table.index) == ["id", HALF_LIFE]
    estimate, lower, upper = table.loc[HALF_LIFE, ["estimate", "lower", "upper"]]
    assert fit.frailty_summary().loc["half_life"].tolist() == [estimate, lower, upper]
    assert f"{estimate:.3f}" in str(fit.summary())
    assert "Half-life" in str(hazard_ratio_table(fit))
    with pytest.warns(DataWarning, match="all the same"):
        pooled = pool([fit, fit]).variance_components().loc[HALF_LIFE]
    assert pooled[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [estimate, lower, upper]
    )
    drawn = np.log(fit.draws(2000, seed=1)[HALF_LIFE].quantile([0.5, 0.025]))
    assert drawn.to_numpy() == pytest.approx(np.log([estimate, lower]), abs=0.15)


def test_the_plot_draws_the_paths_that_are_asked_for():
    fit, times = recurrent_fit(), [0.5, 1, 2]
    ax = fit.plot_frailties(times=times, clusters=[3, 7], labels={("id", 7): "Leeds"})
    expected = np.exp(fit.random_effects(times=times).loc[7, "estimate"])
    assert ax.lines[1].get_ydata() == pytest.approx(expected.to_numpy())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["3", "Leeds", "The others"]
    assert len(ax.collections) == 2
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("ask", "error", "words"),
    [
        (lambda fit: fit.frailties(), FormulaError, "no single frailty"),
        (lambda fit: fit.random_effects("id"), FormulaError, "times="),
        (lambda fit: fit.random_effects(times=[99]), DataError, "after the end"),
        (lambda fit: fit.plot_frailties(clusters=[-1]), DataError, "does not have"),
        (lambda fit: fit.plot_funnel(), FormulaError, "no single frailty"),
        (lambda fit: fit.concordance(frailty="cluster"), FormulaError, "no single frailty"),
        (lambda fit: fit.compare_cox(), FormulaError, "changes with time"),
    ],
)
def test_questions_about_one_frailty_are_refused(ask, error, words):
    with pytest.raises(error, match=words):
        ask(recurrent_fit())


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "words"),
    [
        (coxfrail, CHANGING, {}, "Only lpsfrail"),
        (jointfrail, CHANGING, {"terminal": "death ~ z1"}, "Only lpsfrail"),
        (msfrail, CHANGING, {}, "Only lpsfrail"),
        (lpsfrail, CHANGING, {"distribution": "gamma"}, "is lognormal"),
        (lpsfrail, CHANGING, {"method": "paper"}, "method='paper'"),
        (lpsfrail, f"{FIXED} + tvc(frailty.gamma(id))", {}, "is lognormal"),
        (lpsfrail, f"{CHANGING} + frailty(id)", {}, "only random term"),
        (lpsfrail, f"{CHANGING} + (1 | z1)", {}, "only random term"),
        (lpsfrail, f"{FIXED} + tvc(frailty(z1/id))", {}, "only random term"),
        (lpsfrail, f"{FIXED} + tvc(1 | id)", {}, r"write tvc\(frailty"),
        (lpsfrail, "Surv(start, stop, type='interval2') ~ tvc(frailty(id))", {}, "interval cens"),
    ],
)
def test_other_combinations_are_refused(fitter, formula, options, words):
    with pytest.raises(FormulaError, match=words):
        fitter(formula, recurrent(), **options)


def test_times_are_refused_for_a_constant_frailty():
    with pytest.raises(FormulaError, match="has none"):
        lpsfrail(CONSTANT, recurrent()).random_effects(times=[1])


def test_data_that_cannot_show_a_change_are_refused_or_warned_of():
    with pytest.raises(DataError, match="no cluster has two events"):
        lpsfrail(CHANGING, recurrent().groupby("id").head(1))
    with pytest.warns(DataWarning) as caught:
        lpsfrail("Surv(time, status) ~ tvc(frailty(id))", datasets.load_cgd().query("id > 15"))
    said = " ".join(str(each.message) for each in caught)
    assert "look like gap times" in said
    assert "can hardly tell" in said
