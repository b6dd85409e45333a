"""Study data whose times are awkward, with a known truth.

Every shape has coefficients 0.7 and 0.3 on x and z, and a gamma frailty of variance 0.5. It
returns the data, some times, and the true marginal survival at those times for x = z = 0.
"""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, status) ~ x + z + frailty(id)"
BETA, VARIANCE = np.array([0.7, 0.3]), 0.5


def draw(rng, n_clusters=250, size=4, variance=VARIANCE):
    """Return covariates, and the value of the baseline cumulative hazard at each row's event."""
    data = pd.DataFrame({"id": np.arange(n_clusters).repeat(size)})
    data = data.assign(x=rng.integers(0, 2, len(data)), z=rng.standard_normal(len(data)))
    frailty = rng.gamma(1 / variance, variance, n_clusters)[data["id"]] if variance else 1
    risk = frailty * np.exp(data[["x", "z"]].to_numpy() @ BETA)
    return data, rng.exponential(size=len(data)) / risk


def seen(data, event, end, hazard_at):
    """Censor, and add the truth from the cumulative hazard at some times."""
    data = data.assign(time=np.minimum(event, end), status=(event <= end).astype(int))
    hazard = np.array(list(hazard_at.values()))
    return data, np.array(list(hazard_at), float), (1 + VARIANCE * hazard) ** (-1 / VARIANCE)


def exact(rng):
    data, level = draw(rng)
    return seen(data, 8 * level ** (1 / 1.5), rng.uniform(4, 24, 1000), {2: 0.125, 8: 1})


def years(rng, rate=0.15):
    data, level = draw(rng)
    return seen(data, np.ceil(level / rate), 10, {t: rate * t for t in (1, 2, 5, 9)})


def three_visits(rng):
    """A third or more of those at risk fail between two visits."""
    data, level = draw(rng)
    return seen(data, np.ceil(level / 0.4), 3, {1: 0.4, 2: 0.8, 3: 1.2})


def years_with_exact_censoring(rng):
    data, level = draw(rng)
    end = rng.uniform(2, 12, 1000)
    return seen(data, np.ceil(level / 0.15), end, {1: 0.15, 3: 0.45, 6: 0.9})


def completed_years(rng):
    """Times are rounded down, so the first year's events are at 0."""
    data, level = draw(rng)
    return seen(data, np.floor(level / 0.15), 9, {0: 0.15, 1: 0.3, 4: 0.75})


def months_in_days(rng):
    data, level = draw(rng)
    event = np.round(30.4375 * np.ceil(level / 0.05))
    return seen(data, event, 731, {30: 0.05, 91: 0.15, 365: 0.6})


def day_zero(rng, zero=0.0):
    """Deaths on the table: about a sixth of the events."""
    data, level = draw(rng, 150, 2)
    event = np.where(level < 0.08, zero, np.ceil((level - 0.08) / 0.002))
    return seen(data, event, rng.integers(300, 900, 300), {1: 0.082, 10: 0.1, 200: 0.48})


def day_zero_as_a_hundredth(rng):
    return day_zero(rng, 0.01)


def visits(rng, n_clusters=400):
    """Events are found every 180 days, give or take 4."""
    data, level = draw(rng, n_clusters)
    event = 180 * np.ceil(level / 0.25) + rng.integers(-4, 5, len(data))
    return seen(data, event, 1400, {190: 0.25, 300: 0.25, 450: 0.5, 1000: 1.25})


def uneven_visits(rng):
    """Visits at 1, 3, 6, 12, 24 and 36 months, with normal jitter, in a small study."""
    data, level = draw(rng, 100, 3)
    plan = np.array([1, 3, 6, 12, 24, 36, 1e3])
    event = plan[np.minimum(np.searchsorted(plan, level / 0.05), 6)] + rng.normal(0, 0.15, 300)
    return seen(data, event, 38, {2: 0.05, 9: 0.3, 18: 0.6, 30: 1.2})


