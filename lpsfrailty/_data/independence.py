"""Read ``cluster()``, ``cov_type`` and ``sampling_weights``: which rows are independent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from lpsfrailty._data.random_design import RandomTermLabels
from lpsfrailty._data.rows import Rows, whitening
from lpsfrailty._data.sandwich import EffectiveSampleSize, Sandwich, UnitKind
from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.messages import format_flagged, format_list, format_value
from lpsfrailty._formula.table import Table
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._numerics import Array

_FEW_UNITS = 20
"""Robust errors from fewer independent units than this get a warning."""
_MIN_EFFECTIVE_UNITS = 8
"""So does a coefficient whose effective number of units is below this."""
_MAX_LEVERAGE = 0.49
"""So does a unit with more leverage than this."""
_MODEL_BASED = "Consider frailty() with model-based standard errors, which allow for few clusters."


def weak_sandwich(
    sandwich: Sandwich | None,
    rows: Rows,
    index: pd.Index,
    names: list[str],
    remedy: str = _MODEL_BASED,
) -> Iterator[str]:
    """Yield a note if the sandwich rests on too few units to be trusted."""
    if sandwich is None:
        return
    if sandwich.n_units < _FEW_UNITS:
        yield (
            f"There are only {sandwich.n_units} {sandwich.label}. Robust standard errors from so "
            f"few are too small. {remedy}"
        )
    share, row = max(_leverages(sandwich, rows), default=(0.0, 0))
    if share > _MAX_LEVERAGE and sandwich.n_units > 4:
        yield (
            f"One of the {sandwich.label}, the one with row {format_value(index[row])}, has high "
            f"leverage: it holds {share:.0%} of the data on some comparison, whose robust standard "
            "error may then be far too small. Look for a rare factor level, an outlying value or a "
            "heavy weight."
        )
    elif sandwich.n_units >= _FEW_UNITS and names:
        n_effective = EffectiveSampleSize(sandwich, rows).by_column()
        if weak := list(dict.fromkeys(compress(names, n_effective < _MIN_EFFECTIVE_UNITS))):
            sizes = ", clusters of very unequal size" if sandwich.n_clusters else ""
            yield (
                f"The robust standard error of {format_list(weak)} rests in effect on as few as "
                f"{n_effective.min():.1f} of the {sandwich.n_units:,} {sandwich.label}, and may be "
                f"far too small. Look for a rare factor level{sizes}, or heavy weights."
                + (f" {remedy}" if sandwich.n_clusters else "")
            )


def _leverages(sandwich: Sandwich, rows: Rows) -> Iterator[tuple[float, int]]:
    """Yield the largest leverage and the first row of each unit that may have too much."""
    weighted, linear = sandwich.weighted(rows), rows.predictors.linear
    weight, (mean, covariance) = weighted.weight, weighted.linear_moments
    columns = np.column_stack([np.ones(len(rows)), (linear - mean) @ whitening(covariance)])
    columns *= np.sqrt(weight / weight.sum() / sandwich.unit_copies[sandwich.unit_of_row])[:, None]
    totals = np.bincount(sandwich.unit_of_row, np.einsum("ij,ij->i", columns, columns))
    for unit in np.flatnonzero(totals > _MAX_LEVERAGE):
        own = np.flatnonzero(sandwich.unit_of_row == unit)
        yield float(np.linalg.norm(columns[own], 2) ** 2), own[0]


def read_sandwich(
    groups: Sequence[Expression],
    table: Table,
    rows: Rows,
    term_labels: Sequence[RandomTermLabels],
    weights: pd.Series | None,
    cov_type: str,
) -> Sandwich | None:
    """Return the sample's units, or None if the errors are to be the model's."""
    check_choice("cov_type", cov_type, ("model", "robust"))
    if not groups and weights is None and cov_type == "model":
        return None
    if len(groups) > 1:
        raise FormulaError(
            "Robust standard errors take one grouping: name the outermost in cluster(). For the "
            "combinations of two columns, write cluster(interaction(a, b))."
        )
    sampling = None if weights is None else _sampling_weights(weights, table.index, rows)
    group, unit_kind, label = _units(groups, table, rows, term_labels)
    copies = np.ones(int(group.max()) + 1)
    separate_people = rows.weights_count_clusters or (rows.cluster is None and not term_labels)
    if separate_people and not groups:  # each copy that a frequency counts is then a unit
        _require_constant(
            rows.weight, group, table.index, "weights differ within a subject", _ASK_FOR_CLUSTER
        )
        copies[group] = rows.weight
    found = Sandwich(group, copies, unit_kind, label, sampling)
    if found.n_units < 2:
        raise DataError(
            f"Robust standard errors need at least two independent {label}, but there is only one. "
            "Check the grouping column and the subset."
        )
    return found


def subjects_of(groups: Sequence[Expression], table: Table, rows: Rows) -> Grouping | None:
    """Return the clusters of ``cluster()``, if the times show that each is one subject."""
    if not groups or rows.start is None or rows.cluster is not None or rows.subject is not None:
        return None
    grouping = Grouping(list(groups), table)
    subjects = replace(rows, cluster=grouping.codes).subjects
    return grouping if subjects.source == "clusters" and not subjects.n_doubtful else None


_ASK_FOR_CLUSTER = (
    "Robust standard errors take a frequency weight as a number of identical subjects. Give each "
    "subject one weight, or add cluster(id) to the formula."
)


def _units(
    groups: Sequence[Expression], table: Table, rows: Rows, term_labels: Sequence[RandomTermLabels]
) -> tuple[Array, UnitKind, str]:
    """Return each row's independent unit, the kind of unit, and their name in messages."""
    if groups:
        grouping = Grouping(list(groups), table)
        name, codes = ", ".join(grouping.names), grouping.codes.astype(np.intp)
        remedy = (
            "Robust standard errors need independent clusters. In cluster(), name a column whose "
            "groups do not split these rows."
        )
        for inner, what in (
            (rows.cluster, "a frailty's cluster"),
            (rows.subject, "a subject"),
            (_linked_sets(rows) if term_labels else None, "rows that random effects link"),
        ):
            if inner is not None:
                _require_constant(
                    codes, inner, table.index, f"cluster({name}) divides {what}", remedy
                )
        return codes, "clusters", f"clusters of {name}"
    if term_labels:
        return _top_level(rows, term_labels)
    if rows.cluster is not None:
        return rows.cluster, "clusters", "clusters"
    if rows.subject is not None:
        return np.unique(rows.subject, return_inverse=True)[1], "subjects", "subjects"
    if rows.subjects.source != "rows" or rows.subjects.n_doubtful:
        raise FormulaError(
            "Robust standard errors need to know which start-stop rows belong to the same person: "
            "add cluster(id) to the formula, or pass subject=."
        )
    return np.arange(len(rows)), "rows", "rows"


