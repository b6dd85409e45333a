"""Martingale, deviance, Cox-Snell and Schoenfeld residuals, at the posterior mean frailties."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._cox.risk_sets import RiskSets
from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._inference import cox_checks
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._prediction.nonparametric import kaplan_meier
from lpsfrailty._prediction.process.paths import frailties_by_period

_FRAILTY_QUANTILES = 20  # for each row, in the Cox-Snell curve


class _RowResiduals(NamedTuple):
    """Each row's posterior mean frailty, expected events and martingale residual."""

    frailty: Array
    expected: Array
    martingale: Array


def require_exact_times(submodel: Submodel[Fit], what: str) -> None:
    """Refuse a question that needs the order of the events."""
    if submodel.design.rows.upper is not None:
        raise FormulaError(
            f"{what} cannot be computed for interval-censored data (type='interval2')."
        )


def _row_residuals(submodel: Submodel[Fit], parameters: Array | None = None) -> _RowResiduals:
    """Take each row's martingale residual as the score for a shift of its log hazard.

    That is observed less expected events, plus terms for interval censoring and left truncation.
    A fit with a smooth baseline can be given other ``parameters`` than its estimates.
    """
    if not submodel.fit.has_smooth_baseline:
        frailty, expected = cox_checks.frailty_and_expected(submodel)
        return _RowResiduals(frailty, expected, submodel.design.rows.event - expected)
    submodel = cast(SplineSubmodel, submodel)
    fit, rows = submodel.fit, submodel.design.rows
    frailty, expected, other_scores = (np.zeros(len(rows)) for _ in range(3))
    for batch in fit.likelihood.batch_terms(fit.parameters if parameters is None else parameters):
        state = batch.states[submodel.index]
        _, members, owner = state.batch.at_risk
        if batch.by_row:
            frailty[members], expected[members], other_scores[members] = batch.by_row
            continue
        mean = np.maximum(batch.mean_frailty(submodel.index), 1e-300)
        hazard = state.at_risk.by_span
        if batch.intervals and state.gaps is not None and state.batch.gaps is not None:
            other_scores[state.batch.gaps.rows] = batch.intervals.gap_slope * state.gaps.by_span
        if batch.before_entry and state.before_entry is not None:
            before_entry = state.before_entry.by_span
            hazard = hazard - before_entry
            mean_at_entry = batch.before_entry.gradient[submodel.index]
            other_scores[members] = (mean_at_entry - mean)[owner] * before_entry
        frailty[members] = mean[owner]
        expected[members] = mean[owner] * np.maximum(hazard, 0)
    expected /= rows.weight_in_cluster
    return _RowResiduals(
        frailty, expected, rows.event - expected + other_scores / rows.weight_in_cluster
    )


def expected_at_unit_frailty(submodel: Submodel[Fit]) -> Array:
    """Return each row's cumulative hazard over its time at risk, with every frailty at 1."""
    with submodel.fit.threads():
        terms = _row_residuals(submodel)
    return np.asarray(terms.expected / terms.frailty)


def expected_without_frailty(fit: Fit) -> Array:
    """Return each row's expected events in a fit without any random term.

    They are NaN if that fit has no maximum.
    """
    submodel = fit.submodels[0]
    expected = np.full(len(fit.design.rows), np.nan)
    with fit.refitting():
        if fit.has_smooth_baseline:
            submodel = cast(SplineSubmodel, submodel)
            held: dict[str, float] = {}
            for variance in fit.frailty.variances.values():
                held |= fit.frailty.predictor.held_to_remove(variance)
            mode = submodel.fit.refit(held)
            expected = _row_residuals(
                submodel, submodel.fit.objective.parameters(mode.step)
            ).expected
        else:
            expected = cox_checks.expected_without_frailty(submodel)
    return expected


def residuals(submodel: Submodel[Fit], kind: str) -> pd.Series | pd.DataFrame:
    """Return one kind of residual."""
    check_choice("kind", kind, ("martingale", "deviance", "cox_snell", "schoenfeld"))
    if kind != "martingale":
        require_exact_times(submodel, f"residuals(kind={kind!r})")
    with submodel.fit.threads():
        terms, event = _row_residuals(submodel), submodel.design.rows.event
        if kind == "schoenfeld":
            if submodel.fit.frailty.changes_with_time:
                return _schoenfeld_along_paths(submodel)
            return _schoenfeld(submodel, terms.frailty)
    values = terms.martingale if kind == "martingale" else terms.expected
    if kind == "deviance":
        # An event at time 0 has a cumulative hazard of 0, and so would have an infinite residual.
        # It gets the least positive cumulative hazard of any event.
        least = values[event & (values > 0)].min(initial=1)
        expected = np.where(event, np.maximum(values, least), values)
        values = np.sign(event - expected) * np.sqrt(2 * special.kl_div(event * 1.0, expected))
    return pd.Series(values, index=submodel.design.index.copy(), name=kind)


