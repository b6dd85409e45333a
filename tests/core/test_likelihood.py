"""The marginal likelihood against numerical derivatives and brute-force integration."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._hazard import structure
from lpsfrailty._hazard.exposure import table
from tests import scenarios
from tests.helpers import DISTRIBUTIONS, assert_same_fit, central_difference
from tests.scenarios import COUNTING, FORMULA, INTERVAL


@pytest.fixture(scope="module")
def data():
    rows = simulate(25, 4, shape=1.5, frailty_variance=1, censoring=0.2, seed=3)
    rng = np.random.default_rng(3)
    rows = rows.assign(
        s=rng.integers(0, 8, 100), w=rng.integers(1, 3, 100), o=rng.normal(0, 0.2, 100)
    )
    rows = scenarios.with_visits(rows.assign(start=rows["time"] * rng.uniform(0, 0.6, 100)), 15, 3)
    exact = (rows["status"] == 1) & (rng.random(100) < 0.4)
    rows.loc[exact, "lower"] = rows.loc[exact, "upper"] = rows["time"]
    return rows.assign(two=rows["s"] % 2, three=rows["s"] % 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *[(FORMULA, {"distribution": name}) for name in DISTRIBUTIONS],
        (FORMULA, {"method": "paper"}),
        (FORMULA + " + strata(s) + offset(o)", {"weights": "w"}),
        (COUNTING + " + strata(two)", {"left_truncated": True}),
        (COUNTING.replace("z1", "tvc(C(three))") + " + strata(two) + offset(o)", {"weights": "w"}),
        (COUNTING.replace("z1", "tvc(z1)").replace("z2", "pspline(z2)"), {"left_truncated": True}),
        (COUNTING.replace("z2", "tvc(z2)") + " + strata(two)", {"left_truncated": True}),
        (COUNTING.replace("z2", "tvc(z2)") + " + strata(s) + offset(o)", {"weights": "w"}),
        (INTERVAL + " + strata(two)", {"weights": "w"}),
        (INTERVAL.replace("z2", "tvc(z2)") + " + strata(s)", {"weights": "w"}),
        (INTERVAL.replace("z2", "tvc(z2)"), {"distribution": "lognormal"}),
        (INTERVAL, {"distribution": "inverse_gaussian"}),
    ],
)
def test_gradient_and_hessian_match_numerical_derivatives(data, formula, options, monkeypatch):
    # The nodes in log U move with the parameters, so their error would enter the differences.
    monkeypatch.setattr(IntervalPosterior.__init__, "__defaults__", (72,))
    assert_derivatives_are_numerical_ones(lpsfrail(formula, data, n_splines=6, **options)._fit)


def test_derivatives_in_clusters_with_more_intervals_than_nodes():
    rows = scenarios.with_visits(simulate(12, [90, 90] + [3] * 10, shape=1.5, seed=1), 15, 3)
    rows["s"] = np.arange(len(rows)) % 5
    assert_derivatives_are_numerical_ones(
        lpsfrail(INTERVAL + " + strata(s)", rows, n_splines=6)._fit
    )


def assert_derivatives_are_numerical_ones(fit):
    noise = np.random.default_rng(0).normal(0, 0.05, len(fit.parameters) - 1)
    point = np.r_[fit.parameters[:-1] + noise, 0.6]

    def value_and_gradient(x):
        found = fit.likelihood.expand(x)
        return np.r_[found.value, found.gradient]

    numerical, found = (
        central_difference(value_and_gradient, point),
        fit.likelihood.expand(point),
    )
    np.testing.assert_allclose(found.gradient, numerical[0], atol=1e-5)
    np.testing.assert_allclose(found.hessian, numerical[1:], atol=1e-5)


def at_own_times(fit, data, column, kind="cumulative_hazard"):
    """Return each row's curve at U = 1, at its own time."""
    values = []
    for _, rows in data.groupby(np.arange(len(data)) // 100):
        times = rows[column].fillna(0).to_numpy()
        table = fit.predict(rows, times, kind=kind, frailty="conditional", extrapolate=True)
        curves = table["estimate"].to_numpy().reshape(len(rows), -1)
        values.append(curves[np.arange(len(rows)), times.argsort().argsort()])
    return np.concatenate(values)


GRID = np.exp(np.linspace(-60, 8, 2001))


@cache
def log_density_of_log_frailty(family, v):
    if family == "lognormal":
        return stats.norm.logpdf(np.log(GRID), -v / 2, np.sqrt(v))
    return stats.gamma.logpdf(GRID, 1 / v, scale=v) + np.log(GRID)


def expectation(fit, log_function):
    """Return the log of E[exp(log_function(U))], on a fine grid of log U."""
    logs = log_density_of_log_frailty(fit._fit.family.name, fit._fit.frailty_parameter)
    logs = logs + log_function(GRID)
    return logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), np.log(GRID)))


