"""The simulator against its stated model, and the study on every kind of executor."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lpsfrailty import DataWarning, lpsfrail, simulate, simulation_study
from tests.scenarios import BETA, FORMULA, marginal_survival

STUDY = {"n_clusters": 12, "cluster_size": 6, "n_replicates": 6, "seed": 7}


@pytest.fixture(scope="module")
def serial():
    return simulation_study(**STUDY)


def test_times_have_the_stated_marginal_distribution():
    data = simulate(20_000, 1, censoring=0, seed=1)
    assert list(data.columns) == ["time", "status", "z1", "z2", "id"] and data["status"].all()
    assert (
        stats.kstest(marginal_survival(data["time"], data["z1"], data["z2"]), "uniform").pvalue
        > 0.01
    )


def test_censored_rows_show_the_earlier_time():
    whole, censored = (simulate(5000, 4, censoring=share, seed=1) for share in (0, 0.3))
    assert censored["status"].mean() == pytest.approx(0.7, abs=0.01)
    np.testing.assert_array_equal(censored["time"] < whole["time"], censored["status"] == 0)


def test_pairs_have_the_stated_kendall_tau():
    times = simulate(
        8000, 2, beta=[], kendall_tau=0.4, censoring=0, distribution="lognormal", seed=1
    )["time"]
    assert stats.kendalltau(times[::2], times[1::2]).statistic == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"cluster_size": [1, 2]}, "2 entries for 3 clusters"),
        ({"censoring": 1}, "below 1"),
        ({"frailty_variance": -1}, "at least 0"),
        ({"frailty_variance": 1, "kendall_tau": 0.1}, "not both"),
        ({"frailty_variance": 1, "distribution": "positive_stable"}, "kendall_tau"),
        ({"kendall_tau": 0.6, "distribution": "inverse_gaussian"}, "out of reach"),
    ],
)
def test_bad_options(options, phrase):
    with pytest.raises(ValueError, match=phrase):
        simulate(**{"n_clusters": 3, "cluster_size": 2, **options})


def test_the_table_summarises_the_replicates(serial):
    seeds = np.random.SeedSequence(7).spawn(6)
    fits = [lpsfrail(FORMULA, simulate(12, 6, seed=seed), n_splines=15) for seed in seeds]
    values = np.array([fit.params["z1"] for fit in fits])
    covered = [
        np.mean([np.prod(fit.conf_int(a).loc["z1"] - BETA[0]) < 0 for fit in fits])
        for a in (0.1, 0.05)
    ]
    power = np.mean([fit.pvalues["z1"] < 0.05 for fit in fits])
    errors = values - BETA[0]
    expected = [
        BETA[0],
        values.mean(),
        errors.mean(),
        values.std(ddof=1),
        np.mean(errors**2) ** 0.5,
    ]
    np.testing.assert_allclose(serial.loc["lpsfrail", "z1"], [*expected, *covered, 6, 0, power])
    assert list(serial.loc["coxfrail"].index) == ["z1", "z2", "variance", "gamma"]


def test_failures_are_counted_and_not_redrawn():
    with pytest.warns(DataWarning, match="of 20 .* fits failed"):
        table = simulation_study(3, 2, censoring=0.7, n_replicates=20, seed=1)
    assert (table["n_failed"] > 0).all() and (table["n_failed"] + table["n_fits"] == 20).all()


def test_pools_give_the_same_table(serial):
    for pool in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with pool:
            pd.testing.assert_frame_equal(
                simulation_study(**STUDY, executor=pool), serial, check_exact=True
            )


def test_dask_gives_the_same_table(serial):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        found = simulation_study(**STUDY, executor=client.get_executor())
    pd.testing.assert_frame_equal(found, serial, check_exact=True)
