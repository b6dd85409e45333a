"""Split a formula into tokens, so that quoted text and backticked names are never rewritten."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from lpsfrailty._errors import FormulaError

_MAX_CHARACTERS = 20_000
_MAX_BRACKET_DEPTH = 50
_PATTERN = re.compile(
    r"""
    (?P<skip>\s+|\#[^\n]*|(?:survival|splines|rms|stats|base|coxme)::)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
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
    if len(source) > _MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(source):,} characters; the limit is "
            f"{_MAX_CHARACTERS:,}. Write '.' for all the other columns."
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
            if len(expected) > _MAX_BRACKET_DEPTH:
                raise FormulaError(
                    f"The formula is nested too deep: the limit is {_MAX_BRACKET_DEPTH} "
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
