"""Score tests of pspline and tvc terms.

A term is tested at a lambda that does not look at its estimate, since the fitted lambda is chosen
to suit the data, and would reject too often. The statistic is a weighted sum of chi-squares.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from lpsfrailty._core.prior import Penalty
from lpsfrailty._fit.lps import LPSFit, SplineSubmodel
from lpsfrailty._fit.variance_average import VarianceAverage
from lpsfrailty._inference.added_coefficients import unpenalised_columns
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.tails import wald_pvalue

_TEST_EDF = 3.0
"""The effective degrees of freedom that the test's lambda leaves to a term's penalised part."""


class ChiSquare(NamedTuple):
    """A statistic scaled to a chi-square distribution."""

    statistic: float
    df: float
    pvalue: float

    @classmethod
    def matching(cls, statistic: float, weights: Array, df_resid: float = np.inf) -> "ChiSquare":
        """Match three moments of a weighted sum of chi-squares on 1 degree of freedom.

        With a finite ``df_resid``, the p-value is from the F distribution.
        """
        first, second, third = (float(np.sum(weights**power)) for power in (1, 2, 3))
        if third < 1e-30:
            return cls(0.0, 0.0, 1.0)
        df = second**3 / third**2
        scaled = max((statistic - first) * second / third + df, 0)
        return cls(scaled, df, wald_pvalue(scaled, df, df_resid))


class ShapeTest(NamedTuple):
    """The lambda at which a term is tested, and the weights of its statistic's chi-squares."""

    log_lambda: float
    weights: Array


class _EfficientScore(NamedTuple):
    """The score of some coordinates at 0 and its information, with all others profiled out.

    ``combinations`` turns the score of all the coordinates into this one. ``precision`` is the
    prior's on the others.
    """

    score: Array
    information: Array
    combinations: Array
    precision: Array


def _efficient_score(fit: LPSFit, tested: Array, given: Array | None = None) -> _EfficientScore:
    """Profile out the others. A ``given`` information stands for the fit's, at known variances."""
    point = fit.point
    size = len(point.x) + (fit.frailty_parameter_error > 0) if given is None else len(given)
    precision = np.append(fit.objective.prior.precision(fit.posterior.log_lambda), 0)
    precision[tested] = 0
    x = np.append(point.x, 0)[:size]
    information = (point.information[:size, :size] if given is None else given) + np.diag(
        precision[:size]
    )
    gradient = point.gradient[:size] - precision[:size] * x
    others = np.delete(np.arange(size), tested)
    cross = information[np.ix_(others, tested)]
    regression = np.linalg.solve(information[np.ix_(others, others)], cross)
    efficient = information[np.ix_(tested, tested)] - cross.T @ regression
    combinations = np.zeros((len(precision), len(tested)))
    combinations[tested] = np.eye(len(tested))
    combinations[others] = -regression
    score = efficient @ x[tested] + gradient[tested] - gradient[others] @ regression
    return _EfficientScore(score, efficient, combinations, precision)


def shape_test(fit: LPSFit, penalty: Penalty) -> ShapeTest:
    """Set up the test that a pspline is a straight line, or that a tvc is constant."""
    information = _efficient_score(fit, np.r_[penalty.penalised]).information
    root = np.sqrt(penalty.weights)
    values = np.maximum(np.linalg.eigvalsh(information / np.outer(root, root)), 0)
    edf = min(_TEST_EDF, np.sum(values > 1e-9 * values[-1]) / 2)

    def excess(log_lambda: float) -> float:
        return float(np.sum(values / (values + np.exp(log_lambda))) - edf)

    log_lambda = optimize.brentq(excess, -40, 80) if excess(-40) > 0 else 30.0
    return ShapeTest(log_lambda, values / (values + np.exp(log_lambda)))


def _score_variance_slope(
    fit: LPSFit, average: VarianceAverage, tested: Array, penalty: Array
) -> Array:
    """Return how fast the variance of a term's score grows with the true frailty variance.

    That is the rate at which its information falls. Directions in which it rises are left alone.
    """
    before = _efficient_score(fit, tested, average.before).information
    after = _efficient_score(fit, tested, average.after).information
    values, vectors = np.linalg.eigh(before + penalty)
    metric = vectors * np.maximum(values, 1e-12 * values[-1]) @ vectors.T
    falls, directions = linalg.eigh(before - after, metric)
    root = metric @ directions * np.sqrt(np.maximum(falls, 0) / average.change)
    return root @ root.T


class _ScoreTest(NamedTuple):
    """A penalised score statistic, with its null ``weights`` and its denominator's ``df``.

    ``relative_slope`` is the share by which it falls with the frailty variance.
    """

    statistic: float
    weights: Array
    df: float
    relative_slope: float


