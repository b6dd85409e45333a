"""The columns of the results' tables, and the identities between them.

That every model gives each of these, with ordered limits, is a law in ``tests/laws``.
"""

import numpy as np
import pytest

from lpsfrailty import lpsfrail, simulate
from tests.scenarios import COUNTING

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rows, rng = simulate(60, 5, shape=2, censoring=0.3, seed=2), np.random.default_rng(2)
    start = rng.uniform(0, 15, 300) * rng.integers(0, 2, 300)
    return rows.assign(s=rng.choice(["x", "y"], 300), start=start).query("time > start")


@pytest.fixture(scope="module", params=["gamma", "positive_stable"])
def fit(request, data):
    return lpsfrail(COUNTING + " + strata(s)", data, distribution=request.param)


def test_estimates_agree_with_each_other(fit):
    assert fit.fit() is fit
    limits = np.log(fit.hazard_ratios(0.1)[["lower", "upper"]])
    np.testing.assert_allclose(limits, fit.conf_int(0.1))
    np.testing.assert_allclose(np.diag(fit.cov_params()), (fit.params / fit.tvalues) ** 2)
    assert fit.bic - fit.aic == pytest.approx((np.log(fit.n_events) - 2) * fit.df_model)
    assert fit.frailties()[["nobs", "n_events"]].sum().tolist() == [fit.nobs, fit.n_events]
    assert fit.wald_test_terms().table.loc["z1", "pvalue"] == pytest.approx(fit.pvalues["z1"])


def test_columns_of_tables(fit, data):
    rows = data[:4]
    outlook = fit.forecast(rows, [5, 9], subject=np.arange(4), ahead=True, extrapolate=True)
    assert list(outlook) == ["subject", "time", *LIMITS]
    assert list(fit.frailties()) == [*LIMITS, "nobs", "n_events"]
    assert list(fit.baseline()) == ["time", *LIMITS, "stratum"]
    assert list(fit.predict(rows)) == ["row", "time", *LIMITS]
    assert list(fit.predict_quantile(rows, 0.2)) == ["row", *LIMITS]
    assert list(fit.rmst(rows, 60)) == ["row", *LIMITS]
    assert list(fit.rmst(rows, [50, 60], frailty="cluster")) == ["row", "horizon", *LIMITS]
    assert list(fit.standardize("z1", [30, 60]))[:5] == ["level", "time", *LIMITS]
    assert list(fit.marginal_hazard_ratio("z1")) == ["level", "time", *LIMITS]


def test_checks_of_the_model(fit, data):
    assert fit.test_frailty().pvalue < 0.001
    assert fit.residuals("martingale").index.equals(data.index)
    assert (fit.residuals("cox_snell") > 0).all()
    assert fit.residuals("schoenfeld").shape == (data["status"].sum(), len(fit.params))
    assert fit.test_ph().index[-1] == "GLOBAL"
    assert 0.5 < fit.concordance() < fit.concordance(frailty="cluster") < 1
    comparison = fit.compare_cox()
    assert "Cox (gamma frailty)" in str(comparison) and comparison.plot().get_ylabel()
