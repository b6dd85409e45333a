"""One random term's effects, given the data."""

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import Component, MultilevelFit
from lpsfrailty._frailty.normal.holder import EXACT
from lpsfrailty._inference.components import named
from lpsfrailty._inference.frailties import frailties
from lpsfrailty._numerics import LIMITS, Array, normal_quantile
from lpsfrailty._prediction.laws import holding
from lpsfrailty._prediction.own import mixture_limits

_NODES, _REACH, _WIDEST = 8, 3.0, 6.0


def random_effects(fit: LPSFit, term: str | None, alpha: float) -> pd.DataFrame:
    """Return each group's effect on the log hazard, with its size."""
    part = named(fit, term, "random_effects()")
    if not isinstance(fit, MultilevelFit) or part.term == EXACT:
        table = frailties(fit, alpha)
        with np.errstate(divide="ignore"):
            table[LIMITS] = np.log(table[LIMITS])
        return table
    rows, quantile, limits = fit.design.rows, normal_quantile(alpha), np.full((2, 1), np.nan)
    estimate = fit.integral.effects[fit.effects_of(part)]
    with fit.refitting():
        limits = _limits(fit, part, quantile)
    fit.warn_if_lost(limits, "A limit for the effects", part)
    values = holding(estimate, limits).T
    assert rows.predictors.groups is not None
    nobs, n_events = (
        np.rint(np.bincount(rows.predictors.groups[:, part.term], weight)).astype(np.int64)
        for weight in (rows.weight, rows.weight * rows.event)
    )
    table = pd.DataFrame(
        values, index=fit.design.random_terms[part.term].labels.copy(), columns=LIMITS
    )
    return table.assign(nobs=nobs, n_events=n_events)


def _limits(fit: MultilevelFit, part: Component, quantile: float) -> Array:
    """Mix over the term's standard deviation, which has a flat prior, by the midpoint rule.

    At its estimate alone the limits would be too narrow among few groups, and shut at 0.
    """
    holder, own = fit.holder(part.entry), fit.effects_of(part)
    scale = fit.design.rows.random_terms[part.term].scale[part.column]
    if not fit.converged:
        raise FloatingPointError("There is no maximum to profile from.")
    # The profile's limits only place the nodes: where one is lost, the whole range serves.
    low, high = np.sqrt(fit.quiet_limits_of(part, _REACH)) * scale
    low, high = np.fmin([np.fmax(low, 0), high], _WIDEST)
    nodes = np.copysign(low + (high - low) * (np.arange(_NODES) + 0.5) / _NODES, holder.estimate)
    weights = special.softmax([holder.at(x).value + holder.at(x).adjustment for x in nodes])
    means, variances = np.swapaxes([holder.effects(x) for x in nodes], 0, 1)[:, :, own]
    margins = quantile * np.sqrt(np.maximum(variances, 0))
    return mixture_limits(weights, means, margins, margins, quantile)
