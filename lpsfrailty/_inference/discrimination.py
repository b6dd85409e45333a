"""The outcomes of new data, and the concordance of a fit with them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.response import read_times, without_time_at_risk
from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, FormulaError, check_choice, silenced, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._frailty.normal.checks import refuse_levels
from lpsfrailty._inference.concordance import concordance
from lpsfrailty._inference.residuals import require_exact_times
from lpsfrailty._numerics import Array

_LARGEST_FRAILTY = 1e12
"""Stands in for the infinite mean of a positive stable frailty."""


class Outcomes(NamedTuple):
    """The complete rows of new data: coded, as a frame, and as flags among all the rows given.

    A ``rows.cluster`` of -1 is a cluster that the fit has not seen.
    """

    rows: Rows
    frame: pd.DataFrame
    kept: Array


def read_outcomes(design: Design, newdata: Any, with_cluster: bool) -> Outcomes:
    """Read the response and the covariates of new data, leaving out the incomplete rows."""
    frame, response = as_frame(newdata, "newdata"), design.encoder.formula.response
    if response.upper is not None:
        raise FormulaError("A fit cannot be judged on interval-censored data (type='interval2').")
    table = Table(frame, "the new data")
    needed = [name for part in response.expressions for name in part.columns]
    if absent := [name for name in needed if name not in table.names]:
        raise DataError(f"newdata needs the response {response.text}, but lacks {listed(absent)}.")
    event = read_events_as_fitted(design, table)
    with silenced():
        encoded = design.encode(frame, with_cluster=with_cluster)
    kept = encoded.complete & ~np.isnan(event)
    for part in response.expressions:
        kept &= ~part.missing(table)
    if not kept.any():
        raise DataError("newdata has no row without missing values.")
    if not kept.all():
        warn(f"Left out {np.sum(~kept):,} rows with missing values: {listed(table.index[~kept])}.")
    kept[kept] = ~without_time_at_risk(response, table.select(kept), event[kept])
    times = read_times(response, table.select(kept))
    kept_of_encoded = kept[encoded.complete]
    cluster = None if encoded.cluster is None else encoded.cluster[kept_of_encoded]
    predictors = encoded.predictors.take(kept_of_encoded)
    weight = np.ones(kept.sum())
    rows = Rows(predictors, times.start, times.stop, event[kept] == 1, None, weight, cluster)
    return Outcomes(rows, frame[kept], kept)


def concordance_of(submodel: Submodel[Fit], newdata: Any, frailty: str) -> float:
    """Return the concordance of the linear predictor, on new data or on the fitted rows."""
    fit, design = submodel.fit, submodel.design
    if len(fit.submodels) > 1:  # one hazard's linear predictor would leave out the other
        raise FormulaError(
            "concordance() is not available for a joint model. Check it with plot_survival() and "
            "plot_expected_events() of the whole fit."
        )
    check_choice("frailty", frailty, ("marginal", "cluster"))
    if frailty == "cluster":
        refuse_levels(design, "concordance(frailty='cluster')", "Use the default.")
    require_exact_times(submodel, "concordance()")
    with_frailty = frailty == "cluster" and design.clusters is not None
    rows = submodel.population
    if newdata is not None:
        rows = read_outcomes(design, newdata, with_frailty).rows
    if not rows.event.any():
        raise DataError("newdata has no events, so no pair of its rows can be compared.")
    score = submodel.linear_predictor(rows.predictors)
    if with_frailty:
        means = np.minimum(fit.frailty.predictor.posterior_means(), _LARGEST_FRAILTY)
        score += np.append(np.log(means), 0)[rows.cluster]  # an unseen cluster, -1, gets the 0
    return concordance(replace(rows, cluster=None), score)
