"""Changing frailties, states and cluster randomisation, against their stated models."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from lpsfrailty import datasets, simulate, simulate_joint, simulate_states, simulation_study

NO_DEATH = {"power": 0, "beta": (0, 0), "shape": (1, 1), "scale": (0.2, 1e9), "follow_up": (4, 4)}


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_counts_covary_as_the_half_life_says(timescale):
    data = simulate_joint(
        20_000, frailty_variance=0.5, half_life=1, timescale=timescale, seed=1, **NO_DEATH
    )
    events = data[data["event"] == 1]
    counts = np.zeros((20_000, 4))
    np.add.at(counts, (events["id"] - 1, events["stop"].astype(int)), 1)
    # Given the frailty the counts are Poisson, and Cov(U(s), U(t)) = 1.5 ** rho - 1.
    grid = (np.arange(200) + 0.5) / 200
    lags = [np.abs(lag + grid[:, None] - grid) for lag in range(4)]
    expected = [25 * np.mean(1.5 ** (0.5**lag) - 1) for lag in lags] + np.array([5, 0, 0, 0])
    np.testing.assert_allclose(counts.mean(axis=0), 5, atol=0.1)
    np.testing.assert_allclose(np.cov(counts.T)[0], expected, rtol=0.06, atol=0.3)


def test_a_fleeting_frailty_averages_out_and_a_lasting_one_is_constant():
    options = {"beta": [], "censoring": 0, "shape": 1, "scale": 1, "seed": 1}
    fleeting = simulate(1500, 2, half_life=0.02, frailty_variance=0.3, **options)["time"]
    assert stats.kstest(fleeting, "expon").pvalue > 0.01
    assert abs(stats.kendalltau(fleeting[::2], fleeting[1::2]).statistic) < 0.05
    pd.testing.assert_frame_equal(
        simulate(20, 2, half_life=np.inf, **options),
        simulate(20, 2, distribution="lognormal", **options),
    )


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_states_follow_the_matrix_exponential(timescale):
    data = simulate_states(
        1,
        20_000,
        transitions=["a -> b", "b -> a", "b -> c"],
        beta=[],
        frailty_variance=0,
        shape=1,
        scale=[1, 2, 4],
        follow_up=(3, 3),
        timescale=timescale,
        seed=1,
    )
    last = data.groupby("id").tail(1).astype({"from": str, "to": str})
    state = last["to"].where(last["to"] != "censor", last["from"])
    generator = np.array([[-1, 1, 0], [0.5, -0.75, 0.25], [0, 0, 0]])
    shares = state.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, linalg.expm(3 * generator)[0], atol=0.012)


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_each_stay_has_its_weibull_hazard(timescale):
    data = simulate_states(
        1,
        5000,
        transitions=["a -> b", "b -> c"],
        beta=[[0, 0], [0.7, -0.4]],
        frailty_variance=0,
        shape=[1, 2],
        scale=[1, 3],
        follow_up=(1e6, 1e6),
        timescale=timescale,
        seed=1,
    ).query("to == 'c'")
    origin = data["start"] * (timescale == "gap")
    baseline = ((data["stop"] - origin) / 3) ** 2 - ((data["start"] - origin) / 3) ** 2
    hazard = baseline * np.exp(0.7 * data["z1"] - 0.4 * data["z2"])
    assert stats.kstest(hazard, "expon").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({"distribution": "lognormal"}, [[1, 0], [0, 1]]),
        ({"dependence": "correlated", "correlation": -0.6}, [[1, -0.6], [-0.6, 1]]),
        (
            {"dependence": "shared", "power": -0.5, "distribution": "lognormal"},
            [[1, -0.5], [-0.5, 0.25]],
        ),
    ],
)
def test_centres_log_rates_have_the_stated_covariance(options, covariance):
    data = simulate_states(
        1000,
        300,
        transitions=[1, 2],
        beta=[],
        frailty_variance=np.expm1(0.3),
        shape=1,
        follow_up=(50, 50),
        seed=1,
        **options,
    )
    events = data.groupby(["centre", "to"], observed=False).size().unstack()[["1", "2"]]
    log_rates = np.log(events.div(data.groupby("centre")["stop"].sum(), axis=0))
    sampling = np.diag((1 / events).mean())
    np.testing.assert_allclose(log_rates.cov() - sampling, 0.3 * np.array(covariance), atol=0.04)


def test_whole_clusters_are_randomised_in_equal_arms():
    for data, cluster in (
        (simulate(10, 4, treatment="cluster", seed=1), "id"),
        (simulate_states(10, 4, treatment="cluster", seed=1), "centre"),
    ):
        assert sorted(data.groupby(cluster)["z1"].mean()) == [0] * 5 + [1] * 5


def test_power_is_that_of_the_design_effect():
    table = simulation_study(
        40, 10, beta=[0.45], frailty_variance=0.2, treatment="cluster", n_replicates=40, seed=1
    )
    standard_error = np.sqrt(4 * (0.2 + 1 / 9) / 40)  # nine events in each cluster
    expected = stats.t.cdf(0.45 / standard_error - stats.t.ppf(0.975, 38), 38)
    assert table.columns[-1] == "power"
    assert table.loc[("lpsfrail", "z1"), "power"] == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("simulator", "options", "phrase"),
    [
        (simulate, {"n_clusters": 10**9, "cluster_size": 10}, "10,000,000,000 subjects"),
        (simulate, {"treatment": "centre"}, "'individual', 'cluster'"),
        (simulate, {"treatment": "cluster", "beta": []}, "needs a covariate"),
        (simulate, {"half_life": 0}, "half_life=0"),
        (simulate, {"half_life": 1, "distribution": "gamma"}, "log frailty normal"),
        (simulate_states, {"transitions": "a -> b"}, "Give a list"),
        (simulate_states, {"transitions": ["a -> a"]}, "two different states"),
        (simulate_states, {"transitions": ["a -> b", "a->b"]}, "twice"),
        (simulate_states, {"transitions": ["a -> b", "c -> b"]}, "to 'c'"),
        (simulate_states, {"scale": [1, 2]}, "list of 3"),
        (simulate_states, {"beta": [[1], [2]]}, "2 lists for 3"),
        (simulate_states, {"correlation": 0.2}, "needs dependence"),
        (simulate_states, {"dependence": "correlated", "correlation": -0.9}, "from -0.5 to 1"),
    ],
)
def test_bad_options(simulator, options, phrase):
    with pytest.raises(ValueError, match=phrase):
        simulator(**{"n_clusters": 3, "cluster_size": 2, **options})


def test_colon_rows_keep_every_death_and_all_follow_up():
    data = datasets.load_colon()
    last = data.groupby("id").tail(1)
    assert len(last) == 929 and (last["to"] == "dead").sum() == 452  # as in R
    assert (data["stop"] - data["start"]).sum() == last["stop"].sum()
