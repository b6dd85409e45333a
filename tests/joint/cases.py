"""Data and a model that the tests of the joint model share."""

import numpy as np

from lpsfrailty import jointfrail, simulate_joint

FORMULA = "Surv(start, stop, event) ~ z1 + frailty(id)"
PLAIN = {"beta": (-0.5, 0), "terminal_beta": (-0.3, 0)}
DATA = simulate_joint(200, seed=2, **PLAIN)


def fitted(data=DATA, formula=FORMULA, terminal="death ~ z1", **options):
    return jointfrail(formula, data, terminal=terminal, **options)


def baseline_at(part, times, kind):
    """Return a part's baseline at times in any order."""
    distinct, which = np.unique(times, return_inverse=True)
    return part.baseline(distinct, kind)["estimate"].to_numpy()[which]


def first_only(data):
    """Keep each subject's first event alone."""
    return data.assign(event=data["event"].mask(data.groupby("id")["event"].cumsum() > 1, 0))


def recorded(data, unit):
    """Round times up to whole units, in each of which a subject has one event at most."""
    data = data.assign(stop=unit * np.ceil(data["stop"] / unit))
    data = data.groupby(["id", "stop"], as_index=False).max()
    return data.assign(start=data.groupby("id")["stop"].shift(fill_value=0))
