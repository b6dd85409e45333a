"""The curves and tests of pspline and tvc terms."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from lpsfrailty._core.prior import PenalisedBlock
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._fit.robust import RobustFit
from lpsfrailty._fit.small_sample import VarianceCorrection, small_sample_correction
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import plain
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._hazard.basis import MARGIN
from lpsfrailty._inference.restriction import free_columns
from lpsfrailty._numerics import LIMITS, Array, normal_quantile
from lpsfrailty._numerics.tails import t_quantile, wald_pvalue
from lpsfrailty._prediction.curves import GRID_POINTS, check_size

_TEST_DEGREES = 3.0


def matching_terms(fit: LPSFit, term: str | None) -> list[str]:
    """Return the smooth terms with this name or argument; all of them for None."""

    def key(text: str) -> str:
        return "".join(str(text).replace("`", "").split())

    forms = [key(form) for form in (str(term), f"pspline({term})", f"tvc({term})")]
    return [name for name in fit.design.smooth_terms if term is None or key(name) in forms]


def find_term(fit: LPSFit, term: str | None) -> str:
    """Return a smooth term's name, given that, its argument, or None if there is only one."""
    terms, found = fit.design.smooth_terms, matching_terms(fit, term)
    if len(found) != 1:
        raise FormulaError(
            f"term={term!r} does not name one smooth term. "
            + (
                f"Choose one of {listed(terms, 20)}."
                if terms
                else "The model has no pspline() or tvc()."
            )
        )
    return found[0]


def effect(fit: LPSFit, term: str | None, at: Any, alpha: float) -> pd.DataFrame:
    """Return a term's log hazard ratio along its covariate, or along time."""
    term, structure = find_term(fit, term), fit.structure
    position, quantile = fit.design.smooth_terms.index(term), normal_quantile(alpha)
    if term in fit.design.varying:
        curve, names = structure.effects[0], fit.design.varying[term]
        at = _points(at, _follow_up(fit), term)
        columns = curve(at)
    else:
        basis, names = structure.smooths[position], [term]
        at = _points(at, np.linspace(basis.low, basis.high, GRID_POINTS), term)
        columns = basis(at)
    tables = []
    for where in np.split(np.r_[structure.terms[position]], len(names)):
        estimate = columns @ fit.posterior.mean[where]
        margins = DeltaMethod(fit, where)
        margin = margins(columns, quantile)
        if isinstance(fit, RobustFit):
            error = np.sqrt(margins.moments(columns)[0])
            margin = t_quantile(alpha, fit.term_df)[position] * error
        band = estimate, estimate - margin, estimate + margin
        tables.append(pd.DataFrame({"at": at} | dict(zip(LIMITS, band, strict=True))))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(coefficient=np.repeat(names, len(at))) if len(names) > 1 else table


def differences(fit: LPSFit, one: Predictors, other: Predictors, times: Array | None) -> Array:
    """Return the smooth terms' part of ``other`` against ``one``, as (rows, all parameters)."""
    structure, terms = fit.structure, fit.design.smooth_terms
    columns = np.zeros((len(one), len(fit.posterior.covariance)))
    for k, basis in enumerate(structure.smooths):
        ends = np.array([basis.low, basis.high])
        first, second = (basis(_points(rows.smooth[:, k], ends, terms[k])) for rows in (one, other))
        columns[:, structure.terms[k]] = second - first
    if times is not None:
        curve = structure.effects[0](_points(times, _follow_up(fit), "tvc()"))
        change = (other.varying - one.varying)[:, :, None] * curve[:, None]
        start = structure.static.stop
        columns[:, start : start + change[0].size] = change.reshape(len(one), -1)
    return columns


def _follow_up(fit: LPSFit) -> Array:
    """Return times across the follow-up of all the strata."""
    baselines = fit.structure.baselines
    longest = max(baselines, key=lambda baseline: baseline.end)
    return np.r_[min(b.entry for b in baselines), longest.grid(longest.entry, GRID_POINTS)[1:]]


def _points(at: Any, grid: Array, term: str) -> Array:
    if at is None:
        return grid
    check_size(1, np.size(at))
    column = plain(np.ravel(at), "at")
    values = as_numbers(column, "at", column.index)
    slack = MARGIN * (grid[-1] - grid[0])
    if np.any(outside := ~((values >= grid[0] - slack) & (values <= grid[-1] + slack))):
        raise DataError(
            f"{term} was fitted from {grid[0]:g} to {grid[-1]:g}, and has no estimate at "
            f"{listed(values[outside])}."
        )
    return values


