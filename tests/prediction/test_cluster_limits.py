"""The limits of frailties and cluster curves, against brute force."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from lpsfrailty import coxfrail, datasets, lpsfrail
from lpsfrailty._numerics.mixture import mixture_limits
from tests.benchmarks.clusters import FORMULA, clustered
from tests.helpers import has_ordered_limits


def log_density(distribution, u, v):
    if distribution == "gamma":
        return stats.gamma.logpdf(u, 1 / v, scale=v)
    return stats.lognorm.logpdf(u, np.sqrt(v), scale=np.exp(-v / 2))


@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
def test_huge_clusters_keep_the_uncertainty_of_the_baseline_and_the_variance(distribution):
    """Their frailties are known but for a common factor, whose posterior a grid gives."""
    data = clustered(np.random.default_rng(1), 8, 10_000, 0.5, distribution)[0]
    table = lpsfrail(FORMULA, data, distribution=distribution).frailties()
    factor, v = np.geomspace(0.02, 200, 1500)[:, None], np.geomspace(0.01, 30, 200)
    terms = sum(
        log_density(distribution, u * factor, v) + np.log(factor) for u in table["estimate"]
    )
    mass = np.cumsum(special.softmax(terms).sum(axis=1))  # Jeffreys' prior is flat in log v
    expected = np.interp([0.025, 0.975], mass, factor[:, 0])
    found = table[["lower", "upper"]].div(table["estimate"], axis=0).median()
    np.testing.assert_allclose(found, expected, rtol=0.08)


def test_with_very_many_clusters_the_limits_are_the_gamma_posterior_s():
    data = clustered(np.random.default_rng(2), 4000, 5, 1.0)[0]
    fit = lpsfrail(FORMULA, data)
    table = fit.frailties()
    shape = 1 / fit.frailty_variance + table["n_events"]
    expected = np.transpose(stats.gamma(shape, scale=table["estimate"] / shape).interval(0.95))
    np.testing.assert_allclose(table[["lower", "upper"]], expected, rtol=0.03)
    hazard = fit.baseline(0.5, "cumulative_hazard")["estimate"][0]
    curves = fit.predict({"id": range(50), "x": 0}, 0.5, kind="risk", frailty="cluster")
    np.testing.assert_allclose(curves.iloc[:, -2:], -np.expm1(-hazard * expected[:50]), rtol=0.03)


def test_the_paper_s_method_and_the_cox_model_take_the_parameters_as_known(cgd):
    formula = "Surv(time, status) ~ treat + frailty(id)"
    for fit in (lpsfrail(formula, cgd, method="paper"), coxfrail(formula, cgd)):
        table = fit.frailties()
        shape = 1 / fit.frailty_variance + table["n_events"]
        expected = stats.gamma(shape, scale=table["estimate"] / shape).interval(0.95)
        np.testing.assert_allclose(table[["lower", "upper"]].T, expected)


@pytest.mark.parametrize("distribution", ["gamma", "inverse_gaussian", "lognormal"])
def test_limits_do_not_collapse_at_a_variance_of_0(distribution):
    lung = datasets.load_lung()
    fit = lpsfrail("Surv(time, status) ~ sex + frailty(inst)", lung, distribution=distribution)
    table = fit.frailties()
    assert fit.frailty_variance == 0 and (table["estimate"] == 1).all()
    assert table["lower"].between(0.4, 0.9).all() and table["upper"].between(1.1, 2).all()
    own, marginal = (fit.predict(lung[:9], 300, frailty=mode) for mode in ("cluster", "marginal"))
    np.testing.assert_allclose(own["estimate"], marginal["estimate"])
    assert (own["upper"] - own["lower"] > marginal["upper"] - marginal["lower"]).all()
    assert has_ordered_limits(own)


def test_narrow_intervals_give_the_limits_of_exact_times():
    data = clustered(np.random.default_rng(3), 12, 8, 0.5)[0]
    data["upper"] = (data["time"] * 1.0001).where(data["status"])
    exact = lpsfrail(FORMULA, data, n_splines=6)
    narrow = lpsfrail(FORMULA.replace("status", "upper, type='interval2'"), data, n_splines=6)
    np.testing.assert_allclose(narrow.frailties(), exact.frailties(), rtol=0.02)
    one, other = (fit.predict(data[::9], 0.6, frailty="cluster") for fit in (narrow, exact))
    np.testing.assert_allclose(one, other, atol=0.005)


def test_a_mixture_of_skewed_distributions_has_nearly_the_right_quantiles():
    components = [stats.gamma(shape, scale=1 / (shape + 1)) for shape in (1.5, 3, 12)]
    weights, z = np.array([0.2, 0.5, 0.3]), stats.norm.ppf(0.975)
    lower, median, upper = np.log(
        [component.ppf([0.025, 0.5, 0.975]) for component in components]
    ).T
    expected = [
        optimize.brentq(
            lambda u, p=p: weights @ [component.cdf(u) for component in components] - p, 1e-3, 10
        )
        for p in (0.025, 0.975)
    ]
    found = mixture_limits(weights, median, median - lower, upper - median, z)
    np.testing.assert_allclose(np.exp(found), expected, rtol=0.02)
