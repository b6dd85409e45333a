"""Recovery and coverage with several levels: python -m tests.benchmarks.levels RUNS [DESIGN...]."""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail, relationship_matrix, simulate

BASE, TRUTH = "Surv(time, status) ~ z1 + z2 + ", 0.7
COMMON = {"beta": (TRUTH, -0.3), "shape": 1.5}


def nested(centres, subjects, size, seed, censoring=0.3, outer=0.25):
    data = simulate(
        centres * subjects,
        size,
        n_centres=centres,
        centre_variance=outer,
        frailty_variance=0.5,
        censoring=censoring,
        seed=seed,
        **COMMON,
    )
    return BASE + "(1 | centre/id)", data, {}, {"centre": outer, "centre:id": 0.5}


def crossed(subjects, centres, size, seed):
    data = simulate(
        subjects,
        size,
        n_centres=centres,
        crossed=True,
        frailty_variance=0.5,
        censoring=0.3,
        seed=seed,
        **COMMON,
    )
    return BASE + "(1 | id) + (1 | centre)", data, {}, {"centre": 0.25, "id": 0.5}


def slope(centres, size, seed):
    options = {"slope_variance": 0.2, "slope_correlation": 0.3, "frailty_variance": 0}
    data = simulate(centres, size, n_centres=centres, censoring=0.3, seed=seed, **options, **COMMON)
    truth = {"centre": 0.25, "z1 | centre": 0.2, "correlation(centre)": 0.3}
    return BASE + "(1 + z1 | centre)", data, {}, truth


def twins(pairs, censoring, seed):
    shared = np.resize([1, 0.5], pairs)
    data = simulate(
        pairs, 2, frailty_variance=0, relatedness=shared, censoring=censoring, seed=seed, **COMMON
    )
    pair = data["id"].to_numpy()
    parents = np.r_[-2 * np.unique(pair), -2 * np.unique(pair) - 1]
    unknown = np.zeros_like(parents)
    related = relationship_matrix(
        np.r_[data["person"], parents],
        np.r_[-2 * pair, unknown],
        np.r_[-2 * pair - 1, unknown],
        identical=np.r_[np.where(np.repeat(shared, 2) == 1, pair, 0), unknown],
    )
    options = {"correlation": {"person": related}}
    return BASE + "(1 | person)", data, options, {"person": 1.0}


DESIGNS = {
    "20x15x2": lambda seed: nested(20, 15, 2, seed),
    "150x3x2": lambda seed: nested(150, 3, 2, seed),
    "1000x2x2": lambda seed: nested(1000, 2, 2, seed, censoring=0.8, outer=1.0),
    "crossed": lambda seed: crossed(150, 30, 5, seed),
    "slope": lambda seed: slope(50, 30, seed),
    "twins50": lambda seed: twins(600, 0.5, seed),
    "twins90": lambda seed: twins(3000, 0.9, seed),
}


def one_run(design, seed):
    formula, data, options, truth = DESIGNS[design](seed)
    fit = lpsfrail(formula, data, **options)
    table = fit.variance_components().drop(columns="distribution")
    table.loc["z1"] = [fit.params["z1"], *fit.conf_int().loc["z1"]]
    table["truth"] = pd.Series(truth | {"z1": TRUTH})
    covered = table["truth"].between(table["lower"], table["upper"])
    return table[["truth", "estimate"]].assign(covered=covered, converged=fit.converged)


def report(name, runs):
    groups = pd.concat(runs).groupby(level=0)
    table = groups.mean().assign(median=groups["estimate"].median(), error=groups["estimate"].sem())
    print(f"{name}, {len(runs)} runs", table.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    total, done = int(sys.argv[1]), {name: [] for name in sys.argv[2:] or DESIGNS}
    for first in range(0, total, 50):  # every design reports as the study goes
        for name, runs in done.items():
            runs += [one_run(name, seed) for seed in range(first, min(first + 50, total))]
            report(name, runs)
