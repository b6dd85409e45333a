"""The weighted mean of the curves of a sample's rows."""

from collections.abc import Iterable

import numpy as np

from lpsfrailty._numerics import Array
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.curves import RowCurves
from lpsfrailty._prediction.sample import Sample
from lpsfrailty._prediction.scales import POSITIVE, log_estimate
from lpsfrailty._prediction.sparse_rows import AverageCurve, excess_over_margin


def average_of_curves(
    all_curves: Iterable[RowCurves],
    sample: Sample,
    sparseness: Array,
    times: Array,
    quantity: str,
    alpha: float,
    n_parameters: int,
) -> AverageCurve:
    """Return the mean "survival", "density" or "expected_events" of a sample's curves.

    The first two are among those alive at the curves' start. So each row's weight is multiplied
    by its chance of surviving from its own entry to then, which depends on the parameters too.
    """
    value, gradient = np.zeros(len(times)), np.zeros((len(times), n_parameters))
    total_weight, weight_gradient = 0.0, np.zeros(n_parameters)
    extra_margin = np.zeros((2, len(times)))
    for curves in all_curves:
        weight, columns = sample.weight[curves.rows], curves.hazards.columns
        terms = _row_terms(curves, times[None], quantity)
        if quantity != "expected_events" and curves.hazard_before_start is not None:
            to_start = curves.hazard_to_start(sample.entry[curves.rows, None])
            weight = weight * np.exp(-to_start.value[:, 0])
            weight_gradient[columns] -= weight @ to_start.gradient[:, 0]
            through_weight = terms.value[:, :, None] * to_start.gradient
            terms = ValueAndGradient(terms.value, terms.gradient - through_weight)
        value += weight @ terms.value
        gradient[:, columns] += np.tensordot(weight, terms.gradient, 1)
        total_weight += weight.sum()
        sparse_weight = weight * sparseness[curves.rows]
        if sparse_weight.any():
            extra_margin += sparse_weight @ _excess(curves, times[None], quantity, terms, alpha)
    gradient -= np.outer(value / total_weight, weight_gradient)
    return AverageCurve(value / total_weight, gradient / total_weight, extra_margin / total_weight)


def _row_terms(curves: RowCurves, times: Array, quantity: str) -> ValueAndGradient:
    if quantity == "expected_events":
        return curves.expected_events(times)
    minus_log, gradient = curves.cumulative_hazard(times)
    if quantity == "density":
        log_hazard = curves.log_hazard(times)
        minus_log = minus_log - log_hazard.value
        gradient = gradient - log_hazard.gradient
    value = np.exp(-minus_log)
    gradient *= -value[:, :, None]
    return ValueAndGradient(value, gradient)


def _excess(
    curves: RowCurves, times: Array, quantity: str, terms: ValueAndGradient, alpha: float
) -> Array:
    """Return how far each row's term may lie beyond its delta-method limits: (2, rows, times)."""

    def log_band(positive: ValueAndGradient) -> Array:
        moments = curves.frailty.moments(positive.gradient)
        return log_estimate(positive.value, *moments, POSITIVE).band(alpha)

    if quantity == "expected_events":
        possible = log_band(terms)
    elif quantity == "survival":
        possible = np.exp(-log_band(curves.cumulative_hazard(times)))
    else:
        # If the hazard is scaled, the density goes as H exp(-H), which peaks at H = 1.
        hazard = curves.cumulative_hazard(times)
        band = log_band(hazard)
        band[0] = np.clip(1, band[1], band[2])
        possible = terms.value * np.exp(hazard.value - band) * (band / hazard.value)
    return excess_over_margin(terms.value, curves.frailty.margin(terms.gradient, alpha), possible)
