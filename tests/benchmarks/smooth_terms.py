"""Coverage and width of the bands of tvc and pspline terms, at single points.

    python -m tests.benchmarks.smooth_terms [replicates] [part of a design's name ...]

The points run from where five events are expected below to where five are expected above.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from lpsfrailty import lpsfrail

_GRID = np.linspace(0, 12, 1201)
_SHARES = np.array([0, 0.01, 0.03, 0.08, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93, 1])
_LEAST_EVENTS = 5
_COPIES = 200  # of a design, in the sample that places its points


class Varying(NamedTuple):
    """A log hazard ratio in time, with censoring uniform on (2, 12)."""

    effect: Callable
    size: int
    rate: float = 0.12
    variance: float = 0.0  # of a gamma frailty in clusters of 4
    binary: bool = True

    @property
    def formula(self):
        return "Surv(time, status) ~ tvc(x)" + " + frailty(id)" * (self.variance > 0)

    def draw(self, rng, copies=1):
        size = self.size * copies
        levels = np.arange(2.0) if self.binary else stats.norm.ppf((np.arange(200) + 0.5) / 200)
        level, cluster = rng.integers(len(levels), size=size), np.arange(size) // 4
        target = rng.exponential(size=size)
        if self.variance:
            target /= rng.gamma(1 / self.variance, self.variance, size // 4)[cluster]
        time, middle = np.empty(size), (_GRID[1:] + _GRID[:-1]) / 2
        for k, value in enumerate(levels):
            pieces = self.rate * np.exp(value * self.effect(middle)) * np.diff(_GRID)
            time[level == k] = np.interp(target[level == k], np.r_[0, pieces.cumsum()], _GRID)
        end = rng.uniform(2, 12, size)
        columns = {"time": np.minimum(time, end), "status": time < end, "x": levels[level]}
        return pd.DataFrame(columns | {"id": cluster})

    def points(self):
        low, high = _ends(self, "time")[[0, -1]]
        return low + (high - low) * _SHARES

    def truth(self, data, at):
        return self.effect(at)


class Smooth(NamedTuple):
    """A log hazard ratio along a covariate, with the rate 0.12 and censoring uniform on (2, 12)."""

    effect: Callable
    size: int
    distribution: object = stats.norm()

    formula = "Surv(time, status) ~ pspline(x)"

    def draw(self, rng, copies=1):
        x = self.distribution.rvs(self.size * copies, random_state=rng)
        time = rng.exponential(np.exp(-self.effect(x)) / 0.12)
        end = rng.uniform(2, 12, len(x))
        return pd.DataFrame({"time": np.minimum(time, end), "status": time < end, "x": x})

    def points(self):
        shares = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1]
        return np.quantile(_ends(self, "x"), shares)

    def truth(self, data, at):
        return self.effect(at) - self.effect(data["x"].to_numpy()).mean()


def _ends(design, column):
    """Return a large sample of the events' values, less what five events make up at each end."""
    data = design.draw(np.random.default_rng(0), _COPIES)
    left_out = _LEAST_EVENTS * _COPIES
    return np.sort(data.loc[data["status"], column])[left_out:-left_out]


def j_shape(x):
    return 0.3 * (x + 0.7) ** 2 - 0.4


def log_shape(x):
    return 0.3 * np.log(x)


_IN_TIME = {
    "straight": lambda t: 1 - 0.2 * t,
    "fading": lambda t: 1.5 * np.exp(-t / 2),
    "ending": lambda t: -0.8 * special.expit(1.5 * (6 - t)),
    "delayed": lambda t: -0.7 * special.expit(2 * (t - 2.5)),
    "constant": lambda t: 0.5 + 0 * t,
}
DESIGNS = {
    **{
        f"tvc {name} {size}": Varying(effect, size)
        for name, effect in _IN_TIME.items()
        for size in (400, 2000)
    },
    "tvc building clusters": Varying(lambda t: -0.6 * (1 - np.exp(-t)), 600, 0.2, 0.5),
    "tvc waning clusters": Varying(lambda t: -0.8 * np.exp(-t / 2), 600, 0.2, 0.5),
    "tvc straight numeric": Varying(_IN_TIME["straight"], 2000, binary=False),
    "pspline J 600": Smooth(j_shape, 600),
    "pspline J 2000": Smooth(j_shape, 2000),
    "pspline J uniform": Smooth(lambda x: 1.2 * np.exp(-6 * x) + x - 0.7, 600, stats.uniform()),
    "pspline log lognormal": Smooth(log_shape, 600, stats.lognorm(1)),
    "pspline log exponential": Smooth(log_shape, 600, stats.expon()),
    "pspline log 2000": Smooth(log_shape, 2000, stats.lognorm(1)),
    "pspline threshold": Smooth(lambda x: 0.8 * np.maximum(x - 0.5, 0), 600),
    "pspline straight": Smooth(lambda x: 0.4 * x, 600),
}


def study(design, replicates):
    """Return the coverage and mean width at each point, and some shares of the fits."""
    at, covered, widths, rejected, warned = design.points(), [], [], [], []
    for seed in range(1, replicates + 1):
        data = design.draw(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = lpsfrail(design.formula, data)
        observed = data["time" if isinstance(design, Varying) else "x"]
        inside = (at <= observed.max()) & (at >= observed.min() * isinstance(design, Smooth))
        band = np.full((len(at), 2), np.nan)
        band[inside] = fit.effect(at=at[inside])[["lower", "upper"]]
        truth = design.truth(data, at)
        covered.append(np.where(inside, (band[:, 0] <= truth) & (truth <= band[:, 1]), np.nan))
        widths.append(band[:, 1] - band[:, 0])
        rejected.append(fit.smooth_terms()["pvalue_shape"].iloc[-1] < 0.05)
        warned.append(bool(caught))
    return at, np.nanmean(covered, 0), np.nanmean(widths, 0), np.mean(rejected), np.mean(warned)


def main(replicates="1000", *chosen):
    print("Design | worst point | first, middle, last: coverage | width | shape rejected | warned")
    for name, design in DESIGNS.items():
        if chosen and not any(part in name for part in chosen):
            continue
        at, coverage, width, rejected, warned = study(design, int(replicates))
        shown = [0, len(at) // 2, -1]
        cells = [
            name,
            f"{coverage.min():.1%} at {at[coverage.argmin()]:.2f}",
            ", ".join(f"{value:.1%}" for value in coverage[shown]),
            ", ".join(f"{value:.2f}" for value in width[shown]),
            f"{rejected:.1%}",
            f"{warned:.1%}",
        ]
        print(" | ".join(cells), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
