"""The curves and tests of pspline and tvc terms."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from lpsfrailty._design.messages import listed
from lpsfrailty._design.table import plain
from lpsfrailty._design.text import as_numbers
from lpsfrailty._engines.lps.basis import MARGIN
from lpsfrailty._engines.lps.mode import Point
from lpsfrailty._engines.lps.prior import Block
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import LIMITS, Array, normal_quantile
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
        variance = np.sum(
            columns @ fit.posterior.covariance[np.ix_(where, where)] * columns, axis=1
        )
        margin = quantile * np.sqrt(np.maximum(variance, 0))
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
    statistic: float
    weights: Array


def _marginal(point: Point, precision: Array, tested: slice, with_v: bool) -> tuple[Array, Array]:
    """Return the information on some coordinates and their score at 0, all others profiled."""
    size = len(precision) + with_v
    precision, x = np.append(precision, 0)[:size], np.append(point.x, 0)[:size]
    precision[tested] = 0
    information = point.information[:size, :size] + np.diag(precision)
    gradient = point.gradient[:size] - precision * x
    others = np.delete(np.arange(size), tested)
    cross = information[others, tested]
    regression = np.linalg.solve(information[np.ix_(others, others)], cross)
    own = information[tested, tested] - cross.T @ regression
    return own, own @ x[tested] + gradient[tested] - gradient[others] @ regression


def shape_test(fit: LPSFit, block: Block) -> ShapeTest:
    """Test a pspline for a straight line, or a tvc for a constant."""
    information, score = _block_marginal(fit, block.penalised)
    root = np.sqrt(block.weights)
    values, directions = np.linalg.eigh(information / np.outer(root, root))
    values = np.maximum(values, 0)
    degrees = min(_TEST_DEGREES, np.sum(values > 1e-9 * values[-1]) / 2)

    def excess(log_lambda: float) -> float:
        return float(np.sum(values / (values + np.exp(log_lambda))) - degrees)

    log_lambda = optimize.brentq(excess, -40, 80) if excess(-40) > 0 else 30.0
    total = values + np.exp(log_lambda)
    statistic = float(np.sum((score / root @ directions) ** 2 / total))
    return ShapeTest(log_lambda, statistic, values / total)


def _block_marginal(fit: LPSFit, tested: slice) -> tuple[Array, Array]:
    precision = fit.objective.prior.precision(fit.posterior.log_lambda)
    return _marginal(fit.point, precision, tested, fit.v_error > 0)


def _term_tests(fit: LPSFit, block: Block) -> list[float]:
    shape = shape_test(fit, block)
    information, score = _block_marginal(fit, block.whole)
    free = block.penalised.start - block.whole.start
    penalty = np.diag(np.r_[np.full(free, 1e-8), np.exp(shape.log_lambda) * block.weights])
    solved = np.linalg.solve(information + penalty, np.column_stack([score, information]))
    weights = np.clip(np.linalg.eigvals(solved[:, 1:]).real, 0, 1)
    overall = ChiSquare.matching(float(score @ solved[:, 0]), weights)
    return [*overall, ChiSquare.matching(shape.statistic, shape.weights).pvalue]


def smooth_table(fit: LPSFit) -> pd.DataFrame:
    """Return the lambda and degrees of freedom of every smooth, and the terms' tests."""
    design, count = fit.design, len(fit.structure.baselines)
    names = ["baseline"] if design.strata is None else [f"baseline[{s}]" for s in design.strata]
    tests = np.full((len(fit.posterior.edf), 4), np.nan)
    for k in range(count - len(tests), 0) if fit.converged else ():
        with fit.refitting():
            tests[k] = _term_tests(fit, fit.objective.prior.blocks[k])
    return pd.DataFrame(
        np.column_stack([fit.posterior.edf, fit.lambdas, tests]),
        index=names + design.smooth_terms,
        columns=["edf", "smoothing", "statistic", "df", "pvalue", "pvalue_shape"],
    )