def _score_test(fit: LPSFit, tested: Array, ridge: Array, corrected: bool = True) -> _ScoreTest:
    """Test some coordinates against 0, if ``corrected`` allowing for few clusters."""
    score, information, combinations, precision = _efficient_score(fit, tested)
    penalty, average = np.diag(ridge), fit.uncertainty.average
    averages = average.by_variance if average and corrected else ()
    slopes = [(each, _score_variance_slope(fit, each, tested, penalty)) for each in averages]
    direction = np.linalg.solve(information + penalty, score)
    information = information + sum(each.shift * slope for each, slope in slopes)

    variance, largest_weight = information, 1.0
    in_parameters = fit.objective.prior.rotation @ combinations
    robust = fit.uncertainty.score_variance(fit.likelihood, fit.parameters, in_parameters)
    if robust is not None:
        variance, largest_weight = robust + (combinations.T * precision) @ combinations, np.inf
    solved = np.linalg.solve(information + penalty, np.column_stack([score, variance]))
    weights = np.clip(np.linalg.eigvals(solved[:, 1:]).real, 0, largest_weight)

    relative_variance = fall = 0.0
    for each, slope in slopes:
        relative = np.linalg.solve(information + penalty, slope)
        relative_variance += each.sampling_variance * np.sum(relative * relative.T)
        fall += each.unit * float(direction @ slope @ direction)
    df = float(2 * weights @ weights / relative_variance) if relative_variance > 1e-8 else np.inf
    fall /= max(float(score @ direction), 1e-300)
    return _ScoreTest(float(score @ solved[:, 0]), weights, df, fall)


def _tested_coordinates(fit: LPSFit, penalty: Penalty, whole: bool) -> tuple[Array, Array]:
    """Return a term's coordinates, or only its penalised ones, with their test's precision."""
    ridge = np.exp(shape_test(fit, penalty).log_lambda) * penalty.weights
    tested = np.r_[penalty.whole if whole else penalty.penalised]
    return tested, np.r_[np.full(len(tested) - len(ridge), 1e-8), ridge]


def _term_tests(fit: LPSFit, penalty: Penalty, most_df: float) -> list[float]:
    """Return the test of no effect, and then the p-value of the term's shape."""
    tests = (_score_test(fit, *_tested_coordinates(fit, penalty, whole)) for whole in (True, False))
    overall, shape = (
        ChiSquare.matching(test.statistic, test.weights, min(test.df, most_df)) for test in tests
    )
    return [*overall, shape.pvalue]


def added_smooths(
    small: LPSFit, large: LPSFit, statistic: float, weights: Array
) -> tuple[float, float]:
    """Return the p-value of a likelihood ratio for added smooth terms, and its F test's df.

    As for added coefficients, the ratio is solved for a Wald statistic, which then takes the
    correction for few clusters.
    """
    average, df = large.uncertainty.average, np.inf
    added = [term not in small.design.smooth_terms for term in large.design.smooth_terms]
    if average and len(large.submodels) == 1 and any(added):
        inner, outer = (unpenalised_columns(fit.design.rows.predictors) for fit in (small, large))
        penalties = compress(large.submodels[0].term_penalties, added)
        with large.refitting():
            whole = outer.shape[1] > inner.shape[1]
            parts = [_tested_coordinates(large, penalty, whole) for penalty in penalties]
            tested, ridge = map(np.concatenate, zip(*parts, strict=True))
            uncorrected = _score_test(large, tested, ridge, corrected=False)
            corrected = _score_test(large, tested, ridge)
            if uncorrected.statistic > 0:
                statistic, df = (
                    average.as_wald(statistic, corrected.relative_slope),
                    corrected.df,
                )
                statistic *= corrected.statistic / uncorrected.statistic
                statistic *= uncorrected.weights.sum() / corrected.weights.sum()
    return ChiSquare.matching(statistic, weights, df).pvalue, df


def smooth_table(submodel: SplineSubmodel) -> pd.DataFrame:
    """Return the lambda and the effective degrees of freedom of every smooth, with its tests."""
    fit, design = submodel.fit, submodel.design
    names = ["baseline"] if design.strata is None else [f"baseline[{s}]" for s in design.strata]
    tests = np.full((len(submodel.edf), 4), np.nan)
    for k in range(len(design.smooth_terms)) if fit.converged else ():
        with fit.refitting():
            most_df = float(fit.uncertainty.term_df(submodel)[k])
            tests[len(names) + k] = _term_tests(fit, submodel.term_penalties[k], most_df)
    return pd.DataFrame(
        np.column_stack([submodel.edf, submodel.lambdas, tests]),
        index=names + design.smooth_terms,
        columns=["edf", "smoothing", "statistic", "df", "pvalue", "pvalue_shape"],
    )
