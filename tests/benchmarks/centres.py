"""Coverage of each centre's own hazard ratio, from ``contrast(by="centre")``.

Run ``python -m tests.benchmarks.centres [data sets]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail

FORMULA = "Surv(time, status) ~ treat + (1 + treat | centre)"
DESIGNS = [(10, 0.1), (10, 0.3), (10, 0.5), (25, 0.3), (50, 0.1), (50, 0.3)]
"""The number of centres, and the standard deviation of their log hazard ratios."""


def trial(n_centres, slope_deviation, seed):
    """Return a trial with 20 to 100 patients a centre, and each centre's true hazard ratio."""
    rng = np.random.default_rng([n_centres, seed])
    centre = np.repeat(np.arange(n_centres), rng.integers(20, 101, n_centres))
    treat = rng.integers(0, 2, len(centre))
    log_ratio = rng.normal(-0.4, slope_deviation, n_centres)
    rate = 0.2 * np.exp(rng.normal(0, 0.4, n_centres)[centre] + log_ratio[centre] * treat)
    event, censoring = rng.exponential(1 / rate), rng.uniform(2, 10, len(centre))
    columns = {"time": np.minimum(event, censoring), "status": event <= censoring}
    return pd.DataFrame(columns | {"treat": treat, "centre": centre}), np.exp(log_ratio)


def coverage(n_centres, slope_deviation, seed):
    """Return the share of one trial's centres whose limits hold their true ratio."""
    data, truth = trial(n_centres, slope_deviation, seed)
    table = lpsfrail(FORMULA, data).contrast("treat", by="centre")
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def main(n_sets=200):
    warnings.simplefilter("ignore")
    for design in DESIGNS:
        shares = [coverage(*design, seed) for seed in range(n_sets)]
        error = np.std(shares) / np.sqrt(n_sets)
        print(f"{design}: {np.mean(shares):.1%} (standard error {error:.1%})", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
