"""Parse an expression, such as a call or a ``subset=`` query, with R's precedence."""

import ast
import re
from collections.abc import Callable
from typing import Any

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.r_language.tokens import CLOSING, Token, Tokens, spell, tokenize
from lpsfrailty._formula.r_language.tree import COLON, POWER, PRECEDENCE, PREFIXES, SyntaxNode

_MAX_TREE_DEPTH = 160
_END = Token("end", "")
_ESCAPE = re.compile(r"""\\(?:(?P<octal>[0-7]{1,3})|(?P<known>[\n\\'"abfnrtvxNuU])|.)""")


def parse_expression(text: str) -> SyntaxNode:
    """Return the tree of a query or a single term."""
    parser = ExpressionParser(tokenize(text))
    return parser.finished(parser.expression())


class ExpressionParser:
    """Reads expressions from a list of tokens, by precedence climbing."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._position = 0
        self._depth = 0

    @property
    def remaining(self) -> Tokens:
        """The tokens that have not been read."""
        return self._tokens[self._position :]

    @property
    def at_end(self) -> bool:
        """Whether every token has been read."""
        return self._position >= len(self._tokens)

    def peek(self, ahead: int = 0) -> Token:
        position = self._position + ahead
        return self._tokens[position] if position < len(self._tokens) else _END

    def take(self, *texts: str) -> str | None:
        """Read the next token if it is one of these, and return its text."""
        return self._next().text if self.peek().text in texts else None

    def _next(self) -> Token:
        self._position += 1
        return self.peek(-1)

    def _expect(self, text: str) -> None:
        if not self.take(text):
            raise self.unexpected()

    def finished(self, node: SyntaxNode) -> SyntaxNode:
        if self.peek() is not _END:
            raise self.unexpected()
        return node

    def unexpected(self) -> FormulaError:
        """Return the error for a next token that does not fit."""
        token = self.peek()
        near = spell(self._tokens[max(self._position - 5, 0) : self._position + 4])[:200]
        if token is _END:
            return FormulaError(
                "The formula ends where a term is expected. Write '~ 1' for no covariates."
            )
        if token.kind != "symbol":
            return FormulaError(
                f"The formula lacks an operator such as + before {token.text[:60]!r}. "
                "A column name with spaces goes in `backticks`."
            )
        advice = " To compare, write ==." * (token.text == "=")
        return FormulaError(
            f"{near!r} is not valid syntax: {token.text!r} is not expected there.{advice}"
        )

    def node(self, kind: str, value: Any, parts: list[SyntaxNode], start: int) -> SyntaxNode:
        depth = self._check_depth(1 + max((part.depth for part in parts), default=0))
        return SyntaxNode(
            kind, value, tuple(parts), self._tokens[start : self._position], start, depth
        )

    def _check_depth(self, depth: int) -> int:
        if depth > _MAX_TREE_DEPTH:
            raise FormulaError("A term is nested too deep. Compute it as a column first.")
        return depth

    def expression(self, above: int = 0, ranges: bool = True) -> SyntaxNode:
        """Read all that binds more tightly than ``above``; without ``ranges`` a colon ends it."""
        start, self._depth = self._position, self._check_depth(self._depth + 1)
        node = self.operand(ranges)
        while (precedence := PRECEDENCE.get(self._operator(), 0)) > above and (
            ranges or precedence != COLON
        ):
            operators, parts = [], [node]
            while PRECEDENCE.get(operator := self._operator()) == precedence:
                self._position += len(operator.split())
                operators.append(operator)
                parts.append(self.expression(precedence - (precedence == POWER), ranges))
            node = self.node("chain", tuple(operators), parts, start)
        if not above and self.take("if"):
            test = self.expression(0, ranges)
            self._expect("else")
            node = self.node("choice", None, [node, test, self.expression(0, ranges)], start)
        self._depth -= 1
        return node

    def _operator(self) -> str:
        text = self.peek().text
        return "not in" if (text, self.peek(1).text) == ("not", "in") else text

    def operand(self, ranges: bool = True) -> SyntaxNode:
        """Read a name, constant or bracket with any calls, indices and attributes after it."""
        start, text, after = self._position, self.peek().text, self.peek(1)
        if text in PREFIXES and (text != "not" or after is not _END):
            self._next()
            return self.node("prefix", text, [self.expression(PREFIXES[text], ranges)], start)
        if text == "lambda" and after.kind == "name" and after.text not in PRECEDENCE:
            self._next()
            names = [self._next().text]
            while self.take(","):
                names.append(self._next().text)
            self._expect(":")
            return self.node("lambda", tuple(names), [self.expression(0, ranges)], start)
        node = self._atom()
        while True:
            token = self.peek()
            if self.take("("):
                node = self.node("call", None, [node, *self._entries(")", self._argument)], start)
            elif self.take("["):
                node = self.node("index", None, [node, *self._entries("]", self._colons)], start)
            elif token.kind == "name" and token.text.startswith(".") and token.text != ".":
                node = self.node("attribute", self._next().text, [node], start)
            else:
                return node

    def _atom(self) -> SyntaxNode:
        start, (kind, text, _) = self._position, self.peek()
        if self.take(*CLOSING):
            entries = self._entries(CLOSING[text], self._colons if text == "{" else self.expression)
            single = text == "(" and len(entries) == 1 and self.peek(-2).text != ","
            kind = "group" if single else {"(": "tuple", "[": "list", "{": "braces"}[text]
            return self.node(kind, None, entries, start)
        if text == "@" and self.peek(1).kind == "name":  # pandas' mark for what is not a column
            self._next()
            return self.node("outside", self._next().text, [], start)
        inside = self.peek(2)
        if (text, self.peek(1).text, inside.kind, self.peek(3).text) == ("Q", "(", "string", ")"):
            self._position += 4
            return self.node("column", inside.text[1:-1], [], start)
        if kind in ("symbol", "end"):
            raise self.unexpected()
        self._next()
        if kind == "quoted":
            return self.node("column", text[1:-1], [], start)
        if kind == "name":
            return self.node("name", text, [], start)
        value = _string(text) if kind == "string" else _number(text)
        return self.node("constant", value, [], start)

    def _entries(self, closing: str, read: Callable[[], SyntaxNode]) -> list[SyntaxNode]:
        entries = []
        while not self.take(closing):
            entries.append(read())
            if self.peek().text != closing:
                self._expect(",")
        return entries

    def _argument(self) -> SyntaxNode:
        start = self._position
        if self.peek().kind == "name" and self.peek(1).text == "=":
            name, _ = self._next().text, self._next()
            return self.node("keyword", name, [self.expression()], start)
        if stars := self.take("*", "**"):
            return self.node("spread", stars, [self.expression()], start)
        return self.expression()

    def _colons(self) -> SyntaxNode:
        """Read an entry in which a colon is Python's: a slice, or a key and its value."""
        start, parts = self._position, list[SyntaxNode]()
        while not parts or self.take(":"):
            absent = self.peek().text in (":", "]")
            nothing = self.node("constant", None, [], self._position)
            parts.append(nothing if absent else self.expression(ranges=False))
        return parts[0] if len(parts) == 1 else self.node("colons", None, parts, start)


def _number(text: str) -> float:
    text = text.removesuffix("L")
    return int(text) if text.isdecimal() and len(text) < 100 else float(text)


def _valid_escape(escape: re.Match[str]) -> str:
    """Respell the escapes that Python would warn of. A pattern's ``\\d`` keeps its backslash."""
    if escape["octal"]:
        return f"\\u{int(escape['octal'], 8):04x}"
    return escape[0] if escape["known"] else "\\" + escape[0]


def _string(text: str) -> str:
    if "\\" not in text:
        return text[1:-1]
    try:
        return ast.literal_eval(_ESCAPE.sub(_valid_escape, text))
    except (SyntaxError, ValueError):
        raise FormulaError(f"The text {text[:60]} has a backslash that is not valid.") from None
