"""What the data can and cannot identify."""

from collections.abc import Iterable, Iterator
from enum import Enum

import numpy as np
import pandas as pd

from lpsfrailty._data.encoder import Encoder
from lpsfrailty._data.random_terms import INTERCEPT
from lpsfrailty._data.rows import Rows, moments
from lpsfrailty._errors import DataError
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.matrix import DesignMatrixBuilder
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import is_text, label_problems
from lpsfrailty._numerics import Array

_COLLINEAR = 1e-11
_FEW_CLUSTERS = 5
_FEW_EVENTS = 5
_LARGE_FREQUENCY = 50
"""A median frequency weight this large suggests that they are sampling weights."""
_LARGE_COMMON_FREQUENCY = 100_000  # equal weights are seldom a survey's


class Redundancy(Enum):
    """Why a column adds nothing to the model. The values are the words of the messages."""

    CONSTANT = "constant"
    CONSTANT_IN_STRATA = "constant within strata"
    COLLINEAR = "collinear with other columns"


def redundant_columns(rows: Rows) -> dict[int, Redundancy]:
    """Return the columns that add nothing to those before them, each with the reason.

    The columns are taken in the order ``smooth``, ``varying``, ``linear``. So if a covariate has
    both a linear term and a smooth one, it is the linear term that is left out.
    """
    predictors, weight, columns = rows.predictors, rows.weight, rows.predictors.linear
    if special := predictors.smooth.size or predictors.varying.size:
        columns = np.hstack([predictors.smooth, predictors.varying, columns])
    mean, total = moments(columns, weight) if special else rows.linear_moments
    variances = total.diagonal()
    within = total
    if predictors.stratum.any():
        sizes = np.bincount(predictors.stratum, weight)
        for_strata = (
            np.bincount(predictors.stratum, weight * (column - centre)) / sizes
            for column, centre in zip(columns.T, mean, strict=True)
        )
        between = np.array(list(for_strata)).reshape(len(mean), len(sizes))
        within = total - (between * sizes / sizes.sum()) @ between.T
    reasons = {}
    cholesky = np.zeros_like(total)  # of the columns that are kept
    for k in range(len(mean)):
        residual = within[k:, k] - cholesky[k:, :k] @ cholesky[k, :k]
        if variances[k] <= max((1e-12 * mean[k]) ** 2, 1e-280):
            reasons[k] = Redundancy.CONSTANT
        elif within[k, k] <= _COLLINEAR * variances[k]:
            reasons[k] = Redundancy.CONSTANT_IN_STRATA
        elif residual[0] <= _COLLINEAR * variances[k]:
            reasons[k] = Redundancy.COLLINEAR
        else:
            cholesky[k:, k] = residual / np.sqrt(residual[0])
    return reasons


def check_identified(rows: Rows, encoder: Encoder, coding: str) -> None:
    """Refuse data that no model can be fitted to."""
    if not rows.n_events:
        raise DataError(
            f"There are no events in the {len(rows):,} rows used; an event means that {coding}. "
            "Check the event coding and the subset."
        )
    if encoder.clusters and rows.n_clusters < 2:
        raise DataError(
            f"frailty({', '.join(encoder.clusters.names)}) has only one cluster, "
            f"{format_list(encoder.clusters.labels)}, so its variance cannot be estimated. "
            "Remove the frailty() term."
        )
    check_smooth_terms(rows, encoder)


def check_smooth_terms(rows: Rows, encoder: Encoder) -> None:
    """Refuse a curve in a covariate that has too few values for one."""
    for expression, values in zip(encoder.formula.smooths, rows.predictors.smooth.T, strict=True):
        if np.all((values == values.min()) | (values == values.max())):
            raise DataError(
                f"pspline({expression}) needs at least three distinct values. "
                f"Enter {expression} as a plain term."
            )


def label_warnings(table: Table, names: Iterable[str]) -> Iterator[str]:
    """Yield warnings of labels in these columns that look alike, or look like missing values."""
    for name in dict.fromkeys(names):
        if isinstance(coded := table[name].array, pd.Categorical):
            labels, codes = coded.categories.tolist(), pd.unique(coded.codes).tolist()
            yield from label_problems([labels[k] for k in codes if k >= 0], name)
        elif is_text(table[name]):
            yield from label_problems(table[name].dropna().unique(), name)


def weak_identification_notes(
    rows: Rows, encoder: Encoder, n_coefficients: int, *, single_rows_suffice: bool = False
) -> Iterator[str]:
    """Yield warnings of what is weakly identified.

    ``single_rows_suffice`` says that another hazard shares the frailty, and so identifies it.
    """
    if clusters := encoder.clusters:
        single_rows = rows.by_cluster(1.0).max() == 1
        if single_rows and not single_rows_suffice:
            yield (
                "Every cluster has one row, so the frailty variance is weakly identified: its "
                "estimate depends entirely on the assumptions of proportional hazards and a smooth "
                "baseline. Check the cluster column, or remove frailty()."
            )
        elif rows.n_clusters < _FEW_CLUSTERS and not single_rows:
            yield (
                f"There are only {rows.n_clusters} clusters, so the frailty variance is weakly "
                "identified. Consider strata() or a factor in place of frailty()."
            )
        labels = clusters.labels
        if labels.dtype.kind == "f" and np.abs(labels.to_numpy()).max() > 2**53:
            yield (
                f"The labels of {clusters.names[0]!r} are floating-point numbers too large to keep "
                "every digit, so different clusters may have merged. Read the column with "
                "dtype=str."
            )
    yield from _absorbed_by_strata(rows)
    if rows.n_events < _FEW_EVENTS * max(n_coefficients, 1):
        yield (
            f"There are very few events: {rows.n_events} for {n_coefficients} coefficients. The "
            "estimates are weakly identified, and their intervals are unreliable. Use fewer "
            "covariates, or give prior='weak'."
        )
    yield from _without_events(rows, encoder)


