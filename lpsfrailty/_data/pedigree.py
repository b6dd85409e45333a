"""The relationship matrix of a pedigree."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._data.related import RelationshipMatrix
from lpsfrailty._errors import DataError, warn
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.elimination import MAX_ENTRIES

_NO_TWIN = "In identical=, give each pair its own label, and leave everyone else's missing."
_TRIPLETS = 3
_NOT_IDENTICAL = re.compile(r"(os|ss)?[ _-]?dz[ _-]?(os|ss|[mfo])?|di-?zygo\w*|fraternal", re.I)


def relationship_matrix(
    id: Collection[Any],
    father: Collection[Any],
    mother: Collection[Any],
    *,
    identical: Collection[Any] | None = None,
) -> RelationshipMatrix:
    """Return the genetic relationship matrix of a pedigree, for ``correlation=`` in ``lpsfrail``.

    Each entry is twice the kinship coefficient of two people: 0.5 for siblings or for a parent and
    child, and 1 for identical twins.

    Parameters
    ----------
    id : array_like
        Each person's label, once, in any order. Include the relatives who have no follow-up.
    father, mother : array_like
        Their parents' labels. An unknown parent is missing, or 0 or "" if nobody has that label.
    identical : array_like, optional
        A label that monozygotic twins share, and that is missing, 0, "" or False for everyone else.
        Each pair needs its own label, so this is not a column of zygosity such as "MZ" and "DZ".
        If others are missing and only two or three siblings have a 0, it is taken as their label.

    Returns
    -------
    RelationshipMatrix
        A sparse matrix with labels, to pass as ``correlation={"id": matrix}`` with the term
        ``(1 | id)``. Its ``to_frame()`` shows the entries.

    Examples
    --------
    >>> from lpsfrailty import relationship_matrix
    >>> relationship_matrix([1, 2, 3], [0, 0, 1], [0, 0, 2]).to_frame().loc[3].tolist()
    [0.5, 0.5, 1.0]
    """
    given: list[Any] = [id, father, mother] + ([] if identical is None else [identical])
    if any(np.ndim(part) != 1 or len(part) != len(id) for part in given) or not len(id):
        raise DataError(
            "id, father and mother, and identical if it is given, need one value for each person."
        )
    people = pd.Index(id)
    if people.hasnans or people.has_duplicates:
        bad = people[people.isna() | people.duplicated()]
        raise DataError(f"id must name each person once, but has {format_list(bad)}.")
    parents = np.array([_parents(father, people, "father"), _parents(mother, people, "mother")])
    if np.any(bad := (parents[0] == parents[1]) & (parents[0] >= 0)):
        raise DataError(
            f"The father is also the mother of {format_list(people[bad])}. Correct their parents' "
            "IDs."
        )
    generation = _generations(parents, people)
    twin = np.arange(len(people)) if identical is None else _first_twins(identical, parents, people)
    parents = np.where(parents < 0, -1, twin[parents])
    if np.any(bad := (parents[0] == parents[1]) & (parents[0] >= 0)):
        raise DataError(
            f"The father and the mother of {format_list(people[bad])} are identical twins. "
            f"{_NO_TWIN}"
        )
    return RelationshipMatrix(_tabular_method(parents, generation)[twin][:, twin], people)


def _blank(column: pd.Series) -> Array:
    """Flag the entries that stand for nobody."""
    return np.array([pd.isna(value) or value in (0, "0", "") for value in column], dtype=bool)


def _parents(values: Any, people: pd.Index, role: str) -> Array:
    column = pd.Series(np.asarray(values, dtype=object))
    codes = level_codes(column, people)
    if np.any(absent := (codes < 0) & ~_blank(column)):
        raise DataError(
            f"{role} names people who are not in id: {format_list(column[absent].unique())}. Add "
            "them, with unknown parents."
        )
    return codes


def _generations(parents: Array, people: pd.Index) -> Array:
    """Number the generations so that parents come before their children."""
    generation = np.append(np.full(len(people), -1), 0)  # the last is the unknown parent's
    while (waiting := generation[:-1] < 0).any():
        ready = waiting & (generation[parents] >= 0).all(axis=0)
        if not ready.any():
            person = int(np.argmax(waiting))
            for _ in range(waiting.sum()):  # so many steps up must end inside the cycle
                person = parents[np.argmin(generation[parents[:, person]]), person]
            raise DataError(
                f"In the pedigree, {format_list(people[[person]])} is their own ancestor. Correct "
                "the parents' IDs."
            )
        generation[:-1][ready] = generation.max() + 1
    return generation[:-1]


def _without_twin(column: pd.Series, parents: Array, people: pd.Index) -> Array:
    """Flag the people without a twin. A 0 may mean none, or be the label of the first pair."""
    flags, blank = (
        np.array([isinstance(value, bool | np.bool_) for value in column]),
        _blank(column),
    )
    if np.sum(flags & ~blank) > _TRIPLETS:
        raise DataError(
            f"identical= holds True and False, which do not say who is whose twin. {_NO_TWIN}"
        )
    zero = column.isin([0, "0"]).to_numpy() & ~flags
    if 1 < zero.sum() <= _TRIPLETS and not np.ptp(parents[:, zero], axis=1).any():
        if np.any(blank & ~zero):
            return blank & ~zero
        warn(
            f"In identical=, 0 is read as no twin for {format_list(people[zero])}. If they are "
            "twins, give them another label."
        )
    return blank


def _first_twins(identical: Any, parents: Array, people: pd.Index) -> Array:
    """Return, for each person, the first who has the same genes."""
    column = pd.Series(np.asarray(identical, dtype=object))
    codes = pd.factorize(column)[0]
    codes = np.where(
        _without_twin(column, parents, people), len(codes) + np.arange(len(codes)), codes
    )
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    if np.any(bad := (parents != parents[:, first[which]]).any(axis=0)):
        raise DataError(
            f"Identical twins must have the same parents: see {format_list(people[bad])}. "
            f"{_NO_TWIN}"
        )
    _check_not_zygosity(column, np.bincount(which)[which], parents)
    return first[which]


def _check_not_zygosity(column: pd.Series, set_size: Array, parents: Array) -> None:
    """Refuse labels that mark a kind of twin, which would make clones of unrelated people.

    Known parents expose such labels by themselves. Without them, only the size of a set does.
    """
    too_many = (set_size > _TRIPLETS) & (parents < 0).any(axis=0)
    fraternal = [isinstance(v, str) and bool(_NOT_IDENTICAL.fullmatch(v.strip())) for v in column]
    if np.any(bad := too_many | np.array(fraternal)):
        raise DataError(
            f"identical= looks like a column of zygosity: it would give the same genes to all "
            f"{set_size[bad][0]:,} people with the label {format_list(column[bad][:1])}. "
            f"{_NO_TWIN} For example, pass data['pair'].where(data['zygosity'] == 'MZ')."
        )


def _tabular_method(parents: Array, generation: Array) -> Any:
    """Add a generation at a time: a child's row is the mean of the parents' rows."""
    order = np.argsort(generation, kind="stable")
    place = np.argsort(order)
    matrix = sparse.csr_array(sparse.eye(int(np.sum(generation == 1))))
    for number in range(2, generation.max() + 1):
        own = parents[:, generation == number]
        shape = own.shape[1], matrix.shape[0]
        father, mother = (
            sparse.csr_array((np.full(len(k), 0.5), (k, place[side[k]])), shape=shape)
            for side in own
            for k in [np.flatnonzero(side >= 0)]
        )
        mean, counts = father + mother, np.diff(matrix.indptr)
        _check_size(matrix.nnz + (mean @ counts).sum())
        earlier = mean @ matrix
        _check_size(np.bincount(mean.indices, minlength=shape[1])[earlier.indices].sum() / 2)
        among = earlier @ mean.T
        inbreeding = 2 * np.asarray((father @ matrix).multiply(mother).sum(axis=1)).ravel()
        among = among + sparse.diags(1 + inbreeding - among.diagonal())
        matrix = sparse.csr_array(sparse.bmat([[matrix, earlier.T], [earlier, among]]))
    return matrix[place][:, place]


def _check_size(pairs: float) -> None:
    if pairs > MAX_ENTRIES:
        raise DataError(
            f"The pedigree has more pairs of relatives than the limit of {MAX_ENTRIES:,}. Leave "
            "out relatives who do not link the people in the data."
        )
