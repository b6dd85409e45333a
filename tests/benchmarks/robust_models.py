"""Coverage of robust intervals in joint and multilevel fits, and the size of the joint tests.

python -m tests.benchmarks.robust_models DESIGN REPLICATES

The designs are "joint", "sampled", "tests" and "nested".
"""

import sys
import warnings

import numpy as np
import pandas as pd

from lpsfrailty import jointfrail, lpsfrail, simulate, simulate_joint

JOINT = "Surv(start, stop, event) ~ z1 + z2 + frailty(id)"
TERMINAL = "death ~ z1 + z2"


def _covers(limits, truth):
    lower, upper = np.transpose(limits)
    return (lower <= truth) & (truth <= upper)


def _joint_coverage(data, **options):
    fit = jointfrail(JOINT, data, terminal=TERMINAL, **options)
    frailty = fit.frailty_summary().loc[["variance", "power"], ["lower", "upper"]]
    covered = _covers(np.vstack([fit.conf_int(), frailty]), [-0.5, 0.3, -0.3, 0.5, 0.8, 1])
    return dict(
        zip(["z1", "z2", "death z1", "death z2", "variance", "power"], covered, strict=True)
    )


def joint(seed):
    """200 subjects, under the right model."""
    return _joint_coverage(simulate_joint(200, seed=seed), cov_type="robust")


def sampled(seed):
    """Of 400 subjects, all who die and a third of the others."""
    data = simulate_joint(400, seed=seed)
    died = data.groupby("id")["death"].transform("max") == 1
    data = data.assign(weight=np.where(died, 1, 3))[died | (data["id"] % 3 == 0)]
    return _joint_coverage(data, sampling_weights="weight")


def tests(seed):
    """Rejections at 5% of true hypotheses, with 200 subjects."""
    fit = jointfrail(JOINT, simulate_joint(200, seed=seed), terminal=TERMINAL)
    alike = simulate_joint(200, frailty_variance=0, seed=seed)
    pvalues = {
        "test_ph of recurrences": fit.recurrent.test_ph().loc["GLOBAL", "pvalue"],
        "test_ph of death": fit.terminal.test_ph().loc["GLOBAL", "pvalue"],
        "test_frailty": jointfrail(JOINT, alike, terminal=TERMINAL).test_frailty().pvalue,
    }
    return {name: pvalue < 0.05 for name, pvalue in pvalues.items()}


def nested(seed):
    """30 centres of 5 clusters of 5, under the right model."""
    formula = "Surv(time, status) ~ z1 + z2 + (1 | centre/id)"
    data = simulate(150, 5, n_centres=30, centre_variance=0.3, frailty_variance=0.5, seed=seed)
    fit = lpsfrail(formula, data, cov_type="robust")
    limits = np.vstack([fit.conf_int(), fit.variance_components()[["lower", "upper"]]])
    covered = _covers(limits, [np.log(2), -0.15, 0.3, 0.5])
    return dict(zip(["z1", "z2", "centres' variance", "clusters' variance"], covered, strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    design = {each.__name__: each for each in (joint, sampled, tests, nested)}[sys.argv[1]]
    print(design.__doc__)
    print((100 * pd.DataFrame(map(design, range(int(sys.argv[2])))).mean()).round(1).to_string())
