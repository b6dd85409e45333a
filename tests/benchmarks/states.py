"""Speed and coverage of competing risks and multi-state models.

python -m tests.benchmarks.states speed [ROWS]
python -m tests.benchmarks.states coverage REPLICATES [PROCESSES [SCENARIO ...]]

The comparison with glmmTMB needs R, that package and the outside data.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail, msfrail, simulate_states
from tests.helpers import available, shared_data

TERMS = "z1 + z2 + frailty(centre)"
ROWS = {"subject": "id", "state": "from"}
GLMMTMB = """
suppressMessages({library(survival); library(glmmTMB)})
rows <- read.csv(commandArgs(TRUE)[1])
pairs <- list(c("well", "ill"), c("well", "dead"), c("ill", "dead"))
pieces <- do.call(rbind, lapply(1:3, function(k) {
  own <- transform(rows[rows$from == pairs[[k]][1], ], event = as.integer(to == pairs[[k]][2]))
  cuts <- unique(quantile(own$stop[own$event == 1], 1:7 / 8))
  cbind(survSplit(Surv(start, stop, event) ~ trt + center, own, cut = cuts, episode = "piece"), k)
}))
pieces <- transform(pieces, piece = interaction(k, piece, drop = TRUE), k = factor(k))
seconds <- system.time(glmmTMB(
  event ~ 0 + piece + k:trt + offset(log(stop - start)) + (0 + k | center), pieces, poisson))
