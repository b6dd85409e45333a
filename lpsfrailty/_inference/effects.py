"""One random term's effects, given the data."""

import numpy as np
import pandas as pd

from lpsfrailty._engines.lps.components import EXACT
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._inference.components import named
from lpsfrailty._inference.frailties import frailties
from lpsfrailty._numerics import LIMITS, normal_quantile


def random_effects(fit: LPSFit, term: str | None, alpha: float) -> pd.DataFrame:
    """Return each group's effect on the log hazard, with its size."""
    part = named(fit, term, "random_effects()")
    if not isinstance(fit, MultilevelFit) or part.term == EXACT:
        table = frailties(fit, alpha)
        with np.errstate(divide="ignore"):
            table[LIMITS] = np.log(table[LIMITS])
        return table
    rows, effects, own = fit.design.rows, fit.effects, fit.effects_of(part)
    gradient = effects.sensitivity[own]
    variance = np.einsum("ij,ij->i", gradient @ fit.posterior.covariance, gradient)
    variance += effects.covariance.diagonal()[own]
    margin = normal_quantile(alpha) * np.sqrt(np.maximum(variance, 0))
    values = effects.mean[own, None] + margin[:, None] * np.array([0, -1, 1])
    assert rows.predictors.groups is not None
    nobs, n_events = (
        np.rint(np.bincount(rows.predictors.groups[:, part.term], weight)).astype(np.int64)
        for weight in (rows.weight, rows.weight * rows.event)
    )
    table = pd.DataFrame(values, index=fit.design.levels[part.term].labels.copy(), columns=LIMITS)
    return table.assign(nobs=nobs, n_events=n_events)
