"""Every results method, on every family and every kind of model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lpsfrailty import FormulaError, lpsfrail, simulate
from tests import scenarios
from tests.helpers import DISTRIBUTIONS, has_ordered_limits
from tests.scenarios import COUNTING, FORMULA, INTERVAL

MODELS = {
    **{str(name): (COUNTING + " + strata(s)", {"distribution": name}) for name in DISTRIBUTIONS},
    "paper": (FORMULA, {"method": "paper"}),
    "truncated": (COUNTING, {"left_truncated": True, "weights": "w"}),
    "smooth": (COUNTING.replace("z2", "pspline(z2) + tvc(s)"), {"distribution": "lognormal"}),
    "interval": (INTERVAL + " + strata(s)", {}),
}
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rows, rng = simulate(60, 5, shape=2, censoring=0.3, seed=2), np.random.default_rng(2)
    rows = rows.assign(s=rng.choice(["x", "y"], 300), w=rng.integers(1, 3, 300))
    rows = rows.assign(start=rng.uniform(0, 15, 300) * rng.integers(0, 2, 300)).query(
        "time > start"
    )
    return scenarios.with_visits(rows, 10, 2)


@pytest.fixture(scope="module", params=MODELS)
def case(request, data):
    formula, options = MODELS[request.param]
    return request.param, lpsfrail(formula, data, **options)


def check(table, columns):
    assert list(table.columns) == columns
    assert np.isfinite(table[LIMITS]).all(axis=None) and has_ordered_limits(table)


def test_estimates(case, data):
    _, fit = case
    assert fit.fit() is fit and fit.converged and fit.frailty_variance > 0
    assert has_ordered_limits(fit.hazard_ratios(), "hazard_ratio")
    np.testing.assert_allclose(
        np.log(fit.hazard_ratios(0.1)[["lower", "upper"]]), fit.conf_int(0.1)
    )
    np.testing.assert_allclose(np.diag(fit.cov_params()), (fit.params / fit.tvalues) ** 2)
    assert fit.bic - fit.aic == pytest.approx((np.log(fit.n_events) - 2) * fit.df_model)
    for interval in ("profile", "wald"):
        assert has_ordered_limits(fit.frailty_summary(interval=interval))
    assert fit.test_frailty().pvalue < 0.001
    check(frailties := fit.frailties(), [*LIMITS, "nobs", "n_events"])
    assert frailties[["nobs", "n_events"]].sum().tolist() == [fit.nobs, fit.n_events]
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    assert fit.wald_test_terms().table.loc["z1", "pvalue"] == pytest.approx(fit.pvalues["z1"])


def test_predictions(case, data):
    _, fit = case
    for kind in ("survival", "cumulative_hazard", "hazard"):
        check(fit.baseline(kind=kind).iloc[:, :4], ["time", *LIMITS])
        for frailty in ("marginal", "conditional", "cluster"):
            check(fit.predict(data[:4], kind=kind, frailty=frailty), ["row", "time", *LIMITS])
    check(fit.predict_quantile(data[:4], 0.2), ["row", *LIMITS])
    check(fit.rmst(data[:4], 60), ["row", *LIMITS])
    for kind in ("survival", "risk", "rmst"):
        check(fit.standardize("z1", [30, 60], kind=kind).iloc[:, :5], ["level", "time", *LIMITS])
    check(fit.rmst(data[:4], [50, 60], frailty="cluster"), ["row", "horizon", *LIMITS])
    outlook = fit.forecast(data[:8], [5, 9], subject=np.arange(8), ahead=True, extrapolate=True)
    check(outlook, ["subject", "time", *LIMITS])
    check(fit.marginal_hazard_ratio("z1"), ["level", "time", *LIMITS])


def test_checks(case, data):
    name, fit = case
    weights = data["w"] if name == "truncated" else np.ones(len(data))
    assert fit.residuals("martingale").index.equals(data.index)
    assert fit.residuals("martingale") @ weights == pytest.approx(
        0, abs=0.05 if name == "paper" else 1e-6
    )
    assert fit.test_ph()["pvalue"].between(0, 1).all() and fit.test_ph().index[-1] == "GLOBAL"
    if name == "interval":
        for refused in (lambda: fit.residuals("schoenfeld"), fit.concordance, fit.compare_cox):
            with pytest.raises(FormulaError, match="interval"):
                refused()
        return
    assert np.isfinite(fit.residuals("deviance")).all() and (fit.residuals("cox_snell") > 0).all()
    assert fit.residuals("schoenfeld").shape == (data["status"].sum(), len(fit.params))
    assert 0.5 < fit.concordance() < fit.concordance(frailty="cluster") < 1
    if name in ("truncated", "smooth"):
        with pytest.raises(FormulaError, match=r"left_truncated|pspline"):
            fit.compare_cox()
    else:
        assert "Cox (gamma frailty)" in str(comparison := fit.compare_cox())
        assert isinstance(comparison.table, pd.DataFrame) and comparison.plot().get_ylabel()


def test_plots(case):
    name, fit = case
    plots = [fit.plot_baseline, fit.plot_survival, fit.plot_hazard_ratios, fit.plot_frailties]
    plots += [lambda ax: fit.plot_survival("z1", ax=ax)]
    plots += [
        lambda ax, term=term: fit.plot_effect(term, ax=ax)
        for term in ("z2", "s")
        if name == "smooth"
    ]
    for plot in plots:
        ax = Figure().add_subplot()
        assert plot(ax=ax) is ax and isinstance(ax, Axes)
        assert ax.get_xlabel() and ax.get_ylabel() and ax.lines
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in fit.plot_diagnostics().axes)
