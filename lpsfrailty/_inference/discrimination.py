"""The outcomes of new data, and the concordance of a fit with them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.new_events import read_events_as_fitted
from lpsfrailty._data.response import read_times, without_time_at_risk
from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, FormulaError, check_choice, silenced, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._inference import frailties
from lpsfrailty._inference.concordance import concordance
from lpsfrailty._inference.residuals import require_exact_times
from lpsfrailty._numerics import Array


def outcomes(design: Design, newdata: Any, with_cluster: bool) -> tuple[Rows, pd.DataFrame, Array]:
    """Return the complete rows of new data, as rows and as a frame, and which those are.

    A ``cluster`` of -1 is one that the fit has not seen.
    """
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
    times, among = read_times(response, table.select(kept)), kept[encoded.complete]
    cluster = None if encoded.cluster is None else encoded.cluster[among]
    predictors, ones = encoded.predictors.take(among), np.ones(kept.sum())
    rows = Rows(predictors, times.start, times.stop, event[kept] == 1, None, ones, cluster)
    return rows, frame[kept], kept


def harrell(fit: Fit, newdata: Any, frailty: str) -> float:
    """Return the concordance of the linear predictor, on new data or on the fitted rows."""
    check_choice("frailty", frailty, ("marginal", "cluster"))
    require_exact_times(fit, "concordance()")
    own = frailty == "cluster" and fit.design.clusters is not None
    rows = fit.population if newdata is None else outcomes(fit.design, newdata, own)[0]
    if not rows.event.any():
        raise DataError("newdata has no events, so no pair of its rows can be compared.")
    score = fit.score(rows.predictors)
    if own:
        means = np.minimum(frailties.at_estimates(fit, np.zeros(0))[:, 0], 1e12)
        score += np.append(np.log(means), 0)[rows.cluster]
    return concordance(replace(rows, cluster=None), score)
