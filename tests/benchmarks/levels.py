"""Recovery and coverage with several levels: python -m tests.benchmarks.levels RUNS [DESIGN...]."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._design.related import RelationshipMatrix

BASE, TRUTH = "Surv(time, status) ~ z1 + z2 + ", 0.7
COMMON = {"beta": (TRUTH, -0.3), "shape": 1.5}


def nested(centres, subjects, size, seed):
    data = simulate(
        centres * subjects,
        size,
        n_centres=centres,
        frailty_variance=0.5,
        censoring=0.3,
        seed=seed,
        **COMMON,
    )
    return BASE + "(1 | centre/id)", data, {}, {"centre": 0.25, "centre:id": 0.5}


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
    beside = np.column_stack([shared, 0 * shared]).ravel()[:-1]
    matrix = sparse.csr_array(sparse.diags([beside, np.ones(2 * pairs), beside], [-1, 0, 1]))
    matrix.eliminate_zeros()
    options = {"correlation": {"person": RelationshipMatrix(matrix, pd.Index(data["person"]))}}
    return BASE + "(1 | person)", data, options, {"person": 1.0}


DESIGNS = {
    "20x15x2": lambda seed: nested(20, 15, 2, seed),
    "150x3x2": lambda seed: nested(150, 3, 2, seed),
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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or DESIGNS:
        runs = pd.concat(one_run(name, seed) for seed in range(int(sys.argv[1]))).groupby(level=0)
        print(name, runs.mean().assign(error=runs["estimate"].sem()).round(3), sep="\n", flush=True)
