"""The residuals of a Cox fit and its test of proportional hazards, as R's survival has them.

Each cluster's frailty is held at its estimate, as an offset.
"""

from typing import cast

import numpy as np

from lpsfrailty._cox.penalised import PenalisedCox
from lpsfrailty._cox.risk_sets import PartialLikelihood, PartialLikelihoodPoint, RiskSets
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import sum_by
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._models.cox import CoxFit
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import snap_to
from lpsfrailty._prediction.nonparametric import kaplan_meier


def _frailty_of_rows(submodel: Submodel[Fit]) -> Array:
    rows = submodel.design.rows
    if rows.cluster is None:
        return np.ones(len(rows))
    return submodel.fit.frailty.predictor.posterior_means()[rows.cluster]


def _at_estimates(submodel: Submodel[Fit]) -> tuple[PartialLikelihood, PartialLikelihoodPoint]:
    fit, rows = cast(CoxFit, submodel.fit), submodel.population
    sampling_weights = fit.sandwich is not None and fit.sandwich.sampling_weights is not None
    likelihood = PartialLikelihood(rows, fit.ties, sampling_weights)
    offset = np.log(_frailty_of_rows(submodel))
    return likelihood, likelihood.at(submodel.linear_predictor(rows.predictors) + offset)


def _centred(rows: Rows) -> Array:
    linear = rows.predictors.linear
    return np.asarray(linear - np.average(linear, axis=0, weights=rows.weight))


def frailty_and_expected(submodel: Submodel[Fit]) -> tuple[Array, Array]:
    """Return each row's frailty, and its expected number of events."""
    likelihood, point = _at_estimates(submodel)
    return _frailty_of_rows(submodel), np.maximum(point.expected, 0) / likelihood.weight


def expected_without_frailty(submodel: Submodel[Fit]) -> Array:
    """Return each row's expected number of events in the ordinary Cox model."""
    design = submodel.design
    model = PenalisedCox(design.rows, cast(CoxFit, submodel.fit).ties, prior=design.prior)
    return np.asarray(np.maximum(model.solve(0.0).partial.expected, 0) / design.rows.weight)


def schoenfeld(submodel: Submodel[Fit], events: Array) -> Array:
    """Return the covariates of the rows ``events``, less their means over the risk sets."""
    likelihood, point = _at_estimates(submodel)
    risk_sets, columns = likelihood.risk_sets, _centred(submodel.population)
    event_weight = risk_sets.at_events(likelihood.weight)
    residuals = columns[events]
    for k, column in enumerate(columns.T):
        means = likelihood.sum_terms(point.risk_set_means(column)) / event_weight
        residuals[:, k] -= means[risk_sets.last[events] - 1]
    return residuals


def _time_transform(rows: Rows, risk_sets: RiskSets) -> Array:
    """Return one minus Kaplan-Meier's survival just before each event time, strata ignored."""
    start = np.full(len(rows), -np.inf) if rows.start is None else rows.start
    curve = kaplan_meier(start, rows.stop, rows.event, rows.weight)
    times = curve["time"].to_numpy()
    before = np.searchsorted(times, snap_to(risk_sets.times, times))
    return 1 - np.r_[1, curve["estimate"]][before]


def trend_score(submodel: Submodel[Fit], tested: Array) -> tuple[Array, Array]:
    """Return the efficient score for a trend in the ``tested`` coefficients, and its variance."""
    likelihood, point = _at_estimates(submodel)
    risk_sets = likelihood.risk_sets
    columns = _centred(submodel.population)[:, tested]
    columns /= columns.std(axis=0)
    trend = _time_transform(submodel.design.rows, risk_sets)
    trend -= np.average(trend, weights=risk_sets.at_events(likelihood.weight))
    means = np.column_stack([point.risk_set_means(column) for column in columns.T])

    def information(time_weight: Array) -> Array:
        of_terms = likelihood.term_weight * time_weight[likelihood.term_time]
        second_moments = (columns.T * point.weighted_expected(time_weight)) @ columns
        return np.asarray(second_moments - (means.T * of_terms) @ means)

    def scores(time_weight: Array) -> Array:
        return np.column_stack([point.score_residuals(x, time_weight) for x in columns.T])

    constant, cross = np.ones(risk_sets.size), information(trend)
    regression = np.linalg.pinv(information(constant), hermitian=True) @ cross
    efficient = scores(trend) - scores(constant) @ regression
    if sandwich := submodel.fit.sandwich:
        variance = sandwich.meat(sum_by(sandwich.unit_of_row, efficient, len(sandwich.unit_copies)))
    else:
        variance = information(trend**2) - cross @ regression
    return efficient.sum(axis=0), variance
