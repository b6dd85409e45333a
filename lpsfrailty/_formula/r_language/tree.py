"""The syntax tree of an expression, from which both its label and its values come."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from lpsfrailty._formula.r_language.tokens import Token, Tokens, spell

OR, AND, NOT, COMPARE, SUM, PRODUCT, PERCENT, COLON, SIGN, POWER = range(1, 11)
PRECEDENCE = {
    **dict.fromkeys(["|", "||", "or"], OR),
    **dict.fromkeys(["&", "&&", "and"], AND),
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!=", "in", "not in", "is"], COMPARE),
    **dict.fromkeys(["+", "-"], SUM),
    **dict.fromkeys(["*", "/", "//", "%"], PRODUCT),
    **dict.fromkeys(["%in%", "%%", "%/%"], PERCENT),
    ":": COLON,
    **dict.fromkeys(["^", "**"], POWER),
}
"""How tightly operators bind: as in R, with those that only Python has where Python has them."""

PREFIXES = {"!": NOT, "not": NOT, "+": SIGN, "-": SIGN, "~": SIGN}


@dataclass(frozen=True, eq=False)
class SyntaxNode:
    """A piece of an expression, written as ``tokens`` from position ``start``.

    ========================== ==================== ==================================
    kind                       value                parts
    ========================== ==================== ==================================
    name, column, outside      the name
    constant                   a number or text
    prefix, spread             the operator         the operand
    chain                      the operators        the operands, of one precedence
    group, tuple, list, braces                      the entries
    call, index                                     the target, then the arguments
    keyword, attribute         the name             the argument; the owner
    colons                                          a slice's ends, or a key and value
    lambda                     the argument names   the body
    choice                                          a, b and c of ``a if b else c``
    ========================== ==================== ==================================
    """

    kind: str
    value: Any
    parts: tuple["SyntaxNode", ...] = ()
    tokens: Tokens = ()
    start: int = 0
    depth: int = 0

    @property
    def text(self) -> str:
        """The node as it was written, on one line."""
        return spell(self.tokens)

    @property
    def precedence(self) -> int:
        """The precedence of a chain's operators, and 0 for any other node."""
        return PRECEDENCE[self.value[0]] if self.kind == "chain" else 0

    @property
    def bare(self) -> "SyntaxNode":
        """The node without any enclosing round brackets."""
        return self.parts[0].bare if self.kind == "group" else self

    @property
    def function(self) -> str | None:
        """The name that is called, if this is such a call."""
        named = self.kind == "call" and self.parts[0].kind == "name"
        return self.parts[0].value if named else None

    def walk(self) -> Iterator["SyntaxNode"]:
        """Yield the node and all that it holds."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def meaning(self) -> tuple[Hashable, ...]:
        """Return what two nodes share if they differ only in spacing, quotes or brackets."""
        node = self.bare
        value = node.value
        parts = tuple(part.meaning() for part in node.parts)
        if (
            node.precedence not in (0, COMPARE, POWER)
            and node.parts[0].bare.precedence == node.precedence
        ):
            first: Any = parts[0]  # (a + b) + c is a + b + c
            value, parts = first[1] + value, first[2:] + parts[1:]
        kind = "name" if node.kind == "column" else node.kind
        return (kind, value, *parts)


def column_node(name: str) -> SyntaxNode:
    """Return the node that refers to a column, whatever characters its name has."""
    return SyntaxNode("column", name, tokens=[Token("quoted", name)])
