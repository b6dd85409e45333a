"""Each cluster's frailty, and each group's random effect, given the data."""

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.frailty import named_variance
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate


def frailties(fit: Fit, alpha: float) -> Estimate:
    """Return each cluster's posterior mean frailty, indexed by cluster."""
    fit.require_frailty("frailties()")
    return fit.frailty.predictor.frailties(alpha)


def frailty_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the frailties with each cluster's rows and events, and whether the subject died."""
    table = frailties(fit, alpha).table(alpha)
    # Every row is at risk of the last hazard, while the events that count are the first one's.
    first, last = fit.submodels[0].design.rows, fit.submodels[-1].design.rows
    assert last.cluster is not None
    table = table.assign(nobs=_counts(last, last.cluster, 1), n_events=first.cluster_events.copy())
    return table.assign(died=last.cluster_events > 0) if fit.has_terminal_event else table


def random_effects(fit: Fit, term: str | None, alpha: float) -> Estimate:
    """Return each group's effect on the log hazard in one term, indexed by group."""
    variance = named_variance(fit, term, "random_effects()")
    return fit.frailty.predictor.random_effects(variance, alpha)


def random_effects_table(fit: Fit, term: str | None, alpha: float) -> pd.DataFrame:
    """Return one term's effects with each group's rows and events."""
    table, rows = random_effects(fit, term, alpha).table(alpha), fit.design.rows
    group = fit.frailty.predictor.group_of_rows(named_variance(fit, term, "random_effects()"))
    return table.assign(nobs=_counts(rows, group, 1), n_events=_counts(rows, group, rows.failed))


def _counts(rows: Rows, group: Array, counted: Array | int) -> Array:
    return np.rint(np.bincount(group, rows.weight_in_cluster * counted)).astype(np.int64)
