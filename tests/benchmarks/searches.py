"""Whether searches end at the maximum, on designs where that is hard.

python -m tests.benchmarks.searches DESIGN REPLICATES [FIRST_SEED]

The designs are joint, three_arms, six_centres, coded_value and skewed. Each line of the output
counts data sets, with their seeds if they are few, so that runs from different first seeds add up.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import DataError, coxfrail, jointfrail, lpsfrail
from tests import awkward
from tests.awkward import ARM_SLOPES, COHORT, ILLNESS, ILLNESS_OPTIONS

SMOOTHING_ALLOWANCE = 0.1
"""Each fit chooses its own lambdas, which moves its log-likelihood a little."""


def _against(fit, rivals):
    gain = max(rival.llf for rival in rivals) - fit.llf
    return {"not converged": not fit.converged, "gain": gain, "beaten": gain > SMOOTHING_ALLOWANCE}


def joint(seed):
    data = awkward.illness_and_death(seed)
    fit = jointfrail(ILLNESS, data, **ILLNESS_OPTIONS)
    nested = jointfrail(ILLNESS, data, power=1, **ILLNESS_OPTIONS)
    limits = fit.frailty_summary().loc[["variance", "power"]]
    return _against(fit, [nested]) | {
        "variance 0": fit.frailty_variance == 0,
        "a limit is NaN": limits.isna().any(axis=None),
        **(limits["lower"] > 1).add_suffix(": lower limit too high"),
        **(limits["upper"] < 1).add_suffix(": upper limit too low"),
    }


def _slopes(data):
    fit = lpsfrail(ARM_SLOPES, data)
    recoded = lpsfrail(ARM_SLOPES, awkward.with_reference(data, "b"))
    nested = lpsfrail(ARM_SLOPES.replace("|", "||"), data)
    return _against(fit, [recoded, nested]) | {
        "errors not finite": not np.isfinite(fit.bse).all(),
        "change with reference": abs(fit.llf - recoded.llf),
    }


def three_arms(seed):
    return _slopes(awkward.trial(seed))


def six_centres(seed):
    return _slopes(awkward.trial(seed, n_arms=2, n_centres=6))


def _fit_and_warnings(engine, formula, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return engine(formula, data), " ".join(str(each.message) for each in caught)


def coded_value(seed):
    data = awkward.cohort(seed, 200, slope=0.5 if seed % 2 else -0.5)
    data.loc[7, "x"] = 99999
    found = {}
    for engine in (lpsfrail, coxfrail):
        fit, said = _fit_and_warnings(engine, COHORT, data)
        figures = _against(fit, [engine(COHORT.replace("x + ", ""), data)]) | {
            "called infinite": "No finite estimate" in said,
            "row named": "(row 7)" in said,
            "near 0 in silence": abs(fit.params["x"]) < 0.01 and "(row 7)" not in said,
        }
        found |= {f"{engine.__name__}: {key}": value for key, value in figures.items()}
    return found


def skewed(seed):
    rng, data = np.random.default_rng([seed, 1]), awkward.cohort(seed, 100)
    covariates = {
        "lognormal, sigma 1": rng.lognormal(0, 1, len(data)),
        "lognormal, sigma 1.5": rng.lognormal(0, 1.5, len(data)),
        "exponential, 70% zeros": rng.exponential(size=len(data)) * (rng.random(len(data)) < 0.3),
    }
    formula = "Surv(time, status) ~ x + z"
    return {
        f"warned: {name}": "extreme" in _fit_and_warnings(coxfrail, formula, data.assign(x=x))[1]
        for name, x in covariates.items()
    }


def study(design, replicates, first_seed=0):
    found, refused = {}, []
    for seed in range(first_seed, first_seed + replicates):
        try:
            found[seed] = design(seed)
        except DataError:
            refused.append(seed)
        except KeyboardInterrupt:  # report on the data sets that are done
            break
    print(f"{design.__name__}: {len(found) + len(refused)} data sets; refused: {refused or 'none'}")
    for name, values in pd.DataFrame.from_dict(found, orient="index").items():
        if values.dtype == bool:
            seeds = values.index[values].tolist()
            print(f"  {name}: {len(seeds)}", seeds if 0 < len(seeds) < 10 else "")
        else:
            print(f"  largest {name}: {values.max():.2g} (seed {values.idxmax()})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    designs = joint, three_arms, six_centres, coded_value, skewed
    study({each.__name__: each for each in designs}[sys.argv[1]], *map(int, sys.argv[2:]))