def _absorbed_by_strata(rows: Rows) -> Iterator[str]:
    """Warn of a frailty or a random intercept whose groups share no baseline."""
    if rows.n_strata < 2:
        return
    groupings = [] if rows.cluster is None else [rows.cluster]
    for k, term in enumerate(rows.random_terms):
        assert rows.predictors.groups is not None
        groupings += [rows.predictors.groups[:, k]] * (INTERCEPT in term.columns)
    stratum, group_of_stratum = rows.predictors.stratum, np.zeros(rows.n_strata, dtype=np.int64)
    for groups in groupings:
        group_of_stratum[stratum] = groups
        if np.array_equal(group_of_stratum[stratum], groups):
            yield (
                "Each stratum lies within one group of a frailty or a random intercept. The "
                "strata's own baselines absorb the differences between those groups, so that "
                "variance and its test mean nothing. Keep one of the two terms. For strata with "
                "a random slope alone, write strata(g) + (0 + x | g)."
            )
            return


def likely_mistakes(rows: Rows, encoder: Encoder) -> Iterator[str]:
    """Yield warnings of what is fitted as written, but is seldom what was meant."""
    formula = encoder.formula
    for expression in (*formula.response.expressions, *formula.predictors, *formula.cluster):
        yield from expression.notes
    yield from formula.notes
    for builder in encoder.builders:
        for variable in builder.variables.values():
            yield from variable.notes
    yield from _outcome_as_covariate(formula, rows)
    yield from _logical_interactions(formula, encoder.linear)
    typical = np.median(rows.weight) if rows.weight.max() > 1 else 1
    if typical >= (_LARGE_FREQUENCY if np.ptp(rows.weight) else _LARGE_COMMON_FREQUENCY):
        yield (
            f"The weights are taken as frequencies: a typical row counts as {typical:,.0f} "
            "identical ones in its cluster. If they are survey or other sampling weights, the "
            "standard errors are far too small and any frailty variance is wrong: pass them as "
            "sampling_weights= instead."
        )


def _outcome_as_covariate(formula: Formula, rows: Rows) -> Iterator[str]:
    """Warn of a covariate that is computed from the time at which follow-up ended."""
    response = formula.response
    known = set(response.start.columns if response.start else ())
    ends = [set(end.columns) - known for end in (response.stop, response.upper) if end]
    terms = [p.label for p in formula.predictors if any(e and e <= set(p.columns) for e in ends)]
    if terms and rows.start is not None:  # rows split at every event time may use their stop
        times = np.unique(rows.stop[rows.event])
        if np.all(np.searchsorted(times, rows.stop) == np.searchsorted(times, rows.start, "right")):
            return
    if terms:
        yield (
            f"The covariate {format_list(terms)} uses the time at which follow-up ended, which is "
            "the outcome, so its effect is spurious. For an effect of x that changes with time, "
            "write tvc(x) in lpsfrail()."
        )


def _logical_interactions(formula: Formula, matrix: DesignMatrixBuilder) -> Iterator[str]:
    """Name the interactions to which R would give a column for false as well as for true."""
    terms = {frozenset(term) for term in formula.terms}
    without_margin: dict[frozenset[object], list[tuple[str, Expression]]] = {}
    for term in formula.terms:
        for part in term:
            rest = frozenset(term) - {part}
            absorbed = all(other.is_strata for other in rest)
            if matrix.variables[part].is_logical and not absorbed and rest not in terms:
                without_margin.setdefault(rest, []).append((":".join(map(str, term)), part))
    for found in without_margin.values():
        name, flag = found[0]
        covered = sum(matrix.variables[part].fitted for _, part in found)
        if not np.all(covered == 1):  # x:early + x:late leaves no row out
            yield (
                f"In {name}, {flag} counts as 0 or 1, so the term has no effect where it is false. "
                "R would treat it as a factor, and estimate an effect there too. Write "
                f"factor({flag}) for R's model, or as.numeric({flag}) to keep this one without a "
                "warning."
            )


def _without_events(rows: Rows, encoder: Encoder) -> Iterator[str]:
    def eventless(codes: Array, levels: pd.Index) -> pd.Index | tuple[()]:
        empty = np.flatnonzero(np.bincount(codes[rows.failed], minlength=len(levels)) == 0)
        return levels[empty] if len(empty) else ()

    for matrix in (encoder.linear, *encoder.varying):
        for factor in matrix.variables.values():
            if factor.expression.is_strata:
                continue
            if factor.levels is not None and len(
                empty := eventless(factor.fitted.codes[encoder.fitted_rows], factor.levels)
            ):
                yield (
                    f"{factor.label!r} has levels with no events: {format_list(empty)}. The data "
                    "alone cannot determine their hazard ratios. Consider merging levels, or "
                    "giving a prior."
                )
    if encoder.strata and len(empty := eventless(encoder.strata.codes, encoder.strata.labels)):
        yield (
            f"strata({', '.join(encoder.strata.names)}) has no events in {format_list(empty)} "
            f"({len(empty):,} of {rows.n_strata:,} strata). The baseline of such a stratum is "
            "poorly estimated, and its rows contribute little or nothing to the coefficients. "
            "Consider merging strata."
        )