class ChiSquare(NamedTuple):
    """A statistic scaled to a chi-square distribution."""

    statistic: float
    df: float
    pvalue: float

    @classmethod
    def matching(cls, statistic: float, weights: Array) -> "ChiSquare":
        """Match three moments of a weighted sum of chi-squares on 1 degree of freedom."""
        first, second, third = (float(np.sum(weights**power)) for power in (1, 2, 3))
        if third < 1e-30:
            return cls(0.0, 0.0, 1.0)
        df = second**3 / third**2
        scaled = max((statistic - first) * second / third + df, 0)
        return cls(scaled, df, float(special.chdtrc(df, scaled)))


class ShapeTest(NamedTuple):
    """A test that a block's penalised part is 0, at a lambda that does not look at its estimate.

    Testing at the fitted lambda, which is chosen to suit the data, would reject too often.
    """

    log_lambda: float
    weights: Array


def _block_marginal(
    fit: LPSFit, tested: Array, given: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Return the information on some coordinates and their score at 0, all others profiled.

    Last comes the score's variance, if it is a sandwich's and not that information. An information
    matrix that is ``given`` stands for the fit's, and takes the frailty variances as known.
    """
    point, size = fit.point, len(fit.point.x) + (fit.frailty_parameter_error > 0)
    if given is not None:
        point, size = point._replace(information=given), len(given)
    whole = np.append(fit.objective.prior.precision(fit.posterior.log_lambda), 0)
    whole[tested] = 0
    precision, x = whole[:size], np.append(point.x, 0)[:size]
    information = point.information[:size, :size] + np.diag(precision)
    gradient = point.gradient[:size] - precision * x
    others = np.delete(np.arange(size), tested)
    cross = information[np.ix_(others, tested)]
    regression = np.linalg.solve(information[np.ix_(others, others)], cross)
    own, variance = information[np.ix_(tested, tested)] - cross.T @ regression, None
    if isinstance(fit, RobustFit):
        combinations = np.zeros((len(whole), len(own)))
        combinations[tested], combinations[others] = np.eye(len(own)), -regression
        variance = fit.score_variance(combinations, whole)
    return own, own @ x[tested] + gradient[tested] - gradient[others] @ regression, variance


def shape_test(fit: LPSFit, block: PenalisedBlock) -> ShapeTest:
    """Test a pspline for a straight line, or a tvc for a constant."""
    information = _block_marginal(fit, np.r_[block.penalised])[0]
    root = np.sqrt(block.weights)
    values = np.maximum(np.linalg.eigvalsh(information / np.outer(root, root)), 0)
    degrees = min(_TEST_DEGREES, np.sum(values > 1e-9 * values[-1]) / 2)

    def excess(log_lambda: float) -> float:
        return float(np.sum(values / (values + np.exp(log_lambda))) - degrees)

    log_lambda = optimize.brentq(excess, -40, 80) if excess(-40) > 0 else 30.0
    return ShapeTest(log_lambda, values / (values + np.exp(log_lambda)))


def _score_growth(fit: LPSFit, source: VarianceCorrection, tested: Array, penalty: Array) -> Array:
    """Return how fast the variance of a block's score grows with the true frailty variance.

    That is the rate at which its information falls. Directions in which it rises are left alone.
    """
    before, after = (_block_marginal(fit, tested, one)[0] for one in (source.before, source.after))
    values, vectors = np.linalg.eigh(before + penalty)
    metric = vectors * np.maximum(values, 1e-12 * values[-1]) @ vectors.T
    falls, directions = linalg.eigh(before - after, metric)
    root = metric @ directions * np.sqrt(np.maximum(falls, 0) / source.change)
    return root @ root.T


class _Score(NamedTuple):
    """A penalised score statistic, with its null ``weights`` and its denominator's ``df``.

    ``growth`` is its relative fall with the frailty variance, as in ``Allowance``.
    """

    statistic: float
    weights: Array
    df: float
    growth: float


def _score(
    fit: LPSFit, tested: Array, ridge: Array, sources: tuple[VarianceCorrection, ...]
) -> _Score:
    """Weigh some coordinates against 0, allowing for the ``sources`` as ``wald_test`` does."""
    (variance, score, sandwich), penalty = _block_marginal(fit, tested), np.diag(ridge)
    growths = [(one, _score_growth(fit, one, tested, penalty)) for one in sources]
    direction = np.linalg.solve(variance + penalty, score)
    variance = variance + sum(source.rise * growth for source, growth in growths)
    spread, most = (variance, 1) if sandwich is None else (sandwich, np.inf)
    solved = np.linalg.solve(variance + penalty, np.column_stack([score, spread]))
    weights, squares, fall = np.clip(np.linalg.eigvals(solved[:, 1:]).real, 0, most), 0.0, 0.0
    in_errors = isinstance(fit, MultilevelFit)  # several variances are each in their own error
    for source, growth in growths:
        relative = np.linalg.solve(variance + penalty, growth)
        squares += source.variance * np.sum(relative * relative.T)
        fall += (np.sqrt(source.variance) if in_errors else 1) * direction @ growth @ direction
    df = float(2 * weights @ weights / squares) if squares > 1e-8 else np.inf
    fall /= max(float(score @ direction), 1e-300)
    return _Score(float(score @ solved[:, 0]), weights, df, fall)


def _referred(statistic: float, weights: Array, df: float) -> ChiSquare:
    plain = ChiSquare.matching(statistic, weights)
    return plain._replace(pvalue=wald_pvalue(plain.statistic, plain.df, df)) if plain.df else plain


def _coordinates(fit: LPSFit, block: PenalisedBlock, whole: bool) -> tuple[Array, Array]:
    """Return a block's coordinates, or its penalised ones, with the ridge of their test."""
    ridge = np.exp(shape_test(fit, block).log_lambda) * block.weights
    tested = np.r_[block.whole if whole else block.penalised]
    return tested, np.r_[np.full(len(tested) - len(ridge), 1e-8), ridge]


def _term_tests(fit: LPSFit, from_end: int) -> list[float]:
    block, sources = fit.objective.prior.blocks[from_end], small_sample_correction(fit).sources
    most = float(fit.term_df[from_end]) if isinstance(fit, RobustFit) else np.inf
    scores = (_score(fit, *_coordinates(fit, block, whole), sources) for whole in (True, False))
    overall, shape = (_referred(s.statistic, s.weights, min(s.df, most)) for s in scores)
    return [*overall, shape.pvalue]


def added_smooths(small: Fit, large: Fit, statistic: float, weights: Array) -> tuple[float, float]:
    """Return the p-value of a likelihood ratio for added smooth terms, and its F test's df.

    As for added coefficients, the ratio is solved for a Wald statistic, which takes the allowance.
    """
    found, df = small_sample_correction(large), np.inf
    added = [term not in small.design.smooth_terms for term in large.design.smooth_terms]
    if isinstance(large, LPSFit) and found.sources and any(added):
        inner, outer = (free_columns(fit.design.rows.predictors).shape[1] for fit in (small, large))
        blocks = compress(large.objective.prior.blocks[-len(added) :], added)
        with large.refitting():
            parts = [_coordinates(large, block, outer > inner) for block in blocks]
            tested, ridge = map(np.concatenate, zip(*parts, strict=True))
            plain, moved = (_score(large, tested, ridge, one) for one in ((), found.sources))
            if plain.statistic > 0:
                statistic, df = found.as_wald(statistic, moved.growth), moved.df
                statistic *= moved.statistic / plain.statistic
                statistic *= plain.weights.sum() / moved.weights.sum()
    return _referred(statistic, weights, df).pvalue, df


def smooth_table(fit: LPSFit) -> pd.DataFrame:
    """Return the lambda and degrees of freedom of every smooth, and the terms' tests."""
    design, count = fit.design, len(fit.structure.baselines)
    names = ["baseline"] if design.strata is None else [f"baseline[{s}]" for s in design.strata]
    tests = np.full((len(fit.posterior.edf), 4), np.nan)
    for k in range(count - len(tests), 0) if fit.converged else ():
        with fit.refitting():
            tests[k] = _term_tests(fit, k)
    return pd.DataFrame(
        np.column_stack([fit.posterior.edf, fit.lambdas, tests]),
        index=names + design.smooth_terms,
        columns=["edf", "smoothing", "statistic", "df", "pvalue", "pvalue_shape"],
    )
