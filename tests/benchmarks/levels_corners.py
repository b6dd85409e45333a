"""The multilevel analyses that are hardest to make quick, each with its target.

A target is a multiple of the time of a plain fit of 10,000 rows.
"""

import numpy as np
import pandas as pd

from lpsfrailty import lpsfrail, relationship_matrix, simulate
from tests.benchmarks.levels import BASE, crossed, nested, twins


def with_times(data, log_hazard, censored, rng):
    """Add two covariates, and Weibull times of which a given share is censored."""
    data = data.assign(z1=rng.integers(2, size=len(data)), z2=rng.normal(size=len(data)))
    rate = np.exp(log_hazard + 0.7 * data["z1"] - 0.3 * data["z2"])
    time, end = (rng.exponential(size=len(data)) / rate) ** (1 / 1.5), rng.uniform(1, 3, len(data))
    end *= np.quantile(time / end, 1 - censored)
    return data.assign(time=np.minimum(time, end), status=(time <= end).astype(int))


def pedigree_and_surgeons(families=80, surgeons=12, seed=1):
    """Families of four siblings, each of whom has any one of the surgeons."""
    rng = np.random.default_rng(seed)
    family, surgeon = np.repeat(np.arange(families), 4), rng.integers(surgeons, size=4 * families)
    person, parents = 1 + np.arange(len(family)), -1 - np.arange(2 * families)
    related = relationship_matrix(
        np.r_[person, parents],
        np.r_[-1 - 2 * family, 0 * parents],
        np.r_[-2 - 2 * family, 0 * parents],
    )
    effect = rng.normal(0, 0.7, families)[family] + rng.normal(0, 0.5, len(family))
    effect += rng.normal(0, 0.5, surgeons)[surgeon]
    data = pd.DataFrame({"person": person, "family": family, "surgeon": surgeon})
    options = {"correlation": {"person": related}, "distribution": "lognormal"}
    terms = "(1 | person) + (1 | surgeon) + frailty(family)"
    return BASE + terms, with_times(data, effect, 0.3, rng), options


def rare_twins(pairs=15_000, seed=1):
    """Genetic and shared variances of 1 and 0.5, with events in 4% of the twins."""
    formula, data, options, _ = twins(pairs, 0.5, seed)
    rng = np.random.default_rng(seed)
    pair = pd.factorize(data["id"])[0]
    own = np.resize([0, 0.5], pairs)[pair]
    effect = np.sqrt(1.5 - own) * rng.normal(size=pairs)[pair] + rng.normal(0, np.sqrt(own))
    data = with_times(data[["id", "person"]], effect, 0.96, rng)
    return formula + " + (1 | id)", data, options | {"distribution": "lognormal"}


def factor_slope(centres=40, size=100, levels=8, deviation=0.3, seed=1):
    """Each centre has an effect of its own, and one for each level of a factor."""
    rng = np.random.default_rng(seed)
    centre, k = np.repeat(np.arange(centres), size), rng.integers(levels, size=centres * size)
    effect = rng.normal(0, 0.5, (centres, 1)) + rng.normal(0, deviation, (centres, levels))
    data = pd.DataFrame({"centre": centre, "k": pd.Categorical(k)})
    return BASE + "k + (1 + k | centre)", with_times(data, effect[centre, k], 0.3, rng), {}


def nearby_centres(centres, seed=1):
    """Subjects of five rows, each at one of the 25 centres nearest to home on a square map."""
    rng = np.random.default_rng(seed)
    side, subject = int(np.sqrt(centres)), np.repeat(np.arange(2 * centres), 5)
    home = rng.integers(side, size=(2, 2 * centres))[:, subject]
    east, north = np.clip(home + rng.integers(-2, 3, home.shape), 0, side - 1)
    centre = east * side + north
    effect = np.log(rng.gamma(2, 0.5, 2 * centres))[subject] + rng.normal(0, 0.5, centres)[centre]
    data = pd.DataFrame({"id": subject, "centre": centre})
    return BASE + "(1 | id) + (1 | centre)", with_times(data, effect, 0.3, rng), {}


def fit_and_summary(formula, data, options, *_):
    return lambda: str(lpsfrail(formula, data, **options).summary())


def plain_fit():
    data = simulate(2000, 5, censoring=0.3, seed=1)
    return lambda: lpsfrail(BASE + "frailty(id)", data)


def restricted_means():
    formula, data, *_ = nested(120, 20, 5, 1)
    fit = lpsfrail(formula, data)
    return lambda: fit.rmst(data, horizon=data["time"].quantile(0.8))


CORNERS = {
    "320 rows, a pedigree and a crossed term": (
        100,
        lambda: fit_and_summary(*pedigree_and_surgeons()),
    ),
    "10,000 rows, 1,000 crossed groups": (150, lambda: fit_and_summary(*crossed(2000, 1000, 5, 1))),
    "30,000 twins with rare events": (400, lambda: fit_and_summary(*rare_twins())),
    "4,000 rows, a slope for 8 levels": (150, lambda: fit_and_summary(*factor_slope())),
    "rmst of 12,000 rows": (25, restricted_means),
}
"""For each analysis, its target and a function that makes the data and returns the work."""