@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("term", ["z1", "tvc(z1)"])
def test_llf_matches_integration_over_the_frailty(distribution, truncated, term):
    data = scenarios.truncated_pairs(1, 150)
    fit = lpsfrail(
        COUNTING.replace("z1", term), data, distribution=distribution, left_truncated=truncated
    )
    rows = data.assign(exit=at_own_times(fit, data, "time"), entry=at_own_times(fit, data, "start"))
    total = np.log(at_own_times(fit, data, "time", "hazard")) @ data["status"]
    for d, out, entry in rows.groupby("id")[["status", "exit", "entry"]].sum().to_numpy():
        s = out if truncated else out - entry
        total += expectation(fit, lambda u, d=d, s=s: d * np.log(u) - s * u)
        total -= expectation(fit, lambda u, s=entry: -s * u) * truncated
    assert fit.llf == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize("distribution", ["gamma", "lognormal"])
@pytest.mark.parametrize("size", [4, 200])
def test_interval_llf_and_frailties_match_integration(data, distribution, size):
    if size > 4:
        data = scenarios.with_visits(simulate(6, size, shape=2, seed=1), 25, 1)
    fit = lpsfrail(INTERVAL, data, distribution=distribution)
    exact = data["lower"] == data["upper"]
    rows = data.assign(
        low=at_own_times(fit, data, "lower"), high=at_own_times(fit, data, "upper"), exact=exact
    )
    total, means = np.log(at_own_times(fit, data, "lower", "hazard")[exact]).sum(), []
    for _, cluster in rows.groupby("id"):
        gaps = (cluster["high"] - cluster["low"])[cluster["upper"] > cluster["lower"]].to_numpy()

        def conditional(u, d=cluster["exact"].sum(), s=cluster["low"].sum(), gaps=gaps):  # noqa: B008
            return d * np.log(u) - s * u + np.log(-np.expm1(-u * gaps[:, None])).sum(axis=0)

        total += (own := expectation(fit, conditional))
        means.append(np.exp(expectation(fit, lambda u, f=conditional: f(u) + np.log(u)) - own))
    assert fit.llf == pytest.approx(total, abs=1e-5 * len(data))
    np.testing.assert_allclose(fit.frailties()["estimate"], means, rtol=1e-4)


@pytest.mark.parametrize("shape", [0.3, 5])
def test_cumulative_hazard_matches_simpsons_rule(shape):
    data = simulate(100, 5, shape=shape, seed=1)
    fit, times = lpsfrail(FORMULA, data), np.quantile(data["time"], [0.01, 0.5, 0.99])
    edges = np.log([times[0] * 1e-9, *times])
    grid = np.linspace(edges[:-1], edges[1:], 4001).T
    hazard = fit.baseline(np.exp(grid).ravel(), "hazard")["estimate"].to_numpy()
    parts = integrate.simpson(hazard.reshape(grid.shape) * np.exp(grid), x=grid)
    found = fit.baseline(times, "cumulative_hazard")["estimate"]
    np.testing.assert_allclose(found, np.cumsum(parts), rtol=1e-5)


def test_batches_add_up(data, monkeypatch):
    formula = INTERVAL + " + strata(two)"
    whole = lpsfrail(formula, data)
    monkeypatch.setattr("lpsfrailty._hazard.hazard.rows_per_batch", lambda *model: 10)
    parts = lpsfrail(formula, data)
    assert len(parts._fit.submodels[0].hazard.batches) > 5
    pd.testing.assert_frame_equal(parts.frailties(), whole.frailties(), atol=1e-7)
    pd.testing.assert_series_equal(parts.residuals(), whole.residuals(), atol=1e-7)
    options = {"newdata": data, "times": 30, "frailty": "cluster"}
    pd.testing.assert_frame_equal(parts.predict(**options), whole.predict(**options), atol=1e-7)


@pytest.mark.parametrize("base", [FORMULA, COUNTING + " + strata(two)", INTERVAL + " + strata(s)"])
def test_shared_curves_give_what_a_curve_for_each_row_gives(data, base, monkeypatch):
    formula = base.replace("z1", "tvc(z1)")
    shared, trend = lpsfrail(formula, data), lpsfrail(base, data).test_ph()
    monkeypatch.setattr(table.TvcPatterns, "of", lambda *rows: None)
    never = property(lambda self: False, lambda self, value: None)
    monkeypatch.setattr(structure.TimeVaryingCoefficients, "held_at_zero", never)
    assert_same_fit(lpsfrail(formula, data), shared, atol=1e-9)
    pd.testing.assert_frame_equal(lpsfrail(base, data).test_ph(), trend, rtol=1e-8)