def cox_snell_curve(submodel: Submodel[Fit]) -> pd.DataFrame:
    """Return the survival curve of the Cox-Snell residuals, exp(-x) if the model is right.

    Posterior means are shrunken, and would bend that curve under a right model too. So
    each row enters several times, with its frailty at evenly spread posterior quantiles.
    """
    rows = submodel.population
    with submodel.fit.threads():
        terms = _row_residuals(submodel)
    chosen = slice(None, None, 1 + len(rows) // 50_000)
    levels = (np.arange(_FRAILTY_QUANTILES) + 0.5) / _FRAILTY_QUANTILES
    values = terms.expected[chosen, None] * submodel.fit.frailty.predictor.relative_quantiles(
        chosen, levels, submodel.index
    )
    event, weight = (np.repeat(x[chosen], values.shape[1]) for x in (rows.event, rows.weight))
    return kaplan_meier(np.full(values.size, -1.0), values.ravel(), event, weight)


def event_order(submodel: Submodel[Fit]) -> Array:
    """Return the rows with an event, in the order of time."""
    events = np.flatnonzero(submodel.design.rows.event)
    return events[np.argsort(submodel.design.rows.stop[events], kind="stable")]


def _schoenfeld(submodel: Submodel[Fit], frailty: Array) -> pd.DataFrame:
    """Return each event's covariates less their hazard-weighted mean over its risk set."""
    design, events = submodel.design, event_order(submodel)
    if not submodel.fit.has_smooth_baseline:
        values = cox_checks.schoenfeld(submodel, events)
        return pd.DataFrame(values, index=design.index[events], columns=design.names)
    submodel = cast(SplineSubmodel, submodel)
    rows, structure, parameters = submodel.population, submodel.structure, submodel.parameters
    risk_sets, columns = RiskSets(rows), rows.predictors.linear - structure.centre
    linear_predictor = (
        structure.time_constant_columns(rows.predictors) @ parameters[structure.time_constant]
        + rows.predictors.offset
    )
    risk = (
        rows.weight * np.minimum(frailty, 1e12) * np.exp(linear_predictor - linear_predictor.max())
    )
    weighted = np.column_stack([risk, risk[:, None] * columns])
    if structure.effects:
        sums = _varying_sums(submodel, risk_sets, weighted)
    else:
        sums = np.column_stack([risk_sets.at_risk(column) for column in weighted.T])
    sums = sums[risk_sets.last[events] - 1]
    values = columns[events] - sums[:, 1:] / sums[:, :1]
    return pd.DataFrame(values, index=design.index[events], columns=design.names)


def _schoenfeld_along_paths(submodel: Submodel[Fit]) -> pd.DataFrame:
    """Weight each event's risk set by the frailties of the period in which it happened."""
    design, events = submodel.design, event_order(submodel)
    frailties, period = frailties_by_period(submodel.fit)
    values = np.empty((len(events), len(design.names)))
    for k, chosen in groups_of(period[events]):
        values[chosen] = _schoenfeld(submodel, frailties[design.rows.cluster, k]).to_numpy()[chosen]
    return pd.DataFrame(values, index=design.index[events], columns=design.names)


def _varying_sums(submodel: SplineSubmodel, risk_sets: RiskSets, weighted: Array) -> Array:
    """Sum over risk sets whose weights change with time, a few event times at once."""
    structure, effect = submodel.structure, submodel.structure.effects[0]
    coefficients = submodel.parameters[structure.time_constant.stop :].reshape(-1, effect.width)
    varying = submodel.design.rows.predictors.varying - effect.centre
    sums = np.empty((risk_sets.size, weighted.shape[1]))
    for part in chunks(risk_sets.size, (1 << 20) // len(weighted)):
        index = np.arange(part.start, part.stop)[:, None]
        factor = np.exp(effect(risk_sets.times[part]) @ coefficients.T @ varying.T)
        at_risk = (risk_sets.first <= index) & (index < risk_sets.last)
        sums[part] = (factor * at_risk) @ weighted
    return sums
