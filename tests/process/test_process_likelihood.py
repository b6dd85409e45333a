"""The likelihood of a changing frailty, against brute force and numerical derivatives."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._core.frailty_model import Grid
from lpsfrailty._core.scores import cluster_scores
from lpsfrailty._families import resolve_family
from lpsfrailty._frailty.process import cells
from lpsfrailty._frailty.process.chains import Chains
from lpsfrailty._frailty.process.filter import PathIntegral
from lpsfrailty._frailty.process.hermite import hermite_rule
from tests.process.studies import recurrent_fit

pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")


def filtered(times, events, hazard, rate, variance, nodes=16):
    chains = Chains.of(np.zeros(len(times), dtype=int), np.array(times, dtype=float))
    setting = np.array([float(rate)]), np.array([float(variance)])
    arrays = np.array(events, dtype=float), np.array(hazard, dtype=float)
    return PathIntegral(chains, *arrays, *setting, hermite_rule(nodes))


def on_a_dense_grid(times, events, hazard, rate, variance, size=70):
    """Sum the joint density of the log frailties over a cube of values about the data's own."""
    times, events, hazard = (np.array(each, dtype=float) for each in (times, events, hazard))
    precision = events + 1 / variance
    centres = np.log((events + 1 / variance) / (hazard + 1 / variance)) - 1 / precision
    axes = centres[:, None] + np.linspace(-7.5, 6.5, size) / np.sqrt(precision)[:, None]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(times))
    covariance = variance * np.exp(-rate * np.abs(times[:, None] - times))
    log_terms = stats.multivariate_normal(np.full(len(times), -variance / 2), covariance).logpdf(
        points
    )
    log_terms += points @ events - np.exp(points) @ hazard
    value = special.logsumexp(log_terms) + np.log(axes[:, 1] - axes[:, 0]).sum()
    return value, special.softmax(log_terms) @ np.exp(points)


@pytest.mark.parametrize(
    ("events", "hazard", "rate", "variance"),
    [
        ([0, 2, 1], [0.5, 0.8, 0.3], 0.5, 0.8),
        ([0, 0, 0], [2.0, 0.0, 3.0], 0.4, 2.0),
        ([1, 0, 4], [0.1, 1.0, 0.2], 20.0, 1.5),
        ([900, 1500, 700], [1000, 1000, 1000], 0.05, 0.3),
    ],
)
def test_the_filter_equals_a_sum_over_a_dense_grid(events, hazard, rate, variance):
    case = [0.0, 0.7, 2.0], events, hazard, rate, variance
    value, means = on_a_dense_grid(*case)
    integral = filtered(*case)
    assert integral.log_likelihood[0, 0] == pytest.approx(value, abs=2e-5)
    assert integral.mean_frailty[0] == pytest.approx(means, rel=2e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 30), st.floats(0, 20)), min_size=1, max_size=6),
    st.floats(1e-3, 2),
)
def test_a_rate_of_zero_is_the_constant_lognormal_frailty(counts, variance):
    events, hazard = np.array(counts).T
    totals = np.array([round(events.sum())]), np.array([hazard.sum()])
    exact = resolve_family("lognormal").log_derivative(*totals, variance)
    integral = filtered(np.arange(len(counts)), events, hazard, 0, variance)
    assert integral.log_likelihood[0, 0] == pytest.approx(exact.value[0], abs=1e-4)


def test_the_fit_s_likelihood_equals_brute_force_from_its_public_curves():
    # Times rounded to three units give three periods, few enough for a dense grid.
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(8).repeat(25), "x": rng.standard_normal(200)})
    frailty = rng.lognormal(0, 1, (8, 3))[data["id"]]
    fails = rng.random((200, 3)) < -np.expm1(-0.3 * frailty)
    data["status"] = fails.any(axis=1).astype(int)
    data["time"] = np.where(data["status"], fails.argmax(axis=1) + 1, 3)
    results = lpsfrail("Surv(time, status) ~ x + tvc(frailty(id))", data, resolution=1)
    variance, half_life = results.variance_components()["estimate"]
    assert variance > 0.1 and half_life < 10
    at_risk_until = results._fit.submodels[0].structure.clock.times_at_risk(
        results._fit.design.rows, slice(None)
    )[1]
    options = {"frailty": "conditional"}
    hazards = results.predict_array(data, [0.5, 1.5, 2.5], kind="hazard", **options)
    exposure = hazards * np.clip(at_risk_until[:, None] - np.arange(3), 0, 1)
    events = (data[["time"]].to_numpy() == [1, 2, 3]) * data[["status"]].to_numpy()
    total = np.sum(events * np.log(hazards))
    for rows in data.groupby("id").indices.values():
        counts = events[rows].sum(axis=0), exposure[rows].sum(axis=0)
        total += on_a_dense_grid([0, 1, 2], *counts, np.log(2) / half_life, variance, 40)[0]
    assert results.llf == pytest.approx(total, abs=1e-3)


