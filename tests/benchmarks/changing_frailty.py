"""Speed, coverage and forecasts of the frailty that changes with time.

python -m tests.benchmarks.changing_frailty speed [SUBJECTS ...]
python -m tests.benchmarks.changing_frailty coverage REPLICATES [PROCESSES]
python -m tests.benchmarks.changing_frailty forecasts

The readmission data are used only where LPSFRAILTY_OUTSIDE is set, as docs/testing.md explains.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail, simulate, simulate_joint
from tests.helpers import available, shared_data

CHANGING = " + tvc(frailty(id))"
SIMULATED = "Surv(start, stop, event) ~ z1 + z2"
READMISSION = "Surv(t.start, t.stop, event) ~ chemo + sex + dukes"
HALF_LIFE = "half_life(id)"
VARIANCE, TRUE_HALF_LIFE = 0.8, 1.5


def recurrent(n_subjects, seed, half_life=TRUE_HALF_LIFE, variance=VARIANCE):
    """About three events for each subject, from a process that is drawn in very short steps."""
    return simulate_joint(
        n_subjects,
        power=0,
        frailty_variance=np.expm1(variance),
        distribution="lognormal",
        half_life=half_life,
        scale=(0.95, 8),
        seed=seed,
    )


def _cpu_seconds(call):
    begun = time.process_time()
    found = call()
    return time.process_time() - begun, found


def _timed_fit(formula, data):
    fitting, fit = _cpu_seconds(lambda: lpsfrail(formula + CHANGING, data, progress=False))
    return fitting, _cpu_seconds(fit.summary)[0], len(fit._fit.frailty.periods)


def speed(*sizes):
    rows = simulate(1000, 10, seed=1)
    plain = partial(lpsfrail, "Surv(time, status) ~ z1 + z2 + frailty(id)", rows)
    for name in available(["readmission_calendar"]):
        rounds = [
            (np.median([_cpu_seconds(plain)[0] for _ in range(9)]), *_timed_fit(READMISSION, data))
            for data in [shared_data(name)] * 3
        ]
        unit, fitting, summary, periods = np.median(rounds, axis=0)
        print(
            f"{name}: {periods:.0f} periods, fit {fitting:.2f} s, summary {summary:.2f} s; "
            f"together {(fitting + summary) / unit:.0f} times the plain fit of 10,000 rows",
            flush=True,
        )
    centres = simulate(20, 1000, half_life=30, frailty_variance=0.3, seed=1)
    cases = [("20 centres of 1,000", "Surv(time, status) ~ z1 + z2", centres)]
    cases += [(f"{n:,} subjects", SIMULATED, recurrent(n, 1)) for n in sizes or (300, 2000, 20_000)]
    for name, formula, data in cases:
        fitting, summary, periods = _timed_fit(formula, data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{name}: {periods} periods, fit {fitting:.2f} s, summary {summary:.2f} s; "
            f"the process has held at most {peak:.0f} MB",
            flush=True,
        )


def _replicate(half_life, variance, number):
    """Return the estimates with their limits, the two p-values, and whether anything warned."""
    data = recurrent(
        300, [number, int(min(half_life, 99) * 10), int(variance * 10)], half_life, variance
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lpsfrail(SIMULATED + CHANGING, data, progress=False)
        pvalues = [fit.test_frailty(name).pvalue for name in ("id", HALF_LIFE)]
        bands = np.full((4, 3), np.nan)
        if np.isfinite(half_life):
            ratios, components = fit.hazard_ratios(), fit.variance_components()
            bands = np.vstack([np.log(ratios.iloc[:, :3]), components.iloc[:, :3]])
    return bands, pvalues, bool(caught), data["event"].sum() / 300


def coverage(replicates, processes=1):
    designs = {
        "A changing frailty": (TRUE_HALF_LIFE, VARIANCE),
        "A constant frailty": (np.inf, VARIANCE),
        "No frailty": (np.inf, 0.0),
    }
    with ProcessPoolExecutor(processes) as executor:
        for name, design in designs.items():
            found = executor.map(partial(_replicate, *design), range(replicates))
            bands, pvalues, warned, events = map(np.array, zip(*found, strict=True))
            heterogeneity, constancy = np.mean(pvalues < 0.05, axis=0)
            print(
                f"{name}, {events.mean():.1f} events a subject: at 5%, no frailty is rejected in "
                f"{heterogeneity:.1%} and constancy in {constancy:.1%}; {warned.sum()} of "
                f"{replicates} warned, and {np.isnan(pvalues).any(axis=1).sum()} had no test",
                flush=True,
            )
            if np.isfinite(design[0]):
                truth = np.c_[[-0.5, 0.3, VARIANCE, TRUE_HALF_LIFE]]
                estimate, lower, upper = bands.T
                columns = {"truth": truth[:, 0], "median": np.median(estimate, axis=1)}
                columns["coverage"] = ((lower <= truth) & (truth <= upper)).mean(axis=1)
                print(pd.DataFrame(columns, ["z1", "z2", "variance", "half-life"]).round(3))


def _landmark_scores(fit, rows, landmark, horizon):
    """Score the risk of a readmission within the horizon, among those followed to the landmark.

    Someone who leaves sooner without one counts for the time that they were followed.
    """
    rows = rows[rows.groupby("id")["t.stop"].transform("max") > landmark]
    past = rows[rows["t.start"] < landmark].copy()
    past["event"] *= past["t.stop"] <= landmark
    past["t.stop"] = past["t.stop"].clip(upper=landmark)
    following = rows[rows["t.stop"] > landmark].sort_values("t.stop").groupby("id").first()
    wait = (following["t.stop"] - landmark).clip(upper=horizon)
    happened = (following["event"] == 1) & (following["t.stop"] - landmark <= horizon)
    days = np.arange(horizon + 1)
    table = fit.forecast(past, landmark + days, extrapolate=True)
    curves = table.pivot(index="subject", columns="time", values="estimate").loc[wait.index]
    curves, each = curves.to_numpy(), np.arange(len(wait))
    before, after = curves[each, wait - 1], curves[each, wait]
    known = happened | (wait == horizon)
    return pd.DataFrame(
        {
            "log score": np.log(np.where(happened, before - after, after)),
            "Brier": ((1 - curves[:, -1] - happened) ** 2).where(known),
        }
    )


def forecasts(folds=5, horizon=90):
    """Hold out whole patients, and forecast each one's next readmission every ``horizon`` days."""
    data = shared_data("readmission_calendar")
    ids = np.random.default_rng(1).permutation(data["id"].unique())
    fold = data["id"].map(dict(zip(ids, np.arange(len(ids)) % folds, strict=True)))
    models = {
        "changing": (CHANGING, {}),
        "constant lognormal": (" + frailty(id)", {"distribution": "lognormal"}),
        "constant gamma": (" + frailty(id)", {}),
    }
    scores = {}
    for name, (term, options) in models.items():
        fits = [lpsfrail(READMISSION + term, data[fold != k], **options) for k in range(folds)]
        scores[name] = pd.concat(
            _landmark_scores(fit, data[fold == k], landmark, horizon)
            for k, fit in enumerate(fits)
            for landmark in range(horizon, 1460, horizon)
        )
    ours = scores["changing"]
    print(f"{len(ours):,} forecasts of {horizon} days, for {ours.index.nunique()} patients")
    for name, theirs in scores.items():
        line = (
            f"{name}: log score {theirs['log score'].sum():.1f}, Brier {theirs['Brier'].mean():.5f}"
        )
        if theirs is not ours:
            gain = (ours - theirs).groupby(level=0).sum()
            errors = gain.std() * np.sqrt(len(gain))
            count = ours["Brier"].count()
            line += (
                f"; the changing frailty differs by {gain['log score'].sum():+.1f} "
                f"(standard error {errors['log score']:.1f}) and "
                f"{gain['Brier'].sum() / count:+.5f} ({errors['Brier'] / count:.5f})"
            )
        print(line)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"speed": speed, "coverage": coverage, "forecasts": forecasts}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
