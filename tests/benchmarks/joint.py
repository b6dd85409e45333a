"""Recovery and speed of the joint model.

python -m tests.benchmarks.joint recovery SUBJECTS REPLICATES
python -m tests.benchmarks.joint speed SUBJECTS...
"""

import sys
import time
import warnings

import numpy as np

from lpsfrailty import lpsfrail
from lpsfrailty._joint import jointfrail
from lpsfrailty._simulate_joint import simulate_joint
from tests.helpers import available, shared_data

FORMULA, TERMINAL = "Surv(start, stop, event) ~ z1 + z2 + frailty(id)", "death ~ z1 + z2"


def recovery(subjects, replicates):
    print("power, failures; bias and coverage of four coefficients, the variance and the power")
    for power in (-0.5, 0, 0.8, 2):
        found, failures = [], 0
        for seed in range(replicates):
            data = simulate_joint(subjects, power=power, seed=[seed, int(10 * power + 5)])
            fit = jointfrail(FORMULA, data, terminal=TERMINAL)
            frailty = fit.frailty_summary().loc[["variance", "power"]]
            found.append(np.vstack([np.log(fit.hazard_ratios().iloc[:, :3]), frailty]))
            failures += not fit.converged or np.isnan(found[-1]).any()
        estimate, lower, upper = np.array(found).T - np.c_[[-0.5, 0.3, -0.3, 0.5, 0.8, power]]
        covered = ((lower <= 0) & (upper >= 0)).mean(axis=1)
        print(power, failures, estimate.mean(axis=1).round(3), covered.round(2), flush=True)


def speed(*sizes):
    cases = [(size, simulate_joint(size, seed=1), "z1 + z2") for size in sizes]
    for name in available(["readmission_joint"]):
        cases.append((name, shared_data(name), "chemo + female + dukesC + dukesD"))
    for name, data, terms in cases:
        formula, seconds = f"Surv(start, stop, event) ~ {terms} + frailty(id)", []
        for fit, options in ((jointfrail, {"terminal": f"death ~ {terms}"}), (lpsfrail, {})):
            runs = []
            for _ in range(3 if len(data) < 50_000 else 1):
                begun = time.process_time()
                fit(formula, data, **options)
                runs.append(time.process_time() - begun)
            seconds.append(min(runs))
        print(f"{name}: {seconds[0]:.3f} s, {seconds[0] / seconds[1]:.1f} times one level")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"recovery": recovery, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
