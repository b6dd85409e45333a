"""Small studies whose frailties change with time, and paths on which to average by brute force."""

from functools import cache

import numpy as np

from lpsfrailty import lpsfrail, simulate, simulate_joint

FIXED = "Surv(start, stop, event) ~ z1 + z2"
CHANGING = f"{FIXED} + tvc(frailty(id))"
CONSTANT = f"{FIXED} + frailty(id)"


@cache
def recurrent(half_life=1.0, n_subjects=80, seed=1):
    return simulate_joint(
        n_subjects,
        power=0,
        half_life=half_life,
        frailty_variance=1.5,
        distribution="lognormal",
        seed=seed,
    )


@cache
def recurrent_fit():
    return lpsfrail(CHANGING, recurrent())


@cache
def centres():
    return simulate(12, 150, half_life=30, frailty_variance=0.4, censoring=0.2, seed=1)


def frailty_paths(times, variance, half_life, n_paths, seed=0):
    """Draw (paths, times) frailties from the normal distribution that defines the process."""
    covariance = variance * 0.5 ** (np.abs(times[:, None] - times) / half_life)
    normal = np.random.default_rng(seed).standard_normal((n_paths // 2, len(times)))
    return np.exp(np.vstack([normal, -normal]) @ np.linalg.cholesky(covariance).T - variance / 2)
