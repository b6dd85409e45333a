"""Coverage of each centre's own hazard ratio, and the share of centres outside a funnel's limits.

Run ``python -m tests.benchmarks.centres ratios [data sets]``, or the same with ``funnel``, or with
``nested`` for the ratios under ``(1 | centre/treat)``.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lpsfrailty import lpsfrail

FORMULA = "Surv(time, status) ~ treat + (1 + treat | centre)"
NESTED = "Surv(time, status) ~ treat + (1 | centre/treat)"
DESIGNS = [(10, 0.1), (10, 0.3), (10, 0.5), (25, 0.3), (50, 0.1), (50, 0.3)]
"""The number of centres, and the standard deviation of their log hazard ratios."""
FUNNELS = [(10, 0), (50, 0), (10, 0.4), (50, 0.4)]
"""The number of centres, and the standard deviation of their log frailties."""


def trial(n_centres, slope_deviation, seed, deviation=0.4):
    """Return a trial with 20 to 100 patients a centre, and each centre's true hazard ratio."""
    rng = np.random.default_rng([n_centres, seed])
    centre = np.repeat(np.arange(n_centres), rng.integers(20, 101, n_centres))
    treat = rng.integers(0, 2, len(centre))
    log_ratio = rng.normal(-0.4, slope_deviation, n_centres)
    rate = 0.2 * np.exp(rng.normal(0, deviation, n_centres)[centre] + log_ratio[centre] * treat)
    event, censoring = rng.exponential(1 / rate), rng.uniform(2, 10, len(centre))
    columns = {"time": np.minimum(event, censoring), "status": event <= censoring}
    return pd.DataFrame(columns | {"treat": treat, "centre": centre}), np.exp(log_ratio)


def coverage(n_centres, slope_deviation, seed, formula=FORMULA):
    """Return the share of one trial's centres whose limits hold their true ratio."""
    data, truth = trial(n_centres, slope_deviation, seed)
    table = lpsfrail(formula, data).contrast("treat", by="centre")
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def outside_funnel(n_centres, deviation, seed):
    """Return the share of one trial's centres outside the widest limits that the truth needs."""
    data, _ = trial(n_centres, 0, seed, deviation)
    fit = lpsfrail("Surv(time, status) ~ treat + frailty(centre)", data)
    lines = fit.plot_funnel(ax=Figure().add_subplot()).lines
    markers = "D" if deviation else "oD"
    marked = [line for line in lines if line.get_marker() in markers and not line.get_alpha()]
    return sum(len(line.get_xdata()) for line in marked) / n_centres


def main(study="ratios", n_sets=200):
    warnings.simplefilter("ignore")
    share_of, designs = {
        "ratios": (coverage, DESIGNS),
        "nested": (partial(coverage, formula=NESTED), DESIGNS),
        "funnel": (outside_funnel, FUNNELS),
    }[study]
    for design in designs:
        shares = [share_of(*design, seed) for seed in range(int(n_sets))]
        error = np.std(shares) / np.sqrt(len(shares))
        print(f"{design}: {np.mean(shares):.1%} (standard error {error:.1%})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