cat(seconds[["user.self"]] + seconds[["sys.self"]])
"""


def seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def against_separate_fits(label, rows):
    def separately():
        for own in parts:
            lpsfrail(f"Surv(start, stop, event) ~ {TERMS}", own, subject="id")

    pairs = rows.query("to != 'censor'")[["from", "to"]].drop_duplicates().to_numpy()
    parts = [rows.assign(event=rows["to"] == end)[rows["from"] == origin] for origin, end in pairs]
    joint = seconds(lambda: msfrail(f"Surv(start, stop, to) ~ {TERMS}", rows, **ROWS))
    apart = seconds(separately)
    print(f"{label}: {joint:.3f} s, {joint / apart:.2f} times the separate fits (at most 1.5)")


def against_glmmtmb():
    if not (available(["gastric_states"]) and shutil.which("Rscript")):
        print("glmmTMB: skipped, without R or the outside data")
        return
    rows, formula = shared_data("gastric_states"), "Surv(start, stop, to) ~ trt + frailty(center)"
    fit = partial(msfrail, formula, rows, censored="censor", dependence="correlated", **ROWS)
    ours, with_summary = seconds(fit), seconds(lambda: str(fit().summary()), 2)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(data := Path(folder, "rows.csv"), index=False)
        (script := Path(folder, "fit.R")).write_text(GLMMTMB)
        theirs = float(subprocess.check_output(["Rscript", script, data]))
    print(
        f"gastric_states, correlated: {ours:.3f} s ({with_summary:.2f} s with its summary); "
        f"glmmTMB {theirs:.1f} s, {theirs / ours:.0f} times as long (at least 20)"
    )


def one_large_fit(path, dependence):
    """Return the seconds and the process's peak memory in MB; None is the plain fit of a cause."""
    warnings.simplefilter("ignore")
    rows = pd.read_pickle(path)
    if dependence:
        work = partial(msfrail, f"Surv(stop, to) ~ {TERMS}", rows, dependence=dependence)
    else:
        work = partial(lpsfrail, f"Surv(stop, to == 1) ~ {TERMS}", rows)
    return seconds(work, 2), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def save_large_data(path, n_rows, size):
    options = {"transitions": ["a", "b"], "dependence": "correlated", "seed": 1}
    rows = simulate_states(n_rows // size, size, **options)
    rows.assign(to=rows["to"].cat.codes)[["centre", "stop", "to", "z1", "z2"]].to_pickle(path)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def speed(n_rows=1_000_000):
    for n_centres, size in ((30, 30), (100, 200)):
        rows = simulate_states(n_centres, size, seed=1)
        against_separate_fits(f"Illness-death, {n_centres} centres of {size}, independent", rows)
    against_glmmtmb()
    for size in (1000, 10):
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(save_large_data, path := Path(folder, "rows"), n_rows, size)
            plain, memory = in_new_process(one_large_fit, path, None)
            print(f"{n_rows:,} rows in clusters of {size}: plain {plain:.2f} s, {memory:.0f} MB")
            for dependence in ("independent", "correlated", "shared"):
                taken, memory = in_new_process(one_large_fit, path, dependence)
                print(
                    f"  two causes, {dependence}: {taken:.2f} s, {taken / plain:.1f} times "
                    f"(under 4), {memory:.0f} MB (under 1,000)"
                )


CAUSES, ILLNESS = ["a", "b"], ["well -> ill", "well -> dead", "ill -> dead"]
SCENARIOS = {
    "independent": {"transitions": CAUSES, "dependence": "independent"},
    "correlated": {"transitions": CAUSES, "dependence": "correlated", "correlation": 0.5},
    "opposed": {"transitions": CAUSES, "dependence": "correlated", "correlation": -0.5},
    "shared": {"transitions": CAUSES, "dependence": "shared", "power": 0.7},
    "illness": {"transitions": ILLNESS, "dependence": "correlated", "correlation": 0.5},
}
VARIANCE, BETA, SHAPE, SCALE = 0.3, (-0.5, 0.3), 1.2, 5.0
TIMES = np.array([0.2, 2.0, 4.8])


def true_values(scenario):
    """Return the truth by name; incidences are for z1 = 1 and z2 = 0, by Monte Carlo."""
    rng, size = np.random.default_rng(0), len(scenario["transitions"])
    variance, draws = VARIANCE, (2_000_000, size)
    frailty = rng.gamma(1 / VARIANCE, VARIANCE, draws)
    if scenario["dependence"] == "shared":
        frailty = frailty[:, :1] ** np.array([1, scenario["power"]])
    if scenario["dependence"] == "correlated":
        variance, correlation = np.log1p(VARIANCE), scenario["correlation"]
        root = np.linalg.cholesky(variance * (correlation + (1 - correlation) * np.eye(size)))
        frailty = np.exp(rng.standard_normal(draws) @ root.T - variance / 2)
    truth = {"z1": BETA[0], "z2": BETA[1], "centre": variance}
    truth |= {name: scenario[name] for name in ("correlation", "power") if name in scenario}
    first, leaving = frailty[:, 0], frailty[:, :2].sum(axis=1)
    for at in TIMES:
        hazard = (at / SCALE) ** SHAPE * np.exp(BETA[0])
        left = -np.expm1(-leaving * hazard)
        if size == 2:
            found = {"a": left * first / leaving, "b": left * (1 - first / leaving)}
        else:
            excess = leaving - frailty[:, 2]
            ill = first * np.exp(-frailty[:, 2] * hazard) * -np.expm1(-excess * hazard) / excess
            found = {"ill": ill, "dead": left - ill}
        truth |= {f"{state} at {at}": float(each.mean()) for state, each in found.items()}
    return truth


def replicate(name, truth, number):
    """Return, for each quantity, whether the truth is below, within and above its limits."""
    warnings.simplefilter("ignore")
    scenario = SCENARIOS[name]
    options = {"frailty_variance": VARIANCE, "beta": BETA, "shape": SHAPE, "scale": SCALE}
    rows = simulate_states(30, 40, **scenario, **options, seed=[number, len(name)])
    formula = f"Surv(start, stop, to) ~ {TERMS}"
    known = ROWS if scenario["transitions"] == ILLNESS else {}
    fit = msfrail(formula, rows, dependence=scenario["dependence"], **known)
    found = {
        f"{term}[{transition}]": (truth[term], *limits)
        for (transition, term), limits in fit.conf_int().iterrows()
    }
    table = fit.variance_components()
    if scenario["dependence"] == "shared":
        table = pd.concat([table, fit.frailty_summary().filter(like="power", axis=0)])
    for label, row in table.iterrows():
        kind = label.replace("(", "[").partition("[")[0]
        found[label] = truth[kind], row["lower"], row["upper"]
    curves = fit.predict(pd.DataFrame({"z1": [1], "z2": [0.0]}), TIMES, extrapolate=True)
    for row in curves.itertuples():
        if (label := f"{row.state} at {row.time}") in truth:
            found[label] = truth[label], row.lower, row.upper
    return {
        label: (value < lower, lower <= value <= upper, value > upper, not fit.converged)
        for label, (value, lower, upper) in found.items()
    }


def coverage(replicates, processes=1, *names):
    for name in names or SCENARIOS:
        one = partial(replicate, name, true_values(SCENARIOS[name]))
        with ProcessPoolExecutor(processes) as pool:
            found = list(pool.map(one, range(replicates), chunksize=5))
        shares = {label: np.mean([each[label] for each in found], axis=0) for label in found[0]}
        table = 100 * pd.DataFrame(shares, ["too high", "covers", "too low", "unconverged"]).T
        print(f"\n{name}: {replicates} sets of 30 centres of 40, in percent")
        print(table.round(1).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    arguments = [int(word) if word.isdigit() else word for word in sys.argv[2:]]
    {"speed": speed, "coverage": coverage}[sys.argv[1]](*arguments)
