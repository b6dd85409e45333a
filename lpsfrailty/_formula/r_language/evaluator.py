"""Evaluate a syntax tree on a table, and record how its functions treat the rows."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.r_language import operators
from lpsfrailty._formula.r_language.arguments import check_arguments, convert_arguments
from lpsfrailty._formula.r_language.functions import FUNCTIONS, READS_MISSING, ROW_BY_ROW
from lpsfrailty._formula.r_language.scope import ResolvedName, Scope
from lpsfrailty._formula.r_language.state import TransformState, is_stateful
from lpsfrailty._formula.r_language.tree import COMPARE, SyntaxNode
from lpsfrailty._formula.table import Table, as_typed, is_narrow

_Step: TypeAlias = Callable[[Table, dict[str, Any]], Any]
"""Gives a node's value from the table and the arguments of any enclosing lambdas."""

_PER_ROW = object()
"""Marks a node whose value has an entry for each row, and so is computed anew for new data."""


def _braces(*entries: Any) -> Any:
    """Return a dict for ``{key: value}``, and otherwise a set."""
    pairs = all(isinstance(entry, slice) for entry in entries)
    return {entry.start: entry.stop for entry in entries} if pairs else set(entries)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "group": lambda value: value,
    "keyword": lambda value: value,
    "spread": lambda value: value,
    "tuple": lambda *entries: entries,
    "list": lambda *entries: list(entries),
    "braces": _braces,
    "colons": slice,
    "index": lambda target, *keys: target[keys[0] if len(keys) == 1 else keys],
    "strata": partial(FUNCTIONS["interaction"], sep=", "),
}


