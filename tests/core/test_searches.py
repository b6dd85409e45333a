"""The searches for lambda and for the profile limits, against brute force."""

import numpy as np
import pytest
from scipy import optimize, stats

from lpsfrailty import ConvergenceWarning, DataWarning, coxfrail, datasets, lpsfrail, simulate
from lpsfrailty._core import newton, pilot
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._core.smoothing import log_evidence
from lpsfrailty._cox.penalised import PenalisedCox
from lpsfrailty._frailty.shared import fitted
from lpsfrailty._hazard.structure import COMMON
from tests import scenarios
from tests.helpers import CGD, assert_same_fit, summary_entry
from tests.scenarios import FORMULA

CASES = {
    "cgd": lambda: (CGD, datasets.load_cgd()),
    "catheter": lambda: ("Surv(time, status) ~ age + sex + frailty(id)", datasets.load_catheter()),
    "rats": lambda: ("Surv(time, status) ~ trt + frailty(id)", datasets.load_rat_tumors()),
    "lung": lambda: ("Surv(time, status) ~ age + sex + frailty(inst)", datasets.load_lung()),
    "step": lambda: (FORMULA, scenarios.with_hazard("step", 1, 60)),
    "few clusters": lambda: (FORMULA, simulate(6, 20, seed=1)),
}


@pytest.mark.parametrize("case", CASES)
def test_lambda_is_the_most_probable_that_leaves_four_degrees_of_freedom(case):
    fit = lpsfrail(*CASES[case]())._fit
    objective, heights = fit.objective, []
    point = objective.at(objective.prior.working(fit.parameters), fit.frailty_parameter)
    for log_lambda in fit.posterior.log_lambda[0] - np.arange(8):
        found = objective.climb(point, np.array([log_lambda], dtype=float))
        heights.append(log_evidence(objective, found))
    assert heights[0] > max(heights) - 0.1
    assert fit.submodels[0].edf[0] > 2 + 4 - 0.05


@pytest.mark.parametrize("case", CASES)
def test_profile_limits_are_where_the_profiles_fall_by_half_a_chi_square(case):
    results = lpsfrail(*CASES[case]())
    fit, (estimate, lower, upper) = results._fit, results.frailty_summary().loc["variance"]
    start = fit.objective.prior.working(fit.parameters)

    def profile(v, adjusted):
        found = fit.objective.climb(fit.objective.at(start, v), fit.profile_log_lambda, free=False)
        return found.value - adjusted * found.step.factor.log_determinant() / 2

    def drop(limit, adjusted):
        found = optimize.minimize_scalar(lambda v: -profile(v, adjusted), bounds=(1e-6, upper))
        return 2 * (-found.fun - profile(max(limit, 1e-6), adjusted))

    critical = pytest.approx(stats.chi2(1).ppf(0.95), abs=0.01)
    assert lower <= estimate <= upper
    assert drop(upper, adjusted=True) == critical
    assert drop(lower, adjusted=False) == critical if lower else drop(0, adjusted=False) < 3.85
    assert (lower > 0) == (results.test_frailty().pvalue < 0.025)


@pytest.mark.parametrize(("variance", "clusters"), [(3, 4000), (0.3, 10_000)])
def test_a_large_fits_limits_are_those_of_its_profile(variance, clusters, monkeypatch):
    fit = lpsfrail(FORMULA, simulate(clusters, 8, frailty_variance=variance, seed=1))._fit
    monkeypatch.setattr(fitted, "_QUADRATIC", np.inf)
    quick = next(fit.frailty.shared._profile_limits((1.96,)))
    assert "_peak" not in vars(fit)
    monkeypatch.setattr(fitted, "_QUADRATIC", 0)
    bound = 3 * fit.frailty_parameter_error / fit.frailty_parameter
    assert quick == pytest.approx(
        next(fit.frailty.shared._profile_limits((1.96,))), abs=bound * fit.frailty_parameter_error
    )


def test_cox_limits_are_where_its_profile_falls_by_half_a_chi_square(cgd):
    fit = coxfrail(CGD, cgd)
    for limit in fit.frailty_summary().loc["variance", ["lower", "upper"]]:
        drop = fit.llf - PenalisedCox(fit._fit.design.rows, "efron").profile(limit).value
        assert 2 * drop == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.01)


