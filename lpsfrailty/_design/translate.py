"""Turn one term's tokens, in R's spelling or Python's, into Python code."""

import ast
import warnings
from itertools import pairwise
from types import CodeType
from typing import NamedTuple

from lpsfrailty._design.functions import KEEP_INTEGERS
from lpsfrailty._design.scope import Reference, Scope
from lpsfrailty._design.tokens import CLOSING, Tokens, group_end, spell
from lpsfrailty._errors import FormulaError

# Python's word operators bind as loosely as R's & | and !, so a > 1 & b < 2 reads rightly.
_R_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_R_OPERATORS |= {"%in%": "in", "%%": "%", "%/%": "//", "@": ""}
_KEYWORDS = frozenset(["and", "or", "not", "in", "is", "if", "else", "True", "False", "None"])


class Translation(NamedTuple):
    """Code whose names are the keys of ``references``, and formulaic's label for the term."""

    code: CodeType
    references: dict[str, Reference]
    label: str


def translate(tokens: Tokens, scope: Scope) -> Translation:
    """Resolve the names, and give the operators their R meaning."""
    references: dict[str, Reference] = {}
    spelling: dict[str, str] = {}
    words, literal, brackets, index = [], [], ["("], 0
    bound = _bound_names(tokens, scope)
    while index < len(tokens):
        text, used = tokens[index].text, 1
        word = _R_OPERATORS.get(text, text)
        if text in CLOSING:
            brackets.append(text)
        elif text in CLOSING.values():
            brackets.pop()
        elif tokens[index].kind == "number":
            word, used = _number(tokens, index, ranges=brackets[-1] == "(")
        elif text not in bound and (found := _name(tokens, index, scope)):
            key, (reference, used) = f"_{len(references)}", found
            references[key], word = reference, key + reference.attributes
            spelling[key], text = spell(tokens[index : index + used]), key
        elif tokens[index].kind == "name" and not text.startswith("."):
            word = text.replace(".", "_")  # R's argument names, such as include.lowest
        words.append(word)
        literal.append(text if used == 1 or text in spelling else "?")
        index += used
    try:
        rewriter = _Rewriter({key for key, name in spelling.items() if name in KEEP_INTEGERS})
        tree = ast.fix_missing_locations(rewriter.visit(_parse(words)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            code = compile(tree, "<formula>", "eval")
        return Translation(code, references, _label(literal, spelling) or spell(tokens))
    except (SyntaxError, ValueError):
        raise FormulaError(f"The term {spell(tokens)[:200]!r} is not valid syntax.") from None
    except (RecursionError, MemoryError):
        raise FormulaError(
            f"The term {spell(tokens)[:60]!r}... is nested too deep. Compute it as a column first."
        ) from None


def _bound_names(tokens: Tokens, scope: Scope) -> set[str]:
    """Return Python's ``lambda`` and its arguments, unless a column has that name."""
    if "lambda" in scope.columns:
        return set()
    pairs = [(first.text, second) for first, second in pairwise(tokens)]
    names = {second.text for first, second in pairs if first == "lambda" and second.kind == "name"}
    return names and names | {"lambda"}


def _parse(words: list[str]) -> ast.Expression:
    return ast.parse(" ".join(words).strip(), mode="eval")


def _label(literal: list[str], spelling: dict[str, str]) -> str | None:
    """Return the term as Python would print it, if Python can read it."""
    try:
        tree = _parse(literal)
    except SyntaxError:
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            name = spelling.get(node.id, node.id)
            node.id = name[1:-1] if name[0] == "`" and name[1:-1].isidentifier() else name
    return ast.unparse(tree)


def _number(tokens: Tokens, index: int, ranges: bool) -> tuple[str, int]:
    """Return a number or a range such as 1:3, and how many tokens it takes."""
    first, *rest = (token.text.removesuffix("L") for token in tokens[index : index + 3])
    if ranges and len(rest) == 2 and rest[0] == ":" and first.isdecimal() and rest[1].isdecimal():
        return f"_sequence({first}, {rest[1]})", 3
    return (first.lstrip("0") or "0") if first.isdecimal() else first, 1


def _name(tokens: Tokens, index: int, scope: Scope) -> tuple[Reference, int] | None:
    """Return what the name at ``index`` refers to, and how many tokens it takes."""
    kind, text, _ = tokens[index]
    before = tokens[index - 1].text if index else ""
    after = [token.text for token in tokens[index + 1 : index + 4]] + [""] * 3
    if kind == "quoted":
        return scope.column(text[1:-1]), 1
    attribute = text.startswith(".") and before[-1:] in tuple(")]`'\"")
    if kind != "name" or attribute or text in _KEYWORDS or (after[0] == "=" and before in "(,"):
        return None
    if before == "@":  # pandas' mark for a name that is not a column
        return scope.outside(text) or scope.column(f"@{text}"), 1
    if after[0] != "(":
        return scope.variable(text), 1
    if text == "Q" and after[2] == ")" and tokens[index + 2].kind == "string":
        return scope.column(after[1][1:-1]), 4
    return scope.function(text, spell(tokens[index + 2 : group_end(tokens, index + 1) - 1])), 1


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Replaces operators by calls to the functions in ``operators``."""

    def __init__(self, keep_integers: set[str]) -> None:
        self._keep_integers = keep_integers

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_every" if isinstance(node.op, ast.And) else "_some"
        return _call(name, *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_negate", self.visit(node.operand))
        return ast.UnaryOp(node.op, _call("_countable", self.visit(node.operand)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        sides = [self.visit(node.left), self.visit(node.right)]
        if isinstance(node.op, ast.Mult | ast.Pow):
            return _call("_multiply" if isinstance(node.op, ast.Mult) else "_power", *sides)
        return ast.BinOp(_call("_countable", sides[0]), node.op, _call("_countable", sides[1]))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        links = [
            _call("_compare", ast.Constant(type(relation).__name__), *sides[k : k + 2])
            for k, relation in enumerate(node.ops)
        ]
        return _call("_every", *links)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not (isinstance(node.func, ast.Name) and node.func.id in self._keep_integers):
            node.args = [_call("_real", argument) for argument in node.args]
        return node
