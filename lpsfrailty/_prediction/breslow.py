"""The step baseline of a Cox fit."""

import numpy as np
import pandas as pd

from lpsfrailty._errors import check_choice
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._numerics import Array, exp
from lpsfrailty._prediction.curves import KINDS


def breslow_baseline(fit: CoxFit, times: Array | None, kind: str) -> pd.DataFrame:
    """Return the step baseline of each stratum, at its event times unless others are given."""
    check_choice("kind", kind, KINDS[:2])
    estimate, strata, tables = fit.estimate, fit.design.strata, []
    for k in range(fit.design.rows.n_strata):
        jumps = estimate.times[estimate.stratum == k]
        steps = np.r_[0, np.cumsum(exp(estimate.log_increments[estimate.stratum == k]))]
        at = jumps if times is None else times
        hazard = steps[np.searchsorted(jumps, at, side="right")]
        table = pd.DataFrame(
            {"time": at, "estimate": np.exp(-hazard) if kind == "survival" else hazard}
        )
        tables.append(table if strata is None else table.assign(stratum=strata[[k] * len(at)]))
    return pd.concat(tables, ignore_index=True)