def test_a_search_takes_about_six_passes():
    """A step in the baseline, which smooth data get now and then, takes a second search."""
    fits = [lpsfrail(FORMULA, simulate(400, 5, seed=k)) for k in range(5)]
    searches = np.array([1 + bool(summary_entry(fit, "Steps")) for fit in fits])
    assert np.sum(searches > 1) <= 1
    assert np.all([fit._fit.posterior.passes for fit in fits] <= 7 * searches)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (scenarios.COUNTING, {"weights": "w", "smoothing": 50}),
        ("Surv(time, status) ~ z1 + z2", {}),
        (FORMULA + " + strata(rare)", {}),
        (scenarios.COUNTING, {"left_truncated": True}),
        (scenarios.INTERVAL, {"smoothing": 50}),
    ],
)
def test_a_pilot_on_a_sample_saves_passes_and_changes_nothing(formula, options, monkeypatch):
    data = scenarios.with_visits(scenarios.truncated_pairs(1, 20_000), 25, 1)
    data = data.assign(w=1 + data["id"] % 2, rare=data["id"] % 200 == 0)
    monkeypatch.setattr(pilot, "_LEAST_CLUSTERS", np.inf)
    direct = lpsfrail(formula, data, **options)
    monkeypatch.setattr(pilot, "_LEAST_CLUSTERS", 0)
    monkeypatch.setattr(pilot, "_CLUSTERS_PER_PARAMETER", 0)
    monkeypatch.setattr(pilot, "_STRIDES", (3,))
    piloted = lpsfrail(formula, data, **options)
    assert_same_fit(piloted, direct, atol=1e-6)
    assert piloted._fit.posterior.passes < direct._fit.posterior.passes


def log_time_of(fit):
    """Return the baseline's column log t, and the posterior variance of its coefficient."""
    structure = fit._fit.submodels[0].structure
    position = structure.baseline(COMMON).start + structure.curve(COMMON).n_splines
    return structure.curve(COMMON).log_time, fit._fit.covariance[position, position]


def test_heavy_smoothing_leaves_the_null_space_of_the_penalty_and_log_time(cgd):
    """A coefficient with a normal prior has the share of its variance that the data remove."""
    for order in (1, 2, 3):
        fit = lpsfrail(CGD, cgd, smoothing=1e14, penalty_order=order)
        edf = order
        if order > 1:
            log_time, variance = log_time_of(fit)
            edf += 1 - variance / log_time.prior_sd**2
        assert (fit.edf, fit.smoothing) == (pytest.approx(edf, abs=1e-3), 1e14)


def test_a_constant_hazard_has_its_closed_form(cgd):
    fit = lpsfrail("Surv(time, status) ~ 1", cgd, smoothing=1e12, penalty_order=1, resolution=0)
    events, rate = cgd["status"].sum(), cgd["status"].sum() / cgd["time"].sum()
    expected = rate * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.975) / np.sqrt(events))
    np.testing.assert_allclose(fit.baseline([100], "hazard").iloc[0, 1:], expected, rtol=1e-5)
    assert fit.llf == pytest.approx(events * (np.log(rate) - 1), abs=1e-3)
    assert fit.aic == pytest.approx(2 - 2 * fit.llf, abs=1e-3)


def test_no_convergence_is_reported_three_ways(cgd, monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = lpsfrail(CGD, cgd)
    assert not fit.converged
    assert "Converged:      NO" in str(fit.summary())
    assert fit.frailty_summary()[["lower", "upper"]].isna().all(axis=None)


def pairs(count, seed):
    rng = np.random.default_rng(seed)
    data, frailty = scenarios.clusters(rng, count, 2, 0.5)
    times = rng.exponential(5, len(data)) / frailty / np.exp(0.5 * data["z2"])
    return scenarios.observe(data, times, rng.uniform(1, 10, len(data)))


@pytest.mark.parametrize("outliers_are_sampled", [True, False])
@pytest.mark.parametrize("terms", ["z2 + frailty(id)", "z2", "pspline(z2) + frailty(id)"])
def test_outliers_do_not_lead_a_pilot_astray(terms, outliers_are_sampled, monkeypatch):
    data, formula = pairs(12_000, 0), f"Surv(time, status) ~ z1 + {terms}"
    data.loc[[777, 4001], "z2"] = 9999
    if not outliers_are_sampled:
        monkeypatch.setattr(pilot, "_outlying_rows", lambda _: np.zeros(0, dtype=int))
    with pytest.warns(DataWarning, match="extreme values"):
        piloted = lpsfrail(formula, data)
    monkeypatch.setattr(pilot, "_LEAST_CLUSTERS", np.inf)
    with pytest.warns(DataWarning, match="extreme values"):
        direct = lpsfrail(formula, data)
    np.testing.assert_allclose(piloted.params / direct.bse, direct.params / direct.bse, atol=1e-3)
    assert piloted.aic == pytest.approx(direct.aic, abs=0.02)


def test_a_flat_adjusted_profile_is_measured_from_its_true_peak():
    def height(v):
        return 0.7 * np.log1p(v) - 0.3 * v

    def evaluate(v):
        return ProfilePoint(-0.3 * v, -0.3, 0.7 * np.log1p(v))

    expected = optimize.brentq(lambda v: height(4 / 3) - height(v) - 1.96**2 / 2, 2, 100)
    for shift in (0.01, 0.1, 0.5):
        found = ProfileSearch(evaluate, 0.0, 0.0, shift, 1e3).upper(1.96)
        assert found == pytest.approx(expected, rel=1e-3)
