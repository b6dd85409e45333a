"""Small seeded samples, drawn without the package so that they stay the same as it changes."""

import numpy as np
import pandas as pd


def covariates(rng, size):
    return pd.DataFrame(
        {
            "z1": rng.integers(0, 2, size),
            "z2": rng.normal(size=size),
            "grade": rng.choice(["a", "b", "c"], size),
            "site": rng.choice(["north", "south"], size),
            "exposure": rng.uniform(-0.3, 0.3, size),
            "frequency": rng.integers(1, 3, size),
            "row_weight": rng.uniform(1, 4, size),
        }
    )


def with_outcomes(rng, data, log_frailty):
    """Add Weibull event times, censored by time 10."""
    log_hazard = 0.7 * data["z1"] - 0.3 * data["z2"] + log_frailty
    event_time = 5 * (rng.exponential(size=len(data)) / np.exp(log_hazard)) ** (1 / 1.5)
    censoring_time = rng.uniform(3, 10, len(data))
    return data.assign(
        time=np.minimum(event_time, censoring_time),
        status=(event_time <= censoring_time).astype(int),
    )


def clustered(n_clusters=50, size=4, variance=0.6, seed=1):
    """Return clusters with a gamma frailty, one row for each person."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), size)
    data = covariates(rng, len(cluster)).assign(
        id=cluster + 1,
        person=np.arange(len(cluster)) + 1,
        cluster_weight=rng.uniform(1, 4, n_clusters)[cluster],
    )
    frailty = rng.gamma(1 / variance, variance, n_clusters)
    return with_outcomes(rng, data, np.log(frailty)[cluster])


def homogeneous():
    """Return clusters that each span the range of times, so that the variance is estimated at 0."""
    data = clustered(variance=1e-6)
    return data.assign(id=data["time"].rank().astype(int) % 50 + 1)


def with_eventless_level():
    data = clustered()
    unobserved = data.index[data["status"] == 0][:12]
    data.loc[unobserved, "grade"] = "d"
    return data


def with_heavy_tie():
    """Return times heaped at 2, which a smooth baseline cannot follow."""
    data = clustered(70)
    return data.assign(time=data["time"].mask(data["time"].between(2, 3), 2.0))


def in_whole_units():
    data = clustered()
    return data.assign(time=np.ceil(data["time"] * 4) / 4)


def with_events_at_time_0():
    data = clustered()
    return data.assign(time=np.floor(data["time"] * 2) / 2)


def with_missing_values():
    data = clustered()
    return data.assign(z2=data["z2"].mask(data["person"] % 17 == 0))


def truncated():
    """Return the pairs in which both members survive to their entry."""
    data = clustered(130, 2)
    data["start"] = np.random.default_rng(2).uniform(0, 1, len(data))
    return data[(data["time"] > data["start"]).groupby(data["id"]).transform("all")]


def interval_censored():
    data = clustered(40)
    first_visit = np.random.default_rng(3).uniform(0, 1.5, len(data))
    last_clear_visit = (data["time"] - first_visit) // 1.5 * 1.5 + first_visit
    return data.assign(
        lower=last_clear_visit.clip(lower=0),
        upper=(last_clear_visit + 1.5).where(data["status"] == 1),
    )


def multilevel(n_centres=12, n_clusters=60, size=4, slope_sd=0.0, crossed_sd=0.0):
    """Return clusters within centres, crossed with surgeons, with a slope for each centre."""
    data, rng = clustered(n_clusters, size), np.random.default_rng(4)
    cluster = data["id"].to_numpy() - 1
    centre, surgeon = cluster % n_centres, rng.integers(0, 8, len(data))
    log_frailty = (
        rng.normal(0, 0.6, n_clusters)[cluster]
        + rng.normal(0, 0.6, n_centres)[centre]
        + rng.normal(0, slope_sd, n_centres)[centre] * data["z1"]
        + rng.normal(0, crossed_sd, 8)[surgeon]
    )
    return with_outcomes(rng, data.assign(centre=centre + 1, surgeon=surgeon + 1), log_frailty)


def twins(n_pairs=60):
    """Return twins, identical in the even pairs, and their pedigree."""
    data, rng = clustered(n_pairs, 2), np.random.default_rng(5)
    identical = data["id"] % 2 == 0
    shared = np.where(identical, 1.0, 0.5)
    genetic = np.sqrt(shared) * np.repeat(rng.normal(size=n_pairs), 2)
    genetic += np.sqrt(1 - shared) * rng.normal(size=len(data))
    children = pd.DataFrame(
        {
            "id": data["person"],
            "father": data["id"] + 10_000,
            "mother": data["id"] + 20_000,
            "identical": data["id"].where(identical),
        }
    )
    parents = pd.DataFrame({"id": pd.concat([children["father"], children["mother"]]).unique()})
    return with_outcomes(rng, data, genetic), pd.concat([children, parents], ignore_index=True)


def recurrent(n_subjects=60, variance=0.7, death_rate=0.1, seed=6):
    """Return start-stop rows of recurrences, which end at death or censoring."""
    rng = np.random.default_rng(seed)
    subjects = covariates(rng, n_subjects).assign(id=np.arange(n_subjects) + 1)
    subjects["centre"] = subjects["id"] % 12 + 1
    rows = []
    for subject in subjects.to_dict("records"):
        frailty = rng.gamma(1 / variance, variance)
        death_time = rng.exponential() / (death_rate * frailty * np.exp(0.3 * subject["z1"]))
        censoring_time = rng.uniform(5, 10)
        end = min(death_time, censoring_time)
        rate = 0.35 * frailty * np.exp(-0.5 * subject["z1"] + 0.3 * subject["z2"])
        start = 0.0
        while (stop := start + rng.exponential() / rate) < end:
            rows.append(subject | {"start": start, "time": stop, "status": 1, "death": 0})
            start = stop
        died = int(death_time < censoring_time)
        rows.append(subject | {"start": start, "time": end, "status": 0, "death": died})
    return pd.DataFrame(rows).eval("gap = time - start")


def recurrent_in_whole_units(unit=0.1):
    data = recurrent()
    data[["start", "time"]] = np.ceil(data[["start", "time"]] / unit) * unit
    return data[data["time"] > data["start"]]


def once_only():
    """Return rows in which the event is recorded only the first time."""
    data = recurrent(100)
    return data.assign(status=data["status"].where(data["start"] == 0, 0))


def recurrent_with_late_entry():
    data = recurrent(80)
    entry = data["id"] % 4 * 0.3
    return data.assign(start=np.maximum(data["start"], entry))[data["time"] > entry]


def recurrent_at_regular_times():
    """Return recurrences more even than a Poisson process's, so that the variance is at 0."""
    rng = np.random.default_rng(7)
    rows = []
    for subject in recurrent().drop_duplicates("id", keep="last").to_dict("records"):
        times = np.arange(rng.uniform(0, 3), subject["time"], 3)
        for start, stop in zip([0, *times], times, strict=False):
            rows.append(subject | {"start": start, "time": stop, "status": 1, "death": 0})
        rows.append(subject | {"start": max(times, default=0.0)})
    return pd.DataFrame(rows)


def recurrent_with_heavy_tie():
    """Return recurrences of which those between times 2 and 3.5 are heaped at 2."""
    data = recurrent(90)
    heaped = data["time"].between(2, 3.5) & (data["status"] == 1)
    data["time"] = data["time"].mask(heaped, 2.0)
    data["start"] = data.groupby("id")["time"].shift(fill_value=0.0)
    return data[data["time"] > data["start"]]


def imputed(data, n_imputations=3):
    """Return copies of the data in which ``z2`` is drawn anew for a fifth of the clusters."""
    rng = np.random.default_rng(8)
    unknown = data["id"] % 5 == 0
    draws = rng.normal(size=(n_imputations, data["id"].max() + 1))
    return [data.assign(z2=data["z2"].mask(unknown, draw[data["id"]])) for draw in draws]
