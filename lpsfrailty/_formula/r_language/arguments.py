"""The arguments of a call: whether the function takes them, and in which types."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.r_language.functions import FUNCTIONS
from lpsfrailty._formula.r_language.operators import as_double, as_summable, as_time_spans, in_days
from lpsfrailty._formula.r_language.tree import SyntaxNode

_R_SPELLING = re.compile(r"\b(na|dig|how|lex|Boundary|include(?=_lowest))_(\w+)")
_ADVICE = {
    "max": " For the larger value in each row, write pmax().",
    "min": " For the smaller value in each row, write pmin().",
    "poly": " For two variables, write poly(a, 2) + poly(b, 2) + a:b.",
    "factor": " To leave a level's rows out, use subset=.",
}
_TAKE_LABELS = {"C", "factor", "as.factor", "relevel", "interaction", "I", "ifelse", "cut"}
_TAKE_TIME_SPANS = [
    FUNCTIONS[name] for name in ("pmin", "pmax", "abs", "mean", "median", "min", "max")
]
_TAKE_TIME_SPANS += [np.minimum, np.maximum, np.fmin, np.fmax, np.clip, np.where]


def convert_arguments(
    name: str | None, function: Any, arguments: list[Any], built_in: Mapping[str, Any]
) -> list[Any]:
    """Give a function the types that it needs.

    Labels stay as they are, so that 2 does not become 2.0. Other whole numbers become floats,
    and our own arithmetic sees truth values as 0 and 1, and time spans in days.
    """
    if name in _TAKE_LABELS:
        return arguments
    if any(function is known for known in _TAKE_TIME_SPANS):
        arguments = as_time_spans(*arguments)
    elif built_in.get(name or "") is getattr(function, "func", function):
        arguments = [in_days(as_summable(argument)) for argument in arguments]
    return [as_double(argument) for argument in arguments]


def check_arguments(call: SyntaxNode, function: Any) -> None:
    """Refuse a call of a built-in function that does not fit it, and say what it takes."""
    name, parts = str(call.function), call.parts[1:]
    if isinstance(function, type) or any(part.kind == "spread" for part in parts):
        return
    parameters = inspect.signature(function).parameters.values()
    taken = [parameter for parameter in parameters if not parameter.name.startswith("_")]
    named = {part.value.replace(".", "_"): part for part in parts if part.kind == "keyword"}
    try:
        inspect.Signature(taken).bind(*(p for p in parts if p.kind != "keyword"), **named)
    except TypeError:
        usage = ", ".join(
            "..." if p.kind == p.VAR_POSITIONAL else p.name + "=" * (p.default is not p.empty)
            for p in taken
            if p.name != "by_position"  # it stands for the options that follow it
        )
        usage = _R_SPELLING.sub(r"\1.\2", usage)
        raise FormulaError(
            f"The arguments of {call.text[:200]} do not match "
            f"{name}({usage}).{_ADVICE.get(name, '')}"
        ) from None
