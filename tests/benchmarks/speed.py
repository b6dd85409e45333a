"""Time whole calls in turns with R's survival, its Rust port and surpyval.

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
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from lpsfrailty import DataWarning, coxfrail, datasets, lpsfrail, simulate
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
if (times < 1) {
  for (k in seq_len(min(5, 0.2 / times))) once()
  times <- once()
  while (sum(times) < 0.5) times <- c(times, once())
}
cat(median(times))
"""


def timed(call):
    """Return the median of as many calls as fit in half a second."""
    times = []
    while sum(times) < 0.5:
        begun = time.perf_counter()
        call()
        times.append(time.perf_counter() - begun)
    return statistics.median(times)


def in_turns(*timers, rounds=5):
    """Return each timer's median over rounds of them all, so that the machine's drift cancels."""
    return np.median([[timer() for timer in timers] for _ in range(rounds)], axis=0)


def timed_fit(formula, data, **options):
    return timed(lambda: lpsfrail(formula, data, **options))


def beside_plain(work, formula, data, plain=None, **options):
    plain = partial(timed_fit, FORMULA, data if plain is None else plain)
    ours, theirs = in_turns(partial(timed_fit, formula, data, **options), plain)
    report(work, ours, "the plain fit", theirs)


def timed_first(data, question):
    """Return the times of a question put to a fresh fit, and of that fit."""
    begun = time.perf_counter()
    fit = lpsfrail(FORMULA, data)
    middle = time.perf_counter()
    question(fit)
    return time.perf_counter() - middle, middle - begun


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


def small():
    model = "Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd()
    timers = (partial(timer, *model) for timer in (timed_fit, timed_summary, timed_r, timed_rust))
    ours, whole, in_r, in_rust = in_turns(*timers, rounds=15)
    report("CGD", ours, "`coxph`", in_r)
    report("CGD", ours, "the Rust port", in_rust)
    report("CGD, with the summary", whole, "`coxph`", in_r)
    models = {"50 clusters of 20": (FORMULA, paper_data(50, 20))}
    for name in available(["tplant", "insem"]):
        models[name] = formula_of(shared_data(name).columns[3:]), shared_data(name)
    for work, model in models.items():
        ours, in_r = in_turns(partial(timed_fit, *model), partial(timed_r, *model))
        report(work, ours, "`coxph`", in_r)
    weighted = paper_data(200, 5).assign(w=20)
    beside_plain("1,000 exact times, each of weight 20", FORMULA, weighted, weights="w")


def medium():
    import surpyval

    data = paper_data(2000, 5)
    columns = data["time"], data[["z1", "z2"]].to_numpy(), 1 - data["status"]
    ours, cox, in_r, peer = in_turns(
        partial(timed_fit, FORMULA, data),
        partial(timed, lambda: coxfrail(FORMULA, data)),
        partial(timed_r, FORMULA, data),
        partial(timed, lambda: surpyval.CoxFrailty.fit(*columns, groups=data["id"])),
        rounds=3,
    )
    report("2,000 clusters of 5", ours, "`coxph`", in_r)
    report("2,000 clusters of 5", ours, "surpyval's `CoxFrailty`", peer)
    report("The same by `coxfrail`", cox, "`coxph`", in_r)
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
    cox = "Surv(time, status) ~ z1 + z2"
    ours, whole, in_r, in_rust = in_turns(
        partial(timed_fit, FORMULA, data),
        partial(timed_summary, FORMULA, data),
        partial(timed_r, cox, data),
        partial(timed_rust, cox, data),
    )
    report("A million rows", ours, "`coxph`, no frailty", in_r)
    report("A million rows, with the summary", whole, "the Rust port, no frailty", in_rust)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")
    times = np.linspace(1, 120, 100)
    for work, question in {
        "`test_ph()`": lambda fit: fit.test_ph(),
        "`concordance()`": lambda fit: fit.concordance(),
        "`frailties()`": lambda fit: fit.frailties(),
        "`predict`, 10,000 rows at 100 times": lambda fit: fit.predict(data[:10_000], times),
    }.items():
        ((ours, plain),) = in_turns(partial(timed_first, data, question), rounds=3)
        report(f"A million rows: {work}", ours, "the plain fit", plain)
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
        beside_plain(f"A million rows: {work}", formula, rows, data)


def huge():
    data = paper_data(2_000_000, 5)
    timers = (partial(timed_fit, FORMULA, rows) for rows in (data, paper_data(200_000, 5)))
    ours, million = in_turns(*timers)
    report("Ten million rows", ours, "a million", million)
    print(f"| Its peak memory beyond the data | {peak_megabytes(FORMULA, data):.0f} MB | | | |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)  # some of the models are wrong for their data
    print("| Work | Time | Peer | Its time | Ratio |\n|---|---|---|---|---|")
    for part in (small, medium, large, huge):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
