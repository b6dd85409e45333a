"""Coverage and width of limits when a rare level often has no events.

Run with ``python -m tests.benchmarks.empty_level [data sets]``. There are 40 clusters of 5, with
a gamma frailty of variance 0.5. A quarter of the rows are in a level with a low hazard.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import coxfrail, lpsfrail

FORMULA = "Surv(time, status) ~ arm + rare + frailty(id)"
RATE, ARM, VARIANCE, TIME = 0.15, -0.5, 0.5, 3.0


def sample(log_ratio, rng):
    rows = np.arange(200)
    data = pd.DataFrame({"id": rows // 5, "arm": rows % 2, "rare": (rows % 8 < 2).astype(int)})
    frailty = rng.gamma(1 / VARIANCE, VARIANCE, 40)[data["id"]]
    event = rng.exponential(1 / (RATE * frailty * np.exp(ARM * data.arm + log_ratio * data.rare)))
    censoring = rng.uniform(2, 6, len(rows))
    return data.assign(time=np.minimum(event, censoring), status=(event < censoring).astype(int))


def true_values(log_ratio):
    """Return the truth of each quantity in ``limits``."""
    hazard = RATE * TIME * np.exp(np.add.outer([0, ARM], [0, log_ratio]))
    risk = 1 - (1 + VARIANCE * hazard) ** (-1 / VARIANCE)
    control, treated = risk @ [0.75, 0.25]
    return np.array([log_ratio, control, treated - control, risk[:, 1].mean()])


def limits(fit):
    by_arm = fit.standardize("arm", TIME, kind="risk")
    by_level = fit.standardize("rare", TIME, kind="risk")
    return {
        "coefficient": fit.conf_int().loc["rare"].to_numpy(),
        "risk, control arm": by_arm[["lower", "upper"]].to_numpy()[0],
        "risk difference": by_arm[["difference_lower", "difference_upper"]].to_numpy()[1],
        "risk, rare level": by_level[["lower", "upper"]].to_numpy()[1],
    }


def study(engine, log_ratio, n_sets):
    rng, truth = np.random.default_rng(1), true_values(log_ratio)
    sets = [sample(log_ratio, rng) for _ in range(n_sets)]
    events = np.array([data["status"] @ data["rare"] for data in sets])
    found = [limits(engine(FORMULA, data)) for data in sets]
    lower, upper = np.array([list(each.values()) for each in found]).T
    covered, empty = (truth >= lower.T) & (truth <= upper.T), events == 0
    print(
        f"\n{engine.__name__}: {events.mean():.1f} events in the level, none in {empty.mean():.0%}"
    )
    table = {
        "truth": truth,
        "coverage": covered.mean(axis=0),
        "coverage if none": covered[empty].mean(axis=0),
        "width if none": np.median((upper - lower)[:, empty], axis=1),
        "width if some": np.median((upper - lower)[:, ~empty], axis=1),
    }
    print(pd.DataFrame(table, list(found[0])).round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for fitter in (lpsfrail, coxfrail):
        for true_log_ratio in (-3.2, -2.3):
            study(fitter, true_log_ratio, int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
