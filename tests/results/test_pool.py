"""Rubin's rules, against R's mice and against their formulas."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lpsfrailty import (
    DataWarning,
    FormulaError,
    LPSFrailty,
    coxfrail,
    datasets,
    hazard_ratio_table,
    jointfrail,
    lpsfrail,
    pool,
    simulate,
)
from tests.helpers import ROOT, has_ordered_limits

MICE = json.loads((ROOT / "tests" / "reference" / "robust.json").read_text())["pooled"]
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def lung_fits():
    """Fill the gaps by the rule of tests/reference/robust.R."""
    lung, row, fits = datasets.load_lung(), np.arange(1, 229), []
    for k in range(1, 6):
        filled = {
            "meal.cal": lung["meal.cal"].mask(lung["meal.cal"].isna(), 300 + row * k * 137 % 1400),
            "ph.ecog": lung["ph.ecog"]
            .clip(upper=2)
            .mask(lung["ph.ecog"].isna() | (row % 5 == 0), (row + k) % 3),
        }
        formula = "Surv(time, status) ~ sex + meal.cal + factor(ph.ecog)"
        fits.append(coxfrail(formula, lung.assign(**filled)))
    return fits


def refilled(data, count=3):
    """Yield the data with a fifth of ``z2`` drawn anew."""
    for seed in range(count):
        noise = np.random.default_rng(seed).normal(size=len(data))
        yield data.assign(z2=data["z2"].mask(data.index % 5 == 0, noise))


def test_pooling_is_that_of_mice(lung_fits):
    pooled = pool(lung_fits)
    found = pooled.params, pooled.bse**2, pooled.df_params, pooled.fmi, pooled.pvalues
    for values, name in zip(found, ("estimate", "t", "df", "fmi", "pvalue"), strict=True):
        np.testing.assert_allclose(values, MICE[name], rtol=1e-5)
    margin = stats.t.ppf(0.95, MICE["df"]) * np.sqrt(MICE["t"])
    np.testing.assert_allclose(pooled.conf_int(0.1)[1], MICE["estimate"] + margin, rtol=1e-4)
    np.testing.assert_allclose(np.diag(pooled.cov_params()), MICE["t"], rtol=1e-5)
    np.testing.assert_allclose(pooled.contrast("ph.ecog"), pooled.hazard_ratios().iloc[2:, :4])
    assert str(pickle.loads(pickle.dumps(pooled)).summary()) == str(pooled.summary())


def test_the_joint_test_is_the_d1_of_mice(lung_fits):
    f_statistic, df, denominator_df, pvalue = MICE["d1"]
    table = pool(lung_fits).wald_test_terms()
    expected = [f_statistic * df, pvalue, df, denominator_df]
    assert table.table.iloc[2].tolist() == pytest.approx(expected, rel=1e-5)
    assert table.table["pvalue"][:2].tolist() == pytest.approx(MICE["pvalue"][:2], rel=1e-4)


def test_d1_has_degrees_of_freedom_where_reiter_s_formula_has_none(lung_fits):
    """With three imputations of two coefficients: Li's df, joined with Barnard and Rubin's."""
    fits = lung_fits[:3]
    estimates = np.array([fit.params[2:] for fit in fits])
    within = np.mean([fit.cov_params().iloc[2:, 2:] for fit in fits], axis=0)
    increase = 4 / 3 * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 2
    large_sample = 4 * (1 + 1 / 2) * (1 + 1 / increase) ** 2 / 2
    observed = 161 * 162 / 164 / (1 + increase)
    found = pool(fits).wald_test_terms().table.iloc[2, 3]
    assert found == pytest.approx(1 / (1 / large_sample + 1 / observed))


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"distribution": "lognormal"}])
def test_the_same_fit_twice_pools_to_itself(options):
    fit = lpsfrail("Surv(time, status) ~ z1 + frailty(id)", simulate(60, 4, seed=1), **options)
    with pytest.warns(DataWarning, match="all the same"):
        pooled = pool([fit, fit])
    np.testing.assert_allclose(pooled.frailty_summary()[LIMITS], fit.frailty_summary())
    np.testing.assert_allclose(
        pooled.variance_components()[LIMITS], fit.variance_components()[LIMITS]
    )
    np.testing.assert_allclose(pooled.bse, fit.bse)


def test_variances_of_zero_are_pooled():
    fits = [
        lpsfrail(
            "Surv(time, status) ~ z1 + frailty(id)", simulate(40, 4, frailty_variance=0, seed=k)
        )
        for k in range(6)
    ]
    own = np.array([fit.frailty_summary().loc["variance"] for fit in fits])
    assert 0 == own[:, 0].min() < own[:, 0].max()
    estimate, lower, upper, fmi = pool(fits).frailty_summary().loc["variance"]
    assert 0 == lower < estimate < own[:, 0].mean() and 0 < fmi < 1
    assert np.median(own[:, 2]) < upper < 2 * own[:, 2].max()


@pytest.mark.parametrize("terms", ["(1 | centre/id)", "(1 + z1 | centre)"])
def test_several_levels(terms):
    data = simulate(90, 4, n_centres=15, centre_variance=0.6, slope_variance=0.6, seed=2)
    fits = [lpsfrail(f"Surv(time, status) ~ z1 + z2 + {terms}", one) for one in refilled(data, 2)]
    pooled, own = pool(fits), [fit.variance_components() for fit in fits]
    found = pooled.variance_components()
    assert found["distribution"].equals(own[0]["distribution"]) and has_ordered_limits(found)
    np.testing.assert_allclose(found[LIMITS], (own[0][LIMITS] + own[1][LIMITS]) / 2, 0.05, 0.02)
    assert "Multilevel" in str(pooled.summary()) and "centre (normal)" in str(pooled.summary())
    table = hazard_ratio_table(pooled, fits[0]).table
    assert (table.filter(like="Variance of", axis=0).iloc[:, [-4, -2]] != "").all(axis=None)


def test_joint_fits():
    bladder = datasets.load_bladder()
    formula = "Surv(start, stop, recurrence) ~ number + frailty(id)"
    fits = [
        jointfrail(formula, filled, terminal="death ~ number", power=1)
        for filled in (bladder, bladder.assign(number=bladder["number"].clip(upper=6)))
    ]
    pooled = pool(fits)
    np.testing.assert_allclose(pooled.terminal.params, np.mean([f.terminal.params for f in fits]))
    assert "2 imputations" in " ".join(str(hazard_ratio_table(pooled)).split())


def test_splines_and_the_manuscript():
    formula = "Surv(time, status) ~ z1 + pspline(z2) + frailty(id)"
    fits = [lpsfrail(formula, one) for one in refilled(simulate(50, 4, seed=3))]
    pooled, own = pool(fits), pd.concat([fit.contrast("z2", [0, 1]) for fit in fits])
    found = np.log(pooled.contrast("z2", [0, 1]).iloc[0])
    assert found["hazard_ratio"] == pytest.approx(np.log(own["hazard_ratio"]).mean())
    assert found["upper"] - found["lower"] > np.log(own["upper"] / own["lower"]).mean()
    table = hazard_ratio_table(pooled)
    assert f"{np.exp(pooled.params['z1']):.2f} (" in str(table) and "3 imputations" in str(table)
    assert pooled.plot_hazard_ratios().lines and r"\begin{tabular}" in pooled.summary().as_latex()


def test_unlike_fits_are_refused_and_doubtful_ones_warned_of():
    first, second, _ = refilled(simulate(40, 3, seed=4))
    formula = "Surv(time, status) ~ z2"
    fit = coxfrail(formula, first)
    for other, message in [
        (lpsfrail(formula, second), "method"),
        (coxfrail(formula + " + z1", second), "formula"),
        (coxfrail(formula, second, cov_type="robust"), "kind of errors"),
    ]:
        with pytest.raises(FormulaError, match=message):
            pool([fit, other])
    with pytest.raises(AttributeError, match="each of the separate fits"):
        pool([fit, coxfrail(formula, second)]).residuals()
    with pytest.raises(ValueError, match="two or more"):
        pool([fit])
    with pytest.warns(DataWarning, match="119 to 120 rows"):
        pool([fit, coxfrail(formula, second[1:])])
    with pytest.warns(DataWarning, match="knots"):
        pool(coxfrail("Surv(time, status) ~ ns(z2, 2)", one) for one in (first, second))


def test_statsmodels_mice_is_sent_to_pool():
    from statsmodels.imputation.mice import MICE, MICEData

    data = simulate(30, 3, seed=5).astype(float)
    data.loc[::7, "z2"] = np.nan
    with pytest.raises(TypeError, match=r"lpsfrailty\.pool"):
        MICE("Surv(time, status) ~ z2 + frailty(id)", LPSFrailty, MICEData(data), 1).fit(1, 2)
