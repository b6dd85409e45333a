"""What the names in a formula refer to."""

import difflib
from collections.abc import Collection, Mapping
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.messages import unknown_column
from lpsfrailty._formula.r_language.contrasts import BARE_NAMES, ContrastCall, can_be_contrasts
from lpsfrailty._formula.r_language.functions import CONSTANTS, FUNCTIONS
from lpsfrailty._formula.r_language.readings import PRESENT_READING, READINGS
from lpsfrailty._formula.r_language.tree import SyntaxNode

FRAILTY_FUNCTIONS = ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
SPECIAL_FUNCTIONS = (*FRAILTY_FUNCTIONS, "cluster", "strata", "offset", "pspline", "tvc")
"""The calls that shape the model, and so must stand as terms of their own."""

_ABSENT = object()
_ACCESSORS = ("dt", "str", "cat", "values")
_ADVICE_BY_FUNCTION = {
    "tt": "For an effect that changes with time write tvc({arguments}).",
    "s": "For a smooth effect write pspline({arguments}).",
    "terminal": "For a terminal event call jointfrail(..., terminal='{arguments} ~ ...').",
    "Surv": "Surv() may appear only once, alone, on the left of ~.",
}


class ResolvedName(NamedTuple):
    """A column with any attributes that follow it, or else a value, perhaps the caller's."""

    column: str | None = None
    attributes: str = ""
    value: Any = None
    borrowed: bool = False


class Scope:
    """Columns come first, then the caller's names, then the built-in ones.

    ``borrowed`` records the caller's names that were used. ``reading`` gives the built-in ones.
    """

    def __init__(
        self, columns: Collection[str], namespace: Mapping[str, Any], reading: int = PRESENT_READING
    ) -> None:
        self.reading = READINGS[reading]
        self.columns, self._namespace = dict.fromkeys(columns), namespace
        self.borrowed: dict[str, Any] = {}

    def find(self, node: SyntaxNode, call: SyntaxNode | None) -> ResolvedName:
        """Look up a name, which is that of a function if ``call`` is given."""
        if node.kind == "column":
            return self.column(node.value)
        if node.kind == "outside":
            return self.outside(node.value, called=bool(call)) or self.column(node.text)
        if call:
            return self.function(node.value, ", ".join(part.text for part in call.parts[1:]))
        if node.value in self.columns:
            return ResolvedName(node.value)
        found = self.outside(node.value) or self._attribute(node.value, _ACCESSORS)
        return found or self.column(node.value)

    def column(self, name: str) -> ResolvedName:
        """Look up a name that can only be a column."""
        if name not in self.columns:
            raise FormulaError(unknown_column(name, self.columns))
        return ResolvedName(name)

    def outside(self, name: str, *, called: bool = False) -> ResolvedName | None:
        """Look up a name among the caller's and the built-in ones."""
        root, *attributes = name.split(".")
        known = self.reading.functions if called else {**self.reading.functions, **CONSTANTS}
        if root in self._namespace and not (name in CONSTANTS and name.isupper() and len(name) > 1):
            found = _find_attribute(self._namespace[root], attributes)
            # Ours replace an imported math.log, which takes no columns, and formulaic's own C.
            package = str(getattr(found, "__module__", "")).split(".")[0]
            superseded = package in ("math", "formulaic") and name in known
            usable = callable(found) if called else not isinstance(found, ModuleType)
            if found is not _ABSENT and usable and not superseded:
                self.borrowed[root] = self._namespace[root]
                return ResolvedName(value=found, borrowed=True)
        found = (
            known[name] if name in known else _find_attribute(known.get(root, _ABSENT), attributes)
        )
        return None if found is _ABSENT else ResolvedName(value=found)

    def bare_contrasts(self, node: SyntaxNode) -> ContrastCall | None:
        """Read the ``sum`` of ``C(f, sum)``, unless the caller has contrasts of that name."""
        if node.kind != "name" or node.value not in BARE_NAMES:
            return None
        is_own = node.value in self._namespace and can_be_contrasts(self._namespace[node.value])
        return None if is_own else ContrastCall(node.value)

    def function(self, name: str, arguments: str) -> ResolvedName:
        """Look up a name that is called."""
        if name in SPECIAL_FUNCTIONS:
            raise FormulaError(f"{name}() must stand as a term of its own, not inside another.")
        found = None if name == "Surv" else self.outside(name, called=True)
        if found := found or self._attribute(name, None):
            return found
        advice = "Define or import it where the model is fitted."
        if nearest := difflib.get_close_matches(
            name, [*SPECIAL_FUNCTIONS, *FUNCTIONS], n=1, cutoff=0.7
        ):
            advice = f"Did you mean {nearest[0]}()?"
        advice = (
            _ADVICE_BY_FUNCTION[name].format(arguments=arguments)
            if name in _ADVICE_BY_FUNCTION
            else advice
        )
        raise FormulaError(f"The function {name}() is not available in this formula. {advice}")

    def _attribute(self, name: str, accessors: tuple[str, ...] | None) -> ResolvedName | None:
        """Read ``age.clip`` or ``day.dt.year`` as a column and its attributes."""
        parts = name.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            column = ".".join(parts[:cut])
            if column in self.columns and (accessors is None or parts[cut] in accessors):
                return ResolvedName(column, name[len(column) :])
        return None


def _find_attribute(root: Any, attributes: list[str]) -> Any:
    return reduce(lambda found, attribute: getattr(found, attribute, _ABSENT), attributes, root)
