"""Coverage of frailties, cluster curves, forecasts and expected events.

Run ``python -m tests.benchmarks.clusters [data sets] [design ...]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail
from lpsfrailty._families import resolve_family

EFFECT, SHAPE = 0.7, 1.5
FORMULA = "Surv(time, status) ~ x + frailty(id)"
DESIGNS = {
    "10x500": (10, 500, 0.5, {}),
    "20x200": (20, 200, 0.5, {}),
    "30x20": (30, 20, 0.05, {}),
    "100x5": (100, 5, 0.5, {}),
    "10x500-small": (10, 500, 0.05, {}),
    "lognormal": (20, 20, 0.5, {"distribution": "lognormal"}),
    "inverse-gaussian": (20, 20, 0.5, {"distribution": "inverse_gaussian"}),
    "stable": (20, 20, 0.3, {"distribution": "positive_stable"}),
    "interval": (20, 10, 0.5, {}),
    "truncated": (150, 3, 0.5, {"left_truncated": True}),
}


def covered(table, truth):
    return float(
        np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))
    )


def clustered(rng, clusters, size, v, distribution="gamma"):
    """Return Weibull times, about 35% censored, and the clusters' frailties."""
    frailty, ids = (
        resolve_family(distribution).sample(rng, clusters, v),
        np.repeat(range(clusters), size),
    )
    x = rng.integers(0, 2, len(ids))
    event = (rng.exponential(size=len(ids)) / frailty[ids] / np.exp(EFFECT * x)) ** (1 / SHAPE)
    end = rng.uniform(0, 2.8, len(ids))
    data = pd.DataFrame({"id": ids, "x": x, "time": np.minimum(event, end), "status": event < end})
    return data, frailty


def cluster_study(name, seed):
    rng, (clusters, size, v, options) = np.random.default_rng(seed), DESIGNS[name]
    data, frailty = clustered(rng, clusters, size, v, options.get("distribution", "gamma"))
    formula = FORMULA
    if name == "interval":
        phase = rng.uniform(0, 0.3, len(data))
        last_visit = (data["time"] - phase) // 0.3 * 0.3 + phase
        data["lower"] = last_visit.clip(lower=0)
        data["upper"] = (last_visit + 0.3).where(data["status"])
        formula = FORMULA.replace("time, status", "lower, upper, type='interval2'")
    if name == "truncated":
        data["entry"] = rng.uniform(-0.2, 0.4, len(data)).clip(0)
        data = data[(data["time"] > data["entry"]).groupby(data["id"]).transform("all")]
        formula = FORMULA.replace("time,", "entry, time,")
    fit, times = lpsfrail(formula, data, **options), np.array([0.3, 0.7, 1.2])
    ids = np.unique(data["id"])
    curves = fit.predict({"id": ids, "x": 1}, times, frailty="cluster", extrapolate=True)
    truth = np.exp(-np.outer(frailty[ids], np.exp(EFFECT) * times**SHAPE)).ravel()
    return {"frailties": covered(fit.frailties(), frailty[ids]), "curves": covered(curves, truth)}


def recurrent(rng, subjects, v):
    """Return start-stop rows of a mixed Poisson process, and the subjects' frailties."""
    frailty, rows = rng.gamma(1 / v, v, subjects), []
    for k, end in enumerate(rng.uniform(0.5, 2, subjects)):
        count = rng.poisson(frailty[k] * np.exp(EFFECT * (k % 2)) * end**SHAPE)
        edges = np.r_[0, end * np.sort(rng.random(count)) ** (1 / SHAPE), end]
        rows += [(k, k % 2, edges[j], edges[j + 1], j < count) for j in range(count + 1)]
    return pd.DataFrame(rows, columns=["id", "x", "start", "stop", "status"]), frailty


def recurrent_study(_, seed):
    rng = np.random.default_rng(seed)
    fit = lpsfrail("Surv(start, stop, status) ~ x + frailty(id)", recurrent(rng, 100, 0.5)[0])
    times, found = np.array([0.5, 1, 1.5]), {}
    means = fit.predict({"x": [0, 1]}, times, kind="expected_events")
    truth = np.outer(np.exp([0, EFFECT]), times**SHAPE).ravel()
    found["events / truth"] = np.mean(means["estimate"] / truth)
    found["events"] = covered(means, truth)
    contrast = fit.standardize("x", times, kind="expected_events").iloc[3:, -2:]
    found["difference"] = covered(
        contrast.set_axis(["lower", "upper"], axis=1), truth[3:] - truth[:3]
    )
    new, frailty = recurrent(rng, 40, 0.5)
    new = new[new["start"] < 0.5].assign(status=lambda d: d["status"] & (d["stop"] <= 0.5))
    outlook = fit.forecast(new.assign(stop=new["stop"].clip(upper=0.5)), 1, kind="expected_events")
    average = np.exp(EFFECT * (np.arange(40) % 2)) * (1 - 0.5**SHAPE)
    found["forecast / truth"] = outlook["estimate"].mean() / average.mean()
    return found | {"forecast": covered(outlook, frailty * average)}


def main(count="1000", *names):
    warnings.simplefilter("ignore")
    for name in names or [*DESIGNS, "recurrent"]:
        study = recurrent_study if name == "recurrent" else cluster_study
        means = pd.DataFrame([study(name, seed) for seed in range(int(count))]).mean()
        print(name, *(f"{key} {value:.3f}" for key, value in means.items()), sep="; ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
