"""A score test of proportional hazards, after Grambsch and Therneau.

The alternative is a coefficient beta + theta g(t), where g is the smoothed share of the events that
have happened by time t. The test is of theta = 0, and needs no refit.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._data.times.events import EventTimes
from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._hazard.basis import DEGREE, TimeBasis
from lpsfrailty._hazard.layout import TERM_SPLINES, event_mean
from lpsfrailty._hazard.structure import TimeVaryingCoefficients
from lpsfrailty._inference import cox_checks
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan


def test_proportionality(submodel: Submodel[Fit]) -> pd.DataFrame:
    """Test proportional hazards for each term, and for all terms jointly.

    The score's variance allows for every estimated parameter: the coefficients, the baselines and
    the frailty's. A pspline term is tested through its fitted curve.
    """
    if not submodel.fit.has_smooth_baseline:
        terms = np.array(submodel.design.term_of, dtype=object)[~submodel.infinite]
        _require_terms(terms)
        with submodel.fit.threads():
            return _table(terms, *cox_checks.trend_score(submodel, ~submodel.infinite))
    submodel = cast(SplineSubmodel, submodel)
    design, structure = submodel.design, submodel.structure
    smooths = zip(design.rows.predictors.smooth.T, structure.smooths, structure.terms, strict=False)
    curves = [basis(values) @ submodel.parameters[where] for values, basis, where in smooths]
    testable = _testable(submodel)
    columns = np.column_stack([design.rows.predictors.linear[:, testable], *curves])
    terms = np.array(
        [*np.array(design.term_of, dtype=object)[testable], *design.smooths], dtype=object
    )
    _require_terms(terms)
    with submodel.fit.threads():
        score, information = _efficient_score(submodel, columns / columns.std(axis=0))
    return _table(terms, score, information)


def _require_terms(terms: Array) -> None:
    if not len(terms):
        raise FormulaError(
            "test_ph() needs a covariate whose effect is finite and constant in time."
        )


def _table(terms: Array, score: Array, information: Array) -> pd.DataFrame:
    """Return the tests of the scores of each term, and of all."""
    groups = [(term, terms == term) for term in dict.fromkeys(terms)]
    groups.append(("GLOBAL", np.ones(len(terms), dtype=bool)))
    statistic = np.array(
        [
            score[members] @ inverse_or_nan(information[np.ix_(members, members)]) @ score[members]
            for _, members in groups
        ]
    )
    if np.isnan(statistic).any():
        warn(
            "The data have too little information to test some terms for proportional hazards, so "
            "their tests are NaN. Look for levels with few events, and merge them."
        )
    df = np.array([members.sum() for _, members in groups])
    table = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
    return pd.DataFrame(table, index=[term for term, _ in groups])


def _testable(submodel: SplineSubmodel) -> Array:
    """Flag the columns to test: all but one for each direction that runs to infinity.

    If a reference level has no events, the other levels still differ by finite amounts. So one
    column is dropped, the first of the last term involved, as if its level were the reference.
    """
    where, constraint = submodel.coordinates, submodel.fit.objective.constraint
    if constraint is None:
        return ~submodel.infinite
    rotation = where.rotation / np.abs(where.rotation).max(axis=1, keepdims=True)
    infinite_directions = constraint.columns[where.coefficients]
    directions = np.linalg.qr(rotation @ infinite_directions[:, infinite_directions.any(axis=0)])[0]
    terms, kept = list(submodel.design.term_of), np.ones(len(directions), dtype=bool)
    for k in sorted(range(len(directions)), key=lambda k: -terms.index(terms[k])):
        if (squared_norm := directions[k] @ directions[k]) > 1e-4:
            kept[k] = False
            directions = (
                directions - np.outer(directions @ directions[k], directions[k]) / squared_norm
            )
    return kept


def _share_of_events(rows: Rows, clock: TimeRounding, columns: Array) -> TimeVaryingCoefficients:
    """Return the time-varying effects of the alternative: each column times g(t)."""
    events = EventTimes.of(rows, slice(None), clock)
    basis = TimeBasis.for_events(events, TERM_SPLINES)
    centres = (np.arange(basis.size) - 1) / (basis.size - DEGREE)
    position, weight = basis.position(rows.last_time[rows.failed]), rows.weight[rows.failed]
    counts = np.bincount(np.searchsorted(centres, position - 1e-9), weight, basis.size)
    share = np.cumsum(counts) / weight.sum() - 0.5
    return TimeVaryingCoefficients(
        basis, event_mean(rows, columns), (columns.shape[1],), share[:, None], True
    )


def _efficient_score(submodel: SplineSubmodel, columns: Array) -> tuple[Array, Array]:
    """Return the efficient score for theta, given all other parameters, and its variance."""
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
    tested = slice(submodel.positions.stop, submodel.positions.stop + columns.shape[1])
    at_null = np.insert(fit.parameters, tested.start, np.zeros(columns.shape[1]))
    nuisance = np.delete(np.arange(len(at_null)), tested)
    expansion = likelihood.expand(at_null)

    precision = np.append(prior.precision(fit.posterior.log_lambda), 0)
    gradient = prior.rotation.T @ expansion.gradient[nuisance]
    gradient -= precision * np.append(prior.working(fit.parameters), 0)
    information = prior.information(expansion.hessian[np.ix_(nuisance, nuisance)])
    cross = prior.rotation.T @ -expansion.hessian[nuisance, tested]
    estimated = np.ones(len(precision), dtype=bool)
    estimated[-1] = fit.frailty_parameter_error > 0
    for name in fit.specification.fixed:
        estimated[prior.coordinates(name)] = False
    inverse = inverse_or_nan(information[np.ix_(estimated, estimated)], precision[estimated])
    regression = np.zeros(cross.shape)
    regression[estimated] = inverse @ cross[estimated]
    score = expansion.gradient[tested] - gradient @ regression

    combinations = np.empty((len(at_null), columns.shape[1]))
    combinations[nuisance] = -(prior.rotation @ regression)
    combinations[tested] = np.eye(columns.shape[1])
    robust = fit.uncertainty.score_variance(likelihood, at_null, combinations)
    if robust is not None:
        return score, robust + (regression.T * precision) @ regression
    return score, -expansion.hessian[tested, tested] - cross.T @ regression
