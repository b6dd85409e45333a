"""Simulated data with a known truth, for the tests and the benchmarks."""

import numpy as np
import pandas as pd

from lpsfrailty import simulate

FORMULA = "Surv(time, status) ~ z1 + z2 + frailty(id)"
COUNTING = "Surv(start, time, status) ~ z1 + z2 + frailty(id)"
INTERVAL = "Surv(lower, upper, type='interval2') ~ z1 + z2 + frailty(id)"
BETA = np.array([np.log(2), -0.15])
VARIANCE = 2 / 3

INVERSE_CUMULATIVE_HAZARDS = {
    **{f"Weibull {shape}": lambda h, a=shape: 70 * h ** (1 / a) for shape in (0.3, 0.5, 1, 2, 5)},
    "Gompertz": lambda h: np.log1p(h / 0.05) / 0.05,
    "log-logistic": lambda h: 50 * np.expm1(np.minimum(h, 500)) ** (1 / 3),
    "step": lambda h: np.interp(h, [0, 0.2, 1.2, 1.2 + 1e6], [0, 20, 40, 40 + 1e6 / 0.015]),
}


def clusters(rng, n_clusters, size, variance=VARIANCE):
    """Return the paper's covariates, and each row's frailty."""
    n = n_clusters * size
    data = pd.DataFrame({"z1": rng.integers(0, 2, n), "z2": rng.standard_normal(n)})
    data["id"] = np.repeat(np.arange(n_clusters), size)
    frailty = rng.gamma(1 / variance, variance, n_clusters) if variance else np.ones(n_clusters)
    return data, frailty[data["id"]]


def observe(data, times, limit):
    return data.assign(time=np.minimum(times, limit), status=(times <= limit).astype(int))


def with_hazard(name, seed, n_clusters=400, size=5):
    """The paper's model with another baseline, and censoring at an exponential time."""
    rng = np.random.default_rng(seed)
    data, frailty = clusters(rng, n_clusters, size)
    risk = frailty * np.exp(data[["z1", "z2"]].to_numpy() @ BETA)
    times = INVERSE_CUMULATIVE_HAZARDS[name](rng.exponential(size=len(data)) / risk)
    return observe(data, times, rng.exponential(8 * np.median(times), len(data)))


def with_sine(seed, n_clusters=1500, size=4, effect=np.sin):
    """A covariate x, uniform from -3 to 3, with a smooth effect."""
    rng = np.random.default_rng(seed)
    data, frailty = clusters(rng, n_clusters, size)
    data["x"] = rng.uniform(-3, 3, len(data))
    risk = frailty * np.exp(BETA[0] * data["z1"] + effect(data["x"]))
    times = 70 * (rng.exponential(size=len(data)) / risk) ** (1 / 5)
    return observe(data, times, rng.exponential(330, len(data)))


def rising(times):
    return -1 + times / 5


def with_varying(seed, n_clusters=1500, size=4, effect=rising, variance=VARIANCE):
    """z1 has a log hazard ratio ``effect(t)`` over a follow-up of 10; the baseline is 0.2."""
    rng = np.random.default_rng(seed)
    data, frailty = clusters(rng, n_clusters, size, variance)
    target = rng.exponential(size=len(data)) / (0.2 * frailty * np.exp(BETA[1] * data["z2"]))
    grid = np.linspace(0, 10, 2001)
    cumulative = np.r_[0, np.cumsum(np.exp(effect((grid[1:] + grid[:-1]) / 2)) * np.diff(grid))]
    times = np.where(data["z1"] == 1, np.interp(target, cumulative, grid, right=np.inf), target)
    return observe(data, times, np.minimum(rng.exponential(40, len(data)), 10))


def with_visits(data, spacing, seed):
    """Keep only the visits around each event; each row has its own first visit."""
    phase = np.random.default_rng(seed).uniform(0, spacing, len(data))
    before = phase + spacing * np.floor((data["time"] - phase) / spacing)
    event = data["status"] == 1
    return data.assign(
        lower=np.where(event, np.maximum(before, 0), data["time"]),
        upper=np.where(event, before + spacing, np.nan),
    )


def truncated_pairs(seed, n_clusters=6000, youngest=30):
    """Pairs on the age scale, who are seen only if both survive to their entry."""
    data = simulate(n_clusters, 2, censoring=0, seed=seed)
    rng = np.random.default_rng([seed, 1])
    data["start"] = rng.uniform(youngest, 70, len(data))
    data = data[(data["time"] > data["start"]).groupby(data["id"]).transform("all")]
    return observe(data, data["time"], data["start"] + rng.uniform(10, 60, len(data)))


def split_rows(data, cuts):
    """Cut each row in two at its time in ``cuts``, where that falls within it."""
    data = data if "start" in data else data.assign(start=0.0)
    cuts = np.broadcast_to(cuts, len(data))
    inside = ((data["start"] < cuts) & (cuts < data["time"])).to_numpy()
    early = data[inside].assign(time=cuts[inside], status=0)
    late = data.assign(start=np.where(inside, cuts, data["start"]))
    return pd.concat([early, late], ignore_index=True)


def marginal_survival(times, z1, z2):
    """The true population survival in the paper's model."""
    hazard = (np.asarray(times) / 70) ** 5 * np.exp(BETA[0] * z1 + BETA[1] * z2)
    return (1 + VARIANCE * hazard) ** (-1 / VARIANCE)
