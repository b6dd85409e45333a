"""The random terms of a formula: the one that is integrated exactly, and the normal ones."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._data.random_terms import INTERCEPT, RandomTerm
from lpsfrailty._data.related import relation_among
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import RandomEffectTerm
from lpsfrailty._formula.matrix import DesignMatrixBuilder
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array

_FEW_GROUPS = 5
"""A variance from fewer groups than this gets a warning."""
_DEPENDENT = 1e-9
"""The singular value below which patterns of covariance count as linearly dependent."""
_OUTLYING = 20
"""A slope's covariate is winsorised at this multiple of its median size, to set its scale."""
_FURTHEST_ORIGIN = 12
"""How far a slope's covariate may lie from 0, in its standard deviations.

Further out, the random intercept and slope are almost perfectly correlated.
"""


@dataclass(frozen=True, eq=False)
class RandomTermLabels:
    """A term of normal effects: its grouping's name and labels, and each column's component."""

    name: str
    labels: pd.Index
    components: list[str]


def slope_name(column: str, grouping: str) -> str:
    """Return the name of the variance of a random slope."""
    return f"{column} | {grouping}"


def _within(inner: Grouping, outer: Grouping) -> bool:
    """Whether each group of ``inner`` lies in one group of ``outer``."""
    parent = np.empty(len(inner.labels), dtype=np.intp)
    parent[inner.codes] = outer.codes
    return np.array_equal(parent[inner.codes], outer.codes)


def _usual_sizes(slopes: Array, weight: Array) -> Array:
    """Return each column's root mean square, with outliers winsorised.

    The search for a slope's variance starts and ends on this scale, which must suit most rows.
    """
    sizes = np.abs(slopes)
    most = [_OUTLYING * np.median(column[column > 0]) for column in sizes.T]
    return np.sqrt(weight @ np.minimum(sizes, most) ** 2 / weight.sum())


