"""A score test of proportional hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._core.robust import weighted_likelihood
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._data.times.events import Events
from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.robust import RobustFit
from lpsfrailty._hazard.basis import DEGREE, TimeBasis
from lpsfrailty._hazard.layout import TERM_SPLINES, event_mean
from lpsfrailty._hazard.structure import TimeEffects
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.cholesky import inverse_or_nan


def test_proportionality(fit: LPSFit) -> pd.DataFrame:
    """Test, by term and jointly, for adding each column times a rising function of time.

    The score's variance allows for every estimated parameter: the coefficients, the
    baselines and the heterogeneity. A pspline term is tested through its fitted curve.
    """
    design, structure = fit.design, fit.structure
    smooths = zip(design.rows.predictors.smooth.T, structure.smooths, structure.terms, strict=False)
    curves = [basis(values) @ fit.posterior.mean[where] for values, basis, where in smooths]
    finite = _testable(fit)
    columns = np.column_stack([design.rows.predictors.linear[:, finite], *curves])
    terms = np.array(
        [*np.array(design.term_of, dtype=object)[finite], *design.smooths], dtype=object
    )
    if not len(terms):
        raise FormulaError(
            "test_ph() needs a covariate whose effect is finite and constant in time."
        )
    with fit.threads():
        score, information = _efficient_score(fit, columns / columns.std(axis=0))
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


def _testable(fit: LPSFit) -> Array:
    """Flag the columns to test: all but one for each direction that runs to infinity.

    If a reference level has no events, the other levels still differ by finite amounts. So the
    first column of the last term goes, as if the next level had been the reference.
    """
    prior, anchor = fit.objective.prior, fit.objective.anchor
    if anchor is None:
        return ~fit.infinite
    rotation = prior.linear.rotation / np.abs(prior.linear.rotation).max(axis=1, keepdims=True)
    moves = np.linalg.qr(rotation @ anchor.columns[prior.linear_coordinates])[0]
    terms, kept = list(fit.design.term_of), np.ones(len(moves), dtype=bool)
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


def _efficient_score(fit: LPSFit, columns: Array) -> tuple[Array, Array]:
    rows, posterior, size = fit.design.rows, fit.posterior, fit.structure.size
    varying = np.hstack([rows.predictors.varying, columns])
    likelihood = weighted_likelihood(
        replace(rows, predictors=replace(rows.predictors, varying=varying)),
        replace(
            fit.structure,
            effects=(*fit.structure.effects, _share_of_events(rows, fit.structure.clock, columns)),
        ),
        fit.settings,
        fit.sandwich,
    )
    at_null = np.r_[posterior.mean, np.zeros(columns.shape[1]), posterior.spread]
    wider = likelihood.expand(at_null, fit.frailty_parameter)
    new, prior = slice(size, size + columns.shape[1]), fit.objective.prior
    old = np.r_[:size, new.stop : len(wider.gradient)]
    kept = slice(None if fit.frailty_parameter_error else -1)
    precision = np.append(prior.precision(posterior.log_lambda), 0)
    gradient = prior.rotation.T @ wider.gradient[old]
    gradient -= precision * np.append(prior.working(posterior.parameters), 0)
    information = prior.information(wider.hessian[np.ix_(old, old)])
    cross = (prior.rotation.T @ -wider.hessian[old, new])[kept]
    regression = inverse_or_nan(information[kept, kept], precision[kept]) @ cross
    score = wider.gradient[new] - gradient[kept] @ regression
    if isinstance(fit, RobustFit):
        return score, fit.wider_variance(likelihood, regression, precision)
    return score, -wider.hessian[new, new] - cross.T @ regression
