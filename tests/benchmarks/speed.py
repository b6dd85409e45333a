"""Time whole calls beside R's survival, its Rust port and surpyval, as medians in one run.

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

from lpsfrailty import coxfrail, datasets, lpsfrail, simulate
from tests import scenarios
from tests.helpers import available, formula_of, shared_data
from tests.scenarios import FORMULA

MODELS = {
    "`pspline`": FORMULA.replace("z2", "pspline(z2)"),
    "`tvc` of a factor": FORMULA.replace("z1", "tvc(C(z1))"),
    "`tvc` of a number": FORMULA.replace("z2", "tvc(z2)"),
    "interval censoring": scenarios.INTERVAL,
}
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
while (length(times) < 3 || sum(times) < 3) times <- c(times, once())
cat(median(times))
"""


def timed(call):
    """Return the median of at least three calls, and of as many as fit in three seconds."""
    times = []
    while len(times) < 3 or sum(times) < 3:
        begun = time.perf_counter()
        call()
        times.append(time.perf_counter() - begun)
    return statistics.median(times)


def timed_fit(formula, data, **options):
    return timed(lambda: lpsfrail(formula, data, **options))


def beside_plain(work, formula, data, **options):
    """Time a model and the plain fit in turns, so that the machine's drift cancels."""
    times = []
    while len(times) < 3 or np.sum(times) < 3:
        begun = time.perf_counter()
        lpsfrail(formula, data, **options)
        middle = time.perf_counter()
        lpsfrail(FORMULA, data)
        times.append([middle - begun, time.perf_counter() - middle])
    ours, plain = np.median(times, axis=0)
    report(work, ours, "the plain fit", plain)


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


def timed_summary(formula, data):
    return timed(lambda: str(lpsfrail(formula, data).summary()))


def timed_rust(formula, data):
    import survival

    return timed(lambda: survival.coxph(formula, data=data))


def beside_r(work, formula, data):
    ours, theirs = timed_fit(formula, data), timed_r(formula, data)
    report(work, ours, "`coxph`", theirs)
    return ours, theirs


def small():
    formula, data = "Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd()
    ours, in_r = beside_r("CGD", formula, data)
    report("CGD", ours, "the Rust port", timed_rust(formula, data))
    report("CGD, with the summary", timed_summary(formula, data), "`coxph`", in_r)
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
    report("The same by `coxfrail`", timed(lambda: coxfrail(FORMULA, data)), "`coxph`", in_r)
    for family in ("inverse_gaussian", "positive_stable", "lognormal"):
        beside_plain(f"The same, `{family}`", FORMULA, data, distribution=family)
    for rows in (data, paper_data(20_000, 5)):
        rows = scenarios.with_visits(rows, 25, 1).assign(s=rows["id"] % 200)
        models = dict(MODELS)
        if len(rows) > len(data):
            models["200 strata of whole clusters"] = FORMULA + " + strata(s)"
        for work, formula in models.items():
            beside_plain(f"{len(rows):,} rows: {work}", formula, rows)


def large():
    data, rng = paper_data(200_000, 5), np.random.default_rng(1)
    million, plain = timed_fit(FORMULA, data), "the plain fit"
    cox = "Surv(time, status) ~ z1 + z2"
    report("A million rows", million, "`coxph`, no frailty", timed_r(cox, data))
    whole, in_rust = timed_summary(FORMULA, data), timed_rust(cox, data)
    report("A million rows, with the summary", whole, "the Rust port, no frailty", in_rust)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")
    times = np.linspace(1, 120, 100)
    for work, question in {
        "`test_ph()`": lambda fit: fit.test_ph(),
        "`concordance()`": lambda fit: fit.concordance(),
        "`frailties()`": lambda fit: fit.frailties(),
        "`predict`, 10,000 rows at 100 times": lambda fit: fit.predict(data[:10_000], times),
    }.items():
        report(f"A million rows: {work}", timed_first(FORMULA, data, question), plain, million)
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
    }.items():
        report(f"A million rows: {work}", timed_fit(formula, rows), plain, million)


def huge():
    million, data = timed_fit(FORMULA, paper_data(200_000, 5)), paper_data(2_000_000, 5)
    ours = timed_fit(FORMULA, data)
    report("Ten million rows", ours, "a million", million)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")


if __name__ == "__main__":
    print("| Work | Time | Peer | Its time | Ratio |\n|---|---|---|---|---|")
    for part in (small, medium, large, huge):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
