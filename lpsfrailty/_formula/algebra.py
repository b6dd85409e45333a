"""Expand ``+ - * / : ^ %in%`` into R's terms, in formulaic's order.

The expansion is counted as it goes, so that ``a*b*c*...`` is refused before it explodes.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeAlias

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.r_language.tree import POWER, SUM, SyntaxNode

Term: TypeAlias = tuple[SyntaxNode, ...]
_Terms: TypeAlias = dict[frozenset[SyntaxNode], Term]

_OPERATORS = frozenset(["+", "-", "*", "/", ":", "^", "**", "%in%"])
_HIGHEST_ORDER = 8
_MOST_TERMS = 2_000
_MOST_PRODUCTS = 200_000


def _joins_terms(node: SyntaxNode) -> bool:
    if node.kind == "chain":
        return _OPERATORS.issuperset(node.value)
    return node.kind == "prefix" and node.value in _OPERATORS


def variables(node: SyntaxNode) -> Iterator[SyntaxNode]:
    """Yield what the operators between terms join, with any brackets about it."""
    if not _joins_terms(node.bare):
        yield node
    else:
        for part in node.bare.parts:
            yield from variables(part)


def has_intercept(node: SyntaxNode, before: bool = True, added: bool = True) -> bool:
    """Whether an intercept is left: the last 0 or 1 decides."""
    node = node.bare
    if node.kind == "constant":
        return bool(node.value) == added
    if node.level == SUM or node.kind == "prefix":
        signs = node.value if node.kind == "prefix" else ("+", *node.value)
        for sign, part in zip(signs, node.parts, strict=False):
            before = has_intercept(part, before, added == (sign == "+"))
    return before


def expand(node: SyntaxNode, dot: Callable[[], Iterable[SyntaxNode]] = tuple) -> list[Term]:
    """Return the terms, main effects first. Variables of one meaning are one node."""
    return sorted(_Expansion(dot).terms(node).values(), key=len)


def _misplaced(node: SyntaxNode) -> FormulaError:
    return FormulaError(
        f"The formula has {node.text[:200]!r} where it does not fit. Join terms with +, and put "
        "arithmetic or a comparison inside I(), as in I(age > 50)."
    )


class _Expansion:
    def __init__(self, dot: Callable[[], Iterable[SyntaxNode]]) -> None:
        self._dot, self._products = dot, 0
        self._seen: dict[Hashable, SyntaxNode] = {}

    def terms(self, written: SyntaxNode) -> _Terms:
        node = written.bare
        if not _joins_terms(node):
            return self._variable(written)
        terms = self.terms(node.parts[0])
        if node.kind == "prefix":
            return terms if node.value == "+" else {}
        if node.level == POWER:
            return self._power(terms, node.parts[1].bare)
        for operator, part in zip(node.value, node.parts[1:], strict=True):
            right = self.terms(part)
            if node.level != SUM and not (terms and (right or operator == "*")):
                raise FormulaError(f"In {node.text[:200]!r}, one side of {operator} has no term.")
            terms = self._check(self._join(terms, operator, right))
        return terms

    def _variable(self, written: SyntaxNode) -> _Terms:
        node = written.bare
        if node.kind == "constant" and node.value in (0, 1):
            return {}
        if node.kind == "constant" or written.kind in ("chain", "prefix", "choice", "lambda"):
            raise _misplaced(node)
        if node.kind == "braces" and len(node.parts) == 1:
            written = node.parts[0]
        found = self._dot() if node.kind == "name" and node.value == "." else [written]
        known = (self._seen.setdefault(part.meaning(), part) for part in found)
        return self._check({frozenset([part]): (part,) for part in known})

    def _join(self, left: _Terms, operator: str, right: _Terms) -> _Terms:
        if operator == "-":
            return {key: term for key, term in left.items() if key not in right}
        if operator == ":":
            return self._cross(left.values(), right)
        if operator == "%in%":
            return self._cross([sum(right.values(), ())], left)
        if operator == "/":
            right = self._cross([sum(left.values(), ())], right)
        elif operator == "*":
            right = _merged(dict(right), self._cross(left.values(), right))
        return _merged(left, right)

    def _power(self, base: _Terms, exponent: SyntaxNode) -> _Terms:
        if exponent.kind != "constant" or not isinstance(exponent.value, int) or exponent.value < 1:
            raise FormulaError("A whole number must follow ^. For a power, write I(x^2).")
        if len(base) == 1 and exponent.value > 1:
            name = ":".join(part.text for part in next(iter(base.values())))
            raise FormulaError(
                f"In a formula {name}^{exponent.text} means {name} crossed with itself, which is "
                f"just {name}. For a power, write I({name}^{exponent.text})."
            )
        terms = base
        for _ in range(min(exponent.value, _HIGHEST_ORDER + 1) - 1):
            terms = self._cross(terms.values(), base)
        return terms

    def _cross(self, left: Iterable[Term], right: _Terms) -> _Terms:
        terms: _Terms = {}
        for first in left:
            self._products += len(right)
            for second in right.values():
                term = tuple(dict.fromkeys(first + second))
                terms.setdefault(frozenset(term), term)
            self._check(terms)
        if (order := max(map(len, terms), default=0)) > _HIGHEST_ORDER:
            raise FormulaError(
                f"The formula has an interaction of {order} factors; the limit is "
                f"{_HIGHEST_ORDER}, and {_MOST_TERMS:,} design columns in all."
            )
        return terms

    def _check(self, terms: _Terms) -> _Terms:
        if len(terms) > _MOST_TERMS + 8 or self._products > _MOST_PRODUCTS:
            raise FormulaError(
                f"The formula expands to more than {_MOST_TERMS:,} terms, which is the "
                "limit on design columns. Use fewer terms or interactions."
            )
        return terms


def _merged(terms: _Terms, more: _Terms) -> _Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms
