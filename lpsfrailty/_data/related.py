"""Known correlations between the effects of a term."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from lpsfrailty._errors import DataError
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import groups_of
from lpsfrailty._numerics.elimination import MAX_ENTRIES, MAX_RELATIVES

_ROUNDING = 1e-6  # a matrix may have been kept in single precision


class RelationshipMatrix:
    """The genetic relationships in a pedigree, as ``relationship_matrix`` returns them.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        Twice the kinship coefficient of each pair of people.
    index : pandas.Index
        The people's IDs, in the order of the rows and columns.
    """

    def __init__(self, matrix: Any, index: pd.Index) -> None:
        self.matrix, self.index = matrix, index

    def __repr__(self) -> str:
        return f"<RelationshipMatrix of {len(self.index):,} people; see .to_frame()>"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, which has a row and a column for each person."""
        return len(self.index), len(self.index)

    def to_frame(self, labels: Sequence[Any] | ArrayLike | None = None) -> pd.DataFrame:
        """Return the relationships among some people as a dense data frame.

        Parameters
        ----------
        labels : array_like, optional
            The IDs of the people. By default everyone is included.

        Returns
        -------
        pandas.DataFrame
            Twice the kinship coefficients, with the IDs as both index and columns.
        """
        index = self.index if labels is None else pd.Index(labels)
        chosen = _positions(self.index, index, "The relationship matrix")
        return pd.DataFrame(self.matrix[chosen][:, chosen].toarray(), index, index)


def read_correlation(correlation: Any) -> Mapping[str, Any]:
    """Check the form of the option."""
    if correlation is None:
        return {}
    kinds = pd.DataFrame | RelationshipMatrix
    if isinstance(correlation, Mapping) and all(isinstance(m, kinds) for m in correlation.values()):
        return correlation
    raise DataError(
        "correlation must be a dict such as {'id': matrix}, where the matrix is a data frame "
        "with the labels as its index and its columns, or comes from relationship_matrix()."
    )


def _positions(index: pd.Index, labels: pd.Index, what: str) -> Any:
    if index.has_duplicates:
        raise DataError(
            f"{what} repeats the labels {format_list(index[index.duplicated()])}. Each label must "
            "appear once."
        )
    found = level_codes(pd.Series(labels.to_flat_index()), index.to_flat_index())
    if np.any(found < 0):
        raise DataError(
            f"{what} lacks the labels {format_list(labels[found < 0])}. It needs a row and a "
            "column for each of them."
        )
    return found


def relation_among(given: pd.DataFrame | RelationshipMatrix, labels: pd.Index, name: str) -> Any:
    """Return the sparse matrix among a term's groups, if it is positive semidefinite."""
    what = f"The correlation matrix of {name!r}"
    rows = _positions(given.index, labels, what)
    if isinstance(given, RelationshipMatrix):
        matrix = given.matrix[rows][:, rows]
    else:
        chosen = given.iloc[rows, _positions(given.columns, labels, f"{what}, in its columns,")]
        try:
            matrix = sparse.csr_array(chosen.to_numpy(dtype=float, na_value=np.nan))
        except (TypeError, ValueError):
            raise DataError(f"{what} must hold numbers.") from None
    if not np.isfinite(matrix.data).all():
        raise DataError(f"{what} has missing or infinite entries.")
    if np.any(bad := matrix.diagonal() <= 0):
        raise DataError(f"{what} must be positive on its diagonal: see {format_list(labels[bad])}.")
    if abs(matrix - matrix.T).max() > _ROUNDING * matrix.max():
        raise DataError(f"{what} is not symmetric.")
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    _check_semidefinite(matrix, labels, what)
    return matrix


def _check_semidefinite(matrix: Any, labels: pd.Index, what: str) -> None:
    family = csgraph.connected_components(matrix, directed=False)[1]
    sizes, entries = np.bincount(family), sparse.coo_array(matrix)
    if sizes.max() > MAX_RELATIVES:
        raise DataError(
            f"{what} links {sizes.max():,} groups in one family; the limit is {MAX_RELATIVES:,}."
        )
    if (pairs := sizes @ sizes) > MAX_ENTRIES:
        raise DataError(
            f"{what} has {pairs:,} pairs within families; the limit is {MAX_ENTRIES:,}."
        )
    order, place = np.argsort(family, kind="stable"), np.empty(len(family), dtype=np.intp)
    place[order] = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[family[order]]
    for size, chosen in groups_of(sizes[family[entries.row]]):
        row, column = entries.row[chosen], entries.col[chosen]
        families, which = np.unique(family[row], return_inverse=True)
        stack = np.zeros((len(families), size, size))
        stack[which, place[row], place[column]] = entries.data[chosen]
        values = np.linalg.eigvalsh(stack)
        if np.any(bad := values[:, 0] < -_ROUNDING * values[:, -1]):
            raise DataError(
                f"{what} is not positive semidefinite: among "
                f"{format_list(labels[family == families[bad][0]])} it has the eigenvalue "
                f"{values[bad][0, 0]:.3g}. Check those entries."
            )
