"""Wider limits where a transition's hazard rests on very few events, as in a rare level.

Such a hazard may be several times its estimate, and the states that it drains or bypasses are far
from linear over that range. So the curves are found again with it at each of its own limits, and
what the delta method misses on either side is added to the margin, in quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.sparse_rows import (
    UNKNOWN_VARIANCE,
    log_hazard_variance,
    sparseness,
    widened_limits,
)
from lpsfrailty._prediction.states.predictor import StatePredictor


def log_hazard_margins(predictor: StatePredictor, rows: Sequence[Predictors]) -> Array:
    """Return, as (transitions, rows), how far each sparse log hazard may lie from its estimate.

    It is 0 for the others, and for one without a finite estimate, which has its own warning.
    """
    margins = np.zeros((len(rows), len(rows[0])))
    for margin, submodel, own in zip(margins, predictor.submodels, rows, strict=True):
        share = sparseness(submodel, own)
        if (chosen := np.flatnonzero(share)).size:
            with np.errstate(all="ignore"):
                variance = log_hazard_variance(submodel, own.take(chosen))
            margin[chosen] = share[chosen] * np.sqrt(
                np.where(variance < UNKNOWN_VARIANCE, variance, 0)
            )
    return np.asarray(normal_quantile(predictor.options.alpha) * margins)


def missed_squares(
    shares_of: Callable[[Sequence[Predictors]], Array],
    rows: Sequence[Predictors],
    margins: Array,
) -> Array:
    """Return the squares of what the delta method misses, below and above some rows' shares.

    The product of the fall and the rise stands for the square of the delta method's own margin.
    """
    shares = shares_of(rows)
    missed = np.zeros((2, *shares.shape))
    for k in np.flatnonzero(margins.any(axis=1)).tolist():
        ends = [replace(rows[k], offset=rows[k].offset + sign * margins[k]) for sign in (-1, 1)]
        changes = np.array([shares_of([*rows[:k], end, *rows[k + 1 :]]) for end in ends]) - shares
        moves = np.fmax([-changes.min(axis=0), changes.max(axis=0)], 0)
        missed += np.maximum(moves**2 - moves.prod(axis=0), 0)
    return missed


def widened(
    estimate: Estimate, margin: Array, missed: Array, span: Array | float, alpha: float
) -> Estimate:
    """Return some curves with wider limits, given the ``margin`` and ``missed_squares`` of shares.

    What is reported is the shares times their ``span``.
    """
    if not missed.any():
        return estimate
    extra = (span * (np.sqrt(margin**2 + missed) - margin)).reshape(2, -1)
    bound = np.broadcast_to(span, margin.shape).ravel()
    limits = widened_limits(estimate.band(alpha), bound * margin.ravel(), extra, bound)
    return replace(estimate, limits=limits)
