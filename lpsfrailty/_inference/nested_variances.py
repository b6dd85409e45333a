"""Whether one model's random effects are nested in another's, for a likelihood ratio test."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._fit.fit import Fit
from lpsfrailty._frailty.transitions.fitted import shared_test_df
from lpsfrailty._numerics import Array


class _RandomEffect(NamedTuple):
    """One variance component, described by its data so that its name does not matter.

    ``values`` is the covariate that the effects multiply, and ``relation`` their flattened
    correlation matrix, if any. ``correlated_with`` holds the positions of other components.
    """

    distribution: str
    groups: Array
    values: Array
    relation: Array
    correlated_with: frozenset[int] = frozenset()

    def matches(self, other: "_RandomEffect") -> bool:
        """Whether the two are the same, apart from their correlations with other components."""
        pairs = zip(self[1:4], other[1:4], strict=True)
        same_data = (np.array_equal(*pair) for pair in pairs)
        return self.distribution == other.distribution and all(same_data)


def _transition_effects(fit: Fit) -> list[_RandomEffect]:
    """Describe each variance of a multi-state model by the transitions on which it acts."""
    assert fit.transitions is not None
    groups, dependence = (
        pd.factorize(fit.follow_up_design.rows.cluster)[0],
        fit.transitions.dependence,
    )
    everyone = range(len(fit.submodels))
    acts_on = [list(everyone)] if dependence == "shared" else [[k] for k in everyone]
    block = frozenset(everyone if dependence == "correlated" else ())
    return [
        _RandomEffect(fit.family.name, groups, np.array(own), np.zeros(0), block - set(own))
        for own in acts_on
    ]


def _random_effects(fit: Fit) -> list[_RandomEffect]:
    rows, independent = fit.design.rows, np.zeros(0)
    effects = []
    if fit.transitions and rows.cluster is not None:
        return _transition_effects(fit)
    if rows.cluster is not None:
        groups = pd.factorize(rows.cluster)[0]
        effects.append(_RandomEffect(fit.family.name, groups, np.ones(len(rows)), independent))
    for k, term in enumerate(rows.random_terms):
        assert rows.predictors.groups is not None and rows.predictors.slopes is not None
        groups, order = pd.factorize(rows.predictors.groups[:, k])
        relation = independent
        if term.relation is not None:
            entries = term.relation[order][:, order].sorted_indices()
            relation = np.concatenate([entries.data, entries.indices, entries.indptr])
        block = frozenset(range(len(effects), len(effects) + term.width * term.correlated))
        for values in term.values(rows.predictors.slopes).T:
            others = block - {len(effects)}
            effects.append(_RandomEffect("lognormal", groups, values, relation, others))
    return effects


def nested_but_for_distribution(small: Fit, large: Fit) -> bool:
    """Whether ``large`` adds random effects, but gives one of ``small`` another distribution."""
    inner, outer = _random_effects(small), _random_effects(large)
    return (
        len(inner) < len(outer)
        and all(
            any(effect._replace(distribution=other.distribution).matches(other) for other in outer)
            for effect in inner
        )
        and not all(any(map(effect.matches, outer)) for effect in inner)
    )


def added_variances(small: Fit, large: Fit) -> tuple[int, int] | None:
    """Count the variances and the correlations that ``large`` adds; None if it lacks any."""
    inner, outer = _random_effects(small), _random_effects(large)
    positions = []
    for effect in inner:
        same = (k for k, other in enumerate(outer) if effect.matches(other))
        if (position := next(same, None)) is None:
            return None
        positions.append(position)
    for effect, position in zip(inner, positions, strict=True):
        if not {positions[k] for k in effect.correlated_with} <= outer[position].correlated_with:
            return None
    powers = [each for each in large.frailty.parameters.values() if each.kind == "power"]
    if not inner and not all(each.is_fixed for each in powers):
        return 0, shared_test_df(len(powers) + 1)  # a plain chi-square bounds this test
    before = sum(len(effect.correlated_with) for effect in inner) // 2
    after = sum(len(effect.correlated_with) for effect in outer) // 2
    variances, correlations = len(outer) - len(inner), after - before
    if small.frailty.changes_with_time != large.frailty.changes_with_time:
        if small.frailty.changes_with_time:
            return None
        # A half-life adds a boundary to a constant frailty. Beside a new variance, it has no
        # meaning under the null, and counts as a correlation does.
        return (variances + 1, correlations) if inner else (variances, correlations + 1)
    return variances, correlations
