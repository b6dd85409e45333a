"""A formula as its response, its ordinary terms and its special ones, before any data are seen."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.formulaic_adapter import ExpandedTerms, Interaction, expand_terms
from lpsfrailty._formula.r_language.scope import FRAILTY_FUNCTIONS
from lpsfrailty._formula.r_language.tree import SyntaxNode
from lpsfrailty._formula.scanner import is_random_effect
from lpsfrailty._formula.specials import (
    RandomEffectSyntax,
    SpecialTerm,
    read_random_effect,
    read_response,
    read_special,
)


@dataclass(frozen=True)
class ParsedFormula:
    """A formula taken apart. ``terms`` may hold ``strata()`` calls, within interactions."""

    response_text: str
    response: dict[str, SyntaxNode]
    terms: list[Interaction]
    specials: list[SpecialTerm]

    def arguments(self, name: str) -> list[SyntaxNode]:
        """Return the arguments of all the special terms of one name."""
        return [part for term in self.specials if term.name == name for part in term.arguments]

    @property
    def effects(self) -> list[RandomEffectSyntax]:
        """The levels of all the random effects."""
        return [effect for term in self.specials for effect in term.effects]


def parse_formula(
    text: str, other_columns: Callable[[list[SyntaxNode]], Iterable[str]]
) -> ParsedFormula:
    """Parse a formula, and sort its terms into ordinary and special ones.

    ``other_columns`` is given the arguments of the response and of the special terms, and returns
    the columns that a dot stands for.
    """

    def dot_columns(response: SyntaxNode, variables: list[SyntaxNode]) -> Iterable[str]:
        arguments = [part for node in variables for part in _special_arguments(node)]
        return other_columns([*read_response(response).values(), *arguments])

    expanded = expand_terms(text, dot_columns)
    response = read_response(expanded.response)
    specials = {}
    for node in dict.fromkeys(node for term in expanded.terms for node in term):
        if node in expanded.slopes:
            specials[node] = read_random_effect(node, expanded.slopes[node])
        elif special := read_special(node):
            specials[node] = special
    _check_specials(expanded, specials)
    ordinary = [term for term in expanded.terms if not all(node in specials for node in term)]
    return ParsedFormula(expanded.response.text, response, ordinary, list(specials.values()))


def _special_arguments(variable: SyntaxNode) -> tuple[SyntaxNode, ...]:
    """Return a random effect's grouping, a special call's arguments, or else nothing."""
    if is_random_effect(variable):
        return variable.bare.parts[1:]
    special = read_special(variable)
    return special.arguments if special else ()


def _check_specials(expanded: ExpandedTerms, specials: dict[SyntaxNode, SpecialTerm]) -> None:
    for term in expanded.terms:
        names = {specials[node].name for node in term if node in specials}
        if len(term) > 1 and names - {"strata"}:
            raise FormulaError(
                f"The interaction {':'.join(node.text for node in term)} holds a special term. "
                "frailty(), cluster(), offset(), pspline() and tvc() cannot be part of an "
                "interaction: add each with +."
            )
    kept = {node.meaning() for node in specials}
    for node in expanded.variables:
        if _special_arguments(node) and node.meaning() not in kept:
            raise FormulaError(
                f"{node.text} cannot be subtracted. For a negative offset write offset(-x)."
            )
    effects = [effect for term in specials.values() for effect in term.effects]
    if len(effects) > 1 and (changing := [effect.text for effect in effects if effect.changing]):
        raise FormulaError(
            f"{changing[0]} must be the model's only random term, with one level of clusters. Put "
            "any other grouping in strata() or among the covariates, or in cluster() for robust "
            "standard errors."
        )
    frailties = [
        node.text for node in expanded.variables if node.bare.function in FRAILTY_FUNCTIONS
    ]
    if len(frailties) > 1:
        raise FormulaError(
            f"Only one frailty() term is allowed, but the formula has {' and '.join(frailties)}. "
            "For clusters defined by two columns together, write frailty(a, b). A further level "
            "of clustering is written (1 | a)."
        )
