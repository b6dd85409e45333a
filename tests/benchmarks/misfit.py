"""How often a fit warns that it does not reproduce the events, and what the check costs.

    python -m tests.benchmarks.misfit [--replicates N] [--speed] [design ...]

A design is chosen by any part of its name. The model is right unless the name starts with "wrong".
"""

import argparse
import time
import warnings

import numpy as np

from lpsfrailty import coxfrail, jointfrail, lpsfrail, simulate, simulate_joint
from lpsfrailty._models.misfit import departures
from tests import scenarios
from tests.scenarios import COUNTING, FORMULA, INTERVAL

PLAIN = "Surv(time, status) ~ z1 + z2"
RECURRENT = "Surv(start, stop, event) ~ z1 + z2 + frailty(id)"


def shared(rng, n_clusters, size, variance=0.7, **options):
    """Add a factor of four levels without effect, so that there are more groups to compare."""
    options = {"shape": 1.5, "censoring": 0.3} | options
    if "kendall_tau" not in options:
        options["frailty_variance"] = variance
    data = simulate(n_clusters, size, seed=rng, **options)
    return data.assign(site=rng.choice(list("abcd"), len(data)))


def by_cluster(rng):
    data = shared(rng, 8, 50)
    return lpsfrail(f"{FORMULA} + arm", data.assign(arm=data["id"] % 2))


def sampled(rng):
    """Keep every event and a third of the other rows."""
    data = shared(rng, 900, 1, 0, censoring=0.7).eval("w = 3 - 2 * status")
    data = data[rng.random(len(data)) < 1 / data["w"]]
    return lpsfrail(f"{PLAIN} + site", data, sampling_weights="w")


def counted(rng):
    """Count the identical rows of a study whose times are rounded."""
    data = shared(rng, 2000, 1, 0, beta=[0.7, 0]).eval("time = ceil(time / 5)")
    data = data.groupby(["time", "status", "z1", "site"]).size().reset_index(name="n")
    return lpsfrail("Surv(time, status) ~ z1 + site", data, weights="n")


def recurrent(rng, n, model, timescale="calendar"):
    data = simulate_joint(n, power=0, timescale=timescale, seed=rng)
    gap_times = RECURRENT.replace("start, stop", "stop - start")
    return model(RECURRENT if timescale == "calendar" else gap_times, data)


def joint(rng, n):
    return jointfrail(RECURRENT, simulate_joint(n, seed=rng), terminal="death ~ z1 + z2")


def truncated(rng):
    data = scenarios.truncated_pairs(int(rng.integers(1 << 30)), 600)
    return lpsfrail(COUNTING, data, left_truncated=True)


def crossing(rng, n_clusters):
    """The log hazard ratio rises from -1 to 1."""
    return lpsfrail(FORMULA, scenarios.with_varying(rng, n_clusters))


STABLE = {"distribution": "positive_stable", "kendall_tau": 0.25}
DESIGNS = {
    "no frailty, 100 rows": lambda rng: lpsfrail(f"{PLAIN} + site", shared(rng, 100, 1, 0)),
    "gamma, 40 x 5": lambda rng: lpsfrail(f"{FORMULA} + site", shared(rng, 40, 5)),
    "gamma of variance 2, 300 x 2": lambda rng: lpsfrail(FORMULA, shared(rng, 300, 2, 2)),
    "gamma, 2,000 x 5": lambda rng: lpsfrail(f"{FORMULA} + site", shared(rng, 2000, 5)),
    "gamma, treatment by cluster, 8 x 50": by_cluster,
    "gamma with strata, 100 x 5": lambda rng: lpsfrail(
        f"{FORMULA} + strata(site)", shared(rng, 100, 5)
    ),
    "cluster(id), stable frailty, 30 x 10": lambda rng: lpsfrail(
        f"{PLAIN} + site + cluster(id)", shared(rng, 30, 10, **STABLE)
    ),
    "interval censoring, 60 x 4": lambda rng: lpsfrail(
        INTERVAL, scenarios.with_visits(shared(rng, 60, 4), 20, rng)
    ),
    "delayed entry, about 300 pairs": truncated,
    "recurrent events, 200 subjects": lambda rng: recurrent(rng, 200, lpsfrail),
    "gap times, 200 subjects": lambda rng: recurrent(rng, 200, lpsfrail, "gap"),
    "sampling weights, about 480 rows": sampled,
    "frequency weights and ties, 2,000 people": counted,
    "nested in 10 centres, 100 x 4": lambda rng: lpsfrail(
        f"{FORMULA} + (1 | centre)", shared(rng, 100, 4, n_centres=10, centre_variance=0.3)
    ),
    "joint, 300 subjects": lambda rng: joint(rng, 300),
    "Cox with ties, 100 x 5": lambda rng: coxfrail(
        f"{FORMULA} + site", shared(rng, 100, 5).eval("time = ceil(time / 20)")
    ),
    "Cox, recurrent events, 200 subjects": lambda rng: recurrent(rng, 200, coxfrail),
    "wrong: crossing hazards, 100 x 4": lambda rng: crossing(rng, 100),
    "wrong: crossing hazards, 400 x 4": lambda rng: crossing(rng, 400),
    "wrong: crossing hazards, 2,500 x 4": lambda rng: crossing(rng, 2500),
}


def warns(design, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design(rng)
    return any("does not reproduce" in str(each.message) for each in caught)


def least_seconds(work, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def speed(n_rows, repeats):
    data = simulate(n_rows // 5, 5, frailty_variance=0.5, censoring=0.3, seed=1)
    fit = lpsfrail(FORMULA, data)._fit
    whole = least_seconds(lambda: lpsfrail(FORMULA, data), repeats)
    check = least_seconds(lambda: departures(fit.submodels[0]), repeats)
    print(f"{n_rows:,} rows: {check * 1e3:.1f} ms of {whole * 1e3:.0f} ms, {check / whole:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[""])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.speed:
        for n_rows, repeats in ((200, 30), (5000, 20), (100_000, 3), (1_000_000, 2)):
            speed(n_rows, repeats)
        return
    for number, (name, design) in enumerate(DESIGNS.items()):
        if any(part in name for part in options.designs):
            draws = (np.random.default_rng([number, k]) for k in range(options.replicates))
            count = sum(warns(design, rng) for rng in draws)
            print(f"{name}: {count} of {options.replicates}", flush=True)


if __name__ == "__main__":
    main()
