"""The baseline on times as studies record them, beside the Cox model and the truth.

    python -m tests.benchmarks.baseline [replicates] [name ...]

A name is a study's or a shape's; without any, all run. Replicate k uses seed k.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import coxfrail, lpsfrail
from tests import shapes
from tests.helpers import summary_entry

ORIGIN = {"x": [0], "z": [0]}


def beside_cox(formula, data):
    fit, cox = lpsfrail(formula, data), coxfrail(formula, data)
    found = {"coefficient": fit.params.iloc[0], "Cox's": cox.params.iloc[0]}
    found |= {f"gap {k}": gap for k, gap in enumerate((fit.params - cox.params) / cox.bse)}
    return fit, found | {"variance": fit.frailty_variance, "Cox's variance": cox.frailty_variance}


def awkward_times(shape, rng):
    data, times, survival = shape(rng)
    fit, found = beside_cox(shapes.FORMULA, data)
    curve = fit.predict(ORIGIN, times)
    n_steps = int(summary_entry(fit, "Steps").partition(",")[0] or 0)
    covered = (curve["lower"] <= survival) & (survival <= curve["upper"])
    found |= {f"bias {k}": bias for k, bias in enumerate(curve["estimate"] - survival)}
    found |= {f"covered {k}": share for k, share in enumerate(covered)}
    rejects = fit.test_ph().loc["GLOBAL", "pvalue"] < 0.05
    return found | {
        "test_ph": rejects,
        "steps": n_steps,
        "converged": fit.converged,
    }


def step_effect(cut, rng):
    found = beside_cox(shapes.STEP_EFFECT, shapes.step_effect(rng, cut))[1]
    return found | {"mean distance": max(abs(found["gap 0"]), abs(found["gap 1"]))}


def strata(design, rng):
    return beside_cox("Surv(time, status) ~ x + z + strata(id)", shapes.small_strata(rng, *design))[
        1
    ]


def confounder(term, rng):
    fit = lpsfrail(f"Surv(time, status) ~ x + {term} + frailty(id)", shapes.skewed_confounder(rng))
    return {"coefficient": fit.params["x"], "rejected": fit.pvalues["x"] < 0.05}


STUDIES = {
    awkward_times: shapes.SHAPES,
    step_effect: [0.5],
    strata: [(20, 10), (40, 5), (40, 5, True), (20, 10, True, 0.4), (40, 5, True, 0.4)],
    confounder: ["pspline(w)"],
}


def report(study, case, replicates):
    found = pd.DataFrame(study(case, np.random.default_rng(k)) for k in range(replicates)).mean()
    for name, worst in (("gap", max), ("bias", max), ("covered", min)):
        if len(part := found.filter(regex=rf"^{name} \d")):
            found = pd.concat([found.drop(part.index), pd.Series({name: worst(part.abs())})])
    print(getattr(case, "__name__", case), found.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replicates, names = int(sys.argv[1]) if sys.argv[1:] else 500, set(sys.argv[2:])
    for study, cases in STUDIES.items():
        for case in cases:
            if not names or names & {study.__name__, getattr(case, "__name__", "")}:
                report(study, case, replicates)
