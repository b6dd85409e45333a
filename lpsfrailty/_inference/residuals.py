"""Residuals, with each cluster's frailty at its posterior mean."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._cox.risk_sets import RiskSets
from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._inference.frailties import at_estimates
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._prediction.observed import kaplan_meier
from lpsfrailty._prediction.seen import row_variances


class _RowTerms(NamedTuple):
    frailty: Array
    expected: Array
    martingale: Array


def require_exact_times(fit: Fit, what: str) -> None:
    """Refuse a question that needs the order of the events."""
    if fit.design.rows.upper is not None:
        raise FormulaError(f"{what} cannot be had for interval-censored data (type='interval2').")


def _row_terms(fit: LPSFit) -> _RowTerms:
    """Return the martingale residual as each row's score for a shift of its log hazard."""
    rows, likelihood = fit.design.rows, fit.objective.likelihood
    frailty, expected, extra = (np.zeros(len(rows)) for _ in range(3))
    if isinstance(fit, MultilevelFit):
        for state in likelihood.evaluate(fit.posterior.mean):
            expected[state.batch.at_risk.rows] = state.at_risk.by_span
        mean = -fit.integral.by_log_hazard / fit.likelihood.exposures(fit.posterior.mean)[1]
        frailty = np.maximum(mean, 1e-300)[fit.likelihood.cells.of_row]
        expected = frailty * np.maximum(expected, 0) / rows.weight
        return _RowTerms(frailty, expected, rows.event - expected)
    for state in likelihood.evaluate(fit.posterior.mean):
        batch, part = state.batch, state.batch.at_risk
        mean = (
            -fit.family.at(fit.frailty_parameter)
            .log_derivative(batch.events, state.at_risk.by_unit, fit.frailty_parameter)
            .by_hazard
        )
        hazard = state.at_risk.by_span
        if state.gaps is not None and batch.gaps is not None:
            clusters, posterior = likelihood.interval_posterior(state, fit.frailty_parameter)
            mean[clusters] = posterior.mean
            extra[batch.gaps.rows] = posterior.gap_slope * state.gaps.by_span
        if state.before_entry is not None:
            entry = state.before_entry.by_span
            hazard = hazard - entry
            extra[part.rows] = (
                likelihood.entry_terms(state, fit.frailty_parameter).by_hazard - mean
            )[part.owner] * entry
        frailty[part.rows] = mean[part.owner]
        expected[part.rows] = mean[part.owner] * np.maximum(hazard, 0)
    expected /= rows.weight
    return _RowTerms(frailty, expected, rows.event - expected + extra / rows.weight)


def residuals(fit: LPSFit, kind: str) -> pd.Series | pd.DataFrame:
    """Return one kind of residual."""
    check_choice("kind", kind, ("martingale", "deviance", "cox_snell", "schoenfeld"))
    if kind != "martingale":
        require_exact_times(fit, f"residuals(kind={kind!r})")
    with fit.threads():
        terms, event = _row_terms(fit), fit.design.rows.event
        if kind == "schoenfeld":
            return _schoenfeld(fit, terms.frailty)
    values = terms.martingale if kind == "martingale" else terms.expected
    if kind == "deviance":
        # An event at time 0 has met no hazard; it counts as having met the least that any has.
        least = values[event & (values > 0)].min(initial=1)
        expected = np.where(event, np.maximum(values, least), values)
        values = np.sign(event - expected) * np.sqrt(2 * special.kl_div(event * 1.0, expected))
    return pd.Series(values, index=fit.design.index.copy(), name=kind)


def cox_snell_curve(fit: LPSFit) -> pd.DataFrame:
    """Return the survival curve of the Cox-Snell residuals, exp(-x) if the model is right.

    Posterior means are shrunken, and would bend that curve under a right model too. So
    each row enters several times, with its frailty at evenly spread posterior quantiles.
    """
    rows = fit.population
    with fit.threads():
        terms = _row_terms(fit)
    chosen = slice(None, None, 1 + len(rows) // 50_000)
    values = terms.expected[chosen, None]
    if isinstance(fit, MultilevelFit):  # a lognormal with the posterior's mean and spread
        deviation = np.sqrt(row_variances(fit, chosen))[:, None]
        values = values * np.exp(
            deviation * special.ndtri((np.arange(20) + 0.5) / 20) - deviation**2 / 2
        )
    elif rows.cluster is not None:
        quantiles = at_estimates(fit, (np.arange(20) + 0.5) / 20)[rows.cluster[chosen], 1:]
        values = values * quantiles / terms.frailty[chosen, None]
    event, weight = (np.repeat(x[chosen], values.shape[1]) for x in (rows.event, rows.weight))
    return kaplan_meier(np.full(values.size, -1.0), values.ravel(), event, weight, 0)


def event_order(fit: Fit) -> Array:
    """Return the rows with an event, in the order of time."""
    events = np.flatnonzero(fit.design.rows.event)
    return events[np.argsort(fit.design.rows.stop[events], kind="stable")]


def _schoenfeld(fit: LPSFit, frailty: Array) -> pd.DataFrame:
    rows, structure, mean = fit.population, fit.structure, fit.posterior.mean
    sets, columns = RiskSets(rows), rows.predictors.linear - structure.centre
    score = (
        structure.static_columns(rows.predictors) @ mean[structure.static] + rows.predictors.offset
    )
    risk = rows.weight * np.minimum(frailty, 1e12) * np.exp(score - score.max())
    weighted = np.column_stack([risk, risk[:, None] * columns])
    if structure.effects:
        sums = _varying_sums(fit, sets, weighted)
    else:
        sums = np.column_stack([sets.at_risk(column) for column in weighted.T])
    events = event_order(fit)
    sums = sums[sets.last[events] - 1]
    values = columns[events] - sums[:, 1:] / sums[:, :1]
    return pd.DataFrame(values, index=fit.design.index[events], columns=fit.design.names)


def _varying_sums(fit: LPSFit, sets: RiskSets, weighted: Array) -> Array:
    """Sum over risk sets whose weights change with time, a few event times at once."""
    structure, effect = fit.structure, fit.structure.effects[0]
    coefficients = fit.posterior.mean[structure.static.stop :].reshape(-1, effect.width)
    varying = fit.design.rows.predictors.varying - effect.centre
    sums = np.empty((sets.size, weighted.shape[1]))
    for part in chunks(sets.size, (1 << 20) // len(weighted)):
        index = np.arange(part.start, part.stop)[:, None]
        factor = np.exp(effect(sets.times[part]) @ coefficients.T @ varying.T)
        sums[part] = (factor * ((sets.first <= index) & (index < sets.last))) @ weighted
    return sums
