"""Each cluster's frailty, and each group's random effect, given the data."""

from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.frailty import named_variance
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.process.paths import frailty_paths


def frailties(fit: Fit, alpha: float, hazard: int | None = None) -> Estimate:
    """Return each cluster's posterior mean frailty, indexed by cluster."""
    fit.require_frailty("frailties()")
    return fit.frailty.predictor.frailties_in(hazard or 0, alpha)


def frailty_table(fit: Fit, alpha: float, hazard: int | None = None) -> pd.DataFrame:
    """Return the frailties with each cluster's rows and events, and whether the subject died."""
    if fit.transitions and hazard is None:
        tables = {each.name: frailty_table(fit, alpha, each.index) for each in fit.submodels}
        return pd.concat(tables, names=["transition"])
    table = frailties(fit, alpha, hazard).table(alpha)
    # In a joint model every row is at risk of the last hazard, and the first one's events count.
    positions = (hazard or 0,) * 2 if fit.transitions else (0, -1)
    first, last = (fit.submodels[k].design.rows for k in positions)
    assert last.cluster is not None
    nobs = _counts(last, last.cluster, 1, len(table))
    table = table.assign(nobs=nobs, n_events=first.cluster_events.copy())
    return table.assign(died=last.cluster_events > 0) if fit.has_terminal_event else table


def random_effects(fit: Fit, term: str | None, alpha: float) -> Estimate:
    """Return each group's effect on the log hazard in one term, indexed by group."""
    variance = named_variance(fit, term, "random_effects()")
    return fit.frailty.predictor.random_effects(variance, alpha)


def random_effects_table(
    fit: Fit, term: str | None, alpha: float, hazard: int | None = None
) -> pd.DataFrame:
    """Return one term's effects with each group's rows and events."""
    if fit.transitions:
        if term is not None:
            (hazard,) = named_variance(fit, term, "random_effects()").transitions
        table = frailty_table(fit, alpha, hazard)
        with np.errstate(divide="ignore"):
            return table.assign(**{column: np.log(table[column]) for column in LIMITS})
    table, rows = random_effects(fit, term, alpha).table(alpha), fit.design.rows
    group = fit.frailty.predictor.group_of_rows(named_variance(fit, term, "random_effects()"))
    return table.assign(nobs=_counts(rows, group, 1), n_events=_counts(rows, group, rows.failed))


def require_paths(fit: Fit, what: str) -> None:
    """Refuse a question about times, unless the frailty changes with them."""
    if not fit.frailty.changes_with_time:
        raise FormulaError(
            f"{what} needs a frailty that changes with time, as in tvc(frailty(id)), and this "
            "model has none. Leave the option out."
        )


def paths(fit: Fit, term: str | None, times: Any, alpha: float, what: str) -> Estimate:
    """Return each cluster's effect on the log hazard at some times, by cluster and time."""
    require_paths(fit, f"{what} with times=")
    named_variance(fit, term, what)
    return frailty_paths(fit, times, alpha)


def paths_table(fit: Fit, term: str | None, times: Any, alpha: float) -> pd.DataFrame:
    """Return the paths with each cluster's rows and events, over its whole follow-up."""
    table, rows = paths(fit, term, times, alpha, "random_effects()").table(alpha), fit.design.rows
    assert rows.cluster is not None
    counts = {"nobs": _counts(rows, rows.cluster, 1), "n_events": rows.cluster_events}
    return table.assign(**{k: v.repeat(len(table) // len(v)) for k, v in counts.items()})


def _counts(rows: Rows, group: Array, counted: Array | int, n_groups: int = 0) -> Array:
    return np.rint(np.bincount(group, rows.weight_in_cluster * counted, n_groups)).astype(np.int64)
