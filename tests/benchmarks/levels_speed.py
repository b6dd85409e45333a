"""Processor seconds with several levels: python -m tests.benchmarks.levels_speed [peer] [million].

``peer`` also times R's glmmTMB, on a Poisson model of the rows split into 10 intervals.
``corners`` instead times the hardest analyses, each beside its target, and ``large`` times crossed
terms of 5,000 and 20,000 groups.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lpsfrailty import lpsfrail, relationship_matrix
from tests.benchmarks.levels import BASE, crossed, nested, slope
from tests.benchmarks.levels_corners import CORNERS, nearby_centres, plain_fit
from tests.benchmarks.levels_pedigree import FORMULA, SUBSET
from tests.helpers import available, shared_data

DESIGNS = {
    "nested, 100 x 20 x 5": lambda: nested(100, 20, 5, 1),
    "nested, 1,000 x 20 x 5": lambda: nested(1000, 20, 5, 1),
    "crossed, 200 x 50": lambda: crossed(200, 50, 50, 1),
    "slope, 200 x 50": lambda: slope(200, 50, 1),
}
PEER = """
suppressMessages({library(survival); library(glmmTMB)})
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
cuts <- quantile(rows$time[rows$status == 1], 1:9 / 10)
long <- survSplit(Surv(time, status) ~ ., rows, cut = cuts, episode = "piece")
model <- paste("status ~ factor(piece) + offset(log(time - tstart)) + z1 + z2 +", given[2])
cat(system.time(glmmTMB(as.formula(model), long, family = poisson))[["user.self"]])
"""


def least_seconds(work, repeats):
    found = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        found.append(time.process_time() - start)
    return min(found)


def seconds(formula, data, repeats=3, **options):
    def work():
        assert lpsfrail(formula, data, **options).converged

    return least_seconds(work, repeats)


def corners():
    """Time each analysis once, against the median of plain fits just before and after it."""
    plain = plain_fit()
    for name, (target, prepare) in CORNERS.items():
        work, before = prepare(), [least_seconds(plain, 1) for _ in range(5)]
        taken = least_seconds(work, 1)
        unit = statistics.median(before + [least_seconds(plain, 1) for _ in range(5)])
        ratio = f"{taken / unit:.0f} plain fits of {1000 * unit:.0f} ms"
        print(f"{name}: {taken:.2f} s, or {ratio}; the target is {target}", flush=True)


def large():
    for groups in (5_000, 20_000):
        designs = {"at random": crossed(2 * groups, groups, 5, 1), "nearby": nearby_centres(groups)}
        for name, (formula, data, *_) in designs.items():
            taken = seconds(formula, data, 1)
            print(f"{groups:,} groups crossed {name}, {len(data):,} rows: {taken:.1f}", flush=True)


def peer_seconds(formula, data):
    with tempfile.TemporaryDirectory() as folder:
        script, rows = Path(folder, "peer.R"), Path(folder, "rows.csv")
        script.write_text(PEER, "utf-8")
        data.to_csv(rows, index=False)
        command = ["Rscript", script, rows, formula.removeprefix(BASE)]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def usual_designs():
    for name, design in DESIGNS.items():
        formula, data, *_ = design()
        gamma, normal = (seconds(formula, data, distribution=d) for d in ("gamma", "lognormal"))
        peer = f", glmmTMB {peer_seconds(formula, data):.1f}" if "peer" in sys.argv else ""
        print(f"{name}: gamma {gamma:.3f}, lognormal {normal:.3f}{peer}", flush=True)
    if available(["minnbreast"]):
        data, start = shared_data("minnbreast"), time.process_time()
        related = relationship_matrix(data["id"], data["fatherid"], data["motherid"])
        seconds(FORMULA, data, 1, subset=SUBSET, correlation={"id": related})
        print(f"minnbreast, with its pedigree: {time.process_time() - start:.2f}", flush=True)
    if "million" in sys.argv:
        formula, data, *_ = nested(2000, 100, 5, 1)
        one, two = seconds(BASE + "frailty(id)", data, 1), seconds(formula, data, 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"a million rows: one level {one:.1f}, nested {two:.1f}, peak {peak:.0f} MB")


if __name__ == "__main__":
    commands = [command for command in (corners, large) if command.__name__ in sys.argv]
    for command in commands or [usual_designs]:
        command()
