"""The concordance of a fit with the outcomes of a sample."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._frailty.normal.checks import refuse_levels
from lpsfrailty._inference.concordance import concordance
from lpsfrailty._inference.residuals import require_exact_times
from lpsfrailty._prediction.scored_sample import scored_sample

_LARGEST_FRAILTY = 1e12
"""Stands in for the infinite mean of a positive stable frailty."""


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
    rows, _, estimable = scored_sample(submodel, newdata, with_cluster=with_frailty)
    if not rows.event.any():
        raise DataError("newdata has no events, so no pair of its rows can be compared.")
    if not estimable:
        return np.nan
    score = submodel.linear_predictor(rows.predictors)
    if with_frailty:
        means = np.minimum(fit.frailty.predictor.posterior_means(), _LARGEST_FRAILTY)
        score += np.append(np.log(means), 0)[rows.cluster]  # an unseen cluster, -1, gets the 0
    return concordance(replace(rows, cluster=None), score)
