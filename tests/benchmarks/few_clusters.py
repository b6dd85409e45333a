"""The size of tests of a cluster-level treatment, in trials of few clusters.

    python -m tests.benchmarks.few_clusters [main] [other] [--replicates N]

Without a name both parts run: ``main`` at 1,000 data sets a design, and ``other`` at 400.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from lpsfrailty import anova, lpsfrail, simulate
from tests import scenarios

PLAIN = "Surv(time, status) ~ z2 + frailty(id)"


def trial(seed, n_clusters, size=50, *, unequal=False, arms=2, **options):
    """Return a trial whose ``arm`` has no effect; ``z2``, which varies within clusters, has."""
    rng = np.random.default_rng(seed)
    sizes = np.ceil(rng.gamma(2, size / 2, n_clusters)).astype(int) + 1 if unequal else size
    if "kendall_tau" not in options:
        options.setdefault("frailty_variance", 0.5)
    data = simulate(n_clusters, sizes, beta=[0, 0.3], censoring=0.3, seed=rng, **options)
    return data.assign(arm=pd.Categorical(data["id"] % arms))


DESIGNS = {
    "main": {f"{count} x 50": {"n_clusters": count} for count in (6, 8, 12, 20)},
    "other": {
        "6 x 50, variance 0.1": {"n_clusters": 6, "frailty_variance": 0.1},
        "8 x 50, variance 0.05": {"n_clusters": 8, "frailty_variance": 0.05},
        "8 x 50, variance 0": {"n_clusters": 8, "frailty_variance": 0},
        "8 x 50, variance 1.5": {"n_clusters": 8, "frailty_variance": 1.5},
        "8 of unequal size, variance 0.2": {
            "n_clusters": 8,
            "frailty_variance": 0.2,
            "unequal": True,
        },
        "12 x 8": {"n_clusters": 12, "size": 8},
        "9 x 30, three arms": {"n_clusters": 9, "size": 30, "arms": 3},
        "8 x 30, lognormal": {"n_clusters": 8, "size": 30, "distribution": "lognormal"},
        "8 x 30, positive stable": {
            "n_clusters": 8,
            "size": 30,
            "distribution": "positive_stable",
            "kendall_tau": 0.25,
        },
        "8 x 20, interval-censored": {"n_clusters": 8, "size": 20, "visits": 20},
    },
}


def outcome(seed, with_anova, visits=None, **design):
    """Return three p-values for the arm, its degrees of freedom, and how z2 fares."""
    data, formula = trial(seed, **design), PLAIN
    if visits:
        data = scenarios.with_visits(data, visits, seed)
        formula = scenarios.INTERVAL.split("~")[0] + "~" + PLAIN.split("~")[1]
    options = {"distribution": design.get("distribution", "gamma")}
    fit = lpsfrail(formula + " + arm", data, **options)
    test = fit.wald_test(list(fit.params.index[1:]))
    estimate, plain = fit.params.to_numpy()[1:], fit._fit.covariance
    lower, upper = fit.conf_int().loc["z2"]
    ratio = anova(lpsfrail(formula, data, **options), fit)["pvalue"][1] if with_anova else np.nan
    return (
        stats.chi2.sf(estimate @ np.linalg.solve(plain[1:, 1:], estimate), len(estimate)),
        test.pvalue,
        ratio,
        test.df_resid,
        lower < 0.3 < upper,
        (upper - lower) / (2 * stats.norm.isf(0.025) * np.sqrt(plain[0, 0])),
    )


def report(part, replicates):
    for number, (name, design) in enumerate(DESIGNS[part].items()):
        seeds = np.random.SeedSequence([len(part), number]).generate_state(replicates)
        found = np.array([outcome(int(seed), part == "main", **design) for seed in seeds])
        rejected = [
            "" if np.isnan(column).all() else f"{np.mean(column < 0.05):.1%}"
            for column in found.T[:3]
        ]
        within = f"{found[:, 4].mean():.1%} | {found[:, 5].mean() - 1:.1%}"
        df = np.median(found[:, 3])
        print(f"| {name} | {' | '.join(rejected)} | {df:.1f} | {within} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Design | Uncorrected | Wald | `anova` | Median df | `z2` covered | `z2` widened |")
    print("|---" * 7 + "|")
    for part in arguments.parts:
        report(part, arguments.replicates or {"main": 1000, "other": 400}[part])
