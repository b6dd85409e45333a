"""Whether one model's random terms are among another's, and what the other adds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array


class _Variance(NamedTuple):
    """Effects of one ``kind`` on some values by group; ``partners`` are those correlated."""

    kind: str
    groups: Array
    values: Array
    relation: Array
    partners: frozenset[int] = frozenset()

    def matches(self, other: "_Variance") -> bool:
        """Whether the two are the same, but for their partners."""
        pairs = zip(self[1:4], other[1:4], strict=True)
        return self.kind == other.kind and all(np.array_equal(*pair) for pair in pairs)


def _variances(fit: Fit) -> list[_Variance]:
    rows, found, none = fit.design.rows, [], np.zeros(0)
    if rows.cluster is not None:
        found.append(
            _Variance(fit.family.name, pd.factorize(rows.cluster)[0], np.ones(len(rows)), none)
        )
    for k, term in enumerate(rows.random_terms):
        assert rows.predictors.groups is not None and rows.predictors.slopes is not None
        groups, order = pd.factorize(rows.predictors.groups[:, k])
        relation = none
        if term.relation is not None:
            entries = term.relation[order][:, order].sorted_indices()
            relation = np.concatenate([entries.data, entries.indices, entries.indptr])
        block = frozenset(range(len(found), len(found) + term.width * term.correlated))
        for values in term.values(rows.predictors.slopes).T:
            found.append(_Variance("lognormal", groups, values, relation, block - {len(found)}))
    return found


def added_variances(small: Fit, large: Fit) -> tuple[int, int] | None:
    """Count the variances and the correlations that ``large`` adds; None if it lacks any."""
    inner, outer, places = _variances(small), _variances(large), []
    for own in inner:
        same = (k for k, other in enumerate(outer) if own.matches(other))
        if (place := next(same, None)) is None:
            return None
        places.append(place)
    for own, place in zip(inner, places, strict=True):
        if not {places[k] for k in own.partners} <= outer[place].partners:
            return None
    before, after = (sum(len(part.partners) for part in parts) // 2 for parts in (inner, outer))
    return len(outer) - len(inner), after - before