def heavy_tie(rng):
    """Exact times, but for a screening at time 5."""
    data, level = draw(rng)
    event = np.where(level < 0.5, level, np.maximum(level - 0.4, 0.5)) * 10
    return seen(data, event, rng.uniform(4, 25, 1000), {4.9: 0.49, 5: 0.9, 8: 1.2})


def heaped(rng):
    """A third of the times, in days, are remembered only to the next 30."""
    data, level = draw(rng)
    unit = np.where(rng.random(1000) < 1 / 3, 30, 1)
    return seen(data, unit * np.ceil(level / 0.003 / unit), 360, {30: 0.09, 90: 0.27, 300: 0.9})


def cure(rng):
    """The hazard ends at time 2, and follow-up goes on to 20."""
    data, level = draw(rng)
    event = np.where(level < 0.6, level / 0.3, np.inf)
    return seen(data, event, rng.uniform(1, 20, 1000), {1: 0.3, 3: 0.6, 15: 0.6})


def far_out(rng, status=0, count=1, time=9999):
    """Weeks of gestation, with a code for a missing value among them."""
    data, level = draw(rng, 500, 2)
    found = seen(data, 40 * level ** (1 / 25), 43, {t: (t / 40) ** 25 for t in (36, 39, 41)})
    found[0].loc[: 2 * count - 1 : 2, ["time", "status"]] = time, status
    return found


def far_out_event(rng):
    return far_out(rng, 1)


def five_far_out(rng):
    return far_out(rng, 0, 5, 99)


SHAPES = [
    exact,
    years,
    three_visits,
    years_with_exact_censoring,
    completed_years,
    months_in_days,
    day_zero,
    day_zero_as_a_hundredth,
    visits,
    uneven_visits,
    heavy_tie,
    heaped,
    cure,
    far_out,
    far_out_event,
    five_far_out,
]

STEP_EFFECT = "Surv(start, time, status) ~ age:factor(period) + frailty(id)"


def step_effect(rng, cut=0.5):
    """Age, about 60, has a slope of -0.05 until the cut, and none after it."""
    data, _ = draw(rng)
    data["age"], frailty = rng.normal(60, 15, 1000), rng.gamma(2, 0.5, 250)[data["id"]]
    level, early = rng.exponential(size=1000) / frailty, np.exp(-0.05 * (data["age"] - 60))
    time = np.where(level < early * cut, level / early, level - early * cut + cut)
    data = data.assign(time=np.minimum(time, 3), status=(time < 3).astype(int), start=0.0, period=1)
    late = data["time"] > cut
    first = data.assign(time=np.minimum(data["time"], cut), status=data["status"] * ~late)
    return pd.concat([first, data[late].assign(start=cut, period=2)], ignore_index=True)


def small_strata(rng, n_strata, size, confounded=False, shapes=0.0):
    """Strata differ in level; with ``shapes`` in Weibull shape too, and x may follow the level."""
    data, level = draw(rng, n_strata, size, variance=0)
    effect = rng.normal(0, 0.8, n_strata)[data["id"]]
    x = (rng.logistic(size=len(data)) < 2 * effect * confounded).astype(int)
    level = level * np.exp(BETA[0] * (data["x"] - x) - effect)
    event = level ** (np.exp(rng.normal(0, shapes, n_strata))[data["id"]] / 1.5)
    return seen(data.assign(x=x), event, rng.exponential(4, len(data)), {})[0]


def skewed_confounder(rng):
    """w is lognormal and acts through its log; x follows log w, and has no effect."""
    data, _ = draw(rng)
    log_w = rng.normal(0, 1.5, 1000)
    data = data.assign(w=np.exp(log_w), x=(log_w + rng.normal(0, 1.5, 1000) > 0).astype(int))
    event = rng.exponential(size=1000) / (rng.gamma(2, 0.5, 250)[data["id"]] * np.exp(log_w / 2))
    return seen(data, event, rng.exponential(4, 1000), {})[0]
