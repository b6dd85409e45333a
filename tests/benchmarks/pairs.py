"""Time every pair of features at a usual size and at ten times that, to find slow corners.

    python -m tests.benchmarks.pairs [--rows 800] [--part 1/1] [words]

Each model is fitted with its printed summary, in processor time. The report lists the pairs whose
time grows faster than their rows, the slowest pairs, and any that leave the progress bar still for
long. With words, only the pairs whose name has all of them are timed. ``--part 2/3`` times the
second of every three pairs.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lpsfrailty import DataError, FormulaError, _progress, lpsfrail, simulate
from tests.benchmarks.corners import processor_time, summarised
from tests.scenarios import FORMULA, with_visits

GROWTH = 10
FASTEST_LINEAR = 12
"""Up to this, a growth of the time is put down to noise and to the processor's cache."""
LONGEST_SILENCE = 2.0
TIME_LIMIT = 30.0


class Feature(NamedTuple):
    """A part of the model, by its ``slot``; two features of one slot make no pair.

    A slot is a field of ``Model``, or else the name of an option or of a further term.
    """

    slot: str
    value: object


@dataclass(frozen=True)
class Model:
    response: str = "time, status"
    first: str = "z1"
    second: str = "z2"
    frailty: str = "frailty(id)"
    others: dict = field(default_factory=dict)

    def having(self, feature):
        if hasattr(self, feature.slot):
            return replace(self, **{feature.slot: feature.value})
        return replace(self, others={**self.others, feature.slot: feature.value})

    def fit(self, data):
        options = dict(self.others)
        further = [options.pop(name) for name in ("strata", "robust") if name in options]
        terms = " + ".join([self.first, self.second, self.frailty, *further])
        return summarised(f"Surv({self.response}) ~ {terms}", data, **options)


FEATURES = {
    "late entry": Feature("response", "entry, time, status"),
    "interval censoring": Feature("response", "lower, upper, type='interval2'"),
    "rounded times": Feature("response", "rounded, status"),
    "`tvc` of a factor": Feature("first", "tvc(C(z1))"),
    "a factor of 20 levels": Feature("first", "C(level)"),
    "`tvc` of a number": Feature("second", "tvc(z2)"),
    "`pspline`": Feature("second", "pspline(z2)"),
    "ten large clusters": Feature("frailty", "frailty(centre)"),
    "nested terms": Feature("frailty", "(1 | centre) + frailty(id)"),
    "a random slope": Feature("frailty", "(1 + z3 | centre) + z3"),
    "25 strata": Feature("strata", "strata(stratum)"),
    "robust errors": Feature("robust", "cluster(centre)"),
    "weights": Feature("weights", "weight"),
    "lognormal": Feature("distribution", "lognormal"),
    "positive stable": Feature("distribution", "positive_stable"),
}


def study(n_rows):
    """Return clusters of 5 in ten centres, with every column that a feature needs."""
    data = simulate(
        n_rows // 5,
        5,
        beta=[0.7, -0.15, 0.2],
        shape=1.5,
        censoring=0.3,
        n_centres=10,
        centre_variance=0.2,
        seed=1,
    )
    rng = np.random.default_rng(1)
    return with_visits(data, 25, 1).assign(
        entry=data["time"] * rng.uniform(0, 0.3, len(data)),
        rounded=np.ceil(data["time"]),
        level=rng.integers(0, 20, len(data)),
        stratum=rng.integers(0, 25, len(data)),
        weight=rng.integers(1, 30, len(data)),
    )


class Stopwatch:
    """Stands in for the progress bar, to time the longest wait between its steps."""

    def __init__(self):
        self.begun = self._last = time.process_time()
        self.silence = 0.0

    def tick(self):
        now = time.process_time()
        self.silence, self._last = max(self.silence, now - self._last), now
        if now - self.begun > TIME_LIMIT:
            raise TimeoutError


class Timing(NamedTuple):
    seconds: float
    silence: float
    remark: str


def timed(model, data):
    stopwatch, remark = Stopwatch(), ""
    token = _progress._current.set(stopwatch)
    try:
        remark = "" if model.fit(data).converged else "not converged"
        stopwatch.tick()
    except TimeoutError:
        remark = "stopped"
    finally:
        _progress._current.reset(token)
    return Timing(time.process_time() - stopwatch.begun, stopwatch.silence, remark)


def pairs(words):
    for (name, first), (other, second) in combinations(FEATURES.items(), 2):
        if first.slot != second.slot and all(word in f"{name}, {other}" for word in words):
            yield f"{name}, {other}", Model().having(first).having(second)


def main(n_rows, part, words):
    small, large, plain = study(n_rows), study(GROWTH * n_rows), simulate(2000, 5, seed=1)
    timed(Model(), small)  # the first call pays for imports
    unit = processor_time(lambda: lambda: lpsfrail(FORMULA, plain))
    print(f"Times are multiples of the plain fit of 10,000 rows, which takes {unit:.3f} s.\n")
    print(f"| Pair | {len(small):,} rows | {len(large):,} rows | Growth | |\n|---|---|---|---|---|")
    number, n_parts = map(int, part.split("/"))
    results = {}
    for name, model in list(pairs(words))[number - 1 :: n_parts]:
        try:
            usual, tenfold = results[name] = timed(model, small), timed(model, large)
        except (FormulaError, DataError):
            print(f"| {name} | | | | refused |", flush=True)
            continue
        ratios = usual.seconds / unit, tenfold.seconds / unit, tenfold.seconds / usual.seconds
        figures = " | ".join(f"{ratio:.1f}" for ratio in ratios)
        print(f"| {name} | {figures} | {usual.remark or tenfold.remark} |", flush=True)

    def listed(title, figures, least):
        found = sorted(((figure, name) for name, figure in figures.items() if figure > least))[::-1]
        print(f"\n{title}: " + ("; ".join(f"{name} ({x:.1f})" for x, name in found) or "none"))

    growth = {name: later.seconds / first.seconds for name, (first, later) in results.items()}
    listed(f"Growing by more than {FASTEST_LINEAR} times", growth, FASTEST_LINEAR)
    slowest = {name: later.seconds / unit for name, (_, later) in results.items()}
    listed(f"Over 100 plain fits at {len(large):,} rows", slowest, 100)
    silences = {name: max(each.silence for each in both) for name, both in results.items()}
    listed(f"Over {LONGEST_SILENCE:g} s between steps of the bar", silences, LONGEST_SILENCE)
    print(f"The longest such wait was {max(silences.values(), default=0):.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=800)
    parser.add_argument("--part", default="1/1")
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # many of the models are wrong for the data
    main(arguments.rows, arguments.part, arguments.words)
