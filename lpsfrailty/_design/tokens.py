"""Split a formula into tokens, so that quoted text and backticked names are never rewritten."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from lpsfrailty._design import limits
from lpsfrailty._errors import FormulaError

_PATTERN = re.compile(
    r"""
    (?P<skip>\s+|\#[^\n]*|(?:survival|splines|stats|base|coxme)::)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
    |(?P<name>[\w.][\w.\u0300-\u036f]*)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||[-+*/^:~|&!<>=,%@()\[\]{}])
    """,
    re.VERBOSE | re.DOTALL,
)
CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula; ``spaced`` says whether white space comes before it."""

    kind: str
    text: str
    spaced: bool = False


Tokens: TypeAlias = Sequence[Token]


def tokenize(source: str) -> list[Token]:
    """Return the tokens, having checked the length and the brackets."""
    if len(source) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(source):,} characters; the limit is "
            f"{limits.FORMULA_LENGTH:,}. Write '.' for all the other columns."
        )
    tokens, position, spaced = [], 0, False
    while position < len(source):
        match = _PATTERN.match(source, position)
        if match is None:
            raise FormulaError(_unreadable(source, position))
        if match.lastgroup != "skip":
            tokens.append(Token(str(match.lastgroup), match.group(), spaced))
        position, spaced = match.end(), match.lastgroup == "skip"
    _check_brackets(tokens)
    return tokens


def _unreadable(source: str, position: int) -> str:
    character, near = source[position], source[max(position - 20, 0) : position + 20]
    if character in "\"'`":
        return f"The formula has a quote {character} that is empty or never closed, near {near!r}."
    advice = "Put a column name with unusual characters in `backticks`, and use straight quotes."
    if character == "$":
        advice = "Write a column by its name alone; the data frame is the second argument."
    return f"The formula has an unexpected character {character!r} near {near!r}. {advice}"


def _check_brackets(tokens: Tokens) -> None:
    expected: list[str] = []
    for index, token in enumerate(tokens):
        if token.text in CLOSING:
            expected.append(CLOSING[token.text])
            if len(expected) > limits.FORMULA_DEPTH:
                raise FormulaError(
                    f"The formula is nested too deep: the limit is {limits.FORMULA_DEPTH} "
                    "levels of brackets. Compute the term as a column first."
                )
        elif token.text in CLOSING.values() and (not expected or expected.pop() != token.text):
            near = spell(tokens[max(index - 6, 0) : index + 1])
            raise FormulaError(f"The formula has an unmatched bracket at the end of {near!r}.")
    if expected:
        raise FormulaError(f"The formula lacks a closing bracket {expected[-1]!r}.")


def spell(tokens: Tokens) -> str:
    """Return the tokens as the user wrote them, on one line."""
    return "".join(" " * token.spaced + token.text for token in tokens).strip()


def group_end(tokens: Tokens, opening: int) -> int:
    """Return the position after the bracket that closes the one at ``opening``."""
    depth = 0
    for index in range(opening, len(tokens)):
        depth += (tokens[index].text in CLOSING) - (tokens[index].text in CLOSING.values())
        if not depth:
            break
    return index + 1


def split(tokens: Tokens, *separators: str) -> list[Tokens]:
    """Split at the separators that stand outside all brackets."""
    parts, first, index = [], 0, 0
    while index < len(tokens):
        if tokens[index].text in separators:
            parts.append(tokens[first:index])
            first = index + 1
        index = group_end(tokens, index) if tokens[index].text in CLOSING else index + 1
    return [*parts, tokens[first:]]


class Call(NamedTuple):
    """A call such as ``Surv(...)`` or ``frailty(...)``, taken apart."""

    name: str
    positional: list[Tokens]
    named: dict[str, Tokens]
    text: str


def as_call(tokens: Tokens) -> Call | None:
    """Return the call that these tokens are, if they are one."""
    if len(tokens) < 3 or tokens[0].kind != "name" or tokens[1].text != "(":
        return None
    if group_end(tokens, 1) != len(tokens):
        return None
    call = Call(tokens[0].text, [], {}, spell(tokens))
    for argument in split(tokens[2:-1], ","):
        if len(argument) > 1 and argument[0].kind == "name" and argument[1].text == "=":
            if argument[0].text in call.named:
                raise FormulaError(f"{call.text} gives '{argument[0].text}' twice.")
            call.named[argument[0].text] = argument[2:]
        elif argument:
            call.positional.append(argument)
    return call


def as_text(tokens: Tokens) -> str | None:
    """Return the quoted text that these tokens are, if they are one."""
    return tokens[0].text[1:-1] if len(tokens) == 1 and tokens[0].kind == "string" else None
