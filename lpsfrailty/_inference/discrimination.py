"""The concordance of a fit with the outcomes of a sample."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpsfrailty._errors import DataError, check_choice
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._inference.concordance import concordance
from lpsfrailty._inference.residuals import require_exact_times
from lpsfrailty._prediction.scored_sample import scored_sample


def concordance_of(submodel: Submodel[Fit], newdata: Any, frailty: str) -> float:
    """Return the concordance of the linear predictor, on new data or on the fitted rows."""
    fit = submodel.fit
    check_choice("frailty", frailty, ("marginal", "cluster"))
    require_exact_times(submodel, "concordance()")
    with_frailty = frailty == "cluster" and bool(fit.frailty.parameters)
    rows, _, estimable = scored_sample(submodel, newdata, with_cluster=with_frailty)
    if not rows.event.any():
        raise DataError("newdata has no events, so no pair of its rows can be compared.")
    if not estimable:
        return np.nan
    score = submodel.linear_predictor(rows.predictors)
    if with_frailty:
        hazard = fit.submodels.index(submodel)
        score += fit.frailty.predictor.log_frailties(hazard, rows.predictors, rows.cluster)
    return concordance(replace(rows, cluster=None), score)
