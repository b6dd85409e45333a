"""Coverage and speed of the state probabilities of the illness-death model.

python -m tests.benchmarks.state_curves coverage REPLICATES [OPTION=VALUE ...]
python -m tests.benchmarks.state_curves clusters REPLICATES
python -m tests.benchmarks.state_curves speed

The options are simulate_states's, such as dependence=correlated, timescale=gap or shape=0.6.
"""

import ast
import sys
import time
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import msfrail, simulate_states

STATES, TIMES, LANDMARK = ["well", "ill", "dead"], np.array([0.25, 1, 2.5, 4.5]), 0.9


def _fit(data, terms, **options):
    formula = f"Surv(start, stop, to) ~ {terms} + frailty(centre)"
    return msfrail(formula, data, subject="id", state="from", progress=False, **options)


def _in_population(data):
    """The (states, times) chances and mean times among patients who are never censored."""
    stays = data[["id", "start", "stop"]].assign(state=data["from"].astype(str))
    deaths = data[data["to"] == "dead"]
    stays = pd.concat([stays, deaths[["id"]].assign(start=deaths["stop"], stop=99, state="dead")])
    n, chance, spent = data["id"].nunique(), [], []
    for state in STATES:
        start, stop = stays.loc[stays["state"] == state, ["start", "stop"]].to_numpy().T[..., None]
        chance.append(np.sum((start <= TIMES) & (stop > TIMES), axis=0) / n)
        spent.append(np.sum(np.minimum(stop, TIMES) - np.minimum(start, TIMES), axis=0) / n)
    return np.array(chance), np.array(spent)


def _truths(options):
    """Follow two million patients, each from a centre of their own."""
    data = simulate_states(2_000_000, 1, follow_up=(6, 6), seed=0, **options)
    untreated, treated = (data[data["z1"] == arm] for arm in (0, 1))
    chance, spent = _in_population(untreated)
    truths = {"probability": chance, "time in state": spent}
    truths["difference"] = _in_population(treated)[0] - chance
    there = untreated[(untreated["start"] <= LANDMARK) & (untreated["stop"] > LANDMARK)]
    for state in STATES[: 1 if options.get("timescale") == "gap" else 2]:
        chosen = untreated["id"].isin(there.loc[there["from"] == state, "id"])
        truths[f"{state} at {LANDMARK}"] = _in_population(untreated[chosen])[0]
    return truths


def _limits(fit, name):
    if name == "difference":
        table = fit.standardize("z1", TIMES, extrapolate=True).query("level == 1")
        return table[["difference_lower", "difference_upper"]].to_numpy()
    options = {"kind": "time_in_state"} if name == "time in state" else {}
    if " at " in name:
        options = {"state": name.split()[0], "start": LANDMARK}
    return fit.predict({"z1": [0]}, TIMES, extrapolate=True, **options).iloc[:, -2:].to_numpy()


def coverage(replicates, centres=30, size=40, **options):
    options = {"beta": (-0.5,)} | options
    known = {key: options[key] for key in ("dependence", "timescale") if key in options}
    truths = _truths(options)
    covered = {name: [] for name in truths}
    for number in range(replicates):
        fit = _fit(simulate_states(centres, size, seed=[1, number], **options), "z1", **known)
        for name, truth in truths.items():
            lower, upper = _limits(fit, name).T.reshape(2, *truth.shape)
            covered[name].append(np.where(upper > lower, (lower < truth) & (truth < upper), np.nan))
    tables = {name: pd.DataFrame(np.mean(each, 0), STATES, TIMES) for name, each in covered.items()}
    print(pd.concat(tables).dropna(how="all").round(3))


def clusters(replicates, centres=30, size=40):
    """Two causes with constant hazards, so that each centre's own curves have a closed form."""
    covered = []
    for number in range(replicates):
        rng = np.random.default_rng([2, number])
        rates = rng.gamma(4, 1 / 4, (centres, 2)) * [0.2, 0.1]
        centre = np.arange(centres).repeat(size)
        times = np.c_[rng.uniform(2, 5, len(centre)), rng.exponential(1 / rates[centre])]
        data = {"centre": centre, "time": times.min(axis=1), "status": times.argmin(axis=1)}
        fit = msfrail("Surv(time, status) ~ frailty(centre)", data, progress=False)
        table = fit.predict({"centre": range(10)}, TIMES, frailty="cluster", extrapolate=True)
        total = rates[:10].sum(axis=1)[:, None, None]
        staying = np.exp(-total * TIMES)
        truth = np.hstack([staying, rates[:10, :, None] / total * (1 - staying)]).ravel()
        covered.append(((table["lower"] < truth) & (truth < table["upper"])).to_numpy())
    shares = np.reshape(covered, (-1, 3, len(TIMES))).mean(axis=0)
    print(pd.DataFrame(shares, ["event-free", "1", "2"], TIMES).round(3))


def speed():
    for timescale in ("calendar", "gap"):
        data = simulate_states(30, 100, beta=(-0.5, 0.3, 0.2, 0.3), timescale=timescale, seed=1)
        fit = _fit(data, "z1 + z2 + z3 + z4", timescale=timescale)
        questions = {
            "one patient, 101 times": (fit.predict, data[:1]),
            "standardize, one time": (fit.standardize, "z1", 3),
            "standardize, 101 times": (fit.standardize, "z1"),
            "validate": (fit.validate, None, 3),
            "3,000 patients, one time": (fit.predict, None, 3),
        }
        for name, (method, *arguments) in questions.items():
            begun = time.process_time()
            method(*arguments)
            print(f"{timescale}, {name}: {time.process_time() - begun:.2f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = [word.partition("=") for word in sys.argv[2:]]
    {"coverage": coverage, "clusters": clusters, "speed": speed}[sys.argv[1]](
        *(int(key) for key, _, value in given if not value),
        **{k: v if v.isalpha() else ast.literal_eval(v) for k, _, v in given if v},
    )
