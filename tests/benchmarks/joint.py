"""Recovery and speed of the joint model.

python -m tests.benchmarks.joint recovery SUBJECTS REPLICATES [OPTION=VALUE ...]
python -m tests.benchmarks.joint speed [SUBJECTS ...]

The options are simulate_joint's, such as frailty_variance=0.1, or powers=[0,1].
"""

import ast
import sys
import time
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import DataError, jointfrail, lpsfrail, simulate_joint
from tests.helpers import available, shared_data

FORMULA, TERMINAL = "Surv(start, stop, event) ~ z1 + z2 + frailty(id)", "death ~ z1 + z2"
NAMES = ["z1", "z2", "death z1", "death z2", "variance", "power"]


def recovery(subjects, replicates, powers=(-0.5, 0, 0.8, 2), **options):
    known = {key: options[key] for key in ("distribution", "timescale") if key in options}
    for power in powers:
        found, flags = [], []
        truth = [-0.5, 0.3, -0.3, 0.5, options.get("frailty_variance", 0.8), power]
        for number in range(replicates):
            seed = [number, subjects, int(10 * power + 100)]
            try:
                data = simulate_joint(subjects, power=power, seed=seed, **options)
                fit = jointfrail(FORMULA, data, terminal=TERMINAL, **known)
            except DataError:
                continue
            frailty = fit.frailty_summary().loc[["variance", "power"]]
            limits = np.vstack([np.log(fit.hazard_ratios().iloc[:, :3]), frailty])
            if fit.converged and not np.isnan(limits).any():
                found.append(limits)
                unidentified = "is not identified" in " ".join(str(fit.summary()).split())
                flags.append([unidentified, fit.test_power().pvalue < 0.05])
        estimate, lower, upper = np.array(found).T - np.c_[truth]
        rows = {
            "bias": estimate.mean(axis=1),
            "median bias": np.median(estimate, axis=1),
            "spread": estimate.std(axis=1),
            "coverage": ((lower <= 0) & (upper >= 0)).mean(axis=1),
        }
        vague, rejected = np.mean(flags, axis=0)
        print(
            f"{subjects} subjects, power {power}: {replicates - len(found)} of {replicates} "
            f"failed; power not identified in {vague:.1%}, and 0 rejected in {rejected:.1%}"
        )
        print(pd.DataFrame(rows, NAMES).T.round(3), flush=True)


def _seconds(fit, formula, data, **options):
    runs = []
    for _ in range(5 if len(data) < 100_000 else 1):
        begun = time.perf_counter()
        fit(formula, data, progress=False, **options)
        runs.append(time.perf_counter() - begun)
    return min(runs)


def speed(*sizes):
    terms = "chemo + female + dukesC + dukesD"
    cases = [(name, shared_data(name), terms) for name in available(["readmission_joint"])]
    for size in sizes or (2000, 20_000, 200_000):
        cases.append((f"{size:,} subjects", simulate_joint(size, seed=1), "z1 + z2"))
    for name, data, terms in cases:
        formula = f"Surv(start, stop, event) ~ {terms} + frailty(id)"
        seconds = _seconds(jointfrail, formula, data, terminal=f"death ~ {terms}")
        print(
            f"{name}, {len(data):,} rows: {seconds:.3f} s, "
            f"{1e6 * seconds / data['id'].nunique():.0f} microseconds a subject, "
            f"{seconds / _seconds(lpsfrail, formula, data):.1f} times the one-level fit",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = [word.partition("=") for word in sys.argv[2:]]
    {"recovery": recovery, "speed": speed}[sys.argv[1]](
        *(int(key) for key, _, value in given if not value),
        **{k: v if v.isalpha() else ast.literal_eval(v) for k, _, v in given if v},
    )
