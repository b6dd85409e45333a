"""Small simulated samples, with the same column names so that any question suits any model.

A row is at risk on (``start``, ``stop``] and belongs to a ``subject`` in cluster ``id``. The
covariates are the factor ``arm`` and the number ``x``. Follow-up ends between times 2 and 4.
"""

import numpy as np
import pandas as pd

from lpsfrailty import simulate_joint, simulate_states

ARMS = ["control", "treated"]
TIME_COLUMNS = ["start", "stop", "lower", "upper"]
CLUSTER_COLUMNS = ["id", "centre", "surgeon", "relative"]
X_COLUMNS = ["x", "x_imputed"]
COPY_SHIFT = 1000
"""What is added to a label for the copy of a subject or a cluster."""


def _factor(codes, levels):
    return pd.Categorical.from_codes(np.asarray(codes), levels)


def _followed(data, log_hazard, rng):
    """Add Weibull event times, censored between 2 and 4."""
    log_hazard = log_hazard - 0.6 * (data["arm"] == "treated") + 0.5 * data["x"]
    event_time = 2 * (rng.exponential(size=len(data)) / np.exp(log_hazard)) ** (1 / 1.3)
    censoring_time = rng.uniform(2, 4, len(data))
    return data.assign(
        start=0.0,
        stop=np.minimum(event_time, censoring_time),
        status=(event_time <= censoring_time).astype(int),
    )


def _subjects(n_clusters, size, rng):
    n = n_clusters * size
    cluster = np.repeat(np.arange(n_clusters), size)
    x = rng.standard_normal(n)
    return pd.DataFrame(
        {
            "subject": np.arange(n),
            "id": cluster,
            "arm": _factor(np.arange(n) % 2, ARMS),
            "x": x,
            "x_imputed": np.where(rng.random(n) < 0.2, rng.standard_normal(n), x),
            "site": _factor(rng.integers(0, 2, n), ["north", "south"]),
            "count": rng.integers(1, 3, n),
            "sampling_weight": rng.uniform(1, 5, n_clusters)[cluster],
        }
    )


def clustered(n_clusters=24, size=5):
    """Clusters with a gamma frailty of variance 1."""
    rng = np.random.default_rng(1)
    data = _subjects(n_clusters, size, rng)
    return _followed(data, np.log(rng.gamma(1, 1, n_clusters))[data["id"]], rng)


def empty_level():
    """The subjects who are ``spared`` have no events."""
    data = clustered()
    return data.assign(spared=((data["status"] == 0) & (data["subject"] % 3 == 0)).astype(int))


def curved():
    """A log hazard ratio that is U-shaped in x, so that a pspline does not shrink to a line."""
    rng = np.random.default_rng(1)
    data = _subjects(24, 5, rng)
    return _followed(data, np.log(rng.gamma(1, 1, 24))[data["id"]] + np.abs(2 * data["x"]) - 1, rng)


def reversing():
    """High values of x go with early and late events, so a tvc does not shrink to a constant."""
    data = clustered()
    return data.assign(x=data["x"] + 1.5 * np.abs(data["stop"] - 1.2))


def late_entry():
    """Clusters that are seen only if all their members survive to entry."""
    data = clustered(n_clusters=45, size=3)
    data["start"] = np.random.default_rng(2).uniform(0, 0.3, len(data))
    return data[(data["stop"] > data["start"]).groupby(data["id"]).transform("all")]


def visits():
    """Events that are known only to lie between two visits, half a unit of time apart."""
    data = clustered()
    first_visit = np.random.default_rng(3).uniform(0, 0.5, len(data))
    last_visit = first_visit + 0.5 * np.floor((data["stop"] - first_visit) / 0.5)
    event = data["status"] == 1
    return data.assign(
        lower=np.where(event, np.maximum(last_visit, 0), data["stop"]),
        upper=np.where(event, last_visit + 0.5, np.nan),
    )


def rounded():
    """Times recorded to a tenth, so that many are tied."""
    data = clustered()
    return data.assign(stop=np.ceil(data["stop"] * 10) / 10)


def empty_cell():
    """Three grades, of which the highest was never treated."""
    data = clustered()
    grade = np.random.default_rng(4).integers(0, np.where(data["arm"] == "treated", 2, 3))
    return data.assign(grade=_factor(grade, ["low", "middle", "high"]))


