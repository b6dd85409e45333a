"""A formula whose names have been found among the columns and the caller's values."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache

from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.model import read_model
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.r_language.tree import SyntaxNode
from lpsfrailty._formula.specials import read_special


@dataclass(frozen=True)
class Response:
    """The arguments of ``Surv``; ``upper`` is set for interval censoring."""

    text: str
    stop: Expression
    start: Expression | None = None
    event: Expression | None = None
    upper: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        """The arguments that were given."""
        return [part for part in (self.start, self.stop, self.upper, self.event) if part]


@dataclass(frozen=True, eq=False)
class RandomEffectTerm:
    """One level of a ``frailty()`` or ``( | )`` term, which ``text`` gives as written."""

    text: str
    groups: list[Expression]
    slopes: list[tuple[Expression, ...]]
    intercept: bool
    correlated: bool
    frailty: bool

    @property
    def name(self) -> str:
        """That of its grouping."""
        return ":".join(part.label for part in self.groups)


@dataclass(frozen=True)
class Formula:
    """A formula taken apart.

    ``robust_clusters`` holds the arguments of ``cluster()``, and ``distribution`` is the one that
    ``frailty()`` names, if any.
    """

    text: str
    response: Response
    terms: list[tuple[Expression, ...]]
    effects: list[RandomEffectTerm]
    strata: list[Expression]
    offsets: list[Expression]
    smooths: list[Expression]
    varying: list[Expression]
    robust_clusters: list[Expression]
    distribution: str | None

    @property
    def cluster(self) -> list[Expression]:
        """All that the random terms group by."""
        return list(dict.fromkeys(part for effect in self.effects for part in effect.groups))

    @property
    def predictors(self) -> list[Expression]:
        """All that the hazard depends on, but for the cluster."""
        slopes = [term for effect in self.effects for term in effect.slopes]
        factors = [factor for term in self.terms + slopes for factor in term]
        return [*dict.fromkeys(factors), *self.strata, *self.offsets, *self.smooths, *self.varying]


def read_formula(text: str, scope: Scope, reserved: Collection[str] = ()) -> Formula:
    """Read a formula. ``reserved`` are further columns that a dot leaves out."""

    @cache
    def bound(node: SyntaxNode) -> Expression:
        if strata := read_special(node):  # within an interaction, the factor of the strata
            return Expression(replace(node.bare, kind="strata", parts=strata.arguments), scope)
        return Expression(node, scope)

    def others(taken: list[SyntaxNode]) -> list[str]:
        left_out = {
            *reserved,
            *(name for node in taken for name in Expression(node, scope).columns),
        }
        return [name for name in scope.columns if name not in left_out]

    def arguments(name: str) -> list[Expression]:
        return [Expression(node, scope) for node in model.arguments(name)]

    model = read_model(text, others)
    response = {role: Expression(node, scope) for role, node in model.response.items()}
    return Formula(
        text=model.tree.text,
        response=Response(model.tree.parts[0].text, **response),
        terms=[tuple(map(bound, term)) for term in model.terms],
        effects=[
            RandomEffectTerm(
                effect.text,
                list(map(bound, effect.groups)),
                [tuple(map(bound, term)) for term in effect.slopes],
                effect.intercept,
                effect.correlated,
                effect.frailty,
            )
            for effect in model.effects
        ],
        strata=list(dict.fromkeys(arguments("strata"))),
        offsets=arguments("offset"),
        smooths=arguments("pspline"),
        varying=arguments("tvc"),
        robust_clusters=arguments("cluster"),
        distribution=next((e.distribution for e in model.effects if e.distribution), None),
    )
