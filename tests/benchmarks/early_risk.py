"""The coverage of the baseline at single points: early in follow-up, and around a jump.

    python -m tests.benchmarks.early_risk [replicates] [name ...]

Without names, all the studies run. Replicate k uses seed k. Each study prints, at every time, the
events expected by then, the median ratio of the estimated risk to the true one, the coverage of
its 95% limits, and their median width as the ratio of the upper to the lower.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty import jointfrail, lpsfrail

VARIANCE, COEFFICIENT = 0.5, 0.5
TERMS = " ~ x + frailty(id)"


class Truth(NamedTuple):
    """A cumulative baseline hazard, its inverse, and the times at which to check it."""

    cumulative: Callable
    inverse: Callable
    times: np.ndarray


def weibull(shape, n_rows=5000):
    """Check from the time by which five events are expected."""
    early = 5 * (np.array([5, 15, 50]) / n_rows) ** (1 / shape)
    quoted = [time for time in (1 / 12, 0.25, 1, 3, 5, 6) if time > early[0]]
    times = np.sort(np.r_[early, quoted])
    return Truth(lambda t: (t / 5) ** shape, lambda h: 5 * h ** (1 / shape), times)


def jump(before, after, at, times):
    knots, values = [0, at, 1e6], [0, before * at, before * at + after * (1e6 - at)]
    return Truth(
        lambda t: np.interp(t, knots, values),
        lambda h: np.interp(h, values, knots),
        np.array(times),
    )


def draw(rng, inverse, n_clusters=1000, size=5):
    """Return rows with censoring uniform on (2, 10), and each row's relative hazard."""
    cluster = np.arange(n_clusters).repeat(size)
    x = rng.standard_normal(len(cluster))
    risk = rng.gamma(1 / VARIANCE, VARIANCE, n_clusters)[cluster] * np.exp(COEFFICIENT * x)
    time, censoring = inverse(rng.exponential(1 / risk)), rng.uniform(2, 10, len(cluster))
    columns = {"time": np.minimum(time, censoring), "status": time <= censoring}
    return pd.DataFrame({"id": cluster, "x": x, **columns}), risk


def compared(fit, truth, n_rows, **row):
    """Compare the marginal risk at x = 0, and the coefficient, with the truth."""
    risk = 1 - (1 + VARIANCE * truth.cumulative(truth.times)) ** (-1 / VARIANCE)
    curve = fit.predict({"x": [0], **row}, truth.times, kind="risk")
    limits = curve[["estimate", "lower", "upper"]].to_numpy()
    table = pd.DataFrame(limits, [f"{t:.3g}" for t in truth.times], ["estimate", "lower", "upper"])
    table = table.assign(truth=risk, events=risk * n_rows)
    table.loc["x"] = [*fit.hazard_ratios().iloc[0, :3], np.exp(COEFFICIENT), np.nan]
    return table


def plain(truth, n_clusters=1000, recorded=lambda time: time):
    def study(rng):
        data = draw(rng, truth.inverse, n_clusters)[0]
        data["time"] = recorded(data["time"])
        return compared(lpsfrail("Surv(time, status)" + TERMS, data), truth, len(data))

    return study


def strata(rng):
    truths = {"falling": weibull(0.5, 2500), "rising": weibull(2, 2500)}
    parts = [draw(rng, truth.inverse, 500)[0].assign(arm=arm) for arm, truth in truths.items()]
    parts[1]["id"] += 500
    fit = lpsfrail(f"Surv(time, status){TERMS} + strata(arm)", pd.concat(parts, ignore_index=True))
    return pd.concat({arm: compared(fit, truth, 2500, arm=[arm]) for arm, truth in truths.items()})


def intervals(rng):
    """Visits are half a time unit apart, and each row's first is at a random time."""
    truth = weibull(2, 2000)
    data = draw(rng, truth.inverse, 400)[0]
    phase = rng.uniform(0, 0.5, len(data))
    next_visit = phase + 0.5 * np.ceil((data["time"] - phase) / 0.5)
    data["lower"] = np.where(data["status"], np.maximum(next_visit - 0.5, 0), data["time"])
    data["upper"] = np.where(data["status"], next_visit, np.inf)
    fit = lpsfrail("Surv(lower, upper, type='interval2')" + TERMS, data)
    return compared(fit, truth, len(data))


def yearly(shape, rounded=False):
    """Everyone is seen at whole time units, and an event is dated to its interval or its end."""
    truth = weibull(shape)._replace(times=np.array([0.1, 0.5, 1, 1.5, 2, 5]))

    def study(rng):
        data, risk = draw(rng, truth.inverse, 100)
        found, last = np.ceil(truth.inverse(rng.exponential(1 / risk))), rng.integers(2, 10, 500)
        data["time"], data["status"] = np.minimum(found, last), found <= last
        data["lower"] = data["time"] - data["status"]
        data["upper"] = np.where(data["status"], found, np.inf)
        response = "Surv(time, status)" if rounded else "Surv(lower, upper, type='interval2')"
        return compared(lpsfrail(response + TERMS, data), truth, len(data))

    return study


