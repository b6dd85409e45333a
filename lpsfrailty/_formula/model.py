"""A formula as its response, its ordinary terms and its special ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.algebra import Term, expand, variables
from lpsfrailty._formula.r_language.parser import parse_formula
from lpsfrailty._formula.r_language.tokens import Token
from lpsfrailty._formula.r_language.tree import SyntaxNode
from lpsfrailty._formula.specials import (
    RandomEffectSyntax,
    SpecialTerm,
    read_response,
    read_special,
)


@dataclass(frozen=True)
class ParsedFormula:
    """A formula taken apart. ``terms`` may hold ``strata()`` calls, within interactions."""

    tree: SyntaxNode
    response: dict[str, SyntaxNode]
    terms: list[Term]
    specials: list[SpecialTerm]

    def arguments(self, name: str) -> list[SyntaxNode]:
        """Return the arguments of all the special terms of one name."""
        return [part for term in self.specials if term.name == name for part in term.arguments]

    @property
    def effects(self) -> list[RandomEffectSyntax]:
        """The levels of all the random effects."""
        return [effect for term in self.specials for effect in term.effects]


def read_model(text: str, others: Callable[[list[SyntaxNode]], Iterable[str]]) -> ParsedFormula:
    """Read a formula. A dot stands for the names that ``others`` gives beside these nodes."""
    tree = parse_formula(text)
    response, right = read_response(tree.parts[0]), tree.parts[1]
    written = {node: special for node in variables(right) if (special := read_special(node))}
    taken = [*response.values(), *(part for s in written.values() for part in s.arguments)]

    def dot() -> list[SyntaxNode]:
        return [
            SyntaxNode("column", name, tokens=[Token("quoted", name)]) for name in others(taken)
        ]

    terms = expand(right, dot)
    used = dict.fromkeys(node for term in terms for node in term if node in written)
    for term in terms:
        if len(term) > 1 and any(written[node].name != "strata" for node in term if node in used):
            raise FormulaError(
                f"The interaction {':'.join(node.text for node in term)} holds a special term. "
                "frailty(), cluster(), offset(), pspline() and tvc() must each be added with +."
            )
    meanings = {node.meaning() for node in used}
    if lost := [node.text for node in written if node.meaning() not in meanings]:
        raise FormulaError(
            f"{lost[0]} cannot be subtracted. For a negative offset write offset(-x)."
        )
    frailties = [node.text for node, s in written.items() if any(e.frailty for e in s.effects)]
    if len(frailties) > 1:
        raise FormulaError(
            f"Only one frailty() term is allowed, but the formula has {' and '.join(frailties)}. "
            "For clusters defined by two columns together, write frailty(a, b). A further level "
            "of clustering is written (1 | a)."
        )
    ordinary = [term for term in terms if not all(node in used for node in term)]
    return ParsedFormula(tree, response, ordinary, [written[node] for node in used])