def _linked_sets(rows: Rows) -> Array:
    """Number the sets of rows that shared groups or known correlations link, even remotely."""
    assert rows.predictors.groups is not None
    groupings = list(rows.predictors.groups.T)
    relations = [term.relation for term in rows.random_terms]
    if rows.cluster is not None:
        groupings.append(rows.cluster)
        relations.append(None)
    each, ones = np.arange(len(rows)), np.ones(len(rows))
    membership = sparse.hstack([sparse.csr_array((ones, (each, codes))) for codes in groupings])
    related = sparse.block_diag(
        [
            sparse.eye(codes.max() + 1) if relation is None else abs(relation)
            for codes, relation in zip(groupings, relations, strict=True)
        ]
    )
    links = sparse.csr_matrix(membership.T @ membership + related)
    set_of_group = csgraph.connected_components(links, directed=False)[1]
    return np.asarray(set_of_group[groupings[0]], dtype=np.intp)


def _top_level(rows: Rows, term_labels: Sequence[RandomTermLabels]) -> tuple[Array, UnitKind, str]:
    """Return the units of a model with normal effects: the groups that hold all the others."""
    sets = _linked_sets(rows)
    n_sets = sets.max() + 1
    for level in term_labels:
        if len(level.labels) == n_sets:
            return sets, "clusters", f"clusters of {level.name}"
    if rows.n_clusters == n_sets:
        return sets, "clusters", "clusters"
    if n_sets > 1 and any(term.relation is not None for term in rows.random_terms):
        return sets, "clusters", "clusters of relatives"
    raise FormulaError(
        "Robust standard errors need a top level of independent groups, within which all other "
        "groups are nested, but these random terms are crossed or link all the rows. If they are "
        "all nested within some other column, name it in cluster(). Otherwise use the model-based "
        "standard errors."
    )


def _sampling_weights(weights: pd.Series, index: pd.Index, rows: Rows) -> Array:
    """Return the weights, scaled so that the events sum to their effective number (Kish's)."""
    values = as_numbers(weights, "sampling_weights", index)
    if np.any(bad := ~np.isfinite(values) | (values <= 0)):
        raise DataError(
            f"sampling_weights must be positive and finite: {format_flagged(values, bad, index)}. "
            "Leave rows out with subset=."
        )
    if rows.weight.max() > 1:
        raise FormulaError(
            "weights cannot be combined with sampling_weights. Repeat the rows, or pass the "
            "product of the two as sampling_weights."
        )
    if rows.cluster is not None and not rows.random_terms:
        remedy = (
            "A frailty is integrated out of a whole cluster's likelihood, so only whole clusters "
            "can be weighted. To weight individual rows, write cluster() in place of frailty()."
        )
        _require_constant(
            values, rows.cluster, index, "sampling_weights vary within a cluster", remedy
        )
    values = values / values.max()
    at_events = values[rows.failed]
    return values * (at_events.sum() / (at_events @ at_events))


def _require_constant(
    values: Array, within: Array, index: pd.Index, fault: str, remedy: str
) -> None:
    _, first, codes = np.unique(within, return_index=True, return_inverse=True)
    if len(bad := np.flatnonzero(np.abs(values - values[first[codes]]) > 1e-10 * values)):
        pair = f"{format_value(index[first[codes[bad[0]]]])} and {format_value(index[bad[0]])}"
        raise DataError(f"{fault}, as in rows {pair}. {remedy}")
