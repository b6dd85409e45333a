"""A variable's label in coefficients' names, spaced as formulaic spaces it."""

import ast

from lpsfrailty._formula.r_language.parser import parse_expression
from lpsfrailty._formula.r_language.tree import SyntaxNode


def label(node: SyntaxNode) -> str:
    """Return the node as Python would print it, provided that R reads that text the same way.

    Python drops brackets that R needs, as in ``(a / b)^2``, so a second attempt keeps them all.
    Syntax that only R has, such as ``%in%``, stays as it was written.
    """
    if node.kind in ("name", "column") and len(node.tokens) == 1:
        return node.value
    for keep_brackets in (False, True):
        try:
            text = _printed_by_python(node, keep_brackets)
            if parse_expression(text).meaning() == node.meaning():
                return text
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            break
    return node.text


def _printed_by_python(node: SyntaxNode, keep_brackets: bool) -> str:
    """Space the node by Python's printer, which drops the brackets that Python does not need."""
    words = [token.text for token in node.tokens]
    names = {}  # the placeholders that stand in for names which Python cannot parse
    for part in node.walk():
        at = part.start - node.start
        if part.kind in ("name", "column"):
            words[at : at + len(part.tokens)] = [f"_{at}"] + [""] * (len(part.tokens) - 1)
            is_identifier = len(part.tokens) == 1 and part.value.isidentifier()
            names[f"_{at}"] = part.value if is_identifier else part.text
        elif part.kind == "constant" and isinstance(part.value, str):
            words[at] = repr(part.value)
        elif part.kind == "group" and keep_brackets:  # as the call of a function with no name
            words[at], names[f"_{at}"] = f"_{at}(", ""
    printed = ast.parse(" ".join(words), mode="eval")
    for name in ast.walk(printed):
        if isinstance(name, ast.Name):
            name.id = names.get(name.id, name.id)
    return ast.unparse(printed)
