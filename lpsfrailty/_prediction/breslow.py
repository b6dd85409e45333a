"""The step baseline of a Cox fit."""

import numpy as np
import pandas as pd

from lpsfrailty._errors import check_choice
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._numerics import Array, exp
from lpsfrailty._numerics.ties import snap_to
from lpsfrailty._prediction.curves import KINDS, check_size


def breslow_baseline(fit: CoxFit, times: Array | None, kind: str) -> pd.DataFrame:
    """Return the step baseline of each stratum, at its event times unless others are given."""
    check_choice("kind", kind, KINDS[:2])
    estimate, strata, count = fit.estimate, fit.design.strata, fit.design.rows.n_strata
    at, stratum = estimate.times, estimate.stratum
    hazard = pd.Series(exp(estimate.log_increments)).groupby(stratum).cumsum().to_numpy()
    if times is not None:
        check_size(count, len(times))
        # Each jump is in force from the first of the sorted times that reaches it.
        steps = np.zeros((count, len(times) + 1))
        np.maximum.at(steps, (stratum, np.searchsorted(snap_to(times, at), at)), hazard)
        hazard = np.maximum.accumulate(steps, axis=1)[:, :-1].ravel()
        at, stratum = np.tile(times, count), np.repeat(np.arange(count), len(times))
    table = pd.DataFrame(
        {"time": at, "estimate": np.exp(-hazard) if kind == "survival" else hazard}
    )
    return table if strata is None else table.assign(stratum=strata[stratum])
