"""A formula whose names have been found among the columns and the caller's values."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.r_language.evaluator import Evaluator
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.r_language.tokens import spell, tokenize
from lpsfrailty._formula.r_language.tree import SyntaxNode
from lpsfrailty._formula.specials import crossed, is_arithmetic, is_nesting, read_special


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
    changing: bool

    @property
    def name(self) -> str:
        """The name of its grouping, such as ``centre:id``."""
        return ":".join(part.label for part in self.groups)


@dataclass(frozen=True)
class Formula:
    """A formula's expressions, by their role in the model.

    ``smooths``, ``varying`` and ``robust_clusters`` hold the arguments of ``pspline()``, ``tvc()``
    and ``cluster()``. ``distribution`` is the one that ``frailty()`` names, if any. ``notes`` are
    warnings about the way that it is written.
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
    notes: list[str]

    @property
    def cluster(self) -> list[Expression]:
        """The expressions that the random terms group by."""
        return list(dict.fromkeys(part for effect in self.effects for part in effect.groups))

    def refuse_changing_frailty(self) -> None:
        """Refuse ``tvc(frailty())`` on behalf of a fitting function that lacks it."""
        for effect in self.effects:
            if effect.changing:
                raise FormulaError(
                    f"Only lpsfrail() fits {effect.text}, a frailty that changes with time. Use "
                    f"that for one kind of event, or write frailty({effect.name}) here."
                )

    @property
    def predictors(self) -> list[Expression]:
        """The expressions that the hazard depends on, apart from the random terms' groupings."""
        slopes = [term for effect in self.effects for term in effect.slopes]
        factors = [factor for term in self.terms + slopes for factor in term]
        return [*dict.fromkeys(factors), *self.strata, *self.offsets, *self.smooths, *self.varying]


def read_formula(text: str, scope: Scope, reserved: Collection[str] = ()) -> Formula:
    """Read a formula. ``reserved`` are further columns that a dot leaves out."""

    @cache
    def expression(node: SyntaxNode) -> Expression:
        if strata := read_special(node):  # within an interaction, strata() is a factor
            return Expression(replace(node.bare, kind="strata", parts=strata.arguments), scope)
        return Expression(node, scope)

    def other_columns(taken: list[SyntaxNode]) -> list[str]:
        used = {name for node in taken for name in Expression(node, scope).columns}
        return [name for name in scope.columns if name not in used and name not in reserved]

    def expressions(nodes: list[SyntaxNode]) -> list[Expression]:
        return [Expression(node, scope) for node in nodes]

    parsed = parse_formula(text, other_columns)
    response = {role: Expression(node, scope) for role, node in parsed.response.items()}
    strata = parsed.arguments("strata")
    clusters = [part for node in parsed.arguments("cluster") for part in _outermost(node, scope)]
    return Formula(
        text=spell(tokenize(text)),
        response=Response(parsed.response_text, **response),
        terms=[tuple(map(expression, term)) for term in parsed.terms],
        effects=[
            RandomEffectTerm(
                effect.text,
                expressions(list(effect.groups)),
                [tuple(map(expression, term)) for term in effect.slopes],
                effect.intercept,
                effect.correlated,
                effect.frailty,
                effect.changing,
            )
            for effect in parsed.effects
        ],
        strata=list(dict.fromkeys(expressions(strata))),
        offsets=expressions(parsed.arguments("offset")),
        smooths=expressions(parsed.arguments("pspline")),
        varying=expressions(parsed.arguments("tvc")),
        robust_clusters=expressions(clusters),
        distribution=next((e.distribution for e in parsed.effects if e.distribution), None),
        notes=[
            *_arithmetic_notes("strata", strata, scope),
            *_arithmetic_notes("cluster", clusters, scope),
        ],
    )


def _operands_with_columns(node: SyntaxNode, scope: Scope) -> list[SyntaxNode]:
    """Return the operands of some arithmetic that use the data, as opposed to constants."""
    if not is_arithmetic(node.bare):
        return [node] if Evaluator(node, scope).columns else []
    return [operand for part in node.bare.parts for operand in _operands_with_columns(part, scope)]


def _outermost(node: SyntaxNode, scope: Scope) -> tuple[SyntaxNode, ...]:
    """Read ``cluster(centre/id)`` as ``cluster(centre)``: only the centres are independent."""
    nests = scope.reading.nests_clusters and is_nesting(node)
    if nests and all(_operands_with_columns(part, scope) for part in node.parts):
        return tuple(outer for part in crossed(node.parts[0]) for outer in _outermost(part, scope))
    return (node,)


def _arithmetic_notes(function: str, arguments: list[SyntaxNode], scope: Scope) -> Iterator[str]:
    """Warn of a grouping such as ``strata(a + b)``, which adds the labels up, as it does in R."""
    for node in filter(is_arithmetic, arguments):
        operands = [operand.text for operand in _operands_with_columns(node, scope)]
        if len(operands) > 1:
            columns = ", ".join(operands)
            combinations = columns if function == "strata" else f"interaction({columns})"
            yield (
                f"{function}({node.text}) does arithmetic on the labels, which can merge groups. "
                f"For each combination of them write {function}({combinations}), or "
                f"{function}(I({node.text})) if the arithmetic is meant."
            )
