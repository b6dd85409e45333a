"""Time the small analyses that are most at risk of being slow, each beside its target.

    python -m tests.benchmarks.corners [words]

A figure is the processor time of the work, over that of the plain fit of 10,000 rows in the same
run. A fit is timed with its printed summary. With words, only the work whose name has one of them
is timed.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from lpsfrailty import PVF, datasets, jointfrail, lpsfrail, simulate, simulate_joint
from tests.helpers import CGD
from tests.scenarios import FORMULA, INTERVAL, with_visits

DISTRIBUTIONS = ["gamma", "lognormal", "inverse_gaussian", "positive_stable", PVF(0.5)]


class Corner(NamedTuple):
    """Some work with its target. ``prepare`` is not timed, and returns the call that is."""

    name: str
    target: int
    prepare: Callable[[], Callable[[], object]]


def summarised(formula, data, **options):
    fit = lpsfrail(formula, data, **options)
    str(fit.summary())
    return fit


def fitting(name, target, formula, data, **options):
    return Corner(name, target, lambda: partial(summarised, formula, data, **options))


def weighted_fits():
    cgd = datasets.load_cgd()
    exact = simulate(60, 5, censoring=0.2, seed=1)
    uneven = np.random.default_rng(1).integers(1, 200, len(cgd))
    for distribution in DISTRIBUTIONS:
        options = {"weights": "w", "distribution": distribution}
        for weight in (20, 100, 1000, 1_000_000):
            name = f"CGD, each row of weight {weight:,}, {distribution}"
            yield fitting(name, 10, CGD, cgd.assign(w=weight), **options)
        name = f"CGD, rows of weight 1 to 199, {distribution}"
        yield fitting(name, 10, CGD, cgd.assign(w=uneven), **options)
        name = f"300 exact times, each of weight 20, {distribution}"
        yield fitting(name, 10, FORMULA, exact.assign(w=20), **options)
    exact = simulate(200, 5, censoring=0.2, seed=1).assign(w=20)
    yield fitting("1,000 exact times, each of weight 20, gamma", 10, FORMULA, exact, weights="w")


def five_thousand_rows():
    data = simulate(1000, 5, beta=[0.7, -0.15, 0.2, 0.1], censoring=0.2, seed=1)
    across = np.random.default_rng(1).permutation(len(data))
    data = data.assign(few=across % 10, across=across % 40, whole=data["id"] % 40)
    return with_visits(data, 25, 1)


def stratified_fits():
    data = five_thousand_rows()
    models = {
        "": FORMULA,
        ", robust errors": FORMULA + " + cluster(id)",
        ", `tvc` of a factor": FORMULA.replace("z1", "tvc(C(z1))"),
        ", `tvc` of a number": FORMULA.replace("z2", "tvc(z2)"),
        ", interval censoring": INTERVAL,
    }
    for column, strata in {
        "few": "10 strata across clusters",
        "across": "40 strata across clusters",
        "whole": "40 strata of whole clusters",
    }.items():
        for feature, formula in models.items():
            yield fitting(
                f"5,000 rows, {strata}{feature}", 50, f"{formula} + strata({column})", data
            )

    def scored():
        return summarised(FORMULA + " + strata(across)", data).validate(data, 60)

    yield Corner("5,000 rows, 40 strata across clusters, with `validate`", 50, lambda: scored)

    def in_clusters():
        fit = summarised(FORMULA + " + strata(across)", data)
        return partial(fit.predict, data, [60], frailty="cluster")

    yield Corner("5,000 rows, 40 strata across clusters, `predict` in clusters", 50, in_clusters)
    formula = FORMULA.replace("z2", "tvc(z2) + tvc(z3) + tvc(z4)")
    yield fitting("5,000 rows, `tvc` of three numbers", 50, formula, data)


def predictions():
    def expected_events():
        formula = "Surv(start, stop, event) ~ z1 + z2 + frailty(id)"
        data = simulate_joint(200, timescale="gap", seed=1)
        fit = jointfrail(formula, data, terminal="death ~ z1 + z2", timescale="gap")
        return lambda: plt.close(fit.plot_expected_events().figure)

    def standardized(terms):
        fit = lpsfrail(FORMULA.replace("z1 + z2", terms), simulate(800, 5, seed=1))
        return partial(fit.standardize, "z1")

    yield Corner("`plot_expected_events`, gap times of 200 subjects", 25, expected_events)
    for terms, kind in {
        "tvc(z1) + z2": "an indicator",
        "z1 + tvc(z2)": "a number",
        "tvc(z1) + tvc(z2)": "both",
    }.items():
        name = f"`standardize`, 4,000 rows, `tvc` of {kind}"
        yield Corner(name, 25, partial(standardized, terms))


def corners():
    return [*weighted_fits(), *stratified_fits(), *predictions()]


def processor_time(prepare, enough=0.5):
    """Return the median time of up to five calls, each prepared anew, as fit in ``enough``."""
    times = []
    while sum(times) < enough and len(times) < 5:
        call = prepare()
        begun = time.process_time()
        call()
        times.append(time.process_time() - begun)
    return statistics.median(times)


def main(words):
    plain = partial(lpsfrail, FORMULA, simulate(2000, 5, censoring=0.2, seed=1))
    str(plain().summary())  # the first call pays for imports
    plt.close(plt.figure())
    print("| Work | Time | Over the plain fit | Target | |\n|---|---|---|---|---|")
    for name, target, prepare in corners():
        if words and not any(word in name for word in words):
            continue
        try:
            seconds = processor_time(prepare)
        except ValueError as refusal:
            print(f"| {name} | | | {target} | Refused: {refusal} |", flush=True)
            continue
        ratio = seconds / processor_time(lambda: plain)
        verdict = "" if ratio <= target else "missed"
        print(f"| {name} | {seconds:.2f} s | {ratio:.1f} | {target} | {verdict} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # some of the models are wrong for their data
    main(sys.argv[1:])