class RandomTerms:
    """Learns the groups, and sets apart the ``exact`` term with its ``clusters``.

    ``related`` names the groupings that have a known correlation.
    """

    def __init__(
        self, effects: list[RandomEffectTerm], table: Table, related: Collection[str]
    ) -> None:
        self._groups = {effect.name: Grouping(effect.groups, table) for effect in effects}
        if unknown := [name for name in related if name not in self._groups]:
            raise FormulaError(
                f"correlation= names {unknown[0]!r}, but the formula has no (1 | {unknown[0]}). "
                "Add that term, or correct the name."
            )
        self.exact = self._choose(effects, related)
        self.clusters = self._groups[self.exact.name] if self.exact else None
        self.normal = [effect for effect in effects if effect is not self.exact]
        self.slope_builders = [DesignMatrixBuilder(effect.slopes, table) for effect in self.normal]
        self._related = related

    @property
    def exact_groups(self) -> list[Expression]:
        """The expressions that the exact term groups by; none if there is no such term."""
        return list(self.exact.groups) if self.exact else []

    def _choose(
        self, effects: list[RandomEffectTerm], related: Collection[str]
    ) -> RandomEffectTerm | None:
        intercepts = [e for e in effects if not e.slopes and e.name not in related]
        sizes = {name: len(grouping.labels) for name, grouping in self._groups.items()}
        exact = max(
            intercepts, key=lambda effect: (effect.frailty, sizes[effect.name]), default=None
        )
        # Related effects within a cluster meet too few events for Laplace's method.
        if exact and all(_within(self._groups[exact.name], self._groups[k]) for k in related):
            return exact
        return None

    def coded(self, table: Table, fitted: bool, grouped: bool) -> tuple[Array | None, Array | None]:
        """Return the rows' groups, which are -1 if unseen or not ``grouped``, and their slopes."""
        if not self.normal:
            return None, None
        groups = np.full((len(table), len(self.normal)), -1)
        for k, effect in enumerate(self.normal if grouped else []):
            grouping = self._groups[effect.name]
            groups[:, k] = grouping.codes if fitted else grouping.lookup(table)
        columns = [m.fitted(table) if fitted else m.build(table) for m in self.slope_builders]
        return groups, np.hstack(columns)

    def renumbered(
        self, table: Table, fitted: tuple[RandomTerm, ...]
    ) -> tuple[Array, tuple[RandomTerm, ...]]:
        """Number the groups of new rows afresh, and return the ``fitted`` terms for those groups.

        A group that the fit has not seen is unrelated to any other.
        """
        groups, terms = [], []
        for effect, term in zip(self.normal, fitted, strict=True):
            codes = Grouping(effect.groups, table).codes
            size, relation = int(codes.max()) + 1, None
            if term.relation is not None:
                in_fit = np.empty(size, dtype=np.intp)
                in_fit[codes] = self._groups[effect.name].lookup(table)
                unseen = term.mean_relation_diagonal * sparse.eye(size)
                place = np.where(in_fit < 0, term.size + np.arange(size), in_fit)
                both = sparse.csr_array(sparse.block_diag([term.relation, unseen]))
                relation = both[place][:, place]
            groups.append(codes)
            terms.append(replace(term, size=size, relation=relation))
        return np.column_stack(groups), tuple(terms)

    def checked_terms(
        self, slopes: Array | None, weight: Array, correlation: Mapping[str, Any]
    ) -> tuple[tuple[RandomTermLabels, ...], tuple[RandomTerm, ...]]:
        """Check the normal terms, and return their labels and their numerical descriptions."""
        if slopes is None:
            return (), ()
        self._check_number_of_variances()
        term_labels, terms, first = [], [], 0
        for effect, matrix in zip(self.normal, self.slope_builders, strict=True):
            labels, own = (
                self._groups[effect.name].labels,
                slopes[:, first:][:, : len(matrix.names)],
            )
            self._check(effect, matrix, own)
            names = [effect.name] * effect.intercept
            names += [slope_name(column, effect.name) for column in matrix.names]
            columns = (INTERCEPT,) * effect.intercept + tuple(range(first, first + own.shape[1]))
            scale = np.r_[[1.0] * effect.intercept, _usual_sizes(own, weight)]
            relation = None
            if effect.name in correlation:
                relation = relation_among(correlation[effect.name], labels, effect.name)
                scale *= np.sqrt(relation.diagonal().mean())
            term_labels.append(RandomTermLabels(effect.name, labels, names))
            terms.append(RandomTerm(len(labels), columns, scale, effect.correlated, relation))
            first += own.shape[1]
        self._check_distinct(term_labels, terms, slopes)
        return tuple(term_labels), tuple(terms)

    def _check_number_of_variances(self) -> None:
        """Refuse more parameters than a search can handle: each costs an integral at every step."""
        widths = [
            effect.intercept + len(matrix.names)
            for effect, matrix in zip(self.normal, self.slope_builders, strict=True)
        ]
        counts = [
            width * (width + 1) // 2 if effect.correlated else width
            for effect, width in zip(self.normal, widths, strict=True)
        ]
        if sum(counts) <= limits.COVARIANCE_PARAMETERS:
            return
        group = self.normal[int(np.argmax(counts))].name
        remedy = (
            f"For a factor f with many levels, (1 | {group}) + (1 | {group}:f) needs only two "
            "variances."
        )
        if sum(widths) <= limits.COVARIANCE_PARAMETERS:
            remedy = (
                f"Write || in place of | for independent effects, which leaves {sum(widths)} "
                f"variances. {remedy}"
            )
        raise FormulaError(
            f"The random terms have {sum(counts):,} variances and correlations; the limit is "
            f"{limits.COVARIANCE_PARAMETERS}. {remedy}"
        )

    def _check(self, effect: RandomEffectTerm, matrix: DesignMatrixBuilder, slopes: Array) -> None:
        if len(labels := self._groups[effect.name].labels) < 2:
            raise DataError(
                f"{effect.name!r} has only one group, {format_list(labels)}, so its variance "
                f"cannot be estimated. Remove it from {effect.text}."
            )
        if not effect.intercept and any(f.levels is not None for f in matrix.variables.values()):
            raise FormulaError(
                f"{effect.text} has a factor but no intercept. Keep the intercept, or give the "
                "slope a column of 0s and 1s."
            )
        columns = np.column_stack([np.ones((len(slopes), int(effect.intercept))), slopes])
        unit = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        if (effect.slopes and not slopes.size) or np.linalg.eigvalsh(unit.T @ unit)[0] < 1e-11:
            raise DataError(
                f"A slope in {effect.text} is constant, or collinear with another. Remove that "
                "slope."
            )
        if effect.intercept and effect.correlated:
            for name, values in zip(matrix.names, slopes.T, strict=True):
                if abs(mean := values.mean()) > _FURTHEST_ORIGIN * values.std():
                    raise DataError(
                        f"The intercept of {effect.text} is the effect at {name} = 0, which is too "
                        f"far from the data to estimate. Centre it: I({name} - {mean:.4g})."
                    )

    def _check_distinct(
        self, term_labels: list[RandomTermLabels], terms: list[RandomTerm], slopes: Array
    ) -> None:
        """Refuse variances of which the data show only a sum.

        Each one multiplies a pattern of covariance between the rows. The patterns are linearly
        dependent if their products with a random vector are.
        """
        probe = np.random.default_rng(0).standard_normal(len(slopes))
        names = ["the baseline"]
        products: list[Array] = [np.ones(len(slopes))]
        if self.exact and self.clusters:
            names.append(repr(self.exact.name))
            products.append(np.bincount(self.clusters.codes, probe)[self.clusters.codes])
        for level, term in zip(term_labels, terms, strict=True):
            codes, values = self._groups[level.name].codes, term.values(slopes).T
            sums = np.array([np.bincount(codes, column * probe) for column in values]).T
            shared = (sums if term.relation is None else term.relation @ sums)[codes].T
            names += [*map(repr, level.components), *["their correlation"] * len(term.pairs)]
            products += [*(values * shared)]
            products += [values[j] * shared[k] + values[k] * shared[j] for j, k in term.pairs]
        unit = np.array([product / np.linalg.norm(product) for product in products]).T
        _, sizes, directions = np.linalg.svd(np.linalg.qr(unit, mode="r"))
        if len(sizes) < len(names) or sizes[-1] < _DEPENDENT:
            *others, last = np.array(names)[np.abs(directions[-1]) > 1e-6].tolist()
            if others == [last]:
                raise DataError(
                    f"The variance of {last} cannot be told apart from that of a second term for "
                    "the same effect. Keep one. A term such as (x | g) includes an intercept; for "
                    "the slope alone, write (0 + x | g)."
                )
            raise DataError(
                f"The variance of {last} cannot be told apart from {' and '.join(others)}, as when "
                "two terms have the same groups, or a slope's covariate is constant within groups. "
                "Remove one."
            )

    def weak_identification_notes(self, weight: Array) -> list[str]:
        """Return a warning for each variance that is weakly identified."""
        notes = []
        for effect in self.normal:
            grouping = self._groups[effect.name]
            if (count := len(grouping.labels)) < _FEW_GROUPS:
                notes.append(
                    f"{effect.name!r} has only {count} groups, so its variance is weakly "
                    "identified. Consider strata() or a factor in its place."
                )
            elif count == weight.sum() and effect.name not in self._related:
                notes.append(
                    f"Every group of {effect.name!r} has one row, so its variance is weakly "
                    "identified. Check the grouping column, or remove the term."
                )
        return notes
