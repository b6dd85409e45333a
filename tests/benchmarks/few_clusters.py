"""The size of tests of a cluster-level treatment, in trials of few clusters.

    python -m tests.benchmarks.few_clusters [main] [other] [curves] [points] [--replicates N]
        [--only TEXT]

Without a name all run: ``other`` at 400 data sets a design, and the rest at 1,000. ``curves`` is
the coverage of bands, and the size of the tests of smooth terms. ``points`` is the coverage and
width of limits at single points, as the variance goes to 0. ``--only`` keeps the designs whose
names hold a text.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from lpsfrailty import anova, lpsfrail, simulate
from tests import scenarios
from tests.benchmarks.clusters import covered
from tests.helpers import uncorrected_covariance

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
    estimate, plain = fit.params.to_numpy()[1:], uncorrected_covariance(fit)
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


CURVES = {
    "6 x 50": (6, 50, 0.5),
    "8 x 50": (8, 50, 0.5),
    "20 x 50": (20, 50, 0.5),
    "8 x 50, variance 0.1": (8, 50, 0.1),
}


def curve_outcome(seed, clusters, size, v, effect=0.5):
    """Return whether each band holds the truth, and whether true nulls are rejected."""
    rng, ids = np.random.default_rng(seed), np.repeat(range(clusters), size)
    rate = rng.gamma(1 / v, v, clusters)[ids]
    data = pd.DataFrame({"id": ids, "arm": ids % 2})
    draws, end = rng.exponential(size=len(ids)), rng.uniform(0, 4, len(ids))
    null, real = (
        data.assign(time=np.minimum(event, end), status=event < end)
        for event in ((draws / rate / np.exp(b * data["arm"])) ** (1 / 1.5) for b in (0, effect))
    )
    model, times = "Surv(time, status) ~ {} + frailty(id)", np.array([0.3, 0.7, 1.2])
    fit, arms = lpsfrail(model.format("arm"), real), {"arm": [0, 1]}
    hazard = np.outer(np.exp([0, effect]), times**1.5)
    survival = (1 + v * hazard) ** (-1 / v)
    ratio = np.exp(effect) * (1 + v * hazard[0]) / (1 + v * hazard[1])
    difference = fit.standardize("arm", times).iloc[3:, -2:].set_axis(["lower", "upper"], axis=1)
    varying = lpsfrail(model.format("tvc(arm)"), null)
    tests = varying.smooth_terms().iloc[-1]
    return {
        "Marginal curve": covered(fit.predict(arms, times), survival.ravel()),
        "At U = 1": covered(
            fit.predict(arms, times, frailty="conditional"), np.exp(-hazard).ravel()
        ),
        "Standardised difference": covered(difference, survival[1] - survival[0]),
        "Marginal hazard ratio": covered(fit.marginal_hazard_ratio("arm", times), ratio),
        "`tvc` band": covered(varying.effect(at=times), 0),
        "`tvc` rejected": tests["pvalue"] < 0.05,
        "Its shape rejected": tests["pvalue_shape"] < 0.05,
        "By `anova`": anova(lpsfrail(model.format("1"), null), varying)["pvalue"][1] < 0.05,
    }


def chosen(designs, only):
    """Yield the designs with their places in the whole list, which set their seeds."""
    return ((number, item) for number, item in enumerate(designs.items()) if only in item[0])


def report_curves(replicates, only):
    for number, (name, design) in chosen(CURVES, only):
        seeds = np.random.SeedSequence([6, number]).generate_state(replicates)
        found = pd.DataFrame([curve_outcome(int(seed), *design) for seed in seeds]).mean()
        if not number:
            print(f"| Design | {' | '.join(found.index)} |\n{'|---' * (len(found) + 1)}|")
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in found)} |", flush=True)


SIZES = {
    "6 x 50": np.full(6, 50),
    "12, of 1 to 400": np.geomspace(1, 400, 12).round().astype(int),
    "20 x 10": np.full(20, 10),
    "100 x 2": np.full(100, 2),
}
TIMES = np.array([0.5, 3, 9])


def point_outcome(seed, sizes, variance):
    """Return whether each limit holds the truth, and its width. The rate is 0.15."""
    rng, ids = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    frailty = rng.gamma(1 / variance, variance, len(sizes))[ids] if variance else 1
    arm, x = rng.permutation(len(sizes))[ids] % 2, rng.standard_normal(len(ids))
    event = rng.exponential(np.exp(0.5 * arm - 0.3 * x) / (0.15 * frailty))
    end = rng.uniform(2, 14, len(ids))
    columns = {"time": np.minimum(event, end), "status": event < end, "arm": arm, "x": x}
    data = pd.DataFrame(columns | {"id": ids})
    fit = lpsfrail("Surv(time, status) ~ arm + x + frailty(id)", data)
    hazard = 0.15 * np.outer(TIMES, np.exp(0.3 * x))
    survival = (1 + variance * hazard) ** (-1 / variance) if variance else np.exp(-hazard)
    curve = fit.standardize("arm", TIMES).iloc[: len(TIMES)]
    lower, upper = np.r_[fit.conf_int(), curve[["lower", "upper"]]].T
    truth = np.r_[-0.5, 0.3, survival.mean(axis=1)]
    return (lower <= truth) & (truth <= upper), upper - lower


def report_points(replicates, only):
    print("| Clusters | Variance | Treatment | `x` | Survival at 0.5 | At 3 | At 9 |")
    print("|---" * 7 + "|")
    for number, (name, sizes) in chosen(SIZES, only):
        for variance in (0, 0.05, 0.5):
            seeds = np.random.SeedSequence([7, number]).generate_state(replicates)
            found = np.array([point_outcome(int(seed), sizes, variance) for seed in seeds])
            cells = zip(found[:, 0].mean(axis=0), np.median(found[:, 1], axis=0), strict=True)
            text = " | ".join(f"{share:.1%}, {width:.2f}" for share, width in cells)
            print(f"| {name} | {variance} | {text} |", flush=True)


def report(part, replicates, only):
    if part == "points":
        return report_points(replicates, only)
    if part == "curves":
        return report_curves(replicates, only)
    print("| Design | Uncorrected | Wald | `anova` | Median df | `z2` covered | `z2` widened |")
    print("|---" * 7 + "|")
    for number, (name, design) in chosen(DESIGNS[part], only):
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
    parser.add_argument("parts", nargs="*", default=[*DESIGNS, "curves", "points"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        report(part, arguments.replicates or (400 if part == "other" else 1000), arguments.only)
