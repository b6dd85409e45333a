"""Simulated data on which a search for the maximum can go wrong."""

from string import ascii_letters

import numpy as np
import pandas as pd

ILLNESS = "Surv(start, stop, status) ~ x + frailty(id)"
ILLNESS_OPTIONS = {"terminal": "death ~ x", "recurs": False}
ARM_SLOPES = "Surv(time, status) ~ arm + (1 + arm | centre)"
COHORT = "Surv(time, status) ~ x + z + frailty(id)"


def illness_and_death(seed, n=500, variance=1.0, power=1.0):
    """An event that happens once, and death, which say little of the frailty that links them."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    frailty = rng.gamma(1 / variance, variance, n) if variance else np.ones(n)
    illness = rng.exponential(size=n) / (0.25 * frailty * np.exp(-0.5 * x))
    death = rng.exponential(size=n) / (0.12 * frailty**power * np.exp(-0.3 * x))
    end = np.minimum(death, rng.uniform(2, 6, n))
    fell_ill, died = illness < end, death == end
    people = pd.DataFrame({"id": np.arange(n), "x": x})
    well = people.assign(
        start=0.0, stop=np.minimum(illness, end), status=fell_ill, death=died & ~fell_ill
    )
    ill = people.assign(start=illness, stop=end, status=False, death=died)[fell_ill]
    rows = pd.concat([well, ill]).astype({"status": int, "death": int})
    return rows.sort_values(["id", "start"], ignore_index=True)


def _followed(data, log_hazard, rng):
    event_time = rng.exponential(5, len(data)) / np.exp(log_hazard)
    censoring_time = rng.uniform(2, 10, len(data))
    return data.assign(
        time=np.minimum(event_time, censoring_time), status=(event_time <= censoring_time) * 1
    )


def trial(seed, n_arms=3, n_centres=30, size=40):
    """Centres that differ in their level of risk, but not in the effects of the arms."""
    rng = np.random.default_rng(seed)
    centre = np.repeat(np.arange(n_centres), size)
    arm = rng.integers(0, n_arms, len(centre))
    data = pd.DataFrame({"centre": centre, "arm": np.array(list(ascii_letters))[arm]})
    return _followed(data, rng.normal(0, 0.4, n_centres)[centre] - 0.6 * arm / n_arms, rng)


def with_reference(data, level):
    """Return a trial's data with another arm as the reference level."""
    others = sorted(set(data["arm"]) - {level})
    return data.assign(arm=pd.Categorical(data["arm"], [level, *others]))


def cohort(seed, n=400, slope=0.5):
    """Clusters of four, with the log hazard ratios ``slope`` for x and -0.5 for z."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": np.arange(n) // 4, "x": rng.standard_normal(n), "z": rng.integers(0, 2, n)}
    )
    log_frailty = np.log(rng.gamma(2, 0.5, n // 4))[data["id"]]
    return _followed(data, log_frailty + slope * data["x"] - 0.5 * data["z"], rng)