class Evaluator:
    """Evaluates a tree. A summary of the rows, such as a mean, keeps the value that it first had.

    ``calls`` holds the last names of the functions and methods that are not the user's.
    ``may_fill_missing`` says whether any function may fail to pass missing values on, and
    ``may_use_other_rows`` whether any may look at other rows.
    """

    def __init__(self, node: SyntaxNode, scope: Scope) -> None:
        self._scope = scope
        self.references: list[ResolvedName] = []
        self.calls: set[str] = set()
        self.may_fill_missing = self.may_use_other_rows = False
        self.states: list[TransformState] = []
        self._summaries: dict[SyntaxNode, Any] = {}
        self._fitted_dtypes: dict[str, Any] = {}
        self._lambda_argument_uses = 0
        self._nodes_with_columns: set[SyntaxNode] = set()
        self._run = self._compile(node, frozenset())

    def __call__(self, table: Table) -> Any:
        return self._run(table, {})

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it uses."""
        names = (reference.column for reference in self.references)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def depends_on_fitted_rows(self) -> bool:
        """Whether its values depend on statistics of the rows that it first saw."""
        return any(self.states) or any(kept is not _PER_ROW for kept in self._summaries.values())

    def forget(self) -> None:
        """Drop the summaries, knots and levels that were taken from the data."""
        self._summaries.clear()
        for state in self.states:
            state.clear()

    def _compile(
        self, node: SyntaxNode, local: frozenset[str], call: SyntaxNode | None = None
    ) -> _Step:
        """Return the node as a function. ``call`` is given if the node is what that calls."""
        n_references = len(self.references)
        lambda_uses = self._lambda_argument_uses
        if node.kind in ("name", "column", "outside"):
            step = self._name(node, local, call)
        else:
            step = self._compound(node, local)
        uses_columns = any(found.column is not None for found in self.references[n_references:])
        if uses_columns:
            self._nodes_with_columns.add(node)
        if node.kind == "chain":  # "x %in% column" looks at the other rows of that column
            pairs = zip(node.value, node.parts[1:], strict=True)
            self.may_use_other_rows |= any(
                "in" in name and part in self._nodes_with_columns for name, part in pairs
            )
        may_summarise = node.kind in ("call", "index", "attribute") or (
            uses_columns and node.kind == "name" and self.references[-1].attributes
        )
        if uses_columns and may_summarise and lambda_uses == self._lambda_argument_uses:
            return self._keeping_summary(node, step)
        return step

    def _keeping_summary(self, node: SyntaxNode, step: _Step) -> _Step:
        """Make a step repeat its first value, if that was a summary such as a mean."""

        def keeping(table: Table, local: dict[str, Any]) -> Any:
            if (value := self._summaries.get(node, _PER_ROW)) is _PER_ROW:
                value = step(table, local)
                self._summaries.setdefault(node, value if _is_summary(value, table) else _PER_ROW)
            return value

        return keeping

    def _name(self, node: SyntaxNode, local: frozenset[str], call: SyntaxNode | None) -> _Step:
        root, dot, rest = node.value.partition(".")
        if node.kind == "name" and root in local:
            self._lambda_argument_uses += 1
            return lambda _, given: _get_attributes(given[root], dot + rest)
        column, attributes, value, borrowed = reference = self._scope.find(node, call)
        self.references.append(reference)
        if attributes or (call and node.value.startswith(("np.", "pd."))):
            self._note_method(node.value, isinstance(value, np.ufunc))
        elif call and not borrowed and node.value in FUNCTIONS:
            self.calls.add(node.value)
            check_arguments(call, value)
        elif call and not isinstance(value, np.ufunc):
            self.calls |= {node.value, node.value.rpartition(".")[2]} & READS_MISSING
            self.may_fill_missing = self.may_use_other_rows = True
        if column is not None:
            return lambda table, _: _get_attributes(self._column(table, column), attributes)
        if call and is_stateful(value):
            self.states.append(TransformState())
            value = partial(value, _state=self.states[-1])
        return lambda *_: value

    def _column(self, table: Table, name: str) -> pd.Series:
        """Return a copy of a column, in the precision that it had at first."""
        column = table[name]
        first = self._fitted_dtypes.setdefault(name, column.dtype)
        if is_narrow(column.dtype) and column.dtype != first:
            column = pd.Series(as_typed(column, column.dtype))
        return (
            column.astype(first)
            if is_narrow(first) and column.dtype.kind in "iuf"
            else column.copy()
        )

    def _precision(self, references: list[ResolvedName]) -> Any:
        """Return the type in which pandas would combine these columns' numbers."""
        types = [
            self._fitted_dtypes.get(found.column or "", np.dtype(object)) for found in references
        ]
        return np.result_type(*[dtype for dtype in types if dtype.kind in "iuf"] or [float])

    def _note_method(self, name: str, is_ufunc: bool = False) -> None:
        *owners, last = name.split(".")
        self.calls.add(last)
        self.may_fill_missing |= not is_ufunc
        self.may_use_other_rows |= not (
            is_ufunc or last in ROW_BY_ROW or {"dt", "str"} & set(owners[1:])
        )

    def _compound(self, node: SyntaxNode, local: frozenset[str]) -> _Step:
        if node.kind == "constant":
            return lambda *_: node.value
        if node.kind == "lambda":
            body = self._compile(node.parts[0], local | set(node.value))
            return lambda table, given: (
                lambda *values: body(table, given | dict(zip(node.value, values, strict=True)))
            )
        known = len(self.references)
        steps = [
            self._bare_contrasts(node, k)
            or self._compile(part, local, node if node.kind == "call" and not k else None)
            for k, part in enumerate(node.parts)
        ]
        if node.kind == "choice":
            return lambda *place: steps[0 if steps[1](*place) else 2](*place)
        if node.kind == "chain":
            join = (
                operators.compare_all if node.precedence == COMPARE else operators.apply_operators
            )
            read = self.references[known:]

            def chain(*place: Any) -> Any:
                values = [step(*place) for step in steps]
                return join(node.value, self._precision(read), *values)

            return chain
        combine = self._combiner(node)
        return lambda *place: combine(*[step(*place) for step in steps])

    def _bare_contrasts(self, node: SyntaxNode, position: int) -> _Step | None:
        """Return the step for a part such as the ``sum`` of ``C(f, sum)``, and otherwise None."""
        if node.function != "C":
            return None
        part = node.parts[position]
        if part.kind == "keyword" and part.value in ("contr", "contrasts"):
            part = part.parts[0]
        elif position != 2:
            return None
        contrasts = self._scope.bare_contrasts(part)
        return None if contrasts is None else lambda *_: contrasts

    def _combiner(self, node: SyntaxNode) -> Callable[..., Any]:
        """Return what makes a node's value from those of its parts."""
        if node.kind == "index":
            self.may_fill_missing = self.may_use_other_rows = True
        if node.kind == "attribute":
            self._note_method(node.value)
            return partial(_get_attributes, attributes=node.value)
        if node.kind == "prefix":
            return operators.PREFIXES[node.value]
        names = [part.value for part in node.parts if part.kind == "keyword"]
        if len(set(names)) < len(names):
            raise FormulaError(f"{node.text} gives an argument twice.")
        if node.kind == "call":
            return partial(_call, node, self._scope.reading.functions)
        return _BUILDERS[node.kind]


def _call(
    node: SyntaxNode, built_in: Mapping[str, Any], function: Callable[..., Any], *values: Any
) -> Any:
    positional, named = [], {}
    for part, value in zip(node.parts[1:], values, strict=True):
        if part.kind == "keyword":
            named[part.value.replace(".", "_")] = value  # R's names, such as include.lowest
        elif part.kind != "spread":
            positional.append(value)
        elif part.value == "*":
            positional.extend(value)
        else:
            named.update(value)
    return function(*convert_arguments(node.function, function, positional, built_in), **named)


def _get_attributes(value: Any, attributes: str) -> Any:
    """Look up a path of attributes, such as ".dt.year"."""
    return reduce(getattr, attributes.split(".")[1:], value)


def _is_summary(value: Any, table: Table) -> bool:
    if isinstance(value, pd.Series | pd.Index | np.ndarray) or type(value) in (list, tuple):
        return np.ndim(value) == 0 or len(value) != len(table)
    return pd.api.types.is_scalar(value) and not isinstance(value, dict)  # a wrapped basis is both
