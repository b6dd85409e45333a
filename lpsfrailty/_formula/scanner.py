"""Find where each variable of a formula begins and ends, so that formulaic can take it whole.

A variable is a name, a call, or a bracket that holds an expression such as ``(age > 60)``.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.r_language.parser import ExpressionParser
from lpsfrailty._formula.r_language.tokens import Tokens, spell, tokenize
from lpsfrailty._formula.r_language.tree import COMPARE, OR, PRECEDENCE, SyntaxNode

EXAMPLE = "Surv(time, status) ~ x + frailty(id)"
_TERM_OPERATORS = frozenset(["+", "-", "*", "/", ":", "^", "**", "%in%"])


class FormulaPiece(NamedTuple):
    """What formulaic receives as one token. A variable or a random effect has a ``node``.

    ``slope_of`` is the random effect before whose bar the piece stands, if any.
    """

    kind: Literal[
        "variable", "random effect", "operator", "bracket", "dot", "intercept", "exponent"
    ]
    text: str
    node: SyntaxNode | None = None
    slope_of: SyntaxNode | None = None


def split_formula(text: str) -> tuple[SyntaxNode, Tokens]:
    """Return the response, and the tokens to the right of the ``~``."""
    parser = ExpressionParser(tokenize(text))
    response = SyntaxNode("name", "") if parser.peek().text == "~" else parser.expression()
    if parser.take("~"):
        return response, parser.remaining
    raise _not_one_tilde() if parser.at_end else parser.unexpected()


def split_terms(tokens: Tokens, slope_of: SyntaxNode | None = None) -> Iterator[FormulaPiece]:
    """Yield the variables of some terms, and the operators and brackets between them."""
    parser = ExpressionParser(tokens)
    while True:
        signs = set(iter(lambda: parser.take("+", "-"), None))
        if "-" in signs:
            yield FormulaPiece("operator", "negate")
        yield from _operand_pieces(parser.operand(), slope_of)
        if parser.take("^", "**"):
            yield FormulaPiece("operator", "^")
            yield _exponent(parser)
        if parser.at_end:
            return
        symbol = parser.take(*_TERM_OPERATORS)
        if symbol is None and parser.peek().text == "~":
            raise _not_one_tilde()
        if symbol is None:
            raise _misplaced(tokens) if parser.peek().text in PRECEDENCE else parser.unexpected()
        yield FormulaPiece("operator", symbol)


def is_random_effect(written: SyntaxNode) -> bool:
    """Whether a bracket holds a bar that is not the "or" of two comparisons."""
    node = written.bare
    return (
        written.kind == "group" and node.precedence == OR and not any(map(_is_logical, node.parts))
    )


def _operand_pieces(written: SyntaxNode, slope_of: SyntaxNode | None) -> Iterator[FormulaPiece]:
    node = written.bare
    if _joins_terms(node):
        yield FormulaPiece("bracket", "(")
        yield from split_terms(node.tokens, slope_of)
        yield FormulaPiece("bracket", ")")
    elif is_random_effect(written):
        if slope_of or node.value not in (("|",), ("||",)):
            text = (slope_of or written).text
            raise FormulaError(f"{text} is not of the form (1 | id). For a logical 'or', use I().")
        yield FormulaPiece("bracket", "(")
        yield from split_terms(node.parts[0].tokens, slope_of=written)
        yield FormulaPiece("operator", node.value[0])
        yield FormulaPiece("random effect", written.text, written)
        yield FormulaPiece("bracket", ")")
    elif node.kind == "constant" and node.value in (0, 1):
        yield FormulaPiece("intercept", node.text)
    elif node.kind == "constant" or written.kind in ("prefix", "lambda"):
        raise _misplaced(node.tokens)
    elif node.kind == "name" and node.value == ".":
        if slope_of:
            raise FormulaError(f"A dot cannot stand for the slopes of {slope_of.text}. Name them.")
        yield FormulaPiece("dot", ".")
    else:
        in_braces = node.kind == "braces" and len(node.parts) == 1  # formulaic's {x + 1}
        yield FormulaPiece(
            "variable", written.text, node.parts[0] if in_braces else written, slope_of
        )


def _exponent(parser: ExpressionParser) -> FormulaPiece:
    node = parser.operand().bare
    is_count = node.kind == "constant" and isinstance(node.value, int) and node.value >= 1
    if not is_count or parser.peek().text in ("^", "**"):
        raise FormulaError("A whole number must follow ^. For a power, write I(x^2).")
    return FormulaPiece("exponent", str(node.value))


def _joins_terms(node: SyntaxNode) -> bool:
    """Whether a bracket's loosest operator is one between terms: ``(a + b)``, not ``(a > b)``."""
    if node.kind == "chain":
        return _TERM_OPERATORS.issuperset(node.value)
    return node.kind == "prefix" and node.value in _TERM_OPERATORS


def _is_logical(node: SyntaxNode) -> bool:
    node = node.bare
    is_negation = node.kind == "prefix" and node.value in ("!", "not")
    return is_negation or OR <= node.precedence <= COMPARE


def _not_one_tilde() -> FormulaError:
    return FormulaError(f"A formula has exactly one ~, as in {EXAMPLE!r}.")


def _misplaced(tokens: Tokens) -> FormulaError:
    return FormulaError(
        f"The formula has {spell(tokens)[:200]!r} where it is not allowed. Join terms with +, and "
        "put arithmetic or a comparison inside I(), as in I(age > 50)."
    )
