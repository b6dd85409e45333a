"""Processor seconds with several levels: python -m tests.benchmarks.levels_speed [peer] [million].

``peer`` also times R's glmmTMB, on a Poisson model of the rows split into 10 intervals.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lpsfrailty import lpsfrail, relationship_matrix
from tests.benchmarks.levels import BASE, crossed, nested, slope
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


def seconds(formula, data, repeats=3, **options):
    found = []
    for _ in range(repeats):
        start = time.process_time()
        assert lpsfrail(formula, data, **options).converged
        found.append(time.process_time() - start)
    return min(found)


def peer_seconds(formula, data):
    with tempfile.TemporaryDirectory() as folder:
        script, rows = Path(folder, "peer.R"), Path(folder, "rows.csv")
        script.write_text(PEER, "utf-8")
        data.to_csv(rows, index=False)
        command = ["Rscript", script, rows, formula.removeprefix(BASE)]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


if __name__ == "__main__":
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
