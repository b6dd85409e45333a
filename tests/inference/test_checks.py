"""Residuals, concordance and tests of hypotheses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lpsfrailty import DataError, FormulaError, anova, coxfrail, lpsfrail, simulate
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._inference.concordance import concordance
from tests import scenarios
from tests.helpers import CGD
from tests.scenarios import FORMULA


@pytest.mark.parametrize("term", ["z2", "tvc(z2)"])
def test_residuals_from_their_definitions(term):
    data = simulate(15, 4, shape=2, censoring=0.3, seed=1)
    fit = lpsfrail(FORMULA.replace("z2", term), data)
    frailty, order = fit.frailties()["estimate"][data["id"]].to_numpy(), data["time"].argsort()
    cumulative, hazard = (
        fit.predict(data, data["time"], kind=kind, frailty="conditional")["estimate"]
        .to_numpy()
        .reshape(60, 60)
        for kind in ("cumulative_hazard", "hazard")
    )
    expected, event = frailty * cumulative[np.arange(60), order.argsort()], data["status"]
    np.testing.assert_allclose(fit.residuals("cox_snell"), expected, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals("martingale"), event - expected, atol=1e-3)
    squares = -2 * (event - expected + event * np.log(expected))
    np.testing.assert_allclose(
        fit.residuals("deviance"), np.sign(event - expected) * squares**0.5, atol=1e-3
    )
    weights = frailty[:, None] * hazard * (data[["time"]].to_numpy() >= np.sort(data["time"]))
    schoenfeld = data["z1"][order] - data["z1"].to_numpy() @ weights / weights.sum(axis=0)
    pd.testing.assert_series_equal(fit.residuals("schoenfeld")["z1"], schoenfeld[event[order] == 1])


@settings(max_examples=60)
@given(st.lists(st.tuples(*[st.integers(0, 4)] * 5, st.booleans()), min_size=2, max_size=25))
def test_concordance_counts_the_pairs(records):
    start, length, score, stratum, weight, event = map(np.array, zip(*records, strict=True))
    stop, stratum, weight, event[0] = start + length + 1.0, stratum % 2, weight + 1.0, True
    at_risk = (start < stop[:, None]) & ((stop > stop[:, None]) | (stop == stop[:, None]) & ~event)
    pairs = at_risk * (stratum == stratum[:, None]) * np.outer(event * weight, weight)
    none = np.zeros((len(stop), 0))
    rows = Rows(
        Predictors(none, none, none, 0 * stop, stratum),
        1.0 * start,
        stop,
        event,
        None,
        weight,
        None,
    )
    expected = (
        np.average((np.sign(score[:, None] - score) + 1) / 2, weights=pairs)
        if pairs.any()
        else np.nan
    )
    assert concordance(rows, 1.0 * score) == pytest.approx(expected, nan_ok=True)


def test_the_cox_snell_panel_follows_the_diagonal_under_a_right_model():
    fit = lpsfrail(FORMULA, simulate(3000, 2, frailty_variance=1.5, censoring=0.3, seed=1))
    residual, hazard = fit.plot_diagnostics().axes[0].lines[0].get_data()
    np.testing.assert_allclose(np.interp([0.2, 1, 2], residual, hazard), [0.2, 1, 2], rtol=0.05)


@pytest.mark.filterwarnings("ignore:The model does not reproduce")
def test_the_ph_test_finds_a_fading_effect():
    data = scenarios.with_varying(1, 300, effect=lambda t: 1.5 * np.exp(-t / 2))
    table = lpsfrail(FORMULA.replace("z2", "C(id %% 3)"), data).test_ph()
    assert table["df"].tolist() == [1, 2, 3]
    assert (table["pvalue"] < 1e-3).tolist() == [True, False, True]


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_wald_tests(fitter, cgd):
    fit = fitter(CGD + " + hos.cat + I(age^2)", cgd)
    b, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    single = fit.t_test("treat[T.interferon] - sex[T.female] = 1, I(age ^ 2) = 0")
    error = np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    np.testing.assert_allclose(single.tvalue, [(b[0] - b[1] - 1) / error, fit.tvalues.iloc[-1]])
    statistic = b[2:5] @ np.linalg.solve(covariance[2:5, 2:5], b[2:5])
    assert fit.wald_test(list(fit.params.index[2:5])).statistic == pytest.approx(statistic)
    table = fit.wald_test_terms(skip_single=True).table
    row = table.loc["hos.cat"]
    tail = stats.f.sf(statistic / 3, 3, min(fit.wald_test_terms().df_resid["hos.cat"], 1e10))
    assert row.tolist() == pytest.approx([statistic, tail, 3])
    assert len(table) == 1
    with pytest.raises(FormulaError, match="not a list of linear constraints"):
        fit.t_test("weight = 0")


def test_summary_col_takes_both_models(cgd, cgd_fit):
    from statsmodels.iolib.summary2 import summary_col

    text = str(summary_col([cgd_fit, coxfrail(CGD, cgd)], stars=True, model_names=["LPS", "Cox"]))
    assert all(
        part in text
        for part in ("treat[T.interferon]", f"{cgd_fit.params.iloc[0]:.4f}***", "-1.1326***")
    )


def test_anova_holds_the_smoothing_fixed(cgd, cgd_fit):
    formula = "Surv(time, status) ~ frailty(id)"
    table = anova(lpsfrail(formula, cgd), cgd_fit)
    same = anova(cgd_fit, lpsfrail(formula, cgd, smoothing=1.0))
    assert table["statistic"][1] == pytest.approx(same["statistic"][1], abs=1e-6)
    cox = anova(coxfrail(formula, cgd), coxfrail(CGD, cgd))
    plain = [lpsfrail(text, cgd, smoothing=cgd_fit.smoothing).llf for text in (formula, CGD)]
    assert table["statistic"][1] == pytest.approx(2 * np.diff(plain)[0], abs=0.2)
    assert cox["statistic"][1] == pytest.approx(2 * np.diff(cox["llf"])[0])
    assert cox["pvalue"][1] == pytest.approx(stats.chi2.sf(cox["statistic"][1], 2))
    assert stats.chi2.sf(table["statistic"][1], 2) == pytest.approx(cox["pvalue"][1], abs=0.002)
    wald = cgd_fit.wald_test(list(cgd_fit.params.index))
    assert table["pvalue"][1] == pytest.approx(wald.pvalue, abs=0.002)
    assert table["aic"][1] == cgd_fit.aic


def test_anova_of_a_frailty_is_on_the_boundary(cgd, cgd_fit):
    table = anova(lpsfrail("Surv(time, status) ~ treat + sex", cgd), cgd_fit)
    assert tuple(table.loc[1, ["statistic", "pvalue"]]) == pytest.approx(
        cgd_fit.test_frailty(), rel=1e-4
    )


def test_anova_of_a_smooth_term():
    data = scenarios.with_sine(1, 150)
    fits = [
        lpsfrail(f"Surv(time, status) ~ {term} + frailty(id)", data) for term in ("x", "pspline(x)")
    ]
    assert anova(*fits)["pvalue"][1] < 1e-6


def test_anova_tests_only_nested_fits_of_the_same_rows(cgd, cgd_fit):
    others = [
        lpsfrail(CGD, cgd, distribution="lognormal"),
        lpsfrail(CGD.replace("sex", "age + height"), cgd),
    ]
    assert anova(others[0], cgd_fit, others[1])["pvalue"].isna().all()
    with pytest.raises(DataError, match=r"different rows \(203 and 202\)"):
        anova(cgd_fit, lpsfrail(CGD, cgd[1:]))
    with pytest.raises(FormulaError, match="partial"):
        anova(cgd_fit, coxfrail(CGD, cgd))
