"""Folds for cross-validation, which keep dependent rows together.

The units that are kept whole are numbered by their labels or their values, never by their
position, so the folds do not depend on the order of the rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lpsfrailty._data.design import Design
from lpsfrailty._errors import DataError, random_generator
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array


def assign_folds(
    design: Design, frame: pd.DataFrame, groups: pd.Series | None, n_folds: int, seed: Any
) -> Array:
    """Return the fold of each of the design's rows, which are those of ``frame`` and ``groups``."""
    if groups is not None:
        unit = _sorted_codes(groups)
        if unit.min() < 0:
            raise DataError(
                f"groups is missing in rows {format_list(design.index[unit < 0])}. Fill in the "
                "values, or remove those rows."
            )
    elif groupings := list(_groupings(design)):
        unit = _connected_units(groupings)
    else:
        unit = _rank_rows(design, frame)
    labels, unit = np.unique(unit, return_inverse=True)
    if len(labels) < n_folds:
        raise DataError(
            f"folds={n_folds} is more than the {len(labels)} sets of rows that share no cluster, "
            "and a cluster is never split between folds. Ask for fewer folds, or pass groups= with "
            "the one column whose groups must be kept whole."
        )
    return (random_generator(seed).permutation(len(labels)) % n_folds)[unit]


def _sorted_codes(values: pd.Series) -> Array:
    """Number the distinct values in sorted order, with -1 for a missing one."""
    try:
        return np.asarray(pd.factorize(values, sort=True)[0])
    except (TypeError, NotImplementedError):  # values that cannot be sorted or hashed
        as_text = pd.Series([repr(value) for value in values]).mask(values.isna().to_numpy())
        return np.asarray(pd.factorize(as_text, sort=True)[0])


def _groupings(design: Design) -> Iterator[Array]:
    """Yield the rows' codes in each grouping that makes them dependent, in the labels' order."""
    rows = design.rows
    if design.sandwich and design.sandwich.unit_kind != "rows":
        yield design.sandwich.unit_of_row
    yield from (codes for codes in (rows.cluster, rows.subject) if codes is not None)
    if rows.predictors.groups is None:
        return
    for codes, term in zip(rows.predictors.groups.T, rows.random_terms, strict=True):
        if term.relation is None:
            yield codes
        else:
            _, family = connected_components(sparse.coo_matrix(term.relation != 0))
            yield family[codes]


def _connected_units(groupings: list[Array]) -> Array:
    """Number the sets of rows that are linked through any of the groupings."""
    unit = groupings[0].astype(np.intp)
    for codes in groupings[1:]:
        # The nodes are the units so far and then this grouping's groups; each row is an edge.
        n_units = unit.max() + 1
        n_nodes = n_units + codes.max() + 1
        edges = sparse.coo_matrix((np.ones(len(unit)), (unit, n_units + codes)), (n_nodes, n_nodes))
        unit = connected_components(edges, directed=False)[1][unit]
    return unit


def _rank_rows(design: Design, frame: pd.DataFrame) -> Array:
    """Rank independent rows by their outcomes, and any ties by the columns of the data.

    All the columns are used, and not only the model's, so that models share their folds.
    """
    rows = design.rows
    keys = [pd.Series(rows.stop), pd.Series(rows.event)]
    keys += [column for _, column in frame.items()]
    keys += [pd.Series(rows.weight), pd.Series(rows.predictors.codes())]
    rank = np.zeros(len(rows), dtype=np.int64)
    for key in keys:
        codes = _sorted_codes(key) + 1
        _, rank = np.unique(rank * (codes.max() + 1) + codes, return_inverse=True)
        if rank.max() == len(rows) - 1:
            break
    # Rows that are still tied are identical, so their order does not matter.
    return np.argsort(np.argsort(rank, kind="stable"))