def delayed_entry(rng):
    """Nobody is at risk before time 1, so curves are conditional on survival to 1.1."""
    data = draw(rng, lambda h: 5 * h**0.5, 5000, 1)[0].assign(entry=rng.uniform(1, 1.1, 5000))
    data["time"] = 5 * (rng.exponential(np.exp(-COEFFICIENT * data["x"]))) ** 0.5
    data = data.assign(status=data["time"] < 8, time=data["time"].clip(upper=8))
    fit = lpsfrail("Surv(entry, time, status) ~ x", data[data["time"] > data["entry"]])
    times = np.array([1.12, 1.2, 1.5, 3, 6])
    risk = -np.expm1((1.1 / 5) ** 2 - (times / 5) ** 2)
    curve = fit.predict({"x": [0]}, times, kind="risk", start=1.1)
    return curve.set_index(times).assign(truth=risk, events=risk * len(data))


def joint_gaps(rng, n_subjects=1000):
    """Gaps between recurrences have the shape 0.5, and death has the shape 2."""
    gaps, death = weibull(0.5, 2 * n_subjects), weibull(2, n_subjects)
    subjects, risk = draw(rng, death.inverse, n_subjects, 1)
    stops = gaps.inverse(rng.exponential(1 / risk, (60, n_subjects))).cumsum(axis=0).T
    starts = np.c_[np.zeros(n_subjects), stops[:, :-1]]
    subject, spell = np.nonzero(starts < subjects[["time"]].to_numpy())
    data = subjects.iloc[subject].reset_index(drop=True)
    data["start"] = starts[subject, spell]
    data["stop"] = np.minimum(stops[subject, spell], data["time"])
    data["recurred"] = data["stop"] < data["time"]
    data["died"] = data["status"] & ~data["recurred"]
    formula = "Surv(start, stop, recurred)" + TERMS
    fit = jointfrail(formula, data, terminal="died ~ x", timescale="gap")
    tables = {}
    for name, truth, n_rows in (("recurrent", gaps, len(data)), ("terminal", death, n_subjects)):
        curve = getattr(fit, name).baseline(truth.times, kind="cumulative_hazard")
        value = truth.cumulative(truth.times)
        tables[name] = curve.set_index(truth.times.round(5)).assign(
            truth=value, events=value * n_rows
        )
    return pd.concat(tables)


def in_days(time):
    return np.ceil(time * 360) / 360


QUOTED = np.array([1 / 12, 0.25, 0.5, 1, 3, 6])
STUDIES = {
    **{f"shape_{shape:g}": plain(weibull(shape)) for shape in (0.5, 1, 1.3, 2, 5)},
    **{f"small_{shape:g}": plain(weibull(shape, 300), 60) for shape in (0.5, 1, 2, 5)},
    "days_0.5": plain(weibull(0.5)._replace(times=np.r_[1 / 360, 7 / 360, QUOTED]), 1000, in_days),
    "days_1.3": plain(weibull(1.3)._replace(times=np.r_[10 / 360, QUOTED]), 1000, in_days),
    "gompertz": plain(
        Truth(lambda t: 0.1 * np.expm1(t / 2), lambda h: 2 * np.log1p(10 * h), np.r_[0.02, QUOTED])
    ),
    "jump_up": plain(jump(0.01, 0.26, 1, [0.1, 0.25, 0.5, 0.9, 1, 1.05, 1.25, 2, 6])),
    "jump_small": plain(jump(0.01, 0.26, 1, [0.9, 1, 1.05, 1.25, 2, 6]), 120),
    "jump_down": plain(jump(0.3, 0.1, 1.5, [0.01, 0.1, 1, 1.4, 1.5, 1.6, 2, 6])),
    "strata": strata,
    "intervals": intervals,
    **{f"visits_{shape:g}": yearly(shape) for shape in (0.5, 1, 2)},
    **{f"years_{shape:g}": yearly(shape, rounded=True) for shape in (0.5, 2)},
    "delayed_entry": delayed_entry,
    "joint_gaps": joint_gaps,
}


def report(name, replicates):
    found = pd.concat(STUDIES[name](np.random.default_rng(k)) for k in range(replicates))
    found["ratio"] = found["estimate"] / found["truth"]
    found["covered"] = 100 * found["truth"].between(found["lower"], found["upper"])
    found["width"] = found["upper"] / found["lower"]
    points = found.groupby(found.index.to_flat_index(), sort=False)
    table = points.agg({"events": "mean", "ratio": "median", "covered": "mean", "width": "median"})
    print(name, table.T.round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[2:] or STUDIES:
        report(study, int(sys.argv[1]) if sys.argv[1:] else 1000)
