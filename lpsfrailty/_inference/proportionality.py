"""A score test of proportional hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._data.times.events import Events
from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._hazard.basis import DEGREE, TimeBasis
from lpsfrailty._hazard.layout import TERM_SPLINES, event_mean
from lpsfrailty._hazard.structure import TimeEffects
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan


def test_proportionality(submodel: SplineSubmodel) -> pd.DataFrame:
    """Test, by term and jointly, for adding each column times a rising function of time.

    The score's variance allows for every estimated parameter: the coefficients, the
    baselines and the heterogeneity. A pspline term is tested through its fitted curve.
    """
    design, structure = submodel.design, submodel.structure
    smooths = zip(design.rows.predictors.smooth.T, structure.smooths, structure.terms, strict=False)
    curves = [basis(values) @ submodel.parameters[where] for values, basis, where in smooths]
    finite = _testable(submodel)
    columns = np.column_stack([design.rows.predictors.linear[:, finite], *curves])
    terms = np.array(
        [*np.array(design.term_of, dtype=object)[finite], *design.smooths], dtype=object
    )
    if not len(terms):
        raise FormulaError(
            "test_ph() needs a covariate whose effect is finite and constant in time."
        )
    with submodel.fit.threads():
        score, information = _efficient_score(submodel, columns / columns.std(axis=0))
    groups = [(term, terms == term) for term in dict.fromkeys(terms)]
    groups.append(("GLOBAL", np.ones(len(terms), dtype=bool)))
    statistic = np.array(
        [
            score[own] @ inverse_or_nan(information[np.ix_(own, own)]) @ score[own]
            for _, own in groups
        ]
    )
    if np.isnan(statistic).any():
        warn("The data say too little to test some terms for proportional hazards; they are NaN.")
    df = np.array([own.sum() for _, own in groups])
    table = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
    return pd.DataFrame(table, index=[term for term, _ in groups])


def _testable(submodel: SplineSubmodel) -> Array:
    """Flag the columns to test: all but one for each direction that runs to infinity.

    If a reference level has no events, the other levels still differ by finite amounts. So the
    first column of the last term goes, as if the next level had been the reference.
    """
    where, constraint = submodel.coordinates, submodel.fit.objective.constraint
    if constraint is None:
        return ~submodel.infinite
    rotation = where.rotation / np.abs(where.rotation).max(axis=1, keepdims=True)
    infinite_directions = constraint.columns[where.coefficients]
    moves = np.linalg.qr(rotation @ infinite_directions[:, infinite_directions.any(axis=0)])[0]
    terms, kept = list(submodel.design.term_of), np.ones(len(moves), dtype=bool)
    for k in sorted(range(len(moves)), key=lambda k: -terms.index(terms[k])):
        if (size := moves[k] @ moves[k]) > 1e-4:
            kept[k], moves = False, moves - np.outer(moves @ moves[k], moves[k]) / size
    return kept


def _share_of_events(rows: Rows, clock: Clock, columns: Array) -> TimeEffects:
    """Return effects proportional to the share of events that have happened, smoothed."""
    events = Events.of(rows, slice(None), clock)
    basis = TimeBasis.adapted(events, TERM_SPLINES)
    centres = (np.arange(basis.size) - 1) / (basis.size - DEGREE)
    position, weight = basis.position(rows.last_seen[rows.failed]), rows.weight[rows.failed]
    passed = np.bincount(np.searchsorted(centres, position - 1e-9), weight, basis.size)
    share = np.cumsum(passed) / weight.sum() - 0.5
    return TimeEffects(basis, event_mean(rows, columns), (columns.shape[1],), share[:, None], True)


def _efficient_score(submodel: SplineSubmodel, columns: Array) -> tuple[Array, Array]:
    """Return the score for the columns' trends and its variance, with all else profiled out."""
    fit, hazard, structure = submodel.fit, submodel.hazard, submodel.structure
    rows, prior = hazard.rows, fit.objective.prior
    predictors = replace(rows.predictors, varying=np.hstack([rows.predictors.varying, columns]))
    effects = (*structure.effects, _share_of_events(rows, structure.clock, columns))
    with_trends = replace(
        hazard,
        rows=replace(rows, predictors=predictors),
        structure=replace(structure, effects=effects),
    )
    likelihood = fit.likelihood.with_hazard(submodel.index, with_trends)
    new = slice(submodel.positions.stop, submodel.positions.stop + columns.shape[1])
    at_null = np.insert(fit.parameters, new.start, np.zeros(columns.shape[1]))
    old = np.delete(np.arange(len(at_null)), new)
    wider = likelihood.expand(at_null)

    precision = np.append(prior.precision(fit.posterior.log_lambda), 0)
    gradient = prior.rotation.T @ wider.gradient[old]
    gradient -= precision * np.append(prior.working(fit.parameters), 0)
    information = prior.information(wider.hessian[np.ix_(old, old)])
    cross = prior.rotation.T @ -wider.hessian[old, new]
    estimated = np.ones(len(precision), dtype=bool)
    estimated[-1] = fit.frailty_parameter_error > 0
    for name in fit.specification.fixed:
        estimated[prior.coordinates(name)] = False
    inverse = inverse_or_nan(information[np.ix_(estimated, estimated)], precision[estimated])
    regression = np.zeros(cross.shape)
    regression[estimated] = inverse @ cross[estimated]
    score = wider.gradient[new] - gradient @ regression

    combinations = np.empty((len(at_null), columns.shape[1]))
    combinations[old] = -(prior.rotation @ regression)
    combinations[new] = np.eye(columns.shape[1])
    robust = fit.uncertainty.score_variance(likelihood, at_null, combinations)
    if robust is not None:
        return score, robust + (regression.T * precision) @ regression
    return score, -wider.hessian[new, new] - cross.T @ regression
