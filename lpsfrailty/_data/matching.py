"""Match the columns that a formula gives now with those that were fitted.

A fit may have been saved by a version that labelled or ordered its columns otherwise, and a user's
function may have changed. So names only propose a match, and all the fitted rows confirm it.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.encoder import EncodedData, Encoder, same_values
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._errors import FormulaError
from lpsfrailty._numerics import Array


class ColumnMatching(NamedTuple):
    """How to get what was fitted from what the formula gives now.

    The fitted linear columns are the present ones times ``linear``, plus ``constant``.
    ``stratum`` and ``cluster`` give the fitted code of each present group, and ``groups`` does so
    for each normal random term. None stands for a grouping that has changed.
    """

    linear: sparse.csc_array
    constant: Array
    stratum: Array
    cluster: Array | None
    groups: list[Array | None] | None

    def fitted_columns(self, present: Array) -> Array:
        """Return the fitted linear columns of some rows."""
        return np.ascontiguousarray(present @ self.linear) + self.constant

    def applied(self, encoded: EncodedData) -> EncodedData:
        """Return new data in the terms of the fit."""
        new, cluster = encoded.predictors, encoded.cluster
        linear = self.fitted_columns(new.linear)
        if cluster is not None:
            cluster = _fitted_codes(self.cluster, cluster)
        groups = new.groups
        if groups is not None and self.groups is not None and np.any(groups >= 0):
            groups = np.column_stack(list(map(_fitted_codes, self.groups, groups.T)))
        predictors = replace(new, linear=linear, stratum=self.stratum[new.stratum], groups=groups)
        return encoded._replace(predictors=predictors, cluster=cluster)


def _fitted_codes(recoding: Array | None, present: Array) -> Array:
    if recoding is None:
        raise _changed("The cluster")
    return recoding[present]


def _changed(name: str) -> FormulaError:
    return FormulaError(
        f"{name} cannot be computed for new data, since it no longer gives the values that were "
        "fitted. A function or value that it uses has changed: restore that, or fit the "
        "model again."
    )


def match_columns(
    encoder: Encoder, now: Predictors, rows: Rows, names: list[str], term_of: list[str]
) -> ColumnMatching:
    """Return the matching; ``now`` holds the fitted rows as the encoder codes them."""
    then = rows.predictors
    _check_special_terms(then, now)
    if (stratum := _recoding(now.stratum, then.stratum)) is None:
        raise _changed("strata()")
    cluster = None
    if encoder.clusters and rows.cluster is not None:
        cluster = _recoding(encoder.clusters.codes, rows.cluster)
    groups = None
    if now.groups is not None and then.groups is not None:
        groups = [_recoding(*pair) for pair in zip(now.groups.T, then.groups.T, strict=True)]
    position = {name: k for k, name in enumerate(encoder.linear.names)}
    term_keys = [_term_key(term) for term in encoder.linear.term_of]
    linear = sparse.lil_array((len(position), len(names)))
    constant = np.zeros(len(names))
    for k, (name, term, values) in enumerate(zip(names, term_of, then.linear.T, strict=True)):
        if name in position and same_values(values, now.linear[:, position[name]]):
            linear[position[name], k] = 1
            continue
        same_term = [j for j, other in enumerate(term_keys) if other == _term_key(term)]
        if equal := [j for j in same_term if same_values(values, now.linear[:, j])]:
            linear[equal[0], k] = 1
        elif _is_factor(encoder, same_term) and same_values(
            values, 1 - now.linear[:, same_term].sum(axis=1)
        ):  # the level that is now the reference, as in an interaction() of format 1
            linear[same_term, k] = -1
            constant[k] = 1
        else:
            raise _changed(name)
    return ColumnMatching(linear.tocsc(), constant, stratum, cluster, groups)


def _check_special_terms(then: Predictors, now: Predictors) -> None:
    """Refuse if any column outside the linear terms differs from the one that was fitted."""
    compared = {"smooth": "pspline()", "varying": "tvc()", "offset": "offset()"}
    if then.slopes is not None:
        compared["slopes"] = "A random slope"
    for field, name in compared.items():
        old, new = np.atleast_2d(getattr(then, field).T, getattr(now, field).T)
        if len(old) != len(new) or not all(map(same_values, old, new)):
            raise _changed(name)


def _is_factor(encoder: Encoder, columns: list[int]) -> bool:
    """Whether some columns are the main effect of a categorical variable."""
    return (
        bool(columns) and encoder.linear.coded.get(encoder.linear.term_of[columns[0]]) is not None
    )


def _term_key(term: str) -> list[str]:
    """Return what a term's labels share, whatever their brackets and the order of the factors."""
    return sorted(re.sub(r"[() ]", "", term).split(":"))


def _recoding(now: Array, then: Array) -> Array | None:
    """Return the fitted code of each present one, and -1 for -1; None if the groups differ."""
    codes = np.full(int(now.max()) + 2, -1, dtype=then.dtype)
    codes[now] = then
    return codes if now.max() == then.max() and np.array_equal(codes[now], then) else None