@cache
def truncated_fit():
    data = simulate(15, 12, half_life=40, frailty_variance=1.5, shape=1.5, seed=1)
    data["start"] = np.random.default_rng(0).uniform(0, 10, len(data))
    formula = "Surv(start, time, status) ~ z2 + strata(z1) + tvc(frailty(id))"
    data = data.assign(count=2 - data["status"]).query("start < time")
    return lpsfrail(formula, data, left_truncated=True, weights="count")


@pytest.mark.parametrize("make", [recurrent_fit, truncated_fit])
def test_derivatives_match_differences(make):
    fit = make()._fit
    likelihood, at = fit.likelihood.on_grid(Grid(16, 16)), fit.parameters.copy()
    at[-2:] = 0.9, 0.7
    found = likelihood.expand(at)
    scores = sum(each.sum(axis=0) for _, each in cluster_scores(likelihood, at))
    assert scores == pytest.approx(found.gradient, abs=1e-8)
    units = np.eye(len(at))
    directions = [*units[-3:], *np.random.default_rng(0).standard_normal((2, len(at)))]
    for direction in directions:
        up, down = (likelihood.expand(at + sign * 1e-5 * direction) for sign in (1, -1))
        assert found.gradient @ direction == pytest.approx((up.value - down.value) / 2e-5, abs=1e-3)
        # Covariances between distant periods are projected, which leaves an error under 1%.
        change = (up.gradient - down.gradient) / 2e-5
        assert found.hessian @ direction == pytest.approx(change, abs=0.01 * np.abs(change).max())


def test_left_truncation_divides_by_the_chance_of_surviving_to_entry():
    fit = truncated_fit()._fit
    rows, at = fit.design.rows, fit.parameters.copy()
    at[-2:] = 0.9, 0.7

    # The same value follows from two likelihoods without truncation.
    def untruncated(**changes):
        hazard = replace(fit.likelihood.hazards[0], left_truncated=False)
        hazard = replace(hazard, rows=replace(rows, start=None, **changes))
        return fit.likelihood.with_hazard(0, hazard).without_event_terms(at)

    expected = untruncated() - untruncated(stop=rows.start, event=np.zeros(len(rows), dtype=bool))
    assert fit.likelihood.without_event_terms(at) == pytest.approx(expected, abs=1e-5)


def test_small_batches_that_are_not_kept_give_the_same_likelihood(monkeypatch):
    fit = recurrent_fit()._fit
    whole = fit.likelihood.expand(fit.parameters)
    monkeypatch.setattr(cells, "_MOST_PIECES", 200)
    monkeypatch.setattr(cells, "_MOST_KEPT", 300)
    likelihood = fit.specification.likelihood([fit.submodels[0].structure])
    parts = likelihood.on_grid(fit.posterior.grid).expand(fit.parameters)
    assert parts.value == pytest.approx(whole.value, abs=1e-4)
    assert parts.gradient == pytest.approx(whole.gradient, abs=1e-3)


def test_a_finer_grid_moves_no_estimate_by_much():
    fit = recurrent_fit()._fit
    grid = fit.posterior.grid
    finer = replace(fit.objective, likelihood=fit.likelihood.on_grid(Grid(2 * grid.periods, 24)))
    mode = finer.climb(finer.at(fit.point.x, fit.frailty_parameter), fit.posterior.log_lambda)
    moves = (finer.parameters(mode.step) - fit.parameters) / np.sqrt(fit.covariance.diagonal())
    assert np.abs(moves[-4:]).max() == pytest.approx(grid.move, abs=0.01)
    assert grid.move < 0.1


def test_the_test_and_the_limits_are_those_of_refits():
    results = recurrent_fit()
    fit, table = results._fit, results.variance_components()
    peak = fit.refit({}, tolerance=1e-8).value
    unit = fit.frailty.model.time_unit
    for half_life, drop in (
        *((limit, 1.96**2) for limit in table.loc["half_life(id)", ["lower", "upper"]]),
        (np.inf, results.test_frailty("half_life(id)").statistic),
    ):
        scalar = np.arcsinh(np.sqrt(np.log(2) * unit / half_life))
        held = fit.refit({"rate": scalar}, tolerance=1e-8)
        assert 2 * (peak - held.value) == pytest.approx(drop, abs=0.03)
