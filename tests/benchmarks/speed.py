"""Time whole calls beside R's survival and surpyval, as medians in one run.

    python -m tests.benchmarks.speed [small] [medium] [large] [huge]

It needs Rscript with the survival package. Without arguments all four parts run. Two data sets
are timed only where LPSFRAILTY_OUTSIDE is set, as docs/testing.md explains.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from lpsfrailty import PVF, coxfrail, datasets, lpsfrail, simulate
from tests import scenarios
from tests.helpers import available, formula_of, shared_data
from tests.scenarios import FORMULA

R_TIMER = """
args <- commandArgs(TRUE)
library(survival)
data <- read.csv(args[1])
once <- function() {
  begun <- Sys.time()
  suppressWarnings(coxph(as.formula(args[2]), data))
  as.numeric(Sys.time() - begun, units = "secs")
}
times <- once()
if (times < 1) times <- NULL
while (length(times) < 3 || sum(times) < 1) times <- c(times, once())
cat(median(times))
"""


def timed(call):
    """Return the median of at least three calls, and of as many as fit in a second."""
    times = []
    while len(times) < 3 or sum(times) < 1:
        begun = time.perf_counter()
        call()
        times.append(time.perf_counter() - begun)
    return statistics.median(times)


def timed_fit(formula, data, **options):
    return timed(lambda: lpsfrail(formula, data, **options))


def timed_first(formula, data, question, repeats=3):
    """Return the median time of a question put to a fresh fit."""
    times = []
    for _ in range(repeats):
        fit = lpsfrail(formula, data)
        begun = time.perf_counter()
        question(fit)
        times.append(time.perf_counter() - begun)
    return statistics.median(times)


def timed_r(formula, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "timer.R").write_text(R_TIMER)
        command = ["Rscript", "timer.R", "data.csv", formula]
        return float(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)


def peak_megabytes(formula, data):
    tracemalloc.start()
    lpsfrail(formula, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(work, ours, peer, theirs):
    print(f"| {work} | {ours:.3g} s | {peer} | {theirs:.3g} s | {ours / theirs:.2g} |", flush=True)


def paper_data(n_clusters, size, **options):
    return simulate(n_clusters, size, censoring=0.2, seed=1, **options)


def report_summary(work, formula, data, fit_time, repeats):
    first = timed_first(formula, data, lambda fit: fit.summary(), repeats)
    report(f"First `summary()`, {work}", first, "the fit", fit_time)


def beside_r(work, formula, data):
    ours, theirs = timed_fit(formula, data), timed_r(formula, data)
    report(work, ours, "`coxph` with `frailty()`", theirs)
    report_summary(work, formula, data, ours, 15)
    return ours, theirs


def small():
    beside_r("CGD", "Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    beside_r("50 clusters of 20", FORMULA, paper_data(50, 20))
    for name in available(["tplant", "insem"]):
        data = shared_data(name)
        beside_r(name, formula_of(data.columns[3:]), data)


def medium():
    import surpyval

    data = paper_data(2000, 5)
    gamma, in_r = beside_r("2,000 clusters of 5", FORMULA, data)
    columns = data["time"], data[["z1", "z2"]].to_numpy(), 1 - data["status"]
    peer = timed(lambda: surpyval.CoxFrailty.fit(*columns, groups=data["id"]))
    report("2,000 clusters of 5", gamma, "surpyval's `CoxFrailty`", peer)
    r_label = "`coxph` with `frailty()`, 2,000 clusters"
    for rows in (data, paper_data(20_000, 5)):
        ours = timed(lambda rows=rows: coxfrail(FORMULA, rows))
        report(f"`coxfrail`, {len(rows) // 5:,} clusters of 5", ours, r_label, in_r)
    for family in ("inverse_gaussian", "positive_stable", "lognormal", PVF(0.5)):
        ours = timed_fit(FORMULA, data, distribution=family)
        report(f"`{family}`, 2,000 clusters of 5", ours, "the gamma", gamma)
    for work, formula in {
        "`pspline`": FORMULA.replace("z2", "pspline(z2)"),
        "`tvc`": FORMULA.replace("z2", "tvc(z2)"),
        "Interval censoring": scenarios.INTERVAL,
    }.items():
        ours = timed_fit(formula, scenarios.with_visits(data, 25, 1))
        report(f"{work}, 10,000 rows", ours, r_label, in_r)
        larger = timed_fit(formula, scenarios.with_visits(paper_data(20_000, 5), 25, 1))
        report(f"{work}, 100,000 rows", larger, "10,000 rows", ours)


def large():
    data, rng = paper_data(200_000, 5), np.random.default_rng(1)
    million, plain = timed_fit(FORMULA, data), "the million-row fit"
    in_r = timed_r("Surv(time, status) ~ z1 + z2", data)
    report("200,000 clusters of 5", million, "`coxph` with no frailty", in_r)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")
    report_summary("a million rows", FORMULA, data, million, 3)
    times = np.linspace(1, 120, 100)
    predicting = timed_first(FORMULA, data, lambda fit: fit.predict(data[:10_000], times))
    report("`predict`, 10,000 rows at 100 times", predicting, plain, million)
    frailties = timed_first(FORMULA, data, lambda fit: fit.frailties())
    report("`frailties()`, 200,000 clusters", frailties, plain, million)
    for work, (formula, rows) in {
        "shuffled": (FORMULA, data.sample(frac=1, random_state=1)),
        "10 clusters of 100,000": (FORMULA, paper_data(10, 100_000)),
        "start-stop": (
            scenarios.COUNTING,
            scenarios.split_rows(paper_data(105_000, 5), 45)[: 10**6],
        ),
        "50 covariates": (
            "Surv(time, status) ~ . + frailty(id)",
            paper_data(200_000, 5, beta=[0.1] * 50),
        ),
        "20 strata, across clusters": (
            FORMULA + " + strata(s)",
            data.assign(s=rng.integers(0, 20, len(data))),
        ),
        "20 strata, of whole clusters": (FORMULA + " + strata(s)", data.assign(s=data["id"] % 20)),
    }.items():
        report(f"A million rows: {work}", timed_fit(formula, rows), plain, million)


def huge():
    million, data = timed_fit(FORMULA, paper_data(200_000, 5)), paper_data(2_000_000, 5)
    ours = timed_fit(FORMULA, data)
    report("2,000,000 clusters of 5", ours, "the million-row fit", million)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")
    report_summary("ten million rows", FORMULA, data, ours, 1)


if __name__ == "__main__":
    print("| Work | Time | Peer | Its time | Ratio |\n|---|---|---|---|---|")
    for part in (small, medium, large, huge):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
