"""Linear hypotheses R b = q about the coefficients, in the forms that statsmodels takes."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.r_language.parser import parse_expression
from lpsfrailty._numerics import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_CALL = re.compile(r"(?<![\w.])[\w.]+\(")
_Token = str | Array
"""A symbol, or a linear form: its weight on each coefficient, and then its constant."""


def read_constraints(given: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R b = q.

    ``given`` is text such as ``'a = b, c = -1'``, several such texts, a dict of
    coefficients' values, the matrix R, or the tuple (R, q).
    """
    try:
        matrix, values = _matrix_and_values(given, names)
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
            raise ValueError(f"each constraint needs {len(names)} weights")
        if values.size not in (1, len(matrix)):
            raise ValueError("each constraint needs one value")
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("a number in it is not finite")
        if not matrix.any():
            raise ValueError("it involves no coefficient")
    except (ValueError, TypeError, RecursionError) as error:
        cause = "its brackets are too deep" if isinstance(error, RecursionError) else error
        raise FormulaError(
            f"{format_list([given])} is not a list of linear constraints: {cause}. "
            f"The coefficients are {format_list(names, 20)}."
        ) from None
    return matrix, np.zeros(len(matrix)) + values.ravel()


def _matrix_and_values(given: Any, names: list[str]) -> tuple[Array, Array]:
    if isinstance(given, Mapping):
        keys = [key if isinstance(key, str) else dict(enumerate(names)).get(key) for key in given]
        given = _matrix_and_values([str(key) for key in keys], names)[0], list(given.values())
    texts = [given] if isinstance(given, str) else list(given)
    if texts and all(isinstance(text, str) for text in texts):
        with np.errstate(all="ignore"):
            forms = np.array([form for text in texts for form in _Parser(text, names).parse()])
        if not forms[:, :-1].any(axis=1).all():
            raise ValueError("one of them involves no coefficient")
        return forms[:, :-1], -forms[:, -1]
    paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0])
    matrix, values = given if paired else (given, 0)
    return np.atleast_2d(np.asarray(matrix, dtype=float)), np.asarray(values, dtype=float)


def _calls(text: str) -> Iterator[tuple[str, Hashable]]:
    """Yield each outermost function call in a text, with a key that ignores its spelling."""
    end = 0
    while opening := _CALL.search(text, end):
        depths = accumulate((mark == "(") - (mark == ")") for mark in text[opening.end() :])
        end = opening.end() + next((k for k, d in enumerate(depths, 1) if d < 0), len(text))
        with suppress(FormulaError):
            yield (
                text[opening.start() : end],
                parse_expression(text[opening.start() : end]).meaning(),
            )


def _as_labelled(text: str, names: list[str]) -> str:
    """Respell calls as the names have them, so that ``I(age^2)`` finds ``I(age ^ 2)``."""
    for call, meaning in list(_calls(text)):
        if not any(call in name for name in names):
            labels = (label for name in names for label, other in _calls(name) if other == meaning)
            text = text.replace(call, next(labels, call))
    return text


def _tokens(text: str, names: list[str]) -> Iterator[_Token]:
    """Yield the tokens. Names may hold any character, so they match first, longest first."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(`?)({choices})\1(?![\w.])|({_NUMBER})|(==?|[-+*/(),])|([^\s=,]+)"
    for _, name, number, symbol, unknown in re.findall(pattern, _as_labelled(text, names)):
        if unknown:
            raise ValueError(f"{unknown!r} is neither a coefficient nor a number")
        form = np.zeros(len(names) + 1)
        form[names.index(name) if name else -1] = float(number or 1)
        yield symbol[:1] or form


class _Parser:
    """A recursive descent parser. From loosest to tightest: comma, =, + and -, * and /, sign."""

    def __init__(self, text: str, names: list[str]) -> None:
        # The next token is last, and "$" marks the end of the text.
        self._stack: list[_Token] = ["$", *reversed(list(_tokens(text, names)))]

    def parse(self) -> list[Array]:
        """Return the linear forms that the text sets to 0."""
        forms = self._list()
        self._expect("$")
        return forms

    def _accept(self, symbols: str) -> str:
        token = self._stack[-1]
        if isinstance(token, str) and token in symbols:
            self._stack.pop()
            return token
        return ""

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise ValueError("an operator or a bracket is missing or out of place")

    def _list(self) -> list[Array]:
        forms = self._equation()
        while self._accept(","):
            forms += self._equation()
        return forms

    def _equation(self) -> list[Array]:
        if self._brackets_hold_constraints():
            self._expect("(")
            forms = self._list()
            self._expect(")")
            return forms
        sides = [self._sum()]
        while self._accept("="):
            sides.append(self._sum())
        return [left - right for left, right in pairwise(sides)] or sides

    def _brackets_hold_constraints(self) -> bool:
        """Tell ``(a = b)`` from ``(a + b) / 2 = c``."""
        depth = 0
        for token in reversed(self._stack):
            symbol = token if isinstance(token, str) else ""
            depth += (symbol == "(") - (symbol == ")")
            if depth <= 0 or symbol in ("=", ","):
                break
        return depth > 0

    def _sum(self) -> Array:
        total = self._product()
        while symbol := self._accept("+-"):
            total = total + self._product() if symbol == "+" else total - self._product()
        return total

    def _product(self) -> Array:
        left = self._signed()
        while symbol := self._accept("*/"):
            right = self._signed()
            if symbol == "*" and right[:-1].any():
                left, right = right, left
            if right[:-1].any():
                raise ValueError("a coefficient can be multiplied or divided only by a number")
            left = left * right[-1] if symbol == "*" else left / right[-1]
        return left

    def _signed(self) -> Array:
        if symbol := self._accept("+-"):
            return -self._signed() if symbol == "-" else self._signed()
        if self._accept("("):
            form = self._sum()
            self._expect(")")
            return form
        if isinstance(token := self._stack.pop(), str):
            raise ValueError("a coefficient or a number is missing")
        return token
