"""Levels of the tests, coverage of the intervals and recovery of the truth, by simulation.

    python -m tests.benchmarks.calibration [name ...]

Without names every study runs. Replicate k of a study uses seed k.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, optimize

from lpsfrailty import PVF, anova, coxfrail, lpsfrail, simulate
from tests import scenarios
from tests.scenarios import FORMULA, marginal_survival


def estimates(fit):
    return {**fit.params, "variance": fit.frailty_variance}


def covers(table, truth, prefix=""):
    return ((table[f"{prefix}lower"] <= truth) & (truth <= table[f"{prefix}upper"])).mean()


def hazards(name, seed):
    return estimates(lpsfrail(FORMULA, scenarios.with_hazard(name, seed)))


def frailty_test(case, seed):
    *size, censoring = case
    fit = lpsfrail(FORMULA, simulate(*size, frailty_variance=0, censoring=censoring, seed=seed))
    return {"rejects": fit.test_frailty().pvalue < 0.05}


def pairs(case, seed):
    n_clusters, censoring = case
    data = simulate(n_clusters, 2, censoring=censoring, seed=seed)
    found = {}
    for name, fit in (("", lpsfrail(FORMULA, data)), ("Cox ", coxfrail(FORMULA, data))):
        covered = covers(fit.frailty_summary().loc[["variance"]], scenarios.VARIANCE)
        found |= {name + "variance": fit.frailty_variance, name + "covered": covered}
        found |= {name + "z1": fit.params["z1"]}
        found |= {name + "z1 covered": covers(fit.hazard_ratios().loc[["z1"]], 2)}
    return found


def ph_level(size, seed):
    data = simulate(*size, frailty_variance=2, censoring=0.2, seed=seed)
    table, naive = lpsfrail(FORMULA, data).test_ph(), lpsfrail("Surv(time, status) ~ z1 + z2", data)
    return {**(table["pvalue"] < 0.05), "z1, frailty ignored": naive.test_ph().iloc[0, 2] < 0.05}


def ph_power(size, seed):
    data = scenarios.with_varying(seed, *size, effect=lambda t: 1.5 * np.exp(-t / 2), variance=2)
    return dict(lpsfrail(FORMULA, data).test_ph()["pvalue"] < 0.05)


def anova_level(size, seed):
    data = simulate(*size, censoring=0.2, seed=seed)
    data["x"] = np.random.default_rng([seed, 1]).standard_normal(len(data))
    small = lpsfrail(FORMULA, data)
    larger = {
        "a noise covariate": FORMULA + " + x",
        "pspline": FORMULA.replace("z2", "pspline(z2)"),
    }
    tables = {name: anova(small, lpsfrail(formula, data)) for name, formula in larger.items()}
    return {name: table["pvalue"].iloc[1] < 0.05 for name, table in tables.items()}


def quantities(size, seed):
    data = simulate(*size, censoring=0.2, seed=seed)
    fit, row = lpsfrail(FORMULA, data), {"z1": [1], "z2": [0.5]}
    curve = partial(marginal_survival, z1=1, z2=0.5)
    median = fit.predict_quantile(row).fillna({"upper": np.inf})
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    gap = marginal_survival(60, 1, nodes) - marginal_survival(60, 0, nodes)
    return {
        **{f"survival at {t}": covers(fit.predict(row, [t]), curve(t)) for t in (45, 60, 80)},
        "median": covers(median, optimize.brentq(lambda t: curve(t) - 0.5, 1, 200)),
        "RMST to 80": covers(fit.rmst(row, 80), integrate.quad(curve, 0, 80)[0]),
        "difference at 60": covers(
            fit.standardize("z1", [60])[1:], np.average(gap, weights=weights), "difference_"
        ),
    }


def truncation(case, seed):
    left_truncated, youngest = case
    data = scenarios.truncated_pairs(seed, youngest=youngest)
    return estimates(lpsfrail(scenarios.COUNTING, data, left_truncated=left_truncated))


def families(distribution, seed):
    data = simulate(400, 5, distribution=distribution, kendall_tau=0.25, censoring=0.3, seed=seed)
    fit = lpsfrail(FORMULA, data, distribution=distribution)
    tau = fit.frailty_summary().loc[["kendall_tau"]]
    return {**fit.params, "tau": tau.iloc[0, 0], "tau covered": covers(tau, 0.25)}


def visits(distribution, seed):
    data = simulate(400, 5, distribution=distribution, censoring=0.2, seed=seed)
    data = scenarios.with_visits(data, 25, [seed, 1])
    return estimates(lpsfrail(scenarios.INTERVAL, data, distribution=distribution))


def _curve_errors(fit, at, truth, central):
    curve, line = fit.effect(at=at), fit.smooth_terms().iloc[-1]
    return {
        "largest error": np.abs(curve["estimate"] - truth)[central].max(),
        "coverage": covers(curve, truth),
        "edf": line["edf"],
        "shape test rejects": line["pvalue_shape"] < 0.05,
    }


def psplines(name, seed):
    effect = {"sine": np.sin, "line": lambda x: x / 3}[name]
    data, at = scenarios.with_sine(seed, effect=effect), np.linspace(-2.95, 2.95, 60)
    fit = lpsfrail("Surv(time, status) ~ z1 + pspline(x) + frailty(id)", data)
    return _curve_errors(fit, at, effect(at) - effect(data["x"]).mean(), np.abs(at) <= 2.5)


def tvcs(name, seed):
    effect = {"rising": scenarios.rising, "constant": lambda t: 0.5 + 0 * t}[name]
    data, at = scenarios.with_varying(seed, effect=effect), np.linspace(0, 10, 51)
    fit = lpsfrail("Surv(time, status) ~ tvc(z1) + z2 + frailty(id)", data)
    return _curve_errors(fit, at, effect(at), (at >= 0.5) & (at <= 9))


STUDIES = {
    hazards: (100, list(scenarios.INVERSE_CUMULATIVE_HAZARDS)),
    frailty_test: (1000, [(20, 10, 0.1), (50, 6, 0.1), (50, 2, 0.2), (100, 2, 0.6)]),
    pairs: (1000, [(50, 0.2), (100, 0.6), (500, 0.2)]),
    ph_level: (1000, [(50, 6), (200, 5), (200, 2)]),
    ph_power: (200, [(200, 5)]),
    anova_level: (1000, [(50, 6)]),
    quantities: (1000, [(50, 6), (200, 5)]),
    truncation: (100, [(True, 30), (False, 30), (True, 50)]),
    families: (100, ["gamma", "inverse_gaussian", "positive_stable", "lognormal", PVF(0.5)]),
    visits: (100, ["gamma", "lognormal"]),
    psplines: (200, ["sine", "line"]),
    tvcs: (200, ["rising", "constant"]),
}

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for study, (replicates, cases) in STUDIES.items():
            if study.__name__ not in sys.argv[1:] and len(sys.argv) > 1:
                continue
            print(f"\n{study.__name__}: means of {replicates} replicates")
            for case in cases:
                found = pd.DataFrame(
                    pool.map(partial(study, case), range(replicates), chunksize=10)
                )
                print(f"  {case}: {found.mean().round(3).to_dict()}", flush=True)
                if "edf" in found:
                    spread = found[["largest error", "edf"]].quantile([0.5, 0.95]).round(3)
                    print(f"    quantiles: {spread.to_dict()}")
