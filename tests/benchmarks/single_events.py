"""The coverage of limits when each subject has a frailty of their own, and at most one event.

python -m tests.benchmarks.single_events [replicates]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from lpsfrailty import lpsfrail

FORMULA = "Surv(time, status) ~ z + frailty(id)"
EFFECT = -0.7
TIMES = np.array([0.5, 2, 6])
DESIGNS = [(n, variance, 0.3) for n in (200, 1000) for variance in (0, 0.5, 2)] + [(929, 2, 0.014)]
"""The subjects, the frailty variance and the baseline hazard."""


def study(seed, n, variance, rate):
    """Return two arms with constant hazards, which are followed for 2 to 8 units of time."""
    rng = np.random.default_rng(seed)
    z, frailty = rng.integers(0, 2, n), rng.gamma(1 / variance, variance, n) if variance else 1
    event = rng.exponential(size=n) / (rate * frailty * np.exp(EFFECT * z))
    end = rng.uniform(2, 8, n)
    columns = {"id": range(n), "z": z, "time": np.minimum(event, end), "status": event < end}
    return pd.DataFrame(columns)


def greenwood_widths(data, times):
    """Return the widths of the Kaplan-Meier curve's 95% limits, from exact times."""
    data = data.sort_values("time")
    at_risk, events = np.arange(len(data), 0, -1), data["status"].to_numpy(dtype=float)
    last = np.searchsorted(data["time"], times) - 1
    survival = np.cumprod(1 - events / at_risk)[last]
    relative_variance = np.cumsum(events / (at_risk * np.maximum(at_risk - events, 1)))[last]
    return 2 * stats.norm.isf(0.025) * survival * np.sqrt(relative_variance)


def outcome(seed, n, variance, rate):
    """Return whether each limit holds the truth, and the curve's widths over Kaplan-Meier's."""
    data = study(seed, n, variance, rate)
    fit = lpsfrail(FORMULA, data)
    hazard = rate * TIMES
    survival = (1 + variance * hazard) ** (-1 / variance) if variance else np.exp(-hazard)
    lower, upper = np.r_[fit.conf_int(), fit.predict({"z": [0]}, TIMES)[["lower", "upper"]]].T
    truth = np.r_[EFFECT, survival]
    with np.errstate(divide="ignore"):
        widths = (upper - lower)[1:] / greenwood_widths(data.query("z == 0"), TIMES)
    return np.r_[(lower <= truth) & (truth <= upper), widths]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| Subjects | Variance | Hazard | Coefficient | Survival at 0.5 | At 2 | At 6 |")
    print("|---" * 7 + "|")
    for number, design in enumerate(DESIGNS):
        seeds = np.random.SeedSequence([8, number]).generate_state(replicates)
        found = np.array([outcome(int(seed), *design) for seed in seeds])
        shares, widths = found[:, :4].mean(axis=0), np.median(found[:, 4:], axis=0)
        curve = (
            f"{share:.1%}, {width:.2f}" for share, width in zip(shares[1:], widths, strict=True)
        )
        print(f"| {' | '.join([*map(str, design), f'{shares[0]:.1%}', *curve])} |", flush=True)
