"""Expand ``+ - * / : ^ %in%`` into terms, in formulaic's order.

The expansion is counted as it goes, so that ``a*b*c*...`` is refused before it explodes.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

from lpsfrailty._design import limits
from lpsfrailty._errors import FormulaError

Term: TypeAlias = tuple[Hashable, ...]
Terms: TypeAlias = dict[frozenset[Hashable], Term]
Item: TypeAlias = str | Terms
"""An operator, a bracket or a number as text; anything else as the terms it stands for."""

_MOST_PRODUCTS = 200_000


def terms_of(factors: Iterable[Hashable]) -> Terms:
    """Return the sum of these factors."""
    return {frozenset([factor]): (factor,) for factor in factors}


def expand(items: Sequence[Item]) -> list[Term]:
    """Return the terms, main effects first, without the intercept."""
    parser = _Parser(items)
    terms = parser.sum()
    if parser.peek() is not None:
        raise parser.unexpected()
    return sorted(filter(None, terms.values()), key=len)


class _Parser:
    def __init__(self, items: Sequence[Item]) -> None:
        self._items, self._position, self._products = items, 0, 0

    def peek(self) -> Item | None:
        return self._items[self._position] if self._position < len(self._items) else None

    def unexpected(self) -> FormulaError:
        item = self.peek()
        if item is None:
            return FormulaError(
                "The formula ends where a term is expected. Write '~ 1' for no covariates."
            )
        if isinstance(item, str):
            return FormulaError(
                f"The formula has {item!r} where it does not fit. Join terms with +, and put "
                "arithmetic or a comparison inside I(), as in I(age > 50)."
            )
        after = ":".join(map(str, next(iter(item.values()), ".")))
        return FormulaError(
            f"The formula lacks an operator such as + before {after!r}. "
            "A column name with spaces goes in `backticks`."
        )

    def _take(self, *operators: str) -> str | None:
        item = self.peek()
        if isinstance(item, str) and item in operators:
            self._position += 1
            return item
        return None

    def sum(self) -> Terms:
        terms: Terms = {}
        operator = self._take("+", "-") or "+"
        while True:
            while sign := self._take("+", "-"):
                operator = "+" if sign == operator else "-"
            for key, term in self._product().items():
                if operator == "+":
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
            self._check(terms)
            if not (operator := self._take("+", "-") or ""):
                return terms

    def _product(self) -> Terms:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "*":
                added = [*right.items(), *self._cross(left, right).items()]
            else:
                left, right = (left, right) if operator == "/" else (right, left)
                parent = tuple(dict.fromkeys(f for term in left.values() for f in term))
                added = list(self._cross({frozenset(parent): parent}, right).items())
            left = dict(left)
            for key, term in added:
                left.setdefault(key, term)
        return left

    def _interaction(self) -> Terms:
        left = self._power()
        while self._take(":"):
            left = self._cross(left, self._power())
        return left

    def _power(self) -> Terms:
        terms = base = self._operand()
        if self._take("^", "**"):
            exponent = self.peek()
            if not (isinstance(exponent, str) and exponent.isdecimal() and float(exponent) >= 1):
                raise FormulaError("A whole number must follow ^. For a power, write I(x^2).")
            if len(base) == 1 and float(exponent) > 1:
                name = ":".join(map(str, *base.values()))
                raise FormulaError(
                    f"In a formula {name}^{exponent} means {name} crossed with itself, which is "
                    f"just {name}. For a power, write I({name}^{exponent})."
                )
            self._position += 1
            for _ in range(int(min(float(exponent), limits.INTERACTION_ORDER + 1)) - 1):
                terms = self._cross(terms, base)
        return terms

    def _operand(self) -> Terms:
        if self._take("("):
            terms = self.sum()
            if not self._take(")"):
                raise self.unexpected()
            return terms
        if self._take("0", "1"):
            return {frozenset(): ()}
        item = self.peek()
        if not isinstance(item, dict):
            raise self.unexpected()
        self._position += 1
        return item

    def _cross(self, left: Terms, right: Terms) -> Terms:
        self._products += len(left) * len(right)
        terms: Terms = {}
        for first in left.values():
            for second in right.values():
                term = tuple(dict.fromkeys(first + second))
                terms.setdefault(frozenset(term), term)
            self._check(terms)
        if (order := max(map(len, terms), default=0)) > limits.INTERACTION_ORDER:
            raise FormulaError(
                f"The formula has an interaction of {order} factors; the limit is "
                f"{limits.INTERACTION_ORDER}, and {limits.COLUMNS:,} design columns in all."
            )
        return terms

    def _check(self, terms: Terms) -> None:
        if len(terms) > limits.COLUMNS + 8 or self._products > _MOST_PRODUCTS:
            raise FormulaError(
                f"The formula expands to more than {limits.COLUMNS:,} terms, which is the "
                "limit on design columns. Use fewer terms or interactions."
            )