def centres():
    """Clusters within 8 centres, which differ in the effect of arm, and 6 crossed surgeons."""
    rng = np.random.default_rng(5)
    data = _subjects(32, 5, rng)
    data = data.assign(centre=data["id"] // 4, surgeon=rng.integers(0, 6, len(data)))
    log_hazard = (
        np.log(rng.gamma(2, 1 / 2, 32))[data["id"]]
        + np.linspace(-1.5, 1.5, 8)[data["centre"]]
        + rng.normal(0, 0.8, 8)[data["centre"]] * (data["arm"] == "treated")
        + rng.normal(0, 0.7, 6)[data["surgeon"]]
    )
    return _followed(data, log_hazard, rng)


def three_doses():
    """Ten centres that differ in their level of risk, but not in the effects of three doses."""
    rng = np.random.default_rng(1)
    data = _subjects(10, 15, rng)
    data = _followed(data, rng.normal(0, 0.5, 10)[data["id"]], rng)
    return data.assign(dose=_factor((data.index + 2) % 3, ["low", "middle", "high"]))


def siblings():
    """Families of four, whose members' normal effects have a correlation of one half."""
    rng = np.random.default_rng(6)
    data = _subjects(25, 4, rng)
    log_hazard = rng.standard_normal(25)[data["id"]] + rng.standard_normal(len(data))
    data = _followed(data.assign(relative=data["subject"]), 0.8 * log_hazard, rng)
    # Repeats of an event would share one person's effect and time: evidence of no finite variance.
    return data.assign(count=data["count"].where(data["status"] == 0, 1))


def sibling_correlation(data):
    """Return the ``correlation=`` of ``siblings``, under the labels that ``data`` has."""
    family = data.drop_duplicates("relative").set_index("relative")["id"]
    same_family = family.to_numpy()[:, None] == family.to_numpy()
    matrix = (same_family + np.eye(len(family))) / 2
    return {"relative": pd.DataFrame(matrix, family.index, family.index)}


def recurrent(timescale="calendar"):
    """Recurrent events and deaths of 50 subjects, each a cluster."""
    rows = simulate_joint(50, timescale=timescale, follow_up=(2, 4), seed=7)
    return rows[["id", "start", "stop", "death"]].assign(
        subject=rows["id"],
        status=rows["event"],
        arm=_factor(rows["z1"], ARMS),
        x=rows["z2"].round().clip(-1, 1),  # few values, as each costs a convolution in gap times
        count=1 + rows["id"] % 2,
    )


def drifting():
    """Recurrent events of 40 subjects whose frailties change.

    Only those without events have copies, whose events would otherwise be ties within a cluster.
    """
    options = {"power": 0, "half_life": 1.5, "frailty_variance": 2, "follow_up": (2, 4)}
    rows = simulate_joint(40, seed=1, **options)
    return rows[["id", "start", "stop"]].assign(
        subject=rows["id"],
        status=rows["event"],
        arm=_factor(rows["z1"], ARMS),
        x=rows["z2"],
        count=2 - rows.groupby("id")["event"].transform("max"),
    )


def early_and_late():
    """Centres whose mortality before time 1 is unrelated to that after."""
    rng = np.random.default_rng(1)
    data = _subjects(15, 12, rng)
    early, late = (_followed(data, rng.standard_normal(15)[data["id"]], rng) for _ in range(2))
    late["stop"] += 1
    return early.where(early["stop"] < 1, late)


def illness_and_death(n, seed):
    """An event that happens once, and death, with a gamma frailty of variance 1 and power 1."""
    rng = np.random.default_rng(seed)
    data = _subjects(n, 1, rng)
    risk = rng.gamma(1, 1, n) * np.exp(-0.5 * (data["arm"] == "treated") + 0.3 * data["x"])
    illness = rng.exponential(size=n) / (0.5 * risk)
    death = rng.exponential(size=n) / (0.25 * risk)
    end = np.minimum(death, rng.uniform(2, 4, n))
    fell_ill, died = illness < end, death == end
    well = data.assign(
        start=0.0, stop=np.minimum(illness, end), status=fell_ill, death=died & ~fell_ill
    )
    ill = data.assign(start=illness, stop=end, status=False, death=died)[fell_ill]
    rows = pd.concat([well, ill]).astype({"status": int, "death": int})
    return rows.sort_values(["id", "start"], ignore_index=True)


def coarse_illness_and_death():
    """The same with few values of x, as each costs an integral over time and the frailty."""
    rows = illness_and_death(80, seed=4)
    return rows.assign(x=rows["x"].round())


def states(transitions, **options):
    """Ten clusters of 15, in whose rows the status is 0 or numbers the state that is entered."""
    rows = simulate_states(
        10,
        15,
        transitions=transitions,
        frailty_variance=0.7,
        scale=3,
        follow_up=(2, 4),
        seed=1,
        **options,
    )
    return rows[["start", "stop"]].assign(
        subject=rows["id"],
        id=rows["centre"],
        status=rows["to"].cat.codes.astype(int),
        arm=_factor(rows["z1"], ARMS),
        x=rows["z2"].round().clip(-1, 1),  # few values, as each costs a product integral
        count=1 + rows["id"] % 2,
        sampling_weight=1 + rows["centre"] % 3,
    )


def causes():
    return states(["relapse", "death"], dependence="correlated")


def three_states(timescale="calendar"):
    return states(["well -> ill", "well -> dead", "ill -> dead"], timescale=timescale)
